import numpy as np
import pytest

from sksmi import StackedMITest, SurveyDesign
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import term_tests
from tests.helpers import LINEAR, POISSON, make_frames

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")


@pytest.mark.parametrize("device", [LikelihoodRatio, Wald, Score])
def test_each_row_equals_a_separate_test(device):
    frames, y = make_frames("poisson")
    offset = np.linspace(0, 0.3, 200)
    table = term_tests(
        StackedMITest(POISSON, device()), frames, y, {"cd": ["c", "d"]}, offset=offset
    )
    assert table.index.tolist() == ["a", "b", "cd", "g"]
    for term, row in table.iterrows():
        test = StackedMITest(POISSON, device(list(term))).fit(frames, y, offset=offset)
        expected = [test.k_, test.D_, test.pvalue_, test.mean_r_ / (1 + test.mean_r_)]
        np.testing.assert_allclose(row[["k", "D", "pvalue", "fmi"]], expected, rtol=1e-5, atol=1e-7)


def test_a_redundant_term_has_no_pvalue():
    frames, y = make_frames()
    table = term_tests(StackedMITest(LINEAR), [f.assign(twin=f["b"]) for f in frames], y)
    assert table.index[table["pvalue"].isna()].tolist() == ["b", "twin"]
    assert table.loc["twin", "k"] == 0


def test_null_values_are_refused():
    with pytest.raises(ValueError, match="against zero"):
        term_tests(StackedMITest(LINEAR, Wald(value=1)), *make_frames())


@pytest.mark.filterwarnings("ignore:.*Few clusters")
def test_a_term_beyond_the_designs_degrees_of_freedom_leaves_the_others_tested():
    frames, y = make_frames()
    frames = [f.assign(site=np.arange(200) // 40, k=np.arange(200) % 7) for f in frames]
    design = SurveyDesign("site")
    formula = "C(k) + d"
    test = StackedMITest(LINEAR, Wald(cov=design), formula=formula, method="adaptive")
    with pytest.warns(SMIWarning, match=r"'C\(k\)': It cannot be tested.*4 degrees"):
        table = term_tests(test, frames, y)
    assert table.loc["C(k)", "k"] == 6 and np.isnan(table.loc["C(k)", "pvalue"])
    alone = test.set_params(device=Wald("d", cov=design)).fit(frames, y)
    assert table.loc["d", "pvalue"] == pytest.approx(alone.pvalue_)

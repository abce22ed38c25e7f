import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sksmi import StackedMITest
from sksmi.devices import FunctionDevice, LikelihoodRatio, Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import compare_tests
from tests.helpers import LINEAR, MODELS, make_imputations, r_example
from tests.literal import glm


def assert_equals_mitml(row, expected):
    wanted = [expected[name] for name in ("F.value", "df1", "df2", "P(>F)", "RIV")]
    np.testing.assert_allclose(row[["statistic", "k", "df", "pvalue", "riv"]], wanted, rtol=1e-5)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_against_mitml(family):
    data, answers = r_example(family)
    expected = answers["tests"]
    lr = compare_tests(StackedMITest(MODELS[family], LikelihoodRatio(["b", "g"])), data, family)
    assert lr.index.tolist() == [
        "T1",
        "T2",
        "T3",
        "T4",
        "spectral",
        "D1",
        "D2",
        "D3",
        "D4",
        "adaptive",
    ]
    assert_equals_mitml(lr.loc["D1"], expected["D1"])
    assert_equals_mitml(lr.loc["D2"], expected["D2_lr"])
    assert_equals_mitml(lr.loc["D4"], expected["D4"])
    if family == "linear":
        assert_equals_mitml(lr.loc["D3"], expected["D3"])
    test = StackedMITest(MODELS[family], Wald(["b", "g"]))
    wald = compare_tests(test, data, family, complete_df="auto")
    assert_equals_mitml(wald.loc["D1"], expected["D1_reiter"])
    assert_equals_mitml(wald.loc["D2"], expected["D2_wald"])


@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_d3_against_the_formula_on_statsmodels(family):
    data, _ = r_example(family)
    frames = [
        pd.get_dummies(f, drop_first=True, dtype=float).assign(one=1.0) for f in data.datasets
    ]

    def log_likelihoods(columns):
        fits = [glm(family, frame[columns], frame[family]) for frame in frames]
        mean = np.mean([fit.params for fit in fits], axis=0)
        return np.mean([(fit.llf, fit.model.loglike(mean)) for fit in fits], axis=0)

    at_separate_estimates, pooled = 2 * (
        log_likelihoods(["one", "a", "c", "b", "g_v", "g_w"]) - log_likelihoods(["one", "a", "c"])
    )
    increase = 6 / 12 * (at_separate_estimates - pooled)
    statistic = pooled / (3 * (1 + increase))
    df = 4 + 8 * (1 + (1 - 2 / 12) / increase) ** 2
    row = compare_tests(
        StackedMITest(MODELS[family], LikelihoodRatio(["b", "g"])), data, family
    ).loc["D3"]
    np.testing.assert_allclose(
        row[["statistic", "pvalue"]], [statistic, stats.f.sf(statistic, 3, df)], rtol=1e-6
    )


def test_smi_rows_equal_separate_tests():
    imputations, _ = make_imputations(m=5)

    def zero_means(X):
        return len(X) * np.sum(X.mean(axis=0)[2:] ** 2)

    device = FunctionDevice(zero_means, 2)
    table = compare_tests(StackedMITest(device=device), imputations)
    assert "D1" not in table.index and "D3" not in table.index
    for name, options in {
        "T1": {"reference": "chi2"},
        "T2": {"reference": "f"},
        "T3": {"reference": "shifted-chi2"},
        "T4": {},
        "spectral": {"odds": "spectral"},
        "adaptive": {"method": "adaptive"},
    }.items():
        test = StackedMITest(device=device, **options).fit(imputations)
        np.testing.assert_allclose(
            table.loc[name, ["statistic", "pvalue"]], [test.D_, test.pvalue_]
        )


def test_what_two_imputations_cannot_support_is_nan_with_a_reason():
    with pytest.warns(SMIWarning, match=r"left as NaN.*at least 3 imputations"):
        table = compare_tests(StackedMITest(LINEAR), *make_imputations(m=2))
    assert table.index[table["pvalue"].isna()].tolist() == ["T3", "spectral"]


def test_identical_imputations_give_finite_classical_rules():
    imputations, y = make_imputations("logistic")
    table = compare_tests(
        StackedMITest(MODELS["logistic"], LikelihoodRatio([1])), [imputations[0]] * 4, y
    )
    np.testing.assert_allclose(table["pvalue"].drop("D1"), table.loc["T1", "pvalue"], rtol=1e-6)


def test_the_rule_may_be_spelt_as_in_the_paper():
    imputations, y = make_imputations()
    tables = [
        compare_tests(StackedMITest(LINEAR, rule=rule), imputations, y)
        for rule in ("jack", "jackknife")
    ]
    pd.testing.assert_frame_equal(*tables)


def test_bad_input():
    imputations, y = make_imputations()
    with pytest.raises(ValueError, match="no imputations to combine"):
        compare_tests(StackedMITest(LINEAR), imputations[0], y)
    with pytest.raises(ValueError, match="complete_df must be"):
        compare_tests(StackedMITest(LINEAR), imputations, y, complete_df=-1)
    with pytest.raises(TypeError, match="must be a StackedMITest"):
        compare_tests(LINEAR, imputations, y)

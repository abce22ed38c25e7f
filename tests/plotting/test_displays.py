import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

from sksmi import MultipleImputer, PooledEstimator, StackedMITest, StepwiseSMISelector, plotting
from sksmi.devices import LikelihoodRatio
from sksmi.exceptions import CompleteDataWarning
from sksmi.inference import pvalue_function
from sksmi.plotting import ForestDisplay, NullDistributionDisplay
from tests.helpers import (
    ALL_MODELS,
    COX,
    LINEAR,
    make_frames,
    make_imputations,
    make_incomplete,
    quick,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean (of the T|odds)")
NAME = r"$\bad{ $"  # fails to render as mathematics
X, Y = make_incomplete()
X = X.rename(columns={"b": NAME}).replace({"g": {"u": NAME}})
IMPUTER = MultipleImputer(4, max_iter=3, random_state=0)
IMPUTATIONS = IMPUTER.fit_transform(X, Y)


def smi(*terms):
    return StackedMITest(LINEAR, LikelihoodRatio(list(terms)))


DISPLAYS = {
    "curve": lambda **o: plotting.PValueCurveDisplay.from_estimator(smi(NAME), IMPUTATIONS, Y, **o),
    "region": lambda **o: plotting.ConfidenceRegionDisplay.from_estimator(
        smi("a", NAME), IMPUTATIONS, Y, n_points=9, **o
    ),
    "null": lambda **o: plotting.NullDistributionDisplay.from_estimator(
        smi("c", "g").fit(IMPUTATIONS, Y), **o
    ),
    "far null": lambda **o: plotting.NullDistributionDisplay.from_estimator(
        smi("a").fit(IMPUTATIONS, Y), **o
    ),
    "path": lambda **o: plotting.SelectionPathDisplay.from_estimator(
        StepwiseSMISelector(LINEAR).fit(IMPUTATIONS, Y), **o
    ),
    "trace": lambda **o: plotting.ChainTraceDisplay.from_estimator(IMPUTER, NAME, **o),
    "numbers": lambda **o: plotting.ImputedValuesDisplay.from_estimator(IMPUTER, NAME, **o),
    "labels": lambda **o: plotting.ImputedValuesDisplay.from_imputations(
        IMPUTATIONS, "g", incomplete=X, **o
    ),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", DISPLAYS)
def test_it_renders_with_labels_and_nothing_clipped(name):
    display = DISPLAYS[name]()
    display.figure_.canvas.draw()
    assert display.ax_.get_xlabel() and display.ax_.get_ylabel()
    box = display.ax_.get_tightbbox()
    page = display.figure_.bbox
    assert page.contains(box.x0, box.y0) and page.contains(box.x1, box.y1)
    texts = [text.get_text().replace(r"\$", "$") for text in display.figure_.findobj(Text)]
    assert "null" in name or any(NAME in text for text in texts)
    ax = pyplot.subplots()[1]
    assert display.plot(ax).ax_ is ax and ax.has_data()


def test_what_is_drawn():
    values, pvalues = DISPLAYS["curve"]().ax_.lines[0].get_data()
    np.testing.assert_allclose(
        pvalues, pvalue_function(smi(NAME), IMPUTATIONS, Y, values=values), atol=1e-6
    )
    assert max(pvalues[[0, -1]]) < 0.05 and max(pvalues) == pytest.approx(1, abs=1e-5)
    null = DISPLAYS["null"]()
    assert null.density[null.x < null.critical_value].sum() * 2 * null.x[0] == pytest.approx(
        0.95, abs=0.005
    )
    numbers = DISPLAYS["numbers"]()
    np.testing.assert_allclose(numbers.observed, X[NAME].dropna())
    np.testing.assert_allclose(numbers.imputed[1], IMPUTATIONS.datasets[1][NAME][X[NAME].isna()])


def test_errors(monkeypatch):
    with pytest.raises(ValueError, match="'a' was not imputed"):
        plotting.ChainTraceDisplay.from_estimator(IMPUTER, "a")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="needs matplotlib"):
        DISPLAYS["trace"]()


@pytest.mark.parametrize("family", ["linear", "logistic", "multinomial", "cox", "ordinal"])
def test_a_forest_plot_draws_the_slopes_as_ratios_where_they_are(family):
    model = PooledEstimator(ALL_MODELS[family]).fit(*make_frames(family))
    ax = ForestDisplay.from_estimator(model).ax_
    ax.figure.canvas.draw()
    table = model.summary(exponentiate=family != "linear")
    slopes = table[~table.index.get_level_values(-1).str.contains(r"Intercept|\|")]
    np.testing.assert_allclose(ax.lines[1].get_xdata(), slopes["estimate"])
    np.testing.assert_allclose(
        np.array(ax.collections[0].get_segments())[:, :, 0], slopes[["ci_low", "ci_high"]]
    )
    assert ax.get_xscale() == ("linear" if family == "linear" else "log")


def test_the_exponentials_of_differences_draw_a_warning():
    frames, y = make_frames()
    with pytest.warns(UserWarning, match="no ratios"):
        PooledEstimator(LINEAR).fit(frames, y).summary(exponentiate=True)
    model = PooledEstimator(LINEAR, formula="np.log(y) ~ a").fit(
        [f.assign(y=np.exp(y)) for f in frames]
    )
    assert model.summary(exponentiate=True).attrs["ratio"] == "ratio of geometric means"


def test_the_null_distribution_of_the_adaptive_test():
    test = StackedMITest(LINEAR, LikelihoodRatio([2, 3]), method="adaptive").fit(
        *make_imputations()
    )
    lines = NullDistributionDisplay.from_estimator(test).ax_.lines
    assert any(np.allclose(line.get_xdata(), test.D_) for line in lines)


def test_the_forest_plot_draws_no_coefficient_of_a_basis():
    frames, y = make_frames("cox")
    model = PooledEstimator(COX, formula="cr(a, df=4) + b + poly(c, 2)").fit(frames, y)
    ax = ForestDisplay.from_estimator(model).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "cr(a, df=4)",
        "b",
        "poly(c, 2)",
    ]
    ratio = np.exp(model.summary().loc["b", "estimate"])
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), [np.nan, ratio, np.nan])


def test_the_chains_of_a_missing_outcome_can_be_plotted():
    X = make_incomplete()[0]
    imputer = quick(formula="b ~ a")
    drawn = [imputed["b"][X["b"].isna()].mean() for imputed in imputer.fit_transform(X).datasets]
    display = plotting.ChainTraceDisplay.from_estimator(imputer, "b")
    np.testing.assert_allclose(display.means[:, -1], drawn)
    with pytest.raises(ValueError, match="does not keep its outcome"):
        plotting.ImputedValuesDisplay.from_estimator(imputer, "b")


def test_a_new_figure_grows_to_fit_long_and_many_labels():
    names = [f"{i}_" + "number_of_accounts_opened_" * 4 for i in range(40)]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 40)), columns=names)
    model = PooledEstimator(LINEAR).fit(X, np.sin(np.arange(200)))
    with pytest.warns(CompleteDataWarning):
        display = plotting.ForestDisplay.from_estimator(model)
    display.figure_.canvas.draw()
    boxes = [label.get_window_extent() for label in display.ax_.get_yticklabels()]
    assert min(box.x0 for box in boxes) >= 0
    assert not any(first.overlaps(second) for first, second in pairwise(boxes))

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

from sksmi import StackedMITest
from sksmi.devices import Device, FunctionDevice, LikelihoodRatio
from sksmi.exceptions import SMIWarning, StackError
from tests.helpers import LINEAR, assert_same_test, make_frames, make_imputations


class LastSlope(Device):
    def degrees_of_freedom(self, X, y=None, *, estimator=None):
        return X.shape[1] - 3

    def statistic(self, X, y=None, *, estimator=None, sample_weight=None):
        assert not hasattr(estimator, "coef_")
        null, full = (
            1 - estimator.fit(Z, y, sample_weight).score(Z, y, sample_weight) for Z in (X[:, :3], X)
        )
        return sample_weight.sum() * np.log(null / full)


@pytest.mark.parametrize("odds", ["moments", "spectral"])
def test_subclass_and_function_equal_the_built_in_device(odds):
    def func(X, y, sample_weight):
        return LikelihoodRatio([3]).statistic(X, y, estimator=LINEAR, sample_weight=sample_weight)

    imputations, y = make_imputations()
    built_in, *others = (
        StackedMITest(LINEAR, device, odds=odds).fit(
            imputations, y, sample_weight=np.arange(200) % 3
        )
        for device in (LikelihoodRatio([3]), LastSlope(), FunctionDevice(func, 1))
    )
    for other in others:
        assert_same_test(other, built_in)
    assert not hasattr(LINEAR, "coef_")


@pytest.mark.parametrize(("rule", "calls"), [("jackknife", 11), ("full", 11), ("pair", 16)])
def test_each_stack_is_computed_once(rule, calls):
    seen = []

    def func(X):
        seen.append(X.tobytes())
        return len(X) * X.mean() ** 2

    StackedMITest(device=FunctionDevice(func, 1), rule=rule).fit(make_imputations(m=5)[0])
    assert len(seen) == len(set(seen)) == calls + 1  # one is doubled, to check the scaling


def test_clusters_stay_distinct_and_the_function_cannot_change_the_data():
    def func(X):
        assert X["id"].nunique() == len(X) // 4 and X["d"].any()
        value = len(X) * X["d"].mean() ** 2
        X["d"] = 0
        return value

    frames = [f.assign(id=[f"c{i // 4}" for i in range(200)]) for f in make_frames()[0]]
    assert StackedMITest(device=FunctionDevice(func, 1, "id"), rule="full").fit(frames).mean_r_ > 0
    assert frames[0]["d"].any()


def raises():
    raise ZeroDivisionError("oops")


@pytest.mark.parametrize(
    "failure",
    [
        raises,
        lambda: np.nan,
        lambda: np.inf,
        lambda: -2.0,
        lambda: [1, 2],
        lambda: None,
        lambda: warnings.warn("slow", ConvergenceWarning, stacklevel=1) or 1,
    ],
)
@pytest.mark.filterwarnings("error:slow")
def test_a_failure_names_the_stack(failure):
    imputations = [np.full((3, 1), float(i)) for i in range(1, 5)]

    def func(X):
        return failure() if set(X.ravel()) == {1, 2, 4} else 1.0

    test = StackedMITest(device=FunctionDevice(func, 1))
    with pytest.raises(StackError, match="the stack of all imputations but 3"):
        test.fit(imputations)
    assert not hasattr(test, "pvalue_")


def test_a_result_on_another_scale_warns():
    frames, _ = make_frames()
    device = FunctionDevice(lambda X: stats.f_oneway(*(d for _, d in X.groupby("g")["d"])), 2)
    with pytest.warns(SMIWarning, match="multiply an F statistic by k"):
        StackedMITest(device=device).fit(frames)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        (FunctionDevice(lambda X: 1, 1), r"called as func\(X, y\)"),
        (FunctionDevice(lambda X, y: 1, 0), "k must be an integer"),
        (FunctionDevice(lambda X, y: 1, 1, cluster=9), "9, in cluster, is not a column"),
        (FunctionDevice("mean", 1), "func must be a function"),
        (np.mean, "FunctionDevice"),
    ],
)
def test_bad_devices(device, message):
    with pytest.raises((TypeError, ValueError), match=message):
        StackedMITest(device=device).fit(*make_imputations())


def test_a_function_of_complete_columns_gives_the_complete_data_test():
    imputations, _ = make_imputations()

    def func(X):
        return len(X) * X[:, 0].mean() ** 2 / X[:, 0].var()

    test = StackedMITest(device=FunctionDevice(func, 1)).fit(imputations)
    assert test.r_.tolist() == [0]
    assert test.pvalue_ == pytest.approx(stats.chi2.sf(func(imputations[0]), 1), rel=1e-12)


def strong_effect():
    """Return imputations of a column that y and the three groups in g predict closely."""
    rng = np.random.default_rng(0)
    group = np.arange(300) % 3
    x = 5 + 2 * group + rng.normal(size=300)
    table = pd.DataFrame({"g": group, "y": x + rng.normal(size=300)})
    return [table.assign(x=x + (table.index < 60) * rng.normal(0, 0.5, 300)) for _ in range(3)]


def by_group(X):
    return [values for _, values in X.groupby("g")["x"]]


@pytest.mark.parametrize("method", ["smi", "adaptive"])
@pytest.mark.parametrize(
    ("func", "k", "message"),
    [
        (lambda X: stats.spearmanr(X["x"], X["y"]).pvalue, 1, "not a p-value"),
        (lambda X: stats.ttest_1samp(X["x"], 0).pvalue, 1, "not its p-value"),
        (lambda X: stats.f_oneway(*by_group(X)), 2, "multiply an F statistic by k"),
        (lambda X: stats.kruskal(*by_group(X)), 1, "Check k"),
        (lambda X: stats.ttest_1samp(X["x"], 0), 1, "does not scale"),
    ],
)
def test_a_wrong_scale_is_noticed_under_a_strong_effect(func, k, message, method):
    with pytest.warns(SMIWarning) as caught:
        StackedMITest(device=FunctionDevice(func, k), method=method).fit(strong_effect())
    assert any(message in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("func", "k", "is_significant"),
    [
        (lambda X: stats.kruskal(*by_group(X)), 2, True),
        (lambda X: stats.chisquare(np.bincount(X["g"])), 2, False),  # exactly zero
    ],
)
def test_a_right_scale_is_silent_at_both_extremes(func, k, is_significant):
    test = StackedMITest(device=FunctionDevice(func, k), method="adaptive").fit(strong_effect())
    assert (test.pvalue_ < 1e-3) == is_significant

"""P-value functions, intervals and regions."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import brentq
from sklearn.base import clone

from sksmi import MultipleImputer, StackedMITest
from sksmi.devices import (
    Covariance,
    Device,
    FunctionDevice,
    LikelihoodRatio,
    Proportions,
    Score,
    Wald,
)
from sksmi.exceptions import CompleteDataWarning, DegenerateFitWarning, SMIWarning
from sksmi.inference import confidence_interval, confidence_region, pvalue_function
from tests.helpers import LINEAR, LOGISTIC, MODELS, all_pairs, make_imputations, make_incomplete
from tests.literal import glm

pytestmark = pytest.mark.filterwarnings("ignore:The mean of the T")


def pvalue_at(test, value, X, y=None, **vectors):
    return clone(test).set_params(device__value=value).fit(X, y, **vectors).pvalue_


@pytest.mark.parametrize("device", [LikelihoodRatio, Wald, Score])
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson", "gamma"])
def test_a_grid_equals_separate_fits(family, device):
    imputations, y = make_imputations(family)
    test = StackedMITest(MODELS[family], device([2, 3]))
    grid = np.stack(np.meshgrid(np.linspace(-0.3, 0.3, 6), [0, 0.2]), axis=-1)
    expected = [[pvalue_at(test, value, imputations, y) for value in row] for row in grid]
    np.testing.assert_allclose(
        pvalue_function(test, imputations, y, values=grid), expected, rtol=1e-5
    )
    assert not hasattr(test, "pvalue_")


def test_matrix_values():
    imputations, _ = make_imputations(p=2)
    test = StackedMITest(device=Covariance(np.eye(2)))
    values = [np.eye(2), [[1, 0.1], [0.1, 1.2]]]
    expected = [pvalue_at(test, value, imputations) for value in values]
    np.testing.assert_allclose(pvalue_function(test, imputations, values=values), expected)


@pytest.mark.parametrize(
    ("family", "device", "odds"),
    all_pairs(
        ["linear", "logistic", "poisson", "gamma"],
        [LikelihoodRatio([3]), Score([3]), Wald([2, 3], contrast=[1, -1], cov="robust")],
        ["moments", "spectral"],
    ),
)
def test_the_pvalue_at_both_ends_is_alpha(family, device, odds):
    imputations, y = make_imputations(family)
    imputations = [imputed * [1, 1, 1e4, 1e4] for imputed in imputations]
    vectors = {"sample_weight": np.arange(200) % 2 + 1, "offset": np.linspace(0, 0.2, 200)}
    test = StackedMITest(MODELS[family], device, odds=odds)
    interval = confidence_interval(test, imputations, y, 0.9, **vectors)
    assert interval.low < interval.high
    for end in interval:
        assert pvalue_at(test, end, imputations, y, **vectors) == pytest.approx(0.1, abs=1e-6)


def test_complete_data_give_the_profile_likelihood_interval():
    imputations, y = make_imputations("logistic", n=60)
    X = np.column_stack([np.ones(60), imputations[0]])
    full = glm("logistic", X, y)

    def excess(value):
        null = glm("logistic", X[:, :-1], y, offset=value * X[:, -1])
        return null.deviance - full.deviance - stats.chi2.isf(0.05, 1)

    expected = [brentq(excess, full.params[-1], full.params[-1] + reach) for reach in (-3, 3)]
    with pytest.warns(CompleteDataWarning):
        interval = confidence_interval(
            StackedMITest(LOGISTIC, LikelihoodRatio([3])), imputations[0], y
        )
    np.testing.assert_allclose(interval, expected, atol=1e-6)


@pytest.mark.parametrize("device", [LikelihoodRatio, Score])
def test_separation_leaves_one_side_unbounded(device):
    imputations, y = make_imputations("logistic")
    marker = np.isin(np.arange(200), np.flatnonzero(y)[:10])
    imputations = [np.column_stack([imputed, marker]) for imputed in imputations]
    test = StackedMITest(LOGISTIC, device([4]))
    with pytest.warns(DegenerateFitWarning):
        low, high = confidence_interval(test, imputations, y)
        assert pvalue_at(test, low, imputations, y) == pytest.approx(0.05, abs=1e-6)
    assert high == np.inf and 0 < low < 3


def test_intervals_stay_in_the_support():
    group = [np.zeros((20, 1))] * 3
    test = StackedMITest(device=Proportions(0, 0.5))
    low, high = confidence_interval(test, group, np.zeros(20))
    assert low == 0 and high == pytest.approx(1 - np.exp(-stats.chi2.isf(0.05, 1) / 40))
    assert confidence_interval(test, group, np.ones(20)) == pytest.approx((1 - high, 1))
    imputations = make_imputations(n=5, p=1, m=5)[0]
    test = StackedMITest(device=Covariance(1))
    for end in confidence_interval(test, imputations):
        assert end > 0 and pvalue_at(test, end, imputations) == pytest.approx(0.05, abs=1e-6)


class ExponentialMean(Device):
    k = 1

    def __init__(self, value=1.0):
        self.value = value

    def statistic(self, X, y=None, *, estimator=None):
        ratio = np.mean(X**2) / self.value
        return 2 * len(X) * (ratio - 1 - np.log(ratio)) if self.value > 0 else np.nan


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_interval_for_a_users_device(scale):
    imputations = [scale * imputed for imputed in make_imputations(n=6, p=1)[0]]
    test = StackedMITest(device=ExponentialMean())
    for end in confidence_interval(test, imputations):
        assert pvalue_at(test, end, imputations) == pytest.approx(0.05, abs=1e-6)


def test_region_of_two_proportions_is_in_the_square_and_no_ellipse():
    group = np.repeat([[0], [1]], [60, 40], axis=0)
    rng = np.random.default_rng(0)
    observed = np.repeat([1, 0, 1, 0], [5, 55, 5, 1])
    ys = [np.append(observed, rng.random(34) < rng.beta(5.5, 1.5)) for _ in range(20)]
    test = StackedMITest(device=Proportions(0, 0.5))
    region = confidence_region(test, [group] * 20, ys, n_points=25)
    inside = region.pvalues >= 0.05
    assert region.bounded and not inside[[0, -1]].any() and not inside[:, [0, -1]].any()
    assert min(region.x[0], region.y[0]) >= 0 and max(region.x[-1], region.y[-1]) <= 1
    # An ellipse would be symmetric about the estimate.
    points = np.stack(np.meshgrid(region.x, region.y), axis=-1)[inside]
    assert all(map(region.contains, points))
    assert np.mean([region.contains(2 * region.estimate - point) for point in points]) < 0.8
    assert pickle.loads(pickle.dumps(region)).contains(region.estimate)
    assert not region.contains([0.1, 1.2])


def test_region_covers_a_thin_ellipse():
    imputations, y = make_imputations("logistic")
    imputations = [np.column_stack([c[:, 0], c[:, 0] + 0.1 * c[:, 3]]) for c in imputations]
    test = StackedMITest(LOGISTIC, LikelihoodRatio())
    region = confidence_region(test, imputations, y, n_points=15)
    assert max(region.pvalues[[0, -1]].max(), region.pvalues[:, [0, -1]].max()) < 0.05
    point = [region.x[6], region.y[8]]
    assert region.pvalues[8, 6] == pytest.approx(pvalue_at(test, point, imputations, y), rel=1e-5)


def test_an_unbounded_region_warns():
    imputations, y = make_imputations("logistic")
    marker = np.isin(np.arange(200), np.flatnonzero(y)[:10])
    imputations = [np.column_stack([imputed[:, 3], marker]) for imputed in imputations]
    with pytest.warns(SMIWarning) as caught:
        assert not confidence_region(StackedMITest(LOGISTIC), imputations, y, n_points=5).bounded
    assert any("runs off its grid" in str(warning.message) for warning in caught)


def test_an_interval_from_an_incomplete_table_is_that_of_the_tests_imputations():
    X, y = make_incomplete()
    test = StackedMITest(
        LINEAR, LikelihoodRatio(["b"]), imputer=MultipleImputer(10, max_iter=2), random_state=0
    )
    low, _ = confidence_interval(test, X, y)
    assert pvalue_at(test, low, X, y) == pytest.approx(0.05, abs=1e-6)


def test_bad_input():
    imputations, y = make_imputations()
    with pytest.raises(ValueError, match="k = 1, but this one has k = 4"):
        confidence_interval(StackedMITest(LINEAR), imputations, y)
    with pytest.raises(ValueError, match="no null value to vary"):
        pvalue_function(StackedMITest(device=FunctionDevice(np.sum, 1)), imputations, values=[0])
    with pytest.raises(ValueError, match="confidence_level must be"):
        confidence_region(StackedMITest(LINEAR), imputations, y, 95)
    doubled = [np.column_stack([imputed, imputed[:, 0]]) for imputed in imputations]
    with pytest.raises(ValueError, match="do not identify"):
        confidence_interval(StackedMITest(LINEAR, Wald([0, 4])), doubled, y)

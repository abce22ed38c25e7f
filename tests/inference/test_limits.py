"""Every count of resamples, draws or shifts has a limit, which is checked before imputing."""

from functools import partial

import pytest

from sksmi import NullDistribution, PooledEstimator, StackedMITest, StepwiseSMISelector, inference
from sksmi.devices import LikelihoodRatio
from sksmi.plotting import PValueCurveDisplay
from tests.helpers import LINEAR, make_frames, make_incomplete, quick

X, Y = make_incomplete(n=60)
HUGE = 10**12
IMPUTER = quick(verbose=1)  # whose progress bar shows whether it has started
MODEL = PooledEstimator(LINEAR, imputer=IMPUTER)
TEST = StackedMITest(LINEAR, LikelihoodRatio("b"), imputer=IMPUTER)
SELECTOR = StepwiseSMISelector(LINEAR, imputer=IMPUTER)


def fit_with(formula):
    return PooledEstimator(LINEAR, formula=formula, imputer=IMPUTER).fit


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n_resamples", partial(inference.pooled_score, MODEL, n_resamples=HUGE)),
        ("n_resamples", partial(inference.selection_stability, SELECTOR, n_resamples=HUGE)),
        ("n_splits", partial(inference.selection_pvalues, SELECTOR, n_splits=HUGE)),
        ("shifts", partial(inference.sensitivity, MODEL, column="b", shifts=range(HUGE))),
        ("values", partial(inference.effects, MODEL, column="b", values=range(HUGE))),
        ("values", partial(inference.pvalue_function, TEST, values=range(HUGE))),
        ("values", partial(PValueCurveDisplay.from_estimator, TEST, values=range(HUGE))),
        ("n_points", partial(inference.confidence_region, TEST, n_points=10**6)),
        ("n_draws", StackedMITest(LINEAR, n_draws=HUGE, imputer=IMPUTER).fit),
        ("one curve", fit_with("ns(b, 10**9)")),
        ("columns", fit_with("poly(a, 200, raw=True):poly(b, 200, raw=True)")),
    ],
)
def test_a_huge_count_is_refused_before_imputing(name, call, capsys):
    with pytest.raises(ValueError, match=f"{name}.* the limit is"):
        call(X, Y)
    assert not capsys.readouterr().err


def test_the_imputer_shows_when_it_runs(capsys):
    fit_with(None)(X, Y)
    assert capsys.readouterr().err


def test_draws_of_a_null_distribution_have_a_limit():
    with pytest.raises(ValueError, match="draws, and the limit is"):
        NullDistribution([1.0], m=5).rvs((HUGE, HUGE))
    test = StackedMITest(LINEAR).fit(*make_frames(m=6))
    with pytest.raises(ValueError, match=r"n_draws.* the limit is"):
        test.eomi_test(HUGE)

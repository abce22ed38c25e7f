"""The odds, their variance and the test of equal odds, in the limit of large n."""

from fractions import Fraction
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sksmi import NullDistribution
from sksmi._core.eomi import draw_eomi_null
from sksmi._core.odds import odds_from_moments, variance_of_odds
from sksmi._core.procedure import Procedure
from sksmi._core.rules import make_stack_plan

CUSTOM = [([1], [2]), ([3], [4, 5]), ([1, 2], [3, 4]), ([5], [1, 1, 4])]


def limit_statistics(plan, estimates):
    """The device of Theorem 3.1: a stack's size times its mean estimate's squared length."""
    return np.sum((plan.stacks @ estimates) ** 2, axis=-1) / plan.sizes


def run(estimates, **options):
    """Run the paper's procedure on the imputations' estimates, of shape (m, k), in the limit."""
    procedure = Procedure(**options)
    plan = procedure.plan(len(estimates))
    return procedure.run(plan, limit_statistics(plan, estimates), estimates.shape[1])


def paper_odds(T, k):
    """Proposition 4.1 as printed, in exact arithmetic."""
    t = [sum(Fraction(x) ** j for x in T) / len(T) for j in range(k + 1)]
    R = {}
    a = {}
    for n in range(1, k + 1):
        earlier = sum(t[n - j] * R[j] / (factorial(n - j) * 2 ** (n - j)) for j in range(1, n))
        R[n] = t[n] / (factorial(n - 1) * 2 ** (n - 1)) - earlier
        a[k - n + 1] = (R[n] - sum(R[i] * a[k - n + i + 1] for i in range(1, n))) / n
    A = np.eye(k, k=1)
    A[-1] = [float(a[j]) for j in range(1, k + 1)]
    return np.sort(np.abs(np.linalg.eigvals(A)))[::-1]


@given(st.integers(1, 25), st.integers(2, 12), st.integers(0, 1000))
def test_moments_estimator_equals_the_papers_recursions(k, m, seed):
    T = np.random.default_rng(seed).chisquare(k, m)
    np.testing.assert_allclose(odds_from_moments(T, k), paper_odds(T, k), rtol=1e-5)


@given(st.floats(-100, 100))
def test_moments_estimator_is_equivariant(log_scale):
    T = np.random.default_rng(0).chisquare(30, 10)
    scale = 10**log_scale
    np.testing.assert_allclose(
        odds_from_moments(scale * T, 30) / scale, odds_from_moments(T, 30), rtol=1e-6
    )


@pytest.mark.parametrize("rule", ["jackknife", "full", CUSTOM])
def test_mean_and_variance_are_unbiased(rule):
    r = np.array([2, 1, 0.3])
    plan = make_stack_plan(rule, 5)
    estimates = 1 + np.sqrt(r) * np.random.default_rng(0).standard_normal((30_000, 5, 3))
    T = np.array([plan.smi_statistics(row) for row in limit_statistics(plan, estimates)])
    assert T.mean() / 3 == pytest.approx(r.mean(), rel=0.02)
    assert variance_of_odds(T, 3, plan.effective_df).mean() == pytest.approx(r.var(), abs=0.04)


def test_named_rules_agree_in_the_limit():
    estimates = np.random.default_rng(1).normal(size=(6, 3)) * [3, 0.3, 0.1]
    expected = run(estimates)
    assert expected.mean_r == pytest.approx(estimates.var(axis=0, ddof=1).mean())
    assert expected.var_r > 0
    for rule in ("full", "pair"):
        result = run(estimates, rule=rule)
        np.testing.assert_allclose(result.T_for_variance, expected.T)
        np.testing.assert_allclose([result.D, result.var_r], [expected.D, expected.var_r])


@pytest.mark.parametrize(
    ("m", "k", "quantile"),
    [
        (5, 2, 2.57),
        (5, 10, 2.93),
        (10, 2, 3.12),
        (10, 5, 2.96),
        (20, 3, 3.18),
        (30, 2, 3.45),
        (30, 10, 2.80),
    ],
)
def test_the_papers_eomi_quantiles(m, k, quantile):
    draws = draw_eomi_null(k, m, m - 1, None, 60_000, np.random.default_rng(0))
    assert np.mean(draws > quantile) == pytest.approx(0.05, abs=0.003)


@given(st.integers(1, 12), st.integers(3, 12), st.integers(0, 1000))
def test_spectral_odds_shrink_the_eigenvalues_of_the_between_covariance(k, m, seed):
    estimates = np.random.default_rng(seed).normal(size=(m, k)) * np.geomspace(2, 0.2, k)
    e = np.linalg.eigvalsh(np.atleast_2d(np.cov(estimates.T)))[::-1]
    df = m - 1
    sum_of_squares = df**2 * (e @ e - e.sum() ** 2 / df) / ((df + 2) * (df - 1))
    cv = np.sqrt(max(k * sum_of_squares / (e.sum() ** 2 - 2 * sum_of_squares / df) - 1, 0))
    shrink = min(1, cv * e.mean() / e.std()) if k > 1 else 1
    result = run(estimates, odds="spectral")
    np.testing.assert_allclose(result.r, e.mean() + shrink * (e - e.mean()), atol=1e-7)
    assert pytest.approx(run(estimates).D) == result.D


@pytest.mark.parametrize(
    ("odds", "low", "high"), [("moments", 0.07, 0.1), ("spectral", 0.04, 0.065)]
)
def test_size_with_one_dominant_odds(odds, low, high):
    r = np.array([3, 0.05, 0.05, 0.05, 0.05])
    m = 5
    rng = np.random.default_rng(0)
    inflated = (1 + 1 / m) * r
    results = [run(np.sqrt(r) * rng.standard_normal((m, 5)), odds=odds) for _ in range(300)]
    critical_numerators = np.array(
        [result.reference.isf(0.05) * (1 + (1 + 1 / m) * result.mean_r) for result in results]
    )
    size = NullDistribution(inflated, 10**9).sf(critical_numerators / (1 + inflated.mean())).mean()
    assert low < size < high  # its standard error is 0.0035, and the two sizes differ by 0.035

"""The null distribution of D, against closed forms, quadrature and its own draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from sksmi import NullDistribution
from sksmi._core.calibration import calibrate
from sksmi._core.references import ShiftedF

odds = st.lists(st.floats(0, 50), min_size=1, max_size=12)


@pytest.mark.parametrize(
    ("x", "r", "m", "expected"),
    [
        (3.84, [0], 5, -2.99486222718),
        (2.5, [2, 0.1], 5, -2.1619624218),
        (3, [0.9, 0.9, 0, 0], 10, -3.70557355994),
        (1, [3], 2, -0.862113084387),
        (400, [0.5], 10, -144.742749914),
        (50, [3, 0.05, 0.05, 0.05, 0.05], 5, -34.8944963868),
        (2000, [0.3, 0.1], 30, -1598.39868826),
    ],
)
def test_reference_log_pvalues(x, r, m, expected):
    assert NullDistribution(r, m).logsf(x) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("k", [1, 2, 7, 200])
def test_zero_odds_give_chi2_in_both_tails(k):
    x = np.array([0.05, 0.5, 1, 1.5, 6])
    null = NullDistribution(np.zeros(k), 5)
    np.testing.assert_allclose(null.sf(x), stats.chi2.sf(k * x, k), rtol=1e-9)
    np.testing.assert_allclose(null.cdf(x), stats.chi2.cdf(k * x, k), rtol=1e-9)


@pytest.mark.parametrize(
    ("k", "r", "m", "x"), [(1, 2, 3, 5), (5, 0.4, 10, 0.3), (200, 1, 2, 1.3), (30, 3, 2560, 2)]
)
def test_equal_odds_against_a_single_integral(k, r, m, x):
    a = r * (1 + 1 / m)
    df = k * (m - 1)

    def tail(u):
        return stats.chi2.sf(k * x * (1 + a * special.chdtri(df, u) / df) / (1 + a), k)

    expected = integrate.quad(tail, 0, 1, epsabs=0, epsrel=1e-8)[0]
    assert NullDistribution([r] * k, m).sf(x) == pytest.approx(expected, rel=1e-7)


def test_one_huge_odds_among_many_in_the_left_tail():
    null = NullDistribution([1e4, *[0] * 199], 3)
    x = np.array([1e-9, 1e-3, 0.02, 0.5])
    draws = null.rvs(20_000, 0)
    np.testing.assert_allclose(null.cdf(x), np.mean(draws[:, None] <= x, axis=0), atol=0.01)


@given(odds, st.integers(2, 3000), st.floats(1e-12, 0.999))
def test_isf_inverts_sf(r, m, q):
    null = NullDistribution(r, m)
    assert null.sf(null.isf(q)) == pytest.approx(q, rel=1e-8)


@given(odds, st.integers(2, 100))
def test_tails_are_monotone_and_add_up(r, m):
    null = NullDistribution(r, m)
    x = np.logspace(-8, 8, 40)
    assert np.all(np.diff(null.logsf(x)) <= 0) and np.isfinite(null.logsf(x)).all()
    np.testing.assert_allclose(null.sf(x) + null.cdf(x), 1)


def test_draws_follow_the_distribution():
    null = NullDistribution([3, 0.5, 0], 4)
    assert stats.kstest(null.rvs(3000, random_state=0), null.cdf).pvalue > 0.01


def test_shapes_and_edges_are_as_in_scipy():
    null = NullDistribution([1], 5)
    np.testing.assert_equal(null.sf([[-1, 0], [np.inf, np.nan]]), [[1, 1], [0, np.nan]])
    np.testing.assert_equal(null.isf([0, 1, 2]), [np.inf, 0, np.nan])
    assert all(isinstance(v, float) for v in (null.sf(1), null.logsf(1), null.isf(0.5), null.rvs()))


@pytest.mark.parametrize(("r", "m"), [([-1], 5), ([], 5), ([np.nan], 5), ([1], 1), ([1], 2.5)])
def test_bad_parameters(r, m):
    with pytest.raises(ValueError, match="must be"):
        NullDistribution(r, m)


def test_closed_forms_do_not_underflow():
    assert ShiftedF(2).logsf(5000) == pytest.approx(-5000)
    assert ShiftedF(2, 400).logsf(1e5) == pytest.approx(-200 * np.log1p(1e5 / 200))


@given(odds, st.integers(3, 50), st.floats(1e-6, 0.9))
def test_the_small_m_correction_is_invertible(r, m, q):
    r = np.sort(r)[::-1]
    reference = calibrate(NullDistribution(r, m), r, m)
    assert reference.logsf(reference.isf(q)) == pytest.approx(np.log(q), rel=1e-8)

"""The adaptive test, on draws of its normal limit."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sksmi._core.adaptive import Spectrum, adaptive_statistic

SEED_K_AND_M = st.tuples(st.integers(0, 10**6), st.integers(1, 8), st.integers(2, 12))


def draw_estimates(seed, k, m):
    """Return a z of shape (k,), and m centred deviations with unequal variances."""
    rng = np.random.default_rng(seed)
    deviations = rng.normal(size=(m, k)) * rng.exponential(size=k)
    return 2 * rng.normal(size=k), deviations - deviations.mean(axis=0)


def summarise(spectrum):
    result = adaptive_statistic(spectrum)
    return [result.D, result.numerator_df, result.denominator_df, *result.r]


@given(SEED_K_AND_M)
def test_one_direction_gives_rubins_test(shape):
    seed, _, m = shape
    z, deviations = draw_estimates(seed, 1, m)
    increase = (1 + 1 / m) * deviations.var(ddof=1)
    expected = z[0] ** 2 / (1 + increase), 1, (m - 1) * (1 + 1 / increase) ** 2
    np.testing.assert_allclose(summarise(Spectrum.of(z, deviations))[:3], expected)


@given(SEED_K_AND_M)
def test_rotating_the_directions_changes_nothing(shape):
    z, deviations = draw_estimates(*shape)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(len(z), len(z))))[0]
    expected = summarise(Spectrum.of(z, deviations))
    np.testing.assert_allclose(
        summarise(Spectrum.of(z @ rotation, deviations @ rotation)), expected, rtol=1e-6, atol=1e-9
    )


@given(SEED_K_AND_M)
def test_pair_statistics_of_a_quadratic_device_give_the_same_test(shape):
    z, deviations = draw_estimates(*shape)
    pairs = np.sum((deviations[:, None] - deviations) ** 2, axis=2) / 2
    singles = np.sum((z + deviations) ** 2, axis=1)
    from_pairs = Spectrum.from_pairs(pairs, singles, len(deviations) * z @ z, len(z))
    np.testing.assert_allclose(
        summarise(from_pairs), summarise(Spectrum.of(z, deviations)), rtol=1e-5, atol=1e-8
    )


@pytest.mark.parametrize("odds", [[3, *[0.05] * 4], np.linspace(3, 0, 9), [1.5, 1.5]])
@pytest.mark.parametrize(("m", "low", "high"), [(5, 0.043, 0.06), (10, 0.045, 0.055)])
def test_the_size_in_the_limit(odds, m, low, high):
    rng = np.random.default_rng(0)
    count = 40_000
    draws = rng.normal(size=(count, m, len(odds))) * np.sqrt(odds)
    mean = draws.mean(axis=1)
    z = mean + rng.normal(size=mean.shape) * np.sqrt(np.add(odds, 1))
    result = adaptive_statistic(Spectrum.of(z, draws - mean[:, None]))
    pvalues = stats.f.sf(result.D, result.numerator_df, result.denominator_df)
    assert low < np.mean(pvalues < 0.05) < high

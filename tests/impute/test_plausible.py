"""Draws stay where values can be: outlying rows, declared bounds, and those the data attest."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.tree import DecisionTreeRegressor

from sksmi._impute.columns.numeric import truncated_normal
from sksmi._impute.columns.support import Support
from tests.helpers import LINEAR, quick


def drawn(data, X, name="x"):
    return np.array([imputed[name][X[name].isna()] for imputed in data.datasets], dtype=float)


def fitted_and_served(imputer, X):
    return drawn(imputer.fit_transform(X), X), drawn(imputer.transform(X), X)


def cut_at_100(seed=0):
    z, noise = np.random.default_rng(seed).normal(size=(2, 600))
    x = 80 + 9.5 * z + 3 * noise
    return pd.DataFrame({"z": z, "x": np.where((z > 1.2) | (x > 100), np.nan, x)})


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["normal", "local"])
def test_a_row_of_high_leverage_stays_near_the_observed_range(method, seed):
    rng = np.random.default_rng(seed)
    size = np.append(8.8, rng.normal(0.5, 2.3, 61).clip(max=6))
    X = pd.DataFrame({"body": np.exp(size), "brain": np.exp(0.75 * size + rng.normal(0, 0.5, 62))})
    X["x"] = np.append(np.nan, rng.gamma(3, 1, 61))
    for draws in fitted_and_served(quick(20, method=method), X):
        assert np.abs(draws).max() < 2 * X["x"].max()


@pytest.mark.parametrize("method", ["normal", "local"])
def test_a_sure_slope_is_followed_for_one_range_and_row_by_row(method):
    z = 5 + 5 * stats.norm.ppf(np.linspace(0.001, 0.999, 500)) / stats.norm.ppf(0.999)
    X = pd.DataFrame({"z": z, "x": z - 3 + np.random.default_rng(0).normal(0, 0.01, 500)})
    imputer = quick(method=method).fit(X)
    new = pd.DataFrame({"z": [5, 15, 9999], "x": np.nan})
    draws = drawn(imputer.transform(new), new)
    np.testing.assert_allclose(draws[:, :2], [[2, 12]] * 3, atol=0.2)
    assert np.all((draws[:, 2] > 12) & (draws[:, 2] < 17.2))  # a resample has a shorter range
    np.testing.assert_allclose(drawn(imputer.transform(new[1:2]), new[1:2]), draws[:, 1:2])


@pytest.mark.parametrize("window", [(0, np.inf), (-np.inf, 1), (-1, 2)])
@pytest.mark.parametrize("mean", [-80, 0.3, 80])
def test_truncated_normal_against_scipy(window, mean):
    u = np.array([0.001, 0.25, 0.5, 0.75, 0.999])
    expected = stats.truncnorm.ppf(u, *(np.array(window) - mean) / 2, mean, 2)
    np.testing.assert_allclose(
        truncated_normal(np.full(5, mean), 2, window, u), expected, atol=1e-8
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in ("auto", "normal", "local", "pmm")),
        {"estimator": DecisionTreeRegressor()},
        {"model": LINEAR, "formula": "z ~ x + I(x**2)"},
        {"model": LINEAR, "formula": "z ~ x + I(x**2)", "method": "normal"},
    ],
)
def test_declared_bounds_truncate_without_a_point_mass(options):
    X = cut_at_100()
    for draws in fitted_and_served(quick(bounds={"x": (None, 100)}, balance=False, **options), X):
        assert draws.max() < 100


@pytest.mark.parametrize("method", ["auto", "normal", "local"])
@pytest.mark.parametrize(("dtype", "decimals"), [("Int64", 0), ("float32", 1), ("float64", 1)])
def test_rounding_keeps_the_bounds(method, dtype, decimals):
    X = cut_at_100()
    X["x"] = X["x"].round(decimals).astype(dtype)
    for draws in fitted_and_served(quick(method=method, bounds={"x": (0, 100.68)}), X):
        assert 99 < draws.max() <= 100.68 and np.mean(draws == draws.max()) < 0.15


def test_a_declared_side_replaces_only_its_own_guess():
    support = Support.learn(np.repeat([1.0, 2, 3, 4, 5], 20))
    assert (support.low, support.high) == (1, 5)
    wider = support.within((-np.inf, 7.5))
    assert (wider.low, wider.high, wider.window) == (1, 7, (-np.inf, 7.5))


def test_bounds_that_cannot_hold_are_refused():
    X = cut_at_100().assign(g=["u", "v"] * 300, two=[0, 5, np.nan] * 200)
    X["share"] = np.float32([0.1, 0.05, 0.02] * 200)
    quick(bounds={"two": (0, 5), "share": (0.02, 0.1)}).fit(X)
    for bounds, message in [
        ({"x": (None, 90)}, "'x' has observed values outside.*Widen"),
        ({"two": (1, None)}, "'two' has observed values outside"),
        ({"g": (0, 1)}, "'g' has bounds, but is imputed as a category"),
    ]:
        with pytest.raises(ValueError, match=message):
            quick(bounds=bounds).fit(X)


@pytest.mark.parametrize("seed", range(3))
def test_no_ceiling_is_guessed(seed):
    X = cut_at_100(seed)
    draws = drawn(quick(5).fit_transform(X), X)
    assert draws.max() > 103 and not np.any(draws == 100)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_well_attested_end_is_a_bound_but_a_thin_tail_is_not(sign):
    scale = Support.learn(sign * np.repeat(np.arange(8.0), [1849, 711, 332, 150, 124, 149, 98, 51]))
    assert {scale.low, scale.high} == {0, 7 * sign}
    for seed in range(20):
        count = Support.learn(sign * np.random.default_rng(seed).poisson(4.0, 3000).astype(float))
        assert {count.low, count.high} == {0, sign * np.inf}


def test_a_learnt_bound_has_a_point_mass_only_where_the_data_do():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 2000))
    latent = z + 0.5 * noise
    is_missing = rng.random(2000) < stats.norm.cdf(2 * z - 1)
    for x in (stats.norm.cdf(-latent / 1.1), np.maximum(1 - latent, 0)):
        X = pd.DataFrame({"z": z, "x": np.where(is_missing, np.nan, x)})
        draws = drawn(quick(5).fit_transform(X), X)
        least = X["x"].min()
        assert draws.min() >= 0
        assert np.mean(draws == least) == pytest.approx(np.mean(x[is_missing] == least), abs=0.12)

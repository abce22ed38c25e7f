"""The data models that several studies share."""

from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg import helmert
from scipy.stats import logistic
from sklearn.linear_model import LinearRegression

from sksmi import StackedMITest
from sksmi._core.adaptive import Spectrum, adaptive_statistic
from sksmi.devices import Wald

_ROW_WEIGHT = 1e10
"""A frequency weight so large that a sample behaves as an infinite one."""
_DRAWS_PER_REPLICATE = 2000
CONFIGURATIONS = {
    "0.3": [0.3],
    "1": [1],
    "3": [3],
    "3, 0": [3, 0],
    "1.5 × 2": [1.5] * 2,
    "0.9 × 2, 0 × 2": [0.9, 0.9, 0, 0],
    "3 × 4": [3] * 4,
    "3, 0.05 × 4": [3, *[0.05] * 4],
    "0.9 to 0.1, k = 6": list(np.linspace(0.9, 0.1, 6)),
    "1.2, 0 × 6": [1.2, *[0] * 6],
    "3 to 0, k = 9": list(np.linspace(3, 0, 9)),
    "3, 0.3 × 11": [3, *[0.3] * 11],
    "3 × 2, 0.05 × 13": [3, 3, *[0.05] * 13],
    "3, 0 × 29": [3, *[0] * 29],
    "1 × 30": [1] * 30,
}
"""Odds of missing information. "3, 0.05 × 4" is one of 3 and four of 0.05."""


def fit_in_the_limit(r: Any, normal: np.ndarray, **options: Any) -> StackedMITest:
    """Run the test as n goes to infinity, given standard normals of shape (k, m - 1).

    Each of k groups has y = ±1 about its mean, with 10¹⁰ rows on either side. The Wald
    statistic of the means is then that of the paper's Theorem 3.1. The imputations' common
    mean affects only D, so it is left at zero.
    """
    k = len(r)
    m = normal.shape[1] + 1
    means = (np.sqrt(r)[:, None] * normal @ helmert(m)).T / np.sqrt(2 * _ROW_WEIGHT)
    X = np.broadcast_to(np.tile(np.eye(k), (2, 1)), (m, 2 * k, k))
    test = StackedMITest(LinearRegression(fit_intercept=False), Wald(), **options)
    return test.fit(
        X, list(np.hstack([means + 1, means - 1])), sample_weight=np.full(2 * k, _ROW_WEIGHT)
    )


def drop_out(
    rng: np.random.Generator, X: np.ndarray, intercept: float, slope: float, first: int = 1
) -> np.ndarray:
    """Return X with a monotone pattern of missing values, from column ``first`` on.

    A row stays for the next column with the log odds intercept + slope × its current value.
    """
    stay_probability = logistic.cdf(intercept + slope * X[:, first - 1 : -1])
    stays = rng.random(stay_probability.shape) < stay_probability
    is_observed = np.cumprod(stays, axis=1)
    return np.column_stack([X[:, :first], np.where(is_observed, X[:, first:], np.nan)])


def impute_monotone(rng: np.random.Generator, X: np.ndarray, m: int) -> np.ndarray:
    """Draw m imputations by Bayesian normal regression of each column on the earlier ones."""
    X = np.column_stack([np.ones(len(X)), X])
    imputations = np.tile(X, (m, 1, 1))
    for j in np.flatnonzero(np.isnan(X).any(axis=0)):
        missing_mask = np.isnan(X[:, j])
        predictors = X[~missing_mask, :j]
        target = X[~missing_mask, j]
        covariance = np.linalg.inv(predictors.T @ predictors)
        least_squares = covariance @ predictors.T @ target
        sigma = np.sqrt(
            np.sum((target - predictors @ least_squares) ** 2)
            / rng.chisquare(len(predictors) - j, (m, 1))
        )
        slopes = (
            least_squares + sigma * rng.standard_normal((m, j)) @ np.linalg.cholesky(covariance).T
        )
        noise = sigma * rng.standard_normal((m, missing_mask.sum()))
        imputations[:, missing_mask, j] = (
            np.einsum("lij,lj->li", imputations[:, missing_mask, :j], slopes) + noise
        )
    return imputations[:, :, 1:]


def autoregressive(rng: np.random.Generator, n: int, p: int) -> np.ndarray:
    """Draw standard normals whose correlation halves with each step between columns."""
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.standard_normal((n, p)) @ np.linalg.cholesky(correlation).T


def adaptive_in_the_limit(rng: np.random.Generator, odds: list[float], m: int) -> np.ndarray:
    """Return the adaptive test's size at 5% and at 1%, in percent, as n goes to infinity.

    In that limit the estimate z and the imputations' deviations from it are normal.
    """
    draws = rng.standard_normal((_DRAWS_PER_REPLICATE, m, len(odds))) * np.sqrt(odds)
    mean = draws.mean(axis=1)
    z = mean + rng.standard_normal(mean.shape) * np.sqrt(np.add(odds, 1))
    test = adaptive_statistic(Spectrum.of(z, draws - mean[:, None]))
    pvalues = stats.f.sf(test.D, test.numerator_df, test.denominator_df)
    return 100 * np.mean(pvalues[:, None] < [0.05, 0.01], axis=0)

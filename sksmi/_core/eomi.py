"""The test of equal odds of missing information (the paper's supplement, A.2)."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.odds import variance_of_odds
from sksmi._typing import Array

_INDEPENDENT_FROM = 200
"""Jackknife statistics have correlation 1/(m - 1)², which is ignored beyond this m."""


@dataclass(frozen=True)
class EOMIResult:
    """The paper's Q, and its simulated p-value."""

    statistic: float
    pvalue: float


def eomi_statistic(T: Array, k: int, m: int, df: float) -> Array:
    """Return Q: √m times the odds' squared coefficient of variation, over T's last axis."""
    return np.sqrt(m) * variance_of_odds(T, k, df) / (np.mean(T, axis=-1) / k) ** 2


def draw_eomi_null(
    k: int, m: int, df: float, contrasts: Array | None, n_draws: int, rng: np.random.Generator
) -> Array:
    """Draw Q under equal odds. ``contrasts`` are a custom rule's; None is the jackknife."""

    def draw_T(size: int) -> Array:
        if contrasts is None and m > _INDEPENDENT_FROM:
            return rng.chisquare(k, (size, m))
        Z = rng.standard_normal((size, k, m))
        Z = Z - Z.mean(axis=2, keepdims=True) if contrasts is None else Z @ contrasts.T
        return np.einsum("ijl,ijl->il", Z, Z)

    batch = max(1, 2**20 // (k * max(m, 0 if contrasts is None else len(contrasts))))
    sizes = np.diff([*range(0, n_draws, batch), n_draws])
    return np.concatenate([eomi_statistic(draw_T(size), k, m, df) for size in sizes])


def eomi_test(
    T: Array,
    k: int,
    m: int,
    df: float,
    contrasts: Array | None,
    n_draws: int,
    rng: np.random.Generator,
) -> EOMIResult:
    if k == 1 or T.mean() <= 0:  # one value, or all zero: the odds are equal
        return EOMIResult(0.0, 1.0)
    statistic = float(eomi_statistic(T, k, m, df))
    exceeding = np.sum(draw_eomi_null(k, m, df, contrasts, n_draws, rng) >= statistic)
    return EOMIResult(statistic, float((exceeding + 1) / (n_draws + 1)))

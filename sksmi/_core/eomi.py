"""The test of equal odds of missing information, EOMI (Chan, 2022, supplement A.2).

Throughout, T holds the SMI statistics of a selection rule, k is the number of tested parameters, m
is the number of imputations, and df is the degrees of freedom in the mean of T.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._core.odds import variance_of_odds
from sksmi._typing import Array

_INDEPENDENT_FROM = 200
"""Jackknife statistics have correlation 1/(m - 1)², which is ignored beyond this m."""
_MAX_BATCH_ELEMENTS = 2**20
"""The size of the largest temporary array."""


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
    """Simulate the null distribution of Q.

    Under equal odds the imputations' estimates are independent standard normal vectors, up to a
    scale on which Q does not depend. Each T is the squared length of one contrast of them.
    ``contrasts`` has a row for each T of a custom rule, and is None for the jackknife.
    """

    def draw_T(size: int) -> Array:
        if contrasts is None and m > _INDEPENDENT_FROM:
            return rng.chisquare(k, (size, m))
        Z = rng.standard_normal((size, k, m))
        Z = Z - Z.mean(axis=2, keepdims=True) if contrasts is None else Z @ contrasts.T
        return np.einsum("ijl,ijl->il", Z, Z)

    n_contrasts = 0 if contrasts is None else len(contrasts)
    batch_size = max(1, _MAX_BATCH_ELEMENTS // (k * max(m, n_contrasts)))
    sizes = np.diff([*range(0, n_draws, batch_size), n_draws])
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
    """Test that the k odds are equal, with a Monte Carlo p-value from ``n_draws`` draws of Q."""
    if k == 1 or T.mean() <= 0:  # one value, or all zero: the odds are equal
        return EOMIResult(0.0, 1.0)
    statistic = float(eomi_statistic(T, k, m, df))
    n_exceeding = np.sum(draw_eomi_null(k, m, df, contrasts, n_draws, rng) >= statistic)
    return EOMIResult(statistic, float((n_exceeding + 1) / (n_draws + 1)))

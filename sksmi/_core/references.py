"""The reference distributions that turn the statistic D into a p-value.

T1 to T4 are the names that Chan (2022) gives to them. Throughout, k is the number of tested
parameters, m is the number of imputations, and ``mean`` and ``variance`` are those of the k odds of
missing information.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from sksmi._core.chi2_sum import log_tails
from sksmi._core.null_distribution import draw_statistic
from sksmi._typing import Array

REFERENCES = {
    "smi": "SMI null distribution (T4)",
    "chi2": "chi-squared (T1)",
    "f": "F (T2)",
    "shifted-chi2": "shifted chi-squared (T3)",
    "projected-f": "projected F",
    "gamma": "gamma-distributed odds",
}
"""Each option of ``reference``, and its name in a summary."""
NEED_VARIANCE = ("shifted-chi2", "projected-f", "gamma")
"""The options that need the variance of the odds."""
DEFAULT_DRAWS = 10_000
_INFINITE_DF = 1e10
"""With more denominator degrees of freedom than this, F is treated as χ²."""
_NEAR_UNDERFLOW = 1e-280


class Reference(Protocol):
    """A null distribution, with SciPy's log survival function and inverse survival function."""

    def logsf(self, x: float) -> Any: ...

    def isf(self, q: float) -> Any: ...


@dataclass(frozen=True)
class ShiftedF:
    """``shift + scale * F(df1, df2)``. An infinite ``df2`` gives χ²(df1) / df1."""

    df1: float
    df2: float = np.inf
    shift: float = 0.0
    scale: float = 1.0

    @property
    def _is_chi2(self) -> bool:
        return self.df2 > _INFINITE_DF

    def logsf(self, x: float) -> float:
        """Return the log of the probability above x, even where the probability underflows."""
        x = max((x - self.shift) / self.scale, 0.0)
        # The same event is also written as Σ weights × χ²(df) > threshold.
        if self._is_chi2:
            tail = special.chdtrc(self.df1, self.df1 * x)
            weights = [1.0]
            df = [self.df1]
            threshold = self.df1 * x
        else:
            tail = special.fdtrc(self.df1, self.df2, x)
            weights = [1 / self.df1, -x / self.df2]
            df = [self.df1, self.df2]
            threshold = 1e-100  # for zero, which log_tails does not take
        if tail < _NEAR_UNDERFLOW:
            log_upper, _ = log_tails(
                np.array([weights]), np.array(df, float), np.array([threshold])
            )
            return float(log_upper[0])
        return float(np.log(tail))

    def isf(self, q: float) -> float:
        if self._is_chi2:
            return self.shift + self.scale * special.chdtri(self.df1, q) / self.df1
        return self.shift + self.scale * stats.f.isf(q, self.df1, self.df2)


@dataclass(frozen=True)
class SimulatedReference:
    """The empirical distribution of Monte Carlo replicates."""

    draws: Array

    def logsf(self, x: float) -> float:
        share = np.mean(self.draws >= x)
        return float(np.log(share)) if share else -np.inf

    def isf(self, q: float) -> float:
        return float(np.quantile(self.draws, 1 - q))


def li_df(increase: float, k: int, m: int) -> float:
    """Return T2's denominator degrees of freedom (Li, Raghunathan and Rubin, 1991).

    ``increase`` is the average relative increase in variance, (1 + 1/m) times the mean odds.
    """
    t = k * (m - 1)
    if increase == 0:
        return np.inf
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
    return (m - 1) * (k + 1) * (1 + 1 / increase) ** 2 / 2


def shifted_chi2(mean: float, variance: float, k: int) -> ShiftedF:
    """Return T3, which has the mean and variance of D for infinite m.

    The variance of D is then 2 (1 + σ²/(1 + μ)²) / k; the paper misprints the constant.
    """
    scale = np.sqrt(1 + variance / (1 + mean) ** 2)
    return ShiftedF(k, shift=1 - scale, scale=scale)


def projected_f(mean: float, variance: float, k: int, m: int) -> ShiftedF:
    """Return F(β1, β2), which matches two moments of D's numerator and denominator."""
    a = 1 + 1 / m
    relative_variance = a**2 * variance / (1 + a * mean) ** 2
    squared_missing_share = (a * mean / (1 + a * mean)) ** 2
    return ShiftedF(
        k / (1 + relative_variance), k * (m - 1) / (squared_missing_share + relative_variance)
    )


def gamma_odds(
    mean: float, variance: float, k: int, m: int, n_draws: int, rng: np.random.Generator
) -> SimulatedReference:
    """Return replicates of D whose odds are drawn from a gamma distribution (Algorithm 2)."""
    odds = (
        rng.gamma(mean**2 / variance, variance / mean, n_draws) if variance else mean
        for _ in range(k)
    )
    return SimulatedReference(draw_statistic(odds, m, n_draws, rng))

"""The classical rules for combining analyses of m imputations."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.references import ShiftedF, li_df
from sksmi._typing import Array


@dataclass(frozen=True)
class FTest:
    statistic: float
    k: int
    df: float
    increase: float
    """The average relative increase in variance that is due to missing data."""

    @property
    def log_pvalue(self) -> float:
        return ShiftedF(self.k, self.df).logsf(self.statistic)


def d1(estimates: Array, covariances: Array, complete_df: float | None = None) -> FTest:
    """Combine m estimates, less their null value (Li, Raghunathan and Rubin, 1991)."""
    m, k = estimates.shape
    mean, precision = estimates.mean(axis=0), np.linalg.inv(covariances.mean(axis=0))
    deviations = estimates - mean
    increase = (1 + 1 / m) * np.sum(deviations @ precision * deviations) / (k * (m - 1))
    df = li_df(increase, k, m) if complete_df is None else reiter_df(increase, k, m, complete_df)
    return FTest(mean @ precision @ mean / (k * (1 + increase)), k, df, increase)


def reiter_df(increase: float, k: int, m: int, complete_df: float) -> float:
    """Return D1's small-sample degrees of freedom (Reiter, 2007)."""
    t = k * (m - 1)
    a = increase * t / max(t - 2, 1)
    v = complete_df * (complete_df + 1) / (complete_df + 3)
    two, four = v - 2 * (1 + a), v - 4 * (1 + a)
    if t <= 4 or four <= 0:
        raise ValueError(
            "Reiter's degrees of freedom need k(m - 1) > 4 and more than "
            f"{4 * (1 + a):.1f} complete-data degrees of freedom; got {t} and {complete_df:g}. "
            "Use more imputations, or the large-sample degrees of freedom."
        )
    bracket = (
        two / ((1 + a) ** 2 * four)
        + 8 * two / ((1 + a) * four**2)
        + 4 / ((1 + a) * four)
        + 4 / (four * two)
        + 16 * two / four**3
        + 8 / four**2
    )
    return 4 + 1 / (1 / four + a**2 * bracket / (t - 4))


def d2(statistics: Array, k: int) -> FTest:
    """Combine m χ² statistics (Li, Meng, Raghunathan and Rubin, 1991)."""
    m = len(statistics)
    increase = (1 + 1 / m) * np.var(np.sqrt(np.maximum(statistics, 0)), ddof=1)
    statistic = (statistics.mean() / k - increase * (m + 1) / (m - 1)) / (1 + increase)
    return FTest(max(statistic, 0.0), k, k ** (-3 / m) * _df(m - 1, increase), increase)


def d3(mean_statistic: float, pooled_statistic: float, k: int, m: int) -> FTest:
    """Combine likelihood ratios at each copy's and at the mean estimates (Meng and Rubin, 1992)."""
    increase = _increase(mean_statistic, pooled_statistic, k, m)
    return FTest(pooled_statistic / (k * (1 + increase)), k, li_df(increase, k, m), increase)


def d4(mean_statistic: float, stacked_statistic: float, k: int, m: int) -> FTest:
    """Combine the copies' statistics with the full stack's over m (Chan and Meng, 2022)."""
    increase = max(_increase(mean_statistic, stacked_statistic, k, m), 0.0)
    return FTest(stacked_statistic / (k * (1 + increase)), k, _df(k * (m - 1), increase), increase)


def _increase(mean_statistic: float, pooled_statistic: float, k: int, m: int) -> float:
    return (m + 1) * (mean_statistic - pooled_statistic) / (k * (m - 1))


def _df(between_df: float, increase: float) -> float:
    return between_df * (1 + 1 / increase) ** 2 if increase > 0 else np.inf


@dataclass(frozen=True)
class Pooled:
    estimate: Array
    std_error: Array
    df: Array
    increase: Array
    fmi: Array


def rubins_rules(estimates: Array, variances: Array, complete_df: Array | float) -> Pooled:
    """Pool each column, with the degrees of freedom of Barnard and Rubin (1999)."""
    m, mean = len(estimates), estimates.mean(axis=0)
    within = np.maximum(variances.mean(axis=0), 0)  # rounding may take a zero below that
    if m == 1:
        zero = np.zeros_like(mean)
        return Pooled(mean, np.sqrt(within), zero + complete_df, zero, zero)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    # Both parts of df vanish if nothing is missing and n is endless. A term without any variance,
    # such as the change from baseline at baseline, gets NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        share = between / (within + between)
        observed_df = complete_df * (1 - 2 / (complete_df + 3)) * (1 - share)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        increase = between / within
        fmi = (increase + 2 / (df + 3)) / (increase + 1)
    return Pooled(mean, np.sqrt(within + between), df, increase, fmi)

"""The classical rules for combining analyses of m imputations: D1 to D4, and Rubin's rules.

Throughout, k is the number of tested parameters, and ``increase`` is the relative increase in
variance that is due to missing data.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._core.references import ShiftedF, li_df
from sksmi._typing import Array


@dataclass(frozen=True)
class FTest:
    """A combined statistic, which is referred to the F(k, df) distribution."""

    statistic: float
    k: int
    df: float
    increase: float
    """The average relative increase in variance that is due to missing data."""

    @property
    def log_pvalue(self) -> float:
        return ShiftedF(self.k, self.df).logsf(self.statistic)


def d1(estimates: Array, covariances: Array, complete_df: float | None = None) -> FTest:
    """Combine m Wald tests (Li, Raghunathan and Rubin, 1991).

    ``estimates`` has shape (m, k), and the null value is subtracted already. With their mean θ,
    their covariance B, and the mean U of ``covariances``, the statistic is
    θᵀU⁻¹θ / (k (1 + increase)), where increase = (1 + 1/m) tr(B U⁻¹) / k.
    """
    m, k = estimates.shape
    mean = estimates.mean(axis=0)
    precision = np.linalg.inv(covariances.mean(axis=0))
    deviations = estimates - mean
    increase = (1 + 1 / m) * np.sum(deviations @ precision * deviations) / (k * (m - 1))
    df = li_df(increase, k, m) if complete_df is None else reiter_df(increase, k, m, complete_df)
    statistic = mean @ precision @ mean / (k * (1 + increase))
    return FTest(statistic, k, df, increase)


def reiter_df(increase: float, k: int, m: int, complete_df: float) -> float:
    """Return D1's small-sample degrees of freedom (Reiter, 2007)."""
    t = k * (m - 1)
    a = increase * t / max(t - 2, 1)
    v = complete_df * (complete_df + 1) / (complete_df + 3)
    v_less_2 = v - 2 * (1 + a)
    v_less_4 = v - 4 * (1 + a)
    if t <= 4 or v_less_4 <= 0:
        raise ValueError(
            "Reiter's degrees of freedom need k(m - 1) > 4 and more than "
            f"{4 * (1 + a):.1f} complete-data degrees of freedom; got {t} and {complete_df:g}. "
            "Use more imputations, or the large-sample degrees of freedom."
        )
    correction = (
        v_less_2 / ((1 + a) ** 2 * v_less_4)
        + 8 * v_less_2 / ((1 + a) * v_less_4**2)
        + 4 / ((1 + a) * v_less_4)
        + 4 / (v_less_4 * v_less_2)
        + 16 * v_less_2 / v_less_4**3
        + 8 / v_less_4**2
    )
    return 4 + 1 / (1 / v_less_4 + a**2 * correction / (t - 4))


def d2(statistics: Array, k: int) -> FTest:
    """Combine m χ² statistics on k degrees of freedom (Li, Meng, Raghunathan and Rubin, 1991).

    The increase in variance is estimated from the variance of their square roots.
    """
    m = len(statistics)
    increase = (1 + 1 / m) * np.var(np.sqrt(np.maximum(statistics, 0)), ddof=1)
    statistic = (statistics.mean() / k - increase * (m + 1) / (m - 1)) / (1 + increase)
    df = k ** (-3 / m) * _large_sample_df(m - 1, increase)
    return FTest(max(statistic, 0.0), k, df, increase)


def d3(mean_statistic: float, pooled_statistic: float, k: int, m: int) -> FTest:
    """Combine m likelihood-ratio tests (Meng and Rubin, 1992).

    Both arguments are means over the imputations. ``mean_statistic`` takes each likelihood ratio at
    that imputation's estimates, and ``pooled_statistic`` takes it at the mean estimates.
    """
    increase = _increase_from_likelihood_ratios(mean_statistic, pooled_statistic, k, m)
    return FTest(pooled_statistic / (k * (1 + increase)), k, li_df(increase, k, m), increase)


def d4(mean_statistic: float, stacked_statistic: float, k: int, m: int) -> FTest:
    """Combine m likelihood-ratio tests by stacking (Chan and Meng, 2022).

    ``mean_statistic`` is the mean of the imputations' statistics, and ``stacked_statistic`` is the
    statistic of all the imputations stacked together, divided by m.
    """
    increase = max(_increase_from_likelihood_ratios(mean_statistic, stacked_statistic, k, m), 0.0)
    df = _large_sample_df(k * (m - 1), increase)
    return FTest(stacked_statistic / (k * (1 + increase)), k, df, increase)


def _increase_from_likelihood_ratios(
    mean_statistic: float, pooled_statistic: float, k: int, m: int
) -> float:
    """Estimate the relative increase in variance from two averages of likelihood ratios."""
    return (m + 1) * (mean_statistic - pooled_statistic) / (k * (m - 1))


def _large_sample_df(between_df: float, increase: float) -> float:
    """Return Rubin's (1987) large-sample degrees of freedom."""
    return between_df * (1 + 1 / increase) ** 2 if increase > 0 else np.inf


@dataclass(frozen=True)
class RubinEstimates:
    """The result of Rubin's rules. Each array has one element for each parameter."""

    estimate: Array
    std_error: Array
    df: Array
    increase: Array
    """The relative increase in variance that is due to missing data."""
    fmi: Array
    """The fraction of missing information."""


def rubins_rules(estimates: Array, variances: Array, complete_df: Array | float) -> RubinEstimates:
    """Pool estimates and their variances, both of shape (m, parameters), by Rubin's rules.

    The total variance is the mean of ``variances``, plus (1 + 1/m) times the variance between the
    estimates. The degrees of freedom are those of Barnard and Rubin (1999).
    """
    m = len(estimates)
    mean = estimates.mean(axis=0)
    within = np.maximum(variances.mean(axis=0), 0)  # rounding may take a zero below that
    if m == 1:
        zero = np.zeros_like(mean)
        return RubinEstimates(mean, np.sqrt(within), zero + complete_df, zero, zero)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    # df is infinite if nothing is missing and complete_df is infinite. A parameter without any
    # variance, such as the change from baseline at baseline, gets NaN.
    with np.errstate(divide="ignore", invalid="ignore"):
        missing_share = between / (within + between)
        observed_df = complete_df * (1 - 2 / (complete_df + 3)) * (1 - missing_share)
        df = 1 / (missing_share**2 / (m - 1) + 1 / observed_df)
        increase = between / within
        fmi = (increase + 2 / (df + 3)) / (increase + 1)
    return RubinEstimates(mean, np.sqrt(within + between), df, increase, fmi)

"""The two methods behind one interface: the paper's test, and the adaptive test."""

from dataclasses import dataclass, fields

import numpy as np

from sksmi._core.adaptive import Spectrum, adaptive_statistic
from sksmi._core.bound import BoundDevice
from sksmi._core.odds import variance_of_odds
from sksmi._core.procedure import Procedure
from sksmi._core.references import ShiftedF
from sksmi._core.result import SMIResult
from sksmi._core.rules import StackPlan, full_stack
from sksmi._options import check_option

METHODS = ("smi", "adaptive")


@dataclass(frozen=True)
class AdaptiveProcedure:
    """The adaptive test, with the same interface as the paper's `Procedure`."""

    seed: int = 0

    def plan(self, m: int) -> StackPlan:
        """Return the full stack alone. A device that needs others asks for them itself."""
        return StackPlan(
            full_stack(m), "jackknife", triples=np.empty((0, 3), int), pair_triples=None
        )

    def check_size(self, bound: BoundDevice) -> None:
        """Accept any number of tested coefficients."""

    def test(self, plan: StackPlan, bound: BoundDevice, *, check_odds: bool = False) -> SMIResult:
        """Test a bound device. These odds are never distorted, so ``check_odds`` has no effect."""
        return adaptive_results(bound.spectrum(plan.m))[0]


Method = Procedure | AdaptiveProcedure


def make_method(method: str, paper: Procedure) -> Method:
    """Return the procedure that ``method`` names.

    ``paper`` holds the options of the paper's method. The adaptive method has no use for them, so
    it refuses any that differs from its default.
    """
    check_option("method", method, METHODS)
    if method == "smi":
        return paper
    for option in fields(Procedure):
        value = getattr(paper, option.name)
        is_default = type(value) is type(option.default) and value == option.default
        if option.name != "seed" and not is_default:
            raise ValueError(
                f"{option.name} belongs to method='smi', and method='adaptive' has no use for "
                f"{value!r}. Leave {option.name}={option.default!r}, or use method='smi'."
            )
    return AdaptiveProcedure(paper.seed)


def adaptive_results(spectrum: Spectrum) -> list[SMIResult]:
    """Run the adaptive test on a spectrum, or on each of several along its leading axis."""
    m = spectrum.distances.shape[-1]
    k = spectrum.odds.shape[-1]
    statistic = adaptive_statistic(spectrum)
    odds = statistic.r.reshape(-1, k)
    mean_odds = odds.mean(axis=1)
    # The jackknife's T statistics, as they would be at the estimate.
    T = spectrum.distances.reshape(-1, m) * (mean_odds[:, None] > 0) * m / max(m - 1, 1)
    if m > 2:
        variances = np.maximum(variance_of_odds(T, k, m - 1), 0)
    elif m == 2:
        variances = np.full(len(odds), np.nan)
    else:
        variances = np.zeros(len(odds))
        T = T[:, :0]  # a single data set has no T statistics
    scalars = np.column_stack(
        [statistic.D, statistic.numerator_df, statistic.denominator_df, mean_odds, variances]
    )
    results = []
    for i, (D, numerator_df, denominator_df, mean_r, var_r) in enumerate(scalars.tolist()):
        reference = ShiftedF(numerator_df, denominator_df)
        result = SMIResult(
            k=k,
            m=m,
            D=D,
            log_pvalue=reference.logsf(D),
            r=odds[i],
            mean_r=mean_r,
            var_r=var_r,
            T=T[i],
            T_for_variance=T[i],
            reference=reference,
            warnings=(),
        )
        results.append(result)
    return results

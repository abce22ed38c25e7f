"""The two methods behind one interface: the paper's test, and the adaptive test."""

from dataclasses import dataclass, fields

import numpy as np

from sksmi._core.adaptive import Spectrum, adaptive_statistic
from sksmi._core.bound import BoundDevice
from sksmi._core.odds import variance_of_odds
from sksmi._core.procedure import Procedure
from sksmi._core.references import ShiftedF
from sksmi._core.result import SMIResult
from sksmi._core.rules import Plan, full_stack
from sksmi._options import check_option

METHODS = ("smi", "adaptive")


@dataclass(frozen=True)
class AdaptiveProcedure:
    seed: int = 0

    def plan(self, m: int) -> Plan:
        """Return the full stack alone. A device that needs others asks for them itself."""
        return Plan(full_stack(m), "jackknife", np.empty((0, 3), int), None)

    def test(self, plan: Plan, bound: BoundDevice, *, check_odds: bool = False) -> SMIResult:
        return adaptive_results(bound.spectrum(plan.m))[0]


Method = Procedure | AdaptiveProcedure


def make_method(method: str, paper: Procedure) -> Method:
    """Return the chosen method, given the options of the paper's."""
    check_option("method", method, METHODS)
    if method == "smi":
        return paper
    for option in fields(Procedure):
        value = getattr(paper, option.name)
        if option.name != "seed" and (
            type(value) is not type(option.default) or value != option.default
        ):
            raise ValueError(
                f"{option.name} belongs to method='smi', and method='adaptive' has no use for "
                f"{value!r}. Leave {option.name}={option.default!r}, or use method='smi'."
            )
    return AdaptiveProcedure(paper.seed)


def adaptive_results(spectrum: Spectrum) -> list[SMIResult]:
    """Return the test of a spectrum, or of each along its leading axis."""
    m, k = spectrum.distances.shape[-1], spectrum.odds.shape[-1]
    found = adaptive_statistic(spectrum)
    r = found.r.reshape(-1, k)
    means = r.mean(axis=1)
    # The jackknife's T statistics, as they would be at the estimate.
    T = spectrum.distances.reshape(-1, m) * (means[:, None] > 0) * m / max(m - 1, 1)
    if m > 2:
        variances = np.maximum(variance_of_odds(T, k, m - 1), 0)
    else:
        variances = np.full(len(r), np.nan if m == 2 else 0.0)
    numbers = np.column_stack([found.D, found.numerator_df, found.denominator_df, means, variances])
    results = []
    for row, odds, own in zip(numbers.tolist(), r, T if m > 1 else T[:, :0], strict=True):
        D, df1, df2, mean, variance = row
        reference = ShiftedF(df1, df2)
        results.append(
            SMIResult(k, m, D, reference.logsf(D), odds, mean, variance, own, own, reference, ())
        )
    return results

"""The paper's procedure: from the statistics of the stacks to a p-value.

This is Algorithm 1 of Chan (2022). The complete-data statistics of stacks of the m imputations give
the SMI statistics T. Those estimate r, the k odds of missing information. The test statistic is D =
(statistic of the full stack) / (m k (1 + (1 + 1/m) mean(r))), and its reference distribution
depends on r.
"""

from dataclasses import dataclass, replace

import numpy as np

from sksmi._core import odds as estimators
from sksmi._core import references
from sksmi._core.bound import BoundDevice
from sksmi._core.calibration import calibrate
from sksmi._core.null_distribution import NullDistribution
from sksmi._core.references import Reference, ShiftedF, SimulatedReference
from sksmi._core.result import SMIResult
from sksmi._core.rules import RULES, StackPlan, make_stack_plan
from sksmi._limits import MAX_DRAWS, MAX_TESTED, check_limit
from sksmi._options import check_integer, check_option, make_rng
from sksmi._typing import Array, Rule
from sksmi.exceptions import SMIWarning

_MAX_DISTORTION = 1.5
"""The factor by which the total variance may be off without a warning."""
_NEGLIGIBLE_ODDS = 0.02
"""An error of this size in the odds changes the statistic by 2%, which is not worth a warning."""
_MIN_DF_SHARE = 0.74
"""A custom rule with less than this share of the m - 1 degrees of freedom draws a warning."""
_PAPER_RULES = {"jack": "jackknife", "jackknife": "jackknife", "full": "full", "pair": "pair"}
_PAPER_REFERENCES = {"t1": "chi2", "t2": "f", "t3": "shifted-chi2", "t4": "smi"}
"""The paper's names for the rules and the references. They are accepted in any letter case."""


@dataclass(frozen=True)
class Procedure:
    """The paper's test with its options, which are checked on construction."""

    rule: Rule = "jackknife"
    odds: str = "moments"
    reference: str = "smi"
    n_draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        rule = _PAPER_RULES.get(str(self.rule).lower(), self.rule)
        reference = _PAPER_REFERENCES.get(str(self.reference).lower(), self.reference)
        object.__setattr__(self, "rule", rule)
        object.__setattr__(self, "reference", reference)
        if isinstance(self.rule, str):
            check_option("rule", self.rule, RULES)
        check_option("odds", self.odds, ("moments", "spectral"))
        check_option("reference", self.reference, references.REFERENCES)
        if self.n_draws is not None:
            check_integer("n_draws", self.n_draws, 1, MAX_DRAWS)
            if self.reference not in ("smi", "gamma"):
                raise ValueError(
                    f"reference={self.reference!r} has a closed form and draws nothing. "
                    "Leave n_draws=None, or use reference='smi' or 'gamma'."
                )

    def plan(self, m: int) -> StackPlan:
        """Return the stacks to evaluate, or refuse what m imputations cannot support."""
        if m == 2 and self.odds == "spectral":
            raise ValueError(
                "odds='spectral' needs at least 3 imputations; got m = 2. Use odds='moments'."
            )
        plan = make_stack_plan(self.rule, m, with_pairs=self.odds == "spectral")
        if m > 1 and self.reference in references.NEED_VARIANCE:
            require_variance(plan, f"reference={self.reference!r}", "Use reference='smi'.")
        return plan

    def check_size(self, bound: BoundDevice) -> None:
        """Refuse more tested coefficients than the paper's estimator of the odds can take."""
        if self.odds == "moments" and bound.varies:
            check_limit("tested coefficients", bound.k, MAX_TESTED, "Use method='adaptive'.")

    def test(self, plan: StackPlan, bound: BoundDevice, *, check_odds: bool = False) -> SMIResult:
        """Test a bound device. With ``check_odds``, warn if a real effect distorts the odds."""
        self.check_size(bound)
        result = self.run(plan, bound.statistics(plan.stacks), bound.k)
        if check_odds:
            result = replace(
                result, warnings=result.warnings + check_distortion(result, plan, bound)
            )
        return result

    def run(self, plan: StackPlan, statistics: Array, k: int) -> SMIResult:
        """Combine the device's statistics on ``plan.stacks`` into a test of k parameters."""
        m = plan.m
        T = plan.smi_statistics(statistics)
        rounding_error = 1e-8 + 1e-11 * np.max(statistics)
        if np.all(np.abs(T) <= rounding_error):
            T = np.zeros_like(T)

        mean_r = max(float(T.mean()) / k, 0.0) if T.size else 0.0
        if mean_r == 0:
            r = np.zeros(k)
        elif self.odds == "spectral":
            r = estimators.spectral_odds(plan.pair_matrix(statistics), k)
        else:
            r = estimators.odds_from_moments(T, k)

        # The formula for the variance of the odds is the jackknife's, so pairs are converted.
        spread_T = T
        if plan.rule == "pair" and mean_r > 0:
            spread_T = estimators.jackknife_from_pairs(plan.pair_matrix(statistics))
        if m > 1 and not has_variance(plan):
            var_r = np.nan
        elif mean_r == 0:
            var_r = 0.0
        else:
            var_r = max(float(estimators.variance_of_odds(spread_T, k, plan.effective_df)), 0.0)

        D = max(float(statistics[0]), 0.0) / (m * k * (1 + (1 + 1 / m) * mean_r))
        reference = self._null_distribution(r, mean_r, var_r, m)
        return SMIResult(
            k=k,
            m=m,
            D=D,
            log_pvalue=float(reference.logsf(D)),
            r=r,
            mean_r=mean_r,
            var_r=var_r,
            T=T,
            T_for_variance=spread_T,
            reference=reference,
            warnings=_check_smi_statistics(T, k, plan),
        )

    def _null_distribution(self, r: Array, mean: float, variance: float, m: int) -> Reference:
        """Return the chosen reference distribution, given the odds r, their mean and variance."""
        k = len(r)
        if mean == 0 or self.reference == "chi2":
            return ShiftedF(k)
        if self.reference == "f":
            return ShiftedF(k, references.li_df((1 + 1 / m) * mean, k, m))
        if self.reference == "shifted-chi2":
            return references.shifted_chi2(mean, variance, k)
        if self.reference == "projected-f":
            return references.projected_f(mean, variance, k, m)
        if self.reference == "gamma":
            n_draws = self.n_draws or references.DEFAULT_DRAWS
            return references.gamma_odds(mean, variance, k, m, n_draws, make_rng(self.seed))
        exact = NullDistribution(r, m)
        reference: Reference = (
            SimulatedReference(exact.rvs(self.n_draws, self.seed)) if self.n_draws else exact
        )
        return calibrate(reference, r, m) if self.odds == "spectral" else reference


def _check_smi_statistics(T: Array, k: int, plan: StackPlan) -> tuple[SMIWarning, ...]:
    """Return warnings if the T statistics estimate the odds of missing information poorly."""
    messages = []
    if T.sum() < -_NEGLIGIBLE_ODDS * k * T.size:
        messages.append(
            "The mean of the T statistics is negative, so the odds of missing information were "
            "set to zero and the p-value may be too small. This happens in small samples, far "
            "from the null hypothesis, or when the statistic does not grow in proportion to the "
            "stack. Use method='adaptive'; a device of your own must give twice the statistic on "
            "twice the rows."
        )
    if plan.effective_df < _MIN_DF_SHARE * (plan.m - 1):
        messages.append(
            f"The rule estimates the odds with {plan.effective_df:.1f} degrees of freedom, but "
            f"the reference distribution assumes {plan.m - 1}, so the p-value may be too small. "
            "Add pairs that cover all imputations evenly."
        )
    return tuple(map(SMIWarning, messages))


def check_distortion(
    result: SMIResult, plan: StackPlan, bound: BoundDevice
) -> tuple[SMIWarning, ...]:
    """Return a warning if the odds at the null value are far from those at the estimate."""
    # A custom rule may use too few pairs for the comparison.
    odds_at_estimate = bound.odds_at_estimate() if bound.varies and plan.rule != "custom" else None
    if odds_at_estimate is None:
        return ()
    a = 1 + 1 / result.m
    variance_ratio = (1 + a * result.mean_r) / (1 + a * odds_at_estimate)
    if 1 / _MAX_DISTORTION <= variance_ratio <= _MAX_DISTORTION:
        return ()
    message = (
        f"The mean odds of missing information are {result.mean_r:.3g} at the null value but "
        f"{odds_at_estimate:.3g} at the estimate, as happens under a strong effect. So r_ and "
        "the size of the p-value mislead. Use method='adaptive', which measures them at the "
        "estimate."
    )
    return (SMIWarning(message),)


def has_variance(plan: StackPlan) -> bool:
    """Return True if the rule can estimate the variance of the odds."""
    return plan.effective_df > 1 + 1e-9


def require_variance(plan: StackPlan, feature: str, alternative: str) -> None:
    """Refuse a ``feature`` that needs the variance of the odds, if the rule cannot give it."""
    if not has_variance(plan):
        raise ValueError(
            f"{feature} needs the variance of the odds, which takes at least 3 imputations and a "
            f"rule with at least two different pairs; got m = {plan.m}. {alternative}"
        )

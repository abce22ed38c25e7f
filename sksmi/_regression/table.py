"""The table of coefficients that goes into a paper."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from sksmi._core.classical import RubinEstimates, rubins_rules
from sksmi._glm.families import Binomial
from sksmi._glm.statistics import Estimates
from sksmi._options import check_probability
from sksmi._regression.data import RegressionData
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_AFTER_SELECTION = "after selection: use selection_pvalues"
_NO_RATIOS = SMIWarning(
    "This model's coefficients are differences, so their exponentials are no ratios unless y is "
    "a logarithm. Leave exponentiate=False."
)


@dataclass(frozen=True)
class CoefficientTable:
    """Pooled coefficients, with all that is needed to label them."""

    pooled: RubinEstimates
    index: pd.Index
    """The labels of all the coefficients."""
    rows: Array
    """Where in ``index`` the pooled values go. The other coefficients are redundant."""
    ratio: str | None
    """What the exponential of a slope is called, if it is a ratio."""
    baseline: Sequence[str] = ()
    """The terms that are not slopes: the intercept, or an ordinal model's thresholds."""
    classes: Sequence[Hashable] = ()
    """The classes of a logistic model, with the reference first."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """The numbers of "rows", "events" and "imputations", as far as they are known."""
    selected: bool = False
    """Whether a selector chose the columns on these rows."""

    def frame(self, confidence_level: float, exponentiate: bool) -> pd.DataFrame:
        """Return the table as users see it, with t tests and intervals."""
        check_probability("confidence_level", confidence_level)
        pooled = self.pooled
        statistic = pooled.estimate / pooled.std_error
        margin = stats.t.isf((1 - confidence_level) / 2, pooled.df) * pooled.std_error
        columns = {
            "estimate": pooled.estimate,
            "std_error": pooled.std_error,
            "statistic": statistic,
            "df": pooled.df,
            "pvalue": 2 * stats.t.sf(np.abs(statistic), pooled.df),
            "ci_low": pooled.estimate - margin,
            "ci_high": pooled.estimate + margin,
            "riv": pooled.increase,
            "fmi": pooled.fmi,
        }
        attrs: dict[str, object] = {
            "confidence_level": confidence_level,
            "baseline": list(self.baseline),
        }
        if exponentiate:
            with np.errstate(over="ignore"):
                columns |= {key: np.exp(columns[key]) for key in ("estimate", "ci_low", "ci_high")}
            attrs["ratio"] = self.ratio
            if self.ratio is None:
                attrs["ratio"] = "exp(coefficient)"
                emit([_NO_RATIOS])
        attrs |= {f"n_{name}": count for name, count in self.counts.items()}

        header = [", ".join(f"{count:,} {name}" for name, count in self.counts.items())]
        if self.classes:
            reference, *others = self.classes
            attrs["reference"] = reference
            compared = "class"
            if len(others) == 1:
                attrs["event"] = others[0]
                compared = repr(others[0])
            if list(self.classes) != [0, 1]:  # which needs no explaining
                header.append(f"{compared} against {reference!r}")
        if self.selected:
            header.append(_AFTER_SELECTION)

        table = pd.DataFrame(columns, index=self.rows).reindex(range(len(self.index)))
        table = table.set_axis(self.index)
        table.attrs = attrs
        table.columns.name = "; ".join(header)
        return table

    @property
    def mc_error(self) -> Array:
        """The standard error of each estimate as a mean over the imputations: √(between / m)."""
        pooled = self.pooled
        m = self.counts.get("imputations", 1)
        # This share of the total variance is (1 + 1 / m) times the variance between imputations.
        share = pooled.increase / (1 + pooled.increase)
        errors = np.full(len(self.index), np.nan)
        errors[self.rows] = pooled.std_error * np.sqrt(share / (m + 1))
        return errors


class Layout:
    """Where a model's coefficients go in its table, which may leave out or combine some.

    Parameters
    ----------
    data : RegressionData
    kept : ndarray of bool
        False for the coefficients that are redundant.

    Attributes
    ----------
    index : Index
        The labels of the table's rows.
    rows : ndarray
        The positions in ``index`` of the rows that have an estimate.
    """

    def __init__(self, data: RegressionData, kept: Array) -> None:
        likelihood = data.likelihood
        labels = data.design.labels
        reported = likelihood.reported_coefficients(labels, data.classes)
        self.rows = np.flatnonzero(kept)
        self._to_reported = None
        if reported.matrix is not None:
            self.rows = np.flatnonzero(reported.matrix[:, kept].any(axis=1))
            self._to_reported = reported.matrix[np.ix_(self.rows, kept)]
        self.index = pd.Index(reported.labels, name="term")
        if likelihood.n_predictors > 1:
            self.index = pd.MultiIndex.from_product(
                [data.classes[1:], self.index], names=["class", "term"]
            )

        formula = data.analysis.formula_or_empty
        self._ratio = likelihood.ratio
        if self._ratio is None and formula.logarithm in ("log", "log1p"):
            self._ratio = "ratio of geometric means"
        self._baseline: Sequence[str] = labels[: data.design.intercept]
        self._classes: Sequence[Hashable] = data.classes
        if reported.thresholds:  # an ordinal model has no reference class
            self._baseline = reported.thresholds
            self._classes = ()
        self._counts = _count_rows_and_events(data)

    @property
    def functions(self) -> Array:
        """The matrix that maps the kept coefficients to those of ``rows``."""
        return np.eye(len(self.rows)) if self._to_reported is None else self._to_reported

    def reported(self, estimates: Estimates) -> Estimates:
        """Return each imputation's estimates for ``rows``, given its kept coefficients.

        They differ only for an ordinal model, which reports thresholds in place of an intercept.
        """
        matrix = self._to_reported
        if matrix is None:
            return estimates
        return Estimates(estimates.mean @ matrix.T, matrix @ estimates.covariance @ matrix.T)

    def table(self, estimates: Estimates, df: Array | float) -> CoefficientTable:
        """Pool the kept coefficients by Rubin's rules, given the complete-data ``df``."""
        estimates = self.reported(estimates)
        variances = np.diagonal(estimates.covariance, axis1=1, axis2=2)
        pooled = rubins_rules(estimates.mean, variances, df)
        counts = dict(self._counts)
        if len(estimates.mean) > 1:
            counts["imputations"] = len(estimates.mean)
        return CoefficientTable(
            pooled, self.index, self.rows, self._ratio, self._baseline, self._classes, counts
        )


def _count_rows_and_events(data: RegressionData) -> dict[str, int]:
    """Return the mean counts over the imputations. A row counts its units, if it has several."""
    rows = data.models.rows
    units = rows.w if data.analysis.weights_are_counts else (rows.w > 0).astype(int)
    per_row = {"rows": units}
    if data.analysis.event is not None:
        per_row["events"] = units * rows.y[0]
    elif isinstance(data.likelihood, Binomial):
        per_row["events"] = units * data.likelihood.events(rows.y)[0]
    return {name: round(rows.per_imputation(counts).mean()) for name, counts in per_row.items()}

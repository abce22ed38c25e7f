"""The table of coefficients that goes into a paper."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from sksmi._core.classical import Pooled, rubins_rules
from sksmi._glm.families import Binomial
from sksmi._glm.statistics import Estimates
from sksmi._options import check_probability
from sksmi._regression.data import RegressionData
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


@dataclass(frozen=True)
class CoefficientTable:
    pooled: Pooled
    index: pd.Index
    rows: Array
    """Where in ``index`` the pooled values go. The other coefficients are redundant."""
    ratio: str | None
    """What the exponential of a slope is called, if it is a ratio."""
    baseline: Sequence[str] = ()
    """The terms that are no slopes."""
    classes: Sequence[Hashable] = ()
    """Of a logistic model."""
    counts: Mapping[str, int] = field(default_factory=dict)
    """Of "rows", "imputations" and "events", as far as they are known."""
    selected: bool = False
    """Whether a selector chose the columns on these rows."""

    def frame(self, confidence_level: float, exponentiate: bool) -> pd.DataFrame:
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
        if exponentiate:
            with np.errstate(over="ignore"):
                columns |= {key: np.exp(columns[key]) for key in ("estimate", "ci_low", "ci_high")}
        table = pd.DataFrame(columns, index=self.rows).reindex(range(len(self.index)))
        table = table.set_axis(self.index)
        table.attrs |= {"confidence_level": confidence_level, "baseline": list(self.baseline)}
        if exponentiate:
            table.attrs["ratio"] = self.ratio or "exp(coefficient)"
            emit([] if self.ratio else [_NO_RATIOS])
        table.attrs |= {f"n_{name}": count for name, count in self.counts.items()}
        header = [", ".join(f"{count:,} {name}" for name, count in self.counts.items())]
        header += self._name_the_event(table) + [_AFTER_SELECTION] * self.selected
        table.columns.name = "; ".join(filter(None, header)) or None
        return table

    @property
    def mc_error(self) -> Array:
        """The standard error of each estimate as a mean over the copies: √(between / m)."""
        pooled, m = self.pooled, self.counts.get("imputations", 1)
        errors = np.full(len(self.index), np.nan)
        # Of the total variance, this share is (1 + 1 / m) times that between the copies.
        share = pooled.increase / (1 + pooled.increase)
        errors[self.rows] = pooled.std_error * np.sqrt(share / (m + 1))
        return errors

    def _name_the_event(self, table: pd.DataFrame) -> list[str]:
        if not self.classes:
            return []
        reference, *others = self.classes
        table.attrs["reference"] = reference
        if len(others) == 1:
            table.attrs["event"] = others[0]
        if list(self.classes) == [0, 1]:  # which needs no explaining
            return []
        return [f"{repr(others[0]) if len(others) == 1 else 'class'} against {reference!r}"]


_AFTER_SELECTION = "after selection: use selection_pvalues"
_NO_RATIOS = SMIWarning(
    "This model's coefficients are differences, so their exponentials are no ratios unless y is "
    "a logarithm. Leave exponentiate=False."
)


def _counts(data: RegressionData) -> dict[str, int]:
    """Count the rows and any events, on average over the copies. A frequency counts its units."""
    rows, analysis = data.models.rows, data.analysis
    units = rows.w if analysis.weights_are_counts else 1 * (rows.w > 0)
    found = {"rows": units}
    if analysis.event is not None:
        found["events"] = units * rows.y[0]
    elif isinstance(data.likelihood, Binomial):
        found["events"] = units * data.likelihood.events(rows.y)[0]
    return {name: round(rows.per_imputation(own).mean()) for name, own in found.items()}


class Layout:
    """Where a model's coefficients go in its table, which may leave out or combine some."""

    def __init__(self, data: RegressionData, kept: Array) -> None:
        """``kept`` marks the coefficients that are not redundant."""
        likelihood, labels = data.likelihood, data.design.labels
        published = likelihood.published(labels, data.classes)
        self.rows, self._change = np.flatnonzero(kept), None
        if published.matrix is not None:
            self.rows = np.flatnonzero(published.matrix[:, kept].any(axis=1))
            self._change = published.matrix[np.ix_(self.rows, kept)]
        self.index = pd.Index(published.labels, name="term")
        if likelihood.n_predictors > 1:
            self.index = pd.MultiIndex.from_product(
                [data.classes[1:], self.index], names=["class", "term"]
            )
        formula, self._ratio = data.analysis.formula, likelihood.ratio
        if self._ratio is None and formula and formula.logarithm in ("log", "log1p"):
            self._ratio = "ratio of geometric means"
        self._baseline = published.thresholds or labels[: data.design.intercept]
        self._classes = () if published.thresholds else data.classes
        self._counts = _counts(data)

    @property
    def functions(self) -> Array:
        """The map from the kept coefficients to those of ``rows``."""
        return np.eye(len(self.rows)) if self._change is None else self._change

    def published(self, found: Estimates) -> Estimates:
        """Return each copy's estimates for ``rows``, given its kept coefficients."""
        if (change := self._change) is None:
            return found
        return Estimates(found.mean @ change.T, change @ found.covariance @ change.T)

    def table(self, found: Estimates, df: Array | float) -> CoefficientTable:
        """Pool the copies' kept coefficients."""
        found = self.published(found)
        pooled = rubins_rules(found.mean, np.diagonal(found.covariance, axis1=1, axis2=2), df)
        counts = self._counts | ({"imputations": len(found.mean)} if len(found.mean) > 1 else {})
        return CoefficientTable(
            pooled, self.index, self.rows, self._ratio, self._baseline, self._classes, counts
        )

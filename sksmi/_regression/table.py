"""The table of coefficients that goes into a paper."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from sksmi._core.classical import Pooled, rubins_rules
from sksmi._glm.model import Model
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

    def of_outcome(self, written: str) -> "CoefficientTable":
        """Return the table for an outcome as a formula writes it, which may be a logarithm."""
        is_log = written.startswith(("log(", "np.log(")) and self.ratio is None
        return replace(self, ratio="ratio of geometric means") if is_log else self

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
        self._name_the_event(table)
        return table

    def _name_the_event(self, table: pd.DataFrame) -> None:
        if not self.classes:
            return
        reference, *others = self.classes
        table.attrs["reference"] = reference
        if len(others) == 1:
            table.attrs["event"] = others[0]
        if list(self.classes) != [0, 1]:  # which needs no explaining
            event = repr(others[0]) if len(others) == 1 else "class"
            table.columns.name = f"{event} against {reference!r}"


_NO_RATIOS = SMIWarning(
    "This model's coefficients are differences, so their exponentials are no ratios unless y is "
    "a logarithm. Leave exponentiate=False."
)


@dataclass(frozen=True)
class Coefficients:
    """Each copy's coefficients as a table lists them, with NaN for the redundant ones."""

    estimates: Array
    """Shape (m, coefficients)."""
    covariances: Array
    """Of those that are not redundant."""
    table: CoefficientTable


def publish(data: RegressionData, model: Model, found: Estimates, df: float) -> Coefficients:
    """Pool the coefficients of the full model's kept columns, in the units of the data."""
    likelihood, labels = data.likelihood, data.design.labels
    published, owners = likelihood.published(labels, data.classes), likelihood.owners(len(labels))
    kept = np.isin(owners, [model.columns[j] for j in model.kept]) | (owners < 0)
    rows, mean, covariances = np.flatnonzero(kept), found.mean, found.covariance
    if published.matrix is not None:
        rows = np.flatnonzero(published.matrix[:, kept].any(axis=1))
        change = published.matrix[np.ix_(rows, kept)]
        mean, covariances = mean @ change.T, change @ covariances @ change.T
    index = pd.Index(published.labels, name="term")
    if likelihood.n_predictors > 1:
        index = pd.MultiIndex.from_product([data.classes[1:], index], names=["class", "term"])
    estimates = np.full((len(mean), len(index)), np.nan)
    estimates[:, rows] = mean
    table = CoefficientTable(
        rubins_rules(mean, np.diagonal(covariances, axis1=1, axis2=2), df),
        index,
        rows,
        likelihood.ratio,
        published.thresholds or labels[: data.design.intercept],
        () if published.thresholds else data.classes,
    )
    return Coefficients(estimates, covariances, table)

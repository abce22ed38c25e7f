"""What an imputation model takes from an analysis, and how its draws go back there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._analysis.outcome import evaluate_left_side
from sksmi._analysis.survival import require_known
from sksmi._data.copies import Carried, Copies
from sksmi._data.kinds import is_usable
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.risk_sets import RiskSets
from sksmi._impute.clusters import Clustering
from sksmi._impute.screening import reason_to_leave_out
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._typing import ColumnName

INDICATOR = "an indicator"
_UNREAD = Role.PASSTHROUGH, Role.REPLICATES
_MAX_OUTCOME_CLASSES = 10
ROWS_PER_STRATUM, _MOST_STRATA = 10, 50


@dataclass(frozen=True)
class Extra:
    """A column that is in every imputation model, but that new rows do not have."""

    name: ColumnName
    variable: Variable
    categorical: bool = False
    is_outcome: bool = False


@dataclass(frozen=True)
class Plan:
    analysis: Analysis
    X: Copies
    """Every column of the model, whatever other role it has, and the helpers that can help."""
    extras: list[Extra]
    left_out: dict[ColumnName, str]
    """Why each other column is."""
    cluster_columns: dict[ColumnName, Variable]
    """Those that together name a row's cluster."""

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        spared: Mapping[ColumnName, str] | None = None,
        cluster: ColumnName | None = None,
    ) -> "Plan":
        """``spared`` says why some columns are not touched. ``cluster`` overrides a design's."""
        X, used = analysis.X, dict.fromkeys(filter(analysis.X.has, analysis.model_columns))
        check_limit("columns", len(X.variables), MAX_PREDICTORS, "Impute fewer.")
        columns = {name: X.column(name) for name in dict.fromkeys([*X.names, *used])}
        reasons = {name: str(role) for role, names in analysis.roles.items() for name in names}
        reasons |= {} if cluster is None else {cluster: str(Role.IMPUTER_CLUSTER)}
        reasons |= {
            name: "it repeats y" if name in analysis.outcome_columns else reason
            for name, v in columns.items()
            if name not in used and (reason := reasons.get(name) or reason_to_leave_out(v))
        }
        reasons = {name: reason for name, reason in reasons.items() if name not in used}
        if analysis.formula:  # whose expressions may make numbers of such columns
            reasons |= {
                name: "neither numbers nor labels"
                for name in used
                if not (is_usable(columns[name]) or columns[name].has_missing)
            }
        reasons |= spared or {}
        extras = _outcome_columns(analysis)
        for role, vector in {
            Role.WEIGHT: analysis.sample_weight,
            Role.OFFSET: analysis.offset,
        }.items():
            if vector is not None and np.ptp(vector.values):
                extras.append(Extra(role, vector))
        strata, clusters = _groups(analysis, cluster)
        useful = {name: v for name, v in columns.items() if name not in reasons}
        return cls(
            analysis, X.replace(variables=useful, carried={}), extras + strata, reasons, clusters
        )

    @cached_property
    def clustering(self) -> Clustering | None:
        codes = joint_codes(self.cluster_columns.values(), len(self.X))
        return Clustering(codes) if 1 < codes.max() + 1 < len(codes) else None

    @property
    def sources_of_y(self) -> list[ColumnName]:
        """The columns, if any, for which the one extra y stands."""
        analysis = self.analysis
        if analysis.event is not None or _has_parts(analysis):
            return []
        return [name for name in analysis.role_columns if name in analysis.outcome_columns]

    @property
    def y_is_a_column(self) -> bool:
        formula = self.analysis.formula
        return not (formula and formula.outcome) or formula.outcome[0].is_column

    @property
    def categorical(self) -> list[ColumnName]:
        """The columns that the formula declares to be categories."""
        return self.analysis.formula.categorical if self.analysis.formula else []

    def completed(self, X: Copies, extras: Sequence[Variable], **record: Any) -> Analysis:
        """Return the analysis on m copies, given those of ``X`` and of the extras.

        ``record`` is what their `Origin` says of the imputation model.
        """
        roles = (n for role, own in self.analysis.roles.items() if role not in _UNREAD for n in own)
        indicators = [name for name, reason in self.left_out.items() if reason == INDICATOR]
        extras_read = (extra.name for extra in self.extras if extra.name is Carried.Y)
        sources = frozenset([*X.names, *roles, *indicators, *extras_read, *self.cluster_columns])
        told = sources.intersection([Carried.Y, *self.analysis.outcome_columns])
        origin = Origin(row_numbers(len(X)), sources, told, **record)
        analysis = self.analysis.repeated(X.m)
        drawn = {
            extra.name: variable
            for extra, variable in zip(self.extras, extras, strict=False)
            if extra.variable.has_missing
        }
        y = drawn.pop(Carried.Y, None)
        origin = replace(origin, selected_on=X.origin.selected_on if X.origin else None)
        table = analysis.X.updated(X.variables | drawn).replace(
            container=X.container, origin=origin
        )
        table = table.replace(
            variables={
                n: table.variables[n] for n in sorted(table.names, key=set(indicators).__contains__)
            }
        )
        if analysis.formula and _has_parts(self.analysis):
            [y] = evaluate_left_side(analysis.formula, table)
        analysis = replace(analysis, X=table)
        return analysis.with_vectors(y=y) if y else analysis


def _has_parts(analysis: Analysis) -> bool:
    """An outcome such as I(after - before) must agree with its parts, so they are imputed."""
    formula, y = analysis.formula, analysis.y
    several = formula is not None and len(formula.outcome) == 1 and len(formula.outcome_columns) > 1
    return several and y is not None and y.has_missing


def _outcome_columns(analysis: Analysis) -> list[Extra]:
    """Return what stands for y."""
    if analysis.y is None:
        return []
    if analysis.event is not None:
        return _survival_columns(analysis, analysis.y, analysis.event)
    if analysis.formula and _has_parts(analysis):
        parts = (n for n in analysis.formula.outcome_columns if n not in analysis.model_columns)
        return [Extra(name, analysis.X.column(name)) for name in parts]
    has_classes = has_class_labels(analysis) or _has_few_classes(analysis.y)
    return [Extra(Carried.Y, analysis.y, has_classes, is_outcome=True)]


def has_class_labels(analysis: Analysis) -> bool:
    return hasattr(analysis.estimator, "__sklearn_tags__") and is_classifier(analysis.estimator)


def _survival_columns(analysis: Analysis, time: Variable, event: Variable) -> list[Extra]:
    """Under a Cox model, a covariate depends on the time through the cumulative hazard.

    So the Nelson-Aalen estimate of that stands for the time (White and Royston, 2009).
    """
    require_known(time, event)
    strata, n = analysis.columns_for(Role.STRATA), len(analysis.X)
    sets = RiskSets(time.values, event.values, joint_codes(strata.values(), n), efron=False)
    hazard = sets.unsorted(sets.exposure(1 / sets.at_risk(np.ones(n))))
    return [Extra(Carried.EVENT, event), Extra(Carried.Y, Variable.shared(hazard, 1))]


def _groups(
    analysis: Analysis, cluster: ColumnName | None
) -> tuple[list[Extra], dict[ColumnName, Variable]]:
    """Return the strata that get dummies, and the columns that name the clusters.

    Strata that are too small or too many for dummies serve as clusters, if nothing else does.
    """
    n, strata, clusters = len(analysis.X), [], analysis.columns_for(Role.CLUSTER)
    if clusters and isinstance(design := analysis.design, Clusters):
        # Later stages split the first, and are no part of its name.
        first = Variable.shared(design.of_row, 1)
        count = joint_codes([first], n).max()
        clusters = {k: v for k, v in clusters.items() if joint_codes([first, v], n).max() == count}
        clusters = analysis.columns_for(Role.DESIGN_STRATA) | clusters
    if cluster is not None:
        clusters = {cluster: analysis.X.role_column(cluster)}
        if clusters[cluster].has_missing:
            raise ValueError(
                f"The cluster column {cluster!r} has missing values (NaN), and it is never "
                "imputed. Fill them in, or give each such row a cluster of its own."
            )
    for role in (Role.STRATA, Role.DESIGN_STRATA):
        columns = analysis.columns_for(role)
        if set(columns) <= set(analysis.model_columns):
            continue
        codes = joint_codes(columns.values(), n)
        if codes.max() < min(n / ROWS_PER_STRATUM, _MOST_STRATA):
            strata.append(Extra(role, Variable.shared(codes, 1), categorical=True))
        else:
            clusters = clusters or columns
    return strata, clusters


def _has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )

"""What an imputation model takes from an analysis, and how its draws go back there.

Identifiers, dates and unreadable columns cannot serve as auxiliary variables, and are left out.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import read_family, split_pipeline
from sksmi._analysis.outcome import evaluate_left_side
from sksmi._analysis.survival import require_known
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.kinds import Kind, holds_dates, is_usable, kind_of
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.risk_sets import RiskSets
from sksmi._impute.encode.groups import ClusterLevel, incomplete_strata, read_groups
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._typing import ColumnName

INDICATOR = "an indicator"
PASSTHROUGH = "passthrough"
REPEATS_Y = "it repeats y"

_MOST_OUTCOME_CLASSES = 10
"""A complete y with at most this many whole values may be class labels. Dummies suit it anyway."""
IDENTIFIER = "an identifier"
INFINITE = "infinite values"
UNREADABLE = "neither numbers nor labels"

_FEWEST_IDENTIFIERS = 30
_EVEN_STEPS = 20
"""Measurements of which this many lie one step apart would, by chance, also have some ties."""


@dataclass(frozen=True)
class Extra:
    """A column that is in every imputation model, but that new rows do not have."""

    name: ColumnName
    variable: Variable
    categorical: bool = False
    is_outcome: bool = False


@dataclass(frozen=True)
class Inputs:
    """The columns of an analysis that take part in its imputation."""

    analysis: Analysis
    X: ImputedData
    """Every column of the model, whatever other role it has, and the auxiliary variables."""
    extras: list[Extra]
    left_out: dict[ColumnName, str]
    """Why each other column does not take part."""
    levels: list[ClusterLevel]
    computed_y: list[ColumnName]
    """The outcome's columns that are derived."""

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        excluded: Mapping[ColumnName, str],
        clusters: Sequence[ColumnName] = (),
        derived: Collection[ColumnName] = (),
        included: Collection[ColumnName] = (),
    ) -> "Inputs":
        """Choose the columns.

        ``excluded`` says why some are not touched, and the ``included`` ones are never taken for
        identifiers or the like. ``clusters`` override those of a design.
        """
        X = analysis.X
        check_limit("columns", len(X.variables), MAX_PREDICTORS, "Impute fewer.")
        computed_y = [name for name in analysis.outcome_columns if name in derived]
        used = [*filter(X.has, analysis.model_columns), *computed_y, *incomplete_strata(analysis)]
        columns = {name: X.column(name) for name in [*X.names, *used]}
        # A column that repeats y would predict it perfectly, unless y is computed from it.
        sources_of_y = set(X.names).intersection(analysis.outcome_columns if computed_y else ())
        left_out = _reasons_to_leave_out(analysis, {*used, *sources_of_y}, clusters, included)
        for name in used if analysis.formula else ():  # whose expressions may make numbers of them
            if not (is_usable(columns[name]) or columns[name].has_missing):
                left_out[name] = UNREADABLE
        left_out |= excluded
        strata, levels = read_groups(analysis, clusters)
        extras = [
            *_outcome_columns(analysis, computed_y),
            *_weight_and_offset(analysis),
            *(Extra(role, codes, categorical=True) for role, codes in strata.items()),
        ]
        kept = {name: variable for name, variable in columns.items() if name not in left_out}
        X = X.replace(variables=kept, carried={})
        return cls(analysis, X, extras, left_out, levels, computed_y)

    def left_out_as(self, reason: str) -> list[ColumnName]:
        return [name for name, why in self.left_out.items() if why == reason]

    @property
    def y_name(self) -> ColumnName | None:
        """Which of the columns is y. None if there is none, or only the parts of one."""
        if any(extra.name is Carried.Y for extra in self.extras):
            return Carried.Y
        is_one = len(self.computed_y) == 1 and self.y_is_a_column and len(self.sources_of_y) < 2
        return self.computed_y[0] if is_one else None

    @property
    def sources_of_y(self) -> list[ColumnName]:
        """The user's columns, if any, for which the one extra y stands."""
        analysis = self.analysis
        if analysis.event is not None or is_y_drawn_by_parts(analysis):
            return []
        return [name for name in analysis.role_columns if name in analysis.outcome_columns]

    @property
    def y_is_a_column(self) -> bool:
        """False if a formula's left side transforms the outcome."""
        left_side = self.analysis.formula_or_empty.outcome
        return not left_side or left_side[0].is_column

    @property
    def categorical(self) -> list[ColumnName]:
        """The columns that the formula declares to be categories."""
        return self.analysis.formula_or_empty.categorical

    def completed(self, X: ImputedData, extras: Sequence[Variable], **record: Any) -> Analysis:
        """Return the analysis on m imputed data sets, given those of ``X`` and of the extras.

        ``record`` is what their `Origin` says of the imputation model.
        """
        analysis = self.analysis.repeated(X.m)
        drawn = {
            extra.name: variable
            for extra, variable in zip(self.extras, extras, strict=False)
            if extra.variable.has_missing
        }
        y = drawn.pop(Carried.Y, None)
        table = analysis.X.updated(X.variables | drawn)
        indicators = set(self.left_out_as(INDICATOR))
        indicators_last = sorted(table.names, key=indicators.__contains__)
        table = table.replace(
            variables={name: table.variables[name] for name in indicators_last},
            container=X.container,
            origin=self._origin(X, record),
        )
        analysis = replace(analysis, X=table)
        if y is None and analysis.y is not None and analysis.y.has_missing:  # it is computed
            formula = analysis.formula_or_empty
            if formula.outcome:
                [y] = evaluate_left_side(formula, table)
            else:
                y = table.column(self.y_name)
        return analysis.with_vectors(y=y) if y else analysis

    def _origin(self, X: ImputedData, record: Mapping[str, Any]) -> Origin:
        """Record which columns the imputation model had."""
        sources = {*X.names, *self.left_out_as(INDICATOR)}
        sources.update(*(level.columns for level in self.levels))
        sources.update({Carried.Y}.intersection(extra.name for extra in self.extras))
        for role in self.analysis.roles.keys() - {Role.PASSTHROUGH, Role.REPLICATES}:
            sources.update(self.analysis.roles[role])
        return Origin(
            row_numbers(len(X)),
            frozenset(sources),
            outcome=frozenset(sources).intersection([Carried.Y, *self.analysis.outcome_columns]),
            passthrough=frozenset(self.left_out_as(PASSTHROUGH)),
            selected_on=X.origin_or_empty.selected_on,
            **record,
        )


def _reasons_to_leave_out(
    analysis: Analysis,
    used: Collection[ColumnName],
    clusters: Sequence[ColumnName],
    included: Collection[ColumnName],
) -> dict[ColumnName, str]:
    """Say why columns outside the model take no part: they have a role, or hold no data."""
    reasons: dict[ColumnName, str | None]
    reasons = {name: str(role) for role, names in analysis.roles.items() for name in names}
    reasons |= dict.fromkeys(clusters, str(Role.IMPUTER_CLUSTER))
    for name, variable in analysis.X.variables.items():
        if name in analysis.outcome_columns:
            reasons[name] = REPEATS_Y
        elif not any(name in names for names in (reasons, used, included)):
            reasons[name] = reason_to_leave_out(variable)
    return {name: reason for name, reason in reasons.items() if reason and name not in used}


def _weight_and_offset(analysis: Analysis) -> list[Extra]:
    """Under a log link a weight is often an exposure, whose logarithm is the more nearly linear."""
    weight = analysis.weight_or_ones
    family = read_family(split_pipeline(analysis.estimator)[1])
    if family is not None and family.log_link and weight.values.min() > 0:
        weight = Variable.shared(np.log(weight.values), 1)
    vectors = {Role.WEIGHT: weight, Role.OFFSET: analysis.offset_or_zeros}
    return [Extra(role, vector) for role, vector in vectors.items() if np.ptp(vector.values)]


def is_y_drawn_by_parts(analysis: Analysis) -> bool:
    """True if a missing y must be filled through the columns of the formula's left side.

    I(after - before) must agree with its parts, and I(score > 9) has lost most of what they hold.
    """
    formula = analysis.formula_or_empty
    y = analysis.y
    if len(formula.outcome) != 1 or y is None or not y.has_missing:
        return False
    first, *others = formula.outcome_columns
    return bool(others) or (analysis.X.has(first) and is_cut_from(y, analysis.X.column(first)))


def is_cut_from(y: Variable, source: Variable) -> bool:
    """Of a y that is a function of the source: True if it has at most half as many values."""
    is_observed = ~y.is_missing(y.values) & ~source.is_missing(source.values)
    n_source_values = len(np.unique(source.values[is_observed]))
    return 0 < 2 * len(np.unique(y.values[is_observed])) <= n_source_values


def _outcome_columns(analysis: Analysis, computed: Collection[ColumnName]) -> list[Extra]:
    """Return what stands for y. Nothing need do so if it is ``computed`` from other columns."""
    y = analysis.y
    if y is None:
        return []
    if analysis.event is not None:
        return _survival_columns(analysis, y, analysis.event)
    if computed or is_y_drawn_by_parts(analysis):
        parts = analysis.formula_or_empty.outcome_columns
        drawn = (name for name in parts if name not in (*analysis.model_columns, *computed))
        return [Extra(name, analysis.X.column(name)) for name in drawn]
    has_few_whole_values = (
        np.isfinite(y.values).all()
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MOST_OUTCOME_CLASSES
    )
    has_classes = has_class_labels(analysis) or (y.levels is None and bool(has_few_whole_values))
    return [Extra(Carried.Y, y, has_classes, is_outcome=True)]


def has_class_labels(analysis: Analysis) -> bool:
    return hasattr(analysis.estimator, "__sklearn_tags__") and is_classifier(analysis.estimator)


def _survival_columns(analysis: Analysis, time: Variable, event: Variable) -> list[Extra]:
    """Under a Cox model, a covariate depends on the time through the cumulative hazard.

    So the Nelson-Aalen estimate of that stands for the time (White and Royston, 2009).
    """
    require_known(time, event)
    # A stratum's own hazard would show which rows lack their stratum.
    strata = {} if incomplete_strata(analysis) else analysis.columns_for(Role.STRATA)
    n_rows = len(analysis.X)
    sets = RiskSets(time.values, event.values, joint_codes(strata.values(), n_rows), efron=False)
    hazard = sets.unsorted(sets.sum_while_at_risk(1 / sets.at_risk(np.ones(n_rows))))
    return [
        Extra(Carried.EVENT, event),
        Extra(Carried.Y, Variable.shared(hazard, 1), is_outcome=True),
    ]


def observed_values(variable: Variable) -> np.ndarray:
    return variable.values[~variable.is_missing(variable.values)]


def share_missing(variable: Variable) -> float:
    return float(variable.is_missing(variable.values).mean())


def reason_to_leave_out(variable: Variable) -> str | None:
    """Say what a column is, if it is of no use as an auxiliary variable."""
    if share_missing(variable) == 1:
        return "empty"
    if holds_dates(variable):
        return "dates"
    if np.isinf(variable.values).any():
        return INFINITE
    if looks_like_identifier(variable):
        return IDENTIFIER
    return None if is_usable(variable) else UNREADABLE


def looks_like_identifier(variable: Variable) -> bool:
    """True for mostly distinct labels, and for distinct whole numbers that come in even steps.

    It depends on the set of values alone, and not on their order.
    """
    observed = observed_values(variable)
    if kind_of(variable) is not Kind.NUMBER:
        return len(np.unique(observed)) > max(_FEWEST_IDENTIFIERS, len(observed) / 2)
    if len(observed) < _FEWEST_IDENTIFIERS or np.any(observed % 1):
        return False
    steps, counts = np.unique(np.diff(np.sort(observed)), return_counts=True)
    return bool(steps[0] > 0 and counts.max() >= _EVEN_STEPS)

"""What an imputation model takes from an analysis, and how its draws go back there."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import specify, split_pipeline
from sksmi._analysis.outcome import evaluate_left_side
from sksmi._analysis.survival import require_known
from sksmi._data.copies import Carried, Copies
from sksmi._data.kinds import is_usable
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.risk_sets import RiskSets
from sksmi._impute.demands import can_bias
from sksmi._impute.plan.groups import Level, read_groups, strata_with_holes
from sksmi._impute.plan.screening import reason_to_leave_out
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

INDICATOR, PASSTHROUGH = "an indicator", "passthrough"
_UNREAD = Role.PASSTHROUGH, Role.REPLICATES
_MAX_OUTCOME_CLASSES = 10


@dataclass(frozen=True)
class Extra:
    """A column that is in every imputation model, but that new rows do not have."""

    name: ColumnName
    variable: Variable
    categorical: bool = False
    is_outcome: bool = False


@dataclass(frozen=True)
class Inputs:
    analysis: Analysis
    X: Copies
    """Every column of the model, whatever other role it has, and the helpers that can help."""
    extras: list[Extra]
    left_out: dict[ColumnName, str]
    """Why each other column is."""
    levels: list[Level]
    computed_y: list[ColumnName]
    """The outcome's columns that are derived."""

    @classmethod
    def of(
        cls,
        analysis: Analysis,
        spared: Mapping[ColumnName, str] | None = None,
        clusters: Sequence[ColumnName] = (),
        derived: Collection[ColumnName] = (),
    ) -> "Inputs":
        """``spared`` says why some columns are not touched. ``clusters`` override a design's."""
        X, used = analysis.X, dict.fromkeys(filter(analysis.X.has, analysis.model_columns))
        check_limit("columns", len(X.variables), MAX_PREDICTORS, "Impute fewer.")
        computed_y = [name for name in analysis.outcome_columns if name in derived]
        used |= dict.fromkeys([*computed_y, *strata_with_holes(analysis)])
        columns = {name: X.column(name) for name in dict.fromkeys([*X.names, *used])}
        reasons = {name: str(role) for role, names in analysis.roles.items() for name in names}
        reasons |= dict.fromkeys(clusters, str(Role.IMPUTER_CLUSTER))
        reasons |= {
            name: "it repeats y" if name in analysis.outcome_columns else reason
            for name, v in columns.items()
            if name not in used and (reason := reasons.get(name) or reason_to_leave_out(v))
        }
        # A column that tells y would predict it perfectly, unless y is computed from it.
        twins = [n for n in analysis.outcome_columns if n in X.variables and n not in used]
        kept = {*used, *twins} if computed_y else used
        reasons = {name: reason for name, reason in reasons.items() if name not in kept}
        emit([] if computed_y or _has_parts(analysis) else _doubts_about_cuts(analysis, twins))
        if analysis.formula:  # whose expressions may make numbers of such columns
            reasons |= {
                name: "neither numbers nor labels"
                for name in used
                if not (is_usable(columns[name]) or columns[name].has_missing)
            }
        reasons |= spared or {}
        extras = _outcome_columns(analysis, computed_y)
        for role, vector in {
            Role.WEIGHT: _weight_as_predictor(analysis),
            Role.OFFSET: analysis.offset,
        }.items():
            if vector is not None and np.ptp(vector.values):
                extras.append(Extra(role, vector))
        strata, levels = read_groups(analysis, clusters)
        extras += [Extra(role, codes, categorical=True) for role, codes in strata.items()]
        useful = {name: v for name, v in columns.items() if name not in reasons}
        return cls(
            analysis, X.replace(variables=useful, carried={}), extras, reasons, levels, computed_y
        )

    @property
    def y_name(self) -> ColumnName | None:
        """Which of its columns is y. None if it has none, or only the parts of one."""
        if any(extra.name is Carried.Y for extra in self.extras):
            return Carried.Y
        is_one = len(self.computed_y) == 1 and self.y_is_a_column and not self.sources_of_y[1:]
        return self.computed_y[0] if is_one else None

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
        clusters = (name for level in self.levels for name in level.columns)
        sources = frozenset([*X.names, *roles, *indicators, *extras_read, *clusters])
        told = sources.intersection([Carried.Y, *self.analysis.outcome_columns])
        spared = frozenset(name for name, reason in self.left_out.items() if reason == PASSTHROUGH)
        origin = Origin(row_numbers(len(X)), sources, told, spared=spared, **record)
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
        if self.y_name is not Carried.Y and analysis.y is not None and analysis.y.has_missing:
            has_left_side = analysis.formula is not None and analysis.formula.outcome
            [y] = (
                evaluate_left_side(analysis.formula, table)  # type: ignore[arg-type]
                if has_left_side
                else [table.column(self.y_name)]
            )
        analysis = replace(analysis, X=table)
        return analysis.with_vectors(y=y) if y else analysis


def _weight_as_predictor(analysis: Analysis) -> Variable | None:
    """Under a log link a weight is often an exposure, whose logarithm is the more nearly linear."""
    weight, specification = analysis.sample_weight, specify(split_pipeline(analysis.estimator)[1])
    family = specification and specification.family
    if weight is None or not (family and family.log_link) or np.any(weight.values <= 0):
        return weight
    return Variable.shared(np.log(weight.values), 1)


def _has_parts(analysis: Analysis) -> bool:
    """Tell whether y's holes must be filled through the columns of the formula's left side.

    I(after - before) must agree with its parts, and I(score > 9) has lost most of what they tell.
    """
    formula, y = analysis.formula, analysis.y
    if formula is None or len(formula.outcome) != 1 or y is None or not y.has_missing:
        return False
    first, *others = formula.outcome_columns
    return bool(others) or (analysis.X.has(first) and _is_cut_from(y, analysis.X.column(first)))


def _is_cut_from(y: Variable, source: Variable) -> bool:
    """Of a y that is a function of the source: tell whether it has far fewer values."""
    seen = ~y.is_missing(y.values) & ~source.is_missing(source.values)
    return 0 < 2 * len(np.unique(y.values[seen])) <= len(np.unique(source.values[seen]))


def _doubts_about_cuts(analysis: Analysis, twins: list[ColumnName]) -> list[ImputationWarning]:
    y = analysis.y
    if y is None or analysis.event or not can_bias(y.is_missing(y.values).sum(), len(y.values)):
        return []
    return [
        ImputationWarning(
            f"y is cut from {name!r}, but its holes are drawn without that column, which knows "
            f"more. Write the cut on the formula's left side, as in I({name} > 0), or declare "
            "it with MultipleImputer(derived=...)."
        )
        for name in twins
        if _is_cut_from(y, analysis.X.column(name))
    ]


def _outcome_columns(analysis: Analysis, computed: Collection[ColumnName]) -> list[Extra]:
    """Return what stands for y. Nothing need do so if it is ``computed`` from other columns."""
    if analysis.y is None:
        return []
    if analysis.event is not None:
        return _survival_columns(analysis, analysis.y, analysis.event)
    if computed or _has_parts(analysis):
        parts = analysis.formula.outcome_columns if analysis.formula else []
        drawn = (name for name in parts if name not in (*analysis.model_columns, *computed))
        return [Extra(name, analysis.X.column(name)) for name in drawn]
    has_classes = has_class_labels(analysis) or _has_few_classes(analysis.y)
    return [Extra(Carried.Y, analysis.y, has_classes, is_outcome=True)]


def has_class_labels(analysis: Analysis) -> bool:
    return hasattr(analysis.estimator, "__sklearn_tags__") and is_classifier(analysis.estimator)


def _survival_columns(analysis: Analysis, time: Variable, event: Variable) -> list[Extra]:
    """Under a Cox model, a covariate depends on the time through the cumulative hazard.

    So the Nelson-Aalen estimate of that stands for the time (White and Royston, 2009).
    """
    require_known(time, event)
    # A stratum's own hazard would tell which rows lack their stratum.
    strata = {} if strata_with_holes(analysis) else analysis.columns_for(Role.STRATA)
    n = len(analysis.X)
    sets = RiskSets(time.values, event.values, joint_codes(strata.values(), n), efron=False)
    hazard = sets.unsorted(sets.exposure(1 / sets.at_risk(np.ones(n))))
    return [Extra(Carried.EVENT, event), Extra(Carried.Y, Variable.shared(hazard, 1))]


def _has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )

"""What an imputation model takes from an analysis, and how its draws go back there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.outcome import evaluate_left_side
from sksmi._analysis.survival import require_known
from sksmi._data.copies import Carried, Copies
from sksmi._data.kinds import is_usable
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.risk_sets import RiskSets
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._typing import ColumnName

_MAX_OUTCOME_CLASSES = 10
_IN_THE_MODEL = Role.OUTCOME, Role.WEIGHT, Role.OFFSET, Role.STRATA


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

    @classmethod
    def of(cls, analysis: Analysis) -> "Plan":
        X, used = analysis.X, dict.fromkeys(filter(analysis.X.has, analysis.model_columns))
        check_limit("columns", len(X.variables), MAX_PREDICTORS, "Impute fewer.")
        columns = {name: X.column(name) for name in dict.fromkeys([*X.names, *used])}
        useful = {
            name: v
            for name, v in columns.items()
            if (name in used and (v.has_missing or not analysis.formula))
            or (is_usable(v) and (name in used or name not in analysis.outcome_columns))
        }
        extras = _outcome_columns(analysis)
        for role, vector in {
            Role.WEIGHT: analysis.sample_weight,
            Role.OFFSET: analysis.offset,
        }.items():
            if vector is not None and np.ptp(vector.values):
                extras.append(Extra(role, vector))
        return cls(analysis, X.replace(variables=useful, carried={}), extras)

    @property
    def categorical(self) -> list[ColumnName]:
        """The columns that the formula declares to be categories."""
        return self.analysis.formula.categorical if self.analysis.formula else []

    def completed(self, X: Copies, extras: Sequence[Variable], **record: Any) -> Analysis:
        """Return the analysis on m copies, given those of ``X`` and of the extras.

        ``record`` is what their `Origin` says of the imputation model.
        """
        roles = (name for role in _IN_THE_MODEL for name in self.analysis.roles.get(role, ()))
        sources = frozenset([*X.names, *roles, *(extra.name for extra in self.extras)])
        told = sources.intersection([Carried.Y, *self.analysis.outcome_columns])
        origin = Origin(row_numbers(len(X)), sources, told, **record)
        analysis = self.analysis.repeated(X.m)
        drawn = {
            extra.name: variable
            for extra, variable in zip(self.extras, extras, strict=False)
            if extra.variable.has_missing
        }
        y = drawn.pop(Carried.Y, None)
        table = analysis.X.updated(X.variables | drawn).replace(
            container=X.container, origin=origin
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
    extras = [Extra(Carried.EVENT, event), Extra(Carried.Y, Variable.shared(hazard, 1))]
    coded = {
        name: v.categorical() for name, v in strata.items() if name not in analysis.model_columns
    }
    return extras + [Extra(name, v, categorical=True) for name, v in coded.items() if is_usable(v)]


def _has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )

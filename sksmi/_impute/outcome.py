"""What an imputation model sees of the analysis, besides the features."""

from dataclasses import dataclass

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.survival import require_known
from sksmi._data.kinds import is_usable
from sksmi._data.variable import Variable, joint_codes
from sksmi._glm.risk_sets import RiskSets
from sksmi._typing import ColumnName

_MAX_OUTCOME_CLASSES = 10


@dataclass(frozen=True)
class Extra:
    """A column that is in every imputation model, but is no feature."""

    name: ColumnName
    variable: Variable
    categorical: bool = False


def outcome_columns(analysis: Analysis, *, classifier: bool = False) -> list[Extra]:
    """Return what stands for y. If y has missing values, it comes first."""
    if analysis.y is None:
        return []
    if analysis.event is not None:
        return _survival_columns(analysis, analysis.y, analysis.event)
    return [Extra("y", analysis.y, classifier or _has_few_classes(analysis.y))]


def _survival_columns(analysis: Analysis, time: Variable, event: Variable) -> list[Extra]:
    """Under a Cox model, a covariate depends on the time through the cumulative hazard.

    So the Nelson-Aalen estimate of that stands for the time (White and Royston, 2009).
    """
    require_known(time, event)
    strata, n = analysis.columns_for(Role.STRATA), len(analysis.X)
    sets = RiskSets(time.values, event.values, joint_codes(strata.values(), n), efron=False)
    hazard = sets.unsorted(sets.exposure(1 / sets.at_risk(np.ones(n))))
    extras = [Extra("event", event), Extra("cumulative hazard", Variable.shared(hazard, 1))]
    coded = {name: variable.categorical() for name, variable in strata.items()}
    return extras + [Extra(name, v, categorical=True) for name, v in coded.items() if is_usable(v)]


def _has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )

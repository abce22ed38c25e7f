"""What an imputation model sees of the analysis, besides the features."""

from dataclasses import dataclass

import numpy as np

from sksmi._data.sample import Sample
from sksmi._data.variable import Variable
from sksmi._typing import ColumnName

_MAX_OUTCOME_CLASSES = 10


@dataclass(frozen=True)
class Extra:
    """A column that is in every imputation model, but is no feature."""

    name: ColumnName
    variable: Variable
    categorical: bool = False


def outcome_columns(sample: Sample, *, classifier: bool = False) -> list[Extra]:
    """Return what stands for y. If y has missing values, it comes first."""
    if sample.y is None:
        return []
    return [Extra("y", sample.y, classifier or _has_few_classes(sample.y))]


def _has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )

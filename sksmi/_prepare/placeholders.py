"""A mock of the imputations, on which an analysis can be validated before the slow part."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._imputers.multiple import MultipleImputer
from sksmi._prepare.imputers import FittedImputer
from sksmi._typing import ColumnName


def with_placeholders(
    given: Analysis, derived: dict[ColumnName, Variable], imputer: FittedImputer
) -> Analysis:
    """Return an analysis with the columns and the size that imputing will give it.

    Missing values are replaced by observed ones, the same in every imputation. They are stored
    once for each imputation all the same, so that every limit on size applies as it will later.
    """
    added = dict(derived)
    if isinstance(imputer, MultipleImputer):
        added |= indicator_columns(given.X, choose_indicators(given, imputer._options()))
    filled = given.with_stand_ins()
    filled = replace(filled, X=filled.X.updated(added)).repeated(imputer.n_imputations)

    features = {
        name: _stored_as_imputed(filled.X.variables[name], variable)
        for name, variable in given.X.variables.items()
    }
    vectors = {
        key: _stored_as_imputed(filled.vectors[key], variable)
        for key, variable in given.vectors.items()
    }
    return replace(filled, X=filled.X.updated(features), vectors=vectors)


def _stored_as_imputed(filled: Variable, incomplete: Variable) -> Variable:
    """Store a column's placeholders as the values that differ between the imputations."""
    rows = np.flatnonzero(incomplete.is_missing(incomplete.values))
    draws = np.broadcast_to(filled.values[rows], (len(filled.draws), len(rows)))  # takes no memory
    return replace(filled, rows=rows, draws=draws)

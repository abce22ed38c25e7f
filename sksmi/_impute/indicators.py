"""Columns that say where a feature was missing."""

from collections.abc import Collection, Mapping

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.missing_indicators import (
    columns_with_indicators,
    missing_indicator,
    require_free_names,
)
from sksmi._data.variable import Variable
from sksmi._impute.options import Options
from sksmi._typing import ColumnName


def choose_indicators(analysis: Analysis, options: Options) -> dict[ColumnName, ColumnName]:
    """Return the name of the indicator for each feature that has missing values.

    The columns of an array are known by position, so their indicators take the next positions.
    """
    if not options.add_indicator:
        return {}
    X = analysis.X
    excluded = [*options.passed_through(X), *analysis.outcome_columns]
    names = columns_with_indicators(X, excluded=excluded)
    if not X.is_named:
        return {name: len(X.names) + len(X.carried) + i for i, name in enumerate(names)}
    require_free_names(X, names)
    return {name: indicator_name(name) for name in names}


def indicator_columns(
    X: ImputedData, indicators: Mapping[ColumnName, ColumnName], unread: Collection[ColumnName] = ()
) -> dict[ColumnName, Variable]:
    """Return the indicators of X, by the names that ``indicators`` gives them.

    The values of an ``unread`` column must not be looked at. It counts as observed in every row if
    X has it, and otherwise as missing.
    """

    def indicator_of(name: ColumnName) -> Variable:
        if name in unread:
            return Variable.shared(np.full(len(X), float(not X.has(name))), 1)
        return missing_indicator(X.column(name))

    return {output_name: indicator_of(name) for name, output_name in indicators.items()}

"""Columns that say where a feature was missing."""

from collections.abc import Collection, Mapping

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies, indicator_name
from sksmi._data.variable import Variable
from sksmi._impute.options import Options
from sksmi._typing import ColumnName


def choose_indicators(analysis: Analysis, options: Options) -> dict[ColumnName, ColumnName]:
    """Return the indicator of each feature that has holes. An array's take the next positions."""
    if not options.add_indicator:
        return {}
    X = analysis.X
    spared = [*options.spared(X), *analysis.outcome_columns]
    names = [name for name, v in X.variables.items() if v.has_missing and name not in spared]
    if not X.is_named:
        return {name: len(X.names) + len(X.carried) + i for i, name in enumerate(names)}
    if taken := [own for own in map(indicator_name, names) if X.has(own)]:
        raise ValueError(
            f"X already has a column {taken[0]!r}. Rename it, or leave add_indicator=False."
        )
    return {name: indicator_name(name) for name in names}


def indicator_columns(
    X: Copies, indicators: Mapping[ColumnName, ColumnName], unread: Collection[ColumnName] = ()
) -> dict[ColumnName, Variable]:
    def marks(name: ColumnName) -> Variable:
        if name in unread:
            return Variable.shared(np.full(len(X), float(not X.has(name))), 1)
        return Variable.shared(1.0 * X.column(name).is_missing(X.column(name).values), 1)

    return {own: marks(name) for name, own in indicators.items()}

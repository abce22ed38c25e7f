"""Apply a user's function to each copy, and notice if it treats the copies differently."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable, with_gaps_of
from sksmi._layouts.reading import read_copies
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_ROUNDING = 1e-9
"""Differences below this share of a column's range do not count."""


def map_copies(func: Callable[[Table], Table], X: Copies) -> Copies:
    result = read_copies([func(X.table(imputation)) for imputation in range(X.m)])
    rows = _origins(result, X)
    if rows is None:
        return replace(result, by_position=X.by_position)
    shared = np.ones(len(X), dtype=bool)
    for variable in X.variables.values():
        shared[variable.rows] = False
    changed = [name for name, v in result.variables.items() if _differs(v, shared[rows])]
    # Weights and matched pairs are meant to be learnt from each copy. So a column draws the warning
    # here only if it was merely rescaled or cut, and otherwise when a model has it as a term.
    rescaled = [
        name
        for name in changed
        if name in X.variables and _rises(X.variables[name].values[rows], result.variables[name])
    ]
    emit(doubts_about_learning(rescaled))
    result = replace(result, learnt_apart=X.learnt_apart | (set(changed) - set(rescaled)))
    carried = {name: v.take(rows) for name, v in X.carried.items() if name not in result.variables}
    origin = X.origin and replace(X.origin.take(rows), is_mapped=True)
    variables = with_gaps_of(X.take(rows).variables, result.variables)
    return replace(
        result, variables=variables, by_position=X.by_position, carried=carried, origin=origin
    )


def doubts_about_learning(columns: list[ColumnName]) -> list[ImputationWarning]:
    message = (
        f"map gave {listing(columns)} different values in rows that are the same in all copies. If "
        "each copy has its own centre, knots or cut points, a test would take that for missing "
        "information: use StackedTransformer or a formula, which learn them once. A propensity "
        "score is rightly fitted within each copy."
    )
    return [ImputationWarning(message)] if columns else []


def _rises(before: Array, after: Variable) -> bool:
    in_order = after.values[np.lexsort((-after.values.astype(float), before))]
    return not np.any(in_order[1:] < in_order[:-1])


def _origins(result: Copies, X: Copies) -> Array | None:
    """Return the row of X from which each row of the result came, if that can be told."""
    if result.index.equals(X.index) or (
        len(result) == len(X) and result.container.library != "pandas"
    ):
        return np.arange(len(X))
    renumbered = result.index.equals(pd.RangeIndex(len(result)))
    if renumbered or not X.index.is_unique or result.index.nlevels != X.index.nlevels:
        return np.arange(len(X)) if len(result) == len(X) else None
    rows = X.index.get_indexer(result.index)
    return rows if np.all(rows >= 0) else None


def _differs(variable: Variable, among: Array) -> bool:
    draws = variable.draws[:, among[variable.rows]].astype(float)
    if not draws.size:
        return False
    finite = variable.values[np.isfinite(variable.values)].astype(float)
    return bool(
        np.any(np.abs(draws - draws[0]) > _ROUNDING * (np.ptp(finite) if finite.size else 0))
    )

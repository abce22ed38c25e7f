"""Apply a user's function to each imputation, and notice if it treats them differently."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable, inherit_missing_rows
from sksmi._layouts.reading import read_imputations
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_ROUNDING = 1e-9
"""Differences below this share of a column's range do not count."""


def map_imputations(func: Callable[[Table], Table], X: ImputedData) -> ImputedData:
    """Apply ``func`` to each imputation, and collect the results.

    If the result's rows can be traced to those of X, it keeps X's carried columns and its record
    of the imputation. A column that now varies in rows where X did not was fitted to each
    imputation separately, which is warned of or recorded in ``fitted_separately``.
    """
    result = read_imputations([func(X.table(imputation)) for imputation in range(X.m)])
    rows = _source_rows(result, X)
    if rows is None:
        return replace(result, by_position=X.by_position)
    is_shared_row = np.ones(len(X), dtype=bool)
    for variable in X.variables.values():
        is_shared_row[variable.rows] = False
    fitted_separately = [
        name
        for name, variable in result.variables.items()
        if _varies_in_rows(variable, is_shared_row[rows])
    ]
    # Weights and matched pairs are meant to be fitted to each imputation. So a column draws the
    # warning here only if it was merely rescaled or cut, and otherwise when a model uses it.
    rescaled = [
        name
        for name in fitted_separately
        if name in X.variables
        and _is_increasing_function(X.variables[name].values[rows], result.variables[name])
    ]
    emit(check_separate_fits(rescaled))
    carried = {
        name: variable.take(rows)
        for name, variable in X.carried.items()
        if name not in result.variables
    }
    result = replace(
        result, fitted_separately=X.fitted_separately | (set(fitted_separately) - set(rescaled))
    )
    origin = X.origin and replace(X.origin.take(rows), is_mapped=True)
    variables = inherit_missing_rows(X.take(rows).variables, result.variables)
    return replace(
        result, variables=variables, by_position=X.by_position, carried=carried, origin=origin
    )


def check_separate_fits(columns: list[ColumnName]) -> list[ImputationWarning]:
    """Return a warning about any columns that `map` fitted to each imputation separately."""
    message = (
        f"map gave {listing(columns)} different values in rows that are the same in all "
        "imputations. If each has its own centre, knots or cut points, a test would take that for "
        "missing information: use StackedTransformer or a formula, which learn them once. A "
        "propensity score is rightly fitted within each imputation."
    )
    return [ImputationWarning(message)] if columns else []


def _is_increasing_function(before: Array, after: Variable) -> bool:
    """Return True if ``after``'s first imputation is a non-decreasing function of ``before``."""
    # Ties in `before` are sorted downwards, so that different values for them show as a fall.
    in_order = after.values[np.lexsort((-after.values.astype(float), before))]
    return not np.any(in_order[1:] < in_order[:-1])


def _source_rows(result: ImputedData, X: ImputedData) -> Array | None:
    """Return the row of X from which each row of the result came, if that is knowable."""
    if result.index.equals(X.index):
        return np.arange(len(X))
    is_renumbered = result.index.equals(pd.RangeIndex(len(result)))
    if is_renumbered or not X.index.is_unique or result.index.nlevels != X.index.nlevels:
        return np.arange(len(X)) if len(result) == len(X) else None
    rows = X.index.get_indexer(result.index)
    return rows if np.all(rows >= 0) else None


def _varies_in_rows(variable: Variable, row_mask: Array) -> bool:
    """Return True if a column differs between imputations, beyond rounding, in the masked rows."""
    draws = variable.draws[:, row_mask[variable.rows]].astype(float)
    finite = variable.values[np.isfinite(variable.values)].astype(float)
    value_range = np.ptp(finite) if finite.size else 0
    return bool(np.any(np.abs(draws - draws[0]) > _ROUNDING * value_range))

"""Write imputed values into a column, keeping its dtype and its observed values."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName, Dtype


def fill_numbers(variable: Variable, rows: Array, draws: Array) -> Variable:
    """Fill ``rows`` of a numeric column with ``draws``, of shape (m, len(rows)).

    An integer column keeps its dtype if all the draws are whole, and otherwise becomes float.
    """
    are_whole = not np.any(draws % 1)
    if variable.levels is not None:  # numbers that are stored as codes
        is_decimal = types.infer_dtype(variable.levels) == "decimal"
        if kind_of(variable) is Kind.NUMBER and are_whole and not is_decimal:
            return _fill_large_integers(variable, rows, draws)
        variable = variable.numeric("An imputed column", read_text=True)
    elif variable.dtype.kind in "iu":
        if are_whole:
            draws = _clip_to_dtype(draws, variable.dtype)
        else:  # the column had fractions in fit
            variable = variable.numeric("An imputed column")
    return _with_draws(variable, rows, draws.astype(variable.values.dtype))


def _clip_to_dtype(draws: Array, dtype: Dtype) -> Array:
    """Clip floats to the range of an integer dtype."""
    limits = np.iinfo(f"{dtype.kind}{dtype.itemsize}")
    # The largest 64-bit integer is not a float, so take the float below it.
    highest = np.floor(np.nextafter(limits.max + 1.0, 0))
    return np.clip(draws, limits.min, highest)


def _fill_large_integers(variable: Variable, rows: Array, draws: Array) -> Variable:
    """Fill a column of integers that are too large for floats, and so are stored as levels."""
    assert variable.levels is not None
    if variable.dtype.kind in "iu":
        draws = _clip_to_dtype(draws, variable.dtype)
    integers = [*variable.levels.tolist(), *map(int, draws.ravel())]
    codes, levels = pd.factorize(np.array(integers, dtype=object), sort=True)
    level_codes, drawn_codes = np.split(codes.astype(np.int32), [len(variable.levels)])
    recoded = replace(
        variable, values=level_codes[variable.values], levels=pd.Index(levels, dtype=object)
    )
    return _with_draws(recoded, rows, drawn_codes.reshape(draws.shape))


def fill_labels(
    variable: Variable, rows: Array, codes: Array, known: pd.Index, known_dtype: Dtype
) -> Variable:
    """Fill ``rows`` with the labels ``known[codes]``; ``codes`` has shape (m, len(rows)).

    ``known`` and ``known_dtype`` are the column's levels and dtype when the imputer was fitted. If
    the column cannot hold those levels as it is now, it takes that dtype.
    """
    has_levels = variable.levels is not None
    # A column that is all missing looks numeric, whatever it held in fit.
    is_empty = len(rows) == len(variable.values)
    if not has_levels and not (is_empty and known_dtype.kind not in "iuf"):
        numbers = as_numbers(known)
        if not np.isnan(numbers).any():
            return fill_numbers(variable, rows, numbers[codes])
    coded = variable if has_levels else variable.categorical()
    levels = coded.levels
    dtype = variable.dtype
    assert levels is not None
    if not has_levels or np.any(find_levels(known, levels) < 0):
        levels, dtype = _merged_levels(coded, known, known_dtype, keeps_dtype=has_levels)
    new_codes = np.append(find_levels(coded.levels, levels), -1)  # so that -1 stays -1
    values = new_codes[coded.values].astype(np.int32)
    recoded = replace(variable, values=values, levels=levels, dtype=dtype)
    return _with_draws(recoded, rows, find_levels(known, levels).astype(np.int32)[codes])


def _merged_levels(
    column: Variable, known: pd.Index, known_dtype: Dtype, *, keeps_dtype: bool
) -> tuple[pd.Index, Dtype]:
    """Return the known levels followed by the column's other levels, and a dtype that holds them.

    With ``keeps_dtype``, the column's dtype is preferred if its labels are of the known type.
    """
    assert column.levels is not None
    if isinstance(known_dtype, pd.CategoricalDtype):
        known = known_dtype.categories
    new_levels = column.levels[find_levels(column.levels, known) < 0]
    levels = pd.Index([*known, *new_levels]) if len(new_levels) else known
    uses_column_dtype = (
        keeps_dtype
        and len(column.levels) > 0
        and types.infer_dtype(column.levels) == types.infer_dtype(known)
    )
    dtype = column.dtype if uses_column_dtype else known_dtype
    if isinstance(dtype, pd.CategoricalDtype):
        is_ordered = dtype.ordered or getattr(known_dtype, "ordered", False)
        return levels, pd.CategoricalDtype(levels, is_ordered)
    if uses_column_dtype or not len(new_levels):
        return levels, dtype
    return levels, np.dtype(object)


def _with_draws(variable: Variable, rows: Array, draws: Array) -> Variable:
    """Return the column with ``draws[l]`` at ``rows`` in imputation l, marked as imputed."""
    values = variable.values.copy()
    values[rows] = draws[0]
    return replace(variable, values=values, rows=rows, draws=draws, missing_rows=rows)


def fill_from_nearest_y(source: Variable, y: Variable, drawn: Variable) -> Variable:
    """Impute the column ``source``, of which y is a function, to agree with the imputed y.

    ``drawn`` is y after imputation. A row that lacks both takes ``source`` from the complete row
    whose y is nearest to its imputed y.
    """
    source_is_missing = source.is_missing(source.values)
    y_is_missing = y.is_missing(y.values)
    rows = np.flatnonzero(source_is_missing & y_is_missing)
    donors = np.flatnonzero(~source_is_missing & ~y_is_missing)
    donors = donors[np.argsort(drawn.values[donors], kind="stable")]
    donor_y = drawn.values[donors].astype(float)
    imputed_y = np.array([drawn.encoded(i)[rows] for i in range(len(drawn.draws))])
    midpoints = (donor_y[1:] + donor_y[:-1]) / 2
    nearest_donors = donors[midpoints.searchsorted(imputed_y)]
    return _with_draws(source, rows, source.values[nearest_donors])


def fill_with_placeholders(variable: Variable, where: Array | None = None) -> Variable:
    """Fill missing values with placeholders, which cycle through the observed values.

    This is not imputation. It lets code that needs complete data run where these values do not
    matter. Given the mask ``where``, of shape (m, rows), only missing values inside it are filled,
    from the observed values outside it.
    """
    if not variable.has_missing:
        return variable
    values = np.array([variable.encoded(i) for i in range(len(variable.draws))])
    is_missing = variable.is_missing(values)
    if where is None:
        to_fill = is_missing
        observed = values[~is_missing]
    else:
        to_fill = is_missing & where
        observed = values[~is_missing & ~where]
    if observed.size:
        values = np.where(to_fill, np.resize(observed, values.shape[1]), values)
    return Variable.from_encoded(list(values), variable.levels, variable.dtype)


def with_placeholders(X: ImputedData) -> ImputedData:
    """Fill the missing values of every feature with placeholders."""
    return X.replace(
        variables={name: fill_with_placeholders(variable) for name, variable in X.variables.items()}
    )


def with_zeros(X: ImputedData, names: Collection[ColumnName]) -> ImputedData:
    """Set some columns to zero. They keep their positions, to which an estimator may refer."""
    zeros = dict.fromkeys(names, Variable.shared(np.zeros(len(X)), X.m))
    return X.updated(zeros).replace(container=X.container.without_dtypes(names))

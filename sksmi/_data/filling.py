"""Put imputed values in a column's gaps, keeping its dtype and its observed cells."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api import types

from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName, Dtype


def fill_numbers(variable: Variable, rows: Array, draws: Array) -> Variable:
    """Fill ``rows`` with ``draws``, of shape (m, len(rows))."""
    whole = not np.any(draws % 1)
    if variable.levels is not None:
        is_decimal = types.infer_dtype(variable.levels) == "decimal"
        if kind_of(variable) is Kind.NUMBER and whole and not is_decimal:
            return _fill_large_integers(variable, rows, draws)
        variable = variable.numeric("An imputed column", read_text=True)
    elif variable.dtype.kind in "iu" and not whole:  # a new batch of what had fractions in fit
        variable = variable.numeric("An imputed column")
    elif variable.dtype.kind in "iu":
        draws = _within(draws, variable.dtype)
    return _filled(variable, rows, draws.astype(variable.values.dtype))


def _within(draws: Array, dtype: Dtype) -> Array:
    limits = np.iinfo(f"{dtype.kind}{dtype.itemsize}")
    highest = np.floor(np.nextafter(limits.max + 1.0, 0))  # the float below, for 64 bits
    return np.clip(draws, limits.min, highest)


def _fill_large_integers(variable: Variable, rows: Array, draws: Array) -> Variable:
    assert variable.levels is not None
    if variable.dtype.kind in "iu":
        draws = _within(draws, variable.dtype)
    cells = [*variable.levels.tolist(), *map(int, draws.ravel())]
    codes, levels = pd.factorize(np.array(cells, dtype=object), sort=True)
    own, drawn = np.split(codes.astype(np.int32), [len(variable.levels)])
    variable = replace(variable, values=own[variable.values], levels=pd.Index(levels, dtype=object))
    return _filled(variable, rows, drawn.reshape(draws.shape))


def fill_labels(
    variable: Variable, rows: Array, codes: Array, known: pd.Index, known_dtype: Dtype
) -> Variable:
    """Fill ``rows`` with the ``known`` levels that ``codes`` pick.

    A column that cannot hold those levels as it is takes the dtype that they had.
    """
    is_empty = len(rows) == len(variable.values)
    if variable.levels is None and not (is_empty and known_dtype.kind not in "iuf"):
        numbers = as_numbers(known)
        if not np.isnan(numbers).any():
            return fill_numbers(variable, rows, numbers[codes])
    own = variable.categorical() if variable.levels is None else variable
    levels, dtype = own.levels, variable.dtype
    assert levels is not None
    if variable.levels is None or np.any(find_levels(known, levels) < 0):
        levels, dtype = _widened(own, known, known_dtype, keeps_dtype=variable.levels is not None)
    values = np.append(find_levels(own.levels, levels), -1)[own.values].astype(np.int32)
    widened = replace(variable, values=values, levels=levels, dtype=dtype)
    return _filled(widened, rows, find_levels(known, levels).astype(np.int32)[codes])


def _widened(
    own: Variable, known: pd.Index, known_dtype: Dtype, *, keeps_dtype: bool
) -> tuple[pd.Index, Dtype]:
    """Return the known levels, in their order, then the column's others; and a dtype for them."""
    assert own.levels is not None
    if isinstance(known_dtype, pd.CategoricalDtype):
        known = known_dtype.categories
    new = own.levels[find_levels(own.levels, known) < 0]
    levels = pd.Index([*known, *new]) if len(new) else known
    alike = len(own.levels) and types.infer_dtype(own.levels) == types.infer_dtype(known)
    dtype = own.dtype if keeps_dtype and alike else known_dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return levels, pd.CategoricalDtype(
            levels, dtype.ordered or getattr(known_dtype, "ordered", False)
        )
    return levels, dtype if (keeps_dtype and alike) or not len(new) else np.dtype(object)


def _filled(variable: Variable, rows: Array, draws: Array) -> Variable:
    values = variable.values.copy()
    values[rows] = draws[0]
    return replace(variable, values=values, rows=rows, draws=draws, gaps=rows)


def fill_like(source: Variable, y: Variable, drawn: Variable) -> Variable:
    """Fill the column of which y is a function, from the rows whose y is nearest to that drawn."""
    lacking, unknown = source.is_missing(source.values), y.is_missing(y.values)
    rows, seen = np.flatnonzero(lacking & unknown), np.flatnonzero(~lacking & ~unknown)
    seen = seen[np.argsort(drawn.values[seen], kind="stable")]
    known = drawn.values[seen].astype(float)
    wanted = np.array([drawn.encoded(i)[rows] for i in range(len(drawn.draws))])
    return _filled(
        source, rows, source.values[seen[((known[1:] + known[:-1]) / 2).searchsorted(wanted)]]
    )


def stand_in(variable: Variable, where: Array | None = None) -> Variable:
    """Fill a column's gaps with its other values in turn; or those in a mask of shape (m, rows)."""
    if not variable.has_missing:
        return variable
    cells = np.array([variable.encoded(i) for i in range(len(variable.draws))])
    gaps = variable.is_missing(cells)
    seen = cells[~gaps if where is None else ~gaps & ~where]
    if seen.size:
        cells = np.where(
            gaps if where is None else gaps & where, np.resize(seen, len(gaps.T)), cells
        )
    return Variable.from_encoded(list(cells), variable.levels, variable.dtype)


def with_stand_ins(X: Copies) -> Copies:
    return X.replace(variables={name: stand_in(v) for name, v in X.variables.items()})


def with_zeros(X: Copies, names: Collection[ColumnName]) -> Copies:
    """Make some columns constant. They keep their places, to which an estimator may refer."""
    if not names:
        return X
    zeros = dict.fromkeys(names, Variable.shared(np.zeros(len(X)), X.m))
    return X.updated(zeros).replace(container=X.container.forgetting(names))

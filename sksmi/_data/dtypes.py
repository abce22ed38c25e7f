"""Any dtype as numbers or as codes into levels, and back."""

from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import take

from sksmi._typing import Array, Column, Dtype

NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
"""What pandas infers for cells that are all numbers."""
EXACT_INTEGERS = 2**53
"""Beyond this, a float cannot hold every integer."""
_EXACT: dict[str, Callable[[float], object]] = {
    "integer": lambda x: x if x % 1 else int(x),
    "decimal": lambda x: Decimal(repr(x)),
}


def is_plain(dtype: Dtype) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize <= 8


def _arrow_type(dtype: Dtype) -> str:
    return str(dtype.pyarrow_dtype) if isinstance(dtype, pd.ArrowDtype) else ""


def declares_categories(dtype: Dtype) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or _arrow_type(dtype).startswith("dictionary")


def encode(column: Column) -> tuple[Array, pd.Index | None, Dtype]:
    """Return a column's numbers or codes, its levels, and the dtype in which it goes back.

    Integers and decimals that a float would round are kept as levels.
    """
    if is_plain(column.dtype):
        return np.asarray(column), None, column.dtype
    series = pd.Series(column, copy=False)
    where = "" if series.name is None else f", as in column {series.name!r}"
    try:
        if series.dtype.kind == "c":
            raise ValueError(f"Complex data not supported{where}. Pass its two parts as columns.")
        return _encode(series, column.dtype)
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"Each cell of a data argument must be a string or a number, not of this kind{where} "
            f"({error}). Convert it to text, or drop it."
        ) from error


def _encode(series: pd.Series, dtype: Dtype) -> tuple[Array, pd.Index | None, Dtype]:
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.codes.to_numpy(), dtype.categories, dtype
    if isinstance(dtype, pd.SparseDtype):
        return *encode(series.sparse.to_dense())[:2], dtype
    if _arrow_type(dtype).startswith("dictionary"):
        return *_from_arrow_dictionary(series), dtype
    if _arrow_type(dtype).startswith(("null", "decimal")):
        values, levels, _ = encode(series.astype(object))
        return values, levels, dtype
    if dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(dtype=f"{dtype.kind}8"), None, dtype
    if dtype.kind in "iuf" or (dtype.kind == "O" and _holds_numbers(series)):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        cells = types.infer_dtype(series)
        if not (cells in _EXACT and _is_rounded(series, values, cells)):
            # An object dtype does not tell what its cells were, so it takes a note of that.
            noted = types.is_object_dtype(dtype) and cells in _EXACT
            return values, None, np.dtype(object, metadata={"cells": cells}) if noted else dtype
    codes, levels = pd.factorize(series, sort=True)
    fixed_width = isinstance(dtype, np.dtype) and dtype.kind in "US"
    return codes.astype(np.int32), levels, np.dtype(object) if fixed_width else dtype


def _is_rounded(series: pd.Series, values: Array, cells: str) -> bool:
    if cells == "integer":
        return bool(np.any(np.abs(values) >= EXACT_INTEGERS))
    return list(series.dropna()) != list(map(_EXACT[cells], values[series.notna()].tolist()))


def _holds_numbers(series: pd.Series) -> bool:
    return types.infer_dtype(series) in NUMBERS or (series.dtype == object and series.isna().all())


def _from_arrow_dictionary(series: pd.Series) -> tuple[Array, pd.Index]:
    import pyarrow

    labels = pyarrow.array(series).to_pandas().astype("category").cat
    levels = (
        labels.categories if series.dtype.pyarrow_dtype.ordered else labels.categories.sort_values()
    )
    return labels.reorder_categories(levels).cat.codes.to_numpy(), levels


def decode(values: Array, levels: pd.Index | None, dtype: Dtype) -> Column:
    """Undo `encode`."""
    if levels is None:
        if exact := _EXACT.get((getattr(dtype, "metadata", None) or {}).get("cells", "")):
            return np.array([exact(x) if np.isfinite(x) else x for x in values.tolist()], object)
        if isinstance(dtype, np.dtype):
            return values.astype(dtype, copy=False)
        if _arrow_type(dtype).startswith(("null", "decimal")):
            return _to_arrow(values, dtype)
        return pd.array(values, dtype=dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical.from_codes(values, dtype=dtype)
    if _arrow_type(dtype).startswith("dictionary"):
        import pyarrow

        labels = pyarrow.array(
            pd.Categorical.from_codes(values, levels, dtype.pyarrow_dtype.ordered)
        )
        return pd.arrays.ArrowExtensionArray(labels.cast(dtype.pyarrow_dtype))
    if isinstance(dtype, np.dtype):
        return take(levels.to_numpy(dtype=dtype), values, allow_fill=True)
    return pd.array(levels, dtype=dtype).take(values, allow_fill=True)


def _to_arrow(values: Array, dtype: Dtype) -> Column:
    """Imputed numbers stay floats if the type has no room for them."""
    import pyarrow

    try:
        cells = pyarrow.array(values.tolist(), from_pandas=True)
        if values.dtype.kind == "f" and (scale := getattr(dtype.pyarrow_dtype, "scale", 0)):
            # A float's shortest text is the decimal that it was read from; its binary value is not.
            rounded = [round(value, scale) for value in values.tolist()]
            cells = pyarrow.array(rounded, from_pandas=True).cast(pyarrow.string())
        return pd.arrays.ArrowExtensionArray(cells.cast(dtype.pyarrow_dtype))
    except pyarrow.ArrowException:
        return values


def join_categories(dtypes: Sequence[Dtype]) -> pd.CategoricalDtype | None:
    """Return one dtype in the order that ordered categories imply, if they agree on one."""
    if not all(getattr(dtype, "ordered", False) for dtype in dtypes):
        return None
    order: TopologicalSorter[Hashable] = TopologicalSorter()
    for dtype in dtypes:
        for position, level in enumerate(dtype.categories):
            order.add(level, *dtype.categories[:position][-1:])
    try:
        return pd.CategoricalDtype(list(order.static_order()), ordered=True)
    except CycleError:
        return None


def check_same_kind(columns: Sequence[pd.Series], name: Hashable) -> None:
    def kind(column: pd.Series) -> str:
        levels = encode(column)[1]
        numbers = levels is None or types.infer_dtype(levels) in NUMBERS
        return "numbers" if numbers else "labels"

    kinds = [kind(column) if column.notna().any() else None for column in columns]
    if "numbers" in kinds and "labels" in kinds:
        raise ValueError(
            f"Column {name!r} holds numbers in imputation {kinds.index('numbers') + 1} but "
            f"labels in imputation {kinds.index('labels') + 1}. Give it one dtype in all copies."
        )

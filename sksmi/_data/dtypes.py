"""Encode a column of any dtype as numbers, or as codes into its levels, and decode it again."""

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
_FROM_FLOAT: dict[str, Callable[[float], object]] = {
    "integer": lambda x: x if x % 1 else int(x),
    "decimal": lambda x: Decimal(repr(x)),
}
"""How to turn a float back into the kind of Python number that an object column held."""


def is_numpy_number(dtype: Dtype) -> bool:
    """Return True if a dtype is a NumPy integer or float of at most 64 bits."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize <= 8


def _arrow_type(dtype: Dtype) -> str:
    """Return the name of a dtype's pyarrow type, or "" if it has none."""
    return str(dtype.pyarrow_dtype) if isinstance(dtype, pd.ArrowDtype) else ""


def declares_categories(dtype: Dtype) -> bool:
    """Return True if a dtype is categorical, in pandas or in pyarrow."""
    return isinstance(dtype, pd.CategoricalDtype) or _arrow_type(dtype).startswith("dictionary")


def encode(column: Column) -> tuple[Array, pd.Index | None, Dtype]:
    """Return a column's numbers or codes, its levels, and the dtype to which `decode` returns it.

    Numbers have no levels, and a missing one is NaN. Anything else becomes codes into the levels,
    and -1 if missing. So do integers and decimals that a float would round.
    """
    if is_numpy_number(column.dtype):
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
    """Do the work of `encode` for a dtype that is not a plain NumPy number."""
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.codes.to_numpy(), dtype.categories, dtype
    if isinstance(dtype, pd.SparseDtype):
        values, levels, _ = encode(series.sparse.to_dense())
        return values, levels, dtype
    if _arrow_type(dtype).startswith("dictionary"):
        codes, levels = _from_arrow_dictionary(series)
        return codes, levels, dtype
    if _arrow_type(dtype).startswith(("null", "decimal")):
        values, levels, _ = encode(series.astype(object))
        return values, levels, dtype
    if dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(dtype=f"{dtype.kind}8"), None, dtype
    if dtype.kind in "iuf" or (dtype.kind == "O" and _holds_numbers(series)):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        number_type = types.infer_dtype(series)
        is_exact_type = number_type in _FROM_FLOAT
        if not (is_exact_type and _is_rounded(series, values, number_type)):
            if is_exact_type and types.is_object_dtype(dtype):
                # An object dtype does not say what it held, so note that for `decode`.
                dtype = np.dtype(object, metadata={"cells": number_type})
            return values, None, dtype
    codes, levels = pd.factorize(series, sort=True)
    is_fixed_width_text = isinstance(dtype, np.dtype) and dtype.kind in "US"
    return codes.astype(np.int32), levels, np.dtype(object) if is_fixed_width_text else dtype


def _is_rounded(series: pd.Series, floats: Array, number_type: str) -> bool:
    """Return True if converting integers or decimals to ``floats`` has lost digits."""
    if number_type == "integer":
        return bool(np.any(np.abs(floats) >= EXACT_INTEGERS))
    restored = map(_FROM_FLOAT[number_type], floats[series.notna()].tolist())
    return list(series.dropna()) != list(restored)


def _holds_numbers(series: pd.Series) -> bool:
    return types.infer_dtype(series) in NUMBERS or (series.dtype == object and series.isna().all())


def _from_arrow_dictionary(series: pd.Series) -> tuple[Array, pd.Index]:
    """Return the codes and levels of a pyarrow dictionary. Unordered levels are sorted."""
    import pyarrow

    labels = pyarrow.array(series).to_pandas().astype("category").cat
    levels = (
        labels.categories if series.dtype.pyarrow_dtype.ordered else labels.categories.sort_values()
    )
    return labels.reorder_categories(levels).cat.codes.to_numpy(), levels


def decode(values: Array, levels: pd.Index | None, dtype: Dtype) -> Column:
    """Undo `encode`: turn numbers, or codes into ``levels``, into an array of ``dtype``."""
    if levels is None:
        return _decode_numbers(values, dtype)
    if isinstance(dtype, pd.CategoricalDtype):
        return pd.Categorical.from_codes(values, dtype=dtype)
    if _arrow_type(dtype).startswith("dictionary"):
        import pyarrow

        categorical = pd.Categorical.from_codes(values, levels, dtype.pyarrow_dtype.ordered)
        return pd.arrays.ArrowExtensionArray(pyarrow.array(categorical).cast(dtype.pyarrow_dtype))
    if isinstance(dtype, np.dtype):
        return take(levels.to_numpy(dtype=dtype), values, allow_fill=True)
    return pd.array(levels, dtype=dtype).take(values, allow_fill=True)


def _decode_numbers(values: Array, dtype: Dtype) -> Column:
    """Cast numbers to ``dtype``. An object column gets back its integers or decimals."""
    metadata = getattr(dtype, "metadata", None) or {}
    if from_float := _FROM_FLOAT.get(metadata.get("cells", "")):
        return np.array([from_float(x) if np.isfinite(x) else x for x in values.tolist()], object)
    if isinstance(dtype, np.dtype):
        return values.astype(dtype, copy=False)
    if _arrow_type(dtype).startswith(("null", "decimal")):
        return _to_arrow(values, dtype)
    return pd.array(values, dtype=dtype)


def _to_arrow(values: Array, dtype: Dtype) -> Column:
    """Cast numbers to a pyarrow decimal or null type, or leave them if it cannot hold them."""
    import pyarrow

    try:
        array = pyarrow.array(values.tolist(), from_pandas=True)
        if values.dtype.kind == "f" and (scale := getattr(dtype.pyarrow_dtype, "scale", 0)):
            # A float's shortest text is the decimal that it was read from; its binary value is not.
            rounded = [round(value, scale) for value in values.tolist()]
            array = pyarrow.array(rounded, from_pandas=True).cast(pyarrow.string())
        return pd.arrays.ArrowExtensionArray(array.cast(dtype.pyarrow_dtype))
    except pyarrow.ArrowException:
        return values


def join_categories(dtypes: Sequence[Dtype]) -> pd.CategoricalDtype | None:
    """Merge ordered categorical dtypes into one that keeps the order of each.

    Return None if some dtype is not ordered, or if their orders conflict.
    """
    if not all(getattr(dtype, "ordered", False) for dtype in dtypes):
        return None
    order: TopologicalSorter[Hashable] = TopologicalSorter()
    for dtype in dtypes:
        for position, level in enumerate(dtype.categories):
            previous = dtype.categories[:position][-1:]  # empty for the first level
            order.add(level, *previous)
    try:
        return pd.CategoricalDtype(list(order.static_order()), ordered=True)
    except CycleError:
        return None


def check_same_kind(columns: Sequence[pd.Series], name: Hashable) -> None:
    """Refuse a column that holds numbers in one imputation and labels in another."""

    def kind(column: pd.Series) -> str:
        levels = encode(column)[1]
        numbers = levels is None or types.infer_dtype(levels) in NUMBERS
        return "numbers" if numbers else "labels"

    kinds = [kind(column) if column.notna().any() else None for column in columns]
    if "numbers" in kinds and "labels" in kinds:
        raise ValueError(
            f"Column {name!r} holds numbers in imputation {kinds.index('numbers') + 1} but "
            f"labels in imputation {kinds.index('labels') + 1}. Give it the same dtype in each."
        )

"""Any dtype as numbers or as codes into levels, and back."""

from collections.abc import Hashable, Sequence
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


def is_plain(dtype: Dtype) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize <= 8


def _arrow_type(dtype: Dtype) -> str:
    return str(dtype.pyarrow_dtype) if isinstance(dtype, pd.ArrowDtype) else ""


def declares_categories(dtype: Dtype) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) or _arrow_type(dtype).startswith("dictionary")


def encode(column: Column) -> tuple[Array, pd.Index | None, Dtype]:
    """Return a column's numbers or codes, its levels, and the dtype in which it goes back.

    Integers that fit neither a float nor an integer array are kept as levels.
    """
    dtype = column.dtype
    if is_plain(dtype):
        return np.asarray(column), None, dtype
    if dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real and imaginary parts as columns.")
    series = pd.Series(column, copy=False)
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.codes.to_numpy(), dtype.categories, dtype
    if isinstance(dtype, pd.SparseDtype):
        return *encode(series.sparse.to_dense())[:2], dtype
    if _arrow_type(dtype).startswith("dictionary"):
        return *_from_arrow_dictionary(series), dtype
    if _arrow_type(dtype).startswith(("null", "decimal")):
        return series.astype(object).to_numpy(dtype=float, na_value=np.nan), None, np.dtype(float)
    if dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(dtype=f"{dtype.kind}8"), None, dtype
    if dtype.kind in "iuf" or (dtype.kind == "O" and _holds_numbers(series)):
        values = series.to_numpy(dtype=float, na_value=np.nan)
        if not (
            np.any(np.abs(values) >= EXACT_INTEGERS) and types.infer_dtype(series) == "integer"
        ):
            return values, None, dtype
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError as error:
        raise TypeError(
            f"Each cell of a data argument must be a string or a number ({error})."
        ) from error
    fixed_width = isinstance(dtype, np.dtype) and dtype.kind in "US"
    return codes.astype(np.int32), levels, np.dtype(object) if fixed_width else dtype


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
        if isinstance(dtype, np.dtype):
            return values.astype(dtype, copy=False)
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

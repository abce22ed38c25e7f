"""One column across all imputations, with what the copies share stored once."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from pandas.api.extensions import take

from sksmi._typing import Array, Column, Dtype

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Variable:
    """A column. Numbers are stored as they are, and anything else as codes into ``levels``."""

    values: Array
    """Shape (n,): the first imputation. A missing value is NaN, or the code -1."""
    rows: Array
    """Sorted positions of the cells that differ between imputations."""
    draws: Array
    """Shape (m, len(rows)): those cells in each imputation."""
    levels: pd.Index | None
    dtype: Dtype
    """The dtype in which the column is handed back."""

    @classmethod
    def shared(cls, column: Column, m: int) -> "Variable":
        """Store a column that is the same in all m imputations."""
        values, levels, dtype = encode(column)
        return cls(
            values.copy(), np.empty(0, np.intp), np.empty((m, 0), values.dtype), levels, dtype
        )

    @classmethod
    def from_columns(cls, columns: Sequence[Column], name: Hashable) -> "Variable":
        """Store m versions of a column, each a 1-D array or a Series."""
        dtype = columns[0].dtype
        if _is_plain(dtype) and all(column.dtype == dtype for column in columns):
            return cls.from_encoded([np.asarray(column) for column in columns], None, dtype)
        series = [pd.Series(column, copy=False) for column in columns]
        if any(column.dtype != dtype for column in series):
            _check_same_kind(series, name)
        joined = pd.concat(series, ignore_index=True)
        if isinstance(dtype, pd.CategoricalDtype) and joined.dtype != dtype:
            joined = joined.astype("category")
        values, levels, dtype = encode(joined)
        return cls.from_encoded(list(values.reshape(len(columns), -1)), levels, dtype)

    @classmethod
    def from_encoded(
        cls, copies: Sequence[Array], levels: pd.Index | None, dtype: Dtype
    ) -> "Variable":
        rows = np.flatnonzero(differing_cells(copies))
        return cls(copies[0].copy(), rows, np.array([copy[rows] for copy in copies]), levels, dtype)

    def repeated(self, m: int) -> "Variable":
        """Return a single copy's column as m identical ones."""
        return replace(self, draws=np.repeat(self.draws, m, axis=0))

    def encoded(self, imputation: int) -> Array:
        """Return one imputation's numbers or codes, as a new array."""
        values = self.values.copy()
        values[self.rows] = self.draws[imputation]
        return values

    def decode(self, values: Array) -> Any:
        """Turn numbers or codes back into an array of the original dtype."""
        if self.levels is None:
            if isinstance(self.dtype, np.dtype):
                return values.astype(self.dtype, copy=False)
            return pd.array(values, dtype=self.dtype)
        if isinstance(self.dtype, pd.CategoricalDtype):
            return pd.Categorical.from_codes(values, dtype=self.dtype)
        if isinstance(self.dtype, np.dtype):
            return take(self.levels.to_numpy(dtype=self.dtype), values, allow_fill=True)
        return pd.array(self.levels, dtype=self.dtype).take(values, allow_fill=True)

    def stacked(self, imputations: Sequence[int]) -> Any:
        """Return the given imputations end to end, decoded."""
        values = np.tile(self.values, (len(imputations), 1))
        values[:, self.rows] = self.draws[list(imputations)]
        return self.decode(values.ravel())

    def take(self, positions: Array) -> "Variable":
        slots = np.full(len(self.values), -1)
        slots[self.rows] = np.arange(len(self.rows))
        slots = slots[positions]
        rows = np.flatnonzero(slots >= 0)
        return replace(
            self, values=self.values[positions], rows=rows, draws=self.draws[:, slots[rows]]
        )

    def is_missing(self, values: Array) -> Array:
        return np.isnan(values) if self.levels is None else values < 0

    @property
    def has_missing(self) -> bool:
        return bool(self.is_missing(self.values).any() or self.is_missing(self.draws).any())

    def cells(self) -> Array:
        """Return every stored number or code."""
        return np.concatenate([self.values, self.draws.ravel()])

    def categorical(self) -> "Variable":
        """Return the column as codes into the sorted levels that occur in any imputation."""
        cells = self.cells()
        used = np.unique(cells[~self.is_missing(cells)])

        def recode(values: Array) -> Array:
            return np.where(self.is_missing(values), -1, np.searchsorted(used, values))

        levels = pd.Index(used) if self.levels is None else self.levels[used]
        dtype = pd.CategoricalDtype(levels)
        return Variable(recode(self.values), self.rows, recode(self.draws), levels, dtype)

    def numeric(self, role: str) -> "Variable":
        """Return the column as floats, reading booleans and numeric categories as numbers."""
        if self.levels is None:
            lookup = None
        elif types.infer_dtype(self.levels) in (*_NUMBERS, "boolean"):
            lookup = np.append(self.levels.to_numpy(dtype=float), np.nan)
        else:
            raise ValueError(
                f"{role} must hold numbers, but holds values such as {self.levels[0]!r}. "
                "Convert it with pandas.to_numeric."
            )

        def convert(values: Array) -> Array:
            return values.astype(float, copy=False) if lookup is None else lookup[values]

        return Variable(convert(self.values), self.rows, convert(self.draws), None, np.dtype(float))


def _is_plain(dtype: Dtype) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "iuf" and dtype.itemsize <= 8


def differing_cells(copies: Sequence[Array]) -> Array:
    """Mark where numeric arrays of one dtype differ. Comparing bits makes NaN equal itself."""
    bits = f"i{copies[0].itemsize}"
    first = copies[0].view(bits)
    differs, scratch = np.zeros_like(first, dtype=bool), np.empty_like(first, dtype=bool)
    for copy in copies[1:]:
        differs |= np.not_equal(first, copy.view(bits), out=scratch)
    return differs


def encode(column: Column) -> tuple[Array, pd.Index | None, Any]:
    """Return a column's numbers or codes, its levels, and its dtype."""
    dtype = column.dtype
    if _is_plain(dtype):
        return np.asarray(column), None, dtype
    if dtype.kind == "c":
        raise ValueError("Complex data not supported. Pass real and imaginary parts as columns.")
    series = pd.Series(column, copy=False)
    if isinstance(dtype, pd.CategoricalDtype):
        return series.cat.codes.to_numpy(), dtype.categories, dtype
    if dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(dtype=f"{dtype.kind}8"), None, dtype
    if dtype.kind in "iuf" or (dtype.kind == "O" and types.infer_dtype(series) in _NUMBERS):
        return series.to_numpy(dtype=float, na_value=np.nan), None, dtype
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError as error:
        raise TypeError(
            f"Each cell of a data argument must be a string or a number ({error})."
        ) from error
    return codes.astype(np.int32), levels, np.dtype(object) if dtype.kind in "US" else dtype


def _check_same_kind(columns: Sequence[pd.Series], name: Hashable) -> None:
    def kind(column: pd.Series) -> str:
        levels = encode(column)[1]
        numbers = levels is None or types.infer_dtype(levels) in _NUMBERS
        return "numbers" if numbers else "labels"

    kinds = [kind(column) if column.notna().any() else None for column in columns]
    if "numbers" in kinds and "labels" in kinds:
        raise ValueError(
            f"Column {name!r} holds numbers in imputation {kinds.index('numbers') + 1} but "
            f"labels in imputation {kinds.index('labels') + 1}. Give it one dtype in all copies."
        )

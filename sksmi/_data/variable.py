"""One column across all imputations, with what the copies share stored once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api import types

from sksmi._data.dtypes import NUMBERS, check_same_kind, decode, encode, is_plain, join_categories
from sksmi._data.levels import as_numbers
from sksmi._options import listing
from sksmi._typing import Array, Column, Dtype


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
    gaps: Array | None = None
    """Positions of the cells that were imputed, where that is known."""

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
        if is_plain(dtype) and all(column.dtype == dtype for column in columns):
            return cls.from_encoded([np.asarray(column) for column in columns], None, dtype)
        series = [pd.Series(column, copy=False) for column in columns]
        if any(column.dtype != dtype for column in series):
            check_same_kind(series, name)
            if common := join_categories([column.dtype for column in series]):
                series = [column.astype(common) for column in series]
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

    @classmethod
    def of_floats(cls, values: Array, rows: Array, draws: Array) -> "Variable":
        return cls(values, rows, draws, None, np.dtype(float))

    def repeated(self, m: int) -> "Variable":
        """Return a single copy's column as m identical ones."""
        return replace(self, draws=np.repeat(self.draws, m, axis=0))

    def encoded(self, imputation: int) -> Array:
        """Return one imputation's numbers or codes, as a new array."""
        values = self.values.copy()
        values[self.rows] = self.draws[imputation]
        return values

    def imputation(self, number: int) -> "Variable":
        """Return one imputation's column, as a single copy."""
        return Variable(
            self.encoded(number), self.rows[:0], self.draws[:1, :0], self.levels, self.dtype
        )

    def decode(self, values: Array) -> Column:
        """Turn numbers or codes back into an array of the original dtype."""
        return decode(values, self.levels, self.dtype)

    def stacked(self, imputations: Sequence[int]) -> Column:
        """Return the given imputations end to end, decoded."""
        values = np.tile(self.values, (len(imputations), 1))
        values[:, self.rows] = self.draws[list(imputations)]
        return self.decode(values.ravel())

    def take(self, positions: Array) -> "Variable":
        slots = np.full(len(self.values), -1)
        slots[self.rows] = np.arange(len(self.rows))
        slots = slots[positions]
        rows = np.flatnonzero(slots >= 0)
        gaps = None if self.gaps is None else np.flatnonzero(np.isin(positions, self.gaps))
        return replace(
            self,
            values=self.values[positions],
            rows=rows,
            draws=self.draws[:, slots[rows]],
            gaps=gaps,
        )

    @property
    def imputed_rows(self) -> Array:
        """The cells that were imputed, or failing that, those that differ between imputations."""
        return self.rows if self.gaps is None else np.union1d(self.rows, self.gaps)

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
        cells = cells[~self.is_missing(cells)]
        used = np.unique(cells) if self.levels is None else np.flatnonzero(np.bincount(cells))

        def recode(values: Array) -> Array:
            return np.where(self.is_missing(values), -1, np.searchsorted(used, values))

        levels = pd.Index(used) if self.levels is None else self.levels[used]
        dtype = pd.CategoricalDtype(levels)
        return Variable(recode(self.values), self.rows, recode(self.draws), levels, dtype)

    @property
    def used_levels(self) -> pd.Index:
        """The sorted values that occur in any imputation."""
        return self.categorical().levels

    def numeric(self, role: str, *, read_text: bool = False) -> "Variable":
        """Return the column as floats, reading booleans and numeric categories as numbers."""
        if self.levels is None:
            if self.dtype == self.values.dtype == np.float64:
                return self
            return Variable.of_floats(
                self.values.astype(float), self.rows, self.draws.astype(float)
            )
        numbers = as_numbers(self.levels)
        unreadable = np.isnan(numbers)
        if unreadable.any() or not (
            read_text or types.infer_dtype(self.levels) in (*NUMBERS, "boolean")
        ):
            raise ValueError(
                f"{role} must hold numbers, but holds values such as "
                f"{listing([self.levels[np.argmax(unreadable)]])}. Correct them, and convert it "
                "with pandas.to_numeric."
            )
        lookup = np.append(numbers, np.nan)
        return Variable.of_floats(lookup[self.values], self.rows, lookup[self.draws])


def with_gaps_of(
    given: Mapping[Hashable, Variable], made: Mapping[Hashable, Variable]
) -> dict[Hashable, Variable]:
    """Tell columns that a step has made which of their cells were imputed.

    Copies may agree on an imputed category, so the cells that differ do not show them all. A new
    column is taken to come from one whose holes include those cells: its namesake, or the one with
    the fewest. Failing that, it comes from all with most of whose varying cells it varies.
    """
    sources = sorted((v for v in given.values() if len(v.rows)), key=lambda v: len(v.imputed_rows))
    found = dict(made)
    if not any(own.gaps is not None for own in sources):
        return found
    holes = np.zeros((len(sources), len(sources[0].values)), dtype=bool)
    for mask, source in zip(holes, sources, strict=True):
        mask[source.imputed_rows] = True
    for name, column in made.items():
        if column.gaps is not None or not len(column.rows):
            continue
        if name in given and np.isin(column.rows, given[name].imputed_rows).all():
            found[name] = replace(column, gaps=given[name].gaps)
        else:
            covering = np.flatnonzero(holes[:, column.rows].all(axis=1))[:1].tolist()
            parts = covering or [
                i
                for i, v in enumerate(sources)
                if len(varying := v.rows[differing_cells(list(v.draws))])
                and np.isin(varying, column.rows).mean() > 0.5
            ]
            found[name] = replace(column, gaps=np.flatnonzero(holes[parts].any(axis=0)))
    return found


def joint_codes(variables: Iterable[Variable], n: int, imputation: int = 0) -> Array:
    """Number the combinations of values that one imputation has in some columns, from 0."""
    codes = np.zeros(n, dtype=np.int64)
    for variable in variables:
        own, levels = pd.factorize(variable.encoded(imputation))
        codes = pd.factorize(codes * len(levels) + own)[0]
    return codes


def differing_cells(copies: Sequence[Array]) -> Array:
    """Mark where numeric arrays of one dtype differ."""
    differs = np.zeros_like(copies[0], dtype=bool)
    for copy in copies[1:]:
        mark_differences(copies[0], copy, differs)
    return differs


def mark_differences(first: Array, other: Array, differs: Array) -> None:
    bits = f"i{first.itemsize}"  # comparing bits makes NaN equal itself
    differs |= first.view(bits) != other.view(bits)

"""One column across all imputations, with the values that they share stored once."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pandas.api import types

from sksmi._data.dtypes import (
    NUMBERS,
    check_same_kind,
    decode,
    encode,
    is_numpy_number,
    join_categories,
)
from sksmi._data.levels import as_numbers
from sksmi._options import listing
from sksmi._typing import Array, Column, Dtype


@dataclass(frozen=True)
class Variable:
    """A column in m imputations: the first imputation whole, and the others where they differ.

    Numbers are stored as they are, and anything else as codes into ``levels``.
    """

    values: Array
    """Shape (n,): the first imputation. A missing value is NaN, or the code -1."""
    rows: Array
    """The sorted rows whose values may differ between imputations."""
    draws: Array
    """Shape (m, len(rows)): the values at those rows in each imputation."""
    levels: pd.Index | None
    """The labels for which the codes stand, or None for numbers."""
    dtype: Dtype
    """The dtype in which the column is handed back."""
    missing_rows: Array | None = None
    """The rows that were missing before imputation, if that is known."""

    @classmethod
    def shared(cls, column: Column, m: int) -> "Variable":
        """Store a column that is the same in all m imputations."""
        values, levels, dtype = encode(column)
        return cls(
            values.copy(), np.empty(0, np.intp), np.empty((m, 0), values.dtype), levels, dtype
        )

    @classmethod
    def from_columns(cls, columns: Sequence[Column], name: Hashable) -> "Variable":
        """Store m versions of a column, each a 1-D array or a Series, in one common dtype."""
        dtype = columns[0].dtype
        if is_numpy_number(dtype) and all(column.dtype == dtype for column in columns):
            return cls.from_encoded(
                [np.asarray(column) for column in columns], levels=None, dtype=dtype
            )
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
        cls, imputations: Sequence[Array], levels: pd.Index | None, dtype: Dtype
    ) -> "Variable":
        """Store m versions of a column that are numbers or codes already."""
        rows = np.flatnonzero(differing_cells(imputations))
        draws = np.array([values[rows] for values in imputations])
        return cls(imputations[0].copy(), rows, draws, levels, dtype)

    @classmethod
    def of_floats(cls, values: Array, rows: Array, draws: Array) -> "Variable":
        """Make a column of floats from its fields."""
        return cls(values, rows, draws, levels=None, dtype=np.dtype(float))

    def repeated(self, m: int) -> "Variable":
        """Turn the column of a single data set into m identical imputations."""
        return replace(self, draws=np.repeat(self.draws, m, axis=0))

    def encoded(self, imputation: int) -> Array:
        """Return one imputation's numbers or codes, as a new array."""
        values = self.values.copy()
        values[self.rows] = self.draws[imputation]
        return values

    def imputation(self, number: int) -> "Variable":
        """Return one imputation, as the column of a single data set."""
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
        """Return the rows at ``positions``, which may repeat, in every imputation."""
        # For each row, its position in `draws`, or -1 if it has none.
        draw_index = np.full(len(self.values), -1)
        draw_index[self.rows] = np.arange(len(self.rows))
        draw_index = draw_index[positions]
        rows = np.flatnonzero(draw_index >= 0)
        missing_rows = (
            None
            if self.missing_rows is None
            else np.flatnonzero(np.isin(positions, self.missing_rows))
        )
        return replace(
            self,
            values=self.values[positions],
            rows=rows,
            draws=self.draws[:, draw_index[rows]],
            missing_rows=missing_rows,
        )

    @property
    def imputed_rows(self) -> Array:
        """The rows that are known to have been imputed, or that differ between imputations."""
        return self.rows if self.missing_rows is None else np.union1d(self.rows, self.missing_rows)

    def is_missing(self, values: Array) -> Array:
        """Return the mask of the missing values among some of this column's numbers or codes."""
        return np.isnan(values) if self.levels is None else values < 0

    @property
    def has_missing(self) -> bool:
        return bool(self.is_missing(self.values).any() or self.is_missing(self.draws).any())

    def cells(self) -> Array:
        """Return every stored number or code."""
        return np.concatenate([self.values, self.draws.ravel()])

    def categorical(self) -> "Variable":
        """Return the column as codes into the sorted levels that occur in any imputation."""
        observed = self.cells()
        observed = observed[~self.is_missing(observed)]
        if self.levels is None:
            occurring = np.unique(observed)
            levels = pd.Index(occurring)
        else:
            occurring = np.flatnonzero(np.bincount(observed))
            levels = self.levels[occurring]

        def recode(values: Array) -> Array:
            return np.where(self.is_missing(values), -1, np.searchsorted(occurring, values))

        dtype = pd.CategoricalDtype(levels)
        return Variable(recode(self.values), self.rows, recode(self.draws), levels, dtype)

    @property
    def used_levels(self) -> pd.Index:
        """The sorted values that occur in any imputation."""
        return self.categorical().levels

    def numeric(self, role: str, *, read_text: bool = False) -> "Variable":
        """Return the column as floats, reading booleans and numeric categories as numbers.

        With ``read_text``, text such as "1.5" is read too. ``role`` names the column in an error.
        """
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


def inherit_missing_rows(
    before: Mapping[Hashable, Variable], after: Mapping[Hashable, Variable]
) -> dict[Hashable, Variable]:
    """Return the columns ``after`` a transformation, marked with the rows that were imputed.

    Imputations may agree on an imputed category, so the rows that differ do not show them all.
    Each new column therefore inherits the imputed rows of the columns ``before`` from which it
    seems to come: the one of the same name if that explains where it varies, and otherwise those
    that `_likely_sources` picks.
    """
    sources = [column for column in before.values() if len(column.rows)]
    sources.sort(key=lambda column: len(column.imputed_rows))
    marked = dict(after)
    if all(source.missing_rows is None for source in sources):
        return marked
    imputed_masks = np.zeros((len(sources), len(sources[0].values)), dtype=bool)
    for mask, source in zip(imputed_masks, sources, strict=True):
        mask[source.imputed_rows] = True
    for name, column in after.items():
        if column.missing_rows is not None or not len(column.rows):
            continue
        if name in before and np.isin(column.rows, before[name].imputed_rows).all():
            marked[name] = replace(column, missing_rows=before[name].missing_rows)
        else:
            chosen = _likely_sources(column, sources, imputed_masks)
            marked[name] = replace(
                column, missing_rows=np.flatnonzero(imputed_masks[chosen].any(axis=0))
            )
    return marked


def _likely_sources(column: Variable, sources: list[Variable], imputed_masks: Array) -> list[int]:
    """Return the positions of the ``sources`` from which a column was probably computed.

    That is the first source that was imputed in every row where the column varies. If there is
    none, it is each source in most of whose varying rows the column varies too.
    """
    covers_column = imputed_masks[:, column.rows].all(axis=1)
    if covers_column.any():
        return [int(np.argmax(covers_column))]
    chosen = []
    for position, source in enumerate(sources):
        varying_rows = source.rows[differing_cells(list(source.draws))]
        if np.isin(varying_rows, column.rows).sum() > len(varying_rows) / 2:
            chosen.append(position)
    return chosen


def joint_codes(variables: Iterable[Variable], n: int, imputation: int = 0) -> Array:
    """Give each of n rows a code, from 0, for its combination of values in some columns."""
    codes = np.zeros(n, dtype=np.int64)
    for variable in variables:
        column_codes, levels = pd.factorize(variable.encoded(imputation))
        codes = pd.factorize(codes * len(levels) + column_codes)[0]
    return codes


def differing_cells(arrays: Sequence[Array]) -> Array:
    """Return the mask of the elements in which some numeric arrays of one dtype differ."""
    differs = np.zeros_like(arrays[0], dtype=bool)
    for other in arrays[1:]:
        mark_differences(arrays[0], other, differs)
    return differs


def mark_differences(first: Array, other: Array, differs: Array) -> None:
    """Set the mask ``differs``, in place, wherever two arrays differ."""
    bits = f"i{first.itemsize}"  # comparing bits makes NaN equal itself
    differs |= first.view(bits) != other.view(bits)

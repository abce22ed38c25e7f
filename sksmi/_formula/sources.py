"""A column as fit saw it, so that it means the same in whatever dtype new rows bring it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import as_numbers, find_levels, match_levels
from sksmi._data.variable import Variable
from sksmi._typing import Array, Column, ColumnName


@dataclass(frozen=True)
class Source:
    """Its cells are codes if it has ``levels``, and otherwise floats, or dates as they are."""

    kind: Kind
    levels: pd.Index | None = None
    order: pd.CategoricalDtype | None = None
    """The dtype of a column that declares its categories."""

    @classmethod
    def learn(cls, variable: Variable, levels: pd.Index | None) -> "Source":
        """``levels`` are given for a column that is used as a category."""
        kind, dtype = kind_of(variable), variable.dtype
        if kind is not Kind.LABEL:
            return cls(kind, levels)
        order = dtype if isinstance(dtype, pd.CategoricalDtype) else None
        return cls(kind, variable.used_levels if levels is None else levels, order)

    @property
    def is_number(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.BOOLEAN)

    def read(
        self, name: ColumnName, variable: Variable, unseen: str | None
    ) -> tuple["Source", Variable]:
        """Return a column's cells, and the source that decodes them.

        New labels are numbered after the learnt ones. ``unseen`` is what a warning says of them.
        """
        if self.levels is None and self.is_number:
            return self, variable.numeric(f"Column {name!r}", read_text=True)
        variable = variable.categorical()
        found, known = variable.levels, self.levels
        assert found is not None
        if known is None:
            return replace(self, levels=_as_dates(found)), variable
        codes = match_levels(name, found, known, unseen) if unseen else find_levels(found, known)
        source, new = self, found[codes < 0]
        if len(new):
            codes[codes < 0] = len(known) + np.arange(len(new))
            source = self._extended(new)
        codes = np.append(codes, -1)
        return source, replace(
            variable,
            values=codes[variable.values],
            draws=codes[variable.draws],
            levels=source.levels,
        )

    def _extended(self, new: pd.Index) -> "Source":
        assert self.levels is not None
        order = self.order
        if order is not None:
            declared = order.categories
            places = find_levels(new, declared)
            new = pd.Index([declared[i] if i >= 0 else v for v, i in zip(new, places, strict=True)])
            # A label without a place in the order cannot be compared.
            is_ordered = order.ordered and bool(np.all(places >= 0))
            order = pd.CategoricalDtype([*declared, *new[places < 0]], is_ordered)
        return Source(self.kind, pd.Index([*self.levels, *new], tupleize_cols=False), order)

    @cached_property
    def _by_code(self) -> Column:
        assert self.levels is not None
        if self.is_number:
            return as_numbers(self.levels)
        if self.order is None:
            return self.levels.array
        return pd.Categorical(list(self.levels), dtype=self.order)

    def numbers(self, cells: Array) -> Array:
        return cells if self.levels is None else self._by_code[cells]

    def values(self, cells: Array) -> Column:
        """Return the cells as an expression sees them."""
        if not self.is_number:
            return pd.Series(cells if self.levels is None else self._by_code.take(cells))
        numbers = self.numbers(cells)
        if self.kind is Kind.BOOLEAN and np.array_equal(flags := numbers == 1, numbers):
            return flags
        return numbers


def _as_dates(levels: pd.Index) -> pd.Index:
    return pd.to_datetime(levels) if levels.inferred_type == "string" else levels

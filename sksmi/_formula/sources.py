"""The columns that a formula reads, as fit saw them.

A column then means the same in whatever dtype new rows bring it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.levels import as_numbers, find_levels, match_levels
from sksmi._data.validation import check_no_infinity
from sksmi._data.variable import Variable
from sksmi._formula.formula import Formula
from sksmi._typing import Array, Column, ColumnName


@dataclass(frozen=True)
class Source:
    """How one column of X is encoded.

    Its cells are codes of ``levels`` if it has levels. Otherwise they are floats, or dates.
    """

    kind: Kind
    levels: pd.Index | None = None
    declared_dtype: pd.CategoricalDtype | None = None
    """The dtype of a pandas category, which an expression may compare by its order."""

    @classmethod
    def learn(cls, variable: Variable, levels: pd.Index | None) -> "Source":
        """Describe a column of fit. ``levels`` are given if it is used as a category."""
        kind = kind_of(variable)
        if kind is not Kind.LABEL:
            return cls(kind, levels)
        dtype = variable.dtype if isinstance(variable.dtype, pd.CategoricalDtype) else None
        return cls(kind, variable.used_levels if levels is None else levels, dtype)

    @property
    def is_number(self) -> bool:
        return self.kind in (Kind.NUMBER, Kind.BOOLEAN)

    def read(
        self, name: ColumnName, variable: Variable, if_unseen: str | None
    ) -> tuple["Source", Variable]:
        """Encode a column as in fit. Return the source that decodes it, and the encoded column.

        Labels that fit did not see are numbered after the others. If ``if_unseen`` says what
        becomes of them, they draw a warning.
        """
        if self.levels is None and self.is_number:
            return self, variable.numeric(f"Column {name!r}", read_text=True)
        variable = variable.categorical()
        labels = variable.levels
        assert labels is not None
        if self.levels is None:
            dates = pd.to_datetime(labels) if labels.inferred_type == "string" else labels
            return replace(self, levels=dates), variable
        if if_unseen:
            codes = match_levels(name, labels, self.levels, if_unseen)
        else:
            codes = find_levels(labels, self.levels)
        source = self
        unseen = labels[codes < 0]
        if len(unseen):
            codes[codes < 0] = len(self.levels) + np.arange(len(unseen))
            source = self._with_levels_added(unseen)
        codes = np.append(codes, -1)  # so that a missing value keeps its code, -1
        return source, replace(
            variable,
            values=codes[variable.values],
            draws=codes[variable.draws],
            levels=source.levels,
        )

    def _with_levels_added(self, added: pd.Index) -> "Source":
        """Append levels. Those that the dtype declares, but fit did not see, keep their rank."""
        assert self.levels is not None
        dtype = self.declared_dtype
        if dtype is not None:
            declared = dtype.categories
            positions = find_levels(added, declared)
            pairs = zip(added, positions, strict=True)
            added = pd.Index([declared[i] if i >= 0 else label for label, i in pairs])
            # A label that is not declared has no rank, so the levels can no longer be compared.
            is_ordered = dtype.ordered and bool(np.all(positions >= 0))
            dtype = pd.CategoricalDtype([*declared, *added[positions < 0]], is_ordered)
        return Source(self.kind, pd.Index([*self.levels, *added], tupleize_cols=False), dtype)

    @cached_property
    def _value_of_code(self) -> Column:
        assert self.levels is not None
        if self.is_number:
            return as_numbers(self.levels)
        if self.declared_dtype is None:
            return self.levels.array
        return pd.Categorical(list(self.levels), dtype=self.declared_dtype)

    def decode(self, cells: Array) -> Column:
        """Return the values for which encoded cells stand."""
        return cells if self.levels is None else self._value_of_code.take(cells)

    def as_operand(self, cells: Array) -> Column:
        """Return encoded cells as an expression sees them: floats, booleans or a Series."""
        values = self.decode(cells)
        if not self.is_number:
            return pd.Series(values)
        if self.kind is Kind.BOOLEAN and np.array_equal(values == 1, values):
            return values == 1
        return values


@dataclass(frozen=True)
class SourceRows:
    """Complete rows of some columns: their encoded cells, and the sources that decode them."""

    cells: Mapping[ColumnName, Array]
    sources: Mapping[ColumnName, Source]
    warn_unseen: bool = False
    """Whether to warn if an expression gives a label that fit did not see."""

    def take(self, names: Sequence[ColumnName], rows: Sequence[int]) -> "SourceRows":
        return replace(self, cells={name: self.cells[name][rows] for name in names})

    def operand(self, name: ColumnName) -> Column:
        return self.sources[name].as_operand(self.cells[name])


def learn_sources(formula: Formula, X: ImputedData) -> dict[ColumnName, Source]:
    """Return the source of each column that the formula's terms use."""
    in_c = set(formula.categorical)
    on_their_own = {factor.column for factor in formula.factors if factor.is_column}
    sources = {}
    for name in formula.columns:
        variable = X.column(name)
        if variable.is_missing(variable.values).all():
            raise ValueError(
                f"Column {name!r} is missing in every row. Take it out of the formula."
            )
        check_no_infinity(variable, repr(name))
        is_number = kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN)
        levels = None
        if name in in_c or (name in on_their_own and not is_number):
            levels = as_categories(variable, name, is_declared=name in in_c).levels
        sources[name] = Source.learn(variable, levels)
    return sources


def complete_rows(
    variables: Mapping[ColumnName, Variable], to_vector: Callable[[Variable], Array]
) -> tuple[dict[ColumnName, Array], Array]:
    """Return the cells of the rows in which no column is missing, and a mask of those rows.

    ``to_vector`` lays out the imputations of a column as one vector.
    """
    vectors = {name: to_vector(variable) for name, variable in variables.items()}
    missing = [variables[name].is_missing(vector) for name, vector in vectors.items()]
    is_complete = ~np.any(missing, axis=0)
    return {name: vector[is_complete] for name, vector in vectors.items()}, is_complete

"""Columns that are computed from others, and never drawn."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.filling import fill_labels, fill_numbers, stand_in, with_stand_ins
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Column, ColumnName, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

Functions = Mapping[ColumnName, Callable[[Table], Column]]
_DISAGREEMENT = 0.25
"""Observed and computed values differ by more than rounding if typically by this share of an SD."""


@dataclass(frozen=True)
class Derivation:
    functions: Functions
    """In the order in which they are computed."""
    sources: dict[ColumnName, frozenset[ColumnName]]
    """The columns on which each depends, directly or not."""

    @classmethod
    def learn(cls, functions: Functions, X: Copies) -> "Derivation":
        """Find the sources by shuffling each column in turn, and seeing what changes."""
        filled = with_stand_ins(X)
        computed, order = compute(functions, filled), np.random.default_rng(0).permutation(len(X))
        sources: dict[ColumnName, set[ColumnName]] = {name: set() for name in functions}
        for source in (name for name in X.names if name not in functions):
            shuffled = filled.variables | {source: filled.variables[source].take(order)}
            for name, column in compute(functions, filled.replace(variables=shuffled)).items():
                if not _cells(column).equals(_cells(computed[name])):
                    sources[name].add(source)
        found = cls(functions, {name: frozenset(own) for name, own in sources.items()})
        emit(found._doubts(X, computed))
        return found

    def _doubts(
        self, X: Copies, computed: dict[ColumnName, Variable]
    ) -> Iterator[ImputationWarning]:
        missing = {name: v.is_missing(v.values) for name, v in X.variables.items()}
        for name in (name for name in self.functions if name in missing):
            lacking = np.zeros(len(X), dtype=bool)
            for source in self.sources[name]:
                lacking |= missing[source]
            if count := np.sum(lacking & ~missing[name]):
                yield ImputationWarning(
                    f"The derived column {name!r} is observed in {count} rows that lack one of its "
                    "sources. It keeps those values, which the imputed sources will not reproduce. "
                    "Work the sources out from it where you can, or set it to NaN there."
                )
            both, given = ~lacking & ~missing[name], X.variables[name]
            if both.any() and given.levels is None and computed[name].levels is None:
                error = np.median(np.abs(given.values[both] - computed[name].values[both]))
                if error > _DISAGREEMENT * given.values[both].std() > 0:
                    yield ImputationWarning(
                        f"The function for the derived column {name!r} does not reproduce its "
                        f"observed values: it is typically off by {error:.3g}. Check its units."
                    )

    def apply(self, X: Copies) -> Copies:
        """Fill the gaps of the derived columns, and append those that X lacks."""
        for name, function in self.functions.items():
            given = X.variables.get(name)
            if given is not None and not given.has_missing:
                continue
            column = _evaluate(name, function, X)
            if given is not None:
                column = _fill(given, column)
            if column.has_missing or np.isinf(column.cells()).any():
                raise ValueError(
                    f"The function for the derived column {name!r} gives missing or infinite "
                    "values for some imputations. Make it defined for every value that its "
                    "sources can take, and list a derived column after those that it needs."
                )
            X = X.replace(
                variables=X.variables | {name: column}, container=X.container.forgetting([name])
            )
        return X


def examples(functions: Functions, X: Copies) -> dict[ColumnName, Variable]:
    """Return complete columns with the kind of values that the functions give."""
    found = {}
    for name, column in compute(functions, with_stand_ins(X)).items():
        if column.values.dtype.kind == "f":  # stand-ins may combine in ways that data never do
            column = replace(
                column, values=np.where(np.isinf(column.values), np.nan, column.values)
            )
        found[name] = stand_in(column)
    return found


def compute(functions: Functions, X: Copies) -> dict[ColumnName, Variable]:
    """Return every derived column, computed in all rows."""
    if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
        raise ValueError(
            "derived must map each column to a function of the frame, such as "
            f"{{'bmi': lambda d: d.kg / d.m**2}}; got {functions!r}."
        )
    for name, function in functions.items():
        variables = X.variables | {name: _evaluate(name, function, X)}
        X = X.replace(variables=variables, container=X.container.forgetting([name]))
    return {name: X.variables[name] for name in functions}


def _cells(variable: Variable) -> pd.Series:
    return pd.Series(variable.stacked([0]))


def _evaluate(name: ColumnName, function: Callable[[Table], Column], X: Copies) -> Variable:
    columns = []
    for imputation in range(X.m):
        try:
            with np.errstate(all="ignore"):
                column = as_vector(function(X.table(imputation)))
        except Exception as error:
            raise ValueError(
                f"The function for the derived column {name!r} failed: {type(error).__name__}: "
                f"{error}. It gets a table with the columns {listing(X.names)}, and "
                "never the outcome, which new rows lack."
            ) from error
        if column.shape != (len(X),):
            raise ValueError(
                f"The function for the derived column {name!r} returned shape {column.shape}. It "
                f"must return one value for each of the {len(X)} rows."
            )
        columns.append(column)
    return Variable.from_columns(columns, name)


def _fill(given: Variable, computed: Variable) -> Variable:
    rows = np.flatnonzero(given.is_missing(given.values))
    part = computed.take(rows)
    if part.has_missing:
        return part  # which is refused
    if kind_of(part) is Kind.NUMBER and kind_of(given) is Kind.NUMBER:
        part = part.numeric("A derived column")
        return fill_numbers(
            given, rows, np.array([part.encoded(i) for i in range(len(part.draws))])
        )
    part = part.categorical()
    codes = np.array([part.encoded(i) for i in range(len(part.draws))])
    return fill_labels(given, rows, codes, part.levels, computed.dtype)

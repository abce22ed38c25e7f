"""Columns that are computed from others, and never drawn."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sksmi._data.copies import Carried, Copies
from sksmi._data.filling import fill_labels, fill_numbers, stand_in, with_stand_ins
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Array, Column, ColumnName, Table

Function = Callable[[Table], Column]
Functions = Mapping[ColumnName, Function]
Variables = dict[ColumnName, Variable]


@dataclass(frozen=True)
class Derivation:
    """``others`` are columns that are not imputed. A function gets them only if it needs them."""

    functions: Functions
    """In the order in which they are computed."""
    names: list[ColumnName]
    """In the order in which they were listed, and are appended."""
    sources: dict[ColumnName, frozenset[ColumnName]]
    """The columns on which each depends, directly or not."""
    across_rows: frozenset[ColumnName] = frozenset()
    """Those that read other rows too, as a cluster's mean does."""
    by_statistic: frozenset[ColumnName] = frozenset()
    """Those among them that need only a statistic of all rows, such as a median."""

    @classmethod
    def in_order(cls, functions: Functions, X: Copies, others: Variables) -> "Derivation":
        """Put each function after the derived columns that it reads."""
        if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
            raise ValueError(
                "derived must map each column to a function of the frame, such as "
                f"{{'bmi': lambda d: d.kg / d.m**2}}; got {functions!r}."
            )
        X, waiting, ordered = with_stand_ins(X.imputation(0)), dict(functions), {}
        others = {name: variable.imputation(0) for name, variable in others.items()}
        while len(waiting) > 1:
            name, X = _next_in_order(waiting, X, others)
            ordered[name] = waiting.pop(name)
        return cls(ordered | waiting, list(functions), {})

    @classmethod
    def learn(cls, functions: Functions, X: Copies, others: Variables) -> "Derivation":
        """Find the sources by shuffling each column in turn, and seeing what changes."""
        found, filled = cls.in_order(functions, X, others), with_stand_ins(X)
        computed = found.computed(filled, others)
        sources: dict[ColumnName, set[ColumnName]] = {name: set() for name in functions}
        for source in (name for name in X.names if name not in functions):
            for name, column in found.computed(_shuffled(filled, source), others).items():
                if _differ(column, computed[name]):
                    sources[name].add(source)
        frozen = {name: frozenset(own) for name, own in sources.items()}
        return replace(found, sources=frozen)._probed_across_rows(X, computed, others)

    def _probed_across_rows(
        self, X: Copies, computed: Variables, others: Variables
    ) -> "Derivation":
        """Compute the columns on halves of the rows. A random half splits clusters, but often has
        the median or the least value of all rows, so each source's low and high half follow."""
        filled, size = with_stand_ins(X), (len(X) + 1) // 2

        def changed(table: Copies, rows: Array, kept: Array) -> set[ColumnName]:
            own = self.computed(table.take(rows), {n: v.take(rows) for n, v in others.items()})
            at = np.flatnonzero(np.isin(rows, kept))
            return {n for n in own if _differ(own[n].take(at), computed[n].take(rows[at]))}

        half, rest = np.split(np.random.default_rng(0).permutation(len(X)), [size])
        try:
            across = changed(filled, half, half)
        except ValueError:
            return replace(self, across_rows=frozenset(self.functions))
        sources = {name: filled.column(name) for own in self.sources.values() for name in own}
        for order in (np.argsort(v.values) for v in sources.values() if kind_of(v) is Kind.NUMBER):
            for rows in (order[:size], order[-size:]):
                with suppress(ValueError):  # as when a function needs a value that they lack
                    across |= changed(filled, rows, rows)
        # A statistic of a whole column does not mind if the other rows trade their values.
        every, traded = np.arange(len(X)), np.arange(len(X))
        traded[np.sort(rest)] = rest
        moved = {n: v.take(traded) for n, v in sources.items() if X.column(n).has_missing}
        pooled = across and across - changed(filled.updated(moved), every, half)
        return replace(self, across_rows=frozenset(across), by_statistic=frozenset(pooled))

    def computed(self, X: Copies, others: Variables) -> Variables:
        """Return every derived column, computed in all rows."""
        for name, function in self.functions.items():
            X = _with(X, name, _evaluate(name, function, X, others))
        return {name: X.variables[name] for name in self.names}

    def examples(self, X: Copies, others: Variables) -> Variables:
        """Return complete columns with the kind of values that the functions give."""
        found = {}
        for name, column in self.computed(with_stand_ins(X), others).items():
            if column.values.dtype.kind == "f":  # stand-ins may combine in ways that data never do
                finite = np.where(np.isinf(column.values), np.nan, column.values)
                column = replace(column, values=finite)
            found[name] = stand_in(column)
        return found

    def apply(self, X: Copies, others: Variables) -> Copies:
        """Fill the gaps of the derived columns, and append those that X lacks."""
        order = dict.fromkeys([*X.names, *self.names])
        for name, function in self.functions.items():
            given = X.variables.get(name)
            if given is not None and not given.has_missing:
                continue
            column = _evaluate(name, function, X, others)
            if given is not None:
                column = _fill(given, column)
            if column.has_missing or np.isinf(column.cells()).any():
                raise ValueError(
                    f"The function for the derived column {name!r} gives missing or infinite "
                    "values for some imputations. Make it defined for every value that its "
                    "sources can take."
                )
            if given is None and (sources := self.sources.get(name)):
                # Copies may agree on a cell that was imputed all the same, as on a threshold.
                drawn = [X.variables[source].imputed_rows for source in sources]
                column = replace(column, gaps=np.unique(np.concatenate(drawn)))
            X = _with(X, name, column)
        return X.replace(variables={name: X.variables[name] for name in order})


def compute(functions: Functions, X: Copies) -> Variables:
    """Return every derived column of complete copies, computed in all rows."""
    others = readable_beside(X)
    return Derivation.in_order(functions, X, others).computed(X, others)


def readable_beside(X: Copies, hidden: Collection[ColumnName] = ()) -> Variables:
    """Return the columns that have a role or are in the index, but for the ``hidden`` ones."""
    names = (n for n in (*X.carried, *index_levels(X)) if n not in hidden)
    return {n: X.column(n) for n in names if not isinstance(n, Carried) and n not in X.variables}


def index_levels(X: Copies) -> list[ColumnName]:
    """Return the levels of the index that can be asked for by name."""
    names = list(X.index.names)
    return [name for name in names if name is not None and names.count(name) == 1]


def _next_in_order(waiting: Functions, X: Copies, others: Variables) -> tuple[ColumnName, Copies]:
    """Return the first function that reads no other that is waiting, and X with its column."""
    for name, function in waiting.items():
        rest = [other for other in waiting if other != name]
        # An empty column would not change when shuffled, so it is taken away.
        empty = [other for other in rest if other in X.variables and X.variables[other].has_missing]
        known = X.replace(variables={n: v for n, v in X.variables.items() if n not in empty})
        try:
            column = _evaluate(name, function, known, others)
        except ValueError as error:  # whose cause quotes the column that was lacking
            if {*re.findall(r"""['"]([^'"]+)['"]""", str(error.__cause__))} & {*map(str, rest)}:
                continue
            raise
        shuffled = (_shuffled(known, other) for other in rest if other in known.variables)
        if not any(_differ(_evaluate(name, function, own, others), column) for own in shuffled):
            return name, _with(X, name, column)
    raise ValueError(
        f"The derived columns {listing(waiting)} form a cycle: each needs another of them. Let at "
        "least one be drawn, or compute it from columns that are not derived."
    )


def _with(X: Copies, name: ColumnName, column: Variable) -> Copies:
    return X.replace(
        variables=X.variables | {name: column}, container=X.container.forgetting([name])
    )


def _shuffled(X: Copies, name: ColumnName) -> Copies:
    order = np.random.default_rng(0).permutation(len(X))
    return X.replace(variables=X.variables | {name: X.variables[name].take(order)})


def _differ(first: Variable, second: Variable) -> bool:
    if first.levels is None and second.levels is None:
        a, b = first.values.astype(float), second.values.astype(float)
        rounding = 1e-12 * np.median(np.abs(np.nan_to_num(b)))  # of a difference near zero
        return not np.allclose(a, b, rtol=1e-12, atol=rounding, equal_nan=True)
    cells = [pd.Series(variable.stacked([0])).astype(object) for variable in (first, second)]
    return not cells[0].equals(cells[1])


def _evaluate(name: ColumnName, function: Function, X: Copies, others: Variables) -> Variable:
    columns = []
    for imputation in range(X.m):
        try:
            with np.errstate(all="ignore"):
                column = as_vector(_in_row_order(function, X.table(imputation)))
        except Exception as error:
            if others:
                more = {n: v if len(v.draws) == X.m else v.repeated(X.m) for n, v in others.items()}
                wider = X.replace(variables=X.variables | more)
                if any(level in others for level in X.index.names):  # pandas refuses a name twice
                    wider = wider.replace(index=pd.RangeIndex(len(X)))
                return _evaluate(name, function, wider, {})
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


def _in_row_order(function: Function, table: Table) -> Column:
    """Put a Series that was sorted back in order. One that was numbered afresh is in order."""
    column = function(table)
    if not (isinstance(table, pd.DataFrame) and isinstance(column, pd.Series)):
        return column
    mine, theirs = table.index, column.index
    if theirs.equals(mine) or len(theirs) != len(mine) or not theirs.isin(mine).all():
        return column
    afresh = pd.RangeIndex(len(mine))
    if theirs.equals(afresh) and function(table.set_axis(mine + len(mine))).index.equals(afresh):
        return column
    if not mine.is_unique:
        raise ValueError("its rows are in another order, and their labels repeat. Reset the index")
    return column.reindex(mine)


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

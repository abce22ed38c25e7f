"""Columns that are computed from others, and never drawn."""

import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sksmi._data.filling import fill_labels, fill_numbers, fill_with_placeholders, with_placeholders
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Array, Column, ColumnName, Estimator, Table

Function = Callable[[Table], Column]
Functions = Mapping[ColumnName, Function]
Variables = dict[ColumnName, Variable]


@dataclass(frozen=True)
class Derivation:
    """The user's functions for derived columns, and what each was found to depend on.

    The functions are opaque, so their dependencies are found by running them on altered tables.
    Missing values are first filled with *placeholders*: arbitrary values of the right kind. The
    methods take ``others``, the columns that are not imputed. A function gets them only if it
    fails without them.
    """

    functions: Functions
    """In the order in which they are computed."""
    names: list[ColumnName]
    """In the order in which they were listed, and are appended."""
    sources: dict[ColumnName, frozenset[ColumnName]]
    """The columns on which each depends, directly or not."""
    across_rows: frozenset[ColumnName] = frozenset()
    """The derived columns that read other rows too, as a cluster's mean does."""
    by_statistic: frozenset[ColumnName] = frozenset()
    """Those among them that need only a statistic of all rows, such as a median."""

    @classmethod
    def in_order(cls, functions: Functions, X: ImputedData, others: Variables) -> "Derivation":
        """Put each function after the derived columns that it reads."""
        if not (isinstance(functions, Mapping) and all(map(callable, functions.values()))):
            raise ValueError(
                "derived must map each column to a function of the frame, such as "
                f"{{'bmi': lambda d: d.kg / d.m**2}}; got {functions!r}."
            )
        X = with_placeholders(X.imputation(0))
        waiting = dict(functions)
        ordered = {}
        others = {name: variable.imputation(0) for name, variable in others.items()}
        while len(waiting) > 1:
            name, X = _next_in_order(waiting, X, others)
            ordered[name] = waiting.pop(name)
        return cls(ordered | waiting, list(functions), {})

    @classmethod
    def learn(cls, functions: Functions, X: ImputedData, others: Variables) -> "Derivation":
        """Order the functions, and find their sources by shuffling each column in turn."""
        derivation = cls.in_order(functions, X, others)
        filled = with_placeholders(X)
        expected = derivation.computed(filled, others)
        sources: dict[ColumnName, frozenset[ColumnName]] = dict.fromkeys(functions, frozenset())
        for source in (name for name in X.names if name not in functions):
            for name, column in derivation.computed(_shuffled(filled, source), others).items():
                if _differ(column, expected[name]):
                    sources[name] |= {source}
        return replace(derivation, sources=sources)._probe_across_rows(X, expected, others)

    def _probe_across_rows(
        self, X: ImputedData, expected: Variables, others: Variables
    ) -> "Derivation":
        """Return the derivation with ``across_rows`` and ``by_statistic`` filled in.

        A column reads other rows if it differs from what is ``expected`` when half of the rows are
        left out. A random half splits clusters, but often has the median or the least value of all
        rows. So the low and the high half of each numeric source are tried too.
        """
        filled = with_placeholders(X)
        half_size = (len(X) + 1) // 2

        def changed(table: ImputedData, rows: Array, compared: Array) -> set[ColumnName]:
            """Compute the columns from ``rows``; return those that differ in ``compared`` rows."""
            others_in_rows = {name: variable.take(rows) for name, variable in others.items()}
            recomputed = self.computed(table.take(rows), others_in_rows)
            positions = np.flatnonzero(np.isin(rows, compared))
            return {
                name
                for name, column in recomputed.items()
                if _differ(column.take(positions), expected[name].take(rows[positions]))
            }

        half, other_half = np.split(np.random.default_rng(0).permutation(len(X)), [half_size])
        try:
            across_rows = changed(filled, half, half)
        except ValueError:
            return replace(self, across_rows=frozenset(self.functions))
        sources = {name: filled.column(name) for names in self.sources.values() for name in names}
        numeric_sources = [source for source in sources.values() if kind_of(source) is Kind.NUMBER]
        for source in numeric_sources:
            order = np.argsort(source.values)
            for rows in (order[:half_size], order[-half_size:]):
                with suppress(ValueError):  # as when a function needs a value that these rows lack
                    across_rows |= changed(filled, rows, rows)
        if not across_rows:
            return self

        # A statistic of a whole column stays the same if the other half's values are permuted.
        permutation = np.arange(len(X))
        permutation[np.sort(other_half)] = other_half
        permuted = {name: sources[name].take(permutation) for name in X.incomplete(sources)}
        by_statistic = across_rows - changed(filled.updated(permuted), np.arange(len(X)), half)
        return replace(
            self, across_rows=frozenset(across_rows), by_statistic=frozenset(by_statistic)
        )

    def computed(self, X: ImputedData, others: Variables) -> Variables:
        """Return every derived column, computed in all rows."""
        for name, function in self.functions.items():
            X = _with_column(X, name, _evaluate(name, function, X, others))
        return {name: X.variables[name] for name in self.names}

    def examples(self, X: ImputedData, others: Variables) -> Variables:
        """Return complete columns with the kind of values that the functions give."""
        examples = {}
        for name, column in self.computed(with_placeholders(X), others).items():
            if column.values.dtype.kind == "f":  # placeholders may combine as data never do
                finite = np.where(np.isinf(column.values), np.nan, column.values)
                column = replace(column, values=finite)
            examples[name] = fill_with_placeholders(column)
        return examples

    def apply(self, X: ImputedData, others: Variables) -> ImputedData:
        """Fill the missing values of the derived columns, and append those that X lacks."""
        order = dict.fromkeys([*X.names, *self.names])
        for name, function in self.functions.items():
            given = X.variables.get(name)
            if given is not None and not given.has_missing:
                continue
            column = _evaluate(name, function, X, others)
            if given is not None:
                column = _fill(given, column)
            elif sources := self.sources.get(name):
                # Record the rows, since all imputations may agree there, as on a threshold.
                imputed_rows = [X.variables[source].imputed_rows for source in sources]
                column = replace(column, missing_rows=np.unique(np.concatenate(imputed_rows)))
            if column.has_missing or np.isinf(column.cells()).any():
                raise ValueError(
                    f"The function for the derived column {name!r} gives missing or infinite "
                    "values for some imputations. Make it defined for every value that its "
                    "sources can take."
                )
            X = _with_column(X, name, column)
        return X.replace(variables={name: X.variables[name] for name in order})


NO_DERIVATION = Derivation(functions={}, names=[], sources={})


def functions_of(imputer: Estimator) -> Functions:
    """Return the functions of an imputer's derived columns. Any other imputer has none."""
    return getattr(imputer, "derived", None) or {}


def compute(functions: Functions, X: ImputedData) -> Variables:
    """Return every derived column of imputed data sets, computed in all rows."""
    others = readable_beside(X)
    return Derivation.in_order(functions, X, others).computed(X, others)


def readable_beside(X: ImputedData, hidden: Collection[ColumnName] = ()) -> Variables:
    """Return what a function may read besides X's columns: columns with roles, and index levels."""
    names = [name for name in (*X.carried, *index_levels(X)) if name not in hidden]
    return {
        name: X.column(name)
        for name in names
        if not isinstance(name, Carried) and name not in X.variables
    }


def index_levels(X: ImputedData) -> list[ColumnName]:
    """Return the levels of the index that can be asked for by name."""
    names = X.index_names
    return [name for name in names if names.count(name) == 1]


def _next_in_order(
    waiting: Functions, X: ImputedData, others: Variables
) -> tuple[ColumnName, ImputedData]:
    """Return the first waiting column that reads no other waiting one, and X with it computed.

    A function reads a column if it fails for lack of it, or changes when the column is shuffled.
    """
    for name, function in waiting.items():
        rest = [other for other in waiting if other != name]
        # An empty column would not change when shuffled, so it is taken away.
        empty = [other for other in rest if other in X.variables and X.variables[other].has_missing]
        kept = {other: variable for other, variable in X.variables.items() if other not in empty}
        known = X.replace(variables=kept)
        try:
            column = _evaluate(name, function, known, others)
        except ValueError as error:
            # The function's error, such as a KeyError, quotes the column that it lacked.
            quoted = re.findall(r"""['"]([^'"]+)['"]""", str(error.__cause__))
            if set(quoted).intersection(map(str, rest)):
                continue
            raise
        shuffled = (_shuffled(known, other) for other in rest if other in known.variables)
        if not any(_differ(_evaluate(name, function, table, others), column) for table in shuffled):
            return name, _with_column(X, name, column)
    raise ValueError(
        f"The derived columns {listing(waiting)} form a cycle: each needs another of them. Let at "
        "least one be drawn, or compute it from columns that are not derived."
    )


def _with_column(X: ImputedData, name: ColumnName, column: Variable) -> ImputedData:
    """Add or replace a column, without holding it to the dtype that it had in the user's table."""
    return X.replace(
        variables=X.variables | {name: column}, container=X.container.without_dtypes([name])
    )


def _shuffled(X: ImputedData, name: ColumnName) -> ImputedData:
    order = np.random.default_rng(0).permutation(len(X))
    return X.replace(variables=X.variables | {name: X.variables[name].take(order)})


def _differ(first: Variable, second: Variable) -> bool:
    """True if two columns differ in their first imputation; numbers, by more than rounding."""
    if first.levels is None and second.levels is None:
        actual = first.values.astype(float)
        expected = second.values.astype(float)
        # A difference of two numbers that is near zero has their rounding error, not its own.
        atol = 1e-12 * np.median(np.abs(np.nan_to_num(expected)))
        return not np.allclose(actual, expected, rtol=1e-12, atol=atol, equal_nan=True)
    first_labels = pd.Series(first.stacked([0])).astype(object)
    second_labels = pd.Series(second.stacked([0])).astype(object)
    return not first_labels.equals(second_labels)


def _with_others(X: ImputedData, others: Variables) -> ImputedData:
    """Append the columns that are not imputed to every imputation of X."""
    repeated = {
        name: variable if len(variable.draws) == X.m else variable.repeated(X.m)
        for name, variable in others.items()
    }
    wider = X.replace(variables=X.variables | repeated)
    if any(level in others for level in X.index.names):  # pandas refuses a name that is both
        return wider.replace(index=pd.RangeIndex(len(X)))
    return wider


def _evaluate(name: ColumnName, function: Function, X: ImputedData, others: Variables) -> Variable:
    """Call a function on each imputation of X. If it fails, try again with the ``others`` too."""
    columns = []
    for imputation in range(X.m):
        try:
            with np.errstate(all="ignore"):
                column = as_vector(_in_row_order(function, X.table(imputation)))
        except Exception as error:
            if others:
                return _evaluate(name, function, _with_others(X, others), {})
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
    """Call a function, and return its values in the order of the table's rows.

    A Series whose index is a permutation of the table's is aligned with it. The exception is a
    new index 0, 1, 2, ..., which is recognised because it stays when the table's labels change.
    """
    column = function(table)
    if not (isinstance(table, pd.DataFrame) and isinstance(column, pd.Series)):
        return column
    index = table.index
    labels = column.index
    if labels.equals(index) or len(labels) != len(index) or not labels.isin(index).all():
        return column
    default_index = pd.RangeIndex(len(index))
    if labels.equals(default_index):
        relabelled = table.set_axis(index + len(index))
        if function(relabelled).index.equals(default_index):
            return column
    if not index.is_unique:
        raise ValueError("its rows are in another order, and their labels repeat. Reset the index")
    return column.reindex(index)


def _fill(given: Variable, computed: Variable) -> Variable:
    """Return the ``given`` column with the ``computed`` values where it is missing."""
    rows = np.flatnonzero(given.is_missing(given.values))
    filling = computed.take(rows)
    if filling.has_missing:
        return filling  # the caller raises an error
    if kind_of(filling) is Kind.NUMBER and kind_of(given) is Kind.NUMBER:
        return fill_numbers(given, rows, _by_imputation(filling.numeric("A derived column")))
    filling = filling.categorical()
    return fill_labels(given, rows, _by_imputation(filling), filling.levels, computed.dtype)


def _by_imputation(variable: Variable) -> Array:
    """Return a column's numbers or codes, with shape (imputations, rows)."""
    return np.array([variable.encoded(imputation) for imputation in range(len(variable.draws))])

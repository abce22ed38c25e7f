"""What a formula learns from the copies: its columns' levels, and its expressions' knots."""

from collections.abc import Callable, Collection, Mapping

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._data.checks import check_no_infinity
from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.variable import Variable
from sksmi._formula.expression import Cells, Expression, Sources
from sksmi._formula.factors import Coded, Flags, Numbers, SourceCells, categories, from_expression
from sksmi._formula.formula import Factor, Formula
from sksmi._formula.sources import Source
from sksmi._formula.transforms import Stack
from sksmi._typing import Array, ColumnName

_MAX_REPEATS = 2**21
"""Counts that add more rows to the stack are thinned. That moves knots a little, and no centre."""


def learn_sources(formula: Formula, X: Copies) -> dict[ColumnName, Source]:
    declared, sources = set(formula.categorical), {}
    plain = {name for f in formula.factors if f.is_column for name in f.columns.values()}
    for name in formula.columns:
        variable, levels = X.column(name), None
        if variable.is_missing(variable.values).all():
            raise ValueError(
                f"Column {name!r} is missing in every row. Take it out of the formula."
            )
        check_no_infinity(variable, repr(name))
        is_number = kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN)
        if name in declared or (name in plain and not is_number):
            levels = as_categories(variable, name, meant=name in declared).levels
        sources[name] = Source.learn(variable, levels)
    return sources


def complete_rows(
    variables: Mapping[ColumnName, Variable], lay_out: Callable[[Variable], Array]
) -> tuple[Cells, Array]:
    """Return the cells of the rows in which no column is missing, and a mask of those rows."""
    cells = {name: lay_out(variable) for name, variable in variables.items()}
    complete = ~np.any([variables[name].is_missing(own) for name, own in cells.items()], axis=0)
    return cells if complete.all() else {n: own[complete] for n, own in cells.items()}, complete


def learn_expression(
    factor: Factor, known: Sources, X: Copies, counts: Array | None
) -> tuple[Expression, Coded | None]:
    """Return a learnt expression and its columns. Those of C(column) are `code_column`'s."""
    expression, sources, variables = Expression(factor), {}, {}
    for name in factor.columns.values():
        sources[name], variables[name] = known[name].read(name, X.column(name), None)
    cells, complete = complete_rows(variables, RowBlocks(X, variables.values()).expand)
    if not complete.any():
        raise ValueError(
            f"No row has all the columns of {factor.name}. Take it out of the formula."
        )
    if expression.is_stateful:
        stacked, stack = _stack(variables, np.ones(len(X), int) if counts is None else counts, X.m)
        expression.learn(stacked, sources, stack)
    else:
        expression.learn(cells, sources, Stack(np.empty(0), np.empty(0, int)))
    if factor.is_category:
        return expression, None
    return expression, from_expression(expression, SourceCells(cells, sources), len(X))


def _stack(variables: Mapping[ColumnName, Variable], counts: Array, m: int) -> tuple[Cells, Stack]:
    """Return the full stack, or one copy if they are all alike, with its rows repeated."""
    copies = m if any(len(variable.rows) for variable in variables.values()) else 1
    cells, complete = complete_rows(
        variables, lambda variable: np.concatenate([variable.encoded(i) for i in range(copies)])
    )
    counts = np.tile(counts, copies)[complete].astype(float)
    repeats = np.ceil(counts / max(1, (counts.sum() - len(counts)) / _MAX_REPEATS)).astype(int)
    rows = np.repeat(np.arange(len(counts)), repeats)
    of_row = np.repeat(np.arange(copies), len(complete) // copies)[complete]
    stack = Stack(counts[rows] / repeats[rows], of_row[rows])
    return {name: own[rows] for name, own in cells.items()}, stack


def code_column(
    factor: Factor,
    expression: Expression | None,
    sources: Sources,
    computed: Collection[ColumnName],
) -> Coded:
    """Code a column or C(column). Numbers that are ``computed`` with are labelled as floats."""
    name = next(iter(factor.columns.values()))
    source = sources[name]
    if source.levels is None or (source.is_number and factor.is_column):
        return Flags(name) if source.kind is Kind.BOOLEAN else Numbers(name)
    as_floats = source.kind is Kind.NUMBER and name in computed
    levels = source.levels.astype(float) if as_floats else source.levels
    return categories(factor, name, levels, expression.declared if expression else None)

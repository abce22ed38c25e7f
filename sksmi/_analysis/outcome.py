"""Settle the outcome, and find every column that tells it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammaln

from sksmi._analysis.analysis import OUTCOME_VECTORS, Analysis, Role
from sksmi._analysis.survival import as_survival
from sksmi._data.copies import Carried, Copies
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._options import listing
from sksmi._typing import Array, ColumnName

_CARRIED = Carried.Y, Carried.EVENT
_NO_CHANCE = 20
"""A column sorts the outcome by no accident if the log of the odds against that is this large."""
_FIRST_ROWS = 50
"""These rule out nearly every column, at next to no cost."""


def with_outcome(analysis: Analysis) -> Analysis:
    """Take y from the arguments, from the formula's left side, or from an earlier step's."""
    X, formula = analysis.X, analysis.formula
    outcome: Sequence[Variable] = [v for k, v in analysis.vectors.items() if k in OUTCOME_VECTORS]
    outcome, columns = as_survival(*outcome) if analysis.event else outcome, []
    if formula and (sources := formula.outcome_columns):
        is_plain = all(factor.is_column for factor in formula.outcome)
        if not (outcome and is_plain) or any(map(X.has, sources)):
            outcome = _left_side(formula, X, outcome)
            columns = [name for name in sources if name not in formula.columns]
    outcome = outcome or [X.carried[name] for name in _CARRIED if name in X.carried]
    analysis = analysis.with_vectors(**dict(zip(OUTCOME_VECTORS, outcome, strict=False)))
    analysis = replace(analysis, X=X.setting_aside(columns)) if columns else analysis
    columns = list(dict.fromkeys([*analysis.outcome_columns, *columns, *_twins(analysis)]))
    return replace(analysis, roles={**analysis.roles, Role.OUTCOME: columns})


def _left_side(formula: Formula, X: Copies, given: Sequence[Variable]) -> Sequence[Variable]:
    if absent := [name for name in formula.outcome_columns if not X.has(name)]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the formula uses on its left side. Its columns are "
            f"{listing(X.names)}. If an earlier step took the outcome out, pass y as a vector."
        )
    outcome = evaluate_left_side(formula, X)
    if given and not (len(given) == len(outcome) and all(map(_agree, given, outcome))):
        raise ValueError(
            f"y differs from the formula's left side, {formula.left}. Leave out one of the two."
        )
    return outcome


def carrying_outcome(built: Copies, X: Copies, formula: Formula) -> Copies:
    """Let the columns that were built from X take its outcome to a later step that gets no y."""
    if not all(map(X.has, formula.outcome_columns)):
        return built
    outcome = dict(zip(_CARRIED, evaluate_left_side(formula, X), strict=False))
    return built.replace(carried=built.carried | outcome)


def evaluate_left_side(formula: Formula, X: Copies) -> Sequence[Variable]:
    outcome = [_evaluate(factor, X) for factor in formula.outcome]
    return as_survival(*outcome) if len(outcome) == 2 else outcome


def _evaluate(factor: Factor, X: Copies) -> Variable:
    if factor.is_column:
        return X.column(*factor.columns.values())
    columns = Coder(Formula("", (), {factor.name: Term((factor,))}, intercept=False), X)
    is_flag = columns.names == [f"{factor.name}[{level}]" for level in (False, True)]
    if columns.is_stateful or not (len(columns.names) == 1 or is_flag):
        raise ValueError(
            f"The left side {factor.name} must give one number for each row, from that row "
            "alone. Compute the outcome beforehand, and name its column."
        )
    *_, outcome = columns.columns(X)
    return outcome


def _agree(given: Variable, named: Variable) -> bool:
    """Compare two outcomes wherever the given one is known; an imputer may have filled the rest."""
    known = ~given.is_missing(given.values) & ~named.is_missing(named.values)
    first, second = (np.asarray(v.decode(v.values[known])) for v in (given, named))
    if given.levels is None and named.levels is None:
        return bool(np.allclose(first.astype(float), second.astype(float), atol=0))
    return first.tolist() == second.tolist()


def _twins(analysis: Analysis) -> list[ColumnName]:
    """Return the features that repeat the outcome, as when ``fit`` gets a frame and its column.

    A helper counts if the outcome is a monotone function of it, such as its logarithm. A column
    of the model, which may just predict very well, counts only if it is equal.
    """
    if analysis.m > 1 and analysis.X.origin is None:  # no new row will be imputed from them
        return []
    outcome = [analysis.vectors[key] for key in OUTCOME_VECTORS if key in analysis.vectors]
    used = set(analysis.model_columns)
    return [
        name
        for name, column in analysis.X.variables.items()
        if any(_tells(column, y) and (name not in used or _agree(column, y)) for y in outcome)
    ]


def _tells(column: Variable, y: Variable) -> bool:
    for rows in (slice(_FIRST_ROWS), slice(None)):
        x, values = column.values[rows], y.values[rows]
        known = ~column.is_missing(x) & ~y.is_missing(values)
        x, values = x[known], values[known]
        if not _determines(x, values, in_order=column.levels is None, is_number=y.levels is None):
            return False
    sizes = np.unique(values, return_counts=True)[1]
    renamings = 0 if column.levels is None and y.levels is None else gammaln(len(sizes) + 1)
    return bool(gammaln(len(values) + 1) - gammaln(sizes + 1).sum() - renamings > _NO_CHANCE)


def _determines(x: Array, y: Array, *, in_order: bool, is_number: bool) -> bool:
    """Tell whether y is a monotone function of x or its classes; or x under other names."""
    if not in_order:
        return np.array_equal(pd.factorize(x)[0], pd.factorize(y)[0])
    order = np.argsort(x)
    x, y = x[order], y[order] if is_number else pd.factorize(y[order])[0]
    rises, falls = y[1:] > y[:-1], y[1:] < y[:-1]
    return not (rises.any() and falls.any()) and not np.any((x[1:] == x[:-1]) & (rises | falls))

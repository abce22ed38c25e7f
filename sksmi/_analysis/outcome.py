"""Find the outcome of an analysis, and every column of X that reveals it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import gammaln

from sksmi._analysis.analysis import OUTCOME_VECTORS, Analysis, Role
from sksmi._analysis.survival import as_survival
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._options import listing
from sksmi._typing import Array, ColumnName

_CARRIED_OUTCOME = (Carried.Y, Carried.EVENT)
_MIN_LOG_ODDS = 20
"""A column's order matches the outcome's by no accident if the log odds against it exceed this."""
_FIRST_ROWS = 50
"""Looking at so many rows first rules out nearly every column, at next to no cost."""


def with_outcome(analysis: Analysis) -> Analysis:
    """Settle y and the event, and give the role of outcome to each column that reveals them.

    The outcome comes from the formula's left side, else from the arguments of ``fit``, else from
    the left side of an earlier step's formula.
    """
    X = analysis.X
    formula = analysis.formula
    outcome: Sequence[Variable] = _outcome_vectors(analysis)
    if analysis.event is not None:
        outcome = as_survival(*outcome)

    sources = []
    if formula and _reads_left_side(formula, X, has_y=bool(outcome)):
        outcome = _checked_left_side(formula, X, outcome)
        sources = [name for name in formula.outcome_columns if name not in formula.columns]
        analysis = replace(analysis, X=X.set_aside(sources))
    if not outcome:
        outcome = [X.carried[name] for name in _CARRIED_OUTCOME if name in X.carried]

    analysis = analysis.with_vectors(**dict(zip(OUTCOME_VECTORS, outcome, strict=False)))
    columns = dict.fromkeys([*analysis.outcome_columns, *sources, *_revealing_features(analysis)])
    return replace(analysis, roles={**analysis.roles, Role.OUTCOME: list(columns)})


def _outcome_vectors(analysis: Analysis) -> list[Variable]:
    return [analysis.vectors[key] for key in OUTCOME_VECTORS if key in analysis.vectors]


def _reads_left_side(formula: Formula, X: ImputedData, *, has_y: bool) -> bool:
    """Return True unless there is no left side, or y stands for plain columns that X lacks."""
    if any(map(X.has, formula.outcome_columns)):
        return True
    y_replaces_it = has_y and all(factor.is_column for factor in formula.outcome)
    return bool(formula.outcome_columns) and not y_replaces_it


def _checked_left_side(
    formula: Formula, X: ImputedData, given: Sequence[Variable]
) -> Sequence[Variable]:
    """Evaluate the left side, and refuse a ``given`` outcome that contradicts it."""
    if absent := X.lacking(formula.outcome_columns):
        raise ValueError(
            f"X lacks {listing(absent)}, which the formula uses on its left side. Its columns are "
            f"{listing(X.names)}. If an earlier step took the outcome out, pass y as a vector."
        )
    outcome = evaluate_left_side(formula, X)
    if len(given) not in (0, len(outcome)) or not all(map(_are_equal, given, outcome)):
        raise ValueError(
            f"y differs from the formula's left side, {formula.left}. Leave out one of the two."
        )
    return outcome


def carrying_outcome(built: ImputedData, X: ImputedData, formula: Formula) -> ImputedData:
    """Attach the outcome of X to columns that were built from X, for a later step without y."""
    if not all(map(X.has, formula.outcome_columns)):
        return built
    outcome = dict(zip(_CARRIED_OUTCOME, evaluate_left_side(formula, X), strict=False))
    return built.replace(carried=built.carried | outcome)


def evaluate_left_side(formula: Formula, X: ImputedData) -> Sequence[Variable]:
    """Return y, or the time and the event, as the formula's left side computes them from X."""
    outcome = [_evaluate_factor(factor, X) for factor in formula.outcome]
    return as_survival(*outcome) if len(outcome) == 2 else outcome


def _evaluate_factor(factor: Factor, X: ImputedData) -> Variable:
    """Return the one column that a factor of the left side stands for."""
    if factor.is_column:
        return X.column(*factor.columns.values())
    coder = Coder(Formula("", (), {factor.name: Term((factor,))}, intercept=False), X)
    is_boolean = coder.names == [f"{factor.name}[False]", f"{factor.name}[True]"]
    if coder.is_stateful or not (len(coder.names) == 1 or is_boolean):
        raise ValueError(
            f"The left side {factor.name} must give one number for each row, from that row "
            "alone. Compute the outcome beforehand, and name its column."
        )
    return list(coder.columns(X))[-1]


def _are_equal(first: Variable, second: Variable) -> bool:
    """Compare two columns in the rows where both are observed."""
    observed = ~first.is_missing(first.values) & ~second.is_missing(second.values)
    first_values = np.asarray(first.decode(first.values[observed]))
    second_values = np.asarray(second.decode(second.values[observed]))
    if first.levels is None and second.levels is None:
        return bool(np.allclose(first_values.astype(float), second_values.astype(float), atol=0))
    return first_values.tolist() == second_values.tolist()


def _revealing_features(analysis: Analysis) -> list[ColumnName]:
    """Return the features that repeat the outcome, as when ``fit`` gets a frame and its column.

    New rows must not be imputed from them. An auxiliary variable counts if the outcome is a
    monotone function of it, such as its logarithm. A column of the model, which may just predict
    very well, counts only if it equals the outcome.
    """
    if analysis.m > 1 and analysis.X.origin is None:  # no new row will be imputed from these
        return []
    model_columns = set(analysis.model_columns)
    outcome = _outcome_vectors(analysis)
    return [
        name
        for name, column in analysis.X.variables.items()
        for y in outcome
        if _determines(column, y) and (name not in model_columns or _are_equal(column, y))
    ]


def _determines(column: Variable, y: Variable) -> bool:
    """Return True if y is a monotone function or a relabelling of a column, beyond chance."""
    for rows in (slice(_FIRST_ROWS), slice(None)):
        x_values = column.values[rows]
        y_values = y.values[rows]
        observed = ~column.is_missing(x_values) & ~y.is_missing(y_values)
        x_values = x_values[observed]
        y_values = y_values[observed]
        if column.levels is None:
            matches = _is_monotone(x_values, y_values, is_number=y.levels is None)
        else:
            matches = np.array_equal(pd.factorize(x_values)[0], pd.factorize(y_values)[0])
        if not matches:
            return False

    # Of the n! / (n_1! ... n_k!) ways to arrange y, about one matches; or k!, if labels may swap.
    sizes = np.unique(y_values, return_counts=True)[1]
    log_odds = gammaln(len(y_values) + 1) - gammaln(sizes + 1).sum()
    if column.levels is not None or y.levels is not None:
        log_odds -= gammaln(len(sizes) + 1)
    return bool(log_odds > _MIN_LOG_ODDS)


def _is_monotone(x: Array, y: Array, *, is_number: bool) -> bool:
    """Return True if y is a monotone function of x, or if its classes are intervals of x."""
    order = np.argsort(x)
    x = x[order]
    y = y[order] if is_number else pd.factorize(y[order])[0]
    rises = y[1:] > y[:-1]
    falls = y[1:] < y[:-1]
    differs_within_ties = np.any((x[1:] == x[:-1]) & (rises | falls))
    return not (differs_within_ties or (rises.any() and falls.any()))

"""Shift one column's draws after the chains have run, for a sensitivity analysis."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit, logit

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import read_estimator
from sksmi._impute.encode.coding import Coding, LabelCoding, NumberCoding
from sksmi._impute.run import Run
from sksmi._impute.summary import rows_by_name
from sksmi._options import listing
from sksmi._typing import Array, ColumnName


def shifted(
    run: Run, column: ColumnName, shifts: Sequence[float], where: Array
) -> Iterator[Analysis]:
    """Yield the imputed analysis for each shift of the imputed values in the rows of a mask.

    A number moves in its own units, and stops at its bounds. A two-valued column moves in log odds.
    """
    j = shiftable_row(run, column)
    coding = run.plan.layout.columns[j].coding
    draws = run.draws[j]
    is_moved = moved_values(run, j, where)
    if isinstance(coding, NumberCoding):
        low = lowest_shifted_value(run, column)
        high = coding.limits[1]
        for shift in shifts:
            yield run.completed({j: np.where(is_moved, np.clip(draws + shift, low, high), draws)})
        return
    probabilities = np.array([trace.probabilities.get(j, trace.last[j]) for trace in run.traces])
    uniforms = _uniforms_behind(run, j, probabilities)
    sign = 1 if _second_is_the_event(run, column, coding) else -1
    for shift in shifts:
        redrawn = uniforms < expit(logit(probabilities) + sign * shift)
        yield run.completed({j: np.where(is_moved & bool(shift), redrawn, draws)})


def shiftable_row(run: Run, column: ColumnName) -> int:
    """Return a column's row of the matrix, if its draws can be shifted."""
    inputs = run.problem.inputs
    j = rows_by_name(run.problem).get(column)
    if j is None or (column in inputs.sources_of_y and not inputs.y_is_a_column):
        raise ValueError(
            f"Column {column!r} is not drawn by the imputer, so it cannot be shifted. If the "
            "formula's left side transforms it, compute that column beforehand and shift it."
        )
    if j in run.plan.layout.derived:
        raise ValueError(f"Column {column!r} is derived. Shift a column that it is computed from.")
    coding = run.plan.layout.columns[j].coding
    if coding.n_levels not in (0, 2):
        raise ValueError(
            f"Column {listing([column])} is drawn as a category of {coding.n_levels} levels, since "
            f"{coding.reason}. Only a number or a column of two values can be shifted: merge its "
            "levels into two."
        )
    return j


def moved_values(run: Run, j: int, where: Array) -> Array:
    """Mark the imputed values in a mask of rows, but for those that their cluster determines."""
    rows = run.plan.table.missing_rows[j]
    return where[rows] & np.isnan(run.plan.matrix[j, rows])


def lowest_shifted_value(run: Run, column: ColumnName) -> float:
    """Return a number's lower bound; or its least value, if the analysis may fail at a bound of 0.

    That is so if the column enters a function, or is a y that must be positive.
    """
    j = shiftable_row(run, column)
    coding = run.plan.layout.columns[j].coding
    assert isinstance(coding, NumberCoding)
    analysis = run.problem.inputs.analysis
    factors = analysis.formula_or_empty.factors
    arguments = set().union(
        *(factor.columns.values() for factor in factors if not factor.is_column),
        *run.problem.codebook.sources_by_name.values(),
    )
    family = read_estimator(analysis.estimator).family
    arguments.update(analysis.outcome_columns if family and family.power >= 2 else ())
    least_observed = coding.support.values[0]
    if column in arguments and coding.limits[0] == 0 < least_observed:
        return min(least_observed, run.draws[j].min())
    return coding.limits[0]


def _uniforms_behind(run: Run, j: int, probabilities: Array) -> Array:
    """Draw for each imputed value a uniform number that would have led to it.

    The rows of a cluster share theirs, if the column belongs to the clusters.
    """
    layout = run.plan.layout
    level = layout.columns[j].level
    n_rows = run.plan.matrix.shape[1]
    units = np.arange(n_rows) if level is None else layout.clusterings[level].codes
    noise = np.random.default_rng(run.unused_seeds).random((len(run.traces), n_rows))
    noise = noise[:, units[run.plan.table.missing_rows[j]]]
    below = noise * probabilities
    above = probabilities + noise * (1 - probabilities)
    return np.where(run.draws[j] == 1, below, above)


def _second_is_the_event(run: Run, column: ColumnName, coding: Coding) -> bool:
    """A logistic model sorts its classes, whatever the order of their categories."""
    analysis = run.problem.inputs.analysis
    if not isinstance(coding, LabelCoding):  # it is drawn as one with its complement
        return column != coding.name
    if column not in analysis.outcome_columns or read_estimator(analysis.estimator).kind:
        return True
    first, second = coding.levels
    return bool(first < second)

"""Shift one column's draws after the chains have run, for an analysis of sensitivity."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit, logit

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import read_estimator
from sksmi._impute.plan.coding import Coding, LabelCoding, NumberCoding
from sksmi._impute.plan.column import Route
from sksmi._impute.plan.summary import rows_by_name
from sksmi._impute.run import Run
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def shifted(
    run: Run, column: ColumnName, shifts: Sequence[float], where: Array
) -> Iterator[Analysis]:
    """Yield the completed analysis for each shift of the holes in the rows of a mask.

    A number moves in its own units, and stops at its bounds. A two-valued column moves in log odds.
    """
    inputs, scheme = run.inputs, run.job.scheme
    j = rows_by_name(inputs, run.book, scheme).get(column)
    if j is None or (column in inputs.sources_of_y and not inputs.y_is_a_column):
        raise ValueError(
            f"Column {column!r} is not drawn by the imputer, so it cannot be shifted. If the "
            "formula's left side transforms it, compute that column beforehand and shift it."
        )
    plan, rows = scheme.plans[j], run.job.table.gap_rows[j]
    coding, moves = plan.coding, where[rows] & np.isnan(run.job.matrix[j, rows])
    if plan.route is Route.DERIVED:
        raise ValueError(f"Column {column!r} is derived. Shift a column that it is computed from.")
    if not isinstance(coding, NumberCoding) and coding.n_levels != 2:
        raise ValueError(
            f"Column {column!r} is a category of {coding.n_levels} levels, and only a number or a "
            "column of two values can be shifted. Merge its levels into two."
        )
    analysis, made = inputs.analysis, run.record["derived"]
    used = {*analysis.model_columns, *analysis.outcome_columns}
    if column not in used.union(*(made.get(name, ()) for name in used)):
        message = (
            f"The analysis does not use {column!r}, so shifting it changes nothing. If one of its "
            "columns is computed from it, declare that with MultipleImputer(derived=...)."
        )
        emit([ImputationWarning(message)])
    draws = run.draws[j]
    if isinstance(coding, NumberCoding):
        low, high = coding.limits
        if low == 0 < coding.support.values[0] and _may_fail_at_zero(run, column):
            low = min(coding.support.values[0], draws.min())
            if np.any(draws[:, moves] + min(shifts) < low):
                message = (
                    f"Shifted values of {column!r} stop at {low:.3g}, since the analysis may not "
                    "be defined at zero. So the lowest shifts act only in part. To choose that "
                    "limit, declare a positive one with MultipleImputer(bounds=...)."
                )
                emit([ImputationWarning(message)])
        for shift in shifts:
            yield run.completed({j: np.where(moves, np.clip(draws + shift, low, high), draws)})
        return
    # Each hole gets a uniform number that would have led to its draw, and keeps it for all shifts.
    chances = np.array([trace.chances.get(j, trace.last[j]) for trace in run.traces])
    units = np.arange(len(where)) if plan.level is None else scheme.levels[plan.level].codes
    spread = np.random.default_rng(run.spare_seeds).random((len(draws), len(where)))[:, units[rows]]
    uniforms = np.where(draws == 1, spread * chances, chances + spread * (1 - chances))
    sign = 1 if _second_is_the_event(run, column, coding) else -1
    for shift in shifts:
        new = uniforms < expit(logit(chances) + sign * shift)
        yield run.completed({j: np.where(moves & bool(shift), new, draws)})


def _second_is_the_event(run: Run, column: ColumnName, coding: Coding) -> bool:
    """A logistic model sorts its classes, whatever the order of their categories."""
    analysis = run.inputs.analysis
    if not isinstance(coding, LabelCoding):  # it is drawn as one with its complement
        return column != coding.name
    if column not in analysis.outcome_columns or read_estimator(analysis.estimator).kind:
        return True
    first, second = coding.levels
    return bool(first < second)


def _may_fail_at_zero(run: Run, column: ColumnName) -> bool:
    """Tell whether the column enters a function, or is a y that must be positive."""
    analysis = run.inputs.analysis
    factors = analysis.formula.factors if analysis.formula else []
    in_functions = [factor.columns.values() for factor in factors if not factor.is_column]
    if any(column in own for own in (*in_functions, *run.record["derived"].values())):
        return True
    family = read_estimator(analysis.estimator).family
    return column in analysis.outcome_columns and family is not None and family.power >= 2

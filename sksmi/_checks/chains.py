"""Warnings about what the imputer's chains did, and about draws that rest on the model alone."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import stats

from sksmi._impute.chain import Trace
from sksmi._impute.demands import can_bias
from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.plan.balancing import FEW_MISSING, NO_OVERLAP
from sksmi._impute.plan.plan import Plan
from sksmi._impute.run import Run
from sksmi._impute.shifting import lowest_shifted_value, moved_values, shiftable_row
from sksmi._impute.summary import names_by_row
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import ImputationWarning

_STUCK = 0.5
"""Chains have not mixed if, beyond chance, they end this much closer to their own start than to
another chain's, in squared distance."""
_FEWEST_MOVES = 30
_DRIFT = 0.5
_DRIFT_LEVEL = 2e-4
"""A drift matters if it is this share of the chains' spread or of an error, and this rare."""


def check_chains(run: Run) -> Iterator[ImputationWarning]:
    """Yield the warnings about a finished run."""
    return map(ImputationWarning, _messages(run))


def _messages(run: Run) -> Iterator[str]:
    """Yield a message for chains that drift or have not mixed, and for each failure to balance."""
    plan = run.plan
    names = [known[0] for known in names_by_row(run.problem)]
    if not plan.balance.odds and _drifts(run.traces):  # a tilt moves them on purpose
        yield (
            "The model's coefficients still drift at the end of the chains, so they may be "
            "biased. Raise the imputer's max_iter."
        )
    if stuck := [names[j] for j in sorted(plan.layout.drawn) if _is_stuck(run, j)]:
        yield (
            f"The chains have not mixed for {listing(stuck)}: the imputed values stay close to "
            "where they started, so p-values may be wrong. Raise max_iter, drop columns that "
            "nearly repeat others, or declare them with derived=."
        )
    is_demanded = run.options.balance != "auto"
    for j, obstacle in plan.balance.obstacles.items():
        matters = obstacle != FEW_MISSING
        if matters and _is_unobserved_in_a_level(plan, j):
            obstacle = NO_OVERLAP
        if obstacle == NO_OVERLAP or (is_demanded and matters):
            yield _cannot_balance(names[j], obstacle, plan.layout.columns[j].coding.n_levels)
    for j in plan.balance.pvalues.keys() - plan.balance.obstacles.keys():
        if _is_unobserved_in_a_level(plan, j):
            yield _cannot_balance(names[j], NO_OVERLAP, plan.layout.columns[j].coding.n_levels)


def _cannot_balance(name: ColumnName, obstacle: str, n_levels: int) -> str:
    probe = "sksmi.inference.sensitivity" if n_levels <= 2 else "complete cases"
    return (
        f"Column {name!r} cannot be balanced: {obstacle}. So the result rests on the imputation "
        f"model being right. See how much it depends on that with {probe}, or accept it with "
        "MultipleImputer(balance=False)."
    )


def _is_unobserved_in_a_level(plan: Plan, j: int) -> bool:
    """True if a covariate was never observed in a sizeable level of one of the model's categories.

    A y that was not has its own warning.
    """
    assert plan.analysis_model is not None
    covariates = plan.analysis_model.covariates
    is_observed = ~np.isnan(plan.matrix)
    for k in covariates if j in covariates else ():
        if plan.table.codings[k].n_levels:
            codes = plan.matrix[k, is_observed[k]].astype(int)
            n_observed = np.bincount(codes, is_observed[j, is_observed[k]])
            if can_bias(np.bincount(codes)[n_observed == 0].max(initial=0), len(is_observed.T)):
                return True
    return False


def _is_stuck(run: Run, j: int) -> bool:
    """True if a column's imputed values stay close to where each chain started them.

    The √n rows in which chains differ most are set aside, since so few cannot matter.
    """
    column = run.plan.layout.columns[j]
    first = np.array([trace.first[j] for trace in run.traces])
    from_same_start = run.draws[j] - first
    from_other_start = run.draws[j] - np.roll(first, 1, axis=0)
    least_move = 0.0
    if isinstance(column.coding, NumberCoding):
        least_move = 1e-3 * column.coding.scales[0].sd  # values that others determine cannot move
    else:
        from_same_start = np.sign(from_same_start)
        from_other_start = np.sign(from_other_start)
    excess = np.sum(from_other_start**2 - from_same_start**2, axis=0)
    rows = np.argsort(-excess)[int(np.sqrt(run.plan.matrix.shape[1])) :]
    n_moves = np.sum(np.abs(from_other_start[:, rows]) > least_move)
    two_errors = np.exp(-2 * np.sqrt(3 / max(n_moves, 1)))
    limit = _STUCK * two_errors * np.sum(from_other_start[:, rows] ** 2)
    is_close = np.sum(from_same_start[:, rows] ** 2) < limit
    return bool(is_close and n_moves >= _FEWEST_MOVES and column.level is None)


def _drifts(traces: Sequence[Trace]) -> bool:
    """True if the analysis model's coefficients move one way, from the second third to the last."""
    third = len(traces[0].estimates) // 3
    if third < 2 or len(traces) < 3:
        return False
    paths, errors = np.moveaxis(np.array([trace.estimates for trace in traces]), 2, 0)
    moves = paths[:, -third:].mean(axis=1) - paths[:, -2 * third : -third].mean(axis=1)
    by_chance = stats.t.isf(_DRIFT_LEVEL / paths.shape[2], len(paths) - 1) * stats.sem(moves)
    spread = paths[:, -third:].std(axis=0, ddof=1).mean(axis=0)
    scale = np.maximum(spread, errors.mean(axis=(0, 1)))
    return bool(np.any(np.abs(moves.mean(axis=0)) > np.maximum(by_chance, _DRIFT * scale) + 1e-8))


def check_shifts(
    run: Run, column: ColumnName, shifts: Sequence[float], where: Array
) -> Iterator[ImputationWarning]:
    """Warn of shifts that change nothing, or less than they say."""
    j = shiftable_row(run, column)
    analysis = run.problem.inputs.analysis
    sources = run.problem.codebook.sources_by_name
    used = {*analysis.model_columns, *analysis.outcome_columns}
    if column not in used.union(*(sources.get(name, ()) for name in used)):
        yield ImputationWarning(
            f"The analysis does not use {column!r}, so shifting it changes nothing. If one of its "
            "columns is computed from it, declare that with MultipleImputer(derived=...)."
        )
    coding = run.plan.layout.columns[j].coding
    if coding.n_levels:
        return
    low = lowest_shifted_value(run, column)
    moved = run.draws[j][:, moved_values(run, j, where)]
    if low > coding.limits[0] and np.any(moved + min(shifts) < low):
        yield ImputationWarning(
            f"Shifted values of {column!r} stop at {low:.3g}, since the analysis may not be "
            "defined at zero. So the lowest shifts act only in part. To choose that limit, declare "
            "a positive one with MultipleImputer(bounds=...)."
        )

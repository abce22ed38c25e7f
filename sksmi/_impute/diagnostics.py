"""Warnings about what the chains did, and about draws that rest on the model alone."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy import stats

from sksmi._glm.rank import independent_columns
from sksmi._impute.chain import Trace
from sksmi._impute.job import Job
from sksmi._impute.pilots import FEW_HOLES, NO_OVERLAP
from sksmi._impute.plan.coding import LabelCoding, NumberCoding
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi.exceptions import ImputationWarning

_STUCK = 0.5
"""Chains have not mixed if, beyond chance, they end this much closer to their own start than to
another chain's, in squared distance."""
_FEWEST_MOVES = 30
_AT_THE_LIMIT = 0.9
"""A share of the way from the last observed value to the farthest draw that is allowed."""
_DRIFT, _RARE, _FEWEST_CHAINS = 0.5, 2e-4, 3
"""A drift matters if it is this share of the chains' spread or of an error, and this rare."""


def doubts_about_chains(
    job: Job, traces: Sequence[Trace], names: Mapping[int, ColumnName], *, must_balance: bool
) -> list[ImputationWarning]:
    """``names`` are those by which the user knows the columns."""
    plans, messages = job.scheme.plans, list(_levels_without_y(job)) or list(_terms_without_y(job))
    if not any(plan.odds for plan in plans) and _drifts(traces):  # a tilt moves them on purpose
        messages.append(
            "The model's coefficients still drift at the end of the chains, so they may be "
            "biased. Raise the imputer's max_iter."
        )
    if stuck := [names[j] for j in _unmixed(job, traces)]:
        messages.append(
            f"The chains have not mixed for {listing(stuck)}: the imputed cells stay close to "
            "where they started, so p-values may be wrong. Raise max_iter, drop columns that "
            "nearly repeat others, or declare them with derived=."
        )
    if held := [names[j] for j in job.under_model if _is_held_back(job, j, traces)]:
        messages.append(
            f"To explain y in some rows, {listing(held)} would have to lie over one observed range "
            "beyond its observed values. No draw goes so far, so those rows may bias the result "
            "badly. Check the most extreme y, or put the column and y on a log scale."
        )
    for j, plan in enumerate(plans):
        reason = plan.unbalanced
        if reason == NO_OVERLAP or (must_balance and reason not in (None, FEW_HOLES)):
            probe = "sksmi.inference.sensitivity" if plan.coding.n_levels <= 2 else "complete cases"
            messages.append(
                f"Column {names[j]!r} cannot be balanced: {reason}. So the result rests on the "
                f"imputation model being right. See how much it depends on that with {probe}, or "
                "accept it with MultipleImputer(balance=False)."
            )
    return [ImputationWarning(message) for message in messages]


def _levels_without_y(job: Job) -> Iterator[str]:
    target, table = job.target, job.table
    if target is None or not target.y_has_holes:
        return
    for j in sorted(target.covariates):
        if isinstance(coding := table.codings[j], LabelCoding) and not job.scheme.plans[j].sources:
            with_y = table.matrix[j, ~table.gaps[target.y_column]]
            if len(lacking := np.setdiff1d(np.arange(coding.n_levels), with_y)):
                yield (
                    f"y is never observed where {coding.name!r} is "
                    f"{listing(coding.levels[lacking])}, so nothing tells its imputed values "
                    "there, or the level's coefficient. Merge it with another, or drop its rows."
                )


def _terms_without_y(job: Job) -> Iterator[str]:
    """Name the terms, such as a cell of an interaction, on which no observed y bears."""
    target = job.target
    if target is None or not target.y_has_holes:
        return
    design = np.nan_to_num(target.design)
    seen = design[:, ~job.table.gaps[target.y_column]]
    every, told = (set(independent_columns(own.T)[0]) for own in (design, seen))
    if lost := [name for i, name in enumerate(target.names) if i in every - told]:
        yield (
            f"y is never observed in the rows that would tell {listing(lost)}, so those estimates "
            "come from the imputation model alone. Drop the rows or the terms."
        )


def _is_held_back(job: Job, j: int, traces: Sequence[Trace]) -> bool:
    """Tell whether the chains agree on a cell at the limit of the draws, where that is no bound."""
    if not isinstance(coding := job.table.codings[j], NumberCoding):
        return False
    support, means = coding.support, np.mean([trace.last[j] for trace in traces], axis=0)
    sides = zip(support.values[[0, -1]], support.reach, coding.limits, strict=True)
    return any(
        limit not in (seen, bound) and np.any((means - seen) / (limit - seen) > _AT_THE_LIMIT)
        for seen, limit, bound in sides
    )


def _unmixed(job: Job, traces: Sequence[Trace]) -> Iterator[int]:
    """Yield the columns whose cells stay close to where each chain started them."""
    for j in job.scheme.order:
        plan = job.scheme.plans[j]
        first, last = np.array([[trace.first[j], trace.last[j]] for trace in traces]).swapaxes(0, 1)
        own, other = last - first, last - np.roll(first, 1, axis=0)
        if plan.coding.n_levels:
            own, other = np.sign(own), np.sign(other)
        # Cells that the observed ones determine have nowhere to move.
        moves = np.abs(other) > 1e-3 * getattr(plan.coding, "scale", 1)
        margin = np.exp(-2 * np.sqrt(3 / max(moves.sum(), 1)))  # two standard errors of the ratio
        is_stuck = np.sum(own**2) < _STUCK * margin * np.sum(other**2)
        if is_stuck and moves.sum() >= _FEWEST_MOVES and plan.level is None:
            yield j


def _drifts(traces: Sequence[Trace]) -> bool:
    """Tell whether the model's coefficients still move one way, in the last two thirds."""
    if (third := len(traces[0].estimates) // 3) < 2 or len(traces) < _FEWEST_CHAINS:
        return False
    paths, errors = np.moveaxis(np.array([trace.estimates for trace in traces]), 2, 0)
    moves = paths[:, -third:].mean(axis=1) - paths[:, -2 * third : -third].mean(axis=1)
    error = stats.t.isf(_RARE / paths.shape[2], len(paths) - 1) * stats.sem(moves)
    spread = paths[:, -third:].std(axis=0, ddof=1).mean(axis=0)
    scale = np.maximum(spread, errors.mean(axis=(0, 1)))
    return bool(np.any(np.abs(moves.mean(axis=0)) > np.maximum(error, _DRIFT * scale) + 1e-8))

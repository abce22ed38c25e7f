"""Short trial chains, which show which columns are closely tied, and which need balancing."""

from dataclasses import replace

import numpy as np

from sksmi._data.copies import indicator_name
from sksmi._impute.demands import can_bias
from sksmi._impute.evidence.balance import MOST_SCORES, balanced_terms
from sksmi._impute.iterative import run_chains
from sksmi._impute.job import Job
from sksmi._impute.plan.column import Part, Route, Scheme
from sksmi._impute.plan.routes import with_parts
from sksmi._impute.plan.scheme import in_blocks
from sksmi._impute.plan.table import Incomplete
from sksmi._impute.state import State
from sksmi._parallel import Workers
from sksmi._typing import Array

_ROUNDS_FOR_TIES, _ROUNDS_FOR_CHECKS = 1, 4
_LEVEL = 0.1
"""A column is balanced if the p-value of its check is below this."""
_PLAINLY_WRONG = 2e-4
"""A check that fails so clearly shows that the table does not follow the models. Then all columns
are balanced, and from the linear chain, whose matching assumes less than the analysis model."""
_ROWS_FOR_LEVELS = 2000
"""With fewer observed rows, both levels fall with the cube of their number. A bias shrinks with the
sample, the noise of a tilt grows, and the check's smallest p-values come too easily."""
_MOST_CHECKED = 10
"""If more of the model's columns have enough holes, as in a wide selection, none is checked."""
NO_OVERLAP = "almost no observed row resembles its holes"
FEW_HOLES = "too few holes to matter"
_FEWEST_CLUSTERS, _ROWS_PER_SCORE = 30, 20
"""With fewer clusters, or fewer observed rows for each score, a tilt would be mostly noise."""


def untie(table: Incomplete, matrix: Array, scheme: Scheme, seed: int) -> Scheme:
    """Return the scheme with closely tied columns in blocks."""
    gaps = np.isnan(matrix)
    if not np.any(gaps[scheme.order].sum(axis=0) > 1):
        return scheme
    job = Job(table, matrix, with_parts(scheme, matrix, None), _ROUNDS_FOR_TIES)
    state = State(scheme, matrix, job.Z, table)
    for j, draws in run_chains(job, [seed], Workers())[0].last.items():
        state.put({j: draws}, table.gap_rows[j])
    return in_blocks(scheme, state.matrix, gaps)


def check_balance(job: Job, balance: bool | str, seed: int, *, has_visits: bool) -> Scheme:
    """Return the scheme that says of each of the model's columns whether it is balanced."""
    scheme, target = job.scheme, job.target
    assert target is not None
    own = [j for j in scheme.order if j in target.covariates or j == target.y_column]
    reasons = {j: _obstacle(job, j, has_visits=has_visits) for j in own}
    free = [j for j in own if reasons[j] is None]
    if balance == "auto" and len(free) > _MOST_CHECKED:
        reasons, free = reasons | dict.fromkeys(free, "too many incomplete columns to check"), []
    if not free:
        return scheme.setting("unbalanced", reasons)
    parts = tuple(part for j in free for part in _parts_to_balance(job, j))
    pilot = replace(job, rounds=min(_ROUNDS_FOR_CHECKS, job.rounds), checked=parts)
    checks = run_chains(pilot, [seed], Workers())[0].checks
    largest = {own.part.column: own for own in sorted(checks, key=lambda c: len(c.part.cells.rows))}
    pvalues = {}
    for j, check in largest.items():  # Bonferroni's rule joins a column's visits
        alike = [c for c in checks if (c.part.column, c.part.absent) == (j, check.part.absent)]
        pvalues[j] = min(len(alike) * min(c.pvalue for c in alike), 1)
    reasons |= {j: NO_OVERLAP for j, check in largest.items() if not check.has_overlap}
    free = [j for j in free if reasons[j] is None]
    strictness = np.minimum(np.sum(~job.table.gaps, axis=1) / _ROWS_FOR_LEVELS, 1) ** 3
    if any(pvalues[j] < _PLAINLY_WRONG * strictness[j] for j in free):
        scheme = scheme.setting("route", dict.fromkeys(free, Route.LINEAR))
    elif balance == "auto" and not has_visits:
        # With visits the check sees too little, and a model of means seldom holds given the person.
        free = [j for j in free if pvalues[j] < _LEVEL * strictness[j]]
    odds = {
        j: {own.part.kind: own.odds for own in checks if own.part.column == j and own.has_overlap}
        for j in free
    }
    return scheme.setting("unbalanced", reasons).setting("check", pvalues).setting("odds", odds)


def _obstacle(job: Job, j: int, *, has_visits: bool) -> str | None:
    """Say why a column's balance cannot be checked, if it cannot."""
    scheme, target = job.scheme, job.target
    assert target is not None
    plan = scheme.plans[j]
    if not _matters(job.table.gap_rows[j], job):
        return FEW_HOLES
    if indicator_name(plan.coding.name) in (own.coding.name for own in scheme.plans):
        return "the table has the indicator of its holes"
    if _is_unseen_in_a_level(job, j):
        return NO_OVERLAP
    if plan.level is not None:
        return "it is drawn once for each cluster"
    if has_visits and plan.route is not Route.MODEL:  # its own models assume little
        return "it is drawn visit by visit"
    if plan.estimator is not None:
        return "your estimator draws it"
    if plan.excuse:
        return "a derived column ties it to y or to other rows"
    if scheme.levels and len(scheme.levels[0].sizes) < _FEWEST_CLUSTERS:
        return "too few clusters"
    if target.has_small_strata:
        return "the strata are too small"
    if not _can_fit_tilt(job, j, np.sum(~job.table.gaps[j])):
        return "too many terms for its observed rows"
    if _parts_to_balance(job, j):
        return None
    return "too few rows at each visit" if has_visits else "it is drawn jointly with tied columns"


def _can_fit_tilt(job: Job, j: int, n_seen: int | np.integer) -> bool:
    assert job.target is not None
    n_scores = len(balanced_terms(job.target, j)) * job.target.likelihood.n_predictors
    return bool(n_scores <= MOST_SCORES and n_scores * _ROWS_PER_SCORE <= n_seen)


def _is_unseen_in_a_level(job: Job, j: int) -> bool:
    """Tell whether a covariate was never observed in a sizeable level of one of the model's
    categories. A y that was not has its own warning."""
    assert job.target is not None
    gaps, covariates = job.table.gaps, job.target.covariates
    for k in (k for k in covariates if j in covariates and job.table.codings[k].n_levels):
        codes = job.matrix[k, ~gaps[k]].astype(int)
        sizes, seen = np.bincount(codes), np.bincount(codes, ~np.isnan(job.matrix[j, ~gaps[k]]))
        if can_bias(sizes[seen == 0].max(initial=0), job.matrix.shape[1]):
            return True
    return False


def _parts_to_balance(job: Job, j: int) -> list[Part]:
    """A row's score needs all of the model's columns, so none of them may wait to be drawn."""
    assert job.target is not None
    model = job.target.covariates | job.target.outcome
    return [
        own
        for own in job.scheme.plans[j].parts
        if model.isdisjoint(own.absent) and _matters(own.cells.rows, job)
        if _can_fit_tilt(job, j, len(own.seen(job.table.gaps)))
    ]


def _matters(holes: Array, job: Job) -> bool:
    return bool(can_bias(len(holes), job.matrix.shape[1]))

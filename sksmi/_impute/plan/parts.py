"""Split each column's holes into parts, each with the rows and the predictors of its model."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from sksmi._impute.plan.column import Cells, Part, Route, Scheme
from sksmi._impute.plan.target import Target
from sksmi._typing import Array


def round_parts(scheme: Scheme, j: int, gaps: Array, learn: Array) -> Iterator[Part]:
    """Split a column's holes by which of the columns that it waits for are missing too."""
    rows, later = np.flatnonzero(gaps[j]), scheme.plans[j].waits_for
    if not later:
        yield _part(scheme, j, (), rows, learn)
        return
    patterns, which = np.unique(gaps[later][:, rows].T, axis=0, return_inverse=True)
    for i, pattern in enumerate(patterns):
        absent = tuple(compress(later, pattern))
        yield replace(_part(scheme, j, absent, rows[which.ravel() == i], learn), absent=absent)


def first_part(scheme: Scheme, j: int, gaps: Array, learn: Array) -> Part:
    """Return a column's first draw, from those that are complete or come before it."""
    unknown = {*scheme.order[scheme.rank[j] :], *scheme.derived}
    return _part(scheme, j, unknown, np.flatnonzero(gaps[j]), learn)


def _part(scheme: Scheme, j: int, without: Collection[int], rows: Array, learn: Array) -> Part:
    predictors = tuple(k for k in scheme.plans[j].predictors if k not in without)
    return Part(
        j, (j, predictors), Cells(rows, rows), learn, predictors, scheme.slots_of(predictors)
    )


def in_clusters(part: Part, scheme: Scheme, matrix: Array, Z: Array, depth: int) -> Part:
    """Draw a clusters' column once for each. Give the levels above it random intercepts.

    Only the outermost ``depth`` levels get those. ``Z`` holds the predictors of ``matrix``.
    """
    level, column = scheme.plans[part.column].level, matrix[part.column]
    above = scheme.levels[: depth if level is None else level]
    means = tuple((each, each.worth_a_mean(Z[part.slots], column)) for each in above)
    if level is None:
        return replace(part, intercepts=means)
    clustering, rows = scheme.levels[level], part.cells.rows
    drawn, unit = np.unique(clustering.codes[rows], return_inverse=True)
    return replace(
        part,
        cells=Cells(rows, clustering.firsts[drawn], unit),
        learn=np.intersect1d(clustering.firsts, part.learn),
        averaged_in=clustering,
        intercepts=means,
    )


def under_model(part: Part, scheme: Scheme, target: Target, helpers: Sequence[int]) -> Part:
    """Narrow a part to the covariates, since y and the helpers weigh its candidates instead.

    A helper that belongs to the clusters is a covariate: its rows do not count separately.
    """
    plans, j, absent = scheme.plans, part.column, part.absent
    later = {k for k in target.helpers if plans[k].level is None} | set(target.outcome)
    later |= {k for k in scheme.derived if plans[k].sources & later}
    followers = tuple(
        k
        for k in absent
        if plans[k].route is Route.MODEL
        and plans[k].level is None
        and target.y_column not in (j, k)
        if not (plans[j].coding.n_levels or plans[k].coding.n_levels)
    )
    narrow = _part(scheme, j, later.union(followers), part.cells.rows, np.arange(len(target.y)))
    return replace(
        narrow,
        key=(j, absent, Route.MODEL),
        is_under_model=True,
        logs=tuple(k for k in narrow.predictors if plans[k].log_scale),
        absent=part.absent,
        followers=followers,
        helpers=tuple(k for k in helpers if k not in absent and plans[j].level is None),
    )

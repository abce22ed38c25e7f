"""Plan the linear chain: which column is drawn when, at which level, and from which others."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.options import Options
from sksmi._impute.plan.coding import Coding
from sksmi._impute.plan.column import ColumnPlan, Route, Scheme
from sksmi._impute.plan.relations import PredictorCorrelations, find_blocks
from sksmi._limits import MAX_CELLS, MAX_PREDICTORS, check_limit
from sksmi._typing import Array

_MOST_PREDICTORS, _FEWEST_ROWS_EACH = 250, 4
_USUAL_LIMIT, _LEAST_LIMIT = 25, 5
"""A table is too wide for full models if it has more than 250 predictors, or fewer than four
rows for each. A model then takes at most 25 columns, and fewer if rows are scarce."""
_WORKING_COPIES = 4
"""Of the predictors, that one chain needs at once."""


def lay_out(
    codings: Sequence[Coding],
    sources: Mapping[int, frozenset[int]],
    matrix: Array,
    levels: list[Clustering],
    options: Options,
) -> Scheme:
    """Return the scheme in which each column has its place and level, and none is drawn yet."""
    edges = np.cumsum([0, *(coding.width for coding in codings)])
    plans = [
        ColumnPlan(
            coding,
            np.arange(*own),
            Route.DERIVED if j in sources else Route.GIVEN,
            estimator=options.estimator if coding.method == "bootstrap" else None,
            sources=sources.get(j, frozenset()),
            level=next((i for i, each in enumerate(levels) if each.is_constant(matrix[j])), None),
        )
        for j, (coding, own) in enumerate(zip(codings, pairwise(edges), strict=True))
    ]
    return Scheme(plans, [], levels)


def drawing(
    scheme: Scheme, columns: Iterable[int], matrix: Array, forced: Sequence[int], limit: int | None
) -> Scheme:
    """Return the scheme that draws ``columns``, from ``forced`` and at most ``limit`` others.

    The least missing come first, so that dropout is drawn exactly from the start.
    """
    plans, counts = scheme.plans, np.isnan(matrix).sum(axis=1)
    order = sorted(set(columns) - set(scheme.derived), key=lambda j: (counts[j], j))
    if not order:
        return scheme
    (p, n), width = matrix.shape, plans[-1].slots[-1] + 1
    check_limit("predictors, dummies included", width, MAX_PREDICTORS, "Impute fewer columns.")
    fix = "Group the levels of the largest categories, or impute fewer columns."
    check_limit("cells of working memory", _WORKING_COPIES * width * n, MAX_CELLS, fix)
    if limit is None and p > _USUAL_LIMIT and width > min(_MOST_PREDICTORS, n / _FEWEST_ROWS_EACH):
        limit = min(_USUAL_LIMIT, max(n // (2 * _FEWEST_ROWS_EACH), _LEAST_LIMIT))
    correlations, predictors = None, {}
    for j in order:
        free = np.ones(p, dtype=bool)
        free[[j, *forced, *(k for k in scheme.derived if j in plans[k].sources)]] = False
        always = [k for k in forced if k != j and j not in plans[k].sources]
        if limit is None or free.sum() <= limit:
            chosen = np.flatnonzero(free).tolist()
        else:
            correlations = correlations or correlations_of(scheme, matrix)
            chosen = correlations.most_useful(j, free, always, limit)
        predictors[j] = chosen + always
    scheme = scheme.setting("route", dict.fromkeys(order, Route.LINEAR))
    return replace(scheme.setting("predictors", predictors), order=order)


def correlations_of(scheme: Scheme, matrix: Array) -> PredictorCorrelations:
    return PredictorCorrelations(scheme.code(matrix), [plan.slots for plan in scheme.plans])


def in_blocks(scheme: Scheme, completed: Array, gaps: Array | None) -> Scheme:
    """Return the scheme that draws closely tied columns jointly, as `relations` explains."""
    plans, rank = scheme.plans, scheme.rank
    labels = {j for j in scheme.order if plans[j].coding.n_levels}
    predictors = {j: plans[j].predictors for j in scheme.order}
    found = correlations_of(scheme, completed)
    blocks, loose = find_blocks(found, scheme.order, predictors, gaps, labels)
    scheme = scheme.setting("is_loose", dict.fromkeys(loose, True))
    pairs = [(j, k) for block in blocks for j, own in block.waits_for(rank).items() for k in own]
    return _ordered(scheme, [j for block in blocks for j in block.in_order(rank)], pairs)


def putting_first(scheme: Scheme, columns: Collection[int]) -> Scheme:
    """Return the scheme that draws some columns first, so that those tied to them follow."""
    pairs = [(j, k) for j in scheme.order for k in scheme.plans[j].waits_for]
    return _ordered(scheme, [*columns, *(j for j in scheme.order if j not in columns)], pairs)


def _ordered(scheme: Scheme, order: list[int], ties: Iterable[tuple[int, int]]) -> Scheme:
    """Of two tied columns the first waits for the second, unless it is drawn for clusters."""
    scheme = replace(scheme, order=order)
    waits_for: dict[int, list[int]] = {j: [] for j in order}
    for pair in ties:
        first, second = sorted(pair, key=scheme.rank.__getitem__)
        if scheme.plans[first].level is None:
            waits_for[first].append(second)
    return scheme.setting("waits_for", waits_for)

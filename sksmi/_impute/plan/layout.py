"""Lay out a table for chained equations: each column's slots, its level and its predictors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.encode.coding import Coding
from sksmi._impute.plan.blocks import layout_correlations
from sksmi._impute.plan.plan import ColumnLayout, TableLayout
from sksmi._limits import MAX_CELLS, MAX_PREDICTORS, check_limit
from sksmi._typing import Array, Estimator

_MOST_PREDICTORS = 150
_ROWS_FOR_FULL_MODELS = 4
"""A table is too wide for full models if it has more predictors, or fewer rows for each."""
_WIDE_LIMIT = 25
"""A model then takes at most so many columns; if rows are scarce, fewer."""
_WORKING_COPIES = 4
"""Of the predictors, that one chain needs at once."""


def lay_out(
    codings: Sequence[Coding],
    sources: Mapping[int, frozenset[int]],
    levels: Sequence[int | None],
    clusterings: list[Clustering],
    estimator: Estimator,
) -> TableLayout:
    """Return the layout in which each column has its slots and its level, and none is drawn."""
    edges = np.cumsum([0, *(coding.width for coding in codings)])
    columns = [
        ColumnLayout(
            coding,
            np.arange(start, stop),
            estimator=estimator if coding.method == "bootstrap" else None,
            sources=sources.get(j),
            level=levels[j],
        )
        for j, (coding, (start, stop)) in enumerate(zip(codings, pairwise(edges), strict=True))
    ]
    return TableLayout(columns, clusterings, [])


def with_predictors(
    layout: TableLayout,
    columns: Iterable[int],
    matrix: Array,
    required: Collection[int],
    limit: int | None,
) -> TableLayout:
    """Return the layout that draws ``columns`` from the ``required`` ones and ``limit`` others.

    The least missing come first, so that a monotone pattern is drawn exactly from the start. A
    derived column never predicts its own sources.
    """
    n_missing = np.isnan(matrix).sum(axis=1)
    drawn = sorted(set(columns) - set(layout.derived), key=lambda j: (n_missing[j], j))
    if not drawn:
        return layout
    n_columns, n_rows = matrix.shape
    width = layout.columns[-1].slots[-1] + 1
    check_limit("predictors, dummies included", width, MAX_PREDICTORS, "Impute fewer columns.")
    remedy = "Group the levels of the largest categories, or impute fewer columns."
    check_limit("cells of working memory", _WORKING_COPIES * width * n_rows, MAX_CELLS, remedy)
    limit = limit or _default_limit(n_columns, width, n_rows)
    correlations = layout_correlations(layout, matrix)
    laid_out = list(layout.columns)
    for j in drawn:
        excluded = [j, *(k for k in layout.derived if laid_out[k].is_computed_from([j]))]
        always = [k for k in required if k not in excluded]
        candidates = np.delete(np.arange(n_columns), [*excluded, *always])
        chosen = correlations.most_useful([j], candidates, limit, given=always)
        laid_out[j] = replace(laid_out[j], predictors=(*sorted(chosen), *always))
    return TableLayout(laid_out, layout.clusterings, drawn)


def _default_limit(n_columns: int, width: int, n_rows: int) -> int:
    if n_columns <= _WIDE_LIMIT or width <= min(_MOST_PREDICTORS, n_rows / _ROWS_FOR_FULL_MODELS):
        return n_columns
    return min(_WIDE_LIMIT, n_rows // (2 * _ROWS_FOR_FULL_MODELS))


def constant_level(clusterings: Sequence[Clustering], column: Array) -> int | None:
    """Return the outermost level of clusters within which a column is constant, if any."""
    levels = (i for i, clustering in enumerate(clusterings) if clustering.is_constant(column))
    return next(levels, None)


def fill_cluster_constants(layout: TableLayout, matrix: Array) -> Array:
    """Fill the missing values of a cluster-level column from the other rows of their cluster."""
    filled = matrix.copy() if layout.clusterings else matrix
    for j, column in enumerate(layout.columns):
        if column.level is not None and column.sources is None:
            clustering = layout.clusterings[column.level]
            filled[j] = clustering.values(matrix[j])[clustering.codes]
    return filled

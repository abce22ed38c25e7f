"""Find columns that are a curve, a product or a cut of others, and were never declared so.

Chained equations keep exact sums by themselves. They would draw a square or a ratio apart from its
sources.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sksmi._impute.demands import can_bias
from sksmi._impute.encode.problem import Problem
from sksmi._impute.plan.plan import Plan
from sksmi._options import listing
from sksmi._typing import Array
from sksmi.exceptions import ImputationWarning

_SAMPLE = 30
"""A curve is judged on this many rows, spread over the column's distinct values."""
_FEWEST_VALUES = 10
"""A column with fewer would be an exact curve of too much; it may be a cut. A cut in turn needs
this many rows outside its commonest band, since fewer could lie apart from it by chance."""
_MOST_SOURCES = 10
_EXACT = 0.01
_ROUNDING = 1e-6
"""A curve must leave 1% of the error of a line, and the line must leave more than rounding."""


def check_relations(problem: Problem, plan: Plan) -> Iterator[ImputationWarning]:
    """Name each drawn column that is an exact function of others."""
    book = problem.codebook
    analysis = problem.inputs.analysis
    analysed = {book.row.get(name) for name in analysis.model_columns if analysis.y is not None}
    missing_mask = np.isnan(plan.matrix)
    is_source = np.zeros(len(missing_mask), dtype=bool)
    for j in sorted(plan.layout.drawn, reverse=True):
        if j >= len(book.codings) or is_source[j]:
            continue
        candidates = _possible_sources(plan, j, missing_mask, len(book.codings))
        coding = plan.layout.columns[j].coding
        observed = np.flatnonzero(~missing_mask[j])
        if not len(candidates):
            continue
        values, firsts = np.unique(plan.matrix[j, observed], return_index=True)
        if len(values) >= _FEWEST_VALUES and not coding.n_levels:
            rows = observed[firsts[np.linspace(0, len(values) - 1, _SAMPLE).astype(int)]]
            rows = np.union1d(rows, observed[:_SAMPLE])
            sources = _sources_of_curve(plan.matrix, j, candidates, rows)
        else:
            sources = _source_of_cut(plan, j, candidates, observed) if j in analysed else []
        if len(sources):
            is_source[sources] = True
            names = [plan.layout.columns[k].coding.name for k in sources]
            yield ImputationWarning(
                f"Column {coding.name!r} is an exact function of {listing(names)}, but would be "
                "drawn on its own, which breaks that relation and biases its effect. Declare it "
                f"with MultipleImputer(derived={{{coding.name!r}: ...}}), or write it in the "
                "formula."
            )


def _possible_sources(plan: Plan, j: int, missing_mask: Array, n_features: int) -> Array:
    """Return the numeric predictors that are observed wherever column j is; the most missing first.

    There are none if j has too few missing values to matter.
    """
    columns = plan.layout.columns
    predictors = [k for k in columns[j].predictors if k < n_features]
    numbers = np.array([k for k in predictors if columns[k].coding.n_levels <= 2], dtype=int)
    masks = missing_mask[numbers]
    is_observed_with_j = ~np.any(masks & ~missing_mask[j], axis=1)
    matters = can_bias(missing_mask[j].sum(), missing_mask.shape[1])
    candidates = numbers[is_observed_with_j & matters]
    return candidates[np.argsort(-missing_mask[candidates].sum(axis=1), kind="stable")]


def _source_of_cut(plan: Plan, j: int, candidates: Array, rows: Array) -> list[int]:
    """Return an incomplete number, if any, that gives the bands of column j when it is cut."""
    candidates = candidates[can_bias(np.isnan(plan.matrix[candidates]).sum(1), len(plan.matrix.T))]
    bands = plan.matrix[j, rows]
    counts = np.unique(bands, return_counts=True)[1]
    numbers = plan.matrix[np.ix_(candidates, rows[np.argsort(bands)])]
    starts = counts.cumsum() - counts
    lows = np.sort(np.minimum.reduceat(numbers, starts, axis=1))
    highs = np.sort(np.maximum.reduceat(numbers, starts, axis=1))
    # Unless two bands hold several values, the number is a code of the bands, or zero in one.
    is_finer = np.sum(highs > lows, axis=1) >= 2
    is_cut = is_finer & np.all(highs[:, :-1] < lows[:, 1:], axis=1)
    return candidates[is_cut & (len(bands) - counts.max() >= _FEWEST_VALUES)][:1].tolist()


@np.errstate(all="ignore")
def _sources_of_curve(matrix: Array, j: int, candidates: Array, rows: Array) -> list[int]:
    """Return the one or two columns, if any, from which column j follows exactly, not linearly."""
    candidates = candidates[:_MOST_SOURCES]
    X = matrix[np.ix_(candidates, rows)]
    singles = np.arange(len(X))[:, None]
    curves = [X * X, np.log(X), np.log1p(X), np.sqrt(X), 1 / X, np.exp(X), X**3]
    pairs = np.array(list(combinations(range(len(X)), 2)), dtype=int).reshape(-1, 2)
    a, b = X[pairs.T]
    products = [a * b, a / b, b / a, a / b**2, b / a**2]
    for sources, functions in ((singles, curves), (pairs, products)):
        trials = np.tile(sources, (len(functions), 1))
        is_exact = _are_exact(matrix[j, rows], X[trials], np.concatenate(functions))
        if is_exact.any():
            return candidates[trials[is_exact.argmax()]].tolist()
    return []


def _are_exact(y: Array, sources: Array, functions: Array) -> Array:
    """For each trial: True if y is linear in its sources and its function, but not without that.

    ``sources`` has shape (trials, sources, rows), and ``functions`` (trials, rows).
    """
    is_usable = np.all(np.abs(functions) < 1e100, axis=1)
    functions = np.where(is_usable[:, None], functions, 0)
    columns = np.concatenate([sources, functions[:, None]], axis=1)
    columns -= columns.mean(axis=2, keepdims=True)
    bases = np.linalg.qr(columns.swapaxes(1, 2))[0]
    unit_y = (y - y.mean()) / np.linalg.norm(y - y.mean())
    unexplained = np.abs(1 - np.cumsum((unit_y @ bases) ** 2, axis=1))
    by_line = unexplained[:, -2]
    return is_usable & (by_line > _ROUNDING) & (unexplained[:, -1] < _EXACT**2 * by_line)

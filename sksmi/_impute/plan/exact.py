"""Find columns that are a curve, a product or a cut of others, and were never declared so.

The chain keeps exact sums by itself. It would draw a square or a ratio apart from its sources.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from sksmi._impute.demands import can_bias
from sksmi._impute.plan.column import Scheme
from sksmi._options import listing
from sksmi._typing import Array
from sksmi.exceptions import ImputationWarning

_SAMPLE, _FEWEST_VALUES = 15, 10
"""A relation is judged on so many rows across the column's range, and as many ordinary ones. A
column of fewer values would be an exact curve of too much."""
_MOST_SOURCES, _MOST_ROWS = 10, 5000
_FEWEST_CUT_OFF = 10
"""Fewer rows outside the commonest band could lie apart from it by chance."""
_EXACT, _LINEAR = 0.01, 1e-6
"""A curve must leave this share of the error of a line, which must leave more than rounding."""


def doubts_about_relations(
    scheme: Scheme, matrix: Array, count: int, modelled: Collection[int]
) -> list[ImputationWarning]:
    """Only the first ``count`` columns are the user's, and the analysis has the ``modelled``."""
    names = [plan.coding.name for plan in scheme.plans]
    return [
        ImputationWarning(
            f"Column {names[j]!r} is an exact function of {listing([names[k] for k in sources])}, "
            "but would be drawn on its own, which breaks that relation and biases its effect. "
            f"Declare it with MultipleImputer(derived={{{names[j]!r}: ...}}), or write it in the "
            "formula."
        )
        for j, sources in (*_curves(scheme, matrix, count), *_cuts(scheme, matrix, count, modelled))
    ]


def _cuts(
    scheme: Scheme, matrix: Array, count: int, modelled: Collection[int]
) -> Iterator[tuple[int, list[int]]]:
    """Yield the model's bands, such as "obese", with the number that goes missing with them."""
    gaps, plans = np.isnan(matrix), scheme.plans
    drawn = [k for k in scheme.order if k < count]
    numbers = np.array([k for k in drawn if not plans[k].coding.n_levels], dtype=int)
    for j in (j for j in drawn if j in modelled):
        rows = np.flatnonzero(~gaps[j])[:_MOST_ROWS]
        if plans[j].coding.n_levels or len(np.unique(matrix[j, rows])) < _FEWEST_VALUES:
            shared = gaps[np.ix_(numbers, gaps[j])].sum(axis=1)
            sources = numbers[can_bias(shared, gaps.shape[1]) & (numbers != j)]
            if len(found := sources[_are_cut_into(matrix[j, rows], matrix[np.ix_(sources, rows)])]):
                yield j, [found[0]]


def _are_cut_into(bands: Array, numbers: Array) -> Array:
    """Tell for each row of ``numbers``, which may have holes, if cutting it gives the bands."""
    counts = np.unique(bands, return_counts=True)[1]
    if len(bands) - counts.max(initial=0) < _FEWEST_CUT_OFF:
        return np.zeros(len(numbers), dtype=bool)
    numbers, starts = numbers[:, np.argsort(bands)], counts.cumsum() - counts
    lows, highs = (np.sort(own.reduceat(numbers, starts, axis=1)) for own in (np.fmin, np.fmax))
    is_finer = np.sum(highs > lows, axis=1) >= 2  # else it is a code of the bands, or zero in one
    return is_finer & np.all(highs[:, :-1] < lows[:, 1:], axis=1)


def _curves(scheme: Scheme, matrix: Array, count: int) -> Iterator[tuple[int, list[int]]]:
    """Yield the columns that are a curve or a product of others, with those."""
    gaps, plans, told = np.isnan(matrix), scheme.plans, set()
    numbers = [k for k in range(count) if plans[k].coding.n_levels <= 2]
    for j in (j for j in reversed(numbers) if j in scheme.rank and j not in told):
        seen = np.flatnonzero(~gaps[j])
        rows = seen[np.unique(matrix[j, seen], return_index=True)[1]]
        if len(rows) < _FEWEST_VALUES or not can_bias(gaps[j].sum(), gaps.shape[1]):
            continue
        rows = np.union1d(rows[np.linspace(0, len(rows) - 1, _SAMPLE).astype(int)], seen[:_SAMPLE])
        # A source is known wherever the column is. Those with holes of their own come first.
        known = gaps[:, rows].sum(axis=1) == 0
        sources = [k for k in numbers if known[k] and k != j and k in plans[j].predictors]
        sources = sorted(sources, key=lambda k: not gaps[k].any())[:_MOST_SOURCES]
        with np.errstate(all="ignore"):
            own = next(_exact_sources(matrix[j, rows], matrix[sources][:, rows]), None)
        if own is not None:
            told |= {sources[i] for i in own}
            yield j, [sources[i] for i in own]


def _exact_sources(y: Array, X: Array) -> Iterator[Sequence[int]]:
    """Yield the positions of columns from which y follows exactly, but not linearly."""
    if not len(X):
        return
    singles, pairs = [[i] for i in range(len(X))], list(combinations(range(len(X)), 2))
    curves = [X * X, np.log(X), np.log1p(X), np.sqrt(X), 1 / X, np.exp(X), X**3]
    trials = [(np.tile(singles, (len(curves), 1)), np.concatenate(curves))]
    if pairs:
        a, b = X[np.transpose(pairs)]
        products = [a * b, a / b, b / a, a / b**2, b / a**2]
        trials.append((np.tile(pairs, (len(products), 1)), np.concatenate(products)))
    for which, curve in trials:
        usable = np.isfinite(curve).all(axis=1) & (np.abs(curve).max(axis=1) < 1e100)
        columns = np.concatenate([X[which[usable]], curve[usable, None]], axis=1)
        columns -= columns.mean(axis=2, keepdims=True)
        basis = np.linalg.qr(columns.swapaxes(1, 2))[0]
        standard = (y - y.mean()) / np.linalg.norm(y - y.mean())
        left = np.abs(1 - np.cumsum((standard @ basis) ** 2, axis=1))
        is_exact = (left[:, -2] > _LINEAR) & (left[:, -1] < _EXACT**2 * left[:, -2])
        yield from which[usable][is_exact]

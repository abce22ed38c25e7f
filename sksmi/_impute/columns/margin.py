"""A column's distribution, as a rising function of a normal score: one margin of a copula."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from sksmi._impute.columns.support import Support
from sksmi._typing import Array

_KNOTS = 9
_ROWS_BEYOND = 8
"""The outer knots have about so many rows beyond them."""
_OUTERMOST = 1.2, 2.5
_TAIL = np.array([0.4, 0.8, 1.2, 1.6, 2.2, 3.0, 4.5])
"""Distances from the outer knots, at which a tail is tabulated."""
_POWERS = np.array([1e-6, 1 / 3, 2 / 3, 1.0])[:, None]
"""A tail is straight on the Box-Cox scale that makes the knots straightest."""
_LEAST_MARGIN = 0.02
"""Of a column's range: how far the origin of that scale lies below it, at least."""
_KNOT_SHARE = 0.03
"""A value with this share of the rows gets knots of its own."""


class Ranges:
    """Where a column has few values or heaps, each value stands for a range of scores."""

    def __init__(self, observed: Array, support: Support) -> None:
        values, counts = np.unique(observed, return_counts=True)
        self.heaps = values[counts >= max(_KNOT_SHARE * len(observed), 3)]
        self.support, self._values, self._half = support, values, np.diff(values).min() / 2
        self._edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])

    def ends(self, x: Array) -> tuple[Array, Array]:
        """Return the range of numbers that are rounded to each value."""
        if not len(self.heaps):
            return x, x
        values, cell = self._values, self._edges.searchsorted(x) - 1
        is_inner = values[cell] == x
        low = np.where(is_inner & (cell > 0), self._edges[cell], x - self._half)
        return low, np.where(
            is_inner & (cell < len(values) - 1), self._edges[cell + 1], x + self._half
        )


class Margin:
    """Passes through Bayesian-bootstrap quantiles of the completed column."""

    def __init__(self, completed: Array, ranges: Ranges, rng: np.random.Generator) -> None:
        self._ranges, ordered = ranges, np.sort(completed)
        shares = np.append(0, rng.standard_exponential(len(ordered)).cumsum())
        shares /= shares[-1]
        reach = np.clip(-ndtri(min(_ROWS_BEYOND / len(ordered), 0.5)), *_OUTERMOST)
        picked = ordered[shares.searchsorted(ndtr(np.linspace(-reach, reach, _KNOTS))) - 1]
        values = np.unique(np.append(picked, ranges.heaps))
        x = np.append(ranges.ends(ranges.heaps)[0], ranges.ends(values)[1])
        below = np.append(ordered.searchsorted(ranges.heaps), ordered.searchsorted(values, "right"))
        below, first = np.unique(below, return_index=True)
        inner = (below > 0) & (below < len(ordered))
        z, x = ndtri(shares[below[inner]]), x[first[inner]]
        if len(z) < 2:  # one value has nearly all the rows
            z, x = (
                np.append(z, z[-1:] + 1 if len(z) else [-1, 1]),
                np.append(x, ordered[-1:] if len(z) else ordered[[0, -1]]),
            )
        low, high = ranges.ends(np.array(ranges.support.reach))
        self._z = np.concatenate([z[0] - _TAIL[::-1], z, z[-1] + _TAIL])
        self._x = np.maximum.accumulate(_with_tails(z, x, ordered))
        self._x = _within(self._z, self._x, low[0], high[1])

    def values(self, scores: Array) -> Array:
        return np.interp(scores, self._z, self._x)

    def scores(self, x: Array, mean: Array | float, sd: float, rng: np.random.Generator) -> Array:
        """Return the values' scores. Within its range, a score is drawn from the given normal."""
        if not len(self._ranges.heaps):
            return np.interp(x, self._x, self._z)
        codes, distinct = pd.factorize(x)
        ends = (np.interp(end, self._x, self._z) for end in self._ranges.ends(distinct))
        low, high = (own.take(codes) for own in ends)
        first, last = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
        return np.clip(mean + sd * ndtri(first + (last - first) * rng.random(len(x))), low, high)


def _with_tails(z: Array, x: Array, ordered: Array) -> Array:
    if x[0] + x[-1] < 2 * np.interp((z[0] + z[-1]) / 2, z, x):  # the long tail is on the left
        return -_with_long_right_tail(-z[::-1], -x[::-1], -ordered[::-1])[::-1]
    return _with_long_right_tail(z, x, ordered)


def _with_long_right_tail(z: Array, x: Array, ordered: Array) -> Array:
    least = min(ordered[0], x[0])
    # The power transformation needs an origin a little below the least value, but not below zero.
    margin = max(ordered[len(ordered) // 20] - least, _LEAST_MARGIN * (x[-1] - least), 1e-300)
    origin = max(least - margin, 0) if least > 0 else least - margin
    scaled = ((x - origin) / (x[-1] - origin)) ** _POWERS
    centred = scaled - scaled.mean(axis=1, keepdims=True)
    best = np.argmax(centred @ z / np.maximum(np.linalg.norm(centred, axis=1), 1e-300))
    t, back = scaled[best], min(len(z) // 2 + 2, len(z) - 1)
    lower = t[0] - _TAIL[::-1] * (t[back] - t[0]) / (z[back] - z[0])
    upper = t[-1] + _TAIL * (t[-1] - t[-1 - back]) / (z[-1] - z[-1 - back])
    lower, upper = (
        origin + (x[-1] - origin) * own.clip(min=0) ** (1 / _POWERS[best]) for own in (lower, upper)
    )
    # The tails reach at least as far as the column does.
    lower[0], upper[-1] = min(lower[0], ordered[0]), max(upper[-1], ordered[-1])
    return np.concatenate([lower, x, upper])


def _within(z: Array, x: Array, low: float, high: float) -> Array:
    """Bend the tails so that they reach a bound only at their very end, and leave no heap on it."""
    inside = np.flatnonzero((x > low) & (x < high))
    if not len(inside):
        return np.interp(z, z[[0, -1]], x[[0, -1]].clip(low, high))
    first, last, shares, x = inside[0], inside[-1], ndtr(z), x.copy()
    x[:first] = low + (x[first] - low) * shares[:first] / shares[first]
    x[last + 1 :] = high - (high - x[last]) * ndtr(-z[last + 1 :]) / ndtr(-z[last])
    return x

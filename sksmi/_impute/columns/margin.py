"""A column's distribution, as a rising function of a normal score: one margin of a copula."""

import numpy as np
import pandas as pd
from scipy.special import exprel, ndtr, ndtri

from sksmi._impute.columns.support import Support
from sksmi._typing import Array

_KNOTS = 9
_ROWS_BEYOND = 8
"""The outer knots have about so many rows beyond them."""
_OUTERMOST = 1.2, 2.5
_TAIL = np.array([0.4, 0.8, 1.2, 1.6, 2.2, 3.0, 4.5])
"""Distances from the outer knots, at which a tail is tabulated."""
_FASTEST_GROWTH = 1.5
"""A tail grows by at most e to this power for each unit of the score: a lognormal's σ."""
_KNOT_SHARE = 0.03
"""A value with this share of the rows gets knots of its own."""


class Ranges:
    """Where a column has few values or heaps, each value stands for a range of scores."""

    def __init__(self, observed: Array, support: Support) -> None:
        values, counts = np.unique(observed, return_counts=True)
        self.point_masses = values[counts >= max(_KNOT_SHARE * len(observed), 3)]
        self.support, self._values, self._half = support, values, np.diff(values).min() / 2
        self._edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])

    def ends(self, x: Array) -> tuple[Array, Array]:
        """Return the range of numbers that are rounded to each value."""
        if not len(self.point_masses):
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
        values = np.unique(np.append(picked, ranges.point_masses))
        x = np.append(ranges.ends(ranges.point_masses)[0], ranges.ends(values)[1])
        below = np.append(
            ordered.searchsorted(ranges.point_masses), ordered.searchsorted(values, "right")
        )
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
        if not len(self._ranges.point_masses):
            return np.interp(x, self._x, self._z)
        codes, distinct = pd.factorize(x)
        ends = (np.interp(end, self._x, self._z) for end in self._ranges.ends(distinct))
        low, high = (own.take(codes) for own in ends)
        first, last = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
        return np.clip(mean + sd * ndtri(first + (last - first) * rng.random(len(x))), low, high)


def _with_tails(z: Array, x: Array, ordered: Array) -> Array:
    """Extend the knots (z, x) along the shifted logarithm that is straight through them.

    That is x = a + b exp(κ z), through the middle and both ends. The tails reach at least as far
    as the ``ordered`` values do.
    """
    half_width = (z[-1] - z[0]) / 2
    middle = np.interp(z[0] + half_width, z, x)
    rises = np.maximum([middle - x[0], x[-1] - middle], 1e-300)
    kappa = np.clip(np.log(rises[1] / rises[0]) / half_width, -_FASTEST_GROWTH, _FASTEST_GROWTH)

    def tail(rise: float, growth: float) -> Array:
        slope_at_end = rise / (half_width * exprel(-growth * half_width))
        return slope_at_end * _TAIL * exprel(growth * _TAIL)

    lower = x[0] - tail(rises[0], -kappa)[::-1]
    upper = x[-1] + tail(rises[1], kappa)
    lower[0] = min(lower[0], ordered[0])
    upper[-1] = max(upper[-1], ordered[-1])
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

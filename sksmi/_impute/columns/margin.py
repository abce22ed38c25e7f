"""A column's distribution, as a rising function of a normal score: one margin of a copula."""

import numpy as np
import pandas as pd
from scipy.special import exprel, ndtr, ndtri

from sksmi._impute.columns.support import Support
from sksmi._typing import Array

_KNOTS = 9
"""The margin passes through this many quantiles, at evenly spaced scores."""
_ROWS_BEYOND = 8
"""The outer knots have about so many rows beyond them."""
_OUTERMOST = 1.2, 2.5
"""The least and the greatest absolute score of the outer knots."""
_TAIL = np.array([0.4, 0.8, 1.2, 1.6, 2.2, 3.0, 4.5])
"""Distances from the outer knots, at which a tail is tabulated."""
_FASTEST_GROWTH = 1.5
"""A tail grows by at most e to this power for each unit of the score: a lognormal's σ."""
_KNOT_SHARE = 0.03
"""A value with this share of the rows is a point mass, with a knot at each end of its range."""


class Ranges:
    """If a column has point masses, each value stands for the interval that is rounded to it."""

    def __init__(self, observed: Array, support: Support) -> None:
        values, counts = np.unique(observed, return_counts=True)
        self.point_masses = values[counts >= max(_KNOT_SHARE * len(observed), 3)]
        self.support = support
        self._values = values
        self._half_step = np.diff(values).min() / 2
        self._edges = np.concatenate([[-np.inf], (values[1:] + values[:-1]) / 2, [np.inf]])

    def ends(self, x: Array) -> tuple[Array, Array]:
        """Return the lower and the upper end of each value's interval.

        That of an observed value reaches halfway to its neighbours. Any other end lies half of the
        smallest step away. Without point masses, each interval is a point.
        """
        if not len(self.point_masses):
            return x, x
        nearest = self._edges.searchsorted(x) - 1
        was_observed = self._values[nearest] == x
        has_lower = was_observed & (nearest > 0)
        has_higher = was_observed & (nearest < len(self._values) - 1)
        low = np.where(has_lower, self._edges[nearest], x - self._half_step)
        high = np.where(has_higher, self._edges[nearest + 1], x + self._half_step)
        return low, high


class Margin:
    """A piecewise linear map from scores z to values x, through Bayesian-bootstrap quantiles."""

    def __init__(self, completed: Array, ranges: Ranges, rng: np.random.Generator) -> None:
        self._ranges = ranges
        ordered = np.sort(completed)
        z, x = _draw_knots(ordered, ranges, rng)
        low, high = ranges.ends(np.array(ranges.support.reach))
        self._z = np.concatenate([z[0] - _TAIL[::-1], z, z[-1] + _TAIL])
        unbounded = np.maximum.accumulate(_with_tails(z, x, ordered))
        self._x = _within(self._z, unbounded, low[0], high[1])

    def values(self, scores: Array) -> Array:
        return np.interp(scores, self._z, self._x)

    def slopes(self, x: Array) -> Array:
        """Return dz/dx at each value."""
        segments = np.clip(self._x.searchsorted(x) - 1, 0, len(self._x) - 2)
        return np.diff(self._z)[segments] / np.diff(self._x)[segments]

    def scores(self, x: Array, mean: Array | float, sd: float, rng: np.random.Generator) -> Array:
        """Return the values' scores: draws from N(mean, sd²), truncated to each value's range."""
        if not len(self._ranges.point_masses):
            return np.interp(x, self._x, self._z)
        codes, distinct = pd.factorize(x)
        lower_ends, upper_ends = self._ranges.ends(distinct)
        low = np.interp(lower_ends, self._x, self._z).take(codes)
        high = np.interp(upper_ends, self._x, self._z).take(codes)
        cdf_low = ndtr((low - mean) / sd)
        cdf_high = ndtr((high - mean) / sd)
        uniforms = cdf_low + (cdf_high - cdf_low) * rng.random(len(x))
        return np.clip(mean + sd * ndtri(uniforms), low, high)


def _draw_knots(ordered: Array, ranges: Ranges, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return at least two knots (z, x), where z = Φ⁻¹(F(x)) for a Bayesian-bootstrap draw of F."""
    n_rows = len(ordered)
    cdf = np.append(0, rng.standard_exponential(n_rows).cumsum())
    cdf /= cdf[-1]
    outermost = np.clip(-ndtri(min(_ROWS_BEYOND / n_rows, 0.5)), *_OUTERMOST)
    quantiles = ordered[cdf.searchsorted(ndtr(np.linspace(-outermost, outermost, _KNOTS))) - 1]
    masses = ranges.point_masses
    values = np.unique(np.append(quantiles, masses))
    # A knot lies at the lower end of each point mass, and at the upper end of all these values.
    x = np.append(ranges.ends(masses)[0], ranges.ends(values)[1])
    n_below = np.append(ordered.searchsorted(masses), ordered.searchsorted(values, "right"))
    n_below, first = np.unique(n_below, return_index=True)
    is_inner = (n_below > 0) & (n_below < n_rows)
    z = ndtri(cdf[n_below[is_inner]])
    x = x[first[is_inner]]
    # If one value has nearly all the rows, the extremes serve as knots.
    if len(z) == 0:
        return np.array([-1.0, 1.0]), ordered[[0, -1]]
    if len(z) == 1:
        return np.append(z, z + 1), np.append(x, ordered[-1])
    return z, x


def _with_tails(z: Array, x: Array, ordered: Array) -> Array:
    """Extend the knots (z, x) on each side along a shifted logarithm.

    That is x = a + b exp(κ z), through the middle, that side's end and the point halfway between.
    The tails reach at least as far as the ``ordered`` values do.
    """
    points, step = np.linspace(z[0], z[-1], 5, retstep=True)
    rises = np.maximum(np.diff(np.interp(points, z, x)), 1e-300)

    def tail(inner_rise: float, outer_rise: float) -> Array:
        kappa = np.clip(np.log(outer_rise / inner_rise) / step, -_FASTEST_GROWTH, _FASTEST_GROWTH)
        slope_at_end = outer_rise / (step * exprel(-kappa * step))
        return slope_at_end * _TAIL * exprel(kappa * _TAIL)

    lower = x[0] - tail(rises[1], rises[0])[::-1]
    upper = x[-1] + tail(rises[2], rises[3])
    lower[0] = min(lower[0], ordered[0])
    upper[-1] = max(upper[-1], ordered[-1])
    return np.concatenate([lower, x, upper])


def _within(z: Array, x: Array, low: float, high: float) -> Array:
    """Return knots x whose tails approach the bounds evenly in probability, with no point mass."""
    inside = np.flatnonzero((x > low) & (x < high))
    if not len(inside):
        return np.interp(z, z[[0, -1]], x[[0, -1]].clip(low, high))
    first = inside[0]
    last = inside[-1]
    x = x.copy()
    x[:first] = low + (x[first] - low) * ndtr(z[:first]) / ndtr(z[first])
    x[last + 1 :] = high - (high - x[last]) * ndtr(-z[last + 1 :]) / ndtr(-z[last])
    return x

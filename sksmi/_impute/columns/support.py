"""Which numbers a column can plausibly take, judged from those that were observed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._typing import Array

Bounds = tuple[float, float]
"""The least and the greatest value. Either may be infinite."""
UNBOUNDED = -np.inf, np.inf

_RATING_SCALE, _ROWS_PER_POINT = 7, 3
"""A column with so few distinct values, each seen so often on average, has no others."""
_SHORT_SCALE = 11
"""On a scale of up to so many points, such as 0 to 10, each end is a heap."""
_EDGE_WIDTH, _EDGE_DENSITY, _EDGE_COUNT = 0.1, 0.15, 5
"""An end is a bound if the values within 0.1 SD of it are at least so dense, per SD, and so many.
A uniform column has 0.29 there, while the tail of an unbounded one thins out long before."""
_MISSED = 7
"""It is a bound too if the counts of the last two values promise so many rows at a next one.
Chance would hide them all less than once in a thousand times."""
_END_HEAP_RATIO = 2
"""An end is a heap if it has more than so many times the rows of the value next to it."""
_MOST_DECIMALS = 3
_COMMONEST_IF_NORMAL = 0.1
"""No single value of a normal column has more than this share of the rows."""
_BEYOND = 1.0
"""No draw lies more than so many times the observed range outside that range."""


@dataclass(frozen=True)
class Support:
    values: Array
    """The distinct observed values, sorted."""
    low: float = -np.inf
    high: float = np.inf
    decimals: int | None = None
    """Where the observed values are rounded."""
    heaps: tuple[float, ...] = ()
    """The ends of the observed range on which values pile up."""

    @classmethod
    def learn(cls, observed: Array) -> "Support":
        values, counts = np.unique(observed, return_counts=True)
        decimals = next(
            (d for d in range(_MOST_DECIMALS + 1) if np.array_equal(values.round(d), values)), None
        )
        least, most = float(values[0]), float(values[-1])
        # A column that keeps one sign goes on doing so, and reaches zero only if it has been there.
        unit = 0.0 if decimals is None else 1 / 10**decimals
        low = min(unit, least) if least >= 0 else -np.inf
        high = max(-unit, most) if most <= 0 else np.inf
        closed = len(values) <= min(_RATING_SCALE, len(observed) / _ROWS_PER_POINT)
        low = least if closed or _is_bound(values, counts, observed.std()) else low
        high = most if closed or _is_bound(-values[::-1], counts[::-1], observed.std()) else high
        heaps = tuple(end for end, own in [(least, counts), (most, counts[::-1])] if _is_heap(own))
        return cls(values, low, high, decimals, heaps)

    def within(self, bounds: Bounds) -> "Support":
        """Return it with each finite side of ``bounds`` in place of its own."""
        low, high = bounds
        return replace(
            self,
            low=self._rounded_up(low) if np.isfinite(low) else self.low,
            high=0.0 - self._rounded_up(-high) if np.isfinite(high) else self.high,
        )

    def _rounded_up(self, bound: float) -> float:
        if self.decimals is None:
            return bound
        near = round(bound, self.decimals)
        return near if near >= bound else round(near + 10.0**-self.decimals, self.decimals)

    @property
    def is_closed(self) -> bool:
        """Whether the observed values reach a bound on both sides."""
        return bool(self.low == self.values[0] and self.high == self.values[-1])

    @property
    def window(self) -> Bounds:
        """Where draws are truncated, before rounding. A bound with a heap takes all beyond it."""
        half = 0.0 if self.decimals is None else 10.0**-self.decimals / 2
        return (
            -np.inf if self.low in self.heaps else self.low - half,
            np.inf if self.high in self.heaps else self.high + half,
        )

    def rounded(self, draws: Array) -> Array:
        return draws if self.decimals is None else draws.round(self.decimals)

    @cached_property
    def reach(self) -> Bounds:
        """The least and the greatest draw: within the bounds, and never far from what was seen."""
        least, most = self.values[[0, -1]]
        ends = self.rounded(np.array([least, most]) + _BEYOND * (most - least) * np.array([-1, 1]))
        return max(ends[0], self.low), min(ends[1], self.high)

    def bounded(self, draws: Array) -> Array:
        """Round draws as the observed values are, and keep them within reach."""
        return clipped(self.rounded(draws), self.reach)

    def bounded_or_nan(self, draws: Array) -> Array:
        """Like `bounded`, but refuse a draw that is out of reach."""
        rounded = self.rounded(draws)
        return np.where(clipped(rounded, self.reach) == rounded, rounded, np.nan)

    @cached_property
    def _midpoints(self) -> Array:
        return (self.values[1:] + self.values[:-1]) / 2

    def nearest(self, draws: Array) -> Array:
        """Like `bounded`, but take the nearest observed value for draws among those."""
        inside = (draws >= self.values[0]) & (draws <= self.values[-1])
        return np.where(
            inside, self.values[self._midpoints.searchsorted(draws)], self.bounded(draws)
        )


def clipped(values: Array, bounds: Bounds | Array) -> Array:
    return np.minimum(np.maximum(values, bounds[0]), bounds[1])  # quicker than clip for a few


def _is_bound(values: Array, counts: Array, spread: float) -> bool:
    """Tell whether the first of the sorted values is a bound."""
    width = max(_EDGE_WIDTH * spread, 0.999 * np.diff(values).min())
    crowd = counts[values - values[0] < width].sum()
    is_dense = crowd >= max(_EDGE_COUNT, _EDGE_DENSITY * counts.sum() * width / spread)
    return bool(is_dense or counts[0] * min(counts[0] / counts[1], 1) >= _MISSED)


def _is_heap(counts: Array) -> bool:
    """Tell whether the first of the values that have these counts is a heap."""
    stands_out = len(counts) <= _SHORT_SCALE or counts[0] > _END_HEAP_RATIO * counts[1]
    return bool(stands_out and counts[0] >= _EDGE_COUNT)


def looks_normal(observed: Array, support: Support) -> bool:
    """Tell whether nothing speaks against normal draws: no bound, heap, skew or odd tails."""
    return bool(
        support.low < support.values[0]
        and support.high > support.values[-1]
        and np.unique(observed, return_counts=True)[1].max()
        <= max(_EDGE_COUNT, _COMMONEST_IF_NORMAL * len(observed))
        and has_normal_shape(observed)
    )


def has_normal_shape(values: Array) -> bool:
    z, error = (values - values.mean()) / (values.std() or 1), np.sqrt(24 / len(values))
    return not skew_of(values) and bool(
        -max(0.6, 2 * error) < np.mean((z * z) ** 2) - 3 < max(1.5, 2 * error)
    )


def skew_of(values: Array) -> float:
    """Return the skewness, or zero if it is slight or could be chance."""
    z = (values - values.mean()) / (values.std() or 1)
    skew = float(np.mean(z * z * z))
    return skew if abs(skew) >= max(0.5, 2 * np.sqrt(6 / len(values))) else 0.0

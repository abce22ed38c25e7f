"""Which numbers a column can plausibly take, judged from those that were observed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._typing import Array

_RATING_SCALE = 7
"""A column with so few distinct values has no others."""
_EDGE_WIDTH, _EDGE_DENSITY, _EDGE_COUNT = 0.1, 0.15, 5
"""An end is a bound if the values within 0.1 SD of it are at least so dense, per SD, and so many.
A uniform column has 0.29 there, while the tail of an unbounded one thins out long before."""
_CEILINGS, _NEAR_CEILING = (1, 10, 100), 0.25
"""Shares, scores and percentages that come within 0.25 SD of these do not pass them."""
_MOST_DECIMALS = 3
_HEAP = 0.1


@dataclass(frozen=True)
class Support:
    values: Array
    """The distinct observed values, sorted."""
    low: float
    high: float
    decimals: int | None
    """Where the observed values are rounded."""

    @classmethod
    def learn(cls, observed: Array) -> "Support":
        values, spread = np.unique(observed), observed.std()
        decimals = next(
            (d for d in range(_MOST_DECIMALS + 1) if np.array_equal(values.round(d), values)), None
        )
        least, most = values[0], values[-1]
        # A column that keeps one sign goes on doing so.
        low, high = least / 2 if least >= 0 else -np.inf, most / 2 if most <= 0 else np.inf
        for ceiling in _CEILINGS:
            if least >= 0 and 0 <= ceiling - most <= (_NEAR_CEILING * spread if ceiling > 1 else 1):
                high = min(high, ceiling)
        if decimals is not None:
            unit = 10.0**decimals
            low, high = np.ceil(low * unit) / unit, np.floor(high * unit) / unit
        closed, step = len(values) <= _RATING_SCALE, 0.999 * np.diff(values).min()
        low = least if closed or _is_bound(observed, least, step) else min(low, least)
        high = most if closed or _is_bound(observed, most, step) else max(high, most)
        return cls(values, low, high, decimals)

    @property
    def is_closed(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    def rounded(self, draws: Array) -> Array:
        return draws if self.decimals is None else draws.round(self.decimals)

    def bounded(self, draws: Array) -> Array:
        """Round draws as the observed values are, and keep them within the bounds."""
        return np.minimum(np.maximum(self.rounded(draws), self.low), self.high)

    @cached_property
    def _midpoints(self) -> Array:
        return (self.values[1:] + self.values[:-1]) / 2

    def nearest(self, draws: Array) -> Array:
        """Like `bounded`, but take the nearest observed value for draws among those."""
        inside = (draws >= self.values[0]) & (draws <= self.values[-1])
        return np.where(
            inside, self.values[self._midpoints.searchsorted(draws)], self.bounded(draws)
        )


def _is_bound(observed: Array, end: float, step: float) -> bool:
    spread = observed.std()
    width = max(_EDGE_WIDTH * spread, step)
    crowd = np.sum(np.abs(observed - end) < width)
    return bool(crowd >= max(_EDGE_COUNT, _EDGE_DENSITY * len(observed) * width / spread))


def looks_normal(observed: Array, support: Support) -> bool:
    """Tell whether nothing speaks against normal draws: no bound, heap, skew or odd tails."""
    return bool(
        support.low < support.values[0]
        and support.high > support.values[-1]
        and np.unique(observed, return_counts=True)[1].max()
        <= max(_EDGE_COUNT, _HEAP * len(observed))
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

"""Which numbers a column can plausibly take, judged from those that were observed."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sksmi._impute.columns.transformation import Transformation, learn_transformation, skewness
from sksmi._typing import Array

Bounds = tuple[float, float]
"""The least and the greatest value. Either may be infinite."""
UNBOUNDED = -np.inf, np.inf

_ROWS_AT_A_BOUND = 10
_EDGE = 0.02
"""An end of the observed range is a bound if this many rows lie within this share of the range
from it. An unbounded tail thins out long before. If as many rows share the end, it is a point mass.
"""
_RATING_SCALE_POINTS = 7
_ROWS_PER_POINT = 3
"""So are both ends of a column with this few distinct values, each seen this often on average."""
_MOST_DECIMALS = 3
"""Draws are rounded if no observed value has more decimals than this."""


@dataclass(frozen=True)
class Support:
    """The observed values of a numeric column, and the bounds and rounding of its draws."""

    values: Array
    """The distinct observed values, sorted."""
    low: float = -np.inf
    high: float = np.inf
    decimals: int | None = None
    """Where the observed values are rounded."""
    point_masses: tuple[float, ...] = ()
    """The ends of the observed range that many rows share."""
    transformation: Transformation = field(default_factory=Transformation)

    @classmethod
    def learn(cls, observed: Array) -> "Support":
        """Find the rounding and the bounds: a constant sign, and ends where values crowd."""
        values, counts = np.unique(observed, return_counts=True)
        decimals = _count_decimals(values)
        least = float(values[0])
        greatest = float(values[-1])
        is_rating_scale = len(values) <= min(_RATING_SCALE_POINTS, len(observed) / _ROWS_PER_POINT)
        is_mass = (counts[[0, -1]] >= _ROWS_AT_A_BOUND) | is_rating_scale
        is_near_end = np.abs(values - values[[0, -1], None]) <= _EDGE * (greatest - least)
        is_bound = is_mass | (is_near_end @ counts >= _ROWS_AT_A_BOUND)
        # A column that keeps one sign goes on doing so, and reaches zero only if it has been there.
        unit = 0.0 if decimals is None else 1 / 10**decimals
        low = min(unit, least) if least >= 0 else -np.inf
        high = max(-unit, greatest) if greatest <= 0 else np.inf
        low, high = np.where(is_bound, [least, greatest], [low, high]).tolist()
        point_masses = tuple(values[[0, -1]][is_mass].tolist())
        return cls(values, low, high, decimals, point_masses, learn_transformation(observed))

    def within(self, bounds: Bounds) -> "Support":
        """Return the support with each finite side of ``bounds`` in place of the learnt one."""
        low, high = bounds
        return replace(
            self,
            low=self._rounded_up(low) if np.isfinite(low) else self.low,
            high=0.0 - self._rounded_up(-high) if np.isfinite(high) else self.high,
        )

    def _rounded_up(self, bound: float) -> float:
        if self.decimals is None:
            return bound
        nearest = round(bound, self.decimals)
        return nearest if nearest >= bound else round(nearest + 10.0**-self.decimals, self.decimals)

    @cached_property
    def window(self) -> Bounds:
        """Where draws are truncated, before rounding. A point mass takes all draws beyond it."""
        half_unit = 0.0 if self.decimals is None else 10.0**-self.decimals / 2
        return (
            -np.inf if self.low in self.point_masses else self.low - half_unit,
            np.inf if self.high in self.point_masses else self.high + half_unit,
        )

    def rounded(self, draws: Array) -> Array:
        return draws if self.decimals is None else draws.round(self.decimals)

    @cached_property
    def reach(self) -> Bounds:
        """The least and the greatest draw.

        Draws keep within the bounds, and within one observed range of the observed values. On the
        side of a long tail they may go farther: a third of the range on the transformed scale.
        """
        ends = self.values[[0, -1]]
        transformed = self.transformation.forward(ends)
        limits = np.append(
            _widened(ends, 1), self.transformation.inverse(_widened(transformed, 1 / 3))
        )
        limits = self.rounded(limits)
        return max(limits.min(), self.low), min(limits.max(), self.high)

    def bounded(self, draws: Array) -> Array:
        """Round draws as the observed values are, and keep them within `reach`."""
        return clipped(self.rounded(draws), self.reach)

    def bounded_or_nan(self, draws: Array) -> Array:
        """Round draws as the observed values are, and put NaN for those out of `reach`."""
        rounded = self.rounded(draws)
        return np.where(clipped(rounded, self.reach) == rounded, rounded, np.nan)

    @cached_property
    def _midpoints(self) -> Array:
        return (self.values[1:] + self.values[:-1]) / 2

    def nearest(self, draws: Array) -> Array:
        """Take the nearest observed value for draws in the observed range; `bounded` the others."""
        is_inside = (draws >= self.values[0]) & (draws <= self.values[-1])
        observed = self.values[self._midpoints.searchsorted(draws)]
        return np.where(is_inside, observed, self.bounded(draws))


def _count_decimals(values: Array) -> int | None:
    for decimals in range(_MOST_DECIMALS + 1):
        if np.array_equal(values.round(decimals), values):
            return decimals
    return None


def _widened(ends: Array, share: float) -> Array:
    """Extend an interval on each side by a share of its length."""
    return ends + share * (ends - ends[::-1])


def clipped(values: Array, bounds: Bounds | Array) -> Array:
    return np.minimum(np.maximum(values, bounds[0]), bounds[1])  # quicker than clip for a few


def why_not_normal(observed: Array, support: Support) -> str | None:
    """Say what speaks against normal draws for a column, if anything does."""
    if support.low == support.values[0] or support.high == support.values[-1]:
        return "its observed values reach a bound"
    if not support.transformation.is_identity:
        return "it is skewed"
    return None if _has_normal_shape(observed) else "its tails are not normal"


def _has_normal_shape(values: Array) -> bool:
    """True if values are not skewed, and their excess kurtosis is slight or could be chance."""
    squares = ((values - values.mean()) / (values.std() or 1)) ** 2
    excess_kurtosis = np.mean(squares * squares) - 3
    standard_error = np.sqrt(24 / len(values))
    return not skewness(values) and bool(abs(excess_kurtosis) < max(0.6, 2 * standard_error))

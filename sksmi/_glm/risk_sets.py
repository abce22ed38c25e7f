"""Who is at risk at each event of one data set."""

import numpy as np
from scipy import sparse

from sksmi._typing import Array

_SAME_TIME = 1e-8
"""Times that differ by less than this share differ by rounding, and are tied."""


class RiskSets:
    """Sorts the rows by stratum and then back in time, so that a risk set is a running sum.

    Methods take and return rows in that order, along the first axis. By Efron's rule, the j-th
    of d tied events sees a risk set from which j/d of each of those events has gone.
    """

    def __init__(self, time: Array, event: Array, strata: Array, *, efron: bool) -> None:
        times, rank = np.unique(time, return_inverse=True)
        rank = np.cumsum(np.diff(times, prepend=-1) > _SAME_TIME * times)[rank]
        self.order = np.lexsort((event, -rank, strata))
        rank, strata = rank[self.order], strata[self.order]
        self.events = np.flatnonzero(event[self.order])
        self._starts = np.flatnonzero(np.diff(strata, prepend=-1))
        self._sizes = np.diff(self._starts, append=len(time))
        self._layouts = _padded_layouts(self._starts, self._sizes)
        self._back = np.argsort(self.order)

        moment = strata[self.events] * (len(times) + 1) - rank[self.events]
        _, self._firsts, self._tie, self._counts = np.unique(
            moment, return_index=True, return_inverse=True, return_counts=True
        )
        first, count = self.events[self._firsts][self._tie], self._counts[self._tie]
        self._last = first + count - 1
        gone = (self.events - first) / count * efron
        # The risk set lies between the running sums before and after the tied events.
        before = gone * ~np.isin(first, self._starts)
        positions = (
            np.tile(np.arange(len(first)), 2),
            np.append(self._last, np.maximum(first - 1, 0)),
        )
        self._pick = sparse.csr_array(
            (np.append(1 - gone, before), positions), shape=(len(first), len(time))
        )
        self._spread = self._pick.T.tocsr()

    def unsorted(self, values: Array) -> Array:
        """Put rows back in the data's own order."""
        return values.take(self._back, axis=0)

    @property
    def tie_sizes(self) -> Array:
        """For each event, how many happen at its time."""
        return self._counts[self._tie]

    def untied(self, moments: Array) -> "RiskSets":
        """Return the risk sets if tied events happened at these moments, between 0 and 1."""
        time, event = np.arange(len(self.order), 0, -1.0), np.zeros(len(self.order))
        time[self.events], event[self.events] = time[self._last] + moments, 1
        return RiskSets(self.unsorted(time), self.unsorted(event), self._strata(), efron=False)

    def _strata(self) -> Array:
        return self.unsorted(np.repeat(np.arange(len(self._sizes)), self._sizes))

    def centre(self, X: Array, w: Array) -> None:
        """Subtract each stratum's weighted mean, in place. X is (columns, rows), unsorted."""
        strata = self._strata()
        totals = np.bincount(strata, w)
        shares = w / np.where(totals > 0, totals, 1)[strata]
        for column in X:
            column -= np.bincount(strata, shares * column).take(strata)

    def at_risk(self, values: Array) -> Array:
        """Sum the rows' values over each event's risk set."""
        return self._pick @ self._running(np.add, values, 1)

    def exposure(self, values: Array) -> Array:
        """Sum the events' values over those at which each row is at risk."""
        return self._running(np.add, self._spread @ values, -1)

    def largest_at_risk(self, values: Array) -> Array:
        return self._running(np.maximum, values, 1)[self._last]

    def tie_means(self, values: Array) -> Array:
        """Replace the events' values by their means over tied events."""
        if len(self._firsts) == len(values):
            return values
        return (np.add.reduceat(values, self._firsts).T / self._counts).T[self._tie]

    def largest_in_stratum(self, values: Array) -> Array:
        return np.repeat(np.maximum.reduceat(values, self._starts), self._sizes, axis=0)

    def _running(self, operation: np.ufunc, values: Array, step: int) -> Array:
        """Accumulate within each stratum. Differences of one long sum would lose small strata."""
        if len(self._starts) == 1:
            return operation.accumulate(values[::step])[::step]
        totals = np.empty_like(values)
        for forward, backward, real in self._layouts:
            rows = forward if step > 0 else backward
            totals[rows[real]] = operation.accumulate(values[rows], axis=1)[real]
        return totals


def _padded_layouts(starts: Array, sizes: Array) -> list[tuple[Array, Array, Array]]:
    """Set strata of like size side by side: their rows forward, backward, and which are real."""
    layouts, size_class = [], np.ceil(np.log2(sizes))
    for chosen in np.unique(size_class)[:, None] == size_class:
        start, size = starts[chosen, None], sizes[chosen, None]
        steps = np.arange(size.max())
        inside = np.minimum(steps, size - 1)
        layouts.append((start + inside, start + size - 1 - inside, steps < size))
    return layouts

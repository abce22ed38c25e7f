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
        distinct_times, time_rank = np.unique(time, return_inverse=True)
        is_new_time = np.diff(distinct_times, prepend=-1) > _SAME_TIME * distinct_times
        time_rank = np.cumsum(is_new_time)[time_rank]
        self.order = np.lexsort((event, -time_rank, strata))
        """The rows of the data in sorted order. At each time, censored rows come before events."""
        time_rank = time_rank[self.order]
        strata = strata[self.order]
        self.events = np.flatnonzero(event[self.order])
        """The positions of the events among the sorted rows."""
        self._inverse_order = np.argsort(self.order)
        self._stratum_starts = np.flatnonzero(np.diff(strata, prepend=-1))
        self._stratum_sizes = np.diff(self._stratum_starts, append=len(time))
        self._layouts = _padded_layouts(self._stratum_starts, self._stratum_sizes)

        # A tie is the group of all events with one stratum and one time.
        tie_keys = strata[self.events] * (len(distinct_times) + 1) - time_rank[self.events]
        _, self._tie_starts, self._tie_of_event, self._tie_counts = np.unique(
            tie_keys, return_index=True, return_inverse=True, return_counts=True
        )
        first_tied_row = self.events[self._tie_starts][self._tie_of_event]
        self._last_tied_row = first_tied_row + self.tie_sizes - 1

        # An event's risk set is a weighted mean of the running sums after and before its tie.
        # Breslow's rule takes the first alone. A tie that opens its stratum has nothing before it.
        share_gone = (self.events - first_tied_row) / self.tie_sizes * efron
        weight_after = 1 - share_gone
        weight_before = share_gone * ~np.isin(first_tied_row, self._stratum_starts)
        n_events = len(self.events)
        event_indices = np.tile(np.arange(n_events), 2)
        row_indices = np.append(self._last_tied_row, np.maximum(first_tied_row - 1, 0))
        self._to_events = sparse.csr_array(
            (np.append(weight_after, weight_before), (event_indices, row_indices)),
            shape=(n_events, len(time)),
        )
        self._to_rows = self._to_events.T.tocsr()

    def unsorted(self, values: Array) -> Array:
        """Put sorted rows back in the order of the data."""
        return values.take(self._inverse_order, axis=0)

    @property
    def tie_sizes(self) -> Array:
        """For each event, how many happen at its time."""
        return self._tie_counts[self._tie_of_event]

    def break_ties(self, moments: Array) -> "RiskSets":
        """Return the risk sets after breaking the ties.

        ``moments`` says when each event happened within its recorded time, on a scale from 0 to 1.
        """
        time = np.arange(len(self.order), 0, -1.0)
        event = np.zeros(len(self.order))
        time[self.events] = time[self._last_tied_row] + moments
        event[self.events] = 1
        return RiskSets(self.unsorted(time), self.unsorted(event), self._strata(), efron=False)

    def _strata(self) -> Array:
        """Return the number of each row's stratum, in the order of the data."""
        return self.unsorted(np.repeat(np.arange(len(self._stratum_sizes)), self._stratum_sizes))

    def centre(self, X: Array, w: Array) -> None:
        """Subtract each stratum's weighted mean, in place. X is (columns, rows), unsorted."""
        strata = self._strata()
        totals = np.bincount(strata, w)
        shares = w / np.where(totals > 0, totals, 1)[strata]
        for column in X:
            column -= np.bincount(strata, shares * column).take(strata)

    def at_risk(self, values: Array) -> Array:
        """Sum the rows' values over each event's risk set."""
        return self._to_events @ self._accumulate(np.add, values, 1)

    def sum_while_at_risk(self, values: Array) -> Array:
        """Sum the events' values over those at which each row is at risk."""
        return self._accumulate(np.add, self._to_rows @ values, -1)

    def largest_at_risk(self, values: Array) -> Array:
        """Return the largest of the rows' values in each event's risk set."""
        return self._accumulate(np.maximum, values, 1)[self._last_tied_row]

    def tie_means(self, values: Array) -> Array:
        """Replace the events' values by their means over tied events."""
        if len(self._tie_starts) == len(values):
            return values
        return (np.add.reduceat(values, self._tie_starts).T / self._tie_counts).T[
            self._tie_of_event
        ]

    def largest_in_stratum(self, values: Array) -> Array:
        """Replace each row's value by the largest in its stratum."""
        return np.repeat(
            np.maximum.reduceat(values, self._stratum_starts), self._stratum_sizes, axis=0
        )

    def _accumulate(self, operation: np.ufunc, values: Array, direction: int) -> Array:
        """Accumulate within each stratum: down the rows if ``direction`` is 1, and up if it is -1.

        Differences of one long running sum would be simpler, but would lose small strata's digits.
        """
        if len(self._stratum_starts) == 1:
            return operation.accumulate(values[::direction])[::direction]
        totals = np.empty_like(values)
        for forward, backward, is_real in self._layouts:
            rows = forward if direction > 0 else backward
            totals[rows[is_real]] = operation.accumulate(values[rows], axis=1)[is_real]
        return totals


def _padded_layouts(starts: Array, sizes: Array) -> list[tuple[Array, Array, Array]]:
    """Arrange strata of similar size as the rows of one matrix, to accumulate them all at once.

    Each layout has three matrices: the strata's row positions in forward order, the same in
    backward order, and a mask of the entries that are not padding.
    """
    layouts = []
    size_class = np.ceil(np.log2(sizes))
    for in_class in np.unique(size_class)[:, None] == size_class:
        start = starts[in_class, None]
        size = sizes[in_class, None]
        steps = np.arange(size.max())
        offsets = np.minimum(steps, size - 1)
        layouts.append((start + offsets, start + size - 1 - offsets, steps < size))
    return layouts

"""Predictors from a cluster's other visits, so that a long table is imputed as if it were wide.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._typing import Array


class Visits:
    """The rows of each cluster in the order of time.

    Attributes
    ----------
    times : ndarray of shape (rows,)
        Standardised.
    codes : ndarray of shape (rows,)
        Each row's visit: the rank of its time among the ``count`` distinct times.
    order, place : ndarray of shape (rows,)
        The rows sorted by cluster and then by time; and each row's position in that order.
    before, after : ndarray of shape (rows,)
        How many rows of the same cluster are earlier than each row, and how many are later.
    """

    def __init__(self, clustering: Clustering, times: Array) -> None:
        self.clustering = clustering
        self.times = (times - times.mean()) / (times.std() or 1)
        self.codes = np.unique(times, return_inverse=True)[1]
        self.count = int(self.codes.max()) + 1
        self.order = np.lexsort((times, clustering.codes))
        self.place = np.argsort(self.order)
        sizes = clustering.sizes
        cluster_starts = sizes.cumsum() - sizes
        self.before = self.place - cluster_starts[clustering.codes]
        self.after = sizes[clustering.codes] - 1 - self.before

    def run_lengths(self, marked: Array) -> Array:
        """Count the consecutive marked rows that come directly before each row, in its cluster."""
        places = np.arange(len(marked))
        follows_marked = np.append(False, marked[self.order][:-1]) & (self.before[self.order] > 0)
        run_starts = np.maximum.accumulate(np.where(follows_marked, 0, places))
        return (places - run_starts)[self.place]

    def trailing(self, marked: Array) -> Array:
        """Return a mask of the rows that come after the last unmarked row of their cluster."""
        last_unmarked = np.full(len(self.clustering.sizes), -1)
        np.maximum.at(last_unmarked, self.clustering.codes[~marked], self.before[~marked])
        return self.before > last_unmarked[self.clustering.codes]

    def grid(self, visits: Array) -> tuple[Array, Array]:
        """Return each cluster's row at some visits, and a mask of the visits at which it has none.

        Both have shape (visits, clusters). An absent row is replaced by the cluster's latest
        earlier row among those visits, or else by its next one, or else by -1.
        """
        rows = np.full((self.count, len(self.clustering.sizes)), -1)
        rows[self.codes, self.clustering.codes] = np.arange(len(self.codes))
        rows = rows[visits]
        is_absent = rows < 0
        for ordered in (rows, rows[::-1]):  # carry forwards, and then backwards
            for previous, current in pairwise(ordered):
                current[current < 0] = previous[current < 0]
        return rows, is_absent


class History(ABC):
    """Makes predictors for a row from the other rows of its cluster.

    Subclasses take ``behind`` and ``ahead``: the slots (positions in Z) of the predictors whose
    earlier values are used, and of those whose later values are.
    """

    @abstractmethod
    def features(self, Z: Array, rows: Array) -> Array:
        """Return the further predictors of some rows: shape (features, len(rows))."""


class WideHistory(History):
    """For the model of one visit: the values at each other visit, and which earlier are absent."""

    def __init__(self, visits: Visits, visit: int, behind: Array, ahead: Array) -> None:
        self._cluster_codes = visits.clustering.codes
        all_visits = np.arange(visits.count)
        earlier_rows, is_absent = visits.grid(all_visits[:visit])
        other_rows, _ = visits.grid(all_visits[all_visits != visit])
        self._sides = [(behind, earlier_rows), (ahead, other_rows[visit:])]
        # Absence from a later visit may follow from this one's value, so it must not predict it.
        self._absence_indicators = is_absent[is_absent.any(axis=1)]

    def features(self, Z: Array, rows: Array) -> Array:
        clusters = self._cluster_codes[rows]
        features = []
        for slots, grid in self._sides:
            other_rows = grid[:, clusters]
            features += [np.where(other_rows < 0, 0, Z[slot].take(other_rows)) for slot in slots]
        return np.vstack([*features, self._absence_indicators[:, clusters]])


class SharedHistory(History):
    """For one model of all visits: summaries of the earlier rows, and of the later rows."""

    def __init__(self, visits: Visits, behind: Array, ahead: Array) -> None:
        self._visits = visits
        self._sides = [(behind, -1, visits.before), (ahead, 1, visits.after)]
        is_same_cluster = visits.before[visits.order][1:] > 0
        self._median_interval = np.median(np.diff(visits.times[visits.order])[is_same_cluster])

    def features(self, Z: Array, rows: Array) -> Array:
        """Return the time and, on each side, the nearest value, the mean and the farthest.

        Products let the slopes of the first two change with the number of visits on that side, and
        with the distance in time. A side without visits gives zeros.
        """
        visits = self._visits
        place = visits.place[rows]
        times = visits.times[rows]
        features = [times]
        for slots, direction, visit_counts in self._sides:
            if not len(slots):
                continue
            values = np.nan_to_num(Z[slots].take(visits.order, axis=1))
            count = visit_counts[rows]
            has_visits = count > 0
            inverse_count = has_visits / count.clip(min=1)
            near = place + direction * has_visits
            far = place + direction * count
            nearest = values[:, near] * has_visits
            farthest = values[:, far] * has_visits
            cumulative = np.hstack([np.zeros((len(slots), 1)), values.cumsum(axis=1)])
            total = cumulative[:, np.maximum(near, far) + 1] - cumulative[:, np.minimum(near, far)]
            mean = total * inverse_count
            interval = np.abs(visits.times[visits.order[near]] - times) / self._median_interval
            nearness = has_visits * (1 / (1 + interval) - 0.5)  # zero at the median interval
            features += [has_visits, inverse_count, nearness, nearest, mean, farthest]
            features += [nearest * inverse_count, mean * inverse_count]
            features += [nearest * nearness, mean * nearness]
        return np.vstack(features)

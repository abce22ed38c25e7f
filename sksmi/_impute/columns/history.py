"""What a cluster's other visits tell a row's model: predictors as if the table were wide."""

from abc import ABC, abstractmethod
from itertools import pairwise

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._typing import Array


class Visits:
    """The rows of each cluster in the order of time."""

    def __init__(self, clustering: Clustering, times: Array) -> None:
        self.clustering, self.times = clustering, (times - times.mean()) / (times.std() or 1)
        self.codes = np.unique(times, return_inverse=True)[1]
        self.count = int(self.codes.max()) + 1
        self.order = np.lexsort((times, clustering.codes))
        self.place = np.argsort(self.order)
        """Each row's position in that order."""
        sizes = clustering.sizes
        self.before = self.place - (sizes.cumsum() - sizes)[clustering.codes]
        """How many rows of its cluster are earlier than each."""
        self.after = sizes[clustering.codes] - 1 - self.before

    def run_lengths(self, marked: Array) -> Array:
        """Count the marked rows that come directly before each row of a cluster."""
        places = np.arange(len(marked))
        follows = np.append(False, marked[self.order][:-1]) & (self.before[self.order] > 0)
        return (places - np.maximum.accumulate(np.where(follows, 0, places)))[self.place]

    def trailing(self, marked: Array) -> Array:
        """Return the marked rows that only marked rows follow."""
        last_other = np.full(len(self.clustering.sizes), -1)
        np.maximum.at(last_other, self.clustering.codes[~marked], self.before[~marked])
        return self.before > last_other[self.clustering.codes]

    def grid(self, visits: Array) -> tuple[Array, Array]:
        """Return each cluster's row at some visits, and which of those rows are absent.

        The nearest present row among those visits stands in for an absent one, or else -1.
        """
        rows = np.full((self.count, len(self.clustering.sizes)), -1)
        rows[self.codes, self.clustering.codes] = np.arange(len(self.codes))
        rows = rows[visits]
        absent = rows < 0
        for ordered in (rows, rows[::-1]):
            for earlier, own in pairwise(ordered):
                own[own < 0] = earlier[own < 0]
        return rows, absent


class History(ABC):
    """``behind`` and ``ahead`` are the predictors whose earlier and later values count."""

    @abstractmethod
    def features(self, Z: Array, rows: Array) -> Array:
        """Return further predictors of some rows."""


class WideHistory(History):
    """The values at each other visit, for the model of one visit."""

    def __init__(self, visits: Visits, visit: int, behind: Array, ahead: Array) -> None:
        self._cluster, every = visits.clustering.codes, np.arange(visits.count)
        earlier, absent = visits.grid(every[:visit])
        later = visits.grid(every[every != visit])[0][visit:]
        self._sides = (behind, earlier), (ahead, later)
        # Absence from a later visit may follow from this one's value, so it must not predict it.
        self._absent = absent[absent.any(axis=1)]

    def features(self, Z: Array, rows: Array) -> Array:
        clusters, found = self._cluster[rows], []
        for slots, grid in self._sides:
            others = grid[:, clusters]
            found += [np.where(others < 0, 0, Z[slot].take(others)) for slot in slots]
        return np.vstack([*found, self._absent[:, clusters]])


class SharedHistory(History):
    """For one model of all visits: on each side, the nearest value, the mean and the farthest.

    Their weights may change with the distance in time and with the number of visits.
    """

    def __init__(self, visits: Visits, behind: Array, ahead: Array) -> None:
        self._visits, self._sides = visits, ((behind, -1, visits.before), (ahead, 1, visits.after))
        gaps = np.diff(visits.times[visits.order])[visits.before[visits.order][1:] > 0]
        self._usual_gap = np.median(gaps)

    def features(self, Z: Array, rows: Array) -> Array:
        visits, place = self._visits, self._visits.place[rows]
        found = [visits.times[rows]]
        for slots, step, counts in self._sides:
            if not len(slots):
                continue
            values, count = np.nan_to_num(Z[slots].take(visits.order, axis=1)), counts[rows]
            has = count > 0
            near, far, share = place + step * has, place + step * count, has / count.clip(min=1)
            sums = np.hstack([np.zeros((len(slots), 1)), values.cumsum(axis=1)])
            mean = (sums[:, np.maximum(near, far) + 1] - sums[:, np.minimum(near, far)]) * share
            gap = np.abs(visits.times[visits.order[near]] - found[0]) / self._usual_gap
            nearness = has * (1 / (1 + gap) - 0.5)
            nearest, farthest = values[:, near] * has, values[:, far] * has
            found += [has, share, nearness, nearest, mean, farthest]
            found += [nearest * share, mean * share, nearest * nearness, mean * nearness]
        return np.vstack(found)

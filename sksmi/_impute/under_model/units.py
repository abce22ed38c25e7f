"""What gets one draw: a row, or a whole cluster if the column is constant within those."""

import numpy as np

from sksmi._impute.clusters import Clustering
from sksmi._typing import Array


class RowUnits:
    def __init__(self, rows: Array, clustering: Clustering | None) -> None:
        self._clustering, self.rows = clustering, rows
        self.drawn = self.heads = rows
        """The units that are drawn, and a row of each."""

    def of(self, column: Array) -> Array:
        """Return a column's value in every unit."""
        return column

    def seen(self, column: Array) -> Array:
        """Return the values of those units in which a column with gaps is observed."""
        return column[~np.isnan(column)]

    def predictors(self, Z: Array, y: Array, n_levels: int, rng: np.random.Generator) -> Array:
        """Return every unit's predictors of a completed column, given those of the rows."""
        if self._clustering is None:
            return Z
        return self._clustering.augmented(Z, y, np.arange(len(y)), n_levels, rng)

    def spread(self, values: Array) -> Array:
        """Give each of ``rows`` its unit's values, along the last axis."""
        return values

    def total(self, losses: Array) -> Array:
        return losses


class ClusterUnits(RowUnits):
    def __init__(self, column: Array, clustering: Clustering) -> None:
        unknown = np.isnan(clustering.values(column))[clustering.codes]
        super().__init__(np.flatnonzero(unknown), None)
        self._all, self._firsts = clustering, np.unique(clustering.codes, return_index=True)[1]
        self.drawn, self._unit = np.unique(clustering.codes[self.rows], return_inverse=True)
        self.heads = self._firsts[self.drawn]

    def of(self, column: Array) -> Array:
        return column[self._firsts]

    def seen(self, column: Array) -> Array:
        return super().seen(self._all.values(column))

    def predictors(self, Z: Array, y: Array, n_levels: int, rng: np.random.Generator) -> Array:
        return self._all.means(Z)

    def spread(self, values: Array) -> Array:
        return values[..., self._unit]

    def total(self, losses: Array) -> Array:
        return np.array([np.bincount(self._unit, own) for own in losses])

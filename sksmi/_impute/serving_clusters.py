"""New rows in clusters: those of a known cluster share its effects, and others draw new ones."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sksmi._data.copies import Copies
from sksmi._data.levels import as_numbers
from sksmi._data.variable import Variable
from sksmi._impute.clusters import Clustering
from sksmi._impute.hashing import scramble, uniforms_of
from sksmi._impute.scheme import Part, Scheme
from sksmi._impute.state import State
from sksmi._typing import Array, ColumnName

_UNNAMED = np.uint64(0)


@dataclass(frozen=True)
class Members:
    known: Array
    """Each row's cluster in the training rows, or -1."""
    keys: Array
    """A hash of its cluster's label."""

    def of_copy(self, seed: int, row_keys: Array) -> "Members":
        """A row without a label is a cluster of its own."""
        keys = np.where(self.keys == _UNNAMED, ~row_keys, scramble(self.keys ^ np.uint64(seed)))
        return Members(self.known, keys)


class KnownClusters:
    def __init__(
        self, clustering: Clustering, labels: Mapping[ColumnName, Variable], columns: set[int]
    ) -> None:
        """``columns`` are those that are constant within clusters."""
        self.clustering, self.columns, self._names = clustering, columns, list(labels)
        self.firsts = np.unique(clustering.codes, return_index=True)[1]
        self._keys = pd.Index(_hash_labels(list(labels.values()))[self.firsts])

    def members(self, X: Copies) -> Members:
        keys = np.full(len(X), _UNNAMED)
        if all(map(X.has, self._names)):
            keys = _hash_labels([X.role_column(name) for name in self._names])
        first = ~self._keys.duplicated()  # labels such as "1" and "01" are one number
        return Members(
            np.append(np.flatnonzero(first), -1)[self._keys[first].get_indexer(keys)], keys
        )


def _hash_labels(columns: list[Variable]) -> Array:
    """A label that is a number hashes alike in any dtype."""
    keys, is_unnamed = (np.zeros(len(columns[0].values), kind) for kind in (np.uint64, bool))
    for column in columns:
        coded = column.categorical()
        numbers, labels = as_numbers(coded.used_levels), coded.used_levels.tolist()
        texts = [
            str(int(x)) if abs(x) < 2**53 and x % 1 == 0 else str(own)
            for x, own in zip(numbers.tolist(), labels, strict=True)
        ]
        hashes = pd.util.hash_array(np.array([*texts, ""], dtype=object))
        keys, is_unnamed = scramble(keys + hashes[coded.values]), is_unnamed | (coded.values < 0)
    return np.where(is_unnamed, _UNNAMED, keys)


class ClusterDraws:
    """One copy's model of a column, given its predictors and values in all the training rows."""

    def __init__(
        self,
        clusters: KnownClusters,
        scheme: Scheme,
        j: int,
        Z: Array,
        completed: Array,
        seen: Array,
        rng: np.random.Generator,
    ) -> None:
        clustering, self._of_clusters = clusters.clustering, j in clusters.columns
        if self._of_clusters:
            self._values = completed[clusters.firsts]
            seen = clusters.firsts[np.unique(clustering.codes[seen])]
        else:
            own, levels = Z.take(seen, axis=1), scheme.codings[j].n_levels
            self._effects, self._spreads = clustering.effects(
                own, completed[seen], seen, levels, rng
            )
            Z = np.vstack([Z, self._effects[:, clustering.codes]])
        self._model = scheme.fit(j, Z.take(seen, axis=1), completed[seen], rng)

    def draw(
        self, state: State, j: int, part: Part, members: Members, uniforms: Array, counter: int
    ) -> None:
        Z, is_known = state.predictors(part), members.known >= 0
        if self._of_clusters:
            [uniforms] = uniforms_of(members.keys[part.rows], np.array([counter]))
            state.draw(j, part, self._model, Z, uniforms)
            rows = part.rows[is_known[part.rows]]
            state.put(j, rows, self._values[members.known[rows]])
            return
        # The same in every round, and for every row of the cluster.
        counters = 2**40 + 2**8 * j + 2 * np.arange(len(self._spreads))
        new = self._spreads[:, None] * ndtri(uniforms_of(members.keys, counters)[:, 0])
        effects = np.where(is_known, self._effects[:, members.known], new)
        state.draw(j, part, self._model, np.vstack([Z, effects]), uniforms)

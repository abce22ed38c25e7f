"""Random numbers that depend on a row alone, or on its cluster's label, from a hash."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.levels import as_numbers
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName

_NO_LABEL = np.uint64(0)
"""The key of a row whose cluster label is missing."""
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
"""The step between the states of SplitMix64: 2**64 over the golden ratio."""


def scramble(bits: Array) -> Array:
    """Mix 64-bit integers by the output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def hash_rows(matrix: Array) -> Array:
    """Return a 64-bit key for each row of the table. ``matrix`` has shape (columns, rows).

    Values are hashed in single precision, so that the dtype in which a row arrives does not matter.
    """
    with np.errstate(over="ignore"):
        # NaN has many bit patterns, and zero has two. Adding 0.0 turns -0.0 into 0.0.
        cells = np.where(np.isnan(matrix), np.inf, matrix + 0.0).astype(np.float32)
    column_bits = np.arange(len(matrix), dtype=np.uint64)[:, None] << np.uint64(32)
    return scramble((cells.view(np.uint32) + column_bits) * _INCREMENT).sum(axis=0)


def uniforms_of(keys: Array, counters: Array) -> Array:
    """Return numbers strictly between 0 and 1, with shape (counters, 2, keys).

    They are outputs ``counter + 1`` and ``counter + 2`` of SplitMix64, seeded with each key.
    """
    positions = np.add.outer(counters, [[1], [2]]).astype(np.uint64)
    top_52_bits = scramble(keys + positions * _INCREMENT) >> np.uint64(12)
    return (top_52_bits + 0.5) * 2.0**-52


@dataclass(frozen=True)
class Members:
    """The clusters to which some new rows belong."""

    known: Array
    """Each row's cluster in the training rows, or -1 if the cluster is new."""
    keys: Array
    """A hash of each row's cluster label."""

    def in_imputation(self, seed: int, row_keys: Array) -> "Members":
        """Return the keys for one imputation. A row without a label is a cluster by itself."""
        seeded = scramble(self.keys ^ np.uint64(seed))
        return Members(self.known, np.where(self.keys == _NO_LABEL, ~row_keys, seeded))


class KnownClusters:
    """The hashed labels of the training clusters. ``firsts`` holds a training row of each."""

    def __init__(self, labels: Mapping[ColumnName, Variable], firsts: Array) -> None:
        self._names = list(labels)
        self._keys = _hash_labels(list(labels.values()))[firsts]

    def members(self, X: ImputedData) -> Members:
        """Look up the cluster of each new row. X may lack the columns of labels."""
        keys = np.full(len(X), _NO_LABEL)
        if all(map(X.has, self._names)):
            keys = _hash_labels([X.role_column(name) for name in self._names])
        # Two training clusters can share a key, since "1" and "01" are one number.
        training_keys, clusters = np.unique(self._keys, return_index=True)
        positions = pd.Index(training_keys).get_indexer(keys)
        return Members(np.append(clusters, -1)[positions], keys)


def _hash_labels(columns: list[Variable]) -> Array:
    """Return a key for each row's combination of labels. An integer hashes alike in any dtype."""
    n_rows = len(columns[0].values)
    keys = np.zeros(n_rows, np.uint64)
    is_unlabelled = np.zeros(n_rows, bool)
    for column in columns:
        coded = column.categorical()
        numbers = as_numbers(coded.used_levels).tolist()
        texts = [
            str(int(number)) if abs(number) < 2**53 and number % 1 == 0 else str(label)
            for number, label in zip(numbers, coded.used_levels.tolist(), strict=True)
        ]
        hashes = pd.util.hash_array(np.array([*texts, ""], dtype=object))  # the last for code -1
        keys = scramble(keys + hashes[coded.values])
        is_unlabelled |= coded.values < 0
    return np.where(is_unlabelled, _NO_LABEL, keys)

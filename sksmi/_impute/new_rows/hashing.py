"""Random numbers that depend on a row alone, or on its cluster's label, from a hash."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.levels import as_numbers
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName

_UNNAMED = np.uint64(0)
_GOLDEN, _FIRST, _SECOND = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], dtype=np.uint64
)


def scramble(bits: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return bits ^ (bits >> np.uint64(31))


def hash_rows(matrix: Array) -> Array:
    """Hash in single precision, so that the dtype in which a row arrives does not matter."""
    with np.errstate(over="ignore"):
        cells = np.where(np.isnan(matrix), np.inf, matrix + 0.0).astype(np.float32)
    places = np.arange(len(matrix), dtype=np.uint64)[:, None] << np.uint64(32)
    return scramble((cells.view(np.uint32) + places) * _GOLDEN).sum(axis=0)


def uniforms_of(keys: Array, counters: Array) -> Array:
    """Return numbers strictly between 0 and 1, with shape (counters, 2, keys)."""
    bits = scramble(keys + np.add.outer(counters, [[1], [2]]).astype(np.uint64) * _GOLDEN)
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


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
    def __init__(self, labels: Mapping[ColumnName, Variable], firsts: Array) -> None:
        """``firsts`` holds a training row of each cluster."""
        self._names, self._keys = list(labels), _hash_labels(list(labels.values()))[firsts]

    def members(self, X: Copies) -> Members:
        keys = np.full(len(X), _UNNAMED)
        if all(map(X.has, self._names)):
            keys = _hash_labels([X.role_column(name) for name in self._names])
        known, first = np.unique(self._keys, return_index=True)  # "1" and "01" are one number
        return Members(np.append(first, -1)[pd.Index(known).get_indexer(keys)], keys)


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

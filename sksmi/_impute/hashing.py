"""Random numbers that depend on a row alone, from a hash of its cells."""

import numpy as np

from sksmi._typing import Array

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

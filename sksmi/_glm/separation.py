"""Separation of an outcome by a single column, found without a fit."""

import numpy as np

from sksmi._glm.rows import Rows
from sksmi._typing import Array

_EARLY_ROWS = 32


def splits(x: Array, event: Array, rows: Rows, *, at_one_point: bool = False) -> bool:
    """Tell whether a threshold on ``x`` splits off the ``event`` rows in any one imputation.

    With ``at_one_point``, those rows must also share one value of x.
    """
    counted, shared = rows.w > 0, rows.edges[1]
    if _overlap_early(x, event, counted, rows):
        return False

    def extremes(mask: Array) -> tuple[Array, Array]:
        both = np.where(mask & counted, [x, -x], np.inf)
        own = both[:, shared:].reshape(2, rows.m, -1).min(axis=2, initial=np.inf)
        least = np.minimum(own, both[:, :shared].min(axis=1, initial=np.inf, keepdims=True))
        return least[0], -least[1]

    (low, high), (other_low, other_high) = extremes(event), extremes(~event)
    split = (other_high <= low) | (high <= other_low)
    split &= np.minimum(low, other_low) < np.maximum(high, other_high)
    if at_one_point:
        split &= low == high
    return bool(split.any())


def _overlap_early(x: Array, event: Array, counted: Array, rows: Rows) -> bool:
    """Tell whether a few of each imputation's own rows already rule a threshold out."""
    x, event, counted = (
        v[rows.edges[1] :].reshape(rows.m, -1)[:, :_EARLY_ROWS] for v in (x, event, counted)
    )
    above = (x[:, :, None] > x[:, None]) & counted[:, :, None] & counted[:, None]
    mixed = event[:, :, None] & ~event[:, None]
    return all((above & pairs).any(axis=(1, 2)).all() for pairs in (mixed, mixed.swapaxes(1, 2)))

"""Separation of an outcome by a single column, found without a fit."""

import numpy as np

from sksmi._glm.rows import Rows
from sksmi._typing import Array


def splits(x: Array, event: Array, rows: Rows, *, at_one_point: bool = False) -> bool:
    """Tell whether a threshold on ``x`` splits off the ``event`` rows in any one imputation.

    With ``at_one_point``, those rows must also share one value of x.
    """
    counted, shared = rows.w > 0, rows.edges[1]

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

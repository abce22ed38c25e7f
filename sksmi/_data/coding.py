"""Dummy coding: the one way in which labels become numbers."""

import numpy as np

from sksmi._typing import Array


def indicators(codes: Array, n_levels: int, *, reference: bool) -> Array:
    """Return a mask of ``codes`` for each level, along a new first axis.

    With ``reference``, the first level is the reference category and gets no mask.
    """
    return np.equal.outer(np.arange(int(reference), n_levels), codes)

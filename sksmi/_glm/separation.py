"""Separation of an outcome by a single column, found without a fit."""

import numpy as np

from sksmi._glm.rows import Rows
from sksmi._typing import Array

_QUICK_CHECK_ROWS = 32
"""So many rows of each imputation nearly always show an overlap, if there is one."""


def threshold_separates(x: Array, event: Array, rows: Rows, *, at_one_point: bool = False) -> bool:
    """Return True if a threshold on ``x`` separates the ``event`` rows in any one imputation.

    Ties at the threshold are allowed, which is quasi-complete separation, but x must not be
    constant. With ``at_one_point``, the event rows must also share one value of x.
    """
    has_weight = rows.w > 0
    if _first_rows_overlap(x, event, has_weight, rows):
        return False
    n_shared = rows.edges[1]

    def range_of_x(mask: Array) -> tuple[Array, Array]:
        """Return each imputation's smallest and largest x among the masked rows."""
        both_signs = np.where(mask & has_weight, [x, -x], np.inf)
        shared_minima = both_signs[:, :n_shared].min(axis=1, initial=np.inf, keepdims=True)
        imputed_minima = both_signs[:, n_shared:].reshape(2, rows.m, -1).min(axis=2, initial=np.inf)
        minima = np.minimum(imputed_minima, shared_minima)
        return minima[0], -minima[1]

    event_low, event_high = range_of_x(event)
    other_low, other_high = range_of_x(~event)
    is_separated = (other_high <= event_low) | (event_high <= other_low)
    is_separated &= np.minimum(event_low, other_low) < np.maximum(event_high, other_high)
    if at_one_point:
        is_separated &= event_low == event_high
    return bool(is_separated.any())


def _first_rows_overlap(x: Array, event: Array, has_weight: Array, rows: Rows) -> bool:
    """Return True if the first rows of every imputation's block already rule out separation.

    They do if some event has a larger x than some other row, and some event a smaller one.
    """

    def first_rows(values: Array) -> Array:
        return values[rows.edges[1] :].reshape(rows.m, -1)[:, :_QUICK_CHECK_ROWS]

    x = first_rows(x)
    event = first_rows(event)
    has_weight = first_rows(has_weight)
    # These masks have shape (m, rows, rows), and compare a first row with a second.
    first_is_larger = (x[:, :, None] > x[:, None]) & has_weight[:, :, None] & has_weight[:, None]
    only_first_is_event = event[:, :, None] & ~event[:, None]
    only_second_is_event = only_first_is_event.swapaxes(1, 2)
    return all(
        (first_is_larger & pairs).any(axis=(1, 2)).all()
        for pairs in (only_first_is_event, only_second_is_event)
    )

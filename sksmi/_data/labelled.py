"""Null values and contrasts, which may come with labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._typing import Array


def read_numbers(given: Any, labels: Sequence[Any] | None, argument: str) -> Array:
    """Return floats, with a mapping, a Series or a frame's columns in the order of ``labels``."""
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series | pd.DataFrame) and labels is not None:
        own = given.axes[-1]
        if len(own) == len(labels) and set(own) == set(labels):
            given = given.reindex(labels, axis=given.ndim - 1)
        elif not own.equals(pd.RangeIndex(len(own))):
            raise ValueError(
                f"{argument} is labelled {listing(own)}, but must be labelled {listing(labels)}. "
                "Use those labels, or pass plain numbers in that order."
            )
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold numbers only; got {given!r}.") from None

"""Null values and contrasts, which may come with labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._typing import Array


def read_numbers(given: Any, labels: Sequence[Any] | None, argument: str) -> Array:
    """Convert a user's numbers to a float array, ordered by ``labels`` if they are labelled.

    The labels of a mapping or a Series are its keys, and those of a frame are its columns.
    ``argument`` is what an error calls the numbers.
    """
    if isinstance(given, Mapping):
        given = pd.Series(given)
    if isinstance(given, pd.Series | pd.DataFrame) and labels is not None:
        given_labels = given.axes[-1]
        if len(given_labels) == len(labels) and set(given_labels) == set(labels):
            given = given.reindex(labels, axis=given.ndim - 1)
        elif not given_labels.equals(pd.RangeIndex(len(given_labels))):
            raise ValueError(
                f"{argument} is labelled {listing(given_labels)}, but must be labelled "
                f"{listing(labels)}. Use those labels, or pass plain numbers in that order."
            )
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{argument} must hold numbers only; got {given!r}.") from None

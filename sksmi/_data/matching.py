"""Matching by label: rows between imputations, a vector to X, and numbers to coefficients."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._options import listing
from sksmi._typing import Array, Column
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def match_rows(indexes: Sequence[pd.Index]) -> dict[int, Array]:
    """Work out how to line up the rows of imputations, given their equally long indexes.

    Return, for each imputation that must be reordered, the positions from which to take its rows.
    Indexes that are all equal, or that share no label, match by position and need nothing.
    """
    first = indexes[0]
    if all(index.equals(first) for index in indexes):
        return {}
    distinct = [index.unique() for index in indexes]
    if not distinct[0].append(distinct[1:]).has_duplicates:
        return {}
    for i, index in enumerate(indexes):
        if index.has_duplicates:
            raise ValueError(
                f"Imputation {i + 1} has duplicate row labels "
                f"({listing(index[index.duplicated()].unique(), 3)}), so its rows cannot be "
                "matched. Give each row a unique index, or reset it to match by position."
            )
        if not index.isin(first).all():
            raise ValueError(
                f"Imputations 1 and {i + 1} have different rows: their indexes overlap only "
                f"partly (imputation {i + 1} alone has {listing(index[~index.isin(first)], 3)}). "
                "Give every imputation the same index, or reset it to match rows by position."
            )
    # Follow the commonest order, and among equals a sorted one: y most likely has that order.
    orders = [first.get_indexer(index).tobytes() for index in indexes]
    order_counts = Counter(orders)
    reference = max(
        range(len(orders)),
        key=lambda i: (order_counts[orders[i]], indexes[i].is_monotonic_increasing),
    )
    return {
        i: index.get_indexer(indexes[reference])
        for i, index in enumerate(indexes)
        if orders[i] != orders[reference]
    }


def in_row_order(
    vector: Column, role: str, data: ImputedData, imputation: int | None = None
) -> Column:
    """Put a vector, such as y or a mask, in the order of the rows of ``data``.

    For a single table, and imputations made from one, rows match by position, with a warning if the
    index labels suggest otherwise. For other imputations they match by label where they can.
    ``role`` names the vector in messages. If the vector belongs to one ``imputation``, it is
    reordered as that was on reading.
    """
    if isinstance(vector, pd.Series) and data.container.library == "pandas":
        if vector.index.equals(data.index):
            return vector
        if _only_reordered(vector.index, data.index):
            if not data.by_position:
                return _align_by_label(vector, role, data)
            emit([_position_warning(role, "the labels of X in another order")])
        elif _overlap_meaningfully(vector.index, data.index):
            description = "labels that match those of X only in part, or not one to one"
            emit([_position_warning(role, description)])

    if imputation in data.orders:
        return vector.take(data.orders[imputation])
    return vector


def _is_range_index(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _is_among(labels: pd.Index, index: pd.Index) -> Array:
    """Return the mask of the elements of ``index`` that occur in ``labels``."""
    return index.isin(labels) if labels.nlevels == index.nlevels else np.zeros(len(index), bool)


def _only_reordered(labels: pd.Index, index: pd.Index) -> bool:
    """Return True if two indexes of equal length have the same unique labels."""
    return bool(labels.is_unique and index.is_unique and _is_among(labels, index).all())


def _overlap_meaningfully(labels: pd.Index, index: pd.Index) -> bool:
    """Return True if two indexes share labels, and neither is just 0, 1, 2, ...

    Such row numbers overlap with real ids by accident.
    """
    return not (_is_range_index(labels) or _is_range_index(index)) and bool(
        _is_among(labels, index).any()
    )


def _align_by_label(vector: pd.Series, role: str, data: ImputedData) -> pd.Series:
    """Reorder a vector to the index of ``data``, unless its index may be mere row numbers."""
    if _is_range_index(vector.index) and not data.orders:
        raise ValueError(
            f"{role} is indexed 0, 1, 2, ... and X has the same labels in another order, "
            f"so it is unclear how their rows match. Pass {role}.to_numpy() to match by "
            f"position, or {role}.loc[frame.index] to match by label."
        )
    return vector.iloc[vector.index.get_indexer(data.index)]


def _position_warning(role: str, description: str) -> SMIWarning:
    return SMIWarning(
        f"{role} has {description}, but their rows are matched by position. Pass "
        f"{role}.loc[X.index] to match by label, or {role}.to_numpy() if position is right."
    )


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

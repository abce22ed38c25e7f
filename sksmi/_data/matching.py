"""The rules by which rows are matched: between copies, and between X and a vector."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._options import listing
from sksmi._typing import Array, Column
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def match_rows(indexes: Sequence[pd.Index]) -> dict[int, Array]:
    """Return the reorderings that line up equally long indexes; none to match by position."""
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
                "Give every copy the same index, or reset it to match rows by position."
            )
    # Follow the commonest order, and among equals a sorted one: it is the one that y has.
    keys = [first.get_indexer(index).tobytes() for index in indexes]
    votes = Counter(keys)
    best = max(range(len(keys)), key=lambda i: (votes[keys[i]], indexes[i].is_monotonic_increasing))
    return {
        i: index.get_indexer(indexes[best])
        for i, index in enumerate(indexes)
        if keys[i] != keys[best]
    }


def in_row_order(vector: Column, role: str, data: Copies, imputation: int | None = None) -> Column:
    """Put a vector or a mask in the order of the rows of X.

    One table, and the copies imputed from it, match by position. Other copies match by label.
    """
    labelled = isinstance(vector, pd.Series) and data.container.library == "pandas"
    if labelled and vector.index.equals(data.index):
        return vector
    if labelled and _only_reordered(vector.index, data.index):
        if not data.by_position:
            return _by_label(vector, role, data)
        emit([_by_position(role, "the labels of X in another order")])
    elif labelled and _overlap_by_design(vector.index, data.index):
        emit([_by_position(role, "labels that match those of X only in part, or not one to one")])
    if imputation is not None and imputation in data.orders:
        return vector.take(data.orders[imputation])
    return vector


def _is_default(index: pd.Index) -> bool:
    return bool(index.equals(pd.RangeIndex(len(index))))


def _shared(labels: pd.Index, index: pd.Index) -> Array:
    return index.isin(labels) if labels.nlevels == index.nlevels else np.zeros(len(index), bool)


def _only_reordered(labels: pd.Index, index: pd.Index) -> bool:
    return bool(labels.is_unique and index.is_unique and _shared(labels, index).all())


def _overlap_by_design(labels: pd.Index, index: pd.Index) -> bool:
    """Row numbers 0, 1, 2, ... overlap with real ids by accident, and so say nothing."""
    return not (_is_default(labels) or _is_default(index)) and bool(_shared(labels, index).any())


def _by_label(vector: pd.Series, role: str, data: Copies) -> pd.Series:
    if _is_default(vector.index) and not data.orders:
        raise ValueError(
            f"{role} is indexed 0, 1, 2, ... and X has the same labels in another order, "
            f"so it is unclear how their rows match. Pass {role}.to_numpy() to match by "
            f"position, or {role}.loc[frame.index] to match by label."
        )
    return vector.iloc[vector.index.get_indexer(data.index)]


def _by_position(role: str, found: str) -> SMIWarning:
    return SMIWarning(
        f"{role} has {found}, but their rows are matched by position. Pass {role}.loc[X.index] "
        f"to match by label, or {role}.to_numpy() if position is right."
    )

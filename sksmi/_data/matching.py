"""The rules by which rows are matched: between copies, and between X and a vector."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from sksmi._data.copies import Copies
from sksmi._options import listing
from sksmi._typing import Array, Column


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


def in_row_order(vector: Column, role: str, data: Copies, imputation: int | None) -> Column:
    """Put a vector in the order of the rows of X."""
    if isinstance(vector, pd.Series) and data.m > 1 and data.container.library == "pandas":
        labels, index = vector.index, data.index
        if labels.equals(index):
            return vector
        if labels.is_unique and index.is_unique and index.isin(labels).all():
            if labels.equals(pd.RangeIndex(len(data))) and not data.orders:
                raise ValueError(
                    f"{role} is indexed 0, 1, 2, ... and X has the same labels in another order, "
                    f"so it is unclear how their rows match. Pass {role}.to_numpy() to match by "
                    f"position, or {role}.loc[frame.index] to match by label."
                )
            return vector.iloc[labels.get_indexer(index)]
    if imputation is not None and imputation in data.orders:
        return vector.take(data.orders[imputation])
    return vector

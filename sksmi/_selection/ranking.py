"""The order of merit of the input columns."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sksmi._regression.groups import Groups
from sksmi._typing import Array, ColumnName


def rank_columns(
    names: Sequence[ColumnName],
    columns: Groups,
    entered: Sequence[ColumnName],
    chosen: Sequence[ColumnName],
    history: pd.DataFrame,
) -> Array:
    """Give each column the rank of the best group that has it among its ``columns``.

    The groups that ``entered`` come first, in order. Any others that were ``chosen``, as by a
    backward search, follow by their last p-value, and then the rest do. Ties share a rank.
    """
    last: Mapping[ColumnName, float] = dict(
        zip(history["group"].tolist(), history["log_pvalue"].tolist(), strict=True)
    )
    merits = {group: (2, last[group]) for group in last}
    merits |= {group: (1, last.get(group, -np.inf)) for group in chosen}
    merits |= {group: (0, float(place)) for place, group in enumerate(entered)}
    best = dict.fromkeys(names, (3, 0.0))
    for group, merit in merits.items():
        for name in filter(best.__contains__, columns[group]):
            best[name] = min(best[name], merit)
    ranks = {merit: rank for rank, merit in enumerate(sorted(set(best.values())), 1)}
    return np.array([ranks[merit] for merit in best.values()])

"""Hand on the imputations that a selector searched, with one row for each row of the user's table.

The search leaves out blank rows and those of weight zero, and may repeat a row that counts several
units. The next step of a pipeline gets the same y and weights, so it needs the rows as they were.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.vectors import read_vectors
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.missing_indicators import missing_mask_of
from sksmi._data.origin import row_numbers
from sksmi._data.variable import Variable
from sksmi._imputers.multiple import outcome_columns
from sksmi._typing import Array, ColumnName, Vector


def with_features(X: ImputedData, names: list[ColumnName]) -> ImputedData:
    """Restore the columns that were kept from the imputer, and set aside those that it added."""
    others = {name: v for name, v in (X.variables | X.carried).items() if name not in names}
    return X.replace(variables={name: X.column(name) for name in names}, carried=others)


def with_all_rows(
    table: ImputedData,
    y: Vector,
    given: Analysis,
    completed: Analysis,
    fill: Callable[[ImputedData], ImputedData],
) -> ImputedData:
    """Return the imputations of a table that was read with y as ``given``.

    The rows that did not count are filled as new rows are.
    """
    if completed.m == 1:
        return fill(table)
    kept = given.table_rows
    if len(completed.X) > len(kept):  # counts were expanded
        counts = given.vectors["sample_weight"].values.astype(int)
        completed = completed.take(np.cumsum(counts) - counts)  # the first unit of each row
    drawn = outcome_columns(given, completed)
    whole_y = read_vectors(table, y=y)[1].get("y")
    if whole_y is not None and whole_y.has_missing:
        # The next step gets the same y, which may be missing only in rows that did not count.
        drawn[Carried.IMPUTED_Y] = completed.vectors["y"]
        table = table.replace(carried=table.carried | {Carried.IMPUTED_Y: whole_y})
    searched = with_features(completed.X.updated(drawn), given.X.names)
    if len(kept) == len(table):
        return searched
    rest = np.setdiff1d(np.arange(len(table)), kept)
    others = fill(table.take(rest))
    order = np.argsort(np.concatenate([kept, rest]))

    def joined(columns: dict[ColumnName, Variable]) -> dict[ColumnName, Variable]:
        return {name: _joined(v, others, name, order) for name, v in columns.items()}

    origin = searched.origin and replace(searched.origin, rows=row_numbers(len(table)))
    return searched.replace(
        variables=joined(searched.variables),
        carried=joined(searched.carried),
        index=table.index,
        origin=origin,
    )


def _joined(first: Variable, others: ImputedData, name: ColumnName, order: Array) -> Variable:
    """Append the column of the ``others``, or missing values, and put the rows in ``order``."""
    parts = [first, others.column(name)] if others.has(name) else [first]
    imputations = []
    for number in range(len(first.draws)):
        pieces = [pd.Series(part.stacked([number % len(part.draws)])) for part in parts]
        imputations.append(pd.concat(pieces, ignore_index=True).reindex(order))
    known_mask = np.concatenate([missing_mask_of(part) for part in parts])
    missing_mask = np.pad(known_mask, (0, len(order) - len(known_mask)), constant_values=True)
    joined = Variable.from_columns(imputations, name)
    return replace(joined, missing_rows=np.flatnonzero(missing_mask[order]))

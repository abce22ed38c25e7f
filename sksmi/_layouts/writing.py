"""Write the long layout, which is the stored format."""

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._layouts import markers
from sksmi._typing import Array, Column, Table


def write_long(data: Copies, *, include_original: bool) -> Table:
    """Return the imputations one below the other, as `Imputations.to_long` describes."""
    n_rows = len(data)
    numbers = np.arange(0 if include_original else 1, data.m + 1)
    rows = np.tile(np.arange(n_rows), len(numbers))
    layout_columns = {".imp": np.repeat(numbers, n_rows), **_index_columns(data.index, rows)}
    features = [
        _with_original(variable) if include_original else variable.stacked(range(data.m))
        for variable in data.variables.values()
    ]
    container = data.container if data.is_named else Container("pandas")
    return container.build(
        [*layout_columns, *data.names],
        [*layout_columns.values(), *features],
        pd.RangeIndex(len(rows)),
    )


def _index_columns(index: pd.Index, rows: Array) -> dict[str, Column]:
    """Return the columns that store the index labels of ``rows``.

    A simple, unique index is stored as ``.id``. For any other, ``.id`` has the row numbers, and
    further columns have the index's levels.
    """
    if index.is_unique and index.nlevels == 1:
        return {".id": index.to_numpy()[rows]}
    columns = {".id": rows}
    for position, name in enumerate(index.names):
        if index.nlevels > 1 or name is not None:
            label = f"{markers.INDEX_PREFIX}{position if name is None else name}"
            columns[label] = pd.Series(index.get_level_values(position)[rows]).to_numpy()
    return columns


def _with_original(variable: Variable) -> Column:
    """Return the column with its imputed values set to missing, and then each imputation."""
    stacked = pd.Series(variable.stacked([0, *range(len(variable.draws))]))
    if len(variable.imputed_rows):
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iub":
            stacked = stacked.convert_dtypes()  # to a dtype that can hold missing values
        stacked = stacked.mask(np.isin(np.arange(len(stacked)), variable.imputed_rows))
    return stacked.to_numpy() if isinstance(stacked.dtype, np.dtype) else stacked.array

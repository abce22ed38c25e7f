"""Write the long layout, which is the stored format."""

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._layouts import markers
from sksmi._typing import Array, Column, Table


def write_long(copies: Copies, *, include_original: bool) -> Table:
    numbers, n = np.arange(0 if include_original else 1, copies.m + 1), len(copies)
    rows = np.tile(np.arange(n), len(numbers))
    columns = {".imp": np.repeat(numbers, n), **_ids(copies.index, rows)}
    cells = [
        _with_original(variable) if include_original else variable.stacked(range(copies.m))
        for variable in copies.variables.values()
    ]
    container = copies.container if copies.is_named else Container("pandas")
    return container.build(
        [*columns, *copies.names], [*columns.values(), *cells], pd.RangeIndex(len(rows))
    )


def _ids(index: pd.Index, rows: Array) -> dict[str, Column]:
    """Return ``.id``, and a column for each level of an index that it cannot stand for."""
    if index.is_unique and index.nlevels == 1:
        return {".id": index.to_numpy()[rows]}
    columns = {".id": rows}
    for position, name in enumerate(index.names):
        if index.nlevels > 1 or name is not None:
            label = f"{markers.INDEX_PREFIX}{position if name is None else name}"
            columns[label] = pd.Series(index.get_level_values(position)[rows]).to_numpy()
    return columns


def _with_original(variable: Variable) -> Column:
    """Return the column with its imputed cells missing, and then each imputation."""
    cells = pd.Series(variable.stacked([0, *range(len(variable.draws))]))
    if len(variable.imputed_rows):
        if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "iub":
            cells = cells.convert_dtypes()  # these have no missing value of their own
        cells = cells.mask(np.isin(np.arange(len(cells)), variable.imputed_rows))
    return cells.to_numpy() if isinstance(cells.dtype, np.dtype) else cells.array

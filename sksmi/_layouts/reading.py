"""Read a list of completed copies: match their columns and rows, and keep what differs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.matching import match_rows
from sksmi._data.origin import SELECTED_ON, chosen_on
from sksmi._data.tables import all_floats, as_table, columns_of, container_of
from sksmi._data.variable import Variable, differing_cells, mark_differences
from sksmi._layouts import markers
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_UNMATCHED = (
    " After matching or subsetting within each copy, keep the other rows with weight zero; or fit "
    "each copy on its own, and use inference.pool."
)


def require_several(m: int) -> None:
    if m < 2:
        raise ValueError(
            f"Multiple imputation needs at least 2 imputations; got m = {m}. One imputation "
            "says nothing about the uncertainty of the missing values. Pass all the copies, "
            "or the data with its missing values."
        )


def read_single(data: Data) -> Copies:
    """Read one table, as a single copy."""
    table = as_table(data)
    names, index = _labels(table)
    markers.refuse_layout(names)
    markers.warn_if_long(table)
    variables = [Variable.shared(column, 1) for column in columns_of(table)]
    selected_on = getattr(table, "attrs", {}).get(SELECTED_ON)
    return Copies(
        dict(zip(names, variables, strict=True)),
        index,
        1,
        container_of(data),
        by_position=True,
        origin=None if selected_on is None else chosen_on(None, len(index), selected_on),
    )


def read_copies(datasets: Sequence[Table]) -> Copies:
    tables = [as_table(data, f"Imputation {i + 1}") for i, data in enumerate(datasets)]
    frames = [isinstance(table, pd.DataFrame) for table in tables]
    if len(set(frames)) > 1:
        raise ValueError(
            f"Imputation {frames.index(True) + 1} is a data frame but imputation "
            f"{frames.index(False) + 1} is an array. Pass all frames or all arrays."
        )
    orders: dict[int, Array] = {}
    if frames[0]:
        tables = _match_columns(_without_markers(tables))
    _check_shapes(tables)
    if frames[0]:
        orders = match_rows([table.index for table in tables])
        tables = [t.iloc[orders[i]] if i in orders else t for i, t in enumerate(tables)]
    names, index = _labels(tables[0])
    variables = dict(zip(names, _variables(tables, names), strict=True))
    warn_if_shuffled(variables)
    return Copies(variables, index, len(tables), container_of(datasets[0]), orders)


def _labels(table: Table) -> tuple[Sequence[ColumnName], pd.Index]:
    if isinstance(table, pd.DataFrame):
        return table.columns.tolist(), table.index
    return range(table.shape[1]), pd.RangeIndex(len(table))


def _variables(tables: Sequence[Table], names: Sequence[ColumnName]) -> list[Variable]:
    if all(map(all_floats, tables)):
        tables = [np.asarray(table) for table in tables]
        first = tables[0]
        # Columns of a C-ordered array are slow to scan one at a time.
        columns, rows, draws = _differences(tables)
        edges = np.searchsorted(columns, np.arange(len(names) + 1)).tolist()
        return [
            Variable(values, rows[start:stop], draws[:, start:stop], None, first.dtype)
            for values, start, stop in zip(first.T.copy(), edges, edges[1:], strict=False)
        ]
    versions = zip(*map(columns_of, tables), strict=True)
    return [Variable.from_columns(v, name) for v, name in zip(versions, names, strict=True)]


def _differences(tables: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return the columns and rows of the cells that differ, and each copy's values there."""
    first, differs = tables[0], differing_cells(tables[:2])
    # Two copies mostly show all such cells, and then each copy is fetched from memory only once.
    while True:
        columns, rows = np.divmod(np.flatnonzero(differs.T), len(first))
        draws, flat = np.empty((len(tables), len(rows))), rows * first.shape[1] + columns
        for copy, table in zip(draws, tables, strict=True):
            mark_differences(first, table, differs)
            if table.flags.c_contiguous:
                table.take(flat, out=copy, mode="clip")
            else:
                copy[:] = table[rows, columns]
        if np.count_nonzero(differs) == len(rows):
            return columns, rows, draws


def _without_markers(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Take the bookkeeping columns of a long file out of copies that were split from it."""
    cleaned = []
    for position, frame in enumerate(frames):
        names = frame.columns.tolist()
        marks = [name for name in markers.imputation_columns(names) if frame[name].nunique() <= 1]
        known = markers.find(names, *markers.IMPUTATION_COLUMNS)
        if known and known[0] not in marks:
            raise ValueError(
                f"Imputation {position + 1} holds several values of {known[0]!r}, so it is a long "
                "file. Pass Imputations.from_long(frame)."
            )
        unwanted = marks + markers.bookkeeping(frame)
        if ids := markers.find(names, *markers.ID_COLUMNS):
            frame = frame.set_index(ids[0], drop=False)
        cleaned.append(frame.drop(columns=unwanted) if unwanted else frame)
    return cleaned


def _match_columns(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    names = frames[0].columns
    for i, frame in enumerate(frames):
        if frame.columns.equals(names):
            continue
        odd = names.symmetric_difference(frame.columns, sort=False)
        if len(odd):
            raise ValueError(
                f"Imputations 1 and {i + 1} have different columns: only one of them has "
                f"{listing(odd)}. Give every copy the same columns."
            )
        frames[i] = frame[names]
    return frames


def _check_shapes(tables: Sequence[Table]) -> None:
    for i, table in enumerate(tables):
        for size, wanted, unit in zip(
            table.shape, tables[0].shape, ("rows", "columns"), strict=True
        ):
            if size != wanted:
                raise ValueError(
                    f"Imputation {i + 1} has {size} {unit}, but imputation 1 has {wanted}. "
                    f"Every copy must hold the same {unit}." + _UNMATCHED * (unit == "rows")
                )


def warn_if_shuffled(variables: dict[ColumnName, Variable]) -> None:
    """Warn if no column is shared and one merely moves its values between rows."""
    if any(len(variable.rows) == 0 and np.ptp(variable.values) for variable in variables.values()):
        return
    for name, variable in variables.items():
        if len(variable.rows) < max(20, len(variable.values) // 2):
            continue
        draws = np.sort(variable.draws, axis=1)
        if (draws == draws[0]).all():
            message = (
                f"Column {name!r} has the same values in every imputation but in different rows, "
                "so the copies seem to be in different orders. Match their rows by an index or "
                "by from_long(..., id=...), or a separate y will not line up with them."
            )
            emit([ImputationWarning(message)])
            return

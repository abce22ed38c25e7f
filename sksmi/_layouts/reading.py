"""Read a table or a list of imputed tables: match their columns and rows, and keep what differs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.matching import match_rows
from sksmi._data.origin import SELECTED_ON, chosen_on
from sksmi._data.tables import all_floats, as_table, columns_of, container_of
from sksmi._data.variable import Variable, differing_cells, mark_differences
from sksmi._layouts import markers
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def require_several(m: int) -> None:
    """Refuse fewer than two imputations."""
    if m < 2:
        raise ValueError(
            f"Multiple imputation needs at least 2 imputations; got m = {m}. One imputation "
            "says nothing about the uncertainty of the missing values. Pass all the "
            "imputations, or the data with its missing values."
        )


def read_single(data: Data) -> ImputedData:
    """Read one table, which may have missing values, as data with m = 1."""
    table = as_table(data)
    names, index = _names_and_index(table)
    markers.refuse_layout(names)
    markers.warn_if_long(table)
    variables = [Variable.shared(column, 1) for column in columns_of(table)]
    selected_on = getattr(table, "attrs", {}).get(SELECTED_ON)
    return ImputedData(
        dict(zip(names, variables, strict=True)),
        index,
        1,
        container_of(data),
        by_position=True,
        origin=None if selected_on is None else chosen_on(None, len(index), selected_on),
    )


def read_imputations(datasets: Sequence[Table]) -> ImputedData:
    """Read a list of imputed data sets: all frames, matched by their labels, or all arrays."""
    tables = [as_table(data, f"Imputation {i + 1}") for i, data in enumerate(datasets)]
    is_frame = [isinstance(table, pd.DataFrame) for table in tables]
    if len(set(is_frame)) > 1:
        raise ValueError(
            f"Imputation {is_frame.index(True) + 1} is a data frame but imputation "
            f"{is_frame.index(False) + 1} is an array. Pass all frames or all arrays."
        )
    orders: dict[int, Array] = {}
    if is_frame[0]:
        tables, orders = _line_up_frames(tables)
    else:
        _check_shapes(tables)
    names, index = _names_and_index(tables[0])
    variables = dict(zip(names, _to_variables(tables, names), strict=True))
    warn_if_shuffled(variables)
    return ImputedData(variables, index, len(tables), container_of(datasets[0]), orders)


def _line_up_frames(frames: list[pd.DataFrame]) -> tuple[list[pd.DataFrame], dict[int, Array]]:
    """Return frames with their columns and rows in one order, and how the rows were moved."""
    frames = _match_columns(_without_markers(frames))
    _check_shapes(frames)
    orders = match_rows([frame.index for frame in frames])
    for i, order in orders.items():
        frames[i] = frames[i].iloc[order]
    return frames, orders


def _names_and_index(table: Table) -> tuple[Sequence[ColumnName], pd.Index]:
    if isinstance(table, pd.DataFrame):
        return table.columns.tolist(), table.index
    return range(table.shape[1]), pd.RangeIndex(len(table))


def _to_variables(tables: Sequence[Table], names: Sequence[ColumnName]) -> list[Variable]:
    """Return a `Variable` for each column of some tables whose rows and columns are lined up."""
    if all(map(all_floats, tables)):
        # Compare whole tables, since the columns of a C-ordered array are slow to scan one by one.
        arrays = [np.asarray(table) for table in tables]
        first = arrays[0]
        columns, rows, draws = _differing_values(arrays)
        edges = np.searchsorted(columns, np.arange(len(names) + 1)).tolist()
        return [
            Variable(values, rows[start:stop], draws[:, start:stop], levels=None, dtype=first.dtype)
            for values, start, stop in zip(first.T.copy(), edges, edges[1:], strict=False)
        ]
    versions_by_column = zip(*map(columns_of, tables), strict=True)
    return [
        Variable.from_columns(versions, name)
        for versions, name in zip(versions_by_column, names, strict=True)
    ]


def _differing_values(tables: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Find the cells in which some float arrays differ, sorted by column.

    Return their columns, their rows, and each array's values there, of shape (m, cells).
    """
    first = tables[0]
    differs = differing_cells(tables[:2])
    # The first two arrays usually show all such cells, and then one pass over the others both
    # confirms that and collects their values. If it finds more cells, a second pass is made.
    while True:
        columns, rows = np.divmod(np.flatnonzero(differs.T), len(first))
        draws = np.empty((len(tables), len(rows)))
        flat_positions = rows * first.shape[1] + columns
        for table_draws, table in zip(draws, tables, strict=True):
            mark_differences(first, table, differs)
            if table.flags.c_contiguous:
                table.take(flat_positions, out=table_draws, mode="clip")
            else:
                table_draws[:] = table[rows, columns]
        if np.count_nonzero(differs) == len(rows):
            return columns, rows, draws


def _without_markers(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Drop the bookkeeping columns of frames that were split from a long file.

    A known id column becomes the index.
    """
    cleaned = []
    for position, frame in enumerate(frames):
        names = frame.columns.tolist()
        constant_markers = [
            name for name in markers.imputation_columns(names) if frame[name].nunique() <= 1
        ]
        known_markers = markers.find(names, *markers.IMPUTATION_COLUMNS)
        if known_markers and known_markers[0] not in constant_markers:
            raise ValueError(
                f"Imputation {position + 1} holds several values of {known_markers[0]!r}, so it "
                "is a long file. Pass Imputations.from_long(frame)."
            )
        unwanted = constant_markers + markers.bookkeeping_columns(frame)
        if ids := markers.find(names, *markers.ID_COLUMNS):
            frame = frame.set_index(ids[0], drop=False)
        cleaned.append(frame.drop(columns=unwanted) if unwanted else frame)
    return cleaned


def _match_columns(frames: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Put every frame's columns in the order of the first, refusing frames that have others."""
    names = frames[0].columns
    for i, frame in enumerate(frames):
        if frame.columns.equals(names):
            continue
        unmatched = names.symmetric_difference(frame.columns, sort=False)
        if len(unmatched):
            raise ValueError(
                f"Imputations 1 and {i + 1} have different columns: only one of them has "
                f"{listing(unmatched)}. Give every imputation the same columns."
            )
        frames[i] = frame[names]
    return frames


def _check_shapes(tables: Sequence[Table]) -> None:
    """Refuse imputations whose numbers of rows or of columns differ."""
    n_rows, n_columns = tables[0].shape
    for number, table in enumerate(tables, start=1):
        if table.shape[0] != n_rows:
            raise ValueError(
                f"Imputation {number} has {table.shape[0]} rows, but imputation 1 has {n_rows}. "
                "Every imputation must hold the same rows. After matching or subsetting within "
                "each imputation, keep the other rows with weight zero; or fit each imputation on "
                "its own, and use inference.pool."
            )
        if table.shape[1] != n_columns:
            raise ValueError(
                f"Imputation {number} has {table.shape[1]} columns, but imputation 1 has "
                f"{n_columns}. Every imputation must hold the same columns."
            )


def warn_if_shuffled(variables: dict[ColumnName, Variable]) -> None:
    """Warn if the imputations seem to have their rows in different orders.

    The signs are that no column, other than a constant, is the same in all imputations, and that
    some column has the same values in each but mostly in different rows.
    """
    if any(len(variable.rows) == 0 and np.ptp(variable.values) for variable in variables.values()):
        return
    for name, variable in variables.items():
        if len(variable.rows) < max(20, len(variable.values) // 2):
            continue
        draws = np.sort(variable.draws, axis=1)
        if (draws == draws[0]).all():
            message = (
                f"Column {name!r} has the same values in every imputation but in different rows, "
                "so the imputations seem to be in different orders. Match their rows by an index "
                "or by from_long(..., id=...), or a separate y will not line up with them."
            )
            emit([ImputationWarning(message)])
            return

"""The long layout: the imputations one below the other, with a column that numbers them.

A *block* is the rows that have one imputation number. Some programs add a block 0 that holds the
original, incomplete data. Rows are referred to by their positions in the long frame.
"""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.matching import match_rows
from sksmi._data.tables import Container, as_table, container_of
from sksmi._data.variable import Variable, encode
from sksmi._layouts import markers
from sksmi._layouts.reading import require_several, warn_if_shuffled
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import Array, Column, ColumnName, Data, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def read_long(
    data: Data, imputation: ColumnName | None, id: ColumnName | list[ColumnName]
) -> ImputedData:
    """Read a long frame. The arguments are those of `Imputations.from_long`."""
    frame = read_frame(data, "long")

    # Separate the features from the columns that describe the layout.
    names = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    imputation = _imputation_column(names, imputation)
    ids = id_columns(names, id, imputation)
    index_columns = [name for name in names if str(name).startswith(markers.INDEX_PREFIX)]
    blocks = _split_into_blocks(_key_values(frame, imputation))
    largest_block = max(blocks.values(), key=len)
    layout_columns = [
        imputation,
        *ids,
        *index_columns,
        *markers.bookkeeping_columns(frame, largest_block),
    ]
    features = [name for name in frame.columns if name not in layout_columns]
    original = _pop_original(frame, features, blocks, imputation)
    require_several(len(blocks))

    # Line up the rows: positions[l][i] is where imputation l has row i.
    if ids:
        keys = [_key_values(frame, name) for name in ids]
        labels = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
        positions = _match_ids(labels, blocks)
        if original is not None and markers.find([imputation], markers.STATA_IMPUTATION):
            positions = _fill_from_original(frame, labels, positions, original)
    else:
        labels = _row_labels(frame, imputation)
        positions = _match_positions(labels, blocks)
    variables = {name: _gather(frame[name], positions) for name in features}
    if not ids:
        warn_if_shuffled(variables)
    index = labels[positions[0]]

    # The original data show which values were missing.
    if original is not None:
        original = _original_rows_in_order(labels, original, index, by_id=bool(ids))
    if original is not None:
        for name, variable in variables.items():
            missing_rows = np.flatnonzero(frame[name].isna().to_numpy()[original])
            variables[name] = replace(variable, missing_rows=missing_rows)
    if index_columns and (id is None or set(ids) <= set(index_columns)):
        index = _stored_index(frame.iloc[positions[0]], index_columns if id is None else ids)
    return ImputedData(variables, index, len(blocks), container_of(data))


def read_frame(data: Data, layout: str) -> pd.DataFrame:
    """Return the frame that holds a "long" or a "wide" layout, without any blank rows."""
    frame = as_table(data, f"The {layout} frame")
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"from_{layout} needs a data frame, whose columns have names.")
    return markers.without_blank_rows(frame)


def _row_labels(frame: pd.DataFrame, imputation: ColumnName) -> pd.Index:
    """Return the frame's index, without the level that numbers the imputations if it has that."""
    if imputation in frame.columns:
        return frame.index
    if frame.index.nlevels > 1:
        return frame.index.droplevel(imputation)
    return pd.RangeIndex(len(frame))


def _original_rows_in_order(
    labels: pd.Index, rows: Array, index: pd.Index, *, by_id: bool
) -> Array | None:
    """Put the ``rows`` of the original data in the order of the imputations' ``index``.

    They match by label if possible, and otherwise by position, unless the labels are ids. Return
    None if they cannot be matched.
    """
    original_labels = labels[rows]
    if original_labels.is_unique and index.isin(original_labels).all():
        return rows[original_labels.get_indexer(index)]
    return rows if not by_id and len(rows) == len(index) else None


def _stored_index(rows: pd.DataFrame, columns: list[ColumnName]) -> pd.Index:
    """Rebuild an index that `write_long` spread over columns."""
    names = [str(name).removeprefix(markers.INDEX_PREFIX) for name in columns]
    index = rows.set_index(columns).index
    return index.set_names([None if name.isdecimal() else name for name in names])


def _gather(column: pd.Series, positions: Sequence[Array]) -> Variable:
    """Collect a long column into a `Variable`, given the positions of each imputation's rows."""
    values, levels, dtype = encode(column)
    return Variable.from_encoded([values[rows] for rows in positions], levels, dtype)


def _require_column(names: Sequence[ColumnName], name: ColumnName, argument: str) -> ColumnName:
    """Return the one column that a user's ``name`` means, in any letter case, or refuse it."""
    if name in names:
        return name
    spelling = str(name).lower()
    matches = markers.find(names, spelling, markers.INDEX_PREFIX + spelling)
    if len(matches) != 1:
        raise ValueError(
            f"{argument}={name!r} is not a column of the frame.{suggestion(name, names)} "
            f"Its columns are {listing(names)}."
        )
    return matches[0]


def _imputation_column(names: Sequence[ColumnName], given: ColumnName | None) -> ColumnName:
    """Return the column that numbers the imputations: the given one, or one with a known name."""
    if given is not None:
        return _require_column(names, given, "imputation")
    candidates = list(dict.fromkeys(markers.imputation_columns(names)))
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        problem = f"several imputation columns, {listing(candidates)}"
    else:
        problem = f"no known imputation column ({listing(markers.IMPUTATION_COLUMNS)}, in any case)"
    raise ValueError(
        f"The frame has {problem}. Name the one that numbers the imputations with "
        f"from_long(frame, imputation=...). Its columns are {listing(names, 5)}; if that is "
        "not what the file holds, check its separator and its header row."
    )


def id_columns(
    names: Sequence[ColumnName], given: ColumnName | list[ColumnName], imputation: ColumnName = None
) -> list[ColumnName]:
    """Return the columns that identify a row: the given ones, or the first with a known name."""
    if given is not None:
        given_names = given if isinstance(given, list) else [given]
        return [_require_column(names, name, "id") for name in given_names]
    known_ids = list(markers.ID_COLUMNS)
    if markers.find([imputation], markers.NHANES_IMPUTATION):
        known_ids.append(markers.NHANES_ID)
    return markers.find(names, *known_ids)[:1]


def _key_values(frame: pd.DataFrame, name: Hashable) -> pd.Index:
    """Return the values of an id or imputation column, or index level. None may be missing."""
    key = pd.Index(frame[name]) if name in frame.columns else frame.index.get_level_values(name)
    if key.hasnans:
        raise ValueError(
            f"Column {name!r} is missing in {key.isna().sum()} rows, so those rows cannot be "
            "placed. Fill it in, or drop them."
        )
    return key


def _split_into_blocks(numbers: pd.Index) -> dict[Hashable, Array]:
    """Return each imputation's row positions, in the order of the imputation numbers.

    Text such as "10" counts as a number. Other labels come first.
    """
    codes, labels = pd.factorize(numbers, sort=True)
    blocks = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    keys = labels.tolist()
    keys = [int(key) if isinstance(key, str) and key.strip().isdecimal() else key for key in keys]
    order = sorted(range(len(keys)), key=lambda i: keys[i] if is_integer(keys[i]) else -1)
    return {keys[i]: blocks[i] for i in order}


def _pop_original(
    frame: pd.DataFrame,
    features: list[ColumnName],
    blocks: dict[Hashable, Array],
    imputation: ColumnName,
) -> Array | None:
    """Remove from ``blocks`` the one that holds the incomplete data, and return its rows.

    The candidate is a block that is called "original", or numbered 0, or the only one without a
    number. Unless its name or Stata's convention settles the matter, it must also have more missing
    values than another block. Return None if there is no such block.
    """
    # SPSS labels its block 0 "Original data", in the user's language, and numbers the others.
    unnumbered = [key for key in blocks if not re.search(r"\d", str(key))]
    named_original = [key for key in blocks if str(key).lower().startswith("original")]
    numbered_zero = [key for key in blocks if key == 0 or re.fullmatch(r"0[.,]0*", str(key))]
    candidates = named_original + numbered_zero
    if len(unnumbered) == 1:
        candidates += unnumbered
    if not candidates or len(blocks) == 1:
        return None
    key = candidates[0]
    rows = blocks[key]
    other_rows = next(block for number, block in blocks.items() if number != key)
    missing_masks = (frame[name].isna().to_numpy() for name in features)
    if (
        named_original
        or markers.find([imputation], markers.STATA_IMPUTATION)
        or any(mask[rows].sum() > mask[other_rows].sum() for mask in missing_masks)
    ):
        return blocks.pop(key)
    if markers.imputation_columns([imputation]):
        message = (
            f"Block {key!r} of {imputation!r} has no more missing values than the others, so it "
            "was taken for an imputation. If it is the original data, with codes such as -99 for "
            "missing values, drop its rows first."
        )
        emit([ImputationWarning(message)])
    return None


def _match_ids(labels: pd.Index, blocks: dict[Hashable, Array]) -> list[Array]:
    """Return each block's row positions, lined up by the ids in ``labels``.

    If the blocks have different orders, all are sorted by id.
    """
    first_number, first_ids = next((number, labels[rows]) for number, rows in blocks.items())
    in_order = True
    for number, rows in blocks.items():
        ids = labels[rows]
        if ids.has_duplicates:
            repeated = ids[ids.duplicated()].unique()
            raise ValueError(
                f"Imputation {number} has duplicate ids: {listing(repeated, 3)}. "
                "An id must name one row in each imputation; pass a list of columns as id= if "
                "it takes several."
            )
        if ids.equals(first_ids):
            continue
        in_order = False
        unmatched = first_ids.symmetric_difference(ids, sort=False)
        if len(unmatched):
            raise ValueError(
                f"Imputations {first_number} and {number} have different rows: only one of them "
                f"has the ids {listing(unmatched, 3)}. Every imputation must hold the same ids."
            )
    if in_order:
        return list(blocks.values())
    return [rows[labels[rows].argsort()] for rows in blocks.values()]


def _match_positions(labels: pd.Index, blocks: dict[Hashable, Array]) -> list[Array]:
    """Return each block's row positions, lined up by the frame's index or else by order."""
    (first_number, first), *others = blocks.items()
    for number, rows in others:
        if len(rows) != len(first):
            raise ValueError(
                f"Imputation {number} has {len(rows)} rows, but imputation {first_number} has "
                f"{len(first)}. Every imputation must hold the same rows."
            )
    orders = match_rows([labels[rows] for rows in blocks.values()])
    positions = list(blocks.values())
    for i, order in orders.items():
        positions[i] = positions[i][order]
    return positions


def _fill_from_original(
    frame: pd.DataFrame, labels: pd.Index, positions: list[Array], original: Array
) -> list[Array]:
    """Complete Stata's mlong style, whose imputations leave out the complete rows.

    Return each imputation's row positions, with those of the ``original`` block for the rest.
    """
    [original] = _match_ids(labels, {0: original})  # to refuse duplicate ids
    imputed_ids = labels[positions[0]]
    if not imputed_ids.isin(labels[original]).all():
        raise ValueError(
            "The imputations have ids that block 0 lacks. Keep the same ids in all blocks."
        )
    is_imputed = labels[original].isin(imputed_ids)
    if is_imputed.all():
        return positions
    for flag in markers.find(frame.columns, markers.STATA_INCOMPLETE):
        is_incomplete = (frame[flag].iloc[original] == 1).to_numpy(bool, na_value=False)
        lost = original[is_incomplete & ~is_imputed]
        if len(lost):
            raise ValueError(
                f"The ids {listing(labels[lost], 3)} are marked incomplete by {flag!r}, but no "
                "imputation holds them. Restore their rows, or drop them from block 0."
            )
    if not labels[original][is_imputed].equals(imputed_ids):  # the orders differ, so sort by id
        original = original[labels[original].argsort()]
    imputed_slots = labels[original].get_indexer(imputed_ids)
    completed = [original.copy() for _ in positions]
    for all_rows, imputed_rows in zip(completed, positions, strict=True):
        all_rows[imputed_slots] = imputed_rows
    return completed


def write_long(data: ImputedData, *, include_original: bool) -> Table:
    """Return the imputations one below the other, as `Imputations.to_long` describes."""
    n_rows = len(data)
    numbers = np.arange(0 if include_original else 1, data.m + 1)
    rows = np.tile(np.arange(n_rows), len(numbers))
    layout_columns = {".imp": np.repeat(numbers, n_rows), **_index_columns(data.index, rows)}
    features = [
        _with_original(variable) if include_original else variable.stacked(range(data.m))
        for variable in data.variables.values()
    ]
    container = Container(data.container.frame_library, data.container.schema)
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

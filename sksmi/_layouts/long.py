"""Read the long layout: the imputations one below the other."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.matching import match_rows
from sksmi._data.tables import as_table, container_of
from sksmi._data.variable import Variable, encode
from sksmi._layouts import markers
from sksmi._layouts.reading import require_several, warn_if_shuffled
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import Array, ColumnName, Data
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def read_long(
    data: Data, imputation: ColumnName | None, id: ColumnName | list[ColumnName]
) -> Copies:
    frame = as_table(data, "The long frame")
    if not isinstance(frame, pd.DataFrame):
        raise TypeError("from_long needs a data frame, whose columns have names.")
    frame = markers.without_blank_rows(frame)
    names = [*frame.columns, *(name for name in frame.index.names if name is not None)]
    imputation = _imputation_column(names, imputation)
    ids = _id_columns(names, imputation, id)
    levels = [name for name in names if str(name).startswith(markers.INDEX_PREFIX)]
    blocks = _blocks(_key(frame, imputation))
    largest = max(blocks.values(), key=len)
    marks = [imputation, *ids, *levels, *markers.bookkeeping(frame, largest)]
    features = [name for name in frame.columns if name not in marks]

    original = _pop_original(frame, features, blocks, imputation)
    require_several(len(blocks))
    if ids:
        keys = [_key(frame, name) for name in ids]
        labels = keys[0] if len(keys) == 1 else pd.MultiIndex.from_arrays(keys)
        positions = _match_ids(labels, blocks)
        if original is not None and markers.find([imputation], markers.STATA_IMPUTATION):
            positions = _fill_from_original(frame, labels, positions, original)
    else:
        labels = frame.index
        if imputation not in frame.columns:  # it is in the index, beside any row labels
            labels = (
                labels.droplevel(imputation) if labels.nlevels > 1 else pd.RangeIndex(len(frame))
            )
        positions = _match_positions(labels, blocks)
    variables = {name: _gather(frame[name], positions) for name in features}
    if not ids:
        warn_if_shuffled(variables)
    index = labels[positions[0]]
    if (
        original is not None
        and (before := _in_order(labels, original, index, by_id=bool(ids))) is not None
    ):
        for name, variable in variables.items():
            gaps = np.flatnonzero(frame[name].isna().to_numpy()[before])
            variables[name] = replace(variable, gaps=gaps)
    if levels and (id is None or set(ids) <= set(levels)):
        index = _stored_index(frame.iloc[positions[0]], ids if id is not None else levels)
    return Copies(variables, index, len(blocks), container_of(data))


def _in_order(labels: pd.Index, rows: Array, index: pd.Index, *, by_id: bool) -> Array | None:
    """Return a block's rows in the order of ``index``, or None if it has other rows."""
    own = labels[rows]
    if own.is_unique and index.isin(own).all():
        return rows[own.get_indexer(index)]
    return rows if not by_id and len(rows) == len(index) else None


def _stored_index(rows: pd.DataFrame, columns: list[ColumnName]) -> pd.Index:
    """Rebuild an index that `write_long` spread over columns."""
    names = [str(name).removeprefix(markers.INDEX_PREFIX) for name in columns]
    index = rows.set_index(columns).index
    return index.set_names([None if name.isdecimal() else name for name in names])


def _gather(column: pd.Series, positions: Sequence[Array]) -> Variable:
    values, levels, dtype = encode(column)
    return Variable.from_encoded([values[rows] for rows in positions], levels, dtype)


def require_column(names: Sequence[ColumnName], name: ColumnName, argument: str) -> ColumnName:
    spelling = str(name).lower()
    alike = (
        [name] if name in names else markers.find(names, spelling, markers.INDEX_PREFIX + spelling)
    )
    if len(alike) != 1:
        raise ValueError(
            f"{argument}={name!r} is not a column of the frame.{suggestion(name, names)} "
            f"Its columns are {listing(names)}."
        )
    return alike[0]


def _imputation_column(names: Sequence[ColumnName], given: ColumnName | None) -> ColumnName:
    if given is not None:
        return require_column(names, given, "imputation")
    found = list(dict.fromkeys(markers.imputation_columns(names)))
    if len(found) != 1:
        problem = (
            f"several imputation columns, {listing(found)}"
            if found
            else (
                f"no known imputation column ({listing(markers.IMPUTATION_COLUMNS)}, in any case)"
            )
        )
        raise ValueError(
            f"The frame has {problem}. Name the one that numbers the imputations with "
            f"from_long(frame, imputation=...). Its columns are {listing(names, 5)}; if that is "
            "not what the file holds, check its separator and its header row."
        )
    return found[0]


def _id_columns(
    names: Sequence[ColumnName], imputation: ColumnName, given: ColumnName | list[ColumnName]
) -> list[ColumnName]:
    if given is not None:
        return [
            require_column(names, name, "id")
            for name in (given if isinstance(given, list) else [given])
        ]
    nhanes = markers.find([imputation], markers.NHANES_IMPUTATION)
    return markers.find(names, *markers.ID_COLUMNS, *([markers.NHANES_ID] if nhanes else []))[:1]


def _key(frame: pd.DataFrame, name: Hashable) -> pd.Index:
    key = pd.Index(frame[name]) if name in frame.columns else frame.index.get_level_values(name)
    if key.hasnans:
        raise ValueError(
            f"Column {name!r} is missing in {key.isna().sum()} rows, so those rows cannot be "
            "placed. Fill it in, or drop them."
        )
    return key


def _blocks(numbers: pd.Index) -> dict[Hashable, Array]:
    """Return each imputation's row positions, in the order of the imputation numbers."""
    codes, labels = pd.factorize(numbers, sort=True)
    parts = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    keys = labels.tolist()
    keys = [int(key) if isinstance(key, str) and key.strip().isdecimal() else key for key in keys]
    order = sorted(range(len(keys)), key=lambda i: keys[i] if is_integer(keys[i]) else -1)
    return {keys[i]: parts[i] for i in order}


def _pop_original(
    frame: pd.DataFrame,
    features: list[ColumnName],
    blocks: dict[Hashable, Array],
    imputation: ColumnName,
) -> Array | None:
    """Remove the block that holds the incomplete data, if there is one, and return its rows."""
    # SPSS labels its block 0 "Original data", in the user's language, and numbers the others.
    labelled = [key for key in blocks if not re.search(r"\d", str(key))]
    named = [key for key in blocks if str(key).lower().startswith("original")]
    zero = [key for key in blocks if key == 0 or re.fullmatch(r"0[.,]0*", str(key))]
    key = next(iter(named + zero + labelled * (len(labelled) == 1)), None)
    if key is None or len(blocks) == 1:
        return None
    rows, other = blocks[key], next(rows for number, rows in blocks.items() if number != key)
    gaps = (frame[name].isna().to_numpy() for name in features)
    if (
        named
        or markers.find([imputation], markers.STATA_IMPUTATION)
        or any(gap[rows].sum() > gap[other].sum() for gap in gaps)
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
    first_number, first = next((number, labels[rows]) for number, rows in blocks.items())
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
        if ids.equals(first):
            continue
        in_order = False
        odd = first.symmetric_difference(ids, sort=False)
        if len(odd):
            raise ValueError(
                f"Imputations {first_number} and {number} have different rows: only one of them "
                f"has the ids {listing(odd, 3)}. Every imputation must hold the same ids."
            )
    if in_order:
        return list(blocks.values())
    return [rows[labels[rows].argsort()] for rows in blocks.values()]


def _match_positions(labels: pd.Index, blocks: dict[Hashable, Array]) -> list[Array]:
    (first_number, first), *others = blocks.items()
    for number, rows in others:
        if len(rows) != len(first):
            raise ValueError(
                f"Imputation {number} has {len(rows)} rows, but imputation {first_number} has "
                f"{len(first)}. Every imputation must hold the same rows."
            )
    orders = match_rows([labels[rows] for rows in blocks.values()])
    return [rows[orders[i]] if i in orders else rows for i, rows in enumerate(blocks.values())]


def _fill_from_original(
    frame: pd.DataFrame, labels: pd.Index, positions: list[Array], original: Array
) -> list[Array]:
    """Complete Stata's mlong style, whose imputations leave out the complete rows."""
    [original] = _match_ids(labels, {0: original})
    if not labels[positions[0]].isin(labels[original]).all():
        raise ValueError(
            "The imputations have ids that block 0 lacks. Keep the same ids in all blocks."
        )
    repeated = labels[original].isin(labels[positions[0]])
    if repeated.all():
        return positions
    for flag in markers.find(frame.columns, markers.STATA_INCOMPLETE):
        lost = original[
            ~repeated & (frame[flag].iloc[original] == 1).to_numpy(bool, na_value=False)
        ]
        if len(lost):
            raise ValueError(
                f"The ids {listing(labels[lost], 3)} are marked incomplete by {flag!r}, but no "
                "imputation holds them. Restore their rows, or drop them from block 0."
            )
    if not labels[original][repeated].equals(labels[positions[0]]):
        original = original[labels[original].argsort()]
    slots = labels[original].get_indexer(labels[positions[0]])
    filled = [original.copy() for _ in positions]
    for rows, own in zip(filled, positions, strict=True):
        rows[slots] = own
    return filled

"""Read the wide layout: the imputations of a column side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.tables import as_table, container_of
from sksmi._data.variable import Variable
from sksmi._layouts import markers
from sksmi._layouts.long import require_column
from sksmi._layouts.reading import require_several
from sksmi._options import listing, suggestion
from sksmi._typing import ColumnName, Data


def read_wide(
    data: Data,
    columns: Mapping[ColumnName, Sequence[ColumnName]] | None,
    id: ColumnName | list[ColumnName],
) -> Copies:
    frame = as_table(data, "The wide frame")
    if not isinstance(frame, pd.DataFrame):
        raise TypeError("from_wide needs a data frame, whose columns have names.")
    frame = markers.without_blank_rows(frame)
    names, dropped = frame.columns.tolist(), markers.bookkeeping(frame)
    if id is None:
        ids = markers.find(names, *markers.ID_COLUMNS)[:1]
    else:
        ids = [require_column(names, name, "id") for name in (id if isinstance(id, list) else [id])]
    if ids:
        frame, dropped = frame.set_index(ids, drop=False), dropped + ids
    # Stata leaves its column of imputation numbers, all zero, in some wide files.
    dropped += [name for name in markers.imputation_columns(names) if frame[name].nunique() == 1]
    if columns is None:
        columns, originals = _recognise(frame)
        dropped += originals
    m = _check_mapping(frame, columns)
    owner = {source: name for name, sources in columns.items() for source in sources}
    variables = {}
    for column in frame.columns.drop(dropped):
        name = owner.get(column, column)
        if name not in columns:
            variables[name] = Variable.shared(frame[name], m)
        elif name not in variables:
            variables[name] = Variable.from_columns([frame[c] for c in columns[name]], name)
    for name in columns:
        before = next(
            (column for column in (name, f"{name}.0") if column in names and column not in owner),
            None,
        )
        if before is not None:
            gaps = np.flatnonzero(frame[before].isna())
            variables[name] = replace(variables[name], gaps=gaps)
    return Copies(variables, frame.index, m, container_of(data))


def _recognise(frame: pd.DataFrame) -> tuple[dict[ColumnName, list[ColumnName]], list[ColumnName]]:
    """Return each imputed column's versions, and the columns that hold the original data."""
    names = [name for name in frame.columns if isinstance(name, str)]
    for pattern in (markers.STATA_WIDE, markers.MICE_WIDE):
        found: dict[ColumnName, dict[int, ColumnName]] = {}
        for match in filter(None, map(pattern.fullmatch, names)):
            found.setdefault(match["name"], {})[int(match["number"])] = match[0]
        # A lone "PM2.5" is a name, not a fifth imputation.
        found = {name: v for name, v in found.items() if len(v) > 1 or name in names}
        if found:
            break
    else:
        raise ValueError(
            "No columns are named like '_1_x', '_2_x' or 'x.1', 'x.2'. Say which belong together: "
            "from_wide(frame, columns={'math': ['PV1MATH', 'PV2MATH']})."
        )
    numbers = set().union(*found.values())
    for name, versions in found.items():
        if absent := sorted(numbers - set(versions)):
            raise ValueError(
                f"Column {name!r} has no version for imputation {absent[0]}. Add it, or say "
                "which columns belong together with from_wide(frame, columns=...)."
            )
    originals = []
    if 0 in numbers and any(
        frame[versions[0]].isna().sum() > frame[versions[max(numbers)]].isna().sum()
        for versions in found.values()
    ):
        originals = [versions.pop(0) for versions in found.values()]
    return {name: [v[i] for i in sorted(v)] for name, v in found.items()}, originals


def _check_mapping(frame: pd.DataFrame, columns: object) -> int:
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError(
            "columns must map each name to its imputed versions, such as "
            f"{{'math': ['PV1MATH', 'PV2MATH']}}; got {columns!r}."
        )
    first, m = next((name, len(sources)) for name, sources in columns.items())
    seen = set()
    for name, sources in columns.items():
        for source in sources:
            if source not in frame.columns:
                raise ValueError(
                    f"{source!r}, listed for {name!r}, is not a column of the frame."
                    f"{suggestion(source, frame.columns)} It has {listing(frame.columns)}."
                )
            if source in seen:
                raise ValueError(f"{source!r} is listed twice. List each column once.")
            seen.add(source)
        if len(sources) != m:
            raise ValueError(
                f"{name!r} has {len(sources)} imputations but {first!r} has {m}. "
                "List the same number of columns for each."
            )
    require_several(m)
    return m

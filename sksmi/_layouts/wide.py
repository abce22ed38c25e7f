"""Read the wide layout: the imputed versions of each column side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.tables import container_of
from sksmi._data.variable import Variable
from sksmi._layouts import markers
from sksmi._layouts.long import id_columns, read_frame
from sksmi._layouts.reading import require_several
from sksmi._options import listing, suggestion
from sksmi._typing import ColumnName, Data


def read_wide(
    data: Data,
    columns: Mapping[ColumnName, Sequence[ColumnName]] | None,
    id: ColumnName | list[ColumnName],
) -> ImputedData:
    """Read a wide frame. The arguments are those of `Imputations.from_wide`."""
    frame = read_frame(data, "wide")
    names = frame.columns.tolist()
    dropped = markers.bookkeeping_columns(frame)
    if ids := id_columns(names, id):
        frame = frame.set_index(ids, drop=False)
        dropped += ids
    # Stata leaves its column of imputation numbers, all zero, in some wide files.
    dropped += [name for name in markers.imputation_columns(names) if frame[name].nunique() == 1]
    if columns is None:
        columns, originals = _find_versions(frame)
        dropped += originals
    m = _check_mapping(frame, columns)

    # An imputed column takes the place of the first of its versions.
    name_of_version = {version: name for name, versions in columns.items() for version in versions}
    variables = {}
    for column in frame.columns.drop(dropped):
        name = name_of_version.get(column, column)
        if name not in columns:
            variables[name] = Variable.shared(frame[name], m)
        elif name not in variables:
            versions = [frame[version] for version in columns[name]]
            variables[name] = Variable.from_columns(versions, name)

    # An incomplete original, named "x" or "x.0", shows which values were missing.
    for name in columns:
        for original in (name, f"{name}.0"):
            if original in names and original not in name_of_version:
                missing_rows = np.flatnonzero(frame[original].isna())
                variables[name] = replace(variables[name], missing_rows=missing_rows)
                break
    return ImputedData(variables, frame.index, m, container_of(data))


def _find_versions(
    frame: pd.DataFrame,
) -> tuple[dict[ColumnName, list[ColumnName]], list[ColumnName]]:
    """Recognise imputed columns by Stata's names, "_1_x", or else by mice's, "x.1".

    Return each imputed column's versions in order, and the columns that hold the original data.
    Those are the versions numbered 0, if they have more missing values than the last.
    """
    names = [name for name in frame.columns if isinstance(name, str)]
    for pattern in (markers.STATA_WIDE, markers.MICE_WIDE):
        # From each imputed column's name to its versions, by imputation number.
        imputed: dict[ColumnName, dict[int, ColumnName]] = {}
        for match in filter(None, map(pattern.fullmatch, names)):
            imputed.setdefault(match["name"], {})[int(match["number"])] = match[0]
        # A lone "PM2.5" is a name, not a fifth imputation.
        imputed = {
            name: versions
            for name, versions in imputed.items()
            if len(versions) > 1 or name in names
        }
        if imputed:
            break
    else:
        raise ValueError(
            "No columns are named like '_1_x', '_2_x' or 'x.1', 'x.2'. Say which belong together: "
            "from_wide(frame, columns={'math': ['PV1MATH', 'PV2MATH']})."
        )
    numbers = set().union(*imputed.values())
    for name, versions in imputed.items():
        if absent := sorted(numbers - set(versions)):
            raise ValueError(
                f"Column {name!r} has no version for imputation {absent[0]}. Add it, or say "
                "which columns belong together with from_wide(frame, columns=...)."
            )
    originals = []
    if 0 in numbers and any(
        frame[versions[0]].isna().sum() > frame[versions[max(numbers)]].isna().sum()
        for versions in imputed.values()
    ):
        originals = [versions.pop(0) for versions in imputed.values()]
    in_order = {
        name: [versions[number] for number in sorted(versions)]
        for name, versions in imputed.items()
    }
    return in_order, originals


def _check_mapping(frame: pd.DataFrame, columns: object) -> int:
    """Validate the mapping from names to their imputed versions, and return their number, m."""
    if not isinstance(columns, Mapping) or not columns:
        raise ValueError(
            "columns must map each name to its imputed versions, such as "
            f"{{'math': ['PV1MATH', 'PV2MATH']}}; got {columns!r}."
        )
    first_name, m = next((name, len(versions)) for name, versions in columns.items())
    seen = set()
    for name, versions in columns.items():
        for version in versions:
            if version not in frame.columns:
                raise ValueError(
                    f"{version!r}, listed for {name!r}, is not a column of the frame."
                    f"{suggestion(version, frame.columns)} It has {listing(frame.columns)}."
                )
            if version in seen:
                raise ValueError(f"{version!r} is listed twice. List each column once.")
            seen.add(version)
        if len(versions) != m:
            raise ValueError(
                f"{name!r} has {len(versions)} imputations but {first_name!r} has {m}. "
                "List the same number of columns for each."
            )
    require_several(m)
    return m

"""The column names by which imputation software marks its files."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from sksmi._typing import Array, ColumnName, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

IMPUTATION_COLUMNS = (".imp", "imputation_", "_imputation_", "_mult_", "_mi_m")
"""The columns that number the imputations in files of mice, SPSS, SAS, NHANES and Stata."""
PSFMI_IMPUTATION = "impnr"
"""An ordinary word, so it marks the imputations only where no other column does."""
ID_COLUMNS = (".id", "_mi_id")
_UNNAMED = re.compile(r"\s*(unnamed: \d+(\.\d+)?|_duplicated_\d+)?\s*", re.IGNORECASE)
"""What pandas and polars call a column without a header, such as the row numbers of a CSV file."""
INDEX_PREFIX = ".id."
"""Marks the levels of an index that `.id` cannot hold."""
STATA_IMPUTATION = "_mi_m"
STATA_INCOMPLETE = "_mi_miss"
NHANES_IMPUTATION = "_mult_"
NHANES_ID = "seqn"
STATA_WIDE = re.compile(r"_(?P<number>\d+)_(?P<name>.+)")
MICE_WIDE = re.compile(r"(?P<name>.+)\.(?P<number>\d+)")


def find(columns: Iterable[ColumnName], *known: str) -> list[ColumnName]:
    """Return the columns that bear one of the known names, in any letter case."""
    return [name for name in columns if isinstance(name, str) and name.strip().lower() in known]


def imputation_columns(columns: Collection[ColumnName]) -> list[ColumnName]:
    """Return the columns whose names say that they number the imputations."""
    return find(columns, *IMPUTATION_COLUMNS) or find(columns, PSFMI_IMPUTATION)


def bookkeeping_columns(frame: pd.DataFrame, rows: Array | slice = slice(None)) -> list[ColumnName]:
    """Return the columns that only a file needs: ids, flags, row numbers and empty padding.

    Row numbers may restart in each imputation, so they are judged on the ``rows`` of one.
    """
    names = frame.columns.tolist()
    unnamed = [name for name in names if isinstance(name, str) and _UNNAMED.fullmatch(name)]
    empty_or_row_numbers = [
        name
        for name in unnamed
        if frame[name].isna().all() or _could_label_rows(frame[name].iloc[rows])
    ]
    return find(names, STATA_INCOMPLETE, *ID_COLUMNS) + empty_or_row_numbers


def _could_label_rows(column: pd.Series) -> bool:
    """Return True if a column's values are distinct, and none is a number with a fraction."""
    return bool(column.is_unique and not np.any(pd.to_numeric(column, errors="coerce") % 1 > 0))


def without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows of empty cells that spreadsheets leave in a file."""
    if frame.iloc[:, 0].notna().all() or any(name is not None for name in frame.index.names):
        return frame
    return frame[frame.notna().any(axis=1)]


def warn_if_long(table: Table) -> None:
    """Warn if a single table seems to be a long file of R's psfmi package."""
    for name in find(getattr(table, "columns", ()), PSFMI_IMPUTATION):
        if table[name].nunique() > 1:
            message = (
                f"X has the column {name!r}, so it seems to hold several imputations of the same "
                "rows, but it is read as one sample. Pass Imputations.from_long(X)."
            )
            emit([ImputationWarning(message)])


def refuse_layout(columns: Iterable[ColumnName]) -> None:
    """Refuse a single table that holds several imputations."""
    names = [name for name in columns if isinstance(name, str)]
    if marker := find(names, *IMPUTATION_COLUMNS):
        raise ValueError(
            f"X has the imputation column {marker[0]!r}, so it holds several imputations of the "
            "same rows, not one sample. Pass Imputations.from_long(X)."
        )
    wide = [match for match in map(STATA_WIDE.fullmatch, names) if match]
    if marker := [match[0] for match in wide if match["name"] in names]:
        raise ValueError(
            f"X has the column {marker[0]!r}, so it holds several imputations side by side. "
            "Pass Imputations.from_wide(X)."
        )

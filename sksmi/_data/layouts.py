"""The column names by which imputation software marks its files."""

import re
from collections.abc import Iterable

from sksmi._typing import ColumnName

IMPUTATION_COLUMNS = (".imp", "imputation_", "_imputation_", "_mult_", "_mi_m")
ID_COLUMNS = (".id", "_mi_id")
ROW_NAMES = ("", "unnamed: 0")
"""What readers call the row numbers that R's write.csv puts first."""
STATA_IMPUTATION, STATA_INCOMPLETE = "_mi_m", "_mi_miss"
NHANES_IMPUTATION, NHANES_ID = "_mult_", "seqn"
STATA_WIDE = re.compile(r"_(?P<number>\d+)_(?P<name>.+)")
MICE_WIDE = re.compile(r"(?P<name>.+)\.(?P<number>\d+)")


def find(columns: Iterable[ColumnName], *known: str) -> list[ColumnName]:
    """Return the columns that bear one of the known names, in any letter case."""
    return [name for name in columns if isinstance(name, str) and name.strip().lower() in known]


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

"""What a column holds: numbers, booleans, labels or dates; and whether it can be a category."""

from enum import Enum, auto

import numpy as np
import pandas as pd
from pandas.api import types

from sksmi._data.dtypes import NUMBERS, declares_categories
from sksmi._data.levels import are_dates, as_numbers, check_labels, unreadable_numbers
from sksmi._data.variable import Variable
from sksmi._limits import MAX_LEVELS
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_DATES = ("date", "datetime", "datetime64", "time", "timedelta", "timedelta64", "period")
_FEW_LEVELS = 30
"""So many levels are plausible however few the rows."""
_DATE_ADVICE = "Convert it to a number, such as days since a fixed date"


class Kind(Enum):
    NUMBER = auto()
    BOOLEAN = auto()
    LABEL = auto()
    DATE = auto()


def kind_of(variable: Variable) -> Kind:
    """Classify a column by its dtype and its values. A categorical dtype means labels."""
    if variable.levels is None:
        return Kind.NUMBER
    inferred = types.infer_dtype(variable.levels)
    if inferred == "boolean":
        return Kind.BOOLEAN
    if declares_categories(variable.dtype):
        return Kind.LABEL
    if variable.dtype.kind in "mM" or inferred in _DATES:
        return Kind.DATE
    return Kind.NUMBER if inferred in NUMBERS else Kind.LABEL


def as_categories(variable: Variable, name: ColumnName, *, is_declared: bool = False) -> Variable:
    """Return a column as codes, refusing one that cannot sensibly be dummy-coded.

    Labels that look like a misread file draw a warning, and dates are refused, unless
    ``is_declared`` says that the user declared the column to be categorical.
    """
    coded = variable.categorical()
    assert coded.levels is not None
    if kind_of(variable) is Kind.DATE and not is_declared:
        raise ValueError(f"Column {name!r} holds dates or times. {_DATE_ADVICE}, or drop it.")
    if reason := _why_not_categorical(variable, coded.levels):
        raise ValueError(f"Column {name!r} {reason}")
    if not is_declared:
        warn_of_labels(variable, name)
    return coded


def warn_of_labels(variable: Variable, name: ColumnName) -> None:
    """Warn if a column's labels look like dates, numbers, typing errors or missing values."""
    if variable.levels is None or declares_categories(variable.dtype):
        return
    if holds_dates(variable):
        message = (
            f"Column {name!r} holds dates or times, and is read as {len(variable.levels)} "
            f"categories. {_DATE_ADVICE}; or give it the dtype 'category' if you mean them."
        )
        emit([SMIWarning(message)])
    else:
        emit(check_labels(name, variable.levels))


def is_usable(variable: Variable) -> bool:
    """Return True if a column could be a predictor as it is."""
    if variable.is_missing(variable.values).all():
        return False
    if kind_of(variable) is Kind.NUMBER:
        return not np.isinf(variable.values).any()
    return not (holds_dates(variable) or _why_not_categorical(variable, variable.used_levels))


def holds_dates(variable: Variable) -> bool:
    """Return True if a column holds dates or times, even as text."""
    kind = kind_of(variable)
    return kind is Kind.DATE or (
        kind is Kind.LABEL
        and not declares_categories(variable.dtype)
        and are_dates(variable.levels)
    )


def max_levels(n: int) -> int:
    """Return how many levels a categorical column of n rows may have."""
    return min(MAX_LEVELS, max(_FEW_LEVELS, n // 2))


def _why_not_categorical(variable: Variable, levels: pd.Index) -> str | None:
    """Return why a column with these levels cannot be dummy-coded, or None if it can.

    The text completes an error message that starts with the column's name.
    """
    n_rows = len(variable.values)
    too_many = len(levels) > max_levels(n_rows)
    if variable.dtype.kind in "mM" or (too_many and holds_dates(variable)):
        return f"holds dates or times. {_DATE_ADVICE}, or drop it."
    if types.infer_dtype(levels) in ("mixed", "mixed-integer"):
        text = [level for level in levels if isinstance(level, str)] or list(levels)
        # Show first the labels that cannot be read as numbers.
        text.sort(key=lambda level: not np.isnan(as_numbers(pd.Index([str(level)]))[0]))
        return (
            f"mixes text with numbers, in cells such as {listing(text, 3)}. Convert it with "
            "pandas.to_numeric (so that codes such as '.' become missing), or with "
            ".astype(str).astype('category') if it is a category."
        )
    if not too_many:
        return None
    if types.infer_dtype(levels) in ("floating", "mixed-integer-float"):
        return (
            f"is a number with {len(levels)} distinct values in {n_rows} rows, too many for a "
            "category. Cut it into bands with pandas.cut, or drop it if it is an identifier."
        )
    non_numbers = unreadable_numbers(levels if variable.levels is None else variable.levels)
    examples = (
        f" (cells such as {listing(non_numbers, 3)} are not read as numbers)" if non_numbers else ""
    )
    return (
        f"has {len(levels)} distinct labels in {n_rows} rows, so it looks like an identifier, "
        f"or like numbers stored as text{examples}. Drop it, convert it with "
        f"pandas.to_numeric, or group its levels (at most {MAX_LEVELS}, and half the rows)."
    )

"""What a column holds. Everything that treats columns differently asks here."""

from collections.abc import Hashable
from enum import Enum, auto

from pandas.api import types

from sksmi._data.variable import Variable

MAX_LEVELS = 500
_FEW_LEVELS = 30
"""So many levels are plausible however few the rows."""


class Kind(Enum):
    NUMBER = auto()
    BOOLEAN = auto()
    LABEL = auto()
    DATE = auto()


def kind_of(variable: Variable) -> Kind:
    if variable.levels is None:
        return Kind.NUMBER
    if variable.dtype.kind in "mM":
        return Kind.DATE
    return Kind.BOOLEAN if types.infer_dtype(variable.levels) == "boolean" else Kind.LABEL


def as_categories(variable: Variable, name: Hashable) -> Variable:
    """Return a column as codes, refusing one that cannot sensibly be dummy-coded."""
    if kind_of(variable) is Kind.DATE:
        raise ValueError(
            f"Column {name!r} holds dates or times. Convert it to a number, such as days since "
            "a fixed date, or drop it."
        )
    if variable.levels is not None and types.infer_dtype(variable.levels) in (
        "mixed",
        "mixed-integer",
    ):
        raise ValueError(
            f"Column {name!r} mixes text with numbers. Convert it with pandas.to_numeric (so that "
            "codes such as '.' become missing), or with .astype(str) if it is a category."
        )
    variable = variable.categorical()
    assert variable.levels is not None
    n_levels, n = len(variable.levels), len(variable.values)
    if n_levels > MAX_LEVELS or n_levels > max(_FEW_LEVELS, n / 2):
        raise ValueError(
            f"Column {name!r} has {n_levels} distinct labels in {n} rows, so it looks like an "
            "identifier, or like numbers stored as text. Drop it, convert it with "
            f"pandas.to_numeric, or group its levels (at most {MAX_LEVELS}, and half the rows)."
        )
    return variable

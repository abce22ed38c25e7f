"""Missingness indicators: which columns get one, and what it holds."""

from collections.abc import Collection, Iterable

from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName


def missing_mask_of(variable: Variable) -> Array:
    """Return the mask of the rows whose value is missing, or was until it was imputed."""
    is_missing = variable.is_missing(variable.values)
    is_missing[variable.imputed_rows] = True
    return is_missing


def missing_indicator(variable: Variable) -> Variable:
    """Return the column that is 1 where a value is or was missing, and 0 elsewhere."""
    return Variable.shared(1.0 * missing_mask_of(variable), len(variable.draws))


def columns_with_indicators(
    X: ImputedData, excluded: Collection[ColumnName] = ()
) -> list[ColumnName]:
    """Return the features that get an indicator: those with missing values, unless excluded."""
    return [
        name
        for name, variable in X.variables.items()
        if name not in excluded and missing_mask_of(variable).any()
    ]


def require_free_names(X: ImputedData, marked: Iterable[ColumnName]) -> None:
    """Refuse to add indicators of the ``marked`` columns if X has one of their names already."""
    if taken := [name for name in map(indicator_name, marked) if X.has(name)]:
        raise ValueError(
            f"X already has a column {taken[0]!r}. Rename it, or leave add_indicator=False."
        )

"""Which columns get an indicator of their holes, and what it holds."""

from collections.abc import Collection, Iterable

from sksmi._data.copies import Copies, indicator_name
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName


def holes(variable: Variable) -> Array:
    """Mark the cells that are missing, or that were before they were imputed."""
    found = variable.is_missing(variable.values)
    found[variable.imputed_rows] = True
    return found


def indicator(variable: Variable) -> Variable:
    return Variable.shared(1.0 * holes(variable), len(variable.draws))


def marked_columns(X: Copies, spared: Collection[ColumnName] = ()) -> list[ColumnName]:
    """Return the features that get an indicator: those with holes, unless they are ``spared``."""
    return [name for name, v in X.variables.items() if name not in spared and holes(v).any()]


def require_free_names(X: Copies, marked: Iterable[ColumnName]) -> None:
    if taken := [name for name in map(indicator_name, marked) if X.has(name)]:
        raise ValueError(
            f"X already has a column {taken[0]!r}. Rename it, or leave add_indicator=False."
        )

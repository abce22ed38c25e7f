"""Columns without one observed value, as a rare column may be in a fold of cross-validation."""

from collections.abc import Collection
from dataclasses import replace

from sksmi._analysis.analysis import Analysis
from sksmi._data.filling import with_zeros
from sksmi._data.imputed_data import indicator_name
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def find_empty_columns(
    analysis: Analysis, required: Collection[ColumnName], derived: Collection[ColumnName]
) -> list[ColumnName]:
    """Return the features of the model that are missing in every row, and warn of them.

    An empty y or ``required`` column is refused. The ``derived`` ones will be computed.
    """
    X = analysis.X
    needed = {name: X.column(name) for name in required if name not in derived}
    for name, variable in [*needed.items(), *analysis.vectors.items()]:
        if _is_empty(variable):
            raise ValueError(
                f"Column {name!r} is missing in every row, so there is nothing to impute it from. "
                "Check how the table was read, or leave the column out of the analysis."
            )

    candidates = set(analysis.model_columns).difference(derived)
    empty = [name for name in X.names if name in candidates and _is_empty(X.column(name))]
    if empty:
        message = (
            f"Column {listing(empty)} is missing in every row, so the model ignores it, in new "
            "rows too. Check how the table was read, or drop the column."
        )
        emit([ImputationWarning(message)])
    return empty


def _is_empty(variable: Variable) -> bool:
    return bool(variable.is_missing(variable.values).all())


def ignore_columns(analysis: Analysis, names: list[ColumnName], *, keep_features: bool) -> Analysis:
    """Take some features out of the model, together with the formula's terms that use them.

    With ``keep_features`` they keep their places in X: as zeros, or under a formula as they are.
    """
    X = analysis.X if keep_features else analysis.X.set_aside(names)
    formula = analysis.formula
    if formula is None:
        return replace(analysis, X=with_zeros(X, names) if keep_features else X)

    ignored = {*names, *map(indicator_name, names)}
    terms = {
        label: term for label, term in formula.terms.items() if ignored.isdisjoint(term.columns)
    }
    if names and not terms:
        raise ValueError(
            f"Every term of the formula uses {listing(names)}, which is missing in every row. "
            "Check how the table was read."
        )
    return replace(analysis, X=X, formula=replace(formula, terms=terms))

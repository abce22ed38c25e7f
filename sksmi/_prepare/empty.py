"""Columns without one observed value, as a rare column may be in a fold of cross-validation."""

from collections.abc import Collection
from dataclasses import replace

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import indicator_name
from sksmi._data.filling import with_zeros
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def find_empty_columns(analysis: Analysis, excluded: Collection[ColumnName]) -> list[ColumnName]:
    """Return the features of the model that are missing in every row, and warn of them."""
    candidates = set(analysis.model_columns).difference(excluded)
    empty = [
        name
        for name, variable in analysis.X.variables.items()
        if name in candidates and variable.is_missing(variable.values).all()
    ]
    if empty:
        message = (
            f"Column {listing(empty)} is missing in every row, so the model ignores it, in new "
            "rows too."
        )
        emit([ImputationWarning(message)])
    return empty


def ignore_columns(analysis: Analysis, names: list[ColumnName], *, keep_features: bool) -> Analysis:
    """Take some features out of the model, together with the formula's terms that use them.

    With ``keep_features``, a model without a formula keeps them as columns of zeros.
    """
    formula = analysis.formula
    if formula is None and keep_features:
        return replace(analysis, X=with_zeros(analysis.X, names))
    if formula is not None:
        ignored = {*names, *map(indicator_name, names)}
        terms = {
            label: term for label, term in formula.terms.items() if ignored.isdisjoint(term.columns)
        }
        formula = replace(formula, terms=terms)
    return replace(analysis, X=analysis.X.setting_aside(names), formula=formula)

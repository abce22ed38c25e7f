"""Columns without one observed value, as a rare column may be in a fold of cross-validation."""

from collections.abc import Collection
from dataclasses import replace

from sksmi._analysis.analysis import Analysis
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


def without_empty_columns(given: Analysis, derived: Collection[ColumnName]) -> Analysis:
    """Set them aside, with their terms. Those that are ``derived`` will be computed instead."""
    used = set(given.model_columns)
    empty = [
        name
        for name, v in given.X.variables.items()
        if given.m == 1 and name in used and name not in derived and v.is_missing(v.values).all()
    ]
    if not empty or len(empty) == len(used):  # the imputer refuses a table with nothing in it
        return given
    message = f"Column {listing(empty)} is missing in every one of these rows, so is not selected."
    emit([ImputationWarning(message)])
    if (formula := given.formula) is not None:
        terms = {
            n: term for n, term in formula.terms.items() if set(term.columns).isdisjoint(empty)
        }
        formula = replace(formula, terms=terms)
    return replace(given, X=given.X.setting_aside(empty), formula=formula)

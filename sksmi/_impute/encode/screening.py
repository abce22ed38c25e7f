"""Columns that cannot serve as auxiliary variables: identifiers, dates and unreadable ones."""

import numpy as np

from sksmi._data.kinds import Kind, holds_dates, is_usable, kind_of
from sksmi._data.variable import Variable

IDENTIFIER = "an identifier"
INFINITE = "infinite values"
UNREADABLE = "neither numbers nor labels"

_FEWEST_IDENTIFIERS = 30
_EVEN_STEPS = 20
"""Measurements of which this many lie one step apart would, by chance, also have some ties."""


def observed_values(variable: Variable) -> np.ndarray:
    return variable.values[~variable.is_missing(variable.values)]


def share_missing(variable: Variable) -> float:
    return float(variable.is_missing(variable.values).mean())


def reason_to_leave_out(variable: Variable) -> str | None:
    """Say what a column is, if it is of no use as an auxiliary variable."""
    if share_missing(variable) == 1:
        return "empty"
    if holds_dates(variable):
        return "dates"
    if np.isinf(variable.values).any():
        return INFINITE
    if looks_like_identifier(variable):
        return IDENTIFIER
    return None if is_usable(variable) else UNREADABLE


def looks_like_identifier(variable: Variable) -> bool:
    """True for mostly distinct labels, and for distinct whole numbers that come in even steps.

    It depends on the set of values alone, and not on their order.
    """
    observed = observed_values(variable)
    if kind_of(variable) is not Kind.NUMBER:
        return len(np.unique(observed)) > max(_FEWEST_IDENTIFIERS, len(observed) / 2)
    if len(observed) < _FEWEST_IDENTIFIERS or np.any(observed % 1):
        return False
    steps, counts = np.unique(np.diff(np.sort(observed)), return_counts=True)
    return bool(steps[0] > 0 and counts.max() >= _EVEN_STEPS)

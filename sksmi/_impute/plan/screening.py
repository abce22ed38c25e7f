"""Columns that are no data: identifiers, dates, and those that are nearly empty."""

from collections.abc import Mapping

import numpy as np

from sksmi._data.kinds import Kind, holds_dates, is_usable, kind_of
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi.exceptions import ImputationWarning

_FEWEST_IDS = 30
_EVEN_STEPS = 20
"""Whole numbers of which so many lie one step apart would, by chance, also have some ties."""
_SPARSE, _MANY_LABELS = 2 / 3, 10
"""With this share missing, the model of so many labels costs much and tells little."""
_NEARLY_EMPTY = 0.9
_IDENTIFIER, _SPARSE_LABELS = "an identifier", "a few scattered labels"


def share_missing(variable: Variable) -> float:
    return float(variable.is_missing(variable.values).mean())


def reason_to_leave_out(variable: Variable) -> str | None:
    """Say what a column is, if it is of no use as a helper."""
    if share_missing(variable) == 1:
        return "empty"
    if holds_dates(variable):
        return "dates"
    return _looks_like(variable) or (None if is_usable(variable) else "neither numbers nor labels")


def _looks_like(variable: Variable) -> str | None:
    seen = variable.values[~variable.is_missing(variable.values)]
    if kind_of(variable) is Kind.NUMBER:
        if len(seen) < _FEWEST_IDS or not np.isfinite(seen).all() or np.any(seen % 1):
            return None
        steps, counts = np.unique(np.diff(np.sort(seen)), return_counts=True)
        is_serial = counts.max() >= _EVEN_STEPS or np.all(seen[1:] > seen[:-1])
        return _IDENTIFIER if steps[0] > 0 and is_serial else None
    labels = len(np.unique(seen))
    if labels > _MANY_LABELS and share_missing(variable) > _SPARSE:
        return _SPARSE_LABELS
    return _IDENTIFIER if labels > max(_FEWEST_IDS, len(seen) / 2) else None


def doubts_about_features(
    features: Mapping[ColumnName, Variable], *, by_name: bool
) -> list[ImputationWarning]:
    """Warn of the model's own columns, which cannot be left out unasked.

    A serial number that a formula asks for ``by_name``, such as the day, is a trend. One
    that has holes identifies nothing.
    """
    looks = {
        name: None if (by_name or v.has_missing) and kind_of(v) is Kind.NUMBER else _looks_like(v)
        for name, v in features.items()
        if is_usable(v)
    }
    messages = [
        f"Column {listing(names)} looks like {what}, "
        "and yet it is used to impute. If it is no data, drop it or list it in "
        "MultipleImputer(passthrough=...)."
        for what in (_IDENTIFIER, _SPARSE_LABELS)
        if (names := [name for name in looks if looks[name] == what])
    ]
    empty = [n for n in looks if not looks[n] and share_missing(features[n]) > _NEARLY_EMPTY]
    if empty:
        messages.append(
            f"Column {listing(empty)} is missing in over {_NEARLY_EMPTY:.0%} of the rows. If "
            "missing means 'none' there, fill it with that, since imputing would invent values."
        )
    return [ImputationWarning(message) for message in messages]

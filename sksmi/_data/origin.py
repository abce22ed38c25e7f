"""How some data sets were imputed. A pickle keeps this record, and `to_long` does not."""

import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sksmi._typing import Array, ColumnName

Curve = frozenset[ColumnName]
"""The sources of a term that is not linear: one column for a curve, several for an interaction."""
SELECTED_ON = "sksmi_selected_on"
"""The key in a single data frame's ``attrs`` that holds `Origin.selected_on`."""
FILLED_FROM = "sksmi_filled_from"
"""The key in the ``attrs`` of an ``output="mean"`` table that lists the columns that filled it."""


@dataclass(frozen=True)
class Origin:
    """What a later analysis needs to know to check that the imputations suit it."""

    rows: Array
    """An identifier for each row, which no row from another call of an imputer has."""
    sources: frozenset[ColumnName]
    """The columns from which the missing values were imputed."""
    outcome: frozenset[ColumnName] = frozenset()
    """The sources that are known to reveal the outcome."""
    family: str | None = None
    """The kind of model that the cells were imputed under, unless it was a linear one."""
    curves: frozenset[Curve] = frozenset()
    """The curves and interactions of that model."""
    incompatible: frozenset[ColumnName] = frozenset()
    """The columns that were drawn without that kind of model and those curves, unlike the rest."""
    passthrough: frozenset[ColumnName] = frozenset()
    """The columns that the imputer was asked to pass through."""
    derived: Mapping[ColumnName, frozenset[ColumnName]] = field(default_factory=dict)
    """The sources of each column that was computed, not drawn."""
    codes: frozenset[ColumnName] = frozenset()
    """For new rows: the columns that were declared to be categories, whatever their dtype."""
    has_clusters: bool = False
    fallback_reason: str = ""
    """Why the imputer could not use the model that it was given."""
    selected_on: int | None = None
    """The fingerprint of the rows on which a selector chose the columns."""
    renamed: bool = False
    """Whether a later step has transformed the columns, so that these names may be out of date."""
    is_mapped: bool = False
    """Whether that step was a user's function, which may give another result if called again."""
    is_bent: bool = False
    """Whether a later step has made curves or interactions of imputed values."""
    redraw: Callable[..., Any] | None = None
    """For new rows: impute them again, without reading the given columns.

    With ``smooth=True`` the values are for prediction only, and no random draws.
    """

    def take(self, rows: Array) -> "Origin":
        return replace(self, rows=self.rows[rows], redraw=None)

    def knowing(self, outcome: Collection[ColumnName]) -> "Origin":
        """Return the record, now that a later step has said which columns reveal the outcome."""
        return replace(self, outcome=self.outcome | self.sources.intersection(outcome))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"redraw": None}  # which holds the imputer, and so its training rows


def chosen_on(origin: Origin | None, n: int, fingerprint: int) -> Origin:
    """Add a selection to the record of n rows, which need not have one yet."""
    return replace(origin or Origin(row_numbers(n), frozenset()), selected_on=fingerprint)


def row_numbers(n: int) -> Array:
    """Return n consecutive identifiers from a random start, so that no two calls share any."""
    return secrets.randbits(62) + np.arange(n, dtype=np.int64)

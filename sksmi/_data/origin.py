"""How some data sets were imputed. A pickle keeps this record, and `to_long` does not."""

import secrets
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sksmi._typing import Array, ColumnName

Curve = frozenset[ColumnName]
"""The column that a term bends, or the columns that it joins."""
SELECTED_ON = "sksmi_selected_on"
"""The key under which one data frame keeps that part of the record, in its ``attrs``."""
FILLED_FROM = "sksmi_filled_from"
"""That under which a table of mean draws lists the columns that its imputer read."""


@dataclass(frozen=True)
class Origin:
    rows: Array
    """A number for each row, which no row of another imputation has."""
    sources: frozenset[ColumnName]
    """The columns from which the cells were imputed."""
    outcome: frozenset[ColumnName] = frozenset()
    """Those that are known to reveal the outcome."""
    family: str | None = None
    """The kind of model that the cells were imputed under, unless it was a linear one."""
    curves: frozenset[Curve] = frozenset()
    incompatible: frozenset[ColumnName] = frozenset()
    """The columns that were drawn without that kind of model and those curves, unlike the rest."""
    passthrough: frozenset[ColumnName] = frozenset()
    """Those that the imputer was told to pass through."""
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
    """Whether a later step has made other columns of them."""
    is_mapped: bool = False
    """Whether it was a user's function, which may give another result if it is called again."""
    is_bent: bool = False
    """Whether such a step has made curves or interactions of imputed cells."""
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
    return secrets.randbits(62) + np.arange(n, dtype=np.int64)

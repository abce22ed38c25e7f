"""What copies remember of how they were made. It is never stored."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Any

from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class Origin:
    rows: Array
    """A number for each row, which no row of another imputation has."""
    sources: frozenset[ColumnName]
    """The columns from which the cells were imputed."""
    outcome: frozenset[ColumnName] = frozenset()
    """Those that are known to tell the outcome."""
    renamed: bool = False
    """Whether a later step has made other columns of them."""
    redraw: Callable[[Collection[ColumnName]], Any] | None = None
    """For new rows: make the same copies again, without reading the given columns."""

    def take(self, rows: Array) -> "Origin":
        return replace(self, rows=self.rows[rows], redraw=None)

    def knowing(self, outcome: Collection[ColumnName]) -> "Origin":
        """Return the record, now that a later step has said which columns tell the outcome."""
        return replace(self, outcome=self.outcome | self.sources.intersection(outcome))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"redraw": None}  # which holds the imputer, and so its training rows

"""Find and describe the columns of a design whose coefficients cannot be estimated."""

from collections.abc import Collection, Iterable

import numpy as np

from sksmi._glm.likelihood import Likelihood
from sksmi._glm.rows import Rows
from sksmi._options import listing
from sksmi._regression.design import Design
from sksmi._typing import ColumnName
from sksmi.exceptions import DegenerateFitWarning, SMIWarning

_DIGITS = 9
"""Sums of standardised columns that agree in so many digits are equal."""


class Degeneracy:
    """Finds the columns that separate the outcome, and names them in messages."""

    def __init__(
        self, design: Design, likelihood: Likelihood, rows: Rows, *, centred: bool
    ) -> None:
        self._design = design
        self._likelihood = likelihood
        self._rows = rows
        self._is_centred = centred
        self._separating: dict[ColumnName, set[int]] = {}

    def separating_columns(self, terms: Iterable[ColumnName]) -> set[int]:
        """Return those columns of the terms that separate the outcome on their own."""
        for term in terms:
            if term not in self._separating:
                self._separating[term] = self._find_separating(term) if self._is_centred else set()
        return set().union(*(self._separating[term] for term in terms))

    def _find_separating(self, term: ColumnName) -> set[int]:
        design = self._design
        columns = design.columns([term])
        separates = self._likelihood.separates
        if len(columns) > 1:  # the sum of dummies marks the reference level
            total = design.scale[columns] @ design.matrix[columns]
            if separates(np.round(total / design.scale[columns].max(), _DIGITS), self._rows):
                return set(columns)
        return {j for j in columns if separates(design.matrix[j], self._rows)}

    def check_lone_columns(self, columns: Collection[int]) -> list[SMIWarning]:
        """Warn of design columns whose variance a cluster sandwich cannot see."""
        message = (
            f"{listing(self._design.labels[j] for j in sorted(columns))} differs from the rest in "
            "only one cluster, or only in strata that add no variance, so its p-value is too "
            "small. Merge it with other levels, or keep it only as an adjustment."
        )
        return [DegenerateFitWarning(message)] if columns else []

    def describe(self, columns: Iterable[int]) -> str:
        """Describe a fit that has no finite, unique coefficients for some design columns."""
        flat = set(columns)
        owners = [term for term, positions in self._design.terms.items() if flat & set(positions)]
        culprit = f"column {listing(owners)}" if owners else "the intercept"
        return (
            f"The coefficients of {culprit} have no finite, unique estimate in some imputations: "
            f"{self._likelihood.degeneracy}."
        )

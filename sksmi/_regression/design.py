"""The design matrix in row blocks, and its columns whose coefficients cannot be estimated."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.rows import Rows
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, check_limit
from sksmi._options import listing
from sksmi._regression.encoding import EncodedTerms
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import DegenerateFitWarning, SMIWarning

_CONSTANT_TOLERANCE = 1e-14
"""A column that varies by less than this share of its mean varies only in its last bits."""
_DIGITS = 9
"""Sums of standardised columns that agree in so many digits are equal."""


@dataclass(frozen=True)
class Design:
    """A model's numeric columns, centred and scaled to at most 1, with any intercept first."""

    matrix: Array
    """Shape (columns, rows): each column of the design is contiguous."""
    centre: Array
    scale: Array
    """Column j holds ``(x - centre[j]) / scale[j]``."""
    labels: list[str]
    terms: Mapping[ColumnName, Sequence[int]]
    """The columns of each feature, or of each term of a formula."""
    intercept: bool

    def columns(self, terms: Iterable[ColumnName]) -> list[int]:
        """Return the positions of these terms' columns."""
        return [column for term in terms for column in self.terms[term]]


def build_design(
    terms: EncodedTerms, blocks: RowBlocks, *, intercept: bool, centred: bool, most: int
) -> Design:
    """Lay out the terms' columns in row blocks. More than ``most`` columns are refused."""
    coder = terms.encoding.coder
    n_intercepts = int(intercept)
    labels = ["Intercept"] if intercept else []
    labels += map(str, coder.names)
    width = len(labels)
    check_limit("columns, dummies included", width, most, FEWER_COLUMNS)
    advice = "Use fewer columns or imputations."
    check_limit("cells of a design matrix", width * len(blocks), MAX_CELLS, advice)

    matrix = np.empty((width, len(blocks)))
    matrix[:n_intercepts] = 1
    centre = np.zeros(width)
    scale = np.ones(width)
    for j, column in enumerate(coder.columns(terms.X), start=n_intercepts):
        if centred:
            centre[j] = column.values.sum() / len(terms.X)
        values = column.values - centre[j]
        draws = column.draws - centre[j]
        spread = max(values.max(), -values.min(), draws.max(initial=0), -draws.min(initial=0))
        factor = 0.0  # which makes a constant column exactly zero
        if spread > _CONSTANT_TOLERANCE * abs(centre[j]):
            scale[j] = spread
            factor = 1 / spread
        values *= factor
        draws *= factor
        blocks.fill(matrix[j], values, column.rows, draws)
    columns = {
        term: [position + n_intercepts for position in positions]
        for term, positions in terms.positions.items()
    }
    return Design(matrix, centre, scale, labels, columns, intercept)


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

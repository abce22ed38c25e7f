"""The design matrix, in row blocks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, check_limit
from sksmi._regression.encoding import EncodedTerms
from sksmi._typing import Array, ColumnName

_CONSTANT_TOLERANCE = 1e-14
"""A column that varies by less than this share of its mean varies only in its last bits."""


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

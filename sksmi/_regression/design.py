"""The design matrix, in row blocks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, check_limit
from sksmi._regression.encoding import Terms
from sksmi._typing import Array, ColumnName

_CONSTANT = 1e-14
"""A column that varies by less than this share of its mean varies only in its last bits."""


@dataclass(frozen=True)
class Design:
    """Numeric columns, standardised roughly, with the intercept first."""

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
        return [column for term in terms for column in self.terms[term]]


def build_design(
    terms: Terms, blocks: RowBlocks, *, intercept: bool, centred: bool, most: int
) -> Design:
    """Lay out the terms' columns. More than ``most`` are refused."""
    coder = terms.encoding.coder
    labels = ["Intercept"] * intercept + list(map(str, coder.names))
    width = len(labels)
    check_limit("columns, dummies included", width, most, FEWER_COLUMNS)
    check_limit(
        "cells of a design matrix",
        width * len(blocks),
        MAX_CELLS,
        "Use fewer columns or imputations.",
    )
    matrix, centre, scale = np.empty((width, len(blocks))), np.zeros(width), np.ones(width)
    matrix[: int(intercept)] = 1
    for j, column in enumerate(coder.columns(terms.X), intercept):
        centre[j] = column.values.sum() / len(terms.X) if centred else 0
        values, draws = column.values - centre[j], column.draws - centre[j]
        spread = max(values.max(), -values.min(), draws.max(initial=0), -draws.min(initial=0))
        factor = 1 / spread if spread > _CONSTANT * abs(centre[j]) else 0
        scale[j] = spread if factor else 1
        values *= factor
        draws *= factor
        blocks.fill(matrix[j], values, column.rows, draws)
    columns = {term: [j + intercept for j in own] for term, own in terms.positions.items()}
    return Design(matrix, centre, scale, labels, columns, intercept)

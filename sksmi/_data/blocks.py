"""Row blocks: the rows that all imputations share, then each imputation's other rows."""

from collections.abc import Iterable

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable, differing_cells
from sksmi._typing import Array

_FEW_IMPUTED_ROWS = 200
"""With fewer imputed rows, filling all the blocks at once is faster than a loop over them."""


class RowBlocks:
    """Lays columns out as m + 1 blocks of rows, one after the other.

    Block 0 has the rows in which none of ``variables`` differs between the imputations. Block l has
    the other rows, as imputation l has them. So any stack of imputations is a weighted union of
    blocks. Without ``share``, block 0 is empty and each other block is a whole imputation.
    """

    def __init__(
        self,
        X: ImputedData,
        variables: Iterable[Variable],
        weight: Variable | None = None,
        *,
        share: bool = True,
    ) -> None:
        row_varies = np.zeros(len(X), dtype=bool)
        for variable in variables:
            row_varies[variable.rows] = True
        self.varies = bool(row_varies.any())
        """Whether any of the variables differs between the imputations."""
        row_varies |= not share
        self._m = X.m
        self._weight = weight
        self._shared_rows = np.flatnonzero(~row_varies)
        self._varying_rows = np.flatnonzero(row_varies)
        self._position_in_block = np.cumsum(row_varies) - 1
        self.edges: Array = np.append(
            0, len(self._shared_rows) + len(self._varying_rows) * np.arange(self._m + 1)
        )
        """Block b is rows ``edges[b]:edges[b + 1]``; block 0 is the shared one."""

    def __len__(self) -> int:
        return int(self.edges[-1])

    @property
    def source_rows(self) -> Array:
        """For each row of the blocks, its row in the data."""
        return np.append(self._shared_rows, np.tile(self._varying_rows, self._m))

    def fill(self, out: Array, values: Array, rows: Array, draws: Array) -> Array:
        """Write one column into ``out`` in the order of the blocks, and return ``out``.

        The column is ``values``, with ``draws[l]`` at ``rows`` in imputation l.
        """
        n_shared = len(self._shared_rows)
        out[:n_shared] = values[self._shared_rows]
        blocks = out[n_shared:].reshape(self._m, -1)
        template = values[self._varying_rows]
        positions = self._position_in_block[rows]
        if len(positions) < _FEW_IMPUTED_ROWS:
            blocks[:] = template
            blocks[:, positions] = draws
        else:  # one imputation at a time stays in the cache
            for block, imputed_values in zip(blocks, draws, strict=True):
                template[positions] = imputed_values
                block[:] = template
        return out

    def expand(self, variable: Variable) -> Array:
        """Return a column's numbers or codes in the order of the blocks."""
        out = np.empty(len(self), variable.values.dtype)
        return self.fill(out, variable.values, variable.rows, variable.draws)

    def collapse(self, laid_out: Array) -> Variable:
        """Undo `expand` for a column of floats."""
        n_shared = len(self._shared_rows)
        blocks = laid_out[n_shared:].reshape(self._m, -1)
        first_imputation = np.empty(len(self._position_in_block))
        first_imputation[self._shared_rows] = laid_out[:n_shared]
        first_imputation[self._varying_rows] = blocks[0]
        differs = differing_cells(list(blocks))
        return Variable.of_floats(first_imputation, self._varying_rows[differs], blocks[:, differs])

    def weights(self) -> Array | None:
        """Return the sample weights in the order of the blocks, or None if there are none."""
        return None if self._weight is None else self.expand(self._weight)

    def count(self, cells: Array, n_cells: int) -> Array:
        """Tabulate each block's total weight by cell of a contingency table.

        ``cells`` has the cell of each row of the blocks. The result has shape (m + 1, n_cells).
        """
        block = np.repeat(np.arange(self._m + 1), np.diff(self.edges))
        totals = np.bincount(block * n_cells + cells, self.weights(), (self._m + 1) * n_cells)
        return totals.reshape(-1, n_cells).astype(float)

"""Row blocks: the rows that all imputations share, then each imputation's own."""

from collections.abc import Iterable

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable, differing_cells
from sksmi._typing import Array

_FEW_CELLS = 200


class RowBlocks:
    """Lays columns out as m + 1 blocks. Any stack is a weighted union of them.

    Without ``share``, the first block is empty and each of the others is a whole copy.
    """

    def __init__(
        self,
        X: Copies,
        variables: Iterable[Variable],
        weight: Variable | None = None,
        *,
        share: bool = True,
    ) -> None:
        varies = np.zeros(len(X), dtype=bool)
        for variable in variables:
            varies[variable.rows] = True
        self.varies = bool(varies.any())
        varies |= not share
        self._m, self._weight = X.m, weight
        self._shared, self._own = np.flatnonzero(~varies), np.flatnonzero(varies)
        self._slots = np.cumsum(varies) - 1
        self.edges: Array = np.append(
            0, len(self._shared) + len(self._own) * np.arange(self._m + 1)
        )
        """Block b is rows ``edges[b]:edges[b + 1]``; block 0 is the shared one."""

    def __len__(self) -> int:
        return int(self.edges[-1])

    @property
    def source_rows(self) -> Array:
        """For each row of the blocks, its row in the data."""
        return np.append(self._shared, np.tile(self._own, self._m))

    def fill(self, out: Array, values: Array, rows: Array, draws: Array) -> Array:
        """Lay out a column, given as in ``Variable``, in ``out``."""
        out[: len(self._shared)] = values[self._shared]
        own = out[len(self._shared) :].reshape(self._m, -1)
        common, slots = values[self._own], self._slots[rows]
        if len(slots) < _FEW_CELLS:
            own[:] = common
            own[:, slots] = draws
        else:  # one imputation at a time stays in the cache
            for block, cells in zip(own, draws, strict=True):
                common[slots] = cells
                block[:] = common
        return out

    def expand(self, variable: Variable) -> Array:
        out = np.empty(len(self), variable.values.dtype)
        return self.fill(out, variable.values, variable.rows, variable.draws)

    def collapse(self, laid_out: Array) -> Variable:
        """Undo `expand` for a column of floats."""
        own, values = laid_out[len(self._shared) :].reshape(self._m, -1), np.empty(len(self._slots))
        values[self._shared], values[self._own] = laid_out[: len(self._shared)], own[0]
        differs = differing_cells(list(own))
        return Variable.of_floats(values, self._own[differs], own[:, differs])

    def weights(self) -> Array | None:
        return None if self._weight is None else self.expand(self._weight)

    def count(self, cells: Array, n_cells: int) -> Array:
        """Return each block's total weight in each cell: shape (m + 1, n_cells)."""
        block = np.repeat(np.arange(self._m + 1), np.diff(self.edges))
        totals = np.bincount(block * n_cells + cells, self.weights(), (self._m + 1) * n_cells)
        return totals.reshape(-1, n_cells).astype(float)

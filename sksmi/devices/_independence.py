"""The test of independence in a contingency table."""

import math
from typing import Any

import numpy as np
from scipy.special import rel_entr

from sksmi._analysis.analysis import Analysis, check_frequency_weights
from sksmi._core.bound import BoundDevice
from sksmi._core.rules import full_stack
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import as_categories
from sksmi._glm.rows import chunks, stack_totals
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import check_option, listing
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.devices._base import BlockDevice, absent_level_warning
from sksmi.exceptions import SMIWarning


class Independence(BlockDevice):
    """Test that two categorical columns are independent, perhaps given others.

    k is (levels of a - 1)(levels of b - 1), summed over the strata, counting the levels that
    occur in the stratum in any imputation.

    Parameters
    ----------
    a, b : column names
        The two columns that are tested.
    given : column name or list of them, optional
        Test independence within each combination of these columns.
    method : {"lr", "pearson"}, default="lr"
        The likelihood-ratio statistic G², or Pearson's χ².

    Examples
    --------
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.devices import Independence
    >>> complete = load_infant_care().dropna()
    >>> round(Independence("care", "survival", given="clinic").statistic(complete), 3)
    0.082
    """

    def __init__(self, a: ColumnName, b: ColumnName, given: Any = None, method: str = "lr") -> None:
        self.a = a
        self.b = b
        self.given = given
        self.method = method

    def describe(self) -> str:
        given = f", given {listing(self._given)}" if self._given else ""
        return f"{self.a!r} is independent of {self.b!r}{given}"

    @property
    def _given(self) -> list[ColumnName]:
        if self.given is None:
            return []
        return list(self.given) if np.ndim(self.given) else [self.given]

    def _columns(self, X: ImputedData) -> list[ColumnName]:
        return X.resolve([self.a, self.b, *self._given], "Independence")

    def _bind(self, analysis: Analysis, workers: Workers) -> BoundDevice:
        check_option("method", self.method, ("lr", "pearson"))
        self._refuse_offset(analysis)
        return _BoundIndependence(self, analysis)


class _BoundIndependence(BoundDevice):
    """Keeps each row block's table of counts, of shape (strata, levels of a, levels of b)."""

    def __init__(self, device: Independence, analysis: Analysis) -> None:
        self.warnings = check_frequency_weights(analysis)
        names = device._columns(analysis.X)
        analysis.check_complete(names, with_y=False)
        variables = [as_categories(analysis.X.variables[name], name) for name in names]
        blocks = analysis.blocks(variables)
        a, b, *given = map(blocks.expand, variables)
        stratum = np.zeros_like(a)
        for codes in given:
            stratum = np.unique(stratum * (codes.max() + 1) + codes, return_inverse=True)[1]
        shape = (stratum.max() + 1, a.max() + 1, b.max() + 1)
        size = (analysis.m + 1) * math.prod(map(int, shape))
        check_limit("cells of a table", size, MAX_CELLS // 8, "Merge levels or strata.")
        cells = np.ravel_multi_index((stratum, a, b), shape)
        self._counts = blocks.count(cells, int(np.prod(shape))).reshape(-1, *shape)
        self._pearson = device.method == "pearson"
        self.hypothesis = device.describe()
        self.varies = blocks.varies

        table = stack_totals(full_stack(analysis.m), self._counts)[0] / analysis.m
        n_a = table.any(axis=2).sum(axis=1)
        n_b = table.any(axis=1).sum(axis=1)
        self.k = int(np.maximum(n_a - 1, 0) @ np.maximum(n_b - 1, 0))
        if self.k == 0:
            raise ValueError(
                f"There is nothing to test: {device.a!r} or {device.b!r} has a single level in "
                "every stratum. Choose columns that vary."
            )
        if table.sum() < 2 * (n_a @ n_b):
            self.warn(
                SMIWarning(
                    "The table has fewer than two rows for each cell, so the chi-squared "
                    "approximation and the p-value are unreliable. Merge levels or strata."
                )
            )
        singles = self._counts[0] + self._counts[1:]
        for name, axis in zip(names[:2], (3, 2), strict=True):
            present = singles.any(axis=axis)
            if np.any(present != present[0]):
                where = f" within a level of {listing(names[2:])}" if given else ""
                self.warn(absent_level_warning(f"{name!r}{where}"))

    def compute(self, stacks: Stacks) -> Array:
        size = max(1, 2**21 // self._counts[0].size)
        return np.concatenate(
            [self._compute(stacks[part]) for part in chunks(0, len(stacks), size)]
        )

    def _compute(self, stacks: Stacks) -> Array:
        """Compare the observed counts with the products of their margins, within each stratum."""
        observed = stack_totals(stacks, self._counts)
        total = observed.sum(axis=(2, 3), keepdims=True)
        margins = observed.sum(axis=3, keepdims=True) * observed.sum(axis=2, keepdims=True)
        expected = margins / np.where(total > 0, total, 1)
        if self._pearson:
            terms = (observed - expected) ** 2 / np.where(expected > 0, expected, 1)
        else:
            terms = 2 * rel_entr(observed, expected)
        return terms.sum(axis=(1, 2, 3))

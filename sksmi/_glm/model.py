"""A likelihood on row blocks: the loss of many stacks at once, and its derivatives.

Block 0 has the rows that all m imputations share, and each other block has the rest of one
imputation. A *stack* is a data set made of some imputations, so its loss is a weighted sum of the
blocks' losses. Unless a method says otherwise, ``theta`` has one row of coefficients for each
stack.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.likelihood import Hessian, Likelihood
from sksmi._glm.rank import independent_columns
from sksmi._glm.rows import (
    CACHE_CELLS,
    Rows,
    chunks,
    combine,
    multiplicities,
    stack_totals,
)
from sksmi._typing import Array, Stacks

_BlockSums = Callable[[Array, Rows, slice], list[Array]]
"""From some thetas to sums over one block, one for each theta."""
_ROUNDING = 1e-13
_MAX_BATCH_ELEMENTS = 2**22
"""The size of the largest array of Hessians."""
_MIN_CONTRIBUTION = 0.05
"""A column takes part in a direction if it contributes this share of what the largest does."""


@dataclass
class Sums:
    """The loss of each stack, its gradient, and perhaps its Hessian."""

    loss: Array
    gradient: Array
    hessian: Array | None = None


@dataclass(frozen=True)
class Snapshot:
    """Each block's sums at one theta, from which those of any stack follow."""

    theta: Array
    blocks: Sums

    def of(self, stacks: Stacks) -> Sums:
        """Return the loss, gradient and Hessian of each stack."""
        counts = multiplicities(stacks)
        blocks = self.blocks
        assert blocks.hessian is not None
        return Sums(counts @ blocks.loss, counts @ blocks.gradient, combine(counts, blocks.hessian))


class Model:
    """A regression model on some columns of a design.

    It works on an orthonormal basis of those columns, so that scale and collinearity do not reach
    the solver. ``theta`` holds coefficients on that basis, in the likelihood's order. ``source``
    has the whole design, and ``root`` is R such that RᵀR is the chosen columns' mean cross
    products. With ``consume``, the basis overwrites the design to save memory.
    """

    is_quadratic = False
    """Whether the loss is quadratic in theta, so that one Newton step reaches the minimum."""

    def __init__(
        self,
        likelihood: Likelihood,
        source: Rows,
        root: Array,
        columns: list[int],
        *,
        consume: bool,
    ) -> None:
        self.likelihood = likelihood
        self.columns = columns
        self.m = source.m
        self._source = source
        self._consume = consume
        self.kept, basis = independent_columns(root)
        """Positions in ``columns`` of those that add rank."""
        self.to_basis = basis.T @ root
        """From coefficients of the columns to one predictor's theta."""
        self.from_basis = np.linalg.inv(self.to_basis[:, self.kept])
        """From one predictor's theta to coefficients of the kept columns."""
        self.size = len(likelihood.coefficient_columns(len(self.kept)))
        """The number of coefficients in theta."""
        self.block_weights = source.block_weights
        first = source.first_imputation
        self._typical = likelihood.intercept_only_fit(first.y, first.w)
        self.typical_curvature = self._typical.curvature
        self.eta_unit = self._typical.eta_unit
        self._latest_snapshot: Snapshot | None = None

    @cached_property
    def rows(self) -> Rows:
        """The data, with the orthonormal basis in place of the design's columns."""
        X = self._source.X
        rank = len(self.kept)
        basis = X[:rank] if self._consume else np.empty((rank, X.shape[1]))
        used = [self.columns[j] for j in self.kept]
        n_spanned = max(used, default=-1) + 1
        transform = np.zeros((rank, n_spanned))
        transform[:, used] = self.from_basis.T
        # Multiplying a few unused columns by zero is cheaper than gathering the others.
        inputs: slice | list[int] = slice(n_spanned) if n_spanned <= 2 * rank else used
        transform = transform[:, inputs]
        for chunk in chunks(0, X.shape[1], max(512, CACHE_CELLS // max(2 * rank, 1))):
            basis[:, chunk] = transform @ X[inputs, chunk]
        return self._source.with_columns(basis)

    @property
    def residual_df(self) -> Array:
        """Each imputation's complete-data degrees of freedom."""
        return self.likelihood.residual_df(self._source, self.size)

    @property
    def counted_rows(self) -> Array:
        """Each imputation's number of informative rows, whatever their weights."""
        return self.likelihood.counted_rows(self._source)

    def reweighted(self, weight: Array) -> "Model":
        """Return the model with other weights, and with the same meaning of theta."""
        model = copy(self)
        model._source = model.rows = replace(self.rows, weight=weight)
        model.block_weights = model.rows.block_weights
        model._latest_snapshot = None
        return model

    @property
    def mean_weight(self) -> float:
        return self.block_weights.sum() / self._source.edges[-1]

    def total_weight(self, stacks: Stacks) -> Array:
        """Return the total weight of the rows of each stack."""
        return stack_totals(stacks, self.block_weights)

    @cached_property
    def start(self) -> Array:
        """The theta closest to a model that predicts the mean of y everywhere."""
        rows = self.rows.first_imputation
        weighted = rows.X * rows.w
        eta = self._typical.link[:, None] - rows.offset_or_zeros
        theta = np.linalg.lstsq(weighted @ rows.X.T, weighted @ eta.T, rcond=_ROUNDING)[0]
        return np.append(theta.T, self._typical.ancillary)

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums:
        """Return each stack's loss, gradient and, if ``hessian``, observed Hessian."""
        if hessian and len(stacks) == 1 and stacks.all():  # a snapshot can be reused later
            return self.evaluate_at(theta[0], stacks)
        return self._sums(theta, stacks, Hessian.OBSERVED if hessian else Hessian.NONE)

    def evaluate_at(self, theta: Array, stacks: Stacks) -> Sums:
        """Evaluate all stacks at one theta: a single pass over the rows serves them all."""
        with np.errstate(all="ignore"):
            return self.snapshot(theta).of(stacks)

    def snapshot(self, theta: Array) -> Snapshot:
        """Return each block's sums at a single theta, reusing the latest if theta is the same."""
        snapshot = self._latest_snapshot  # read once: threads may share the model
        if snapshot is None or not np.array_equal(snapshot.theta, theta):
            with np.errstate(all="ignore"):
                block_sums = self.likelihood.by_block(theta, self.rows, Hessian.OBSERVED)
            snapshot = Snapshot(theta.copy(), Sums(*block_sums))
            self._latest_snapshot = snapshot
        return snapshot

    def unbiased_dispersion(self, theta: Array) -> float:
        """Return Pearson's χ² over the residual degrees of freedom, at the full stack's theta."""
        if not self.likelihood.has_dispersion:
            return 1.0
        stack = full_stack(self.m)
        pearson = self.dispersion(theta[None], stack)[0] * self.total_weight(stack)[0]
        return float(pearson / self.residual_df.sum())

    def information(self, theta: Array, stacks: Stacks) -> Array:
        """Return each stack's expected information."""

        def kernel(thetas: Array, rows: Rows, block: slice) -> list[Array]:
            return [self.likelihood.expected_information(thetas, rows, block)]

        return self._sum_over_stacks(kernel, theta, stacks)[0]

    def score_and_information(self, theta: Array, stacks: Stacks) -> Sums:
        """Like ``evaluate``, with the expected information for the Hessian."""
        return self._sums(theta, stacks, Hessian.EXPECTED)

    def dispersion(self, theta: Array, stacks: Stacks) -> Array:
        """Return each stack's Pearson χ² over its total weight, or 1 if the family fixes it."""
        if not self.likelihood.has_dispersion:
            return np.ones(len(stacks))

        def kernel(thetas: Array, rows: Rows, block: slice) -> list[Array]:
            return [self.likelihood.pearson(thetas, rows, block)]

        [pearson] = self._sum_over_stacks(kernel, theta, stacks)
        return np.maximum(pearson / self.total_weight(stacks), self.min_dispersion)

    @property
    def min_dispersion(self) -> float:
        """The dispersion that rounding leaves in an exact fit."""
        return _ROUNDING * self.typical_curvature * self.eta_unit**2

    def _sums(self, theta: Array, stacks: Stacks, hessian: Hessian) -> Sums:
        kernel = partial(self.likelihood.sums, hessian=hessian)
        return Sums(*self._sum_over_stacks(kernel, theta, stacks))

    def _sum_over_stacks(self, kernel: _BlockSums, theta: Array, stacks: Stacks) -> list[Array]:
        """Sum a kernel over each stack, visiting a block only for the stacks that hold it."""
        counts = multiplicities(stacks)
        totals: list[Array] = []
        # A trial step may overflow; the solver sees the infinite loss and steps back.
        with np.errstate(all="ignore"):
            for block, block_rows in self.rows.blocks.items():
                holders = counts[:, block].nonzero()[0]
                if not holders.size:
                    continue
                block_sums = kernel(theta[holders], self.rows, block_rows)
                totals = totals or [
                    np.zeros((len(stacks), *block_sum.shape[1:])) for block_sum in block_sums
                ]
                for total, block_sum in zip(totals, block_sums, strict=True):
                    total[holders] += (block_sum.T * counts[holders, block]).T
        return totals

    def batches(self, stacks: Stacks) -> list[slice]:
        """Split the stacks so that their Hessians stay small in memory."""
        return list(chunks(0, len(stacks), max(1, _MAX_BATCH_ELEMENTS // (self.size**2 + self.m))))

    def columns_along(self, directions: Array) -> set[int]:
        """Return the design columns that contribute noticeably to any of some changes of theta.

        A column's contribution is the change of its coefficient, times the column's length.
        """
        column_of_coefficient = self.likelihood.coefficient_columns(len(self.kept))
        is_slope = column_of_coefficient >= 0
        column_of_slope = column_of_coefficient[is_slope]
        coefficient_changes = directions @ self.likelihood.extend(self.from_basis).T
        column_lengths = np.linalg.norm(self.to_basis[:, self.kept], axis=0)
        contributions = np.abs(coefficient_changes)[:, is_slope] * column_lengths[column_of_slope]
        largest = contributions.max(axis=1, keepdims=True, initial=0)
        _, slopes = np.nonzero(contributions > _MIN_CONTRIBUTION * largest)
        return {self.columns[self.kept[j]] for j in column_of_slope[slopes]}

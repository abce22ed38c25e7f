"""A likelihood on row blocks: the loss of many stacks at once, and its derivatives."""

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
_BATCH_CELLS = 2**22
_REAL_PART = 0.05
"""A column takes part in a direction if it has this share of the largest column's part."""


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
        counts, blocks = multiplicities(stacks), self.blocks
        assert blocks.hessian is not None
        return Sums(counts @ blocks.loss, counts @ blocks.gradient, combine(counts, blocks.hessian))


class Model:
    """A model on some columns of a design.

    It works on an orthonormal basis of those columns, so that scale and collinearity do not
    reach the solver. ``theta`` holds coefficients on that basis, in the likelihood's order.
    ``root`` is a square root of the columns' mean cross products. With ``consume``, the basis
    overwrites the design.
    """

    is_quadratic = False

    def __init__(
        self,
        likelihood: Likelihood,
        source: Rows,
        root: Array,
        columns: list[int],
        *,
        consume: bool,
    ) -> None:
        self.likelihood, self.columns, self.m = likelihood, columns, source.m
        self._source, self._consume = source, consume
        self.kept, basis = independent_columns(root)
        """Positions in ``columns`` of those that add rank."""
        self.to_basis = basis.T @ root
        """From coefficients of the columns to one predictor's theta."""
        self.from_basis = np.linalg.inv(self.to_basis[:, self.kept])
        """From one predictor's theta to coefficients of the kept columns."""
        self.size = len(likelihood.owners(len(self.kept)))
        self.block_weights = source.block_weights
        first = source.first_imputation
        self._typical = likelihood.typical(first.y, first.w)
        self.typical_curvature, self.eta_unit = self._typical.curvature, self._typical.eta_unit
        self._latest: Snapshot | None = None

    @cached_property
    def rows(self) -> Rows:
        X, rank = self._source.X, len(self.kept)
        out = X[:rank] if self._consume else np.empty((rank, X.shape[1]))
        used = [self.columns[j] for j in self.kept]
        change = np.zeros((rank, max(used, default=-1) + 1))
        change[:, used] = self.from_basis.T
        # Multiplying a few unused columns by zero is cheaper than gathering the others.
        pick: slice | list[int] = slice(change.shape[1]) if change.shape[1] <= 2 * rank else used
        change = change[:, pick]

        for part in chunks(0, X.shape[1], max(512, CACHE_CELLS // max(2 * rank, 1))):
            out[:, part] = change @ X[pick, part]
        return self._source.with_columns(out)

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
        model.block_weights, model._latest = model.rows.block_weights, None
        return model

    @property
    def mean_weight(self) -> float:
        return self.block_weights.sum() / self._source.edges[-1]

    def total_weight(self, stacks: Stacks) -> Array:
        return stack_totals(stacks, self.block_weights)

    @cached_property
    def start(self) -> Array:
        """Return the theta closest to a model that predicts the mean of y everywhere."""
        rows = self.rows.first_imputation
        weighted = rows.X * rows.w
        eta = self._typical.link[:, None] - (0 * rows.w if rows.offset is None else rows.offset)
        theta = np.linalg.lstsq(weighted @ rows.X.T, weighted @ eta.T, rcond=_ROUNDING)[0]
        return np.append(theta.T, self._typical.ancillary)

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums:
        if hessian and len(stacks) == 1 and stacks.all():
            return self.evaluate_at(theta[0], stacks)
        return self._sums(theta, stacks, Hessian.OBSERVED if hessian else Hessian.NONE)

    def evaluate_at(self, theta: Array, stacks: Stacks) -> Sums:
        """Evaluate all stacks at one theta: a single pass over the rows serves them all."""
        with np.errstate(all="ignore"):
            return self.snapshot(theta).of(stacks)

    def snapshot(self, theta: Array) -> Snapshot:
        latest = self._latest  # read once: threads may share the model
        if latest is None or not np.array_equal(latest.theta, theta):
            with np.errstate(all="ignore"):
                latest = Snapshot(
                    theta.copy(),
                    Sums(*self.likelihood.by_block(theta, self.rows, Hessian.OBSERVED)),
                )
            self._latest = latest
        return latest

    def unbiased_dispersion(self, theta: Array) -> float:
        """Return the dispersion of one imputation's data, at the full stack's theta."""
        if not self.likelihood.has_dispersion:
            return 1.0
        stack = full_stack(self.m)
        return float(
            self.dispersion(theta[None], stack)[0]
            * self.total_weight(stack)[0]
            / self.residual_df.sum()
        )

    def information(self, theta: Array, stacks: Stacks) -> Array:
        """Return the expected information."""
        return self._total(lambda *at: [self.likelihood.expected_information(*at)], theta, stacks)[
            0
        ]

    def score_and_information(self, theta: Array, stacks: Stacks) -> Sums:
        """Like ``evaluate``, with the expected information for the Hessian."""
        return self._sums(theta, stacks, Hessian.EXPECTED)

    def squared_scores(self, theta: Array, stacks: Stacks) -> Array:
        """Return the sum of the squares of the rows' weighted scores: the meat of HC0."""

        def squares(thetas: Array, rows: Rows, block: slice) -> list[Array]:
            scores = (self.likelihood.scores(one, rows, block) for one in thetas)
            return [np.array([part @ part.T for part in scores])]

        return self._total(squares, theta, stacks)[0]

    def dispersion(self, theta: Array, stacks: Stacks) -> Array:
        """Return Pearson's χ² over the total weight, or 1 where the family fixes it."""
        if not self.likelihood.has_dispersion:
            return np.ones(len(stacks))
        [pearson] = self._total(lambda *at: [self.likelihood.pearson(*at)], theta, stacks)
        return np.maximum(pearson / self.total_weight(stacks), self.least_dispersion)

    @property
    def least_dispersion(self) -> float:
        """The dispersion that rounding leaves in an exact fit."""
        return _ROUNDING * self.typical_curvature * self.eta_unit**2

    def _sums(self, theta: Array, stacks: Stacks, hessian: Hessian) -> Sums:
        return Sums(*self._total(partial(self.likelihood.sums, hessian=hessian), theta, stacks))

    def _total(self, kernel: _BlockSums, theta: Array, stacks: Stacks) -> list[Array]:
        """Sum a kernel over each stack, visiting a block only for the stacks that hold it."""
        counts = multiplicities(stacks)
        totals: list[Array] = []
        # A trial step may overflow; the solver sees the infinite loss and steps back.
        with np.errstate(all="ignore"):
            for block, span in self.rows.blocks.items():
                users = counts[:, block].nonzero()[0]
                if not users.size:
                    continue
                parts = kernel(theta[users], self.rows, span)
                totals = totals or [np.zeros((len(stacks), *part.shape[1:])) for part in parts]
                for total, part in zip(totals, parts, strict=True):
                    total[users] += (part.T * counts[users, block]).T
        return totals

    def batches(self, stacks: Stacks) -> list[slice]:
        """Split the stacks so that their Hessians stay small in memory."""
        return list(chunks(0, len(stacks), max(1, _BATCH_CELLS // (self.size**2 + self.m))))

    def columns_along(self, directions: Array) -> set[int]:
        """Return the design columns that take a real part in any of the given changes of theta."""
        owners = self.likelihood.owners(len(self.kept))
        parts = np.abs(directions @ self.likelihood.extend(self.from_basis).T)[:, owners >= 0]
        owners = owners[owners >= 0]
        parts *= np.linalg.norm(self.to_basis[:, self.kept], axis=0)[owners]
        chosen = np.nonzero(parts > _REAL_PART * parts.max(axis=1, keepdims=True, initial=0))[1]
        return {self.columns[self.kept[j]] for j in owners[chosen]}

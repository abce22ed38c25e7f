"""A GLM on row blocks: the loss of many stacks at once, and its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sksmi._glm.families import Family
from sksmi._glm.rank import independent_columns
from sksmi._glm.rows import (
    CACHE_CELLS,
    Rows,
    chunks,
    combine,
    multiplicities,
    stack_totals,
    weighted_grams,
)
from sksmi._typing import Array, Stacks

Kernel = Callable[[Array, Array, Array, Array], list[Array]]
"""From eta, X, y and the weights of some rows to sums over them, one for each stack."""


@dataclass
class Sums:
    """The loss of each stack, its gradient, and perhaps its Hessian."""

    loss: Array
    gradient: Array
    hessian: Array | None = None


class Model:
    """A model on some columns of a design.

    It works on an orthonormal basis of those columns, so that scale and collinearity do not
    reach the solver. ``theta`` holds coefficients on that basis, predictor by predictor.
    With ``consume``, the basis overwrites the design.
    """

    is_quadratic = False

    def __init__(
        self, family: Family, source: Rows, root: Array, columns: list[int], *, consume: bool
    ) -> None:
        self.family, self.columns, self.m = family, columns, source.m
        self._source, self._consume = source, consume
        self.kept, basis = independent_columns(root[:, columns])
        """Positions in ``columns`` of those that add rank."""
        self.to_basis = basis.T @ root[:, columns]
        """From coefficients of the columns to one predictor's theta."""
        self.from_basis = np.linalg.inv(self.to_basis[:, self.kept])
        """From one predictor's theta to coefficients of the kept columns."""
        self.size = family.n_predictors * len(self.kept)
        self.block_weights = source.block_weights
        first = slice(source.edges[2])  # one imputation is enough
        self._link, self.typical_curvature, self.eta_unit = family.typical(
            source.y[:, first], source.w[first]
        )
        self._anchor: tuple[Array, list[Array]] | None = None

    @cached_property
    def rows(self) -> Rows:
        X, rank = self._source.X, len(self.kept)
        out = X[:rank] if self._consume else np.empty((rank, X.shape[1]))
        used = [self.columns[j] for j in self.kept]
        change = np.zeros((rank, max(used, default=-1) + 1))
        change[:, used] = self.from_basis.T
        # Multiplying a few unused columns by zero is cheaper than gathering the others.
        pick: Any = slice(change.shape[1]) if change.shape[1] <= 2 * rank else used
        change = change[:, pick]

        for part in chunks(0, X.shape[1], max(512, CACHE_CELLS // max(2 * rank, 1))):
            out[:, part] = change @ X[pick, part]
        return self._source.with_columns(out)

    @property
    def mean_weight(self) -> float:
        return self.block_weights.sum() / self._source.edges[-1]

    def per_predictor(self, matrix: Array) -> Array:
        """Extend a map of one predictor's coefficients to all the predictors."""
        count = self.family.n_predictors
        return matrix if count == 1 else np.kron(np.eye(count), matrix)

    def total_weight(self, stacks: Stacks) -> Array:
        return stack_totals(stacks, self.block_weights)

    @cached_property
    def start(self) -> Array:
        """Return the theta closest to a model that predicts the mean of y everywhere."""
        rows, w = self.rows, self._source.stacked_w
        theta = np.outer(self._link, np.einsum("jr,r->j", rows.X, w))
        if rows.offset is not None:
            theta -= np.einsum("jr,r->j", rows.X, w * rows.offset)
        return theta.ravel()

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums:
        if hessian and len(stacks) == 1 and stacks.all():
            return self.evaluate_at(theta[0], stacks)
        return Sums(
            *self._total(self._newton_terms if hessian else self._slope_terms, theta, stacks)
        )

    def evaluate_at(self, theta: Array, stacks: Stacks) -> Sums:
        """Evaluate all stacks at one theta: a single pass over the rows serves them all."""
        blocks, anchor = self.rows.blocks, self._anchor  # read once: threads may share the model
        with np.errstate(all="ignore"):
            if anchor is None or not np.array_equal(anchor[0], theta):
                parts = [self._sum(self._newton_terms, theta[None], b) for b in blocks.values()]
                anchor = theta.copy(), [np.concatenate(p) for p in zip(*parts, strict=True)]
                self._anchor = anchor
            counts = multiplicities(stacks)[:, list(blocks)]
            return Sums(*(combine(counts, part) for part in anchor[1]))

    def information(self, theta: Array, stacks: Stacks) -> Array:
        """Return the expected information."""
        return self._total(
            lambda eta, X, y, w: [weighted_grams(X, self.family.information(eta, y) * w)],
            theta,
            stacks,
        )[0]

    def score_and_information(self, theta: Array, stacks: Stacks) -> Sums:
        """Like ``evaluate``, with the expected information for the Hessian."""

        def terms(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            information = weighted_grams(X, self.family.information(eta, y) * w)
            return [*self._slope_terms(eta, X, y, w), information]

        return Sums(*self._total(terms, theta, stacks))

    def sandwich(self, theta: Array, stacks: Stacks) -> list[Array]:
        """Return the observed information and the sum of the weighted scores' squares (HC0)."""

        def terms(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            bread = weighted_grams(X, self.family.observed_information(eta, y) * w)
            scores = self.family.loss_and_slope(eta, y, w)[1] * w
            return [bread, weighted_grams(X, scores[:, :, None] * scores[:, None])]

        return self._total(terms, theta, stacks)

    def dispersion(self, theta: Array, stacks: Stacks) -> Array:
        """Return Pearson's χ² over the total weight, or 1 where the family fixes it."""
        if not self.family.has_dispersion:
            return np.ones(len(stacks))
        [pearson] = self._total(
            lambda eta, X, y, w: [self.family.squared_residuals(eta, y) @ w], theta, stacks
        )
        return np.maximum(pearson / self.total_weight(stacks), self.least_dispersion)

    @property
    def least_dispersion(self) -> float:
        """The dispersion that rounding leaves in an exact fit."""
        return 1e-13 * self.typical_curvature * self.eta_unit**2

    def _slope_terms(self, eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
        loss, slope = self.family.loss_and_slope(eta, y, w)
        if self._source.weight is not None:
            slope *= w
        return [loss, (slope.reshape(-1, len(w)) @ X.T).reshape(len(eta), self.size)]

    def _newton_terms(self, eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
        hessian = weighted_grams(X, self.family.observed_information(eta, y) * w)
        return [*self._slope_terms(eta, X, y, w), hessian]

    def _total(self, kernel: Kernel, theta: Array, stacks: Stacks) -> list[Array]:
        """Sum a kernel over each stack, visiting a block only for the stacks that hold it."""
        counts = multiplicities(stacks)
        totals: list[Array] = []
        # A trial step may overflow; the solver sees the infinite loss and steps back.
        with np.errstate(all="ignore"):
            for block, span in self.rows.blocks.items():
                users = counts[:, block].nonzero()[0]
                if not users.size:
                    continue
                parts = self._sum(kernel, theta[users], span)
                totals = totals or [np.zeros((len(stacks), *part.shape[1:])) for part in parts]
                for total, part in zip(totals, parts, strict=True):
                    total[users] += (part.T * counts[users, block]).T
        return totals

    def _sum(self, kernel: Kernel, theta: Array, span: slice) -> list[Array]:
        """Sum a kernel over some rows, in chunks that stay in the cache."""
        rows, C = self.rows, self.family.n_predictors
        coefficients = theta.reshape(len(theta) * C, len(rows.X))
        size = max(128, CACHE_CELLS // max(len(coefficients), len(rows.X)))
        totals: list[Array] = []
        for part in chunks(span.start, span.stop, size):
            X = rows.X[:, part]
            eta = coefficients @ X
            if rows.offset is not None:
                eta += rows.offset[part]
            sums = kernel(eta.reshape(len(theta), C, -1), X, rows.y[:, part], rows.w[part])
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def batches(self, stacks: Stacks) -> list[slice]:
        """Split the stacks so that their Hessians stay small in memory."""
        return list(chunks(0, len(stacks), max(1, 2**22 // (self.size**2 + self.m))))

    def columns_along(self, directions: Array) -> set[int]:
        """Return the design columns that take a real part in any of the given changes of theta."""
        parts = np.abs(directions @ self.per_predictor(self.from_basis).T)
        parts *= np.tile(
            np.linalg.norm(self.to_basis[:, self.kept], axis=0), self.family.n_predictors
        )
        chosen = np.nonzero(parts > 0.05 * parts.max(axis=1, keepdims=True, initial=0))[1]
        return {self.columns[self.kept[j % len(self.kept)]] for j in chosen}

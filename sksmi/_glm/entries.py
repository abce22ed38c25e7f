"""Many models at once, each the current one with k more columns: a step of a forward search.

The candidates' columns have shape (candidates, k, rows). A larger model's theta is the current
model's, followed by the coefficients of the candidate's columns as the design has them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.families import Family
from sksmi._glm.likelihood import Hessian
from sksmi._glm.model import Model
from sksmi._glm.rows import CACHE_CELLS, chunks, multiplicities, pair_products, weighted_grams
from sksmi._typing import Array

_CLEAR = 1e-5
"""A candidate is left to the general solver if a smaller share of some column is new."""
_LEAST_CURVATURE = 1e-6
"""Likewise if its curvature falls to this share of what it was, as under separation."""
_SETTLED, _MOST_STEPS, _LONGEST = 1e-6, 12, 10
"""The length of a step that ends a fit; and the number and length of steps that give it up."""
_MANY_ROWS, _SETTLED_FOR_MANY = 10_000, 1e-4
"""With more rows, a last pass that would change only the fifth digit is left out."""
_NEAR, _FAR = 5e-3, 0.1
"""After a step whose length lies between these, the old Hessian serves once more."""
_GENERAL_WIDTH, _MOST_PAIRED_CELLS = 32, 2**24


@dataclass
class Enlarged:
    """The sums of the larger models, each at its own theta."""

    theta: Array
    loss: Array
    """Of the full stack."""
    gradients: Array
    """Shape (candidates, m + 1, size): one for each block."""
    hessian: Array
    """The mean over the imputations."""
    usable: Array
    """Whether a candidate is regular enough for these numbers to be trusted."""

    @property
    def mean_gradient(self) -> Array:
        return self.gradients[:, 0] + self.gradients[:, 1:].mean(axis=1)

    def step(self) -> Array:
        return -np.linalg.solve(self.hessian, self.mean_gradient[:, :, None])[:, :, 0]

    def give_up(self, which: Array) -> None:
        """Mark some candidates, and keep them from upsetting the algebra for the others."""
        self.usable &= ~which
        self.hessian[which], self.gradients[which] = np.eye(self.hessian.shape[-1]), 0


class Entries:
    """The current model at its minimum, ``theta``, to which candidates are added."""

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.theta, self._rows = model, theta, model.rows
        likelihood, rows = model.likelihood, model.rows
        self._blocks = likelihood.by_block(theta, rows, Hessian.EXPECTED)
        self._counts = multiplicities(full_stack(model.m))[0]
        self.loss = float(self._counts @ self._blocks[0])
        self._family = (
            likelihood if isinstance(likelihood, Family) and likelihood.n_predictors == 1 else None
        )
        if self._family:
            eta = rows.predictor(theta[None], slice(None))[:, None]
            _, slope, curvature = self._family.derivatives(eta, rows.y, rows.w, Hessian.EXPECTED)
            self._curvature = curvature.ravel() * rows.w
            self._against = np.vstack([slope[0] * rows.w, rows.X * self._curvature])

    @property
    def can_fit(self) -> bool:
        """Whether `fitted` serves this model."""
        likelihood = self.model.likelihood
        return (
            self._family is not None and likelihood.is_canonical and not likelihood.has_dispersion
        )

    def at_null(self, columns: Array) -> tuple[Enlarged, Array]:
        """Return the sums with the new coefficients at zero, and each block's Hessian."""
        gradient, cross, own = (self._of_rows if self._family else self._of_blocks)(columns)
        count, (_, current, hessian) = len(columns), self._blocks

        def repeated(values: Array) -> Array:
            return np.broadcast_to(values, (count, *values.shape))

        hessians = np.block([[repeated(hessian), cross.swapaxes(2, 3)], [cross, own]])
        sums = Enlarged(
            np.hstack([repeated(self.theta), np.zeros((count, own.shape[-1]))]),
            np.full(count, self.loss),
            np.concatenate([repeated(current), gradient], axis=2),
            hessians[:, 0] + hessians[:, 1:].mean(axis=1),
            np.ones(count, dtype=bool),
        )
        sums.give_up(~_is_clear(sums.hessian))
        return sums, hessians

    def _of_rows(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the new parts of the gradient and the Hessian, for each candidate and block."""
        count, k, n = columns.shape
        products = self._by_block(columns.reshape(-1, n), self._against)
        products = products.reshape(count, k, *products.shape[1:]).swapaxes(1, 2)
        own = np.empty((count, len(self._counts), k, k))
        for i, j in zip(*np.triu_indices(k), strict=True):
            for part in chunks(0, count, max(CACHE_CELLS // n, 1)):
                pairs = columns[part, i] * columns[part, j]
                squares = self._by_block(pairs, self._curvature[None])
                own[part, :, i, j] = own[part, :, j, i] = squares[:, :, 0]
        return products[..., 0], products[..., 1:], own

    def _of_blocks(self, columns: Array) -> tuple[Array, Array, Array]:
        """The same for any likelihood, from the sums of a model that has several candidates."""
        rows, likelihood, (count, k, n) = self._rows, self.model.likelihood, columns.shape
        width, parts = len(rows.X), []
        for part in chunks(0, count, max(_GENERAL_WIDTH // (k * likelihood.n_predictors), 1)):
            X = np.vstack([rows.X, columns[part].reshape(-1, n)])
            owners = likelihood.owners(len(X))
            old, theta = np.flatnonzero(owners < width), np.zeros(len(owners))
            theta[old] = self.theta
            _, gradient, hessian = likelihood.by_block(
                theta, rows.with_columns(X), Hessian.EXPECTED
            )
            for start in range(width, len(X), k):
                new = np.flatnonzero((start <= owners) & (owners < start + k))
                parts.append(
                    (gradient[:, new], hessian[:, new][:, :, old], hessian[:, new][:, :, new])
                )
        gradients, cross, own = map(np.array, zip(*parts, strict=True))
        return gradients, cross, own

    def _by_block(self, left: Array, right: Array) -> Array:
        """Return the products of two sets of columns: shape (left, m + 1, right)."""
        shared, m = self._rows.edges[1], self._rows.m
        size = self._rows.edges[2] - shared
        first, second = (
            v[:, shared:].reshape(len(v), m, size).swapaxes(0, 1) for v in (left, right)
        )
        common = left[:, :shared] @ right[:, :shared].T
        return np.concatenate([common[None], first @ second.swapaxes(1, 2)]).swapaxes(0, 1)

    def fitted(self, columns: Array) -> Enlarged:
        """Return the sums very close to each larger model's minimum."""
        sums = self.at_null(columns)[0]
        start = sums.hessian.copy()
        # To measure a step in the linear predictor, as the current model's basis does.
        unit = self.model.typical_curvature * self.model.total_weight(full_stack(self.model.m))[0]
        lengths = np.sqrt(np.diagonal(start, axis1=1, axis2=2) * self.model.m / unit)
        settled = _SETTLED_FOR_MANY if columns.shape[2] > _MANY_ROWS else _SETTLED
        is_fresh = np.ones(len(columns), dtype=bool)
        for _ in range(_MOST_STEPS):
            step = sums.step()
            length = np.linalg.norm(step * lengths, axis=1)
            sums.give_up(~(length < _LONGEST))
            moving = np.flatnonzero(sums.usable & ~(is_fresh & (length < settled)))
            if not moving.size:
                break
            sums.theta[moving] += step[moving]
            # A short first step keeps the old Hessian; a long one, or a last one, needs a new one.
            is_fresh[moving] = (
                (length[moving] < _NEAR) | (length[moving] > _FAR) | ~is_fresh[moving]
            )
            for fresh in (False, True):
                if (which := moving[is_fresh[moving] == fresh]).size:
                    own = columns if len(which) == len(columns) else columns[which]
                    self._update(sums, which, own, hessian=fresh)
            finite = np.isfinite(sums.loss) & np.isfinite(sums.hessian).all(axis=(1, 2))
            sums.give_up(~finite)
            sums.give_up(
                ~_is_clear(
                    sums.hessian, _LEAST_CURVATURE / _CLEAR * np.diagonal(start, axis1=1, axis2=2)
                )
            )
        else:
            sums.give_up(np.isin(np.arange(len(columns)), moving))
        return sums

    @cached_property
    def _stacked_weight(self) -> Array:
        return self._rows.stacked_w * (self._counts @ self._rows.block_weights)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        return pair_products(self._rows.X)

    def _current_hessians(self, weights: Array) -> Array:
        if len(self._rows.X) ** 2 * self._rows.edges[-1] > _MOST_PAIRED_CELLS:
            return weighted_grams(self._rows.X, weights)
        products, slots = self._pairs
        return (weights[:, 0, 0] @ products.T)[:, slots]

    def _update(self, sums: Enlarged, which: Array, columns: Array, *, hessian: bool) -> None:
        assert self._family is not None
        rows, size, theta = self._rows, len(self.theta), sums.theta[which]
        weight = self._stacked_weight
        eta = rows.predictor(theta[:, :size], slice(None))[:, None]
        eta += theta[:, None, size:] @ columns
        wanted = Hessian.OBSERVED if hessian else Hessian.NONE
        with np.errstate(all="ignore"):
            sums.loss[which], slope, *curvature = self._family.derivatives(
                eta, rows.y, weight, wanted
            )
            if rows.weight is not None:
                slope *= rows.w
            sums.gradients[which, :, :size] = self._by_block(slope[:, 0], rows.X)
            for block, part in rows.blocks.items():
                products = columns[:, :, part] @ slope[:, 0, part, None]
                sums.gradients[which, block, size:] = products[:, :, 0]
            if hessian:
                weights = curvature[0] * (weight / rows.m)
                weighted = columns * weights[:, 0]
                flat = weighted.reshape(-1, len(weight))
                cross = (flat @ rows.X.T).reshape(*columns.shape[:2], size)
                own = weighted @ columns.swapaxes(1, 2)
                current = self._current_hessians(weights)
                sums.hessian[which] = np.block([[current, cross.swapaxes(1, 2)], [cross, own]])


def _is_clear(hessians: Array, sizes: Array | None = None) -> Array:
    """Tell whether each Hessian is far from singular, beside ``sizes`` or its own diagonal."""
    sizes = np.diagonal(hessians, axis1=1, axis2=2) if sizes is None else sizes
    roots = np.sqrt(np.where(sizes > 0, sizes, np.inf))
    return np.linalg.eigvalsh(hessians / roots[:, None] / roots[:, :, None])[:, 0] > _CLEAR

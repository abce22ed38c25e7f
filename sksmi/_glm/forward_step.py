"""One step of a forward search: many models at once, each the current one plus k columns.

The candidates' columns have shape (candidates, k, rows). An enlarged model's theta is the current
model's, followed by the coefficients of the candidate's columns as the design has them. Rows lie in
m + 1 blocks: first those that all imputations share, and then the rest of each imputation.

This is a fast path. A candidate that is nearly collinear, or that does not converge quickly, is
marked as not ``usable``, and the caller fits it with the general solver.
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

_MIN_EIGENVALUE = 1e-5
"""A Hessian is nearly singular if, scaled to a unit diagonal, it has a smaller eigenvalue."""
_MIN_CURVATURE_SHARE = 1e-6
"""A fit is given up if its curvature falls to this share of the first, as under separation."""
_MAX_STEPS = 12
_MAX_STEP_LENGTH = 10
"""A fit is given up after a longer step. Lengths are in units of the linear predictor."""
_STEP_TOLERANCE = 1e-6
"""A fit has converged when its step is shorter."""
_MANY_ROWS = 10_000
_STEP_TOLERANCE_FOR_MANY_ROWS = 1e-4
"""This saves a last pass over the rows, which would change only the fifth digit."""
_SHORT_STEP = 5e-3
"""A shorter step is probably the last, so it gets a new Hessian."""
_LONG_STEP = 0.1
"""A longer step makes the old Hessian useless."""
_COEFFICIENTS_PER_BATCH = 32
"""How many candidates' coefficients share one evaluation of a general likelihood."""
_MAX_PAIR_PRODUCTS = 2**24
"""The size of the largest array of products of the current model's columns that is kept."""


@dataclass
class EnlargedModels:
    """The loss and derivatives of each candidate's enlarged model, at its ``theta``."""

    theta: Array
    loss: Array
    """The loss of the full stack, which holds all the imputations."""
    gradients: Array
    """Shape (candidates, m + 1, size): one for each block."""
    hessian: Array
    """Shape (candidates, size, size): the mean over the imputations."""
    usable: Array
    """Whether a candidate is regular enough for these numbers to be trusted."""

    @property
    def mean_gradient(self) -> Array:
        """The mean gradient over the imputations."""
        return self.gradients[:, 0] + self.gradients[:, 1:].mean(axis=1)

    def step(self) -> Array:
        """Return each candidate's Newton step."""
        return -np.linalg.solve(self.hessian, self.mean_gradient[:, :, None])[:, :, 0]

    def mark_unusable(self, which: Array) -> None:
        """Mark candidates as unusable, with harmless values on which no solver fails."""
        self.usable &= ~which
        self.hessian[which] = np.eye(self.hessian.shape[-1])
        self.gradients[which] = 0


class ForwardStep:
    """The current model at its minimum, ``theta``, to which candidates are added."""

    def __init__(self, model: Model, theta: Array) -> None:
        likelihood = model.likelihood
        rows = model.rows
        self.model = model
        self.theta = theta
        self._rows = rows
        self._block_sums = likelihood.by_block(theta, rows, Hessian.EXPECTED)
        self._block_counts = multiplicities(full_stack(model.m))[0]
        self.loss = float(self._block_counts @ self._block_sums[0])
        self._family = (
            likelihood if isinstance(likelihood, Family) and likelihood.n_predictors == 1 else None
        )
        """The likelihood, if each row's loss depends on a single linear predictor."""
        if self._family:
            eta = rows.predictor(theta[None], slice(None))[:, None]
            _, slope, curvature = self._family.derivatives(eta, rows.y, rows.w, Hessian.EXPECTED)
            self._curvature = curvature.ravel() * rows.w
            self._derivative_factors = np.vstack([slope[0] * rows.w, rows.X * self._curvature])
            """Times a new column, these give its gradient and its Hessian with the current ones."""

    @property
    def can_fit(self) -> bool:
        """Whether `fitted` serves this model."""
        likelihood = self.model.likelihood
        return (
            self._family is not None and likelihood.is_canonical and not likelihood.has_dispersion
        )

    def at_null(self, columns: Array) -> tuple[EnlargedModels, Array]:
        """Evaluate the enlarged models with the new coefficients at zero, as a score test needs.

        Also return the Hessians by block, of shape (candidates, m + 1, size, size).
        """
        n_candidates = len(columns)
        if self._family:
            new_gradient, cross_hessian, new_hessian = self._new_derivatives_of_family(columns)
        else:
            new_gradient, cross_hessian, new_hessian = self._new_derivatives_in_general(columns)
        _, current_gradient, current_hessian = self._block_sums

        def for_each_candidate(values: Array) -> Array:
            return np.broadcast_to(values, (n_candidates, *values.shape))

        hessians = np.block(
            [
                [for_each_candidate(current_hessian), cross_hessian.swapaxes(2, 3)],
                [cross_hessian, new_hessian],
            ]
        )
        enlarged = EnlargedModels(
            theta=np.hstack(
                [for_each_candidate(self.theta), np.zeros((n_candidates, new_hessian.shape[-1]))]
            ),
            loss=np.full(n_candidates, self.loss),
            gradients=np.concatenate([for_each_candidate(current_gradient), new_gradient], axis=2),
            hessian=hessians[:, 0] + hessians[:, 1:].mean(axis=1),
            usable=np.ones(n_candidates, dtype=bool),
        )
        enlarged.mark_unusable(
            ~_is_well_conditioned(enlarged.hessian, _diagonals(enlarged.hessian))
        )
        return enlarged, hessians

    def _new_derivatives_of_family(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives in the new coefficients, for each candidate and block.

        They are the gradient, the Hessian with the current coefficients, and the Hessian among
        the new ones. In a `Family`, all are weighted sums of products of columns.
        """
        n_candidates, k, n_rows = columns.shape
        products = self._products_by_block(columns.reshape(-1, n_rows), self._derivative_factors)
        products = products.reshape(n_candidates, k, *products.shape[1:]).swapaxes(1, 2)
        new_hessian = np.empty((n_candidates, len(self._block_counts), k, k))
        for i, j in zip(*np.triu_indices(k), strict=True):
            for batch in chunks(0, n_candidates, max(CACHE_CELLS // n_rows, 1)):
                pairs = columns[batch, i] * columns[batch, j]
                totals = self._products_by_block(pairs, self._curvature[None])
                new_hessian[batch, :, i, j] = new_hessian[batch, :, j, i] = totals[:, :, 0]
        return products[..., 0], products[..., 1:], new_hessian

    def _new_derivatives_in_general(self, columns: Array) -> tuple[Array, Array, Array]:
        """Return what `_new_derivatives_of_family` does, for any likelihood.

        A batch of candidates is added to the model at once, with zero coefficients, and each
        candidate's parts are cut out of that model's gradient and Hessian.
        """
        rows = self._rows
        likelihood = self.model.likelihood
        n_candidates, k, n_rows = columns.shape
        n_current = len(rows.X)
        batch_size = max(_COEFFICIENTS_PER_BATCH // (k * likelihood.n_predictors), 1)
        gradients = []
        cross_hessians = []
        new_hessians = []
        for batch in chunks(0, n_candidates, batch_size):
            X = np.vstack([rows.X, columns[batch].reshape(-1, n_rows)])
            column_of_coefficient = likelihood.coefficient_columns(len(X))
            current = np.flatnonzero(column_of_coefficient < n_current)
            theta = np.zeros(len(column_of_coefficient))
            theta[current] = self.theta
            _, gradient, hessian = likelihood.by_block(
                theta, rows.with_columns(X), Hessian.EXPECTED
            )
            for start in range(n_current, len(X), k):
                is_new = (start <= column_of_coefficient) & (column_of_coefficient < start + k)
                new = np.flatnonzero(is_new)
                gradients.append(gradient[:, new])
                cross_hessians.append(hessian[:, new][:, :, current])
                new_hessians.append(hessian[:, new][:, :, new])
        return np.array(gradients), np.array(cross_hessians), np.array(new_hessians)

    def _products_by_block(self, left: Array, right: Array) -> Array:
        """Return each block's inner products of two sets of columns: shape (left, m + 1, right)."""
        m = self._rows.m
        n_shared = self._rows.edges[1]
        block_size = self._rows.edges[2] - n_shared

        def by_imputation(columns: Array) -> Array:
            return columns[:, n_shared:].reshape(len(columns), m, block_size).swapaxes(0, 1)

        shared = left[:, :n_shared] @ right[:, :n_shared].T
        imputed = by_imputation(left) @ by_imputation(right).swapaxes(1, 2)
        return np.concatenate([shared[None], imputed]).swapaxes(0, 1)

    def fitted(self, columns: Array) -> EnlargedModels:
        """Fit each candidate's enlarged model to the full stack, by Newton's method."""
        model = self.model
        n_candidates, _, n_rows = columns.shape
        enlarged, _ = self.at_null(columns)
        first_diagonals = _diagonals(enlarged.hessian.copy())
        collapse_scale = _MIN_CURVATURE_SHARE / _MIN_EIGENVALUE * first_diagonals
        # With these, a step is measured by its effect on the linear predictor.
        typical_curvature = model.typical_curvature * model.total_weight(full_stack(model.m))[0]
        column_lengths = np.sqrt(first_diagonals * model.m / typical_curvature)
        tolerance = _STEP_TOLERANCE_FOR_MANY_ROWS if n_rows > _MANY_ROWS else _STEP_TOLERANCE
        hessian_is_current = np.ones(n_candidates, dtype=bool)
        for _ in range(_MAX_STEPS):
            step = enlarged.step()
            step_length = np.linalg.norm(step * column_lengths, axis=1)
            enlarged.mark_unusable(~(step_length < _MAX_STEP_LENGTH))
            has_converged = hessian_is_current & (step_length < tolerance)
            active = np.flatnonzero(enlarged.usable & ~has_converged)
            if not active.size:
                break
            enlarged.theta[active] += step[active]

            # After a step of middling length, a Hessian serves once more.
            needs_hessian = (step_length < _SHORT_STEP) | (step_length > _LONG_STEP)
            needs_hessian |= ~hessian_is_current
            hessian_is_current[active] = needs_hessian[active]
            for with_hessian in (False, True):
                group = active[needs_hessian[active] == with_hessian]
                if group.size:
                    group_columns = columns if len(group) == n_candidates else columns[group]
                    self._update(enlarged, group, group_columns, hessian=with_hessian)

            is_finite = np.isfinite(enlarged.loss) & np.isfinite(enlarged.hessian).all(axis=(1, 2))
            enlarged.mark_unusable(~is_finite)
            enlarged.mark_unusable(~_is_well_conditioned(enlarged.hessian, collapse_scale))
        else:
            enlarged.mark_unusable(np.isin(np.arange(n_candidates), active))
        return enlarged

    @cached_property
    def _stacked_weight(self) -> Array:
        """Each row's weight in the full stack, where a shared row counts m times."""
        return self._rows.stacked_w * (self._block_counts @ self._rows.block_weights)

    @cached_property
    def _pair_products(self) -> tuple[Array, Array]:
        return pair_products(self._rows.X)

    def _current_hessians(self, weights: Array) -> Array:
        """Return the Hessian among the current coefficients, for each candidate's row weights."""
        if len(self._rows.X) ** 2 * self._rows.edges[-1] > _MAX_PAIR_PRODUCTS:
            return weighted_grams(self._rows.X, weights)
        products, pair_index = self._pair_products
        return (weights[:, 0, 0] @ products.T)[:, pair_index]

    def _update(
        self, enlarged: EnlargedModels, which: Array, columns: Array, *, hessian: bool
    ) -> None:
        """Recompute in place the loss, gradients and perhaps Hessian of the candidates ``which``.

        ``columns`` has the columns of those candidates only.
        """
        assert self._family is not None
        rows = self._rows
        n_current = len(self.theta)
        theta = enlarged.theta[which]
        weight = self._stacked_weight
        eta = rows.predictor(theta[:, :n_current], slice(None))[:, None]
        eta += theta[:, None, n_current:] @ columns
        hessian_kind = Hessian.OBSERVED if hessian else Hessian.NONE
        with np.errstate(all="ignore"):
            loss, slope, *curvature = self._family.derivatives(eta, rows.y, weight, hessian_kind)
            enlarged.loss[which] = loss
            if rows.weight is not None:
                slope *= rows.w
            enlarged.gradients[which, :, :n_current] = self._products_by_block(slope[:, 0], rows.X)
            for block, block_rows in rows.blocks.items():
                products = columns[:, :, block_rows] @ slope[:, 0, block_rows, None]
                enlarged.gradients[which, block, n_current:] = products[:, :, 0]
            if hessian:
                row_weights = curvature[0] * (weight / rows.m)
                weighted_columns = columns * row_weights[:, 0]
                cross_hessian = weighted_columns.reshape(-1, len(weight)) @ rows.X.T
                cross_hessian = cross_hessian.reshape(*columns.shape[:2], n_current)
                new_hessian = weighted_columns @ columns.swapaxes(1, 2)
                current_hessian = self._current_hessians(row_weights)
                enlarged.hessian[which] = np.block(
                    [[current_hessian, cross_hessian.swapaxes(1, 2)], [cross_hessian, new_hessian]]
                )


def _diagonals(matrices: Array) -> Array:
    return np.diagonal(matrices, axis1=1, axis2=2)


def _is_well_conditioned(hessians: Array, scales: Array) -> Array:
    """Return True if each Hessian is far from singular, relative to the diagonal ``scales``."""
    roots = np.sqrt(np.where(scales > 0, scales, np.inf))
    scaled_hessians = hessians / roots[:, None] / roots[:, :, None]
    return np.linalg.eigvalsh(scaled_hessians)[:, 0] > _MIN_EIGENVALUE

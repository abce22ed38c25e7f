"""The linear model, which needs only each block's cross products.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

from functools import cached_property

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.families import LINEAR
from sksmi._glm.model import Model, Snapshot, Sums
from sksmi._glm.rank import explained_products
from sksmi._glm.rows import Rows, block_grams, stack_totals
from sksmi._typing import Array, Stacks

# Within these two limits, changing the basis of the cross products loses at most four digits.
_MAX_CANCELLATION = 1000
"""The total length of the scaled columns that add up to one unit vector of the basis."""
_MIN_UNEXPLAINED_SHARE = 1e-4
"""The share of the response's sum of squares that is left in the residuals."""


class LinearModel(Model):
    """Least squares, computed from each block's cross products without revisiting the rows.

    ``grams`` has each block's cross products of the columns and of ``response``, which is y less
    its offset and less the constant ``shift``. The model converts them to cross products of its
    orthonormal basis and of the full stack's residuals, which keeps more digits.
    """

    is_quadratic = True

    def __init__(
        self,
        source: Rows,
        root: Array,
        columns: list[int],
        grams: Array,
        response: Array,
        shift: float,
        *,
        consume: bool,
    ) -> None:
        super().__init__(LINEAR, source, root, columns, consume=consume)
        stack = full_stack(self.m)
        total_weight = self.total_weight(stack)[0]
        mean_gram = stack_totals(stack, grams)[0] / total_weight
        response_square = mean_gram[-1, -1]

        # This matrix takes [columns, response] to [basis, residual].
        transform = np.zeros((grams.shape[1], self.size + 1))
        transform[self.kept, :-1] = self.from_basis
        theta = mean_gram[-1] @ transform[:, :-1]  # least squares, as the basis is orthonormal
        transform[:, -1] = -transform[:, :-1] @ theta
        transform[-1, -1] = 1

        column_lengths = np.sqrt(np.diag(mean_gram))
        cancellation = np.max(column_lengths @ np.abs(transform[:, :-1]), initial=0)
        unexplained = response_square - theta @ theta
        if (
            cancellation < _MAX_CANCELLATION
            and unexplained > _MIN_UNEXPLAINED_SHARE * response_square
        ):
            self._grams = transform.T @ grams @ transform
        else:  # too many digits would cancel, so refine theta and take the sums from the rows
            X = self.rows.X
            theta = theta + X @ (source.stacked_w * (response - theta @ X))
            self._grams = block_grams(X, source.weight, source.edges, response - theta @ X)
        self._full_stack_theta = theta + shift * self.to_basis[:, 0] if shift else theta

        # The rounding error of a residual variance, from each of the numbers that went into it.
        residual_square = stack_totals(stack, self._grams[:, -1, -1])[0] / total_weight
        self._min_dispersion = (
            1e-13 * residual_square + 1e-22 * response_square + 1e-28 * shift**2 + 1e-200
        )

    def reweighted(self, weight: Array) -> Model:
        model = super().reweighted(weight)
        rows = self.rows
        assert isinstance(model, LinearModel)
        model._grams = block_grams(rows.X, weight, rows.edges, self._residuals)
        return model

    @cached_property
    def _residuals(self) -> Array:
        return self.rows.y[0] - self.rows.predictor(self._full_stack_theta, slice(None))

    @property
    def min_dispersion(self) -> float:
        return self._min_dispersion

    @cached_property
    def start(self) -> Array:
        return self._full_stack_theta

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool = True) -> Sums:
        """Return each stack's loss, gradient and Hessian; the loss is half the residual squares.

        The residual at ``theta`` is a linear combination of the basis and the full stack's
        residual, so its sum of squares is a quadratic form in their cross products.
        """
        grams = stack_totals(stacks, self._grams)
        to_residual = np.ones((len(stacks), self.size + 1))
        to_residual[:, :-1] = self._full_stack_theta - theta
        products = np.einsum("sij,sj->si", grams, to_residual)
        residual_squares = np.einsum("si,si->s", products, to_residual)
        loss = np.maximum(residual_squares, self._min_dispersion * self.total_weight(stacks)) / 2
        return Sums(loss, -products[:, :-1], grams[:, :-1, :-1])

    def evaluate_at(self, theta: Array, stacks: Stacks) -> Sums:
        return self.evaluate(theta[None], stacks)

    def snapshot(self, theta: Array) -> Snapshot:
        """Return each block's loss, gradient and Hessian at one theta, as in `evaluate`."""
        to_residual = np.append(self._full_stack_theta - theta, 1)
        products = self._grams @ to_residual
        loss = products @ to_residual / 2
        return Snapshot(theta, Sums(loss, -products[:, :-1], self._grams[:, :-1, :-1]))

    def unbiased_dispersion(self, theta: Array) -> float:
        """Fit each imputation apart, and return the mean residual sum of squares over n - p."""
        grams = self._grams[0] + self._grams[1:]
        explained = explained_products(grams[:, :-1, :-1], grams[:, :-1, -1:])[:, 0, 0]
        residual_squares = grams[:, -1, -1] - explained
        return max(float(residual_squares.sum() / self.residual_df.sum()), self._min_dispersion)

    def information(self, theta: Array, stacks: Stacks) -> Array:
        return stack_totals(stacks, self._grams[:, :-1, :-1])

    def score_and_information(self, theta: Array, stacks: Stacks) -> Sums:
        return self.evaluate(theta, stacks)

    def dispersion(self, theta: Array, stacks: Stacks) -> Array:
        return 2 * self.evaluate(theta, stacks).loss / self.total_weight(stacks)

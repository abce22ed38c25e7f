"""The linear model, which needs only each block's cross products."""

from functools import cached_property

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.families import LINEAR
from sksmi._glm.model import Model, Snapshot, Sums
from sksmi._glm.rank import explained
from sksmi._glm.rows import Rows, block_grams, stack_totals
from sksmi._typing import Array, Stacks

_MOST_CANCELLATION, _LEAST_UNEXPLAINED = 50, 1e-4
"""Within these, changing the basis of the cross products loses at most four digits."""


class LinearModel(Model):
    """Keeps the cross products of the basis and of the full stack's residual.

    ``grams`` are those of the columns and of ``response``, which is y less its
    offset and less ``shift`` times the intercept column.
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
        everything = full_stack(self.m)
        weight = self.total_weight(everything)[0]
        change = np.zeros((grams.shape[1], self.size + 1))
        change[self.kept, :-1] = self.from_basis
        total = stack_totals(everything, grams)[0] / weight
        fitted = total[-1] @ change[:, :-1]
        change[:, -1] = -change[:, :-1] @ fitted
        change[-1, -1] = 1
        spread = np.sqrt(np.diag(total))
        unexplained = total[-1, -1] - fitted @ fitted
        if (
            np.max(spread @ np.abs(change[:, :-1]), initial=0) < _MOST_CANCELLATION
            and unexplained > _LEAST_UNEXPLAINED * total[-1, -1]
        ):
            self._grams = change.T @ grams @ change
        else:  # converting the sums would cancel too many digits, so take them afresh
            X = self.rows.X
            fitted = fitted + X @ (source.stacked_w * (response - fitted @ X))
            self._grams = block_grams(X, source.weight, source.edges, response - fitted @ X)
        self._fitted = fitted + shift * self.to_basis[:, 0] if shift else fitted
        residual = stack_totals(everything, self._grams[:, -1, -1])[0] / weight
        self._least = 1e-13 * residual + 1e-22 * total[-1, -1] + 1e-28 * shift**2 + 1e-200

    def reweighted(self, weight: Array) -> Model:
        model, rows = super().reweighted(weight), self.rows
        assert isinstance(model, LinearModel)
        model._grams = block_grams(rows.X, weight, rows.edges, self._residuals)
        return model

    @cached_property
    def _residuals(self) -> Array:
        return self.rows.y[0] - self.rows.predictor(self._fitted, slice(None))

    @property
    def least_dispersion(self) -> float:
        return self._least

    @cached_property
    def start(self) -> Array:
        return self._fitted

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool = True) -> Sums:
        grams = stack_totals(stacks, self._grams)
        combination = np.ones((len(stacks), self.size + 1))
        combination[:, :-1] = self._fitted - theta
        products = np.einsum("sij,sj->si", grams, combination)
        squares = np.einsum("si,si->s", products, combination)
        loss = np.maximum(squares, self._least * self.total_weight(stacks)) / 2
        return Sums(loss, -products[:, :-1], grams[:, :-1, :-1])

    def evaluate_at(self, theta: Array, stacks: Stacks) -> Sums:
        return self.evaluate(theta[None], stacks)

    def snapshot(self, theta: Array) -> Snapshot:
        combination = np.append(self._fitted - theta, 1)
        products = self._grams @ combination
        return Snapshot(
            theta, Sums(products @ combination / 2, -products[:, :-1], self._grams[:, :-1, :-1])
        )

    def unbiased_dispersion(self, theta: Array) -> float:
        """Return the mean of the copies' own residual sums of squares, over n - p."""
        grams = self._grams[0] + self._grams[1:]
        squares = grams[:, -1, -1] - explained(grams[:, :-1, :-1], grams[:, :-1, -1:])[:, 0, 0]
        return max(float(squares.sum() / self.residual_df.sum()), self._least)

    def information(self, theta: Array, stacks: Stacks) -> Array:
        return stack_totals(stacks, self._grams[:, :-1, :-1])

    def score_and_information(self, theta: Array, stacks: Stacks) -> Sums:
        return self.evaluate(theta, stacks)

    def dispersion(self, theta: Array, stacks: Stacks) -> Array:
        return 2 * self.evaluate(theta, stacks).loss / self.total_weight(stacks)

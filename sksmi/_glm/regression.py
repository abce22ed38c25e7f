"""A design bound to a family: the source of models on subsets of its columns."""

import numpy as np

from sksmi._glm.families import LINEAR, Family, Tweedie
from sksmi._glm.linear import LinearModel
from sksmi._glm.model import Model
from sksmi._glm.rank import design_root
from sksmi._glm.rows import Rows, block_grams, full_stack, stack_totals
from sksmi._typing import Array


class Regression:
    """Takes the sums that all models share, once. An intercept is column 0."""

    def __init__(self, family: Family, rows: Rows, *, intercept: bool) -> None:
        self.family, self.rows = family, rows
        self._response, self._shift = None, 0.0
        if family == LINEAR:
            response = rows.y[0] if rows.offset is None else rows.y[0] - rows.offset
            self._shift = float(response @ rows.w / rows.block_weights.sum()) if intercept else 0.0
            self._response = response - self._shift
        self._grams = block_grams(rows.X, rows.weight, rows.edges, self._response)
        q, everything = len(rows.X), full_stack(rows.m)
        gram = stack_totals(everything, self._grams)[0, :q, :q]
        self._root = design_root(rows, gram / stack_totals(everything, rows.block_weights)[0])

    def model(self, columns: list[int], *, consume: bool = False) -> Model:
        """Return the model on ``columns``. With ``consume``, it is the last one to be made."""
        if self._response is None:
            return Model(self.family, self.rows, self._root, columns, consume=consume)
        return LinearModel(
            self.rows,
            self._root,
            columns,
            self._grams,
            self._response,
            self._shift,
            consume=consume,
        )

    def separates(self, x: Array) -> bool:
        """Tell whether a threshold on ``x`` splits the outcome in any one imputation."""
        counted, shared, m = self.rows.w > 0, self.rows.edges[1], self.rows.m

        def extremes(mask: Array) -> tuple[Array, Array]:
            both = np.where(mask & counted, [x, -x], np.inf)
            own = both[:, shared:].reshape(2, m, -1).min(axis=2, initial=np.inf)
            least = np.minimum(own, both[:, :shared].min(axis=1, initial=np.inf, keepdims=True))
            return least[0], -least[1]

        for event in self.family.events(self.rows.y):
            (low, high), (other_low, other_high) = extremes(event), extremes(~event)
            split = (other_high <= low) | (high <= other_low)
            split &= np.minimum(low, other_low) < np.maximum(high, other_high)
            if isinstance(self.family, Tweedie):  # only the zeros can be fitted perfectly
                split &= low == high
            if split.any():
                return True
        return False

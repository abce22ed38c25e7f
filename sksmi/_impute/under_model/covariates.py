"""A numeric column's model given the other covariates, on the completed rows and without y."""

import numpy as np

from sksmi._impute.coding import NumberCoding
from sksmi._impute.numeric import LeastSquares, NormalDraws
from sksmi._impute.support import Support, has_normal_shape, skew_of
from sksmi._impute.under_model.margin import Cells, Margin
from sksmi._typing import Array


class NumberModel:
    """A linear regression of the column; or, unless that leaves normal errors, of its scores."""

    def __init__(self, coding: NumberCoding, completed: Array, seen: Array, Z: Array) -> None:
        self._coding, self._support = coding, coding.support or Support.learn(seen)
        self._cells = Cells(seen, self._support)
        self._is_normal = coding.method == "normal" or (
            coding.method == "local"
            and not len(self._cells.heaps)
            and not skew_of(seen)
            and has_normal_shape(completed - LeastSquares(Z, completed).predict(Z))
        )
        self._mean: Array | float = 0.0
        self._sd = 1.0

    def draw_scores(self, values: Array, rng: np.random.Generator) -> None:
        self.scores = (values - self._coding.centre) / self._coding.scale
        if not self._is_normal:
            self._margin = Margin(values, self._cells, rng)
            self.scores = self._margin.scores(values, self._mean, self._sd, rng)

    def regress(self, Z: Array, rng: np.random.Generator) -> tuple[Array, float]:
        """Return the scores' mean in every row, and their standard deviation about it."""
        model = NormalDraws(Z, self.scores, rng)
        self._mean, self._sd = model.means(Z), max(model.sigma, 1e-12)
        return self._mean, self._sd

    def values(self, scores: Array) -> Array:
        """Return plausible values, and NaN for those that are out of bounds."""
        coding = self._coding
        if self._is_normal:
            return coding.plausible_or_nan(coding.centre + coding.scale * scores)
        values = self._margin.values(scores)
        if coding.method == "pmm":
            return self._support.nearest(values.clip(*self._support.values[[0, -1]]))
        return (
            self._support.nearest(values)
            if len(self._cells.heaps)
            else self._support.bounded(values)
        )

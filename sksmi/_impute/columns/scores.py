"""A numeric column's model given the other covariates, on the completed rows and without y."""

import numpy as np

from sksmi._impute.columns.margin import Margin, Ranges
from sksmi._impute.columns.regression import LeastSquares, Sample
from sksmi._impute.columns.support import Support, has_normal_shape
from sksmi._impute.columns.transformation import skewness
from sksmi._typing import Array

_GRID = np.linspace(-7, 7, 2801)


class ScoreModel:
    """A linear regression of the column; or, unless that leaves normal errors, of its scores.

    One serves a whole chain, since a heaped value's score is drawn given the last regression.
    """

    def __init__(
        self, method: str, support: Support, seen: Array, completed: Array, Z: Array
    ) -> None:
        self._is_matched = method == "pmm"
        self._support = Support.learn(seen) if self._is_matched else support
        self._ranges, self._centre, self._scale = (
            Ranges(seen, self._support),
            seen.mean(),
            seen.std(),
        )
        scores = (completed - self._centre) / self._scale
        self._is_normal = method == "normal" or (
            method == "local"
            and not len(self._ranges.point_masses)
            and not skewness(seen)
            and has_normal_shape(scores - LeastSquares(Sample.of(Z, scores)).predict(Z))
        )
        self.mean, self.sd = np.zeros(len(completed)), 1.0
        """Of the scores, in each row that it learns from."""

    def draw_scores(self, completed: Array, rng: np.random.Generator) -> Array:
        self.scores = (completed - self._centre) / self._scale
        if not self._is_normal:
            self._margin = Margin(completed, self._ranges, rng)
            self.scores = self._margin.scores(completed, self.mean, self.sd, rng)
        return self.scores

    def regress(self, Z: Array, rng: np.random.Generator) -> None:
        model = LeastSquares(Sample.of(Z, self.scores))
        sigma = model.draw_from_posterior(rng)
        self.mean, self.sd = model.predict(Z), max(sigma, 1e-12)

    def values(self, scores: Array) -> Array:
        """Return plausible values, and NaN for those that are out of bounds."""
        support = self._support
        if self._is_normal:
            return support.bounded_or_nan(self._centre + self._scale * scores)
        if not (self._is_matched or len(self._ranges.point_masses)):
            return support.bounded(self._margin.values(scores))
        # To look the nearest observed values up on a fine grid is much quicker than to search.
        values = self._margin.values(_GRID)
        values = support.nearest(
            values.clip(*support.values[[0, -1]]) if self._is_matched else values
        )
        places = (scores - _GRID[0]) / (_GRID[1] - _GRID[0]) + 0.5
        return values.take(places.astype(int), mode="clip")

"""A numeric column's model given the other covariates, on the completed rows and without y.

``Z`` holds the coded predictors, of shape (predictors, rows).
"""

import numpy as np

from sksmi._impute.columns.margin import Margin, Ranges
from sksmi._impute.columns.regression import LeastSquares, Sample
from sksmi._impute.columns.support import Support
from sksmi._impute.columns.transformation import skewness
from sksmi._typing import Array


class ScoreModel:
    """A linear regression of the column's normal scores on the other covariates.

    A `Margin` maps values to scores, as in a Gaussian copula. The scores are the standardised
    values instead if the column is normal; or if it is symmetric, has no point mass, and is more
    likely that way. One instance serves a whole chain, since the score of a value at a point mass
    is drawn given the last regression.
    """

    def __init__(
        self,
        method: str,
        support: Support,
        observed: Array,
        completed: Array,
        Z: Array,
        rng: np.random.Generator,
    ) -> None:
        self._is_matched = method == "pmm"
        self._support = Support.learn(observed) if self._is_matched else support
        self._ranges = Ranges(observed, self._support)
        self._centre = observed.mean()
        self._scale = observed.std()
        self._is_normal = method == "normal" or (
            method == "local"
            and not len(self._ranges.point_masses)
            and not skewness(observed)
            and self._is_likelier_without_margin(completed, Z, rng)
        )
        self.mean = np.zeros(len(completed))
        """The predicted score of each training row."""
        self.sd = 1.0
        """The residual standard deviation of the scores."""

    def _is_likelier_without_margin(self, x: Array, Z: Array, rng: np.random.Generator) -> bool:
        """Compare the likelihoods of the two regressions, as Box and Cox (1964) do.

        For scores z(x) with residual SD σ, the mean log-likelihood is mean(log z'(x)) - log σ.
        """
        margin = Margin(x, self._ranges, rng)
        standardised = (x - self._centre) / self._scale
        plain = -np.log(self._scale * _residual_sd(standardised, Z))
        scores = margin.scores(x, mean=0.0, sd=1.0, rng=rng)
        copula = np.log(margin.slopes(x)).mean() - np.log(_residual_sd(scores, Z))
        return bool(plain > copula)

    def draw_scores(self, completed: Array, rng: np.random.Generator) -> Array:
        """Draw the margin, if there is one, and return the score of each training row."""
        self.scores = (completed - self._centre) / self._scale
        if not self._is_normal:
            self._margin = Margin(completed, self._ranges, rng)
            self.scores = self._margin.scores(completed, self.mean, self.sd, rng)
        return self.scores

    def regress(self, Z: Array, rng: np.random.Generator) -> None:
        """Draw the regression of the latest scores on Z from its posterior."""
        model = LeastSquares(Sample.of(Z, self.scores))
        sigma = model.draw_from_posterior(rng)
        self.mean = model.predict(Z)
        self.sd = max(sigma, 1e-12)

    def values(self, scores: Array) -> Array:
        """Convert scores to values of the column, with NaN for those that are out of bounds."""
        support = self._support
        if self._is_normal:
            return support.bounded_or_nan(self._centre + self._scale * scores)
        if not (self._is_matched or len(self._ranges.point_masses)):
            return support.bounded(self._margin.values(scores))
        # To look the nearest observed values up on a fine grid is much quicker than to search.
        grid = np.linspace(-7, 7, 2801)
        values = self._margin.values(grid)
        if self._is_matched:
            values = values.clip(*support.values[[0, -1]])
        positions = (scores - grid[0]) / (grid[1] - grid[0]) + 0.5
        return support.nearest(values).take(positions.astype(int), mode="clip")


def _residual_sd(scores: Array, Z: Array) -> float:
    return float(np.std(scores - LeastSquares(Sample.of(Z, scores)).predict(Z)))

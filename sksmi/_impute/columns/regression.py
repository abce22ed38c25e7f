"""Linear regression from cross products, which the columns of a chain can share.

Predictors have shape (predictors, rows). They and the response are roughly standardised.

``Z`` holds the coded predictors, of shape (predictors, rows).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri

from sksmi._impute.columns.support import clipped
from sksmi._typing import Array

AMPLE_ROWS_PER_PREDICTOR = 10
"""With fewer, a regression fits its own rows noticeably too well."""
_NO_RANK = 1e-10
"""A predictor adds no rank if less than this share of the largest sum of squares is new."""
_USUAL_PREDICTIONS = 3
"""Predictions within this many of their standard deviations from the mean need no caution."""


@dataclass(frozen=True)
class Sample:
    """The data of one regression, as a view of a matrix that may hold more than it needs."""

    matrix: Array
    variables: Array
    """The rows of the matrix that hold the predictors, then the response, then ones."""
    rows: Array | slice
    """The columns of the matrix that are the regression's observations."""
    cross_products: Array
    """Of the variables, summed over those observations."""

    @classmethod
    def of(cls, Z: Array, y: Array) -> "Sample":
        matrix = np.empty((len(Z) + 2, len(y)))
        matrix[:-2] = Z
        matrix[-2] = y
        matrix[-1] = 1
        return cls(matrix, np.arange(len(matrix)), slice(None), matrix @ matrix.T)

    @property
    def y(self) -> Array:
        return self.matrix[self.variables[-2], self.rows]

    @property
    def Z(self) -> Array:
        return self.matrix[self.variables[:-2]][:, self.rows]

    def combine(self, slopes: Array) -> Array:
        """Return ``slopes @ Z``, without copying Z."""
        padded = np.zeros(len(self.matrix))
        padded[self.variables[:-2]] = slopes
        return (padded @ self.matrix)[self.rows]

    def weighted_sums(self, weights: Array) -> Array:
        """Return ``Z @ weights``, without copying Z."""
        padded = np.zeros(self.matrix.shape[1])
        padded[self.rows] = weights
        return (self.matrix @ padded)[self.variables[:-2]]


class LeastSquares:
    """Least squares that tolerates collinearity, with a ridge prior if rows are few.

    The prediction is ``level + slopes @ (z - centre)``. The two ``draw`` methods replace the
    estimates by a random draw, which makes imputations proper.
    """

    def __init__(self, sample: Sample) -> None:
        sums = sample.cross_products[-1, :-1]
        self.n_rows = sample.cross_products[-1, -1]
        means = sums / self.n_rows
        centred = sample.cross_products[:-1, :-1] - sums[:, None] * means
        self.centre = means[:-1]
        self.level = means[-1]
        # If rows are few, the prior expects the predictors to explain half of the variance.
        n_predictors = len(self.centre)
        has_few_rows = self.n_rows < 1.25 * n_predictors + 5
        ridge = n_predictors if has_few_rows else 0
        self.root = inverse_root(centred[:-1, :-1], ridge, self.n_rows)
        whitened = centred[-1, :-1] @ self.root
        self.slopes = self.root @ whitened
        explained = whitened @ whitened
        total = max(centred[-1, -1], _NO_RANK)
        self.squares = max(total - explained, 0.0)
        """The residual sum of squares, with the ridge's penalty."""
        self.df = max(self.n_rows - 1 - (0 if has_few_rows else len(whitened)), 1)
        self._unexplained_share = self.squares / self.df / (total / self.n_rows)
        self._usual_shift = _USUAL_PREDICTIONS * (explained / self.n_rows) ** 0.5

    def draw_from_posterior(self, rng: np.random.Generator) -> float:
        """Draw the coefficients and return a draw of σ, under a flat prior on them and on log σ."""
        sigma = (self.squares / rng.chisquare(self.df)) ** 0.5
        noise = sigma * rng.standard_normal(self.root.shape[1] + 1)
        self.slopes = self.slopes + self.root @ noise[1:]
        self.level += noise[0] / self.n_rows**0.5
        return sigma

    def draw_by_bootstrap(self, sample: Sample, counts: Array) -> None:
        """Move the coefficients to those of a resample that has each row ``counts`` times.

        To first order the change is (Z Z')⁻¹ Z ((counts - 1) e), where e are the residuals. That
        needs no new cross products, and has the sandwich variance.
        """
        residuals = sample.y - self.fitted(sample)
        pulls = (counts - 1) * residuals * (self.n_rows / self.df) ** 0.5
        total = pulls.sum()
        scores = sample.weighted_sums(pulls) - self.centre * total
        self.slopes = self.slopes + self.root @ (scores @ self.root)
        self.level += total / self.n_rows

    def fitted(self, sample: Sample) -> Array:
        return sample.combine(self.slopes) + (self.level - self.slopes @ self.centre)

    def predict(self, Z: Array) -> Array:
        return self.slopes @ Z + (self.level - self.slopes @ self.centre)

    def predict_cautiously(self, Z: Array) -> Array:
        """Predict, but go beyond the usual predictions only as far as each row can be trusted.

        Where a prediction's variance is v > 1 times the response's, 1 / v of the excess is kept.
        """
        shifts = self.slopes @ Z - self.slopes @ self.centre
        kept = clipped(shifts, (-self._usual_shift, self._usual_shift))
        unusual = (shifts != kept).nonzero()[0]
        if len(unusual):
            leverages = np.sum(((Z[:, unusual].T - self.centre) @ self.root) ** 2, axis=1)
            relative_variances = np.maximum(leverages * self._unexplained_share, 1)
            kept[unusual] += (shifts - kept)[unusual] / relative_variances
        return self.level + kept


@lru_cache(maxsize=32)
def _upper_triangle(size: int) -> Array:
    return np.tri(size, dtype=bool).T


def inverse_root(gram: Array, ridge: float, n_rows: float) -> Array:
    """Return W such that W W' inverts ``gram + ridge I``, on the predictors that add rank."""
    least = _NO_RANK * gram.diagonal().max(initial=n_rows)
    varying = (gram.diagonal() > least).nonzero()[0]
    if not len(varying):
        return np.zeros((len(gram), 0))
    penalised = gram.take(varying, axis=0).take(varying, axis=1)
    penalised.flat[:: len(varying) + 1] += ridge
    factor, pivots, rank, _ = dpstrf(penalised.T, tol=least, overwrite_a=True)
    root = np.zeros((len(gram), rank))
    root[varying[pivots[:rank] - 1]] = dtrtri(factor[:rank, :rank])[0] * _upper_triangle(rank)
    return root

"""Proper draws for a numeric column: the model's parameters are drawn once for each fit.

Predictors have shape (columns, rows) and are roughly standardised.
"""

from typing import Any

import numpy as np
from sklearn.base import clone

from sksmi._typing import Array, Estimator

_DONORS = 10
"""Neighbours in a bootstrap sample, of which about six are distinct."""


class _LeastSquares:
    """Least squares that tolerates collinearity, with a ridge prior if rows are few."""

    def __init__(self, Z: Array, y: Array) -> None:
        p, self.n = Z.shape
        self.centre, self.level = Z @ np.full(self.n, 1 / self.n), y.mean()
        Z, y = Z - self.centre[:, None], y - self.level
        values, vectors = np.linalg.eigh(Z @ Z.T)
        kept = values > 1e-11 * max(values[-1], self.n)
        self.is_small = self.n < 1.25 * p + 5
        # The prior expects the predictors to explain half of the variance.
        ridge = p if self.is_small else 0
        self.root = vectors[:, kept] / np.sqrt(values[kept] + ridge)
        self.slopes = self.root @ ((Z @ y) @ self.root)
        self.squares = np.sum((y - self.slopes @ Z) ** 2) + ridge * self.slopes @ self.slopes
        self.df = max(self.n - 1 - (0 if ridge else kept.sum()), 1)

    def predict(self, Z: Array) -> Array:
        return self.slopes @ Z + (self.level - self.slopes @ self.centre)


class NormalDraws:
    """Bayesian linear regression, with a flat prior on the coefficients and on log σ."""

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator) -> None:
        self._model = model = _LeastSquares(Z, y)
        self._sigma = np.sqrt(model.squares / rng.chisquare(model.df))
        model.slopes = model.slopes + self._sigma * model.root @ rng.standard_normal(
            model.root.shape[1]
        )
        model.level += self._sigma * rng.standard_normal() / np.sqrt(model.n)

    def draw(self, Z: Array, rng: np.random.Generator) -> Array:
        return self._model.predict(Z) + self._sigma * rng.standard_normal(Z.shape[1])


class MatchedDraws:
    """Predictive mean matching on a bootstrap sample, by least squares or by ``estimator``.

    Resampling draws both the model and the pool of donors. A model that can overfit predicts
    its own rows too well, so its donors are the rows that the sample left out.
    """

    def __init__(
        self, Z: Array, y: Array, rng: np.random.Generator, estimator: Estimator = None
    ) -> None:
        p, n = Z.shape
        donors: Any = rng.integers(n, size=n)
        sample = Z[:, donors]
        if estimator is None:
            self._predict = _LeastSquares(sample, y[donors]).predict
        else:
            model = seeded(estimator, int(rng.integers(2**31 - 1))).fit(sample.T, y[donors])
            self._predict = lambda Z: np.ravel(model.predict(Z.T))
        left_out = np.flatnonzero(np.bincount(donors, minlength=n) == 0)
        if (estimator is not None or n < 10 * p) and len(left_out) > 1:
            donors = rng.permutation(left_out)
        means = self._means(Z)[donors]
        order = np.argsort(means)
        self._sorted_means, self._values = means[order], y[donors[order]]

    def _means(self, Z: Array) -> Array:
        return np.round(self._predict(Z), 9)  # equal rows must tie

    def draw(self, Z: Array, rng: np.random.Generator) -> Array:
        means, size = self._sorted_means, Z.shape[1]
        k = min(_DONORS, (len(means) + 1) // 2)
        wanted = self._means(Z)
        # The k nearest donors are a run of the sorted ones.
        first = np.searchsorted((means[:-k] + means[k:]) / 2, wanted)
        chosen = means[first + rng.integers(k, size=size)]
        # Any donor that ties with the chosen one is as near.
        low, high = np.searchsorted(means, chosen), np.searchsorted(means, chosen, side="right")
        exact = np.searchsorted(means, wanted), np.searchsorted(means, wanted, side="right")
        enough = exact[1] - exact[0] >= k
        return self._values[
            rng.integers(np.where(enough, exact[0], low), np.where(enough, exact[1], high))
        ]


def seeded(estimator: Estimator, seed: int) -> Any:
    """Return a clone in which every ``random_state``, nested ones too, is set."""
    estimator = clone(estimator)
    names = [name for name in estimator.get_params() if name.split("__")[-1] == "random_state"]
    return estimator.set_params(**dict.fromkeys(names, seed))

"""What the helper columns say of a row's draws.

A helper that joined the model of y would change the meaning of its coefficients. So helpers come
last: the rows' density is f(x) f(y | x) f(helpers | x, y), and the third factor is a linear
regression on y and on the model's columns. For categories it matches means and covariances.
"""

import numpy as np

from sksmi._typing import Array

_RIDGE = 1e-8


class HelperModel:
    """Its parameters are a Bayesian-bootstrap draw. Arrays have shape (columns, rows)."""

    def __init__(self, helpers: Array, regressors: Array, rng: np.random.Generator) -> None:
        both = np.vstack([regressors, helpers])
        w = np.asarray(rng.standard_exponential(both.shape[1]))
        self._centre = both @ w / w.sum()
        both = (both - self._centre[:, None]) * np.sqrt(w / w.sum())
        gram, p = both @ both.T + _RIDGE * np.eye(len(both)), len(regressors)
        self._slopes = np.linalg.solve(gram[:p, :p], gram[:p, p:]).T
        unexplained = gram[p:, p:] - self._slopes @ gram[:p, p:]
        self._covariance = unexplained * len(w) / max(len(w) - 2 * p - len(helpers), len(w) / 4)

    def loss(
        self, helpers: Array, regressors: Array, seen: Array, moved: Array, change: Array
    ) -> Array:
        """Return how the loss of the ``seen`` helpers changes with the ``moved`` regressors.

        ``change`` has shape (moved, candidates, rows).
        """
        p, slopes = len(regressors), self._slopes[seen]
        residuals = helpers[seen] - self._centre[p:][seen, None]
        residuals -= slopes @ (regressors - self._centre[:p, None])
        pull = np.linalg.solve(self._covariance[np.ix_(seen, seen)], slopes[:, moved]).T
        curved = np.tensordot(pull @ slopes[:, moved], change, 1)
        return np.sum(change * (curved / 2 - (pull @ residuals)[:, None]), axis=0)

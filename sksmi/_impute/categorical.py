"""Proper draws for a binary or nominal column."""

import numpy as np
from scipy.optimize import minimize

from sksmi._glm.families import Binomial, Family, Multinomial
from sksmi._glm.rows import chunks, weighted_grams
from sksmi._typing import Array

_SLOPE_SD, _INTERCEPT_SD = 2.5, 10.0
_NEWTON_LIMIT = 150
"""With more coefficients than this, L-BFGS is cheaper than Hessians."""


class CategoricalDraws:
    """A multinomial logistic model, drawn by the Bayesian bootstrap.

    The coefficients maximise a likelihood with exponential row weights, under a weak normal
    prior. The prior keeps them finite under separation. Unlike draws from a normal
    approximation to the posterior, these keep a rare level rare.
    """

    def __init__(
        self, Z: Array, y: Array, rng: np.random.Generator, n_levels: int, start: Array | None
    ) -> None:
        self._centre = Z.mean(axis=1, keepdims=True)
        self._family: Family = Binomial() if n_levels == 2 else Multinomial(n_levels)
        self.coefficients: Array = np.zeros((n_levels - 1, len(Z) + 1))
        if n_levels == 1:
            return
        posterior = _Posterior(self._family, self._design(Z), y, rng.standard_exponential(len(y)))
        if start is None:
            start = self.coefficients
            start[:, 0] = self._family.typical(posterior.y, posterior.w).link
        self.coefficients = posterior.mode(start.ravel()).reshape(start.shape)

    def _design(self, Z: Array) -> Array:
        design = np.ones((len(Z) + 1, Z.shape[1]))
        np.subtract(Z, self._centre, out=design[1:])
        return design

    def logits(self, Z: Array) -> Array:
        """Return the log odds of every level against the first: shape (levels, rows)."""
        eta = np.zeros((len(self.coefficients) + 1, Z.shape[1]))
        eta[1:] = self.coefficients @ self._design(Z)
        return eta

    def draw(self, Z: Array, uniforms: Array, allowed: Array | None = None) -> Array:
        """Draw codes, among those ``allowed`` for each row: a mask of shape (levels, rows)."""
        eta = self.logits(Z)
        if allowed is not None:
            eta[~allowed] = -np.inf
        totals = np.exp(eta - eta.max(axis=0)).cumsum(axis=0)
        return np.sum(totals < uniforms[0] * totals[-1], axis=0, dtype=float)


class _Posterior:
    def __init__(self, family: Family, X: Array, y: Array, w: Array) -> None:
        self.family, self.X, self.y, self.w = family, X, family.prepare(y), w
        sd = np.append(_INTERCEPT_SD, np.full(len(X) - 1, _SLOPE_SD))
        self.precision = np.tile(sd**-2, family.n_predictors)

    def _eta(self, theta: Array) -> Array:
        return (theta.reshape(-1, len(self.X)) @ self.X)[None]

    def loss_and_gradient(self, theta: Array) -> tuple[float, Array]:
        loss, slope = self.family.loss_and_slope(self._eta(theta), self.y, self.w)
        pull = self.precision * theta
        return loss[0] + pull @ theta / 2, ((slope[0] * self.w) @ self.X.T).ravel() + pull

    def hessian(self, theta: Array) -> Array:
        eta, total = self._eta(theta), np.diag(self.precision)
        for rows in chunks(0, len(self.w), 2048):
            information = self.family.information(eta[:, :, rows], self.y[:, rows])
            total += weighted_grams(self.X[:, rows], information * self.w[rows])[0]
        return total

    def mode(self, theta: Array) -> Array:
        """Find the mode, to well within a posterior standard deviation."""
        if len(theta) > _NEWTON_LIMIT:
            options = {"maxiter": 500, "ftol": 1e-3 / len(self.w)}
            return minimize(
                self.loss_and_gradient, theta, jac=True, method="L-BFGS-B", options=options
            ).x
        loss, gradient = self.loss_and_gradient(theta)
        for _ in range(100):
            step = -np.linalg.solve(self.hessian(theta), gradient)
            if -step @ gradient < 0.3 and np.abs(step).max() < 0.5:
                return theta + step
            while (trial := self.loss_and_gradient(theta + step))[0] > loss:
                step /= 2
            theta, (loss, gradient) = theta + step, trial
        return theta

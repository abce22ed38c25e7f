"""The posterior mode of a weighted multinomial logistic model, by preconditioned L-BFGS.

A chain solves nearly the same problem in every round, so the preconditioner is handed on. The
design is in single precision, whose rounding is far below a posterior standard deviation.
Coefficients have shape (levels - 1, predictors): the first level is the reference.
"""

from collections import deque

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from sksmi._typing import Array

_SLOPE_SD, _INTERCEPT_SD = 2.5, 10.0
TOLERANCE = 0.04
"""By default, the search ends when a step is this many posterior SDs, in a typical direction."""
_MEMORY, _MOST_STEPS = 8, 500
_PATIENCE = 15
"""A new preconditioner costs about so many steps, so one is made when they have not sufficed."""
_LONGEST_STEP = 8.0
"""In log odds. The curvature at one point says nothing of a point that is farther away."""
_HALVINGS = 12
_NEGLIGIBLE = 0.1
"""A row whose variance is below this share of the mean adds little to a level's curvature."""
_JITTER = 1e-5
"""Keeps the curvature of collinear predictors positive in single precision."""
_MOST_CELLS = 2**23
"""A larger preconditioner would take too much memory, and is cut to its diagonal."""
_LEAST_LOGIT = -40.0
"""Smaller probabilities would lead to subnormal numbers, which are slow."""


class Preconditioner:
    """Stands for the inverse Hessian: the sum of those for moving one level against the rest.

    The reference level has its term too, or else a rare one would make the search crawl.
    """

    def __init__(self, X: Array, variances: Array, precision: Array) -> None:
        """``variances`` are p(1 - p) times the weight, with shape (levels, rows)."""
        self._is_binary = len(variances) == 2
        variances = variances[self._is_binary :]
        priors = np.tile(precision, (len(variances), 1))
        priors[0] *= max(len(variances) - 1, 1)
        if len(variances) * len(X) ** 2 > _MOST_CELLS:
            self._inverses = 1 / (variances @ (X * X).T + priors)
            return
        self._inverses = np.empty((len(variances), len(X), len(X)), X.dtype)
        for inverse, own, prior in zip(self._inverses, variances, priors, strict=True):
            rows = np.flatnonzero(own > _NEGLIGIBLE * own.mean())
            scaled = X.take(rows, axis=1)
            scaled *= np.sqrt(own[rows])
            gram = (scaled @ scaled.T).astype(float)
            np.fill_diagonal(gram, gram.diagonal() * (1 + _JITTER) + prior)
            root = dtrtri(dpotrf(gram.T)[0])[0].astype(X.dtype)
            np.matmul(root, root.T, out=inverse)

    def solve(self, gradient: Array) -> Array:
        if not self._is_binary:
            gradient = np.concatenate([gradient.sum(axis=0, keepdims=True), gradient])
        inverses, gradient = self._inverses, gradient.astype(self._inverses.dtype)
        moves = (
            inverses * gradient if inverses.ndim == 2 else (inverses @ gradient[..., None])[..., 0]
        )
        return (moves if self._is_binary else moves[1:] + moves[0]).astype(float)


class Posterior:
    """``X`` has shape (predictors, rows) and starts with the intercept; ``y`` holds codes."""

    def __init__(self, X: Array, y: Array, w: Array) -> None:
        self._X, self._w = X, w.astype(X.dtype)
        self._own = y * len(y) + np.arange(len(y))  # in a flat array of (levels, rows)
        self._precision = np.append(_INTERCEPT_SD, np.full(len(X) - 1, _SLOPE_SD)) ** -2

    def _logits(self, theta: Array) -> Array:
        eta = np.zeros((len(theta) + 1, len(self._w)), self._X.dtype)
        np.matmul(theta.astype(eta.dtype), self._X, out=eta[1:])
        return eta

    def _evaluate(self, theta: Array, eta: Array) -> tuple[float, Array]:
        """Return the loss, and every level's probability in every row."""
        eta = eta - eta.max(axis=0)
        own = eta.take(self._own)
        shares = np.exp(np.maximum(eta, _LEAST_LOGIT, out=eta), out=eta)
        totals = shares.sum(axis=0)
        shares /= totals
        loss = ((np.log(totals) - own) * self._w).sum(dtype=float)
        return loss + np.vdot(theta * self._precision, theta) / 2, shares

    def _gradient(self, theta: Array, shares: Array) -> Array:
        errors = shares * self._w
        errors.ravel()[self._own] -= self._w
        return errors[1:] @ self._X.T + self._precision * theta

    def mode(
        self, theta: Array, preconditioner: Preconditioner | None, tolerance: float = TOLERANCE
    ) -> tuple[Array, Preconditioner | None]:
        """Search from ``theta``. Return the mode, and the preconditioner for the next search."""
        eta = self._logits(theta)
        loss, shares = self._evaluate(theta, eta)
        gradient = self._gradient(theta, shares)
        history: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
        gain = np.inf
        for number in range(1, _MOST_STEPS):
            if preconditioner is None or number % _PATIENCE == 0:
                preconditioner = Preconditioner(
                    self._X, shares * (1 - shares) * self._w, self._precision
                )
                history.clear()
            step = _direction(gradient, history, preconditioner)
            # The promise of a stale preconditioner is believed only once the gains are small too.
            if max(-float(np.sum(step * gradient)), gain) < tolerance**2 * theta.size:
                break
            change = self._logits(step)
            length = _LONGEST_STEP / max(float(np.abs(change).max()), _LONGEST_STEP)
            for _ in range(_HALVINGS):
                trial = theta + length * step, eta + length * change
                trial_loss, shares = self._evaluate(*trial)
                if trial_loss < loss:
                    break
                length /= 2
            else:  # only rounding is left
                break
            (theta, eta), before = trial, gradient
            loss, gain = trial_loss, loss - trial_loss
            gradient = self._gradient(theta, shares)
            if (bend := length * np.vdot(step, gradient - before)) > 0:
                history.append((length * step, gradient - before, bend))
        return theta, preconditioner


def _direction(
    gradient: Array, history: deque[tuple[Array, Array, float]], preconditioner: Preconditioner
) -> Array:
    """The two-loop recursion of L-BFGS, over past steps and their changes of the gradient."""
    direction, weights = -gradient, []
    for step, change, bend in reversed(history):
        weights.append(np.vdot(step, direction) / bend)
        direction -= weights[-1] * change
    direction = preconditioner.solve(direction)
    if history:
        _, change, bend = history[-1]
        direction *= bend / np.vdot(change, preconditioner.solve(change))
    for step, change, bend in history:
        direction += (weights.pop() - np.vdot(change, direction) / bend) * step
    return direction

"""Proper draws for a binary or nominal column, from a multinomial logistic model.

Each draw is the posterior mode in a bootstrap sample, found by preconditioned L-BFGS. A chain
solves nearly the same problem in every round, so the preconditioner is handed on. The design is in
single precision, whose rounding is far below a posterior standard deviation. Coefficients have
shape (levels - 1, predictors): the first level is the reference.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from sksmi._typing import Array

_SLOPE_SD = 2.5
_INTERCEPT_SD = 10.0
"""The standard deviations of the normal priors, which are centred on zero."""
TOLERANCE = 0.04
"""By default, the search ends when a step is this many posterior SDs, in a typical direction."""
_STEPS_PER_PRECONDITIONER = 15
"""A new preconditioner costs about so many steps, so one is made when they have not sufficed."""
_LONGEST_STEP = 8.0
"""In log odds. The curvature at one point says nothing of a point that is farther away."""
_MOST_CELLS = 2**23
"""A larger preconditioner would take too much memory, and is cut to its diagonal."""


class CategoricalDraws:
    """A multinomial logistic model, drawn by the bootstrap.

    The coefficients maximise the likelihood of a resample of the rows, under a weak normal prior.
    The prior keeps them finite under separation. Unlike draws from a normal approximation to the
    posterior, these keep a rare level rare. The Bayesian bootstrap would vary too little where
    the levels are nearly separated, since only to leave a row out then moves the boundary.

    ``Z`` has shape (predictors, rows), and ``y`` holds codes from 0. The search for the
    coefficients starts from ``last``, the previous draw of the same model, if there is one.
    """

    def __init__(
        self,
        Z: Array,
        y: Array,
        rng: np.random.Generator,
        n_levels: int,
        last: "CategoricalDraws | None" = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._centre = Z @ np.full(len(y), 1 / len(y))
        self.coefficients: Array = np.zeros((n_levels - 1, len(Z) + 1))
        self.preconditioner: Preconditioner | None = None
        if n_levels == 1:
            return
        rows, weights = np.unique(rng.integers(len(y), size=len(y)), return_counts=True)
        codes = y[rows].astype(int)
        if last is None:  # start from the log odds of the levels, with no slopes
            totals = np.bincount(codes, weights, n_levels) + 0.5
            self.coefficients[:, 0] = np.log(totals[1:] / totals[0])
        start = last or self
        design = np.ones((len(Z) + 1, len(rows)), np.float32)
        np.subtract(Z.take(rows, axis=1), self._centre[:, None], out=design[1:])
        self.coefficients, self.preconditioner = Posterior(design, codes, weights).mode(
            start.coefficients, start.preconditioner, tolerance
        )

    def logits(self, Z: Array) -> Array:
        """Return the log odds of every level against the first: shape (levels, rows)."""
        eta = np.zeros((len(self.coefficients) + 1, Z.shape[1]))
        slopes = self.coefficients[:, 1:]
        eta[1:] = slopes @ Z + (self.coefficients[:, 0] - slopes @ self._centre)[:, None]
        return eta


class Preconditioner:
    """An approximate inverse Hessian: the sum of those for moving one level against the rest.

    For level k the Hessian is X diag(v_k) X' plus the prior's precision, where ``variances`` holds
    v = weight × p(1 - p), with shape (levels, rows). The reference level has a term too, or else
    a rare one would make the search crawl. With two levels the terms are equal, so one is kept.
    """

    def __init__(self, X: Array, variances: Array, prior_precision: Array) -> None:
        self._is_binary = len(variances) == 2
        variances = variances[1:] if self._is_binary else variances
        priors = np.tile(prior_precision, (len(variances), 1))
        # To move the reference level is to move the coefficients of all the others.
        priors[0] *= max(len(variances) - 1, 1)
        if len(variances) * len(X) ** 2 > _MOST_CELLS:
            self._inverses = 1 / (variances @ (X * X).T + priors)
            return
        self._inverses = np.empty((len(variances), len(X), len(X)), X.dtype)
        for inverse, variance, prior in zip(self._inverses, variances, priors, strict=True):
            rows = np.flatnonzero(variance > 0.1 * variance.mean())  # the others add little
            scaled = X.take(rows, axis=1)
            scaled *= np.sqrt(variance[rows])
            hessian = (scaled @ scaled.T).astype(float)
            # With collinear predictors, rounding would otherwise make the matrix indefinite.
            np.fill_diagonal(hessian, hessian.diagonal() * (1 + 1e-5) + prior)
            cholesky = dpotrf(hessian.T)[0]
            inverse_root = dtrtri(cholesky)[0].astype(X.dtype)
            np.matmul(inverse_root, inverse_root.T, out=inverse)

    def solve(self, gradient: Array) -> Array:
        """Multiply a gradient by the approximate inverse Hessian."""
        if not self._is_binary:
            of_reference = gradient.sum(axis=0, keepdims=True)
            gradient = np.concatenate([of_reference, gradient])
        gradient = gradient.astype(self._inverses.dtype)
        is_diagonal = self._inverses.ndim == 2
        if is_diagonal:
            moves = self._inverses * gradient
        else:
            moves = (self._inverses @ gradient[..., None])[..., 0]
        return (moves if self._is_binary else moves[1:] + moves[0]).astype(float)


class _PastStep(NamedTuple):
    """What L-BFGS remembers of a step: s, y and s'y in the usual notation."""

    step: Array
    gradient_change: Array
    curvature: float


class Posterior:
    """The loss -Σ w_i log p(y_i | x_i, θ) + Σ (θ_j / sd_j)² / 2, and its minimum.

    ``X`` has shape (predictors, rows) and starts with the intercept. ``y`` holds codes from 0.
    """

    def __init__(self, X: Array, y: Array, weights: Array) -> None:
        self._X = X
        self._weights = weights.astype(X.dtype)
        self._observed_cells = y * len(y) + np.arange(len(y))
        """Where each row's observed level lies in a flattened array of shape (levels, rows)."""
        self._prior_precision = np.append(_INTERCEPT_SD, np.full(len(X) - 1, _SLOPE_SD)) ** -2

    def _logits(self, theta: Array) -> Array:
        eta = np.zeros((len(theta) + 1, len(self._weights)), self._X.dtype)
        np.matmul(theta.astype(eta.dtype), self._X, out=eta[1:])
        return eta

    def _evaluate(self, theta: Array, eta: Array) -> tuple[float, Array]:
        """Return the loss, and every level's probability in every row. ``eta`` has the logits."""
        eta = eta - eta.max(axis=0)
        observed_logits = eta.take(self._observed_cells)
        np.maximum(eta, -40.0, out=eta)  # lower ones lead to subnormal numbers, which are slow
        probabilities = np.exp(eta, out=eta)
        totals = probabilities.sum(axis=0)
        probabilities /= totals
        loss = ((np.log(totals) - observed_logits) * self._weights).sum(dtype=float)
        penalty = np.vdot(theta * self._prior_precision, theta) / 2
        return loss + penalty, probabilities

    def _gradient(self, theta: Array, probabilities: Array) -> Array:
        """Return Σ w_i (p_i - 1[y_i = level]) x_i for each level, plus the prior's gradient."""
        errors = probabilities * self._weights
        errors.ravel()[self._observed_cells] -= self._weights
        return errors[1:] @ self._X.T + self._prior_precision * theta

    def mode(
        self, theta: Array, preconditioner: Preconditioner | None, tolerance: float = TOLERANCE
    ) -> tuple[Array, Preconditioner | None]:
        """Search from ``theta``. Return the mode, and the preconditioner for the next search."""
        eta = self._logits(theta)
        loss, probabilities = self._evaluate(theta, eta)
        gradient = self._gradient(theta, probabilities)
        history: deque[_PastStep] = deque(maxlen=8)
        last_decrease = np.inf
        for iteration in range(1, 500):
            if preconditioner is None or iteration % _STEPS_PER_PRECONDITIONER == 0:
                variances = probabilities * (1 - probabilities) * self._weights
                preconditioner = Preconditioner(self._X, variances, self._prior_precision)
                history.clear()
            step = _lbfgs_direction(gradient, history, preconditioner)
            # A stale preconditioner may predict too little, so the last decrease must be small too.
            predicted_decrease = -float(np.sum(step * gradient))
            if max(predicted_decrease, last_decrease) < tolerance**2 * theta.size:
                break
            eta_step = self._logits(step)
            length = _LONGEST_STEP / max(float(np.abs(eta_step).max()), _LONGEST_STEP)
            for _ in range(12):  # halve the step until the loss falls
                new_theta = theta + length * step
                new_eta = eta + length * eta_step
                new_loss, probabilities = self._evaluate(new_theta, new_eta)
                if new_loss < loss:
                    break
                length /= 2
            else:  # the loss is at its minimum, to within rounding
                break
            new_gradient = self._gradient(new_theta, probabilities)
            gradient_change = new_gradient - gradient
            curvature = length * np.vdot(step, gradient_change)
            if curvature > 0:
                history.append(_PastStep(length * step, gradient_change, curvature))
            last_decrease = loss - new_loss
            theta = new_theta
            eta = new_eta
            loss = new_loss
            gradient = new_gradient
        return theta, preconditioner


def _lbfgs_direction(
    gradient: Array, history: deque[_PastStep], preconditioner: Preconditioner
) -> Array:
    """Return the next step, by the two-loop recursion of L-BFGS (Nocedal, 1980).

    The initial inverse Hessian is the preconditioner, scaled to the curvature of the last step.
    """
    direction = -gradient
    alphas = []
    for step, gradient_change, curvature in reversed(history):
        alphas.append(np.vdot(step, direction) / curvature)
        direction -= alphas[-1] * gradient_change
    direction = preconditioner.solve(direction)
    if history:
        _, gradient_change, curvature = history[-1]
        direction *= curvature / np.vdot(gradient_change, preconditioner.solve(gradient_change))
    for step, gradient_change, curvature in history:
        beta = np.vdot(gradient_change, direction) / curvature
        direction += (alphas.pop() - beta) * step
    return direction

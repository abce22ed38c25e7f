"""Refit each imputation with replicate weights, such as a survey's jackknife or bootstrap.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

import numpy as np

from sksmi._glm.model import Model, Sums
from sksmi._glm.newton import Solution, minimise
from sksmi._typing import Array

_TOLERANCE = 4e-11
"""The limit on the Newton decrement, per row. It gives a standard error about six good digits."""
_MAX_STEPS = 50
"""The start is close, so a root that exists is found in far fewer steps."""
_MAX_HALVINGS = 30
_LAST_STEP = 1e-6
"""A shorter step of the linear predictor ends a search, leaving an error of about its square."""
_SINGULAR = 1e-10
"""A Hessian is singular if its eigenvalues differ in size by more than this factor."""


def refit_with_weights(model: Model, weight: Array, start: Array) -> Solution:
    """Fit each imputation with the row weights ``weight``, all starting from one theta."""
    model = model.reweighted(weight)
    single_imputations = np.eye(model.m, dtype=np.int16)
    sums = model.evaluate_at(start, single_imputations)
    theta = np.tile(start, (model.m, 1))
    if weight.min() < 0:
        return _solve_score_equations(model, theta, sums)
    tolerance = _TOLERANCE * model.rows.edges[2] * max(model.mean_weight, 1)
    return minimise(model, np.eye(model.size), single_imputations, theta, sums, tolerance)


def _solve_score_equations(model: Model, theta: Array, sums: Sums) -> Solution:
    """Find where each imputation's gradient is zero, by Newton's method from ``theta``.

    With negative weights that need not be a minimum of the loss, so a step is halved until the
    gradient shrinks. If any imputation fails, all are marked as ``flat`` in the result.
    """
    single_imputations = np.eye(model.m, dtype=np.int16)
    for _ in range(_MAX_STEPS):
        assert sums.hessian is not None
        if not np.isfinite(sums.hessian).all():
            break
        magnitudes = np.abs(np.linalg.eigvalsh(sums.hessian))
        if np.any(magnitudes.min(axis=1) <= _SINGULAR * magnitudes.max(axis=1)):
            break
        step = np.linalg.solve(sums.hessian, -sums.gradient[:, :, None])[:, :, 0]
        done = np.linalg.norm(step, axis=1) < _LAST_STEP * model.eta_unit
        if done.all() or model.is_quadratic:
            return Solution(theta + step, sums.loss, np.zeros(model.m, dtype=bool), frozenset())
        previous_gradient = np.abs(sums.gradient).max(axis=1)
        for _ in range(_MAX_HALVINGS):
            sums = model.evaluate(theta + step, single_imputations, hessian=True)
            accepted = done | (np.abs(sums.gradient).max(axis=1) < previous_gradient)
            if accepted.all():
                break
            step[~accepted] /= 2
        theta = theta + step
    return Solution(theta, sums.loss, np.ones(model.m, dtype=bool), frozenset())

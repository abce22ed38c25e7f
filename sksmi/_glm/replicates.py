"""Each imputation's estimate under other weights."""

import numpy as np

from sksmi._glm.model import Model, Sums
from sksmi._glm.newton import Solution, minimise
from sksmi._typing import Array

_TOLERANCE = 4e-11
"""Of the decrement, for each row: the more rows, the better the last step. A standard error then
has about six correct digits."""
_MOST_STEPS, _MOST_HALVINGS = 50, 30
"""From so near a start, a root that exists is found in a few steps."""
_LAST_STEP = 1e-6
"""Of the linear predictor. Newton's method leaves an error of about its square."""
_SINGULAR = 1e-10
"""A Hessian is singular if its eigenvalues differ in size by more than this factor."""


def refit(model: Model, weight: Array, start: Array) -> Solution:
    """Fit every copy with these weights, from one theta that is close to them all."""
    model, singles = model.reweighted(weight), np.eye(model.m, dtype=np.int16)
    sums, theta = model.evaluate_at(start, singles), np.tile(start, (model.m, 1))
    if weight.min() < 0:
        return _root_of_scores(model, theta, sums)
    tolerance = _TOLERANCE * model.rows.edges[2] * max(model.mean_weight, 1)
    return minimise(model, np.eye(model.size), singles, theta, sums, tolerance)


def _root_of_scores(model: Model, theta: Array, sums: Sums) -> Solution:
    """Solve the score equations. With negative weights the loss need not have a minimum there."""
    singles, failed = np.eye(model.m, dtype=np.int16), np.ones(model.m, dtype=bool)
    for _ in range(_MOST_STEPS):
        assert sums.hessian is not None
        if not np.isfinite(sums.hessian).all():
            break
        sizes = np.abs(np.linalg.eigvalsh(sums.hessian))
        if np.any(sizes.min(axis=1) <= _SINGULAR * sizes.max(axis=1)):
            break
        step = np.linalg.solve(sums.hessian, -sums.gradient[:, :, None])[:, :, 0]
        done = np.linalg.norm(step, axis=1) < _LAST_STEP * model.eta_unit
        if done.all() or model.is_quadratic:
            return Solution(theta + step, sums.loss, ~failed, frozenset())
        before = np.abs(sums.gradient).max(axis=1)
        for _ in range(_MOST_HALVINGS):
            sums = model.evaluate(theta + step, singles, hessian=True)
            if (better := done | (np.abs(sums.gradient).max(axis=1) < before)).all():
                break
            step[~better] /= 2
        theta = theta + step
    return Solution(theta, sums.loss, failed, frozenset())

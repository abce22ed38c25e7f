"""Each imputation's estimate under other weights."""

import numpy as np

from sksmi._glm.model import Model
from sksmi._glm.newton import Solution, minimise
from sksmi._typing import Array

_TOLERANCE = 4e-11
"""Of the decrement, for each row: the more rows, the better the last step. A standard error then
has about six correct digits."""


def refit(model: Model, weight: Array, start: Array) -> Solution:
    """Fit every copy with these weights, from one theta that is close to them all."""
    model, singles = model.reweighted(weight), np.eye(model.m, dtype=np.int16)
    sums, theta = model.evaluate_at(start, singles), np.tile(start, (model.m, 1))
    tolerance = _TOLERANCE * model.rows.edges[2] * max(model.mean_weight, 1)
    return minimise(model, np.eye(model.size), singles, theta, sums, tolerance)

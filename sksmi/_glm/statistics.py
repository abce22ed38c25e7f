"""The three classical test statistics, for every stack."""

from dataclasses import dataclass

import numpy as np

from sksmi._glm.model import Model
from sksmi._glm.newton import Curvature, Solution
from sksmi._typing import Array, Stacks


def likelihood_ratio(model: Model, stacks: Stacks, null: Solution, full: Solution) -> Array:
    if model.is_quadratic:
        return model.total_weight(stacks) * np.log(null.loss / full.loss)
    return 2 * (null.loss - full.loss) / model.dispersion(full.theta, stacks)


def score(model: Model, stacks: Stacks, null: Solution) -> tuple[Array, frozenset[int]]:
    """Return Rao's statistics, and the design columns that some stack has no information on."""
    values, columns = np.empty(len(stacks)), frozenset[int]()
    for batch in model.batches(stacks):
        sums = model.score_and_information(null.theta[batch], stacks[batch])
        curvature = Curvature(model, stacks[batch], sums.hessian, np.eye(model.size))
        step = curvature.step(sums.gradient)
        values[batch] = step.decrement
        columns |= curvature.blame(model, null.theta[batch], step.flat)
    return values / model.dispersion(null.theta, stacks), columns


@dataclass(frozen=True)
class Estimates:
    """For each stack, k linear functions of the coefficients and their covariance."""

    mean: Array
    covariance: Array

    def wald(self, null: Array) -> Array:
        difference = self.mean - null
        solved = np.linalg.solve(self.covariance, difference[:, :, None])[:, :, 0]
        return np.sum(difference * solved, axis=1)

"""The likelihood-ratio, score and Wald statistics, for many stacks of imputations at once."""

from dataclasses import dataclass

import numpy as np

from sksmi._glm.model import Model
from sksmi._glm.newton import Curvature, Solution
from sksmi._typing import Array, Stacks


def likelihood_ratio(model: Model, stacks: Stacks, null: Solution, full: Solution) -> Array:
    """Return each stack's likelihood-ratio statistic, given its null and its full fit.

    For a linear model that is n log(RSS₀ / RSS₁). Otherwise it is the difference of the deviances,
    over the dispersion of the full fit.
    """
    if model.is_quadratic:
        return model.total_weight(stacks) * np.log(null.loss / full.loss)
    return 2 * (null.loss - full.loss) / model.dispersion(full.theta, stacks)


def score(model: Model, stacks: Stacks, null: Solution) -> tuple[Array, frozenset[int]]:
    """Return each stack's score statistic, g' I⁻¹ g / dispersion at the null fit.

    Also return the design columns on which some stack has no information.
    """
    statistics = np.empty(len(stacks))
    flat_columns = frozenset[int]()
    for batch in model.batches(stacks):
        sums = model.score_and_information(null.theta[batch], stacks[batch])
        curvature = Curvature(model, stacks[batch], sums.hessian, np.eye(model.size))
        step = curvature.step(sums.gradient)
        statistics[batch] = step.decrement
        flat_columns |= curvature.blame(model, null.theta[batch], step.flat)
    return statistics / model.dispersion(null.theta, stacks), flat_columns


@dataclass(frozen=True)
class Estimates:
    """For each stack, k linear functions of the coefficients and their covariance."""

    mean: Array
    covariance: Array

    def wald(self, null: Array) -> Array:
        """Return each stack's Wald statistic, d' V⁻¹ d, where d is the estimate less ``null``."""
        difference = self.mean - null
        solved = np.linalg.solve(self.covariance, difference[:, :, None])[:, :, 0]
        return np.sum(difference * solved, axis=1)

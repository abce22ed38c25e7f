"""Test statistics from fits: likelihood ratio, score, Wald, and one-step estimates.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.model import Model, Snapshot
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
        flat_columns |= curvature.find_flat_columns(model, null.theta[batch], step.flat)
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


@dataclass(frozen=True)
class OneStep:
    """The imputations' one-step estimates along k tested directions.

    They are in whitened coordinates, in which the complete-data covariance is the identity.
    """

    root: Array
    """Shape (k, k): R such that RᵀR is the complete-data covariance along the directions."""
    mean: Array
    """Shape (k,): the step of the full stack, which is zero at its own minimum."""
    deviations: Array
    """Shape (m, k): each imputation's step, less the mean step."""
    flat_columns: frozenset[int]
    """The design columns whose coefficients have no finite, unique estimate."""

    def whiten(self, change: Array) -> Array:
        """Express a change along the directions in the whitened coordinates."""
        return np.linalg.solve(self.root.T, change)


def one_step(model: Model, snapshot: Snapshot, directions: Array, *, expected: bool) -> OneStep:
    """Take the step -H⁻¹g from ``snapshot.theta`` for each imputation, along ``directions``.

    g is that imputation's gradient, and H is the mean Hessian of all the imputations: the
    expected one if ``expected``, and otherwise the observed one.
    """
    stack = full_stack(model.m)
    theta = snapshot.theta[None]
    sums = snapshot.of(stack)
    if expected and not model.likelihood.is_canonical:
        sums.hessian = model.information(theta, stack)
    curvature = Curvature(model, stack, sums.hessian, np.eye(model.size))
    flat = curvature.step(sums.gradient).flat
    covariance_root = curvature.inverse_root(0) * np.sqrt(model.m)
    basis, root = np.linalg.qr(covariance_root.T @ directions)
    gradient_to_step = -(covariance_root * ~flat[0]) @ basis

    # An imputation's gradient is that of block 0, which all share, plus that of its own block.
    gradients = snapshot.blocks.gradient
    shared_step = gradients[0] @ gradient_to_step
    separate_steps = gradients[1:] @ gradient_to_step
    mean_separate_step = separate_steps.mean(axis=0)
    return OneStep(
        root=root,
        mean=shared_step + mean_separate_step,
        deviations=separate_steps - mean_separate_step,
        flat_columns=curvature.find_flat_columns(model, theta, flat),
    )

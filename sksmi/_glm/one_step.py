"""Each imputation's estimate, as one Newton step from a fit of the full stack."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.model import Model, Snapshot
from sksmi._glm.newton import Curvature
from sksmi._typing import Array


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
        flat_columns=curvature.blame(model, theta, flat),
    )

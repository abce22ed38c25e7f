"""Each imputation's estimate, as one Newton step from a fit of the full stack."""

from dataclasses import dataclass

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.model import Model, Snapshot
from sksmi._glm.newton import Curvature
from sksmi._typing import Array


@dataclass(frozen=True)
class OneStep:
    """In coordinates of the tested directions in which the mean information is the identity."""

    root: Array
    """Shape (k, k): a row of such coordinates times this is a change along the directions."""
    mean: Array
    """Shape (k,): the step of the full stack, which is zero at its own minimum."""
    deviations: Array
    """Shape (m, k): each imputation's step, less that."""
    flat_columns: frozenset[int]

    def whiten(self, change: Array) -> Array:
        return np.linalg.solve(self.root.T, change)


def one_step(model: Model, snapshot: Snapshot, directions: Array, *, expected: bool) -> OneStep:
    """Step with each imputation's gradient and the mean Hessian, or the mean expected one."""
    stack, theta, gradients = full_stack(model.m), snapshot.theta[None], snapshot.blocks.gradient
    sums = snapshot.of(stack)
    if expected and not model.likelihood.is_canonical:
        sums.hessian = model.information(theta, stack)
    curvature = Curvature(model, stack, sums.hessian, np.eye(model.size))
    flat = curvature.step(sums.gradient).flat
    inverse_root = curvature.inverse_root(0) * np.sqrt(model.m)
    basis, root = np.linalg.qr(inverse_root.T @ directions)
    to_steps = -(inverse_root * ~flat[0]) @ basis
    own = gradients[1:] @ to_steps
    mean = own.mean(axis=0)
    return OneStep(
        root, gradients[0] @ to_steps + mean, own - mean, curvature.blame(model, theta, flat)
    )

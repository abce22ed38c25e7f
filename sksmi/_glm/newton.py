"""Newton's method for many stacks at once.

A stack is a data set made of some of the imputations. Each has its own coefficients ``theta``,
which lie along the first axis of every array. The coefficients are on an orthonormal basis of the
design, so the length of a step is the typical change that it makes to the linear predictor.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sksmi._glm.likelihood import Likelihood
from sksmi._glm.model import Sums
from sksmi._typing import Array, Stacks

MAX_ITERATIONS = 200
_MAX_HALVINGS = 60
_FAST_CONVERGENCE = 0.01
"""Old Hessians are kept while each step shrinks the decrement by this factor."""
_FLAT_CURVATURE = 1e-12
"""Curvature below this share of the typical one counts as none."""


class Objective(Protocol):
    """What the solver asks of a `Model`, or of a likelihood with a prior."""

    likelihood: Likelihood
    typical_curvature: float
    eta_unit: float

    @property
    def mean_weight(self) -> float: ...
    def total_weight(self, stacks: Stacks) -> Array: ...
    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums: ...
    def columns_along(self, directions: Array) -> set[int]: ...


class NotConverged(Exception):
    """The solver found no minimum for ``stack``."""

    def __init__(self, stack: Array) -> None:
        self.stack = stack


@dataclass(frozen=True)
class Solution:
    """The minimising coefficients of each stack, and its loss there."""

    theta: Array
    loss: Array
    flat: Array
    """For each stack, whether the loss has no finite, unique minimum."""
    flat_columns: frozenset[int]
    """The design columns whose coefficients have no finite, unique estimate."""


@dataclass
class Step:
    """A Newton step for each stack."""

    change: Array
    decrement: Array
    """g' H⁻¹ g: how far the deviance is above its minimum."""
    flat: Array
    """Shape (stacks, dimensions): which eigenvectors of the Hessian were left out."""


class Curvature:
    """The Hessians of some stacks, restricted to the span of ``basis`` and diagonalised.

    An absent category makes a Hessian singular. Under separation it becomes singular as the
    coefficients diverge, by which time the loss has reached its limit. In both cases no step is
    taken along the *flat* directions, which have neither curvature nor slope.
    """

    def __init__(
        self, model: Objective, stacks: Stacks, hessian: Array | None, basis: Array
    ) -> None:
        assert hessian is not None
        self._basis = basis
        self._eta_unit = model.eta_unit
        self._typical_curvature = model.typical_curvature * model.total_weight(stacks)
        self.values, self.vectors = self._diagonalise(hessian)

    def _diagonalise(self, hessian: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._basis.T @ hessian @ self._basis)
        # Some Tweedie losses are not convex; absolute values still give a descent direction.
        return np.abs(values), self._basis @ vectors

    def update(self, which: Array, hessian: Array | None) -> None:
        """Replace the Hessians of the stacks at the positions ``which``."""
        assert hessian is not None
        self.values[which], self.vectors[which] = self._diagonalise(hessian)

    def step(self, gradient: Array, which: Array | slice = slice(None)) -> Step:
        """Return the Newton step -H⁻¹g of the stacks ``which``, leaving out flat directions."""
        eigenvalues = self.values[which]
        eigenvectors = self.vectors[which]
        scale = np.maximum(self._typical_curvature[which], eigenvalues.max(axis=1, initial=0))
        min_curvature = _FLAT_CURVATURE * scale[:, None]
        slopes = np.einsum("sp,spd->sd", gradient, eigenvectors)
        flat = (eigenvalues < min_curvature) & (
            np.abs(slopes) < 1e4 * min_curvature * self._eta_unit
        )
        if flat.any():
            # Once one direction is held still, others that are nearly flat would converge very
            # slowly. So they count as flat too, if a step along them gains next to nothing.
            is_nearly_flat = eigenvalues < 1e3 * min_curvature
            gains_nothing = slopes**2 < eigenvalues * min_curvature * self._eta_unit**2
            flat |= flat.any(axis=1)[:, None] & is_nearly_flat & gains_nothing
        distances = np.where(flat, 0, slopes / np.maximum(eigenvalues, min_curvature))
        change = -np.einsum("spd,sd->sp", eigenvectors, distances)
        return Step(change, np.sum(distances * slopes, axis=1), flat)

    def inverse_root(self, which: int) -> Array:
        """Return W such that W W' is a stack's inverse Hessian, with flat directions very large."""
        eigenvalues = self.values[which]
        min_curvature = _FLAT_CURVATURE * max(
            self._typical_curvature[which], eigenvalues.max(initial=0)
        )
        return self.vectors[which] / np.sqrt(np.maximum(eigenvalues, min_curvature))

    def solution(self, model: Objective, theta: Array, loss: Array, flat: Array) -> Solution:
        """Return the `Solution`, given the mask of each stack's flat directions."""
        return Solution(
            theta, loss, flat.sum(axis=1) > 0, self.find_flat_columns(model, theta, flat)
        )

    def find_flat_columns(self, model: Objective, theta: Array, flat: Array) -> frozenset[int]:
        """Return the design columns that take part in the flat directions."""
        if not flat.any():
            return frozenset()
        # Under complete separation every direction is flat, and theta itself shows the cause.
        all_flat = np.asarray(flat.all(axis=1))
        directions = self.vectors.transpose(0, 2, 1)[flat & ~all_flat[:, None]]
        return frozenset(model.columns_along(np.concatenate([directions, theta[all_flat]])))


def minimise(
    model: Objective,
    basis: Array,
    stacks: Stacks,
    theta: Array,
    start: Sums,
    tolerance: float,
    *,
    exact: bool = False,
    last_step: bool = True,
    curvature: Curvature | None = None,
    short: float = 1e-4,
) -> Solution:
    """Minimise each stack's loss by Newton's method with step halving.

    Parameters
    ----------
    model : Objective
        Evaluates the loss and its derivatives.
    basis : ndarray of shape (coefficients, dimensions)
        The directions in which theta may move.
    stacks : ndarray of shape (stacks, m)
        How many times each stack holds each imputation.
    theta : ndarray of shape (stacks, coefficients)
        The starting values.
    start : Sums
        The loss and its derivatives at the starting values.
    tolerance : float
        A stack has converged when its Newton decrement is below this and its step is short.
    exact : bool, default=False
        Recompute the Hessians at every step. Otherwise the first ones are kept for as long as
        they give fast convergence.
    last_step : bool, default=True
        Take the step that showed convergence, without evaluating the loss again.
    curvature : Curvature, optional
        The first Hessians, in place of those in ``start``. It is updated in place.
    short : float, default=1e-4
        The length below which a step is short, in units of the linear predictor.
    """
    theta = theta.copy()
    loss = start.loss.copy()
    gradient = start.gradient.copy()
    is_finite = np.isfinite(loss) & np.isfinite(gradient).all(axis=1)
    if not is_finite.all():
        raise NotConverged(stacks[np.argmin(is_finite)])
    curvature = curvature or Curvature(model, stacks, start.hessian, basis)
    flat = np.zeros(curvature.values.shape, dtype=bool)
    total_weight = model.total_weight(stacks)
    weight_scale = np.full(len(stacks), min(1.0, model.mean_weight))
    rounding_floor = 1e-26 * total_weight * model.typical_curvature * model.eta_unit**2
    active = np.arange(len(stacks))  # the stacks that have not converged
    previous_decrement = np.inf

    for _ in range(MAX_ITERATIONS):
        step = curvature.step(gradient[active], active)
        flat[active] = step.flat

        # Test for convergence. Under separation the decrement vanishes but the steps do not.
        has_dispersion = model.likelihood.has_dispersion
        dispersion = 2 * np.abs(loss / total_weight)[active] if has_dispersion else 1
        loss_scale = weight_scale[active] * dispersion
        lengths = np.linalg.norm(step.change, axis=1) / model.eta_unit
        max_decrement = tolerance * loss_scale + rounding_floor[active]
        done = (step.decrement <= max_decrement) & (lengths < short)
        if last_step:
            theta[active[done]] += step.change[done]
            loss[active[done]] -= step.decrement[done] / 2
        if done.all():
            return curvature.solution(model, theta, loss, flat)
        is_slow = step.decrement > _FAST_CONVERGENCE * previous_decrement
        exact = exact or bool(np.any(~done & is_slow))
        active = active[~done]
        previous_decrement = step.decrement[~done]

        # Shorten very long steps, and then halve each until its loss does not rise.
        max_length = 10 + np.linalg.norm(theta[active], axis=1) / model.eta_unit
        shortening = np.minimum(1, max_length / np.maximum(lengths[~done], 1))
        change = step.change[~done] * shortening[:, None]
        # Close to the minimum, rounding in the loss can hide a true decrease.
        allowed_rise = (
            1e-10 * np.abs(loss[active]) + 1e-6 * loss_scale[~done] + 1e12 * rounding_floor[active]
        )
        pending = np.arange(len(active))  # positions in `active`
        for _ in range(_MAX_HALVINGS):
            tried = active[pending]
            trial = model.evaluate(theta[tried] + change[pending], stacks[tried], hessian=exact)
            accepted = trial.loss <= loss[tried] + allowed_rise[pending]
            accepted &= np.isfinite(trial.gradient).all(axis=1)
            moved = tried[accepted]
            theta[moved] += change[pending[accepted]]
            loss[moved] = trial.loss[accepted]
            gradient[moved] = trial.gradient[accepted]
            if trial.hessian is not None:
                curvature.update(moved, trial.hessian[accepted])
            pending = pending[~accepted]
            if not pending.size:
                break
            change[pending] /= 2
            exact = True
        else:
            raise NotConverged(stacks[active[pending[0]]])
    raise NotConverged(stacks[active[0]])

"""Newton's method for many stacks at once."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sksmi._glm.likelihood import Likelihood
from sksmi._glm.model import Sums
from sksmi._typing import Array, Stacks

MAX_ITERATIONS = 200
_MAX_HALVINGS = 60
_FAST = 0.01
"""Old Hessians are kept while each step shrinks the decrement by this factor."""
_FLAT = 1e-12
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
    def __init__(self, stack: Array) -> None:
        self.stack = stack


@dataclass(frozen=True)
class Solution:
    theta: Array
    loss: Array
    flat: Array
    """For each stack, whether the loss has no finite, unique minimum."""
    flat_columns: frozenset[int]
    """The design columns to blame for that."""


@dataclass
class Step:
    change: Array
    decrement: Array
    """g' H⁻¹ g: how far the deviance is above its minimum."""
    flat: Array
    """Shape (stacks, dimensions): which eigenvectors of the Hessian were left out."""


class Curvature:
    """The Hessians of some stacks, restricted to a subspace and diagonalised.

    An absent category makes a Hessian singular. Under separation it becomes singular as
    the coefficients run off, by which time the loss has reached its limit. Both are met by
    not stepping along directions that have neither curvature nor slope.
    """

    def __init__(
        self, model: Objective, stacks: Stacks, hessian: Array | None, basis: Array
    ) -> None:
        assert hessian is not None
        self._basis, self._unit = basis, model.eta_unit
        self._typical = model.typical_curvature * model.total_weight(stacks)
        self.values, self.vectors = self._diagonalise(hessian)

    def _diagonalise(self, hessian: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._basis.T @ hessian @ self._basis)
        # Some Tweedie losses are not convex; absolute values still give a descent direction.
        return np.abs(values), self._basis @ vectors

    def update(self, which: Array, hessian: Array | None) -> None:
        assert hessian is not None
        self.values[which], self.vectors[which] = self._diagonalise(hessian)

    def step(self, gradient: Array, which: Array | slice = slice(None)) -> Step:
        values, vectors = self.values[which], self.vectors[which]
        least = _FLAT * np.maximum(self._typical[which], values.max(axis=1, initial=0))[:, None]
        slopes = np.einsum("sp,spd->sd", gradient, vectors)
        flat = (values < least) & (np.abs(slopes) < 1e4 * least * self._unit)
        if flat.any():  # directions on their way to flatness would crawl, with the rest held still
            flat |= (
                flat.any(axis=1)[:, None]
                & (values < 1e3 * least)
                & (slopes**2 < values * least * self._unit**2)
            )
        moves = np.where(flat, 0, slopes / np.maximum(values, least))
        return Step(-np.einsum("spd,sd->sp", vectors, moves), np.sum(moves * slopes, axis=1), flat)

    def inverse_root(self, which: int) -> Array:
        """Return W such that W W' is a stack's inverse Hessian, with flat directions very large."""
        values = self.values[which]
        least = _FLAT * max(self._typical[which], values.max(initial=0))
        return self.vectors[which] / np.sqrt(np.maximum(values, least))

    def solution(self, model: Objective, theta: Array, loss: Array, flat: Array) -> Solution:
        return Solution(theta, loss, flat.sum(axis=1) > 0, self.blame(model, theta, flat))

    def blame(self, model: Objective, theta: Array, flat: Array) -> frozenset[int]:
        """Return the design columns that the flat directions involve."""
        if not flat.any():
            return frozenset()
        everywhere = (~flat).sum(axis=1) == 0  # complete separation, along theta itself
        directions = self.vectors.transpose(0, 2, 1)[flat & ~everywhere[:, None]]
        return frozenset(model.columns_along(np.concatenate([directions, theta[everywhere]])))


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
    short: float | None = None,
) -> Solution:
    """Minimise each stack's loss along ``basis``, from ``theta`` where it has the sums ``start``.

    The first Hessians are kept as long as they give fast convergence; from then on, or with
    ``exact``, they are recomputed at every step. A stack is done when its decrement is below
    ``tolerance`` and its step is ``short``. That last step is taken without another pass.
    ``curvature`` stands in for the first Hessians, and is updated in place.
    """
    theta, loss, gradient = theta.copy(), start.loss.copy(), start.gradient.copy()
    _require(np.isfinite(loss) & np.isfinite(gradient).all(axis=1), stacks)
    curvature = curvature or Curvature(model, stacks, start.hessian, basis)
    flat = np.zeros(curvature.values.shape, dtype=bool)
    weight, unit = model.total_weight(stacks), np.full(len(stacks), min(1.0, model.mean_weight))
    floor = 1e-26 * weight * model.typical_curvature * model.eta_unit**2
    short = short or (1e-4 if last_step else 1e-3)
    active, previous = np.arange(len(stacks)), np.inf
    for _ in range(MAX_ITERATIONS):
        step = curvature.step(gradient[active], active)
        scale = unit[active] * (
            2 * np.abs(loss / weight)[active] if model.likelihood.has_dispersion else 1
        )
        lengths = np.linalg.norm(step.change, axis=1) / model.eta_unit
        # Under separation the decrement vanishes but the steps do not.
        done = (step.decrement <= tolerance * scale + floor[active]) & (lengths < short)
        flat[active] = step.flat
        if last_step:
            theta[active[done]] += step.change[done]
            loss[active[done]] -= step.decrement[done] / 2
        if done.all():
            return curvature.solution(model, theta, loss, flat)
        exact = exact or bool(np.any(~done & (step.decrement > _FAST * previous)))
        active, previous = active[~done], step.decrement[~done]
        reach = 10 + np.linalg.norm(theta[active], axis=1) / model.eta_unit
        change = step.change[~done] * np.minimum(1, reach / np.maximum(lengths[~done], 1))[:, None]
        # Close to the minimum, rounding in the loss can hide a true decrease.
        noise = 1e-10 * np.abs(loss[active]) + 1e-6 * scale[~done] + 1e12 * floor[active]
        todo = np.arange(len(active))
        for _ in range(_MAX_HALVINGS):
            which = active[todo]
            trial = model.evaluate(theta[which] + change[todo], stacks[which], hessian=exact)
            good = trial.loss <= loss[which] + noise[todo]
            good &= np.isfinite(trial.gradient).all(axis=1)
            moved = which[good]
            theta[moved] += change[todo[good]]
            loss[moved], gradient[moved] = trial.loss[good], trial.gradient[good]
            if trial.hessian is not None:
                curvature.update(moved, trial.hessian[good])
            todo = todo[~good]
            if not todo.size:
                break
            change[todo] /= 2
            exact = True
        else:
            raise NotConverged(stacks[active[todo[0]]])
    raise NotConverged(stacks[active[0]])


def _require(good: Array, stacks: Stacks) -> None:
    if not good.all():
        raise NotConverged(stacks[np.argmin(good)])

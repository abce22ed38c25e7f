"""Fit one hypothesis on every stack, from the best starting point at hand."""

import math
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm.model import Model, Snapshot
from sksmi._glm.newton import Curvature, NotConverged, Solution, minimise
from sksmi._glm.rows import combine
from sksmi._glm.subspace import Subspace
from sksmi._typing import Array, Stacks

# Limits on the Newton decrement. The loss is second order in the error of theta; a Wald
# statistic or a dispersion is first order. The last step removes nine tenths of the error left.
_FOR_ANCHOR, _FOR_LOSS, _FOR_THETA = 0.1, 3e-7, 1e-14
_SETTLED, _POLISHING_STEPS = 1e-6, 6
"""A step of the linear predictor that no longer changes a Hessian, and how many may lead to it."""
_SETTLED_FOR_LOSS = 1e-3
"""The same for many rows, if the Hessian bears only on the odds and not on the statistic."""
_FOR_ONE_LOSS = 1e-5
"""A limit on the decrement for each imputation, where no stacks' losses are subtracted."""
_WARM_UP_ROWS = 20_000
"""With more rows than this, the first steps are taken on one imputation."""
_NEAR = 0.1
"""The change of the linear predictor over which one Hessian holds well."""


class Solver(Protocol):
    def solve(self, stacks: Stacks) -> Solution: ...


@dataclass(frozen=True)
class Solved:
    """A solution that is already known."""

    solution: Solution

    def solve(self, stacks: Stacks) -> Solution:
        return self.solution


class Fit:
    """Fits the full stack first, and starts every other stack one Newton step from there.

    ``precise`` asks for theta to full accuracy, not just the loss. ``start`` is a guess for
    the full stack.
    """

    def __init__(
        self, model: Model, space: Subspace, *, precise: bool, start: Array | None = None
    ) -> None:
        self.model, self.space, self._start = model, space, start
        self.tolerance = _FOR_THETA if precise or model.likelihood.has_dispersion else _FOR_LOSS
        self.curvature: Curvature | None = None
        """The Hessians of the last batch of stacks."""
        self._last: tuple[Stacks, Solution] | None = None

    def solve(self, stacks: Stacks) -> Solution:
        if self._last is None or not np.array_equal(self._last[0], stacks):
            parts = [self._solve(stacks[batch]) for batch in self.model.batches(stacks)]
            self._last = stacks, parts[0] if len(parts) == 1 else _join(parts)
        return self._last[1]

    @cached_property
    def anchor(self) -> Array:
        """A theta close to the full stack's minimum."""
        model = self.model
        if model.is_quadratic:
            return self.space.project(model.start)
        theta = self.space.project(model.start if self._start is None else self._start)
        edges = model.rows.edges
        if self._start is None and edges[-1] > max(_WARM_UP_ROWS, 2 * edges[2]):
            with suppress(NotConverged):
                theta = self._warm_up(theta)
        return self._descend(theta, full_stack(model.m)).theta[0]

    @cached_property
    def at_anchor(self) -> Snapshot:
        return self.model.snapshot(self.anchor)

    @cached_property
    def settled(self) -> tuple[Solution, Snapshot]:
        """The full stack's solution in the whole space, and the blocks' sums very close to it."""
        model, stack, snapshot = self.model, full_stack(self.model.m), self.at_anchor
        if model.is_quadratic:  # the anchor is its minimum
            loss = model.evaluate(snapshot.theta[None], stack, hessian=False).loss
            return Solution(snapshot.theta[None], loss, np.zeros(1, bool), frozenset()), snapshot
        rough = self.tolerance == _FOR_LOSS and model.rows.edges[-1] > _WARM_UP_ROWS
        limit = (_SETTLED_FOR_LOSS if rough else _SETTLED) * model.eta_unit
        for _ in range(_POLISHING_STEPS):
            sums = snapshot.of(stack)
            curvature = Curvature(model, stack, sums.hessian, self.space.basis)
            step = curvature.step(sums.gradient)
            theta = snapshot.theta + step.change
            if np.linalg.norm(step.change) < limit or step.flat.any():
                break
            snapshot = model.snapshot(theta[0])
        return curvature.solution(model, theta, sums.loss - step.decrement / 2, step.flat), snapshot

    def guess(self, space: Subspace) -> Array | None:
        """Predict the full stack's minimum in a subspace, if it is close enough to do so."""
        model, sums = self.model, self.at_anchor.of(full_stack(self.model.m))
        assert sums.hessian is not None
        theta = space.project(self.anchor)
        slope = sums.gradient + sums.hessian @ (theta - self.anchor)
        curvature = Curvature(model, full_stack(model.m), sums.hessian, space.basis)
        theta = theta + curvature.step(slope).change[0]
        return theta if np.linalg.norm(theta - self.anchor) < _NEAR * model.eta_unit else None

    def least_loss(self, space: Subspace) -> float:
        """Return the full stack's least loss in a subspace; if near, with no further Hessian."""
        model, stack, guess = self.model, full_stack(self.model.m), self.guess(space)
        if guess is not None:
            curvature = Curvature(model, stack, self.at_anchor.of(stack).hessian, space.basis)
            sums, limit = model.evaluate(guess[None], stack, hessian=False), _FOR_ONE_LOSS * model.m
            with suppress(NotConverged):
                return minimise(
                    model, space.basis, stack, guess[None], sums, limit, curvature=curvature
                ).loss[0]
        return Fit(model, space, precise=False, start=guess).solve(stack).loss[0]

    def _warm_up(self, theta: Array) -> Array:
        """Take the first steps on one imputation, and one more with its Hessian: both are cheap."""
        model, one = self.model, np.eye(1, self.model.m, dtype=np.int16)
        first = self._descend(theta, one)
        slope = model.evaluate(first.theta, full_stack(model.m), hessian=False).gradient / model.m
        if first.flat[0] or not np.isfinite(slope).all():
            return theta
        hessian = model.information(first.theta, one)
        change = Curvature(model, one, hessian, self.space.basis).step(slope).change[0]
        # A long step means that the imputations differ too much for one to stand for all.
        return first.theta[0] + change if np.linalg.norm(change) < _NEAR * model.eta_unit else theta

    def _descend(self, theta: Array, stack: Stacks) -> Solution:
        model, basis = self.model, self.space.basis
        sums = model.evaluate(theta[None], stack, hessian=True)
        return minimise(
            model, basis, stack, theta[None], sums, _FOR_ANCHOR, exact=True, last_step=False
        )

    def _solve(self, stacks: Stacks) -> Solution:
        model, basis = self.model, self.space.basis
        sums = (
            model.evaluate_at(self.anchor, stacks)
            if model.is_quadratic
            else self.at_anchor.of(stacks)
        )
        self.curvature = curvature = Curvature(model, stacks, sums.hessian, basis)
        if not model.is_quadratic:
            theta = np.tile(self.anchor, (len(stacks), 1))
            return minimise(model, basis, stacks, theta, sums, self.tolerance, curvature=curvature)
        step = curvature.step(sums.gradient)
        theta = self.anchor + step.change
        loss = model.evaluate(theta, stacks, hessian=False).loss
        return curvature.solution(model, theta, loss, step.flat)


def _join(parts: list[Solution]) -> Solution:
    return Solution(
        np.concatenate([part.theta for part in parts]),
        np.concatenate([part.loss for part in parts]),
        np.concatenate([part.flat for part in parts]),
        frozenset().union(*(part.flat_columns for part in parts)),
    )


def lift(solution: Solution, small: Model, large: Model) -> Solution:
    """Express a model's solution in the coordinates of a model that has more columns."""
    positions = [large.columns.index(small.columns[j]) for j in small.kept]
    change = large.likelihood.extend(large.to_basis[:, positions] @ small.from_basis)
    return replace(solution, theta=solution.theta @ change.T)


class NullPath:
    """Fits under a succession of null values.

    While the values advance along a line, each stack's solution is extrapolated from the
    last few. That is close enough for one pass over the data to finish the fit. Otherwise the
    unrestricted fit ``guide`` may say where to start.
    """

    def __init__(self, model: Model, *, precise: bool, guide: Fit | None = None) -> None:
        self._model, self._precise = model, precise
        self._guide = None if model.is_quadratic else guide
        self._history: deque[tuple[Array, Array]] = deque(maxlen=3)
        self._stacks: Stacks | None = None
        self._curvature: Curvature | None = None
        self._tolerance = 0.0

    def solve(self, space: Subspace, stacks: Stacks) -> Solution:
        model = self._model
        if self._stacks is not stacks:
            self._history.clear()
        solution, guess = None, self._extrapolate(space.origin)
        if guess is not None:
            guess = space.project(guess)
            sums = model.evaluate(guess, stacks, hessian=False)
            with suppress(NotConverged):
                solution = minimise(
                    model,
                    space.basis,
                    stacks,
                    guess,
                    sums,
                    self._tolerance,
                    curvature=self._curvature,
                )
        if solution is None:
            start = self._guide.guess(space) if self._guide else None
            fit = Fit(model, space, precise=self._precise, start=start)
            solution = fit.solve(stacks)
            if model.is_quadratic or len(model.batches(stacks)) > 1:
                return solution
            self._stacks, self._tolerance, self._curvature = stacks, fit.tolerance, fit.curvature
        if solution.flat.any():
            self._history.clear()
        else:
            self._history.append((space.origin, solution.theta))
        return solution

    def _extrapolate(self, origin: Array) -> Array | None:
        """Fit a polynomial through the recent solutions that lie on one line with ``origin``."""
        if len(self._history) < 2:
            return None
        direction = self._history[-1][0] - origin
        length = direction @ direction
        nodes: dict[float, Array] = {}
        for earlier, theta in reversed(self._history):
            position = float((earlier - origin) @ direction / length) if length else 0.0
            aside = earlier - origin - position * direction
            if aside @ aside > 1e-12 * length or any(abs(position - node) < 0.3 for node in nodes):
                break
            nodes[position] = theta
        if len(nodes) < 2:
            return None
        weights = [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]
        return combine(np.array([weights]), np.array(list(nodes.values())))[0]

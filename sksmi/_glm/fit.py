"""Fit a model under one hypothesis to many stacks, from the best starting point at hand.

A *stack* is a data set made of some of the m imputations, and the *full stack* holds each once. All
stacks have similar estimates. So the full stack is fitted roughly first, which gives the *anchor*,
and every stack starts from there. ``theta`` has a model's coefficients on an orthonormal basis, so
the length of a step is the typical change that it makes to the linear predictor.
"""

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

# The tolerances are limits on the Newton decrement.
_ANCHOR_TOLERANCE = 0.1
_LOSS_TOLERANCE = 3e-7
"""Enough for the loss, whose error is of second order in that of theta."""
_THETA_TOLERANCE = 1e-14
"""For a Wald statistic or a dispersion, whose error is of first order in that of theta."""
_SINGLE_LOSS_TOLERANCE = 1e-5
"""Per imputation, for the full stack's loss when those of other stacks are not subtracted."""
_NEGLIGIBLE_STEP = 1e-6
"""A shorter step of the linear predictor leaves a Hessian as good as unchanged."""
_ROUGH_NEGLIGIBLE_STEP = 1e-3
"""The same for many rows, if the Hessian affects only the odds and not the statistic."""
_ANCHOR_STEP = 1e-3
"""An anchor is good enough once the next step of the linear predictor would be shorter."""
_MAX_POLISHING_STEPS = 6
_WARM_UP_ROWS = 20_000
"""With more rows than this, the first steps are taken on one imputation."""
_TRUST_RADIUS = 0.1
"""The change of the linear predictor over which one Hessian holds well."""


class Solver(Protocol):
    """Anything that gives the fitted coefficients and the loss of each of some stacks."""

    def solve(self, stacks: Stacks) -> Solution: ...


@dataclass(frozen=True)
class Solved:
    """A solution that is already known."""

    solution: Solution

    def solve(self, stacks: Stacks) -> Solution:
        return self.solution


class Fit:
    """Fits a model within the subspace ``space``: the full stack first, and then any others.

    ``precise`` asks for theta to full accuracy, and not just the loss. ``start`` is a guess of the
    full stack's theta.
    """

    def __init__(
        self, model: Model, space: Subspace, *, precise: bool, start: Array | None = None
    ) -> None:
        self.model = model
        self.space = space
        self._start = start
        self.tolerance = (
            _THETA_TOLERANCE if precise or model.likelihood.has_dispersion else _LOSS_TOLERANCE
        )
        self.curvature: Curvature | None = None
        """The Hessians of the last batch of stacks, unless the loss is quadratic."""
        self._latest: tuple[Stacks, Solution] | None = None

    def solve(self, stacks: Stacks) -> Solution:
        """Fit each stack. The latest result is reused if the stacks are the same."""
        if self._latest is None or not np.array_equal(self._latest[0], stacks):
            solutions = [self._solve_batch(stacks[batch]) for batch in self.model.batches(stacks)]
            self._latest = (stacks, _concatenate(solutions))
        return self._latest[1]

    @cached_property
    def anchor(self) -> Array:
        """A theta close to the full stack's minimum."""
        model = self.model
        if model.is_quadratic:
            return self.space.project(model.start)
        if self._start is not None:
            return self._fit_roughly(self.space.project(self._start), full_stack(model.m)).theta[0]

        theta = self.space.project(model.start)
        n_stored_rows = model.rows.edges[-1]
        rows_per_imputation = model.rows.edges[2]
        if n_stored_rows > max(_WARM_UP_ROWS, 2 * rows_per_imputation):
            with suppress(NotConverged):
                theta = self._warm_up(theta)
        return self._fit_roughly(theta, full_stack(model.m)).theta[0]

    @cached_property
    def at_anchor(self) -> Snapshot:
        """Each block's loss, gradient and Hessian at the anchor."""
        return self.model.snapshot(self.anchor)

    @cached_property
    def settled(self) -> tuple[Solution, Snapshot]:
        """The full stack's solution, and each block's sums at a theta very close to it.

        It takes Newton steps from the anchor until they are negligible. The subspace must be the
        whole space.
        """
        model = self.model
        stack = full_stack(model.m)
        snapshot = self.at_anchor
        if model.is_quadratic:  # the anchor is its minimum
            loss = model.evaluate(snapshot.theta[None], stack, hessian=False).loss
            return Solution(snapshot.theta[None], loss, np.zeros(1, bool), frozenset()), snapshot
        may_be_rough = self.tolerance == _LOSS_TOLERANCE and model.rows.edges[-1] > _WARM_UP_ROWS
        negligible = (_ROUGH_NEGLIGIBLE_STEP if may_be_rough else _NEGLIGIBLE_STEP) * model.eta_unit
        for _ in range(_MAX_POLISHING_STEPS):
            sums = snapshot.of(stack)
            curvature = Curvature(model, stack, sums.hessian, self.space.basis)
            step = curvature.step(sums.gradient)
            theta = snapshot.theta + step.change
            if np.linalg.norm(step.change) < negligible or step.flat.any():
                break
            snapshot = model.snapshot(theta[0])
        loss = sums.loss - step.decrement / 2  # as the quadratic approximation predicts
        return curvature.solution(model, theta, loss, step.flat), snapshot

    def guess(self, space: Subspace) -> Array | None:
        """Predict the full stack's theta in a subspace, from the quadratic at the anchor.

        Return None if the prediction is too far from the anchor to be trusted.
        """
        model = self.model
        stack = full_stack(model.m)
        sums = self.at_anchor.of(stack)
        assert sums.hessian is not None
        theta = space.project(self.anchor)
        gradient = sums.gradient + sums.hessian @ (theta - self.anchor)
        curvature = Curvature(model, stack, sums.hessian, space.basis)
        theta = theta + curvature.step(gradient).change[0]
        is_near = np.linalg.norm(theta - self.anchor) < _TRUST_RADIUS * model.eta_unit
        return theta if is_near else None

    def min_loss(self, space: Subspace) -> float:
        """Return the full stack's minimum loss in a subspace.

        If that minimum is near the anchor, the anchor's Hessian is reused.
        """
        model = self.model
        stack = full_stack(model.m)
        guess = self.guess(space)
        if guess is not None:
            curvature = Curvature(model, stack, self.at_anchor.of(stack).hessian, space.basis)
            sums = model.evaluate(guess[None], stack, hessian=False)
            tolerance = _SINGLE_LOSS_TOLERANCE * model.m
            with suppress(NotConverged):
                solution = minimise(
                    model, space.basis, stack, guess[None], sums, tolerance, curvature=curvature
                )
                return solution.loss[0]
        return Fit(model, space, precise=False, start=guess).solve(stack).loss[0]

    def _warm_up(self, theta: Array) -> Array:
        """Cheaply improve a starting theta for the full stack, or return it unchanged.

        Fit the first imputation alone. Then take one step with its Hessian and the mean gradient
        of all the imputations.
        """
        model = self.model
        first_imputation = np.eye(1, model.m, dtype=np.int16)
        first_fit = self._fit_roughly(theta, first_imputation)
        sums = model.evaluate(first_fit.theta, full_stack(model.m), hessian=False)
        mean_gradient = sums.gradient / model.m
        if first_fit.flat[0] or not np.isfinite(mean_gradient).all():
            return theta
        hessian = model.information(first_fit.theta, first_imputation)
        curvature = Curvature(model, first_imputation, hessian, self.space.basis)
        change = curvature.step(mean_gradient).change[0]
        # A long step means that the imputations differ too much for one to stand for all.
        is_near = np.linalg.norm(change) < _TRUST_RADIUS * model.eta_unit
        return first_fit.theta[0] + change if is_near else theta

    def _fit_roughly(self, theta: Array, stack: Stacks) -> Solution:
        """Take Newton steps on one stack, from ``theta``, until it is good enough for an anchor."""
        model = self.model
        basis = self.space.basis
        sums = model.evaluate(theta[None], stack, hessian=True)
        return minimise(
            model,
            basis,
            stack,
            theta[None],
            sums,
            _ANCHOR_TOLERANCE,
            exact=True,
            last_step=False,
            short=_ANCHOR_STEP,
        )

    def _solve_batch(self, stacks: Stacks) -> Solution:
        """Fit some stacks from the anchor. A quadratic loss needs a single Newton step."""
        model = self.model
        basis = self.space.basis
        if not model.is_quadratic:
            sums = self.at_anchor.of(stacks)
            self.curvature = curvature = Curvature(model, stacks, sums.hessian, basis)
            theta = np.tile(self.anchor, (len(stacks), 1))
            return minimise(model, basis, stacks, theta, sums, self.tolerance, curvature=curvature)

        sums = model.evaluate_at(self.anchor, stacks)
        curvature = Curvature(model, stacks, sums.hessian, basis)
        step = curvature.step(sums.gradient)
        theta = self.anchor + step.change
        loss = model.evaluate(theta, stacks, hessian=False).loss
        return curvature.solution(model, theta, loss, step.flat)


def _concatenate(parts: list[Solution]) -> Solution:
    """Join the solutions of several batches of stacks."""
    return Solution(
        np.concatenate([part.theta for part in parts]),
        np.concatenate([part.loss for part in parts]),
        np.concatenate([part.flat for part in parts]),
        frozenset().union(*(part.flat_columns for part in parts)),
    )


def embed_solution(solution: Solution, small: Model, large: Model) -> Solution:
    """Express a model's solution in the coordinates of a model that has more columns."""
    positions = [large.columns.index(small.columns[j]) for j in small.kept]
    transform = large.likelihood.extend(large.to_basis[:, positions] @ small.from_basis)
    return replace(solution, theta=solution.theta @ transform.T)


class NullPath:
    """Fits the stacks under a succession of null values, as a search for confidence limits needs.

    While the values advance along a line, each stack's solution is extrapolated from the last few.
    That is close enough for one pass over the data to finish the fit. Otherwise the unrestricted
    fit ``guide`` may say where to start.
    """

    def __init__(self, model: Model, *, precise: bool, guide: Fit | None = None) -> None:
        self._model = model
        self._precise = precise
        self._guide = None if model.is_quadratic else guide
        self._history: deque[tuple[Array, Array]] = deque(maxlen=3)
        self._stacks: Stacks | None = None
        self._curvature: Curvature | None = None
        self._tolerance = 0.0

    def solve(self, space: Subspace, stacks: Stacks) -> Solution:
        """Fit each stack under the null hypothesis ``space``, and remember the solution."""
        model = self._model
        if self._stacks is not stacks:
            self._history.clear()
        solution = None
        guess = self._extrapolate(space.origin)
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
        if solution is None:  # there was no guess, or it failed
            start = self._guide.guess(space) if self._guide else None
            fit = Fit(model, space, precise=self._precise, start=start)
            solution = fit.solve(stacks)
            if model.is_quadratic or len(model.batches(stacks)) > 1:
                return solution  # extrapolating would gain nothing, or lack some Hessians
            self._stacks = stacks
            self._tolerance = fit.tolerance
            self._curvature = fit.curvature
        if solution.flat.any():
            self._history.clear()
        else:
            self._history.append((space.origin, solution.theta))
        return solution

    def _extrapolate(self, origin: Array) -> Array | None:
        """Predict each stack's theta for the null subspace through ``origin``, or return None.

        The prediction is the Lagrange polynomial through the latest solutions, at least two, whose
        origins lie on one line with the new one and are well apart.
        """
        if len(self._history) < 2:
            return None
        direction = self._history[-1][0] - origin
        squared_length = direction @ direction
        # Along the line, the new origin is at position 0 and the latest at 1.
        theta_at: dict[float, Array] = {}
        for earlier_origin, theta in reversed(self._history):
            offset = earlier_origin - origin
            position = float(offset @ direction / squared_length) if squared_length else 0.0
            off_line = offset - position * direction
            is_too_close = any(abs(position - other) < 0.3 for other in theta_at)
            if is_too_close or off_line @ off_line > 1e-12 * squared_length:
                break
            theta_at[position] = theta
        if len(theta_at) < 2:
            return None
        weights = [
            math.prod(other / (other - position) for other in theta_at if other != position)
            for position in theta_at
        ]
        return combine(np.array([weights]), np.array(list(theta_at.values())))[0]

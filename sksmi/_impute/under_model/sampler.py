"""Draw a column from f(x | other covariates) × f(y | x, θ) (Bartlett and others, 2015)."""

import numpy as np

from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.coding import NumberCoding
from sksmi._impute.state import State
from sksmi._impute.under_model.covariates import NumberModel
from sksmi._impute.under_model.helpers import HelperModel
from sksmi._impute.under_model.outcome import OutcomeModel
from sksmi._impute.under_model.setup import Setup, Step
from sksmi._typing import Array

_CANDIDATES = 8
_START_BEYOND = 0.5
"""A chain starts at most this share of a column's observed range outside it."""
_CORRELATIONS = 0.0, 0.95
"""Of the candidates with the current value: one step goes anywhere, and one stays near."""


class Sampler:
    """One chain's draws of the model's columns and of y. Helpers are left to the linear chain."""

    def __init__(
        self, setup: Setup, state: State, rng: np.random.Generator, estimates: list[Array]
    ) -> None:
        """Go on from the linear chain. Each sweep adds ``estimates``, with their errors."""
        self._setup, self._state, self._rng, self._estimates = setup, state, rng, estimates
        self._target, table = setup.target, setup.table
        self._outcome = OutcomeModel(
            self._target.likelihood,
            self._target.offset,
            self._target.clustering,
            self._target.weights,
        )
        self._matrix, self._design = table.matrix.copy(), self._target.design.copy()
        for j, draws in state.draws.items():
            self._matrix[j, table.gap_rows[j]] = draws
        self._numbers: dict[int, NumberModel] = {}
        self._categories: dict[tuple[int, tuple[int, ...]], CategoricalDraws] = {}
        numbers = {
            j: c for j in self._target.drawn if isinstance(c := table.codings[j], NumberCoding)
        }
        for j, coding in numbers.items():
            # One start that is far out would pin the coefficients, and so keep itself there.
            seen, rows = table.matrix[j, ~table.gaps[j]], table.gap_rows[j]
            reach = _START_BEYOND * np.ptp(seen) * np.array([-1, 1]) + [seen.min(), seen.max()]
            self._put(j, rows, coding.plausible(self._matrix[j, rows].clip(*reach)))
        for j in self._target.drawn:
            self._rebuild([j], table.gap_rows[j])
        for j, coding in numbers.items():
            for step in setup.steps[j][:1]:
                values = step.units.of(self._matrix[j])
                Z = self._predictors(step, values, 0)
                self._numbers[j] = NumberModel(coding, values, step.units.seen(table.matrix[j]), Z)

    def visit(self, j: int) -> None:
        if j == self._setup.scheme.order[0]:
            self._draw_parameters()
        if j in self._numbers:
            self._numbers[j].draw_scores(
                self._setup.steps[j][0].units.of(self._matrix[j]), self._rng
            )
        for step in self._setup.steps[j]:
            if j == self._target.missing_y:
                self._draw_outcome(j, step)
            elif j in self._numbers:
                self._draw_number(j, step)
            else:
                self._draw_category(j, step)

    def _draw_parameters(self) -> None:
        target, setup, y = self._target, self._setup, self._target.y
        if target.missing_y is not None:
            y = self._as_y(self._matrix[target.missing_y])
        counted = setup.informed & np.isfinite(self._design).all(axis=0)
        if not counted.all():  # the linear chain may start a term outside its domain
            self._design = np.nan_to_num(self._design, posinf=0, neginf=0)
        counted = counted if self._estimates else counted & setup.first_rows
        self._outcome.draw(self._design, y, 1.0 * counted, self._rng)
        self._estimates.append(np.array([self._outcome.mode, self._outcome.errors]))
        if len(setup.helper_slots):
            self._helpers = HelperModel(*self._for_helpers(slice(None)), self._rng)

    def _as_y(self, values: Array) -> Array:
        of_level = self._target.y_of_level
        return values if of_level is None else of_level[values.astype(int)].astype(float)

    def _for_helpers(self, rows: Array | slice) -> tuple[Array, Array]:
        Z, setup = self._state.Z[:, rows], self._setup
        regressors = [Z[setup.regressor_slots], self._design[self._target.curved][:, rows]]
        return Z[setup.helper_slots], np.vstack(regressors)

    def _predictors(self, step: Step, y: Array, n_levels: int) -> Array:
        """Return the other covariates, and the logarithms of the skewed ones, in all units."""
        part, matrix, origins = step.part, self._matrix, self._setup.origins
        logs = [
            np.log(np.abs(matrix[k] - origins[k][0]).clip(min=origins[k][1]))
            for k in part.columns
            if k in origins
        ]
        Z = np.vstack([self._state.predictors(part), *logs])
        return step.units.predictors(Z, y, n_levels, self._rng)

    def _draw_number(self, j: int, step: Step) -> None:
        """Choose by likelihood among the current value and candidates exchangeable with it.

        That leaves the target invariant, and needs no bound on the likelihood.
        """
        model, rng, rows, matrix = self._numbers[j], self._rng, step.units.heads, self._matrix
        Z, drawn = self._predictors(step, model.scores, 0), step.units.drawn
        mean, sd = model.regress(Z, rng)
        followers = self._followers(j, step, Z)
        residual, current = (model.scores[drawn] - mean[drawn]) / sd, matrix[j, rows]
        chosen = {k: matrix[k, rows] for k in (j, *followers)}
        least = self._loss({k: values[None] for k, values in chosen.items()}, step)[0]
        for rho in _CORRELATIONS:
            noise = np.sqrt(1 - rho**2) * rng.standard_normal((_CANDIDATES + 1, len(rows)))
            candidates = rho * (rho * residual + noise[0]) + noise[1:]
            moves = {j: model.values(mean[drawn] + sd * candidates)}
            for k, slope in followers.items():
                coding = self._setup.table.codings[k]
                moves[k] = coding.plausible_or_nan(matrix[k, rows] + slope * (moves[j] - current))
            is_out = np.any([np.isnan(values) for values in moves.values()], axis=0)
            moves = {k: np.where(is_out, chosen[k], values) for k, values in moves.items()}
            losses = np.vstack([least, np.where(is_out, np.inf, self._loss(moves, step))])
            pick = choose(losses, rng), np.arange(len(rows))
            least, residual = losses[pick], np.vstack([residual, candidates])[pick]
            chosen = {k: np.vstack([chosen[k], moves[k]])[pick] for k in chosen}
        self._accept(chosen, step)

    def _followers(self, j: int, step: Step, Z: Array) -> dict[int, float]:
        """Closely tied columns that are missing too move with column j, by their slopes on it."""
        if not (tied := step.followers):
            return {}
        matrix = self._matrix
        known = np.vstack([matrix[j] / matrix[j].std(), np.ones(Z.shape[1]), Z]).T
        slopes = np.linalg.lstsq(known, matrix[tied].T, rcond=1e-10)[0][0] / matrix[j].std()
        return dict(zip(tied, slopes, strict=True))

    def _draw_category(self, j: int, step: Step) -> None:
        table, values = self._setup.table, step.units.of(self._matrix[j])
        last, levels = self._categories.get((j, step.part.columns)), table.codings[j].n_levels
        start = (None, None) if last is None else (last.coefficients, last.curvature)
        Z = self._predictors(step, values, levels)
        model = CategoricalDraws(Z, values, self._rng, levels, *start)
        self._categories[j, step.part.columns] = model
        prior = -model.logits(Z.take(step.units.drawn, axis=1))
        moves = np.broadcast_to(np.arange(levels, dtype=float)[:, None], prior.shape)
        if (allowed := table.allowed[j]) is not None:
            prior[~allowed[:, step.units.heads]] = np.inf
        losses = prior + self._loss({j: moves}, step).clip(max=1e300)
        self._accept({j: 1.0 * choose(losses, self._rng)}, step)

    def _draw_outcome(self, j: int, step: Step) -> None:
        rows, coding, of_level = (
            step.units.heads,
            self._setup.table.codings[j],
            self._target.y_of_level,
        )
        if of_level is None:
            drawn = self._outcome.amounts(rows, 2 * _CANDIDATES, self._rng)
            plausible = coding.plausible(drawn)
            is_out = np.isnan(coding.plausible_or_nan(drawn))
            is_out &= ~np.isin(plausible, self._setup.heaps_of_y)
            moves = np.vstack([self._matrix[j, rows], plausible])
            # The current value is one of the candidates only where helpers weigh them.
            is_spare = (not len(step.helpers)) & ~is_out.all(axis=0)
            losses = np.where(np.vstack([is_spare, is_out]), np.inf, 0)
        else:
            shares = self._outcome.expected(rows)
            if len(shares) == 1:  # a model of numbers, and a y of two values
                high = (shares[0] - of_level[0]) / (of_level[-1] - of_level[0] or 1)
                shares = np.array([1 - high, high])[: len(of_level)].clip(1e-3, 1)
            else:
                shares = shares[of_level]
            losses = -np.log(shares.clip(min=1e-300))
            moves = np.broadcast_to(np.arange(len(shares), dtype=float)[:, None], shares.shape)
        losses += self._helpers_loss({j: moves}, step)
        chosen = moves[choose(losses, self._rng), np.arange(len(rows))]
        self._put(j, step.part.rows, step.units.spread(chosen))

    def _loss(self, moves: dict[int, Array], step: Step) -> Array:
        """Return the loss of y and of the helpers, for each candidate and unit."""
        moves = {k: step.units.spread(values) for k, values in moves.items()}
        rows, outcome = step.part.rows, self._outcome
        which, columns = self._target.columns(self._matrix, moves, rows)
        change = columns - self._design[which[:, None], rows][:, None]
        eta = outcome.eta[:, None, rows] + np.tensordot(outcome.slopes[:, which], change, 1)
        loss = outcome.loss(eta, rows)
        if not (informed := self._setup.informed[rows]).all():
            loss = np.where(informed | ~np.isfinite(eta[0]), loss, 0)
        loss += self._helpers_loss(moves, step, dict(zip(which.tolist(), change, strict=True)))
        return step.units.total(np.where(np.isfinite(loss), loss, np.inf))

    def _helpers_loss(
        self, moves: dict[int, Array], step: Step, changes: dict[int, Array] | None = None
    ) -> Array | float:
        setup, rows, changes = self._setup, step.part.rows, changes or {}
        if not len(seen := step.helpers):
            return 0.0
        moved = {
            len(setup.regressor_slots) + i: changes[own]
            for i, own in enumerate(self._target.curved)
            if own in changes
        }
        for k, values in moves.items():
            slots = setup.scheme.slots[k]
            coded = setup.table.codings[k].predictors(values.ravel()).reshape(-1, *values.shape)
            change = coded - self._state.Z[slots[:, None], rows][:, None]
            moved |= dict(
                zip(setup.regressor_slots.searchsorted(slots).tolist(), change, strict=True)
            )
        return self._helpers.loss(
            *self._for_helpers(rows), seen, np.array(list(moved)), np.array(list(moved.values()))
        )

    def _accept(self, chosen: dict[int, Array], step: Step) -> None:
        rows = step.part.rows
        for k, values in chosen.items():
            self._put(k, rows, step.units.spread(values))
        self._rebuild(list(chosen), rows)
        self._outcome.update(self._design, rows)

    def _put(self, j: int, rows: Array, values: Array) -> None:
        self._matrix[j, rows] = values
        self._state.put(j, rows, values)

    def _rebuild(self, columns: list[int], rows: Array) -> None:
        matrix = self._matrix
        which, values = self._target.columns(
            matrix, {k: matrix[k, rows][None] for k in columns}, rows
        )
        self._design[which[:, None], rows] = values[:, 0]


def choose(losses: Array, rng: np.random.Generator) -> Array:
    """Draw a candidate for each row, in proportion to exp(-loss); if none will do, the first."""
    totals = np.exp(losses.min(axis=0) - losses)
    for i in range(1, len(totals)):  # quicker than cumsum along so short an axis
        totals[i] += totals[i - 1]
    return np.sum(totals < rng.random(losses.shape[1]) * totals[-1], axis=0)

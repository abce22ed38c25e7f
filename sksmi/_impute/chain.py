"""One chain of a fit: when it draws each model, and which evidence weighs each part."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from sksmi._impute.evidence.balance import Scores, Tilt, fit_odds
from sksmi._impute.evidence.helpers import HelperModel
from sksmi._impute.evidence.outcome import OutcomeModel
from sksmi._impute.job import Job
from sksmi._impute.plan.coding import NumberCoding
from sksmi._impute.plan.column import Part
from sksmi._impute.proposals import fit_part
from sksmi._impute.state import State
from sksmi._impute.sweep import Chance, Evidence, Intercepts, PartModel, draw
from sksmi._typing import Array

_START_BEYOND = 0.5
"""Under the model, a chain starts at most this share of a column's observed range outside it."""
_BALANCED_ROUNDS = 4
"""Only so many rounds, the last ones, are balanced."""


@dataclass(frozen=True)
class Check:
    """What a pilot found of the balance of one part."""

    part: Part
    pvalue: float
    odds: Array
    has_overlap: bool


@dataclass(frozen=True)
class Trace:
    """What one chain drew for the holes of each column."""

    first: dict[int, Array]
    last: dict[int, Array]
    chances: dict[int, Array]
    """For a two-valued column, the probability of the second value at the last draw."""
    means: dict[int, list[list[float]]]
    """For each round, the mean draw of each column of the coding."""
    estimates: list[Array]
    """For each sweep, the coefficients of the analysis model, if it is imputed under."""
    checks: list[Check]


class Chain(Chance):
    def __init__(self, job: Job, seed: int) -> None:
        self._job, self._rng = job, np.random.default_rng(seed)
        self.state = State(job.scheme, job.matrix, job.Z, job.table, job.target)
        self._sweep = 0
        """Counted from 1, since 0 is the start."""
        self._models: dict[Hashable, tuple[int, PartModel]] = {}
        self._helpers: dict[Hashable, tuple[int, HelperModel]] = {}
        """Both with the sweep in which each was drawn."""
        self._outcome: OutcomeModel | None = None
        self._scores: Scores | None = None
        self._bootstrap = np.empty(0)
        """The rows' weights in every tilt. They are drawn when the first is fitted."""
        self._tilts: dict[Hashable, Tilt] = {}
        self._checks: list[Check] = []
        self._means: dict[int, list[list[float]]] = {j: [] for j in job.filled}
        for part in job.scheme.start:
            self._draw(part)
        self._first = self._holes()
        self._models.clear()
        if job.under_model:
            self._start_under_model()

    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        return self._rng.random((2, count, len(heads)))

    def intercepts(self, part: Part, level: int, drawn: Intercepts, heads: Array) -> Array:
        return drawn.effects[:, part.intercepts[level][0].codes[heads]]

    def visit(self, j: int) -> None:
        """Take the turn of a column in a sweep."""
        job, scheme = self._job, self._job.scheme
        if j == scheme.order[0]:
            self._begin_sweep()
        ends_a_round = self._sweep % scheme.sweeps == 0
        is_due = ends_a_round and self._rounds_left % job.rests[j] == 0
        if is_due or j in job.every_sweep:
            self._fit_ahead(j)
            for part in scheme.plans[j].parts:
                self._draw(part)
        if j != scheme.order[-1]:
            return
        # If dropout is all that is missing, nothing reads the closing draws before the last.
        if not self._rounds_left or any(plan.parts for plan in scheme.plans):
            for part in scheme.closing:
                self._draw(part)
        if ends_a_round:
            for k, values in self._holes().items():
                self._means[k].append(scheme.plans[k].coding.means(values))

    def _fit_ahead(self, j: int) -> None:
        """Fit the models of the columns that j waits for. Once j is drawn without them, their
        cells are out of date until their own turns, and would blur the tie."""
        plans = self._job.scheme.plans
        for part in (part for k in plans[j].waits_for for part in plans[k].parts):
            if not part.is_under_model:
                self._model(part)

    def trace(self) -> Trace:
        job, last = self._job, self._holes()
        chances = {j: own[job.table.gap_rows[j]] for j, own in self.state.chances.items()}
        means = {
            j: own or [job.scheme.plans[j].coding.means(last[j])] * job.rounds
            for j, own in self._means.items()
        }
        estimates = self._outcome.estimates if self._outcome else []
        return Trace(self._first, last, chances, means, estimates, self._checks)

    def _holes(self) -> dict[int, Array]:
        return {j: self.state.drawn(j)[self._job.table.gap_rows[j]] for j in self._job.filled}

    @property
    def _rounds_left(self) -> int:
        """After the one to which this sweep belongs."""
        sweeps = self._job.scheme.sweeps
        return (self._job.rounds * sweeps - self._sweep) // sweeps

    @property
    def _is_balancing(self) -> bool:
        """Whether the tilts are fitted, or checked, in this sweep."""
        job = self._job
        if self._sweep % job.scheme.sweeps or not self._sweep:
            return False
        if job.checked:
            return not self._rounds_left
        return self._rounds_left < _BALANCED_ROUNDS and any(plan.odds for plan in job.scheme.plans)

    def _start_under_model(self) -> None:
        """One start that is far out would pin the coefficients, and so keep itself there."""
        job = self._job
        assert job.target is not None
        for j in job.under_model:
            if j != job.target.y_column and isinstance(own := job.table.codings[j], NumberCoding):
                least, most = own.support.values[[0, -1]]
                margin, rows = _START_BEYOND * (most - least), job.table.gap_rows[j]
                near = self.state.drawn(j)[rows].clip(least - margin, most + margin)
                self.state.put({j: own.support.bounded(near)}, rows)
        self._outcome = OutcomeModel(job.target, job.scheme.levels, job.informed, self._rng)

    def _begin_sweep(self) -> None:
        job, state, self._sweep = self._job, self.state, self._sweep + 1
        if job.target is None:
            return
        if self._outcome is not None:
            counted = job.first_rows | (self._sweep > 1)
            self._outcome.draw(state.design, job.target.y_in(state.matrix), counted)
        if self._is_balancing:
            if self._scores is None:
                self._scores, self._bootstrap = (
                    Scores(job.target, job.informed),
                    self._row_weights(),
                )
            self._scores.refit(state)

    def _row_weights(self) -> Array:
        """Return exponential weights, one for each outermost cluster, which keep tilts proper."""
        levels, n = self._job.scheme.levels, self._job.matrix.shape[1]
        codes = levels[0].codes if levels else np.arange(n)
        return np.asarray(self._rng.standard_exponential(codes.max() + 1))[codes]

    def _draw(self, part: Part) -> None:
        model, evidence = self._model(part), self._evidence(part)
        if self._is_balancing:
            self._balance(part, model, evidence)
        if part.key in self._tilts:
            evidence.append(self._tilts[part.key])
        draw(self.state, part, model, self, evidence)

    def _model(self, part: Part) -> PartModel:
        job = self._job
        if part.is_under_model and job.target and part.column == job.target.y_column:
            assert self._outcome is not None
            return self._outcome
        drawn_in, model = self._models.get(part.key, (-1, None))
        is_lasting = not (part.is_under_model or part.intercepts or part.averaged_in)
        is_kept = is_lasting and self._rounds_left % job.keeps[part.column] > 0
        if model is None or not (drawn_in == self._sweep or is_kept):
            model = fit_part(self.state, part, self._rng, model)
            self._models[part.key] = self._sweep, model
        return model

    def _evidence(self, part: Part) -> list[Evidence]:
        job = self._job
        found: list[Evidence] = []
        if self._outcome and job.target and part.is_under_model:
            found += [self._outcome] * (part.column != job.target.y_column)
        if helpers := self._outcome.helpers_of(part) if self._outcome else part.helpers:
            drawn_in, model = self._helpers.get(helpers, (-1, None))
            if model is None or drawn_in < self._sweep:
                model = HelperModel(self.state, helpers, job.helper_slots, self._rng, model)
                self._helpers[helpers] = self._sweep, model
            found.append(model)
        return found

    def _balance(self, part: Part, model: PartModel, evidence: list[Evidence]) -> None:
        job, scores, j = self._job, self._scores, part.column
        assert scores is not None
        seen = part.seen(job.table.gaps)
        if any(part is own for own in job.checked):
            odds, has_overlap = fit_odds(self.state, part, seen)
            outermost = job.scheme.levels[0] if job.scheme.levels else None
            tilt = Tilt(scores, part, seen, odds, self._bootstrap)
            pvalue = tilt.check(self.state, model, self, evidence, outermost)
            self._checks.append(Check(part, pvalue, odds, has_overlap))
        elif part.kind in job.scheme.plans[j].odds:
            if part.key not in self._tilts:
                odds = job.scheme.plans[j].odds[part.kind]
                self._tilts[part.key] = Tilt(scores, part, seen, odds, self._bootstrap)
            self._tilts[part.key].refit(self.state, model, self, evidence)

"""Chained equations: the rounds of one chain, and which evidence weighs each part's draws.

A *part* is a set of missing values that one model fills (`plan/plan.py`). A *tilt* reweights the
candidates for them, to correct a wrong imputation model (`evidence/balance.py`).
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.evidence.auxiliary import AuxiliaryModel, AuxiliarySlots
from sksmi._impute.evidence.balance import BalanceCheck, Scores, Tilt, fit_odds
from sksmi._impute.evidence.outcome import OutcomeModel
from sksmi._impute.plan.plan import Part, Plan
from sksmi._impute.proposals import fit_part
from sksmi._impute.state import State
from sksmi._impute.sweep import Evidence, Intercepts, PartModel, RandomSource, draw
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array

_BALANCED_ROUNDS = 4
"""Only this many rounds, the last ones, are balanced."""
_DRAWS_PER_FIT = 0.2
"""A column with few missing values feeds little back into its own model. So a model is kept until
the values drawn from it amount to this share of the rows. The last round always fits a new one."""
_BURN_IN = 0.25
"""In this share of the rounds, and in the first sweep, the analysis model takes `burn_in_rows`."""


@dataclass(frozen=True)
class Trace:
    """What one chain drew for the missing values of each column."""

    first: dict[int, Array]
    last: dict[int, Array]
    probabilities: dict[int, Array]
    """For a two-valued column, the probability of the second value at the last draw."""
    means: dict[int, list[list[float]]]
    """For each round, the mean draw of each column of the coding."""
    estimates: list[Array]
    """For each sweep, the coefficients of the analysis model and their errors, if it is used."""


@dataclass(frozen=True)
class WarmStart:
    """Models that are fitted once for all the chains of a plan."""

    start: Mapping[Hashable, PartModel]
    """Those from which each chain draws its starting values."""
    categories: Mapping[Hashable, PartModel]
    """Those from which the search for each categorical model of the rounds sets out."""


def run_chains(plan: Plan, seeds: Sequence[int], warm_seed: int, workers: Workers) -> list[Trace]:
    """Run a chain for each seed."""
    with one_blas_thread():
        warm_start = Chain(plan, warm_seed).warm_up()
        return workers.map(_run_chain, (plan, warm_start), seeds, "Imputations")


def _run_chain(shared: tuple[Plan, WarmStart], seed: int) -> Trace:
    plan, warm_start = shared
    return Chain(plan, seed, warm_start).run()


@dataclass(frozen=True)
class _FittedIn:
    model: PartModel
    sweep: int


class Chain(RandomSource):
    """Draws starting values, and then every incomplete column in turn, for some rounds."""

    def __init__(self, plan: Plan, seed: int, warm_start: WarmStart | None = None) -> None:
        self._plan = plan
        self._rng = np.random.default_rng(seed)
        self.state = State(plan.layout, plan.matrix, plan.Z, plan.table, plan.analysis_model)
        self._warm_start = warm_start or WarmStart({}, {})
        self._round = 0
        self._sweep = 0
        """Both are counted from 1, since 0 is the start."""
        self._models: dict[Hashable, _FittedIn] = {}
        self._auxiliary_models: dict[Hashable, AuxiliaryModel] = {}
        self._current_auxiliaries: set[Hashable] = set()
        """Those whose model was drawn in this sweep."""
        self._outcome_model: OutcomeModel | None = None
        self._tilts: dict[Hashable, Tilt] = {}

    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        return self._rng.random((2, count, len(heads)))

    def intercepts(self, part: Part, level: int, drawn: Intercepts, heads: Array) -> Array:
        clustering, _ = part.intercepts[level]
        return drawn.effects[:, clustering.codes[heads]]

    @np.errstate(all="ignore")
    def warm_up(self) -> WarmStart:
        """Draw starting values, and fit the models that the other chains can share."""
        start = self._draw_start()
        columns = self._plan.layout.columns
        categories = {
            part.key: fit_part(self.state, part, self._rng)
            for j, parts in self._plan.parts.items()
            if columns[j].coding.n_levels and j not in self._plan.compatible_columns
            for part in parts
        }
        return WarmStart(start, categories)

    @np.errstate(all="ignore")
    def run(self) -> Trace:
        """Run the whole chain."""
        plan = self._plan
        self._draw_start()
        first = self._imputed_values()
        if plan.compatible_columns:
            self._start_compatible_draws()
        means: dict[int, list[list[float]]] = {j: [] for j in plan.filled}
        for self._round in range(1, plan.n_rounds + 1):
            self._run_round()
            for j, values in self._imputed_values().items():
                means[j].append(plan.layout.columns[j].coding.means(values))
        probabilities = {
            j: of_rows[plan.table.missing_rows[j]]
            for j, of_rows in self.state.probabilities.items()
        }
        estimates = self._outcome_model.estimates if self._outcome_model else []
        return Trace(first, self._imputed_values(), probabilities, means, estimates)

    def _imputed_values(self) -> dict[int, Array]:
        missing_rows = self._plan.table.missing_rows
        return {j: self.state.drawn(j).take(missing_rows[j]) for j in self._plan.filled}

    def _draw_start(self) -> dict[Hashable, PartModel]:
        """Draw each column from those before it, and return the models."""
        models = dict(self._warm_start.start)
        for part in self._plan.start:
            if part.key not in models:
                models[part.key] = fit_part(self.state, part, self._rng)
            draw(self.state, part, models[part.key], self)
        return models

    def _start_compatible_draws(self) -> None:
        """Pull in starting values that are far out: one would pin the coefficients, and so stay."""
        plan = self._plan
        model = plan.analysis_model
        assert model is not None
        for j in plan.compatible_columns - {model.y_column}:
            coding = plan.table.codings[j]
            if isinstance(coding, NumberCoding):
                least, greatest = coding.support.values[[0, -1]]
                margin = (greatest - least) / 2
                rows = plan.table.missing_rows[j]
                near = self.state.drawn(j)[rows].clip(least - margin, greatest + margin)
                self.state.put({j: coding.support.bounded(near)}, rows)
        self._outcome_model = OutcomeModel(
            model, plan.layout.clusterings, plan.informative_rows, self._rng
        )

    def _run_round(self) -> None:
        plan = self._plan
        waits_for = plan.schedule.waits_for
        repeated = {k for j in plan.compatible_columns for k in (j, *waits_for[j])}
        for _ in range(plan.n_sweeps - 1):
            self._run_sweep([j for j in plan.schedule.order if j in repeated])
        self._run_sweep(plan.schedule.order)
        # If dropout is all that is missing, nothing reads the closing draws before the last.
        if not self._rounds_left or any(plan.parts.values()):
            for part in plan.closing:
                self._draw(part)

    def _run_sweep(self, columns: Sequence[int]) -> None:
        """Draw the analysis model, if it is used, and then each of the columns."""
        self._sweep += 1
        self._current_auxiliaries.clear()
        if self._outcome_model is not None:
            self._draw_analysis_model(self._outcome_model)
        if self._is_balancing:
            self._scores.refit(self.state)
        for j in columns:
            self._fit_ahead(j)
            for part in self._plan.parts[j]:
                self._draw(part)

    @property
    def _rounds_left(self) -> int:
        return self._plan.n_rounds - self._round

    @property
    def _is_balancing(self) -> bool:
        return bool(self._plan.balance.odds) and self._rounds_left < _BALANCED_ROUNDS

    def _draw_analysis_model(self, outcome_model: OutcomeModel) -> None:
        """Draw its parameters.

        The complete rows start it nearer than the linear draws would. They also give an extreme
        value time to reach its place, before its leverage can pin the coefficients elsewhere.
        """
        plan = self._plan
        model = plan.analysis_model
        assert model is not None
        is_burnt_in = self._sweep > 1 and self._round > _BURN_IN * plan.n_rounds
        y = model.y_in(self.state.matrix)
        outcome_model.draw(self.state.design, y, plan.burn_in_rows | is_burnt_in)

    def _fit_ahead(self, j: int) -> None:
        """Fit the models of the columns that j waits for.

        Once j is drawn without them, their values are out of date until their own turns, and would
        blur the relation.
        """
        plan = self._plan
        for k in plan.schedule.waits_for[j]:
            if k not in plan.compatible_columns:
                for part in plan.parts[k]:
                    self._model(part)

    def _draw(self, part: Part) -> None:
        model = self._model(part)
        evidence = self._evidence(part)
        odds = self._plan.balance.odds
        if self._is_balancing and part.identity in odds:
            if part.key not in self._tilts:
                self._tilts[part.key] = self._new_tilt(part, odds[part.identity])
            tilt = self._tilts[part.key]
            tilt.refit(self.state, model, self, evidence)
            evidence.append(tilt)
        draw(self.state, part, model, self, evidence)

    def _is_drawn_by_analysis_model(self, part: Part) -> bool:
        model = self._plan.analysis_model
        return part.is_compatible and model is not None and part.column == model.y_column

    def _model(self, part: Part) -> PartModel:
        """Return the part's model for this sweep, with its parameters drawn."""
        if self._is_drawn_by_analysis_model(part):
            assert self._outcome_model is not None
            return self._outcome_model
        last = self._models.get(part.key)
        if last is not None and (last.sweep == self._sweep or self._keeps_model(part)):
            return last.model
        previous = last.model if last else self._warm_start.categories.get(part.key)
        model = fit_part(self.state, part, self._rng, previous)
        self._models[part.key] = _FittedIn(model, self._sweep)
        return model

    def _keeps_model(self, part: Part) -> bool:
        rounds_per_fit = int(_DRAWS_PER_FIT * self._plan.matrix.shape[1] / len(part.missing_rows))
        return part.is_plain and self._rounds_left % max(rounds_per_fit, 1) > 0

    def _evidence(self, part: Part) -> list[Evidence]:
        """Return what weighs a part's candidates: the likelihoods of y and of the auxiliaries."""
        if not part.is_compatible:
            return []
        assert self._outcome_model is not None
        evidence: list[Evidence] = []
        if not self._is_drawn_by_analysis_model(part):
            evidence.append(self._outcome_model)
        if auxiliaries := self._outcome_model.auxiliaries_of(part):
            evidence.append(self._auxiliary_model(auxiliaries))
        return evidence

    def _auxiliary_model(self, auxiliaries: tuple[int, ...]) -> AuxiliaryModel:
        if auxiliaries not in self._current_auxiliaries:
            last = self._auxiliary_models.get(auxiliaries)
            self._auxiliary_models[auxiliaries] = AuxiliaryModel(
                self.state, auxiliaries, self._auxiliary_slots, self._rng, last
            )
            self._current_auxiliaries.add(auxiliaries)
        return self._auxiliary_models[auxiliaries]

    @cached_property
    def _auxiliary_slots(self) -> AuxiliarySlots:
        return AuxiliarySlots.of(self._plan)

    @cached_property
    def _scores(self) -> Scores:
        assert self._plan.analysis_model is not None
        return Scores(self._plan.analysis_model, self._plan.informative_rows)

    @cached_property
    def _clusters(self) -> Array:
        """Each row's outermost cluster. If there are none, each row has a code of its own."""
        clusterings = self._plan.layout.clusterings
        return clusterings[0].codes if clusterings else np.arange(self._plan.matrix.shape[1])

    @cached_property
    def _bootstrap_weights(self) -> Array:
        """Exponential weights, one for each outermost cluster, which keep the tilts proper."""
        return np.asarray(self._rng.standard_exponential(self._clusters.max() + 1))[self._clusters]

    def _new_tilt(self, part: Part, odds: Array) -> Tilt:
        observed = part.observed_rows(self._plan.table.missing_mask)
        return Tilt(self._scores, part, observed, odds, self._bootstrap_weights)

    @np.errstate(all="ignore")
    def check_balance(self, parts: Sequence[Part]) -> list[BalanceCheck]:
        """After a run, test whether each part's draws reproduce the analysis's scores."""
        plan = self._plan
        self._scores.refit(self.state)
        checks = []
        for part in parts:
            observed = part.observed_rows(plan.table.missing_mask)
            odds, has_overlap = fit_odds(self.state, part, observed)
            self._sweep += 1  # so that the part's model is drawn from the present values
            model = self._model(part)
            tilt = self._new_tilt(part, odds)
            pvalue = tilt.check(self.state, model, self, self._evidence(part), self._clusters)
            checks.append(BalanceCheck(part, pvalue, odds, has_overlap))
        return checks

    @np.errstate(all="ignore")
    def check_fit(self, columns: Iterable[int]) -> float:
        """After a run, test the analysis model, also against curves of some of its columns.

        The p-value is 1 if nothing was drawn under that model.
        """
        if self._outcome_model is None:
            return 1.0
        layout = self._plan.layout
        model = self._plan.analysis_model
        assert model is not None
        numbers = [
            j
            for j in model.covariates.intersection(columns)
            if not layout.columns[j].coding.n_levels
        ]
        covariates = self.state.Z[[layout.columns[j].slots[-1] for j in numbers]]
        y = model.y_in(self.state.matrix)
        return self._outcome_model.check_fit(self.state.design, y, covariates)

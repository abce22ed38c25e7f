"""The chains of a fit, run by scikit-learn's IterativeImputer.

IterativeImputer visits the incomplete columns round by round, and hands each one's observed
values to a `_Step`. The predictors come from the chain's own `State`, in which categories are
dummies and derived columns are up to date. tests/impute/test_chain.py holds what is assumed here.
"""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np
from joblib import effective_n_jobs
from scipy import stats
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._glm.rows import chunks
from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.clusters import Clustering
from sksmi._impute.scheme import Draws, Part, Scheme
from sksmi._impute.state import Incomplete, State
from sksmi._impute.under_model.sampler import Sampler
from sksmi._impute.under_model.setup import Setup
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array

_PILOT_ROUNDS = 3
"""Enough for a trial chain to show which columns are closely tied."""
_STUCK = 0.5
"""Chains have not mixed if, beyond chance, they end this much closer to their own start than to
another chain's, in squared distance."""
_FEWEST_MOVES = 30
_DRIFT, _RARE, _FEWEST_CHAINS = 0.5, 2e-4, 3
"""A drift matters if it is this share of the chains' spread or of an error, and this rare."""
_GAPS_PER_FIT, _LONGEST_KEPT = 0.2, 5
"""A column with few gaps feeds little back into its own model. So the model is kept until the
cells drawn from it amount to this share of the rows, or for so many rounds."""
_FEW_COLUMNS = 10
"""With more, it pays to spare IterativeImputer the copying of predictors that no step reads."""
_BATCH_CELLS = 2**24
"""Chains run side by side, to share IterativeImputer's cost for each step, up to this memory."""


@dataclass(frozen=True)
class Trace:
    """What one chain drew for each incomplete column."""

    first: dict[int, Array]
    last: dict[int, Array]
    means: dict[int, list[list[float]]]
    """For each round, the mean draw of each column of the coding."""
    estimates: list[Array]
    """For each sweep, the coefficients of the analysis model, if it is imputed under."""


class Chains:
    def __init__(
        self, table: Incomplete, scheme: Scheme, rounds: int, setup: Setup | None = None
    ) -> None:
        """With a ``setup``, the model's columns are drawn under it, once the chain has started."""
        self.table, self.scheme, self.setup = table, scheme, setup
        self.sweeps = setup.sweeps if setup else 1
        self.predictors = scheme.code(table.matrix)
        self.parts = {j: scheme.parts(j, table.gaps, starting=False) for j in scheme.order}
        self.starts = {j: scheme.parts(j, table.gaps, starting=True) for j in scheme.order}
        self.seen = {j: np.flatnonzero(~table.gaps[j]) for j in scheme.order}
        self.needs_start = len(scheme.order) > 1 or bool(scheme.sources or setup)
        self.rounds = rounds * self.sweeps + self.needs_start
        self.keeps = {
            j: int(np.clip(_GAPS_PER_FIT / table.gaps[j].mean(), 1, _LONGEST_KEPT))
            if table.clustering is None
            else 1
            for j in scheme.order
        }
        """For how many sweeps each column's model serves. The last sweep always draws a new one."""

    def run(self, seeds: list[int], workers: Workers) -> list[Trace]:
        """Run a chain for each seed. How they are batched does not change their draws."""
        n_jobs = effective_n_jobs(workers.n_jobs)
        size = math.ceil(len(seeds) / n_jobs)
        size = 1 if workers.verbose else min(size, max(_BATCH_CELLS // self.predictors.size, 1))
        # Bars of chains that run at the same time would overwrite each other.
        batches = [
            (seeds[part], bool(workers.verbose) and i % n_jobs == 0)
            for i, part in enumerate(chunks(0, len(seeds), size))
        ]
        return [
            t for batch in workers.map(Chains._run, self, batches, "Imputations") for t in batch
        ]

    def _run(self, task: tuple[list[int], bool]) -> list[Trace]:
        seeds, shows_progress = task
        batch, order = (
            [_Chain(self, np.random.default_rng(seed)) for seed in seeds],
            self.scheme.order,
        )
        if not order:
            return [chain.trace for chain in batch]
        # The first row tells a step which column it has. The last column is there because
        # IterativeImputer leaves a lone column alone.
        tagged = np.zeros((self.table.matrix.shape[1] + 1, len(order) + 1), order="F")
        tagged[0, :-1], tagged[1:, :-1] = order, self.table.matrix[order].T
        steps = _countdown(self.rounds * len(order), shows_progress=shows_progress)
        imputer = IterativeImputer(
            _Step(batch, steps),
            max_iter=self.rounds,
            tol=0,
            imputation_order="roman",
            skip_complete=True,
            n_nearest_features=1 if len(order) > _FEW_COLUMNS else None,
            random_state=0,
        )
        with one_blas_thread(), closing(steps), suppress(_Finished), np.errstate(all="ignore"):
            imputer.set_output(transform="default").fit(tagged)
            raise RuntimeError("IterativeImputer ended a chain early. Please report this.")
        return [chain.trace for chain in batch]


def untie(table: Incomplete, scheme: Scheme, seed: int) -> Scheme:
    """Return the scheme with closely tied columns in blocks, as a short trial chain shows them."""
    if not np.any(table.gaps[scheme.order].sum(axis=0) > 1):
        return scheme
    last = Chains(table, scheme, _PILOT_ROUNDS).run([seed], Workers())[0].last
    variables = table.completed({j: draws[None] for j, draws in last.items()}, 1)[1]
    completed = np.array([coding.encode(variables, quiet=True) for coding in scheme.codings])
    return scheme.in_blocks(completed, table.gaps).drawing_whole(table.of_clusters)


def unmixed(scheme: Scheme, traces: Sequence[Trace]) -> list[int]:
    """Return the columns whose cells stay close to where each chain started them."""
    found = []
    for j in traces[0].first:
        first, last = np.array([[trace.first[j], trace.last[j]] for trace in traces]).swapaxes(0, 1)
        own, other = last - first, last - np.roll(first, 1, axis=0)
        if scheme.codings[j].n_levels:
            own, other = np.sign(own), np.sign(other)
        # Cells that the observed ones determine have nowhere to move.
        moves = np.abs(other) > 1e-3 * getattr(scheme.codings[j], "scale", 1)
        margin = np.exp(-2 * np.sqrt(3 / max(moves.sum(), 1)))  # two standard errors of the ratio
        if np.sum(own**2) < _STUCK * margin * np.sum(other**2) and moves.sum() >= _FEWEST_MOVES:
            found.append(j)
    return found


def drifts(traces: Sequence[Trace]) -> bool:
    """Tell whether the model's coefficients still move one way, in the last two thirds."""
    paths, errors = np.moveaxis(np.array([trace.estimates for trace in traces]), 2, 0)
    if (third := paths.shape[1] // 3) < 2 or len(paths) < _FEWEST_CHAINS:
        return False
    moves = paths[:, -third:].mean(axis=1) - paths[:, -2 * third : -third].mean(axis=1)
    error = stats.t.isf(_RARE / paths.shape[2], len(paths) - 1) * stats.sem(moves)
    spread = paths[:, -third:].std(axis=0, ddof=1).mean(axis=0)
    scale = np.maximum(spread, errors.mean(axis=(0, 1)))
    return bool(np.any(np.abs(moves.mean(axis=0)) > np.maximum(error, _DRIFT * scale) + 1e-8))


def _countdown(steps: int, *, shows_progress: bool) -> Generator[int, None, None]:
    """Yield the number of steps that are left after each."""
    left = range(steps - 1, -1, -1)
    if shows_progress:
        from tqdm import tqdm

        left = tqdm(left, desc="Steps of a chain", leave=False, position=1)
    yield from left


class _Finished(Exception):
    """Ends a chain after its last draw. Left to end it, IterativeImputer would warn that the
    draws did not settle, and a filter for that warning would not be safe in threads."""


class _Chain:
    def __init__(self, chains: Chains, rng: np.random.Generator) -> None:
        self._chains, self._rng = chains, rng
        self._state = State(chains.table, chains.scheme, chains.predictors)
        self._models: dict[tuple[int, tuple[int, ...]], Draws] = {}
        self._sampler: Sampler | None = None
        self._sweeps_done = dict.fromkeys(chains.scheme.order, 0)
        self.trace = Trace({}, self._state.draws, {j: [] for j in chains.scheme.order}, [])

    def draw(self, j: int, observed: Array) -> Array:
        chains, state, setup = self._chains, self._state, self._chains.setup
        if chains.needs_start and j not in state.draws:
            self._draw_linearly(j, observed, chains.starts[j])
            self.trace.first[j] = state.draws[j].copy()
            return state.draws[j]
        self._sweeps_done[j] += 1
        ends_a_round = self._sweeps_done[j] % chains.sweeps == 0
        if setup is not None and j in setup.steps:
            self._sampler = self._sampler or Sampler(setup, state, self._rng, self.trace.estimates)
            self._sampler.visit(j)
        elif ends_a_round or (setup is not None and j in setup.tied):
            self._draw_linearly(j, observed, chains.parts[j])
        if ends_a_round:
            self.trace.means[j].append(chains.scheme.codings[j].means(state.draws[j]))
        return state.draws[j]

    def _draw_linearly(self, j: int, observed: Array, parts: list[Part]) -> None:
        chains, state = self._chains, self._state
        sweeps_left = chains.rounds - chains.needs_start - self._sweeps_done[j]
        is_due = sweeps_left % chains.keeps[j] == 0
        for part in parts:
            Z, key = state.predictors(part), (j, part.columns)
            if (clustering := chains.table.clustering) is not None:
                if j in chains.table.of_clusters:
                    self._draw_for_clusters(j, part, clustering)
                    continue
                levels = chains.scheme.codings[j].n_levels
                Z = clustering.augmented(Z, observed, chains.seen[j], levels, self._rng)
            model = self._models.get(key)
            if model is None or is_due:
                seen = Z.take(chains.seen[j], axis=1)
                model = chains.scheme.fit(j, seen, observed, self._rng, model)
            if chains.keeps[j] > 1 or isinstance(model, CategoricalDraws):
                self._models[key] = model
            state.draw(j, part, model, Z, self._rng.random((2, len(part.rows))))

    def _draw_for_clusters(self, j: int, part: Part, clustering: Clustering) -> None:
        """Draw once for each cluster that shows no value, from the others' means in it."""
        state, codes = self._state, clustering.codes
        known, Z = (
            clustering.values(self._chains.table.matrix[j]),
            clustering.means(state.predictors(part)),
        )
        seen = ~np.isnan(known)
        model = self._chains.scheme.fit(j, Z[:, seen], known[seen], self._rng)
        state.draw(
            j, part, model, Z[:, codes], self._rng.random((2, len(known)))[:, codes[part.rows]]
        )
        rows = part.rows[seen[codes[part.rows]]]
        state.put(j, rows, known[codes[rows]])


class _Step(BaseEstimator):
    """IterativeImputer's inner estimator, whose predictions are random draws."""

    def __init__(self, batch: list[_Chain], steps_left: Iterator[int]) -> None:
        self.batch = batch
        self.steps_left = steps_left

    def __sklearn_clone__(self) -> "_Step":
        return self  # every column's step must share the chains' state

    def fit(self, X: Array, y: Array) -> "_Step":
        self._column, self._observed = int(y[0]), y[1:]
        return self

    def predict(self, X: Array) -> Array:
        draws = [chain.draw(self._column, self._observed) for chain in self.batch]
        if not next(self.steps_left):
            raise _Finished
        return draws[0]

"""Run the chains of a fit on scikit-learn's IterativeImputer.

IterativeImputer visits the incomplete columns sweep by sweep, and hands each to a `_Turn`. The
predictors come from the chain's own `State`, in which categories are dummies and derived columns
are up to date. tests/impute/test_chain.py holds what is assumed here.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import closing, suppress

import numpy as np
from joblib import effective_n_jobs
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._glm.rows import chunks
from sksmi._impute.chain import Chain, Trace
from sksmi._impute.job import Job
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array

_FEW_COLUMNS = 10
"""With more, it pays to spare IterativeImputer the copying of predictors that no turn reads."""
_SIDE_BY_SIDE = 2**23
"""Chains share IterativeImputer's cost for each turn, while their predictors have so many cells."""


def run_chains(job: Job, seeds: list[int], workers: Workers) -> list[Trace]:
    """Run a chain for each seed. How they are batched does not change their draws."""
    n_jobs = effective_n_jobs(workers.n_jobs)
    size = math.ceil(len(seeds) / n_jobs)
    size = 1 if workers.verbose else min(size, max(_SIDE_BY_SIDE // job.Z.size, 1))
    # Bars of chains that run at the same time would overwrite each other.
    batches = [
        (seeds[part], bool(workers.verbose) and i % n_jobs == 0)
        for i, part in enumerate(chunks(0, len(seeds), size))
    ]
    return [trace for batch in workers.map(_run, job, batches, "Imputations") for trace in batch]


def _run(job: Job, task: tuple[list[int], bool]) -> list[Trace]:
    seeds, shows_progress = task
    with one_blas_thread(), np.errstate(all="ignore"):
        batch = [Chain(job, seed) for seed in seeds]
        if job.scheme.order:
            _iterate(job, batch, shows_progress=shows_progress)
        return [chain.trace() for chain in batch]


def _iterate(job: Job, batch: list[Chain], *, shows_progress: bool) -> None:
    order, sweeps = job.scheme.order, job.rounds * job.scheme.sweeps
    # The first row tells a turn which column it has. The last column is there because
    # IterativeImputer leaves a lone column alone.
    tagged = np.zeros((job.matrix.shape[1] + 1, len(order) + 1), order="F")
    tagged[0, :-1], tagged[1:, :-1] = order, job.matrix[order].T
    turns = _countdown(sweeps * len(order), shows_progress=shows_progress)
    imputer = IterativeImputer(
        _Turn(batch, np.isnan(job.matrix), turns),
        max_iter=sweeps,
        tol=0,
        imputation_order="roman",
        skip_complete=True,
        n_nearest_features=1 if len(order) > _FEW_COLUMNS else None,
        random_state=0,
    )
    with closing(turns), suppress(_LastTurn):
        imputer.set_output(transform="default").fit(tagged)
        raise RuntimeError("IterativeImputer ended a chain early. Please report this.")


def _countdown(turns: int, *, shows_progress: bool) -> Generator[int, None, None]:
    """Yield the number of turns that are left after each."""
    left = range(turns - 1, -1, -1)
    if shows_progress:
        from tqdm import tqdm

        left = tqdm(left, desc="Steps of a chain", leave=False, position=1)
    yield from left


class _LastTurn(Exception):
    """Ends a chain after its last draw. Left to end it, IterativeImputer would warn that the
    draws did not settle, and a filter for that warning would not be safe in threads."""


class _Turn(BaseEstimator):
    """IterativeImputer's inner estimator, whose predictions are random draws."""

    def __init__(self, batch: list[Chain], gaps: Array, turns_left: Iterator[int]) -> None:
        self.batch = batch
        self.gaps = gaps
        self.turns_left = turns_left

    def __sklearn_clone__(self) -> "_Turn":
        return self  # every column's turn must share the chains' state

    def fit(self, X: Array, y: Array) -> "_Turn":
        self._column = int(y[0])
        return self

    def predict(self, X: Array) -> Array:
        for chain in self.batch:
            chain.visit(self._column)
        if not next(self.turns_left):
            raise _LastTurn
        return self.batch[0].state.drawn(self._column)[self.gaps[self._column]]

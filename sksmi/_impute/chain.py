"""Chained equations, run by scikit-learn's IterativeImputer."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.coding import CATEGORICAL, Coding, later_partners, predictors
from sksmi._impute.numeric import MatchedDraws, NormalDraws
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array, Estimator

_TAG = 2.0**-30
"""IterativeImputer does not say which column it is fitting, so an extra first row holds each
column's number times this: too small to move the column means from which a chain starts."""


@dataclass(frozen=True)
class Draws:
    """For each incomplete column of a matrix, in the matrix's coding."""

    values: dict[int, Array]
    """Shape (m, missing cells)."""
    means: dict[int, Array]
    """Shape (m, iterations): the mean of the imputed cells."""


@dataclass(frozen=True)
class ChainInput:
    """A matrix to complete. With ``training``, the models come from those data instead."""

    matrix: Array
    codings: list[Coding]
    estimator: Estimator
    max_iter: int
    training: Array | None = None

    @cached_property
    def gaps(self) -> Array:
        return np.isnan(self.matrix)

    @cached_property
    def n_levels(self) -> Array:
        return np.array([coding.n_levels for coding in self.codings])

    @cached_property
    def partners(self) -> list[Array]:
        if self.training is None:
            return later_partners(self.matrix, self.n_levels)
        # An empty row marks the columns that are incomplete now.
        marker = np.where(self.gaps.any(axis=0), np.nan, 0)
        return later_partners(np.vstack([self.training, marker]), self.n_levels)


def run_chains(
    job: ChainInput, seeds: list[int], workers: Workers, trained: Draws | None = None
) -> Draws:
    """Run a chain for each seed. ``trained`` completes ``job.training``, copy by copy."""
    columns = np.flatnonzero(job.gaps.any(axis=0)).tolist()
    if not columns:
        return Draws({}, {})
    job.partners  # noqa: B018  (computed here, once, rather than in every worker)
    with _chains_never_settle():
        chains = workers.map(_run_chain, (job, trained), list(enumerate(seeds)), "Imputations")
    values, means = (
        {j: np.array([chain[i][j] for chain in chains]) for j in columns} for i in (0, 1)
    )
    return Draws(values, means)


@contextmanager
def _chains_never_settle() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", r"\[IterativeImputer\] Early stopping", ConvergenceWarning
        )
        yield


def _run_chain(
    shared: tuple[ChainInput, Draws | None], task: tuple[int, int]
) -> tuple[dict[int, Array], dict[int, list[float]]]:
    (job, trained), (copy, seed) = shared, task
    completed = None
    if job.training is not None and trained is not None:
        completed = job.training.copy(order="F")
        for j, values in trained.values.items():
            completed[np.isnan(completed[:, j]), j] = values[copy]
    chain = _Chain(job, np.random.default_rng(seed), completed)
    # The last column is a constant, so that even a lone column has a predictor.
    n, p = job.matrix.shape
    tagged = np.zeros((n + 1, p + 1), order="F")
    tagged[0], tagged[1:, :p] = _TAG * np.arange(p + 1), job.matrix
    imputer = IterativeImputer(_Step(chain), max_iter=job.max_iter, tol=0, skip_complete=True)
    with _chains_never_settle(), one_blas_thread():
        imputer.set_output(transform="default").fit(tagged)
    return chain.latest, chain.means


class _Chain:
    """The state of one chain: its random numbers, its current models and its history."""

    def __init__(self, job: ChainInput, rng: np.random.Generator, completed: Array | None) -> None:
        self._job, self._rng, self._completed = job, rng, completed
        self._models: dict[tuple[int, bool], Any] = {}
        self.latest: dict[int, Array] = {}
        self.means: dict[int, list[float]] = {}

    def draw(self, j: int, X: Array, y: Array, X_missing: Array) -> Array:
        """Impute column j. The matrices hold the other columns, then the constant."""
        job = self._job
        if self._completed is not None and j not in self.latest:
            X, y = self._training_rows(j)
        levels = np.append(np.delete(job.n_levels, j), 0)
        partners = job.partners[j]
        if len(partners):
            cut_off = job.gaps[job.gaps[:, j]][:, partners].any(axis=1)
            values = np.empty(len(X_missing))
            for without, rows in ((False, ~cut_off), (True, cut_off)):
                if rows.any():
                    used = np.delete(np.arange(len(levels)), partners - 1 if without else [])
                    model = self._model(j, without, X[:, used], levels[used], y)
                    values[rows] = model.draw(
                        predictors(X_missing[rows][:, used], levels[used]), self._rng
                    )
        else:
            values = self._model(j, False, X, levels, y).draw(
                predictors(X_missing, levels), self._rng
            )
        self.latest[j] = values
        self.means.setdefault(j, []).append(values.mean())
        return values

    def _training_rows(self, j: int) -> tuple[Array, Array]:
        assert self._completed is not None and self._job.training is not None
        rows = self._completed[~np.isnan(self._job.training[:, j])]
        return np.column_stack([np.delete(rows, j, axis=1), np.zeros(len(rows))]), rows[:, j]

    def _model(self, j: int, without: bool, X: Array, levels: Array, y: Array) -> Any:
        last = self._models.get((j, without))
        if last is not None and self._completed is not None:
            return last  # new rows do not inform the model, so it is drawn once
        coding, Z = self._job.codings[j], predictors(X, levels)
        if coding.method == CATEGORICAL:
            start = None if last is None else last.coefficients
            model: Estimator = CategoricalDraws(Z, y, self._rng, coding.n_levels, start)
        elif coding.method == "normal":
            model = NormalDraws(Z, y, self._rng)
        else:
            estimator = self._job.estimator if coding.method == "bootstrap" else None
            model = MatchedDraws(Z, y, self._rng, estimator)
        self._models[j, without] = model
        return model


class _Step(BaseEstimator):
    """IterativeImputer's inner estimator, whose predictions are a chain's random draws."""

    def __init__(self, chain: _Chain) -> None:
        self.chain = chain

    def __sklearn_clone__(self) -> "_Step":
        return self  # every column's step must share the chain's state

    def fit(self, X: Array, y: Array) -> "_Step":
        self._observed = round(y[0] / _TAG), X[1:], y[1:]
        return self

    def predict(self, X: Array) -> Array:
        return self.chain.draw(*self._observed, X)

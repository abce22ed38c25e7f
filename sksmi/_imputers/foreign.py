"""Multiple imputation by clones of any scikit-learn imputer, each with its own seed."""

from collections.abc import Collection, Sequence
from copy import deepcopy
from functools import partial

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._analysis.analysis import Analysis
from sksmi._checks.foreign_imputers import check_draws_at_random, check_rounded_categories
from sksmi._checks.imputations import examine_imputations
from sksmi._data.imputed_data import ImputedData
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable
from sksmi._impute.columns.numeric import seeded_clone
from sksmi._impute.encode.choice import choose
from sksmi._impute.encode.coding import (
    CATEGORICAL,
    Coding,
    NumberCoding,
    choose_coding,
    complete_all,
    encode_all,
)
from sksmi._impute.encode.inputs import Extra, Inputs
from sksmi._options import draw_seeds
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator, Seed, Table
from sksmi._warnings import emit

_NO_MODEL = "Use sksmi.MultipleImputer, whose imputations are compatible with the analysis model."


class ForeignImputer:
    """Runs a scikit-learn imputer on a matrix of the features, y and the like.

    Numbers are in the matrix as they are, and categories as dummies. In new rows, every column
    but the features is missing.
    """

    def __init__(
        self, imputer: Estimator, seed: Seed, workers: Workers, n_imputations: int = 20
    ) -> None:
        if isinstance(imputer, type) or not hasattr(imputer, "fit_transform"):
            raise TypeError(
                "imputer must be an instance of a scikit-learn imputer, such as "
                f"IterativeImputer(sample_posterior=True); got {imputer!r}."
            )
        self._imputer = imputer
        self._seed = seed
        self._workers = workers
        self.n_imputations = n_imputations

    @property
    def first(self) -> Estimator:
        """The clone that made the first imputation."""
        return self._clones[0]

    def _fit(self, analysis: Analysis) -> Analysis:
        """Return the analysis on its imputations."""
        inputs = Inputs.of(analysis, excluded={})
        choice = choose(inputs, book=None)
        self._features = analysis.X.names
        self._has_names = analysis.X.is_named
        self._names = inputs.X.names
        self._outcome = analysis.outcome_columns
        columns = [
            Extra(name, variable, name in inputs.categorical)
            for name, variable in inputs.X.variables.items()
        ]
        columns += inputs.extras + choice.extras
        self._codings = [
            choose_coding(
                column.name, j, column.variable, CATEGORICAL if column.categorical else "normal"
            )
            for j, column in enumerate(columns)
        ]

        variables = [column.variable for column in columns]
        matrix = self._encode(variables)
        results = self._fit_clones(matrix, draw_seeds(self._seed, self.n_imputations))
        self._clones = [fitted for fitted, _ in results]
        drawn = self._decode(variables, np.array([cells for _, cells in results]))
        X = inputs.X.repeated(self.n_imputations)
        X = X.updated(dict(zip(self._names, drawn, strict=False)))
        completed = inputs.completed(
            X, drawn[len(self._names) :], curves=choice.curves, fallback_reason=_NO_MODEL
        )
        if np.isnan(matrix).any():
            self._warn(matrix, variables, completed)
        return completed

    def _fit_clones(self, matrix: Array, seeds: list[int]) -> list[tuple[Estimator, Array]]:
        """Return a fitted clone for each seed, with its values for the missing cells."""
        return self._workers.map(_fit_clone, (self._imputer, matrix), seeds, "Imputations")

    def _warn(self, matrix: Array, variables: list[Variable], completed: Analysis) -> None:
        warnings = []
        if hasattr(self.first, "transform"):
            warnings = check_draws_at_random(self._imputer, partial(_fill, self.first), matrix)
        emit(warnings or examine_imputations(completed))
        rounded = [
            coding.name
            for coding, variable in zip(self._codings, variables, strict=True)
            if coding.n_levels > 1 and variable.has_missing
        ]
        emit(check_rounded_categories(self._imputer, rounded))

    def _impute(
        self, X: ImputedData, hidden: Collection[ColumnName] = (), *, smooth: bool = False
    ) -> ImputedData:
        """Complete new rows, without reading the outcome or any ``hidden`` column.

        With ``smooth``, an IterativeImputer fills in its predictions, which are for averaging only.
        """
        name_in_X = dict(zip(self._names, self._names, strict=True))
        if not (X.is_named and self._has_names) and len(X.names) == len(self._features):
            name_in_X = dict(zip(self._features, X.names, strict=True))
        unread = {*self._outcome, *hidden}
        read = {
            j: name_in_X[name]
            for j, name in enumerate(self._names)
            if name not in unread and X.has(name_in_X[name])
        }
        variables = [Variable.shared(np.full(len(X), np.nan), 1)] * len(self._codings)
        for j, name in read.items():
            variables[j] = X.column(name)

        matrix = self._encode(variables)
        cells = [
            _missing_cells(_fill(fitted, matrix, smooth=smooth), matrix) for fitted in self._clones
        ]
        drawn = self._decode(variables, np.array(cells))
        origin = Origin(
            row_numbers(len(X)),
            frozenset(read.values()),
            redraw=partial(self._impute, X, smooth=smooth),
        )
        columns = {name: drawn[j] for j, name in read.items()}
        return X.repeated(self.n_imputations).updated(columns).replace(origin=origin)

    def _encode(self, variables: Sequence[Variable]) -> Array:
        """Return the imputer's matrix, of shape (rows, columns)."""
        blocks = []
        for coding, codes in zip(self._codings, encode_all(self._codings, variables), strict=True):
            block = coding.predictors(codes) if coding.n_levels else codes
            blocks.append(np.where(np.isnan(codes), np.nan, block))
        return np.vstack(blocks).T

    def _decode(self, variables: Sequence[Variable], cells: Array) -> list[Variable]:
        """Return the imputed columns, given each imputation's `_missing_cells`."""
        missing_mask = np.array([variable.is_missing(variable.values) for variable in variables])
        draws = {}
        start = 0
        for j in np.flatnonzero(missing_mask.any(axis=1)).tolist():
            coding = self._codings[j]
            stop = start + missing_mask[j].sum() * coding.width
            block = cells[:, start:stop].reshape(len(cells), coding.width, -1)
            draws[j] = _as_codes(coding, block)
            start = stop
        return complete_all(self._codings, variables, missing_mask, draws, len(cells))


def _as_codes(coding: Coding, draws: Array) -> Array:
    """Turn draws of shape (imputations, width, rows) into numbers, or the nearest levels."""
    if isinstance(coding, NumberCoding):
        return coding.support.rounded(draws[:, 0])
    reference = 1 - draws.sum(axis=1, keepdims=True)
    return np.concatenate([reference, draws], axis=1)[:, : coding.n_levels].argmax(axis=1)


def iterative_imputers(imputer: Estimator) -> list[IterativeImputer]:
    """Return the imputer if it is an IterativeImputer, and those among its steps or parts."""
    parameters = imputer.get_params() if hasattr(imputer, "get_params") else {}
    return [part for part in (imputer, *parameters.values()) if isinstance(part, IterativeImputer)]


def _fit_clone(shared: tuple[Estimator, Array], seed: int) -> tuple[Estimator, Array]:
    template, matrix = shared
    imputer = seeded_clone(template, seed)
    return imputer, imputed_cells(imputer, imputer.fit_transform(matrix.copy()), matrix)


def _fill(fitted: Estimator, matrix: Array, *, smooth: bool = False) -> Array:
    """Return a completed matrix. The imputer is copied, since drawing moves its generator on."""
    imputer = deepcopy(fitted)
    if smooth:
        for part in iterative_imputers(imputer):
            part.set_params(sample_posterior=False)
    return _checked_output(imputer, imputer.transform(matrix.copy()), matrix)


def imputed_cells(imputer: Estimator, output: Table, matrix: Array) -> Array:
    """Return what an imputer's output has in the missing cells of its input."""
    return _missing_cells(_checked_output(imputer, output, matrix), matrix)


def _missing_cells(completed: Array, matrix: Array) -> Array:
    """Return the cells that ``matrix`` lacks, column by column."""
    return completed.T[np.isnan(matrix.T)]


def _checked_output(imputer: Estimator, output: Table, matrix: Array) -> Array:
    """Return an imputer's output as an array, without any indicators of missing values."""
    completed = np.asarray(output, dtype=float)[:, : matrix.shape[1]]
    is_observed = ~np.isnan(matrix)
    if completed.shape != matrix.shape or not np.allclose(
        completed[is_observed], matrix[is_observed]
    ):
        raise ValueError(
            f"The imputer {type(imputer).__name__} dropped or changed observed values. It must "
            "only fill in the cells that are NaN: write missing values as NaN, and move any "
            "scaling into the estimator's pipeline."
        )
    return completed

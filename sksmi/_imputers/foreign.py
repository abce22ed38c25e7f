"""Multiple imputation by any scikit-learn imputer, cloned with distinct seeds."""

from collections.abc import Sequence

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._analysis.analysis import Analysis
from sksmi._data.coding import indicators
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._impute.columns.numeric import seeded
from sksmi._impute.plan.choice import choose
from sksmi._impute.plan.codebook import blank
from sksmi._impute.plan.coding import (
    CATEGORICAL,
    Coding,
    NumberCoding,
    choose_coding,
    complete_all,
    encode_all,
)
from sksmi._impute.plan.inputs import Extra, Inputs
from sksmi._options import draw_seeds, listing
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_ADVICE = "so p-values will be too small. Use sksmi.MultipleImputer."
_NO_MODEL = "Use sksmi.MultipleImputer, which imputes under the model."


class ForeignImputer:
    """Categories are one-hot for the imputer. For new rows, y and the like are missing."""

    n_imputations = 20

    def __init__(self, imputer: Estimator, seed: int, workers: Workers) -> None:
        if not hasattr(imputer, "fit_transform"):
            raise TypeError(f"imputer must be a scikit-learn imputer; got {imputer!r}.")
        self._imputer, self._seed, self._workers = imputer, seed, workers

    def _fit(self, analysis: Analysis) -> Analysis:
        inputs = Inputs.of(analysis)
        self._names, self._outcome = inputs.X.names, analysis.outcome_columns
        columns = [
            Extra(name, v, name in inputs.categorical) for name, v in inputs.X.variables.items()
        ]
        choice = choose(inputs, None)
        columns += inputs.extras + choice.extras
        self._codings = [
            choose_coding(own.name, j, own.variable, CATEGORICAL if own.categorical else "normal")
            for j, own in enumerate(columns)
        ]
        variables = [column.variable for column in columns]
        matrix, seeds = self._matrix(variables), draw_seeds(self._seed, self.n_imputations)
        found = self._workers.map(_fit_one, (self._imputer, matrix), seeds, "Imputations")
        self._runs, filled = [run for run, _ in found], np.array([cells for _, cells in found])
        self.first = self._runs[0]
        rounded = [
            c.name
            for c, v in zip(self._codings, variables, strict=True)
            if c.n_levels and v.has_missing
        ]
        emit(_doubts(self._imputer, filled, rounded) if filled.size else [])
        completed = self._completed(variables, filled)
        X = inputs.X.repeated(len(seeds)).updated(dict(zip(self._names, completed, strict=False)))
        return inputs.completed(
            X, completed[len(self._names) :], curves=choice.curves, excuse=_NO_MODEL
        )

    def _impute(self, X: Copies, *, smooth: bool = False) -> Copies:
        """Its draws are its own, so they cannot be made ``smooth``."""
        known = {n: X.column(n) for n in filter(X.has, self._names) if n not in self._outcome}
        variables = [known.get(name, blank(len(X))) for name in self._names]
        variables += [blank(len(X))] * (len(self._codings) - len(variables))
        matrix = self._matrix(variables)
        filled = np.array([_cells(run, run.transform(matrix.copy()), matrix) for run in self._runs])
        completed = dict(zip(self._names, self._completed(variables, filled), strict=False))
        return X.repeated(len(filled)).updated({name: completed[name] for name in known})

    def _matrix(self, variables: Sequence[Variable]) -> Array:
        blocks = []
        for coding, codes in zip(self._codings, encode_all(self._codings, variables), strict=True):
            if coding.n_levels > 2:
                dummies = indicators(codes, coding.n_levels, reference=False)
                codes = np.where(np.isnan(codes), np.nan, dummies)
            blocks.append(codes)
        return np.vstack(blocks).T

    def _completed(self, variables: Sequence[Variable], filled: Array) -> list[Variable]:
        gaps, draws, start = np.array([v.is_missing(v.values) for v in variables]), {}, 0
        for j in np.flatnonzero(gaps.any(axis=1)).tolist():
            coding = self._codings[j]
            width = coding.n_levels if coding.n_levels > 2 else 1
            stop = start + gaps[j].sum() * width
            draws[j] = _as_codes(coding, filled[:, start:stop].reshape(len(filled), width, -1))
            start = stop
        return complete_all(self._codings, variables, gaps, draws, len(filled))


def _as_codes(coding: Coding, draws: Array) -> Array:
    if coding.n_levels > 2:
        return draws.argmax(axis=1)
    if coding.n_levels:
        return np.clip(np.rint(draws[:, 0]), 0, coding.n_levels - 1)
    assert isinstance(coding, NumberCoding)
    return coding.support.rounded(draws[:, 0])


def _fit_one(shared: tuple[Estimator, Array], seed: int) -> tuple[Estimator, Array]:
    imputer, matrix = seeded(shared[0], seed), shared[1]
    return imputer, _cells(imputer, imputer.fit_transform(matrix.copy()), matrix)


def _cells(imputer: Estimator, output: Table, matrix: Array) -> Array:
    """Return the imputed cells, column by column."""
    out = np.asarray(output, dtype=float)
    gaps = np.isnan(matrix)
    out = out[:, : matrix.shape[1]]  # without any missingness indicators
    if out.shape != matrix.shape or not np.allclose(out[~gaps], matrix[~gaps]):
        raise ValueError(
            f"The imputer {type(imputer).__name__} dropped or changed observed values. It must "
            "only fill the gaps: move any scaling into the estimator's pipeline."
        )
    return out.T[gaps.T]


def _doubts(
    imputer: Estimator, filled: Array, rounded: list[ColumnName]
) -> list[ImputationWarning]:
    name, messages = type(imputer).__name__, []
    stock = [
        part
        for part in (imputer, *imputer.get_params().values())
        if isinstance(part, IterativeImputer)
        and (part.estimator is None or type(part.estimator).__module__.startswith("sklearn."))
    ]
    if np.allclose(filled, filled[0], rtol=1e-12, atol=0) or any(
        not s.sample_posterior for s in stock
    ):
        messages.append(
            f"The imputer {name} is deterministic: it fills in predictions, not random draws, "
            f"and hides the uncertainty of the missing values, {_ADVICE}"
        )
    elif stock:
        messages.append(
            "IterativeImputer(sample_posterior=True) is not proper: it never draws the "
            f"regression's parameters, and its imputations vary too little, {_ADVICE}"
        )
    if rounded:
        messages.append(
            f"The imputer {name} treats categories as numbers, so its values for "
            f"{listing(rounded)} were rounded, which biases them. Use sksmi.MultipleImputer."
        )
    return [ImputationWarning(message) for message in messages]

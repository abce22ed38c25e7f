"""Multiple imputation by any scikit-learn imputer, cloned with distinct seeds."""

from collections.abc import Sequence

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._data.coding import indicators
from sksmi._data.variable import Variable
from sksmi._impute.coding import Coding, choose_coding, complete_all, encode_all
from sksmi._impute.numeric import seeded
from sksmi._impute.outcome import Extra
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_ADVICE = "so p-values will be too small. Use sksmi.MultipleImputer."


def impute_with(
    imputer: Estimator, columns: Sequence[Extra], seeds: list[int], workers: Workers
) -> list[Variable]:
    """Complete each column. Categories are one-hot for the imputer."""
    if not hasattr(imputer, "fit_transform"):
        raise TypeError(f"imputer must be a scikit-learn imputer; got {imputer!r}.")
    variables = [column.variable for column in columns]
    codings = [
        choose_coding(column.name, j, column.variable, "normal", categorical=column.categorical)
        for j, column in enumerate(columns)
    ]
    encoded, blocks = encode_all(codings, variables), []
    for coding, codes in zip(codings, encoded, strict=True):
        if coding.n_levels > 2:
            codes = np.where(
                np.isnan(codes), np.nan, indicators(codes, coding.n_levels, reference=False)
            )
        blocks.append(np.atleast_2d(codes))
    filled = np.array(workers.map(_fill, (imputer, np.vstack(blocks).T), seeds, "Imputations"))

    gaps, draws, start = np.isnan(encoded), {}, 0
    for j in np.flatnonzero(gaps.any(axis=1)).tolist():
        stop = start + gaps[j].sum() * len(blocks[j])
        draws[j] = _as_codes(
            codings[j], filled[:, start:stop].reshape(len(seeds), len(blocks[j]), -1)
        )
        start = stop
    emit(_doubts(imputer, filled, [codings[j].name for j in draws if codings[j].n_levels]))
    return complete_all(codings, variables, gaps, draws, len(seeds))


def _as_codes(coding: Coding, draws: Array) -> Array:
    if coding.n_levels > 2:
        return draws.argmax(axis=1)
    if coding.n_levels:
        return np.clip(np.rint(draws[:, 0]), 0, coding.n_levels - 1)
    return coding.plausible(draws[:, 0])


def _fill(shared: tuple[Estimator, Array], seed: int) -> Array:
    """Return the imputed cells, column by column."""
    imputer, matrix = shared
    out = np.asarray(seeded(imputer, seed).fit_transform(matrix.copy()), dtype=float)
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

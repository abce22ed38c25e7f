"""Multiple imputation by any scikit-learn imputer, cloned with distinct seeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi._data.coding import indicators
from sksmi._data.variable import Variable
from sksmi._impute.coding import choose_coding
from sksmi._impute.numeric import seeded
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator
from sksmi.exceptions import ImputationWarning

_ADVICE = "so p-values will be too small. Use sksmi.MultipleImputer."


def impute_with(
    imputer: Estimator,
    columns: Sequence[tuple[ColumnName, Variable, bool]],
    seeds: list[int],
    workers: Workers,
) -> tuple[list[Variable], list[ImputationWarning]]:
    """Complete each (name, column, is it categorical). Categories are one-hot for the imputer."""
    if not hasattr(imputer, "fit_transform"):
        raise TypeError(f"imputer must be a scikit-learn imputer; got {imputer!r}.")
    codings = [choose_coding(name, v, "normal", categorical=flag) for name, v, flag in columns]
    blocks = []
    for coding, (_, variable, _) in zip(codings, columns, strict=True):
        codes = coding.encode(variable)[:, None]
        if coding.n_levels > 2:
            codes = np.where(
                np.isnan(codes), np.nan, indicators(codes[:, 0], coding.n_levels, reference=False).T
            )
        blocks.append(coding.centre + coding.scale * codes)
    matrix = np.hstack(blocks)
    filled = np.array(workers.map(_fill, (imputer, matrix), seeds, "Imputations"))

    completed, rounded, start = [], [], 0
    for coding, (name, variable, _), block in zip(codings, columns, blocks, strict=True):
        rows = np.flatnonzero(np.isnan(block[:, 0]))
        stop = start + len(rows) * block.shape[1]
        draws = filled[:, start:stop].reshape(len(seeds), block.shape[1], len(rows))
        if coding.n_levels > 2:
            codes = draws.argmax(axis=1)
        elif coding.n_levels:
            codes = np.clip(np.rint(draws[:, 0]), 0, coding.n_levels - 1)
        else:
            codes = (draws[:, 0] - coding.centre) / coding.scale
        completed.append(coding.complete(variable, rows, codes))
        if coding.n_levels and len(rows):
            rounded.append(name)
        start = stop
    return completed, _doubts(imputer, filled, rounded)


def _fill(shared: tuple[Any, Array], seed: int) -> Array:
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

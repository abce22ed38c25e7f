"""The adaptive test of all of a forward step's candidates, in a few matrix products.

It gives the numbers of the test of one candidate at a time. Any candidate that is nearly
collinear, separates y or converges slowly is left to that test, which knows what to say of it.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Hashable, Iterator, Mapping
from itertools import compress

import numpy as np

from sksmi._core.adaptive import Spectrum
from sksmi._core.methods import adaptive_results
from sksmi._core.result import SMIResult
from sksmi._core.rules import full_stack
from sksmi._glm.forward_step import EnlargedModels, ForwardStep
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.rows import chunks
from sksmi._regression.classical_tests import ClassicalTest, with_length
from sksmi._typing import Array

_BATCH_CELLS = 2**20
"""Candidates are taken in batches of so many numbers."""
_FITTING_CELLS = 2**18
"""Batches are smaller if each candidate's model is fitted, since they are visited repeatedly."""
_RIDGE = 1e-13
"""Adding this share of the mean information lets an imputation that lacks a category be fitted."""
_LEAST_UNEXPLAINED = 1e-6
"""A candidate that leaves less than this share of the residual variance fits y exactly."""


def scan(
    test: ClassicalTest,
    model: Model,
    current: Solution,
    X: Array,
    candidates: Mapping[Hashable, list[int]],
) -> Iterator[tuple[Hashable, SMIResult]]:
    """Yield the results of those candidates that allow it, given their columns of the design X."""
    if not test.covariance.is_model_based or current.flat.any():
        return
    entries = ForwardStep(model, current.theta[0])
    fits = test.fits_full_model and not model.is_quadratic
    if fits and not (entries.can_fit and X.shape[1] <= _FITTING_CELLS):
        return
    by_width: dict[int, list[Hashable]] = {}
    for group, positions in candidates.items():
        by_width.setdefault(len(positions), []).append(group)
    for width, groups in by_width.items():
        k = width * model.likelihood.n_predictors
        if not k or (model.likelihood.has_dispersion and model.residual_df.min() <= k):
            continue
        cells = max(width * X.shape[1], (model.m + 1) * (model.size + k) ** 2)
        batch_size = max((_FITTING_CELLS if fits else _BATCH_CELLS) // cells, 1)
        batches = []
        for part in chunks(0, len(groups), batch_size):
            columns = _gather(X, np.array([candidates[group] for group in groups[part]]))
            batches.append(_departures(test, entries, columns, k, fits=fits))
        z, deviations, usable = map(np.concatenate, zip(*batches, strict=True))
        df = model.residual_df.min() - k if model.likelihood.has_dispersion else np.inf
        results = adaptive_results(Spectrum.of(z[usable], deviations[usable], df))
        yield from zip(compress(groups, usable), results, strict=True)


def _gather(X: Array, places: Array) -> Array:
    """Return ``X[places]``; without copying if they are consecutive, as most batches are."""
    first = places[0, 0]
    if np.array_equal(places.ravel(), first + np.arange(places.size)):
        return X[first : first + places.size].reshape(*places.shape, -1)
    return X[places]


def _departures(
    test: ClassicalTest, entries: ForwardStep, columns: Array, k: int, *, fits: bool
) -> tuple[Array, Array, Array]:
    """Return each candidate's z and δ, and whether they can be used."""
    model = entries.model
    dispersion = np.ones(len(columns))
    if fits:
        sums = entries.fitted(columns)
    else:
        sums, hessians = entries.at_null(columns)
        if model.is_quadratic:
            dispersion = _finish_least_squares(entries, sums, hessians, k)
        elif model.likelihood.has_dispersion:
            df = model.residual_df.sum()
            dispersion *= model.unbiased_dispersion(entries.theta) * df / (df - model.m * k)
    # The last block of a Cholesky factor is the root of the information on the new coefficients.
    root = np.linalg.cholesky(sums.hessian)
    step = sums.step()
    z = np.einsum("gj,gji->gi", (sums.theta + step)[:, -k:], root[:, -k:, -k:])
    steps = -np.linalg.solve(root, sums.gradients[:, 1:].swapaxes(1, 2))[:, -k:].swapaxes(1, 2)
    if fits and test.compares_losses:
        loss = sums.loss + model.m * np.sum(step * sums.mean_gradient, axis=1) / 2
        z = with_length(z, 2 * (entries.loss - loss) / model.m)
    scale = np.sqrt(dispersion)[:, None]
    deviations = steps - steps.mean(axis=1, keepdims=True)
    return z / scale, deviations / scale[:, None], sums.usable


def _finish_least_squares(
    entries: ForwardStep, sums: EnlargedModels, hessians: Array, k: int
) -> Array:
    """Move the sums to each estimate, and return the imputations' mean residual variance."""
    model = entries.model
    # An imputation is the shared block, which comes first, and one of the others.
    gradients = sums.gradients[:, :1] + sums.gradients[:, 1:]
    information = hessians[:, :1] + hessians[:, 1:] + _RIDGE * sums.hessian[:, None]
    information[~sums.usable] = np.eye(information.shape[-1])
    steps = np.linalg.solve(information, gradients[..., None])[..., 0]
    explained = np.sum(gradients * steps, axis=(1, 2))
    squares = 2 * sums.loss - explained
    least = model.min_dispersion * model.total_weight(full_stack(model.m))[0]
    sums.mark_unusable(
        squares <= np.maximum(_LEAST_UNEXPLAINED * sums.loss, least / _LEAST_UNEXPLAINED)
    )
    step = sums.step()
    sums.theta += step
    sums.gradients += np.einsum("gbij,gj->gbi", hessians, step)
    return np.where(sums.usable, squares, 1) / (model.residual_df.sum() - model.m * k)

"""The adaptive test of all of a forward step's candidates, in a few matrix products.

It gives the numbers of the test of one candidate at a time. Any candidate that is nearly
collinear, separates y or converges slowly is left to that test, which knows what to say of it.
"""

from collections.abc import Hashable, Iterator, Mapping
from itertools import compress

import numpy as np

from sksmi._core.adaptive import Spectrum
from sksmi._core.methods import adaptive_results
from sksmi._core.result import SMIResult
from sksmi._core.rules import full_stack
from sksmi._glm.entries import Enlarged, Entries
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.rows import chunks
from sksmi._regression.classical_tests import ClassicalTest, with_length
from sksmi._typing import Array

_BATCH_CELLS, _FITTING_CELLS = 2**20, 2**18
"""Candidates are taken in batches of so many numbers; fewer if they are visited again and again."""
_RIDGE = 1e-13
"""This share of the mean information makes a copy's solvable where it lacks a category."""
_LEAST_UNEXPLAINED = 1e-6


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
    entries = Entries(model, current.theta[0])
    fits = test.fits_full_model and not model.is_quadratic
    if fits and not (entries.can_fit and X.shape[1] <= _FITTING_CELLS):
        return
    by_width: dict[int, list[Hashable]] = {}
    for group, own in candidates.items():
        by_width.setdefault(len(own), []).append(group)
    for width, groups in by_width.items():
        k = width * model.likelihood.n_predictors
        if not k or (model.likelihood.has_dispersion and model.residual_df.min() <= k):
            continue
        cells = max(width * X.shape[1], (model.m + 1) * (model.size + k) ** 2)
        found = []
        for part in chunks(
            0, len(groups), max((_FITTING_CELLS if fits else _BATCH_CELLS) // cells, 1)
        ):
            columns = _gather(X, np.array([candidates[group] for group in groups[part]]))
            found.append(_departures(test, entries, columns, k, fits=fits))
        z, deviations, usable = map(np.concatenate, zip(*found, strict=True))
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
    test: ClassicalTest, entries: Entries, columns: Array, k: int, *, fits: bool
) -> tuple[Array, Array, Array]:
    """Return each candidate's z and δ, and whether they can be used."""
    model, dispersion = entries.model, np.ones(len(columns))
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
    root, step = np.linalg.cholesky(sums.hessian), sums.step()
    z = np.einsum("gj,gji->gi", (sums.theta + step)[:, -k:], root[:, -k:, -k:])
    own = -np.linalg.solve(root, sums.gradients[:, 1:].swapaxes(1, 2))[:, -k:].swapaxes(1, 2)
    if fits and test.compares_losses:
        loss = sums.loss + model.m * np.sum(step * sums.mean_gradient, axis=1) / 2
        z = with_length(z, 2 * (entries.loss - loss) / model.m)
    scale = np.sqrt(dispersion)[:, None]
    return z / scale, (own - own.mean(axis=1, keepdims=True)) / scale[:, None], sums.usable


def _finish_least_squares(entries: Entries, sums: Enlarged, hessians: Array, k: int) -> Array:
    """Move the sums to each estimate, and return the mean of the copies' own residual variances."""
    model, gradients = entries.model, sums.gradients[:, :1] + sums.gradients[:, 1:]
    own = hessians[:, :1] + hessians[:, 1:] + _RIDGE * sums.hessian[:, None]
    own[~sums.usable] = np.eye(own.shape[-1])
    explained = np.sum(gradients * np.linalg.solve(own, gradients[..., None])[..., 0], axis=(1, 2))
    squares = 2 * sums.loss - explained
    least = model.least_dispersion * model.total_weight(full_stack(model.m))[0]
    sums.give_up(squares <= np.maximum(_LEAST_UNEXPLAINED * sums.loss, least / _LEAST_UNEXPLAINED))
    step = sums.step()
    sums.theta += step
    sums.gradients += np.einsum("gbij,gj->gbi", hessians, step)
    return np.where(sums.usable, squares, 1) / (model.residual_df.sum() - model.m * k)

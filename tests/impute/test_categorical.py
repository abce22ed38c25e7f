"""The search in single precision, against SciPy's in double precision."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax

from sksmi._impute.columns import categorical
from sksmi._impute.columns.categorical import CategoricalDraws


def table(levels, n=600):
    """It has a repeated column, an outlier, a separated level and a rare reference level."""
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(8, n)) + rng.normal(size=n)
    y = np.argmax(rng.normal(size=(levels, 8)) @ Z / 2 + rng.gumbel(size=(levels, n)), axis=0)
    y[5:] = np.maximum(y[5:], levels > 2)
    y[0] = 0
    Z[0, 1] = 40
    return np.vstack([Z, Z[2], y == levels - 1]) if levels > 2 else Z, y


def distance_from_mode(model, Z, y, seed):
    """In posterior standard deviations, in the typical direction."""
    w = np.bincount(np.random.default_rng(seed).integers(len(y), size=len(y)), minlength=len(y))
    X = np.vstack([np.ones(len(y)), Z - Z.mean(axis=1, keepdims=True)])

    def loss(theta):
        theta = theta.reshape(-1, len(X))
        logs = log_softmax(np.vstack([np.zeros(len(y)), theta @ X]), axis=0)
        prior = np.sum((theta / [10, *[2.5] * len(Z)]) ** 2) / 2
        return prior - w @ logs[y, np.arange(len(y))]

    estimate = model.coefficients.ravel()
    return np.sqrt(2 * (loss(estimate) - minimize(loss, estimate).fun) / estimate.size)


@pytest.mark.parametrize(("levels", "most_cells"), [(2, 10**6), (5, 10**6), (2, 0)])
def test_cold_and_warm_searches_end_near_the_mode(levels, most_cells, monkeypatch):
    monkeypatch.setattr(categorical, "_MOST_CELLS", most_cells)
    Z, y = table(levels)
    cold = CategoricalDraws(Z, y, np.random.default_rng(1), levels, None)
    warm = CategoricalDraws(Z, y, np.random.default_rng(2), levels, cold)
    assert distance_from_mode(cold, Z, y, 1) < 0.15 and distance_from_mode(warm, Z, y, 2) < 0.15


def test_warm_draws_vary_as_the_posterior_and_forget_their_start():
    rng = np.random.default_rng(0)
    counts = np.array([100, 300, 200])
    Z = rng.normal(size=(3, 600))
    y = np.repeat([0, 1, 2], counts)
    model = CategoricalDraws(Z, y, rng, 3, None)
    draws = []
    for _ in range(500):
        model = CategoricalDraws(Z, y, rng, 3, model)
        draws.append(model.coefficients[:, 0])
    np.testing.assert_allclose(np.var(draws, axis=0), 1 / counts[0] + 1 / counts[1:], rtol=0.2)
    assert abs(np.corrcoef(np.array(draws)[1:, 0], np.array(draws)[:-1, 0])[0, 1]) < 0.12

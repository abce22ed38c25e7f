"""Regression from shared cross products, against direct calculations."""

import numpy as np
import pytest
import statsmodels.api as sm

from sksmi._impute import state as states
from sksmi._impute.chain import Chain
from sksmi._impute.columns.regression import LeastSquares, Sample
from tests.helpers import make_incomplete, quick


def plan_of(imputer, *data):
    runs = []
    imputer._run = lambda analysis, run=imputer._run: runs.append(run(analysis)) or runs[0]
    imputer.fit(*data)
    return runs[0].plan


@pytest.mark.parametrize("most_shared", [400, 0])
def test_cross_products_follow_the_draws(most_shared, monkeypatch):
    monkeypatch.setattr(states, "_MOST_SHARED", most_shared)
    plan = plan_of(quick(derived={"square": lambda d: d.b**2}), *make_incomplete())
    chain = Chain(plan, seed=0)
    chain.run()
    for j in (1, 2):
        [part] = plan.parts[j]
        sample = chain.state.sample(part)
        Z = plan.layout.code(chain.state.matrix)[:, part.training_rows]
        direct = Sample.of(Z[part.slots], Z[plan.layout.columns[j].slots[0]])
        np.testing.assert_allclose(sample.cross_products, direct.cross_products, atol=1e-9)
        np.testing.assert_allclose(sample.Z, direct.Z)


def test_a_bootstrap_draw_has_the_sandwich_variance():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(2, 300))
    y = Z[0] + Z[0] ** 2 * rng.normal(size=300)
    sample = Sample.of(Z, y)
    slopes = []
    for _ in range(1500):
        model = LeastSquares(sample)
        model.draw_by_bootstrap(sample, rng.multinomial(300, np.full(300, 1 / 300)))
        slopes.append(model.slopes)
    fit = sm.OLS(y, sm.add_constant(Z.T)).fit(cov_type="HC1")
    np.testing.assert_allclose(LeastSquares(sample).slopes, fit.params[1:])
    np.testing.assert_allclose(np.std(slopes, axis=0), fit.bse[1:], rtol=0.06)

"""Random tables that cross the imputer's features, against what must hold for all of them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

from sksmi import MultipleImputer, PooledEstimator
from sksmi.exceptions import ImputationWarning
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, LINEAR, POISSON, quick


def with_product(n=2000):
    rng = np.random.default_rng(0)
    a, b, h, noise = rng.normal(size=(4, n))
    table = pd.DataFrame({"a": a, "b": b, "h": h, "y": a * b / 2 + noise})
    return table.mask(rng.random((n, 4)) < [0.4, 0, 0.1, 0])


@pytest.mark.parametrize("tree", [True, False])
def test_an_estimator_draws_only_its_own_column(tree):
    estimator = DecisionTreeRegressor(max_depth=3) if tree else LINEAR
    imputer = quick(3, method={"h": "bootstrap"}, estimator=estimator, max_iter=5)
    pooled = PooledEstimator(LINEAR, formula="y ~ a * b", imputer=imputer).fit(with_product())
    assert pooled.summary().loc["a:b", "estimate"] == pytest.approx(0.5, abs=0.07)
    assert pooled.imputer_.methods_ == {"a": "model", "b": "normal", "h": "bootstrap"}
    with pytest.warns(ImputationWarning, match="lacks the interactions"):
        PooledEstimator(LINEAR, formula="y ~ a * b").fit(
            imputer.fit_transform(with_product(400), "y")
        ).summary()


def test_passthrough_does_not_take_a_column_out_of_the_model_and_says_so():
    table = with_product(200).assign(id=np.arange(200))
    imputer = quick(passthrough=["id"])
    with pytest.warns(ImputationWarning, match="passthrough has 'id', which the model still uses"):
        PooledEstimator(LINEAR, imputer=imputer).fit(table, "y").summary()


def test_a_level_without_y_is_named_and_gets_ordinary_values():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": rng.choice(list("abc"), 300), "y": rng.gamma(3, 400, 300)})
    table.loc[:2] = "d", np.nan
    with pytest.warns(ImputationWarning, match="never observed where 'g' is 'd'"):
        imputations = quick(20, model=ALL_MODELS["gamma"], formula="y ~ g").fit_transform(table)
    assert 800 < np.mean([imputed.y[:3] for imputed in imputations.datasets]) < 1600


def test_a_stratum_with_missing_values_is_filled():
    rng = np.random.default_rng(0)
    stage = np.arange(900) % 3
    table = pd.DataFrame({"x": stage + rng.normal(size=900), "stage": np.array(list("abc"))[stage]})
    table = table.assign(t=rng.exponential(np.exp(-table.x / 2)), event=True)
    incomplete = table.assign(
        stage=table.stage.mask(rng.random(900) < 0.3), x=table.x.mask(rng.random(900) < 0.2)
    )
    model = CoxRegression(strata="stage")
    imputations = quick(model=model, formula="Surv(t, event) ~ x").fit_transform(incomplete)
    assert (imputations.datasets[0].stage == table.stage)[incomplete.stage.isna()].mean() > 0.4
    summary = PooledEstimator(model, formula="Surv(t, event) ~ x").fit(imputations).summary()
    assert summary.loc["x", "estimate"] == pytest.approx(0.5, abs=0.1)


def test_many_levels_are_weighed_by_y_in_little_memory():
    rng = np.random.default_rng(0)
    level = np.arange(3000) % 100
    table = pd.DataFrame(
        {"g": pd.Categorical(level), "y": rng.poisson(np.where(level < 50, 1, 12))}
    )
    is_missing = rng.random(3000) < 0.3
    tracemalloc.start()
    imputer = MultipleImputer(2, max_iter=2, model=POISSON, random_state=0)
    imputed = imputer.fit_transform(table.assign(g=table.g.mask(is_missing)), "y").datasets[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ((imputed.g.astype(int) < 50) == (level < 50))[
        is_missing
    ].mean() > 0.9 and peak < 60 * 2**20


def test_a_job_that_cannot_fit_is_refused_at_once():
    codes = np.arange(600_000) % 480
    table = pd.DataFrame({"g": pd.Categorical(codes), "x": np.where(codes % 7, codes**0.5, np.nan)})
    with pytest.raises(ValueError, match=r"cells of working memory.*Group the levels"):
        quick().fit(table)

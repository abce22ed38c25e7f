"""Clustered tables, against closed forms and statsmodels' mixed models."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit

from sksmi import PooledEstimator, SurveyDesign
from sksmi._impute.columns.clusters import Clustering
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, POISSON, quick

RNG = np.random.default_rng(0)
SCHOOL = np.repeat(np.arange(60), 20)
BUDGET, EFFECT = RNG.normal(size=(2, 60))[:, SCHOOL]
WHOLE = pd.DataFrame({"school": SCHOOL, "budget": BUDGET, "x": RNG.normal(size=1200)})
WHOLE["kind"] = np.array(["private", "public", "church"])[SCHOOL % 3]
WHOLE["y"] = WHOLE["x"] + BUDGET + EFFECT + RNG.normal(size=1200)
WHOLE["passed"] = 1.0 * (RNG.random(1200) < expit(2 * RNG.normal(size=60)[SCHOOL]))
HALF = RNG.random(1200) < 0.5


def between(values):
    return pd.Series(np.asarray(values, dtype=float)).groupby(SCHOOL).mean().var()


def test_effects_are_drawn_from_the_posterior_of_a_mixed_model():
    fit = smf.mixedlm("y ~ x", WHOLE, groups="school").fit()
    Z = WHOLE[["x"]].to_numpy().T
    clustering = Clustering(SCHOOL)
    y = WHOLE["y"].to_numpy()
    rng = np.random.default_rng(1)
    draws = [clustering.effects(Z, y, np.arange(1200), 0, rng) for _ in range(100)]
    effects, spreads = (y.std() * np.array(values)[:, 0] for values in zip(*draws, strict=True))
    expected = [values.iloc[0] for values in fit.random_effects.values()]
    np.testing.assert_allclose(effects.mean(axis=0), expected, atol=0.12)
    assert np.mean(spreads**2) == pytest.approx(fit.cov_re.iloc[0, 0], rel=0.1)
    within = (effects.T - effects.mean(axis=1)).var(axis=1).mean()
    assert within == pytest.approx(fit.scale / 20, rel=0.15)


@pytest.mark.parametrize("column", ["y", "passed"])
def test_the_variance_between_clusters_is_kept(column):
    incomplete = WHOLE.assign(**{column: WHOLE[column].mask(HALF)})
    kept = [
        between(c[column]) for c in quick(8, cluster="school").fit_transform(incomplete).datasets
    ]
    lost = between(quick(passthrough="school").fit_transform(incomplete).datasets[0][column])
    assert np.mean(kept) == pytest.approx(between(WHOLE[column]), rel=0.1)
    assert lost < 0.8 * between(WHOLE[column])


@pytest.mark.parametrize("formula", [None, "y ~ x * budget + kind"])
def test_a_column_of_the_clusters_is_drawn_once_for_each(formula):
    lacking = (SCHOOL < 15) | (np.arange(1200) % 20 == 0)
    incomplete = WHOLE.assign(
        budget=WHOLE["budget"].mask(lacking), kind=WHOLE["kind"].mask(lacking)
    )
    imputer = quick(4, cluster="school", formula=formula)
    imputations = imputer.fit_transform(incomplete.set_index("school")).datasets
    for imputed in imputations:
        assert imputed.groupby("school")[["budget", "kind"]].nunique().max().tolist() == [1, 1]
        np.testing.assert_array_equal(imputed["budget"][SCHOOL >= 15], BUDGET[SCHOOL >= 15])
    mean = np.mean([imputed["budget"][SCHOOL < 15] for imputed in imputations], axis=0)
    assert np.corrcoef(mean, BUDGET[SCHOOL < 15])[0, 1] > 0.3
    assert imputer.summary().loc[["budget", "x"], "level"].tolist() == ["cluster", "row"]


def test_new_rows_share_a_known_clusters_effects_and_draw_those_of_a_new_one():
    imputer = quick(6, cluster="school").fit(WHOLE.assign(y=WHOLE["y"].mask(HALF)))
    known = imputer.transform(WHOLE.assign(y=np.nan, school=SCHOOL.astype(str))).datasets[0]
    assert np.corrcoef(known["y"] - WHOLE["x"] - BUDGET, EFFECT)[0, 1] > 0.55
    rows = WHOLE.assign(y=np.nan, school=SCHOOL + 100)
    new = imputer.transform(rows).datasets
    residuals = [smf.ols("y ~ x + budget + kind + passed", imputed).fit().resid for imputed in new]
    assert np.mean([between(values) for values in residuals]) == pytest.approx(
        between(EFFECT), rel=0.35
    )
    assert imputer.transform(rows[7:8]).datasets[0]["y"].iloc[0] == pytest.approx(new[0]["y"][7])
    for values, is_known in ((WHOLE, True), (rows, False)):
        imputed = imputer.transform(values.assign(budget=np.nan)).datasets[0]
        assert imputed.groupby("school")["budget"].nunique().max() == 1
        assert np.allclose(imputed["budget"], BUDGET) == is_known


@pytest.mark.parametrize("model", [LINEAR, POISSON])
def test_inside_fit_the_design_gives_the_clusters(model):
    whole = (
        WHOLE
        if model is LINEAR
        else WHOLE.assign(
            y=np.random.default_rng(0).poisson(np.exp(0.3 * WHOLE["x"] + 0.6 * EFFECT))
        )
    )
    whole = whole.assign(region=SCHOOL // 10, psu=SCHOOL % 10).drop(columns="school")
    incomplete = whole.assign(y=whole["y"].mask(HALF))
    design = SurveyDesign("psu", "region")
    pooled = PooledEstimator(
        model, formula="y ~ x + budget", cov=design, imputer=quick(8, max_iter=5)
    )
    errors = (
        pooled.fit([whole] * 2).summary()["std_error"],
        pooled.fit(incomplete).summary()["std_error"],
    )
    assert 0.95 < errors[1]["budget"] / errors[0]["budget"] < 1.25
    assert np.isfinite(
        pooled.predict(incomplete[["x", "budget"]].mask(incomplete[["x", "budget"]] > 1))
    ).all()


def test_replicate_weights_hide_the_clusters_unless_the_imputer_is_given_them():
    weights = pd.DataFrame({f"r{i}": 1.0 * (i != SCHOOL % 6) for i in range(6)})
    incomplete = WHOLE.assign(y=WHOLE["y"].mask(HALF), **weights)
    design = SurveyDesign(replicate_weights=list(weights), scale=5 / 6)
    pooled = PooledEstimator(LINEAR, formula="y ~ x", cov=design, imputer=quick())
    with pytest.warns(ImputationWarning, match="does not know the design's clusters"):
        pooled.fit(incomplete)
    pooled.set_params(imputer__cluster="school").fit(incomplete)


def test_bad_clusters():
    with pytest.raises(ValueError, match="cluster column 'school' has missing values"):
        quick(cluster="school").fit(WHOLE.assign(school=WHOLE["school"].mask(HALF)))
    with pytest.raises(ValueError, match="outermost first, but 'kind' contains"):
        quick(cluster=["school", "kind"]).fit(WHOLE)

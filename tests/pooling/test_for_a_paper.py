"""Monte Carlo errors, complete cases, and honest scores on the copies."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from sksmi import PooledEstimator, StackedMITest, SurveyDesign
from sksmi.devices import Wald
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, LINEAR, make_copies, make_frames, make_incomplete, quick

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
ENDS = ["estimate", "ci_low", "ci_high"]
COMPLETE = [f"complete_{key}" for key in ENDS]


def test_mc_error_is_the_standard_error_of_the_mean_over_copies():
    copies, y = make_copies()
    copies = [np.column_stack([c[:, 0], c]) for c in copies]
    slopes = [np.linalg.lstsq(np.c_[np.ones(200), c[:, 1:]], y, rcond=None)[0] for c in copies]
    found = PooledEstimator(LINEAR).fit(copies, y).summary(mc_error=True)["mc_error"]
    assert_allclose(found, np.insert(np.std(slopes, axis=0, ddof=1) / 2, 2, np.nan))


@pytest.mark.parametrize("family", ["logistic", "multinomial", "poisson", "cox", "ordinal"])
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_complete_cases_are_the_rows_that_no_copy_differs_in(family, cov):
    frames, y = make_frames(family)
    same = np.all([(f == frames[0]).all(axis=1) for f in frames], axis=0)
    model, weights = PooledEstimator(ALL_MODELS[family], cov=cov), np.arange(200) % 3
    weights = weights if cov == "robust" else np.ones(200)
    expected = model.fit(frames[0][same], y[same], sample_weight=weights[same])
    expected = expected.summary(0.9, exponentiate=True)
    found = model.fit(frames, y, sample_weight=weights)
    found = found.summary(0.9, exponentiate=True, complete_cases=True)
    assert_allclose(found[COMPLETE], expected[ENDS], rtol=1e-6)
    assert found.columns.name.endswith(f"; {np.sum(same * weights > 0)} complete cases")


@pytest.mark.parametrize("formula", ["y ~ a * b + g", "y ~ 0 + g + b", "np.exp(y / 9) ~ b"])
def test_complete_cases_against_statsmodels(formula):
    X, y = make_incomplete()
    table = X.assign(y=np.where(np.arange(200) % 9, y, np.nan))
    found = PooledEstimator(LINEAR, formula=formula, imputer=quick()).fit(table)
    found, fit = found.summary(complete_cases=True), smf.ols(formula, table).fit()
    expected = pd.concat([fit.params, fit.conf_int()], axis=1)
    assert_allclose(found[COMPLETE], expected.loc[found.index])
    assert found.attrs["n_complete_cases"] == fit.nobs


def test_complete_cases_keep_the_pooled_scale_and_the_design():
    frames, y = make_frames()
    frames = [f[["a", "d"]].assign(site=np.arange(200) // 5) for f in frames]
    same, design = frames[0]["d"] == frames[1]["d"], SurveyDesign(cluster="site")
    model = PooledEstimator(make_pipeline(StandardScaler(), LINEAR), cov=design).fit(frames, y)
    scaler, first = model.estimators_[0][0], frames[0]
    scaled = first.assign(**dict(zip("ad", scaler.transform(first[["a", "d"]]).T, strict=True)))
    domain = PooledEstimator(LINEAR, cov=design).fit(scaled, y, sample_weight=1 * same)
    assert_allclose(model.summary(complete_cases=True)[COMPLETE], domain.summary()[ENDS])


def test_complete_cases_say_what_they_cannot_tell():
    frames, y = make_frames()
    level = np.where(frames[0]["d"] != frames[1]["d"], "first", np.where(y > 0, "p", "q"))
    model = PooledEstimator(LINEAR, formula="d + h").fit([f.assign(h=level) for f in frames], y)
    found = model.summary(complete_cases=True)["complete_estimate"]
    assert found.dropna().index.tolist() == ["d"]
    model.set_params(formula=None).fit([f.assign(a=f["a"] + i) for i, f in enumerate(frames)], y)
    assert model.summary()["estimate"].notna().all()
    with pytest.raises(ValueError, match="on the 0 complete cases"):
        model.summary(complete_cases=True)


@pytest.mark.parametrize("estimator", [LINEAR, Ridge()])
def test_copies_that_read_y_are_scored_one_by_one(estimator):
    X, y = make_incomplete()
    copies = quick(5).fit_transform(X, y)
    model = PooledEstimator(estimator).fit(copies, y)
    expected = np.mean([r2_score(y, model.predict(copy)) for copy in copies.datasets])
    assert model.score(copies, y) == pytest.approx(expected)
    assert model.score(list(copies.datasets), y) == pytest.approx(expected)
    assert r2_score(y, model.predict(copies)) > expected + 0.02
    pipeline = make_pipeline(quick(), model).fit(X, y)  # which imputes new rows without y
    assert pipeline.score(X, y) == pytest.approx(r2_score(y, pipeline.predict(X)))


@pytest.mark.filterwarnings("ignore:Under Efron")
def test_a_row_whose_stratum_was_imputed_is_no_complete_case():
    frames, y = make_frames("cox")
    same = np.all([f["g"] == frames[0]["g"] for f in frames], axis=0)
    model = PooledEstimator(CoxRegression(strata="g")).fit([f[["a", "g"]] for f in frames], y)
    assert model.summary(complete_cases=True).attrs["n_complete_cases"] == same.sum()


@pytest.mark.parametrize(
    "step", [lambda t: t, lambda t: t.sort_values("x"), lambda t: t[t["x"] > -1]]
)
@pytest.mark.parametrize("terms", ["a", "s"])
def test_map_remembers_the_holes_on_which_copies_agree(step, terms):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(1.0 * (rng.random((300, 2)) < 0.12), columns=["a", "b"])
    d = d.mask(rng.random((300, 2)) < 0.25).assign(x=rng.normal(size=300), y=rng.normal(size=300))
    copies = quick(5).fit_transform(d).map(lambda t: step(t).eval("s = a + b"))
    table = PooledEstimator(LINEAR, formula=f"y ~ {terms}").fit(copies).summary(complete_cases=True)
    assert table.attrs["n_complete_cases"] == step(d).eval("s = a + b")[terms].count()


def test_a_column_that_a_pipeline_drops_costs_no_complete_case():
    frames, y = make_frames()
    model = make_pipeline(make_column_transformer(("passthrough", ["a", "c"])), LINEAR)
    found = PooledEstimator(model).fit(frames, y).summary(complete_cases=True)
    rows = frames[0].assign(y=y)[frames[0]["c"] == frames[1]["c"]]
    assert_allclose(found["complete_estimate"], smf.ols("y ~ a + c", rows).fit().params)


@pytest.mark.parametrize("family", ["logistic", "multinomial"])
def test_classes_are_in_sorted_order_on_every_route(family):
    copies, y = make_copies(family)
    text, model = np.array(["low", "high", "mid"])[y], ALL_MODELS[family]
    found, expected = (
        (
            PooledEstimator(model).fit(copies, own).summary(complete_cases=True)[COMPLETE],
            StackedMITest(model, Wald(0, value=0.3), method="adaptive").fit(copies, own).D_,
        )
        for own in (pd.Categorical(text, ["mid", "low", "high"]), text)
    )
    assert_allclose(found[0], expected[0])
    assert found[1] == pytest.approx(expected[1])


def test_a_row_whose_offset_was_imputed_is_no_complete_case():
    rng = np.random.default_rng(0)
    x, offset, y = rng.normal(size=(3, 80))
    gaps = np.arange(80) % 4 == 0
    copies = [pd.DataFrame({"x": x, "o": offset + gaps * rng.normal(size=80)}) for _ in range(3)]
    found = PooledEstimator(LINEAR).fit(copies, y, offset="o").summary(complete_cases=True)
    expected = sm.OLS((y - offset)[~gaps], sm.add_constant(x[~gaps])).fit()
    assert_allclose(found["complete_estimate"], expected.params)


def test_imputed_classes_are_sorted_with_the_observed_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    events = [x + noise > 0 for noise in rng.logistic(size=(3, 100))]
    events[1][30:] = events[2][30:] = events[0][30:]
    labels = [pd.Categorical(np.where(own, "yes", "no"), ["yes", "no"]) for own in events]
    copies = [pd.DataFrame({"x": x, "y": own}) for own in labels]
    found = PooledEstimator(LogisticRegression(C=np.inf)).fit(copies, "y").coef_
    expected = [sm.Logit(own, sm.add_constant(x)).fit(disp=0).params[1] for own in events]
    assert_allclose(found, np.mean(expected), rtol=1e-5)


def test_a_step_that_joins_columns_has_its_complete_cases():
    frames, y = make_frames()
    frames = [f[["c"]].assign(top=f["c"] + np.exp(f["a"])) for f in frames]
    gap = FunctionTransformer(lambda d: np.log(d[["top"]].to_numpy() - d[["c"]].to_numpy()))
    model = make_pipeline(gap, PolynomialFeatures(1, include_bias=False), LINEAR)
    found = PooledEstimator(model).fit(frames, y).summary(complete_cases=True)
    assert found.attrs["n_complete_cases"] == np.sum(frames[0]["c"] == frames[1]["c"])

"""Monte Carlo errors, complete cases, and honest scores on the imputations."""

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
from tests.helpers import ALL_MODELS, LINEAR, make_frames, make_imputations, make_incomplete, quick

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
ESTIMATES = ["estimate", "ci_low", "ci_high"]
COMPLETE = [f"complete_{key}" for key in ESTIMATES]


def test_mc_error_is_the_standard_error_of_the_mean_over_imputations():
    imputations, y = make_imputations()
    imputations = [np.column_stack([c[:, 0], c]) for c in imputations]
    slopes = [np.linalg.lstsq(np.c_[np.ones(200), c[:, 1:]], y, rcond=None)[0] for c in imputations]
    actual = PooledEstimator(LINEAR).fit(imputations, y).summary(mc_error=True)["mc_error"]
    assert_allclose(actual, np.insert(np.std(slopes, axis=0, ddof=1) / 2, 2, np.nan))


@pytest.mark.parametrize("family", ["logistic", "multinomial", "poisson", "cox", "ordinal"])
@pytest.mark.parametrize("cov", ["model", "robust"])
def test_complete_cases_are_the_rows_that_no_imputation_differs_in(family, cov):
    frames, y = make_frames(family)
    same = np.all([(f == frames[0]).all(axis=1) for f in frames], axis=0)
    model = PooledEstimator(ALL_MODELS[family], cov=cov)
    weights = np.arange(200) % 3
    weights = weights if cov == "robust" else np.ones(200)
    expected = model.fit(frames[0][same], y[same], sample_weight=weights[same])
    expected = expected.summary(0.9, exponentiate=True)
    actual = model.fit(frames, y, sample_weight=weights)
    actual = actual.summary(0.9, exponentiate=True, complete_cases=True)
    assert_allclose(actual[COMPLETE], expected[ESTIMATES], rtol=1e-6)
    assert actual.columns.name.endswith(f"; {np.sum(same * weights > 0)} complete cases")


@pytest.mark.parametrize("formula", ["y ~ a * b + g", "y ~ 0 + g + b", "np.exp(y / 9) ~ b"])
def test_complete_cases_against_statsmodels(formula):
    X, y = make_incomplete()
    table = X.assign(y=np.where(np.arange(200) % 9, y, np.nan))
    actual = PooledEstimator(LINEAR, formula=formula, imputer=quick()).fit(table)
    actual = actual.summary(complete_cases=True)
    fit = smf.ols(formula, table).fit()
    expected = pd.concat([fit.params, fit.conf_int()], axis=1)
    assert_allclose(actual[COMPLETE], expected.loc[actual.index])
    assert actual.attrs["n_complete_cases"] == fit.nobs


def test_complete_cases_keep_the_pooled_scale_and_the_design():
    frames, y = make_frames()
    frames = [f[["a", "d"]].assign(site=np.arange(200) // 5) for f in frames]
    same = frames[0]["d"] == frames[1]["d"]
    design = SurveyDesign(cluster="site")
    model = PooledEstimator(make_pipeline(StandardScaler(), LINEAR), cov=design).fit(frames, y)
    scaler = model.estimators_[0][0]
    first = frames[0]
    scaled = first.assign(**dict(zip("ad", scaler.transform(first[["a", "d"]]).T, strict=True)))
    domain = PooledEstimator(LINEAR, cov=design).fit(scaled, y, sample_weight=1 * same)
    assert_allclose(model.summary(complete_cases=True)[COMPLETE], domain.summary()[ESTIMATES])


def test_complete_cases_give_the_reason_for_what_they_cannot_estimate():
    frames, y = make_frames()
    level = np.where(frames[0]["d"] != frames[1]["d"], "first", np.where(y > 0, "p", "q"))
    model = PooledEstimator(LINEAR, formula="d + h").fit([f.assign(h=level) for f in frames], y)
    actual = model.summary(complete_cases=True)["complete_estimate"]
    assert actual.dropna().index.tolist() == ["d"]
    model.set_params(formula=None).fit([f.assign(a=f["a"] + i) for i, f in enumerate(frames)], y)
    assert model.summary()["estimate"].notna().all()
    with pytest.raises(ValueError, match="on the 0 complete cases"):
        model.summary(complete_cases=True)


@pytest.mark.parametrize("estimator", [LINEAR, Ridge()])
def test_imputations_that_read_y_are_scored_one_by_one(estimator):
    X, y = make_incomplete()
    imputations = quick(5).fit_transform(X, y)
    model = PooledEstimator(estimator).fit(imputations, y)
    expected = np.mean(
        [r2_score(y, model.predict(imputation)) for imputation in imputations.datasets]
    )
    assert model.score(imputations, y) == pytest.approx(expected)
    assert model.score(list(imputations.datasets), y) == pytest.approx(expected)
    assert r2_score(y, model.predict(imputations)) > expected + 0.02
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
def test_map_remembers_the_missing_values_on_which_imputations_agree(step, terms):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(1.0 * (rng.random((300, 2)) < 0.12), columns=["a", "b"])
    d = d.mask(rng.random((300, 2)) < 0.25).assign(x=rng.normal(size=300), y=rng.normal(size=300))
    imputations = quick(5).fit_transform(d).map(lambda t: step(t).eval("s = a + b"))
    table = (
        PooledEstimator(LINEAR, formula=f"y ~ {terms}")
        .fit(imputations)
        .summary(complete_cases=True)
    )
    assert table.attrs["n_complete_cases"] == step(d).eval("s = a + b")[terms].count()


def test_a_column_that_a_pipeline_drops_costs_no_complete_case():
    frames, y = make_frames()
    model = make_pipeline(make_column_transformer(("passthrough", ["a", "c"])), LINEAR)
    actual = PooledEstimator(model).fit(frames, y).summary(complete_cases=True)
    rows = frames[0].assign(y=y)[frames[0]["c"] == frames[1]["c"]]
    assert_allclose(actual["complete_estimate"], smf.ols("y ~ a + c", rows).fit().params)


@pytest.mark.parametrize("family", ["logistic", "multinomial"])
def test_classes_are_in_sorted_order_on_every_route(family):
    imputations, y = make_imputations(family)
    text = np.array(["low", "high", "mid"])[y]
    model = ALL_MODELS[family]
    actual, expected = (
        (
            PooledEstimator(model).fit(imputations, labels).summary(complete_cases=True)[COMPLETE],
            StackedMITest(model, Wald(0, value=0.3), method="adaptive").fit(imputations, labels).D_,
        )
        for labels in (pd.Categorical(text, ["mid", "low", "high"]), text)
    )
    assert_allclose(actual[0], expected[0])
    assert actual[1] == pytest.approx(expected[1])


def test_a_row_whose_offset_was_imputed_is_no_complete_case():
    rng = np.random.default_rng(0)
    x, offset, y = rng.normal(size=(3, 80))
    missing_mask = np.arange(80) % 4 == 0
    imputations = [
        pd.DataFrame({"x": x, "o": offset + missing_mask * rng.normal(size=80)}) for _ in range(3)
    ]
    actual = PooledEstimator(LINEAR).fit(imputations, y, offset="o").summary(complete_cases=True)
    expected = sm.OLS((y - offset)[~missing_mask], sm.add_constant(x[~missing_mask])).fit()
    assert_allclose(actual["complete_estimate"], expected.params)


def test_imputed_classes_are_sorted_with_the_observed_ones():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    events = [x + noise > 0 for noise in rng.logistic(size=(3, 100))]
    events[1][30:] = events[2][30:] = events[0][30:]
    labels = [pd.Categorical(np.where(event, "yes", "no"), ["yes", "no"]) for event in events]
    imputations = [pd.DataFrame({"x": x, "y": y}) for y in labels]
    actual = PooledEstimator(LogisticRegression(C=np.inf)).fit(imputations, "y").coef_
    expected = [sm.Logit(event, sm.add_constant(x)).fit(disp=0).params[1] for event in events]
    assert_allclose(actual, np.mean(expected), rtol=1e-5)


def test_a_step_that_joins_columns_has_its_complete_cases():
    frames, y = make_frames()
    frames = [f[["c"]].assign(top=f["c"] + np.exp(f["a"])) for f in frames]
    difference = FunctionTransformer(lambda d: np.log(d[["top"]].to_numpy() - d[["c"]].to_numpy()))
    model = make_pipeline(difference, PolynomialFeatures(1, include_bias=False), LINEAR)
    actual = PooledEstimator(model).fit(frames, y).summary(complete_cases=True)
    assert actual.attrs["n_complete_cases"] == np.sum(frames[0]["c"] == frames[1]["c"])

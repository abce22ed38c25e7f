"""Each column is what the analysis says that it is."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import Normalizer, StandardScaler

from sksmi import (
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseSMISelector,
    SurveyDesign,
)
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning
from sksmi.models import CoxRegression, OrdinalRegression
from sksmi.plotting import ChainTraceDisplay, ImputedValuesDisplay
from tests.helpers import LINEAR, LOGISTIC, make_imputations, make_incomplete, quick

RNG = np.random.default_rng(0)
FULL = pd.DataFrame(RNG.normal(size=(450, 2)), columns=["x", "u"])
FULL["y"] = 2 * FULL["x"] + RNG.normal(size=450)
INCOMPLETE = FULL.assign(x=FULL["x"].mask(RNG.random(450) < 0.6))
"""No honest R² can pass 0.4 × 0.8 by much."""
WITHOUT_Y = make_column_transformer(("passthrough", ["x", "u"]))


@pytest.mark.parametrize(
    ("steps", "y"),
    [
        ([quick(5), PooledEstimator(LINEAR, formula="y ~ x + u")], None),
        ([quick(5), PooledEstimator(Ridge(), formula="y ~ x + u")], None),
        (
            [
                quick(5),
                StackedTransformer(StandardScaler()),
                PooledEstimator(LINEAR, formula="y ~ x"),
            ],
            None,
        ),
        ([quick(5), StackedTransformer(WITHOUT_Y), PooledEstimator(LINEAR)], INCOMPLETE["y"]),
        ([PooledEstimator(make_pipeline(WITHOUT_Y, LINEAR), imputer=quick(5))], INCOMPLETE["y"]),
        ([PooledEstimator(LINEAR, formula="x + u", imputer=quick(5))], np.arcsinh(INCOMPLETE["y"])),
        ([quick(5), PooledEstimator(LINEAR, formula="x + u")], np.arcsinh(INCOMPLETE["y"])),
    ],
)
def test_cross_validation_is_honest_and_silent(steps, y):
    scores = cross_val_score(make_pipeline(*steps), INCOMPLETE, y, cv=3, error_score="raise")
    assert 0.1 < scores.mean() < 0.4


def test_held_out_rows_that_were_filled_from_their_outcome_draw_a_warning():
    for imputations, formula, y in [
        (quick().fit_transform(INCOMPLETE), "y ~ x", None),
        (quick().fit_transform(INCOMPLETE[["x"]], INCOMPLETE["y"]), None, INCOMPLETE["y"][:300]),
    ]:
        model = PooledEstimator(LINEAR, formula=formula).fit(imputations[:300], y)
        model.predict(imputations[:20])
        model.predict(list(imputations[300:].datasets))
        with pytest.warns(ImputationWarning, match="filled from their own outcome"):
            model.predict(pickle.loads(pickle.dumps(imputations[300:])))


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
def test_rows_outside_a_subpopulation_may_hold_anything_but_stay_in_the_design():
    inside = FULL["u"] > 0
    frame = FULL.assign(w=1.0 * inside, pay=np.exp(FULL["y"]) * inside, o=FULL["u"].where(inside))
    model = PooledEstimator(LINEAR, formula="np.log(pay) ~ x", cov=SurveyDesign())
    table = model.fit(frame, sample_weight="w", offset="o").summary()
    expected = smf.ols("I(y - u) ~ x", FULL[inside]).fit(cov_type="HC0")
    np.testing.assert_allclose(table["estimate"], expected.params)
    np.testing.assert_allclose(table["std_error"], expected.bse * np.sqrt(450 / 449))
    with pytest.raises(ValueError, match="give them weight zero"):
        model.fit(frame.assign(w=frame["w"].where(inside)), sample_weight="w")


def test_counts_under_efrons_ties_draw_a_warning():
    frame = FULL.assign(time=np.ceil(np.exp(-FULL["y"] / 3)), event=True, n=np.arange(450) % 3)
    frame = frame.drop(columns="y")
    with pytest.warns(SMIWarning, match="Efron"):
        CoxRegression().fit(frame, ("time", "event"), "n")
    CoxRegression(ties="breslow").fit(frame, ("time", "event"), "n")
    CoxRegression().fit(frame, ("time", "event"), frame["n"] > 0)


def test_a_derived_column_is_in_the_model_whether_or_not_anything_is_missing():
    imputer = quick(derived={"xu": lambda d: d.x * d.u})
    X = FULL[["x", "u"]]
    with pytest.warns(CompleteDataWarning):
        assert StackedMITest(LINEAR, imputer=imputer).fit(X, FULL["y"]).k_ == 3
    for table in (X, INCOMPLETE[["x", "u"]]):
        model = PooledEstimator(LINEAR, imputer=imputer).fit(table, FULL["y"])
        by_hand = model.intercept_ + X.assign(xu=X["x"] * X["u"]) @ model.coef_
        np.testing.assert_allclose(model.predict(X), by_hand)


def test_a_pipelines_categories_get_the_same_dummies_in_the_table_and_in_predictions():
    X = pd.DataFrame({"x": FULL["x"], "sex": pd.Categorical(1 + (FULL["u"] > 0))})
    scaler = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough")
    steps = make_pipeline(scaler.set_output(transform="pandas"), LINEAR)
    pooled = PooledEstimator(steps).fit([X, X], FULL["y"])
    expected = clone(steps).fit(X, FULL["y"])
    np.testing.assert_allclose(pooled.predict(X), expected.predict(X))
    np.testing.assert_allclose(pooled.estimators_[0].predict(X), expected.predict(X))


def test_a_step_that_mixes_columns_is_refused_even_if_it_keeps_their_names():
    with pytest.raises(ValueError, match="changes the columns"):
        StepwiseSMISelector(make_pipeline(Normalizer(), LINEAR)).fit([FULL] * 2, "y")


def test_a_separating_flag_leaves_the_other_rows_as_they_were():
    X = FULL[["x", "u"]] * [2000, 0.05] + [2500, 7]
    y = FULL["y"] > 0
    flagged = PooledEstimator(LOGISTIC).fit([X.assign(flag=X.index == 0)] * 2, y)
    expected = smf.logit("y ~ x + u", X.assign(y=1 * y)[1:]).fit(disp=0).predict()
    np.testing.assert_allclose(
        flagged.predict_proba(X.assign(flag=False)[1:])[:, 1], expected, 1e-6
    )
    with pytest.raises(ValueError, match="separation"):
        flagged.summary()


@pytest.mark.parametrize("model", [LINEAR, Ridge()])
def test_sparse_columns(model):
    pooled = PooledEstimator(model, imputer=quick())
    dense = pooled.fit(INCOMPLETE, "y").coef_
    np.testing.assert_allclose(
        pooled.fit(INCOMPLETE.astype(pd.SparseDtype(float)), "y").coef_, dense
    )


def test_ordinal_outcomes_from_cut_and_of_two_words():
    X = FULL[["x"]]
    y = pd.cut(FULL["y"], [-20, -1, 1, 20])
    for model in (OrdinalRegression(), PooledEstimator(OrdinalRegression())):
        assert model.fit(X, y).score(X, y) == np.mean(model.predict(X) == np.asarray(y)) > 0.6
    with pytest.warns(SMIWarning, match="order is not known"):
        OrdinalRegression().fit(X, np.where(FULL["y"] > 0, "high", "low"))


def test_a_pooled_estimator_shows_its_imputer_and_its_coefficients():
    X, y = make_incomplete()
    pooled = PooledEstimator(LINEAR, imputer=quick(4)).fit(X, y)
    np.testing.assert_allclose([pooled.intercept_, *pooled.coef_], pooled.summary()["estimate"])
    assert pooled.imputer_.transform(X).n_imputations == 4
    assert ChainTraceDisplay.from_estimator(pooled, "b").means.shape == (4, 2)
    assert ImputedValuesDisplay.from_estimator(pooled, "g").levels == list("uvw")
    with pytest.raises(ValueError, match="holds no MultipleImputer"):
        ChainTraceDisplay.from_estimator(PooledEstimator(LINEAR).fit(*make_imputations()))
    assert not hasattr(PooledEstimator(LINEAR), "coef_")


def test_another_librarys_imputer_fills_new_rows_too():
    with pytest.warns(ImputationWarning, match="deterministic"):
        pooled = PooledEstimator(LINEAR, imputer=SimpleImputer()).fit(INCOMPLETE, "y")
    X = INCOMPLETE[["x", "u"]]
    expected = make_pipeline(SimpleImputer(), clone(LINEAR)).fit(X, INCOMPLETE["y"]).predict(X)
    np.testing.assert_allclose(pooled.predict(INCOMPLETE), expected)
    assert isinstance(pooled.imputer_, SimpleImputer)

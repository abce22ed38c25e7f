"""Predictions, the table and the inner estimator agree."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn import config_context, ensemble, linear_model
from sklearn.base import clone
from sklearn.model_selection import (
    FixedThresholdClassifier,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from sksmi import PooledEstimator, StackedTransformer, StepwiseSMISelector
from sksmi.exceptions import SMIWarning
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    POISSON,
    make_frames,
    make_imputations,
    make_incomplete,
    quick,
)

PENALISED = linear_model.LogisticRegression()


@pytest.mark.parametrize(
    "estimator", [LINEAR, linear_model.Ridge(), PENALISED, GaussianNB(), SVC()], ids=repr
)
def test_on_identical_imputations_the_weights_count_as_in_the_estimator(estimator):
    (X, *_), y = make_imputations("logistic", n=80, effect=1)
    weight = 1 + np.arange(80) % 3
    pooled = PooledEstimator(estimator).fit([X, X], y, sample_weight=weight)
    plain = clone(estimator).fit(X, y, sample_weight=weight)
    np.testing.assert_allclose(pooled.predict(1.1 * X), plain.predict(1.1 * X))


def test_a_threshold_applies_to_the_mean_probability():
    imputations, y = make_imputations("logistic", effect=2)
    pooled = PooledEstimator(FixedThresholdClassifier(PENALISED, threshold=0.8)).fit(imputations, y)
    np.testing.assert_array_equal(
        pooled.predict(imputations), pooled.predict_proba(imputations)[:, 1] >= 0.8
    )


def test_weights_reach_nested_and_routed_steps():
    (X, *_), y = make_imputations()
    weight = np.where(X[:, 0] > 0, 5.0, 1.0)
    nested = make_pipeline(StandardScaler(), make_pipeline(StandardScaler(), linear_model.Ridge()))
    expected = clone(nested).fit(X, y, pipeline__ridge__sample_weight=weight).predict(X)
    np.testing.assert_allclose(
        PooledEstimator(nested).fit([X, X], y, sample_weight=weight).predict(X), expected
    )
    with config_context(enable_metadata_routing=True):
        for last in (linear_model.Ridge(), clone(LINEAR)):
            steps = [step.set_fit_request(sample_weight=True) for step in (StandardScaler(), last)]
            pooled = PooledEstimator(make_pipeline(*steps)).fit([X, X], y, sample_weight=weight)
            np.testing.assert_allclose(pooled.estimators_[0][0].mean_, np.average(X, 0, weight))


@pytest.mark.parametrize(
    ("dtype", "features"),
    [(object, ["g"]), ("category", "from_dtype"), ("category", [4]), ("category", None)],
)
def test_native_categories(dtype, features):
    frames, y = make_frames()
    X = frames[0].astype({"g": dtype})
    model = ensemble.HistGradientBoostingRegressor(max_iter=3, categorical_features=features)
    columns = X if features else pd.get_dummies(X, drop_first=True, dtype=float)
    np.testing.assert_array_equal(
        PooledEstimator(model).fit([X, X], y).predict(X),
        clone(model).fit(columns, y).predict(columns),
    )


@pytest.mark.parametrize("family", ["linear", "logistic", "multinomial", "poisson", "gamma"])
def test_predictions_come_from_the_coefficients_of_the_table(family):
    frames, y = make_frames(family)
    frames = [f.assign(a=3000 + 400 * f["a"], b=f["b"] / 1000) for f in frames]
    pooled = PooledEstimator(MODELS[family]).fit(frames, y)
    design = pd.get_dummies(frames[0], drop_first=True, dtype=float).to_numpy()
    beta = pooled.summary()["estimate"].to_numpy().reshape(-1, 7)
    expected = beta[:, 0] + design @ beta[:, 1:].T
    if family == "multinomial":
        scores = pooled.decision_function(frames[0])
        np.testing.assert_allclose(scores[:, 1:] - scores[:, :1], expected, atol=1e-9)
    else:
        slopes = np.mean([np.ravel(model.coef_) for model in pooled.estimators_], axis=0)
        np.testing.assert_allclose(slopes, beta[0, 1:], rtol=1e-10)


def test_the_table_names_the_event_and_agrees_with_the_decision_function():
    imputations, y = make_imputations("logistic")
    labels = pd.Categorical.from_codes(y, ["well", "sick"])
    pooled = PooledEstimator(LOGISTIC).fit(imputations, labels)
    table = pooled.summary()
    X = imputations[0]
    assert table.attrs.items() >= {
        "event": "well",
        "reference": "sick",
    }.items() and "'well' against" in str(table)
    scores = table["estimate"].iloc[0] + X @ table["estimate"].iloc[1:]
    np.testing.assert_allclose(pooled.decision_function(X), scores)
    np.testing.assert_allclose(pooled.predict_proba(X)[:, 1], expit(scores), atol=0.02)


def test_a_table_that_is_too_large_does_not_stop_the_fit():
    X = np.random.default_rng(0).normal(size=(20, 3000))
    pooled = PooledEstimator(LINEAR).fit([X, X], X[:, 0])
    np.testing.assert_allclose(pooled.predict(X), X[:, 0])
    with pytest.raises(ValueError, match="more columns"):
        pooled.summary()


def test_missing_values_in_new_rows():
    X, y = make_incomplete()
    seen = X.notna().all(axis=1)
    pooled = PooledEstimator(LINEAR, random_state=0).fit(X[seen], y[seen])
    assert pooled.score(X, y) > 0.45
    with pytest.raises(ValueError, match="MultipleImputer"):
        PooledEstimator(LINEAR).fit([X[seen]] * 2, y[seen]).predict(X)


def test_a_missing_y_passes_through_a_pipeline():
    X, y = make_incomplete()
    X = X.drop(columns="g")
    y = np.where(np.arange(200) < 30, np.nan, y)
    steps = (
        StackedTransformer(StandardScaler()),
        StepwiseSMISelector(LINEAR),
        PooledEstimator(LINEAR),
    )
    imputations = quick().fit_transform(X.assign(y=y), "y")
    expected = (
        make_pipeline(*steps)
        .fit(imputations.select(X.columns), imputations.select("y"))[-1]
        .summary()
    )
    for data in ((X.assign(y=y), "y"), (X, y)):
        pipeline = make_pipeline(quick(), *steps).fit(*data)
        assert_frame_equal(pipeline[-1].summary(), expected)
        assert pipeline.predict(X).shape == (200,)
    with pytest.raises(ValueError, match="missing values"):  # not the y that the imputer saw
        PooledEstimator(LINEAR).fit(quick().fit_transform(X, y), y + 1)


def test_offsets_weights_and_degrees_of_freedom_that_differ_between_imputations():
    imputations, y = make_imputations("poisson")
    offsets = [np.full(200, value) for value in (0.0, 0.0, 2.0, 2.0)]
    pooled = PooledEstimator(POISSON).fit(imputations, y, offset=np.zeros(200))
    ratio = pooled.predict(imputations, offset=offsets) / pooled.predict(
        imputations, offset=np.zeros(200)
    )
    np.testing.assert_allclose(ratio, (1 + np.e**2) / 2)
    X = imputations[0]
    weights = [1 * (np.arange(200) < n) for n in (20, 200)]
    assert PooledEstimator(LINEAR).fit([X, X], y, sample_weight=weights).summary()["df"].max() < 15
    with pytest.warns(SMIWarning, match="fractions"):
        PooledEstimator(LINEAR).fit(imputations, y, sample_weight=np.full(200, 1.5)).summary()

"""Predictions, the table and the inner estimator agree."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.special import expit
from sklearn import config_context, ensemble, linear_model
from sklearn.base import clone, is_classifier
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from sksmi import PooledEstimator, StackedTransformer, StepwiseSMISelector
from sksmi.exceptions import SMIWarning
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    POISSON,
    make_copies,
    make_frames,
    make_incomplete,
    quick,
)

PENALISED = linear_model.LogisticRegression()
ESTIMATORS = [
    LINEAR,
    linear_model.Ridge(),
    linear_model.RidgeClassifier(),
    PENALISED,
    GaussianNB(),
    SVC(),
    DecisionTreeClassifier(max_depth=3, random_state=0),
    ensemble.RandomForestRegressor(3, random_state=0),
    TransformedTargetRegressor(linear_model.Ridge(), transformer=StandardScaler()),
    FixedThresholdClassifier(PENALISED, threshold=0.8),
    FixedThresholdClassifier(PENALISED, threshold=0.3, pos_label="no"),
    FixedThresholdClassifier(SVC(), threshold=0.5),
    TunedThresholdClassifierCV(PENALISED, cv=2, thresholds=5),
    GridSearchCV(FixedThresholdClassifier(PENALISED), {"threshold": [0.9]}, cv=2),
    make_pipeline(StandardScaler(), make_pipeline(SplineTransformer(), linear_model.Ridge())),
    make_pipeline(SplineTransformer(3, knots="quantile", include_bias=False), LINEAR),
]


@pytest.mark.filterwarnings("ignore:Estimator .* does not support sample_weight|The scoring")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000), m=st.integers(2, 3), weighted=st.booleans())
def test_on_identical_copies_it_answers_as_the_inner_estimator(estimator, seed, m, weighted):
    (X, *_), y = make_copies(n=80, seed=seed, effect=1)
    y = np.where(y > 0, "yes", "no") if is_classifier(estimator) else y
    plain = type(estimator).__module__.split(".")[1] not in ("pipeline", "model_selection")
    weight = {"sample_weight": 1 + np.arange(80) % 3} if weighted and plain else {}
    pooled, inner = (
        PooledEstimator(estimator).fit([X] * m, y, **weight),
        clone(estimator).fit(X, y, **weight),
    )
    for method in ("predict", "predict_proba", "decision_function"):
        if hasattr(inner, method) and hasattr(pooled, method):
            actual, expected = (getattr(model, method)(1.1 * X) for model in (pooled, inner))
            assert actual.tolist() == (
                pytest.approx(expected.tolist()) if expected.ndim == 1 else expected.tolist()
            )


def test_a_threshold_applies_to_the_mean_probability():
    copies, y = make_copies("logistic", effect=2)
    pooled = PooledEstimator(FixedThresholdClassifier(PENALISED, threshold=0.8)).fit(copies, y)
    np.testing.assert_array_equal(pooled.predict(copies), pooled.predict_proba(copies)[:, 1] >= 0.8)


def test_weights_reach_nested_and_routed_steps():
    (X, *_), y = make_copies()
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
    own = X if features else pd.get_dummies(X, drop_first=True, dtype=float)
    np.testing.assert_array_equal(
        PooledEstimator(model).fit([X, X], y).predict(X), clone(model).fit(own, y).predict(own)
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
    copies, y = make_copies("logistic")
    labels = pd.Categorical.from_codes(y, ["well", "sick"])
    pooled = PooledEstimator(LOGISTIC).fit(copies, labels)
    table, X = pooled.summary(), copies[0]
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


def test_holes_in_new_rows():
    X, y = make_incomplete()
    seen = X.notna().all(axis=1)
    pooled = PooledEstimator(LINEAR, random_state=0).fit(X[seen], y[seen])
    assert pooled.score(X, y) > 0.45
    with pytest.raises(ValueError, match="MultipleImputer"):
        PooledEstimator(LINEAR).fit([X[seen]] * 2, y[seen]).predict(X)


def test_a_missing_y_passes_through_a_pipeline():
    X, y = make_incomplete()
    X, y = X.drop(columns="g"), np.where(np.arange(200) < 30, np.nan, y)
    steps = (
        StackedTransformer(StandardScaler()),
        StepwiseSMISelector(LINEAR),
        PooledEstimator(LINEAR),
    )
    copies = quick().fit_transform(X.assign(y=y), "y")
    expected = make_pipeline(*steps).fit(copies.select(X.columns), copies.select("y"))[-1].summary()
    for data in ((X.assign(y=y), "y"), (X, y)):
        pipeline = make_pipeline(quick(), *steps).fit(*data)
        assert_frame_equal(pipeline[-1].summary(), expected)
        assert pipeline.predict(X).shape == (200,)
    with pytest.raises(ValueError, match="missing values"):  # not the y that the imputer saw
        PooledEstimator(LINEAR).fit(quick().fit_transform(X, y), y + 1)


def test_offsets_weights_and_degrees_of_freedom_that_differ_between_copies():
    copies, y = make_copies("poisson")
    offsets = [np.full(200, value) for value in (0.0, 0.0, 2.0, 2.0)]
    pooled = PooledEstimator(POISSON).fit(copies, y, offset=np.zeros(200))
    ratio = pooled.predict(copies, offset=offsets) / pooled.predict(copies, offset=np.zeros(200))
    np.testing.assert_allclose(ratio, (1 + np.e**2) / 2)
    X, weights = copies[0], [1 * (np.arange(200) < n) for n in (20, 200)]
    assert PooledEstimator(LINEAR).fit([X, X], y, sample_weight=weights).summary()["df"].max() < 15
    with pytest.warns(SMIWarning, match="fractions"):
        PooledEstimator(LINEAR).fit(copies, y, sample_weight=np.full(200, 1.5)).summary()

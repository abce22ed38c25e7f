"""Pooled tables, predictions and scores, against R, statsmodels and literal averages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.metrics import r2_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import Imputations, PooledEstimator
from sksmi.exceptions import SMIWarning
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    make_frames,
    make_imputations,
    make_incomplete,
    r_example,
)
from tests.literal import glm


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_summary_against_mice_pool(family):
    data, answers = r_example(family)
    index = pd.Index(["Intercept", "a", "b", "c", "g[v]", "g[w]"], name="term")
    summary = PooledEstimator(MODELS[family]).fit(data, family).summary()
    assert_frame_equal(
        summary.rename_axis(columns=None),
        pd.DataFrame(answers["pooled"], index),
        rtol=1e-6,
        atol=1e-12,
    )


def test_multinomial_summary_and_redundant_columns():
    imputations, y = make_imputations("multinomial")
    summary = (
        PooledEstimator(LOGISTIC)
        .fit([np.column_stack([c, c[:, 0]]) for c in imputations], y)
        .summary()
    )
    assert summary.xs("x4", level="term").isna().all(axis=None)
    fits = [
        sm.MNLogit(y, sm.add_constant(imputation)).fit(disp=0).params for imputation in imputations
    ]
    np.testing.assert_allclose(
        summary["estimate"].dropna(), np.mean(fits, axis=0).ravel("F"), atol=1e-7
    )


def test_predictions_are_averages():
    imputations, y = make_imputations("multinomial")
    weight = np.arange(200) % 3
    model = make_pipeline(StandardScaler(), LogisticRegression())
    pooled = PooledEstimator(model).fit(imputations, y, sample_weight=weight)
    inside = weight > 0
    fits = [
        clone(model).fit(
            imputation[inside], y[inside], logisticregression__sample_weight=weight[inside]
        )
        for imputation in imputations
    ]
    paired = np.mean(
        [fit.predict_proba(imputation) for fit, imputation in zip(fits, imputations, strict=True)],
        axis=0,
    )
    np.testing.assert_allclose(pooled.predict_proba(Imputations(imputations)), paired)
    np.testing.assert_array_equal(pooled.predict(imputations), paired.argmax(axis=1))
    assert pooled.score(imputations, y) == pytest.approx(
        np.mean([pooled.predict(c) == y for c in imputations])
    )
    np.testing.assert_allclose(
        pooled.predict_proba(imputations[0]),
        np.mean([f.predict_proba(imputations[0]) for f in fits], axis=0),
    )
    with pytest.raises(ValueError, match=r"no table of coefficients.*C=np\.inf"):
        pooled.summary()


def test_classes_absent_from_a_imputation_and_models_without_probabilities():
    imputations, y = make_imputations("logistic")
    pooled = PooledEstimator(LogisticRegression()).fit(
        imputations, [np.append([-1] * 5, y[5:]), y, y, y]
    )
    assert pooled.classes_.tolist() == [-1, 0, 1]
    np.testing.assert_allclose(pooled.predict_proba(imputations).sum(axis=1), 1)
    ridge = PooledEstimator(RidgeClassifier()).fit(imputations, y)
    assert not hasattr(ridge, "predict_proba")
    np.testing.assert_array_equal(
        ridge.predict(imputations), ridge.decision_function(imputations) > 0
    )


@pytest.mark.parametrize("family", ["linear", "poisson", "gamma", "tweedie"])
def test_offsets(family):
    imputations, y = make_imputations(family)
    offset = np.linspace(-1, 1, 200)
    pooled = PooledEstimator(MODELS[family]).fit(imputations, y, offset=offset)
    fits = [
        glm(family, sm.add_constant(imputation), y, offset=offset) for imputation in imputations
    ]
    np.testing.assert_allclose(
        pooled.predict(imputations, offset=offset), np.mean([f.mu for f in fits], axis=0), rtol=3e-3
    )
    np.testing.assert_allclose(
        pooled.summary()["estimate"], np.mean([f.params for f in fits], axis=0), atol=1e-7
    )
    assert pooled.score(imputations, y, offset=offset) == pytest.approx(
        np.mean(
            [r2_score(y, pooled.predict(imputation, offset=offset)) for imputation in imputations]
        )
    )
    with pytest.raises(ValueError, match="Pass offset="):
        pooled.predict(imputations)


def test_text_columns_and_unseen_levels():
    frames, y = make_frames()
    pooled = PooledEstimator(Ridge()).fit(frames, y)
    coded = [pd.get_dummies(f, drop_first=True) for f in frames]
    np.testing.assert_allclose(
        pooled.predict(frames), PooledEstimator(Ridge()).fit(coded, y).predict(coded)
    )
    with pytest.warns(SMIWarning, match="did not see .'new'"):
        np.testing.assert_allclose(
            pooled.predict(frames[0].assign(g="new")), pooled.predict(frames[0].assign(g="u"))
        )
    trees = PooledEstimator(HistGradientBoostingRegressor(max_iter=2)).fit(
        [f.astype({"g": "category"}) for f in frames], y
    )
    assert trees.estimators_[0].is_categorical_.tolist() == [False] * 4 + [True]


def test_one_incomplete_table_is_imputed():
    X, y = make_incomplete()
    pooled = PooledEstimator(LINEAR, random_state=0).fit(X[["a", "b"]], y)
    assert len(pooled.estimators_) == 20 and pooled.score(X[["a", "b"]], y) > 0.5


def test_score_honours_weights():
    imputations, y = make_imputations()
    weight = np.arange(200) ** 2
    pooled = PooledEstimator(LINEAR).fit(imputations, y)
    expected = np.mean([r2_score(y, pooled.predict(c), sample_weight=weight) for c in imputations])
    assert pooled.score(imputations, y, sample_weight=weight) == pytest.approx(expected)


def test_summary_honours_the_confidence_level():
    imputations, y = make_imputations()
    table = PooledEstimator(LINEAR).fit(imputations, y).summary(0.8)
    expected = stats.t.interval(0.8, table["df"], table["estimate"], table["std_error"])
    np.testing.assert_allclose([table["ci_low"], table["ci_high"]], expected)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_weights_count_under_a_log_link_offset(family):
    imputations, y = make_imputations(family)
    offset = np.linspace(-1, 1, 200)
    weight = 1 + 9 * (y > np.median(y))
    model = clone(MODELS[family]).set_params(alpha=1e-9, tol=1e-9)  # fitted by its own solver
    pooled = PooledEstimator(model).fit(imputations, y, sample_weight=weight, offset=offset)
    fits = [
        glm(family, sm.add_constant(imputation), y, weight, offset).mu for imputation in imputations
    ]
    np.testing.assert_allclose(
        pooled.predict(imputations, offset=offset), np.mean(fits, axis=0), rtol=1e-4
    )

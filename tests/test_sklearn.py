import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    cross_val_predict,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler
from sklearn.utils import estimator_checks

from sksmi import (
    Imputations,
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseFDRSelector,
    StepwiseSMISelector,
)
from sksmi.devices import Wald
from sksmi.exceptions import EmptySelectionWarning
from tests.helpers import LINEAR, LOGISTIC, POISSON, make_frames, make_imputations, make_incomplete

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.SMIWarning")
IMPUTER = MultipleImputer(3, max_iter=2, random_state=0)
SELECTOR = StepwiseSMISelector(LINEAR, imputer=IMPUTER)
QUICK = StepwiseSMISelector(LINEAR, "score", method="adaptive", imputer=IMPUTER)
NEW_MODES = [
    StepwiseFDRSelector(random_state=0),
    clone(IMPUTER).set_params(output="mean"),
    clone(QUICK).set_params(output="mean", add_indicator=True),
    clone(QUICK).set_params(nonlinear=True, add_indicator=True, control="fdr"),
]
ESTIMATORS = [
    StackedMITest(LINEAR, imputer=IMPUTER),
    StackedMITest(LOGISTIC, imputer=IMPUTER),
    SELECTOR,
    StepwiseSMISelector(LOGISTIC, "score", direction="both", imputer=IMPUTER),
    IMPUTER,
    StepwiseSMISelector(LINEAR, "score", method="adaptive", control="fdr", imputer=IMPUTER),
    StackedTransformer(StandardScaler()),
    *NEW_MODES,
    PooledEstimator(Ridge()),
    PooledEstimator(LogisticRegression()),
]


def expected_failures(estimator):
    if isinstance(estimator, StepwiseFDRSelector):
        reason = "Its weights are sampling weights, and repeated rows would be more evidence."
        return {"check_sample_weight_equivalence_on_dense_data": reason}
    if not isinstance(estimator, MultipleImputer) or estimator.output == "mean":
        return {}
    return {"check_methods_subset_invariance": "It joins one-row Imputations as if they were rows."}


@pytest.mark.filterwarnings("default")
@estimator_checks.parametrize_with_checks(ESTIMATORS, expected_failed_checks=expected_failures)
def test_scikit_learn_checks(estimator, check):
    if getattr(estimator, "nonlinear", False) and "weight_equivalence" in repr(check):
        # Its 30 columns have hundreds of products, and on 15 rows most of them are rivals.
        estimator = clone(estimator).set_params(max_groups=1)
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_feature_names_are_checked(estimator):
    estimator_checks.check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
@pytest.mark.parametrize("estimator", [SELECTOR, *NEW_MODES, StackedTransformer(StandardScaler())])
@pytest.mark.parametrize(
    "check",
    [
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
    ],
)
def test_set_output_and_names_out(estimator, check):
    if isinstance(estimator, StepwiseSMISelector | StepwiseFDRSelector):
        estimator = clone(estimator).set_params(alpha=1)
    getattr(estimator_checks, check)(type(estimator).__name__, estimator)


def full_pipeline(model=LOGISTIC):
    expand = make_column_transformer(
        (SplineTransformer(n_knots=2, degree=2), ["b"]),
        (OneHotEncoder(sparse_output=False), ["g"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    groups = {"b": ["b_sp_0", "b_sp_1", "b_sp_2"], "g": ["g_u", "g_v", "g_w"]}
    steps = (
        IMPUTER,
        StackedTransformer(expand),
        StepwiseSMISelector(model, groups=groups),
        PooledEstimator(model),
    )
    return clone(make_pipeline(*steps))


def test_the_whole_pipeline():
    X, y = make_incomplete("logistic", n=400)
    search = GridSearchCV(
        full_pipeline(),
        {"stepwisesmiselector__alpha": [1e-200, 0.01]},
        cv=2,
        scoring="roc_auc",
        error_score="raise",
    )
    best = search.fit(X, y).best_estimator_
    assert search.cv_results_["mean_test_score"][0] == 0.5 and search.best_score_ > 0.7
    assert best[:-1].get_feature_names_out().tolist() == ["b_sp_0", "b_sp_1", "b_sp_2", "a"]
    expected = best.predict_proba(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(best)).predict_proba(X), expected)
    np.testing.assert_array_equal(
        clone(best).set_output(transform="pandas").fit(X, y).predict_proba(X), expected
    )
    with config_context(transform_output="pandas"):
        np.testing.assert_allclose(clone(best).fit(X, y).predict_proba(X), expected)


def test_pipelines_on_ready_made_imputations_and_before_a_plain_model():
    X, y = make_incomplete("logistic", n=400)
    imputations = clone(IMPUTER).fit_transform(X, y)
    assert (
        cross_val_score(full_pipeline()[1:], imputations, y, cv=2, error_score="raise").mean()
        > 0.65
    )
    plain = make_pipeline(
        StepwiseSMISelector(LOGISTIC, imputer=IMPUTER), HistGradientBoostingClassifier(max_iter=10)
    )
    assert (
        cross_val_score(plain, X.astype({"g": "category"}), y, cv=2, error_score="raise").mean()
        > 0.6
    )


def test_no_validation_y_reaches_the_imputer_or_the_selector():
    """Spoiling a fold's y must leave its predictions as they were, to the last bit."""
    X, y = make_incomplete()
    folds = list(KFold(2).split(X))
    spoilt = np.where(np.arange(200) < 100, y[::-1] * 100, y)
    clean, dirty = (
        cross_val_predict(full_pipeline(LINEAR), X, target, cv=folds) for target in (y, spoilt)
    )
    np.testing.assert_array_equal(dirty[:100], clean[:100])
    assert not np.allclose(dirty[100:], clean[100:])


def test_weights_and_offsets_are_routed_and_sliced():
    frames, y = make_frames("poisson")
    data = Imputations(frames)
    vectors = {"sample_weight": np.arange(200) % 3, "offset": np.linspace(0, 1, 200)}
    with config_context(enable_metadata_routing=True):
        selector = StepwiseSMISelector(POISSON).set_fit_request(sample_weight=True, offset=True)
        pooled = PooledEstimator(POISSON).set_fit_request(sample_weight=True, offset=True)
        pipeline = make_pipeline(selector, pooled)
        result = cross_validate(
            pipeline,
            data,
            y,
            cv=2,
            params=vectors,
            scoring=lambda *_: 0,
            return_estimator=True,
            error_score="raise",
        )
        test = StackedMITest(POISSON).set_fit_request(sample_weight=True, offset=True)
        routed = make_pipeline(test).fit(data, y, **vectors)[0]
    assert routed.pvalue_ == StackedMITest(POISSON).fit(data, y, **vectors).pvalue_
    half = {name: vector[100:] for name, vector in vectors.items()}
    expected = StepwiseSMISelector(POISSON).fit(data[100:], y[100:], **half)
    pd.testing.assert_frame_equal(result["estimator"][0][0].history_, expected.history_)
    table = PooledEstimator(POISSON).fit(expected.transform(data[100:]), y[100:], **half).summary()
    pd.testing.assert_frame_equal(result["estimator"][0][1].summary(), table)


def test_a_list_of_vectors_that_cross_validation_did_not_slice_is_refused():
    imputations, y = make_imputations()
    with pytest.raises(ValueError, match="but X has 100 rows"):
        cross_validate(
            PooledEstimator(LINEAR),
            Imputations(imputations),
            y,
            cv=2,
            params={"sample_weight": [y**2] * 4},
            error_score="raise",
        )


def test_devices_have_parameters():
    test = clone(StackedMITest(LINEAR, Wald([0], cov="robust"))).set_params(device__value=0.5)
    assert test.device.get_params() == {
        "terms": [0],
        "value": 0.5,
        "contrast": None,
        "cov": "robust",
    }


def test_an_imputed_y_is_cross_validated_as_imputations():
    data = Imputations(make_frames()[0])
    X = data.select(["a", "b", "c"])
    y = data.select("d")
    pipeline = make_pipeline(StepwiseSMISelector(LINEAR, keep=["c"]), PooledEstimator(LINEAR))
    scores = cross_val_score(pipeline, X, y, cv=2, error_score="raise")
    ys = [imputed["d"].to_numpy() for imputed in y.datasets]
    pipeline.fit(X[100:], [values[100:] for values in ys])
    assert scores[0] == pipeline.score(X[:100], [values[:100] for values in ys])


def test_a_warning_from_a_pipeline_points_at_the_users_line():
    imputations, y = make_imputations("linear")[:2]
    pipeline = make_pipeline(StepwiseSMISelector(LINEAR, alpha=1e-300), PooledEstimator(LINEAR))
    with pytest.warns(EmptySelectionWarning) as caught:
        pipeline.fit(Imputations(imputations), y)
    assert {warning.filename for warning in caught} == {__file__}

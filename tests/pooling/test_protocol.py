"""Whatever the estimator is, pooling predicts what it does, and its class's name never matters."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestRegressor,
    StackingClassifier,
    VotingRegressor,
)
from sklearn.feature_selection import SelectFpr, SelectFromModel, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeClassifier,
)
from sklearn.metrics import fbeta_score, make_scorer
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    TunedThresholdClassifierCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler, TargetEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from sksmi import PooledEstimator
from sksmi.exceptions import SMIWarning
from sksmi.models import OrdinalRegression
from tests.helpers import LINEAR, outcome, quick

METHODS = ("predict", "predict_proba", "decision_function")
PENALISED = LogisticRegression()
UNPENALISED = LogisticRegression(C=np.inf, tol=1e-10, max_iter=1000)
POISSON = PoissonRegressor(alpha=0, tol=1e-10)
TREES = {"max_iter": 2, "max_depth": 2, "categorical_features": "from_dtype"}
BOOSTER = HistGradientBoostingRegressor(**TREES)
PRECISION_OF_NO = make_scorer(fbeta_score, beta=0.5, pos_label="no")


class MixinLast(BaseEstimator, ClassifierMixin):
    """Its tags do not say that it is a classifier."""

    def fit(self, X, y):
        self.model_ = LogisticRegression().fit(X, y)
        self.classes_ = self.model_.classes_
        return self

    def predict(self, X):
        return self.model_.predict(X)


class LowThreshold(LogisticRegression):
    def predict(self, X):
        return self.classes_[1 * (self.predict_proba(X)[:, 1] > 0.25)]


class LeastCost(GaussianNB):
    def predict(self, X):
        return self.classes_[np.argmax(self.predict_proba(X) * [1, 4, 1], axis=1)]


class Wrapper(BaseEstimator):
    """Hands X on as it is, and has no tags."""

    def __init__(self, inner):
        self.inner = inner

    def fit(self, X, y):
        self.inner_ = clone(self.inner).fit(X, y)
        return self

    def predict(self, X):
        return self.inner_.predict(X)


class CrossFittedMeans(TransformerMixin, BaseEstimator):
    """Encodes g by the mean of y, without declaring that it reads y."""

    def fit(self, X, y=None):
        self.means_ = pd.Series(y).groupby(np.asarray(X["g"])).mean()
        return self

    def transform(self, X):
        return np.c_[X[["a", "b"]], self.means_.reindex(X["g"]).fillna(0)]

    def fit_transform(self, X, y=None):
        columns = self.fit(X, y).transform(X)
        columns[::2] = clone(self).fit(X[1::2], y[1::2]).transform(X[::2])
        return columns


def encoding(encoder):
    return make_column_transformer((encoder, ["g"]), remainder="passthrough")


class SeededTargetEncoder(TargetEncoder):
    def fit_transform(self, X, y):
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            return super().fit_transform(X, y)
        finally:
            np.random.set_state(state)  # noqa: NPY002


# Each case is the kind of table, the kind of outcome, and the estimator.
CASES = {
    "least squares": ("numbers", "linear", LINEAR),
    "ridge": ("numbers", "linear", Ridge()),
    "forest": ("numbers", "linear", RandomForestRegressor(2, max_depth=2, random_state=0)),
    "target": ("numbers", "linear", TransformedTargetRegressor(transformer=StandardScaler())),
    "nested": ("numbers", "linear", make_pipeline(StandardScaler(), make_pipeline(Ridge()))),
    "splines": ("numbers", "linear", make_pipeline(SplineTransformer(3, degree=1), LINEAR)),
    "filter": ("numbers", "linear", make_pipeline(SelectFpr(f_regression, alpha=0.2), LINEAR)),
    "logistic": ("numbers", "logistic", UNPENALISED),
    "no probabilities": ("numbers", "multinomial", RidgeClassifier()),
    "svc": ("numbers", "multinomial", SVC(decision_function_shape="ovo")),
    "neighbours": ("numbers", "logistic", KNeighborsClassifier(4)),
    "tree": ("numbers", "multinomial", DecisionTreeClassifier(max_depth=2, random_state=0)),
    "stack": ("numbers", "logistic", StackingClassifier([("bayes", GaussianNB())], cv=2)),
    "ordinal": ("numbers", "ordinal", OrdinalRegression()),
    "mixin last": ("numbers", "logistic", MixinLast()),
    "threshold": ("numbers", "logistic", FixedThresholdClassifier(PENALISED, threshold=0.8)),
    "threshold of no": (
        "numbers",
        "logistic",
        FixedThresholdClassifier(PENALISED, threshold=0.3, pos_label="no"),
    ),
    "threshold of a margin": (
        "numbers",
        "logistic",
        FixedThresholdClassifier(SVC(), threshold=0.5),
    ),
    "tuned threshold of no": (
        "numbers",
        "logistic",
        TunedThresholdClassifierCV(GaussianNB(), scoring=PRECISION_OF_NO, cv=2, thresholds=4),
    ),
    "threshold in a search": (
        "numbers",
        "logistic",
        GridSearchCV(FixedThresholdClassifier(GaussianNB()), {"threshold": [0.8]}, cv=2),
    ),
    "threshold in a subclass": ("numbers", "logistic", LowThreshold()),
    "costs": ("numbers", "multinomial", LeastCost()),
    "collinear least squares": ("collinear", "linear", LINEAR),
    "collinear classes": ("collinear", "multinomial", UNPENALISED),
    "collinear counts": ("collinear", "poisson", POISSON),
    "separated": ("wide", "logistic", LogisticRegression(C=np.inf)),
    "booster": ("category", "linear", BOOSTER),
    "booster on codes": ("codes", "linear", BOOSTER),
    "unknown wrapper": ("codes", "linear", Wrapper(BOOSTER)),
    "vote": ("category", "linear", VotingRegressor([("trees", BOOSTER)])),
    "calibrated": (
        "category",
        "logistic",
        CalibratedClassifierCV(HistGradientBoostingClassifier(**TREES), cv=2),
    ),
    "one against the rest": (
        "category",
        "logistic",
        OneVsRestClassifier(HistGradientBoostingClassifier(**TREES)),
    ),
    "one-hot": ("text", "logistic", make_pipeline(encoding(OneHotEncoder()), UNPENALISED)),
    "target encoder": ("text", "linear", make_pipeline(encoding(SeededTargetEncoder()), LINEAR)),
    "undeclared encoder": ("text", "linear", make_pipeline(CrossFittedMeans(), LINEAR)),
}


def make_case(name, seed, n=120):
    """Return the estimator of a case, a complete table, its y, and 300 new rows."""
    table, family, estimator = CASES[name]
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n + 300, 3)), columns=list("abc"))
    codes = rng.integers(0, 6, len(X))
    y = outcome(family, (X["a"] + 0.5 * (codes % 2)).to_numpy()[:n], rng)
    if family == "logistic":
        y = np.where(y, "yes", "no")
    text = np.array(list("uvwxyz"))[codes]
    labels = {"text": text, "category": pd.Categorical(text), "codes": pd.Categorical(codes)}
    if table in labels:
        X["g"] = labels[table]
    if table == "collinear":  # in the training rows only
        X.loc[: n - 1, "c"] = X["a"] + X["b"] + 1
    if table == "wide":
        noise = pd.DataFrame(rng.normal(size=(len(X), n))).add_prefix("z")
        X = X.join(noise.add(X["a"], axis=0))
    return estimator, X[:n], y, X[n:]


@pytest.mark.parametrize("name", CASES)
def test_on_identical_imputations_it_predicts_what_the_estimator_does(name):
    estimator, X, y, new = make_case(name, seed=0)
    pooled = PooledEstimator(estimator).fit([X, X], y)
    plain = clone(estimator).fit(X, y)
    assert_same_predictions(pooled, plain, new)


def assert_same_predictions(pooled, plain, new):
    for method in METHODS:
        assert hasattr(pooled, method) == hasattr(plain, method)
        if hasattr(plain, method):
            expected = getattr(plain, method)(new)
            if expected.dtype.kind == "f":
                assert_allclose(getattr(pooled, method)(new), expected, rtol=1e-5, atol=1e-5)
            else:
                assert_array_equal(getattr(pooled, method)(new), expected)


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("collinear")])
def test_on_imputations_that_differ_a_little_it_predicts_nearly_the_same(name):
    """Collinear tables are left out, since any noise gives the redundant column a coefficient."""
    estimator, X, y, new = make_case(name, seed=1)
    rng = np.random.default_rng(2)
    imputations = [X.assign(a=X["a"] + rng.normal(0, 1e-3, len(X))) for _ in range(2)]
    actual = PooledEstimator(estimator).fit(imputations, y).predict(new)
    expected = clone(estimator).fit(X, y).predict(new)
    if expected.dtype.kind == "f":
        assert np.mean(np.abs(actual - expected)) < 0.02 * expected.std()
    else:
        assert np.mean(actual != expected) < 0.02


@pytest.mark.parametrize(
    "name", [name for name in CASES if "threshold" in name] + ["costs", "mixin last"]
)
def test_where_the_clones_disagree_the_decision_rule_is_kept(name):
    """A pool that took the likeliest class would side with the majority in only half these rows."""
    estimator, X, y, new = make_case(name, seed=1)
    rng = np.random.default_rng(2)
    imputations = [new.assign(a=new["a"] + rng.normal(0, 0.25, len(new))) for _ in range(5)]
    plain = clone(estimator).fit(X, y)
    votes = pd.DataFrame([plain.predict(imputation) for imputation in imputations])
    is_disputed = votes.nunique() > 1
    actual = PooledEstimator(estimator).fit([X] * 2, y).predict(imputations)
    assert is_disputed.sum() >= 10
    assert np.mean(actual[is_disputed] == votes.mode().iloc[0][is_disputed]) > 0.8


@settings(max_examples=2)
@given(seed=st.integers(0, 1000))
def test_a_tuned_threshold_does_not_depend_on_which_label_is_positive(seed):
    _, X, y, new = make_case("logistic", seed)
    rng = np.random.default_rng(seed)
    imputations = [X + rng.normal(0, 0.7, X.shape) for _ in range(2)]

    def flagged(labels, positive):
        scorer = make_scorer(fbeta_score, beta=0.5, pos_label=positive)
        model = TunedThresholdClassifierCV(GaussianNB(), scoring=scorer, cv=2, thresholds=6)
        return PooledEstimator(model).fit(imputations, labels).predict(new) == positive

    assert_array_equal(flagged(1 * (y == "yes"), 0), flagged(1 * (y == "no"), 1))


@pytest.mark.parametrize("name", ["least squares", "logistic", "vote", "threshold", "one-hot"])
def test_an_empty_subclass_from_another_module_behaves_as_its_parent(name):
    estimator, X, y, new = make_case(name, seed=0)
    imputations = [X, X.assign(a=X["a"] + X["b"])]
    subclass = type("Renamed", (type(estimator),), {"__module__": "lightgbm"})
    pooled = PooledEstimator(subclass(**estimator.get_params(deep=False))).fit(imputations, y)
    assert_same_predictions(pooled, PooledEstimator(estimator).fit(imputations, y), new)


@pytest.mark.parametrize("estimator", [MixinLast(), make_pipeline(StandardScaler(), MixinLast())])
def test_a_classifier_without_its_tag_is_scored_by_accuracy(estimator):
    _, X, y, _ = make_case("logistic", seed=0)
    y = 1 * (y == "yes")
    pooled = PooledEstimator(estimator).fit([X, X.assign(a=X["a"] + X["b"])], y)
    assert is_classifier(pooled)
    assert pooled.classes_.tolist() == [0, 1]
    assert pooled.score(X, y) == np.mean(pooled.predict(X) == y)


@pytest.mark.parametrize("dtype", ["category", str])
@pytest.mark.filterwarnings("ignore:Column 'g' has numbers stored as text")
def test_labels_that_look_like_numbers_are_never_read_as_numbers(dtype):
    X = pd.DataFrame({"g": [1, 2, 3] * 10}).astype(dtype)
    y = np.array([0.0, 5, 0] * 10)
    assert_allclose(PooledEstimator(Wrapper(LINEAR)).fit([X, X], y).predict(X), y, atol=1e-9)


def test_an_estimator_that_first_reads_x_when_it_predicts_gets_dummies():
    _, X, y, _ = make_case("target encoder", seed=0)
    dummies = PooledEstimator(Ridge()).fit([X, X], y)
    frozen = PooledEstimator(FrozenEstimator(dummies.estimators_[0])).fit([X, X], y)
    assert_allclose(frozen.predict(X), dummies.predict(X))


def test_a_step_that_learns_from_y_warns_in_the_table_and_both_remedies_work():
    estimator, X, y, new = make_case("target encoder", seed=0)
    imputations = [X, X.assign(a=X["a"] + 0.1 * X["b"] ** 2)]
    pooled = PooledEstimator(estimator).fit(imputations, y)
    pooled.predict(new)
    with pytest.warns(SMIWarning, match="TargetEncoder learns from y"):
        pooled.summary()
    frozen = FrozenEstimator(clone(estimator[0]).fit(new, new["a"]))
    assert len(PooledEstimator(make_pipeline(frozen, LINEAR)).fit(imputations, y).summary()) == 5


def test_a_separated_outcome_that_scikit_learn_refuses_is_still_predicted():
    X = np.random.default_rng(0).normal(size=(40, 2))
    y = pd.cut(X.sum(axis=1), [-9, 0, 9])
    assert PooledEstimator(UNPENALISED).fit([X, X], y).score(X, y) == 1


def test_a_pipeline_keeps_the_missing_values_that_it_accepts_and_the_others_are_filled():
    _, X, y, new = make_case("ridge", seed=0)
    steps = make_column_transformer((SimpleImputer(), ["a"]), (StandardScaler(), ["b", "c"]))
    estimator = make_pipeline(steps, Ridge())
    pooled = PooledEstimator(estimator, random_state=0).fit(X, y)
    new = new[:3].copy()
    new.iloc[[0, 2], 0] = np.nan
    new.iloc[[1, 2], 1] = np.nan
    together = pooled.predict(new)
    assert together[0] == pytest.approx(clone(estimator).fit(X, y).predict(new[:1])[0])
    assert_allclose(together, [pooled.predict(new.iloc[[row]])[0] for row in range(3)])
    with pytest.raises(ValueError, match="has no imputer"):
        pooled.fit([X, X], y).predict(new)


def test_an_estimator_whose_tags_refuse_missing_values_never_gets_them():
    class Sign(ClassifierMixin, BaseEstimator):
        def fit(self, X, y):
            self.classes_ = np.array([False, True])
            return self

        def predict(self, X):
            return np.asarray(X)[:, 0] > 0  # which is False for NaN

    X = np.random.default_rng(0).normal([5, 0], size=(100, 2))
    assert PooledEstimator(Sign()).fit(X, X[:, 1] > 0).predict([[np.nan, 1.0]]).tolist() == [True]


def test_a_selector_of_scikit_learn_counts_dummies_and_coef_names_has_them():
    _, X, y, _ = make_case("target encoder", seed=0)
    pooled = PooledEstimator(LinearRegression(), imputer=quick())
    selector = SelectFromModel(pooled.fit(X, y), prefit=True)
    assert len(pooled.coef_names_) == len(selector.get_support()) == 8
    assert X.shape[1] == 4

"""Subclasses, other libraries' estimators, and the awkward folds of a cross-validation."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    BaggingRegressor,
    HistGradientBoostingRegressor,
    StackingClassifier,
    VotingRegressor,
)
from sklearn.feature_selection import RFE
from sklearn.impute import SimpleImputer
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

from sksmi import PooledEstimator, StackedMITest, StackedTransformer, StepwiseSMISelector
from sksmi.exceptions import EmptySelectionWarning, SMIWarning
from tests.helpers import LINEAR, LOGISTIC, make_frames, make_imputations, make_incomplete, quick


class OnLogs(LinearRegression):
    def fit(self, X, y, sample_weight=None):
        return super().fit(X, np.log(y), sample_weight)

    def predict(self, X):
        return np.exp(super().predict(X))


class Cautious(LogisticRegression):
    def predict(self, X):
        return 1 * (self.predict_proba(X)[:, 1] > 0.2)


class CodeOfG(DummyRegressor):
    """Needs g as a category, as a booster may."""

    def predict(self, X):
        return X["g"].cat.codes


class Booster(Ridge):
    """Refuses the names that boosting libraries do."""

    def fit(self, X, y):
        assert not set("".join(X.columns)) & set('[]<{}":,') and X.columns.is_unique
        return super().fit(X, y)


def test_a_subclass_predicts_by_its_own_methods():
    imputations, y = make_imputations("gamma")
    pooled = PooledEstimator(OnLogs()).fit(imputations, y)
    expected = np.mean(
        [OnLogs().fit(imputation, y).predict(imputation) for imputation in imputations], axis=0
    )
    assert_allclose(pooled.predict(imputations), expected)
    for call in (
        pooled.summary,
        lambda: StackedMITest(OnLogs(), method="adaptive").fit(imputations, y),
    ):
        with pytest.warns(SMIWarning, match="OnLogs has its own fit"):
            call()
    with pytest.raises(ValueError, match="cannot be fitted with an offset"):
        pooled.fit(imputations, y, offset=y)


def test_a_subclass_that_only_predicts_differently_keeps_its_table():
    (X, *_), y = make_imputations("logistic")
    pooled = PooledEstimator(Cautious(C=np.inf)).fit([X, X], y)
    assert_array_equal(pooled.predict(X), Cautious(C=np.inf).fit(X, y).predict(X))
    assert pooled.summary().equals(PooledEstimator(LOGISTIC).fit([X, X], y).summary())


def test_parameters_of_the_solver_are_harmless():
    (X, *_), y = make_imputations("logistic")
    model = LogisticRegression(C=np.inf, solver="liblinear", dual=True, max_iter=0)
    [one, _] = PooledEstimator(model).fit([X, X], y).estimators_
    assert_allclose(one.coef_, clone(LOGISTIC).set_params(tol=1e-9).fit(X, y).coef_, atol=1e-5)
    assert one.get_params() == model.get_params()
    X = X[:, [0, 1, 1]]
    assert PooledEstimator(LINEAR).fit([X, X], y).estimators_[0].rank_ == 2


def test_whole_weights_reach_an_estimator_as_weights():
    X, y = make_incomplete()
    weights = 1 + np.arange(200) % 4
    pooled = PooledEstimator(RidgeCV(store_cv_results=True), imputer=quick())
    assert len(pooled.fit(X, y, sample_weight=weights).estimators_[0].cv_results_) == 200


@pytest.mark.parametrize("formula", [None, "cr(a, df=3) + g * b"])
def test_other_libraries_get_plain_names(formula):
    frames, y = make_frames()
    frames = [f.assign(g_v_=f["a"] ** 2, band=pd.cut(f["b"], 3)) for f in frames]
    actual, expected = (
        PooledEstimator(m(), formula=formula).fit(frames, y) for m in (Booster, Ridge)
    )
    assert_allclose(actual.predict(frames), expected.predict(frames))
    assert_array_equal(actual.coef_names_, expected.estimators_[0].feature_names_in_)


@pytest.mark.parametrize(
    ("refused", "expected"),
    [("", ["dose:mg", "g[v]"]), ("[]<", ["dose:mg", "g_v_"]), ("[]:", ["dose_mg", "g_v_"])],
)
def test_names_are_changed_only_as_far_as_the_estimator_needs(refused, expected):
    class Fussy(Ridge):
        def fit(self, X, y):
            if set("".join(X.columns)) & set(refused):
                raise RuntimeError("A name has a special character.")
            return super().fit(X, y)

    X = pd.DataFrame({"dose:mg": np.arange(6.0), "g": list("uv") * 3})
    fitted = PooledEstimator(Fussy()).fit([X, X], np.arange(6.0)).estimators_[0]
    assert fitted.feature_names_in_.tolist() == expected


@pytest.mark.parametrize("model", [LINEAR, Ridge(1e-9)])
def test_each_coefficient_has_its_name(model):
    frames, _ = make_frames()
    ys = [2 * f["b"] + 3 * (f["g"] == "w") for f in frames]
    pooled = PooledEstimator(model).fit(frames, ys)
    actual = pd.Series(pooled.coef_, pooled.coef_names_).round(5)
    assert actual[actual != 0].to_dict() == {"b": 2, "g[w]": 3}
    pooled = PooledEstimator(make_pipeline(PolynomialFeatures(include_bias=False), model))
    pooled.fit([f[["a", "b"]] for f in frames], ys)
    assert pooled.coef_names_.tolist() == ["a", "b", "a^2", "a b", "b^2"]


@pytest.mark.parametrize("model", [LINEAR, Ridge()])
def test_a_column_that_is_empty_in_fit_is_ignored(model):
    X, y = make_incomplete()
    X = X[["a"]].assign(lab=np.nan, note=None)
    with pytest.warns(SMIWarning, match="'lab', 'note' is missing in every row"):
        pooled = PooledEstimator(model).fit(X, y)
    expected = clone(model).fit(X[["a"]], y).predict(X[["a"]])
    assert_allclose(pooled.predict(X.assign(lab=y, note="seen")), expected)


def test_without_columns_it_predicts_the_mean():
    X, y = make_incomplete()
    assert_allclose(PooledEstimator(Ridge()).fit(X[[]], y).predict(X[[]][:3]), [y.mean()] * 3)


@pytest.mark.parametrize("add_indicator", [False, True])
def test_a_blank_row_that_an_imputer_handed_on_is_no_unit(add_indicator):
    X, y = make_incomplete()
    X.loc[0] = np.nan
    y[0] = np.nan
    model = make_pipeline(quick(add_indicator=add_indicator), PooledEstimator(LINEAR)).fit(X, y)
    assert model.score(X, y) == pytest.approx(model.score(X[1:], y[1:]))


@pytest.mark.parametrize("route", ["inside", "imputer", "scaler", "selector"])
def test_predictions_from_a_table_with_missing_values_are_continuous(route):
    X, y = make_incomplete()
    X = X[["a", "b", "c"]]
    pooled = PooledEstimator(LINEAR, imputer=quick(5))
    selector = StepwiseSMISelector(LINEAR, method="adaptive", imputer=quick(5), output="copies")
    steps = {
        "inside": [],
        "imputer": [quick(5)],
        "scaler": [quick(5), StackedTransformer(StandardScaler())],
        "selector": [selector],
    }
    model = make_pipeline(*steps[route], pooled).fit(X, y)
    size = len(pickle.dumps(model))
    assert_allclose(model.predict(X + 1e-6), model.predict(X), atol=1e-4)
    assert len(pickle.dumps(model)) == pytest.approx(size, rel=0.01)


@pytest.mark.parametrize("unit", [1, 365])
def test_an_offset_leaves_the_penalty_as_it_is(unit):
    (X, *_), y = make_imputations("poisson")
    offset = np.log(unit * np.linspace(0.5, 2, 200))
    pooled = PooledEstimator(PoissonRegressor(alpha=0.3, tol=1e-9)).fit([X, X], y, offset=offset)
    model = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), offset=offset)
    expected = model.fit_regularized(
        alpha=np.r_[0, [0.3] * 4], L1_wt=0, start_params=model.fit().params
    )
    assert_allclose(pooled.coef_, expected.params[1:], atol=1e-4)


@pytest.mark.parametrize(
    "model", [GridSearchCV(Ridge(), {"alpha": [1e-9]}, cv=2), TransformedTargetRegressor(LINEAR)]
)
def test_a_wrapped_model_loses_its_intercept_too(model):
    table = pd.DataFrame({"x": [1.0, 2, 3, 4], "y": [6.0, 7, 8, 9]})
    pooled = PooledEstimator(model, formula="y ~ x - 1").fit([table, table])
    assert_allclose(pooled.predict(table), table["x"] * 80 / 30)


def test_a_booster_that_reads_categories_keeps_the_positions_of_its_columns():
    frames, y = make_frames()
    frames = [f[["g", "a"]].astype({"g": "category"}) for f in frames]
    pooled = PooledEstimator(CodeOfG()).fit(frames, y)
    assert pooled.coef_names_.tolist() == ["g", "a"]
    assert (pooled.predict(frames[0].assign(g="w")) == 2).all()


def test_an_empty_selection_passes_through_a_transformer():
    X, y = make_incomplete()
    selector = StepwiseSMISelector(LINEAR, alpha=1e-9, output="copies", imputer=quick())
    model = make_pipeline(selector, StackedTransformer(StandardScaler()), PooledEstimator(Ridge()))
    with pytest.warns(EmptySelectionWarning):
        model.fit(X[["c", "g"]], y)
    assert_allclose(model.predict(X[["c", "g"]][:2]), y.mean())


def test_an_ensemble_gets_dummies_unless_all_its_members_read_categories():
    frames, y = make_frames(m=2)
    frames = [f[["g"]].astype("category") for f in frames]
    trees = HistGradientBoostingRegressor(max_iter=1, categorical_features="from_dtype")
    for model, names in [
        (VotingRegressor([("trees", trees)]), ["g"]),
        (VotingRegressor([("trees", trees), ("line", Ridge())]), ["g[v]", "g[w]"]),
        (BaggingRegressor(trees, 1), ["g[v]", "g[w]"]),
    ]:
        assert PooledEstimator(model).fit(frames, y).coef_names_.tolist() == names


def test_a_stack_has_the_methods_that_it_learns_in_its_fit():
    (X, *_), y = make_imputations("logistic")
    model = StackingClassifier([("only", LogisticRegression())], cv=2)
    actual = PooledEstimator(model).fit([X, X], y).predict_proba(X)
    assert_allclose(actual, model.fit(X, y).predict_proba(X))


def test_a_scaler_does_not_keep_new_missing_values_from_being_filled():
    (X, *_), y = make_imputations()
    actual, expected = (
        PooledEstimator(model, random_state=0).fit(X, y).predict(np.where(X > 1, np.nan, X)[:9])
        for model in (make_pipeline(StandardScaler(), LINEAR), LINEAR)
    )
    assert_allclose(actual, expected)


def test_an_empty_selection_keeps_its_rows_in_polars():
    X, y = make_incomplete()
    selector = StepwiseSMISelector(LINEAR, alpha=1e-9, output="mean", imputer=quick())
    model = make_pipeline(selector.set_output(transform="polars"), PooledEstimator(Ridge()))
    with pytest.warns(EmptySelectionWarning):
        assert_allclose(model.fit(X[["c"]], y).predict(X[["c"]]), y.mean())


def test_weights_and_an_offset_leave_the_penalty_as_it_is():
    """At the optimum, the weighted mean score equals the penalty's slope."""
    (X, *_), y = make_imputations("poisson")
    offset = np.log(np.linspace(0.2, 5, 200))
    weight = np.where(np.arange(200) < 100, 5, 1)
    pooled = PooledEstimator(PoissonRegressor(alpha=0.3, tol=1e-9))
    pooled.fit([X, X], y, sample_weight=weight, offset=offset)
    residuals = y - np.exp(pooled.intercept_ + X @ pooled.coef_ + offset)
    assert_allclose(weight * residuals @ X / weight.sum(), 0.3 * pooled.coef_, atol=1e-5)


@pytest.mark.parametrize("formula", [None, "g"])
def test_a_wrapped_model_without_an_intercept_gets_every_level(formula):
    X = pd.DataFrame({"g": list("uvw") * 2})
    y = np.array([5.0, 7, 9] * 2)
    model = TransformedTargetRegressor(LinearRegression(fit_intercept=False))
    assert_allclose(PooledEstimator(model, formula=formula).fit([X, X], y).predict(X), y)


def test_folds_by_position_are_refused_if_rows_are_left_out():
    imputations, y = make_imputations()
    search = GridSearchCV(Ridge(), {"alpha": [1]}, cv=[(np.arange(100), np.arange(100, 150))])
    with pytest.raises(ValueError, match="but 50 rows are left out"):
        PooledEstimator(search).fit(imputations, y, sample_weight=np.arange(200) % 4)


def test_a_booster_gets_the_imputed_labels_of_new_imputations_in_its_own_order():
    X = pd.DataFrame({"g": pd.Categorical(list("uvw") * 2)})
    pooled = PooledEstimator(CodeOfG()).fit([X, X], np.arange(6.0))
    new = [pd.DataFrame({"g": pd.Categorical(["u", label], list("wvu"))}) for label in "vw"]
    assert_allclose(pooled.predict(new), [0, 1.5])


def test_recursive_elimination_gets_dummies_since_it_hands_on_arrays():
    X = pd.DataFrame({"g": pd.Categorical(list("uvw") * 30)})
    y = np.arange(90.0) % 3
    trees = HistGradientBoostingRegressor(max_iter=1, categorical_features="from_dtype")
    actual = PooledEstimator(RFE(trees, n_features_to_select=2)).fit([X, X], y).predict(X)
    dummies = pd.get_dummies(X, drop_first=True, dtype=float)
    assert_allclose(actual, trees.fit(dummies, y).predict(dummies))


def test_a_function_in_a_pipeline_may_fill_new_missing_values_itself():
    X = np.random.default_rng(0).normal(size=(40, 2))
    model = make_pipeline(FunctionTransformer(np.nan_to_num), Ridge())
    new = [[np.nan, 1.0]]
    actual = PooledEstimator(model).fit([X, X], X.sum(axis=1)).predict(np.array(new))
    assert_allclose(actual, model.fit(X, X.sum(axis=1)).predict(np.array(new)))


def test_a_grid_may_supply_the_step_that_takes_missing_values():
    (X, *_), y = make_imputations()
    steps = Pipeline([("fill", "passthrough"), ("model", Ridge())])
    search = GridSearchCV(steps, {"fill": [SimpleImputer()]}, cv=2)
    rows = np.where(X > 1, np.nan, X)
    actual = PooledEstimator(search).fit([X, X], y).predict(rows)
    assert_allclose(actual, search.fit(X, y).predict(rows))


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical])
def test_labels_reach_an_estimator_in_pandas_since_lightgbm_aborts_on_those_of_polars(dtype):
    X = pl.DataFrame({"g": list("uvw") * 2}, schema={"g": dtype})
    libraries = set()

    class Spy(DummyRegressor):
        def fit(self, X, y):
            libraries.add(type(X))
            return super().fit(X, y)

    PooledEstimator(Spy()).fit([X, X], np.arange(6.0))
    assert libraries == {pd.DataFrame}


def test_an_ordered_category_stays_ordered():
    class IsOrdered(DummyRegressor):
        def predict(self, X):
            return np.full(len(X), X["g"].cat.ordered)

    X = pd.DataFrame({"g": pd.Categorical(list("uvw"), ordered=True)})
    assert PooledEstimator(IsOrdered()).fit([X, X], np.arange(3.0)).predict(X.astype(str)).all()

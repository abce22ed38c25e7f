import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

from sksmi import BootstrapImputer, PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio
from sksmi.exceptions import ImputationWarning
from tests.helpers import COX, LINEAR, LOGISTIC, assert_same_test, make_incomplete, outcome

pytestmark = pytest.mark.filterwarnings("error::sksmi.exceptions.SMIWarning")


def sampler(**options):
    return IterativeImputer(**{"sample_posterior": True, "max_iter": 1, **options})


def bootstrap(m=3, **options):
    return BootstrapImputer(sampler(**options), m, random_state=0)


def incomplete(family="linear", n=200):
    """y depends on a, which lacks its first 40% and is correlated with b."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n), columns=["a", "b"])
    y = outcome(family, X["a"].to_numpy(), rng)
    return X.assign(a=X["a"].mask(X.index < 0.4 * n)), y


X, Y = incomplete()
TEST = StackedMITest(LINEAR, LikelihoodRatio(["b"]), method="adaptive", random_state=0)


class WrappedRidge(RegressorMixin, BaseEstimator):
    """A user's estimator."""

    def fit(self, X, y):
        self.model_ = BayesianRidge().fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)


class Draws(WrappedRidge):
    def __init__(self, random_state=None):
        self.random_state = random_state

    def predict(self, X):
        mean, std = self.model_.predict(X, return_std=True)
        return np.random.default_rng(self.random_state).normal(mean, std)


class Sevens(WrappedRidge):
    def predict(self, X, return_std=False):
        return np.full(len(X), 7.0), np.full(len(X), 1e-3)


def test_the_imputations_vary_as_the_posterior_does():
    """The mean of k imputed cells has the variance s²(1/k + 1/n); the stock sampler's has s²/k."""
    rng = np.random.default_rng(0)
    table = rng.normal(size=(500, 2))
    table[100:, 0] = np.nan
    imputations = np.asarray(bootstrap(60, skip_complete=True).fit_transform(table))
    expected = np.nanvar(table[:, 0]) * (1 / 400 + 1 / 100)
    assert 0.6 < imputations[:, 100:, 0].mean(axis=1).var(ddof=1) / expected < 1.6


def test_the_users_estimator_draws_the_values():
    imputations = bootstrap(estimator=Sevens()).fit_transform(X)
    assert_allclose(imputations.datasets[2]["a"][:80], 7, atol=0.01)


def test_units_do_not_matter():
    scales = np.array([1e-5, 1e4])
    plain = np.asarray(bootstrap().fit_transform(X, Y))
    scaled = np.asarray(bootstrap().fit_transform((X + 100) * scales, 1e-3 * Y))
    assert_allclose(scaled / scales - 100, plain, atol=1e-6)


def test_a_step_equals_imputing_inside_fit_and_the_wrapped_sampler():
    imputer = bootstrap(20, skip_complete=True)
    step = clone(TEST).fit(imputer.fit_transform(X, Y), Y)
    assert_same_test(clone(TEST).set_params(imputer=imputer).fit(X, Y), step)
    assert_same_test(clone(TEST).set_params(imputer=imputer.imputer).fit(X, Y), step)
    assert not hasattr(imputer.imputer, "n_iter_")


@pytest.mark.parametrize("imputer", [bootstrap(), make_pipeline(sampler(skip_complete=True))])
def test_the_fitted_imputer_is_a_bootstrap_imputer(imputer):
    pooled = PooledEstimator(LINEAR, imputer=imputer).fit(X.assign(y=Y), "y")
    assert isinstance(pooled.imputer_, BootstrapImputer)
    assert pooled.imputer_.transform(X).shape == (200, 2)


def test_frames_keep_their_index_dtypes_and_observed_cells():
    table = X.assign(
        a=X["a"].astype("float32"),
        count=pd.array([None, *range(199)], dtype="Int64"),
        flag=X["b"] > 0,
    ).set_axis(range(400, 0, -2))
    before = table.copy()
    imputed = bootstrap().fit_transform(table, Y).datasets[1]
    assert_frame_equal(table, before)
    assert_frame_equal(imputed.mask(table.isna()), table)
    assert imputed.notna().all(axis=None)


def test_arrays_polars_workers_and_pickles_agree():
    polars = pytest.importorskip("polars")
    imputer = bootstrap()
    expected = np.asarray(imputer.fit_transform(X, Y))
    assert_array_equal(bootstrap().fit_transform(X.to_numpy(), Y), expected)
    imputations = bootstrap().fit_transform(polars.DataFrame(X.to_dict("list")), Y)
    assert isinstance(imputations.datasets[0], polars.DataFrame)
    assert_array_equal(imputations, expected)
    with parallel_config(backend="threading"):
        assert_allclose(bootstrap().set_params(n_jobs=2).fit_transform(X, Y), expected)
    assert_array_equal(pickle.loads(pickle.dumps(imputer)).transform(X), imputer.transform(X))
    with pytest.warns(UserWarning, match="feature names"):
        assert_array_equal(imputer.transform(X.to_numpy()), imputer.transform(X))


def test_a_missing_y_is_imputed_as_a_vector_and_as_a_column():
    y = np.where(np.arange(200) % 4, Y, np.nan)
    imputations = bootstrap().fit_transform(X.assign(y=y)[["a", "y", "b"]], "y")
    assert list(imputations.columns) == ["a", "y", "b"]
    by_name = clone(TEST).fit(imputations, "y")
    assert_same_test(clone(TEST).fit(bootstrap().fit_transform(X, y), y), by_name)
    assert_same_test(clone(TEST).set_params(imputer=bootstrap()).fit(X, y), by_name)


@pytest.mark.parametrize("family", ["logistic", "multinomial", "cox"])
def test_labels_and_survival_times_inform_the_imputations(family):
    X, y = incomplete(family, n=1500)
    y = y if family == "cox" else np.array(["u", "v", "w"])[y]
    model = COX if family == "cox" else LOGISTIC
    imputations = list(bootstrap(5).fit_transform(X, y).datasets)
    slopes = PooledEstimator(model).fit(imputations, y).summary()["estimate"]
    assert slopes.filter(regex=r"\ba\b").abs().mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("skip_complete", [False, True])
def test_new_rows_are_imputed_without_y(skip_complete):
    table = incomplete(n=3000)[0].assign(y=incomplete(n=3000)[1])
    imputer = bootstrap(2, max_iter=8, skip_complete=skip_complete).fit(table, "y")
    imputations = imputer.transform(table)
    assert_array_equal(imputations.select(["a", "b"]), imputer.transform(table[["a", "b"]]))
    imputed = imputations.datasets[0][:1200]
    assert_array_equal(imputed["y"], table["y"][:1200])
    slopes = clone(LINEAR).fit(imputed[["b", "y"]], imputed["a"]).coef_
    assert_allclose(slopes, [0.7, 0], atol=0.08)


def test_predictions_do_not_depend_on_the_other_rows():
    for model in (
        PooledEstimator(LINEAR, imputer=bootstrap()),
        make_pipeline(bootstrap(), PooledEstimator(LINEAR)),
    ):
        assert_allclose(model.fit(X, Y).predict(X)[5:7], model.predict(X[5:7]))


def test_a_y_among_the_columns_does_not_leak_into_predictions():
    table = X.assign(y=Y)
    model = make_pipeline(bootstrap(), PooledEstimator(LINEAR, formula="y ~ a + b")).fit(table)
    assert_allclose(model.predict(table), model.predict(table.assign(y=0.0)))


def test_selection_in_a_cross_validated_pipeline():
    selector = StepwiseSMISelector(LINEAR, method="adaptive")
    inside = make_pipeline(clone(selector).set_params(imputer=bootstrap(), output="mean"), LINEAR)
    step = make_pipeline(bootstrap(), selector, PooledEstimator(LINEAR))
    order = np.random.default_rng(0).permutation(200)
    for pipeline in (inside, step.set_output(transform="pandas")):
        assert cross_val_score(pipeline, X.iloc[order], Y[order], cv=2).mean() > 0.25


@pytest.mark.parametrize("skip_complete", [False, True])
def test_columns_that_are_empty_constant_or_complete_in_a_sample(skip_complete):
    rng = np.random.default_rng(0)
    table = rng.normal(size=(40, 4))
    table[3:, 0] = np.nan
    table[:, 1] = np.arange(40) == 0
    table[0, 2] = np.nan
    table[:, 3] = np.nan_to_num(table[:, 2], nan=3) + 0.01 * table[:, 3]
    imputations = bootstrap(25, skip_complete=skip_complete).fit_transform(table[:, [0, 1]])
    assert np.isfinite(np.asarray(imputations)).all()
    imputations = np.asarray(bootstrap(8, skip_complete=skip_complete).fit_transform(table[:, 2:]))
    assert_allclose(imputations[:, 0, 0], 3, atol=0.2)


@pytest.mark.parametrize("limits", [0, [0, -np.inf]])
def test_limits_bound_the_features_but_not_a_y_that_breaks_them(limits):
    table = X.abs().assign(y=np.where(np.arange(200) % 4, Y, np.nan))
    imputations = np.asarray(bootstrap(min_value=limits).fit_transform(table, "y"))
    assert imputations[:, :, 0].min() >= 0
    assert imputations[:, ::4, 2].min() < -1


def test_limits_follow_the_columns_of_a_table_that_holds_y():
    table = X.assign(y=Y)[["y", "a", "b"]]
    imputations = bootstrap(max_value=[9, 0.5, 9]).fit_transform(table, "y")
    assert 0.4 < np.asarray(imputations)[:, :80, 1].max() <= 0.5


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "imputer",
    [
        SimpleImputer(),
        KNNImputer(),
        sampler(sample_posterior=False, skip_complete=True),
        IterativeImputer(RandomForestRegressor(2), max_iter=1, skip_complete=True),
        make_pipeline(IterativeImputer(WrappedRidge(), max_iter=1, skip_complete=True)),
    ],
)
def test_an_imputer_that_fills_in_predictions_warns(imputer):
    with pytest.warns(ImputationWarning, match="fills in predictions"):
        BootstrapImputer(imputer, 2).fit(X, Y)
    with pytest.warns(ImputationWarning, match="fills in predictions"):
        clone(TEST).set_params(imputer=imputer).fit(X, Y)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_an_estimator_that_draws_by_itself_does_not_warn():
    imputer = IterativeImputer(Draws(), max_iter=1, skip_complete=True)
    assert clone(TEST).set_params(imputer=imputer).fit(X, Y).mean_r_ > 0.02


def test_a_class_that_a_sample_lacks_does_not_throw_the_draws_far():
    labels = np.where(np.arange(200) == 0, "rare", np.where(Y > 0, "high", "low"))
    imputations = bootstrap(10, max_iter=2, skip_complete=True).fit_transform(X, labels)
    assert np.abs(np.asarray(imputations)).max() < 8


def test_a_lone_column_gets_its_mean_and_a_warning():
    with pytest.warns(ImputationWarning, match="fills in predictions"):
        bootstrap().fit(X[["a"]])


def test_two_values_are_a_category():
    table = X.assign(a=1 + (X["a"] > 0) + 0 * X["a"])
    with pytest.warns(ImputationWarning, match="'a' were rounded"):
        imputed = bootstrap(min_value=1).fit_transform(table, Y).datasets[0]
    assert set(imputed["a"][:80]) == {1, 2}


def test_the_bare_sampler_still_takes_categories_and_indicators():
    X, y = make_incomplete()
    imputer = sampler(add_indicator=True, skip_complete=True)
    with pytest.warns(ImputationWarning, match="'g' were rounded"):
        test = StackedMITest(LINEAR, LikelihoodRatio(["g"]), imputer=imputer, random_state=0)
        assert test.fit(X, y).mean_r_ > 0.05
    with pytest.raises(ValueError, match=r"column 'g' holds labels.*MultipleImputer"):
        test.set_params(imputer=bootstrap()).fit(X, y)


@pytest.mark.parametrize(
    ("imputer", "table", "message"),
    [
        (bootstrap(), X.assign(g="u"), "column 'g' holds labels.*MultipleImputer"),
        (bootstrap(keep_empty_features=True), X.assign(c=np.nan), "'c' is missing in every row"),
        (bootstrap(), X.assign(b=np.inf), "infinite"),
        (bootstrap(), [X, X], "already imputed"),
        (bootstrap(1), X, "n_imputations must be an integer of at least 2"),
        (bootstrap(10**9), X, "imputations"),
        (bootstrap(add_indicator=True), X, "appends no indicators"),
        (bootstrap(min_value=[0] * 5), X, "min_value has 5 limits, but X has 2"),
        (BootstrapImputer(5), X, "must be an instance of a scikit-learn imputer"),
        (BootstrapImputer(IterativeImputer), X, "must be an instance of a scikit-learn imputer"),
        (BootstrapImputer(make_pipeline(StandardScaler(), sampler())), X, "changed observed"),
    ],
)
def test_refusals(imputer, table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        imputer.fit(table, Y)


@pytest.mark.filterwarnings("default")
@estimator_checks.parametrize_with_checks(
    [bootstrap(2, skip_complete=True)],
    expected_failed_checks=lambda _: {
        "check_methods_subset_invariance": "It joins one-row Imputations as if they were rows."
    },
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_feature_names():
    estimator_checks.check_dataframe_column_names_consistency("BootstrapImputer", bootstrap(2))
    assert list(bootstrap().fit(X.assign(y=Y), "y").get_feature_names_out()) == ["a", "b"]


def test_an_imputer_that_does_not_draw_is_not_bootstrapped_in_silence():
    X, y = incomplete()
    with pytest.warns(ImputationWarning, match="SimpleImputer is deterministic"):
        model = PooledEstimator(LINEAR, imputer=SimpleImputer()).fit(X, y)
    assert not isinstance(model.imputer_, BootstrapImputer)

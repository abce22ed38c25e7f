"""Each rule that decides something about a column: on both sides of it, and as `summary` shows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from sksmi import MultipleImputer, PooledEstimator
from sksmi._impute.columns.support import Support
from sksmi._impute.columns.transformation import learn_transformation
from sksmi.exceptions import ImputationWarning
from tests.helpers import COX, LINEAR, POISSON, make_incomplete, quick, survival

NORMAL = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)


def summary_of(values, **options):
    table = pd.DataFrame({"x": np.append(values, np.nan)})
    return quick(2, **options).fit(table).summary().loc["x"]


@pytest.mark.parametrize(
    ("values", "method", "reason"),
    [
        (NORMAL, "normal", "it looks normal"),
        (np.exp(0.1 * NORMAL), "normal", "it looks normal"),
        (np.exp(0.25 * NORMAL), "local", "it is skewed"),
        (stats.t.ppf(stats.norm.cdf(NORMAL), 30), "normal", "it looks normal"),
        (stats.t.ppf(stats.norm.cdf(NORMAL), 6), "local", "its tails are not normal"),
        (NORMAL.clip(min=-2), "local", "its observed values reach a bound"),
        (1.0 * (NORMAL > 0), "logistic", "it has at most two values"),
    ],
)
def test_the_method_and_its_reason(values, method, reason):
    assert summary_of(values)[["method", "reason"]].tolist() == [method, reason]


@pytest.mark.parametrize(("n_at_end", "is_bound"), [(9, False), (10, True)])
@pytest.mark.parametrize(("spread", "is_point_mass"), [(0, True), (0.1, False)])
def test_ten_rows_at_an_end_make_a_bound(n_at_end, is_bound, spread, is_point_mass):
    support = Support.learn(np.append(NORMAL, np.linspace(5 - spread, 5, n_at_end)))
    assert support.high == (5 if is_bound else np.inf)
    assert (5 in support.point_masses) == (is_bound and is_point_mass)


@pytest.mark.parametrize(("n_points", "high"), [(7, 7), (8, np.inf)])
def test_a_short_scale_ends_where_it_was_seen_to(n_points, high):
    assert Support.learn(np.repeat(np.arange(1.0, n_points + 1), 4)).high == high


@pytest.mark.parametrize("sign", [1, -1])
def test_the_transformation_of_a_shifted_lognormal_is_its_logarithm(sign):
    values = sign * (np.exp(0.4 * NORMAL) - 5)
    transformation = learn_transformation(values)
    transformed = transformation.forward(values)
    np.testing.assert_allclose(transformed, sign * 0.4 * NORMAL, atol=1e-3)
    np.testing.assert_allclose(transformation.inverse(transformed), values)


def test_draws_reach_one_range_or_a_third_of_it_on_the_transformed_scale():
    np.testing.assert_allclose(Support.learn(NORMAL).reach, 3 * NORMAL[[0, -1]])
    reach = Support.learn(np.exp(0.5 * NORMAL)).reach
    assert np.log(reach[1]) == pytest.approx(0.5 * NORMAL[-1] * 5 / 3, rel=1e-2)


def test_predictors_are_named_as_the_user_knows_them():
    X, y = make_incomplete()
    imputer = quick(derived={"square": lambda d: d.b**2})
    predictors = imputer.fit(X.assign(score=y), "score").summary()["predictors"]
    assert predictors["b"] == ("a", "c", "g", "score")
    assert predictors["c"] == ("a", "b", "g", "square", "score")
    assert predictors["square"] == ("b",)
    assert predictors["a"] == ()


def test_a_wide_table_keeps_the_useful_predictors_in_any_order():
    """x0 is the difference of two columns, of which the second is not correlated with it."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 12))).add_prefix("x")
    X["x1"] = X["x0"] + X["x2"] + 0.1 * X["x1"]
    X.loc[:50, "x0"] = np.nan
    for table in (X, X.iloc[::-1, ::-1]):
        chosen = quick(max_predictors=3).fit(table).summary().loc["x0", "predictors"]
        assert {"x1", "x2"} <= set(chosen)
        assert len(chosen) <= 3


@pytest.mark.parametrize(
    ("n_rows", "n_columns", "is_wide"),
    [(700, 150, False), (700, 151, True), (120, 30, False), (119, 30, True), (6, 30, True)],
)
def test_a_table_is_wide_by_its_predictors_or_by_its_rows(n_rows, n_columns, is_wide):
    X = np.random.default_rng(0).normal(size=(n_rows, n_columns))
    X[0, 0] = np.nan
    n_predictors = len(quick(2).fit(X).summary()["predictors"].iloc[0])
    assert n_predictors <= 25 if is_wide else n_predictors == n_columns - 1


def test_the_reason_says_when_balance_replaces_a_cox_model():
    rng = np.random.default_rng(4)
    x = rng.normal(size=2500)
    reasons = []
    for eta in (x, 3 * np.maximum(x - 0.5, 0)):
        y = survival(eta, rng, decimals=4)
        is_missing = rng.random(2500) < expit(1 - 3 * stats.rankdata(y["time"]) / 2500)
        imputer = quick(2, model=COX, max_iter=4)
        imputer.fit(pd.DataFrame({"x": np.where(is_missing, np.nan, x)}), y)
        reasons.append(imputer.summary().loc["x", ["method", "reason"]].tolist())
    assert reasons[0] == [
        "model",
        "a linear model would bias the Cox model, so it is drawn under that",
    ]
    assert reasons[1][0] != "model"
    assert reasons[1][1].endswith(
        "the Cox model failed a test of fit, so balancing replaces imputing under it"
    )


def test_naming_a_method_keeps_a_serial_number_as_an_auxiliary_variable():
    X, y = make_incomplete()
    table = X.assign(day=np.arange(200), y=y)
    for method, left_out in (("auto", "an identifier"), ({"day": "normal"}, None)):
        summary = quick(formula="y ~ b", method=method).fit(table).summary()
        assert summary.loc["day", "left_out"] == left_out or pd.isna(left_out)
        assert ("day" in summary.loc["b", "predictors"]) == (left_out is None)


@pytest.mark.parametrize("order", ["abx", "axb", "bxa"])
def test_flags_are_one_category_if_they_are_missing_in_the_same_rows(order):
    rows = np.arange(300)
    table = pd.DataFrame({"a": 1.0 * (rows % 15 == 0), "b": 1.0 * (rows % 15 == 1)})
    table = table.assign(x=np.sin(rows))[list(order)]
    table.loc[:59, "a"] = np.nan

    def is_merged(table, **options):
        return "one-hot" in quick(2, **options).fit(table).summary().loc["a", "reason"]

    assert not is_merged(table)
    table.loc[:59, "b"] = np.nan
    assert is_merged(table)
    assert not is_merged(table, method={"a": "logistic"})


@pytest.mark.parametrize(("n_strays", "warns"), [(0, False), (3, True), (300, False)])
def test_a_column_that_nearly_belongs_to_the_clusters_is_named(n_strays, warns, recwarn):
    rng = np.random.default_rng(0)
    school = np.arange(600) // 10
    budget = rng.normal(size=60)[school] + np.pad(rng.normal(size=n_strays), (0, 600 - n_strays))
    table = pd.DataFrame({"school": school, "budget": np.where(school < 50, budget, np.nan)})
    level = quick(2, cluster="school").fit(table).summary().loc["budget", "level"]
    assert level == ("row" if n_strays else "cluster")
    assert (
        any("'budget' is constant within each 'school'" in str(w.message) for w in recwarn) == warns
    )


@pytest.mark.parametrize("stray", [np.inf, "?"])
def test_an_auxiliary_variable_that_one_cell_spoils_is_named(stray):
    X, y = make_incomplete()
    table = X.assign(y=y, crp=[stray, *np.sin(np.arange(199.0))])
    with pytest.warns(ImputationWarning, match="'crp'"):
        quick(formula="y ~ b").fit(table)


def test_a_y_of_two_values_is_imputed_as_logistic_under_a_log_link():
    """The risks are logistic, so a Poisson likelihood would misread the rows at high risk."""
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 20_000))
    x = 0.5 * z + noise
    whole = pd.DataFrame({"x": x, "z": z, "y": 1 * (rng.random(20_000) < expit(x + z / 2 - 0.5))})
    incomplete = whole.assign(x=whole.x.mask(rng.random(20_000) < 0.4))
    imputer = MultipleImputer(3, max_iter=4, balance=False, random_state=0)
    for terms in ("x + z", "x * z"):
        model = PooledEstimator(POISSON, formula=f"y ~ {terms}", cov="robust", imputer=imputer)
        imputed = model.fit(incomplete).summary()["estimate"]
        assert imputed["x"] == pytest.approx(model.fit(whole).coef_[0], rel=0.04)


def test_an_auxiliary_variable_is_not_used_in_rows_where_it_is_missing_too():
    """Its imputed values are linear in the column, of which it is really the logarithm."""
    rng = np.random.default_rng(0)
    a, noise, error, y_noise = rng.normal(size=(4, 8000))
    log_s = 0.5 * a + 0.8 * noise
    whole = pd.DataFrame({"a": a, "s": np.exp(log_s), "logged": log_s + 0.3 * error})
    whole["y"] = a + 0.5 * whole.s + y_noise
    incomplete = whole.copy()
    incomplete.loc[:2400, ["s", "logged"]] = np.nan
    imputer = MultipleImputer(3, max_iter=5, random_state=0)
    model = PooledEstimator(LINEAR, formula="y ~ a + s", imputer=imputer)
    assert model.fit(incomplete).coef_[1] == pytest.approx(0.5, abs=0.02)


def test_two_values_in_each_of_a_few_large_clusters_are_not_nearly_constant():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(2000) % 5, "sex": 1.0 * rng.integers(2, size=2000)})
    table.loc[:200, "sex"] = np.nan
    assert quick(2, cluster="site").fit(table).summary().loc["sex", "level"] == "row"

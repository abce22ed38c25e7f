"""Products of heavy-tailed columns, wrong analysis models, and overfitted categories."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

from sksmi import PooledEstimator
from sksmi._impute.columns.categorical import CategoricalDraws
from sksmi._impute.columns.margin import Margin, Ranges
from sksmi._impute.columns.support import Support
from sksmi.exceptions import ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, outcome, quick

PRODUCT = "y ~ x * z"


def with_product(x, z, rng, errors=None):
    errors = rng.normal(size=len(x)) if errors is None else errors
    return pd.DataFrame({"x": x, "z": z, "y": x + z + 0.5 * x * z + errors})


def hide(table):
    return table.assign(x=table["x"].mask(np.arange(len(table)) % 3 == 0))


def decision(table, model=LINEAR, y=None, formula=PRODUCT, **options):
    imputer = quick(2, model=model, formula=formula, max_iter=4, **options)
    return imputer.fit(table, y).summary().loc["x"]


@pytest.mark.parametrize("law", [stats.t(3), stats.norm(), stats.lognorm(0.8)])
def test_each_tail_of_the_margin_grows_as_the_column_does(law):
    values = law.ppf((np.arange(20_000) + 0.5) / 20_000)
    margin = Margin(values, Ranges(values, Support.learn(values)), np.random.default_rng(0))
    assert margin.values(3.3) == pytest.approx(law.ppf(stats.norm.cdf(3.3)), rel=0.25)
    assert margin.values(-3.3) == pytest.approx(law.ppf(stats.norm.cdf(-3.3)), rel=0.25, abs=0.1)


def test_a_product_survives_a_missing_value_beyond_the_observed_tail():
    rng = np.random.default_rng(4)
    x = rng.permutation(stats.t.ppf((np.arange(900) + 0.5) / 900, 3))
    x[0] = 17
    whole = with_product(x, 0.3 * x + rng.normal(size=900), rng)
    pooled = PooledEstimator(LINEAR, formula=PRODUCT, imputer=quick(max_iter=10)).fit(hide(whole))
    assert pooled.summary().loc["x:z", "estimate"] == pytest.approx(0.5, abs=0.04)


def test_a_row_that_cannot_be_imputed_is_named_and_to_drop_it_mends_the_estimate():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    x[6] = 40
    table = hide(with_product(x, 0.3 * x + rng.normal(size=600), rng)).rename("r{}".format)
    pooled = PooledEstimator(LINEAR, formula=PRODUCT, imputer=quick(max_iter=4))
    with pytest.warns(ImputationWarning, match="a few rows move the coefficient.*rows 'r6', "):
        pooled.fit(table)
    estimate = pooled.fit(table.drop("r6")).summary().loc["x:z", "estimate"]
    assert estimate == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    "family", ["linear", "logistic", "poisson", "multinomial", "ordinal", "cox"]
)
def test_a_right_model_is_kept_without_a_warning_and_a_wrong_one_is_not(family):
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 2000))
    X = hide(pd.DataFrame({"x": x, "z": z}))
    right = outcome(family, 0.5 * x + 0.3 * x * z, rng)
    wrong = outcome(family, 1.5 * np.abs(x).clip(max=2) - 1, rng)
    assert decision(X, ALL_MODELS[family], right, "x * z")["method"] == "model"
    rejected = decision(X, ALL_MODELS[family], wrong, "x * z")
    assert rejected["balanced"] and "failed a test of fit" in rejected["reason"]
    assert decision(X, ALL_MODELS[family], wrong, "x * z", balance=False)["method"] == "model"


def test_a_variance_that_grows_with_the_mean_rejects_a_linear_model():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 1000))
    table = with_product(x, z, rng, errors=noise * np.exp(0.4 * (x + z)))
    assert "failed a test of fit" in decision(hide(table))["reason"]


def test_a_wrong_model_of_the_covariate_is_balanced_under_the_analysis_model():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1000)
    table = with_product(0.6 * z**2 + 0.7 * rng.normal(size=1000), z, rng)
    row = decision(hide(table))
    assert row["check_pvalue"] < 0.001 and row["balanced"] and row["method"] == "model"


def test_a_curve_that_the_formula_lacks_does_not_pass_into_the_product():
    """Imputing under this formula would explain y's curve in z by extreme values of x."""
    errors = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        z = rng.exponential(size=1000)
        y = rng.poisson(15 + 8 * z + 3 * z**2)
        whole = pd.DataFrame({"x": rng.uniform(0, 6, 1000), "z": z, "y": y})
        exact = smf.ols(PRODUCT, whole).fit(cov_type="HC1")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            imputed = quick(formula=PRODUCT, max_iter=10).fit_transform(hide(whole)).datasets
        estimate = np.mean([smf.ols(PRODUCT, one).fit().params["x:z"] for one in imputed])
        errors.append((estimate - exact.params["x:z"]) / exact.bse["x:z"])
    assert np.max(np.abs(errors)) < 2


def test_draws_of_a_separated_category_vary_as_much_as_its_fits_to_new_samples():
    """With 25 predictors and 100 rows, a slope of zero is estimated with much noise."""
    rng = np.random.default_rng(0)
    means = []
    variances = []
    for _ in range(60):
        Z = rng.normal(size=(25, 100))
        y = 1 * (rng.random(100) < expit(6 * Z[0]))
        draws = [CategoricalDraws(Z, y, rng, 2).coefficients[0, 2:] for _ in range(5)]
        means.append(np.mean(draws, axis=0))
        variances.append(np.var(draws, axis=0, ddof=1))
    between = np.mean(variances)
    assert np.mean(np.square(means)) < 1.3 * (1 + 1 / 5) * between


def with_square(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 0.8, 1000)
    z, noise = rng.normal(size=(2, 1000))
    return pd.DataFrame({"x": x, "z": z, "y": x + 0.2 * x**2 + z + noise})


def square_of(table, **options):
    imputer = quick(max_iter=10, **options)
    pooled = PooledEstimator(LINEAR, formula="y ~ x + I(x**2) + z", imputer=imputer)
    return pooled.fit(table).summary().loc["I(x**2)"]


@pytest.mark.parametrize("seed", [0, 10, 12])
def test_balancing_does_not_carry_draws_away_from_their_y(seed):
    """In these tables, a tilt without a limit makes the error 4 to 15 times as large."""
    table = hide(with_square(seed))
    balanced = square_of(table, balance=True)
    assert balanced["std_error"] < 3 * square_of(table, balance=False)["std_error"]


def test_an_extreme_value_reaches_its_place_before_it_counts_in_the_model():
    table = with_square(0)
    table.loc[0, "x"] = extreme = 1.8 * table["x"].max()
    table.loc[0, "y"] = extreme + 0.2 * extreme**2 + table.loc[0, "z"]
    errors = [
        square_of(hide(table), balance=False, random_state=i)["estimate"] - 0.2 for i in (0, 1)
    ]
    assert np.max(np.abs(errors)) < 0.02


def test_a_level_without_complete_rows_does_not_lose_its_effect_in_the_first_rounds():
    """A fit to the complete rows alone would leave it to x, and push its draws far up."""
    rng = np.random.default_rng(0)
    x = rng.lognormal(0, 0.5, 1000)
    is_rare = np.arange(1000) < 25
    y = rng.poisson(np.exp(0.3 + 0.4 * x + 2 * is_rare))
    table = pd.DataFrame({"x": np.where(is_rare, np.nan, x), "rare": is_rare, "y": y})
    table.loc[::5, "x"] = np.nan
    imputer = quick(5, max_iter=10, balance=False)
    pooled = PooledEstimator(ALL_MODELS["poisson"], formula="y ~ x + rare", imputer=imputer)
    assert pooled.fit(table).summary()["estimate"].iloc[-1] > 1

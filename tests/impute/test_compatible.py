"""Imputing compatibly with the analysis model gives what the complete table gives."""

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from scipy import stats
from scipy.special import expit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sksmi import (
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseSMISelector,
)
from sksmi._glm.families import Poisson
from sksmi._glm.posterior import single_block_rows
from sksmi.exceptions import ImputationWarning
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, POISSON, make_incomplete, outcome, quick

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
N = 3000


def table(family, eta, a=lambda z: z, seed=0):
    rng = np.random.default_rng(seed)
    b = rng.normal(size=N)
    frame = pd.DataFrame({"a": a(0.5 * b + 0.87 * rng.normal(size=N)), "b": b})
    y = outcome(family, np.asarray(eta(frame), dtype=float), rng)
    if family == "tweedie":  # with the variance that its model says
        root = np.exp(eta(frame) / 2)
        y = rng.gamma(rng.poisson(2 * root), root / 2)
    return frame.assign(y=y["time"], event=y["event"]) if family == "cox" else frame.assign(
        y=y
    ), rng


def hide(frame, rng, *columns):
    """Hide about 40% of some columns together, mostly where b is high."""
    lacking = rng.random(len(frame)) < expit(frame["b"] - 0.5)
    return frame.assign(**{name: frame[name].mask(lacking) for name in columns})


def assert_recovers(model, formula, whole, incomplete, imputer=None, **fit):
    """The estimates differ by under 2.5 standard errors of the incomplete table."""
    pooled = PooledEstimator(model, formula=formula, imputer=imputer or quick(6, max_iter=8))
    pooled.set_params(imputer__balance=False)  # which would mend a wrong sampler
    expected, actual = (pooled.fit(data, **fit).summary() for data in (whole, incomplete))
    actual.index = expected.index  # NaN turns whole numbers into floats, in labels too
    error = (actual["estimate"] - expected["estimate"]).abs()
    assert (error < 2.5 * actual["std_error"]).all(), error
    assert (actual["std_error"] < 3 * expected["std_error"]).all()
    return pooled.imputer_


def product(d):
    return 0.5 * d.a + 0.3 * d.b + 0.4 * d.a * d.b


@pytest.mark.parametrize(
    "family", ["linear", "logistic", "multinomial", "poisson", "gamma", "tweedie", "ordinal", "cox"]
)
def test_an_interaction_in_every_model(family):
    whole, rng = table(family, lambda d: product(d) / (2 if family == "poisson" else 1))
    formula = f"{'Surv(y, event)' if family == 'cox' else 'y'} ~ a * b"
    imputer = assert_recovers(ALL_MODELS[family], formula, whole, hide(whole, rng, "a"))
    assert imputer.methods_ == {"a": "model", "b": "normal"}


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson", "gamma", "tweedie", "ordinal"])
@pytest.mark.parametrize("auxiliary", [False, True])
def test_a_missing_y_with_or_without_an_auxiliary_that_is_a_noisy_duplicate(family, auxiliary):
    whole, rng = table(family, lambda d: product(d) / 2, seed=1)
    whole = whole.assign(copy=whole["y"] + rng.normal(size=N)) if auxiliary else whole
    incomplete = hide(hide(whole, rng, "a"), rng, "y")
    assert_recovers(ALL_MODELS[family], "y ~ a * b", whole, incomplete)


@pytest.mark.parametrize(
    "a",
    [
        lambda z: np.exp(z / 2),
        lambda z: stats.poisson.ppf(stats.norm.cdf(z), 2),
        lambda z: np.digitize(z, [-1, -0.3, 0.3, 1]) * 0.5,
        lambda z: z.clip(0),
        lambda z: stats.norm.cdf(z),
        lambda z: 1.0 * (z > 0),
    ],
    ids=["skewed", "count", "scale", "zeros", "share", "binary"],
)
def test_columns_of_every_shape_stay_plausible(a):
    whole, rng = table("linear", product, a)
    incomplete = hide(whole, rng, "a")
    imputer = assert_recovers(LINEAR, "y ~ a * b", whole, incomplete, quick(4, max_iter=6))
    drawn = imputer._fitted.observed_and_imputed("a")[1]
    truth = whole["a"][incomplete["a"].isna()]
    assert drawn.min() >= 0 and stats.ks_2samp(drawn[0], truth).statistic < 0.09


def test_categories_and_their_one_hot_columns():
    whole, rng = table(
        "linear", lambda d: d.b * (d.a == 1) - (d.a == 2), lambda z: np.digitize(z, [-0.5, 0.5])
    )
    assert_recovers(LINEAR, "y ~ C(a) * b", whole, hide(whole, rng, "a"))
    whole = whole.assign(one=1.0 * (whole["a"] == 1), two=1.0 * (whole["a"] == 2)).drop(columns="a")
    assert_recovers(LINEAR, "y ~ (one + two) * b", whole, hide(whole, rng, "one", "two"))


def test_a_pipelines_curves_and_a_derived_product():
    whole, rng = table("linear", product)
    incomplete = hide(whole, rng, "a")
    model = make_pipeline(PolynomialFeatures(include_bias=False), LINEAR)
    assert_recovers(model, None, whole, incomplete, y="y")
    imputer = quick(4, max_iter=8, derived={"ab": lambda d: d.a * d.b})
    assert_recovers(LINEAR, None, whole, incomplete, imputer, y="y")


@pytest.mark.parametrize("terms", ["a * b", "a * b + twin"])
def test_a_nearly_collinear_column_does_not_hold_the_chain(terms):
    whole, rng = table("linear", product)
    whole["twin"] = 2.2 * whole["a"] + 0.1 * rng.normal(size=N)
    assert_recovers(LINEAR, f"y ~ {terms}", whole, hide(whole, rng, "a", "twin"))


def test_overdispersed_counts_with_an_offset():
    whole, rng = table("linear", product)
    whole["o"] = rng.normal(0, 0.5, N)
    whole["y"] = rng.poisson(rng.gamma(1.5, np.exp(0.5 + 0.6 * whole["a"] + whole["o"]) / 1.5))
    pooled = PooledEstimator(POISSON, formula="y ~ a + b", imputer=quick(6, max_iter=8))
    table_ = pooled.fit(hide(whole, rng, "a"), offset="o").summary()
    assert table_["estimate"]["a"] == pytest.approx(0.6, abs=0.05)


def test_cox_with_matched_pairs():
    rng = np.random.default_rng(0)
    pair = np.arange(N) // 2
    frailty = rng.normal(size=N // 2)[pair]
    whole = pd.DataFrame({"a": frailty + rng.normal(size=N), "b": rng.normal(size=N), "pair": pair})
    whole = whole.assign(t=rng.exponential(np.exp(-whole["a"] - frailty)), event=True)
    model = CoxRegression(strata="pair")
    incomplete = hide(whole, rng, "a")
    assert_recovers(model, "Surv(t, event) ~ a + b", whole, incomplete)


def test_additive_linear_and_logistic_analyses_keep_linear_imputation_models():
    X, y = make_incomplete()
    for model, outcomes in [(LINEAR, y), (LOGISTIC, y > 0)]:
        pooled = PooledEstimator(
            model, formula="cr(a, df=3) + scale(b) + I(c / 9) + g", imputer=quick()
        )
        assert "model" not in pooled.fit(X, outcomes).imputer_.methods_.values()


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_model_that_is_too_wide_falls_back():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 30))
    y = rng.poisson(np.exp(X[:, 0]))
    X[:40, :3] = np.nan
    selector = StepwiseSMISelector(POISSON, "score", method="adaptive", imputer=quick(5))
    assert 0 in selector.fit(X, y).selected_groups_
    with pytest.warns(ImputationWarning, match="too many coefficients"):
        StackedMITest(POISSON, method="adaptive", imputer=quick()).fit(X, y)


def test_the_step_never_reads_the_outcome_and_ignores_the_number_of_workers():
    X, y = make_incomplete("gamma")
    frame = X.assign(y=np.where(np.arange(200) < 20, np.nan, y))
    imputer = quick(model=LINEAR, formula="np.log(y) ~ a * b")
    imputations = imputer.fit_transform(frame)
    assert imputations.datasets[0]["y"].min() > 0
    with parallel_config(backend="threading"):  # tests/test_parallel.py tries processes
        from_workers = imputer.set_params(n_jobs=2).fit_transform(frame)
    assert imputations.to_long().equals(from_workers.to_long())
    assert imputer.transform(frame).to_long().equals(imputer.transform(X).to_long())
    with pytest.raises(ValueError, match="no outcome"):
        quick(model=POISSON).fit(X)


def test_without_a_model_a_skewed_y_also_enters_by_its_normal_scores():
    whole, rng = table("gamma", lambda d: 0.8 * d.a)
    imputations = quick(5).fit_transform(hide(whole, rng, "a"), "y")
    summary = PooledEstimator(ALL_MODELS["gamma"]).fit(list(imputations.datasets), "y").summary()
    np.testing.assert_allclose(summary["estimate"], [0, 0.8, 0], atol=0.03)


@pytest.mark.parametrize(
    ("imputer_options", "model", "terms", "lacks"),
    [
        ({}, POISSON, "a + b", "the log-link model"),
        ({}, LINEAR, "a * b", "interactions or curves in 'a:b'"),
        ({"model": LINEAR, "formula": "y ~ a * b"}, LINEAR, "I(b**2)", "curves in 'I.b..2.'"),
        ({}, LINEAR, "b + row", "the columns 'row'"),
        ({"model": POISSON, "formula": "y ~ a * b + g"}, POISSON, "b:a + g", None),
        ({}, LINEAR, "a + scale(b) + g", None),
    ],
)
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_a_test_or_table_warns_if_the_imputer_lacked_its_model(
    imputer_options, model, terms, lacks
):
    X, y = make_incomplete("poisson")
    frame = X.assign(y=y).rename_axis("row")
    imputations = quick(**imputer_options).fit_transform(frame, "y")
    formula = f"y ~ {terms}"
    pooled = PooledEstimator(model, formula=formula)
    test = StackedMITest(model, method="adaptive", formula=formula)
    pooled.fit(imputations).predict(imputations)
    for call in (pooled.summary, lambda: test.fit(imputations)):
        if lacks is None:
            call()
        else:
            with pytest.warns(ImputationWarning, match=lacks):
                call()
    test.fit(list(imputations.datasets))
    few = frame.fillna({"c": 0, "g": "u"}).assign(b=X["b"].fillna(0).mask(X.index < 3))
    test.fit(quick(**imputer_options).fit_transform(few, "y"))


def test_it_warns_if_the_imputer_lacked_the_outcome():
    X, y = make_incomplete()
    with pytest.warns(ImputationWarning, match="lacks the outcome"):
        StackedMITest(LINEAR, method="adaptive").fit(quick().fit_transform(X), y)
    imputations = quick().fit_transform(X.assign(y=y))
    StackedMITest(LINEAR, method="adaptive").fit(imputations.select(X.columns), y)


def test_it_warns_if_the_coefficients_still_drift():
    whole, rng = table("linear", lambda d: 3 * d.a * d.b)
    incomplete = whole.assign(a=whole["a"].mask(rng.random(N) < 0.98))
    with pytest.warns(ImputationWarning) as caught:
        MultipleImputer(20, formula="y ~ a * b", max_iter=6, random_state=0).fit(incomplete)
    assert any("still drift" in str(warning.message) for warning in caught)


def test_it_warns_of_a_transformers_curves_unless_the_imputer_had_them():
    X, y = make_incomplete()
    X = X[["a", "b"]]
    squares = PolynomialFeatures(include_bias=False)

    def table_after(imputer, transformer):
        steps = make_pipeline(imputer, StackedTransformer(transformer), PooledEstimator(LINEAR))
        return steps.fit(X, y)[-1].summary()

    with pytest.warns(ImputationWarning, match="that a later step made"):
        table_after(quick(), squares)
    table_after(quick(), StandardScaler())
    table_after(quick(model=make_pipeline(squares, LINEAR)), squares)


def test_linear_imputation_models_would_not_pass_these_checks():
    whole, rng = table("linear", product)
    imputations = list(quick(6).fit_transform(hide(whole, rng, "a"), "y").datasets)
    with pytest.raises(AssertionError, match="a:b"):
        assert_recovers(LINEAR, "y ~ a * b", whole, imputations)


@pytest.mark.parametrize("steps", [3, 12])
def test_survival_times_in_whole_months(steps):
    whole, rng = table("linear", lambda d: d.a)
    time = rng.exponential(np.exp(-1.2 * whole["a"] - 1))
    whole = whole.assign(y=np.ceil(steps * time.clip(max=1)), event=time < 1)
    assert_recovers(CoxRegression(), "Surv(y, event) ~ a + b", whole, hide(whole, rng, "a"))


def test_rates_whose_weights_are_their_exposures():
    whole, rng = table("linear", lambda d: d.a)
    exposure = np.exp(rng.normal(size=N))
    whole["y"] = rng.poisson(exposure * np.exp(0.8 * whole["a"])) / exposure
    model = PooledEstimator(
        POISSON, formula="y ~ a + b", cov="robust", imputer=quick(4, max_iter=8)
    )
    expected, actual = (
        model.fit(data, sample_weight=exposure).coef_ for data in (whole, hide(whole, rng, "a"))
    )
    assert actual == pytest.approx(expected, abs=0.04)


def test_an_auxiliary_that_is_a_category_predicts_a_covariate():
    rng = np.random.default_rng(0)
    n = 600
    d = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "y"])
    d["sign"] = np.where(rng.random(n) < expit(4 * d.a), "up", "down")
    imputer = quick(2, model=LINEAR, formula="y ~ a * b", balance=False)
    imputed = imputer.fit_transform(d.assign(a=d.a[200:])).datasets[0]
    assert imputed.a[:200].corr(d.a[:200]) > 0.35


def test_a_missing_count_follows_its_offset():
    rng = np.random.default_rng(0)
    n = 600
    d = pd.DataFrame({"a": rng.normal(size=n), "o": rng.uniform(1, 3, n)})
    d["y"] = rng.poisson(np.exp(0.5 * d.a + d.o))
    pooled = PooledEstimator(POISSON, formula="y ~ a", imputer=quick(2, balance=False))
    summary = pooled.fit(d.assign(y=d.y[200:]), offset="o").summary()
    np.testing.assert_allclose(summary["estimate"], [0, 0.5], atol=0.06)


def with_extreme_row(values, extreme):
    """Return a table whose first row lacks a, which y shows to be ``extreme``."""
    b, noise = np.random.default_rng(1).normal(size=(2, 600))
    frame = pd.DataFrame({"a": values, "b": b})
    frame.loc[0] = extreme, 2
    return frame.assign(y=frame.a + frame.a * frame.b + noise, a=frame.a[150:])


def test_a_long_tail_reaches_farther_than_one_observed_range():
    values = np.random.default_rng(0).lognormal(0, 0.6, 600)
    extreme = 3 * values[150:].max()
    imputer = quick(max_iter=10, formula="y ~ a * b", balance=False)
    imputed = np.asarray(imputer.fit_transform(with_extreme_row(values, extreme)))[:, 0, 0]
    assert np.all((imputed > 2 * values[150:].max()) & (imputed < 1.1 * extreme))
    assert np.median(imputed) > 2.5 * values[150:].max()


def test_a_missing_rate_is_drawn_given_its_exposure():
    """A rate is zero with chance exp(-mean × exposure), and the weights say nothing more."""
    rng = np.random.default_rng(0)
    n = 6000
    x = rng.normal(size=n)
    years = np.exp(1.2 * rng.normal(size=n))
    rate = pd.Series(rng.poisson(years * np.exp(0.3 * x - 1)) / years).mask(np.arange(n) % 5 < 2)
    model = PooledEstimator(POISSON, cov="robust", imputer=quick(balance=False, max_iter=4))
    summary = model.fit(x[:, None], rate, sample_weight=years).summary(complete_cases=True)
    np.testing.assert_allclose(summary["estimate"], summary["complete_estimate"], atol=0.025)


def test_a_mean_that_overflows_in_a_row_without_y_leaves_the_dispersion_alone():
    y = np.array([0.0, 1, 3, 2, 7, 1])
    results = []
    for last in (0.0, 1e4):
        design = np.array([np.ones(6), [0, 0.2, 0.5, 1, 1.5, last]])
        w = 1.0 * (np.arange(6) < 5)
        law = Poisson().outcome_distribution(None)
        rows = single_block_rows(design, law.likelihood.prepare(y), w, np.zeros(6))
        with np.errstate(over="ignore"):
            law.draw_dispersion(rows, np.array([0.0, 1.0]), np.random.default_rng(0))
        results.append(law.dispersion)
    assert results[0] == results[1]


def test_a_column_with_two_modes_stays_linear_in_its_covariate():
    """Its errors are far from normal, but normal scores would bend the relation."""
    rng = np.random.default_rng(0)
    z = rng.choice([-3.0, 3.0], 800) + rng.normal(size=800)
    x = z + 0.1 * rng.standard_t(4, 800)
    table = pd.DataFrame({"z": z, "x": x, "y": 0.1 * x * z + rng.normal(size=800)})
    is_hidden = rng.random(800) < 0.3
    table["x"] = table["x"].mask(is_hidden)
    imputer = MultipleImputer(2, formula="y ~ x * z", balance=False, random_state=0)
    draws = np.array([data["x"] for data in imputer.fit_transform(table).datasets])
    assert imputer.summary().loc["x", "method"] == "model"
    assert np.std((draws - x)[:, is_hidden]) == pytest.approx(0.2, abs=0.05)  # √2 times the error

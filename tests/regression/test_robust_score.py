"""RobustScore against direct calculations, and on the data that defeat the other tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

from sksmi import StackedMITest, SurveyDesign
from sksmi.devices import RobustScore, Score
from sksmi.inference import confidence_interval, term_tests
from tests.helpers import (
    ALL_MODELS,
    LINEAR,
    LOGISTIC,
    make_frames,
    make_imputations,
    outcome,
    survival,
)

FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def larger_variance(model_variance, sandwich):
    """Raise the sandwich's eigenvalues to at least 1, where the model's variance is I."""
    values, vectors = linalg.eigh(sandwich, model_variance)
    back = np.linalg.inv(vectors)
    return back.T @ np.diag(np.maximum(values, 1)) @ back


def direct_statistic(row_scores, information, tested):
    """Return the statistic, given each row's score and the information at the null fit."""
    nuisance = np.setdiff1d(np.arange(len(information)), tested)
    slopes = np.linalg.solve(information[nuisance][:, nuisance], information[nuisance][:, tested])
    efficient = row_scores[:, tested] - row_scores[:, nuisance] @ slopes
    variance = information[tested][:, tested] - information[tested][:, nuisance] @ slopes
    score = efficient.sum(axis=0)
    return score @ np.linalg.solve(larger_variance(variance, efficient.T @ efficient), score)


def glm_scores(family, X, y, weights, offset):
    """Fit the first two columns. Return the last two's efficient row scores, and V."""
    adjusters = sm.add_constant(X[:, :2])
    fit = sm.GLM(y, adjusters, FAMILIES[family], var_weights=weights, offset=offset).fit(tol=1e-12)
    variance = fit.family.variance(fit.mu)
    slope = 1 / fit.family.link.deriv(fit.mu)
    residuals = (y - fit.mu) * slope / variance
    curvature = slope**2 / variance
    root = np.sqrt(weights * curvature)[:, None]
    tested = X[:, 2:] - adjusters @ np.linalg.lstsq(adjusters * root, X[:, 2:] * root, None)[0]

    def ratio(power):
        return np.sum(weights**power * residuals**2) / np.sum(weights**power * curvature)

    pearson = np.average((y - fit.mu) ** 2 / variance, weights=weights)
    scale = (1 if family == "logistic" else pearson) * ratio(2) / ratio(1)
    model_variance = scale * (tested.T * weights**2 * curvature) @ tested
    return tested * (weights * residuals)[:, None], model_variance


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("design", ["rows", "clusters", "strata", "replicates"])
def test_against_a_direct_calculation(family, design):
    rng = np.random.default_rng(0)
    n = 240
    X = np.column_stack([rng.normal(size=(n, 2)), rng.lognormal(size=n), rng.random(n) < 0.1])
    offset = rng.normal(0, 0.2, n)
    y = outcome(family, 0.4 * X[:, 0] + offset, rng)
    weights = rng.uniform(0.5, 3, n)
    row_scores, model_variance = glm_scores(family, X, y, weights, offset)

    frame = pd.DataFrame(X, columns=list("abcd"))
    totals = row_scores.reshape(24, 10, 2).sum(axis=1)
    cluster = np.arange(n) // 10
    if design == "rows":
        cov = "robust"
        sandwich = row_scores.T @ row_scores
    elif design == "clusters":
        cov = SurveyDesign("unit")
        frame["unit"] = cluster
        sandwich = 24 * np.cov(totals.T)
    elif design == "strata":
        cov = SurveyDesign("unit", "stratum")
        frame = frame.assign(unit=cluster, stratum=cluster // 12)
        sandwich = 12 * (np.cov(totals[:12].T) + np.cov(totals[12:].T))
    else:  # the jackknife gives the variance of a total exactly
        names = [f"w{i}" for i in range(24)]
        cov = SurveyDesign(replicate_weights=names, scale=23 / 24)
        frame[names] = weights[:, None] * (cluster[:, None] != np.arange(24)) * 24 / 23
        sandwich = 24 * np.cov(totals.T)

    score = row_scores.sum(axis=0)
    expected = score @ np.linalg.solve(larger_variance(model_variance, sandwich), score)
    statistic = RobustScore(["c", "d"], cov=cov).statistic(
        frame, y, estimator=ALL_MODELS[family], sample_weight=weights, offset=offset
    )
    assert statistic == pytest.approx(expected, rel=1e-4)


def test_multinomial_ordinal_and_cox_against_statsmodels():
    rng = np.random.default_rng(1)
    X = np.column_stack([rng.normal(size=200), rng.lognormal(size=(200, 2))])
    device = RobustScore([1, 2])

    y = outcome("multinomial", X[:, 0], rng)
    null = sm.MNLogit(y, sm.add_constant(X[:, :1])).fit(disp=0).params
    theta = np.vstack([null, np.zeros((2, 2))]).ravel("F")
    model = sm.MNLogit(y, sm.add_constant(X))
    expected = direct_statistic(model.score_obs(theta), -model.hessian(theta), [2, 3, 6, 7])
    assert device.statistic(X, y, estimator=LOGISTIC) == pytest.approx(expected, rel=1e-4)

    y = outcome("ordinal", X[:, 0], rng)
    null = OrderedModel(y, X[:, :1], distr="logit").fit(method="newton", disp=0).params
    theta = np.insert(null, 1, [0, 0])
    model = OrderedModel(y, X, distr="logit")
    expected = direct_statistic(model.score_obs(theta), -model.hessian(theta), [1, 2])
    statistic = device.statistic(X, y, estimator=ALL_MODELS["ordinal"])
    assert statistic == pytest.approx(expected, rel=1e-3)

    y = survival(X[:, 0], rng, decimals=9)
    theta = np.append(sm.PHReg(y["time"], X[:, :1], y["event"]).fit().params, [0, 0])
    risk = np.exp(X @ theta) * (y["time"] >= y["time"][y["event"], None])  # events by rows
    shares = risk / risk.sum(axis=1, keepdims=True)
    martingale = np.eye(200)[y["event"]] - shares
    row_scores = np.einsum("er,erj->rj", martingale, X - (shares @ X)[:, None])
    information = -sm.PHReg(y["time"], X, y["event"]).hessian(theta)
    expected = direct_statistic(row_scores, information, [1, 2])
    assert device.statistic(X, y, estimator=ALL_MODELS["cox"]) == pytest.approx(expected, rel=1e-4)


def test_the_adaptive_test_is_rubins_rule_for_the_score():
    imputations, y = make_imputations("logistic", m=5)
    stacked = sm.add_constant(np.vstack(imputations))
    adjusters = stacked[:, :-1]
    mean = sm.Logit(np.tile(y, 5), adjusters).fit(disp=0).predict()
    curvature = mean * (1 - mean)
    weighted = adjusters.T * curvature
    x = stacked[:, -1] - adjusters @ np.linalg.solve(
        weighted @ adjusters, weighted @ stacked[:, -1]
    )
    row_scores = x * (np.tile(y, 5) - mean)
    within = max(np.sum(row_scores**2), curvature @ x**2) / 5 * 200 / (200 - 4)
    scores = row_scores.reshape(5, -1).sum(axis=1)
    between = (1 + 1 / 5) * scores.var(ddof=1)
    statistic = scores.mean() ** 2 / (within + between)
    df = 4 * (1 + within / between) ** 2

    test = StackedMITest(LOGISTIC, RobustScore([3]), method="adaptive").fit(imputations, y)
    assert test.pvalue_ == pytest.approx(stats.f.sf(statistic, 1, df), rel=1e-4)


@pytest.mark.parametrize("family", ["linear", "poisson", "cox"])
def test_the_papers_method_stacks_the_statistic(family):
    imputations, y = make_imputations(family, n=1000, m=3, effect=0)
    model = ALL_MODELS[family]
    device = RobustScore([2, 3])
    test = StackedMITest(model, device).fit(imputations, y)
    adaptive = StackedMITest(model, device, method="adaptive").fit(imputations, y)
    assert test.mean_r_ == pytest.approx(adaptive.mean_r_, rel=0.3)
    if family != "cox":  # whose imputations each have their risk sets
        stacked = device.statistic(np.vstack(imputations), np.tile(y, 3), estimator=model)
        assert stacked == pytest.approx(test.D_ * 3 * 2 * (1 + 4 / 3 * test.mean_r_), rel=1e-4)


@settings(max_examples=12)
@given(
    family=st.sampled_from(["logistic", "multinomial", "ordinal", "cox"]), seed=st.integers(0, 99)
)
def test_it_is_at_most_the_score_statistic_and_ignores_the_scale_of_weights(family, seed):
    [X], y = make_imputations(family, m=1, seed=seed)
    model = ALL_MODELS[family]
    statistic = RobustScore([2, 3]).statistic(X, y, estimator=model)
    assert statistic <= Score([2, 3]).statistic(X, y, estimator=model) * (1 + 1e-4)
    weighted = RobustScore([2, 3]).statistic(
        X, y, estimator=model, sample_weight=np.full(200, 40.0)
    )
    assert weighted == pytest.approx(statistic, rel=1e-4)


@pytest.mark.parametrize("method", ["smi", "adaptive"])
def test_value_and_contrast(method):
    imputations, y = make_imputations("poisson")
    model = ALL_MODELS["poisson"]
    test = StackedMITest(model, RobustScore([0, 1], 0.4, [1, -1]), method=method)
    # With x₀ + x₁ in the model, the coefficient of x₀ is the difference.
    summed = [np.column_stack([X[:, 0], X[:, 0] + X[:, 1], X[:, 2:]]) for X in imputations]
    recoded = StackedMITest(model, RobustScore([0]), method=method)
    recoded.fit(summed, y, offset=0.4 * imputations[0][:, 0])
    assert test.fit(imputations, y).pvalue_ == pytest.approx(recoded.pvalue_, rel=1e-3)


def test_an_interval_ends_where_the_test_rejects():
    imputations, y = make_imputations("logistic")
    test = StackedMITest(LOGISTIC, RobustScore([3]), method="adaptive")
    for limit in confidence_interval(test, imputations, y):
        test.set_params(device__value=limit)
        assert test.fit(imputations, y).pvalue_ == pytest.approx(0.05, abs=1e-3)


@pytest.mark.parametrize("method", ["smi", "adaptive"])
def test_separation_rare_levels_and_redundant_columns_do_not_stop_it(method):
    frames, y = make_frames("logistic")
    levels = np.where(np.arange(200) % 2, "even", "odd").astype(object)
    levels[:3] = ["one", "two", "three"]
    frames = [
        frame.assign(
            rare=pd.Categorical(levels, [*set(levels), "empty"]),
            separating=y * (np.arange(200) < 60),
            twice_a=2 * frame["a"],
        )
        for frame in frames
    ]
    table = term_tests(StackedMITest(LOGISTIC, RobustScore(), method=method), frames, y)
    assert table.loc["separating", "pvalue"] < 1e-4
    assert table.loc["rare", "pvalue"] > 0.3
    assert table.loc[["a", "twice_a"], "k"].tolist() == [0, 0]


def test_weights_that_follow_the_outcome_cost_no_power():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30_000, 1))
    y = outcome("logistic", 0.3 * x[:, 0] - 4.5, rng)
    sampled = (y == 1) | (rng.random(len(y)) < 0.02)
    x = x[sampled]
    y = y[sampled]
    weighted = RobustScore().statistic(x, y, estimator=LOGISTIC, sample_weight=np.where(y, 1, 50))
    assert weighted == pytest.approx(RobustScore().statistic(x, y, estimator=LOGISTIC), rel=0.2)


@pytest.mark.parametrize(
    ("cov", "message"),
    [("model", "use Score"), (SurveyDesign(0, small_sample=True), "Leave it out")],
)
def test_covariances_that_it_cannot_use_are_refused(cov, message):
    with pytest.raises(ValueError, match=message):
        StackedMITest(LINEAR, RobustScore(cov=cov)).fit(*make_imputations())

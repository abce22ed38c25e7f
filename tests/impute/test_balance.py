"""Balancing: it removes the bias of a wrong model, and leaves a right one alone."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from sksmi import MultipleImputer, PooledEstimator, SurveyDesign
from sksmi._glm.cox import Cox
from sksmi._glm.families import Binomial, Multinomial, Poisson, Tweedie
from sksmi._glm.ordinal import ProportionalOdds
from sksmi._glm.posterior import single_block_rows
from sksmi._glm.risk_sets import RiskSets
from sksmi.exceptions import ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, make_incomplete, outcome, quick

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
N = 8000


def bent(family, shape="number"):
    """x is skewed, and y levels off in it, which the analysis takes for a line."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=N)
    x = np.exp(0.4 * z + 0.6 * rng.normal(size=N))
    shapes = {
        "number": x,
        "point mass": (x - 0.7).clip(0).round(1),
        "category": np.digitize(x, [0.7, 1.4]),
    }
    eta = 1.5 * np.tanh(2 * (x - 1)) + 0.2 * z
    x = shapes[shape]
    y = outcome(family, eta, rng)
    columns = {"y": y["time"], "event": y["event"]} if family == "cox" else {"y": y}
    return pd.DataFrame({"x": 1.0 * x, "z": z, **columns}), rng


def worst_bias(family, whole, incomplete, terms="x + z", balance="auto", cov="robust", **fit):
    """Return the largest distance from the complete table's estimates, in its standard errors."""
    formula = f"{'Surv(y, event)' if family == 'cox' else 'y'} ~ {terms}"
    imputer = MultipleImputer(4, max_iter=4, balance=balance, random_state=0)
    pooled = PooledEstimator(ALL_MODELS[family], formula=formula, cov=cov, imputer=imputer)
    expected, pooled_table = (pooled.fit(data, **fit).summary() for data in (whole, incomplete))
    biases = (pooled_table["estimate"].to_numpy() - expected["estimate"]) / expected["std_error"]
    return biases.abs().max(), pooled.imputer_.summary()


def hide(table, name, by, rng):
    rank = table[by].rank(pct=True)
    return table.assign(**{name: table[name].mask(rng.random(len(rank)) < expit(3 * rank - 2))})


@pytest.mark.parametrize(("family", "shape"), [("gamma", "point mass"), ("poisson", "point mass")])
def test_it_removes_the_bias_of_a_wrong_model(family, shape):
    whole, rng = bent(family, shape)
    incomplete = hide(whole, "x", "y", rng)
    before, after = (
        worst_bias(family, whole, incomplete, balance=balance) for balance in (False, "auto")
    )
    assert after[0] < 3 < before[0] and after[1].loc["x", "balanced"]
    assert after[1].loc["x", "check_pvalue"] < 0.01 and not before[1]["balanced"].any()


@pytest.mark.parametrize("family", ["logistic", "multinomial", "ordinal", "cox"])
def test_a_category_in_every_other_model(family):
    whole, rng = bent(family, "category")
    bias, summary = worst_bias(family, whole, hide(whole, "x", "y", rng), "C(x) + z", True)
    assert bias < 3 and summary.loc["x", "balanced"]


@pytest.mark.parametrize("beside", ["nothing", "weights", "offset", "clusters"])
def test_a_missing_y(beside):
    whole, rng = bent("linear")
    whole = whole.assign(w=np.where(whole.z > 0, 9.0, 1.0), o=np.sin(whole.z), c=np.arange(N) // 8)
    fit = {"weights": {"sample_weight": "w"}, "offset": {"offset": "o"}}.get(beside, {})
    fit |= {"cov": SurveyDesign(cluster="c")} if beside == "clusters" else {}
    whole = whole[
        ["x", "z", "y", *{"weights": "w", "offset": "o", "clusters": "c"}.get(beside, "")]
    ]
    whole["y"] += 2 * np.sin(2 * whole.x) * (whole.z > 0)
    incomplete = hide(whole, "y", "x", rng)
    before, after = (
        worst_bias("linear", whole, incomplete, balance=balance, **fit)
        for balance in (False, "auto")
    )
    assert after[0] < before[0] / 2 and after[1].loc["y", "balanced"]


def test_the_check_keeps_its_size_where_the_model_is_right():
    pvalues = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x, z = rng.normal(size=(2, 600))
        table = pd.DataFrame(
            {"x": x, "z": z, "y": x + z + (seed % 2) * x * z + rng.normal(size=600)}
        )
        imputer = quick(2, formula="y ~ x * z" if seed % 2 else "y ~ x + z", random_state=seed)
        pvalues.append(imputer.fit(hide(table, "x", "y", rng)).summary().loc["x", "check_pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01 and np.sum(np.less(pvalues, 0.01)) <= 2


def test_it_needs_the_analysis_and_enough_missing_values():
    whole, rng = bent("linear")
    assert (
        quick(2).fit(hide(whole[:500], "x", "y", rng), "y").summary()["check_pvalue"].isna().all()
    )
    few = whole[:500].assign(x=whole.x.mask(whole.index < 20))
    row = quick(2, formula="y ~ x", balance=True).fit(few).summary().loc["x"]
    assert not row["balanced"] and row["why_not_balanced"] == "too few missing values to matter"
    with pytest.raises(ValueError, match="balance must be 'auto', True or False"):
        quick(balance="yes").fit(few)


def test_it_says_when_the_result_rests_on_the_model():
    whole = bent("linear")[0][:1000]
    with pytest.warns(ImputationWarning, match="'x' cannot be balanced: almost no observed row"):
        imputer = quick(2, model=LINEAR).fit(whole.assign(x=whole.x.mask(whole.z > 0.5)), "y")
    assert not imputer.summary()["balanced"].any()
    homes = whole.assign(
        home=whole.index // 4, x=np.repeat(whole.x[::4].mask(whole.z > 1).to_numpy(), 4)
    )
    with pytest.warns(ImputationWarning, match="not drawn row by row.*rests on the imputation"):
        quick(2, model=LINEAR, cluster="home", balance=True).fit(homes, "y")


def test_balanced_draws_keep_bounds_and_derived_columns():
    whole, rng = bent("linear")
    whole = whole[:3000].assign(x=lambda d: expit(d.x))
    options = {"bounds": {"x": (0, 1)}, "derived": {"odds": lambda d: d.x / (1.1 - d.x)}}
    imputer = quick(2, formula="y ~ odds + z", balance=True, **options)
    imputed = imputer.fit_transform(hide(whole, "x", "y", rng)).datasets[0]
    assert imputer.summary().loc["x", "balanced"] and imputed.x.between(0, 1).all()
    np.testing.assert_allclose(imputed.odds, imputed.x / (1.1 - imputed.x))


@pytest.mark.parametrize(
    "family", ["logistic", "multinomial", "poisson", "gamma", "ordinal", "cox"]
)
def test_a_rows_slope_gives_the_engines_score(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2, 50))
    y = outcome(family, np.zeros(50), rng)
    if family == "cox":
        likelihood = Cox([RiskSets(y["time"], y["event"], np.zeros(50, int), efron=False)])
        y = y["event"]
    else:
        likelihood = {
            "logistic": Binomial(),
            "multinomial": Multinomial(3),
            "poisson": Poisson(),
            "gamma": Tweedie(2, log_link=True),
            "ordinal": ProportionalOdds(4),
        }[family]
    rows = single_block_rows(X, likelihood.prepare(1.0 * y), np.ones(50), np.zeros(50))
    slopes = rng.normal(size=(likelihood.n_predictors, 2)) / 3
    cuts = np.arange(1.0, 3)[: likelihood.n_ancillary]
    prepared, centres = likelihood.row_terms(slopes @ X, rows)
    row_scores = likelihood.row_slope(slopes @ X, prepared, cuts)[:, None] * (
        X - (0 if centres is None else centres)
    )
    expected = likelihood.scores(np.append(slopes, cuts), rows, slice(0, 50))[: slopes.size]
    # An event's own term in Cox's score differs by a constant, which no candidate can change.
    compared = y == 0 if family == "cox" else slice(None)
    np.testing.assert_allclose(
        row_scores.reshape(-1, 50)[:, compared], expected[:, compared], atol=1e-5
    )


def test_the_check_keeps_its_size_in_clusters():
    """Each cluster has its own curve, and the curves average to the model's line."""
    pvalues = []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        cluster = np.arange(3000) // 50
        z, noise = rng.normal(size=(2, 3000))
        y = z + rng.normal(size=60)[cluster] * np.cos(2 * z) + noise / 2
        y[rng.random(3000) < expit(1.5 * z - 1)] = np.nan
        imputer = quick(2, formula="y ~ z", cluster="c", max_iter=1, random_state=seed)
        table = pd.DataFrame({"z": z, "y": y, "c": cluster})
        pvalues.append(imputer.fit(table).summary().loc["y", "check_pvalue"])
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_a_column_that_one_level_lacks_warns_whatever_else_prevents_the_check():
    X, y = make_incomplete(n=120)
    X = X[["a", "b"]].assign(group=np.arange(120) % 3 == 0, school=np.arange(120) // 12, y=y)
    imputer = quick(formula="y ~ a + group", cluster="school")
    with pytest.warns(ImputationWarning, match="'a' cannot be balanced: almost no observed row"):
        imputer.fit(X.assign(a=X.a.mask(X.group)))

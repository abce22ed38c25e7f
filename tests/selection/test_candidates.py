"""Indicators, curves and products, against the same columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy.interpolate import CubicSpline
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio, Wald
from sksmi.exceptions import ImputationWarning, SMIWarning
from sksmi.inference import selection_pvalues, selection_stability
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, make_frames, make_incomplete, outcome, quick


def selector(model=LINEAR, *device, **options):
    options = {"method": "adaptive", "imputer": quick(), **options}
    return StepwiseSMISelector(model, *device, **options)


def first_step(fitted):
    return fitted.history_.query("step == 1").set_index("group")


def curved(n=500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 6)), columns=list("abcdef"))
    y = X.a + 2 * X.b.abs() + X.c * X.d + rng.normal(size=n)
    return X.mask(rng.random(X.shape) < 0.1), y


@pytest.mark.parametrize("family", ["linear", "multinomial", "gamma", "cox", "ordinal"])
def test_each_candidate_is_the_test_of_columns_made_by_hand(family):
    frames, y = make_frames(family)
    model = ALL_MODELS[family]
    stack = pd.concat(frames)
    actual = first_step(
        selector(model, nonlinear=True, add_indicator=True, max_groups=1, alpha=0.3).fit(frames, y)
    )
    knots = np.quantile(stack["d"], [0.05, 0.35, 0.65, 0.95], method="averaged_inverted_cdf")
    spline = CubicSpline(knots, np.eye(4)[:, 1:], bc_type="natural")

    def curve(frame):
        inside = frame["d"].clip(knots[0], knots[-1]).to_numpy()
        basis = spline(inside) + spline(inside, 1) * (frame["d"].to_numpy() - inside)[:, None]
        return np.column_stack([basis, frames[0]["d"] != frames[1]["d"]])

    def product(frame):
        return (frame[["c", "d"]] - stack[["c", "d"]].mean()).prod(axis=1).to_frame()

    for group, build in {"d": curve, "c:d": product}.items():
        test = StackedMITest(model, LikelihoodRatio(), method="adaptive")
        test.fit(list(map(build, frames)), y)
        assert actual.loc[group, "k"] == test.k_
        assert actual.loc[group, "log_pvalue"] == pytest.approx(test.log_pvalue_, rel=1e-4)
    assert len(actual) == 5 + 6  # three labels are not multiplied


def test_it_finds_a_curve_and_a_product_without_main_effects():
    X, y = curved()
    fitted = selector(nonlinear=True, control="fdr").fit(X, y)
    assert sorted(fitted.selected_groups_) == ["a", "b", "c:d"]
    assert_frame_equal(fitted.transform(X), X[list("abcd")])
    assert fitted.ranking_[2] == fitted.ranking_[3] <= 3 < fitted.ranking_[4:].min()
    assert "x2:x3" in fitted.fit(X.to_numpy(), y).selected_groups_


@settings(max_examples=3)
@given(st.floats(-1e3, 1e3), st.sampled_from([-1e4, -1, 1e-5]), st.integers(0, 100))
def test_units_do_not_matter_and_weights_repeat_rows(shift, factor, seed):
    frames, y = make_frames(seed=seed, n=120)
    frames = [f.assign(two=f["g"] == "u", few=f["b"].round().clip(0, 2)) for f in frames]
    counts = np.arange(120) % 3
    rows = np.repeat(np.arange(120), counts)
    search = selector(nonlinear=True, add_indicator=True, control="fdr", keep=["a"], max_groups=2)
    expected = search.fit(frames, y, sample_weight=counts).history_
    moved = [
        f.assign(d=factor * (f["d"] + shift), two=f["two"].map({True: "p", False: "q"}))
        .iloc[rows]
        .reset_index(drop=True)
        for f in frames
    ]
    assert_frame_equal(search.fit(moved, y[rows]).history_, expected, rtol=1e-5, atol=1e-8)
    assert expected.groupby("group")["k"].first()[["few", "b:two"]].tolist() == [2, 1]


def test_a_product_brings_its_groups_and_what_they_require():
    X, y = curved()
    options = {"nonlinear": True, "control": "fdr"}
    assert selector(groups={"de": ["d", "e"]}, **options).fit(X, y).support_.sum() == 5
    assert not selector(requires={"c": "f"}, **options).fit(X, y).support_[[2, 5]].any()
    assert selector(keep="e:f", **options).fit(X, y).support_.all()
    named = selector(**options).fit(X.rename(columns={"e": "c:d"}), y)
    assert "c:d'" in named.selected_groups_ and not named.support_[4]


def test_reruns_know_the_products():
    X, y = curved()
    search = selector(nonlinear=True, add_indicator=True, control="fdr", imputer=quick(8))
    assert selection_pvalues(search, X, y, n_splits=1, random_state=0)["pvalue"]["c:d"] < 0.01
    assert selection_stability(search, X, y, n_resamples=2, random_state=0).frequencies["c:d"] == 1


def test_too_many_products_are_refused_and_a_lax_level_warns():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"101 numeric .* limit is 100"):
        selector(nonlinear=True).fit(rng.normal(size=(20, 101)), rng.normal(size=20))
    X = np.where(rng.random((1000, 100)) < 0.1, np.nan, rng.normal(size=(1000, 100)))
    with pytest.raises(ValueError, match=r"4,950 products.*fewer imputations"):
        selector(nonlinear=True, imputer=quick(100)).fit(X, rng.normal(size=1000))
    with pytest.warns(SMIWarning, match="about 3 of the 15 products"):
        selector(nonlinear=True, alpha=0.2, max_groups=1).fit(*curved())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nonlinear": True, "formula": "a + b"}, "takes no formula"),
        ({"nonlinear": "yes"}, "True or False"),
        ({"output": "means"}, "Did you mean 'mean'"),
        ({"imputer": quick(add_indicator=True)}, "Give add_indicator=True to the selector"),
        ({"add_indicator": True}, "already has a column 'missingindicator_b'"),
    ],
)
def test_bad_options(options, message):
    X, y = make_incomplete()
    with pytest.raises(ValueError, match=message):
        selector(**options).fit(X.assign(missingindicator_b=X["a"] ** 2), y)


def test_a_formula_gets_the_indicators_of_its_chosen_columns():
    X, y = make_incomplete()
    X = X.assign(y=y + 3 * X["c"].isna())
    fitted = selector(formula="y ~ a + b + c + I(a**2)", add_indicator=True, alpha=0.01).fit(X)
    names = ["a", "b", "c", "missingindicator_b", "missingindicator_c"]
    assert fitted.transform(X).columns.tolist() == fitted.get_feature_names_out().tolist() == names
    imputer = quick(add_indicator=True, balance=False)
    pooled = PooledEstimator(LINEAR, formula=fitted.formula_, imputer=imputer)
    estimate = pooled.fit(X).summary()["estimate"]["missingindicator_c"]
    assert estimate == pytest.approx(3, abs=0.5)


def test_one_or_two_missing_values_do_not_pass_for_separation():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = outcome("logistic", X[:, 0], rng)
    X[np.flatnonzero(y)[:2], 0] = np.nan
    fitted = selector(LOGISTIC, Wald(), add_indicator=True, alpha=0.01).fit(X, y)
    assert first_step(fitted)["k"].tolist() == [1, 1]
    assert fitted.get_feature_names_out().tolist() == ["x0", "missingindicator_x0"]


def test_the_estimators_steps_see_only_the_plain_columns():
    frames, y = make_frames()
    options = {"nonlinear": True, "add_indicator": True, "alpha": 0.01}
    step = make_column_transformer(
        (FunctionTransformer(np.tanh, feature_names_out="one-to-one"), ["d"]),
        remainder="passthrough",
    ).set_output(transform="pandas")
    expected = selector(**options).fit([f.assign(d=np.tanh(f["d"])) for f in frames], y).history_
    actual = selector(make_pipeline(step, LINEAR), **options).fit(frames, y).history_
    assert_frame_equal(actual, expected)


def test_a_scaler_leaves_labels_alone_and_another_step_names_them():
    frames, y = make_frames()
    scaled = make_pipeline(StandardScaler(), LINEAR)
    assert_frame_equal(selector(scaled).fit(frames, y).history_, selector().fit(frames, y).history_)
    with pytest.raises(ValueError, match="Column 'g' holds labels"):
        StackedMITest(scaled).fit(frames, y)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"direction": "backward", "imputer": quick(bounds={"rare": (0, 1)})},
        {"formula": "cr(rare, df=3) + a + b + c + g + a:rare", "output": "mean"},
        {"groups": {"a": ["a", "rare"]}, "output": "mean"},
        {"nonlinear": True, "add_indicator": True, "control": "fdr", "keep": "rare"},
    ],
)
def test_an_empty_column_changes_nothing(options):
    X, y = make_incomplete()
    X.insert(0, "rare", np.nan)
    with pytest.warns(ImputationWarning, match="'rare' is missing in every row"):
        fitted = selector(alpha=0.001, **options).fit(X, y)
    assert fitted.transform(X.assign(rare="seen")).columns[:2].tolist() == ["a", "b"]
    assert fitted.support_.tolist() == [False, True, True, False, False]
    assert fitted.ranking_[0] == 5


def test_a_rare_indicator_that_separates_nothing_is_tested():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = outcome("logistic", X[:, 0], rng)
    X[[*np.flatnonzero(y)[:3], *np.flatnonzero(1 - y)[:3]], 0] = np.nan
    search = StepwiseSMISelector(LOGISTIC, method="adaptive", add_indicator=True, imputer=quick())
    assert search.fit(X, y).history_.query("step == 1").set_index("group")["k"][0] == 2

"""Derived columns, wherever they meet another feature; and relations that were not declared."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import (
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    SurveyDesign,
    inference,
)
from sksmi.devices import FunctionDevice
from sksmi.exceptions import ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, POISSON, quick

RULES = {
    "bmi": lambda d: d.kg / d.m**2,
    "obese": lambda d: 1.0 * (d.bmi > 30),
    "risk": lambda d: d.obese * d.age,
}


def people(n=600, incomplete=("kg",)):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"m": rng.normal(1.7, 0.09, n), "age": rng.normal(50, 12, n)})
    d = d.assign(kg=rng.lognormal(np.log(27), 0.22, n) * d.m**2, smokes=1.0 * (rng.random(n) < 0.4))
    d["y"] = 0.1 * d.kg / d.m**2 + d.smokes + rng.normal(size=n)
    return d.assign(**{name: d[name].mask(rng.random(n) < 0.3) for name in incomplete})


@pytest.mark.parametrize("order", list(permutations(RULES))[::2])
@pytest.mark.parametrize("is_given", [False, True])
def test_any_order_gives_the_same_relations(order, is_given):
    X = people(200)
    X = (
        X.assign(**RULES).mask(X.kg.isna().to_numpy()[:, None] & (np.arange(8) > 4))
        if is_given
        else X
    )
    imputer = quick(2, derived={name: RULES[name] for name in order})
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        imputed = data.datasets[1]
        pd.testing.assert_frame_equal(imputed, imputed.assign(**RULES))
        assert list(imputed) == list(imputer.get_feature_names_out())


@pytest.mark.parametrize("is_given", [False, True])
def test_a_cycle_is_an_error(is_given):
    X = people(100).assign(lb=lambda d: 2.2 * d.kg)
    rules = {"lb": lambda d: 2.2 * d.kg, "kg": lambda d: d.lb / 2.2}
    with pytest.raises(ValueError, match="'lb', 'kg' form a cycle"):
        quick(derived=rules).fit(X if is_given else X.drop(columns=["kg", "lb"]))


def test_a_skewed_derived_column_leaves_the_other_draws_right():
    X = people(incomplete=("kg", "smokes"))
    imputer = quick(2, derived={"bmi": RULES["bmi"]}, formula="y ~ bmi + smokes")
    imputed = imputer.fit_transform(X).datasets[0]
    assert imputed.smokes[X.smokes.isna()].mean() == pytest.approx(0.4, abs=0.1)


def test_a_derived_column_in_an_interaction_is_imputed_under_and_draws_no_warning():
    X = people(incomplete=())
    X["y"] += (X.kg > 80) - 0.1 * X.kg / X.m**2  # so that the model is right
    X["kg"] = people().kg
    imputer = quick(2, derived={"heavy": lambda d: d.kg > 80})
    pooled = PooledEstimator(LINEAR, formula="y ~ heavy * age", imputer=imputer).fit(X)
    assert len(pooled.summary()) == 4 and pooled.imputer_.methods_["kg"] == "model"


@pytest.mark.parametrize("place", ["cluster", "index", "passthrough"])
def test_a_function_may_read_the_cluster_and_other_rows(place):
    X = people(300).assign(home=np.arange(300) // 3)
    rules = {"usual": lambda d: d.groupby("home").kg.transform("mean")}
    options = {"passthrough": ["home"]} if place == "passthrough" else {"cluster": "home"}
    imputer = quick(2, derived=rules, formula="y ~ kg + usual", **options)
    X = X.set_index("home") if place == "index" else X
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        np.testing.assert_allclose(data.datasets[0].usual, rules["usual"](data.datasets[0]))


def test_a_model_that_cannot_be_used_for_a_function_of_other_rows_is_named():
    X = people().assign(y=lambda d: d.y.round().abs())
    imputer = quick(2, derived={"z": lambda d: (d.kg - d.kg.mean()) / d.kg.std()})
    with pytest.warns(ImputationWarning, match="log-link model.*reads other rows"):
        PooledEstimator(POISSON, formula="y ~ z", imputer=imputer).fit(X).summary()


@pytest.mark.parametrize("terms", ["arm + first", "arm * x + first"])
def test_a_derived_outcome_agrees_with_its_sources_and_keeps_its_effects(terms):
    rng = np.random.default_rng(0)
    n = 3000
    d = pd.DataFrame(
        {"arm": np.arange(n) % 2, "first": rng.normal(20, 5, n), "x": rng.normal(size=n)}
    )
    d["last"] = d["first"] - 2 * d.arm + 3 * d.arm * d.x + rng.normal(0, 2, n)
    incomplete = d.assign(last=d["last"].mask(rng.random(n) < 0.3), x=d.x.mask(rng.random(n) < 0.3))
    rules = {"change": lambda t: t["last"] - t["first"]}
    formula = f"change ~ {terms}"
    imputer = quick(4, derived=rules, max_iter=6)
    actual = (
        PooledEstimator(LINEAR, formula=formula, imputer=imputer)
        .fit(incomplete.assign(**rules))
        .summary()
    )
    design = np.c_[np.ones(n), d.arm, d.x, d.arm * d.x]
    expected = np.linalg.lstsq(design, rules["change"](d), rcond=None)[0]
    assert abs(actual.loc["arm", "estimate"] - expected[1]) < 0.3
    assert "x" not in terms or abs(actual.loc["arm:x", "estimate"] - expected[3]) < 0.25
    imputed = (
        imputer.set_params(formula=formula).fit_transform(incomplete.assign(**rules)).datasets[0]
    )
    np.testing.assert_allclose(imputed.change, rules["change"](imputed))


@pytest.mark.parametrize(
    "rule",
    [
        lambda d: d.kg**2,
        lambda d: (d.kg - 70) ** 2,
        lambda d: np.log(d.kg),
        lambda d: d.kg * d.age,
        lambda d: d.kg * d.smokes,
        RULES["bmi"],
    ],
)
def test_a_curve_that_was_computed_beforehand_is_named(rule):
    with pytest.warns(ImputationWarning) as caught:
        quick(2).fit(people().assign(made=rule))
    assert any(
        "'made' is an exact function of" in str(w.message) and "'kg'" in str(w.message)
        for w in caught
    )
    quick(2, derived={"made": rule}).fit(people().assign(made=rule))


def test_an_imputers_own_model_serves_a_test_that_has_none():
    rng = np.random.default_rng(0)
    seen = []
    a, b, noise = rng.normal(size=(3, 2000))
    table = pd.DataFrame({"y": a * b + noise, "a": a, "b": b})
    table["a"] = np.where(rng.random(2000) < 0.4, np.nan, a)
    device = FunctionDevice(lambda stack: seen.append(stack) or len(stack) / 2000, k=1)
    imputer = MultipleImputer(2, formula="y ~ a * b", random_state=0)
    StackedMITest(device=device, imputer=imputer, method="adaptive").fit(table)
    assert list(seen[-1]) == list(table)
    assert np.polyfit(seen[-1].a * seen[-1].b, seen[-1].y, 1)[0] == pytest.approx(1, abs=0.08)


def test_a_threshold_is_imputed_wherever_its_source_was():
    X = people()
    imputer = quick(2, derived={"heavy": lambda d: d.kg > 80})
    pooled = PooledEstimator(LINEAR, formula="y ~ heavy", imputer=imputer).fit(X)
    assert pooled.summary(complete_cases=True).attrs["n_complete_cases"] == X.kg.notna().sum()


def test_shifting_a_column_that_the_analysis_does_not_use_is_named():
    pooled = PooledEstimator(LINEAR, formula="y ~ age", imputer=quick(2))
    with pytest.warns(ImputationWarning, match="does not use 'kg'"):
        inference.sensitivity(pooled, people(incomplete=("kg", "age")), column="kg", shifts=[0, 5])


def test_a_mistyped_column_is_no_cycle():
    with pytest.raises(ValueError, match=r"'a' failed.*xx"):
        quick(derived={"a": lambda d: d.xx, "e": lambda d: d.zz}).fit(people(50))


def test_a_function_of_other_rows_warns_of_a_few_new_ones():
    imputer = quick(2, derived={"z": lambda d: d.age - d.age.mean()}).fit(people(100))
    with pytest.warns(ImputationWarning, match="computed here from these 1 alone"):
        imputer.transform(people(100)[:1])


def test_a_later_step_still_knows_which_cells_were_imputed():
    X = people(incomplete=("smokes", "age"))
    steps = quick(2), StackedTransformer(StandardScaler()), PooledEstimator(LINEAR)
    table = make_pipeline(*steps).fit(X.drop(columns="y"), X.y)[-1].summary(complete_cases=True)
    assert table.attrs["n_complete_cases"] == len(X.dropna())


def test_a_positive_y_stays_positive_however_far_it_is_shifted():
    X = people(200, incomplete=("y",)).assign(y=lambda d: np.exp(d.y / 3))
    pooled = PooledEstimator(ALL_MODELS["gamma"], formula="y ~ smokes", imputer=quick(2))
    with pytest.warns(ImputationWarning, match="Shifted values of 'y' stop at"):
        shifted = inference.sensitivity(pooled, X, column="y", shifts=[-50])
    assert np.isfinite(shifted["estimate"]).all()


def test_an_imputers_model_that_cannot_serve_is_named():
    test = StackedMITest(
        device=FunctionDevice(len, k=1), imputer=quick(2, model=LINEAR), method="adaptive"
    )
    with pytest.warns(ImputationWarning, match="model and formula are not used.*no outcome"):
        test.fit(people(100))


def test_a_score_that_the_left_side_cuts_keeps_its_distribution():
    d = people(incomplete=["y"])
    imputer = quick(model=ALL_MODELS["logistic"], formula="I(y > 3) ~ kg + smokes")
    drawn = imputer.fit_transform(d).datasets[0]["y"][d["y"].isna()]
    np.testing.assert_allclose(
        np.quantile(drawn, [0.1, 0.5, 0.9]), d["y"].quantile([0.1, 0.5, 0.9]), atol=0.4
    )


def test_a_series_in_another_order_is_aligned():
    d = people()
    rule = {"double": lambda d: 2 * d.sort_values("age").kg}
    imputed = quick(derived=rule).fit_transform(d).datasets[0]
    np.testing.assert_allclose(imputed["double"], 2 * imputed["kg"])
    with pytest.raises(ValueError, match="Reset the index"):
        quick(derived=rule).fit(d.set_axis(np.arange(600) % 7))


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
def test_a_comparison_that_hid_the_missing_values_of_its_source_is_named():
    d = people()
    imputer = quick(derived={"heavy": lambda d: d.kg > 80})
    with pytest.warns(ImputationWarning, match="rows that lack one of its sources"):
        PooledEstimator(LINEAR, formula="y ~ heavy", imputer=imputer).fit(d.assign(heavy=d.kg > 80))


def test_a_shuffled_table_distinguishes_a_fresh_index_from_a_sorted_one():
    rules = {
        "fresh": lambda d: pd.Series(2 * d.kg.to_numpy()),
        "back": lambda d: 2 * d.sort_index().kg,
    }
    imputed = quick(derived=rules).fit_transform(people().sort_values("age")).datasets[0]
    np.testing.assert_allclose(imputed[["fresh", "back"]], 2 * imputed[["kg", "kg"]])


@pytest.mark.parametrize("cut", [lambda x: 1.0 * (x > 30), lambda x: pd.cut(x, [0, 25, 30, 99])])
def test_a_band_that_is_cut_from_an_incomplete_column_must_be_declared(cut):
    X = people(300)[["kg", "age", "y"]].assign(kg=lambda d: d.kg / 3)
    X["band"] = cut(X.kg.fillna(1))
    X["band"] = X["band"].mask(X.kg.isna())
    with pytest.warns(ImputationWarning, match="'band' is an exact function of 'kg'"):
        quick(formula="y ~ band").fit(X)
    quick(formula="y ~ age").fit(X)


@pytest.mark.parametrize("centre", ["median", "min", "max"])
def test_a_statistic_of_all_rows_is_noticed_though_half_of_them_share_it(centre):
    X = pd.DataFrame({"x": np.arange(300) % 5.0, "z": np.sin(np.arange(300))})
    imputer = quick(derived={"above": lambda d: d.x - d.x.agg(centre)}).fit(X)
    with pytest.warns(ImputationWarning, match="read other rows"):
        imputer.transform(X[3:5])


@pytest.mark.parametrize(
    "rule", [lambda d: d.kg > d.kg.median(), lambda d: d.age * (d.kg - d.kg.mean())]
)
def test_a_curve_that_needs_a_statistic_of_all_rows_warns(rule):
    X = people(200)[["kg", "age", "y"]]
    with pytest.warns(ImputationWarning, match="'term' uses a statistic of all rows"):
        quick(derived={"term": rule}, formula="y ~ term").fit(X)


def test_a_centred_column_and_one_that_needs_all_levels_are_sound():
    X = people(200)[["kg", "y"]].assign(grade=np.arange(200) % 4)
    quick(derived={"term": lambda d: d.kg - d.kg.mean()}, formula="y ~ term").fit(X)
    imputer = quick(
        derived={"term": lambda d: pd.get_dummies(d.grade)[3] * d.kg},
        formula="y ~ term",
        balance=False,  # y does not follow this formula
    )
    assert imputer.fit(X).methods_["kg"] == "model"


def test_a_lag_is_sound_unless_rows_of_weight_zero_are_hidden_from_it():
    X = people(200)[["kg", "y"]]
    rule = {"last": lambda d: d.kg.shift(fill_value=70)}
    model = PooledEstimator(LINEAR, formula="y ~ last", imputer=quick(derived=rule))
    model.fit(X.assign(**rule))
    with pytest.warns(ImputationWarning, match="do not see those of weight zero"):
        model.fit(X, sample_weight=np.arange(200) % 2)


def test_whole_clusters_of_weight_zero_hide_nothing_from_a_clusters_mean():
    rng = np.random.default_rng(0)
    home = np.arange(160) // 4
    X = pd.DataFrame({"x": rng.normal(size=160), "y": rng.normal(size=160), "home": home})
    X.loc[::9, "x"] = np.nan
    rule = {"usual": lambda d: d.x.groupby(d.home).transform("mean")}
    imputer = quick(2, derived=rule)
    design = SurveyDesign(cluster="home")
    model = PooledEstimator(LINEAR, formula="y ~ usual", imputer=imputer, cov=design)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, sample_weight=1.0 * (home >= 5))
    assert not [w for w in caught if "weight zero" in str(w.message)]


def test_a_complete_lag_does_not_mind_rows_of_weight_zero():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    rule = {"last": lambda d: d.x.shift(fill_value=0)}
    kept = np.arange(60) % 2
    X = pd.DataFrame({"x": x, "y": y}).assign(**rule)
    model = PooledEstimator(LINEAR, formula="y ~ last", imputer=quick(derived=rule))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.fit(X, sample_weight=kept)
    assert not [w for w in caught if "weight zero" in str(w.message)]
    assert_allclose(model.coef_, np.polyfit(X["last"][1::2], y[1::2], 1)[0])


def test_an_amount_that_is_zero_in_one_band_is_no_cut():
    rng = np.random.default_rng(0)
    smokes = 1.0 * (rng.random(150) < 0.5)
    X = pd.DataFrame({"smokes": smokes, "packs": smokes * rng.gamma(4, size=150)})
    X[:40] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        quick(2, formula="y ~ smokes").fit(X.assign(y=rng.normal(size=150)))
    assert not [w for w in caught if "exact function" in str(w.message)]

"""Repeated measures in a long table, and nested levels."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from sksmi import PooledEstimator, SurveyDesign
from sksmi._data.variable import Variable
from sksmi._impute.encode.time import as_times, ranks_of_labels
from sksmi.exceptions import ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, POISSON, quick


def trial(people=3000, visits=4, skipped=0.0, seed=0):
    """Return a long table, and its missing mask. y decays at 0.7; people leave after a high y."""
    rng = np.random.default_rng(seed)
    t = np.arange(visits)
    arm = np.arange(people) % 2
    y = rng.multivariate_normal(0 * t, 0.7 ** abs(t[:, None] - t), people) + np.outer(arm, t) / 3
    leaves = rng.random(y.shape) < expit(2 * np.roll(y, 1, axis=1) - 1.5 - visits / 4)
    is_missing = ((leaves & (t > 0)).cumsum(axis=1) > 0) | (
        (rng.random(y.shape) < skipped) & (t > 0)
    )
    columns = {"person": np.repeat(np.arange(people), visits), "visit": np.tile(t, people)}
    return pd.DataFrame(
        columns | {"arm": arm[columns["person"]], "y": y.ravel()}
    ), is_missing.ravel()


def assert_like(imputed, whole, is_missing, name="y", tolerance=0.09):
    """The imputed values have the right mean, and the right slope on the visit before."""
    imputed = imputed.loc[whole.index]
    assert imputed[name][is_missing].mean() == pytest.approx(
        whole[name][is_missing].mean(), abs=tolerance
    )
    actual, expected = (
        t[name][is_missing].corr(t.groupby("person")[name].shift()) for t in (imputed, whole)
    )
    assert actual == pytest.approx(
        expected, abs=2.5 * np.sqrt(2 / is_missing.sum())
    )  # standard errors


@pytest.mark.parametrize(
    "layout", ["plain", "shuffled", "labels", "index", "skipped", "absent", "irregular", "binary"]
)
def test_dropout_is_drawn_as_in_the_wide_table(layout):
    whole, is_missing = trial(skipped=0.05 * (layout == "skipped"))
    rng = np.random.default_rng(1)
    time = "visit" if layout == "irregular" else "auto"
    if layout == "labels":
        whole["visit"] = np.array(["start", "week 2", "week 10", "end"])[whole["visit"]]
    if layout == "irregular":
        whole["visit"] += rng.uniform(-0.3, 0.3, len(whole))
    if layout == "binary":
        whole["y"] = 1.0 * (whole.y > 0)
        left = (whole.y.shift() == 1) & (whole.visit > 0) & (rng.random(len(whole)) < 0.4)
        is_missing = (left.groupby(whole.person).cumsum() > 0).to_numpy()
    if layout == "absent":
        kept = (whole.visit < 3) | (whole.person % 3 > 0)
        whole = whole[kept]
        is_missing = is_missing[kept]
    incomplete = whole.assign(y=whole.y.mask(is_missing))
    incomplete = incomplete.sample(frac=1, random_state=0) if layout == "shuffled" else incomplete
    imputer = quick(2, formula="y ~ arm * visit", cluster="person", time=time)
    if layout == "index":
        imputed = (
            imputer.fit_transform(incomplete.set_index(["person", "visit"]))
            .datasets[0]
            .reset_index()
        )
    else:
        imputed = imputer.fit_transform(incomplete).datasets[0]
    assert_like(imputed, whole, is_missing)
    assert imputer.summary().loc["visit", "level"] == "time"


def test_a_random_intercept_would_not_do():
    whole, is_missing = trial()
    imputer = quick(2, formula="y ~ arm * visit", cluster="person", time=None, balance=False)
    with pytest.raises(AssertionError):
        assert_like(
            imputer.fit_transform(whole.assign(y=whole.y.mask(is_missing))).datasets[0],
            whole,
            is_missing,
        )


@pytest.mark.parametrize("model", [LINEAR, POISSON])
def test_a_covariate_that_leaves_with_the_outcome_and_skips_visits(model):
    whole, is_missing = trial(2000)
    rng = np.random.default_rng(1)
    whole["x"] = whole["y"]
    whole["y"] = (
        rng.poisson(np.exp(0.5 * whole.x)) if model is POISSON else whole.x + rng.normal(size=8000)
    )
    skips = is_missing | ((rng.random(8000) < 0.1) & (whole.visit == 3))
    incomplete = whole.assign(x=whole.x.mask(skips), y=whole.y.mask(is_missing))
    pooled = PooledEstimator(
        model, formula="y ~ x + visit", cov=SurveyDesign(cluster="person"), imputer=quick(2)
    )
    slope = pooled.fit(incomplete).summary().loc["x", "estimate"]
    assert slope == pytest.approx(0.5 if model is POISSON else 1, abs=0.06)
    imputed = incomplete.copy()
    imputed.loc[skips, "x"] = pooled.imputer_._fitted.observed_and_imputed("x")[1][0]
    assert_like(imputed, whole, skips, "x", 0.12)


def test_a_baseline_column_learns_from_each_visit():
    """The column changes the slope over time, and leaves a person's mean alone."""
    whole = trial(2000)[0]
    rng = np.random.default_rng(1)
    whole["x"] = rng.normal(size=2000)[whole.person]
    whole["y"] += whole.x * (whole.visit - 1.5)
    is_missing = whole.person % 3 == 0
    imputer = quick(2, formula="y ~ x * visit", cluster="person")
    imputed = imputer.fit_transform(whole.assign(x=whole.x.mask(is_missing))).datasets[0][
        is_missing
    ]
    assert np.polyfit(imputed.x * (imputed.visit - 1.5), imputed.y, 1)[0] == pytest.approx(
        1, abs=0.07
    )


def test_bad_times():
    whole, is_missing = trial(100)
    incomplete = whole.assign(y=whole.y.mask(is_missing))
    twice = incomplete.assign(visit=incomplete.visit.mask(incomplete.index == 9, 0))
    with pytest.raises(ValueError, match=r"rows 8, 9 of cluster 2 both have 'visit' = 0"):
        quick(cluster="person", time="visit").fit(twice)
    with pytest.raises(ValueError, match="'visit' has missing values"):
        quick(cluster="person", time="visit").fit(
            incomplete.assign(visit=incomplete.visit.mask(is_missing))
        )
    with pytest.raises(ValueError, match="no clusters"):
        quick(time="visit").fit(incomplete)
    with pytest.raises(ValueError, match="day"):
        quick(cluster="person", time="day").fit(incomplete)


def test_dropout_along_an_undeclared_time_is_named_and_other_missing_values_are_not():
    whole, is_missing = trial(200)
    whole["visit"] += np.random.default_rng(0).uniform(-0.3, 0.3, 800)
    with pytest.warns(ImputationWarning, match="missing values come last in 'visit'"):
        quick(cluster="person").fit(whole.assign(y=whole.y.mask(is_missing)))
    scattered = whole.assign(y=whole.y.mask(np.random.default_rng(0).permutation(is_missing)))
    assert "time" not in quick(cluster="person").fit(scattered).summary()["level"].tolist()


def test_each_column_is_drawn_at_its_own_level_also_for_new_rows():
    whole, is_missing = trial(300)
    rng = np.random.default_rng(0)
    person = whole.person
    X = whole.assign(site=person // 10, person=person % 10, y=whole.y.mask(is_missing))
    X["sex"] = pd.Series(rng.choice(["f", "m"], 300)[person]).mask(person % 5 == 0)
    X["beds"] = pd.Series(rng.normal(size=30)[X.site]).mask((X.site < 6) | (person % 2 == 0))
    imputer = quick(2, cluster=["site", "person"])
    imputations = imputer.fit_transform(X)
    levels = imputer.summary()["level"]
    assert levels[["beds", "sex", "y", "visit"]].tolist() == ["site", "person", "row", "time"]
    for data in (
        imputations,
        imputer.transform(X),
        imputer.transform(X.assign(site=X.site + 100).assign(beds=np.nan)),
    ):
        imputed = data.datasets[1]
        assert imputed.notna().all(axis=None)
        assert imputed.groupby(["site", "person"]).sex.nunique().max() == 1
        assert imputed.groupby("site").beds.nunique().max() == 1
    pd.testing.assert_series_equal(
        imputer.transform(X).datasets[1].sex, imputations.datasets[1].sex
    )


def test_a_column_of_the_first_visit_is_the_persons():
    whole, is_missing = trial(200)
    incomplete = whole.assign(y=whole.y.mask(is_missing), base=whole.y.where(whole.visit == 0))
    imputer = quick(2, cluster="person", time="visit", formula="y ~ arm * visit + base")
    imputed = imputer.fit_transform(incomplete).datasets[0]
    np.testing.assert_array_equal(imputed.base, whole.groupby("person").y.transform("first"))


def test_a_row_that_was_entered_twice_is_found_by_following_the_advice():
    whole, is_missing = trial(200)
    incomplete = whole.assign(y=whole.y.mask(is_missing))
    incomplete = pd.concat([incomplete, incomplete[5:6]], ignore_index=True)
    with pytest.warns(ImputationWarning, match="come last in 'visit'.*time='visit'"):
        quick(2, cluster="person").fit(incomplete)
    with pytest.raises(ValueError, match="rows 5, 800 of cluster 1 both have 'visit' = 1"):
        quick(2, cluster="person", time="visit").fit(incomplete)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_dropout_of_undeclared_persons_is_named(cluster):
    whole, is_missing = trial(200)
    incomplete = whole.assign(y=whole.y.mask(is_missing), site=whole.person // 10)
    with pytest.warns(
        ImputationWarning, match="Within 'person', the missing values come last in 'visit'"
    ):
        quick(2, cluster=cluster).fit(incomplete)


def test_an_arm_that_is_never_seen_at_a_visit_is_named():
    whole, is_missing = trial(200)
    incomplete = whole.assign(y=whole.y.mask(is_missing | ((whole.arm == 1) & (whole.visit == 3))))
    with pytest.warns(ImputationWarning, match=r"never observed.*'arm:C\(visit\)\[T.3\]'"):
        quick(2, cluster="person", formula="y ~ arm * C(visit)").fit(incomplete)


def test_a_declared_time_that_weights_have_hidden_is_named():
    whole, is_missing = trial(200)
    imputer = quick(2, cluster="person", time="visit")
    pooled = PooledEstimator(LINEAR, formula="y ~ arm", imputer=imputer)
    with pytest.warns(ImputationWarning, match="does not see rows of weight zero"):
        pooled.fit(whole.assign(y=whole.y.mask(is_missing)), sample_weight=1 * (whole.visit == 3))


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_skipped_visit_follows_the_next_one_too(jitter):
    whole = trial(2000)[0]
    rng = np.random.default_rng(1)
    is_missing = whole.visit.isin([1, 2]) & (rng.random(len(whole)) < 0.3)
    incomplete = whole.assign(
        y=whole.y.mask(is_missing), visit=whole.visit + rng.uniform(0, jitter, 8000)
    )
    imputed = (
        quick(2, cluster="person", time="visit", max_iter=4).fit_transform(incomplete).datasets[0]
    )
    actual, expected = (data.y[is_missing].corr(data.y.shift(-1)) for data in (imputed, whole))
    assert actual == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("labels", "seen"),
    [
        (["day -14", "day -7", "day -1", "day 3"], [9, 9, 9, 9]),
        (["visit-1", "visit-2", "visit-10"], [7, 9, 8]),
        (["baseline", "week 2", "week 10", "end"], [9, 9, 9, 5]),
        (["start", "day 7", "week 2"], [9, 8, 7]),
    ],
)
def test_labels_are_put_in_order(labels, seen):
    order = np.argsort(labels)
    ranks = ranks_of_labels([labels[i] for i in order], np.array(seen)[order])
    np.testing.assert_array_equal(ranks, order)


def test_a_missing_y_keeps_its_log_link():
    rng = np.random.default_rng(0)
    person = np.arange(12_000) // 4
    x = rng.normal(size=12_000)
    level = rng.normal(0, 0.3, 3000)[person]
    whole = pd.DataFrame({"person": person, "visit": np.arange(12_000) % 4, "x": x})
    whole["y"] = rng.gamma(2, np.exp(0.8 * x + level))
    is_missing = rng.random(12_000) < 0.35
    imputer = quick(2, model=ALL_MODELS["gamma"], formula="y ~ x", cluster="person")
    imputations = imputer.fit_transform(whole.assign(y=whole.y.mask(is_missing))).datasets
    slopes = [
        np.polyfit(x[is_missing], np.log(imputed.y[is_missing]), 1)[0] for imputed in imputations
    ]
    observed = np.polyfit(x[~is_missing], np.log(whole.y[~is_missing]), 1)[0]
    assert np.mean(slopes) == pytest.approx(observed, abs=0.03)


def test_times_may_be_dates():
    whole, is_missing = trial(300)
    incomplete = whole.assign(
        y=whole.y.mask(is_missing), visit=pd.to_datetime(7 * whole.visit, unit="D")
    )
    imputed = quick(2, cluster="person", time="visit").fit_transform(incomplete).datasets[0]
    assert (
        imputed.visit.equals(incomplete.visit)
        and imputed.y[is_missing].corr(imputed.y.shift()) > 0.5
    )


def test_what_only_the_first_of_a_household_was_asked_is_not_copied_unasked():
    whole = trial(200)[0]
    incomplete = whole.assign(x=(whole.y + whole.arm).where(whole.visit == 0), y=whole.y.round(1))
    with pytest.warns(ImputationWarning, match="'x' was recorded at only one value.*drawn anew"):
        imputer = quick(2, cluster="person", formula="y ~ x", balance=False)
        imputed = imputer.fit_transform(incomplete).datasets[0]
    assert imputed.x.corr(imputed.y) > 0.8


def test_a_column_that_ends_early_still_follows_a_later_y():
    """Both rows of a pair lack x if the second has a high y."""
    rng = np.random.default_rng(0)
    pair = np.arange(4000) // 2
    x = rng.normal(size=2000)[pair] + rng.normal(size=4000) / 2
    whole = pd.DataFrame({"pair": pair, "t": np.arange(4000) % 2, "x": x})
    whole["y"] = x + rng.normal(size=4000)
    is_missing = (rng.random(2000) < expit(2 * whole.y[1::2].to_numpy() - 1))[pair]
    imputer = quick(2, cluster="pair", formula="y ~ x + t")
    imputed = imputer.fit_transform(whole.assign(x=whole.x.mask(is_missing))).datasets[0]
    first = is_missing & (whole.t == 0)
    assert imputed.x[first].mean() == pytest.approx(x[first].mean(), abs=0.12)


def test_tables_without_visits_are_left_in_peace():
    rng = np.random.default_rng(0)
    home = np.arange(600) // 2
    X = pd.DataFrame(
        {"home": home, "sex": np.arange(600) % 2, "x": rng.normal(size=600), "u": np.inf}
    )
    X.loc[[1, 3], "sex"] = 0
    X.loc[rng.random(600) < 0.3, "x"] = np.nan
    X.index = pd.MultiIndex.from_arrays([home, X.index], names=["a", "a"])
    summary = quick(2, cluster="home", passthrough=["u"]).fit(X).summary()
    assert "time" not in summary["level"].tolist()


@pytest.mark.parametrize("seed", [1, 2])
def test_collinear_columns_at_each_visit(seed):
    rng = np.random.default_rng(seed)
    n = 500
    d = pd.DataFrame(rng.gamma(3, size=(n, 2)), columns=["a", "b"]).eval("total = a + b")
    d = d.mask(rng.random((n, 3)) < 0.25).assign(id=np.arange(n) // 4, visit=np.arange(n) % 4)
    imputed = quick(2, max_iter=6, cluster="id", time="visit").fit_transform(d).datasets[0]
    assert imputed["total"].corr(imputed.a + imputed.b) > 0.95


@pytest.mark.parametrize("written", ["formula", "derived"])
def test_a_cut_of_a_score_is_drawn_through_the_score(written):
    whole, is_missing = trial()
    d = whole.assign(y=whole.y.mask(is_missing))

    def cut(table):
        return 1.0 * (table.y > 1)

    left = "I(y > 1)"
    imputer = quick()
    if written == "derived":
        left = "high"
        imputer = quick(derived={"high": cut})
        d["high"] = cut(d).mask(is_missing)
    options = {"formula": f"{left} ~ 0 + C(visit)", "cov": SurveyDesign("person")}
    model = PooledEstimator(ALL_MODELS["logistic"], imputer=imputer, **options).fit(d)
    shares = cut(whole).groupby(whole.visit).mean()
    np.testing.assert_allclose(expit(model.summary()["estimate"]), shares, atol=0.025)
    if written == "derived":
        with pytest.warns(ImputationWarning, match="y is cut from 'y'"):
            model.set_params(imputer=quick()).fit(d)


def test_ordered_visits_keep_their_order():
    visits = pd.Categorical.from_codes([0, 1, 2], ["day 7", "week 2", "month 1"], ordered=True)
    column = Variable.from_columns([pd.Series(visits)], "visit")
    assert as_times(column, np.array([[False, True, False]])).tolist() == [0, 1, 2]


def test_counts_after_dropout_keep_their_mean_and_their_tail():
    whole = trial(people=6000)[0]
    whole["y"] = np.random.default_rng(0).poisson(np.exp(1 + whole.y))
    leaves = np.random.default_rng(1).random(len(whole)) < 0.7 * (whole.y.shift() > 5)
    is_missing = (leaves & (whole.visit > 0)).groupby(whole.person).cummax()
    imputer = quick(4, cluster="person", model=POISSON, formula="y ~ arm * C(visit)")
    imputations = imputer.fit_transform(whole.assign(y=whole.y.mask(is_missing))).datasets
    drawn = np.concatenate([imputed.y[is_missing] for imputed in imputations])
    # Over seeds, these two ratios have standard deviations of 0.05 and 0.14.
    assert drawn.mean() == pytest.approx(whole.y[is_missing].mean(), rel=0.13)
    assert drawn.std() == pytest.approx(whole.y[is_missing].std(), rel=0.4)


def test_a_visit_follows_the_last_one_less_after_a_long_interval():
    """Two visits at irregular times, whose correlation is exp(-interval)."""
    rng = np.random.default_rng(0)
    n = 4000
    start = rng.uniform(0, 10, n)
    interval = rng.choice([0.2, 2.0], n)
    first, noise = rng.normal(size=(2, n))
    second = np.exp(-interval) * first + np.sqrt(1 - np.exp(-2 * interval)) * noise
    left = rng.random(n) < 0.4
    table = pd.DataFrame(
        {
            "person": np.tile(np.arange(n), 2),
            "when": np.append(start, start + interval),
            "y": np.append(first, np.where(left, np.nan, second)),
        }
    )
    drawn = quick(2, cluster="person", time="when").fit_transform(table).datasets[0]["y"][n:]
    for length in (0.2, 2.0):
        rows = left & (interval == length)
        assert np.polyfit(first[rows], drawn[rows], 1)[0] == pytest.approx(np.exp(-length), abs=0.1)


def test_an_interaction_with_time_is_kept_if_a_sparse_auxiliary_makes_visits_share_a_model():
    rng = np.random.default_rng(0)
    (person, visit) = np.divmod(np.arange(1600), 4)
    x, level = rng.normal(size=(2, 400))[:, person]
    y = x * visit / 2 + level + rng.normal(size=1600)
    lab = rng.normal(size=1600)
    table = pd.DataFrame({"person": person, "visit": visit, "x": x, "y": y, "lab": lab})
    incomplete = table.assign(x=table.x.mask(person % 5 < 2), lab=table.lab.mask(visit % 3 > 0))
    design = SurveyDesign(cluster="person")
    model = PooledEstimator(LINEAR, formula="y ~ x * visit", cov=design, imputer=quick(max_iter=5))
    assert model.fit(incomplete).summary().loc["x:visit", "estimate"] == pytest.approx(
        0.5, abs=0.07
    )


def test_a_skewed_measure_is_drawn_alike_whether_or_not_it_is_the_outcome():
    """With few people, its values and their normal scores together gave wild draws."""
    whole, is_missing = trial(60)
    table = whole.assign(
        y=(whole.y + 3 * whole.visit**2 + 20 * (whole.visit == 3)).mask(is_missing)
    )
    named, plain = (
        quick(20, cluster="person", time="visit", **options).fit_transform(table).to_long()["y"]
        for options in ({"formula": "y ~ arm + visit"}, {})
    )
    pd.testing.assert_series_equal(named, plain)


def test_counts_are_not_taken_for_repeats_of_a_declared_time():
    whole, is_missing = trial(100)
    model = PooledEstimator(
        LINEAR, formula="y ~ arm", imputer=quick(cluster="person", time="visit")
    )
    with pytest.warns(ImputationWarning, match="each row is imputed once"):
        model.fit(whole.assign(y=whole.y.mask(is_missing)), sample_weight=1 + whole.person % 3)
    assert model.imputer_.summary().loc["visit", "level"] == "time"


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_a_covariate_that_drifts_keeps_its_marginal_slope(jitter):
    """The analysis lacks the visit, so it is no model of y given the person."""
    rng = np.random.default_rng(0)
    (person, visit) = np.divmod(np.arange(6000), 4)
    x = rng.normal(size=1500)[person] + visit / 2 + rng.normal(size=6000)
    whole = pd.DataFrame({"person": person, "t": visit + rng.uniform(0, jitter, 6000), "x": x})
    whole["y"] = rng.poisson(np.exp(1 + 0.2 * x - 0.4 * visit))
    imputer = quick(2, time="t", max_iter=5)
    design = SurveyDesign(cluster="person")
    model = PooledEstimator(POISSON, formula="y ~ x", cov=design, imputer=imputer)
    coefficients = model.fit(whole.assign(x=whole.x.mask(rng.random(6000) < 0.4))).coef_
    assert coefficients == pytest.approx(model.fit(whole).coef_, abs=0.02)


def test_names_in_a_cross_section_are_no_visits():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"district": np.arange(240) // 4, "x": rng.normal(size=240)})
    table["name"] = [f"{a}{b}" for a in "abcdefghijklmnop" for b in "abcdefghijklmno"]
    table.loc[::8, "x"] = np.nan
    summary = quick(cluster="district", passthrough=["name"]).fit(table).summary()
    assert "time" not in summary["level"].tolist()


def test_a_follow_up_whose_length_predicts_y_warns_until_it_is_a_column():
    rng = np.random.default_rng(0)
    (person, visit) = np.divmod(np.arange(1800), 6)
    left = rng.integers(2, 6, 300)[person] - visit
    y = rng.normal(size=1800) + 2.0 * (left == 0)
    table = pd.DataFrame({"person": person, "visit": visit, "y": y, "left": left})[left >= 0]
    table["y"] = table.y.mask(table.visit > 1 + table.person % 7)
    imputer = quick(2, formula="y ~ visit", cluster="person", time="visit")
    with pytest.warns(ImputationWarning, match="rows go on in 'visit' predicts y"):
        imputer.fit(table.drop(columns="left"))
    imputer.fit(table)
    imputer.fit(table.drop(columns="left").assign(y=table.y - 2.0 * (table.left == 0)))


def test_a_covariate_does_not_take_on_a_jump_in_y_at_one_visit():
    rng = np.random.default_rng(0)
    visit = np.arange(600) % 3
    x, noise = rng.normal(size=(2, 600))
    y = x + x**2 / 4 + 4 * (visit == 1) + noise / 2
    table = pd.DataFrame({"id": np.arange(600) // 3, "visit": visit, "x": x, "y": y})
    is_missing = (visit == 1) & (rng.random(600) < 0.5)
    imputer = quick(2, formula="y ~ x + I(x**2)", cluster="id", time="visit", balance=False)
    imputations = imputer.fit_transform(table.assign(x=table.x.mask(is_missing)))
    errors = [(imputation.x - x)[is_missing].mean() for imputation in imputations.datasets]
    assert abs(np.mean(errors)) < 0.3

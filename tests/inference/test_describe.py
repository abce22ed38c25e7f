"""tests/r/make_describe.R has R's calls."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from sksmi import MultipleImputer, PooledEstimator, SurveyDesign
from sksmi.exceptions import SMIWarning
from sksmi.inference import describe
from tests.helpers import LINEAR, ROOT, make_frames, r_models

R = json.loads((ROOT / "tests/r/describe.json").read_text())
REPLICATES = [f"r{r}" for r in range(1, 7)]
SURVEY = [
    d.assign(high=d["b"] > 0, **{f"r{r}": 1.2 * d["w"] * (d["psu"] != r) for r in range(1, 7)})
    for d in r_models()[0]
]
DESIGNS = {
    "rows": SurveyDesign(),
    "clusters": SurveyDesign("psu", "stratum"),
    "replicates": SurveyDesign(replicate_weights=REPLICATES, scale=5 / 6),
}
FRAMES = make_frames()[0]


@pytest.mark.parametrize("name", DESIGNS)
def test_against_survey_and_mitools(name):
    options = {"columns": ["a", "b", "g"], "sample_weight": "w", "cov": DESIGNS[name]}
    groups = describe(SURVEY, by="high", **options)
    tables = {"all": describe(SURVEY, **options), "low": groups[:5], "high": groups[5:]}
    for part, table in tables.items():
        for column, expected in R[name][part].items():
            np.testing.assert_allclose(table[column].dropna(), expected, rtol=1e-7)


def test_a_mean_is_the_intercept_of_a_model_without_columns():
    design = SurveyDesign("psu", "stratum", small_sample=True)
    model = PooledEstimator(LINEAR, formula="b ~ 1", cov=design).fit(SURVEY, sample_weight="w")
    row = describe(SURVEY, columns="b", sample_weight="w", cov=design, confidence_level=0.8)
    keys = ["std_error", "ci_low", "ci_high"]
    np.testing.assert_allclose(row[["mean", *keys]], model.summary(0.8)[["estimate", *keys]])


def test_one_complete_table_gets_the_textbook_figures():
    data = FRAMES[0].assign(arm=np.where(np.arange(200) < 80, "new", "old"), a=FRAMES[0]["a"] + 1e9)
    table = describe(data, by="arm", cov="model")
    assert table.index.names == ["arm", "column", "level"]
    assert table.columns.name == "80 + 120 rows"
    new = data[:80]
    old = data[80:]
    a = new["a"] - 1e9
    row = table.loc[("new", "a", "")]
    np.testing.assert_allclose(row[["std_error", "sd", "missing"]], [a.sem(), a.std(), 0])
    expected = [a.mean(), a.median(), *stats.ttest_1samp(a, 0).confidence_interval()]
    np.testing.assert_allclose(
        row[["mean", "median", "ci_low", "ci_high"]] - 1e9, expected, 0, 1e-6
    )
    smd = (old["b"].mean() - new["b"].mean()) / np.sqrt((old["b"].var() + new["b"].var()) / 2)
    np.testing.assert_allclose(table.xs("b", level="column")["smd"], smd)
    p, q = ((part["g"] == "u").mean() for part in (new, old))
    margin = stats.t.ppf(0.975, 79) / np.sqrt(79 * p * (1 - p))
    smd = (q - p) / np.sqrt((p * (1 - p) + q * (1 - q)) / 2)
    np.testing.assert_allclose(
        table.loc["new", "g"].loc["u", ["mean", "ci_low", "ci_high", "smd", "sd"]],
        [p, expit(logit(p) - margin), expit(logit(p) + margin), smd, np.nan],
    )


@given(st.lists(st.integers(0, 3), min_size=8, max_size=8).filter(lambda counts: sum(counts) > 1))
def test_counts_equal_repeated_rows(counts):
    frames = [frame[["c"]][:8] for frame in FRAMES]
    repeated = [frame.loc[frame.index.repeat(counts)].reset_index(drop=True) for frame in frames]
    counted = describe(frames, sample_weight=counts, cov="model")
    pd.testing.assert_frame_equal(counted, describe(repeated, cov="model"))
    assert counted["median"].item() == pytest.approx(np.mean([f["c"].median() for f in repeated]))


def test_an_incomplete_table_is_imputed():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 400))
    full = pd.DataFrame({"x": x, "z": x + 0.3 * noise, "name": [f"p{i}" for i in range(400)]})
    table = full.assign(z=full["z"].mask((x > 0) & (rng.random(400) < 0.6)))
    before = table.copy()
    summary = describe(table, random_state=0)
    pd.testing.assert_frame_equal(table, before)
    assert summary.index.tolist() == [("x", ""), ("z", "")]
    assert summary["missing"].tolist() == [0, table["z"].isna().mean()]
    assert table["z"].mean() < full["z"].mean() - 0.25
    assert summary.loc[("z", ""), "mean"] == pytest.approx(full["z"].mean(), abs=0.03)
    pd.testing.assert_frame_equal(
        summary, describe(MultipleImputer(random_state=0).fit_transform(table[["x", "z"]]))
    )


def test_other_kinds_of_table_and_of_column():
    expected = describe(FRAMES)
    pd.testing.assert_frame_equal(
        describe([pl.DataFrame(f.to_dict("list")) for f in FRAMES]), expected
    )
    arrays = describe([frame[list("abcd")].to_numpy() for frame in FRAMES])
    np.testing.assert_allclose(arrays, expected[:4])
    stage = pd.Categorical([1, 0, 1, 1], categories=[2, 1, 0])
    table = describe(pd.DataFrame({"stage": stage, "smokes": [True, False, False, False]}))
    assert str(table.index.get_level_values("level").tolist()) == "[1, 0, 0, 1]"
    assert table.loc["stage", "mean"].tolist() == table.loc["smokes", "mean"].tolist()
    assert table.loc[("smokes", True), "mean"] == 0.25
    table = describe(pd.DataFrame({"smokes": [True, False, False, False], "stage": stage}))
    assert str(table.loc["stage"].index.tolist()) == "[1, 0]"


def test_what_a_group_cannot_estimate_is_nan():
    data = pd.DataFrame({"site": list("aaab"), "x": [1, 2, 6, 4], "ill": [False] * 3 + [True]})
    with pytest.warns(SMIWarning, match="site = b have no standard errors.*two rows"):
        table = describe(data.assign(dose=5), by="site")
    assert table.loc[("b", "x", "")].dropna().to_dict() == {"mean": 4, "median": 4, "missing": 0}
    assert table.loc[("a", "dose", ""), ["std_error", "ci_low", "ci_high"]].tolist() == [0, 5, 5]
    assert table.loc[("a", "ill", True), ["ci_low", "ci_high"]].isna().all()
    with pytest.warns(SMIWarning, match="site = b have no.*no such row"):
        assert describe([data, data.assign(site="a")], by="site").loc["b"].isna().all(axis=None)
    with pytest.warns(SMIWarning, match="no degrees of freedom"):
        table = describe(SURVEY, columns="a", by="psu", cov=SurveyDesign("psu"))
    assert table["std_error"].isna().all()
    assert table["mean"].notna().all()


def test_warnings_about_the_design_name_the_means():
    data = FRAMES[0].assign(site=np.where(np.arange(200) < 150, 0, np.arange(200) // 5))
    with pytest.warns(SMIWarning, match="Few clusters bear on 'the means'"):
        describe(data, cov=SurveyDesign("site"))
    with pytest.warns(SMIWarning, match="fractions"):
        describe(SURVEY, columns="a", sample_weight="w", cov="model")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["aa"]}, "'aa', in columns, is not a column"),
        ({"columns": []}, "no column to describe"),
        ({"columns": "day"}, "dates"),
        ({"columns": "incomplete"}, "still has missing values .* 'incomplete'"),
        ({"columns": "a", "by": "arm"}, "'arm', in by"),
        ({"columns": "a", "by": "b"}, "200 distinct values.*bands"),
        ({"sample_weight": [1, 2]}, "200 rows"),
        ({"cov": "HC3"}, "cov"),
        ({"confidence_level": 95}, "confidence_level"),
    ],
)
def test_bad_input(options, message):
    extra = {"day": pd.date_range("2020", periods=200), "incomplete": [np.nan, *range(199)]}
    with pytest.raises(ValueError, match=message):
        describe([frame.assign(**extra) for frame in FRAMES], **options)


def test_the_share_missing_counts_units_and_ignores_sampling_weights():
    imputations = [pd.DataFrame({"x": [1, 2, 3, last], "w": [1, 1, 1, 5]}) for last in (4, 6)]
    assert describe(imputations, sample_weight="w")["missing"].item() == 1 / 4
    assert describe(imputations, sample_weight="w", cov="model")["missing"].item() == 5 / 8


def test_by_a_continuous_number_asks_for_bands():
    with pytest.raises(ValueError, match="Cut it into bands"):
        describe(FRAMES, by="b")


def test_by_is_one_column():
    with pytest.raises(ValueError, match="by takes one column"):
        describe(SURVEY, by=["high", "g"])


def test_a_boolean_group_can_be_looked_up():
    table = describe(SURVEY, by="high", columns=["a", "g"])
    pd.testing.assert_frame_equal(table.loc[True], table[4:].droplevel(0))


def test_the_median_follows_sampling_weights():
    data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "w": [0.5, 0.5, 0.5, 0.5, 7.5]})
    assert describe(data, sample_weight="w")["median"].item() == 5


def test_empty_rows_draw_a_warning_unless_they_end_the_table():
    data = pd.DataFrame({"x": [1, 2, 6, np.nan, np.nan]})
    assert describe(data)["mean"].item() == pytest.approx(3)
    with pytest.warns(SMIWarning, match="2 rows in which every column is missing"):
        describe(data[::-1])


def test_the_header_averages_the_sizes_of_imputed_groups():
    x = np.arange(20.0)
    imputations = [pd.DataFrame({"x": x, "g": np.where(x < size, "a", "b")}) for size in (6, 7, 11)]
    assert describe(imputations, by="g").columns.name == "8 + 12 rows, 3 imputations"


def test_each_group_keeps_its_own_slope_and_spread():
    rng = np.random.default_rng(0)
    male = np.arange(4000) % 2
    age = rng.normal(size=4000)
    whole = pd.DataFrame({"male": male, "age": age, "x": 2 * age * male + rng.normal(size=4000)})
    incomplete = whole.assign(x=whole.x.mask(rng.random(4000) < 0.6 * (age > 0)))
    summary = describe(incomplete, columns=["x"], by="male", random_state=0)
    np.testing.assert_allclose(
        summary[["mean", "sd"]], whole.groupby("male").x.agg(["mean", "std"]), atol=0.05
    )


def test_visits_are_not_imputed_apart():
    rng = np.random.default_rng(0)
    n = 1000
    first = rng.normal(size=n)
    second = first + 0.3 * rng.normal(size=n)
    seen = np.where((first > 0) & (rng.random(n) < 0.7), np.nan, second)
    table = pd.DataFrame({"id": np.tile(range(n), 2), "visit": np.arange(2 * n) // n})
    table["x"] = np.append(first, seen)
    summary = describe(table, by="visit", cov=SurveyDesign(cluster="id"), random_state=0)
    assert summary["mean"].iloc[-1] == pytest.approx(second.mean(), abs=0.04)


def test_a_group_with_few_observed_cells_borrows_from_the_others():
    z, noise = np.random.default_rng(0).normal(size=(2, 240))
    whole = pd.DataFrame({"g": np.arange(240) // 120, "z": z, "x": z + noise / 10})
    incomplete = whole.assign(x=whole.x.mask(np.arange(240) >= 200))
    summary = describe(incomplete, columns=["x"], by="g", random_state=0)
    assert_allclose(summary["mean"], whole.groupby("g").x.mean(), atol=0.03)


def test_the_header_counts_imputations_though_the_last_group_is_complete():
    x = np.random.default_rng(0).normal(size=240)
    x[:5] = np.nan
    summary = describe(pd.DataFrame({"g": np.arange(240) // 120, "x": x}), by="g", random_state=0)
    assert summary.columns.name.endswith("imputations")

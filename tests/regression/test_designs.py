"""Stages, lonely strata and negative replicate weights. tests/r/make_designs.R has R's calls."""

import json

import numpy as np
import pandas as pd
import pytest

from sksmi import PooledEstimator, SurveyDesign
from sksmi._analysis.reader import read_analysis
from sksmi.exceptions import SMIWarning
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, ROOT, r_models

R = json.loads((ROOT / "tests/r/designs.json").read_text())
ROW = np.arange(240)
NAMES = [f"r{r}" for r in range(1, 9)]
SIGNED = SurveyDesign(replicate_weights=NAMES, scale=0.5)
LEFT = {"cox": "Surv(time, status)", "poisson": "grade", "ordinal": "grade"}
LEFT |= {"gamma": "count", "multinomial": "count"}


def extended(d):
    unit = 10 * d["stratum"] + d["psu"]
    inside = (d["b"] > -0.5) & (unit != 11) & (d["stratum"] != 2) & (unit != 36)
    for r, name in enumerate(NAMES, 1):
        usual = np.where((ROW * r + ROW // 11) % 3 == 0, 1.6, 0.7)
        d[name] = d["w"] * np.where((ROW + 3 * r) % 37 == 0, -0.5, usual)
    return d.assign(
        unit=unit,
        household=ROW // 2,
        member=ROW % 2,
        year=ROW % 10,
        country=1,
        lonelier=d["stratum"] + 2 * ((d["psu"] == 6) & (d["stratum"] > 2)),
        all=d["w"],
        subpopulation=d["w"] * inside,
    )


FRAMES = [extended(frame) for frame in r_models()[0]]
domains = pytest.mark.parametrize("domain", ["all", "subpopulation"])


def assert_equals_survey(name, design, family, domain):
    formula = f"{LEFT.get(family, family)} ~ a + b"
    model = PooledEstimator(ALL_MODELS[family], formula=formula, cov=design)
    table = model.fit(FRAMES, sample_weight=domain).summary()
    for column, expected in R[name][domain][family].items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-5)


@domains
@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
@pytest.mark.parametrize(
    ("name", "design"),
    [
        ("stages", SurveyDesign(["unit", "household"])),
        ("stages_in_strata", SurveyDesign(["psu", "household"], "stratum")),
        *(
            (p, SurveyDesign("psu", "lonelier", lonely=p))
            for p in ("certainty", "average", "adjust")
        ),
    ],
)
def test_stages_and_lonely_strata_against_survey(name, design, family, domain):
    assert_equals_survey(name, design, family, domain)


@domains
def test_ids_that_restart_are_combined_with_a_warning(domain):
    with pytest.warns(SMIWarning, match="each combination of 'stratum', 'psu'.*strata="):
        assert_equals_survey("restarting", SurveyDesign(["stratum", "psu"]), "linear", domain)


def assert_clusters_are_the_units(cluster, strata=None):
    design = read_analysis(FRAMES, "linear", cov=SurveyDesign(cluster, strata)).design
    np.testing.assert_array_equal(design.of_row, ROW // 10)


@pytest.mark.parametrize(
    ("cluster", "strata"),
    [
        (["household", "unit"], None),
        (["country", "unit"], None),
        (["stratum", "psu"], "stratum"),
        (["stratum", "psu", "household"], "stratum"),
        (["psu", "unit"], "stratum"),
    ],
)
def test_nested_columns_are_read_in_silence(cluster, strata):
    assert_clusters_are_the_units(cluster, strata)


@pytest.mark.parametrize(
    "cluster", [["stratum", "psu", "household"], ["unit", "household", "member"]]
)
def test_a_nested_column_ends_the_label(cluster):
    with pytest.warns(SMIWarning, match="look like columns that cross"):
        assert_clusters_are_the_units(cluster)


def test_a_panel_is_refused():
    with pytest.raises(ValueError, match=r"no two-way errors.*cluster='unit'"):
        assert_clusters_are_the_units(["unit", "year"])


@domains
@pytest.mark.parametrize("family", R["negative"]["all"])
def test_negative_replicate_weights_against_survey(family, domain):
    assert_equals_survey("negative", SIGNED, family, domain)


def small_table(first):
    """The first four rows are a category, and have these weights in one replicate."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(0.5, 1.5, (60, 8)), columns=NAMES)
    frame.loc[:3, "r1"] = first
    return frame.assign(x=1.0 * (frame.index < 4), y=rng.normal(size=60))


@pytest.mark.parametrize("first", [[-2, -1, 1, 0.5], [-1, 1, 1, 1]])
def test_weights_whose_sum_is_negative_in_a_category_or_zero_in_the_imputed_rows(first):
    frame = small_table(first)
    frames = [frame, frame.assign(y=frame["y"] + (frame.index < 2) * (frame.index + 1))]
    X = np.column_stack([np.ones(60), frame["x"]])
    slopes = []
    for d in frames:
        weights = [np.ones(60), *d[NAMES].to_numpy().T]
        slopes.append([np.linalg.solve(X.T * w @ X, X.T * w @ d["y"])[1] for w in weights])
    slopes = np.array(slopes)
    within = 0.5 * np.sum((slopes[:, 1:] - slopes[:, :1]) ** 2, axis=1).mean()
    table = PooledEstimator(LINEAR, formula="y ~ x", cov=SIGNED).fit(frames).summary()
    assert table["std_error"]["x"] ** 2 == pytest.approx(within + 1.5 * slopes[:, 0].var(ddof=1))


def test_a_replicate_without_an_estimate_is_named():
    frame = small_table([-1, 2, -1, 2]).assign(y=np.arange(60) % 2)  # a share of 2 in the category
    with pytest.raises(ValueError, match=r"'r1'.*negative weights to zero"):
        PooledEstimator(LOGISTIC, formula="y ~ x", cov=SIGNED).fit([frame] * 2).summary()


def test_a_coefficient_that_rests_on_strata_without_variance():
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=240)})
    frame = frame.assign(psu=frame.index // 10, q=frame.index < 100)
    frame["stratum"] = frame["psu"].clip(upper=20)
    design = SurveyDesign("psu", "stratum", lonely="certainty")
    with pytest.warns(SMIWarning, match="differs from the rest"):
        PooledEstimator(LINEAR, formula="y ~ q", cov=design).fit([frame] * 2).summary()

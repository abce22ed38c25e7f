"""CR2, and the warning about few clusters. tests/r/make_small_sample.R has R's calls."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from sksmi import PooledEstimator, StackedMITest, SurveyDesign
from sksmi._analysis.reader import read_analysis
from sksmi._core.classical import rubins_rules
from sksmi._glm.few_clusters import Centring, ScoreCovariance
from sksmi._glm.row_information import row_information
from sksmi._regression.data import RegressionData
from sksmi._regression.design_based import fit_each_imputation
from sksmi.devices import Wald
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError
from sksmi.inference import effects
from sksmi.models import CoxRegression
from tests.helpers import ALL_MODELS, LINEAR, ROOT, make_imputations, outcome, r_models

pytestmark = pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
R = json.loads((ROOT / "tests/r/small_sample.json").read_text())
ROW = np.arange(240)
CENTRE = np.sqrt(ROW / 3).astype(int)
FRAMES = [d.assign(row=ROW, centre=CENTRE, arm=CENTRE % 2) for d in r_models()[0]]
FORMULA = "linear ~ a + b + arm"
SMALL = SurveyDesign("centre", small_sample=True)
weights = pytest.mark.parametrize(("name", "weight"), [("equal", None), ("survey", "w")])


def table(data, formula=FORMULA, design=SMALL, weight=None, model=LINEAR, y=None):
    pooled = PooledEstimator(model, formula=formula, cov=design)
    return pooled.fit(data, y, sample_weight=weight).summary()


def adaptive(terms, design=SMALL, formula=FORMULA, **options):
    device = Wald(terms, cov=design, **options)
    return StackedMITest(LINEAR, device, formula=formula, method="adaptive")


@weights
@pytest.mark.parametrize(("case", "cluster"), [("centres", "centre"), ("rows", None)])
def test_against_club_sandwich(case, cluster, name, weight):
    design = SurveyDesign(cluster, small_sample=True)
    expected = R[case][name][0]
    actual = table(FRAMES[0], design=design, weight=weight)
    for column in ("estimate", "std_error", "df"):
        np.testing.assert_allclose(actual[column], expected[column], rtol=1e-7)
    test = adaptive(["a", "b"], design).fit(FRAMES[0], sample_weight=weight)
    np.testing.assert_allclose(test.pvalue_, expected["joint"], rtol=1e-6)


@weights
def test_against_club_sandwich_with_an_effect_for_each_cluster(name, weight):
    with pytest.warns(DegenerateFitWarning, match="only one cluster"):
        actual = table(FRAMES[0], "linear ~ a + b + C(centre)", weight=weight)
    for column in ("std_error", "df"):
        expected = R["fixed"][name][0][column][1:3]
        np.testing.assert_allclose(actual.loc[["a", "b"], column], expected, rtol=1e-6)


@weights
def test_imputations_are_pooled_with_their_mean_degrees_of_freedom(name, weight):
    estimates, errors, df = (
        np.array([answer[key] for answer in R["centres"][name]])
        for key in ("estimate", "std_error", "df")
    )
    expected = rubins_rules(estimates, errors**2, df.mean(0))
    actual = table(FRAMES, weight=weight)
    np.testing.assert_allclose(actual["std_error"], expected.std_error, rtol=1e-7)
    share = expected.increase / (1 + expected.increase)
    expected_df = 1 / (share**2 / 2 + 1 / (df.mean(0) * (1 - share)))
    np.testing.assert_allclose(actual["df"], expected_df, rtol=1e-7)


def test_identical_imputations_give_the_table_of_one():
    np.testing.assert_allclose(table([FRAMES[0]] * 2)["pvalue"], table(FRAMES[0])["pvalue"])


def test_an_effect_has_its_own_degrees_of_freedom():
    # With b = c + a, a step in a is the sum of the two slopes.
    data = FRAMES[0].eval("c = b - a")
    pooled = PooledEstimator(LINEAR, formula="linear ~ a + I(c + a) + arm", cov=SMALL)
    actual = effects(pooled, data, column="a", values=[0, 1], contrast="difference")
    np.testing.assert_allclose(actual.loc[1, ["std_error", "df"]], R["centres"]["equal"][0]["sum"])
    assert pickle.loads(pickle.dumps(pooled.fit(data))).summary().equals(pooled.summary())


@pytest.mark.parametrize("formula", ["linear ~ 1", "linear ~ C(stratum)"])
def test_balanced_strata_give_the_textbook_variance_of_a_mean(formula):
    data = FRAMES[0].assign(stratum=ROW // 60, psu=ROW // 20)
    usual = SurveyDesign("psu", "stratum")
    small = table(data, formula, SurveyDesign("psu", "stratum", small_sample=True))
    pooled = PooledEstimator(LINEAR, formula=formula, cov=usual).fit(data)
    np.testing.assert_allclose(small["std_error"], pooled._table.pooled.std_error)
    np.testing.assert_allclose(small["df"], [8] if len(small) == 1 else [2, 4, 4, 4])


@pytest.mark.parametrize("strata", [None, "stratum"])
def test_the_variance_is_unbiased_if_the_rows_are_independent(strata):
    # The variance is a quadratic form in y, so its mean is its sum over the unit vectors.
    rng = np.random.default_rng(0)
    n = 16
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.uniform(1, 4, n)})
    data["psu"] = np.repeat(np.arange(6), [1, 2, 2, 3, 3, 5])
    data["stratum"] = data["psu"] % 2
    design = SurveyDesign("psu", strata, small_sample=True)
    fits = [table(data.assign(y=y), "y ~ x", design, "w") for y in np.eye(n)]
    np.testing.assert_allclose(*(sum(f[k] ** 2 for f in fits) for k in ("std_error", "estimate")))


@given(st.integers(0, 1000), st.integers(1, 3))
def test_the_degrees_of_freedom_equal_the_sum_over_all_pairs(seed, k):
    rng = np.random.default_rng(seed)
    strata = np.array([0, 0, 1, 1, 1, 2, 3, 3])
    centring = Centring(strata, np.array([1 / 2, 1 / 3, 0, 1 / 2]), rng.uniform(1, 2, 4))
    roots = rng.normal(size=(8, k, 4))
    shared = centring.deviations(rng.normal(size=(8, k, 2)))
    diagonal = roots @ roots.swapaxes(1, 2)
    mixing = centring.deviations(np.eye(8))
    pairs = np.einsum("ce,de,eij->cdij", mixing, mixing, diagonal)
    pairs += np.einsum("cia,dja->cdij", shared, shared)
    unit = np.linalg.inv(np.linalg.cholesky(np.einsum("ccij->ij", pairs)))
    pairs = unit @ pairs @ unit.T
    variance = np.einsum("cdij,cdji->", pairs, pairs) + np.einsum("cdii,cdjj->", pairs, pairs)
    assert ScoreCovariance(diagonal, shared, shared, centring).df() == pytest.approx(
        k * (k + 1) / variance
    )


@pytest.mark.parametrize("family", ALL_MODELS)
def test_the_rows_information_sums_to_the_models(family):
    [X], y = make_imputations(family, n=1000, m=1)
    weight = np.random.default_rng(0).uniform(1, 2, len(X))
    if family == "ordinal":
        # Its engine uses the observed information. That equals the expected information if each
        # row has every class, weighted by its probability.
        fitted = clone(ALL_MODELS[family]).fit(X, y)
        weight = (weight * fitted.predict_proba(X).T).ravel()
        X, y = np.tile(X, (len(fitted.classes_), 1)), np.repeat(fitted.classes_, len(X))
    model = RegressionData(read_analysis(X, y, weight, estimator=ALL_MODELS[family])).full_model()
    [block] = model.rows.blocks.values()
    theta = fit_each_imputation(model).theta[0]
    rows = row_information(model.likelihood, theta, model.rows, block, np.arange(len(X)))
    total = np.array([weight @ rows.column(j) for j in range(model.size)])[:, : model.size]
    expected = model.information(theta[None], np.ones((1, 1), np.int16))[0]
    np.testing.assert_allclose(total, expected, atol=1e-10 * expected.max())


@pytest.mark.parametrize("family", ALL_MODELS)
def test_every_model_is_corrected_less_as_clusters_grow_many(family):
    rng = np.random.default_rng(0)
    ratios = []
    x = rng.normal(size=1200).clip(-2, 2)
    y = outcome(family, 0.3 * x, rng)
    for count in (6, 300):
        data = pd.DataFrame({"x": x, "centre": np.arange(1200) % count}).eval("arm = centre % 2")
        small, usual = (
            PooledEstimator(ALL_MODELS[family], cov=design).fit(data, y)._table
            for design in (SMALL, SurveyDesign("centre"))
        )
        arm = small.index.get_level_values("term") == "arm"
        ratios.append((small.pooled.std_error / usual.pooled.std_error)[arm])
        # Clusters of unequal information, as in a Cox model, give somewhat fewer than count - 2.
        assert np.all(
            (small.pooled.df[arm] / (count - 2) > 0.75) & (small.pooled.df[arm] < count - 1)
        )
    # Each cluster is a third of its arm, and the usual sandwich has a factor of 6 / 5.
    np.testing.assert_allclose(ratios[0], np.sqrt(3 / 2 * 5 / 6), rtol=0.06)
    np.testing.assert_allclose(ratios[1], 1, rtol=0.01)


def test_cox_strata_use_up_degrees_of_freedom_as_fixed_effects_do():
    rng = np.random.default_rng(0)
    centre = np.arange(1600) % 16
    data = pd.DataFrame({"centre": centre, "pair": centre // 2, "arm": centre % 2})
    model = CoxRegression(strata="pair")
    y = outcome("cox", np.zeros(1600), rng)
    small = table(data, None, model=model, y=y)
    with pytest.warns(SMIWarning, match="Few clusters bear on 'arm'"):
        usual = table(data, None, SurveyDesign("centre"), model=model, y=y)
    assert small["df"].item() == pytest.approx(7, rel=0.03)
    ratio = (small["std_error"] / usual["std_error"]).item()
    assert ratio == pytest.approx(np.sqrt(2 * 8 / 7 * 15 / 16), rel=0.03)


def test_rows_of_weight_zero_and_the_scale_of_weights_change_nothing():
    inside = (FRAMES[0]["b"] > -0.5) & (CENTRE != 3)
    expected = table(FRAMES[0][inside], weight="w")
    pd.testing.assert_frame_equal(table(FRAMES[0], weight=1e4 * FRAMES[0]["w"] * inside), expected)


def clustered(count):
    rng = np.random.default_rng(0)
    centre = np.repeat(np.arange(count), 10)
    data = pd.DataFrame(rng.normal(size=(count, 3))[centre], columns=["a", "b", "c"])
    within, y = rng.normal(size=(2, len(centre)))
    return data.assign(centre=centre, within=within, y=y)


def test_the_default_warns_of_few_clusters():
    data = clustered(9)
    design = SurveyDesign("centre")
    formula = "y ~ a + b + c + within"
    with pytest.warns(SMIWarning, match="Few clusters bear on 'a', 'b', 'c', so.*small_sample"):
        table(data, formula, design)
    with pytest.warns(SMIWarning, match="Few clusters bear on this test"):
        adaptive("a", design, formula).fit(data)
    with pytest.warns(SMIWarning, match="small_sample=True.*adaptive"):
        adaptive("a", design, formula).set_params(method="smi").fit(data)
    with pytest.warns(SMIWarning, match="method='smi' ignores"):
        adaptive("a", SMALL, formula).set_params(method="smi").fit(data)
    # Warnings are errors, so these are silent.
    adaptive("within", design, formula).fit(data)
    table(data, formula)
    table(clustered(40), formula, design)


def test_the_default_warns_if_few_of_many_clusters_are_treated():
    data = clustered(80).eval("treated = centre < 3")
    with pytest.warns(SMIWarning, match="Few clusters bear on 'treated"):
        table(data, "y ~ a + treated", SurveyDesign("centre"))


def test_bad_input():
    with pytest.raises(ValueError, match="True or False"):
        table(FRAMES, design=SurveyDesign("centre", small_sample="CR2"))
    with pytest.raises(ValueError, match="replicate weights hide"):
        table(FRAMES, design=SurveyDesign(replicate_weights=["w", "a"], small_sample=True))
    with pytest.raises(StackError, match="too few for a test"):
        formula = "y ~ a + b + c + I(a * b) + I(a * c) + I(b * c)"
        adaptive(None, formula=formula).fit(clustered(9))


def test_a_lonely_stratum_may_get_the_average_variance():
    data = FRAMES[0].assign(psu=ROW // 20, stratum=np.minimum(ROW // 80, 2) + (ROW >= 220))
    average, removed = (
        table(data, design=SurveyDesign("psu", "stratum", lonely=policy, small_sample=True))
        for policy in ("average", "remove")
    )
    np.testing.assert_allclose(average["std_error"], np.sqrt(4 / 3) * removed["std_error"])


def test_clusters_that_were_certain_do_not_make_the_others_seem_few():
    y = np.random.default_rng(0).normal(size=400)
    psu = np.arange(400) // 4
    data = pd.DataFrame({"y": y, "psu": psu, "stratum": np.maximum(psu, 49)})
    design = SurveyDesign("psu", "stratum", lonely="certainty")
    actual = PooledEstimator(LINEAR, formula="y ~ 1", cov=design).fit([data, data]).summary()
    totals = np.bincount(psu, y - y.mean())[:50] / 400  # warnings are errors, so it was silent
    assert actual["std_error"].item() == pytest.approx(np.sqrt(50 * totals.var(ddof=1)))

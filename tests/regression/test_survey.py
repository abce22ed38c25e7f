"""Survey designs, against R's survey and mitools."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.base import clone

from sksmi import Imputations, PooledEstimator, StackedMITest, StepwiseSMISelector, SurveyDesign
from sksmi.devices import Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import compare_tests, confidence_interval, term_tests
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, make_imputations, quick, r_models
from tests.literal import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
FRAMES, R = r_models()
REPLICATES = [f"r{stratum}{psu}" for stratum in range(1, 5) for psu in range(1, 7)]
NESTED = SurveyDesign("psu", "stratum")
JACKKNIFE = SurveyDesign(replicate_weights=REPLICATES, scale=5 / 6)
DESIGNS = {
    "stratified": SurveyDesign(strata="stratum"),
    "clustered": SurveyDesign("unit"),
    "nested": NESTED,
    "subpopulation": NESTED,
    "adjust": SurveyDesign("psu", "lone", lonely="adjust"),
    "remove": SurveyDesign("psu", "lone", lonely="remove"),
    "replicates": JACKKNIFE,
    "replicates_subpopulation": JACKKNIFE,
}


def with_weights(frame):
    stratum = frame["stratum"]
    psu = frame["psu"]
    factors = {n: np.where(stratum != int(n[1]), 1, 1.2 * (psu != int(n[2]))) for n in REPLICATES}
    inside = (frame["b"] > -0.5) & ~((stratum == 1) & (psu == 1))
    return pd.concat([frame, pd.DataFrame(factors).mul(frame["w"], axis=0)], axis=1).assign(
        part=frame["w"] * inside, unit=10 * stratum + psu
    )


IMPUTATIONS = Imputations([with_weights(frame) for frame in FRAMES])


@pytest.mark.parametrize("family", ["linear", "logistic", "cox"])
@pytest.mark.parametrize("name", DESIGNS)
def test_against_survey_and_mitools(name, family):
    expected = R["survey"][name][family]
    weight = "part" if "subpopulation" in name else "w"
    formula = ("Surv(time, status)" if family == "cox" else family) + " ~ a + b + g"
    model = PooledEstimator(ALL_MODELS[family], formula=formula, cov=DESIGNS[name])
    table = model.fit(IMPUTATIONS, sample_weight=weight).summary()
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-5)
    share = table["riv"] / (1 + table["riv"])
    df = expected["df"]
    observed = (df + 1) / (df + 3) * df * (1 - share)
    np.testing.assert_allclose(table["df"], 1 / (share**2 / 2 + 1 / observed))


@pytest.mark.parametrize("design", [NESTED, JACKKNIFE], ids=["clusters", "replicates"])
@pytest.mark.parametrize("family", ["linear", "poisson", "multinomial", "ordinal", "cox"])
def test_the_adaptive_test_agrees_with_the_table_and_ignores_the_weights_scale(design, family):
    left = {"linear": "linear", "poisson": "time", "cox": "Surv(time, status)"}.get(family, "grade")
    options = {"formula": f"{left} ~ a + b"}
    test = StackedMITest(ALL_MODELS[family], Wald("b", cov=design), method="adaptive", **options)
    first = test.fit(IMPUTATIONS, sample_weight="w").log_pvalue_
    assert test.fit(IMPUTATIONS, sample_weight=FRAMES[0]["w"] * 1e4).log_pvalue_ == pytest.approx(
        first, rel=1e-4
    )
    if family != "multinomial":
        table = (
            PooledEstimator(ALL_MODELS[family], cov=design, **options)
            .fit(IMPUTATIONS, sample_weight="w")
            .summary()
        )
        assert np.sqrt(test.D_) == pytest.approx(abs(table.loc["b", "statistic"]), rel=0.12)


def clustered_fit(X, y, groups):
    options = {"groups": groups, "use_correction": False}
    return sm.OLS(y, sm.add_constant(X)).fit(cov_type="cluster", cov_kwds=options)


def test_the_papers_test_equals_literal_stacking_with_each_imputation_a_stratum():
    imputations, y = make_imputations(n=300)
    cluster = np.arange(300) // 5

    def statistic(members):
        X = sm.add_constant(np.vstack([imputations[i] for i in members]))
        fit = sm.OLS(np.tile(y, len(members)), X).fit()
        totals = (X * fit.resid[:, None]).reshape(len(members), 60, 5, 5).sum(axis=2)
        totals = (totals - totals.mean(axis=1, keepdims=True)).reshape(
            -1, 5
        ) @ fit.normalized_cov_params
        return fit.params[3:] @ np.linalg.solve(
            (60 / 59 * totals.T @ totals)[3:, 3:], fit.params[3:]
        )

    test = StackedMITest(LINEAR, Wald([2, 3], cov=SurveyDesign(cluster=4)))
    assert_matches(test.fit([np.column_stack([c, cluster]) for c in imputations], y), statistic, 4)
    assert test.n_features_in_ == 4


def test_without_missing_information_it_is_hotellings_test():
    frame = IMPUTATIONS.datasets[0].set_index("unit")
    X = frame[["a", "b"]]
    y = frame["linear"]
    fit = clustered_fit(X, y, np.arange(240) // 10)
    wald = fit.wald_test("a = 0, b = 0", scalar=True).statistic * 23 / 24
    test = StackedMITest(LINEAR, Wald(cov=SurveyDesign("unit")), method="adaptive")
    assert test.fit([X] * 3, y).pvalue_ == pytest.approx(stats.f.sf(wald * 22 / 46, 2, 22))


def test_robust_errors_equal_hc0():
    imputations, y = make_imputations("logistic")
    table = PooledEstimator(LOGISTIC, cov="robust").fit([imputations[0]] * 2, y).summary()
    expected = sm.Logit(y, sm.add_constant(imputations[0])).fit(disp=0, cov_type="HC0").bse
    np.testing.assert_allclose(table["std_error"], expected, rtol=1e-6)


def test_what_lies_outside_a_subpopulation_does_not_matter():
    model = PooledEstimator(LINEAR, formula="linear ~ np.log(b + 1) + g", cov=NESTED)
    never = (FRAMES[0]["stratum"] == 1) & (FRAMES[0]["psu"] == 1)
    frames = [f.assign(b=f["b"].where(f["part"] > 0)) for f in IMPUTATIONS.datasets]
    messy = [
        f.assign(g=f["g"].mask(never, "a first level"), linear=f["linear"].mask(never))
        for f in frames
    ]
    table = model.fit(messy, sample_weight="part").summary()
    expected = [
        sm.WLS.from_formula(model.formula, f[f["part"] > 0], weights=f["part"][f["part"] > 0])
        .fit()
        .params
        for f in frames
    ]
    pd.testing.assert_series_equal(
        table["estimate"].sort_index(), (sum(expected) / 3).sort_index(), check_names=False
    )


def test_the_selector_and_inference_use_the_design():
    imputations = IMPUTATIONS.select([*"abg", "linear", "psu", "stratum", "w"])
    device = Wald(cov=NESTED)
    selector = StepwiseSMISelector(LINEAR, device, method="adaptive", alpha=1)
    selector.fit(imputations, "linear", sample_weight="w")
    assert selector.feature_names_in_.tolist() == list("abg")
    test = StackedMITest(LINEAR, device, method="adaptive")
    last = selector.history_.iloc[-1]
    assert term_tests(test, imputations, "linear", sample_weight="w").loc[
        last["group"], "pvalue"
    ] == pytest.approx(last["pvalue"])
    test = clone(test).set_params(device__terms="b")
    high = confidence_interval(test, imputations, "linear", sample_weight="w").high
    assert test.set_params(device__value=high).fit(
        imputations, "linear", sample_weight="w"
    ).pvalue_ == pytest.approx(0.05, rel=1e-3)
    assert "D3" not in compare_tests(test, imputations, "linear").index


@pytest.mark.parametrize(
    ("design", "change", "message"),
    [
        (NESTED, {"psu": lambda d: d["psu"].mask(d.index == 3)}, "'psu' has missing values"),
        (JACKKNIFE, {"r11": lambda d: d["r11"].mask(d.index == 3)}, "'r11' has missing values"),
        (JACKKNIFE, {"r11": -1}, "negative total"),
        (JACKKNIFE, {"r11": np.inf}, "infinite"),
        (JACKKNIFE, {"g": lambda d: d["g"].mask(d.index < 10, "x")}, "'r11', some coefficient"),
        (NESTED, {"psu": lambda d: d["g"]}, "differs between the imputations"),
        (SurveyDesign("psu", "lone"), {}, "stratum 5 has only one cluster"),
        (SurveyDesign("stratum"), {}, "3 degrees of freedom.*4 coefficients"),
        (SurveyDesign("stratum", "stratum", lonely="remove"), {}, "cannot give a variance"),
        (SurveyDesign("psu", replicate_weights=REPLICATES, scale=1), {}, "one or the other"),
        (SurveyDesign(replicate_weights=REPLICATES), {}, "need the scale"),
        (SurveyDesign(replicate_weights=REPLICATES, scale=[1, 2]), {}, "each of the 24"),
        (SurveyDesign("psu", scale=1), {}, "scale belongs"),
        (SurveyDesign("pus"), {}, "Did you mean 'psu'"),
        (SurveyDesign(np.arange(240)), {}, "not their values"),
        (SurveyDesign("psu", lonely="fail"), {}, "lonely='fail'"),
        ("cluster", {}, "or a SurveyDesign"),
    ],
)
@pytest.mark.parametrize("method", ["smi", "adaptive"])
def test_bad_designs(design, change, message, method):
    test = StackedMITest(LINEAR, Wald(cov=design), method=method, formula="linear ~ a + b + g")
    with pytest.raises(ValueError, match=message):
        test.fit([frame.assign(**change) for frame in IMPUTATIONS.datasets], sample_weight="w")


def test_a_column_that_marks_one_cluster_draws_a_warning_where_its_error_is_used():
    options = {"formula": "linear ~ a + I((stratum == 2) & (psu == 3))", "method": "adaptive"}
    StackedMITest(LINEAR, Wald("a", cov=NESTED), **options).fit(IMPUTATIONS)
    with pytest.warns(SMIWarning, match="in only one cluster"):
        StackedMITest(LINEAR, Wald(cov=NESTED), **options).fit(IMPUTATIONS)
    model = PooledEstimator(LINEAR, formula=options["formula"], cov=NESTED).fit(IMPUTATIONS)
    with pytest.warns(SMIWarning, match="in only one cluster"):
        model.summary()


def test_warnings():
    options = {"formula": "linear ~ a + b + g", "imputer": quick()}
    with pytest.warns(SMIWarning, match="do not scatter about sample_weight"):
        StackedMITest(LINEAR, Wald("a", cov=JACKKNIFE), method="adaptive", **options).fit(
            IMPUTATIONS
        )
    with pytest.warns(SMIWarning, match=r"only 5 degrees of freedom.*adaptive"):
        StackedMITest(LINEAR, Wald("g", cov=SurveyDesign("psu")), **options).fit(IMPUTATIONS)
    frame = FRAMES[0][[*"abg", "linear", "psu", "stratum"]].assign(
        b=lambda d: d["b"].mask(d.index % 6 == 0)
    )
    test = StackedMITest(LINEAR, Wald("b", cov=NESTED), method="adaptive", **options)
    first = test.fit(frame).pvalue_
    renumbered = test.fit(frame.assign(psu=frame["psu"] ** 3)).pvalue_
    assert renumbered == first  # so they are not used as numbers

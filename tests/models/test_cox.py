"""The Cox model, against R's coxph and statsmodels."""

import pickle
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.duration.hazard_regression import PHReg

from sksmi import Imputations, PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import DegenerateFitWarning, StackError
from sksmi.inference import compare_tests
from sksmi.models import CoxRegression
from tests.helpers import COX, LINEAR, make_imputations, make_incomplete, quick, r_models, survival
from tests.literal import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
FRAMES, R = r_models()
Y = ("time", "status")
COLUMNS = [*"abg", "time", "status"]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("kind", ["plain", "full"])
@pytest.mark.filterwarnings("ignore:sample_weight has fractions", "ignore:X is one data set")
def test_against_coxph(ties, kind):
    expected = R["cox"][f"{ties}-{kind}"]
    frame = FRAMES[0]
    full = kind == "full"
    X = frame[[*COLUMNS, "stratum", "w", "o"] if full else COLUMNS]
    vectors = {"sample_weight": "w", "offset": "o"} if full else {}
    model = CoxRegression(ties, "stratum" if full else None).fit(X, Y, **vectors)
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(model.summary()[column], expected[column], rtol=1e-7)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], rel=1e-9)
    assert model.score(X, Y, **vectors) == pytest.approx(expected["concordance"])
    curves = model.predict_survival_function(
        X.iloc[[0, 99]], [1, 4, 9], offset=vectors.get("offset")
    )
    np.testing.assert_allclose(curves.to_numpy().ravel(), expected["curves"], rtol=1e-6)
    for name, device in {"lr": LikelihoodRatio(), "score": Score()}.items():
        test = StackedMITest(model, device).fit(X, Y, **vectors)
        assert test.D_ * test.k_ == pytest.approx(expected[name], rel=1e-7)
    robust = PooledEstimator(model, cov="robust").fit(X, Y, **vectors).summary()
    np.testing.assert_allclose(robust["std_error"], expected["robust"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:sample_weight has fractions", "ignore:X is one data set")
def test_sums_taken_in_pieces_as_on_large_data_equal_coxph(monkeypatch):
    monkeypatch.setattr("sksmi._glm.cox.CACHE_CELLS", 1)
    monkeypatch.setattr("sksmi._glm.rows.CACHE_CELLS", 1)
    X = FRAMES[0][[*COLUMNS, "stratum", "w", "o"]]
    table = CoxRegression(strata="stratum").fit(X, Y, sample_weight="w", offset="o").summary()
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(table[column], R["cox"]["efron-full"][column], rtol=1e-7)


def test_the_pooled_table_equals_mice():
    model = PooledEstimator(
        CoxRegression(strata="stratum"), formula="Surv(time, status) ~ a + b + g"
    )
    table = model.fit(FRAMES).summary()
    for column, expected in R["cox"]["pooled"].items():
        np.testing.assert_allclose(table[column], expected, rtol=1e-5)
    np.testing.assert_allclose(
        np.mean([fit.coef_ for fit in model.estimators_], axis=0), table["estimate"]
    )
    ratios = model.summary(exponentiate=True)
    logs = ["estimate", "ci_low", "ci_high"]
    pd.testing.assert_frame_equal(ratios, table.assign(**np.exp(table[logs])))
    assert ratios.attrs["ratio"] == "hazard ratio"


def test_the_low_back_pain_figures_of_psfmi(shared_data):
    long = pd.read_csv(shared_data / "lbpmicox.csv.gz")
    imputations = Imputations.from_long(long[long["Impnr"] <= 5])
    formula = (
        "Surv(Time, Status) ~ Duration + Radiation + Onset + Function + Age + Previous + "
        "Tampascale + JobControl + JobDemand + Social + C(Expect_cat)"
    )
    row = PooledEstimator(COX, formula=formula).fit(imputations).summary().loc["Duration"]
    np.testing.assert_allclose(
        row[["estimate", "std_error"]], [-0.007738082, 0.003989357], rtol=1e-6
    )
    d1 = compare_tests(StackedMITest(COX, Wald("Expect_cat"), formula=formula), imputations).loc[
        "D1"
    ]
    np.testing.assert_allclose(d1[["statistic", "pvalue"]], [0.7228839, 0.4853518], rtol=1e-6)


@pytest.mark.parametrize(
    ("device", "ties"), [(LikelihoodRatio, "efron"), (Wald, "breslow"), (Score, "efron")]
)
def test_the_papers_test_equals_literal_stacking(device, ties):
    imputations, y = make_imputations("cox", n=70, m=3)
    ys = [np.roll(y, 1) if i == 2 else y for i in range(3)]  # times may be imputed too

    @cache
    def statistic(members):
        X = np.vstack([imputations[i] for i in members])
        stacked = np.concatenate([ys[i] for i in members])
        strata = np.repeat(np.arange(len(members)), 70)
        large, small = (
            PHReg(stacked["time"], X[:, :q], stacked["event"], strata=strata, ties=ties)
            for q in (4, 2)
        )
        full = large.fit().params
        null = np.append(small.fit().params, [0, 0])
        if device is LikelihoodRatio:
            return 2 * (large.loglike(full) - large.loglike(null))
        if device is Score:
            return large.score(null) @ np.linalg.solve(-large.hessian(null), large.score(null))
        return full[2:] @ np.linalg.solve(np.linalg.inv(-large.hessian(full))[2:, 2:], full[2:])

    assert_matches(
        StackedMITest(CoxRegression(ties), device([2, 3])).fit(imputations, ys), statistic, 3
    )


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_concordance_equals_a_count_of_pairs(seed, n_strata):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.integers(5, size=40), "s": rng.integers(n_strata, size=40)})
    y = survival(0.3 * X["x"].to_numpy(), rng)
    w = rng.integers(1, 4, 40)
    model = CoxRegression(strata="s").fit(X, y)
    risk = model.predict(X)
    agreeing = 0
    pairs = 0
    for i, j in product(range(40), repeat=2):
        outlasts = (y["time"][j], not y["event"][j]) > (y["time"][i], False)
        if y["event"][i] and outlasts and X["s"].to_numpy()[i] == X["s"].to_numpy()[j]:
            pairs += w[i] * w[j]
            agreeing += w[i] * w[j] * (np.sign(risk[i] - risk[j]) + 1) / 2
    assert model.score(X, y, w) == pytest.approx(agreeing / pairs)


@given(st.integers(0, 10**6))
def test_only_the_order_of_times_and_the_differences_within_strata_matter(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=80), "s": rng.geometric(0.3, size=80)})
    y = survival(X["x"].to_numpy(), rng)
    stretched = y.copy()
    order = rng.permutation(80)
    stretched["time"] = y["time"] ** 3 * 1e-9
    shifted = X.assign(x=X["x"] + 1e4 * X["s"], constant=X["s"] / 3)
    model = CoxRegression(strata="s").fit(shifted.iloc[order], stretched[order])
    np.testing.assert_allclose(
        model.coef_, [CoxRegression(strata="s").fit(X, y).coef_[0], 0], rtol=1e-6
    )


def test_every_form_of_the_outcome_and_rows_of_weight_zero():
    frame = FRAMES[0][COLUMNS]
    expected = CoxRegression().fit(frame, Y).coef_
    X = frame[[*"abg"]]
    fields = frame.assign(seen=frame["status"] > 0)
    for y in (fields[["seen", "time"]], fields[["time", "status"]]):
        np.testing.assert_allclose(
            CoxRegression().fit(X, y.to_records(index=False)).coef_, expected
        )
    np.testing.assert_allclose(CoxRegression().fit(frame, list(Y)).coef_, expected)
    array = pd.get_dummies(frame, drop_first=True).to_numpy(float)
    np.testing.assert_allclose(CoxRegression().fit(array, (2, 3)).coef_, expected)
    padded = pd.concat([frame, frame.head(30).assign(a=np.nan)], ignore_index=True)
    np.testing.assert_allclose(CoxRegression().fit(padded, Y, np.arange(270) < 240).coef_, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": lambda d: d["time"] - 2}, "negative survival times"),
        ({"status": 0}, "no events"),
        ({"status": lambda d: d["status"] + 1}, "event must be 1 or True.*1, 2"),
        ({"status": lambda d: d["status"].map({0: "alive", 1: "dead"})}, "'alive', 'dead'"),
        ({"time": lambda d: d["time"].mask(d.index == 0)}, "not imputed"),
        ({"time": lambda d: pd.to_timedelta(d["time"], "D")}, "durations"),
    ],
)
def test_bad_outcomes(change, message):
    frame = FRAMES[0][COLUMNS].assign(**change)
    for model in (CoxRegression(), StackedMITest(COX), PooledEstimator(COX)):
        with pytest.raises(ValueError, match=message):
            model.fit(frame, Y)


def test_misuse():
    frame = FRAMES[0][COLUMNS]
    with pytest.raises(ValueError, match="needs a survival outcome"):
        CoxRegression().fit(frame, "time")
    with pytest.raises(ValueError, match="A survival outcome is"):
        CoxRegression().fit(frame[["a"]], frame[list(Y)])
    with pytest.raises(ValueError, match="ignore the censoring"):
        PooledEstimator(LINEAR).fit([frame] * 2, Y)
    with pytest.raises(ValueError, match="ties='exact'"):
        CoxRegression("exact").fit(frame, Y)
    with pytest.raises(ValueError, match="Wrap it"):
        CoxRegression().fit(frame.assign(a=frame["a"].shift()), Y)
    model = CoxRegression(strata="g").fit(frame, Y)
    with pytest.raises(ValueError, match="no baseline hazard"):
        model.predict_survival_function(frame.assign(g="new"))
    with pytest.raises(ValueError, match="lacks the strata column"):
        model.predict_survival_function(frame[["a", "b"]])


def test_a_monotone_likelihood_is_named():
    frames = [f[COLUMNS].assign(rare=(f["status"] == 0) & (f.index < 60)) for f in FRAMES]
    with pytest.warns(DegenerateFitWarning, match=r"'rare'.*monotone"):
        CoxRegression().fit(frames[0], Y)
    for device, method in product((LikelihoodRatio, Score), ("smi", "adaptive")):
        with pytest.warns(DegenerateFitWarning, match=r"'rare'.*monotone"):
            StackedMITest(COX, device("rare"), method=method).fit(frames, Y)
    with pytest.raises(StackError, match="monotone"):
        StackedMITest(COX, Wald("rare")).fit(frames, Y)


def test_pooled_curves_with_a_pipeline_strata_and_an_offset():
    frames = [f[["a", "b", "stratum", "o", *Y]] for f in FRAMES]
    model = CoxRegression(strata="stratum")
    pooled = PooledEstimator(make_pipeline(StandardScaler(), model)).fit(frames, Y, offset="o")
    pooled = pickle.loads(pickle.dumps(pooled))
    new = frames[0].iloc[::50]
    fits = [CoxRegression(strata="stratum").fit(frame, Y, offset="o") for frame in frames]
    expected = np.mean([fit.predict_survival_function(new, offset="o") for fit in fits], axis=0)
    np.testing.assert_allclose(
        pooled.predict_survival_function(new, offset="o"), expected, rtol=1e-6
    )
    with pytest.raises(ValueError, match="Pass offset="):
        pooled.predict(new)


def test_from_a_table_with_missing_values_through_selection_and_cross_validation():
    X, y = make_incomplete("cox")
    steps = quick(), StepwiseSMISelector(COX, method="adaptive", alpha=0.001), PooledEstimator(COX)
    pipeline = make_pipeline(*steps)
    assert cross_val_score(pipeline, X, y, cv=2).min() > 0.65
    assert pipeline.fit(X, y)[-1].summary().index.tolist() == ["a", "b"]
    frame = X.assign(time=y["time"], died=y["event"])
    model = PooledEstimator(COX, formula="Surv(time, died) ~ a + b", imputer=quick())
    assert cross_val_score(model, frame, cv=2).min() > 0.65


def test_a_survival_outcome_implies_the_cox_model_which_sees_only_the_order_of_the_times():
    X, y = make_incomplete("cox")
    stretched = y.copy()
    stretched["time"] = np.exp(y["time"])
    implied = quick().fit_transform(X, stretched)
    explicit = quick(model=CoxRegression())
    np.testing.assert_allclose(
        implied.datasets[1]["b"], explicit.fit_transform(X, y).datasets[1]["b"]
    )
    assert explicit.methods_["b"] == "model"

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import DegenerateFitWarning
from sksmi.plotting import SelectionPathDisplay
from tests.helpers import (
    ALL_MODELS,
    LINEAR,
    LOGISTIC,
    MODELS,
    make_frames,
    make_imputations,
    outcome,
)


def plain_loop(model, device, frames, y, steps, **vectors):
    """Return each step's log p-values, from one test for each candidate."""
    chosen = []
    log_pvalues = []
    for _ in range(steps):
        logs = {}
        for name in frames[0].columns.difference(chosen, sort=False):
            test = StackedMITest(model, device([name]), method="adaptive")
            logs[name] = test.fit([f[[*chosen, name]] for f in frames], y, **vectors).log_pvalue_
        chosen.append(min(logs, key=logs.get))
        log_pvalues += logs.values()
    return chosen, log_pvalues


@pytest.mark.parametrize("device", [Score, LikelihoodRatio, Wald])
@pytest.mark.parametrize(
    "family", ["linear", "logistic", "poisson", "gamma", "multinomial", "cox", "ordinal"]
)
@pytest.mark.filterwarnings("ignore:Under Efron")
def test_the_path_equals_a_plain_loop(family, device):
    frames, y = make_frames(family)
    rng = np.random.default_rng(0)
    vectors = {"sample_weight": rng.integers(0, 3, 200), "offset": rng.normal(0, 0.2, 200)}
    vectors = {} if family in ("multinomial", "logistic") else vectors
    selector = StepwiseSMISelector(
        ALL_MODELS[family], device(), method="adaptive", alpha=1, max_groups=3
    )
    chosen, logs = plain_loop(ALL_MODELS[family], device, frames, y, 3, **vectors)
    assert selector.fit(frames, y, **vectors).selected_groups_ == chosen
    np.testing.assert_allclose(selector.history_["log_pvalue"], logs, rtol=2e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "device"), [("linear", "lr"), ("logistic", "wald"), ("cox", "score")]
)
def test_regular_candidates_need_no_model_of_their_own(family, device, monkeypatch):
    monkeypatch.setattr("sksmi._regression.term_tester._Step.test_entry", None)
    frames, y = make_frames(family)
    kept = StepwiseSMISelector(ALL_MODELS[family], device, method="adaptive", alpha=1)
    assert len(kept.fit(frames, y).selected_groups_) == 5


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_more_columns_than_rows(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 5100 if family == "linear" else 400))
    y = outcome(family, 2 * X[:, 7] - 2 * X[:, 300], rng)
    imputations = np.where(rng.random(X.shape) < 0.03, rng.normal(size=(10, *X.shape)), X)
    selector = StepwiseSMISelector(MODELS[family], "score", method="adaptive", control="fdr")
    assert sorted(selector.fit(imputations, y).selected_groups_) == [7, 300]


@pytest.mark.parametrize("device", [Score, Wald])
@pytest.mark.parametrize(
    "model",
    [LinearRegression(fit_intercept=False), LogisticRegression(C=np.inf, fit_intercept=False)],
)
def test_the_first_step_without_an_intercept(model, device):
    frames, y = make_frames("logistic")
    selector = StepwiseSMISelector(model, device(), method="adaptive", alpha=1, max_groups=1)
    logs = plain_loop(model, device, frames, y, 1)[1]
    np.testing.assert_allclose(selector.fit(frames, y).history_["log_pvalue"], logs, rtol=2e-5)


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.DegenerateFitWarning")
@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_search_ends_when_the_rows_are_used_up(family):
    imputations, y = make_imputations(family, n=12, p=40)
    selector = StepwiseSMISelector(MODELS[family], "score", method="adaptive", alpha=0.9)
    assert 0 < len(selector.fit([imputations[0]] * 3, y).selected_groups_) <= 10


@pytest.mark.parametrize("device", ["score", "lr"])
def test_awkward_candidates_get_the_general_treatment(device):
    frames, y = make_frames("logistic")
    frames = [f.assign(twin=2 * f["a"], flat=1.0, rare=(y == 1) & (f.index < 20)) for f in frames]
    selector = StepwiseSMISelector(LOGISTIC, device, method="adaptive", keep="a", alpha=1)
    with pytest.warns(DegenerateFitWarning, match="'rare'"):
        assert set(selector.fit(frames, y).selected_groups_) == {*"abcdg", "rare"}


def test_the_false_discovery_rate_sets_each_steps_threshold():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 21))
    y = X[:, :5].sum(axis=1) + rng.normal(size=400)
    options = {"method": "adaptive", "alpha": 0.1, "keep": [0]}
    selector = StepwiseSMISelector(LINEAR, control="fdr", **options).fit([X] * 2, y)
    steps = selector.history_.groupby("step").agg({"threshold": "first", "pvalue": "min"})
    rank = steps.index.to_numpy()
    np.testing.assert_allclose(steps["threshold"], 0.1 * rank / (21 - 0.9 * rank))
    assert (steps["pvalue"] < steps["threshold"]).tolist() == [True] * (len(steps) - 1) + [False]
    assert set(selector.selected_groups_) == {*range(5)}
    line = SelectionPathDisplay.from_estimator(selector).ax_.lines[0]
    np.testing.assert_allclose(line.get_xdata()[::2], -np.log10(steps["threshold"]))


@pytest.mark.parametrize(
    "option", [{"direction": "both"}, {"direction": "backward"}, {"alpha_remove": 0.2}]
)
def test_options_that_would_void_the_control_are_refused(option):
    with pytest.raises(ValueError, match="would void"):
        StepwiseSMISelector(LINEAR, control="fdr", **option).fit(*make_imputations())

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config

from sksmi import StepwiseSMISelector, SurveyDesign
from sksmi.devices import Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import selection_stability
from sksmi.plotting import SelectionStabilityDisplay
from tests.helpers import LINEAR, LOGISTIC, make_frames, make_imputations, make_incomplete, quick

SELECTOR = StepwiseSMISelector(LINEAR, method="adaptive", imputer=quick())


@pytest.fixture
def resamples(monkeypatch):
    seen = []
    fit = StepwiseSMISelector._fit
    monkeypatch.setattr(StepwiseSMISelector, "_fit", lambda self, s: seen.append(s) or fit(self, s))
    return seen


def test_shares_and_models_from_a_table_that_is_imputed_in_each_resample(resamples, capsys):
    X, y = make_incomplete()
    stability = selection_stability(SELECTOR, X, y, n_resamples=8, random_state=0, verbose=1)
    assert "8/8" in capsys.readouterr().err
    assert all(s.X.variables["b"].has_missing and s.X.index.is_unique for s in resamples)
    assert {len(s.X) for s in resamples} <= {126, 127}
    assert stability.frequencies.head(2).to_dict() == {"a": 1, "b": 1}
    assert stability.models["groups"][0] == ("a", "b") and stability.models["count"].sum() == 8
    assert not hasattr(SELECTOR, "support_")
    bars = SelectionStabilityDisplay(stability).plot().ax_.patches
    assert [bar.get_width() for bar in bars] == stability.frequencies.tolist()


def test_noise_is_selected_at_the_nominal_level():
    rng = np.random.default_rng(0)
    shares = []
    for _ in range(10):
        X = rng.normal(size=(300, 20))
        y = rng.normal(size=300)
        shares += selection_stability(
            SELECTOR, [X] * 2, y, n_resamples=8, random_state=rng
        ).frequencies.tolist()
    assert 0.025 < np.mean(shares) < 0.08  # a bootstrap gives about 0.17


def test_the_result_does_not_depend_on_the_workers():
    options = {"n_resamples": 6, "random_state": 0}
    expected = selection_stability(SELECTOR, *make_frames(), **options)
    with parallel_config(backend="threading"):
        stability = selection_stability(SELECTOR, *make_frames(), n_jobs=2, **options)
    pd.testing.assert_frame_equal(stability.selections, expected.selections)


@pytest.mark.parametrize("strata", [None, "pair"])
def test_whole_clusters_are_drawn_even_from_strata_of_two(resamples, strata):
    frames, y = make_frames()
    frames = [f.assign(site=f.index // 5, pair=f.index // 10, y=y) for f in frames]
    device = Wald(cov=SurveyDesign("site", strata))
    selector = StepwiseSMISelector(LINEAR, device, method="adaptive", formula="y ~ a + b + g")
    assert (
        selection_stability(selector, frames, n_resamples=5, random_state=0).frequencies["a"] == 1
    )
    assert all(set(np.bincount(sample.X.index // 5)) == {0, 5} for sample in resamples)


def test_the_units_of_a_table_of_counts_are_drawn(resamples):
    X = pd.DataFrame({"x": [0, 0, 1, 1]})
    selector = StepwiseSMISelector(LOGISTIC, method="adaptive")
    stability = selection_stability(
        selector,
        [X] * 2,
        [0, 1, 0, 1],
        sample_weight=[300, 200, 200, 300],
        n_resamples=5,
        random_state=0,
    )
    assert stability.frequencies["x"] == 1
    assert all(550 < sample.sample_weight.values.sum() < 700 for sample in resamples)


def test_failures_are_counted_and_bad_input_is_refused():
    imputations, y = make_imputations("logistic")
    imputations = [
        np.column_stack([c, np.isin(np.arange(200), [y.argmin(), y.argmax()])]) for c in imputations
    ]
    with pytest.warns(SMIWarning, match=r"failed on \d+ of 12 resamples"):
        selection_stability(
            StepwiseSMISelector(LOGISTIC, "wald", method="adaptive", direction="backward"),
            imputations,
            y,
            n_resamples=12,
            random_state=0,
        )
    with pytest.raises(ValueError, match="alpha must be"):
        selection_stability(StepwiseSMISelector(LOGISTIC, alpha=2), imputations, y, n_resamples=2)
    with pytest.raises(TypeError, match="must be a StepwiseSMISelector"):
        selection_stability(LOGISTIC, imputations, y)

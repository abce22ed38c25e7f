import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from sksmi import Imputations, MultipleImputer, StackedMITest, StepwiseSMISelector
from sksmi.devices import Independence, LikelihoodRatio, Score, Wald
from sksmi.exceptions import DegenerateFitWarning, EmptySelectionWarning, SMIWarning
from tests.helpers import (
    LINEAR,
    LOGISTIC,
    MODELS,
    POISSON,
    all_pairs,
    make_frames,
    make_imputations,
    make_incomplete,
    quick,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
GROUPS = {"a": ["a"], "bc": ["b", "c"], "d": ["d"], "g": ["g"]}

STRONG_EFFECTS = pytest.mark.filterwarnings("ignore:The mean odds")  # from the plain loop


def plain_loop(model, device, frames, y, direction, alpha, odds="moments", **vectors):
    chosen = [] if direction == "forward" else list(GROUPS)
    rows = []
    while candidates := [g for g in GROUPS if (g in chosen) == (direction == "backward")]:
        pvalues = {}
        for group in candidates:
            columns = [c for g in dict.fromkeys([*chosen, group]) for c in GROUPS[g]]
            test = StackedMITest(model, device(GROUPS[group]), odds=odds)
            pvalues[group] = test.fit([f[columns] for f in frames], y, **vectors).pvalue_
            rows.append((group, test.k_, test.D_, test.log_pvalue_))
        best = (min if direction == "forward" else max)(pvalues, key=pvalues.get)
        if (pvalues[best] < alpha) != (direction == "forward"):
            break
        chosen = [*chosen, best] if direction == "forward" else [g for g in chosen if g != best]
    return chosen, pd.DataFrame(rows, columns=["group", "k", "D", "log_pvalue"])


def assert_equals_loop(selector, chosen, rows):
    assert selector.selected_groups_ == chosen
    assert_frame_equal(
        selector.history_[rows.columns], rows, check_dtype=False, rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize(
    ("family", "device", "direction"),
    [
        *all_pairs(
            ["linear", "logistic", "multinomial", "poisson", "gamma", "tweedie"],
            [LikelihoodRatio, Wald, Score],
            ["forward", "backward"],
        ),
        # Least squares has arithmetic of its own, so it gets the remaining combinations too.
        ("linear", LikelihoodRatio, "backward"),
        ("linear", Wald, "forward"),
        ("linear", Score, "backward"),
    ],
)
@STRONG_EFFECTS
def test_the_path_equals_a_plain_loop(family, device, direction):
    frames, y = make_frames(family)
    vectors = {"sample_weight": np.arange(200) % 3, "offset": np.linspace(0, 0.3, 200)}
    selector = StepwiseSMISelector(
        MODELS[family], device(), groups={"bc": ["b", "c"]}, direction=direction, alpha=0.3
    )
    selector.fit(frames, y, **vectors)
    assert_equals_loop(
        selector, *plain_loop(MODELS[family], device, frames, y, direction, 0.3, **vectors)
    )


@STRONG_EFFECTS
def test_spectral_odds_and_robust_errors():
    frames, y = make_frames("poisson")
    selector = StepwiseSMISelector(
        POISSON, Wald(cov="robust"), groups=["a", "bc", "bc", "d", "g"], odds="spectral", alpha=0.5
    )
    expected = plain_loop(
        POISSON, lambda t: Wald(t, cov="robust"), frames, y, "forward", 0.5, "spectral"
    )
    assert_equals_loop(selector.fit(frames, y), *expected)


def test_each_score_step_is_the_score_test_in_the_current_model():
    imputations, y = make_imputations("logistic")
    selector = StepwiseSMISelector(LOGISTIC, "score", alpha=1, max_groups=3).fit(imputations, y)
    entered = selector.history_.query("action != 'none'")
    assert len(entered) == 3
    for position, statistic in enumerate(entered["D"]):
        columns = list(entered["group"][: position + 1])
        tables = [imputed[:, columns] for imputed in imputations]
        test = StackedMITest(LOGISTIC, Score([position])).fit(tables, y)
        assert statistic == pytest.approx(test.D_, rel=1e-5)


def proxy_data():
    """The proxy enters first, and is useless once both of its parts are in."""
    rng = np.random.default_rng(0)
    a, b, noise, error = rng.normal(size=(4, 400))
    frame = pd.DataFrame({"a": a, "b": b, "proxy": a + b + 0.7 * noise})
    return [frame.assign(a=a + 0.05 * rng.normal(size=400)) for _ in range(4)], a + b + 0.5 * error


def test_both_directions_remove_what_became_useless():
    selector = StepwiseSMISelector(LINEAR, direction="both", alpha=0.01).fit(*proxy_data())
    moves = selector.history_.query("action != 'none'")
    assert moves["group"].iloc[[0, -1]].tolist() == ["proxy", "proxy"]
    assert moves["action"].tolist() == ["added"] * 3 + ["removed"]
    assert selector.support_.tolist() == [True, True, False]


@settings(max_examples=10)
@given(st.integers(0, 1000), st.floats(0.3, 1), st.floats(1e-9, 1))
def test_both_directions_end_whatever_the_thresholds(seed, alpha, alpha_remove):
    selector = StepwiseSMISelector(
        LINEAR, direction="both", keep=[1], alpha=alpha, alpha_remove=alpha_remove
    )
    history = selector.fit(*make_imputations(seed=seed)).history_
    counts = history["action"].value_counts()
    assert counts.get("added", 0) - counts.get("removed", 0) == len(selector.selected_groups_) - 1


def test_keep_requires_and_max_groups():
    def select(**options):
        return (
            StepwiseSMISelector(LINEAR, alpha=0.01, **options).fit(*proxy_data()).selected_groups_
        )

    assert select(max_groups=1) == ["proxy"]
    assert select(keep="b", max_groups=2) == ["b", "a"]
    assert sorted(select(requires={"proxy": ["a", "b"]})) == ["a", "b"]
    assert select(direction="backward", requires={"a": "proxy"}) == ["a", "b", "proxy"]
    assert select(direction="backward", keep=["proxy"]) == ["proxy", "a", "b"]
    assert len(select(direction="backward", max_groups=1)) == 1


@pytest.mark.parametrize("direction", ["forward", "backward"])
def test_ties_go_by_column_order_and_no_rank_is_skipped(direction):
    frames, y = make_frames("logistic")
    frames = [
        f.assign(twin=3 * f["a"] + 1, one=1.0, only="level")[["one", "twin", "a", "only"]]
        for f in frames
    ]
    selector = StepwiseSMISelector(LOGISTIC, direction=direction, alpha=0.5).fit(frames, y)
    assert selector.selected_groups_ == ["twin"]


@pytest.mark.parametrize("reference", ["smi", "gamma"])
def test_very_strong_candidates_do_not_tie(reference):
    imputations, y = make_imputations(n=20_000)
    selector = StepwiseSMISelector(LINEAR, max_groups=1, reference=reference, random_state=0)
    selector.fit(imputations, y + imputations[0][:, 0] + 2 * imputations[0][:, 1])
    assert selector.history_["pvalue"][:2].tolist() == [0, 0] and selector.selected_groups_ == [1]


def test_selecting_nothing():
    frames, y = make_frames()
    with pytest.warns(EmptySelectionWarning):
        selector = StepwiseSMISelector(LINEAR, alpha=1e-30).fit(frames, y)
    assert selector.transform(frames).shape == selector.transform(frames[0]).shape == (200, 0)
    assert len(selector.get_feature_names_out()) == 0


@pytest.mark.parametrize("device", ["lr", "score"])
def test_a_separating_candidate_warns(device):
    frames, y = make_frames("logistic")
    with pytest.warns(DegenerateFitWarning, match="column 'marker'"):
        StepwiseSMISelector(LOGISTIC, device, max_groups=1).fit(
            [f.assign(marker=y * (f["a"] > 1)) for f in frames], y
        )


def test_transform_returns_what_it_was_given():
    X, y = make_incomplete(n=2000)
    X = X.astype({"b": "Float64"}).set_axis(X.index + 5).assign(target=y)
    selector = StepwiseSMISelector(
        LINEAR, keep=["g"], alpha=1e-4, imputer=MultipleImputer(3, max_iter=2), random_state=0
    )
    assert_frame_equal(selector.fit_transform(X, "target"), X[["a", "b", "g"]])
    assert_frame_equal(selector.transform(X.drop(columns="target")), X[["a", "b", "g"]])
    assert selector.get_feature_names_out().tolist() == ["a", "b", "g"]
    assert len(pickle.dumps(selector)) < 6000
    imputations, y = make_imputations()
    selector = StepwiseSMISelector(LINEAR, keep=[3], max_groups=2).fit(imputations, y)
    assert selector.get_support(indices=True).tolist() == [0, 3]
    np.testing.assert_array_equal(selector.transform(imputations[0]), imputations[0][:, [0, 3]])
    np.testing.assert_array_equal(
        selector.transform(Imputations(imputations)), np.array(imputations)[:, :, [0, 3]]
    )


def test_a_scaling_pipeline_changes_nothing():
    imputations, y = make_imputations()
    plain, scaled = (
        StepwiseSMISelector(model).fit(imputations, y)
        for model in (LINEAR, make_pipeline(StandardScaler(), LINEAR))
    )
    assert_frame_equal(scaled.history_, plain.history_)
    with pytest.raises(ValueError, match="StackedTransformer"):
        StepwiseSMISelector(make_pipeline(PolynomialFeatures(), LINEAR)).fit(imputations, y)


def test_verbose_shows_one_bar_from_imputing_to_the_last_step(capsys):
    StepwiseSMISelector(LINEAR, imputer=quick(5), verbose=1).fit(*make_incomplete())
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1
    assert "Imputations" in shown
    assert "Step 3: 100%" in shown.split("\r")[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "forwards"}, "Did you mean 'forward'"),
        ({"alpha": 5}, "alpha must be"),
        ({"groups": {"x": ["a"], "y": ["a"]}}, "'a' is in the groups"),
        ({"groups": {"x": ["z"]}}, "not a column"),
        ({"groups": {"x": []}}, "is empty"),
        ({"groups": {"a": ["b"]}}, "name of a column that is in no group"),
        ({"groups": [1, 2]}, "one label for each of the 5"),
        ({"keep": ["z"]}, "not a group"),
        ({"keep": ["a", "b"], "max_groups": 1}, "less than the 2 groups"),
        ({"keep": ["a"], "requires": {"a": ["b"]}}, "kept but requires 'b'"),
        ({"requires": {"a": ["b"], "b": ["a"]}}, "cycle"),
        ({"device": Wald(["a"])}, "must not set terms"),
        ({"device": Independence("a", "b")}, "needs a LikelihoodRatio, Wald or Score"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        StepwiseSMISelector(LINEAR, **options).fit(*make_frames())


def test_groups_leave_by_alpha_remove():
    imputations, y = make_imputations()
    options = {"direction": "backward", "alpha": 1e-30}
    assert (
        len(
            StepwiseSMISelector(LINEAR, alpha_remove=1, **options)
            .fit(imputations, y)
            .selected_groups_
        )
        == 4
    )


def test_warnings_are_reported_where_they_could_change_a_decision():
    with pytest.warns(SMIWarning, match=r"In the test of .*: The rule estimates"):
        StepwiseSMISelector(LINEAR, rule=[([1], [2])], keep=[0], alpha=0.01).fit(
            *make_imputations(effect=0)
        )

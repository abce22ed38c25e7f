"""The rivals and the ranking, against their definitions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from scipy.linalg import subspace_angles

from sksmi import StackedMITest, StepwiseSMISelector
from sksmi.devices import Wald
from sksmi.plotting import SelectionPathDisplay
from tests.helpers import ALL_MODELS, LINEAR, make_frames, outcome

SLOPES = {"linear": 0.4, "logistic": 0.4, "cox": 0.5, "ordinal": 0.4}


def neighbours(family, seed=0, n=300):
    rng = np.random.default_rng(seed)
    correlation = 0.96 ** np.abs(np.subtract.outer(range(8), range(8)))
    X = rng.multivariate_normal(np.zeros(8), correlation, n)
    y = outcome(family, SLOPES[family] * (X[:, 1] + X[:, 6]), rng)
    missing_mask = rng.random(X.shape) < 0.2
    frames = [pd.DataFrame(X + 0.2 * missing_mask * rng.normal(size=X.shape)) for _ in range(10)]
    return [frame.set_axis(list("abcdefgh"), axis=1) for frame in frames], y


def selector(model=LINEAR, **options):
    return StepwiseSMISelector(model, method="adaptive", control="fdr", alpha=0.1, **options)


@pytest.mark.filterwarnings("ignore:Under Efron")
@pytest.mark.parametrize("family", ["linear", "logistic", "cox", "ordinal"])
def test_rivals_follow_their_definition(family):
    (frames, y) = neighbours(family, n=160)
    model = ALL_MODELS[family]
    groups = {name: [name] for name in "abcfgh"} | {"de": ["d", "e"]}
    weight = 1 + np.arange(160) % 2
    fitted = selector(model, groups=groups).fit(frames, y, sample_weight=weight)
    stack = pd.concat([f.loc[f.index.repeat(weight)] for f in frames]).assign(one=1.0)
    expected = {}
    for group in fitted.selected_groups_:
        rest = [c for g in fitted.selected_groups_ if g != group for c in groups[g]]
        given = stack[["one", *rest]].to_numpy()
        left = stack - given @ np.linalg.lstsq(given, stack, rcond=None)[0]
        close = {
            other: np.cos(subspace_angles(left[groups[group]], left[groups[other]]).min())
            for other in groups.keys() - set(fitted.selected_groups_)
        }
        expected[group] = []
        for other in sorted(close, key=close.get, reverse=True):
            imputations = [frame[rest + groups[group] + groups[other]] for frame in frames]
            test = StackedMITest(model, Wald(groups[group]), method="adaptive")
            if close[other] > 0.4 and test.fit(imputations, y, sample_weight=weight).pvalue_ > 0.01:
                expected[group].append(other)
    assert fitted.rivals_ == expected and any(expected.values())


def test_a_twin_is_a_rival_and_an_unrelated_column_is_none():
    frames, y = make_frames(m=10)
    fitted = selector().fit([f.assign(twin=1 - 2 * f["a"]) for f in frames], y)
    assert fitted.rivals_.pop("a") == ["twin"] and not any(fitted.rivals_.values())
    assert not hasattr(fitted.set_params(control=None).fit(frames, y), "rivals_")


def test_the_path_plot_marks_and_names_the_rivals():
    fitted = selector().fit(*neighbours("logistic"))
    ax = SelectionPathDisplay.from_estimator(fitted).ax_
    [marks] = [c for c in ax.collections if c.get_label() == "its rivals"]
    labels = [label.get_text() for label in ax.get_yticklabels()]
    pyplot.close("all")
    history = fitted.history_.set_index(["step", "group"])["log_pvalue"]
    expected = []
    for step, group in fitted.history_.query("action == 'added'")[["step", "group"]].to_numpy():
        rivals = fitted.rivals_.get(group, [])
        assert (f"(or {', '.join(rivals[:3])}" in labels[step - 1]) == bool(rivals)
        expected += [(-history[step, rival] / np.log(10), step) for rival in rivals]
    np.testing.assert_allclose(sorted(marks.get_offsets().tolist()), sorted(expected))


def test_the_ranking_follows_entry_and_then_the_last_pvalue():
    frames, y = neighbours("linear")
    fitted = selector(keep="d").fit(frames, y)
    last = fitted.history_.groupby("group")["pvalue"].last()
    rest = last.drop(fitted.selected_groups_, errors="ignore").sort_values().index
    order = [*fitted.selected_groups_, *rest]
    assert fitted.ranking_.tolist() == [order.index(name) + 1 for name in "abcdefgh"]


def test_a_backward_search_ranks_by_pvalue_and_a_group_shares_its_rank():
    frames, y = make_frames()
    search = StepwiseSMISelector(LINEAR, method="adaptive", direction="backward", alpha=0.01)
    ranking = (
        search.set_params(groups={"cd": ["c", "d"]}).fit(frames, y + 2 * frames[0]["b"]).ranking_
    )
    assert ranking[:2].tolist() == [2, 1] and ranking[2] == ranking[3] > 2 and ranking.max() == 4


def test_a_group_is_no_rival_of_one_that_it_requires():
    frames, y = make_frames(m=10)
    frames = [f.assign(twin=1 - 2 * f["a"]) for f in frames]
    search = StepwiseSMISelector(LINEAR, method="adaptive", control="fdr", requires={"twin": "a"})
    assert search.fit(frames, y).rivals_["a"] == []


@pytest.mark.parametrize(("correlation", "rivals"), [(0.38, []), (0.42, ["b"])])
def test_a_rival_must_be_correlated_above_four_tenths(correlation, rivals):
    """The columns are exactly orthogonal, so a has t = 2.6 alone, and under 2.45 beside b."""
    raw = np.random.default_rng(0).normal(size=(200, 3))
    a, other, noise = np.linalg.qr(raw - raw.mean(axis=0))[0].T
    X = pd.DataFrame({"a": a, "b": correlation * a + np.sqrt(1 - correlation**2) * other})
    y = 2.6 * a + np.sqrt(198) * noise
    assert sm.OLS(y, sm.add_constant(X)).fit().pvalues["a"] > 0.01
    imputations = [X + 1e-6 * i * raw[:, :2] for i in range(3)]
    selector = StepwiseSMISelector(LINEAR, method="adaptive", control="fdr", alpha=0.1)
    assert selector.fit(imputations, y).rivals_ == {"a": rivals}

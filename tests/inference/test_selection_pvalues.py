from itertools import product

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from sklearn.base import clone

from sksmi import StackedMITest, StepwiseSMISelector, SurveyDesign
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import _selection_pvalues, selection_pvalues
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, make_frames, make_incomplete, outcome, quick

pytestmark = pytest.mark.filterwarnings("ignore:.*The mean of the T")
SELECTOR = StepwiseSMISelector(LINEAR, method="adaptive")
FEW = {"n_splits": 3, "random_state": 0}


@pytest.fixture
def halves(monkeypatch):
    seen = []
    divide = _selection_pvalues.divide
    monkeypatch.setattr(
        _selection_pvalues, "divide", lambda *a: seen.append(divide(*a)) or seen[-1]
    )
    return seen


def assert_by_hand(table, halves, selector, frames, y, pvalue, **vectors):
    """``pvalue`` tests a group, given the selection and the arguments of fit."""

    def arguments(half):
        rows = np.asarray(half.X.index)
        taken = {name: vector[rows] for name, vector in vectors.items()}
        return {"X": [frame.iloc[rows] for frame in frames], "y": y[rows], **taken}

    rows = []
    for first, second in halves:
        assert sorted([*first.X.index, *second.X.index]) == list(range(len(y)))
        chosen = clone(selector).fit(**arguments(first)).selected_groups_
        rows.append({g: len(chosen) * pvalue(g, chosen, arguments(second)) for g in chosen})
    each = pd.DataFrame(rows).reindex(columns=table.index)
    np.testing.assert_allclose(table["pvalue"], (2 * each.fillna(1).median()).clip(0, 1), rtol=2e-3)
    np.testing.assert_allclose(table["frequency"], each.notna().mean())
    assert table["pvalue"].min() < 1


@pytest.mark.parametrize(
    ("family", "device", "method"),
    [
        *product(["linear"], [LikelihoodRatio, Score, Wald], ["smi", "adaptive"]),
        ("logistic", Score, "smi"),
        ("logistic", Score, "adaptive"),
        ("poisson", Wald, "smi"),
        ("gamma", Score, "adaptive"),
        ("multinomial", LikelihoodRatio, "adaptive"),
        ("ordinal", Wald, "adaptive"),
        ("cox", Score, "adaptive"),
    ],
)
def test_against_splitting_by_hand(halves, family, device, method):
    frames, y = make_frames(family, n=400)
    model = ALL_MODELS[family]
    options = {"groups": {"bc": ["b", "c"]}, "keep": "g", "requires": {"d": "a"}, "alpha": 0.3}
    selector = StepwiseSMISelector(model, device(), method=method, **options)

    def pvalue(group, chosen, arguments):
        columns = list("".join(chosen))
        arguments["X"] = [frame[columns] for frame in arguments["X"]]
        return StackedMITest(model, device(list(group)), method=method).fit(**arguments).pvalue_

    table = selection_pvalues(selector, frames, y, **FEW)
    assert_by_hand(table, halves, selector, frames, y, pvalue)


def test_a_formula_under_a_design_with_weights_and_an_offset(halves):
    frames, y = make_frames(n=400)
    rng = np.random.default_rng(5)
    y = y + (frames[0]["a"] * frames[0]["b"] + 0.6 * frames[0]["b"]).to_numpy()
    frames = [f.assign(site=f.index // 5) for f in frames]
    vectors = {"sample_weight": rng.uniform(1, 2, 400), "offset": rng.normal(0, 0.2, 400)}
    design = SurveyDesign("site")
    selector = clone(SELECTOR).set_params(device=Wald(cov=design), formula="a * b + c", alpha=0.3)

    def pvalue(group, chosen, arguments):
        formula = " + ".join(t for t in chosen if t == group or group not in t.split(":"))
        test = StackedMITest(LINEAR, Wald(group, cov=design), method="adaptive", formula=formula)
        return test.fit(**arguments).pvalue_

    table = selection_pvalues(selector, frames, y, **vectors, **FEW)
    assert_by_hand(table, halves, selector, frames, y, pvalue, **vectors)
    assert table["frequency"]["a:b"] == 1
    assert all(set(np.bincount(h.X.index // 5)) == {0, 5} for pair in halves for h in pair)


def test_the_units_of_a_table_of_counts_are_split(halves):
    X = pd.DataFrame({"x": [0, 0, 1, 1]})
    counts = [300, 200, 200, 300]
    selector = StepwiseSMISelector(LOGISTIC, method="adaptive")
    table = selection_pvalues(selector, [X] * 2, [0, 1, 0, 1], sample_weight=counts, **FEW)
    assert table["pvalue"]["x"] < 0.01
    for first, second in halves:
        assert (first.sample_weight.values + second.sample_weight.values).tolist() == counts


def test_an_incomplete_table_gives_the_same_pvalues_with_any_workers(capsys):
    selector = clone(SELECTOR).set_params(imputer=quick(10, random_state=None))
    table = selection_pvalues(selector, *make_incomplete(), verbose=1, **FEW)
    assert "3/3" in capsys.readouterr().err
    assert table.query("pvalue < 0.05").index.tolist() == ["a", "b"]
    with parallel_config(backend="threading"):
        again = selection_pvalues(selector, *make_incomplete(), n_jobs=2, **FEW)
    pd.testing.assert_frame_equal(table, again)
    assert not hasattr(selector, "support_")


def wide(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(80, 120))
    return [X] * 2, outcome("linear", 2 * X[:, 7], rng)


def test_with_more_candidates_than_rows_only_the_real_one_is_significant():
    selector = clone(SELECTOR).set_params(max_groups=4)  # which noise fills
    for seed in range(5):
        table = selection_pvalues(selector, *wide(seed), n_splits=7, random_state=seed)
        assert table.query("pvalue < 0.05").index.tolist() == [7]


@pytest.mark.parametrize("method", ["smi", "adaptive"])
@pytest.mark.parametrize(("model", "device"), [(LOGISTIC, "lr"), (LINEAR, "score")])
def test_a_half_that_cannot_fit_the_selection_gives_one(model, device, method):
    selector = StepwiseSMISelector(model, device, method=method, keep=range(19), max_groups=19)
    imputations, y = wide(0)
    imputations = [X[:40, :21] for X in imputations]
    with pytest.warns(SMIWarning, match="In 3 of 3 splits the second half could not test"):
        table = selection_pvalues(selector, imputations, y[:40] > 0, **FEW)
    assert (table["pvalue"] == 1).all() and table["frequency"].sum() == 19


def test_splits_that_fail_count_as_one(monkeypatch):
    search = StepwiseSMISelector._search
    fails = iter([True, False, True])

    def failing(*arguments):
        if next(fails):
            raise ValueError("no fit")
        return search(*arguments)

    monkeypatch.setattr(StepwiseSMISelector, "_search", failing)
    with pytest.warns(SMIWarning, match="failed on 2 of 3 splits.*no fit"):
        table = selection_pvalues(SELECTOR, *make_frames(n=400), **FEW)
    assert table.loc["a"].tolist() == [1, 1 / 3]


def test_bad_input_is_refused():
    frames, y = make_frames()
    with pytest.raises(TypeError, match="must be a StepwiseSMISelector"):
        selection_pvalues(LINEAR, frames, y)
    with pytest.raises(ValueError, match="n_splits"):
        selection_pvalues(SELECTOR, frames, y, n_splits=0)
    device = Wald(cov=SurveyDesign(replicate_weights=["r", "s"], scale=1))
    with pytest.raises(ValueError, match="hide the clusters"):
        selection_pvalues(
            StepwiseSMISelector(LINEAR, device), [f.assign(r=1, s=1) for f in frames], y
        )


def test_a_proxy_for_a_real_group_is_not_significant():
    rng = np.random.default_rng(0)
    real, noise, other, error = rng.normal(size=(4, 400))
    frame = pd.DataFrame({"proxy": real + 0.5 * noise, "real": real, "other": other})
    frames = [frame.assign(other=other + rng.normal(0, 0.01, 400)) for _ in range(3)]
    y = real + other + error
    selector = clone(SELECTOR).set_params(keep="proxy", max_groups=2)  # so "real" is left out
    table = selection_pvalues(selector, frames, y, **FEW)
    assert table["frequency"].tolist() == [1, 0, 1]
    assert (table["pvalue"] < 0.05).tolist() == [False, False, True]


def test_a_rival_stays_only_where_the_first_half_cannot_rule_it_out(halves):
    rng = np.random.default_rng(0)
    rival, noise, error = rng.normal(size=(3, 400))
    kept = rival + 0.5 * noise
    frames = [
        pd.DataFrame({"kept": kept, "rival": rival + rng.normal(0, 0.05, 400)}) for _ in range(5)
    ]
    y = 0.3 * kept + rival + error
    selector = clone(SELECTOR).set_params(keep="kept", max_groups=1)

    def pvalue(half, device, columns):
        rows = np.asarray(half.X.index)
        test = StackedMITest(LINEAR, device, method="adaptive")
        return test.fit([f.iloc[rows][columns] for f in frames], y[rows]).log_pvalue_

    outcomes = set()
    for seed in range(10):
        result = selection_pvalues(selector, frames, y, n_splits=1, random_state=seed)["pvalue"]
        first, second = halves[-1]
        stays = pvalue(first, Wald("kept"), ["kept", "rival"]) >= np.log(0.01)
        columns = ["kept", "rival"] if stays else ["kept"]
        expected = min(2 * np.exp(pvalue(second, LikelihoodRatio("kept"), columns)), 1)
        np.testing.assert_allclose(result["kept"], expected, rtol=2e-3)
        outcomes.add(stays)
    assert outcomes == {True, False}


def test_halves_are_imputed_apart_when_most_of_y_is_missing():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("aby"))
    table["y"] = (table["y"] + 3 * table["a"]).mask(table.index >= 60)
    fitted_rows = []

    class Watched(StepwiseSMISelector):
        def _prepare(self, given, *arguments):
            fitted_rows.append(set(given.X.index))
            return super()._prepare(given, *arguments)

    selector = Watched(LINEAR, method="adaptive", imputer=quick(10))
    result = selection_pvalues(selector, table, "y", n_splits=1, random_state=0)
    assert result.loc["a", "pvalue"] < 0.01
    _, first, second = fitted_rows
    assert first.isdisjoint(second) and len(first | second) == 300
    with pytest.warns(SMIWarning, match="each half knows the other's noise"):
        selection_pvalues(selector, quick(10).fit_transform(table), "y", n_splits=1, random_state=0)

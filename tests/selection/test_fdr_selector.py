"""StepwiseFDRSelector, and the search with RobustScore."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn import config_context
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import accuracy_score, make_scorer
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline

from sksmi import StackedMITest, StepwiseFDRSelector, StepwiseSMISelector, SurveyDesign
from sksmi.devices import RobustScore
from sksmi.exceptions import EmptySelectionWarning
from sksmi.inference import selection_pvalues, selection_stability
from sksmi.plotting import SelectionPathDisplay
from tests.helpers import ALL_MODELS, LINEAR, make_frames, make_incomplete, outcome, quick, survival


@pytest.mark.parametrize("family", ["linear", "poisson", "multinomial", "ordinal", "cox"])
@pytest.mark.parametrize("has_design", [False, True])
def test_a_step_gives_each_candidates_single_test(family, has_design):
    frames, y = make_frames(family)
    frames = [f.assign(is_u=f["g"] == "u", twice_a=2 * f["a"], constant=1.0) for f in frames]
    model = ALL_MODELS[family]
    cov = "robust"
    vectors = {}
    if has_design:
        cov = SurveyDesign("site")
        frames = [frame.assign(site=np.arange(200) // 5) for frame in frames]
        vectors = {"sample_weight": 1 + np.arange(200) % 3}
    options = {"method": "adaptive", "keep": ["a", "is_u"], "alpha": 1e-12}
    selector = StepwiseSMISelector(model, RobustScore(cov=cov), **options)
    history = selector.fit(frames, y, **vectors).history_.set_index("group")
    assert list(history.index) == ["b", "c", "d", "g"]
    for group in ("d", "g"):
        test = StackedMITest(
            model, RobustScore([group], cov=cov), method="adaptive", formula=f"a + is_u + {group}"
        )
        test.fit(frames, y, **vectors)
        assert history.loc[group, "k"] == test.k_
        assert history.loc[group, "pvalue"] == pytest.approx(test.pvalue_, rel=1e-4)


def test_a_wide_table_gives_the_tests_of_a_narrow_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 250))
    y = outcome("logistic", 2 * X[:, 7] - 2 * X[:, 240], rng)
    imputations = np.where(rng.random(X.shape) < 0.03, rng.normal(size=(5, *X.shape)), X)
    wide = StepwiseFDRSelector(output="columns").fit(imputations, y)
    assert sorted(wide.selected_groups_) == [7, 240]
    narrow = StepwiseFDRSelector(keep=[0, 1], output="columns")
    narrow.fit(imputations[:, :, [7, 240, 120]], y)
    last = wide.history_.query("step == 3 and group == 120")
    assert last["pvalue"].item() == pytest.approx(narrow.history_["pvalue"][0], rel=1e-4)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_a_proxy_is_pruned_and_a_near_duplicate_is_a_rival(family):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(800, 3)), columns=["a", "b", "noise"])
    y = outcome(family, (X["a"] + X["b"]).to_numpy(), rng)
    X["proxy"] = X["a"] + X["b"] + 0.6 * rng.normal(size=800)
    X["twin"] = 2 * X["a"]
    selector = StepwiseFDRSelector(alpha=0.01).fit(X, y)
    assert selector.history_.query("action == 'removed'")["group"].tolist() == ["proxy"]
    assert sorted(selector.selected_groups_) == ["a", "b"]
    assert selector.rivals_ == {"a": ["twin"], "b": []}


def test_a_column_that_separates_the_classes_is_kept():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 4))
    selector = StepwiseFDRSelector().fit(X, X[:, 1] > 0)
    assert selector.selected_groups_ == [1]
    assert selector.rivals_ == {1: []}


@pytest.mark.parametrize(
    ("make_y", "model"),
    [
        (lambda x: np.where(x > 0, "yes", "no"), "LogisticRegression"),
        (lambda x: x > 0, "LogisticRegression"),
        (lambda x: np.where(x > 0, 0.5, 1.5), "LogisticRegression"),
        (lambda x: pd.Series(pd.qcut(x, 3, labels=[0.1, 0.2, 0.3])), "LogisticRegression"),
        (lambda x: pd.Series(pd.qcut(x, 20, labels=False), dtype="Int64"), "LogisticRegression"),
        (lambda x: pd.qcut(x, 21, labels=False), "LinearRegression"),
        (lambda x: pd.qcut(x, 3, labels=False).astype(float), "LinearRegression"),
        (lambda x: x.astype(object), "LinearRegression"),
        (lambda x: survival(x, np.random.default_rng(0)), "CoxRegression"),
    ],
)
def test_the_model_follows_y(make_y, model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    selector = StepwiseFDRSelector(alpha=0.01).fit(X, make_y(X[:, 1] + rng.normal(size=400)))
    assert type(selector.estimator_).__name__ == model
    assert selector.selected_groups_ == [1]


@pytest.mark.parametrize("family", ["poisson", "ordinal", "cox"])
def test_the_default_imputer_serves_any_model_in_silence(family):
    X, y = make_incomplete(family)
    selector = StepwiseFDRSelector(ALL_MODELS[family], alpha=0.01, random_state=0).fit(X, y)
    assert sorted(selector.selected_groups_) == ["a", "b"]


def test_polars_in_and_pandas_out():
    X, y = make_incomplete()
    table = pl.DataFrame({name: X[name].to_numpy() for name in "abc"})
    selector = StepwiseFDRSelector(alpha=0.01, imputer=quick(5))
    selected = selector.fit_transform(table, y)
    assert selected.columns == ["a", "b"]
    assert np.isfinite(selected.to_numpy()).all()
    assert isinstance(selector.set_output(transform="pandas").transform(table), pd.DataFrame)
    assert SelectionPathDisplay.from_estimator(selector).alpha == 0.01


def make_patients():
    """Return ten rows for each of 60 patients. Only 'real' matters; the noise is the patient's."""
    rng = np.random.default_rng(0)
    patient = np.repeat(np.arange(60), 10)
    X = pd.DataFrame(rng.normal(size=(60, 8))[patient]).add_prefix("noise")
    X["real"] = rng.normal(size=600)
    y = outcome("logistic", 1.5 * X["real"].to_numpy() + 2 * rng.normal(size=60)[patient], rng)
    X.loc[::7, "real"] = np.nan
    return X, y, patient


def test_groups_and_weights_are_routed():
    X, y, patient = make_patients()
    selector = StepwiseFDRSelector(imputer=quick(4))
    assert len(selector.fit(X, y).selected_groups_) > 2
    with config_context(enable_metadata_routing=True):
        selector.set_params(alpha=0.02)
        selector.set_fit_request(groups=True, sample_weight=True)
        model = LogisticRegression().set_fit_request(sample_weight=False)
        results = cross_validate(
            make_pipeline(selector, model),
            X,
            y,
            cv=GroupKFold(2),
            scoring=make_scorer(accuracy_score).set_score_request(sample_weight=True),
            params={"groups": patient, "sample_weight": 1 + patient % 2},
            return_estimator=True,
            error_score="raise",
        )
    assert [fitted[0].selected_groups_ for fitted in results["estimator"]] == [["real"]] * 2
    assert min(results["test_score"]) > 0.55


def test_groups_are_the_clusters_of_a_design():
    X, y, patient = make_patients()
    selector = StepwiseFDRSelector(imputer=quick(4), output="copies")
    selected = selector.fit_transform(X.to_numpy(), y, groups=patient.astype(str))
    assert selected.shape == (600, 1)
    device = RobustScore(cov=SurveyDesign("patient"))
    options = {"method": "adaptive", "control": "fdr", "alpha": 0.1, "imputer": quick(4)}
    designed = StepwiseSMISelector(selector.estimator_, device, **options)
    designed.fit(X.assign(patient=patient), y)
    expected = designed.history_["pvalue"]
    np.testing.assert_allclose(selector.fit(X, y, groups=patient).history_["pvalue"], expected)


def test_stability_and_pvalues_resample_whole_groups():
    X, y, patient = make_patients()
    selector = StepwiseFDRSelector(imputer=quick(4))
    options = {"groups": patient, "random_state": 0}
    frequencies = selection_stability(selector, X, y, n_resamples=3, **options).frequencies
    assert frequencies["real"] == 1
    assert frequencies.drop("real").mean() < 0.1
    pvalues = selection_pvalues(selector, X, y, n_splits=3, **options)["pvalue"]
    assert list(pvalues.index[pvalues < 0.05]) == ["real"]
    with pytest.raises(TypeError, match="takes no groups"):
        selection_stability(StepwiseSMISelector(LINEAR), X, y, groups=patient)


@pytest.mark.parametrize("rerun", [selection_stability, selection_pvalues])
def test_a_rerun_cannot_forget_the_groups(rerun):
    X, y, patient = make_patients()
    X = X.fillna(0)
    selector = StepwiseFDRSelector(output="columns").fit(X, y, groups=patient)
    with pytest.raises(ValueError, match="was fitted with groups"):
        rerun(selector, X, y)


def test_too_few_groups_are_named_as_the_cause_of_an_empty_selection():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 20))).add_prefix("x")
    y = 0.3 * X["x0"] + rng.normal(size=300)
    site = np.repeat(list("ABC"), 100)
    with pytest.warns(EmptySelectionWarning, match="only 2 degrees of freedom.*name it in keep"):
        StepwiseFDRSelector().fit(X, y, groups=site)
    assert "x0" in StepwiseFDRSelector(keep="site").fit(X.assign(site=site), y).selected_groups_


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("a", "one label for each row"),
        (np.zeros(200), "has one label"),
        (np.append(np.arange(199), np.nan), "groups has missing values"),
        (np.arange(4), "groups has shape"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        StepwiseFDRSelector().fit(*make_incomplete(), groups=groups)


@pytest.mark.parametrize(
    "selector",
    [StepwiseFDRSelector(), StepwiseSMISelector(LINEAR, method="adaptive", output="mean")],
)
def test_nothing_that_is_kept_grows_with_the_rows(selector):
    selector.set_params(imputer=quick(5), alpha=1e-4)
    small, large = (len(pickle.dumps(selector.fit(*make_incomplete(n=n)))) for n in (300, 3000))
    assert large < small + 500

"""Mistakes that can be noticed, and sound uses that look like them."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.cross_decomposition import PLSSVD
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder

from sksmi import (
    Imputations,
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseSMISelector,
)
from sksmi.devices import Covariance, FunctionDevice, LikelihoodRatio, Proportions, Wald
from sksmi.exceptions import ImputationWarning, SMIWarning
from sksmi.inference import compare_tests
from tests.helpers import LINEAR, LOGISTIC, POISSON, make_frames, make_imputations, make_incomplete

IMPUTATIONS, Y = make_imputations()


def test_a_forgotten_cluster():
    def mean_is_zero(d):
        return d.x.sum() ** 2 / ((d.x - d.x.mean()).groupby(d.school).sum() ** 2).sum()

    frames = [
        pd.DataFrame({"school": np.arange(200) // 5, "x": c[:, 3] + 0.2}) for c in IMPUTATIONS
    ]
    StackedMITest(device=FunctionDevice(mean_is_zero, 1, cluster="school")).fit(frames)
    with pytest.warns(SMIWarning, match=r"does not scale.*cluster="):
        StackedMITest(device=FunctionDevice(mean_is_zero, 1)).fit(frames)


def test_a_map_that_learns_from_each_imputation():
    data = Imputations(make_frames()[0])
    data.map(lambda d: d.assign(c=d.c**2).sort_index(ascending=False).query("a > 0"))
    with pytest.warns(ImputationWarning, match="map gave 'c' different values"):
        data.map(lambda d: d.assign(c=d.c - d.c.mean()))


class Own(StandardScaler):
    def __init__(self, uses_y):
        super().__init__()
        self.uses_y = uses_y

    def fit(self, X, y):
        return super().fit(X, sample_weight=y**2 if self.uses_y else None)


@pytest.mark.parametrize(
    ("transformer", "name"),
    [
        (make_column_transformer((TargetEncoder(), [0])), "TargetEncoder"),
        (make_pipeline(StandardScaler(), SelectKBest(f_regression, k=2)), "SelectKBest"),
        (SelectFromModel(LINEAR), "SelectFromModel"),
        (Own(True), "Own"),
    ],
)
def test_a_transformer_that_learns_from_y(transformer, name):
    with pytest.warns(SMIWarning, match=f"{name} learns from y"):
        StackedTransformer(transformer).fit(IMPUTATIONS, Y)


def test_transformers_that_do_not_are_silent():
    for step in (
        Own(False),
        FrozenEstimator(SelectKBest(f_regression, k=2).fit(IMPUTATIONS[0], Y)),
    ):
        assert StackedMITest(make_pipeline(step, LINEAR), Wald([1])).fit(IMPUTATIONS, Y).k_ == 1


def test_columns_are_traced_through_a_pipeline_without_names():
    y = 2 * IMPUTATIONS[0][:, 1] + np.random.default_rng(1).normal(size=200)
    move = make_column_transformer((FunctionTransformer(np.arcsinh), [1]), remainder="passthrough")
    model = make_pipeline(move, LINEAR)
    assert StepwiseSMISelector(model, alpha=0.001).fit(IMPUTATIONS, y).selected_groups_ == [1]
    with pytest.warns(SMIWarning, match="reorders or mixes"):
        StackedMITest(model, Wald([1])).fit(IMPUTATIONS, y)
    StackedMITest(model, Wald([2])).fit(IMPUTATIONS, y)
    with pytest.raises(ValueError, match="changes the columns"):
        StepwiseSMISelector(make_pipeline(FunctionTransformer(lambda X: X.cumsum(1)), LINEAR)).fit(
            IMPUTATIONS, y
        )


def test_d3_is_left_out_under_survey_weights():
    test = StackedMITest(LINEAR, Wald([2], cov="robust"))
    assert "D3" in compare_tests(test, IMPUTATIONS, Y).index
    assert "D3" not in compare_tests(test, IMPUTATIONS, Y, sample_weight=1 + np.arange(200)).index


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (StackedMITest(LINEAR, LikelihoodRatio(["typo"])), "'typo'"),
        (StackedMITest(LINEAR, LikelihoodRatio(["g"], value=[1, 2, 3])), "value must be"),
        (StackedMITest(POISSON), "non-negative"),
        (StackedMITest(device=Proportions("g", 0.5)), "binary"),
        (StackedMITest(device=FunctionDevice(lambda X, y: 1, 1, cluster="typo")), "'typo'"),
        (StepwiseSMISelector(LOGISTIC), "class labels"),
        (PooledEstimator(POISSON), "non-negative"),
    ],
)
def test_mistakes_are_found_before_imputing(estimator, message, monkeypatch):
    monkeypatch.setattr(MultipleImputer, "_fit", None)
    with pytest.raises(ValueError, match=message):
        estimator.fit(*make_incomplete())


WIDE = np.random.default_rng(0).normal(size=(6, 12_000))
LEVELS = pd.DataFrame(np.arange(1200)[:, None] % np.arange(480, 500)).astype("category")


@pytest.mark.parametrize(
    ("estimator", "X"),
    [
        (StackedMITest(LINEAR), [WIDE, WIDE]),
        (StackedMITest(LINEAR), [LEVELS, LEVELS]),
        (StackedMITest(LINEAR), np.ones((10_001, 6, 1))),
        (StackedMITest(device=Covariance(1)), [WIDE, WIDE]),
        (MultipleImputer(), WIDE),
        (MultipleImputer(10**9), WIDE[:, :2]),
    ],
)
def test_impossible_sizes_are_refused(estimator, X):
    with pytest.raises(ValueError, match="the limit is"):
        estimator.fit(X, np.arange(len(X[0]) if np.ndim(X[0]) == 2 else len(X)))


def test_too_many_levels_and_weights_that_vanish_in_one_imputation():
    with pytest.raises(ValueError, match="501 distinct labels"):
        MultipleImputer().fit(pd.DataFrame({"g": pd.Categorical(np.arange(2004) % 501)}))
    with pytest.raises(ValueError, match="zero in every row"):
        StackedMITest(LINEAR).fit(
            IMPUTATIONS, Y, sample_weight=np.outer([1, 1, 1, 0], np.ones(200))
        )


@pytest.mark.parametrize("X", [MultipleImputer(), "data.csv", object()])
def test_what_is_no_data_is_named(X):
    with pytest.raises(TypeError, match=f"X is a {type(X).__name__}"):
        StackedMITest(LINEAR).fit(X, Y)


def test_partial_least_squares_learns_from_y():
    imputations, y = make_imputations()
    with pytest.warns(SMIWarning, match="PLSSVD learns from y"):
        StackedMITest(make_pipeline(PLSSVD(1), LINEAR), method="adaptive").fit(imputations, y)

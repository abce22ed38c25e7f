"""Arguments that can mean only one thing give the result of their long form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.impute import SimpleImputer
from sklearn.linear_model import ElasticNet, Lasso, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import Imputations, PooledEstimator, StackedMITest, StepwiseSMISelector, inference
from sksmi.devices import LikelihoodRatio
from tests.helpers import LINEAR, assert_same_test, make_frames, make_imputations, quick

IMPUTATIONS, Y = make_imputations(effect=0)


class Clip(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return np.clip(X, -1, 1)


def fit_test(terms, model=LINEAR, imputations=IMPUTATIONS, y=Y, **options):
    return StackedMITest(model, LikelihoodRatio(terms), **options).fit(imputations, y)


@pytest.mark.parametrize("model", [LINEAR, make_pipeline(StandardScaler(), LINEAR)])
def test_negative_positions(model):
    assert_same_test(fit_test([-1, -3], model), fit_test([3, 1]))
    with pytest.raises(ValueError, match="-5, in terms, is not a column"):
        fit_test([-5], model)


def test_negative_positions_count_the_column_that_is_y():
    tables = [np.column_stack([imputed, Y]) for imputed in IMPUTATIONS]
    assert_same_test(fit_test([-2], imputations=tables, y=-1), fit_test([3]))
    with pytest.raises(ValueError, match="twice"):
        fit_test([3, -1])


def test_a_negative_position_can_be_kept():
    selector = StepwiseSMISelector(LINEAR, method="adaptive", keep=[-1]).fit(IMPUTATIONS, Y)
    assert selector.support_[1:].tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("lists", "mapping"),
    [
        ([[0, 1], [2], [3]], {0: [0, 1], 1: [2], 2: [3]}),
        ([(0, 1), (-2, -1)], {0: [0, 1], 1: [2, 3]}),
        (np.array([[0, 3], [1, 2]]), {0: [0, 3], 1: [1, 2]}),
        ([[3], [2], [1], [0]], {0: [3], 1: [2], 2: [1], 3: [0]}),
        ([range(3), 3], {0: [0, 1, 2], 1: [3]}),
        ([[2, 3]], {0: [2, 3], "x0": [0], "x1": [1]}),
    ],
)
def test_groups_as_lists(lists, mapping):
    test = StackedMITest(LINEAR, method="adaptive")
    assert_frame_equal(
        inference.term_tests(test, IMPUTATIONS, Y, lists),
        inference.term_tests(test, IMPUTATIONS, Y, mapping),
    )


def test_groups_as_lists_of_names():
    selector = StepwiseSMISelector(
        LINEAR, method="adaptive", groups=[["a", "g"], ["b", "c"]], alpha=1e-3
    )
    assert selector.fit(*make_frames()).get_feature_names_out().tolist() == ["a", "g"]


def test_a_stateless_transformer():
    model = make_pipeline(Clip(), LINEAR)
    clipped = np.clip(IMPUTATIONS, -1, 1)
    assert_same_test(fit_test([3], model), fit_test([3], imputations=clipped))
    assert StepwiseSMISelector(model, method="adaptive").fit(IMPUTATIONS, Y).support_[0]
    for last in (LINEAR, Ridge()):
        assert_allclose(
            PooledEstimator(make_pipeline(Clip(), last))
            .fit(IMPUTATIONS, Y)
            .predict(IMPUTATIONS[0]),
            PooledEstimator(last).fit(clipped, Y).predict(clipped[0]),
        )


@pytest.mark.parametrize("penalised", [Ridge, Lasso, ElasticNet])
def test_a_penalty_of_zero(penalised):
    assert_same_test(fit_test([3], penalised(alpha=0)), fit_test([3]))
    pooled = PooledEstimator(penalised(alpha=0)).fit(IMPUTATIONS, Y)
    plain = PooledEstimator(LINEAR).fit(IMPUTATIONS, Y)
    assert_frame_equal(pooled.summary(), plain.summary())
    assert_allclose(
        pooled.estimators_[0].predict(IMPUTATIONS[0]), plain.estimators_[0].predict(IMPUTATIONS[0])
    )
    with pytest.raises(ValueError, match="without a penalty"):
        fit_test([3], penalised(alpha=0.1))
    with pytest.raises(ValueError, match="positive=False"):
        fit_test([3], penalised(alpha=0, positive=True))


@pytest.mark.parametrize(
    ("option", "paper", "ours"),
    [
        ("reference", "T1", "chi2"),
        ("reference", "T2", "f"),
        ("reference", "t3", "shifted-chi2"),
        ("reference", "T4", "smi"),
        ("rule", "Jack", "jackknife"),
        ("rule", "Full", "full"),
        ("rule", "Pair", "pair"),
    ],
)
def test_the_papers_names(option, paper, ours):
    test = fit_test([2, 3], **{option: paper})
    assert str(test.summary()) == str(fit_test([2, 3], **{option: ours}).summary())
    assert test.get_params()[option] == paper


@pytest.mark.parametrize("read", [StackedMITest(LINEAR).fit, Imputations])
@pytest.mark.parametrize("imputations", [IMPUTATIONS, make_frames()[0]])
def test_pairs_of_x_and_y_get_an_error_that_says_what_to_pass(read, imputations):
    with pytest.raises(ValueError, match=r"fit\(\[X1, X2, ...\], y\)"):
        read([(imputed, Y) for imputed in imputations])


@pytest.mark.parametrize("kind", [StackedMITest, StepwiseSMISelector, PooledEstimator])
def test_another_marker_of_missing_values_is_refused(kind):
    X = np.where(np.eye(len(Y), 4), -999, IMPUTATIONS[0])
    with pytest.raises(ValueError, match="missing_values=-999, but sksmi takes only NaN"):
        kind(LINEAR, imputer=SimpleImputer(missing_values=-999)).fit(X, Y)


def test_a_list_of_data_sets_lacks_the_imputed_y():
    X = np.where(np.eye(len(Y), 4), np.nan, IMPUTATIONS[0])
    y = np.append(Y[:-9], [np.nan] * 9)
    imputations = quick().fit_transform(X, y)
    test = StackedMITest(LINEAR, method="adaptive")
    with pytest.raises(ValueError, match="pass the Imputations that it returned"):
        test.fit(list(imputations.datasets), y)
    assert test.fit(imputations, y).n_imputations_ == 3

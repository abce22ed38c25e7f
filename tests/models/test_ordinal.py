"""The proportional-odds model, against R's polr and statsmodels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime_cs, approx_hess_cs

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import DegenerateFitWarning
from sksmi.models import OrdinalRegression
from tests.helpers import ORDINAL, make_imputations, make_incomplete, quick, r_models
from tests.literal import assert_matches

FRAMES, R = r_models()
NAMES = ["none", "mild", "bad", "awful"]


@pytest.mark.parametrize("kind", ["plain", "full"])
def test_against_polr(kind):
    expected = R["ordinal"][kind]
    full = kind == "full"
    X = FRAMES[0][[*"abg", "grade", "count", "o"] if full else [*"abg", "grade"]]
    vectors = {"sample_weight": "count", "offset": "o"} if full else {}
    model = OrdinalRegression().fit(X, "grade", **vectors)
    np.testing.assert_allclose([*model.coef_, *model.thresholds_], expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(model.summary()["std_error"], expected["std_error"], rtol=1e-5)
    assert model.log_likelihood_ == pytest.approx(expected["log_likelihood"], rel=1e-9)
    shares = model.predict_proba(X.head(2), offset=vectors.get("offset"))
    np.testing.assert_allclose(shares, expected["probabilities"], rtol=1e-5)


def test_the_pooled_table_equals_mice_and_keeps_the_order_of_labels():
    frames = [
        f.assign(grade=pd.Categorical.from_codes(f["grade"], NAMES, ordered=True)) for f in FRAMES
    ]
    model = PooledEstimator(ORDINAL, formula="grade ~ a + b + g").fit(frames)
    table = model.summary()
    assert table.index[-3:].tolist() == ["none|mild", "mild|bad", "bad|awful"]
    for column, expected in R["ordinal"]["pooled"].items():
        np.testing.assert_allclose(
            table[column], expected, rtol=1e-4 if column == "pvalue" else 1e-5, atol=1e-6
        )
    coded = PooledEstimator(ORDINAL, formula="grade ~ a + b + g").fit(FRAMES)
    assert model.classes_.tolist() == NAMES
    np.testing.assert_allclose(model.predict_proba(frames), coded.predict_proba(FRAMES))
    assert model.predict(frames).tolist() == [NAMES[c] for c in coded.predict(FRAMES)]


def test_the_papers_test_equals_literal_stacking():
    imputations, y = make_imputations("ordinal", n=100, m=3)

    @cache
    def statistics(members):
        X = np.vstack([imputations[i] for i in members])
        ys = np.tile(y, len(members))

        def log_likelihood(theta):
            below = 1 / (1 + np.exp((X @ theta[:4])[:, None] - theta[4:]))
            return np.log(np.diff(below, prepend=0, append=1)[np.arange(len(ys)), ys]).sum()

        def fit(q):
            model = OrderedModel(ys, X[:, :q], distr="logit")
            params = model.fit(method="newton", disp=0).params
            return np.r_[
                params[:q], np.zeros(4 - q), model.transform_threshold_params(params)[1:-1]
            ]

        full = fit(4)
        null = fit(2)
        covariance = np.linalg.inv(-approx_hess_cs(full, log_likelihood))
        score = approx_fprime_cs(null, log_likelihood)
        return {
            LikelihoodRatio: 2 * (log_likelihood(full) - log_likelihood(null)),
            Wald: full[2:4] @ np.linalg.solve(covariance[2:4, 2:4], full[2:4]),
            Score: score @ np.linalg.solve(-approx_hess_cs(null, log_likelihood), score),
        }

    for device in (LikelihoodRatio, Wald, Score):
        test = StackedMITest(ORDINAL, device([2, 3])).fit(imputations, y)
        assert_matches(test, lambda members, device=device: statistics(members)[device], 3)


def test_robust_errors_against_statsmodels():
    imputations, y = make_imputations("ordinal")
    model = OrderedModel(y, imputations[0], distr="logit")
    expected = model.fit(method="newton", disp=0, cov_type="HC0").bse[:5]
    table = PooledEstimator(ORDINAL, cov="robust").fit([imputations[0]] * 2, y).summary()
    np.testing.assert_allclose(table["std_error"].iloc[:5], expected, rtol=1e-4)


@given(st.integers(0, 10**6))
def test_reversing_the_classes_reverses_the_signs_and_two_classes_are_logistic(seed):
    (X, *_), y = make_imputations("ordinal", m=1, seed=seed)
    model = OrdinalRegression().fit(X, y)
    mirrored = OrdinalRegression().fit(X, -10 * y)
    np.testing.assert_allclose(model.coef_, -mirrored.coef_, atol=1e-8)
    np.testing.assert_allclose(model.thresholds_, -mirrored.thresholds_[::-1], atol=1e-8)
    binary = OrdinalRegression().fit(X, y > 1)
    residuals = (y > 1) - expit(X @ binary.coef_ - binary.thresholds_)
    np.testing.assert_allclose([residuals.sum(), *residuals @ X], 0, atol=1e-7)


def test_bad_outcomes():
    imputations, y = make_imputations("ordinal")
    for labels in (np.take(NAMES, y), pd.Categorical.from_codes(y, NAMES)):
        with pytest.raises(ValueError, match="order is not known"):
            StackedMITest(ORDINAL).fit(imputations, labels)
    with pytest.raises(ValueError, match=r"Class 1 of y has no rows .* imputation 4"):
        StackedMITest(ORDINAL).fit(imputations, [y, y, y, np.where(y == 1, 2, y)])
    with pytest.warns(DegenerateFitWarning, match="separation"):
        OrdinalRegression().fit(np.column_stack([imputations[0], y == 3]), y)


def test_an_incomplete_ordered_outcome_and_cross_validation():
    X, y = make_incomplete("ordinal")
    labels = pd.Series(pd.Categorical.from_codes(y, NAMES, ordered=True))
    selector = StepwiseSMISelector(ORDINAL, method="adaptive", alpha=0.01, imputer=quick(5))
    assert set(selector.fit(X, labels.mask(X.index % 9 == 0)).selected_groups_) == {"a", "b"}
    assert cross_val_score(ORDINAL, X[["a"]], labels, cv=3).mean() > 0.33
    with pytest.warns(UserWarning, match="assume sorted labels"):
        cross_val_score(ORDINAL, X[["a"]], labels, cv=2, scoring="neg_log_loss")
    assert cross_val_score(ORDINAL, X[["a"]], y, cv=2, scoring="neg_log_loss").mean() > -np.log(4)


@parametrize_with_checks(
    [ORDINAL], expected_failed_checks=lambda _: {"check_classifiers_classes": "text has no order"}
)
@pytest.mark.filterwarnings("ignore::sksmi.exceptions.SMIWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_two_classes_out_of_alphabetical_order_draw_the_warning_too():
    X, y = make_incomplete("logistic")
    labels = pd.Series(pd.Categorical.from_codes(y.astype(int), ["low", "high"], ordered=True))
    with pytest.warns(UserWarning, match="assume sorted labels"):
        cross_val_score(ORDINAL, X[["a"]], labels, cv=2, scoring="roc_auc")

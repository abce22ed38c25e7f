import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.metrics import (
    get_scorer_names,
    log_loss,
    make_scorer,
    mean_squared_error,
    recall_score,
    roc_auc_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from sksmi import PooledEstimator, SurveyDesign
from sksmi.exceptions import SMIWarning
from sksmi.inference import describe, pooled_score
from sksmi.inference._pooled_score import read_scoring
from sksmi.inference._ranges import limits
from tests.helpers import (
    ALL_MODELS,
    COX,
    LINEAR,
    LOGISTIC,
    ORDINAL,
    make_frames,
    make_incomplete,
    quick,
    r_models,
)

FRAMES, Y = make_frames("logistic")


def scored(*arguments, **options):
    return pooled_score(*arguments, **{"n_resamples": 8, "random_state": 0, **options})


def mean_outcome(estimator, X, y, sample_weight=None):
    """A scorer whose variance is known under every design."""
    return np.average(y, weights=sample_weight)


@pytest.mark.parametrize("family", ["linear", "logistic", "multinomial", "ordinal", "cox"])
@pytest.mark.filterwarnings("ignore:Under Efron")
def test_the_default_is_the_models_own_score(family):
    frames, y = make_frames(family)
    model = PooledEstimator(ALL_MODELS[family])
    weight = np.arange(200) % 3
    unfitted = scored(model, frames, y, sample_weight=weight)
    assert not hasattr(model, "imputer_")
    model.fit(frames, y, sample_weight=weight)
    assert unfitted["estimate"] == pytest.approx(model.score(frames, y, weight))
    pd.testing.assert_series_equal(scored(model, frames, y, sample_weight=weight), unfitted)


def test_the_auc_against_the_variance_of_de_long():
    model = PooledEstimator(DecisionTreeClassifier(max_depth=3, random_state=0)).fit(
        *make_frames("logistic", seed=5)
    )
    aucs = []
    variances = []
    for frame in FRAMES:
        p = model.predict_proba(frame)[:, 1]
        wins = (1 + np.sign(p[Y == 1, None] - p[Y == 0])) / 2
        aucs.append(roc_auc_score(Y, p))
        variances.append(sum(stats.sem(wins.mean(axis)) ** 2 for axis in (0, 1)))
    result = scored(model, FRAMES, Y, scoring="roc_auc", n_resamples=200)
    auc = np.mean(aucs)
    error = np.sqrt(np.mean(variances) + 1.25 * np.var(aucs, ddof=1))
    assert result.name == "roc_auc"
    assert result["estimate"] == pytest.approx(auc, abs=1e-3)
    assert result["std_error"] == pytest.approx(error, rel=0.12)
    limits = expit(logit(auc) + np.array([-2, 2]) * result["std_error"] / (auc * (1 - auc)))
    np.testing.assert_allclose(result[["ci_low", "ci_high"]], limits, atol=0.004)


@pytest.mark.parametrize(
    ("cov", "weight"),
    [
        ("model", "count"),
        ("robust", "w"),
        (SurveyDesign("site"), None),
        (SurveyDesign("unit", "uneven"), "w"),
        (SurveyDesign("unit", "alone", lonely="certainty"), "w"),
        (SurveyDesign("unit", "alone", lonely="adjust"), "w"),
    ],
)
@pytest.mark.filterwarnings("ignore:Few clusters")
def test_resampling_follows_the_design(cov, weight):
    frames = r_models()[0]
    rng = np.random.default_rng(0)
    unit = np.arange(240) // 10
    extra = {"unit": unit, "site": unit // 6, "uneven": np.minimum(unit // 2, 9)}
    extra |= {"alone": np.minimum(unit, 12), "count": 5 * frames[0]["count"]}
    level = rng.normal(size=24)[unit]
    frames = [f[["w"]].assign(y=f["b"] + 2 * (level - level.mean()), **extra) for f in frames]
    expected = describe(frames, columns="y", sample_weight=weight, cov=cov).iloc[0]
    model = PooledEstimator(LINEAR, formula="y ~ 1", cov=cov)
    result = scored(model, frames, sample_weight=weight, scoring=mean_outcome, n_resamples=300)
    assert result["estimate"] == pytest.approx(expected["mean"])
    assert result["std_error"] == pytest.approx(expected["std_error"], rel=0.1)
    quantiles = [(row["ci_high"] - row["ci_low"]) / row["std_error"] for row in (result, expected)]
    assert quantiles[0] == pytest.approx(quantiles[1], rel=0.06)


def test_held_out_rows_are_filled_without_their_outcome():
    X, y = make_incomplete("logistic")
    new, new_y = make_incomplete("logistic", seed=1)
    inside = PooledEstimator(LOGISTIC, imputer=quick()).fit(X, y)
    pipeline = make_pipeline(quick(), PooledEstimator(LOGISTIC)).fit(X, y)
    for model in (inside, pipeline):
        result = scored(model, new, new_y, scoring="neg_log_loss")
        assert result["estimate"] == pytest.approx(-log_loss(new_y, model.predict_proba(new)))
    # Imputations that did read it are scored one at a time, which needs no warning.
    imputations = quick().fit_transform(new, new_y)
    expected = np.mean([inside.score(imputed, new_y) for imputed in imputations.datasets])
    assert scored(inside, imputations, new_y)["estimate"] == pytest.approx(expected)


def test_an_unfitted_estimator_is_scored_on_its_own_imputations():
    X, y = make_incomplete("cox")
    imputer = quick(add_indicator=True, model=COX)
    imputations = clone(imputer).fit_transform(X, y)
    expected = PooledEstimator(COX).fit(imputations, y).score(imputations, y)
    result = scored(PooledEstimator(COX, imputer=imputer), X, y)
    assert (result.name, result["estimate"]) == ("concordance", pytest.approx(expected))


def test_classes_that_are_not_in_alphabetical_order():
    frames, y = make_frames("ordinal")
    labels = pd.Categorical.from_codes(y, ["none", "mild", "bad", "worst"], ordered=True)
    by_label, by_code = (
        scored(PooledEstimator(ORDINAL), frames, outcome, scoring="neg_log_loss")
        for outcome in (labels, y)
    )
    pd.testing.assert_series_equal(by_label, by_code)


def test_a_scorer_gets_the_rows_and_an_offset_counts():
    frames, y = make_frames("poisson")
    offset = np.linspace(-1, 1, 200)
    model = PooledEstimator(ALL_MODELS["poisson"]).fit(frames, y, offset=offset)
    expected = np.mean([mean_squared_error(y, model.predict(f, offset=offset)) for f in frames])
    result = scored(model, frames, y, offset=offset, scoring=make_scorer(mean_squared_error))
    assert result["estimate"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="Pass offset="):
        scored(model, frames, y)

    def slope(estimator, X, y):
        return np.mean(estimator.predict(X.assign(a=X["a"] + 1)) - estimator.predict(X))

    model = PooledEstimator(LINEAR).fit(frames, y)
    result = scored(model, frames, y, scoring=slope)
    np.testing.assert_allclose(result[:2], [model.coef_[0], 0], atol=1e-12)


def test_limits_keep_to_the_range_of_the_score():
    x = np.arange(12.0)[:, None]
    model = PooledEstimator(LINEAR).fit(x, x[:, 0])
    result = scored(model, x, x[:, 0] + 2 * (x[:, 0] == 5), n_resamples=50)
    assert result["estimate"] + 2 * result["std_error"] > 1 > result["ci_high"] > result["estimate"]
    tree = PooledEstimator(DecisionTreeClassifier())
    np.testing.assert_array_equal(scored(tree, [x, x], x[:, 0] > 5), [1, 0, np.nan, np.nan])


@pytest.mark.parametrize("name", get_scorer_names())
def test_every_named_score_has_a_range(name):
    assert np.isfinite(read_scoring(name, PooledEstimator(LOGISTIC)).bounds).any()


@pytest.mark.parametrize("within", [(-1, 1), (0, 1), (0, np.inf), (-np.inf, 1)])
def test_limits_are_the_usual_ones_far_from_the_ends(within):
    near, wide = (list(limits(0.4, se, np.inf, 0.95, within).values()) for se in (1e-4, 1))
    np.testing.assert_allclose(near, stats.norm.interval(0.95, 0.4, 1e-4), atol=1e-7)
    assert within[0] < wide[0] < 0.4 < wide[1] < within[1]


def test_a_scorer_without_weights_gets_an_error_that_says_why_it_needs_them():
    frames = [f[["a", "b"]].assign(c=np.arange(200) // 10, s=np.arange(200) // 70) for f in FRAMES]
    model = PooledEstimator(LINEAR, formula="a ~ b", cov=SurveyDesign("c", "s"))
    with pytest.raises(TypeError, match="strata of unequal size"):
        scored(model, frames, scoring="neg_max_error")


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
def test_a_rare_class_draws_a_warning():
    model = PooledEstimator(LOGISTIC).fit(FRAMES, Y)
    with pytest.warns(SMIWarning, match="of 30 resamples have no score"):
        scored(model, FRAMES, 1 * (np.arange(200) == 7), scoring="roc_auc", n_resamples=30)


def test_bad_input():
    model = PooledEstimator(LOGISTIC).fit(FRAMES, Y)
    for options, message in [
        ({"scoring": "roc_aux"}, "Did you mean 'roc_auc'"),
        ({"scoring": ["roc_auc", "f1"]}, "is no scorer"),
        ({"scoring": lambda *_: np.nan}, "These rows have no"),
        ({"n_resamples": 1}, "n_resamples"),
        ({"confidence_level": 95}, "confidence_level"),
        ({"y": None}, "requires y"),
        ({"y": np.append(Y[1:], np.nan)}, "missing values .* in y"),
    ]:
        with pytest.raises(ValueError, match=message):
            scored(model, FRAMES, **{"y": Y, **options})
    with pytest.raises(TypeError, match="Wrap the model"):
        scored(LOGISTIC, FRAMES, Y)
    with pytest.raises(ValueError, match="pipeline is not fitted"):
        scored(make_pipeline(quick(), PooledEstimator(LOGISTIC)), FRAMES, Y)
    with pytest.raises(ValueError, match="ignore the censoring"):
        scored(PooledEstimator(COX), *make_frames("cox"), scoring="r2")
    design = SurveyDesign(replicate_weights=["r1", "r2"], scale=1)
    frames = [frame.assign(r1=1 + Y, r2=2 - Y) for frame in FRAMES]
    with pytest.raises(ValueError, match="Replicate weights hide"):
        scored(PooledEstimator(LOGISTIC, cov=design), frames, Y)


def test_few_resamples_widen_the_interval():
    frames, y = make_frames()
    model = PooledEstimator(LINEAR).fit(frames, y)
    result = pooled_score(
        model, frames[0], y, scoring=lambda _, X, y: np.mean(y), n_resamples=3, random_state=0
    )
    assert (result["ci_high"] - result["estimate"]) / result["std_error"] > stats.t.ppf(0.975, 2)


def test_each_imputation_of_y_is_scored_beside_imputations_that_did_not_read_it():
    X, y = make_incomplete()
    imputations = quick().fit_transform(X)
    model = PooledEstimator(LINEAR).fit(list(imputations.datasets), y)
    ys = [y, y + 1, y + 2]
    result = pooled_score(model, imputations, ys, scoring=lambda _, X, y: np.mean(y), n_resamples=8)
    assert result["estimate"] == pytest.approx(np.mean(ys))


def test_a_scorer_may_read_the_table_that_was_given():
    def in_a_subgroup(estimator, X, y):
        return np.abs(estimator.predict(X) - y)[X["a"] > 0].mean()

    X, y = make_incomplete()
    model = PooledEstimator(LINEAR, imputer=quick()).fit(X, y)
    result = scored(model, X, y, scoring=in_a_subgroup)["estimate"]
    assert result == pytest.approx(in_a_subgroup(model, X, y))


@pytest.mark.parametrize("classes", [["No", "Yes"], [2, 5]])
@pytest.mark.parametrize("name", ["neg_brier_score", "f1", "recall", "average_precision"])
def test_the_positive_class_is_the_models_event(name, classes):
    labels = np.array(classes)[Y]
    result = scored(PooledEstimator(LOGISTIC), FRAMES[:2], labels, scoring=name)
    expected = scored(PooledEstimator(LOGISTIC), FRAMES[:2], Y, scoring=name)
    pd.testing.assert_series_equal(result, expected)


def test_a_scorer_or_the_label_one_can_name_another_positive_class():
    words = np.array(["No", "Yes"])[Y]
    model = PooledEstimator(LOGISTIC).fit(FRAMES[0], words)
    expected = recall_score(words, model.predict(FRAMES[0]), pos_label="No")
    result = scored(model, FRAMES[0], words, scoring=make_scorer(recall_score, pos_label="No"))
    assert result["estimate"] == pytest.approx(expected)
    result = scored(PooledEstimator(LOGISTIC), FRAMES[0], Y + 1, scoring="recall")
    assert result["estimate"] == pytest.approx(expected)
    with pytest.raises(ValueError, match="the model's classes are 'No', 'Yes'"):
        scored(model, FRAMES[0], Y, scoring="recall")

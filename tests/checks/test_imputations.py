"""The checks of imputations that a user brings."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import BayesianRidge

from sksmi import Imputations, PooledEstimator, StackedMITest, StepwiseSMISelector, inference
from sksmi._analysis.reader import read_analysis
from sksmi._checks.imputations import check_imputations
from sksmi.exceptions import ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, outcome, quick

pytestmark = pytest.mark.filterwarnings("error::sksmi.exceptions.SMIWarning")
TEST = StackedMITest(LINEAR, method="adaptive")
SELECTOR = StepwiseSMISelector(LINEAR, method="adaptive")
ANALYSES = {
    "test": TEST.fit,
    "term tests": lambda X, y: inference.term_tests(TEST, X, y),
    "selection": SELECTOR.fit,
    "table": lambda X, y: PooledEstimator(LINEAR).fit(X, y).summary(),
}


def incomplete(family="linear", n=400, seed=0, slope=1):
    """y depends on the first column, which lacks 40% of its values and predicts the second."""
    rng = np.random.default_rng(seed)
    X = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], n)
    y = outcome(family, slope * X[:, 0], rng)
    X[rng.random(n) < 0.4, 0] = np.nan
    return X, y


def drawn(X, *others, m=10):
    """Draw the first column from its regression on the rest and on ``others``."""
    is_missing = np.isnan(X[:, 0])
    predictors = np.column_stack([X[:, 1:], *others])
    model = BayesianRidge().fit(predictors[~is_missing], X[~is_missing, 0])
    mean, std = model.predict(predictors[is_missing], return_std=True)
    imputations = np.tile(X, (m, 1, 1))
    imputations[:, is_missing, 0] = np.random.default_rng(99).normal(mean, std, (m, len(mean)))
    return imputations


def messages(imputations, y, **options):
    return " ".join(map(str, check_imputations(read_analysis(imputations, y, **options))))


@pytest.mark.parametrize("analyse", ANALYSES.values(), ids=ANALYSES)
def test_every_analysis_warns_and_the_advice_works(analyse):
    X, y = incomplete()
    with pytest.warns(ImputationWarning, match="3 imputations are identical"):
        analyse([np.nan_to_num(X)] * 3, y)
    with pytest.warns(ImputationWarning, match="without y. The observed values of column 0 "):
        analyse(drawn(X), y)
    analyse(drawn(X, y), y)


def test_a_wide_selection_warns_too():
    X, y = incomplete(n=300)
    X = np.column_stack([X, np.random.default_rng(1).normal(size=(300, 70))])
    imputations = np.tile(X, (10, 1, 1))
    imputations[:, :, :2] = drawn(X[:, :2])
    with pytest.warns(ImputationWarning, match="without y"):
        StepwiseSMISelector(LINEAR, "score", method="adaptive", max_groups=1).fit(imputations, y)


def test_imputations_of_y_or_of_another_column_are_not_identical():
    X, y = incomplete()
    assert not messages([np.nan_to_num(X)] * 2, [y, y + (np.arange(400) < 5)])
    frames = [pd.DataFrame(one, columns=["a", "b"]) for one in drawn(X, y)]
    assert not messages(frames, y, formula="b")


def test_a_selection_of_complete_columns_is_not_taken_for_identical_imputations():
    X, y = incomplete(slope=0)
    y += X[:, 1]
    selected = StepwiseSMISelector(LINEAR, method="adaptive", alpha=1e-4).fit_transform(
        Imputations(drawn(X, y)), y
    )
    assert len(PooledEstimator(LINEAR).fit(selected, y).summary()) == 2


@pytest.mark.parametrize("family", ["logistic", "multinomial", "poisson", "ordinal", "cox"])
def test_any_kind_of_outcome(family):
    X, y = incomplete(family, n=800)
    model = ALL_MODELS[family]
    assert "without y" in messages(drawn(X), y, estimator=model)
    assert not messages(list(quick(5).fit_transform(X, y).datasets), y, estimator=model)


def test_an_incomplete_category():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    is_high = rng.random(1500) < expit(z)
    y = is_high + rng.normal(size=1500)
    X = pd.DataFrame({"level": np.where(is_high, "high", "low"), "z": z})
    X.loc[:600, "level"] = None
    assert "column 'level'" in messages(list(quick(5).fit_transform(X).datasets), y)
    assert not messages(list(quick(3).fit_transform(X, y).datasets), y)


def test_rates():
    """A shrinking sampler rightly ignores a y that is noise, which is no fault."""
    noticed = []
    false_alarms = []
    for seed in range(40):
        X, y = incomplete(n=200, seed=seed, slope=0.6)
        noticed.append("without y" in messages(drawn(X), y))
        false_alarms.append(messages(drawn(X, y), y))
        X[:, 1], y = np.random.default_rng(seed + 40).normal(size=(2, 200))
        false_alarms.append(messages(drawn(X, y), y))
    assert np.mean(noticed) > 0.9
    assert not any(false_alarms)


def test_a_forests_predictions_are_noticed_though_they_differ():
    X, y = incomplete()
    is_missing = np.isnan(X[:, 0])
    predictors = np.column_stack([X[:, 1], y])
    imputations = np.tile(X, (3, 1, 1))
    for seed, imputation in enumerate(imputations):
        forest = ExtraTreesRegressor(10, random_state=seed)
        forest.fit(predictors[~is_missing], X[~is_missing, 0])
        imputation[is_missing, 0] = forest.predict(predictors[is_missing])
    assert "seem to be predictions" in messages(imputations, y)


def test_an_auxiliary_variable_that_all_but_fixes_the_values_is_no_fault():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    y = X[:, 0] + rng.normal(size=400)
    auxiliary = X[:, 0] + 0.05 * rng.normal(size=400)
    X[:160, 0] = np.nan
    assert not messages(drawn(X, auxiliary), y)


def test_awkward_columns_are_passed_over():
    X, y = incomplete()
    awkward = {"constant": 1, "infinite": np.inf, "empty": np.nan, "id": list(map(str, range(400)))}
    frames = [pd.DataFrame(one, columns=["a", "b"]).assign(**awkward) for one in drawn(X)]
    assert "column 'a' " in messages([frame.assign(twin=frame["b"]) for frame in frames], y)


@pytest.mark.parametrize(
    ("file", "row_id", "y"),
    [("lbpmilr", "ID", "Chronic"), ("lbpmicox", "patnr", ("Time", "Status"))],
)
def test_published_imputations_pass(shared_data, file, row_id, y):
    long = pd.read_csv(shared_data / f"{file}.csv.gz")
    assert not messages(Imputations.from_long(long, id=row_id), y)


@pytest.mark.parametrize("transform", [np.positive, np.arcsinh])
def test_the_survey_of_consumer_finances_passes(shared_data, transform):
    long = pd.read_csv(shared_data / "scf2019.csv.gz")
    amounts = ["INCOME", "NETWORTH", "DEBT", "LIQ"]
    long[amounts] = transform(long[amounts] / 1000)
    long[".imp"] = long.pop("Y1") % 10
    imputations = Imputations.from_long(long, id="YY1")
    assert not messages(imputations.select(["LIQ", "NETWORTH", "AGE"]), "LIQ")
    for y in ("OCCAT1", "DEBT", "INCOME"):
        assert not messages(imputations, y, sample_weight="WGT")


def test_imputations_without_an_outcome_are_passed_over():
    X, _ = incomplete()
    assert not messages(drawn(X), None)


def test_a_column_with_hardly_any_observed_rows_is_not_examined():
    X, y = incomplete(slope=20)
    X[np.flatnonzero(np.isfinite(X[:, 0]))[8:], 0] = np.nan
    assert not messages(drawn(X), y)

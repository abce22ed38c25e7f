"""The warnings of the likelihood-ratio, Wald and score tests, and that their advice works."""

import numpy as np
import pytest
from sklearn.linear_model import TweedieRegressor

from sksmi import StackedMITest, StepwiseSMISelector
from sksmi.devices import RobustScore, Score, Wald
from sksmi.exceptions import DegenerateFitWarning, SMIWarning
from tests.helpers import LINEAR, LOGISTIC, POISSON, make_frames, make_imputations, outcome


def pvalue(model, device, X, y):
    return StackedMITest(model, device, method="adaptive").fit(X, y).pvalue_


def with_rare_levels(frames, n_rows):
    """Append three categorical noise columns, whose first level has so many rows."""
    rng = np.random.default_rng(0)
    columns = {f"noise{j}": rng.choice(list("BCD"), 200) for j in range(3)}
    for labels in columns.values():
        labels[rng.choice(200, n_rows, replace=False)] = "A"
    return [frame.assign(**columns) for frame in frames]


@pytest.mark.parametrize("device", ["lr", "score"])
def test_overdispersion(device):
    imputations, y = make_imputations("poisson")
    pvalue(POISSON, device, imputations, y)
    with pytest.warns(SMIWarning, match=r"overdispersed.* is [23]\.\d times.*RobustScore"):
        pvalue(POISSON, device, imputations, 3 * y)
    pvalue(TweedieRegressor(power=1, alpha=0), device, imputations, 3 * y)
    robust = pvalue(POISSON, RobustScore([3]), imputations, y)
    assert pvalue(POISSON, RobustScore([3]), imputations, 3 * y) == pytest.approx(robust, rel=1e-3)


def test_a_robust_variance_that_rests_on_single_rows():
    frames, y = make_frames()
    device = Wald(["noise0"], cov="robust")
    pvalue(LINEAR, device, with_rare_levels(frames, 8), y)
    frames = with_rare_levels(frames, 1)
    with pytest.warns(SMIWarning, match="'noise0' rests on single rows.*RobustScore"):
        pvalue(LINEAR, device, frames, y)
    assert pvalue(LINEAR, RobustScore(["noise0"]), frames, y) > 0.05


def test_a_score_test_that_rests_on_few_events():
    rng = np.random.default_rng(0)
    imputations, _ = make_imputations(n=1000)
    y = outcome("logistic", np.full(1000, -3.5), rng)
    pvalue(LOGISTIC, Score([0]), imputations, y)
    for X in imputations:
        X[y.argmax(), 0] = 40
    with pytest.warns(SMIWarning, match="very few events.*RobustScore"):
        assert pvalue(LOGISTIC, Score([0]), imputations, y) < 0.001
    assert pvalue(LOGISTIC, RobustScore([0]), imputations, y) > 0.1


def test_a_search_skips_what_it_cannot_test_and_says_so_once():
    frames, y = make_frames("logistic")
    selector = StepwiseSMISelector(LOGISTIC, "wald", method="adaptive")
    with pytest.warns(DegenerateFitWarning) as caught:
        selector.fit(with_rare_levels(frames, 1), y)
    [message] = [str(warning.message) for warning in caught]
    assert "'noise0', 'noise1', 'noise2': It cannot be tested" in message
    assert "a" in selector.selected_groups_


def test_positions_that_are_not_those_of_x():
    frames, y = make_frames()
    selector = StepwiseSMISelector(LINEAR, method="adaptive", alpha=0.001)
    selector.fit([frame.assign(y=y) for frame in frames], "y")
    assert selector.get_support(indices=True).tolist() == [0]
    selector.fit([frame.assign(y=y)[["y", *frame]] for frame in frames], "y")
    with pytest.warns(SMIWarning, match="not among the columns of X"):
        selector.get_support(indices=True)

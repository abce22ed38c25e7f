"""The order of overwhelming candidates, and the pruning under control="fdr"."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from sksmi import StackedMITest, StepwiseSMISelector
from sksmi.devices import Score
from sksmi.plotting import SelectionPathDisplay
from tests.helpers import ALL_MODELS, LINEAR, LOGISTIC, all_pairs, outcome, survival

N = 2000


def with_a_proxy(family="linear"):
    """y depends on a and b. Their noisy sum enters first, and is needless once they are in."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(N, 5)), columns=["a", "b", "sum", "u", "v"])
    X["sum"] = X.a + X.b + 0.7 * X["sum"]
    eta = (X.a + X.b).to_numpy() * (0.5 if family == "poisson" else 1)
    y = survival(eta, rng) if family == "cox" else outcome(family, eta, rng)
    return [X.assign(u=X.u.mask(X.index < 60, rng.normal(size=N))) for _ in range(5)], y


def controlled(model=LINEAR, device="score", method="adaptive", **options):
    return StepwiseSMISelector(model, device, method=method, control="fdr", **options)


def test_overwhelming_candidates_rank_by_their_statistic():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y = X @ [0.5, 1] + rng.normal(size=2000)
    imputations = np.array([X] * 5)
    imputations[:, :1000, 1] = y[:1000] * rng.normal(0.45, 0.03, (5, 1)) + rng.normal(
        0, 0.75, (5, 1000)
    )
    selector = StepwiseSMISelector(LINEAR, method="adaptive", max_groups=1)
    complete, incomplete = selector.fit(imputations, y).history_.itertuples()
    assert incomplete.D > 2 * complete.D and complete.pvalue < incomplete.pvalue < 1e-6
    assert selector.selected_groups_ == [1]
    between = np.exp((complete.log_pvalue + incomplete.log_pvalue) / 2)
    assert selector.set_params(alpha=between).fit(imputations, y).selected_groups_ == [0]


@pytest.mark.parametrize(
    ("family", "device", "method"),
    all_pairs(
        ["linear", "logistic", "poisson", "cox"], ["score", "lr", "wald"], ["adaptive", "smi"]
    ),
)
def test_a_proxy_is_pruned(family, device, method):
    selector = controlled(ALL_MODELS[family], device, method, alpha=0.001)
    history = selector.fit(*with_a_proxy(family)).history_
    assert sorted(selector.selected_groups_) == ["a", "b"]
    assert history.query("action == 'added'")["group"].iloc[0] == "sum"
    assert list(history.query("action == 'removed'")["group"]) == ["sum"]


def test_a_removal_shows_its_test_and_threshold():
    imputations, y = with_a_proxy()
    selector = controlled(alpha=0.01, keep="v").fit(imputations, y)
    [row] = selector.history_.query("action == 'removed'").itertuples()
    fit = sm.OLS(y, sm.add_constant(imputations[0].drop(columns="u"))).fit()
    assert row.pvalue == pytest.approx(fit.pvalues["sum"])
    assert row.threshold == pytest.approx(0.01 * 3 / (4 + 1 - 3 * 0.99))
    ax = SelectionPathDisplay.from_estimator(selector).ax_
    assert ax.get_yticklabels()[-1].get_text() == f"{row.step}: − sum"
    assert ax.lines[0].get_xdata()[-1] == pytest.approx(-np.log10(row.threshold))


def test_only_borderline_groups_are_retested_and_by_the_chosen_device():
    imputations, y = with_a_proxy("logistic")
    history = controlled(LOGISTIC, alpha=0.01).fit(imputations, y).history_
    last = history[history["step"] == history["step"].max()].set_index("group")
    test = StackedMITest(LOGISTIC, Score("sum"), method="adaptive")
    expected = test.fit([imputed[["a", "b", "sum"]] for imputed in imputations], y).pvalue_
    assert last.loc["sum", "pvalue"] == pytest.approx(expected, rel=1e-5)
    assert len(last) < 3


@pytest.mark.parametrize(
    "options", [{"keep": "sum"}, {"requires": {"a": "sum"}}, {"control": None}]
)
def test_what_is_kept_required_or_chosen_at_a_fixed_level_stays(options):
    selector = controlled(alpha=0.01).set_params(**options).fit(*with_a_proxy())
    assert sorted(selector.selected_groups_) == ["a", "b", "sum"]


def test_an_interaction_holds_its_main_effects():
    imputations, y = with_a_proxy()
    imputations = [
        imputed.assign(y=y + 0.3 * imputed["sum"] * imputed.a) for imputed in imputations
    ]
    selector = controlled(alpha=0.01, formula="y ~ a * sum + b").fit(imputations)
    assert sorted(selector.selected_groups_) == ["a", "a:sum", "b", "sum"]

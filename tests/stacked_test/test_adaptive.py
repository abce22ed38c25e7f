import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from sksmi import MultipleImputer, PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.devices import FunctionDevice, LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from sksmi.inference import confidence_interval
from tests.helpers import ALL_MODELS, LINEAR, MODELS, POISSON, make_imputations, outcome, quick
from tests.literal import glm

DEVICES = [LikelihoodRatio, Wald, Score]


def adaptive(model, device, **options):
    return StackedMITest(model, device, method="adaptive", **options)


def with_slope(slope, family="linear", n=2000, m=20):
    """Return proper imputations of an outcome that is missing in a quarter of the rows."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 2))
    y = np.where(rng.random(n) < 0.25, np.nan, outcome(family, slope * X[:, 0], rng))
    imputations = MultipleImputer(m, max_iter=1, random_state=0).fit_transform(
        np.column_stack([X, y]), 2
    )
    return X, [imputed[:, 2] for imputed in imputations.datasets]


@pytest.mark.parametrize("device", DEVICES)
def test_a_linear_model_without_missing_information_gives_the_exact_f_test(device):
    (X, *_), y = make_imputations(n=25)
    exact = sm.OLS(y, sm.add_constant(X)).fit().f_test("x3 = 0.1, x4 = 0.1")
    test = adaptive(LINEAR, device([2, 3], value=0.1)).fit([X] * 3, y)
    np.testing.assert_allclose([test.D_, test.pvalue_], [exact.fvalue, exact.pvalue])
    assert test.critical_value() == pytest.approx(stats.f.isf(0.05, 2, 20))
    assert "F with 2 and 20 degrees" in test.summary()


@pytest.mark.parametrize("family", ["logistic", "poisson"])
@pytest.mark.parametrize("device", DEVICES)
def test_against_newton_steps_on_statsmodels(family, device):
    imputations, y = make_imputations(family)
    imputations = [sm.add_constant(imputed) for imputed in imputations]
    full, null = (glm(family, np.vstack(imputations)[:, :q], np.tile(y, 4)) for q in (5, 4))
    theta = np.append(null.params, 0) if device is Score else full.params
    inverse = np.linalg.inv(-full.model.hessian(theta) / 4)
    steps = np.array([inverse[4] @ sm.GLM(y, X, full.family).score(theta) for X in imputations])
    square = (theta[4] + steps.mean()) ** 2 / inverse[4, 4]
    square = (full.llf - null.llf) / 2 if device is LikelihoodRatio else square
    increase = 1.25 * steps.var(ddof=1) / inverse[4, 4]
    expected = stats.f.sf(square / (1 + increase), 1, 3 * (1 + 1 / increase) ** 2)
    test = adaptive(MODELS[family], device([3])).fit([X[:, 1:] for X in imputations], y)
    np.testing.assert_allclose([test.r_[0], test.pvalue_], [increase / 1.25, expected], rtol=1e-4)


def test_many_rows_take_short_cuts_to_the_same_answer(monkeypatch):
    imputations, y = make_imputations("poisson", n=24_000, m=9, effect=0.01)
    quickly = adaptive(POISSON, LikelihoodRatio([2, 3])).fit(imputations, y)
    monkeypatch.setattr("sksmi._glm.fit._WARM_UP_ROWS", np.inf)
    monkeypatch.setattr("sksmi._glm.factory._MANY_ROWS", np.inf)
    slowly = adaptive(POISSON, LikelihoodRatio([2, 3])).fit(imputations, y)
    np.testing.assert_allclose([quickly.D_, *quickly.r_], [slowly.D_, *slowly.r_], rtol=1e-3)


@pytest.mark.parametrize("device", [LikelihoodRatio, Wald])
@pytest.mark.parametrize(
    ("family", "slopes"), [("linear", [0, 0.1, 0.5, 2, 10]), ("logistic", [0, 1, 3])]
)
def test_the_odds_stay_rubins_and_the_p_value_falls_as_the_effect_grows(device, family, slopes):
    logs = []
    for slope in slopes:
        X, ys = with_slope(slope, family)
        test = adaptive(MODELS[family], device([0])).fit(X, ys)
        rubins = PooledEstimator(MODELS[family]).fit(X, ys).summary()["riv"].iloc[1] / 1.05
        assert test.r_[0] == pytest.approx(rubins, rel=0.15)
        logs.append(test.log_pvalue_)
    assert family != "linear" or logs == sorted(logs, reverse=True)


def test_the_papers_test_warns_only_where_an_effect_distorts_its_odds():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1000))
    for slope in (0, 0.15, 2):
        y = slope * x + noise
        imputations = quick(10).fit_transform(
            np.where(rng.random(1000) < 0.3, np.nan, x)[:, None], y
        )
        if slope < 1:
            StackedMITest(LINEAR, "wald").fit(imputations, y)
    with pytest.warns(SMIWarning, match="r_ and the size of the p-value mislead.*adaptive"):
        StackedMITest(LINEAR, "wald").fit(imputations, y)
    assert StepwiseSMISelector(LINEAR, "wald").fit(imputations, y).selected_groups_ == [0]


def test_net_worth_in_dollars(shared_data):
    long = pd.read_csv(shared_data / "scf2019.csv.gz")
    imputations = [
        f[["LIQ", "NETWORTH", "AGE"]].reset_index(drop=True)
        for _, f in long.groupby(long["Y1"] % 10)
    ]
    rubins = PooledEstimator(LINEAR).fit(imputations, "LIQ").summary().loc["NETWORTH", "pvalue"]
    assert (
        0.1
        < adaptive(LINEAR, LikelihoodRatio("NETWORTH")).fit(imputations, "LIQ").pvalue_ / rubins
        < 10
    )
    with pytest.warns(SMIWarning, match="mislead"):
        StackedMITest(LINEAR, LikelihoodRatio("NETWORTH")).fit(imputations, "LIQ")


@pytest.mark.parametrize("m", [2, 3, 6])
def test_a_users_device_agrees_with_the_engine(m):
    imputations, y = make_imputations("poisson", n=3000, m=m, effect=0.02)

    def ratio(X, y):
        return LikelihoodRatio([2, 3]).statistic(X, y, estimator=POISSON)

    literal = adaptive(None, FunctionDevice(ratio, 2)).fit(imputations, y)
    engine = adaptive(POISSON, LikelihoodRatio([2, 3])).fit(imputations, y)
    np.testing.assert_allclose(
        [literal.D_, literal.mean_r_], [engine.D_, engine.mean_r_], rtol=0.05
    )


def test_it_sets_the_papers_attributes_and_has_no_limit_on_m():
    imputations, y = make_imputations(n=300, m=8, effect=0)
    ours = adaptive(LINEAR, Wald([2, 3])).fit(imputations, y)
    papers = StackedMITest(LINEAR, Wald([2, 3])).fit(imputations, y)
    assert vars(ours).keys() == vars(papers).keys()
    np.testing.assert_allclose(ours.smi_statistics_, papers.smi_statistics_, rtol=0.2, atol=0.05)
    assert ours.eomi_test().pvalue == pytest.approx(papers.eomi_test().pvalue, abs=0.1)
    assert adaptive(LINEAR, "lr").fit(*make_imputations(n=30, m=400)).n_imputations_ == 400


@pytest.mark.parametrize(
    "option", [{"rule": "pair"}, {"odds": "spectral"}, {"reference": "f"}, {"n_draws": 9}]
)
def test_it_refuses_the_options_of_the_papers_test(option):
    with pytest.raises(ValueError, match="belongs to method='smi'"):
        adaptive(LINEAR, "lr", **option).fit(*make_imputations())


@pytest.mark.parametrize("family", ["linear", "logistic", "cox", "ordinal"])
@pytest.mark.parametrize("device", DEVICES)
def test_an_interval_ends_where_the_test_rejects(family, device):
    imputations, y = make_imputations(family)
    interval = confidence_interval(adaptive(ALL_MODELS[family], device([3])), imputations, y)
    for limit in (interval.low, interval.high):
        test = adaptive(ALL_MODELS[family], device([3], value=limit))
        assert test.fit(imputations, y).pvalue_ == pytest.approx(0.05, rel=1e-3)

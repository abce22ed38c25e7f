"""The engine must give what stacking the rows and calling statsmodels gives."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from sksmi import Imputations, StackedMITest
from sksmi.devices import LikelihoodRatio, Score, Wald
from tests.helpers import LINEAR, LOGISTIC, MODELS, POISSON, make_imputations, outcome
from tests.literal import assert_matches, glm, regression_device

# These null values are far from the truth, and the numbers must be exact all the same.
pytestmark = pytest.mark.filterwarnings("ignore:The mean (of the T|odds)")
DEVICES = {
    "lr": LikelihoodRatio,
    "wald": Wald,
    "robust": partial(Wald, cov="robust"),
    "score": Score,
}
RULES = ["jackknife", "full", "pair", [([1], [2, 3]), ([1, 2], [2, 3]), ([2], [3])]]
LAST_TWO = np.eye(4)[2:]


@pytest.mark.parametrize("kind", DEVICES)
@pytest.mark.parametrize("family", MODELS)
def test_every_family_device_and_rule(family, kind):
    imputations, y = make_imputations(family, m=3)
    literal = regression_device(family, kind, imputations, y, LAST_TWO)
    for rule in RULES:
        test = StackedMITest(MODELS[family], DEVICES[kind]([2, 3]), rule=rule).fit(imputations, y)
        assert test.k_ == (4 if family == "multinomial" else 2)
        assert_matches(test, literal, 3, rule)


@pytest.mark.parametrize("kind", DEVICES)
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson", "gamma", "tweedie"])
def test_values_contrasts_weights_offsets_and_imputed_y(family, kind):
    imputations, y = make_imputations(family, m=3, seed=1)
    rng = np.random.default_rng(2)
    ys = [np.concatenate([rng.permutation(y[:20]), y[20:]]) for _ in imputations]
    weight = rng.integers(1, 4, (3, 200))
    offset = rng.normal(0, 0.2, 200)
    contrast = [[1, -1, 0], [0, 2, 1]]
    value = [0.1, 0.2]
    test = StackedMITest(MODELS[family], DEVICES[kind]([1, 2, 3], value, contrast))
    test.fit(imputations, ys, sample_weight=list(weight), offset=offset)
    C = np.column_stack([[0, 0], contrast])
    assert_matches(
        test, regression_device(family, kind, imputations, ys, C, value, weight, offset), 3
    )


@pytest.mark.parametrize("kind", DEVICES)
def test_weighted_multinomial_contrast(kind):
    imputations, y = make_imputations("multinomial", m=3)
    weight = np.arange(200) % 3 + 1
    test = StackedMITest(LOGISTIC, DEVICES[kind]([2, 3], contrast=[1, -1]))
    test.fit(imputations, y, sample_weight=weight)
    literal = regression_device("multinomial", kind, imputations, y, [0, 0, 1, -1], weight=weight)
    assert test.k_ == 2
    assert_matches(test, literal, 3)


@pytest.mark.parametrize("kind", DEVICES)
@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
def test_null_values_without_an_intercept(family, kind):
    imputations, y = make_imputations(family, m=3)
    model = clone(MODELS[family]).set_params(fit_intercept=False)
    test = StackedMITest(model, DEVICES[kind]([3, 2], [0.1, -0.05])).fit(imputations, y)
    literal = regression_device(
        family, kind, imputations, y, LAST_TWO, [-0.05, 0.1], intercept=False
    )
    assert_matches(test, literal, 3)


@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_null_model_without_any_coefficient(family):
    imputations, y = make_imputations(family)
    test = StackedMITest(clone(MODELS[family]).set_params(fit_intercept=False)).fit(imputations, y)

    def device(members):
        X = np.vstack([imputations[i] for i in members])
        ys = np.tile(y, len(members))
        if family == "linear":
            return len(ys) * np.log(ys @ ys / np.linalg.lstsq(X, ys, rcond=None)[1][0])
        return 2 * (glm(family, X, ys).llf + len(ys) * np.log(2))

    assert_matches(test, device, 4)


@pytest.mark.parametrize("kind", ["lr", "score"])
def test_data_larger_than_a_chunk(kind):
    imputations, y = make_imputations("logistic", n=14_000, m=3, effect=0.02)
    test = StackedMITest(LOGISTIC, DEVICES[kind]([2, 3])).fit(imputations, y)
    assert_matches(test, regression_device("logistic", kind, imputations, y, LAST_TWO), 3)


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
def test_strong_effects_and_wild_imputations(family):
    imputations, _ = make_imputations(family, m=3)
    y = outcome(family, 2 + 2.5 * imputations[0][:, 3], np.random.default_rng(0))
    imputations[1][:5, 3] *= 8
    test = StackedMITest(MODELS[family], LikelihoodRatio([2, 3])).fit(imputations, y)
    assert_matches(test, regression_device(family, "lr", imputations, y, LAST_TWO), 3)


@given(
    family=st.sampled_from(["linear", "logistic", "poisson", "gamma"]),
    kind=st.sampled_from(list(DEVICES)),
    n=st.integers(50, 150),
    m=st.integers(2, 4),
    seed=st.integers(0, 10_000),
)
def test_random_problems(family, kind, n, m, seed):
    imputations, y = make_imputations(family, n, m, seed=seed)
    test = StackedMITest(MODELS[family], DEVICES[kind]([2, 3])).fit(imputations, y)
    assert_matches(test, regression_device(family, kind, imputations, y, LAST_TWO), m)


def test_survey_of_consumer_finances(shared_data):
    long = pd.read_csv(shared_data / "scf2019.csv.gz")
    long["imputation"] = long["Y1"] - 10 * long["YY1"]
    dollars = ["INCOME", "NETWORTH", "DEBT", "LIQ"]
    long[dollars] = np.arcsinh(long[dollars] / 1000)
    data = Imputations.from_long(long, "imputation", "YY1")
    cases = json.loads((shared_data / "scf2019_expected.json").read_text())
    assert len(cases) == 16
    for case in cases:
        model = {"binomial": LOGISTIC, "poisson": POISSON, "gaussian": LINEAR}[case["family"]]
        device = DEVICES[case["device"].split()[0]](case["terms"])
        weight = case["sample_weight"]
        used = data.select([*case["features"], case["y"], *filter(None, [weight])])
        test = StackedMITest(model, device).fit(used, case["y"], sample_weight=weight)
        np.testing.assert_allclose(test.D_, case["D"], rtol=1e-6)
        np.testing.assert_allclose(test.r_, case["r"], rtol=0, atol=1e-5)
        np.testing.assert_allclose(test.pvalue_, case["pvalue"], rtol=1e-4)

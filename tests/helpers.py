"""The simulated data, models and assertions that many tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)

from sksmi import Imputations, MultipleImputer
from sksmi.models import CoxRegression, OrdinalRegression

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
MODELS = {
    "linear": LinearRegression(),
    "logistic": LogisticRegression(C=np.inf),
    "multinomial": LogisticRegression(C=np.inf),
    "poisson": PoissonRegressor(alpha=0),
    "gamma": GammaRegressor(alpha=0),
    "tweedie": TweedieRegressor(power=1.5, alpha=0),
    "inverse-gaussian": TweedieRegressor(power=3, alpha=0),
    "identity-gamma": TweedieRegressor(power=2, link="identity", alpha=0),
}
COX = CoxRegression()
ORDINAL = OrdinalRegression()
ALL_MODELS = MODELS | {"cox": COX, "ordinal": ORDINAL}
LINEAR = MODELS["linear"]
LOGISTIC = MODELS["logistic"]
POISSON = MODELS["poisson"]


def outcome(family, eta, rng):
    """Draw a y of the given family, whose linear predictor is ``eta``."""
    n = len(eta)
    mean = np.exp(eta)
    if family == "cox":
        return survival(eta, rng)
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=n), [-1, 0.2, 1.2])
    if family == "linear":
        return eta + rng.normal(size=n)
    if family == "logistic":
        return (rng.random(n) < expit(eta)).astype(int)
    if family == "multinomial":
        return np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1)
    if family == "poisson":
        return rng.poisson(mean)
    if family == "tweedie":
        return rng.gamma(rng.poisson(2 * mean), 0.5)
    return rng.gamma(8, (5 + eta if family == "identity-gamma" else mean) / 8)


def make_imputations(family="linear", n=200, m=4, p=4, seed=0, effect=0.15):
    """Return m imputed arrays, whose last two columns differ in about 30% of rows, and y.

    y depends on the first column, and on the last with the slope ``effect``.
    """
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    y = outcome(family, 0.2 + 0.4 * X[:, 0] + effect * X[:, -1], rng)
    missing_mask = (rng.random((n, p)) < 0.3) & (np.arange(p) >= p - 2)
    return [np.where(missing_mask, 0.5 * X + rng.normal(size=(n, p)), X) for _ in range(m)], y


def make_frames(family="linear", n=200, m=4, seed=0):
    """Like ``make_imputations``, as frames with columns a to d and an imputed text column g."""
    arrays, y = make_imputations(family, n, m, seed=seed)
    rng = np.random.default_rng(seed + 1)
    labels = rng.choice(list("uvw"), n)
    missing_mask = rng.random(n) < 0.3
    frames = [pd.DataFrame(array, columns=list("abcd")) for array in arrays]
    for frame in frames:
        frame["g"] = np.where(missing_mask, rng.choice(list("uvw"), n), labels)
    return frames, y


def make_incomplete(family="linear", n=200, seed=0):
    """Return a frame with missing values in b, c and g, and a y that depends on a and b."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    y = outcome(family, (X["a"] + X["b"]).to_numpy(), rng)
    X["g"] = rng.choice(list("uvw"), n)
    return X.mask((rng.random(X.shape) < 0.2) & (X.columns != "a")), y


def all_pairs(first, second, third):
    """Return triples that hold every pair of values, given the shortest list last."""
    assert len(third) <= min(len(first), len(second))
    return [
        (a, b, third[(i + j) % len(third)])
        for i, a in enumerate(first)
        for j, b in enumerate(second)
    ]


def assert_same_test(actual, expected, rtol=1e-7):
    """Assert that two fitted tests have the same statistics and p-value."""
    assert actual.k_ == expected.k_
    np.testing.assert_allclose(actual.D_, expected.D_, rtol=rtol)
    np.testing.assert_allclose(actual.smi_statistics_, expected.smi_statistics_, atol=1e-6)
    np.testing.assert_allclose(actual.log_pvalue_, expected.log_pvalue_, rtol=100 * rtol, atol=1e-9)


def r_example(family):
    """Return mice's imputations with y in the column ``family``, and R's answers for them."""
    data = Imputations.from_long(pd.read_csv(ROOT / "tests/r/data.csv"))
    answers = json.loads((ROOT / "tests/r/reference.json").read_text())[family]
    return data.select([*"abcg", family]), answers


def quick(m=3, **options):
    """Return a seeded imputer that makes few imputations in few rounds."""
    return MultipleImputer(m, **{"max_iter": 2, "random_state": 0, **options})


def r_models():
    """Return three imputations of a clustered survey, and R's answers for them."""
    long = pd.read_csv(ROOT / "tests/r/models.csv")
    frames = [f.drop(columns=".imp").reset_index(drop=True) for _, f in long.groupby(".imp")]
    return frames, json.loads((ROOT / "tests/r/models.json").read_text())


def survival(eta, rng, decimals=1):
    """Return censored times with ties, as a structured array."""
    event_time = rng.exponential(np.exp(-eta))
    censoring_time = rng.exponential(3, len(eta))
    y = np.empty(len(eta), dtype=[("event", bool), ("time", float)])
    y["event"] = event_time < censoring_time
    y["time"] = np.minimum(event_time, censoring_time).round(decimals)
    return y

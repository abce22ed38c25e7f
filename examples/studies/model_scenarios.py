"""Incomplete tables whose analyses are not linear and additive, for imputer_calibration.py.

The covariates a and b are correlated 0.5, and a is missing in about 35% of the rows: more often
where y and b are high. A skewed a is lognormal, with a skewness of 2.3.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from scipy.stats import rankdata
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    LogisticRegression,
    PoissonRegressor,
    TweedieRegressor,
)

from sksmi.models import CoxRegression, OrdinalRegression

MODELS = {
    "linear": LinearRegression(),
    "logistic": LogisticRegression(C=np.inf),
    "poisson": PoissonRegressor(alpha=0),
    "overdispersed": TweedieRegressor(power=1, alpha=0),
    "gamma": GammaRegressor(alpha=0),
    "cox": CoxRegression(),
    "ordinal": OrdinalRegression(),
}


@dataclass(frozen=True)
class Scenario:
    family: str
    terms: str
    eta: Callable[[pd.DataFrame], Any]
    term: str
    """The row of the table that is judged."""
    truth: float
    skewed: bool = False
    incomplete: tuple[str, ...] = ("a",)
    has_auxiliary: bool = False
    """Whether the table also has an auxiliary variable: y plus noise."""
    options: dict[str, str] = field(default_factory=dict)
    cov: str = "model"

    @property
    def formula(self) -> str:
        return f"{'Surv(y, event)' if self.family == 'cox' else 'y'} ~ {self.terms}"

    def table(
        self, rng: np.random.Generator, rows: int = 800, *, complete: bool = False
    ) -> pd.DataFrame:
        """Simulate the scenario's table, which has missing values unless ``complete``."""
        b, noise, exposure = rng.standard_normal((3, rows))
        a = 0.5 * b + 0.75**0.5 * noise
        frame = pd.DataFrame({"a": np.exp(0.6 * a) / 0.8 if self.skewed else a, "b": b})
        frame["treated"] = rng.integers(2, size=rows)
        frame["exposure"] = 0.5 * exposure
        utility = np.outer(b, [0, 0.5, -0.5]) + rng.gumbel(size=(rows, 3))
        frame["g"] = np.array(["u", "v", "w"])[utility.argmax(axis=1)]
        frame = frame.assign(**outcome(self.family, np.asarray(self.eta(frame)), rng))
        high = frame["event"] * 2.0 - 1 if self.family == "cox" else scores(frame["y"])
        for name in () if complete else self.incomplete:
            others = 0.3 * b * ("b" not in self.incomplete)
            frame[name] = frame[name].mask(rng.random(rows) < expit(-0.7 + 0.6 * high + others))
        if self.has_auxiliary:
            frame["auxiliary"] = frame["y"] + 0.5 * rng.standard_normal(rows)
        used = f"{self.formula} auxiliary {' '.join(self.options.values())}"
        words = "".join(c if c.isalpha() else " " for c in used).split()
        return frame[[name for name in frame if name in words]]


def scores(values: pd.Series) -> np.ndarray:
    return ndtri(rankdata(values) / (len(values) + 1))


def outcome(family: str, eta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Draw the outcome columns of a family, given the linear predictor."""
    n = len(eta)
    mean = np.exp(eta)
    if family == "cox":
        time = rng.exponential(1 / mean)
        end = rng.exponential(3 / np.median(mean), n)
        return {"y": np.minimum(time, end), "event": time < end}
    draws = {
        "linear": lambda: eta + rng.standard_normal(n),
        "logistic": lambda: 1 * (rng.random(n) < expit(eta)),
        "poisson": lambda: rng.poisson(mean),
        "overdispersed": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=n), [-1, 0.3, 1.5]),
    }
    return {"y": draws[family]()}


def product(d: pd.DataFrame) -> pd.Series:
    return d.a + d.b + 0.5 * d.a * d.b


SPLINE = "bs(a, knots=[0], degree=2, lower_bound=-2, upper_bound=2)"
COVERAGE = {
    "linear-product": Scenario("linear", "a * b", product, "a:b", 0.5, incomplete=("a", "b")),
    "linear-square": Scenario(
        "linear", "a + I(a**2) + b", lambda d: d.a + 0.5 * d.a**2 + d.b, "I(a**2)", 0.5
    ),
    "logistic-product": Scenario(
        "logistic",
        "a * treated + b",
        lambda d: 0.5 * d.a + d.a * d.treated + 0.3 * d.b,
        "a:treated",
        1,
    ),
    "poisson": Scenario("poisson", "a + b", lambda d: 0.5 + 0.8 * d.a + 0.2 * d.b, "a", 0.8),
    "gamma-null": Scenario("gamma", "a + b", lambda d: 0.8 * d.a, "b", 0),
    "cox": Scenario("cox", "a + b", lambda d: 1.2 * d.a + 0.3 * d.b, "a", 1.2),
    "cox-skewed": Scenario("cox", "a + b", lambda d: 1.2 * d.a + 0.3 * d.b, "a", 1.2, skewed=True),
    "poisson-skewed": Scenario(
        "poisson", "a + b", lambda d: 0.4 * d.a + 0.2 * d.b, "a", 0.4, skewed=True
    ),
    "linear-product-skewed": Scenario("linear", "a * b", product, "a:b", 0.5, skewed=True),
    # |a| a / 2 is a quadratic spline. Its last coefficient is its rise from -2 to 2.
    "spline": Scenario(
        "linear", f"{SPLINE} + b", lambda d: d.a * d.a.abs() / 2 + d.b, f"{SPLINE}[3]", 4
    ),
    "category-product": Scenario(
        "linear",
        "g * b",
        lambda d: d.b + (d.g == "v") * (0.5 + d.b),
        "g[T.v]:b",
        1,
        incomplete=("g",),
    ),
    "ordinal-product": Scenario("ordinal", "a * b", product, "a:b", 0.5),
    "overdispersed-offset": Scenario(
        "overdispersed",
        "a + b",
        lambda d: 0.5 + 0.6 * d.a + 0.2 * d.b + d.exposure,
        "a",
        0.6,
        options={"offset": "exposure"},
        cov="robust",
    ),
    "noisy-auxiliary": Scenario("linear", "a * b", product, "a:b", 0.5, has_auxiliary=True),
}
SIZE = {
    "null-product": Scenario(
        "linear", "a * b", lambda d: d.a + d.b, "a:b", 0, incomplete=("a", "b")
    ),
    "null-poisson": Scenario("poisson", "a + b", lambda d: 0.5 + 0.8 * d.a, "b", 0),
    "null-gamma": COVERAGE["gamma-null"],
    "null-cox": Scenario("cox", "a + b", lambda d: 1.2 * d.a, "b", 0),
}

# The arguments of inference.effects, and the true value of its last row for a complete table.
EFFECTS: dict[str, tuple[dict[str, Any], Callable[[pd.DataFrame], float]]] = {
    "logistic-product": (
        {"column": "treated", "contrast": "difference"},
        lambda d: np.mean(expit(1.5 * d.a + 0.3 * d.b) - expit(0.5 * d.a + 0.3 * d.b)),
    ),
    "spline": ({"column": "a", "values": [1.5]}, lambda d: 1.5**2 / 2 + d.b.mean()),
}

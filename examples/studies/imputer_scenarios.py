"""Incomplete tables for additive linear and logistic models, for imputer_calibration.py.

The tested term never has an effect, but is correlated with a real predictor. In the first five
scenarios both are missing at random, given y and a complete covariate: the tested term in about
40% of rows, and the real predictor in about 30%. The others are described by their functions.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import logistic
from sklearn.experimental import enable_iterative_imputer  # noqa: F401

ROWS = 400
Data = tuple[pd.DataFrame, np.ndarray]
PLAIN = [
    "linear-normal",
    "logistic-normal",
    "linear-nominal",
    "logistic-nominal",
    "linear-skewed",
]


def plain(scenario: str, rng: np.random.Generator, rows: int = ROWS) -> Data:
    """Simulate a scenario whose name is a model and a kind of tested term, joined by "-"."""
    model, term = scenario.split("-")
    covariate, real, noise = rng.standard_normal((3, rows))
    real = 0.3 * covariate + 0.95 * real
    tested: Any = 0.6 * real + 0.8 * noise
    if term == "skewed":
        tested = np.exp(tested / 2)
    elif term == "nominal":
        utility = np.outer(real, [0, 0.8, -0.8]) + rng.gumbel(size=(rows, 3))
        tested = pd.Categorical.from_codes(utility.argmax(axis=1), ["a", "b", "c"])
    signal = 0.5 * covariate + 0.8 * real
    y = (
        signal + rng.standard_normal(rows)
        if model == "linear"
        else 1 * (rng.random(rows) < logistic.cdf(signal))
    )
    outcome = (y - y.mean()) / y.std()
    X = pd.DataFrame({"covariate": covariate, "real": real, "tested": tested})
    X["tested"] = X["tested"].mask(
        rng.random(rows) < logistic.cdf(-0.45 + 0.5 * outcome + 0.3 * covariate)
    )
    X["real"] = X["real"].mask(rng.random(rows) < logistic.cdf(-0.9 - 0.5 * covariate))
    return X, y


def around(real: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a tested term that is correlated 0.7 with the real predictor, and y."""
    real = (real - real.mean()) / real.std()
    return 0.7 * real + 0.7 * rng.standard_normal(ROWS), real + rng.standard_normal(ROWS)


def units(rng: np.random.Generator) -> Data:
    """Weight in kilograms and in whole pounds, missing together in 30% of rows."""
    kg = rng.normal(75, 12, ROWS)
    tested, y = around(kg, rng)
    X = pd.DataFrame({"real": kg.round(1), "lb": (2.20462 * kg).round(), "tested": tested})
    X.loc[rng.random(ROWS) < 0.3, ["real", "lb"]] = np.nan
    return X, y


def bmi(rng: np.random.Generator) -> Data:
    """BMI, not declared as derived, is missing wherever weight (25%) or height (15%) is."""
    height = rng.normal(1.7, 0.09, ROWS).round(2)
    kg = (rng.lognormal(np.log(26), 0.15, ROWS) * height**2).round(1)
    tested, y = around(kg / height**2, rng)
    X = pd.DataFrame({"kg": kg, "height": height}).mask(rng.random((ROWS, 2)) < [0.25, 0.15])
    return X.assign(real=X["kg"] / X["height"] ** 2, tested=tested), y


def dropout(rng: np.random.Generator) -> Data:
    """Three measures correlated 0.98; the last matters. They stop at each visit for about 15%."""
    visits = 0.98**0.5 * rng.standard_normal((ROWS, 1)) + 0.02**0.5 * rng.standard_normal((ROWS, 3))
    tested, y = around(visits[:, 2], rng)
    stays = rng.random((ROWS, 3)) > logistic.cdf(-1.8 + 0.5 * tested)[:, None]
    X = pd.DataFrame(visits, columns=["first", "second", "real"])
    return X.where(stays.cumprod(axis=1) > 0).assign(tested=tested), y


def whole(rng: np.random.Generator, count: bool = False) -> Data:
    """A positive whole number, missing in 40% of rows: mostly where the tested term is high."""
    real = 1.0 + rng.poisson(6, ROWS) if count else rng.normal(50, 10, ROWS).round()
    tested, y = around(real, rng)
    real[rng.random(ROWS) < logistic.cdf(2 * (tested - 0.3))] = np.nan
    return pd.DataFrame({"real": real, "tested": tested}), y


SCENARIOS: dict[str, Callable[[np.random.Generator], Data]] = {
    **{name: partial(plain, name) for name in PLAIN},
    "units": units,
    "bmi": bmi,
    "dropout": dropout,
    "whole-number": whole,
    "count": partial(whole, count=True),
    "small": partial(plain, "linear-normal", rows=30),
}

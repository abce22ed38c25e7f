"""Simulated data for the benchmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

K = 4
MODELS = {
    "linear": LinearRegression(),
    "logistic": LogisticRegression(C=np.inf),
    "poisson": PoissonRegressor(alpha=0),
}


@dataclass(frozen=True)
class Workload:
    """The last K columns are tested. An incomplete row lacks a quarter of its cells."""

    family: str
    n: int
    p: int
    m: int
    incomplete: float
    real: int = 5
    effect: float = 0.25

    def __str__(self) -> str:
        return f"{self.family}, n = {self.n:,}, p = {self.p}, m = {self.m}, {self.incomplete:.0%}"

    def generate(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the imputations of X, and y."""
        rng = np.random.default_rng(0)
        X = rng.standard_normal((self.n, self.p))
        eta = 0.2 + self.effect * X[:, : min(self.real, self.p - K)].sum(axis=1)
        if self.family == "Cox":
            time = rng.exponential(np.exp(-eta))
            end = rng.exponential(2, self.n)
            y = np.rec.fromarrays([time < end, np.minimum(time, end).round(3)], names="event,time")
        elif self.family == "linear":
            y = eta + rng.standard_normal(self.n)
        else:
            y = (
                rng.poisson(np.exp(eta))
                if self.family == "poisson"
                else rng.random(self.n) < expit(eta)
            )
        missing_mask = rng.random(X.shape) < 0.25 - 0.75 / (self.p - 1)
        missing_mask[np.arange(self.n), rng.integers(self.p, size=self.n)] = True
        missing_mask[rng.random(self.n) >= self.incomplete] = False
        imputations = [X.copy() for _ in range(self.m)]
        for imputed in imputations:
            imputed[missing_mask] = 0.5 * X[missing_mask] + 0.87 * rng.standard_normal(
                missing_mask.sum()
            )
        return imputations, y if y.dtype.names else y.astype(float)


def with_y(imputations: list[np.ndarray], y: np.ndarray) -> np.ndarray:
    return np.array([np.column_stack([imputed, y]) for imputed in imputations])


def wide_table(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a table with 5% of its cells missing, and a binary y that depends on ten columns."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    y = rng.random(n) < expit(0.4 * X[:, :10].sum(axis=1))
    return np.where(rng.random(X.shape) < 0.05, np.nan, X), 1 * y


def two_covariates(kind: str, n: int) -> pd.DataFrame:
    """Return a table for one of smcfcs's kinds of model. Under "lm", a and b are incomplete."""
    rng = np.random.default_rng(0)
    a, b = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n).T
    time = rng.exponential(np.exp(-1.2 * a - 0.3 * b))
    end = rng.exponential(3, n)
    outcome = {
        "lm": {"y": a + b + 0.5 * a * b + rng.standard_normal(n)},
        "poisson": {"y": rng.poisson(np.exp(0.5 + 0.8 * a + 0.2 * b))},
        "coxph": {"y": np.minimum(time, end), "event": 1 * (time < end)},
    }
    missing_mask = rng.random((n, 2)) < [0.35, 0.35 * (kind == "lm")]
    return pd.DataFrame({"a": a, "b": b}).mask(missing_mask).assign(**outcome[kind])

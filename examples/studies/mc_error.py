"""The Monte Carlo error that a table states, against the spread of its estimates over seeds.

python examples/studies/mc_error.py [--replicates 200]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import MultipleImputer, PooledEstimator
from sksmi.models import CoxRegression

ROWS = 300
M = 5
MODELS = {
    "linear": (LinearRegression(), "y ~ a + b + c", ["y"]),
    "logistic": (LogisticRegression(C=np.inf), "event ~ a + b + c", ["event"]),
    "Cox": (CoxRegression(), "Surv(time, event) ~ a + b + c", ["time", "event"]),
}


def sample(rng):
    table = pd.DataFrame(rng.normal(size=(ROWS, 3)) + rng.normal(size=(ROWS, 1)), columns=[*"abc"])
    eta = table @ [0.4, -0.3, 0.2]
    table["y"] = eta + rng.normal(size=ROWS)
    table["time"] = rng.exponential(np.exp(-eta))
    table["event"] = 1 * (rng.random(ROWS) < expit(eta))
    return table.mask((rng.random(table.shape) < 0.3) & table.columns.isin(["a", "b"]))


def ratios(table, model, formula, seeds):
    """Return each term's root mean squared mc_error, over the spread of its estimates."""
    fits = (
        PooledEstimator(model, formula=formula, imputer=MultipleImputer(M), random_state=seed)
        for seed in seeds
    )
    terms = pd.concat([fit.fit(table).summary(mc_error=True) for fit in fits]).groupby("term")
    return terms["mc_error"].agg(lambda errors: np.mean(errors**2) ** 0.5) / terms["estimate"].std()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    seeds = range(parser.parse_args().replicates)
    table = sample(np.random.default_rng(0))
    by_model = {
        name: ratios(table[[*"abc", *outcome]], model, formula, seeds)
        for name, (model, formula, outcome) in MODELS.items()
    }
    print(pd.DataFrame(by_model).round(2).to_string())

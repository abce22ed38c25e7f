"""How often the intervals of pooled_score cover a fitted model's true score, on held-out rows.

python examples/studies/score_coverage.py [--replicates 200]

The true score is taken on 200,000 complete rows. Each replicate has 200 new rows, in which 30% of
one column is missing. They are imputed five times, with y and compatibly with the model.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import get_scorer

from sksmi import MultipleImputer, PooledEstimator
from sksmi.inference import pooled_score
from sksmi.models import CoxRegression

STUDIES = {
    "AUC": (LogisticRegression(C=np.inf), "roc_auc"),
    "concordance": (CoxRegression(), None),
    "R²": (LinearRegression(), None),
}


def sample(name, n, rng):
    table = pd.DataFrame(rng.normal(size=(n, 2)), columns=["a", "x"])
    eta = 0.7 * table.sum(axis=1).to_numpy()
    if name == "AUC":
        return table, 1 * (rng.random(n) < expit(eta))
    if name == "R²":
        return table, eta + rng.normal(size=n)
    death = rng.exponential(np.exp(-eta))
    leaves = rng.exponential(3, n)
    outcome = [death < leaves, np.minimum(death, leaves)]
    return table, np.rec.fromarrays(outcome, names=["event", "time"])


def held_out(name, rng):
    table, y = sample(name, 200, rng)
    table["x"] = table["x"].mask(rng.random(200) < 0.3)
    imputer = MultipleImputer(5, model=STUDIES[name][0], max_iter=4, random_state=rng)
    return imputer.fit_transform(table, y), y


def study(name, replicates, rng):
    estimator, scoring = STUDIES[name]
    model = PooledEstimator(estimator).fit(*sample(name, 500, rng))
    population = sample(name, 200_000, rng)
    truth = get_scorer(scoring)(model, *population) if scoring else model.score(*population)
    options = {"scoring": scoring, "n_resamples": 50, "random_state": rng}
    scores = pd.DataFrame(
        pooled_score(model, *held_out(name, rng), **options) for _ in range(replicates)
    )
    return {
        "truth": truth,
        "mean estimate": scores["estimate"].mean(),
        "its spread": scores["estimate"].std(),
        "mean std_error": scores["std_error"].mean(),
        "coverage": ((scores["ci_low"] < truth) & (truth < scores["ci_high"])).mean(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    rng = np.random.default_rng(0)
    print(pd.DataFrame({name: study(name, replicates, rng) for name in STUDIES}).T.round(3))

"""How often the intervals of pooled_score cover a fitted model's true score, on held-out rows.

python examples/score_coverage.py [--replicates 300]

The true score is taken on 200,000 complete rows. Each replicate has 200 new rows, in which 30% of
one column is missing. Their five copies are drawn from that column's true law given y.
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import get_scorer

from sksmi import PooledEstimator, SurveyDesign
from sksmi.inference import pooled_score
from sksmi.models import CoxRegression

STUDIES = {
    "AUC": (LogisticRegression(C=np.inf), "roc_auc", "model"),
    "concordance": (CoxRegression(), None, "model"),
    "R²": (LinearRegression(), None, "model"),
    "R², 40 clusters": (LinearRegression(), None, SurveyDesign("centre", small_sample=True)),
}
M, ROWS, CLUSTER_SIZE = 5, 200, 5


def sample(name, n, missing, rng):
    """Return the copies and y."""
    centre = np.arange(n) // (CLUSTER_SIZE if "clusters" in name else 1)
    (a, level), x = rng.normal(size=(2, n))[:, centre], rng.normal(size=n)
    known = 0.7 * a + 0.5 * level
    eta, event = known + 0.7 * x, np.ones(n, dtype=bool)
    if name == "AUC":
        y = 1 * (rng.random(n) < expit(eta))
    elif name == "concordance":
        death, leaves = rng.exponential(np.exp(-eta)), rng.exponential(3, n)
        y, event = np.minimum(death, leaves), death < leaves
    else:
        y = eta + rng.normal(size=n)

    # Each hole takes one of many candidates, with chances in proportion to y's likelihood.
    holes = np.flatnonzero(rng.random(n) < missing)
    candidates = rng.normal(size=(M, 200, len(holes)))
    eta, seen = known[holes] + 0.7 * candidates, y[holes]
    if name == "AUC":
        log_likelihood = np.log(expit((2 * seen - 1) * eta))
    elif name == "concordance":
        log_likelihood = event[holes] * eta - seen * np.exp(eta)
    else:
        log_likelihood = -((seen - eta) ** 2) / 2
    chosen = np.argmax(log_likelihood + rng.gumbel(size=eta.shape), axis=1, keepdims=True)
    copies = np.tile(x, (M, 1))
    copies[:, holes] = np.take_along_axis(candidates, chosen, axis=1)[:, 0]
    if name == "concordance":
        y = np.rec.fromarrays([event, y], names=["event", "time"])
    extra = {"centre": centre} if "clusters" in name else {}
    return [pd.DataFrame({"a": a, "x": own, **extra}) for own in copies], y


def study(name, replicates, rng):
    estimator, scoring, cov = STUDIES[name]
    model = PooledEstimator(estimator, cov=cov).fit(*sample(name, 500, 0, rng))
    (table, *_), y = sample(name, 200_000, 0, rng)
    truth = get_scorer(scoring)(model, table, y) if scoring else model.score(table, y)
    options = {"scoring": scoring, "n_resamples": 50, "random_state": rng}
    scores = pd.DataFrame(
        pooled_score(model, *sample(name, ROWS, 0.3, rng), **options) for _ in range(replicates)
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
    parser.add_argument("--replicates", type=int, default=300)
    replicates, rng = parser.parse_args().replicates, np.random.default_rng(0)
    print(pd.DataFrame({name: study(name, replicates, rng) for name in STUDIES}).T.round(3))

"""The size of a test of a column of the clusters, with and without small_sample.

python examples/studies/few_clusters.py [--replicates 1000]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import PooledEstimator, StackedMITest, SurveyDesign
from sksmi.devices import Wald
from sksmi.models import CoxRegression

MODELS = {
    "linear": (LinearRegression(), "y"),
    "logistic": (LogisticRegression(C=np.inf), "y"),
    "Cox": (CoxRegression(), "Surv(y, event)"),
}
M = 5


def sample(name, count, rng):
    """Return imputations in which a and b vary mostly between clusters, and have no effect.

    A quarter of x is missing. Its imputations are drawn from its true law given y, by rejection.
    """
    centre = np.repeat(np.arange(count), rng.integers(10, 31, count))
    n = len(centre)
    level = rng.normal(scale=0.6, size=count)[centre]
    a, b = rng.normal(size=(2, count))[:, centre] + 0.3 * rng.normal(size=(2, n))
    x = rng.normal(size=n)
    eta = level + 0.4 * x
    event = np.ones(n, dtype=bool)
    if name == "linear":
        y = eta + rng.normal(size=n)
    elif name == "logistic":
        y = 1 * (rng.random(n) < expit(eta))
    else:
        death = rng.exponential(np.exp(-eta))
        leaves = rng.exponential(3, n)
        y = np.minimum(death, leaves)
        event = death < leaves

    def chance(eta):
        """Return the likelihood, over the largest that it can be."""
        if name == "linear":
            return np.exp(-((y - eta) ** 2) / 2)
        if name == "logistic":
            return expit((2 * y - 1) * eta)
        hazard = y * np.exp(eta)
        return (np.e * hazard) ** event * np.exp(-hazard)

    table = pd.DataFrame({"centre": centre, "a": a, "b": b, "y": y, "event": event})
    imputations = np.tile(x, (M, 1))
    waiting = np.tile(rng.random(n) < 0.25, (M, 1))
    while waiting.any():
        imputations[waiting] = rng.normal(size=waiting.sum())
        waiting &= rng.random((M, n)) > chance(level + 0.4 * imputations)
    return [table.assign(x=imputed_x) for imputed_x in imputations]


def rejections(name, imputations):
    model, left = MODELS[name]
    formula = f"{left} ~ a + b + x"
    results = {}
    usual, small = (SurveyDesign("centre", small_sample=flag) for flag in (False, True))
    devices = {
        "default, test": Wald("a", cov=usual),
        "test": Wald("a", cov=small),
        "test of two": Wald(["a", "b"], cov=small),
    }
    for label, device in devices.items():
        test = StackedMITest(model, device, formula=formula, method="adaptive")
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            results[label] = test.fit(imputations).pvalue_ < 0.05
        if device.cov is usual:
            results["default warns"] = any("Few clusters" in str(w.message) for w in raised)
    table = PooledEstimator(model, formula=formula, cov=small).fit(imputations).summary()
    return results | {"table": table.loc["a", "pvalue"] < 0.05}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=1000)
    replicates = parser.parse_args().replicates
    rng = np.random.default_rng(0)
    shares = {
        (name, count): pd.DataFrame(
            [rejections(name, sample(name, count, rng)) for _ in range(replicates)]
        ).mean()
        for name in MODELS
        for count in (9, 30)
    }
    print((100 * pd.DataFrame(shares).T).round(1).to_string())

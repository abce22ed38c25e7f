"""How often does the adaptive test reject a true null in Cox, ordinal and clustered models?

    python examples/studies/model_calibration.py [--scale 1] [--only NAME ...]

Cox and ordinal: the tested column is correlated 0.6 with a real predictor, both are missing at
random, and 10 imputations are made. Clusters: 30 of 20 rows, in which y has an intraclass
correlation of 0.2. The tested columns have one of 0.2 or 0.5, or are constant within clusters. A
quarter of y is missing, and 10 imputations are drawn from a model with the clusters' effects.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special  # a ufunc imported by name here cannot be sent to workers
from sklearn.linear_model import LinearRegression

from sksmi import MultipleImputer, StackedMITest, SurveyDesign
from sksmi.devices import LikelihoodRatio, Score, Wald
from sksmi.exceptions import SMIWarning
from sksmi.models import CoxRegression, OrdinalRegression

ROWS = 400
CLUSTERS = 30
SIZE = 20
ICC = 0.2
M = 10


def with_missing_values(rng: np.random.Generator, model: str) -> dict[str, float]:
    """Run one replicate of the tests in a Cox or an ordinal model."""
    z, real, noise = rng.standard_normal((3, ROWS))
    frame = pd.DataFrame({"z": z, "real": real, "tested": 0.6 * real + 0.8 * noise})
    eta = 0.4 * z + 0.6 * real
    if model == "cox":
        time = rng.exponential(np.exp(-eta))
        end = rng.exponential(2.5, ROWS)
        frame = frame.assign(time=np.ceil(20 * np.minimum(time, end)), y=1 * (time < end))
        estimator = CoxRegression()
        y = ("time", "y")
    else:
        frame["y"] = np.digitize(eta + rng.logistic(size=ROWS), [-1, 0.2, 1.5])
        estimator = OrdinalRegression()
        y = "y"
    seen = (frame["y"] - frame["y"].mean()) / frame["y"].std()
    frame["tested"] = frame["tested"].mask(
        rng.random(ROWS) < special.expit(-0.5 + 0.5 * seen + 0.3 * z)
    )
    frame["real"] = frame["real"].mask(rng.random(ROWS) < special.expit(-1 - 0.5 * z))
    imputations = MultipleImputer(M, max_iter=5, random_state=rng).fit_transform(frame, y)
    tests = {
        d.__name__: StackedMITest(estimator, d("tested"), method="adaptive")
        for d in (LikelihoodRatio, Wald, Score)
    }
    return {name: test.fit(imputations, y).pvalue_ for name, test in tests.items()}


def clustered(rng: np.random.Generator, within: float) -> dict[str, float]:
    """Run one replicate on clustered rows. ``within`` is the covariates' intraclass correlation."""
    cluster = np.repeat(np.arange(CLUSTERS), SIZE)

    def draw(icc: float, width: int) -> np.ndarray:
        shared = rng.standard_normal((CLUSTERS, width))
        row_noise = rng.standard_normal((len(cluster), width))
        return np.sqrt(icc) * shared[cluster] + np.sqrt(1 - icc) * row_noise

    X = np.column_stack([draw(within, 3), draw(ICC, 1)])
    noise = draw(ICC, 1)[:, 0]
    y = 0.5 * X[:, 3] + noise
    seen = rng.random(len(cluster)) > 0.25
    # The posterior of the slopes and the clusters' effects, given the two variances.
    Z = np.column_stack([np.ones(len(y)), X, np.eye(CLUSTERS)[cluster]])
    precision = Z[seen].T @ Z[seen] / (1 - ICC) + np.diag([0] * 5 + [1 / ICC] * CLUSTERS)
    covariance = np.linalg.inv(precision)
    effects = rng.multivariate_normal(
        covariance @ Z[seen].T @ y[seen] / (1 - ICC), covariance, M, method="cholesky"
    )
    ys = list(
        np.where(seen, y, effects @ Z.T + np.sqrt(1 - ICC) * rng.standard_normal((M, len(y))))
    )
    frame = pd.DataFrame(X).assign(cluster=cluster)
    results = {}
    for k in (1, 3):
        for name, cov in (("design", SurveyDesign("cluster")), ("ignored", "model")):
            test = StackedMITest(
                LinearRegression(), Wald(list(range(k)), cov=cov), method="adaptive"
            )
            results[f"k = {k}, {name}"] = test.fit(frame if name == "design" else X, ys).pvalue_
    return results


STUDIES = {
    "cox": (partial(with_missing_values, model="cox"), 1000),
    "ordinal": (partial(with_missing_values, model="ordinal"), 1000),
    "clusters-0.2": (partial(clustered, within=0.2), 2000),
    "clusters-0.5": (partial(clustered, within=0.5), 2000),
    "clusters-constant": (partial(clustered, within=1), 2000),
}


def replicate(name: str, seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SMIWarning)  # every p-value counts
        return STUDIES[name][0](np.random.default_rng([list(STUDIES).index(name), seed]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.only:
        count = max(round(args.scale * STUDIES[name][1]), 1)
        table = pd.DataFrame(Parallel(args.jobs)(delayed(replicate)(name, i) for i in range(count)))
        rates = "; ".join(f"{test} {rate:.1%}" for test, rate in (table < 0.05).mean().items())
        print(f"{name}, {count} replicates: {rates}", flush=True)


if __name__ == "__main__":
    main()

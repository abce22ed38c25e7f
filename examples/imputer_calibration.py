"""How often do the default imputer and the test reject a true null hypothesis?

    python examples/imputer_calibration.py [--replicates 2000] [--only NAME ...]

The tested term has no effect, but is correlated with a real predictor. Both are missing at
random, given y and a complete covariate: the tested term in about 40% of rows, and the real
predictor in about 30%. scikit-learn's stock posterior sampler runs on the same data.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import logistic
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import StackedMITest
from sksmi.devices import LikelihoodRatio
from sksmi.exceptions import ImputationWarning

ROWS = 400
SCENARIOS = [
    "linear-normal",
    "logistic-normal",
    "linear-nominal",
    "logistic-nominal",
    "linear-skewed",
]


def simulate(scenario: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    model, term = scenario.split("-")
    covariate, real, noise = rng.standard_normal((3, ROWS))
    real = 0.3 * covariate + 0.95 * real
    tested: Any = 0.6 * real + 0.8 * noise
    if term == "skewed":
        tested = np.exp(tested / 2)
    elif term == "nominal":
        utility = np.outer(real, [0, 0.8, -0.8]) + rng.gumbel(size=(ROWS, 3))
        tested = pd.Categorical.from_codes(utility.argmax(axis=1), ["a", "b", "c"])
    signal = 0.5 * covariate + 0.8 * real
    y = (
        signal + rng.standard_normal(ROWS)
        if model == "linear"
        else 1 * (rng.random(ROWS) < logistic.cdf(signal))
    )
    outcome = (y - y.mean()) / y.std()
    X = pd.DataFrame({"covariate": covariate, "real": real, "tested": tested})
    X["tested"] = X["tested"].mask(
        rng.random(ROWS) < logistic.cdf(-0.45 + 0.5 * outcome + 0.3 * covariate)
    )
    X["real"] = X["real"].mask(rng.random(ROWS) < logistic.cdf(-0.9 - 0.5 * covariate))
    return X, y


def replicate(scenario: str, seed: int, stock: bool) -> tuple[float, float, float]:
    X, y = simulate(scenario, np.random.default_rng([SCENARIOS.index(scenario), seed]))
    model = LinearRegression() if scenario.startswith("linear") else LogisticRegression(C=np.inf)
    test = StackedMITest(model, LikelihoodRatio(["tested"]), random_state=seed)
    ours, missing = test.fit(X, y).pvalue_, X["tested"].isna().mean()
    if not stock:
        return ours, np.nan, missing
    test.set_params(imputer=IterativeImputer(sample_posterior=True, skip_complete=True, max_iter=5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        return ours, test.fit(X, y).pvalue_, missing


def rejection_rate(pvalues: np.ndarray) -> str:
    rejected = pvalues[~np.isnan(pvalues)] < 0.05
    return f"{100 * rejected.mean():.1f} ({100 * rejected.std() / np.sqrt(len(rejected)):.1f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--stock-replicates", type=int, default=500, help="the stock one is slower")
    parser.add_argument("--only", nargs="+", choices=SCENARIOS, default=SCENARIOS)
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    print("Rejections in % at nominal 5%, with standard errors.\n")
    print("| scenario | missing | MultipleImputer | stock sampler |\n|---|---|---|---|")
    for scenario in args.only:
        tasks = (
            delayed(replicate)(scenario, i, i < args.stock_replicates)
            for i in range(args.replicates)
        )
        ours, stock, missing = np.transpose(Parallel(args.jobs)(tasks))
        cells = [scenario, f"{missing.mean():.0%}", rejection_rate(ours), rejection_rate(stock)]
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

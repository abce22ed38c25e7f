"""Coverage of BootstrapImputer and of the stock sampler, and the check for a missing y.

python examples/studies/bootstrap_imputer.py coverage [--replicates 1500]
python examples/studies/bootstrap_imputer.py check [--replicates 150]

Two normal covariates x and z predict y, in a linear or a logistic model. x is missing at random,
more often where z is large, and is imputed ten times.
"""

import argparse
import warnings
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi import BootstrapImputer, PooledEstimator, StackedMITest
from sksmi.devices import LikelihoodRatio

MODELS = {"linear": LinearRegression(), "logistic": LogisticRegression(C=np.inf)}
N_IMPUTATIONS = 10
# With one incomplete column, further rounds would only repeat the same regression.
SAMPLER = {"sample_posterior": True, "max_iter": 1, "skip_complete": True}


def simulate(model, n_rows, missing, correlation, slopes, rng):
    X = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], n_rows)
    eta = X @ slopes
    y = eta + rng.normal(size=n_rows) if model == "linear" else rng.binomial(1, expit(eta))
    propensity = 0.5 * X[:, 1] + rng.normal(size=n_rows)
    X[propensity > np.quantile(propensity, 1 - missing), 0] = np.nan
    return X, y


def bootstrapped(X, y, rng):
    imputer = BootstrapImputer(IterativeImputer(**SAMPLER), N_IMPUTATIONS, random_state=rng)
    return imputer.fit_transform(X, y)


def stock(X, y, rng):
    table = np.column_stack([X, y])
    return [
        IterativeImputer(**SAMPLER, random_state=seed).fit_transform(table)[:, :2]
        for seed in rng.integers(2**31, size=N_IMPUTATIONS)
    ]


def coverage(replicates):
    """Print how often the 95% intervals cover the two slopes, and how often sksmi warns."""
    truth = np.array([0.5, 0.5])
    records = []
    for number, (model, missing) in enumerate(product(MODELS, (0.4, 0.7))):
        rng = np.random.default_rng(number)
        for _ in range(replicates):
            X, y = simulate(model, 300, missing, 0.5, truth, rng)
            for impute in (bootstrapped, stock):
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    table = PooledEstimator(MODELS[model]).fit(impute(X, y, rng), y).summary()[1:]
                covers = (table["ci_low"] < truth) & (truth < table["ci_high"])
                records.append((model, missing, impute.__name__, *covers, bool(caught)))
    keys = ["model", "missing", "imputer"]
    results = pd.DataFrame(records, columns=[*keys, "x", "z", "warned"])
    print((100 * results.groupby(keys).mean()).round(1))


def bayesian_regression(X, predictors, rng):
    """Impute x from the posterior of its linear regression: proper, and quick."""
    is_missing = np.isnan(X[:, 0])
    design = np.column_stack([np.ones(len(X)), *predictors])
    known = design[~is_missing]
    estimate, [rss], *_ = np.linalg.lstsq(known, X[~is_missing, 0], rcond=None)
    root = np.linalg.cholesky(np.linalg.inv(known.T @ known))
    imputations = np.tile(X, (N_IMPUTATIONS, 1, 1))
    for imputation in imputations:
        sigma = np.sqrt(rss / rng.chisquare(len(known) - len(estimate)))
        coefficients = estimate + sigma * root @ rng.normal(size=len(estimate))
        imputation[is_missing, 0] = rng.normal(design[is_missing] @ coefficients, sigma)
    return imputations


def rejects_and_warns(model, imputations, y):
    test = StackedMITest(MODELS[model], LikelihoodRatio([1]), method="adaptive")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test.fit(imputations, y)
    return test.pvalue_ < 0.05, any("without y" in str(one.message) for one in caught)


def check(replicates):
    """Print how often a missing y is noticed, by the size that it gives the 5% test of z."""
    designs = product(MODELS, (100, 300, 1000), (0.2, 0.4, 0.7), (0.4, 0.7), (0.25, 0.5, 1))
    records = []
    for number, (model, n_rows, missing, correlation, slope) in enumerate(designs):
        rng = np.random.default_rng(number)
        outcomes = []
        for _ in range(replicates):
            X, y = simulate(model, n_rows, missing, correlation, [slope, 0], rng)
            without_y = rejects_and_warns(model, bayesian_regression(X, [X[:, 1]], rng), y)
            with_y = rejects_and_warns(model, bayesian_regression(X, [X[:, 1], y], rng), y)
            outcomes.append((*without_y, with_y[1]))
        records.append(100 * np.mean(outcomes, axis=0))
    results = pd.DataFrame(records, columns=["size", "noticed", "false alarms"])
    bands = pd.cut(results["size"], [0, 10, 15, 25, 101], right=False)
    print(results.groupby(bands, observed=True)["noticed"].agg(["count", "mean"]).round(1))
    print(
        f"Noticed where the size is doubled: {results.query('size >= 10')['noticed'].mean():.1f}%"
    )
    print(f"False alarms: {results['false alarms'].mean():.2f}%")


if __name__ == "__main__":
    studies = {"coverage": (coverage, 1500), "check": (check, 150)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--replicates", type=int)
    arguments = parser.parse_args()
    study, default_replicates = studies[arguments.study]
    study(arguments.replicates or default_replicates)

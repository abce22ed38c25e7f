"""How well does the selector choose, from a table with holes?

    python examples/selection_studies.py [--scale 1] [--only STUDY ...]

"fdr" measures the false discovery rate. "rivals" compares the selector with what scikit-learn's
users do now. "resampling" measures how often noise is selected in a resample.

There are 500 rows. Neighbouring columns are correlated 0.5, and five scattered ones are real.
Every column but the first, which is noise, is missing at random given that one: 15% of its cells.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special  # a ufunc imported by name here cannot be sent to workers
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression

from sksmi import MultipleImputer, PooledEstimator, StepwiseSMISelector
from sksmi.inference import selection_stability

ROWS, M, RATE = 500, 10, 0.1
MODELS = {"linear": LinearRegression(), "logistic": LogisticRegression(C=np.inf)}
SLOPES = {"linear": 0.25, "logistic": 0.55}
Scores = dict[tuple[str, str], float]


def real_columns(p: int) -> np.ndarray:
    return np.linspace(3, p - 3, 5).astype(int)


def generate(
    rng: np.random.Generator, family: str, p: int, rows: int = ROWS, missing: float = 0.15
) -> tuple[np.ndarray, np.ndarray]:
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    X = rng.standard_normal((rows, p)) @ np.linalg.cholesky(correlation).T
    eta = SLOPES[family] * X[:, real_columns(p)].sum(axis=1)
    y = (
        eta + rng.standard_normal(rows)
        if family == "linear"
        else 1 * (rng.random(rows) < special.expit(eta))
    )
    X[:, 1:][rng.random((rows, p - 1)) < 2 * missing * special.expit(X[:, :1])] = np.nan
    return X, y


def selector(family: str, **options: Any) -> StepwiseSMISelector:
    return StepwiseSMISelector(MODELS[family], "score", method="adaptive", **options)


def imputer(rng: np.random.Generator) -> MultipleImputer:
    """One round after the start is enough here, where no column predicts another closely."""
    return MultipleImputer(M, max_iter=1, random_state=int(rng.integers(2**31)))


def judge(name: str, chosen: Any, p: int) -> Scores:
    real = np.isin(chosen, real_columns(p))
    return {
        (name, "false (%)"): 100 * np.sum(~real) / max(len(real), 1),
        (name, "found (%)"): 20 * real.sum(),
    }


def false_discoveries(rng: np.random.Generator, family: str, p: int) -> Scores:
    X, y = generate(rng, family, p)
    copies = imputer(rng).fit_transform(X, y)
    controlled = selector(family, control="fdr", alpha=RATE).fit(copies, y).selected_groups_
    fixed = selector(family).fit(copies, y).selected_groups_
    return judge("FDR 10%", controlled, p) | judge("level 0.05", fixed, p)


def rivals(rng: np.random.Generator, family: str, p: int, missing: float) -> Scores:
    """Each method predicts the same complete new rows, so that only its model is judged."""
    (X, y), (new, truth) = (
        generate(rng, family, p, missing=missing),
        generate(rng, family, p, 5000, 0),
    )
    model, seed = MODELS[family], int(rng.integers(2**31))

    def refit(data: Any, outcome: np.ndarray, chosen: Any) -> tuple[Any, np.ndarray]:
        chosen = list(chosen)
        if not chosen:
            return chosen, np.full(len(new), outcome.mean())
        part = data[:, chosen] if isinstance(data, np.ndarray) else data.select(chosen)
        return chosen, PooledEstimator(model).fit(part, outcome).predict(new[:, chosen])

    def ours(**options: Any) -> tuple[Any, np.ndarray]:
        copies = imputer(np.random.default_rng(seed)).fit_transform(X, y)
        return refit(copies, y, selector(family, **options).fit(copies, y).selected_groups_)

    def lasso() -> tuple[Any, np.ndarray]:
        fit = LassoCV().fit(SimpleImputer().fit_transform(X), y)
        return np.flatnonzero(fit.coef_), fit.predict(new)

    def sequential() -> tuple[Any, np.ndarray]:
        filled = IterativeImputer(max_iter=1, random_state=seed).fit_transform(X)
        search = SequentialFeatureSelector(model, tol=0.002).fit(filled, y)
        return refit(filled, y, search.get_support(indices=True))

    def complete_cases() -> tuple[Any, np.ndarray]:
        rows = ~np.isnan(X).any(axis=1)
        if rows.sum() < 3:
            return refit(X, y, [])
        return refit(X[rows], y[rows], selector(family).fit(X[rows], y[rows]).selected_groups_)

    def vote() -> tuple[Any, np.ndarray]:
        copies = imputer(np.random.default_rng(seed)).fit_transform(X, y)
        votes = np.mean(
            [selector(family).fit(copy, y).support_ for copy in copies.datasets], axis=0
        )
        return refit(copies, y, np.flatnonzero(votes > 0.5))

    methods: dict[str, Callable[[], tuple[Any, np.ndarray]]] = {
        "sksmi, FDR 10%": lambda: ours(control="fdr", alpha=RATE),
        "sksmi, level 0.05": ours,
        "mean imputation, LassoCV": lasso,
        "IterativeImputer, SequentialFeatureSelector": sequential,
        "complete cases, stepwise": complete_cases,
        "majority vote over the copies": vote,
    }
    scores: Scores = {}
    for name, method in methods.items():
        start = time.process_time()
        chosen, predictions = method()
        scores |= judge(name, chosen, p)
        scores[name, "squared error"] = np.mean((predictions - truth) ** 2)
        scores[name, "seconds"] = time.process_time() - start
    return scores


def resampling(rng: np.random.Generator, family: str, p: int) -> Scores:
    X, y = generate(rng, family, p)
    copies, search, real = imputer(rng).fit_transform(X, y), selector(family), real_columns(p)
    bootstraps = rng.integers(ROWS, size=(10, ROWS))
    shares = {
        "all the rows": search.fit(copies, y).support_,
        "bootstrap": np.mean(
            [
                search.fit([c[rows] for c in copies.datasets], y[rows]).support_
                for rows in bootstraps
            ],
            axis=0,
        ),
    }
    for fraction in (0.5, 0.632):
        found = selection_stability(
            search, copies, y, n_resamples=10, fraction=fraction, random_state=rng
        )
        shares[f"{fraction:.0%} without replacement"] = found.selections.mean().to_numpy()
    scores: Scores = {}
    for name, share in shares.items():
        scores[name, "noise selected (%)"] = 100 * np.delete(share, real).mean()
        scores[name, "real selected (%)"] = 100 * share[real].mean()
    return scores


STUDIES: dict[str, tuple[Callable[..., Scores], int, list[tuple[Any, ...]]]] = {
    "fdr": (false_discoveries, 300, [(f, p) for p, f in product((40, 200), MODELS)]),
    "rivals": (rivals, 50, [("linear", 40, 0.15), ("linear", 40, 0.02)]),
    "resampling": (resampling, 50, [("linear", 40)]),
}


def replicate(study: Callable[..., Scores], seed: int, setting: tuple[Any, ...]) -> Scores:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every selection counts
        return study(np.random.default_rng([seed, setting[1]]), *setting)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for name in args.only:
        study, count, settings = STUDIES[name]
        count = max(round(args.scale * count), 2)
        for setting in settings:
            runs = pd.DataFrame(
                Parallel(args.jobs)(delayed(replicate)(study, i, setting) for i in range(count))
            )
            cells = runs.mean().map("{:.4g}".format) + runs.sem().map(" ({:.2g})".format)
            table = cells.set_axis(pd.MultiIndex.from_tuples(cells.index)).unstack(sort=False)
            print(
                f"\n{name}, {setting}, {count} replicates (standard errors)\n{table.to_string()}",
                flush=True,
            )


if __name__ == "__main__":
    main()

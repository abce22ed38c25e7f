"""How well does the selector choose, from an incomplete table?

    python examples/studies/selection_studies.py [--scale 1] [--only STUDY ...]

"fdr" measures the false discovery rate. "shortcuts" compares the selector with complete cases and
with a vote over imputations. "resampling" measures how often noise is selected in a resample.
"curves" tries nonlinear=True on y = a + 2|b| + cd. "missing" varies the model, the correlation and
which columns are incomplete, and counts false sets of rivals; --help has its options.
selection_benchmark.py has the comparison with other selectors.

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
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

from sksmi import MultipleImputer, PooledEstimator, StepwiseSMISelector
from sksmi.inference import selection_pvalues, selection_stability
from sksmi.models import CoxRegression

ROWS = 500
M = 10
RATE = 0.1
MODELS = {
    "linear": LinearRegression(),
    "logistic": LogisticRegression(C=np.inf),
    "poisson": PoissonRegressor(alpha=0),
    "cox": CoxRegression(),
}
SLOPES = {"linear": 0.25, "logistic": 0.55, "poisson": 0.18, "cox": 0.3}
"""They give a real column about the same evidence in each model."""
MISSING_SHARES = {"all": 0.15, "real": 0.4, "noise": 0.4}
"""Which columns are incomplete, and the share of their cells that is missing."""
Scores = dict[tuple[str, str], float]


def real_columns(p: int) -> np.ndarray:
    return np.linspace(3, p - 3, 5).astype(int)


def outcome(rng: np.random.Generator, family: str, eta: np.ndarray) -> np.ndarray:
    if family == "linear":
        return eta + rng.standard_normal(len(eta))
    if family == "logistic":
        return 1 * (rng.random(len(eta)) < special.expit(eta))
    if family == "poisson":
        return rng.poisson(np.exp(eta))
    event = rng.exponential(np.exp(-eta))
    end = rng.exponential(3, len(eta))
    return np.rec.fromarrays([event < end, np.minimum(event, end)], names="event,time")


def generate(
    rng: np.random.Generator,
    family: str,
    p: int,
    rows: int = ROWS,
    missing: float | np.ndarray = 0.15,
    neighbours: float = 0.5,
    strength: float = 1,
    blocks: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    correlation = neighbours ** np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    if blocks:  # of four columns, equally correlated; of 20 columns, each block has one real
        block = np.arange(p) // 4
        correlation = np.maximum(neighbours * np.equal.outer(block, block), np.eye(p))
    X = rng.standard_normal((rows, p)) @ np.linalg.cholesky(correlation).T
    y = outcome(rng, family, strength * SLOPES[family] * X[:, real_columns(p)].sum(axis=1))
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
    imputations = imputer(rng).fit_transform(X, y)
    controlled = selector(family, control="fdr", alpha=RATE).fit(imputations, y).selected_groups_
    fixed = selector(family).fit(imputations, y).selected_groups_
    return judge("FDR 10%", controlled, p) | judge("level 0.05", fixed, p)


def shortcuts(rng: np.random.Generator, family: str, p: int, missing: float) -> Scores:
    """Each method predicts the same complete new rows, so that only its model is judged."""
    (X, y) = generate(rng, family, p, missing=missing)
    (new, truth) = generate(rng, family, p, 5000, 0)
    model = MODELS[family]
    seed = int(rng.integers(2**31))

    def refit(data: Any, outcome: np.ndarray, chosen: Any) -> tuple[Any, np.ndarray]:
        chosen = list(chosen)
        if not chosen:
            return chosen, np.full(len(new), outcome.mean())
        part = data[:, chosen] if isinstance(data, np.ndarray) else data.select(chosen)
        return chosen, PooledEstimator(model).fit(part, outcome).predict(new[:, chosen])

    def ours(**options: Any) -> tuple[Any, np.ndarray]:
        imputations = imputer(np.random.default_rng(seed)).fit_transform(X, y)
        return refit(
            imputations, y, selector(family, **options).fit(imputations, y).selected_groups_
        )

    def complete_cases() -> tuple[Any, np.ndarray]:
        rows = ~np.isnan(X).any(axis=1)
        if rows.sum() < 3:
            return refit(X, y, [])
        return refit(X[rows], y[rows], selector(family).fit(X[rows], y[rows]).selected_groups_)

    def vote() -> tuple[Any, np.ndarray]:
        imputations = imputer(np.random.default_rng(seed)).fit_transform(X, y)
        votes = np.mean(
            [selector(family).fit(imputed, y).support_ for imputed in imputations.datasets], axis=0
        )
        return refit(imputations, y, np.flatnonzero(votes > 0.5))

    methods: dict[str, Callable[[], tuple[Any, np.ndarray]]] = {
        "sksmi, FDR 10%": lambda: ours(control="fdr", alpha=RATE),
        "sksmi, level 0.05": ours,
        "complete cases, stepwise": complete_cases,
        "majority vote over imputations": vote,
    }
    scores: Scores = {}
    for name, method in methods.items():
        start = time.process_time()
        chosen, predictions = method()
        scores |= judge(name, chosen, p)
        scores[name, "squared error"] = np.mean((predictions - truth) ** 2)
        scores[name, "seconds"] = time.process_time() - start
    return scores


def curves(rng: np.random.Generator, family: str, p: int, rows: int) -> Scores:
    """The columns are independent, and each lacks 15% of its cells, in the new rows too."""
    X = rng.standard_normal((rows + 4000, p))
    y = outcome(rng, family, X[:, 0] + 2 * np.abs(X[:, 1]) + X[:, 2] * X[:, 3])
    X[rng.random(X.shape) < 0.15] = np.nan
    real = np.arange(p) < 4
    imputations = imputer(rng).fit_transform(X[:rows], y[:rows])
    supports = {"the real columns": real}
    for name, nonlinear in (("linear terms", False), ("nonlinear=True", True)):
        search = selector(family, control="fdr", alpha=RATE, nonlinear=nonlinear)
        supports[name] = search.fit(imputations, y[:rows]).support_
    scores: Scores = {}
    for name, support in supports.items():
        boosting = HistGradientBoostingRegressor(random_state=0).fit(X[:rows, support], y[:rows])
        scores[name, "false (%)"] = 100 * np.mean(~real[support])
        scores[name, "found (%)"] = 100 * np.mean(support[real])
        scores[name, "boosting's R²"] = boosting.score(X[rows:, support], y[rows:])
    return scores


def resampling(rng: np.random.Generator, family: str, p: int) -> Scores:
    """Measure how often columns are selected on all rows, and in resamples of them."""
    X, y = generate(rng, family, p)
    imputations = imputer(rng).fit_transform(X, y)
    search = selector(family)
    real = real_columns(p)
    bootstraps = rng.integers(ROWS, size=(10, ROWS))
    shares = {
        "all the rows": search.fit(imputations, y).support_,
        "bootstrap": np.mean(
            [
                search.fit([c[rows] for c in imputations.datasets], y[rows]).support_
                for rows in bootstraps
            ],
            axis=0,
        ),
    }
    for fraction in (0.5, 0.632):
        stability = selection_stability(
            search, imputations, y, n_resamples=10, fraction=fraction, random_state=rng
        )
        shares[f"{fraction:.0%} without replacement"] = stability.selections.mean().to_numpy()
    scores: Scores = {}
    for name, share in shares.items():
        scores[name, "noise selected (%)"] = 100 * np.delete(share, real).mean()
        scores[name, "real selected (%)"] = 100 * share[real].mean()
    return scores


def missing_replicate(
    seed: int, row: int, setting: tuple[Any, ...], args: argparse.Namespace
) -> dict:
    """One replicate with 20 candidates, imputed once, compatibly with the analysis model.

    A set is a selected column with its rivals, and is false if none of them is real. "any noise"
    and "power" are those of `selection_pvalues` at 5%, and come from the first replicates only.
    """
    (family, neighbours, where, is_null) = setting
    p = 20
    rng = np.random.default_rng([seed, row])
    start = time.process_time()
    real = np.isin(np.arange(p), real_columns(p))
    missing = MISSING_SHARES[where] * {"all": real | ~real, "real": real, "noise": ~real}[where][1:]
    strength = 0 if is_null else args.strength
    X, y = generate(rng, family, p, ROWS, missing, neighbours, strength, args.blocks)
    real &= not is_null
    filler = imputer(rng).set_params(max_iter=args.rounds, model=MODELS[family])
    imputations = filler.fit_transform(X, y)
    search = selector(family, control="fdr", alpha=RATE)
    chosen = search.fit(imputations, y).selected_groups_
    sets = [[group, *rivals] for group, rivals in search.rivals_.items()]
    scores = {
        "false": 100 * np.sum(~real[chosen]) / max(len(chosen), 1),
        "found": np.nan if is_null else 20 * real[chosen].sum(),
        "false sets": 100 * sum(not real[members].any() for members in sets) / max(len(sets), 1),
        "set size": np.mean([len(members) for members in sets]) if sets else np.nan,
    }
    scores["seconds"] = time.process_time() - start
    if seed < args.scale * args.split_replicates:
        table = selection_pvalues(search, imputations, y, n_splits=args.splits, random_state=rng)
        significant = table["pvalue"].to_numpy() < 0.05
        scores["any noise"] = 100 * significant[~real].any()
        scores["power"] = np.nan if is_null else 20 * significant[real].sum()
        scores["split seconds"] = time.process_time() - start - scores["seconds"]
    return scores


def run_missing(args: argparse.Namespace) -> None:
    count = max(round(args.scale * args.replicates), 2)
    every = {}
    settings = [*product(args.models, args.correlations, args.missing, [False])]
    settings += [(family, 0.8, "all", True) for family in args.models if "all" in args.missing]
    print(f"\nmissing, {count} replicates, in % (standard errors)")
    with Parallel(args.jobs) as parallel:
        for number, setting in enumerate(settings):
            tasks = (
                delayed(quietly)(missing_replicate, i, number, setting, args) for i in range(count)
            )
            family, neighbours, where, is_null = setting
            name = f"{family} {neighbours} {where}" + (", global null" if is_null else "")
            runs = pd.DataFrame(parallel(tasks))
            for key in ["global null"] if is_null else [neighbours, f"{neighbours} {where}"]:
                every.setdefault(key, []).append(runs)
            print_row(name, runs)
    for key, results in every.items():
        print_row(f"all models, {key}", pd.concat(results))


def print_row(name: str, runs: pd.DataFrame) -> None:
    cells = (f"{c} {v.mean():.1f} ({v.sem():.1f})" for c, v in runs.items() if v.notna().any())
    print(f"{name:30}", " | ".join(cells), flush=True)


def quietly(study: Callable[..., dict], *arguments: Any) -> dict:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every selection counts
        return study(*arguments)


STUDIES: dict[str, tuple[Callable[..., Scores], int, list[tuple[Any, ...]]]] = {
    "fdr": (
        false_discoveries,
        300,
        [(f, p) for p, f in product((40, 200), ("linear", "logistic"))],
    ),
    "shortcuts": (shortcuts, 50, [("linear", 40, 0.15), ("linear", 40, 0.02)]),
    "curves": (curves, 50, [("linear", 20, 1000), ("linear", 20, 500)]),
    "resampling": (resampling, 50, [("linear", 40)]),
}


def replicate(study: Callable[..., Scores], seed: int, setting: tuple[Any, ...]) -> Scores:
    return quietly(study, np.random.default_rng([seed, setting[1]]), *setting)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scale", type=float, default=1, help="multiplies the replicates")
    parser.add_argument(
        "--only", nargs="+", choices=[*STUDIES, "missing"], default=[*STUDIES, "missing"]
    )
    parser.add_argument("--jobs", type=int, default=-1)
    add = parser.add_argument_group("missing").add_argument
    add("--replicates", type=int, default=30, help="of each row")
    add("--split-replicates", type=int, default=12, help="those that also run selection_pvalues")
    add("--splits", type=int, default=7)
    add("--rounds", type=int, default=3, help="the imputer's max_iter")
    add("--strength", type=float, default=2, help="multiplies the slopes; the linear one is 0.25")
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--correlations", nargs="+", type=float, default=[0.5, 0.8, 0.95])
    add("--blocks", action="store_true", help="correlate blocks of four, in place of neighbours")
    add("--missing", nargs="+", choices=MISSING_SHARES, default=list(MISSING_SHARES))
    args = parser.parse_args()
    for name in args.only:
        if name == "missing":
            run_missing(args)
            continue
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

"""Is the whole path right, from an incomplete table to a p-value or an interval?

    python examples/studies/imputer_calibration.py STUDY ... [--replicates 1000] [--only NAME ...]

linear    false positives with additive linear and logistic models (imputer_scenarios.py)
coverage  bias and coverage where the imputer needs the analysis model (model_scenarios.py)
size      false positives in such models
clusters  false positives with 40 clusters of 25 rows (cluster_scenarios.py)
rivals    R's mice, smcfcs and jomo on a few of those scenarios; it needs Rscript
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import cluster_scenarios
import imputer_scenarios
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from model_scenarios import COVERAGE, EFFECTS, MODELS, SIZE
from sklearn.base import clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sksmi import Imputations, MultipleImputer, PooledEstimator, StackedMITest, inference
from sksmi.devices import LikelihoodRatio
from sksmi.exceptions import ImputationWarning

RIVALS = {
    "linear-product": ["mice", "smcfcs"],
    "poisson": ["mice", "smcfcs"],
    "cox-skewed": ["mice", "smcfcs"],
    "missing-y": ["jomo"],
    "row-column": ["jomo"],
}
Rows = Iterator[list[str]]


def stream(name: str, seed: int) -> np.random.Generator:
    return np.random.default_rng([*name.encode(), seed])


def linear_replicate(name: str, seed: int, stock: bool) -> list[float]:
    """Return the p-values of the adaptive test, the paper's, and the stock sampler's."""
    scenarios = imputer_scenarios.SCENARIOS
    X, y = scenarios[name](np.random.default_rng([list(scenarios).index(name), seed]))
    model = MODELS["logistic" if name.startswith("logistic") else "linear"]
    analysed = [column for column in ("covariate", "real", "tested") if column in X]
    test = StackedMITest(model, LikelihoodRatio(["tested"]), random_state=seed)
    # Further iterations change nothing where only one column is incomplete.
    imputer = MultipleImputer(max_iter=10 if X.isna().any().sum() > 1 else 1, random_state=seed)
    imputations = imputer.fit_transform(X, y).select(analysed)
    pvalues = [
        clone(test).set_params(method=m).fit(imputations, y).pvalue_ for m in ("adaptive", "smi")
    ]
    if not stock:
        return [*pvalues, np.nan]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sampler = IterativeImputer(sample_posterior=True, skip_complete=True, max_iter=5)
        return [*pvalues, test.set_params(imputer=sampler).fit(X[analysed], y).pvalue_]


def judged(row: pd.Series, truth: float) -> list[float]:
    return [row["estimate"] - truth, row["std_error"], row["ci_low"] < truth < row["ci_high"]]


def coverage_replicate(name: str, seed: int, imputations: Imputations | None = None) -> list[float]:
    """Return the error, the standard error and whether the interval covers; then an effect's."""
    scenario = COVERAGE[name]
    imputer = MultipleImputer(5, random_state=seed)
    model = PooledEstimator(
        MODELS[scenario.family], formula=scenario.formula, cov=scenario.cov, imputer=imputer
    )
    data = scenario.table(stream(name, seed)) if imputations is None else imputations
    if name not in EFFECTS or imputations is not None:
        return judged(
            model.fit(data, **scenario.options).summary().loc[scenario.term], scenario.truth
        )
    imputations = imputer.set_params(model=model.estimator, formula=scenario.formula).fit_transform(
        data
    )
    options, truth = EFFECTS[name]
    effect = inference.effects(model, imputations, **options).iloc[-1]
    whole = scenario.table(stream(name, seed), complete=True)
    return coverage_replicate(name, seed, imputations) + judged(effect, truth(whole))


def size_replicate(name: str, seed: int) -> list[float]:
    scenario = SIZE[name]
    imputer = MultipleImputer(10, random_state=seed)
    options = {"method": "adaptive", "formula": scenario.formula, "imputer": imputer}
    test = StackedMITest(MODELS[scenario.family], LikelihoodRatio(scenario.term), **options)
    return [test.fit(scenario.table(stream(name, seed))).pvalue_]


def cluster_replicate(name: str, seed: int, imputations: Imputations | None = None) -> list[float]:
    """Return the p-values from the complete table and from the incomplete one."""
    whole, incomplete = cluster_scenarios.tables(name, stream(name, seed))
    test = cluster_scenarios.test(name).set_params(imputer=MultipleImputer(10, random_state=seed))
    return [
        test.fit(data).pvalue_
        for data in (whole, incomplete if imputations is None else imputations)
    ]


def watched(replicate: Callable[..., list[float]], *arguments: object) -> list[float]:
    """Add to a replicate's numbers whether the imputer warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = replicate(*arguments)
    return [*result, any(warning.category is ImputationWarning for warning in caught)]


def rate(pvalues: np.ndarray) -> str:
    known = pvalues[~np.isnan(pvalues)]
    return f"{100 * np.mean(known < 0.05):.1f}" if known.size else ""


def accuracy(errors: np.ndarray, sizes: np.ndarray, covers: np.ndarray) -> list[str]:
    bias = errors.mean()
    return [f"{bias:+.3f}", f"{bias / sizes.mean():+.2f}", f"{100 * covers.mean():.1f}"]


class Studies:
    def __init__(self, args: argparse.Namespace) -> None:
        self._args = args

    def _run(
        self, names: object, replicate: Callable[..., list[float]], *extra: Callable[[int], object]
    ) -> Iterator[tuple[str, np.ndarray]]:
        for name in (name for name in names if name in (self._args.only or names)):
            seeds = range(self._args.replicates)
            tasks = (delayed(watched)(replicate, name, i, *(f(i) for f in extra)) for i in seeds)
            yield name, np.transpose(Parallel(self._args.jobs)(tasks))

    def linear(self) -> Rows:
        yield ["scenario", "adaptive", "the paper's", "stock sampler", "warned"]
        stock = self._args.stock_replicates
        for name, results in self._run(imputer_scenarios.SCENARIOS, linear_replicate, stock.__gt__):
            yield [name, *map(rate, results[:3]), f"{results[-1].mean():.1%}"]

    def coverage(self) -> Rows:
        yield ["scenario", "bias", "in standard errors", "coverage", "warned"]
        for name, results in self._run(COVERAGE, coverage_replicate):
            yield [name, *accuracy(*results[:3]), f"{results[-1].mean():.1%}"]
            if name in EFFECTS:
                yield [f"{name}: its effect", *accuracy(*results[3:6]), ""]

    def size(self) -> Rows:
        yield ["scenario", "adaptive", "warned"]
        for name, results in self._run(SIZE, size_replicate):
            yield [name, rate(results[0]), f"{results[-1].mean():.1%}"]

    def clusters(self) -> Rows:
        yield ["scenario", "complete table", "incomplete table", "warned"]
        for name, results in self._run(cluster_scenarios.NAMES, cluster_replicate):
            yield [name, *map(rate, results[:2]), f"{results[-1].mean():.1%}"]

    def rivals(self) -> Rows:
        """Yield the rows of the table that compares imputers."""
        yield [
            "scenario",
            "imputer",
            "bias, in standard errors, coverage; or size, complete and incomplete",
            "seconds",
        ]
        seeds = range(self._args.rival_replicates)
        for name in (name for name in RIVALS if name in (self._args.only or RIVALS)):
            is_model = name in COVERAGE
            replicate = coverage_replicate if is_model else cluster_replicate
            tables = [
                COVERAGE[name].table(stream(name, i))
                if is_model
                else cluster_scenarios.tables(name, stream(name, i))[1]
                for i in seeds
            ]
            for rival in ["sksmi", *RIVALS[name]]:
                start = time.process_time()
                imputations, seconds = (
                    ([None] * len(seeds), 0) if rival == "sksmi" else in_r(rival, name, tables)
                )
                results = np.transpose([watched(replicate, name, i, imputations[i]) for i in seeds])
                seconds = seconds or (time.process_time() - start) / len(seeds)
                cells = accuracy(*results[:3]) if is_model else map(rate, results[:2])
                yield [name, rival, ", ".join(cells), f"{seconds:.2f}"]


def in_r(rival: str, name: str, tables: list[pd.DataFrame]) -> tuple[list[Imputations], float]:
    """Return R's imputations of each table, and its mean seconds."""
    scenario = COVERAGE.get(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "tables.csv")
        (1 * pd.concat(tables, keys=range(len(tables)), names=["table", None])).reset_index(
            0
        ).to_csv(path, index=False)
        script = Path(__file__).with_name("imputer_rivals.R")
        model = [scenario.family, scenario.formula] if scenario else []
        run = subprocess.run(
            ["Rscript", script, rival, path, *model], capture_output=True, text=True, check=True
        )
        parts = pd.read_csv(path).groupby("table")
    return [Imputations.from_long(part.drop(columns="table")) for _, part in parts], float(
        run.stdout.split()[-1]
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("studies", nargs="*", default=["linear", "coverage", "size", "clusters"])
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--stock-replicates", type=int, default=0, help="of scikit-learn's sampler")
    parser.add_argument("--rival-replicates", type=int, default=100)
    parser.add_argument("--only", nargs="+", help="names of scenarios")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for study in args.studies:
        print(f"\n## {study}: rates in %, at nominal 5% or 95%\n")
        for i, row in enumerate(getattr(Studies(args), study)()):
            print(f"| {' | '.join(row)} |", flush=True)
            if i == 0:
                print("|---" * len(row) + "|")


if __name__ == "__main__":
    main()

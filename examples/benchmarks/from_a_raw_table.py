"""Time feature selection from a table with missing values, and serving the fitted pipeline.

    python examples/benchmarks/from_a_raw_table.py [FOLDER] [--quick] [--only SECTION ...]

FOLDER holds support.csv.gz and ames.csv.gz; without it, their rows are left out. Times are
processor seconds on one thread, and ours include imputing. RFECV and the lasso get medians and
one-hot categories, and choose their size by five-fold cross-validation. The section "scale" takes
several minutes and 4 GB, and runs only if it is named.
"""

import argparse
import pickle
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats
from sklearn.base import BaseEstimator
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.datasets import load_breast_cancer
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.feature_selection import RFECV
from sklearn.impute import IterativeImputer, SimpleImputer
from sklearn.linear_model import (
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
)
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from sksmi import StepwiseFDRSelector

Problem = tuple[pd.DataFrame, pd.Series]


def seconds(task: Callable[[], object]) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def hide(X: pd.DataFrame, share: float) -> pd.DataFrame:
    return X.mask(np.random.default_rng(0).random(X.shape) < share)


def simulate(n_rows: int, n_columns: int) -> Problem:
    """Return correlated columns, of which ten bear on a binary y, with 5% of the cells missing."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n_rows, n_columns))
    X += rng.normal(0, 0.5, size=(n_rows, 1))
    log_odds = (X[:, 0:10:2].sum(axis=1) - X[:, 1:10:2].sum(axis=1)) / 2
    y = pd.Series(rng.binomial(1, special.expit(log_odds)))
    return hide(pd.DataFrame(X).add_prefix("x"), 0.05), y


def load_support(folder: Path) -> Problem:
    X = pd.read_csv(folder / "support.csv.gz").drop(columns=["d.time", "death"])
    return X, X.pop("hospdead")


def problems(folder: Path | None, quick: bool) -> Iterator[tuple[str, Problem]]:
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    yield "breast cancer", (hide(X, 0.1), y)
    if quick:
        return
    if folder:
        yield "SUPPORT", load_support(folder)
        X = pd.read_csv(folder / "ames.csv.gz").drop(columns=["Order", "PID"])
        y = np.log(X.pop("SalePrice"))
        yield "Ames", (X, y)
        yield "Ames, every category incomplete", (hide(X, 0.05), y)
    yield "wide", simulate(2000, 1000)
    yield "tall", simulate(100_000, 30)


def coded(*steps_for_numbers: BaseEstimator) -> ColumnTransformer:
    """Scale the numbers, after some other steps, and make dummies of the rest."""
    numbers = make_pipeline(*steps_for_numbers, StandardScaler())
    return ColumnTransformer(
        [("numbers", numbers, make_column_selector(dtype_include="number"))],
        remainder=OneHotEncoder(sparse_output=False, handle_unknown="ignore"),
    )


def selection(folder: Path | None, quick: bool) -> None:
    """Time the selector and scikit-learn's on each incomplete table."""
    rows = {}
    for name, (X, y) in problems(folder, quick):
        is_binary = y.nunique() == 2
        model = LogisticRegression() if is_binary else Ridge()
        rfecv = RFECV(model, step=max(X.shape[1] // 100, 1))
        lasso = LogisticRegressionCV(penalty="l1", solver="liblinear") if is_binary else LassoCV()
        medians = coded(SimpleImputer(strategy="median"))
        selectors = {
            "sksmi": StepwiseFDRSelector(random_state=0),
            "RFECV": make_pipeline(medians, rfecv),
            "lasso": make_pipeline(medians, lasso),
        }
        rows[f"{name}, {len(X):,} × {X.shape[1]:,}"] = {
            label: seconds(partial(selector.fit, X, y)) for label, selector in selectors.items()
        }
    times = pd.DataFrame(rows).T
    print(times.round(1))
    for peer in ("RFECV", "lasso"):
        print(
            f"Our time over {peer}'s, geometric mean: {stats.gmean(times.sksmi / times[peer]):.2f}"
        )


def serving(folder: Path | None, quick: bool) -> None:
    """Time the prediction of incomplete rows by two fitted pipelines."""
    X, y = load_support(folder) if folder and not quick else simulate(500, 12)
    X_train, X_test, y_train, y_test = train_test_split(X, y, random_state=0)
    selector = StepwiseFDRSelector(random_state=0)
    pipelines = {
        "sksmi": make_pipeline(selector, coded(), LogisticRegression()),
        "IterativeImputer": make_pipeline(coded(IterativeImputer()), LogisticRegression()),
    }
    incomplete = X_test[X_test.isna().any(axis=1)]
    single_rows = [incomplete.iloc[[row]] for row in range(30)]
    for label, pipeline in pipelines.items():
        pipeline.fit(X_train, y_train)
        auc = roc_auc_score(y_test, pipeline.predict_proba(X_test)[:, 1])
        latency = np.median([seconds(partial(pipeline.predict, row)) for row in single_rows])
        kilobytes = len(pickle.dumps(pipeline)) / 1000
        print(f"{label}: AUC {auc:.4f}, pickle {kilobytes:.0f} kB, one row {1000 * latency:.1f} ms")


def scale(folder: Path | None, quick: bool) -> None:
    """Memory is the peak of what NumPy and Python allocate beyond the input."""
    shapes = [(100_000, 20), (1_000_000, 20), (2000, 300), (2000, 3000)]
    for shape in [(300, 12)] if quick else shapes:
        fit = partial(StepwiseFDRSelector(random_state=0).fit, *simulate(*shape))
        elapsed = seconds(fit)
        tracemalloc.start()
        fit()
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        print(f"{shape[0]:,} × {shape[1]:,}: {elapsed:.1f} s, {megabytes:,.0f} MB", flush=True)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (selection, serving, scale)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--quick", action="store_true", help="tiny data, to see that it runs")
    parser.add_argument("--only", nargs="+", choices=sections, default=["selection", "serving"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for name in options.only:
            sections[name](options.folder, options.quick)

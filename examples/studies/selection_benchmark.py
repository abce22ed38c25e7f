"""The selector beside the lasso, RFECV, sequential selection and Boruta.

    python examples/studies/selection_benchmark.py [--support SUPPORT] [--replicates 5] [--quick]

Each method chooses columns of an incomplete table. One kind of model is then fitted to its choice,
and scored on new rows, incomplete too. The other methods need a complete table, and get
medians. Boruta is left out unless its package is installed (pip install Boruta).

"linear" has 500 rows of 40 columns, with neighbours correlated 0.5, and five real. "curved" has
1,000 rows of 20 columns, with y = a + 2|b| + cd and noise, and is scored by gradient boosting. Both
lack 15% of their cells. SUPPORT is the baseline table of that study (Vanderbilt University's
Department of Biostatistics) as a CSV file. It gets ten columns of noise, which are the only ones
known to be false, and 2,000 training rows. There every method may use missingness indicators.

"stability" is the mean overlap of two choices: the columns in both, over those in either.
"seconds" is the processor time to choose, on one thread, imputation included.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from selection_studies import generate, real_columns
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import (
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.feature_selection import RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.linear_model import (
    LassoCV,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
)
from sklearn.metrics import get_scorer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from sksmi import MultipleImputer, StepwiseSMISelector


@dataclass
class Problem:
    X: pd.DataFrame
    y: np.ndarray
    training: int
    """The first rows are for choosing and fitting, and the rest for scoring."""
    noise: list[str]
    model: BaseEstimator
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def scoring(self) -> str:
        return "roc_auc" if is_classifier(self.model) else "r2"

    @property
    def sample(self) -> tuple[pd.DataFrame, np.ndarray]:
        return self.X[: self.training], self.y[: self.training]

    def score(self, table: pd.DataFrame) -> float:
        coding = make_column_transformer(
            (StandardScaler(), make_column_selector(dtype_include="number")),
            remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
        )
        n = self.training
        model = make_pipeline(coding, clone(self.model))
        return get_scorer(self.scoring)(model.fit(table[:n], self.y[:n]), table[n:], self.y[n:])


def linear(rng: np.random.Generator, p: int = 40, n: int = 500) -> Problem:
    X, y = generate(rng, "linear", p, n + 2000)
    X = pd.DataFrame(X).add_prefix("x")
    return Problem(X, y, n, list(X.columns.delete(real_columns(p))), LinearRegression())


def curved(rng: np.random.Generator) -> Problem:
    X = pd.DataFrame(rng.standard_normal((3000, 20))).add_prefix("x")
    y = (X.x0 + 2 * X.x1.abs() + X.x2 * X.x3).to_numpy() + rng.standard_normal(len(X))
    X = X.mask(rng.random(X.shape) < 0.15)
    model = HistGradientBoostingRegressor(random_state=0)
    # Boosting takes missing values as they are, so nothing need fill them.
    return Problem(X, y, 1000, list(X)[4:], model, {"nonlinear": True, "output": "columns"})


def support(path: str, rng: np.random.Generator) -> Problem:
    table = pd.read_csv(path).sample(frac=1, random_state=rng, ignore_index=True)
    noise = {f"noise{j}": rng.standard_normal(len(table)) for j in range(10)}
    X = table.drop(columns=["hospdead", "death", "d.time"]).assign(**noise)
    model = LogisticRegression(solver="newton-cholesky")
    y = table["hospdead"].to_numpy()
    return Problem(X, y, 2000, list(noise), model, {"add_indicator": True})


Choice = tuple[set[str], Callable[[], pd.DataFrame]]
"""The chosen columns of X, and how to make the table of all rows for the model."""


def ours(problem: Problem) -> Choice:
    selector = StepwiseSMISelector(
        LogisticRegression(C=np.inf) if is_classifier(problem.model) else LinearRegression(),
        "score",
        method="adaptive",
        control="fdr",
        alpha=0.1,
        imputer=MultipleImputer(10),
        random_state=0,
        **{"output": "mean", **problem.options},
    ).fit(*problem.sample)
    return set(problem.X.columns[selector.support_]), lambda: selector.transform(problem.X)


def after_medians(selector: BaseEstimator, problem: Problem) -> Choice:
    """Choose among numbers, dummies and indicators. A column counts if any part of it is chosen."""
    (X, y) = problem.sample
    parts = {}
    for name, column in problem.X.items():
        if pd.api.types.is_numeric_dtype(column):
            coded = column.fillna(X[name].median()).to_frame()
        else:
            coded = pd.get_dummies(column, drop_first=True)
        has_indicator = problem.options.get("add_indicator") and X[name].isna().any()
        parts[name] = coded.assign(missing=column.isna()) if has_indicator else coded
    table = pd.concat(parts, axis=1).astype(float)
    selector.fit(StandardScaler().fit_transform(table[: len(X)]), y)
    mask = selector.support_ if hasattr(selector, "support_") else selector.get_support()
    names = list(table.columns[mask].unique(level=0))
    if problem.options.get("output") == "columns":
        return set(names), lambda: problem.X[names]
    return set(names), lambda: table.loc[:, mask].set_axis(range(mask.sum()), axis=1)


def methods(problem: Problem) -> Iterator[tuple[str, Callable[[Problem], Choice]]]:
    """Yield the name and the function of each way to select columns."""
    if is_classifier(problem.model):
        model = problem.model
        forest = RandomForestClassifier(max_depth=5)
        lasso = LogisticRegressionCV(
            Cs=np.logspace(-2, 0, 7), penalty="l1", solver="liblinear", scoring="neg_log_loss"
        )
    else:
        model = LinearRegression()
        forest = RandomForestRegressor(max_depth=5, max_features=1 / 3)
        lasso = LassoCV()
    others = {
        "lasso": SelectFromModel(lasso, threshold=1e-9),
        "RFECV": RFECV(model, scoring=problem.scoring),
        "sequential": SequentialFeatureSelector(model, tol=0.001, scoring=problem.scoring, cv=3),
    }
    if find_spec("boruta"):
        from boruta import BorutaPy

        others["Boruta"] = BorutaPy(forest, n_estimators=50, max_iter=30, random_state=0)
    yield "sksmi", ours
    for name, selector in others.items():
        yield name, partial(after_medians, selector)


def compare(make: Callable[[np.random.Generator], Problem], replicates: int) -> pd.DataFrame:
    """Run every method on the same simulated problems, and tabulate the results."""
    rows = []
    choices = {}
    for seed in range(replicates):
        problem = make(np.random.default_rng(seed))
        for name, method in methods(problem):
            start = time.process_time()
            chosen, table = method(problem)
            seconds = time.process_time() - start
            false = len(chosen.intersection(problem.noise))
            score = problem.score(table()) if chosen else 0.5 * is_classifier(problem.model)
            rows.append((name, score, len(chosen), false, seconds))
            choices.setdefault(name, []).append(chosen)
    columns = ["method", problem.scoring, "columns", "false", "seconds"]
    means = pd.DataFrame(rows, columns=columns).groupby("method", sort=False).mean()
    overlaps = [
        np.mean([len(a & b) / max(len(a | b), 1) for a, b in combinations(choice, 2)])
        for choice in choices.values()
    ]
    means.insert(3, "stability", overlaps)
    return means


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--support", help="the path of the SUPPORT table")
    parser.add_argument("--replicates", type=int, default=5, help="at least two")
    parser.add_argument("--quick", action="store_true", help="one small problem, twice")
    args = parser.parse_args()
    problems = {"linear": linear, "curved": curved}
    if args.quick:
        problems = {"linear": partial(linear, p=10, n=300)}
        args.replicates = 2
    elif args.support:
        problems["SUPPORT"] = partial(support, args.support)
    warnings.simplefilter("ignore")  # every selection counts
    with threadpool_limits(1):
        for name, make in problems.items():
            table = compare(make, max(args.replicates, 2)).round(4)
            print(f"\n{name}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()

"""False discoveries and power of selectors, on real features with a planted outcome.

Run: python real_features.py FOLDER [--tables ...] [--outcomes ...] [--selectors ...] [--heavy]

FOLDER holds ames.csv.gz, support.csv.gz and census1994.csv.gz. Without it, only scikit-learn's
breast cancer table and simulated normal features are used.

A replicate samples 2,000 rows, and draws y once from no column and once from five. Each of the five
would have a z statistic of about 6 if it were complete and independent of the others. Then 10% of
all cells are hidden. With --heavy, about 35% of the cells of the five columns and of five others
are hidden instead, more often where y is high. A selected column counts as false unless it is one
of the five, or is correlated above 0.5 with one of them that was missed.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from sklearn.base import BaseEstimator, is_classifier
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.feature_selection import RFECV
from sklearn.linear_model import (
    LassoCV,
    LinearRegression,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    Ridge,
)

from sksmi import MultipleImputer, StepwiseFDRSelector, StepwiseSMISelector
from sksmi.models import CoxRegression, OrdinalRegression

N_REAL = 5
ROWS_PER_PATIENT = 10
FILES = {
    "support": ("support.csv.gz", ["hospdead", "d.time", "death"]),
    "census": ("census1994.csv.gz", ["high_income"]),
    "ames": ("ames.csv.gz", ["Order", "PID", "SalePrice"]),
}
LOGISTIC = LogisticRegression(C=np.inf)


@cache
def load(name: str, folder: Path | None) -> pd.DataFrame:
    if name == "cancer":
        return load_breast_cancer(as_frame=True).data
    if name == "normal":
        rng = np.random.default_rng(0)
        X = rng.normal(size=(50_000, 30)) + 0.5 * rng.normal(size=(50_000, 1))
        return pd.DataFrame(X).add_prefix("x")
    file, outcomes = FILES[name]
    return pd.read_csv(folder / file).drop(columns=outcomes)


@dataclass
class Outcome:
    y: np.ndarray
    model: BaseEstimator
    fit_params: dict[str, np.ndarray] = field(default_factory=dict)


def draw_events(signal: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    log_odds = signal / np.sqrt(share * (1 - share))
    intercept = optimize.brentq(lambda a: special.expit(a + log_odds).mean() - share, -60, 60)
    return rng.binomial(1, special.expit(intercept + log_odds))


def draw_outcome(
    kind: str, signal: np.ndarray, other: np.ndarray, rng: np.random.Generator
) -> Outcome:
    """Draw y, given a signal in units of the noise, and an ``other`` standardised column."""
    n = len(signal)
    match kind:
        case "normal":
            return Outcome(signal + rng.normal(size=n), LinearRegression())
        case "uneven":  # skewed errors, whose spread grows with a column
            errors = (rng.gamma(2, size=n) - 2) * np.exp(other.clip(-2, 2) / 2)
            return Outcome(signal + errors / errors.std(), LinearRegression())
        case "binary":
            return Outcome(draw_events(signal, 0.3, rng), LOGISTIC)
        case "rare":
            return Outcome(draw_events(signal, max(0.02, 30 / n), rng), LOGISTIC)
        case "counts":  # with about three times the Poisson variance
            mean = 2 * np.exp(1.2 * signal)
            return Outcome(rng.geometric(1 / (1 + mean)) - 1, PoissonRegressor(alpha=0))
        case "clustered":  # half of the noise is the patient's
            patient = np.arange(n) // ROWS_PER_PATIENT
            noise = rng.normal(size=n) + rng.normal(size=n)[patient]
            return Outcome(3 * signal + noise, LinearRegression(), {"groups": patient})
        case "weighted":  # unequal weights, and three times as large for rows without the event
            y = draw_events(1.3 * signal, 0.3, rng)
            weights = rng.lognormal(0, 0.7, n) * np.where(y, 1, 3)
            return Outcome(y, LOGISTIC, {"sample_weight": weights})
        case "cox":
            time = rng.exponential(np.exp(-1.4 * signal))
            end = rng.exponential(size=n)
            y = np.rec.fromarrays([time < end, np.minimum(time, end)], names=["event", "time"])
            return Outcome(np.asarray(y), CoxRegression())
        case "ordinal":
            y = np.digitize(1.8 * signal + rng.logistic(size=n), [-1, 0.5, 2.5])
            return Outcome(y, OrdinalRegression())
        case "multinomial":
            utilities = np.outer(signal, [0, 1.5, -1.5]) + rng.gumbel([1, 0, -0.5], size=(n, 3))
            return Outcome(utilities.argmax(axis=1), LOGISTIC)
    raise ValueError(f"No outcome is called {kind!r}.")


def sample_rows(table: pd.DataFrame, kind: str, rows: int, rng: np.random.Generator):
    """Sample rows. If they are clustered, every second column is constant within a patient."""
    X = table.iloc[rng.permutation(len(table))[:rows]].reset_index(drop=True)
    if kind == "clustered":
        first_visits = X.iloc[X.index - X.index % ROWS_PER_PATIENT].reset_index(drop=True)
        X[X.columns[::2]] = first_visits[X.columns[::2]]
    return X.loc[:, (X.nunique() > 1) & (X.isna().mean() < 0.98)]


def hide_heavily(X: pd.DataFrame, y: np.ndarray, real: list[str], rng: np.random.Generator):
    percentile = stats.rankdata(y["time"] if y.dtype.names else y) / len(y)
    chance = special.expit(2.5 * percentile - 1.95)
    hidden = X.copy()
    for name in dict.fromkeys([*real, *rng.choice(X.columns, N_REAL, replace=False)]):
        hidden[name] = X[name].mask(rng.random(len(X)) < chance)
    return hidden


def select_by_fdr(X: pd.DataFrame, outcome: Outcome, seed: int) -> list[str]:
    selector = StepwiseFDRSelector(outcome.model, output="columns", random_state=seed)
    return selector.fit(X, outcome.y, **outcome.fit_params).selected_groups_


def select_by_likelihood_ratio(X: pd.DataFrame, outcome: Outcome, seed: int) -> list[str]:
    selector = StepwiseSMISelector(
        outcome.model,
        method="adaptive",
        control="fdr",
        alpha=0.1,
        imputer=MultipleImputer(10, max_iter=3, balance=False),
        random_state=seed,
    )
    return selector.fit(X, outcome.y).selected_groups_


def on_coded_columns(support: Callable[[np.ndarray, np.ndarray, bool, int], np.ndarray]):
    """Give a selector medians and one-hot categories. A column is selected if any part of it is."""

    def select(X: pd.DataFrame, outcome: Outcome, seed: int) -> list[str]:
        parts = {}
        for name, column in X.items():
            if pd.api.types.is_numeric_dtype(column):
                parts[name] = (
                    (column.fillna(column.median()) - column.mean()) / column.std()
                ).to_frame()
            else:
                parts[name] = pd.get_dummies(column.fillna("missing"))
        coded = pd.concat(parts, axis=1).astype(float).fillna(0)
        mask = support(coded.to_numpy(), outcome.y, is_classifier(outcome.model), seed)
        return list(coded.columns.get_level_values(0)[mask].unique())

    return select


def lasso(X: np.ndarray, y: np.ndarray, has_classes: bool, seed: int) -> np.ndarray:
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-2.5, 0.5, 10), penalty="l1", solver="liblinear", scoring="neg_log_loss"
    )
    return (logistic if has_classes else LassoCV()).fit(X, y).coef_.ravel() != 0


def rfecv(X: np.ndarray, y: np.ndarray, has_classes: bool, seed: int) -> np.ndarray:
    model = LogisticRegression() if has_classes else Ridge()
    scoring = "neg_log_loss" if has_classes else "r2"
    return RFECV(model, step=max(X.shape[1] // 40, 1), scoring=scoring).fit(X, y).support_


def boruta(X: np.ndarray, y: np.ndarray, has_classes: bool, seed: int) -> np.ndarray:
    from boruta import BorutaPy

    forest_class = RandomForestClassifier if has_classes else RandomForestRegressor
    forest = forest_class(max_depth=5, max_features="sqrt")
    return BorutaPy(forest, n_estimators=50, max_iter=30, random_state=seed).fit(X, y).support_


SELECTORS = {
    "fdr": select_by_fdr,
    "lr": select_by_likelihood_ratio,
    "lasso": on_coded_columns(lasso),
    "rfecv": on_coded_columns(rfecv),
    "boruta": on_coded_columns(boruta),
}


def stands_in(column: pd.Series, missed: pd.DataFrame) -> bool:
    """Return True if a column is correlated above 0.5 with a real one that was missed."""
    for _, real in missed.items():
        is_number = pd.api.types.is_numeric_dtype(column)
        predicted = column if is_number else real.groupby(column).transform("mean")
        if abs(predicted.corr(real)) > 0.5:
            return True
    return False


def replicate(
    table: pd.DataFrame, kind: str, selector: str, seed: int, options: argparse.Namespace
) -> dict[str, float]:
    """Return whether pure noise selects anything; and then the false share and the power."""
    rng = np.random.default_rng([seed, *kind.encode()])
    X = sample_rows(table, kind, options.rows, rng)
    numbers = X.select_dtypes("number").dropna(axis=1).apply(stats.zscore)
    numbers = numbers.loc[:, numbers.abs().max() < 8]

    def select(real: list[str]) -> list[str]:
        slopes = rng.choice([-1, 1], len(real)) * options.signal / np.sqrt(len(X))
        other = numbers[rng.choice(numbers.columns)].to_numpy()
        outcome = draw_outcome(kind, numbers[real].to_numpy() @ slopes, other, rng)
        if options.heavy:
            incomplete = hide_heavily(X, outcome.y, real, rng)
        else:
            incomplete = X.mask(rng.random(X.shape) < 0.1)
        return SELECTORS[selector](incomplete, outcome, seed)

    from_noise = select([])
    real = list(rng.permutation(numbers.columns)[:N_REAL])
    selected = select(real)
    missed = X[[name for name in real if name not in selected]]
    false = [name for name in selected if name not in real and not stands_in(X[name], missed)]
    return {
        "noise": float(bool(from_noise)),
        "false": len(false) / max(len(selected), 1),
        "power": 1 - missed.shape[1] / len(real),
    }


def parse(arguments: list[str] | None = None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--tables", nargs="+", choices=[*FILES, "cancer", "normal"])
    parser.add_argument(
        "--outcomes",
        nargs="+",
        default=["normal", "uneven", "binary", "rare", "counts"],
        help="also: clustered, weighted, cox, ordinal, multinomial",
    )
    parser.add_argument("--selectors", nargs="+", choices=SELECTORS, default=["fdr"])
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--signal", type=float, default=6.0, help="the z of a real column")
    parser.add_argument("--heavy", action="store_true")
    return parser.parse_args(arguments)


if __name__ == "__main__":
    options = parse()
    warnings.simplefilter("ignore")
    tables = options.tables or ([*FILES, "cancer"] if options.folder else ["cancer"])
    runs = product(options.selectors, tables, options.outcomes, range(options.replicates))
    results = pd.DataFrame.from_dict(
        {
            (selector, name, kind, seed): replicate(
                load(name, options.folder), kind, selector, seed, options
            )
            for selector, name, kind, seed in runs
        },
        orient="index",
    ).rename_axis(["selector", "table", "outcome", "seed"])
    for levels in (["selector", "table"], ["selector", "outcome"], ["selector"]):
        print(results.groupby(levels, sort=False).mean().round(3), end="\n\n")

"""Does multiple imputation pay for prediction? Accuracy and time on two real tables.

    python examples/studies/real_tables.py AMES SUPPORT

AMES is Dean De Cock's Ames housing table (Journal of Statistics Education, 2011), and SUPPORT the
baseline table of the SUPPORT study (Vanderbilt University's Department of Biostatistics), each as
a CSV file. Every pipeline runs on one thread, on the same random splits of 75% and 25%.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import ShuffleSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from sksmi import MultipleImputer, PooledEstimator


def read(path: str, outcome: str, others: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    X = pd.read_csv(path).drop(columns=others)
    X = X.astype(dict.fromkeys(X.select_dtypes(exclude="number"), "category"))
    return X.drop(columns=outcome), X[outcome]


def coded(model: BaseEstimator, *first: BaseEstimator) -> Pipeline:
    """Scale the numbers, and give each label a dummy; a missing label is a level of its own."""
    columns = make_column_transformer(
        (make_pipeline(*first, StandardScaler()), make_column_selector(dtype_include="number")),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    return make_pipeline(columns, model)


def pipelines(model: BaseEstimator, boosting: BaseEstimator) -> Iterator[tuple[str, BaseEstimator]]:
    yield (
        "medians and indicators",
        coded(model, SimpleImputer(strategy="median", add_indicator=True)),
    )
    yield "gradient boosting", boosting
    for name, add in (("sksmi", False), ("sksmi with indicators", True)):
        imputer = MultipleImputer(5, add_indicator=add, random_state=0)
        yield name, make_pipeline(imputer, PooledEstimator(coded(model)))


def compare(
    X: pd.DataFrame, y: pd.Series, scoring: str, splits: int, *models: BaseEstimator
) -> None:
    for name, pipeline in pipelines(*models):
        results = []
        for train, test in ShuffleSplit(splits, test_size=0.25, random_state=0).split(X):
            start = time.process_time()
            fitted = clone(pipeline).fit(X.iloc[train], y.iloc[train])
            score = get_scorer(scoring)(fitted, X.iloc[test], y.iloc[test])
            results.append([abs(score), time.process_time() - start])
        score, seconds = np.mean(results, axis=0)
        print(f"| {name} | {score:.4f} | {seconds:.2f} s |", flush=True)


def imputing_cost(X: pd.DataFrame, y: pd.Series) -> None:
    """Print the time that imputing takes, as a multiple of one boosting fit."""

    def seconds(estimator: BaseEstimator) -> float:
        start = time.process_time()
        estimator.fit(X, y)
        return time.process_time() - start

    turns = [
        [seconds(MultipleImputer(5, random_state=i)), seconds(HistGradientBoostingRegressor())]
        for i in range(3)
    ]
    ours, boosting = np.median(turns, axis=0)
    print(
        f"Five imputations take {ours:.1f} s: "
        f"{ours / boosting:.1f} boosting fits of {boosting:.2f} s."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("ames")
    parser.add_argument("support")
    parser.add_argument("--splits", type=int, default=5)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "Column .* (is missing in over|has labels that fit did not)")
    with threadpool_limits(1):
        print("SUPPORT: the AUC for death in hospital, and the time to fit and predict")
        X, y = read(args.support, "hospdead", ["death", "d.time"])
        models = LogisticRegression(max_iter=1000), HistGradientBoostingClassifier(random_state=0)
        compare(X, y, "roc_auc", args.splits, *models)
        print("Ames: the root mean squared error of the log price")
        X, price = read(args.ames, "SalePrice", ["Order", "PID"])
        models = Ridge(10), HistGradientBoostingRegressor(random_state=0)
        compare(X, np.log(price), "neg_root_mean_squared_error", args.splits, *models)
        imputing_cost(X, np.log(price))


if __name__ == "__main__":
    main()

"""Put the engine's exact coefficients into scikit-learn's GLMs.

Their own solvers stop early on unscaled columns, and would predict from another model than the
one in the table.
"""

from copy import copy, deepcopy

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.linear_model import LinearRegression

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._analysis.estimators import split_pipeline, with_last_step
from sksmi._data.copies import Copies
from sksmi._pooling.copy_model import fit_table
from sksmi._regression.data import RegressionData
from sksmi._typing import Array, Estimator, Table


def exact_estimators(
    data: RegressionData, coefficients: Array, coded: Analysis
) -> list[Estimator] | None:
    """Return a fitted estimator for each copy, or None if its columns are not the design's.

    ``coefficients`` has one row for each copy, with NaN for redundant columns.
    """
    coefficients = coefficients.reshape(coded.m, data.likelihood.n_predictors, -1)
    transformer, model = split_pipeline(data.estimator)

    def inputs(imputation: int) -> tuple[Table, dict[str, Array]]:
        X, vectors = stacked_rows(coded, [imputation])
        return X if transformer is None else transformer.transform(X), vectors

    example, intercept = inputs(0)[0], int(data.design.intercept)
    if example.shape[1] != coefficients.shape[2] - intercept:
        return None
    blank = (
        None if isinstance(model, LinearRegression) else _blank(model, example, inputs(0)[1]["y"])
    )
    fitted = []
    for imputation, own in enumerate(coefficients):
        one = fit_table(model, *inputs(imputation)) if blank is None else deepcopy(blank)
        # Among redundant columns, least squares has a choice of its own that is as exact.
        if blank is not None or not np.isnan(own).any():
            _set_coefficients(one, np.nan_to_num(own), intercept)
        fitted.append(with_last_step(data.estimator, one))
    return fitted


def _blank(model: Estimator, example: Table, y: Array) -> Estimator:
    """Fit on zeros, which sets every attribute that predicting needs, and takes no steps."""
    y = np.unique(y) if is_classifier(model) else np.ones(2)
    X = np.zeros((len(y), example.shape[1]))
    names = list(getattr(example, "columns", ()))
    named = names and all(isinstance(name, str) for name in names)
    blank = clone(model).set_params(solver="lbfgs", verbose=0)
    blank.fit(pd.DataFrame(X, columns=names) if named else X, y)
    return blank.set_params(solver=model.solver, verbose=model.verbose)


def _set_coefficients(model: Estimator, coefficients: Array, intercept: int) -> None:
    if len(coefficients) > 1:  # scikit-learn gives every class a row, and they sum to zero
        coefficients = np.vstack([np.zeros(coefficients.shape[1]), coefficients])
        coefficients -= coefficients.mean(axis=0)
    slopes = coefficients[:, intercept:]
    level = coefficients[:, 0] if intercept else np.zeros(len(coefficients))
    model.coef_, model.intercept_ = (
        (slopes, level) if is_classifier(model) else (slopes[0], level[0])
    )


def as_array(coded: Copies, imputation: int) -> Array:
    columns = coded.variables.items()
    return np.transpose(
        [v.numeric(f"Column {name!r}", read_text=True).encoded(imputation) for name, v in columns]
    )


def respond_to_array(model: Estimator, method: str, X: Array) -> Array:
    """Spare a GLM the checks of a frame, which were made already and take most of its time."""
    nameless = copy(model)
    vars(nameless).pop("feature_names_in_", None)
    return getattr(nameless, method)(X)

"""Fit a model exactly on each copy, and pool its coefficients by Rubin's rules."""

from dataclasses import replace

import pandas as pd
from sklearn.base import is_classifier

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import read_estimator
from sksmi._data.variable import Variable
from sksmi._pooling.own_models import is_own_model
from sksmi._regression.analysis import Cov, read_covariance
from sksmi._regression.covariance import require_residual_df
from sksmi._regression.data import RegressionData
from sksmi._regression.separate import SeparateFits
from sksmi._regression.table import Coefficients, publish
from sksmi._typing import Estimator
from sksmi.exceptions import SMIWarning

_ALWAYS_TRIED = 500
"""So many columns cost little, and may be mostly redundant even if rows are fewer."""


def fit_coefficients(
    estimator: Estimator, analysis: Analysis, cov: Cov
) -> tuple[RegressionData, Coefficients, list[SMIWarning]]:
    """Return the data as the engine has them, the coefficients, and doubts about their errors."""
    read_estimator(estimator)
    if (width := len(analysis.X.variables)) > max(len(analysis.X), _ALWAYS_TRIED):
        raise ValueError(f"X has more columns ({width}) than rows. Select some first.")
    if is_classifier(estimator) and not is_own_model(estimator):
        y = _in_sorted_order(analysis.vectors["y"])
        analysis = replace(analysis, vectors=analysis.vectors | {"y": y})
    data = RegressionData(estimator, analysis)
    covariance = read_covariance(cov, data)
    model = data.models.model(data.model_columns(data.design.terms), consume=True)
    require_residual_df(model, covariance)
    found = SeparateFits(data, model).coefficients(covariance)
    doubts = data.doubts_about_lone_columns(covariance.lone_columns)
    return data, publish(data, model, found, covariance.complete_df(model)), doubts


def _in_sorted_order(y: Variable) -> Variable:
    """Order the classes as scikit-learn's classifiers do, whatever the order of a category."""
    if y.levels is None or y.levels.is_monotonic_increasing:
        return y
    levels = y.levels.sort_values()
    codes = levels.get_indexer(y.levels)
    return Variable(codes[y.values], y.rows, codes[y.draws], levels, pd.CategoricalDtype(levels))

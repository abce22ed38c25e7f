"""One fit's estimates, covariance and degrees of freedom, wherever its library keeps them."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import Array
from sksmi._warnings import emit, holding_warnings
from sksmi.exceptions import CompleteDataWarning
from sksmi.models._base import EngineModel

Fit: TypeAlias = Any
"""Another library's fitted model, or a vector of estimates."""

Matrix: TypeAlias = Any
"""A covariance matrix, as a frame or as anything that NumPy reads; or None if it is unknown."""

_MAX_ASYMMETRY = 1e-4
"""On the scale of a correlation. An inverted numerical Hessian is only so symmetric."""


def attribute(fit: Fit, path: str) -> Any:
    """Follow a path of attributes such as "model.exog", and return None where it breaks off."""
    for name in path.split("."):
        fit = None if is_vector(fit) else getattr(fit, name, None)
    return fit


def is_vector(fit: Fit) -> bool:
    """Return True for bare estimates, whose labels must not be taken for a model's attributes."""
    if isinstance(fit, pd.Series | pd.DataFrame):
        return True
    holds_numbers = isinstance(fit, Mapping | Sequence | Real) or hasattr(fit, "__array__")
    return holds_numbers and not isinstance(fit, str) and not hasattr(fit, "params")


def adapt_sksmi_model(fit: Fit) -> Fit:
    """Give an sksmi model of one imputation the attributes of a linearmodels result.

    Any other fit is returned as it is.
    """
    if not isinstance(fit, PooledEstimator | EngineModel):
        return fit
    with holding_warnings() as warnings:
        params = fit.summary()["estimate"]
        if isinstance(fit, EngineModel):
            exact = fit._exact
            estimates = exact.model_based_estimates
        else:
            exact = fit._with_table()[0]
            estimates = exact.estimates
    # One imputation is meant to be complete.
    emit(warning for warning in warnings if not isinstance(warning, CompleteDataWarning))
    if len(exact.coefficients) > 1:
        raise ValueError(
            "This PooledEstimator has pooled its imputations already. Read its summary()."
        )
    layout = exact.layout
    covariance = np.full((len(params), len(params)), np.nan)
    covariance[np.ix_(layout.rows, layout.rows)] = layout.reported(estimates).covariance[0]
    return SimpleNamespace(
        params=pd.Series(params.to_numpy(), params.index),
        cov=covariance,
        df_resid=np.min(exact.df(layout.functions)) if exact.table else None,
        baseline_terms=params.attrs["baseline"],
    )


def read_fit(fit: Fit, covariance: Matrix, number: int) -> tuple[pd.Series, Array]:
    """Return the named estimates of a fit, and in the same order ``covariance`` or else its own.

    ``number`` counts the fits from 1, for error messages.
    """
    estimates = _find_estimates(fit)
    if estimates is not None and covariance is None:
        covariance = _find_covariance(fit)
    if estimates is None or covariance is None:
        raise ValueError(
            f"Result {number} is a {type(fit).__name__}, in which pool finds no "
            f"{'estimates' if estimates is None else 'covariance'}. Pass fitted regressions of "
            "statsmodels, lifelines or linearmodels, objects with params and cov_params(), or "
            "vectors of estimates together with covariances."
        )
    if np.ndim(estimates) == 2:
        estimates, covariance = _flatten_classes(fit, pd.DataFrame(estimates), covariance)
    estimates = pd.Series(estimates, dtype=float)
    names = estimates.index
    if names.has_duplicates:
        raise ValueError(
            f"Fit {number} has several coefficients named {listing(names[names.duplicated()])}. "
            "Rename them."
        )
    is_unnamed = isinstance(names, pd.RangeIndex)
    if is_unnamed:
        estimates = estimates.set_axis(_names_in_model(fit, names))
    if isinstance(covariance, pd.DataFrame):
        covariance = _order_by_label(covariance, estimates.index, number, or_by_position=is_unnamed)
    return estimates, _check_covariance(covariance, len(names), number)


def _find_estimates(fit: Fit) -> Any:
    """Return a vector, a table with a column for each class, or None."""
    if is_vector(fit):
        return fit
    if hasattr(fit, "margeff_cov"):  # statsmodels' marginal effects
        return pd.Series(np.ravel(fit.margeff, order="F"), fit.summary_frame().index)
    params = getattr(fit, "params", getattr(fit, "params_", None))  # lifelines has params_
    return params if is_vector(params) else None


def _find_covariance(fit: Fit) -> Matrix:
    if is_vector(fit):
        return None
    if hasattr(fit, "margeff_cov"):
        return fit.margeff_cov
    if hasattr(fit, "cov_params"):
        return fit.cov_params()
    if hasattr(fit, "variance_matrix_"):
        return _lifelines_covariance(fit)
    return getattr(fit, "cov", None)  # linearmodels


def _lifelines_covariance(fit: Fit) -> Matrix:
    """Beside robust errors lifelines keeps the naive matrix, so the covariances are then NaN."""
    naive = fit.variance_matrix_
    errors = getattr(fit, "standard_errors_", None)
    if errors is None or np.allclose(errors**2, np.diag(naive), atol=0, equal_nan=True):
        return naive
    return np.where(np.eye(len(errors)), np.square(np.asarray(errors)), np.nan)


def _names_in_model(fit: Fit, positions: pd.Index) -> pd.Index:
    """Return the names that some results of statsmodels drop, but not those made up for arrays."""
    if not isinstance(attribute(fit, "model.data.orig_exog"), pd.DataFrame):
        return positions
    names = pd.Index(attribute(fit, "model.data.param_names"))
    return names if len(names) == len(positions) and names.is_unique else positions


def _flatten_classes(fit: Fit, table: pd.DataFrame, covariance: Matrix) -> tuple[pd.Series, Matrix]:
    """Turn a multinomial model's table of terms by classes into a vector indexed by both.

    statsmodels numbers the table's columns, and names the classes only in the covariance's labels.
    """
    labels = attribute(fit, "model.data.cov_names")
    is_labelled = isinstance(covariance, pd.DataFrame) and covariance.index.nlevels == 2
    if is_labelled and labels is None and isinstance(table.columns, pd.RangeIndex):
        terms_of_each_class = list(table.index) * table.shape[1]
        if list(covariance.index.get_level_values(1)) == terms_of_each_class:
            labels = covariance.index
    estimates = table.unstack()
    if isinstance(labels, pd.MultiIndex) and set(labels) != set(estimates.index):
        classes = labels.unique(0)
        if len(classes) == table.shape[1]:
            estimates = table.set_axis(classes, axis=1).unstack()
    if is_labelled and not isinstance(table.index, pd.RangeIndex):
        covariance = covariance.rename(index=_parse_integer, columns=_parse_integer, level=0)
    else:
        covariance = np.asarray(covariance)
    return estimates.rename(index=_parse_integer, level=0), covariance


def _parse_integer(label: Hashable) -> Hashable:
    """Undo statsmodels' spelling of integer classes as text: "2" becomes 2, but "02" stays."""
    text = str(label)
    return int(text) if text.removeprefix("-").isdecimal() and str(int(text)) == label else label


def _order_by_label(
    covariance: pd.DataFrame, names: pd.Index, number: int, *, or_by_position: bool
) -> Matrix:
    """Put both axes in the order of ``names``. An axis without labels follows the other."""
    orders = []
    for axis in covariance.axes:
        if len(axis) == len(names) and set(axis) == set(names):
            orders.append(axis.get_indexer(names))
        elif not (or_by_position or axis.equals(pd.RangeIndex(len(axis)))):
            raise ValueError(
                f"The covariance of fit {number} is labelled {listing(axis)}, but must be labelled "
                f"{listing(names)}. Use those labels, or pass plain numbers in that order."
            )
    is_square = covariance.shape[0] == covariance.shape[1]
    return covariance.iloc[orders[0], orders[-1]] if orders and is_square else covariance


def _check_covariance(covariance: Matrix, size: int, number: int) -> Array:
    """Return the covariance as a symmetric matrix of floats, or refuse it."""
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    if matrix.shape == (size, size):
        errors = np.sqrt(np.abs(np.nan_to_num(np.diag(matrix))))
        tolerance = _MAX_ASYMMETRY * np.outer(errors, errors) + 1e-300
        if not np.any(np.abs(matrix - matrix.T) > tolerance):
            return matrix
    raise ValueError(
        f"The covariance of fit {number} must be a symmetric {size} by {size} "
        f"matrix; got shape {matrix.shape}. For standard errors, pass numpy.diag(errors**2)."
    )


def read_complete_df(fit: Fit) -> float:
    """Return a fit's clusters less one, or else its residual degrees of freedom, or infinity."""
    if is_vector(fit):
        raise ValueError(
            "complete_df='auto' reads fitted results, and vectors of estimates have no degrees of "
            "freedom. Pass a number, or None for a large sample."
        )
    if hasattr(fit, "margeff_cov"):
        fit = fit.results
    for df in (attribute(fit, "df_resid_inference"), _count_clusters(fit) - 1, _residual_df(fit)):
        if df is not None and df > 0:
            return float(df)
    return np.inf


def _residual_df(fit: Fit) -> float | None:
    rows = attribute(fit, "event_observed")  # lifelines
    return attribute(fit, "df_resid") if rows is None else len(rows) - len(fit.params_)


def _count_clusters(fit: Fit) -> int:
    """Count the groups of a mixed model or GEE, or the clusters of a Cox or an IV model.

    With two-way clustering that is the smaller count. It is 0 if there are none.
    """
    group_labels = attribute(fit, "model.group_labels")
    if group_labels is not None:
        return len(group_labels)
    ids = attribute(fit, "model.groups")
    if ids is None:
        ids = (attribute(fit, "cov_config") or {}).get("clusters")
    if ids is None:
        return 0
    return min(len(set(way)) for way in np.reshape(np.asarray(ids), (len(ids), -1)).T)

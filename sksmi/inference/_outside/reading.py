"""One fit's estimates and covariance, wherever its library keeps them, under their names."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._typing import Array

Fit: TypeAlias = Any
"""Another library's fitted model, or a vector of estimates."""

Matrix: TypeAlias = Any
"""A covariance matrix, as a frame or as anything that NumPy reads."""

_ASYMMETRY = 1e-4
"""On the scale of a correlation. An inverted numerical Hessian is only so symmetric."""


def attribute(fit: Fit, path: str) -> Any:
    """Follow a path such as "model.exog", and return None where it breaks off."""
    for name in path.split("."):
        fit = None if is_vector(fit) else getattr(fit, name, None)
    return fit


def is_vector(fit: Fit) -> bool:
    """Tell bare estimates, whose labels may pose as attributes, from fitted models."""
    if isinstance(fit, pd.Series | pd.DataFrame):
        return True
    is_numbers = isinstance(fit, Mapping | Sequence | Real) or hasattr(fit, "__array__")
    return is_numbers and not isinstance(fit, str) and not hasattr(fit, "params")


def read_fit(fit: Fit, covariance: Matrix, number: int) -> tuple[pd.Series, Array]:
    """Return the estimates, and in the same order ``covariance`` or else the fit's own."""
    estimates = _estimates(fit)
    if estimates is not None and covariance is None:
        covariance = _covariance(fit)
    if estimates is None or covariance is None:
        raise ValueError(
            f"Result {number} is a {type(fit).__name__}, in which pool finds no "
            f"{'estimates' if estimates is None else 'covariance'}. Pass fitted regressions of "
            "statsmodels, lifelines or linearmodels, objects with params and cov_params(), or "
            "vectors of estimates together with covariances."
        )
    if np.ndim(estimates) == 2:
        estimates, covariance = _class_by_class(fit, pd.DataFrame(estimates), covariance)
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
        covariance = _by_label(covariance, estimates.index, number, or_by_position=is_unnamed)
    return estimates, _checked(covariance, len(names), number)


def _estimates(fit: Fit) -> Any:
    if is_vector(fit):
        return fit
    if hasattr(fit, "margeff_cov"):
        return pd.Series(np.ravel(fit.margeff, order="F"), fit.summary_frame().index)
    found = fit.params if hasattr(fit, "params") else getattr(fit, "params_", None)
    return found if is_vector(found) else None


def _covariance(fit: Fit) -> Matrix:
    if is_vector(fit):
        return None
    if hasattr(fit, "margeff_cov"):
        return fit.margeff_cov
    if hasattr(fit, "cov_params"):
        return fit.cov_params()
    if hasattr(fit, "variance_matrix_"):
        return _of_lifelines(fit)
    return getattr(fit, "cov", None)  # linearmodels


def _of_lifelines(fit: Fit) -> Matrix:
    """Beside robust errors lifelines keeps the naive matrix, so the covariances are unknown."""
    naive, errors = fit.variance_matrix_, getattr(fit, "standard_errors_", None)
    if errors is None or np.allclose(errors**2, np.diag(naive), atol=0, equal_nan=True):
        return naive
    return np.where(np.eye(len(errors)), np.square(np.asarray(errors)), np.nan)


def _names_in_model(fit: Fit, positions: pd.Index) -> pd.Index:
    """Return the names that some results of statsmodels drop, but not those made up for arrays."""
    if not isinstance(attribute(fit, "model.data.orig_exog"), pd.DataFrame):
        return positions
    names = pd.Index(attribute(fit, "model.data.param_names"))
    return names if len(names) == len(positions) and names.is_unique else positions


def _class_by_class(fit: Fit, table: pd.DataFrame, covariance: Matrix) -> tuple[pd.Series, Matrix]:
    """Flatten a multinomial model's table. Only its covariance's labels name the classes."""
    estimates, labels = table.unstack(), attribute(fit, "model.data.cov_names")
    is_labelled = isinstance(covariance, pd.DataFrame) and covariance.index.nlevels == 2
    if is_labelled and labels is None and isinstance(table.columns, pd.RangeIndex):
        in_order = list(covariance.index.get_level_values(1)) == [*table.index] * table.shape[1]
        labels = covariance.index if in_order else None
    if isinstance(labels, pd.MultiIndex) and set(labels) != set(estimates.index):
        classes = labels.unique(0)
        if len(classes) == table.shape[1]:
            estimates = table.set_axis(classes, axis=1).unstack()
    if is_labelled and not isinstance(table.index, pd.RangeIndex):
        covariance = covariance.rename(index=_as_class, columns=_as_class, level=0)
    else:
        covariance = np.asarray(covariance)
    return estimates.rename(index=_as_class, level=0), covariance


def _as_class(label: object) -> object:
    """Undo statsmodels' spelling of whole numbers as text."""
    is_whole = isinstance(label, str) and label.removeprefix("-").isdecimal()
    return int(str(label)) if is_whole and str(int(str(label))) == label else label


def _by_label(frame: pd.DataFrame, names: pd.Index, number: int, *, or_by_position: bool) -> Matrix:
    """Put both axes in the order of ``names``. An axis without labels follows the other."""
    orders = []
    for axis in frame.axes:
        if len(axis) == len(names) and set(axis) == set(names):
            orders.append(axis.get_indexer(names))
        elif not (or_by_position or axis.equals(pd.RangeIndex(len(axis)))):
            raise ValueError(
                f"The covariance of fit {number} is labelled {listing(axis)}, but must be labelled "
                f"{listing(names)}. Use those labels, or pass plain numbers in that order."
            )
    is_square = frame.shape[0] == frame.shape[1]
    return frame.iloc[orders[0], orders[-1]] if orders and is_square else frame


def _checked(covariance: Matrix, size: int, number: int) -> Array:
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    if matrix.shape == (size, size):
        errors = np.sqrt(np.abs(np.nan_to_num(np.diag(matrix))))
        if not np.any(np.abs(matrix - matrix.T) > _ASYMMETRY * np.outer(errors, errors) + 1e-300):
            return matrix
    raise ValueError(
        f"The covariance of fit {number} must be a symmetric {size} by {size} "
        f"matrix; got shape {matrix.shape}. For standard errors, pass numpy.diag(errors**2)."
    )

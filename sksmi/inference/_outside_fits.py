"""Read fits that were made elsewhere, and line up their coefficients."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._data.labelled import read_numbers
from sksmi._layouts.reading import require_several
from sksmi._options import listing
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def read_fits(
    results: Iterable[Any], covariances: Iterable[ArrayLike] | None
) -> tuple[pd.DataFrame, Array]:
    """Return one row of estimates for each fit, and their covariances in that order."""
    if hasattr(results, "params") or not isinstance(results, Iterable):
        raise TypeError("results must be a list with one fit for each imputation.")
    fits = (
        [row for _, row in results.iterrows()]
        if isinstance(results, pd.DataFrame)
        else list(results)
    )
    require_several(len(fits))
    matrices: list[Any] = [None] * len(fits) if covariances is None else list(covariances)
    if len(matrices) != len(fits):
        raise ValueError(
            f"There are {len(fits)} results but {len(matrices)} covariances. Pass one for each."
        )
    read = [
        _read_fit(*pair, number) for number, pair in enumerate(zip(fits, matrices, strict=True), 1)
    ]
    names = read[0][0].index
    for number, (own, _) in enumerate(read, 1):
        if len(odd := names.symmetric_difference(own.index, sort=False)):
            raise ValueError(
                f"Fits 1 and {number} have different coefficients: only one of them has "
                f"{listing(odd)}. Fit the same model, with the same categories, on every copy."
            )
    orders = [own.index.get_indexer(names) for own, _ in read]
    estimates = pd.DataFrame(
        [own.to_numpy()[o] for (own, _), o in zip(read, orders, strict=True)], columns=names
    )
    stacked = np.array([matrix[np.ix_(o, o)] for (_, matrix), o in zip(read, orders, strict=True)])
    emit(_doubts(fits, estimates, stacked))
    return estimates, stacked


def _read_fit(fit: Any, covariance: Any, number: int) -> tuple[pd.Series, Array]:
    """Return the estimates, and their covariance in the same order."""
    if hasattr(fit, "margeff_cov"):
        estimates, own = (
            pd.Series(np.ravel(fit.margeff, order="F"), fit.summary_frame().index),
            fit.margeff_cov,
        )
    elif hasattr(fit, "params"):
        estimates, own = fit.params, fit.cov_params() if covariance is None else None
    else:
        estimates, own = fit, None
    if (covariance := own if covariance is None else covariance) is None:
        raise ValueError(
            f"Result {number} is a {type(fit).__name__}, without params and cov_params(). Pass "
            "fitted results, or vectors of estimates together with covariances."
        )
    if np.ndim(estimates) == 2:  # a multinomial model, whose covariance goes class by class
        estimates, covariance = pd.DataFrame(estimates).unstack(), np.asarray(covariance)
    estimates = pd.Series(estimates, dtype=float)
    names = estimates.index
    if names.has_duplicates:
        raise ValueError(
            f"Fit {number} has several coefficients named {listing(names[names.duplicated()])}. "
            "Rename them."
        )
    if isinstance(covariance, pd.DataFrame) and not isinstance(names, pd.RangeIndex):
        label = f"The covariance of fit {number}"
        order = read_numbers(
            pd.Series(range(len(covariance)), covariance.index), list(names), label
        )
        covariance = read_numbers(covariance, list(names), label)[order.astype(int)]
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    size = np.sqrt(np.abs(np.nan_to_num(np.diag(matrix)))) if matrix.ndim == 2 else 0
    if matrix.shape != (len(names),) * 2 or np.any(
        np.abs(matrix - matrix.T) > 1e-4 * np.outer(size, size) + 1e-300
    ):
        raise ValueError(
            f"The covariance of fit {number} must be a symmetric {len(names)} by {len(names)} "
            f"matrix; got shape {matrix.shape}. For standard errors, pass numpy.diag(errors**2)."
        )
    return estimates, matrix


def _doubts(fits: list[Any], estimates: pd.DataFrame, covariances: Array) -> list[SMIWarning]:
    found, variances = [], np.diagonal(covariances, axis1=1, axis2=2)
    lacking = ~(
        np.isfinite(estimates).all() & np.all(np.isfinite(variances) & (variances > 0), axis=0)
    )
    if lacking.any():
        found.append(
            "Some fits have no estimate or no positive variance for "
            f"{listing(estimates.columns[lacking])}, "
            "so their rows of the table have NaN. Check those fits."
        )
    if failed := [number for number, fit in enumerate(fits, 1) if not _has_converged(fit)]:
        found.append(
            f"Fit {listing(failed)} did not converge, so the pooled numbers may be wrong. Refit it."
        )
    return [SMIWarning(message) for message in found]


def _has_converged(fit: Any) -> bool:
    details = getattr(fit, "mle_retvals", None)
    return bool(
        details.get("converged", True)
        if isinstance(details, Mapping)
        else getattr(fit, "converged", True)
    )

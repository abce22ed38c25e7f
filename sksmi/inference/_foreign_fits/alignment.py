"""Line up the coefficients of m fits, and blank those about which a fit says nothing."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._layouts.reading import require_several
from sksmi._options import listing
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._foreign_fits.reading import (
    Fit,
    Matrix,
    adapt_sksmi_model,
    attribute,
    read_fit,
)
from sksmi.inference._foreign_fits.scales import to_named_scale

_NEGLIGIBLE_VARIANCE = 1e-20
"""As a ratio to other variances. An absent level's is about 1e-32, the squared machine epsilon."""
_ZERO_EIGENVALUE = 1e-12
_MIN_LOADING = 1e-4
"""A column takes part in a linear dependence if its entry in that direction is larger."""


def list_fits(results: Iterable[Fit]) -> list[Fit]:
    """Return one fit for each imputation. A frame has a vector of estimates in each row."""
    if isinstance(results, pd.DataFrame):
        results = [row for _, row in results.iterrows()]
    if hasattr(results, "params") or not isinstance(results, Iterable):
        raise TypeError("results must be a list with one fit for each imputation.")
    fits = list(map(adapt_sksmi_model, results))
    require_several(len(fits))
    return fits


def line_up(fits: list[Fit], covariances: Iterable[ArrayLike] | None) -> tuple[pd.DataFrame, Array]:
    """Return one row of estimates for each fit, and their covariances, in the first fit's order."""
    given: list[Matrix] = [None] * len(fits) if covariances is None else list(covariances)
    if len(given) != len(fits):
        raise ValueError(
            f"There are {len(fits)} results but {len(given)} covariances. Pass one for each."
        )
    read = [_read(fit, given[i], number=i + 1) for i, fit in enumerate(fits)]
    names = read[0][0].index
    rows = []
    matrices = []
    for number, (estimates, covariance) in enumerate(read, 1):
        unshared = names.symmetric_difference(estimates.index, sort=False)
        if len(unshared):
            raise ValueError(
                f"Fits 1 and {number} have different coefficients: only one of them has "
                f"{listing(unshared)}. Fit the same model, with the same categories, on every "
                "imputation."
            )
        order = estimates.index.get_indexer(names)
        rows.append(estimates.to_numpy()[order])
        matrices.append(covariance[np.ix_(order, order)])
    stacked = np.array(matrices)
    variances = np.diagonal(stacked, axis1=1, axis2=2)
    table = pd.DataFrame(rows, columns=names).mask(_is_rounding_error(variances))
    _warn_of_failed_fits(fits, table, variances)
    return table, stacked


def _read(fit: Fit, covariance: Matrix, number: int) -> tuple[pd.Series, Array]:
    """Return a fit's estimates, with NaN for those that are aliased, and their covariance."""
    raw, matrix = read_fit(fit, covariance, number)
    estimates, matrix = to_named_scale(fit, raw.to_numpy(), matrix)
    return pd.Series(estimates, raw.index).mask(_is_aliased(fit, matrix)), matrix


def _is_rounding_error(variances: Array) -> Array:
    """Flag the variances, shape (fits, coefficients), that a pseudo-inverse gave in place of none.

    They are tiny beside both the same fit's other variances and the other fits'. Either comparison
    alone would flag a column with very large units.
    """
    finite = np.where(np.isfinite(variances), variances, 0)
    typical = np.minimum(finite.max(axis=0), finite.max(axis=1, keepdims=True))
    return (finite > 0) & (finite < _NEGLIGIBLE_VARIANCE * typical)


def _is_aliased(fit: Fit, covariance: Array) -> Array:
    """Flag the columns of a statsmodels design that are all zero, or that others add up to.

    If a category's reference level is absent, all of its dummies are aliased.
    """
    X = attribute(fit, "model.exog")
    if not isinstance(X, np.ndarray) or X.shape[1:] != (len(covariance),):
        return np.zeros(len(covariance), dtype=bool)
    gram = X.T.astype(float) @ X
    is_zero = np.diag(gram) == 0
    norms = np.sqrt(np.where(is_zero, 1, np.diag(gram)))
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms) + np.diag(is_zero))
    null_space = eigenvectors[:, eigenvalues < _ZERO_EIGENVALUE]
    # A pseudo-inverse leaves no variance in these directions. A constraint or a penalty does.
    scaled = np.nan_to_num(covariance) / np.outer(norms, norms)
    variances = np.diag(null_space.T @ scaled @ null_space)
    magnitudes = np.diag(abs(null_space.T) @ abs(scaled) @ abs(null_space))
    is_arbitrary = abs(variances) < _ZERO_EIGENVALUE * magnitudes
    return is_zero | np.any(abs(null_space[:, is_arbitrary]) > _MIN_LOADING, axis=1)


def _warn_of_failed_fits(fits: list[Fit], estimates: pd.DataFrame, variances: Array) -> None:
    """Warn of coefficients that some fit lacks, and of fits that did not converge."""
    is_usable = np.all(np.isfinite(estimates) & np.isfinite(variances) & (variances > 0), axis=0)
    if not is_usable.all():
        message = (
            "Some fits have no estimate or no positive variance for "
            f"{listing(estimates.columns[~is_usable])}, so their rows of the table have NaN. Check "
            "those fits: an imputation may lack a level, which you can merge with another, or "
            "columns may be redundant."
        )
        emit([SMIWarning(message)])
    unconverged = [number for number, fit in enumerate(fits, 1) if not _has_converged(fit)]
    if unconverged:
        message = (
            f"Fit {listing(unconverged)} did not converge, so the pooled numbers may be wrong. "
            "Refit it, with more iterations or a simpler model."
        )
        emit([SMIWarning(message)])


def _has_converged(fit: Fit) -> bool:
    """Return False only if the fit says that it did not converge."""
    details = attribute(fit, "mle_retvals")
    flag = details.get("converged") if isinstance(details, Mapping) else attribute(fit, "converged")
    return flag is None or bool(flag)

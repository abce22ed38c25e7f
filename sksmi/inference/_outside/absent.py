"""Coefficients that a copy says nothing about, to which a pseudo-inverse still gives numbers."""

import numpy as np

from sksmi._typing import Array
from sksmi.inference._outside.reading import Fit, attribute

_ROUNDING = 1e-20
"""A ratio of variances. An absent level's is about 1e-32, the square of the machine's precision."""
_NULL, _LOADING = 1e-12, 1e-4
"""An eigenvalue that counts as zero, and the least part that a column plays in its direction."""


def without_evidence(variances: Array) -> Array:
    """Flag variances that are rounding errors, beside both the fit's others and the other fits'.

    Either comparison alone would flag a column with very large units.
    """
    known = np.where(np.isfinite(variances), variances, 0)
    usual = np.minimum(known.max(axis=0), known.max(axis=1, keepdims=True))
    return (known > 0) & (known < _ROUNDING * usual)


def aliased(fit: Fit, covariance: Array) -> Array:
    """Flag the columns of the fit's design that are empty, or that others add up to.

    All of a factor's columns are such if its reference level is absent.
    """
    X = attribute(fit, "model.exog")
    if not isinstance(X, np.ndarray) or X.shape[1:] != (len(covariance),):
        return np.zeros(len(covariance), dtype=bool)
    products = X.T.astype(float) @ X
    is_empty = np.diag(products) == 0
    lengths = np.sqrt(np.diag(products) + is_empty)
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths) + np.diag(is_empty))
    null = vectors[:, values < _NULL]
    # A pseudo-inverse leaves no variance in these directions. A constraint or a penalty does.
    scaled = np.nan_to_num(covariance) / np.outer(lengths, lengths)
    variances = np.diag(null.T @ scaled @ null)
    is_arbitrary = abs(variances) < _NULL * np.diag(abs(null.T) @ abs(scaled) @ abs(null))
    return is_empty | np.any(abs(null[:, is_arbitrary]) > _LOADING, axis=1)

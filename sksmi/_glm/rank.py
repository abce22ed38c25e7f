"""Ranks and orthonormal bases of a design."""

import numpy as np

from sksmi._glm.rows import Rows, chunks
from sksmi._typing import Array

RANK_TOLERANCE = 1e-7
"""A column adds no rank if less than this share of its length is new, as in R's lm."""
CLEAR_SHARE = 1e-6
"""A column of which this share of the squared length is new is clearly not collinear."""
_GRAM_TOLERANCE = 1e-12


def clear_root(gram: Array) -> Array | None:
    """Return R such that R'R is ``gram``, or None if the columns are close to collinear."""
    try:
        root = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    return root if np.all(np.diag(root) ** 2 > CLEAR_SHARE * np.diag(gram)) else None


def design_root(rows: Rows, gram: Array) -> Array:
    """Return R such that R'R is ``gram``, the full stack's mean cross products."""
    if (clear := clear_root(gram)) is not None:
        return clear
    # Cross products keep half the digits: too few to tell near collinearity from exact.
    root = np.zeros_like(gram)
    for part in chunks(0, rows.edges[-1], max(2048, 4 * len(gram))):
        weighted = rows.X[:, part] * np.sqrt(rows.stacked_w[part])
        root = np.asarray(np.linalg.qr(np.concatenate([root, weighted.T]), mode="r"))
    return root


def independent_columns(matrix: Array, lengths: Array | None = None) -> tuple[list[int], Array]:
    """Return the columns that add rank, taken in order, and an orthonormal basis for them."""
    limits = RANK_TOLERANCE * (np.linalg.norm(matrix, axis=0) if lengths is None else lengths)
    if matrix.shape[1] <= len(matrix):
        basis, triangle = np.linalg.qr(matrix)
        if np.all(np.abs(np.diag(triangle)) > limits):
            return list(range(matrix.shape[1])), basis
    kept, basis = [], np.empty((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        for _ in range(2):  # Gram-Schmidt is accurate when repeated
            column = column - basis @ (column @ basis)
        length = np.linalg.norm(column)
        if length > limits[j]:
            kept.append(j)
            basis = np.column_stack([basis, column / length])
    return kept, basis


def complement(basis: Array) -> Array:
    """Return an orthonormal basis of the directions orthogonal to ``basis``."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def inverse_root(grams: Array, size: Array | None = None) -> Array:
    """Return W such that W W' is the pseudo-inverse of each of some Gram matrices.

    A direction is left out if it is rounding beside ``size``, by default the largest eigenvalue.
    """
    values, vectors = np.linalg.eigh(grams)
    size = values.max(axis=-1, initial=0) if size is None else size
    kept = values > _GRAM_TOLERANCE * size[..., None]
    return vectors * (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]


def explained(grams: Array, products: Array) -> Array:
    """Return P' G⁺ P for each G and P: the cross products of what a basis explains."""
    whitened = inverse_root(grams).swapaxes(-1, -2) @ products
    return whitened.swapaxes(-1, -2) @ whitened

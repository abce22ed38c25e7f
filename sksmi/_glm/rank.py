"""Ranks and orthonormal bases of a design."""

import numpy as np

from sksmi._glm.rows import Rows, chunks
from sksmi._typing import Array

RANK_TOLERANCE = 1e-7
"""A column adds no rank if less than this share of its length is new, as in R's lm."""
CLEAR_SHARE = 1e-6
"""A column of which this share of the squared length is new is clearly not collinear."""
_GRAM_TOLERANCE = 1e-12
"""An eigenvalue of a Gram matrix below this share of the largest is rounding error."""


def cholesky_root(gram: Array) -> Array | None:
    """Return R such that R'R is ``gram``, or None if the columns are close to collinear."""
    try:
        root = np.linalg.cholesky(gram).T
    except np.linalg.LinAlgError:
        return None
    return root if np.all(np.diag(root) ** 2 > CLEAR_SHARE * np.diag(gram)) else None


def design_root(rows: Rows, gram: Array) -> Array:
    """Return R such that R'R is ``gram``, the full stack's mean cross products."""
    root = cholesky_root(gram)
    if root is not None:
        return root
    # Cross products keep half the digits: too few to tell near collinearity from exact.
    # So take the QR decomposition of the weighted rows, one chunk at a time.
    root = np.zeros_like(gram)
    for chunk in chunks(0, rows.edges[-1], max(2048, 4 * len(gram))):
        weighted = rows.X[:, chunk] * np.sqrt(rows.stacked_w[chunk])
        root = np.asarray(np.linalg.qr(np.concatenate([root, weighted.T]), mode="r"))
    return root


def independent_columns(matrix: Array, lengths: Array | None = None) -> tuple[list[int], Array]:
    """Return the columns that add rank, taken in order, and an orthonormal basis for them.

    A column adds rank if its part orthogonal to the earlier ones is over `RANK_TOLERANCE` times its
    length, or times its element of ``lengths`` if those are given.
    """
    min_lengths = RANK_TOLERANCE * (np.linalg.norm(matrix, axis=0) if lengths is None else lengths)
    if matrix.shape[1] <= len(matrix):
        basis, triangle = np.linalg.qr(matrix)
        if np.all(np.abs(np.diag(triangle)) > min_lengths):
            return list(range(matrix.shape[1])), basis
    kept = []
    basis = np.empty((len(matrix), 0))
    for j, column in enumerate(matrix.T):
        for _ in range(2):  # Gram-Schmidt is accurate when repeated
            column = column - basis @ (column @ basis)
        length = np.linalg.norm(column)
        if length > min_lengths[j]:
            kept.append(j)
            basis = np.column_stack([basis, column / length])
    return kept, basis


def complement(basis: Array) -> Array:
    """Return an orthonormal basis of the directions orthogonal to ``basis``."""
    return np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]


def inverse_root(grams: Array) -> Array:
    """Return W such that W W' is the pseudo-inverse, for each of some Gram matrices."""
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    kept = eigenvalues > _GRAM_TOLERANCE * eigenvalues.max(axis=-1, initial=0, keepdims=True)
    return eigenvectors * (kept / np.sqrt(np.where(kept, eigenvalues, 1)))[..., None, :]


def explained_products(grams: Array, products: Array) -> Array:
    """Return P' G⁺ P, the cross products of the fitted values in a regression of Y on X.

    ``grams`` has one or more G = X'X, and ``products`` has the matching P = X'Y.
    """
    whitened = inverse_root(grams).swapaxes(-1, -2) @ products
    return whitened.swapaxes(-1, -2) @ whitened

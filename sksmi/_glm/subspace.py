"""Linear hypotheses, as affine subspaces of a model's coefficients.

A `Model` works on an orthonormal basis of its columns. ``theta`` is the vector of coefficients on
that basis, and the matrix ``model.to_basis`` maps the columns' coefficients to theta.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular

from sksmi._glm.model import Model
from sksmi._glm.rank import complement, independent_columns
from sksmi._typing import Array


@dataclass(frozen=True)
class Subspace:
    """The thetas ``origin + basis @ anything``, with an orthonormal basis."""

    origin: Array
    basis: Array

    @classmethod
    def whole(cls, model: Model) -> "Subspace":
        """Return the space of all the model's thetas."""
        return cls(np.zeros(model.size), np.eye(model.size))

    def project(self, theta: Array) -> Array:
        """Return the closest point of the subspace to ``theta``."""
        return self.origin + (theta - self.origin) @ self.basis @ self.basis.T


class Restriction:
    """The hypothesis ``contrast @ beta = value``, for any value.

    ``beta`` holds the coefficients of the model's columns at the positions ``tested``,
    one linear predictor after another. It is in the user's units, as ``value`` is: ``scale``
    times beta gives the coefficients of the columns as the model holds them.
    """

    def __init__(
        self, model: Model, tested: list[int], scale: Array, contrast: Array | None = None
    ) -> None:
        likelihood = model.likelihood
        to_basis = likelihood.extend(model.to_basis)
        column_of_coefficient = likelihood.coefficient_columns(len(model.columns))
        # Column j of to_basis is the change of theta that a unit of coefficient j makes.
        free_vectors = to_basis[:, ~np.isin(column_of_coefficient, tested)]
        coefficients_by_column = np.array(
            [np.flatnonzero(column_of_coefficient == column) for column in tested], dtype=int
        )
        tested_vectors = to_basis[:, coefficients_by_column.T.ravel()]
        scale = np.tile(scale, likelihood.n_predictors)
        lengths = np.linalg.norm(free_vectors, axis=0)
        if contrast is None:
            self._to_origin = tested_vectors * scale
        else:
            # The combinations of tested coefficients that the contrast ignores stay free.
            particular, null_space = _solve_contrast(contrast, scale)
            self._to_origin = tested_vectors @ particular
            free_vectors = np.column_stack([free_vectors, tested_vectors @ null_space])
            lengths = np.append(
                lengths, np.linalg.norm(tested_vectors, axis=0) @ np.abs(null_space)
            )
        self.basis = independent_columns(free_vectors, lengths)[1]
        """An orthonormal basis of the directions in which the hypothesis leaves theta free."""
        self.k = model.size - self.basis.shape[1]
        """The number of dimensions that the hypothesis removes."""

    @cached_property
    def directions(self) -> Array:
        """Shape (size, k): an orthonormal basis of the directions that the hypothesis fixes."""
        return complement(self.basis)

    @property
    def to_directions(self) -> Array:
        """The matrix that takes a null value to its coordinates along ``directions``."""
        return self.directions.T @ self._to_origin

    def subspace(self, value: Array) -> Subspace:
        """Return the thetas that satisfy the hypothesis with the null value ``value``."""
        return Subspace(self._to_origin @ value, self.basis)


def scale_columns(contrast: Array) -> Array:
    """Scale each column to a largest magnitude of 1, so that units do not hide the rows' rank."""
    sizes = np.abs(contrast).max(axis=0)
    return contrast / np.where(sizes > 0, sizes, 1)


def _solve_contrast(contrast: Array, scale: Array) -> tuple[Array, Array]:
    """Solve ``contrast @ (b / scale) = value`` for b, whatever the value, by a QR decomposition.

    Return a particular solution P and a basis F of the null space. The solutions are ``P @ value +
    F @ u`` for any u.
    """
    independent_rows = independent_columns(scale_columns(contrast).T)[0]
    # Pivoting keeps F well conditioned however unequal the scales are.
    Q, R, pivots = qr(contrast[independent_rows] / scale, mode="economic", pivoting=True)
    rank, width = R.shape
    particular = np.zeros((width, len(contrast)))
    null_space = np.zeros((width, width - rank))
    particular[np.ix_(pivots[:rank], independent_rows)] = solve_triangular(R[:, :rank], Q.T)
    null_space[pivots[rank:]] = np.eye(width - rank)
    if width > rank:
        null_space[pivots[:rank]] = -solve_triangular(R[:, :rank], R[:, rank:])
    return particular, null_space

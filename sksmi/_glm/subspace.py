"""Linear hypotheses, as affine subspaces of a model's coefficients."""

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
        return cls(np.zeros(model.size), np.eye(model.size))

    def project(self, theta: Array) -> Array:
        return self.origin + (theta - self.origin) @ self.basis @ self.basis.T


class Restriction:
    """The hypothesis ``contrast @ beta = value``, for any value.

    ``beta`` holds the coefficients of the model's columns at the positions ``tested``,
    predictor by predictor, once each column is multiplied by its ``scale``.
    """

    def __init__(
        self, model: Model, tested: list[int], scale: Array, contrast: Array | None = None
    ) -> None:
        likelihood = model.likelihood
        to_basis, owners = likelihood.extend(model.to_basis), likelihood.owners(len(model.columns))
        others = to_basis[:, ~np.isin(owners, tested)]
        by_column = np.array([np.flatnonzero(owners == column) for column in tested], dtype=int)
        own, scale = to_basis[:, by_column.T.ravel()], np.tile(scale, likelihood.n_predictors)
        lengths = np.linalg.norm(others, axis=0)
        if contrast is None:
            self._to_origin = own * scale
        else:
            particular, free = _solve_contrast(contrast, scale)
            self._to_origin = own @ particular
            others = np.column_stack([others, own @ free])
            lengths = np.append(lengths, np.linalg.norm(own, axis=0) @ np.abs(free))
        self.basis = independent_columns(others, lengths)[1]
        self.k = model.size - self.basis.shape[1]
        """The number of dimensions that the hypothesis removes."""

    @cached_property
    def directions(self) -> Array:
        """Shape (size, k): an orthonormal basis of what is tested."""
        return complement(self.basis)

    @property
    def to_directions(self) -> Array:
        """From a null value to its coordinates along ``directions``."""
        return self.directions.T @ self._to_origin

    def subspace(self, value: Array) -> Subspace:
        return Subspace(self._to_origin @ value, self.basis)


def balanced(contrast: Array) -> Array:
    """Scale the columns alike. That keeps the relations between rows, and shows them clearly."""
    sizes = np.abs(contrast).max(axis=0)
    return contrast / np.where(sizes > 0, sizes, 1)


def _solve_contrast(contrast: Array, scale: Array) -> tuple[Array, Array]:
    """Return P and F: the solutions of ``contrast @ (b / scale) = value`` are P value + F any."""
    rows = independent_columns(balanced(contrast).T)[0]
    # Pivoting keeps F well conditioned however unequal the scales are.
    Q, R, order = qr(contrast[rows] / scale, mode="economic", pivoting=True)
    rank, width = R.shape
    particular, free = np.zeros((width, len(contrast))), np.zeros((width, width - rank))
    particular[np.ix_(order[:rank], rows)] = solve_triangular(R[:, :rank], Q.T)
    free[order[rank:]] = np.eye(width - rank)
    if width > rank:
        free[order[:rank]] = -solve_triangular(R[:, :rank], R[:, rank:])
    return particular, free

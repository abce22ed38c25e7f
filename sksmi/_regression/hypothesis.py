"""What the three classical tests work on: a model, a restriction of it, and their fits."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.rules import describe_stack, full_stack
from sksmi._data.labelled import read_numbers
from sksmi._glm.fit import Fit, NullPath, Solver
from sksmi._glm.model import Model
from sksmi._glm.newton import NotConverged, Solution
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Restriction, balanced
from sksmi._options import listing
from sksmi._regression.covariance import CovarianceEstimator
from sksmi._regression.data import RegressionData
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.exceptions import StackError

_SINGULAR = 1e-14
"""A covariance is singular if its eigenvalues differ by more than this factor."""


@contextmanager
def naming_the_stack() -> Iterator[None]:
    try:
        yield
    except NotConverged as failure:
        raise StackError(
            f"The model did not converge on {describe_stack(failure.stack)}, so there is no "
            "p-value. Look for extreme values in y, the offset or the null value, or choose a "
            "link that suits the data."
        ) from None


class Hypothesis:
    """That the coefficients of ``terms`` in ``model``, or their contrasts, have a given value."""

    def __init__(
        self,
        data: RegressionData,
        model: Model,
        terms: list[ColumnName],
        contrast: ArrayLike | None = None,
    ) -> None:
        self.data, self.model, self.terms = data, model, terms
        self._columns = data.design.columns(terms)
        self._labels = [data.design.labels[j] for j in self._columns]
        self._contrast = None if contrast is None else self._read_contrast(contrast)
        tested = [model.columns.index(j) for j in self._columns]
        self.restriction = Restriction(
            model, tested, data.design.scale[self._columns], self._contrast
        )
        self.k = self.restriction.k
        self.set_value(0.0)

    def _read_contrast(self, contrast: ArrayLike) -> Array:
        matrix = np.atleast_2d(read_numbers(contrast, self._labels, "contrast"))
        width, count = len(self._columns), self.model.likelihood.n_predictors
        if matrix.ndim != 2 or matrix.shape[1] not in (width, count * width):
            raise ValueError(
                f"contrast must have one column for each of the {width} tested coefficients "
                f"({listing(self._labels)}); got shape {matrix.shape}."
            )
        if not (np.isfinite(matrix).all() and matrix.any()):
            raise ValueError("contrast must be finite, and not all zero.")
        return self.model.likelihood.per_predictor(matrix) if matrix.shape[1] == width else matrix

    def set_value(self, value: ArrayLike) -> None:
        count, contrast = self.model.likelihood.n_predictors, self._contrast
        size = count * len(self._columns) if contrast is None else len(contrast)
        values = read_numbers(value, self._labels if contrast is None else None, "value").ravel()
        if values.size not in (1, size, size / count) or not np.isfinite(values).all():
            each = (
                f"tested coefficient ({listing(self._labels)})"
                if contrast is None
                else "row of contrast"
            )
            raise ValueError(
                f"value must be one finite number, or {size} of them: one for each {each}; "
                f"got {value!r}."
            )
        self._value = np.tile(values, size // values.size) if size else values[:0]
        if contrast is not None and self._value.any():
            contrast = balanced(contrast)
            closest = contrast @ np.linalg.lstsq(contrast, self._value, rcond=None)[0]
            if not np.allclose(closest, self._value, atol=1e-8 * np.abs(self._value).max()):
                raise ValueError(
                    "No coefficients satisfy contrast @ beta = value: dependent rows of contrast "
                    "have conflicting values. Remove those rows."
                )
        self.space = self.restriction.subspace(self._value)

    def describe(self, title: str) -> str:
        same = np.all(self._value == self._value[0])
        value = f"{self._value[0]:g}" if same else f"({listing(self._value)})"
        subject = "the" if self._contrast is None else "the contrasts of the"
        return (
            f"{subject} coefficients of {listing(self.terms)} equal {value} "
            f"({self.model.likelihood.name} model, {title} test)"
        )

    @property
    def value_names(self) -> list[str]:
        if self._contrast is not None:
            return [f"contrast {i + 1}" for i in range(len(self._contrast))]
        names = [f"coefficient of {label}" for label in self._labels]
        if self.model.likelihood.n_predictors == 1:
            return names
        return [f"{name} for class {c}" for c in self.data.classes[1:] for name in names]

    @property
    def null_point(self) -> Array:
        """The null value, along the restriction's directions."""
        return self.space.origin @ self.restriction.directions

    def to_value(self) -> Array:
        """Return the map from theta to the tested values."""
        if self._value.size != self.k:
            raise ValueError(
                f"The {self._value.size} tested values have rank {self.k}, so the data do not "
                "identify them. Drop the redundant columns, or test a contrast."
            )
        return self.restriction.directions @ np.linalg.inv(self.restriction.to_directions).T


class Fits:
    """The fits with and without a hypothesis, each made when a test first asks for it.

    ``null`` passes on a fit that the caller already has.
    """

    def __init__(
        self, hypothesis: Hypothesis, full: Fit, path: NullPath, null: Solver | None
    ) -> None:
        self.hypothesis, self.model = hypothesis, hypothesis.model
        self.full, self._path, self._null = full, path, null
        self._estimates: tuple[Stacks, Estimates] | None = None

    def null(self, stacks: Stacks) -> Solution:
        if self._null:
            return self._null.solve(stacks)
        return self._path.solve(self.hypothesis.space, stacks)

    def null_loss(self) -> float:
        """Return the full stack's loss under the hypothesis."""
        if self._null:
            return self._null.solve(full_stack(self.model.m)).loss[0]
        return self.full.least_loss(self.hypothesis.space)

    def estimates(self, stacks: Stacks, covariance: CovarianceEstimator) -> Estimates:
        """Return each stack's estimate of what is tested, and its covariance."""
        if self._estimates is None or self._estimates[0] is not stacks:
            solution = self.full.solve(stacks)
            self.require_finite(solution, stacks)
            mean = solution.theta @ self.hypothesis.restriction.directions
            self._estimates = (
                stacks,
                Estimates(mean, self.covariance_at(solution.theta, stacks, covariance)),
            )
        return self._estimates[1]

    def covariance_at(self, theta: Array, stacks: Stacks, covariance: CovarianceEstimator) -> Array:
        directions = self.hypothesis.restriction.directions
        found = covariance.estimates(self.model, stacks, theta, directions).covariance
        self._require_regular(found, stacks)
        return found

    def require_finite(self, solution: Solution, stacks: Stacks) -> None:
        if solution.flat.any():
            raise StackError(
                f"{self.hypothesis.data.degeneracy.describe(solution.flat_columns)} There is no "
                f"Wald test on {describe_stack(stacks[np.flatnonzero(solution.flat)[-1]])}. Use "
                "LikelihoodRatio or Score (device='lr' or 'score'), or merge rare categories."
            )

    def _require_regular(self, covariances: Array, stacks: Stacks) -> None:
        spectrum = np.linalg.eigvalsh(covariances)
        singular = ~(spectrum[:, 0] > _SINGULAR * spectrum[:, -1])
        if singular.any():
            raise StackError(
                f"The covariance of {listing(self.hypothesis.terms)} is singular on "
                f"{describe_stack(stacks[np.argmax(singular)])}: too few rows bear on them. "
                "Merge rare categories, or use LikelihoodRatio or Score."
            )

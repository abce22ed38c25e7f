"""What the three classical tests work on: a model, a restriction of it, and their fits.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.rules import describe_stack, full_stack
from sksmi._data.matching import read_numbers
from sksmi._glm.fit import Fit, NullPath, Solver
from sksmi._glm.model import Model
from sksmi._glm.newton import NotConverged, Solution
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Restriction, scale_columns
from sksmi._options import listing
from sksmi._regression.covariance import CovarianceEstimator
from sksmi._regression.data import RegressionData
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.exceptions import StackError

_SINGULAR = 1e-14
"""A covariance is singular if its eigenvalues differ by more than this factor."""


@contextmanager
def naming_the_stack() -> Iterator[None]:
    """Turn the solver's failure to converge into an error that says on which stack it was."""
    try:
        yield
    except NotConverged as failure:
        raise StackError(
            f"The model did not converge on {describe_stack(failure.stack)}, so there is no "
            "p-value. Look for extreme values in y, the offset or the null value, or choose a "
            "link that suits the data."
        ) from None


class Hypothesis:
    """That the coefficients of ``terms`` in ``model``, or contrasts of them, have a given value.

    Attributes
    ----------
    k : int
        The degrees of freedom: how many dimensions the hypothesis removes from the model.
    restriction : Restriction
        Those dimensions, which do not depend on the value.
    space : Subspace
        The values of theta that satisfy the hypothesis, for the value last set.
    """

    def __init__(
        self,
        data: RegressionData,
        model: Model,
        terms: list[ColumnName],
        contrast: ArrayLike | None = None,
    ) -> None:
        self.data = data
        self.model = model
        self.terms = terms
        columns = data.design.columns(terms)
        self._labels = [data.design.labels[j] for j in columns]
        self._contrast = None if contrast is None else self._read_contrast(contrast)
        tested = [model.columns.index(j) for j in columns]
        self.restriction = Restriction(model, tested, data.design.scale[columns], self._contrast)
        self.k = self.restriction.k
        self.set_value(0.0)

    def _read_contrast(self, contrast: ArrayLike) -> Array:
        """Return the contrast matrix. One for a single class is repeated for each class."""
        matrix = np.atleast_2d(read_numbers(contrast, self._labels, "contrast"))
        likelihood = self.model.likelihood
        width = len(self._labels)
        if matrix.shape[1:] not in [(width,), (likelihood.n_predictors * width,)]:
            raise ValueError(
                f"contrast must have one column for each of the {width} tested coefficients "
                f"({listing(self._labels)}); got shape {matrix.shape}."
            )
        if not (np.isfinite(matrix).all() and matrix.any()):
            raise ValueError("contrast must be finite, and not all zero.")
        return likelihood.per_predictor(matrix) if matrix.shape[1] == width else matrix

    def set_value(self, value: ArrayLike) -> None:
        """Set the null value: one number for all, or one for each coefficient or contrast."""
        n_predictors = self.model.likelihood.n_predictors
        if self._contrast is None:
            values = read_numbers(value, self._labels, "value").ravel()
            size = n_predictors * len(self._labels)
            each = f"tested coefficient ({listing(self._labels)})"
        else:
            values = read_numbers(value, labels=None, argument="value").ravel()
            size = len(self._contrast)
            each = "row of contrast"
        if values.size not in (1, size, size / n_predictors) or not np.isfinite(values).all():
            raise ValueError(
                f"value must be one finite number, or {size} of them: one for each {each}; "
                f"got {value!r}."
            )
        self._value = np.resize(values, size)
        if self._contrast is not None:
            _require_solvable(self._contrast, self._value)
        self.space = self.restriction.subspace(self._value)

    def describe(self, title: str) -> str:
        """Return the hypothesis in words, with the ``title`` of its test."""
        is_one_value = np.all(self._value == self._value[0])
        value = f"{self._value[0]:g}" if is_one_value else f"({listing(self._value)})"
        subject = "the" if self._contrast is None else "the contrasts of the"
        return (
            f"{subject} coefficients of {listing(self.terms)} equal {value} "
            f"({self.model.likelihood.name} model, {title} test)"
        )

    @property
    def value_names(self) -> list[str]:
        """A name for each entry of the null value."""
        if self._contrast is not None:
            return [f"contrast {i + 1}" for i in range(len(self._contrast))]
        names = [f"coefficient of {label}" for label in self._labels]
        if self.model.likelihood.n_predictors == 1:
            return names
        return [f"{name} for class {label}" for label in self.data.classes[1:] for name in names]

    @property
    def null_point(self) -> Array:
        """The null value, along the restriction's directions."""
        return self.space.origin @ self.restriction.directions

    def to_value(self) -> Array:
        """Return the matrix that maps theta to the tested coefficients or contrasts."""
        if self._value.size != self.k:
            raise ValueError(
                f"The {self._value.size} tested values have rank {self.k}, so the data do not "
                "identify them. Drop the redundant columns, or test a contrast."
            )
        return self.restriction.directions @ np.linalg.inv(self.restriction.to_directions).T


def _require_solvable(contrast: Array, value: Array) -> None:
    """Refuse a value for which ``contrast @ beta = value`` has no solution."""
    contrast = scale_columns(contrast)
    closest = contrast @ np.linalg.lstsq(contrast, value, rcond=None)[0]
    if not np.allclose(closest, value, atol=1e-8 * np.abs(value).max()):
        raise ValueError(
            "No coefficients satisfy contrast @ beta = value: dependent rows of contrast have "
            "conflicting values. Remove those rows."
        )


class Fits:
    """The fits with and without a hypothesis, each made when a test first asks for it.

    Parameters
    ----------
    hypothesis : Hypothesis
    full : Fit
        Solves the unrestricted model.
    path : NullPath
        Solves the restricted model, for whichever value the hypothesis has.
    null : Solver or None
        A solver of the restricted model that the caller already has, to use in place of ``path``.
    """

    def __init__(
        self, hypothesis: Hypothesis, full: Fit, path: NullPath, null: Solver | None
    ) -> None:
        self.hypothesis = hypothesis
        self.model = hypothesis.model
        self.full = full
        self._path = path
        self._null = null
        # The estimates do not depend on the null value, so inverting a test reuses them.
        self._estimated_stacks: Stacks | None = None

    def null(self, stacks: Stacks) -> Solution:
        """Return each stack's fit under the hypothesis."""
        if self._null:
            return self._null.solve(stacks)
        return self._path.solve(self.hypothesis.space, stacks)

    def null_loss(self) -> float:
        """Return the full stack's loss under the hypothesis."""
        if self._null:
            return self._null.solve(full_stack(self.model.m)).loss[0]
        return self.full.min_loss(self.hypothesis.space)

    def estimates(self, stacks: Stacks, covariance: CovarianceEstimator) -> Estimates:
        """Return each stack's estimate of what is tested, and its covariance."""
        if stacks is not self._estimated_stacks:
            solution = self.full.solve(stacks)
            self.require_finite(solution, stacks)
            means = solution.theta @ self.hypothesis.restriction.directions
            covariances = self.covariance_at(solution.theta, stacks, covariance)
            self._estimates = Estimates(means, covariances)
            self._estimated_stacks = stacks
        return self._estimates

    def covariance_at(self, theta: Array, stacks: Stacks, covariance: CovarianceEstimator) -> Array:
        """Return each stack's covariance of what is tested, at its row of ``theta``."""
        directions = self.hypothesis.restriction.directions
        covariances = covariance.estimates(self.model, stacks, theta, directions).covariance
        self._require_regular(covariances, stacks)
        return covariances

    def require_finite(self, solution: Solution, stacks: Stacks) -> None:
        """Refuse a Wald test if some stack has no finite estimate."""
        if solution.flat.any():
            raise StackError(
                f"{self.hypothesis.data.degeneracy.describe(solution.flat_columns)} There is no "
                f"Wald test on {describe_stack(stacks[np.flatnonzero(solution.flat)[-1]])}. Use "
                "RobustScore, LikelihoodRatio or Score, or merge rare categories."
            )

    def _require_regular(self, covariances: Array, stacks: Stacks) -> None:
        """Refuse a Wald test if some stack's covariance is singular."""
        spectrum = np.linalg.eigvalsh(covariances)
        singular = ~(spectrum[:, 0] > _SINGULAR * spectrum[:, -1])
        if singular.any():
            raise StackError(
                f"The covariance of {listing(self.hypothesis.terms)} is singular on "
                f"{describe_stack(stacks[np.argmax(singular)])}: too few rows bear on them. "
                "Merge rare categories, or use devices.RobustScore()."
            )

"""The comparison of a regression model with a restriction of it, on every stack."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sksmi._core.rules import describe_stack
from sksmi._glm import statistics
from sksmi._glm.fit import Fit, NullPath, Solver
from sksmi._glm.model import Model
from sksmi._glm.newton import NotConverged, Solution
from sksmi._glm.rows import full_stack
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Restriction, Subspace, balanced
from sksmi._options import listing
from sksmi._typing import Array, Stacks
from sksmi.devices._bound import Bound, Location
from sksmi.devices._problem import Problem
from sksmi.devices._values import read_numbers
from sksmi.exceptions import DegenerateFitWarning, StackError

_TITLES = {"lr": "likelihood-ratio", "score": "score", "wald": "Wald", "robust": "robust Wald"}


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


class Comparison(Bound):
    """Tests ``terms`` in ``model``. ``kind`` is "lr", "score", "wald" or "robust".

    ``full`` and ``null`` pass on fits that the caller already has.
    """

    def __init__(
        self,
        kind: str,
        problem: Problem,
        model: Model,
        terms: list[Hashable],
        contrast: Any = None,
        *,
        full: Solver | None = None,
        null: Solver | None = None,
    ) -> None:
        super().__init__()
        self.kind, self.problem, self.model, self.terms = kind, problem, model, terms
        self.varies = problem.varies
        self._columns = problem.design.columns(terms)
        self._labels = [problem.design.labels[j] for j in self._columns]
        self._contrast = None if contrast is None else self._read_contrast(contrast)
        tested = [model.columns.index(j) for j in self._columns]
        self.restriction = Restriction(
            model, tested, problem.design.scale[self._columns], self._contrast
        )
        self.k = self.restriction.k
        self.full = full or Fit(model, Subspace.whole(model), precise=kind != "lr")
        guide = self.full if kind == "lr" and isinstance(self.full, Fit) else None
        self._null, self._path = null, NullPath(model, precise=kind == "score", guide=guide)
        self._estimates: tuple[Stacks, Estimates] | None = None
        self.degenerate_columns: set[int] = set()
        """Design columns known to separate the outcome, which a score test cannot find out."""
        self.set_value(0.0)

    def _read_contrast(self, contrast: Any) -> Array:
        matrix = np.atleast_2d(read_numbers(contrast, self._labels, "contrast"))
        width, count = len(self._columns), self.model.family.n_predictors
        if matrix.ndim != 2 or matrix.shape[1] not in (width, count * width):
            raise ValueError(
                f"contrast must have one column for each of the {width} tested coefficients "
                f"({listing(self._labels)}); got shape {matrix.shape}."
            )
        if not (np.isfinite(matrix).all() and matrix.any()):
            raise ValueError("contrast must be finite, and not all zero.")
        return self.model.per_predictor(matrix) if matrix.shape[1] == width else matrix

    def set_value(self, value: Any) -> None:
        count, contrast = self.model.family.n_predictors, self._contrast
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

    @property
    def hypothesis(self) -> str:  # type: ignore[override]
        same = np.all(self._value == self._value[0])
        value = f"{self._value[0]:g}" if same else f"({listing(self._value)})"
        subject = "the" if self._contrast is None else "the contrasts of the"
        return (
            f"{subject} coefficients of {listing(self.terms)} equal {value} "
            f"({self.model.family.name} model, {_TITLES[self.kind]} test)"
        )

    @property
    def value_names(self) -> list[str]:
        if self._contrast is not None:
            return [f"contrast {i + 1}" for i in range(len(self._contrast))]
        names = [f"coefficient of {label}" for label in self._labels]
        classes = self.problem.classes[1:]
        return (
            [f"{name} for class {c}" for c in classes for name in names] if classes[1:] else names
        )

    def null_solution(self, stacks: Stacks) -> Solution:
        return self._null.solve(stacks) if self._null else self._path.solve(self.space, stacks)

    def compute(self, stacks: Stacks) -> Array:
        model = self.model
        with naming_the_stack():
            if self.kind == "score":
                best = self.null_solution(stacks)
                values, columns = statistics.score(model, stacks, best)
            elif self.kind == "lr":
                best, columns = self.full.solve(stacks), frozenset()
                values = statistics.likelihood_ratio(
                    model, stacks, self.null_solution(stacks), best
                )
            else:
                best, columns = self.full.solve(stacks), frozenset()
                values = self.estimates(stacks).wald(
                    self.space.origin @ self.restriction.directions
                )
        if columns := columns | best.flat_columns | self.degenerate_columns:
            self.warn(
                DegenerateFitWarning(
                    f"{self.problem.degeneracy(columns)} The test goes on, but its large-sample "
                    "p-value may be inaccurate. Consider merging rare categories."
                )
            )
        least = model.least_dispersion * model.total_weight(stacks)
        if model.family.has_dispersion and np.any(best.loss <= least):
            self.warn(
                DegenerateFitWarning(
                    "The model fits y exactly, so there is no residual variance and the p-value "
                    "is not valid. Use fewer columns than rows, and none that is derived from y."
                )
            )
        return values

    def estimates(self, stacks: Stacks) -> Estimates:
        """Return each stack's estimate of what is tested, and its covariance."""
        if self._estimates is None or self._estimates[0] is not stacks:
            solution = self.full.solve(stacks)
            if solution.flat.any():
                raise StackError(
                    f"{self.problem.degeneracy(solution.flat_columns)} There is no Wald test on "
                    f"{describe_stack(stacks[np.flatnonzero(solution.flat)[-1]])}. Use "
                    "LikelihoodRatio or Score (device='lr' or 'score'), or merge rare categories."
                )
            robust, directions = self.kind == "robust", self.restriction.directions
            found = statistics.estimates(
                self.model, stacks, solution.theta, directions, robust=robust
            )
            spectrum = np.linalg.eigvalsh(found.covariance)
            singular = ~(spectrum[:, 0] > 1e-14 * spectrum[:, -1])
            if singular.any():
                raise StackError(
                    f"The covariance of {listing(self.terms)} is singular on "
                    f"{describe_stack(stacks[np.argmax(singular)])}: too few rows bear on them. "
                    "Merge rare categories, or use LikelihoodRatio or Score."
                )
            self._estimates = stacks, found
        return self._estimates[1]

    def locate(self) -> Location:
        if self._value.size != self.k:
            raise ValueError(
                f"The {self._value.size} tested values have rank {self.k}, so the data do not "
                "identify them. Drop the redundant columns, or test a contrast."
            )
        model, stack = self.model, full_stack(self.model.m)
        with naming_the_stack():
            solution = Fit(model, Subspace.whole(model), precise=True).solve(stack)
        to_value = self.restriction.directions @ np.linalg.inv(self.restriction.to_directions).T
        estimate = solution.theta[0] @ to_value
        if solution.flat[0]:
            unit = np.linalg.norm(to_value, axis=0) * model.eta_unit
            return Location(estimate, unit, reach=float(np.max(2 * np.abs(estimate) + 10 * unit)))
        found = statistics.estimates(
            model, stack, solution.theta, to_value, robust=self.kind == "robust"
        )
        scale = np.sqrt(model.m * np.diag(found.covariance[0]))
        return Location(estimate, scale, reach=float(scale.max() * 1e4))

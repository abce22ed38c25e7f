"""A regression device bound to its data: one test of one hypothesis, on any stacks.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.adaptive import Spectrum
from sksmi._core.bound import BoundDevice, SearchStart
from sksmi._core.rules import full_stack
from sksmi._glm.fit import Fit, NullPath, Solver
from sksmi._glm.model import Model
from sksmi._glm.newton import NotConverged, Solution
from sksmi._glm.subspace import Subspace
from sksmi._regression.classical_tests import ClassicalTest, departure
from sksmi._regression.covariance import require_residual_df
from sksmi._regression.hypothesis import Fits, Hypothesis, naming_the_stack
from sksmi._typing import Array, Stacks
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError

_FAR = 1e4
"""A side of an interval is unbounded if it is not rejected so many standard errors out."""


class Comparison(BoundDevice):
    """``full`` and ``null`` pass on fits that the caller already has."""

    def __init__(
        self,
        test: ClassicalTest,
        tested: Hypothesis,
        *,
        full: Fit | None = None,
        null: Solver | None = None,
    ) -> None:
        super().__init__()
        self.test = test
        self.tested = tested
        self.data = tested.data
        self.model = model = tested.model
        self.k = tested.k
        self.varies = tested.data.varies
        precise = test.needs_coefficients
        self.full_fit = full = full or Fit(model, Subspace.whole(model), precise=precise)
        guide = full if test.fits_full_model else None
        self._fits = Fits(tested, full, NullPath(model, precise=precise, guide=guide), null)
        self.separating_columns: set[int] = set()
        """Design columns known to separate the outcome, which the test's fits cannot find out."""

    def set_value(self, value: ArrayLike) -> None:
        self.tested.set_value(value)

    @property
    def hypothesis(self) -> str:  # type: ignore[override]
        return self.tested.describe(self.test.title)

    @property
    def value_names(self) -> list[str]:
        return self.tested.value_names

    def compute(self, stacks: Stacks) -> Array:
        self._check_reference(self.test.check_chi2_test)
        with naming_the_stack():
            evidence = self.test.evidence(self._fits, stacks)
        self._note_degeneracy(evidence.fit, evidence.flat_columns, stacks)
        return evidence.value

    def spectrum(self, m: int) -> Spectrum:
        require_residual_df(self.model, self.test.covariance)
        self._check_reference(self.test.check_f_test)
        with naming_the_stack():
            evidence = self.test.spectrum(self._fits)
        self._note_degeneracy(evidence.fit, evidence.flat_columns, full_stack(m))
        return evidence.value

    def _check_reference(self, check: Callable[[Model, Array], list[SMIWarning]]) -> None:
        """Refuse too few clusters, or warn of them."""
        warnings = check(self.model, self.tested.restriction.directions)
        tested_columns = self.data.design.columns(self.tested.terms)
        lone_columns = self.test.covariance.lone_columns & set(tested_columns)
        if lone_columns and not self.test.bears_sparse_data:  # which says more
            warnings = self.data.degeneracy.check_lone_columns(lone_columns)
        for warning in warnings:
            self.warn(warning)

    def odds_at_estimate(self) -> float | None:
        full = self.full_fit
        covariance = self.test.covariance
        try:
            require_residual_df(self.model, covariance)
            snapshot = full.at_anchor  # close enough for a comparison, and already at hand
            deviations = departure(self._fits, snapshot.theta, snapshot, covariance)[1]
        except (NotConverged, StackError, np.linalg.LinAlgError):
            return None
        return float(np.sum(deviations**2) / (self.k * (self.model.m - 1)))

    def _note_degeneracy(self, fit: Solution, flat_columns: frozenset[int], stacks: Stacks) -> None:
        """Record a warning if a coefficient has no finite estimate, or y is fitted exactly."""
        columns = flat_columns | fit.flat_columns | self.separating_columns
        if columns and not self.test.bears_sparse_data:
            self.warn(
                DegenerateFitWarning(
                    f"{self.data.degeneracy.describe(columns)} The test goes on, but its "
                    "large-sample p-value may be inaccurate. Use devices.RobustScore(), which "
                    "needs no such estimate."
                )
            )
        least = self.model.min_dispersion * self.model.total_weight(stacks)
        if self.model.likelihood.has_dispersion and np.any(fit.loss <= least):
            self.warn(
                DegenerateFitWarning(
                    "The model fits y exactly, so there is no residual variance and the p-value "
                    "is not valid. Use fewer columns than rows, and none that is derived from y."
                )
            )

    def locate(self) -> SearchStart:
        """Return the full stack's estimate and its standard errors, to start an inversion from."""
        model = self.model
        stack = full_stack(model.m)
        to_value = self.tested.to_value()
        with naming_the_stack():
            solution = Fit(model, Subspace.whole(model), precise=True).solve(stack)
        estimate = solution.theta[0] @ to_value
        if solution.flat[0]:
            unit = np.linalg.norm(to_value, axis=0) * model.eta_unit
            return SearchStart(
                estimate, unit, reach=float(np.max(2 * np.abs(estimate) + 10 * unit))
            )
        estimates = self.test.covariance.estimates(model, stack, solution.theta, to_value)
        scale = np.sqrt(model.m * np.diag(estimates.covariance[0]))
        return SearchStart(estimate, scale, reach=float(scale.max() * _FAR))

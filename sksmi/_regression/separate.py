"""One fit for each imputation, with the textbook variances that the classical rules use."""

import numpy as np

from sksmi._core.rules import full_stack
from sksmi._glm import statistics
from sksmi._glm.fit import Fit
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Subspace
from sksmi._regression.covariance import (
    CovarianceEstimator,
    InverseInformation,
    require_residual_df,
)
from sksmi._regression.data import RegressionData
from sksmi._regression.hypothesis import Hypothesis, naming_the_stack
from sksmi._typing import Array
from sksmi.exceptions import StackError


def require_finite(data: RegressionData, solution: Solution) -> None:
    if solution.flat.any():
        raise StackError(
            f"{data.degeneracy.describe(solution.flat_columns)} Such estimates cannot be "
            "averaged. Merge rare categories, or use a stacked likelihood-ratio test."
        )


class SeparateFits:
    def __init__(self, data: RegressionData, model: Model) -> None:
        self._data, self._model = data, model
        self._singles = np.eye(model.m, dtype=np.int16)
        self._full = Fit(model, Subspace.whole(model), precise=True)

    def unbiased_factor(self) -> Array:
        """Return n / (n - p) where a dispersion is estimated, and otherwise 1."""
        if not self._model.likelihood.has_dispersion:
            return np.ones(self._model.m)
        require_residual_df(self._model, InverseInformation())
        return 1 + self._model.size / self._model.residual_df

    def solve(self, fit: Fit | None = None) -> Solution:
        """Return each copy's solution, finite or not; by default in the whole space."""
        with naming_the_stack():
            return (fit or self._full).solve(self._singles)

    def _finite(self, fit: Fit) -> Solution:
        require_finite(self._data, solution := self.solve(fit))
        return solution

    def estimates(self, directions: Array, covariance: CovarianceEstimator) -> Estimates:
        theta = self._finite(self._full).theta
        with naming_the_stack():
            found = covariance.estimates(self._model, self._singles, theta, directions)
        factor = self.unbiased_factor()[:, None, None] if covariance.is_model_based else 1
        return Estimates(found.mean, found.covariance * factor)

    def departures(
        self, tested: Hypothesis, covariance: CovarianceEstimator
    ) -> tuple[Array, Array]:
        """Return each estimate's distance from the null value, and its covariance."""
        found = self.estimates(tested.restriction.directions, covariance)
        return found.mean - tested.null_point, found.covariance

    def likelihood_ratios(self, space: Subspace) -> tuple[float, float]:
        """Return the mean likelihood ratio at each copy's own estimates, and at their means."""
        model, singles, stack = self._model, self._singles, full_stack(self._model.m)
        null, full = self._finite(Fit(model, space, precise=True)), self._finite(self._full)
        own = statistics.likelihood_ratio(model, singles, null, full).mean()
        null_loss, full_loss = (
            model.evaluate(s.theta.mean(axis=0)[None], stack, hessian=False).loss[0] / model.m
            for s in (null, full)
        )
        null_variance, variance = (model.dispersion(s.theta, singles).mean() for s in (null, full))
        if not model.is_quadratic:
            return own, 2 * (null_loss - full_loss) / variance
        # The error variance is a parameter of the linear model, and is averaged like the others.
        pooled = model.total_weight(singles).mean() * np.log(null_variance / variance)
        return own, pooled + 2 * (null_loss / null_variance - full_loss / variance)

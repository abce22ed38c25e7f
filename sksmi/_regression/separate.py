"""One fit for each imputation, with the textbook variances that the classical rules use.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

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


class SeparateFits:
    """Fits a model to each imputation on its own, as Rubin's rules and D1 to D3 require."""

    def __init__(self, data: RegressionData, model: Model) -> None:
        self._data = data
        self._model = model
        self._singles = np.eye(model.m, dtype=np.int16)  # the stacks of one imputation each
        self._full = Fit(model, Subspace.whole(model), precise=True)

    def unbiased_factor(self) -> Array:
        """Return n / (n - p) where a dispersion is estimated, and otherwise 1."""
        if not self._model.likelihood.has_dispersion:
            return np.ones(self._model.m)
        require_residual_df(self._model, InverseInformation())
        return 1 + self._model.size / self._model.residual_df

    def solve(self) -> Solution:
        """Return each imputation's fit of the full model, finite or not."""
        with naming_the_stack():
            return self._full.solve(self._singles)

    def _solve_finite(self, fit: Fit) -> Solution:
        """Return each imputation's solution, and refuse one that is not finite."""
        with naming_the_stack():
            solution = fit.solve(self._singles)
        if solution.flat.any():
            raise StackError(
                f"{self._data.degeneracy.describe(solution.flat_columns)} Such estimates cannot be "
                "averaged. Merge rare categories, or use a stacked likelihood-ratio test."
            )
        return solution

    def estimates(self, directions: Array, covariance: CovarianceEstimator) -> Estimates:
        """Return each imputation's ``theta @ directions``, with its covariance."""
        theta = self._solve_finite(self._full).theta
        with naming_the_stack():
            estimates = covariance.estimates(self._model, self._singles, theta, directions)
        factor = self.unbiased_factor()[:, None, None] if covariance.is_model_based else 1
        return Estimates(estimates.mean, estimates.covariance * factor)

    def departures(
        self, tested: Hypothesis, covariance: CovarianceEstimator
    ) -> tuple[Array, Array]:
        """Return each estimate's difference from the null value, and its covariance."""
        estimates = self.estimates(tested.restriction.directions, covariance)
        return estimates.mean - tested.null_point, estimates.covariance

    def likelihood_ratios(self, space: Subspace) -> tuple[float, float]:
        """Return the two mean likelihood ratios of Meng and Rubin's D3, for the null ``space``.

        The first is taken at each imputation's estimates, and the second at their means.
        """
        model = self._model
        null = self._solve_finite(Fit(model, space, precise=True))
        full = self._solve_finite(self._full)
        at_estimates = statistics.likelihood_ratio(model, self._singles, null, full).mean()
        null_loss, null_variance = self._at_mean_estimate(null)
        full_loss, full_variance = self._at_mean_estimate(full)
        if not model.is_quadratic:
            return at_estimates, 2 * (null_loss - full_loss) / full_variance
        # The error variance is a parameter of the linear model, and is averaged like the others.
        n = model.total_weight(self._singles).mean()
        log_term = n * np.log(null_variance / full_variance)
        return at_estimates, log_term + 2 * (null_loss / null_variance - full_loss / full_variance)

    def _at_mean_estimate(self, solution: Solution) -> tuple[float, float]:
        """Return the imputations' mean loss at their mean estimate, and their mean dispersion."""
        model = self._model
        theta = solution.theta.mean(axis=0, keepdims=True)
        loss = model.evaluate(theta, full_stack(model.m), hessian=False).loss[0] / model.m
        return loss, model.dispersion(solution.theta, self._singles).mean()

"""The covariances that a Wald test or a pooled table can use, one object for each."""

from abc import ABC, abstractmethod

import numpy as np

from sksmi._glm.model import Model
from sksmi._glm.statistics import Estimates
from sksmi._options import check_option
from sksmi._typing import Array, Stacks
from sksmi.exceptions import StackError


class CovarianceEstimator(ABC):
    title: str
    """What a Wald test with this covariance is called."""
    is_model_based = False
    """If so, weights are frequencies, and the covariance is proportional to the dispersion."""

    def estimates(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Estimates:
        """Return each stack's ``theta @ directions``, with its covariance."""
        parts = [
            self._covariances(model, stacks[batch], theta[batch], directions)
            for batch in model.batches(stacks)
        ]
        return Estimates(theta @ directions, np.concatenate(parts))

    def complete_df(self, model: Model) -> float:
        """Return the degrees of freedom of one imputation's covariance, for a t distribution."""
        return float(model.residual_df.min())

    def reference_df(self, model: Model, k: int) -> tuple[float, float]:
        """Return the denominator df of a complete-data F test, and a factor for its statistic."""
        return self.complete_df(model) if model.likelihood.has_dispersion else np.inf, 1.0

    @abstractmethod
    def _covariances(
        self, model: Model, stacks: Stacks, theta: Array, directions: Array
    ) -> Array: ...


class InverseInformation(CovarianceEstimator):
    title, is_model_based = "Wald", True

    def _covariances(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Array:
        solved = np.linalg.solve(model.information(theta, stacks), directions[None])
        return directions.T @ solved * model.dispersion(theta, stacks)[:, None, None]


class Sandwich(CovarianceEstimator):
    """HC0, on the observed information."""

    title = "robust Wald"

    def _covariances(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Array:
        bread = model.evaluate(theta, stacks, hessian=True).hessian
        assert bread is not None
        solved = np.linalg.solve(bread, directions[None])
        return solved.transpose(0, 2, 1) @ self._meat(model, stacks, theta) @ solved

    def complete_df(self, model: Model) -> float:
        return float(model.counted_rows.min() - model.size)  # the weights are no frequencies

    def _meat(self, model: Model, stacks: Stacks, theta: Array) -> Array:
        return model.squared_scores(theta, stacks)


def read_covariance(cov: str) -> CovarianceEstimator:
    check_option("cov", cov, ("model", "robust"))
    return InverseInformation() if cov == "model" else Sandwich()


def require_residual_df(model: Model, covariance: CovarianceEstimator) -> None:
    if model.likelihood.has_dispersion and covariance.complete_df(model) <= 0:
        raise StackError(
            "The model has no residual degrees of freedom. Use fewer columns than rows, and "
            "weights that are frequencies."
        )

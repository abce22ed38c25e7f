"""The covariances that a Wald test or a pooled table can use, one object for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._glm.model import Model
from sksmi._glm.statistics import Estimates
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

DegreesOfFreedom = Callable[[Array], Array]
"""From linear functions of the coefficients, one in each row, to the complete-data df of each."""


@dataclass(frozen=True)
class SameForAll:
    df: float

    def __call__(self, functions: Array) -> Array:
        return np.full(len(functions), self.df)


class CovarianceEstimator(ABC):
    title: str
    """What a Wald test with this covariance is called."""
    is_model_based = False
    """If so, weights are frequencies, and the covariance is proportional to the dispersion."""
    lone_columns: frozenset[int] = frozenset()
    """Design columns that mark rows of a single cluster, whose variance it cannot see."""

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

    def df_of_test(self, model: Model, directions: Array) -> float:
        """Return `complete_df` for the covariance of some directions together."""
        return self.complete_df(model)

    def df_along(self, model: Model, basis: Array) -> DegreesOfFreedom:
        """Return `complete_df` for linear functions of the coefficients ``theta @ basis``."""
        return SameForAll(self.complete_df(model))

    def reference_df(self, model: Model, directions: Array) -> tuple[float, float]:
        """Return the denominator df of a complete-data F test, and a factor for its statistic."""
        return self.complete_df(model) if model.likelihood.has_dispersion else np.inf, 1.0

    def doubts_about_chi2(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Warn if a test of these directions cannot take this covariance as known."""
        return []

    def doubts_about_f(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Warn if even a test that uses `reference_df` would reject too often."""
        return []

    def doubts_about_table(
        self, model: Model, directions: Array, labels: Sequence[str]
    ) -> list[SMIWarning]:
        """Warn of the labelled directions whose own intervals would be too short."""
        return []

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
        least = 0 if model.likelihood.has_dispersion else 1
        return float(
            max(model.counted_rows.min() - model.size, least)
        )  # weights are no frequencies

    def _meat(self, model: Model, stacks: Stacks, theta: Array) -> Array:
        return model.squared_scores(theta, stacks)


def has_residual_df(model: Model, covariance: CovarianceEstimator) -> bool:
    return not model.likelihood.has_dispersion or covariance.complete_df(model) > 0


def require_residual_df(model: Model, covariance: CovarianceEstimator) -> None:
    if not has_residual_df(model, covariance):
        raise StackError(
            "The model has no residual degrees of freedom. Use fewer columns than rows, and "
            "weights that are frequencies."
        )

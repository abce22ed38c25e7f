"""The covariances that a Wald test or a pooled table can use, one object for each.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._glm.likelihood import Likelihood
from sksmi._glm.model import Model
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, multiplicities
from sksmi._glm.statistics import Estimates
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

_LEAST_CHUNK = 1024
"""Rows in one matrix product. With fewer, adding up the results would cost as much."""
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

    def hotelling(self, k: int) -> tuple[float, float]:
        """Return `reference_df` for k directions, as far as it follows from a design alone."""
        return np.inf, 1.0

    def check_df(self, k: int) -> list[SMIWarning]:
        """Warn if a design has too few degrees of freedom for a χ² test of k directions."""
        return []

    def check_size(self, model: Model) -> None:  # noqa: B027
        """Refuse a model whose covariance would exhaust memory."""

    def score_covariance(
        self, likelihood: Likelihood, theta: Array, rows: Rows, stack: Array
    ) -> Array:
        """Estimate the covariance of one stack's gradient from its rows' scores: the meat."""
        raise NotImplementedError

    def check_chi2_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Warn if a test of these directions cannot take this covariance as known."""
        return []

    def check_f_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Warn if even a test that uses `reference_df` would reject too often."""
        return []

    def check_intervals(
        self, model: Model, directions: Array, labels: Sequence[str]
    ) -> list[SMIWarning]:
        """Warn of the labelled directions whose own intervals would be too short."""
        return []

    @abstractmethod
    def _covariances(
        self, model: Model, stacks: Stacks, theta: Array, directions: Array
    ) -> Array: ...


class InverseInformation(CovarianceEstimator):
    title = "Wald"
    is_model_based = True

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
        meat = [
            self.score_covariance(model.likelihood, estimate, model.rows, stack)
            for estimate, stack in zip(theta, stacks, strict=True)
        ]
        return solved.transpose(0, 2, 1) @ np.array(meat) @ solved

    def complete_df(self, model: Model) -> float:
        least = 0 if model.likelihood.has_dispersion else 1
        # Rows are counted, since the weights are not frequencies.
        return float(max(model.counted_rows.min() - model.size, least))

    def score_covariance(
        self, likelihood: Likelihood, theta: Array, rows: Rows, stack: Array
    ) -> Array:
        counts = multiplicities(stack[None])[0]
        # A Cox model needs whole blocks for its risk sets. For other models the cache decides.
        chunk_size = max(_LEAST_CHUNK, CACHE_CELLS // len(theta))
        chunk_size = chunk_size if likelihood.shares_rows else rows.edges[-1]
        meat = np.zeros((len(theta), len(theta)))
        for number in np.flatnonzero(counts):
            for chunk in chunks(rows.edges[number], rows.edges[number + 1], chunk_size):
                scores = likelihood.scores(theta, rows, chunk)
                meat += counts[number] * (scores @ scores.T)
        return meat


def has_residual_df(model: Model, covariance: CovarianceEstimator) -> bool:
    return not model.likelihood.has_dispersion or covariance.complete_df(model) > 0


def require_residual_df(model: Model, covariance: CovarianceEstimator) -> None:
    if not has_residual_df(model, covariance):
        raise StackError(
            "The model has no residual degrees of freedom. Use fewer columns than rows, and "
            "weights that are frequencies."
        )

"""Choose an analysis's covariance; and that of replicate weights.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from functools import cached_property

import numpy as np

from sksmi._analysis.design import Clusters, Replicates
from sksmi._data.blocks import RowBlocks
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.model import Model
from sksmi._glm.replicates import refit_with_weights
from sksmi._glm.rows import Rows
from sksmi._regression.cluster_covariance import ClusterSandwich, ReducedSandwich
from sksmi._regression.covariance import CovarianceEstimator, InverseInformation, Sandwich
from sksmi._regression.data import RegressionData
from sksmi._regression.design_based import DesignBased, PerModel, fit_each_imputation, of_stacks
from sksmi._typing import Array, Stacks
from sksmi.exceptions import StackError

_RANK_TOLERANCE = 1e-10


def covariance_of(data: RegressionData) -> CovarianceEstimator:
    """Return the covariance that the analysis asks for."""
    design = data.analysis.design
    if isinstance(design, Clusters):
        sandwich = ReducedSandwich if design.small_sample else ClusterSandwich
        return sandwich(design, data.blocks, data.models.rows)
    if isinstance(design, Replicates):
        return ReplicateCovariance(design, data.blocks, data.models.rows)
    return InverseInformation() if data.analysis.cov == "model" else Sandwich()


class ReplicateCovariance(DesignBased):
    """Each imputation is refitted with each replicate's weights, and a stack averages those."""

    def __init__(self, replicates: Replicates, blocks: RowBlocks, rows: Rows) -> None:
        self._replicates = replicates
        self._blocks = blocks
        self._main_weight = rows.w
        self._counted = rows.w > 0
        first = slice(rows.edges[2])
        weights = np.array([self._weights(name)[first] for name in replicates.weights])
        values = np.linalg.eigvalsh(weights @ weights.T)
        self.df = max(int(np.sum(values > _RANK_TOLERANCE * values[-1])) - 1, 0)
        if self.df < 1:
            raise StackError("The replicate weights are all alike. Name the survey's own columns.")
        self._by_imputation = PerModel[Array]()

    def _weights(self, name: object) -> Array:
        return np.where(self._counted, self._blocks.expand(self._replicates.weights[name]), 0)

    def _covariances(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Array:
        return of_stacks(
            stacks, self._by_imputation.get(model, self._of_each_imputation), directions
        )

    def score_covariance(
        self, likelihood: Likelihood, theta: Array, rows: Rows, stack: Array
    ) -> Array:
        """Sum the squared changes that the replicates' weights make to the gradient."""
        changes = np.zeros((rows.m + 1, len(self._replicates.scale), len(theta)))
        for number, block in rows.blocks.items():
            scores = likelihood.scores(theta, rows, block)
            changes[number] = self._relative_changes[:, block] @ scores.T
        changes = changes[0] + changes[1:]
        return np.tensordot(stack, changes.swapaxes(1, 2) @ changes, 1)

    @cached_property
    def _relative_changes(self) -> Array:
        """For each replicate and row, √scale times the relative change of the weight."""
        weights = np.array([self._weights(name) for name in self._replicates.weights])
        ratios = weights / np.where(self._counted, self._main_weight, 1)
        return np.sqrt(self._replicates.scale)[:, None] * (ratios - 1)

    def _of_each_imputation(self, model: Model) -> Array:
        """Return each imputation's covariance: Σ scale (θ_replicate − θ)(θ_replicate − θ)ᵀ."""
        estimates = fit_each_imputation(model).theta
        total = np.zeros((model.m, model.size, model.size))
        for name, scale in zip(self._replicates.weights, self._replicates.scale, strict=True):
            weights = self._weights(name)
            is_empty = not model.rows.per_imputation(weights != 0).all()
            replicate = (
                None if is_empty else refit_with_weights(model, weights, estimates.mean(axis=0))
            )
            if replicate is None or replicate.flat.any():
                remedy = "set its negative weights to zero, " if weights.min() < 0 else ""
                raise StackError(
                    f"With the replicate weights {name!r}, some coefficient has no finite, unique "
                    f"estimate: {model.likelihood.degeneracy}. Merge rare categories, {remedy}"
                    "or use a larger subpopulation."
                )
            deviations = replicate.theta - estimates
            total += scale * deviations[:, :, None] * deviations[:, None]
        return total

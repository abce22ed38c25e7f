"""Covariances under a survey design. The clusters of different copies are distinct."""

import numpy as np
from scipy import sparse, stats

from sksmi._analysis.design import Clusters, Replicates
from sksmi._data.blocks import RowBlocks
from sksmi._glm.fit import Fit
from sksmi._glm.model import Model
from sksmi._glm.replicates import refit
from sksmi._glm.rows import Rows, combine
from sksmi._glm.subspace import Subspace
from sksmi._regression.covariance import CovarianceEstimator, InverseInformation, Sandwich
from sksmi._regression.data import RegressionData
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

_LEVEL, _MOST_SIZE = 0.05, 0.1
"""A χ² reference draws a warning if it would reject so many true nulls at this level."""
_RANK_TOLERANCE = 1e-10


def covariance_of(data: RegressionData) -> CovarianceEstimator:
    """Return the covariance that the analysis asks for."""
    design = data.analysis.design
    if isinstance(design, Clusters):
        return ClusterSandwich(design, data.blocks, data.models.rows)
    if isinstance(design, Replicates):
        return ReplicateCovariance(design, data.blocks, data.models.rows)
    return InverseInformation() if data.analysis.cov == "model" else Sandwich()


class _DesignBased(CovarianceEstimator):
    title = "design-based Wald"
    df: int

    def complete_df(self, model: Model) -> float:
        return self.df

    def reference_df(self, model: Model, k: int) -> tuple[float, float]:
        """Return those of Hotelling's T², since the covariance has only ``df`` of them."""
        if k > self.df:
            raise StackError(
                f"The design has {self.df} degrees of freedom (clusters less strata, or replicates "
                f"less one), too few to test {k} coefficients. Test fewer, or use more clusters. "
                "Of nested cluster columns the largest counts, so pass a region as strata=."
            )
        return self.df - k + 1, (self.df - k + 1) / self.df

    def doubts_about_chi2(self, model: Model, k: int) -> list[SMIWarning]:
        df, factor = self.reference_df(model, k)
        size = stats.f.sf(stats.chi2.isf(_LEVEL, k) * factor / k, k, df)
        if size <= _MOST_SIZE:
            return []
        message = (
            f"The design has only {self.df} degrees of freedom, which method='smi' ignores: it "
            f"would reject about {size:.0%} of true nulls at {_LEVEL:.0%}. Use method='adaptive'."
        )
        return [SMIWarning(message)]


class ClusterSandwich(_DesignBased, Sandwich):
    """The meat is the covariance of the clusters' total scores, within strata."""

    def __init__(self, clusters: Clusters, blocks: RowBlocks, rows: Rows) -> None:
        of_row, strata = clusters.of_row[blocks.source_rows], clusters.strata
        self._totals = {b: _summing(of_row[part], len(strata)) for b, part in rows.blocks.items()}
        sizes = np.bincount(strata)
        self._strata, self._sizes, self._by_stratum = strata, sizes, _summing(strata, len(sizes))
        self._alone = sizes[strata] == 1
        factors = sizes[strata] / np.maximum(sizes[strata] - 1, 1)
        self._root = np.sqrt(np.where(self._alone, clusters.lonely == "adjust", factors))[:, None]
        if not clusters.are_rows:
            # The clusters that add no variance tell as little about it as a single one.
            merged = np.where(self._root[of_row, 0] == 0, -1, of_row)
            self.lone_columns = _lone_columns(rows.first_imputation, merged)
        weights = {b: self._totals[b] @ rows.w[part] for b, part in rows.blocks.items()}
        present = [weights.get(0, 0) + weights.get(b, 0) > 0 for b in range(1, rows.m + 1)]
        reached = [np.unique(strata[own]) for own in present]
        self.df = min(int(own.sum()) - len(s) for own, s in zip(present, reached, strict=True))
        if self.df < 1:
            raise StackError(
                "The rows of positive weight have only one cluster in each stratum, so the design "
                "has no degrees of freedom. Use a larger subpopulation."
            )
        # As in R's survey, the average is over the strata that a copy's subpopulation reaches.
        self._inflation = [
            1 / np.mean(sizes[own] > 1) if clusters.lonely == "average" else 1 for own in reached
        ]

    def _meat(self, model: Model, stacks: Stacks, theta: Array) -> Array:
        meat = np.zeros((len(stacks), model.size, model.size))
        for total, stack, own in zip(meat, stacks, theta, strict=True):
            shared = self._cluster_totals(model, own, 0)
            for copy in np.flatnonzero(stack).tolist():
                totals = shared + self._cluster_totals(model, own, copy + 1)
                centres = (self._by_stratum @ totals / self._sizes[:, None])[self._strata]
                centres[self._alone] = totals.mean(axis=0)
                deviations = (totals - centres) * self._root
                total += stack[copy] * self._inflation[copy] * (deviations.T @ deviations)
        return meat

    def _cluster_totals(self, model: Model, theta: Array, block: int) -> Array:
        if block not in self._totals:
            return np.zeros((len(self._strata), model.size))
        return (
            self._totals[block]
            @ model.likelihood.scores(theta, model.rows, model.rows.blocks[block]).T
        )


def _lone_columns(rows: Rows, of_row: Array) -> frozenset[int]:
    counted = np.flatnonzero(rows.w)
    clusters, found = of_row[counted], set()
    # Of two rows in different clusters, one has the value that the column has elsewhere.
    for other in counted[[clusters.argmin(), clusters.argmax()]]:
        for j, column in enumerate(rows.X):
            marked = clusters[column[counted] != column[other]]
            if marked.size and marked.min() == marked.max():
                found.add(j)
    return frozenset(found)


def _summing(codes: Array, count: int) -> sparse.csr_array:
    positions = codes, np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), positions), shape=(count, len(codes)))


class ReplicateCovariance(_DesignBased):
    """Each copy is refitted with each replicate's weights, and a stack averages its copies."""

    def __init__(self, replicates: Replicates, blocks: RowBlocks, rows: Rows) -> None:
        self._replicates, self._blocks, self._counted = replicates, blocks, rows.w > 0
        first = slice(rows.edges[2])
        weights = np.array([self._weights(name)[first] for name in replicates.weights])
        values = np.linalg.eigvalsh(weights @ weights.T)
        self.df = max(int(np.sum(values > _RANK_TOLERANCE * values[-1])) - 1, 0)
        if self.df < 1:
            raise StackError("The replicate weights are all alike. Name the survey's own columns.")
        self._latest: tuple[Model, Array] | None = None

    def _weights(self, name: object) -> Array:
        return np.where(self._counted, self._blocks.expand(self._replicates.weights[name]), 0)

    def _covariances(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Array:
        latest = self._latest  # read once: threads may share this
        if latest is None or latest[0] is not model:
            self._latest = latest = model, self._of_each_copy(model)
        shares = stacks / stacks.sum(axis=1, keepdims=True, dtype=float) ** 2
        return combine(shares, directions.T @ latest[1] @ directions)

    def _of_each_copy(self, model: Model) -> Array:
        own = Fit(model, Subspace.whole(model), precise=True).solve(np.eye(model.m, dtype=np.int16))
        total = np.zeros((model.m, model.size, model.size))
        for name, scale in zip(self._replicates.weights, self._replicates.scale, strict=True):
            weights = self._weights(name)
            is_empty = not model.rows.per_imputation(weights != 0).all()
            if is_empty or (found := refit(model, weights, own.theta.mean(axis=0))).flat.any():
                remedy = "set its negative weights to zero, " if weights.min() < 0 else ""
                raise StackError(
                    f"With the replicate weights {name!r}, some coefficient has no finite, unique "
                    f"estimate: {model.likelihood.degeneracy}. Merge rare categories, {remedy}"
                    "or use a larger subpopulation."
                )
            deviations = found.theta - own.theta
            total += scale * deviations[:, :, None] * deviations[:, None]
        return total

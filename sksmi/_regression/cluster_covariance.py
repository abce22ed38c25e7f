"""The usual cluster sandwich, and CR2. The clusters of different imputations are distinct.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import stats

from sksmi._analysis.design import Clusters
from sksmi._data.blocks import RowBlocks
from sksmi._glm.few_clusters import (
    Centring,
    ClusteredRows,
    Leverages,
    ScoreCovariance,
    summation_matrix,
)
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.model import Model
from sksmi._glm.row_information import row_information
from sksmi._glm.rows import Rows
from sksmi._options import listing
from sksmi._regression.covariance import DegreesOfFreedom, Sandwich
from sksmi._regression.design_based import (
    LEVEL,
    MOST_SIZE,
    DesignBased,
    PerModel,
    fit_each_imputation,
    of_stacks,
)
from sksmi._regression.hypothesis import naming_the_stack
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

_MOST_CHECKED = 2**19
"""Clusters times parameters squared. Beyond it, checking for few clusters costs more than a fit."""
_MOST_REDUCED = 2**23
"""Clusters times parameters squared. Beyond it, CR2 would take gigabytes."""
_MOST_KEPT = 2**23
"""Numbers kept for the degrees of freedom. With more, the first imputations stand for all: there
are then so many clusters that the imputations agree."""


class _Clustered(DesignBased):
    """Knows each row's cluster, the strata, and the design's degrees of freedom."""

    def __init__(self, clusters: Clusters, blocks: RowBlocks, rows: Rows) -> None:
        strata = clusters.strata
        of_row = clusters.of_row[blocks.source_rows]
        of_row = of_row if clusters.by_imputation is None else blocks.expand(clusters.by_imputation)
        self._of_row = of_row
        self._are_rows = clusters.are_rows
        self._totals = {
            b: summation_matrix(of_row[part], len(strata)) for b, part in rows.blocks.items()
        }
        sizes = np.bincount(strata)
        self._alone = sizes[strata] == 1
        factors = np.where(sizes > 1, sizes / np.maximum(sizes - 1, 1), clusters.lonely == "adjust")
        self._centring = Centring(strata, (sizes > 1) / sizes, factors)
        if not clusters.are_rows:
            # The clusters that add no variance say as little about it as a single one.
            merged = np.where(factors[strata[of_row]] == 0, -1, of_row)
            self.lone_columns = _lone_columns(rows.first_imputation, merged)
        weights = {b: self._totals[b] @ rows.w[part] for b, part in rows.blocks.items()}
        present = [weights.get(0, 0) + weights.get(b, 0) > 0 for b in range(1, rows.m + 1)]
        reached = [np.unique(strata[mask]) for mask in present]
        self.df = int(np.min(np.sum(present, axis=1) - [len(labels) for labels in reached]))
        if self.df < 1:
            raise StackError(
                "The rows in use have only one cluster, or only one in each stratum, so there are "
                "no degrees of freedom. Use more clusters or groups, or a larger subpopulation."
            )
        # As in R's survey, the average is over the strata that the subpopulation reaches.
        self._inflation = [
            1 / np.mean(sizes[labels] > 1) if clusters.lonely == "average" else 1
            for labels in reached
        ]

    def _blocks(self, model: Model, theta: Array, imputation: int) -> list[ClusteredRows]:
        """Return the information in the shared rows, and in those of one imputation."""
        rows = model.rows
        return [
            ClusteredRows(
                row_information(model.likelihood, theta, rows, part, self._of_row[part]),
                rows.w[part],
                self._totals[number],
            )
            for number, part in rows.blocks.items()
            if number in (0, imputation + 1)
        ]

    def _cells(self, size: int) -> int:
        """Return how many numbers it takes to hold each cluster's information."""
        return len(self._alone) * size**2


class ClusterSandwich(_Clustered, Sandwich):
    """The meat is the covariance of the clusters' total scores, within strata."""

    def __init__(self, clusters: Clusters, blocks: RowBlocks, rows: Rows) -> None:
        super().__init__(clusters, blocks, rows)
        self._working = PerModel[tuple[ScoreCovariance, Array] | None]()

    def score_covariance(
        self, likelihood: Likelihood, theta: Array, rows: Rows, stack: Array
    ) -> Array:
        meat = np.zeros((len(theta), len(theta)))
        shared = self._cluster_totals(likelihood, theta, rows, 0)
        for imputation in np.flatnonzero(stack).tolist():
            totals = shared + self._cluster_totals(likelihood, theta, rows, imputation + 1)
            totals[self._alone] -= totals.mean(axis=0)
            deviations = self._centring.deviations(totals)
            meat += stack[imputation] * self._inflation[imputation] * (deviations.T @ deviations)
        return meat

    def _cluster_totals(
        self, likelihood: Likelihood, theta: Array, rows: Rows, block: int
    ) -> Array:
        if block not in self._totals:
            return np.zeros((len(self._alone), len(theta)))
        return self._totals[block] @ likelihood.scores(theta, rows, rows.blocks[block]).T

    def check_chi2_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        if warnings := super().check_chi2_test(model, directions):
            return warnings
        critical = stats.chi2.isf(LEVEL, directions.shape[1])
        is_liberal = self._is_liberal(model, directions, critical)
        return [_few_clusters("this test", ", with method='adaptive'")] if is_liberal else []

    def check_f_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        k = directions.shape[1]
        df, factor = self.reference_df(model, directions)
        critical = k * stats.f.isf(LEVEL, k, df) / factor
        return [_few_clusters("this test")] if self._is_liberal(model, directions, critical) else []

    def check_intervals(
        self, model: Model, directions: Array, labels: Sequence[str]
    ) -> list[SMIWarning]:
        critical = stats.f.isf(LEVEL, 1, self.df)
        liberal = dict.fromkeys(
            label
            for label, direction in zip(labels, directions.T, strict=True)
            if self._is_liberal(model, direction[:, None], critical)
        )
        return [_few_clusters(listing(liberal))] if liberal else []

    def _is_liberal(self, model: Model, directions: Array, critical: float) -> bool:
        """Return True if a Wald statistic passes ``critical`` too often in the working model."""
        working = self._working.get(model, self._under_working_model)
        if working is None:
            return False
        scatter, true_covariance = working
        scatter = scatter.along(directions)
        k = directions.shape[1]
        precision = np.linalg.pinv(directions.T @ true_covariance @ directions, hermitian=True)
        bias = np.trace(precision @ scatter.mean()) / k
        df = max(scatter.df(), k)
        return stats.f.sf(critical * bias * (df - k + 1) / (df * k), k, df - k + 1) > MOST_SIZE

    def _under_working_model(self, model: Model) -> tuple[ScoreCovariance, Array] | None:
        """Return the sandwich's distribution and the true covariance, if rows were independent.

        The first imputation and the model without columns are enough for that, and need no fit.
        """
        if self._are_rows or self._cells(model.size) > _MOST_CHECKED:
            return None
        blocks = self._blocks(model, model.start, 0)
        if self._cells(blocks[0].information.size) > _MOST_CHECKED:
            return None
        return Leverages(blocks, model.size).plain(self._centring)


def _few_clusters(subject: str, also: str = "") -> SMIWarning:
    return SMIWarning(
        f"Few clusters bear on {subject}, so the standard errors are too small: over "
        f"{MOST_SIZE:.0%} of true nulls would be rejected at {LEVEL:.0%}. Use "
        f"SurveyDesign(small_sample=True){also}."
    )


class ReducedSandwich(_Clustered):
    """CR2 in each imputation. A stack averages those, and so do the degrees of freedom."""

    title = "small-sample design-based Wald"

    def __init__(self, clusters: Clusters, blocks: RowBlocks, rows: Rows) -> None:
        super().__init__(clusters, blocks, rows)
        if not clusters.strata.any():  # CR2 itself makes up for the one mean
            self._centring = self._centring.without_centring()
        self._by_imputation = PerModel[tuple[Array, list[ScoreCovariance]]]()

    def _covariances(self, model: Model, stacks: Stacks, theta: Array, directions: Array) -> Array:
        return of_stacks(
            stacks, self._by_imputation.get(model, self._of_each_imputation)[0], directions
        )

    def check_size(self, model: Model) -> None:
        size = self._blocks(model, np.zeros(model.size), 0)[0].information.size
        if self._cells(size) > _MOST_REDUCED:
            raise StackError(
                f"small_sample cannot hold {len(self._alone):,} clusters with {size:,} "
                "parameters, a Cox model's strata included. With so many, leave it out."
            )

    def df_of_test(self, model: Model, directions: Array) -> float:
        return _mean_df(self._by_imputation.get(model, self._of_each_imputation)[1], directions)

    def df_along(self, model: Model, basis: Array) -> DegreesOfFreedom:
        scatters = self._by_imputation.get(model, self._of_each_imputation)[1]
        return partial(_df_of_each, [scatter.along(basis) for scatter in scatters], model.m)

    def _of_each_imputation(self, model: Model) -> tuple[Array, list[ScoreCovariance]]:
        """Return each imputation's covariance, and the distributions that give their df."""
        self.check_size(model)
        with naming_the_stack():
            fits = fit_each_imputation(model)
        if fits.flat.any():
            raise StackError(
                "small_sample needs each imputation's fit, and some coefficient has no finite, "
                f"unique estimate: {model.likelihood.degeneracy}. Merge rare categories."
            )
        hessians = model.evaluate(fits.theta, np.eye(model.m, dtype=np.int16), hessian=True).hessian
        assert hessians is not None
        breads = np.linalg.inv(hessians)
        covariances = np.empty_like(hessians)
        scatters: list[ScoreCovariance] = []
        for imputation, (theta, bread) in enumerate(zip(fits.theta, breads, strict=True)):
            blocks = self._blocks(model, theta, imputation)
            scatter, meat = Leverages(blocks, model.size).reduced(self._centring)
            covariances[imputation] = self._inflation[imputation] * bread @ meat @ bread
            if imputation * scatter.cells <= _MOST_KEPT:
                scatters.append(scatter)
        return covariances, scatters


def _mean_df(scatters: list[ScoreCovariance], directions: Array) -> float:
    return float(np.mean([scatter.along(directions).df() for scatter in scatters]))


def _df_of_each(scatters: list[ScoreCovariance], m: int, functions: Array) -> Array:
    """Return the complete-data degrees of freedom of each linear function of the coefficients."""
    # Satterthwaite's are at least 1, unless the function has no variance at all.
    df = np.array([max(_mean_df(scatters, function[:, None]), 1) for function in functions])
    if m == 1:
        return df
    # Barnard and Rubin's rule multiplies by (df + 1) / (df + 3) even if nothing is missing. At
    # the 3 or 4 that nine clusters leave, that halves a test's size, so this undoes it.
    return (df - 1 + np.sqrt((df - 1) ** 2 + 12 * df)) / 2


def _lone_columns(rows: Rows, of_row: Array) -> frozenset[int]:
    """Return the design columns that are constant outside a single cluster."""
    counted = np.flatnonzero(rows.w)
    clusters = of_row[counted]
    lone = set()
    # Of two rows in different clusters, one has the value that the column has elsewhere.
    for other in counted[[clusters.argmin(), clusters.argmax()]]:
        for j, column in enumerate(rows.X):
            marked = clusters[column[counted] != column[other]]
            if marked.size and marked.min() == marked.max():
                lone.add(j)
    return frozenset(lone)

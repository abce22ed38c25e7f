"""Small-sample corrections of the cluster-robust (sandwich) covariance.

With few clusters a sandwich has two faults. The fit is pulled towards each cluster, so the
clusters' scores are too small. The CR2 adjustment undoes that (Bell and McCaffrey, 2002). And the
sandwich is noisy, so a test needs fewer degrees of freedom. They come from its mean and variance
under the *working model*, in which rows are independent (Pustejovsky and Tipton, 2018).

Let X be the design, scaled so that each row's information is x xᵀ and the fit's is XᵀWX = I. A
cluster enters only through U = [X, WX] on its rows: by UᵀU, and by Uᵀe for the residuals e. So no
matrix has a row for each row of the data. With equal weights, U is X alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sksmi._glm.row_information import RowInformation
from sksmi._typing import Array

_NO_VARIANCE = 1e-10
"""Below this share of the working variance, a direction has none left: it was fitted exactly."""


def summation_matrix(codes: Array, count: int) -> sparse.csr_array:
    """Return the matrix that sums the rows that have each code."""
    positions = codes, np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), positions), shape=(count, len(codes)))


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """Return a power of a covariance, leaving out the directions in which it has no variance."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    has_variance = eigenvalues > _NO_VARIANCE * eigenvalues.max(initial=0)
    directions = eigenvectors[:, has_variance]
    return directions * eigenvalues[has_variance] ** exponent @ directions.T


@dataclass(frozen=True)
class Centring:
    """How a sandwich turns the clusters' totals into the deviations whose squares it sums."""

    strata: Array
    """The stratum of each cluster."""
    shares: Array
    """For each stratum, the share of its sum to subtract from each cluster: 1/n centres them."""
    factors: Array
    """For each stratum, the factor on its sum of squares, such as n / (n - 1)."""

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summation_matrix(self.strata, len(self.shares))

    def without_centring(self) -> "Centring":
        """Return the rule for a plain sum of squares of the same clusters, without centring."""
        return Centring(self.strata, 0 * self.shares, 1.0 * (self.factors > 0))

    def by_stratum(self, values: Array) -> Array:
        """Sum the clusters' values, which lie along the first axis, within each stratum."""
        return (self._summing @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def deviations(self, totals: Array) -> Array:
        """Centre the clusters' totals within strata, and scale them by the roots of the factors."""
        centres = (self.by_stratum(totals).T * self.shares).T[self.strata]
        return ((totals - centres).T * np.sqrt(self.factors)[self.strata]).T


@dataclass(frozen=True)
class ScoreCovariance:
    """The joint covariance of the clusters' score totals under the working model.

    Each total has k entries. The covariance of clusters c and d is ``left[c] @ right[d].T``, which
    arises because they share one fit, plus ``within[c]`` if c is d. ``left`` and ``right`` are
    centred already, and ``within`` is not.
    """

    within: Array
    left: Array
    right: Array
    centring: Centring

    def along(self, directions: Array) -> "ScoreCovariance":
        """Return the covariance of the totals' projections on the columns of ``directions``."""
        return ScoreCovariance(
            within=directions.T @ self.within @ directions,
            left=directions.T @ self.left,
            right=directions.T @ self.right,
            centring=self.centring,
        )

    @property
    def cells(self) -> int:
        """How many numbers are stored."""
        return self.within.size + self.left.size + self.right.size

    def mean(self) -> Array:
        """Return the expected sum of the squared deviations, which is the sandwich's mean."""
        centring = self.centring
        multipliers = (centring.factors * (1 - centring.shares))[centring.strata]
        from_shared_fit = np.tensordot(self.left, self.right, ((0, 2), (0, 2)))
        return np.tensordot(multipliers, self.within, 1) + from_shared_fit

    def df(self) -> float:
        """Return the degrees of freedom of a Wishart matrix that is as noisy as the sandwich.

        With its mean scaled to the identity, a Wishart matrix's entries have the total variance
        k (k + 1) / df. For k = 1 this is Satterthwaite's rule. A sandwich of zero gives 0.
        """
        k = self.within.shape[1]
        standardised = self.along(_matrix_power(self.mean(), -0.5))
        variance = standardised._total_variance()
        return k * (k + 1) / variance if variance > 0 else 0.0

    def _total_variance(self) -> float:
        """Return the sum of the variances of the sandwich's entries, if the totals are normal.

        That is Σ tr(P²) + tr(P)² over the covariances P of all pairs of clusters. Each P is a part
        from ``within`` plus a part from ``left`` and ``right``. Expanding the squares avoids
        forming the pairs.
        """
        centring = self.centring
        within = self.within * centring.factors[centring.strata, None, None]
        stratum_sums = centring.by_stratum(within)
        from_shared_fit = self.left @ self.right.swapaxes(1, 2)
        # The squares of the first part, and its products with the second.
        total = (1 - 2 * centring.shares)[centring.strata] @ _trace_products(within, within)
        centring_term = centring.shares**2 @ _trace_products(stratum_sums, stratum_sums)
        total += centring_term + 2 * _trace_products(within, from_shared_fit).sum()
        # The squares of the second part.
        for entry in range(within.shape[1]):
            left_products = np.tensordot(self.left[:, entry], self.left, (0, 0))
            right_products = np.tensordot(self.right[:, entry], self.right, (0, 0))
            total += np.sum(left_products * (right_products + right_products.swapaxes(0, 2)))
        return float(total)


def _trace_products(first: Array, second: Array) -> Array:
    """Return tr(AB) + tr(A) tr(B) for each pair of matrices."""
    return np.einsum("cij,cji->c", first, second) + np.einsum("cii,cjj->c", first, second)


@dataclass(frozen=True)
class ClusteredRows:
    """Some rows of one imputation: their information, their weights and their clusters."""

    information: RowInformation
    weight: Array
    by_cluster: sparse.csr_array
    """The matrix that sums the rows of each cluster."""


class Leverages:
    """The influence of each cluster on the fit of one imputation.

    ``blocks`` make up the imputation's rows. The first ``size`` parameters are the model's
    coefficients, and any others are levels of a baseline hazard.
    """

    def __init__(self, blocks: list[ClusteredRows], size: int) -> None:
        weights = np.concatenate([block.weight[block.weight > 0] for block in blocks])
        self._blocks = blocks
        self._size = size
        self._max_weight = weights.max()
        self._n_parameters = blocks[0].information.size
        self._n_parts = 1 if weights.min() == self._max_weight else 2
        """How many of X and WX make up U."""

        # sums[i] has each cluster's XᵀWⁱX.
        powers = range(2 * self._n_parts - 1)
        columns = [
            self._cluster_totals([block.information.column(j) for block in blocks], powers)
            for j in range(self._n_parameters)
        ]
        sums = np.stack(columns, axis=-1)
        information = sums[self._n_parts - 1].sum(axis=0)
        # A baseline's levels are orthogonal to the slopes, so this root keeps them apart.
        self._whitening = _matrix_power(information, -0.5)
        sums = self._whitening @ sums @ self._whitening
        parts = range(self._n_parts)
        self._grams = np.block([[sums[i + j] for j in parts] for i in parts])
        """Each cluster's UᵀU."""
        self._meat = sums[-1].sum(axis=0)
        """XᵀW²X, the covariance of the total score under the working model."""

    def _cluster_totals(self, values: list[Array], powers: range) -> Array:
        """Sum the rows' values over each cluster, once with each power of the weights.

        ``values`` has an array for each block. The result has shape (powers, clusters, columns).
        """
        totals = []
        for block, block_values in zip(self._blocks, values, strict=True):
            weight = block.weight[:, None] / self._max_weight
            weighted_values = (block_values * (weight > 0) * weight**power for power in powers)
            totals.append([block.by_cluster @ weighted for weighted in weighted_values])
        return np.sum(totals, axis=0)

    def plain(self, centring: Centring) -> tuple[ScoreCovariance, Array]:
        """Return the usual sandwich's `ScoreCovariance`, and the covariance that it estimates."""
        q = self._n_parameters
        select_score = np.eye(self._n_parts * q)[-q:][: self._size]  # XᵀWe, out of Uᵀe
        contributes = centring.factors[centring.strata] > 0
        total_gram = self._grams[contributes].sum(axis=0)
        maps = self._to_theta @ select_score
        return self._scatter(maps, centring), maps @ total_gram @ maps.T

    def reduced(self, centring: Centring) -> tuple[ScoreCovariance, Array]:
        """Return the `ScoreCovariance` of the bias-reduced sandwich, CR2, and its meat."""
        adjustments = self._adjustments()
        row_scores = [block.information.scores() for block in self._blocks]
        scores = self._cluster_totals(row_scores, range(self._n_parts))
        adjusted_scores = adjustments @ np.hstack(list(scores @ self._whitening))[:, :, None]
        scatter = self._scatter(adjustments, centring)
        rescaling = np.eye(self._size)
        if centring.shares.any():
            # Centring and CR2 both make up for the strata's means. This counts that only once.
            unbiased_mean = self._scatter(adjustments, centring.without_centring()).mean()
            rescaling = _matrix_power(scatter.mean(), -0.5) @ _matrix_power(unbiased_mean, 0.5)
        deviations = centring.deviations(adjusted_scores[:, :, 0]) @ rescaling
        deviations = deviations @ np.linalg.pinv(self._to_theta) * self._max_weight
        return scatter.along(rescaling @ self._to_theta), deviations.T @ deviations

    @property
    def _to_theta(self) -> Array:
        """The map from whitened coordinates to the model's coefficients."""
        return self._whitening[: self._size, : self._size]

    def _adjustments(self) -> Array:
        """Return each cluster's map from Uᵀe to XᵀW B^(-1/2) e, where B = I + U C Uᵀ is Cov(e).

        With UᵀU = RᵀR, and g(x) = ((1 + x)^(-1/2) - 1) / x, the map is I + Rᵀ g(R C Rᵀ) R C.
        """
        q = self._n_parameters
        width = self._n_parts * self._n_parameters
        C = np.zeros((width, width))
        C[:q, :q] += self._meat
        C[:q, -q:] -= np.eye(q)
        C[-q:, :q] -= np.eye(q)
        eigenvalues, eigenvectors = np.linalg.eigh(self._grams)
        R = np.sqrt(np.maximum(eigenvalues, 0))[:, :, None] * eigenvectors.swapaxes(1, 2)
        eigenvalues, eigenvectors = np.linalg.eigh(R @ C @ R.swapaxes(1, 2))
        root_variance = np.sqrt(np.maximum(1 + eigenvalues, _NO_VARIANCE))
        # Where no variance is left, the generalised inverse drops the residual: g(-1) = 1.
        g = np.where(1 + eigenvalues > _NO_VARIANCE, -1 / (root_variance * (1 + root_variance)), 1)
        rotated = R.swapaxes(1, 2) @ eigenvectors
        maps = np.eye(width) + rotated * g[:, None] @ rotated.swapaxes(1, 2) @ C
        return maps[:, -q:][:, : self._size]

    def _scatter(self, maps: Array, centring: Centring) -> ScoreCovariance:
        """Return the joint covariance of each cluster's ``maps @ Uᵀe`` under the working model.

        For independent errors ε, the residuals are e = ε - X t, with t = XᵀWε. So a cluster's total
        is maps Uᵀε - L t, where L = maps UᵀX is its leverage.
        """
        q = self._n_parameters
        products = maps @ self._grams
        leverage = products[:, :, :q]
        # The covariance of maps Uᵀε with t, less half of L Cov(t): each of a pair takes one half.
        covariance_with_fit = products[:, :, -q:] - leverage @ self._meat / 2
        leverage = centring.deviations(leverage)
        covariance_with_fit = centring.deviations(covariance_with_fit)
        return ScoreCovariance(
            within=products @ maps.swapaxes(-1, -2),
            left=np.dstack([covariance_with_fit, leverage]),
            right=-np.dstack([leverage, covariance_with_fit]),
            centring=centring,
        )

"""What a cluster sandwich gives under the working model, in which the rows are independent.

A fit leans towards each cluster, so the clusters' scores are too small, and few of them may bear
on a coefficient. CR2 undoes the first (Bell and McCaffrey, 2002). The sandwich's own mean and
variance give degrees of freedom for the second (Pustejovsky and Tipton, 2018).

Let X be the design, scaled so that each row's information is x xᵀ and the fit's is XᵀWX = I.
A cluster enters only through U = [X, WX] on its rows: by UᵀU, and by Uᵀe for the residuals e.
So no matrix has a row for each row of the data. With equal weights, U is X alone.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sksmi._glm.row_information import RowInformation
from sksmi._typing import Array

_NO_VARIANCE = 1e-10
"""Below this share of the working variance, a direction has none left: it was fitted exactly."""


def summing(codes: Array, count: int) -> sparse.csr_array:
    """Return the matrix that sums the rows that have each code."""
    positions = codes, np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), positions), shape=(count, len(codes)))


def _power(matrix: Array, exponent: float) -> Array:
    """Return a power of a covariance, leaving out the directions in which it has no variance."""
    values, vectors = np.linalg.eigh(matrix)
    real = values > _NO_VARIANCE * values.max(initial=0)
    return vectors[:, real] * values[real] ** exponent @ vectors[:, real].T


@dataclass(frozen=True)
class Centring:
    """How a sandwich turns the clusters' totals into the deviations whose squares it sums."""

    strata: Array
    """Of each cluster."""
    shares: Array
    """Of each stratum: the share of its sum that is taken from each cluster. 1 / n centres it."""
    factors: Array
    """Of each stratum, for its squares."""

    @cached_property
    def _summing(self) -> sparse.csr_array:
        return summing(self.strata, len(self.shares))

    def left_out(self) -> "Centring":
        """Return the plain sum of squares, over the same clusters."""
        return Centring(self.strata, 0 * self.shares, 1.0 * (self.factors > 0))

    def by_stratum(self, values: Array) -> Array:
        return (self._summing @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def deviations(self, totals: Array) -> Array:
        centres = (self.by_stratum(totals).T * self.shares).T[self.strata]
        return ((totals - centres).T * np.sqrt(self.factors)[self.strata]).T


@dataclass(frozen=True)
class Scatter:
    """The covariances of the clusters' totals, each of which has k entries.

    Those of clusters c and d are ``left[c] @ right[d].T``, which comes of their sharing one fit,
    and ``own[c]`` more if c is d. The two factors have been through the centring already.
    """

    own: Array
    left: Array
    right: Array
    centring: Centring

    def along(self, directions: Array) -> "Scatter":
        own, left, right = (directions.T @ part for part in (self.own, self.left, self.right))
        return Scatter(own @ directions, left, right, self.centring)

    @property
    def cells(self) -> int:
        return self.own.size + self.left.size + self.right.size

    def mean(self) -> Array:
        """Return the expected sandwich."""
        centring = self.centring
        kept = (centring.factors * (1 - centring.shares))[centring.strata]
        shared = np.tensordot(self.left, self.right, ((0, 2), (0, 2)))
        return np.tensordot(kept, self.own, 1) + shared

    def df(self) -> float:
        """Return those of the Wishart matrix that has the sandwich's mean and total variance.

        For k = 1 they are Satterthwaite's. They are zero if the sandwich is.
        """
        k, variance = self.own.shape[1], self.along(_power(self.mean(), -0.5))._total_variance()
        return k * (k + 1) / variance if variance > 0 else 0.0

    def _total_variance(self) -> float:
        """Sum tr(P²) + tr(P)² over the covariances P of all pairs, without forming the pairs."""
        centring, left, right = self.centring, self.left, self.right
        own = self.own * centring.factors[centring.strata, None, None]
        sums, shared = centring.by_stratum(own), left @ right.swapaxes(1, 2)
        total = (1 - 2 * centring.shares)[centring.strata] @ _traces(own, own)
        total += centring.shares**2 @ _traces(sums, sums) + 2 * _traces(own, shared).sum()
        for entry in range(own.shape[1]):
            lefts, rights = (np.tensordot(part[:, entry], part, (0, 0)) for part in (left, right))
            total += np.sum(lefts * (rights + rights.swapaxes(0, 2)))
        return float(total)


def _traces(first: Array, second: Array) -> Array:
    """Return tr(AB) + tr(A) tr(B) for each pair of matrices."""
    return np.einsum("cij,cji->c", first, second) + np.einsum("cii,cjj->c", first, second)


@dataclass(frozen=True)
class Block:
    """Some of a copy's rows."""

    information: RowInformation
    weight: Array
    by_cluster: sparse.csr_array


class Leverages:
    """How far one copy's fit leans towards each cluster. The first ``size`` parameters count."""

    def __init__(self, blocks: list[Block], size: int) -> None:
        weights = np.concatenate([block.weight[block.weight > 0] for block in blocks])
        self._blocks, self._size, self._unit = blocks, size, weights.max()
        self._q = q = blocks[0].information.size
        self._parts = parts = 1 if weights.min() == self._unit else 2
        powers = range(2 * parts - 1)
        sums = np.stack(
            [self._totals([b.information.column(j) for b in blocks], powers) for j in range(q)], -1
        )
        information = sums[parts - 1].sum(axis=0)
        # A baseline's levels are orthogonal to the slopes, so this root keeps them apart.
        self._root = _power(information, -0.5)
        sums = self._root @ sums @ self._root
        self._grams = np.block([[sums[i + j] for j in range(parts)] for i in range(parts)])
        self._meat = sums[-1].sum(axis=0)

    def _totals(self, values: list[Array], powers: range) -> Array:
        """Sum the blocks' values over each cluster, with each power of the weights."""
        totals = []
        for block, own in zip(self._blocks, values, strict=True):
            weight = block.weight[:, None] / self._unit
            totals.append([block.by_cluster @ (own * (weight > 0) * weight**i) for i in powers])
        return np.sum(totals, axis=0)

    def plain(self, centring: Centring) -> tuple[Scatter, Array]:
        """Return the scatter of the usual sandwich, and the covariance that it aims at."""
        picking = np.eye(self._parts * self._q)[-self._q :][: self._size]
        counted = self._grams[centring.factors[centring.strata] > 0].sum(axis=0)
        maps = self._to_theta @ picking
        return self._scatter(maps, centring), maps @ counted @ maps.T

    def reduced(self, centring: Centring) -> tuple[Scatter, Array]:
        """Return the scatter of CR2, and its meat."""
        adjustments = self._adjustments()
        scores = self._totals([b.information.scores() for b in self._blocks], range(self._parts))
        totals = adjustments @ np.hstack(list(scores @ self._root))[:, :, None]
        scatter, change = self._scatter(adjustments, centring), np.eye(self._size)
        if centring.shares.any():
            # Centring and CR2 both make up for the strata's means. This counts that only once.
            unbiased = self._scatter(adjustments, centring.left_out()).mean()
            change = _power(scatter.mean(), -0.5) @ _power(unbiased, 0.5)
        deviations = centring.deviations(totals[:, :, 0]) @ change
        deviations = deviations @ np.linalg.pinv(self._to_theta) * self._unit
        return scatter.along(change @ self._to_theta), deviations.T @ deviations

    @property
    def _to_theta(self) -> Array:
        return self._root[: self._size, : self._size]

    def _adjustments(self) -> Array:
        """Return each cluster's map from Uᵀe to XᵀW B^(-1/2) e, where B = I + U C Uᵀ is Cov(e).

        With UᵀU = RᵀR, and g(x) = ((1 + x)^(-1/2) - 1) / x, the map is I + Rᵀ g(R C Rᵀ) R C.
        """
        q, width = self._q, self._parts * self._q
        C = np.zeros((width, width))
        C[:q, :q] += self._meat
        C[:q, -q:] -= np.eye(q)
        C[-q:, :q] -= np.eye(q)
        values, vectors = np.linalg.eigh(self._grams)
        R = np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.swapaxes(1, 2)
        values, vectors = np.linalg.eigh(R @ C @ R.swapaxes(1, 2))
        spread = np.sqrt(np.maximum(1 + values, _NO_VARIANCE))
        # Where no variance is left, the generalised inverse drops the residual: g(-1) = 1.
        g = np.where(1 + values > _NO_VARIANCE, -1 / (spread * (1 + spread)), 1)
        turned = R.swapaxes(1, 2) @ vectors
        maps = np.eye(width) + turned * g[:, None] @ turned.swapaxes(1, 2) @ C
        return maps[:, -q:][:, : self._size]

    def _scatter(self, maps: Array, centring: Centring) -> Scatter:
        """Return the scatter of ``maps`` times Uᵀe, where e = ε - X XᵀWε."""
        products = maps @ self._grams
        leaning = products[:, :, : self._q]
        with_fit = products[:, :, -self._q :] - leaning @ self._meat / 2
        leaning, with_fit = centring.deviations(leaning), centring.deviations(with_fit)
        left, right = np.dstack([with_fit, leaning]), -np.dstack([leaning, with_fit])
        return Scatter(products @ maps.swapaxes(-1, -2), left, right, centring)

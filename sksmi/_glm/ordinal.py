"""The proportional-odds model: logit P(y ≤ j) = threshold j - eta.

The first threshold is held at zero, and the intercept takes its place. The others are ancillary.
With a = upper threshold - eta and b = lower threshold - eta, a row's probability is
σ(a) σ(-b) (1 - exp(b - a)): two logistic terms, and one in the gap between its thresholds.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from sksmi._glm.families import softplus
from sksmi._glm.likelihood import Hessian, Likelihood, Published, Typical
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, weighted_grams
from sksmi._glm.separation import splits
from sksmi._typing import Array

_LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class ProportionalOdds(Likelihood):
    """Its tests use the observed information, as R's polr does."""

    n_classes: int
    name, ratio = "proportional-odds", "odds ratio"

    @property
    def n_ancillary(self) -> int:
        return self.n_classes - 2

    def prepare(self, y: Array) -> Array:
        return (y == np.arange(self.n_classes)[:, None]).astype(float)

    def typical(self, y: Array, w: Array) -> Typical:
        shares = np.maximum(y @ w / w.sum(), _LEAST_SHARE)
        shares /= shares.sum()
        cuts = logit(np.cumsum(shares)[:-1])
        return Typical(-cuts[:1], (1 - np.sum(shares**3)) / 3, ancillary=cuts[1:] - cuts[0])

    def predict(self, eta: Array, ancillary: Array) -> Array:
        cuts = np.concatenate([[-np.inf, 0], ancillary, [np.inf]])[:, None]
        lower, upper = cuts[:-1], cuts[1:]
        # A product keeps the digits of small probabilities, which a difference would lose.
        return expit(upper - eta) * expit(eta - lower) * -np.expm1(lower - upper)

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        below = expit(np.append(0, ancillary)[:, None] - eta)
        # Raising a threshold moves probability from the class above it to the one below.
        moved = np.eye(self.n_classes, len(below)) - np.eye(self.n_classes, len(below), k=-1)
        by_cut = moved[:, :, None] * (below * (1 - below))
        derivatives = np.concatenate([-by_cut.sum(axis=1, keepdims=True), by_cut[:, 1:]], axis=1)
        first = int(self.n_classes == 2)
        return self.predict(eta, ancillary)[first:], derivatives[first:]

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        cuts, codes = np.concatenate([[-np.inf, 0], ancillary, [np.inf]]), y.argmax(axis=0)
        return softplus(eta[0] - cuts[codes + 1]) + softplus(cuts[codes] - eta[0])

    def _distances(self, theta: Array, rows: Rows, part: slice) -> tuple[Array, Array, Array]:
        """Return each row's -a and b, and each inner class's gap."""
        width, ones = len(rows.X), np.ones((len(theta), 1))
        cuts = np.hstack([-np.inf * ones, 0 * ones, theta[:, width:], np.inf * ones])
        eta, codes = rows.predictor(theta[:, :width], part), rows.y[:, part].argmax(axis=0)
        return eta - cuts[:, codes + 1], cuts[:, codes] - eta, np.diff(cuts[:, 1:-1])

    @property
    def _to_gaps(self) -> Array:
        return np.eye(self.n_ancillary) - np.eye(self.n_ancillary, k=-1)

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        size = max(128, CACHE_CELLS // max(len(theta), len(rows.X)))
        parts = [
            self._sums(theta, rows, part, hessian) for part in chunks(block.start, block.stop, size)
        ]
        return [np.sum(values, axis=0) for values in zip(*parts, strict=True)]

    def _sums(self, theta: Array, rows: Rows, part: slice, hessian: Hessian) -> list[Array]:
        X, w = rows.X[:, part], rows.w[part]
        # The classes whose upper threshold is ancillary, and those whose lower one is.
        under, over = rows.y[1:-1, part], rows.y[2:, part]
        up, down, gaps = self._distances(theta, rows, part)
        counts, pull = under @ w, 1 / np.expm1(gaps)
        # Thresholds that cross give NaN, from which the solver steps back.
        loss = (np.logaddexp(0, up) + np.logaddexp(0, down)) @ w + np.log1p(pull) @ counts
        up, down = expit(up), expit(down)
        by_cut = (down * w) @ over.T - (up * w) @ under.T - (counts * pull) @ self._to_gaps
        sums = [loss, np.hstack([((up - down) * w) @ X.T, by_cut])]
        if hessian is Hessian.NONE:
            return sums
        up, down = up * (1 - up) * w, down * (1 - down) * w
        mixed = -(up[:, None] * under + down[:, None] * over) @ X.T
        cuts = (up @ under.T + down @ over.T)[:, :, None] * np.eye(self.n_ancillary)
        cuts += self._to_gaps.T @ ((counts * pull * (1 + pull))[:, :, None] * self._to_gaps)
        slopes = weighted_grams(X, (up + down)[:, None, None])
        return [*sums, np.block([[slopes, mixed.swapaxes(1, 2)], [mixed, cuts]])]

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        up, down, gaps = (values[0] for values in self._distances(theta[None], rows, block))
        up, down, under, over = expit(up), expit(down), rows.y[1:-1, block], rows.y[2:, block]
        by_cut = down * over - up * under - self._to_gaps.T @ (under / np.expm1(gaps)[:, None])
        return np.vstack([(up - down) * rows.X[:, block], by_cut]) * rows.w[block]

    def separates(self, x: Array, rows: Rows) -> bool:
        return all(splits(x, below > 0, rows) for below in np.cumsum(rows.y[:-1], axis=0))

    def published(self, labels: Sequence[str], classes: Sequence[Hashable]) -> Published:
        width = len(labels)
        matrix = np.zeros((width + self.n_ancillary,) * 2)
        matrix[: width - 1, 1:width] = np.eye(width - 1)
        matrix[width - 1 :, 0], matrix[width:, width:] = -1, np.eye(self.n_ancillary)
        thresholds = [f"{low}|{high}" for low, high in pairwise(classes)]
        return Published([*labels[1:], *thresholds], matrix, thresholds)

"""The proportional-odds model: logit P(y ≤ j) = threshold j - eta.

The first threshold is held at zero, and the intercept takes its place. The others are the ancillary
parameters, which follow the slopes in ``theta``. With a = upper threshold - eta and b = lower
threshold - eta, a row's probability is σ(a) σ(-b) (1 - exp(b - a)): two logistic terms, and one in
the width a - b of its class. The prepared y has an indicator for each class.

Methods without a docstring are described in `Likelihood`.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import expit, logit

from sksmi._glm.families import MIN_CLASS_SHARE, softplus
from sksmi._glm.likelihood import Hessian, InterceptOnlyFit, Likelihood, ReportedCoefficients
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, weighted_grams
from sksmi._glm.separation import threshold_separates
from sksmi._typing import Array


@dataclass(frozen=True)
class ProportionalOdds(Likelihood):
    """Ordinal logistic regression. Its tests use the observed information, as R's polr does."""

    n_classes: int
    name = "proportional-odds"
    ratio = "odds ratio"

    @property
    def n_ancillary(self) -> int:
        return self.n_classes - 2

    def prepare(self, y: Array) -> Array:
        return (y == np.arange(self.n_classes)[:, None]).astype(float)

    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        shares = np.maximum(y @ w / w.sum(), MIN_CLASS_SHARE)
        shares /= shares.sum()
        thresholds = logit(np.cumsum(shares)[:-1])
        information = (1 - np.sum(shares**3)) / 3  # of one row, about eta
        return InterceptOnlyFit(
            link=-thresholds[:1], curvature=information, ancillary=thresholds[1:] - thresholds[0]
        )

    def predict(self, eta: Array, ancillary: Array) -> Array:
        thresholds = np.concatenate([[-np.inf, 0], ancillary, [np.inf]])[:, None]
        lower = thresholds[:-1]
        upper = thresholds[1:]
        # A product keeps the digits of small probabilities, which a difference would lose.
        return expit(upper - eta) * expit(eta - lower) * -np.expm1(lower - upper)

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return the classes' probabilities, and their derivatives in eta and the thresholds."""
        cumulative = expit(np.append(0, ancillary)[:, None] - eta)
        # Raising a threshold moves probability from the class above it to the one below.
        shape = (self.n_classes, len(cumulative))
        signs = np.eye(*shape) - np.eye(*shape, k=-1)
        by_threshold = signs[:, :, None] * (cumulative * (1 - cumulative))
        by_eta = -by_threshold.sum(axis=1, keepdims=True)
        derivatives = np.concatenate([by_eta, by_threshold[:, 1:]], axis=1)
        first_reported = int(self.n_classes == 2)  # of two classes, only the second is reported
        return self.predict(eta, ancillary)[first_reported:], derivatives[first_reported:]

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        thresholds = np.concatenate([[-np.inf, 0], ancillary, [np.inf]])
        classes = y.argmax(axis=0)
        return softplus(eta[0] - thresholds[classes + 1]) + softplus(thresholds[classes] - eta[0])

    def _distances(self, theta: Array, rows: Rows, part: slice) -> tuple[Array, Array, Array]:
        """Return each row's -a and b, and the width of each class but the first and the last."""
        n_columns = len(rows.X)
        ones = np.ones((len(theta), 1))
        thresholds = np.hstack([-np.inf * ones, 0 * ones, theta[:, n_columns:], np.inf * ones])
        eta = rows.predictor(theta[:, :n_columns], part)
        classes = rows.y[:, part].argmax(axis=0)
        above_upper = eta - thresholds[:, classes + 1]
        below_lower = thresholds[:, classes] - eta
        return above_upper, below_lower, np.diff(thresholds[:, 1:-1])

    @property
    def _to_widths(self) -> Array:
        """The matrix that takes the ancillary thresholds to the widths of the inner classes."""
        return np.eye(self.n_ancillary) - np.eye(self.n_ancillary, k=-1)

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        chunk_size = max(128, CACHE_CELLS // max(len(theta), len(rows.X)))
        chunk_sums = [
            self._chunk_sums(theta, rows, chunk, hessian)
            for chunk in chunks(block.start, block.stop, chunk_size)
        ]
        return [np.sum(values, axis=0) for values in zip(*chunk_sums, strict=True)]

    def _chunk_sums(self, theta: Array, rows: Rows, part: slice, hessian: Hessian) -> list[Array]:
        """Return the loss, gradient and any Hessian of some rows, for each row of ``theta``.

        A row's loss is softplus(-a) + softplus(b) - log(1 - exp(-width)).
        """
        X = rows.X[:, part]
        w = rows.w[part]
        # For each ancillary threshold, the rows whose class lies just under it, and just over it.
        under = rows.y[1:-1, part]
        over = rows.y[2:, part]
        above_upper, below_lower, widths = self._distances(theta, rows, part)
        class_weights = under @ w
        width_slope = 1 / np.expm1(widths)  # the derivative of log(1 - exp(-width))

        # Thresholds that cross give NaN, from which the solver steps back.
        logistic_loss = np.logaddexp(0, above_upper) + np.logaddexp(0, below_lower)
        loss = logistic_loss @ w + np.log1p(width_slope) @ class_weights

        p_higher = expit(above_upper)  # the probability of a higher class than the row's
        p_lower = expit(below_lower)
        slope_gradient = ((p_higher - p_lower) * w) @ X.T
        threshold_gradient = (
            (p_lower * w) @ over.T
            - (p_higher * w) @ under.T
            - (class_weights * width_slope) @ self._to_widths
        )
        gradient = np.hstack([slope_gradient, threshold_gradient])
        if hessian is Hessian.NONE:
            return [loss, gradient]

        upper_curvature = p_higher * (1 - p_higher) * w
        lower_curvature = p_lower * (1 - p_lower) * w
        width_curvature = class_weights * width_slope * (1 + width_slope)
        slope_block = weighted_grams(X, (upper_curvature + lower_curvature)[:, None, None])
        cross_block = -(upper_curvature[:, None] * under + lower_curvature[:, None] * over) @ X.T
        diagonal = upper_curvature @ under.T + lower_curvature @ over.T
        threshold_block = diagonal[:, :, None] * np.eye(self.n_ancillary)
        threshold_block += self._to_widths.T @ (width_curvature[:, :, None] * self._to_widths)
        blocks = [[slope_block, cross_block.swapaxes(1, 2)], [cross_block, threshold_block]]
        return [loss, gradient, np.block(blocks)]

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return each row's term of the gradient in `_chunk_sums`: shape (coefficients, rows)."""
        above_upper, below_lower, widths = self._distances(theta[None], rows, block)
        p_higher = expit(above_upper[0])
        p_lower = expit(below_lower[0])
        under = rows.y[1:-1, block]
        over = rows.y[2:, block]
        through_widths = self._to_widths.T @ (under / np.expm1(widths[0])[:, None])
        threshold_scores = p_lower * over - p_higher * under - through_widths
        slope_scores = (p_higher - p_lower) * rows.X[:, block]
        return np.vstack([slope_scores, threshold_scores]) * rows.w[block]

    def separates(self, x: Array, rows: Rows) -> bool:
        """Return True if x separates the lower classes from the higher ones at every threshold."""
        return all(
            threshold_separates(x, below > 0, rows) for below in np.cumsum(rows.y[:-1], axis=0)
        )

    def reported_coefficients(
        self, labels: Sequence[str], classes: Sequence[Hashable]
    ) -> ReportedCoefficients:
        """Report the slopes without the intercept, and then each threshold less the intercept."""
        n_columns = len(labels)
        n_slopes = n_columns - 1
        size = n_columns + self.n_ancillary
        matrix = np.zeros((size, size))
        matrix[:n_slopes, 1:n_columns] = np.eye(n_slopes)
        matrix[n_slopes:, 0] = -1
        matrix[n_columns:, n_columns:] = np.eye(self.n_ancillary)
        thresholds = [f"{low}|{high}" for low, high in pairwise(classes)]
        return ReportedCoefficients([*labels[1:], *thresholds], matrix, thresholds)

"""Response distributions: each row's loss, and its derivatives in the linear predictor.

``eta`` is the linear predictor, of shape (stacks, predictors, rows). A multinomial model has one
predictor for each class but the first, and other models have one. ``y`` is the output of
``prepare``, and ``w`` has the rows' weights. The loss is half the deviance, so it is small at a
good fit and few digits are lost when two losses are subtracted. A row's *slope* is the derivative
of its loss in ``eta``, and its *curvature* is the second derivative.

Methods without a docstring are described in `Likelihood` or `Family`.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sksmi._glm.amounts import (
    MIN_OVERDISPERSION,
    AmountDistribution,
    VarianceFamily,
    fit_overdispersion,
)
from sksmi._glm.likelihood import Hessian, InterceptOnlyFit, Likelihood, OutcomeDistribution
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, weighted_grams
from sksmi._glm.separation import threshold_separates
from sksmi._typing import Array

_Kernel = Callable[[Array, Array, Array, Array], list[Array]]
"""From eta, X, y and the weights of some rows to sums over them, one for each stack."""
MIN_CLASS_SHARE = 1e-6
"""A starting value gives an absent class this share."""
_LARGEST_EXPONENT = 700
"""The exponential of a much larger number overflows."""
_SMALL_COUNT = 1000
"""Below this count, the two parts of a Poisson loss can be summed apart without losing digits."""


def softplus(z: Array) -> Array:
    """Return log(1 + exp(z)), several times faster than logaddexp."""
    return np.maximum(z, 0) + np.log1p(np.exp(-np.abs(z)))


class Family(Likelihood):
    """A likelihood in which each row's loss depends on its linear predictors alone."""

    @abstractmethod
    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        """Return each stack's weighted loss and each row's derivative. Overwrites ``eta``."""

    @abstractmethod
    def information(self, eta: Array, y: Array) -> Array:
        """Return the expected second derivatives: shape (stacks, predictors, predictors, rows)."""

    def observed_information(self, eta: Array, y: Array) -> Array:
        """Return the second derivatives. For a canonical link they equal their expectation."""
        return self.information(eta, y)

    def derivatives(self, eta: Array, y: Array, w: Array, hessian: Hessian) -> list[Array]:
        """Return the loss, the slopes and, if a Hessian is wanted, the curvatures."""
        if hessian is Hessian.NONE:
            return list(self.loss_and_slope(eta, y, w))
        information = self.observed_information if hessian is Hessian.OBSERVED else self.information
        curvature = information(eta, y)  # before eta is overwritten
        return [*self.loss_and_slope(eta, y, w), curvature]

    def squared_residuals(self, eta: Array, y: Array) -> Array:
        """Return each row's part in Pearson's χ², for a family that has a dispersion."""
        raise NotImplementedError

    def events(self, y: Array) -> list[Array]:
        """Return the masks of rows that a column could separate from the other rows."""
        return []

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        def kernel(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            loss, slope, *curvature = self.derivatives(eta, y, w, hessian)
            if rows.weight is not None:
                slope = slope * w
                curvature = [values * w for values in curvature]
            gradient = (slope.reshape(-1, len(w)) @ X.T).reshape(theta.shape)
            return [loss, gradient, *(weighted_grams(X, values) for values in curvature)]

        return self._sum_in_chunks(kernel, theta, rows, block)

    def expected_information(self, theta: Array, rows: Rows, block: slice) -> Array:
        def kernel(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            return [weighted_grams(X, self.information(eta, y) * w)]

        return self._sum_in_chunks(kernel, theta, rows, block)[0]

    def pearson(self, theta: Array, rows: Rows, block: slice) -> Array:
        def kernel(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            return [self.squared_residuals(eta, y) @ w]

        return self._sum_in_chunks(kernel, theta, rows, block)[0]

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        X = rows.X[:, block]
        w = rows.w[block]
        eta = rows.predictor(theta.reshape(self.n_predictors, len(X)), block)
        slopes = self.loss_and_slope(eta[None], rows.y[:, block], w)[1][0] * w
        return (slopes[:, None] * X).reshape(-1, len(w))

    def _sum_in_chunks(
        self, kernel: _Kernel, theta: Array, rows: Rows, block: slice
    ) -> list[Array]:
        """Sum a kernel over the rows of a block, in chunks that stay in the processor's cache."""
        coefficients = theta.reshape(len(theta) * self.n_predictors, len(rows.X))
        chunk_size = max(128, CACHE_CELLS // max(len(coefficients), len(rows.X)))
        totals: list[Array] = []
        for chunk in chunks(block.start, block.stop, chunk_size):
            eta = rows.predictor(coefficients, chunk).reshape(len(theta), self.n_predictors, -1)
            sums = kernel(eta, rows.X[:, chunk], rows.y[:, chunk], rows.w[chunk])
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def separates(self, x: Array, rows: Rows) -> bool:
        """Return True if a threshold on x splits off one of the `events` in some imputation."""
        # Only zero counts can be fitted perfectly, so the others must share one value of x.
        at_one_point = isinstance(self, Tweedie)
        return any(
            threshold_separates(x, event, rows, at_one_point=at_one_point)
            for event in self.events(rows.y)
        )


class Binomial(Family):
    """Logistic regression. The prepared y is a sign: -1 for an event, and 1 otherwise."""

    name = "logistic"
    ratio = "odds ratio"

    def prepare(self, y: Array) -> Array:
        return np.where(y, -1.0, 1.0)[None]  # the loss is log(1 + exp(sign * eta))

    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        share = np.clip((1 - y[0] @ w / w.sum()) / 2, MIN_CLASS_SHARE, 1 - MIN_CLASS_SHARE)
        return InterceptOnlyFit(link=np.array([logit(share)]), curvature=share * (1 - share))

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        """Return Σ w log(1 + exp(z)) and sign × expit(z), where z = sign × eta.

        For speed, every step works in place, so that ``eta`` ends up holding the slopes.
        """
        sign = y[0]
        z = eta[:, 0]
        z *= sign
        clipped_loss: Array | float = 0.0
        if z.max() > _LARGEST_EXPONENT:  # exp would overflow, and the loss is linear there
            clipped_loss = np.maximum(z - _LARGEST_EXPONENT, 0) @ w
            np.minimum(z, _LARGEST_EXPONENT, out=z)
        slope = np.exp(z, out=z)
        denominator = slope + 1
        slope /= denominator
        slope *= sign
        return np.log(denominator, out=denominator) @ w + clipped_loss, eta

    def information(self, eta: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return (odds / (1 + odds) ** 2)[:, None]

    def derivatives(self, eta: Array, y: Array, w: Array, hessian: Hessian) -> list[Array]:
        loss, slope = self.loss_and_slope(eta, y, w)
        if hessian is Hessian.NONE:
            return [loss, slope]
        # The slope is sign × p, so p (1 - p) needs no second exponential.
        curvature = y[0] - slope
        curvature *= slope
        return [loss, slope, curvature[:, None]]

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return expit([-eta[0], eta[0]])

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        probability = 1 / (1 + np.exp(-eta.clip(min=-_LARGEST_EXPONENT)))
        return probability, (probability * (1 - probability))[None]

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return softplus(y[0] * eta[0])

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return y[0] / (1 + np.exp(-y[0] * eta, dtype=np.float32))  # for speed

    def events(self, y: Array) -> list[Array]:
        return [y[0] < 0]


@dataclass(frozen=True)
class Multinomial(Family):
    """Multinomial logistic regression: the log odds of each class against the first.

    The prepared y has an indicator for each class but the first.
    """

    n_classes: int
    name = "multinomial logistic"
    ratio = "odds ratio"

    @property
    def n_predictors(self) -> int:
        return self.n_classes - 1

    def prepare(self, y: Array) -> Array:
        return (y == np.arange(1, self.n_classes)[:, None]).astype(float)

    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        shares = y @ w / w.sum()
        shares = np.maximum(np.append(1 - shares.sum(), shares), MIN_CLASS_SHARE)
        return InterceptOnlyFit(
            link=np.log(shares[1:] / shares[0]), curvature=float(np.mean(shares * (1 - shares)))
        )

    @staticmethod
    def probabilities(eta: Array) -> tuple[Array, Array]:
        """Return the probabilities of all classes but the first, and log(1 + Σ exp(eta))."""
        largest = eta.max(axis=1, keepdims=True, initial=0)  # subtracted to prevent overflow
        probabilities = np.exp(eta - largest)
        total = probabilities.sum(axis=1, keepdims=True) + np.exp(-largest)
        probabilities /= total
        return probabilities, (np.log(total) + largest)[:, 0]

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        slope, log_normaliser = self.probabilities(eta)
        slope -= y  # the probabilities less the class indicators
        return (log_normaliser - np.einsum("scr,cr->sr", eta, y)) @ w, slope

    def information(self, eta: Array, y: Array) -> Array:
        """Return diag(p) - p pᵀ for each row, where p has the classes' probabilities."""
        probabilities = self.probabilities(eta)[0]
        information = probabilities[:, :, None] * -probabilities[:, None]
        for c in range(self.n_predictors):
            information[:, c, c] += probabilities[:, c]
        return information

    def predict(self, eta: Array, ancillary: Array) -> Array:
        probabilities, log_normaliser = self.probabilities(eta[None])
        return np.vstack([np.exp(-log_normaliser), probabilities[0]])

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return each class's probability p, and dp_c / d eta_j = p_c (1[c = j] - p_j)."""
        probabilities = self.predict(eta, ancillary)
        is_same_class = np.eye(self.n_classes)[:, 1:, None]
        return probabilities, probabilities[:, None] * (is_same_class - probabilities[1:])

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        log_normaliser = self.probabilities(eta[None])[1][0]
        return log_normaliser - np.einsum("c...r,cr->...r", eta, y)

    def events(self, y: Array) -> list[Array]:
        return [y.sum(axis=0) == 0, *(y > 0)]


@dataclass(frozen=True)
class Tweedie(Family, VarianceFamily):
    """Variance proportional to mean ** power, with a log or an identity link.

    The powers 0, 1 and 2 give the normal, Poisson and gamma models. Below, ``log_link`` also serves
    as a number, since d mean / d eta is mean ** log_link under either link.
    """

    power: float
    log_link: bool
    has_dispersion = True
    quantity = "mean"

    @property
    def name(self) -> str:  # type: ignore[override]
        named = {(0, False): "linear", (1, True): "quasi-Poisson", (2, True): "Gamma"}
        link = "log" if self.log_link else "identity"
        default = f"Tweedie (power {self.power:g}, {link} link)"
        return named.get((self.power, self.log_link), default)  # type: ignore[arg-type]

    @property
    def ratio(self) -> str | None:
        if not self.log_link:
            return None
        return "rate ratio" if self.power == 1 else "ratio of means"

    def prepare(self, y: Array) -> Array:
        """Return y, and under it the function of y alone that `_half_deviance` needs."""
        power = self.power
        if power == 0:
            return y[None]
        if power in (1, 2):
            y_and_log = np.zeros((2, len(y)))
            y_and_log[0] = y
            np.log(y + (y == 0), out=y_and_log[1])  # so that 0 log 0 is 0
            return y_and_log
        return np.stack([y, np.maximum(y, 0) ** (2 - power) / ((1 - power) * (2 - power))])

    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        # Only a scale is needed. A normal y may be negative, and its mean near zero.
        y_scale = float(np.abs(y[0]) @ w / w.sum()) or 1.0
        if self.log_link:
            return InterceptOnlyFit(link=np.log([y_scale]), curvature=y_scale ** (2 - self.power))
        return InterceptOnlyFit(
            link=np.array([y_scale]), curvature=y_scale**-self.power, eta_unit=y_scale
        )

    @property
    def is_canonical(self) -> bool:
        return self.log_link == self.power

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return np.exp(eta) if self.log_link else eta

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        mean = self.predict(eta, ancillary)
        return mean, (mean if self.log_link else np.broadcast_to(1.0, eta.shape))[None]

    def _mean(self, eta: Array) -> Array:
        """Invert the link. An impossible mean is NaN, from which the solver steps back."""
        if self.log_link:
            return np.exp(eta)
        return eta if self.power == 0 else np.where(eta > 0, eta, np.nan)

    def _half_deviance(self, mean: Array, y: Array) -> Array:
        """Return half of each row's Tweedie deviance, ∫ (y - t) / t ** power dt from mean to y."""
        power = self.power
        if power == 0:
            return (mean - y[0]) ** 2 / 2
        if power == 1:
            return mean - y[0] - y[0] * (np.log(mean) - y[1])
        if power == 2:
            return y[0] / mean - 1 + np.log(mean) - y[1]
        return y[1] + mean ** (1 - power) * (mean / (2 - power) - y[0] / (1 - power))

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return self._half_deviance(self._mean(eta[0]), y)

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        mean = self._mean(eta)
        return (mean - y[0]) * mean ** (self.log_link - self.power)

    def outcome_distribution(self, weights: Array | None) -> OutcomeDistribution:
        is_count = self.power == 1 and self.log_link
        return AmountDistribution(NegativeBinomial() if is_count else self, weights)

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        loss = self._half_deviance(mean, y)[:, 0] @ w
        slope = (mean - y[0]) * mean ** (self.log_link - self.power)
        return loss, slope

    def information(self, eta: Array, y: Array) -> Array:
        """Return (d mean / d eta)² / variance for each row."""
        return (self._mean(eta) ** (2 * self.log_link - self.power))[:, None]

    def observed_information(self, eta: Array, y: Array) -> Array:
        """Differentiate the slope, (mean - y) × mean ** exponent, in eta."""
        exponent = self.log_link - self.power
        factor = (1 + exponent * (1 - y[0] / self._mean(eta)))[:, None] if exponent else 1
        return self.information(eta, y) * factor

    def squared_residuals(self, eta: Array, y: Array) -> Array:
        mean = self._mean(eta)[:, 0]
        return (y[0] - mean) ** 2 / self.variance(mean)

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def events(self, y: Array) -> list[Array]:
        return [y[0] > 0] if self.log_link and 1 <= self.power < 2 else []


@dataclass(frozen=True)
class Poisson(Tweedie):
    """Poisson regression: the Tweedie model of power 1, with its dispersion fixed at 1."""

    power: float = 1
    log_link: bool = True
    has_dispersion = False
    name = "Poisson"

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        """Return Σ w (mean - y - y log(mean / y)), and mean - y. ``y[1]`` is log y."""
        weighted_counts = w * y[0]
        if y[0].max() < _SMALL_COUNT:
            log_ratio_sum = eta[:, 0] @ weighted_counts - y[1] @ weighted_counts
        else:  # slower, but those two sums would cancel too many digits
            log_ratio_sum = (eta[:, 0] - y[1]) @ weighted_counts
        slope = np.exp(eta, out=eta)
        slope -= y[0]
        return slope[:, 0] @ w - log_ratio_sum, slope


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts whose variance is mean + excess × mean².

    The imputer uses it in place of a Poisson model, since real counts are often overdispersed.
    """

    excess: float = MIN_OVERDISPERSION
    has_dispersion = True

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return (y[0] + 1 / self.excess) * np.log1p(self.excess * np.exp(eta[0])) - y[0] * eta[0]

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        loss = self.row_loss(eta.swapaxes(0, 1), y, np.empty(0))
        return loss @ w, self.row_slope(eta, y, np.empty(0))

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        mean = np.exp(eta)
        return (mean - y[0]) / (1 + self.excess * mean)

    def information(self, eta: Array, y: Array) -> Array:
        return 1 / (np.exp(-eta) + self.excess)[:, None]

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.excess * mean)

    def fitted_to(self, squares: Array, mean: Array, w: Array) -> "NegativeBinomial":
        return NegativeBinomial(excess=fit_overdispersion(squares / mean, mean, w, self.excess))


LINEAR = Tweedie(0, log_link=False)

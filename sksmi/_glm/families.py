"""Response distributions: each row's loss, and its derivatives in the linear predictor.

``eta`` has shape (stacks, predictors, rows), with one predictor for each class but the first
in a multinomial model and one otherwise. ``y`` is the output of ``prepare``. The loss is half
the deviance, so it is small at a good fit and little is lost when two are subtracted.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from sksmi._glm.amounts import LEAST_EXCESS, AmountLaw, VarianceFamily, fit_excess
from sksmi._glm.likelihood import Hessian, Likelihood, RowLaw, Typical
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, weighted_grams
from sksmi._glm.separation import splits
from sksmi._typing import Array

_Kernel = Callable[[Array, Array, Array, Array], list[Array]]
"""From eta, X, y and the weights of some rows to sums over them, one for each stack."""
_LEAST_SHARE = 1e-6
"""A starting value gives an absent class this share."""
_LARGEST_EXPONENT = 700
_SMALL_COUNT = 1000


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
        return self.information(eta, y)

    def derivatives(self, eta: Array, y: Array, w: Array, hessian: Hessian) -> list[Array]:
        """Return `loss_and_slope`, and then any second derivatives."""
        if hessian is Hessian.NONE:
            return list(self.loss_and_slope(eta, y, w))
        observed = hessian is Hessian.OBSERVED
        curvature = (self.observed_information if observed else self.information)(eta, y)
        return [*self.loss_and_slope(eta, y, w), curvature]

    def squared_residuals(self, eta: Array, y: Array) -> Array:
        """Return each row's part in Pearson's χ², for a family that has a dispersion."""
        raise NotImplementedError

    def events(self, y: Array) -> list[Array]:
        """Return the masks of rows that a column could separate from the other rows."""
        return []

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        def terms(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            loss, slope, *curvature = self.derivatives(eta, y, w, hessian)
            if rows.weight is not None:
                slope, curvature = slope * w, [values * w for values in curvature]
            gradient = (slope.reshape(-1, len(w)) @ X.T).reshape(theta.shape)
            return [loss, gradient, *(weighted_grams(X, values) for values in curvature)]

        return self._in_chunks(terms, theta, rows, block)

    def expected_information(self, theta: Array, rows: Rows, block: slice) -> Array:
        def terms(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            return [weighted_grams(X, self.information(eta, y) * w)]

        return self._in_chunks(terms, theta, rows, block)[0]

    def pearson(self, theta: Array, rows: Rows, block: slice) -> Array:
        def terms(eta: Array, X: Array, y: Array, w: Array) -> list[Array]:
            return [self.squared_residuals(eta, y) @ w]

        return self._in_chunks(terms, theta, rows, block)[0]

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        X, w = rows.X[:, block], rows.w[block]
        eta = rows.predictor(theta.reshape(self.n_predictors, len(X)), block)
        slopes = self.loss_and_slope(eta[None], rows.y[:, block], w)[1][0] * w
        return (slopes[:, None] * X).reshape(-1, len(w))

    def _in_chunks(self, kernel: _Kernel, theta: Array, rows: Rows, block: slice) -> list[Array]:
        """Sum a kernel over a block, in chunks that stay in the cache."""
        slopes = theta.reshape(len(theta) * self.n_predictors, len(rows.X))
        size = max(128, CACHE_CELLS // max(len(slopes), len(rows.X)))
        totals: list[Array] = []
        for part in chunks(block.start, block.stop, size):
            eta = rows.predictor(slopes, part).reshape(len(theta), self.n_predictors, -1)
            sums = kernel(eta, rows.X[:, part], rows.y[:, part], rows.w[part])
            totals = [a + b for a, b in zip(totals, sums, strict=True)] if totals else sums
        return totals

    def separates(self, x: Array, rows: Rows) -> bool:
        # Of counts, only the zeros can be fitted perfectly.
        at_one_point = isinstance(self, Tweedie)
        return any(
            splits(x, event, rows, at_one_point=at_one_point) for event in self.events(rows.y)
        )


class Binomial(Family):
    name, ratio = "logistic", "odds ratio"

    def prepare(self, y: Array) -> Array:
        return np.where(y, -1.0, 1.0)[None]  # the loss is log(1 + exp(sign * eta))

    def typical(self, y: Array, w: Array) -> Typical:
        share = np.clip((1 - y[0] @ w / w.sum()) / 2, _LEAST_SHARE, 1 - _LEAST_SHARE)
        return Typical(np.array([logit(share)]), share * (1 - share))

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        z = eta[:, 0]
        z *= y[0]
        excess: Array | float = 0.0
        if z.max() > _LARGEST_EXPONENT:  # exp would overflow, and the loss is linear there
            excess = np.maximum(z - _LARGEST_EXPONENT, 0) @ w
            np.minimum(z, _LARGEST_EXPONENT, out=z)
        odds = np.exp(z, out=z)
        total = odds + 1
        odds /= total
        odds *= y[0]
        return np.log(total, out=total) @ w + excess, eta

    def information(self, eta: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return (odds / (1 + odds) ** 2)[:, None]

    def derivatives(self, eta: Array, y: Array, w: Array, hessian: Hessian) -> list[Array]:
        loss, slope = self.loss_and_slope(eta, y, w)
        if hessian is Hessian.NONE:
            return [loss, slope]
        curvature = y[0] - slope  # the slope is ±p, which spares a second exponential
        curvature *= slope
        return [loss, slope, curvature[:, None]]

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return expit([-eta[0], eta[0]])

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        share = 1 / (1 + np.exp(-eta.clip(min=-_LARGEST_EXPONENT)))
        return share, (share * (1 - share))[None]

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return softplus(y[0] * eta[0])

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return y[0] / (1 + np.exp(-y[0] * eta, dtype=np.float32))  # for speed

    def events(self, y: Array) -> list[Array]:
        return [y[0] < 0]


@dataclass(frozen=True)
class Multinomial(Family):
    """Log odds of each class against the first."""

    n_classes: int
    name, ratio = "multinomial logistic", "odds ratio"

    @property
    def n_predictors(self) -> int:
        return self.n_classes - 1

    def prepare(self, y: Array) -> Array:
        return (y == np.arange(1, self.n_classes)[:, None]).astype(float)

    def typical(self, y: Array, w: Array) -> Typical:
        shares = y @ w / w.sum()
        shares = np.maximum(np.append(1 - shares.sum(), shares), _LEAST_SHARE)
        return Typical(np.log(shares[1:] / shares[0]), float(np.mean(shares * (1 - shares))))

    @staticmethod
    def probabilities(eta: Array) -> tuple[Array, Array]:
        """Return the probabilities of all classes but the first, and the log normaliser."""
        top = eta.max(axis=1, keepdims=True, initial=0)
        shares = np.exp(eta - top)
        total = shares.sum(axis=1, keepdims=True) + np.exp(-top)
        shares /= total
        return shares, (np.log(total) + top)[:, 0]

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        shares, normaliser = self.probabilities(eta)
        shares -= y
        return (normaliser - np.einsum("scr,cr->sr", eta, y)) @ w, shares

    def information(self, eta: Array, y: Array) -> Array:
        shares = self.probabilities(eta)[0]
        information = shares[:, :, None] * -shares[:, None]
        for c in range(self.n_predictors):
            information[:, c, c] += shares[:, c]
        return information

    def predict(self, eta: Array, ancillary: Array) -> Array:
        shares, normaliser = self.probabilities(eta[None])
        return np.vstack([np.exp(-normaliser), shares[0]])

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        shares = self.predict(eta, ancillary)
        return shares, shares[:, None] * (np.eye(self.n_classes)[:, 1:, None] - shares[1:])

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        normaliser = self.probabilities(eta[None])[1][0]
        return normaliser - np.einsum("c...r,cr->...r", eta, y)

    def events(self, y: Array) -> list[Array]:
        return [y.sum(axis=0) == 0, *(y > 0)]


@dataclass(frozen=True)
class Tweedie(Family, VarianceFamily):
    """Variance proportional to mean ** power, with a log or an identity link."""

    power: float
    log_link: bool
    has_dispersion, quantity = True, "mean"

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
        p = self.power
        if p == 0:
            return y[None]
        if p in (1, 2):
            both = np.zeros((2, len(y)))
            both[0] = y
            np.log(y + (y == 0), out=both[1])
            return both
        return np.stack([y, np.maximum(y, 0) ** (2 - p) / ((1 - p) * (2 - p))])

    def typical(self, y: Array, w: Array) -> Typical:
        size = float(np.abs(y[0]) @ w / w.sum()) or 1.0
        if self.log_link:
            return Typical(np.log([size]), size ** (2 - self.power))
        return Typical(np.array([size]), size**-self.power, size)

    @property
    def is_canonical(self) -> bool:
        return self.log_link == self.power

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return np.exp(eta) if self.log_link else eta

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        mean = self.predict(eta, ancillary)
        return mean, (mean if self.log_link else np.broadcast_to(1.0, eta.shape))[None]

    def _mean(self, eta: Array) -> Array:
        if self.log_link:
            return np.exp(eta)
        return eta if self.power == 0 else np.where(eta > 0, eta, np.nan)

    def _loss(self, mean: Array, y: Array) -> Array:
        if (p := self.power) == 0:
            return (mean - y[0]) ** 2 / 2
        if p == 1:
            return mean - y[0] - y[0] * (np.log(mean) - y[1])
        if p == 2:
            return y[0] / mean - 1 + np.log(mean) - y[1]
        return y[1] + mean ** (1 - p) * (mean / (2 - p) - y[0] / (1 - p))

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return self._loss(self._mean(eta[0]), y)

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        mean = self._mean(eta)
        return (mean - y[0]) * mean ** (self.log_link - self.power)

    def row_law(self, weights: Array | None) -> RowLaw:
        is_count = self.power == 1 and self.log_link
        return AmountLaw(NegativeBinomial() if is_count else self, weights)

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        mean = self._mean(eta)
        return self._loss(mean, y)[:, 0] @ w, (mean - y[0]) * mean ** (self.log_link - self.power)

    def information(self, eta: Array, y: Array) -> Array:
        return (self._mean(eta) ** (2 * self.log_link - self.power))[:, None]

    def observed_information(self, eta: Array, y: Array) -> Array:
        bend = self.log_link - self.power
        factor = (1 + bend * (1 - y[0] / self._mean(eta)))[:, None] if bend else 1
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
    power: float = 1
    log_link: bool = True
    has_dispersion = False
    name = "Poisson"

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        counts = w * y[0]
        if y[0].max() < _SMALL_COUNT:
            fit = eta[:, 0] @ counts - y[1] @ counts
        else:  # slower, but those two sums would cancel too many digits
            fit = (eta[:, 0] - y[1]) @ counts
        slope = np.exp(eta, out=eta)
        slope -= y[0]
        return slope[:, 0] @ w - fit, slope


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts whose variance is mean + excess × mean². The imputer takes it for a Poisson model."""

    excess: float = LEAST_EXCESS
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
        return NegativeBinomial(excess=fit_excess(squares / mean, mean, w, self.excess))


LINEAR = Tweedie(0, log_link=False)

"""Response distributions: each row's loss, and its derivatives in the linear predictor.

``eta`` has shape (stacks, predictors, rows), with one predictor for each class but the first
in a multinomial model and one otherwise. ``y`` is the output of ``prepare``. The loss is half
the deviance, so it is small at a good fit and little is lost when two are subtracted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from sksmi._typing import Array


class Family(ABC):
    name: str
    has_dispersion = False

    @property
    def n_predictors(self) -> int:
        return 1

    @abstractmethod
    def prepare(self, y: Array) -> Array:
        """Return what the loss needs to know of each row, with shape (any, rows)."""

    @abstractmethod
    def typical(self, y: Array, w: Array) -> tuple[Array, float, float]:
        """Return the predictors of a constant model, the curvature there, and a unit for eta."""

    @abstractmethod
    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        """Return each stack's weighted loss and each row's derivative. Overwrites ``eta``."""

    @abstractmethod
    def information(self, eta: Array, y: Array) -> Array:
        """Return the expected second derivatives: shape (stacks, predictors, predictors, rows)."""

    def observed_information(self, eta: Array, y: Array) -> Array:
        return self.information(eta, y)

    def squared_residuals(self, eta: Array, y: Array) -> Array:
        """Return each row's part in Pearson's χ², for a family that has a dispersion."""
        raise NotImplementedError

    def events(self, y: Array) -> list[Array]:
        """Return the masks of rows that a column could separate from the other rows."""
        return []


class Binomial(Family):
    name = "logistic"

    def prepare(self, y: Array) -> Array:
        return np.where(y, -1.0, 1.0)[None]  # the loss is log(1 + exp(sign * eta))

    def typical(self, y: Array, w: Array) -> tuple[Array, float, float]:
        share = np.clip((1 - y[0] @ w / w.sum()) / 2, 1e-6, 1 - 1e-6)
        return np.array([logit(share)]), share * (1 - share), 1.0

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        z = eta[:, 0]
        z *= y[0]
        excess: Array | float = 0.0
        if z.max() > 700:  # exp would overflow, and the loss is linear there
            excess = np.maximum(z - 700, 0) @ w
            np.minimum(z, 700, out=z)
        odds = np.exp(z, out=z)
        total = odds + 1
        odds /= total
        odds *= y[0]
        return np.log(total, out=total) @ w + excess, eta

    def information(self, eta: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return (odds / (1 + odds) ** 2)[:, None]

    def events(self, y: Array) -> list[Array]:
        return [y[0] < 0]


@dataclass(frozen=True)
class Multinomial(Family):
    """Log odds of each class against the first."""

    n_classes: int
    name = "multinomial logistic"

    @property
    def n_predictors(self) -> int:
        return self.n_classes - 1

    def prepare(self, y: Array) -> Array:
        return (y == np.arange(1, self.n_classes)[:, None]).astype(float)

    def typical(self, y: Array, w: Array) -> tuple[Array, float, float]:
        shares = y @ w / w.sum()
        shares = np.maximum(np.append(1 - shares.sum(), shares), 1e-6)
        return np.log(shares[1:] / shares[0]), float(np.mean(shares * (1 - shares))), 1.0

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

    def events(self, y: Array) -> list[Array]:
        return [y.sum(axis=0) == 0, *(y > 0)]


@dataclass(frozen=True)
class Tweedie(Family):
    """Variance proportional to mean ** power, with a log or an identity link."""

    power: float
    log_link: bool
    has_dispersion = True

    @property
    def name(self) -> str:  # type: ignore[override]
        named = {(0, False): "linear", (1, True): "quasi-Poisson", (2, True): "Gamma"}
        link = "log" if self.log_link else "identity"
        default = f"Tweedie (power {self.power:g}, {link} link)"
        return named.get((self.power, self.log_link), default)  # type: ignore[arg-type]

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

    def typical(self, y: Array, w: Array) -> tuple[Array, float, float]:
        size = float(np.abs(y[0]) @ w / w.sum()) or 1.0
        if self.log_link:
            return np.log([size]), size ** (2 - self.power), 1.0
        return np.array([size]), size**-self.power, size

    def _mean(self, eta: Array) -> Array:
        if self.log_link:
            return np.exp(eta)
        return eta if self.power == 0 else np.where(eta > 0, eta, np.nan)

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        p, mean = self.power, self._mean(eta)
        if p == 0:
            loss = (mean - y[0]) ** 2 / 2
        elif p == 1:
            loss = mean - y[0] - y[0] * (np.log(mean) - y[1])
        elif p == 2:
            loss = y[0] / mean - 1 + np.log(mean) - y[1]
        else:
            loss = y[1] + mean ** (1 - p) * (mean / (2 - p) - y[0] / (1 - p))
        return loss[:, 0] @ w, (mean - y[0]) * mean ** (self.log_link - p)

    def information(self, eta: Array, y: Array) -> Array:
        return (self._mean(eta) ** (2 * self.log_link - self.power))[:, None]

    def observed_information(self, eta: Array, y: Array) -> Array:
        bend = self.log_link - self.power
        factor = (1 + bend * (1 - y[0] / self._mean(eta)))[:, None] if bend else 1
        return self.information(eta, y) * factor

    def squared_residuals(self, eta: Array, y: Array) -> Array:
        mean = self._mean(eta)[:, 0]
        return (y[0] - mean) ** 2 / mean**self.power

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
        if y[0].max() < 1000:
            fit = eta[:, 0] @ counts - y[1] @ counts
        else:  # slower, but those two sums would cancel too many digits
            fit = (eta[:, 0] - y[1]) @ counts
        slope = np.exp(eta, out=eta)
        slope -= y[0]
        return slope[:, 0] @ w - fit, slope


LINEAR = Tweedie(0, log_link=False)

"""A y of counts or amounts in one chain of the imputer: its variance, and draws of it."""

from abc import abstractmethod

import numpy as np

from sksmi._glm.likelihood import Likelihood, RowLaw
from sksmi._glm.rows import Rows
from sksmi._typing import Array

LEAST_EXCESS = 1e-6
_FIRST_DISPERSION = 1e-10
"""Before any is drawn, it is so small that the coefficients' prior does not count."""


class VarianceFamily(Likelihood):
    """A likelihood for numbers that are zero or more if its variance has a positive ``power``."""

    power: float

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Return the variance of y, in units of the dispersion."""

    def fitted_to(self, squares: Array, mean: Array, w: Array) -> "VarianceFamily":
        """Return the family whose variance function suits these squared residuals."""
        return self


class AmountLaw(RowLaw):
    """A row's variance may fall with its weight, as that of a rate does with its exposure."""

    draws_amounts = True

    def __init__(self, family: VarianceFamily, weights: Array | None) -> None:
        super().__init__(family)
        self._family, self._weights, self.dispersion = family, weights, _FIRST_DISPERSION

    def draw_dispersion(self, rows: Rows, mode: Array, rng: np.random.Generator) -> None:
        family, counted = self._family, 1.0 * (rows.w > 0)
        mean = family.predict(rows.predictor(mode[None], slice(None)), np.empty(0))[0]
        mean = np.where(counted, mean, 1)  # where y is unknown, a curve may overflow
        squares = (rows.y[0] - mean) ** 2
        if self._weights is not None:
            logs = np.log(self._weights) - np.average(np.log(self._weights), weights=counted)
            self.weight_power = _weight_power(counted * squares / family.variance(mean), logs)
            self.precision = np.exp(self.weight_power * logs)
            squares *= self.precision
        self.likelihood = self._family = family = family.fitted_to(squares, mean, counted)
        self._y = rows.y[0]
        self._size = float(np.abs(self._y) @ counted / counted.sum()) or 1.0
        pearson = np.sum(counted * squares / family.variance(mean))
        least = _FIRST_DISPERSION**2 * self._size ** (2 - family.power)
        self.dispersion = max(pearson / rng.chisquare(max(counted.sum() - len(mode), 1)), least)

    def draw_amounts(self, mean: Array, rows: Array, rng: np.random.Generator) -> Array:
        """The draws have the model's mean and variance."""
        family, power = self._family, self._family.power
        dispersion = self.dispersion / (1 if self.precision is None else self.precision[rows])
        if power <= 0:
            return rng.normal(mean, np.sqrt(dispersion * family.variance(np.abs(mean))))
        mean = mean.clip(1e-12 * self._size, 1e15)
        spread = dispersion * family.variance(mean) / mean
        if power >= 2:
            return rng.gamma(mean / spread, spread)
        if power > 1:  # a Poisson number of gamma amounts
            claims = rng.poisson((mean / (spread * (2 - power))).clip(max=1e15))
            return rng.gamma(claims * (2 - power) / (power - 1), spread * (power - 1))
        extra = np.maximum(spread - 1, LEAST_EXCESS)  # in a Poisson's rate
        # Amounts may vary less than counts would. Rounding those to whole numbers would bias them.
        unit = np.minimum(spread, 1) if np.any(self._y % 1) else 1
        return unit * rng.poisson((rng.gamma(mean / extra, extra) / unit).clip(max=1e15))


def _weight_power(squares: Array, logs: Array) -> float:
    """Return the power of the weights, from 0 to 1, to which the squares are inversely related."""
    power = 0.5
    for _ in range(3):  # Newton's steps on a convex loss
        terms = squares * np.exp(power * logs)
        power = np.clip(power - terms @ logs / (terms @ logs**2 or 1), 0, 1)
    return power


def fit_excess(ratios: Array, mean: Array, w: Array, excess: float) -> float:
    """Fit the variance over the mean as a line in the mean, and return slope over level."""
    powers = np.array([np.ones(len(mean)), mean])
    for _ in range(2):
        weighted = powers * (w / (1 + excess * mean) ** 2)
        level, slope = np.linalg.lstsq(weighted @ powers.T, weighted @ ratios, rcond=1e-8)[0]
        excess = float(np.clip(slope / max(level, 0.5), LEAST_EXCESS, 1 / LEAST_EXCESS))
    return excess

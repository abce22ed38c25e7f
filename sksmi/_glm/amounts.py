"""The imputer's model of an outcome of counts or amounts: its dispersion, and draws of it."""

from abc import abstractmethod

import numpy as np

from sksmi._glm.likelihood import Likelihood, OutcomeDistribution
from sksmi._glm.rows import Rows
from sksmi._typing import Array

MIN_OVERDISPERSION = 1e-6
"""The smallest overdispersion of a count. It is as good as none, and can be divided by."""
_INITIAL_DISPERSION = 1e-10
"""The dispersion until one is drawn. It is so small that the coefficients' prior has no effect."""
_MAX_POISSON_MEAN = 1e15
"""NumPy cannot draw from a Poisson distribution with a much larger mean."""


class VarianceFamily(Likelihood):
    """A likelihood with a variance function, such as mean ** power.

    If ``power`` is positive, y is zero or more.
    """

    power: float

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Return the variance of y, in units of the dispersion."""

    def fitted_to(self, squares: Array, mean: Array, w: Array) -> "VarianceFamily":
        """Return the family whose variance function suits these squared residuals."""
        return self


class AmountDistribution(OutcomeDistribution):
    """The distribution of a y with a variance function, in one chain of the imputer.

    A row's variance is dispersion × variance(mean) / weight ** weight_power. The power is
    estimated, since a variance may fall with the weight, as that of a rate does with its exposure.
    """

    draws_amounts = True

    def __init__(self, family: VarianceFamily, weights: Array | None) -> None:
        super().__init__(family)
        self._family = family
        self._weights = weights
        self.dispersion = _INITIAL_DISPERSION

    def draw_dispersion(self, rows: Rows, mode: Array, rng: np.random.Generator) -> None:
        """Refit the variance at the coefficients ``mode``, and draw the dispersion.

        The draw is Pearson's statistic over a χ² variable on the residual degrees of freedom.
        """
        is_observed = 1.0 * (rows.w > 0)
        mean = self._family.predict(rows.predictor(mode[None], slice(None)), np.empty(0))[0]
        mean = np.where(is_observed, mean, 1)  # where y is missing, the prediction may overflow
        squared_residuals = (rows.y[0] - mean) ** 2
        if self._weights is not None:
            log_weights = np.log(self._weights)
            log_weights = log_weights - np.average(log_weights, weights=is_observed)
            pearson_terms = is_observed * squared_residuals / self._family.variance(mean)
            self.weight_power = _fit_weight_power(pearson_terms, log_weights)
            self.precision = np.exp(self.weight_power * log_weights)
            squared_residuals *= self.precision
        family = self._family.fitted_to(squared_residuals, mean, is_observed)
        self.likelihood = self._family = family
        self._y = rows.y[0]
        self._y_scale = float(np.abs(self._y) @ is_observed / is_observed.sum()) or 1.0

        pearson = np.sum(is_observed * squared_residuals / family.variance(mean))
        residual_df = max(is_observed.sum() - len(mode), 1)
        min_dispersion = _INITIAL_DISPERSION**2 * self._y_scale ** (2 - family.power)
        self.dispersion = max(pearson / rng.chisquare(residual_df), min_dispersion)

    def draw_amounts(self, mean: Array, rows: Array, rng: np.random.Generator) -> Array:
        """Draw values of y with the given means and the model's variance.

        The variance's power picks the distribution: normal up to 0, negative binomial up to 1,
        compound Poisson-gamma below 2, and gamma from there on.
        """
        family = self._family
        power = family.power
        dispersion = self.dispersion / self._precision_of(rows)
        if power <= 0:
            return rng.normal(mean, np.sqrt(dispersion * family.variance(np.abs(mean))))
        mean = mean.clip(1e-12 * self._y_scale, _MAX_POISSON_MEAN)
        variance_to_mean = dispersion * family.variance(mean) / mean
        if power >= 2:
            return rng.gamma(mean / variance_to_mean, variance_to_mean)
        if power > 1:  # the sum of a Poisson number of gamma amounts
            expected_count = mean / (variance_to_mean * (2 - power))
            n_amounts = rng.poisson(expected_count.clip(max=_MAX_POISSON_MEAN))
            return rng.gamma(n_amounts * (2 - power) / (power - 1), variance_to_mean * (power - 1))
        # A Poisson count whose rate is gamma-distributed.
        overdispersion = np.maximum(variance_to_mean - 1, MIN_OVERDISPERSION)
        rate = rng.gamma(mean / overdispersion, overdispersion)
        # A y with fractions may vary less than a count can, so it is counted in smaller units.
        unit = np.minimum(variance_to_mean, 1) if np.any(self._y % 1) else 1
        return unit * rng.poisson((rate / unit).clip(max=_MAX_POISSON_MEAN))


def _fit_weight_power(squared_residuals: Array, log_weights: Array) -> float:
    """Estimate the power p, from 0 to 1, in variance ∝ 1 / weight ** p.

    ``log_weights`` are centred, so the normal likelihood is greatest where the convex function
    Σ squared_residuals × weight ** p is least. Three Newton steps come close enough.
    """
    power = 0.5
    for _ in range(3):
        terms = squared_residuals * np.exp(power * log_weights)
        gradient = terms @ log_weights
        curvature = terms @ log_weights**2
        power = np.clip(power - gradient / (curvature or 1), 0, 1)
    return power


def fit_overdispersion(ratios: Array, mean: Array, w: Array, excess: float) -> float:
    """Estimate the overdispersion in variance = dispersion × mean × (1 + excess × mean).

    ``ratios`` are the squared residuals over the mean. They are regressed on the mean by reweighted
    least squares, starting from the given ``excess``. The estimate is the slope over the intercept.
    """
    design = np.array([np.ones(len(mean)), mean])
    for _ in range(2):
        weighted = design * (w / (1 + excess * mean) ** 2)
        intercept, slope = np.linalg.lstsq(weighted @ design.T, weighted @ ratios, rcond=1e-8)[0]
        excess = float(
            np.clip(slope / max(intercept, 0.5), MIN_OVERDISPERSION, 1 / MIN_OVERDISPERSION)
        )
    return excess

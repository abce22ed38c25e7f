"""Proper draws for a numeric column: the model's parameters are drawn once for each fit.

Predictors have shape (columns, rows) and are roughly standardised. A draw takes two uniform
numbers for each row, with shape (2, rows), and no other randomness.
"""

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp
from sklearn.base import clone

from sksmi._impute.support import UNBOUNDED, Bounds
from sksmi._typing import Array, Estimator

_DONORS = 10
"""Neighbours in a bootstrap sample, of which about six are distinct."""
_FEWEST_DONORS, _ROWS_PER_DONOR = 3, 10
"""In a small sample, ten neighbours would reach so far that they pull draws to the middle."""
_FAR = 0.15
"""Neighbours whose predictions are off by this share of the residual SD stand for other rows."""
_WIDE_SHARE = 0.25
"""The share of the donors whose residuals serve a row that has no near ones."""
_ROWS_TO_BEND = 50
_ROWS_PER_PREDICTOR = 10
"""With fewer, least squares fits its own rows noticeably too well."""
_TIE_DECIMALS = 9
"""Predictions are rounded, since equal rows must tie."""
_BEYOND = 1.0
"""A prediction lies at most so many times the observed range outside that range."""
_RETRIES = np.outer([0.7548776662466927, 0.5698402909980532], np.arange(1, 33))[:, :, None]
"""Shifts that make 32 evenly spread pairs of uniforms from one: the powers -1 and -2 of the
plastic number, whose multiples fill a square as those of the golden ratio fill a line."""


class LeastSquares:
    """Least squares that tolerates collinearity, with a ridge prior if rows are few."""

    def __init__(self, Z: Array, y: Array) -> None:
        p, self.n = Z.shape
        self.centre, self.level = Z @ np.full(self.n, 1 / self.n), y.mean()
        Z, y = Z - self.centre[:, None], y - self.level
        values, vectors = np.linalg.eigh(Z @ Z.T)
        kept = values > 1e-11 * values.max(initial=self.n)
        self.is_small = self.n < 1.25 * p + 5
        # The prior expects the predictors to explain half of the variance.
        ridge = p if self.is_small else 0
        self.root = vectors[:, kept] / np.sqrt(values[kept] + ridge)
        self.slopes = self.root @ ((Z @ y) @ self.root)
        fitted = self.slopes @ Z
        self.squares = np.sum((y - fitted) ** 2) + ridge * self.slopes @ self.slopes
        self.df = max(self.n - 1 - (0 if ridge else kept.sum()), 1)
        self._fitted_range, self._reach = (fitted.min(), fitted.max()), _reach(y)
        self._unexplained = self.squares / self.df / (y @ y / self.n or 1.0)

    def predict(self, Z: Array) -> Array:
        return self.slopes @ Z + (self.level - self.slopes @ self.centre)

    def extrapolate(self, Z: Array) -> Array:
        """Predict, but go beyond the fitted values only as far as each row can be trusted.

        Where the prediction's variance is v > 1 times the column's own, 1/v of the excess is kept.
        """
        shifts = self.slopes @ Z - self.slopes @ self.centre
        inside = _clipped(shifts, self._fitted_range)
        if len(rows := (shifts != inside).nonzero()[0]):
            leverages = np.sum(((Z[:, rows].T - self.centre) @ self.root) ** 2, axis=1)
            excess = (shifts - inside)[rows] / np.maximum(leverages * self._unexplained, 1)
            inside[rows] = _clipped(inside[rows] + excess, self._reach)
        return self.level + inside


def _reach(y: Array) -> Bounds:
    low, high = y.min(), y.max()
    return low - _BEYOND * (high - low), high + _BEYOND * (high - low)


def _clipped(values: Array, bounds: Bounds | Array) -> Array:
    return np.minimum(np.maximum(values, bounds[0]), bounds[1])  # quicker than clip for a few


def truncated_normal(means: Array, sd: float, window: Bounds, uniforms: Array) -> Array:
    """Invert the distribution function; in logs and in the lower tail, where it is exact."""
    if window == UNBOUNDED or sd == 0:
        return means + sd * ndtri(uniforms)
    low, high = (window[0] - means) / sd, (window[1] - means) / sd
    sign = np.where(low > -high, -1.0, 1.0)
    shares = np.logaddexp(
        np.log1p(-uniforms) + log_ndtr(sign * low), np.log(uniforms) + log_ndtr(sign * high)
    )
    return means + sd * sign * ndtri_exp(shares)


class NormalDraws:
    """Bayesian linear regression, with a flat prior on the coefficients and on log σ."""

    def __init__(
        self, Z: Array, y: Array, rng: np.random.Generator, window: Bounds = UNBOUNDED
    ) -> None:
        self._window = window
        self._model = model = LeastSquares(Z, y)
        self.sigma = np.sqrt(model.squares / rng.chisquare(model.df))
        model.slopes = model.slopes + self.sigma * model.root @ rng.standard_normal(
            model.root.shape[1]
        )
        model.level += self.sigma * rng.standard_normal() / np.sqrt(model.n)

    def means(self, Z: Array) -> Array:
        return self._model.predict(Z)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return truncated_normal(self._model.extrapolate(Z), self.sigma, self._window, uniforms[0])


class MatchedDraws:
    """Predictive mean matching on a bootstrap sample, by least squares or by ``estimator``.

    Resampling draws both the model and the pool of donors. A model that can overfit predicts
    its own rows too well, so its donors are the rows that the sample left out.
    """

    def __init__(
        self, Z: Array, y: Array, rng: np.random.Generator, estimator: Estimator = None
    ) -> None:
        p, n = Z.shape
        donors = np.asarray(rng.integers(n, size=n))
        sample = Z.take(donors, axis=1)
        self._centre, self._scale = y.mean(), y.std() or 1.0
        standard = (y[donors] - self._centre) / self._scale
        self._is_linear = estimator is None
        if estimator is None:
            self._model = LeastSquares(sample, standard)
        else:
            self._model = seeded(estimator, int(rng.integers(2**31 - 1))).fit(sample.T, standard)
        if estimator is not None or n < _ROWS_PER_PREDICTOR * p:
            left_out = np.flatnonzero(np.bincount(donors, minlength=n) == 0)
            donors = rng.permutation(left_out) if len(left_out) > 1 else donors
        means = self._means(Z)[donors]
        order = np.argsort(means)
        self._sorted_means, self._values = means[order], y[donors[order]]
        wanted = min(max(len(donors) // _ROWS_PER_DONOR, _FEWEST_DONORS), _DONORS)
        self._near = _Runs(self._sorted_means, min(wanted, (len(donors) + 1) // 2))

    def _means(self, Z: Array) -> Array:
        means = self._model.predict(Z) if self._is_linear else np.ravel(self._model.predict(Z.T))
        return means.round(_TIE_DECIMALS)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return self._values[self._near.choose(self._means(Z), uniforms)]


class LocalDraws(MatchedDraws):
    """Matching where donors are near. Elsewhere, the prediction plus a donor's residual.

    Matching alone cannot leave the donors' range, which biases it wherever values are missing
    because they would be extreme.
    """

    def __init__(
        self, Z: Array, y: Array, rng: np.random.Generator, window: Bounds, *, may_bend: bool
    ) -> None:
        super().__init__(Z, y, rng)
        self._window, self._reach = window, _reach(y)
        means, values = self._sorted_means, (self._values - self._centre) / self._scale
        self._curve = _Curve(means, values, bends=may_bend and len(means) >= _ROWS_TO_BEND)
        self._residuals = values - self._curve(means)
        self._far = _FAR * self._residuals.std()
        self._wide = _Runs(means, max(self._near.size, int(_WIDE_SHARE * len(means))))

    def draw(self, Z: Array, uniforms: Array) -> Array:
        wanted = self._model.extrapolate(Z).round(_TIE_DECIMALS)
        values = self._values[self._near.choose(wanted, uniforms)]
        far = (np.abs(self._near.centre(wanted) - wanted) > self._far).nonzero()[0]
        if len(far):
            values[far] = self._extend(wanted[far], uniforms[:, far], values[far])
        return values

    def _extend(self, wanted: Array, uniforms: Array, matched: Array) -> Array:
        """Add a residual that keeps within the window; if none does, take the ``matched`` value."""
        means = _clipped(self._centre + self._scale * self._curve(wanted), self._reach)
        values = means + self._scale * self._residuals[self._wide.choose(wanted, uniforms)]
        if len(out := np.flatnonzero(_clipped(values, self._window) != values)):
            donors = self._wide.choose(wanted[out], (uniforms[:, None, out] + _RETRIES) % 1)
            tries = means[out] + self._scale * self._residuals[donors]
            tries = np.vstack([tries, matched[out]])
            first = np.argmax(_clipped(tries, self._window) == tries, axis=0)
            values[out] = tries[first, np.arange(len(out))]
        return values


class _Curve:
    """The mean value as a function of the linear prediction.

    That of a skewed column bends upwards, so a straight line would extrapolate too little. The
    curve is a parabola among the donors, as far as it rises, and goes on along its tangents.
    """

    def __init__(self, sorted_means: Array, values: Array, *, bends: bool) -> None:
        self._ends, self._coefficients = sorted_means[[0, -1]], np.array([0.0, 1.0, 0.0])
        if bends:
            powers = np.array([np.ones(len(values)), sorted_means, sorted_means**2])
            found, _, rank, _ = np.linalg.lstsq(powers @ powers.T, powers @ values, rcond=1e-10)
            if rank == 3 and found[1] > 0 and found[2] != 0:
                self._coefficients, vertex = found, -found[1] / (2 * found[2])
                self._ends = (np.maximum if found[2] > 0 else np.minimum)(self._ends, vertex)

    def __call__(self, means: Array) -> Array:
        level, slope, bend = self._coefficients
        inside = _clipped(means, self._ends)
        return level + slope * means + bend * inside * (2 * means - inside)


class _Runs:
    """The ``size`` donors nearest to a prediction, which are a run of the sorted ones."""

    def __init__(self, means: Array, size: int) -> None:
        self._means, self.size = means, size
        self._switches = (means[:-size] + means[size:]) / 2
        self._centres = (means[: len(means) - size + 1] + means[size - 1 :]) / 2

    def centre(self, wanted: Array) -> Array:
        return self._centres[self._switches.searchsorted(wanted)]

    def choose(self, wanted: Array, uniforms: Array) -> Array:
        """Return the position of one donor for each prediction."""
        means = self._means
        chosen = means[self._switches.searchsorted(wanted) + (uniforms[0] * self.size).astype(int)]
        # Any donor that ties with the chosen one is as near.
        enough = means.searchsorted(wanted, "right") - means.searchsorted(wanted) >= self.size
        chosen = np.where(enough, wanted, chosen)
        low, high = means.searchsorted(chosen), means.searchsorted(chosen, "right")
        return low + (uniforms[1] * (high - low)).astype(int)


def seeded(estimator: Estimator, seed: int) -> Estimator:
    """Return a clone in which every ``random_state``, nested ones too, is set."""
    estimator = clone(estimator)
    names = [name for name in estimator.get_params() if name.split("__")[-1] == "random_state"]
    return estimator.set_params(**dict.fromkeys(names, seed))

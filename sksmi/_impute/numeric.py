"""Proper draws for a numeric column: the model's parameters are drawn once for each fit.

Predictors have shape (columns, rows) and are roughly standardised. A draw takes two uniform
numbers for each row, with shape (2, rows), and no other randomness.
"""

import numpy as np
from scipy.special import ndtri
from sklearn.base import clone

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
        self.squares = np.sum((y - self.slopes @ Z) ** 2) + ridge * self.slopes @ self.slopes
        self.df = max(self.n - 1 - (0 if ridge else kept.sum()), 1)

    def predict(self, Z: Array) -> Array:
        return self.slopes @ Z + (self.level - self.slopes @ self.centre)


class NormalDraws:
    """Bayesian linear regression, with a flat prior on the coefficients and on log σ."""

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator) -> None:
        self._model = model = LeastSquares(Z, y)
        self.sigma = np.sqrt(model.squares / rng.chisquare(model.df))
        model.slopes = model.slopes + self.sigma * model.root @ rng.standard_normal(
            model.root.shape[1]
        )
        model.level += self.sigma * rng.standard_normal() / np.sqrt(model.n)

    def means(self, Z: Array) -> Array:
        return self._model.predict(Z)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return self.means(Z) + self.sigma * ndtri(uniforms[0])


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
        return means.round(9)  # equal rows must tie

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return self._values[self._near.choose(self._means(Z), uniforms)]


class LocalDraws(MatchedDraws):
    """Matching where donors are near. Elsewhere, the prediction plus a donor's residual.

    Matching alone cannot leave the donors' range, which biases it wherever values are missing
    because they would be extreme.
    """

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator, *, may_bend: bool) -> None:
        super().__init__(Z, y, rng)
        means, values = self._sorted_means, (self._values - self._centre) / self._scale
        self._curve = _Curve(means, values, bends=may_bend and len(means) >= _ROWS_TO_BEND)
        self._residuals = values - self._curve(means)
        self._reach = _FAR * self._residuals.std()
        self._wide = _Runs(means, max(self._near.size, int(_WIDE_SHARE * len(means))))

    def draw(self, Z: Array, uniforms: Array) -> Array:
        wanted = self._means(Z)
        values = self._values[self._near.choose(wanted, uniforms)]
        far = np.abs(self._near.centre(wanted) - wanted) > self._reach
        if far.any():
            residuals = self._residuals[self._wide.choose(wanted[far], uniforms[:, far])]
            values[far] = self._centre + self._scale * (self._curve(wanted[far]) + residuals)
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
        inside = np.minimum(np.maximum(means, self._ends[0]), self._ends[1])
        return level + slope * means + bend * inside * (2 * means - inside)


class _Runs:
    """The ``size`` donors nearest to a prediction, which are a run of the sorted ones."""

    def __init__(self, means: Array, size: int) -> None:
        self._means, self.size = means, size
        self._switches = (means[:-size] + means[size:]) / 2

    def centre(self, wanted: Array) -> Array:
        first = self._switches.searchsorted(wanted)
        return (self._means[first] + self._means[first + self.size - 1]) / 2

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

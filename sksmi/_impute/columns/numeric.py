"""Proper draws for a numeric column: the model's parameters are drawn once for each fit.

Predictors have shape (columns, rows) and are roughly standardised. A draw takes two uniform
numbers, with shape (2, draws, rows), and no other randomness. `smooth` serves predictions: it
stands for the slice of each row's distribution that has some ``width`` around the quantile
``share``, and is continuous in the predictors.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.special import log_ndtr, ndtri, ndtri_exp
from sklearn.base import clone

from sksmi._impute.columns.support import Bounds, Support, clipped
from sksmi._typing import Array, Estimator

_DONORS = 10
"""Neighbours in a bootstrap sample, of which about six are distinct."""
_FEWEST_DONORS, _ROWS_PER_DONOR = 3, 10
"""In a small sample, ten neighbours would reach so far that they pull draws to the middle."""
_POOL_SHARE, _LARGEST_POOL = 0.02, 100
"""Candidates that will be weighed come from this share of the donors, so that they differ."""
_FAR = 0.15
"""Neighbours whose predictions are off by this share of the residual SD stand for other rows."""
_NO_NOISE = 0.01
"""If the residuals have under this share of the SD, as a sum's do, no donor is near enough."""
_WIDE_SHARE = 0.25
"""The share of the donors whose residuals serve a row that has no near ones."""
_ROWS_TO_BEND = 50
_ROWS_PER_PREDICTOR = 10
"""With fewer, least squares fits its own rows noticeably too well."""
_NO_RANK = 1e-10
"""A predictor adds no rank if less than this share of its sum of squares is new."""
_TIE_DECIMALS = 9
"""Predictions are rounded, since equal rows must tie."""
_ROWS_PER_BAND, _MOST_BANDS = 100, 20
"""Smooth draws interpolate between the residuals' quantiles in bands of donors."""
_OUT_OF_PLAY = 6
"""A bound that is so many standard deviations from every mean needs no truncation."""
_RETRIES = np.outer([0.7548776662466927, 0.5698402909980532], np.arange(1, 33))[:, :, None]
"""Shifts that make 32 evenly spread pairs of uniforms from one: the powers -1 and -2 of the
plastic number, whose multiples fill a square as those of the golden ratio fill a line."""


class LeastSquares:
    """Least squares that tolerates collinearity, with a ridge prior if rows are few."""

    def __init__(self, Z: Array, y: Array, counts: Array | None = None) -> None:
        """A row may stand ``counts`` times, as in a bootstrap sample."""
        counts = np.ones(len(y)) if counts is None else counts
        p, self.n, roots = len(Z), counts.sum(), np.sqrt(counts)
        self.centre, self.level = Z @ (counts / self.n), y @ counts / self.n
        Z, y = Z - self.centre[:, None], (y - self.level) * roots
        Z *= roots
        # If rows are few, the prior expects the predictors to explain half of the variance.
        ridge = p if self.n < 1.25 * p + 5 else 0
        self.root = _inverse_root(Z @ Z.T, ridge, self.n)
        self.slopes = self.root @ ((Z @ y) @ self.root)
        fitted = self.slopes @ Z
        self.squares = (y - fitted) @ (y - fitted) + ridge * self.slopes @ self.slopes
        self.df = max(self.n - 1 - (0 if ridge else self.root.shape[1]), 1)
        fitted /= roots
        self._fitted_range = fitted.min(), fitted.max()
        self._unexplained = self.squares / self.df / (y @ y / self.n or 1.0)

    def predict(self, Z: Array) -> Array:
        return self.slopes @ Z + (self.level - self.slopes @ self.centre)

    def extrapolate(self, Z: Array) -> Array:
        """Predict, but go beyond the fitted values only as far as each row can be trusted.

        Where the prediction's variance is v > 1 times the column's own, 1/v of the excess is kept.
        """
        shifts = self.slopes @ Z - self.slopes @ self.centre
        inside = clipped(shifts, self._fitted_range)
        if len(rows := (shifts != inside).nonzero()[0]):
            leverages = np.sum(((Z[:, rows].T - self.centre) @ self.root) ** 2, axis=1)
            excess = (shifts - inside)[rows] / np.maximum(leverages * self._unexplained, 1)
            inside[rows] += excess
        return self.level + inside


def _inverse_root(gram: Array, ridge: float, n: float) -> Array:
    """Return W such that W W' inverts the cross products, on the predictors that add rank."""
    least = _NO_RANK * gram.diagonal().max(initial=n)
    varying = np.flatnonzero(gram.diagonal() > least)
    if not len(varying):
        return np.zeros((len(gram), 0))
    own = gram.take(varying, axis=0).take(varying, axis=1)
    own.flat[:: len(own) + 1] += ridge
    factor, pivots, rank, _ = dpstrf(own.T, tol=least)
    root = np.zeros((len(gram), rank))
    root[varying[pivots[:rank] - 1]] = np.triu(dtrtri(factor[:rank, :rank])[0])
    return root


def truncated_normal(means: Array, sd: float, window: Bounds, uniforms: Array) -> Array:
    """Invert the distribution function; in logs and in the lower tail, where it is exact."""
    margin = _OUT_OF_PLAY * sd
    if sd == 0 or window[0] + margin < means.min() <= means.max() < window[1] - margin:
        return means + sd * ndtri(uniforms)
    low, high = (window[0] - means) / sd, (window[1] - means) / sd
    sign = np.where(low > -high, -1.0, 1.0)
    shares = np.logaddexp(
        np.log1p(-uniforms) + log_ndtr(sign * low), np.log(uniforms) + log_ndtr(sign * high)
    )
    return means + sd * sign * ndtri_exp(shares)


def draw_regression(Z: Array, y: Array, rng: np.random.Generator) -> tuple[LeastSquares, float]:
    """Draw coefficients and σ from their posterior, under a flat prior on them and on log σ."""
    model = LeastSquares(Z, y)
    sigma = np.sqrt(model.squares / rng.chisquare(model.df))
    model.slopes = model.slopes + sigma * model.root @ rng.standard_normal(model.root.shape[1])
    model.level += sigma * rng.standard_normal() / np.sqrt(model.n)
    return model, sigma


class NormalDraws:
    """Bayesian linear regression."""

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator, support: Support) -> None:
        self._support = support
        self._model, self._sigma = draw_regression(Z, y, rng)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return self._support.bounded(self.smooth(Z, uniforms[0], 0))

    def smooth(self, Z: Array, share: Array, width: float) -> Array:
        means, support = self._model.extrapolate(Z), self._support
        return clipped(truncated_normal(means, self._sigma, support.window, share), support.reach)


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
        counts = np.bincount(donors, minlength=n)
        self._centre, self._scale, self._range = y.mean(), y.std() or 1.0, (y.min(), y.max())
        standard, self._is_linear = (y - self._centre) / self._scale, estimator is None
        if estimator is None:
            rows = counts.nonzero()[0]
            self._model = LeastSquares(Z.take(rows, axis=1), standard[rows], 1.0 * counts[rows])
        else:
            model = seeded(estimator, int(rng.integers(2**31 - 1)))
            self._model = model.fit(Z.take(donors, axis=1).T, standard[donors])
        if estimator is not None or n < _ROWS_PER_PREDICTOR * p:
            left_out = np.flatnonzero(counts == 0)
            donors = rng.permutation(left_out) if len(left_out) > 1 else donors
        means = self._predict(Z)[donors]
        order = np.argsort(means)
        self._donors, self._values = _Donors(means[order]), y[donors[order]]
        wanted = min(max(len(donors) // _ROWS_PER_DONOR, _FEWEST_DONORS), _DONORS)
        self._near = min(wanted, (len(donors) + 1) // 2)

    def _predict(self, Z: Array) -> Array:
        means = self._model.predict(Z) if self._is_linear else np.ravel(self._model.predict(Z.T))
        return means.round(_TIE_DECIMALS)

    def _pool(self, uniforms: Array) -> int:
        """Return among how many neighbours a donor is chosen."""
        wide = min(int(_POOL_SHARE * len(self._values)), _LARGEST_POOL)
        return self._near if uniforms.shape[1] == 1 else max(self._near, wide)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        size = self._pool(uniforms)
        return self._values[
            self._donors.choose(self._donors.first(self._predict(Z), size), size, uniforms)
        ]

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """The mean prediction of each band of donors, and its residuals in order."""
        means, n = self._donors.means, len(self._values)
        count = min(max(n // _ROWS_PER_BAND, 1), _MOST_BANDS)
        bands = np.linspace(0, n - 1, n // count * count).round().astype(int).reshape(count, -1)
        residuals = self._values - self._centre - self._scale * means
        return means[bands].mean(axis=1), np.sort(residuals[bands], axis=1)

    def _slice(self, means: Array, share: Array, width: float) -> Array:
        """Return the slice's mean, since the middles of a few slices would miss a long tail."""
        centres, residuals = self._bands
        count = residuals.shape[1]
        inside = np.diff(np.clip((np.arange(count + 1) / count - share.flat[0]) / width, -0.5, 0.5))
        own = residuals @ inside
        return (self._centre + self._scale * means + np.interp(means, centres, own))[None]

    def smooth(self, Z: Array, share: Array, width: float) -> Array:
        return clipped(self._slice(self._predict(Z), share, width), self._range)


class LocalDraws(MatchedDraws):
    """Matching where donors are near. Elsewhere, the prediction plus a donor's residual.

    Matching alone cannot leave the donors' range, which biases it wherever values are missing
    because they would be extreme.
    """

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator, support: Support) -> None:
        super().__init__(Z, y, rng)
        means, values = self._donors.means, (self._values - self._centre) / self._scale
        bends = not support.is_closed and len(means) >= _ROWS_TO_BEND
        self._support, self._curve = support, _Curve(means, values, bends=bends)
        self._residuals = values - self._curve(means)
        self._far = _FAR * self._residuals.std()

    def draw(self, Z: Array, uniforms: Array) -> Array:
        wanted, size = self._model.extrapolate(Z).round(_TIE_DECIMALS), self._pool(uniforms)
        first, means = self._donors.first(wanted, size), self._donors.means
        values = self._values[self._donors.choose(first, size, uniforms)]
        centres = (means[first] + means[first + size - 1]) / 2
        is_exact = self._far < _FAR * _NO_NOISE
        if len(far := (is_exact | (np.abs(centres - wanted) > self._far)).nonzero()[0]):
            count = len(values)
            extended = self._extend(
                np.tile(wanted[far], count),
                uniforms[..., far].reshape(2, -1),
                values[:, far].ravel(),
            )
            found = self._support.nearest(extended)
            if is_exact:  # only what differs by noise becomes a value that was seen, such as zero
                noise = self._scale * (4 * self._residuals.std() + 10.0**-_TIE_DECIMALS)
                is_seen = np.abs(found - extended) <= noise
                found = np.where(is_seen, found, self._support.bounded(extended))
            values[:, far] = found.reshape(count, -1)
        return values

    def _extend(self, wanted: Array, uniforms: Array, matched: Array) -> Array:
        """Add a residual that keeps within the window; if none does, take the ``matched`` value."""
        window, donors = self._support.window, self._donors
        size = max(self._near, int(_WIDE_SHARE * len(self._values)))
        means, first = self._centre + self._scale * self._curve(wanted), donors.first(wanted, size)
        values = means + self._scale * self._residuals[donors.choose(first, size, uniforms)]
        if len(out := np.flatnonzero(clipped(values, window) != values)):
            others = donors.choose(first[out], size, (uniforms[:, None, out] + _RETRIES) % 1)
            tries = np.vstack([means[out] + self._scale * self._residuals[others], matched[out]])
            inside = np.argmax(clipped(tries, window) == tries, axis=0)
            values[out] = tries[inside, np.arange(len(out))]
        return values

    def smooth(self, Z: Array, share: Array, width: float) -> Array:
        return clipped(self._slice(self._model.extrapolate(Z), share, width), self._support.reach)


class LogDraws:
    """Local matching of a column's logarithm, for a y whose model has a log link."""

    def __init__(self, Z: Array, y: Array, rng: np.random.Generator, support: Support) -> None:
        self._support = support
        self._added = 0.0 if support.values[0] > 0 else support.values[1] / 2
        self._logs = LocalDraws(
            Z, np.log(y + self._added), rng, Support(np.log(support.values + self._added))
        )

    def draw(self, Z: Array, uniforms: Array) -> Array:
        return self._support.nearest(np.exp(self._logs.draw(Z, uniforms)) - self._added)

    def smooth(self, Z: Array, share: Array, width: float) -> Array:
        return clipped(
            np.exp(self._logs.smooth(Z, share, width)) - self._added, self._support.reach
        )


class _Curve:
    """The mean value as a function of the linear prediction.

    That of a skewed column bends upwards, so a straight line would extrapolate too little. The
    curve is a parabola among the donors, as far as it rises, and goes on along its tangents.
    """

    def __init__(self, sorted_means: Array, values: Array, *, bends: bool) -> None:
        self._ends, self._coefficients = sorted_means[[0, -1]], np.array([0.0, 1.0, 0.0])
        if bends:
            powers = np.array([np.ones(len(values)), sorted_means, sorted_means**2])
            root = _inverse_root(powers @ powers.T, 0, len(values))
            found = root @ ((powers @ values) @ root)
            if root.shape[1] == 3 and found[1] > 0 and found[2] != 0:
                self._coefficients, vertex = found, -found[1] / (2 * found[2])
                self._ends = (np.maximum if found[2] > 0 else np.minimum)(self._ends, vertex)

    def __call__(self, means: Array) -> Array:
        level, slope, bend = self._coefficients
        inside = clipped(means, self._ends)
        return level + slope * means + bend * inside * (2 * means - inside)


class _Donors:
    """Their predictions, sorted, so that those nearest to any other are a run."""

    def __init__(self, means: Array) -> None:
        self.means = means
        is_new = np.append(True, means[1:] > means[:-1])
        self._tie, self._starts = is_new.cumsum() - 1, np.append(is_new.nonzero()[0], len(means))

    def first(self, wanted: Array, size: int) -> Array:
        """Return where the run of the ``size`` nearest donors starts, for each prediction."""
        return (self.means[:-size] + self.means[size:]).searchsorted(2 * wanted)

    def choose(self, first: Array, size: int, uniforms: Array) -> Array:
        """Return positions in those runs. Any donor that ties with a chosen one is as near."""
        tie = self._tie.take(first + (uniforms[0] * size).astype(int))
        start = self._starts.take(tie)
        return start + (uniforms[1] * (self._starts.take(tie + 1) - start)).astype(int)


def seeded(estimator: Estimator, seed: int) -> Estimator:
    """Return a clone in which every ``random_state``, nested ones too, is set."""
    estimator = clone(estimator)
    names = [name for name in estimator.get_params() if name.split("__")[-1] == "random_state"]
    return estimator.set_params(**dict.fromkeys(names, seed))

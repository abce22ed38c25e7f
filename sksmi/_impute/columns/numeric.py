"""Proper draws for a numeric column: a model's parameters are drawn once, when it is fitted.

Predictors have shape (predictors, rows). A draw takes two uniform numbers, with shape
(2, draws, rows), and no other randomness.

``Z`` holds the coded predictors, of shape (predictors, rows).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp
from sklearn.base import clone

from sksmi._impute.columns.regression import AMPLE_ROWS_PER_PREDICTOR, LeastSquares, Sample
from sksmi._impute.columns.support import Bounds, Support, clipped
from sksmi._typing import Array, Estimator

_DONORS = 10
"""Neighbours in a bootstrap sample, of which about six are distinct."""
_FEWEST_DONORS = 3
_ROWS_PER_DONOR = 10
"""In a small sample, ten neighbours would reach so far that they pull draws to the middle."""
_CANDIDATE_DONORS = 100
"""Candidates that will be weighed come from a wider pool, so that they differ: from one donor in
fifty, and at most this many."""
_FAR = 0.15
"""Neighbours whose predictions are off by this share of the residual SD are not near enough."""
_NO_NOISE = 0.01
"""If the residuals have under this share of the column's SD, as a sum's do, no donor is near."""
_RESIDUAL_DONORS = 0.25
"""The share of the donors, the nearest ones, whose residuals serve a row without near donors."""
_TIE_DECIMALS = 9
"""Predictions are rounded, since equal rows must tie."""
_OUT_OF_PLAY = 6
"""A bound that is this many standard deviations from every mean needs no truncation."""
_RETRIES = np.outer([0.7548776662466927, 0.5698402909980532], np.arange(1, 33))[:, :, None]
"""Shifts that make 32 evenly spread pairs of uniforms from one: the powers -1 and -2 of the
plastic number, whose multiples fill a square as those of the golden ratio fill a line."""


@dataclass(frozen=True)
class Standardisation:
    """How a regression's standardised response maps to the values of its column."""

    centre: float
    sd: float
    support: Support

    def standardise(self, values: Array) -> Array:
        return (values - self.centre) / self.sd

    def restore(self, standardised: Array) -> Array:
        return self.centre + self.sd * standardised


def truncated_normal(means: Array, sd: float, window: Bounds, uniforms: Array) -> Array:
    """Invert the distribution function; in logs and in the lower tail, where that is exact."""
    margin = _OUT_OF_PLAY * sd
    if sd == 0 or window[0] + margin < means.min() <= means.max() < window[1] - margin:
        return means + sd * ndtri(uniforms)
    low = (window[0] - means) / sd
    high = (window[1] - means) / sd
    sign = np.where(low > -high, -1.0, 1.0)
    log_probabilities = np.logaddexp(
        np.log1p(-uniforms) + log_ndtr(sign * low), np.log(uniforms) + log_ndtr(sign * high)
    )
    return means + sd * sign * ndtri_exp(log_probabilities)


class NormalDraws:
    """Bayesian linear regression."""

    def __init__(self, sample: Sample, scale: Standardisation, rng: np.random.Generator) -> None:
        self._scale = scale
        self._model = LeastSquares(sample)
        self._sigma = scale.sd * self._model.draw_from_posterior(rng)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        support = self._scale.support
        means = self._scale.restore(self._model.predict_cautiously(Z))
        return support.bounded(truncated_normal(means, self._sigma, support.window, uniforms[0]))


class MatchedDraws:
    """Predictive mean matching on a bootstrap sample, by least squares or by ``estimator``.

    Resampling draws both the model and the pool of donors. A model that can overfit predicts
    its own rows too well, so its donors are the rows that the resample left out.
    """

    def __init__(
        self, sample: Sample, values: Array, rng: np.random.Generator, estimator: Estimator = None
    ) -> None:
        """``values`` are the sample's response, in the column's own units."""
        n_rows = len(values)
        resample = np.asarray(rng.integers(n_rows, size=n_rows))
        counts = np.bincount(resample, minlength=n_rows)
        self._estimator = None
        if estimator is None:
            self._model = LeastSquares(sample)
            self._model.draw_by_bootstrap(sample, counts)
            predictions = self._model.fitted(sample).round(_TIE_DECIMALS)
        else:
            Z = sample.Z
            self._estimator = seeded_clone(estimator, int(rng.integers(2**31 - 1)))
            self._estimator.fit(Z.take(resample, axis=1).T, sample.y[resample])
            predictions = self._predict(Z)
        donors = resample
        n_predictors = len(sample.variables) - 2
        if estimator is not None or n_rows < AMPLE_ROWS_PER_PREDICTOR * n_predictors:
            left_out = np.flatnonzero(counts == 0)
            donors = rng.permutation(left_out) if len(left_out) > 1 else resample
        donors = donors[np.argsort(predictions[donors])]
        self._donors = _Donors(predictions[donors])
        self._values = values[donors]
        wanted = min(max(len(donors) // _ROWS_PER_DONOR, _FEWEST_DONORS), _DONORS)
        self._n_neighbours = min(wanted, (len(donors) + 1) // 2)

    def _predict(self, Z: Array) -> Array:
        if self._estimator is None:
            return self._model.predict(Z).round(_TIE_DECIMALS)
        return np.ravel(self._estimator.predict(Z.T)).round(_TIE_DECIMALS)

    def _pool_size(self, uniforms: Array) -> int:
        """Return among how many neighbours a donor is chosen."""
        if uniforms.shape[1] == 1:
            return self._n_neighbours
        return max(self._n_neighbours, min(len(self._values) // 50, _CANDIDATE_DONORS))

    def draw(self, Z: Array, uniforms: Array) -> Array:
        size = self._pool_size(uniforms)
        first = self._donors.first(self._predict(Z), size)
        return self._values[self._donors.choose(first, size, uniforms)]


class LocalDraws(MatchedDraws):
    """Matching where donors are near. Elsewhere, the prediction plus a donor's residual.

    Matching alone cannot leave the donors' range, which biases it wherever values are missing
    because they would be extreme.
    """

    def __init__(
        self, sample: Sample, values: Array, scale: Standardisation, rng: np.random.Generator
    ) -> None:
        super().__init__(sample, values, rng)
        self._scale = scale
        self._residual_sd = (self._model.squares / self._model.df) ** 0.5

    @cached_property
    def _residuals(self) -> Array:
        return self._values - self._scale.restore(self._donors.predictions)

    def draw(self, Z: Array, uniforms: Array) -> Array:
        """Draw each row's value from a donor whose prediction is near the row's.

        Where the donors are far away, or the fit is exact, the draw is the row's prediction plus a
        residual instead.
        """
        donors = self._donors
        wanted = self._model.predict_cautiously(Z).round(_TIE_DECIMALS)
        size = self._pool_size(uniforms)
        first = donors.first(wanted, size)
        draws = self._values[donors.choose(first, size, uniforms)]
        pool_centres = (donors.predictions[first] + donors.predictions[first + size - 1]) / 2
        is_far = np.abs(pool_centres - wanted) > _FAR * self._residual_sd
        far = (is_far | (self._residual_sd < _NO_NOISE)).nonzero()[0]
        if len(far):
            extended = self._add_residuals(
                np.tile(wanted[far], len(draws)),
                uniforms[..., far].reshape(2, -1),
                draws[:, far].ravel(),
            )
            draws[:, far] = self._as_observed(extended).reshape(len(draws), -1)
        return draws

    def _add_residuals(self, wanted: Array, uniforms: Array, matched: Array) -> Array:
        """Add a residual that keeps within the bounds; if none does, take the ``matched`` value."""
        window = self._scale.support.window
        size = max(self._n_neighbours, int(_RESIDUAL_DONORS * len(self._values)))
        means = self._scale.restore(wanted)
        first = self._donors.first(wanted, size)
        draws = means + self._residuals[self._donors.choose(first, size, uniforms)]
        outside = (clipped(draws, window) != draws).nonzero()[0]
        if len(outside):
            retries = (uniforms[:, None, outside] + _RETRIES) % 1
            others = self._donors.choose(first[outside], size, retries)
            tries = np.vstack([means[outside] + self._residuals[others], matched[outside]])
            first_inside = np.argmax(clipped(tries, window) == tries, axis=0)
            draws[outside] = tries[first_inside, np.arange(len(outside))]
        return draws

    def _as_observed(self, draws: Array) -> Array:
        """Move each draw to the nearest observed value, such as zero, if noise could explain that.

        A draw that the other columns determine, as a sum's parts do, thus stays exact.
        """
        support = self._scale.support
        nearest = support.nearest(draws)
        noise = self._scale.sd * (4 * self._residual_sd + _NO_NOISE**3)
        return np.where(np.abs(nearest - draws) <= noise, nearest, support.bounded(draws))


class _Donors:
    """The donors' predictions, sorted, so that those nearest to any other prediction are a run."""

    def __init__(self, predictions: Array) -> None:
        self.predictions = predictions
        starts_a_tie = np.ones(len(predictions) + 1, dtype=bool)
        np.greater(predictions[1:], predictions[:-1], out=starts_a_tie[1:-1])
        self._tie_of_donor = starts_a_tie[:-1].cumsum() - 1
        self._tie_starts = starts_a_tie.nonzero()[0]

    def first(self, wanted: Array, size: int) -> Array:
        """Return where the run of the ``size`` nearest donors starts, for each prediction."""
        return (self.predictions[:-size] + self.predictions[size:]).searchsorted(2 * wanted)

    def choose(self, first: Array, size: int, uniforms: Array) -> Array:
        """Return positions in those runs. Any donor that ties with a chosen one is as near."""
        tie = self._tie_of_donor.take(first + (uniforms[0] * size).astype(int))
        start = self._tie_starts.take(tie)
        return start + (uniforms[1] * (self._tie_starts.take(tie + 1) - start)).astype(int)


def seeded_clone(imputer: Estimator, seed: int) -> Estimator:
    """Return a clone in which every ``random_state``, nested ones too, is ``seed``."""
    imputer = clone(imputer)
    names = [name for name in imputer.get_params() if name.split("__")[-1] == "random_state"]
    return imputer.set_params(**dict.fromkeys(names, seed))

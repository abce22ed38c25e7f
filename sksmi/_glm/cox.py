"""Cox's partial likelihood. Each copy has its own risk sets, so a stack's is a sum over copies."""

from collections.abc import Sequence

import numpy as np

from sksmi._glm.likelihood import Hessian, Likelihood, RowLaw, Typical
from sksmi._glm.risk_sets import RiskSets
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, gram
from sksmi._typing import Array

_ROUNDING = 1e-11
"""Of columns, which lie within ±1 or so."""
_HEAVY_TIES = 0.01
"""Ties matter if, on average, an event shares its time with this part of those at risk."""


class Cox(Likelihood):
    name, ratio, quantity = "Cox", "hazard ratio", "log hazard"
    shares_rows, has_baseline = False, True
    degeneracy = "a category is absent there or has no events, or the likelihood is monotone"

    def __init__(self, risk_sets: Sequence[RiskSets]) -> None:
        self.risk_sets = risk_sets

    def prepare(self, y: Array) -> Array:
        return y[None]  # the events; the risk sets know the times

    def typical(self, y: Array, w: Array) -> Typical:
        return Typical(np.zeros(1), float(y[0] @ w / w.sum()))

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return eta  # the log of the relative hazard

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(1.0, (1, *eta.shape))

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        """Given the baseline, rows count separately. Here y also has their cumulative hazard."""
        return y[1] * np.exp(eta[0]) - y[0] * eta[0]

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return y[1] * np.exp(eta) - y[0]

    def row_terms(self, eta: Array, rows: Rows) -> tuple[Array, Array]:
        """A row's centre is the mean of its risk sets' means, weighted by the baseline hazard."""
        [sets] = self.risk_sets
        risks = _Risks(sets, eta[0, sets.order, None], rows.w[sets.order])
        hazard = sets.exposure(risks.hazards)
        centres = sets.exposure(risks.means(rows.X.T[sets.order], 0) * risks.hazards)
        centres /= np.where(hazard > 0, hazard, 1)
        y = np.array([rows.y[0], sets.unsorted(hazard * np.exp(-risks.shift))[:, 0]])
        return y, sets.unsorted(centres).T

    def row_law(self, weights: Array | None) -> RowLaw:
        [sets] = self.risk_sets
        at_risk = sets.at_risk(np.ones(len(sets.order)))
        is_coarse = np.sum((sets.tie_sizes - 1) / at_risk) > _HEAVY_TIES * len(at_risk)
        return _IntervalLaw(sets) if is_coarse else _HazardLaw(sets)

    def without_data(self) -> "Cox":
        return Cox([])

    def _sets(self, block: slice) -> RiskSets:
        return self.risk_sets[block.start // (block.stop - block.start)]

    def absorb(self, rows: Rows) -> None:
        for block in rows.blocks.values():
            self._sets(block).centre(rows.X[:, block], rows.w[block])
        for column in rows.X:
            counted = column if rows.weight is None else column[rows.weight > 0]
            if max(counted.max(), -counted.min()) < _ROUNDING:
                column[:] = 0

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        sets, X, w = self._sets(block), rows.X[:, block], rows.w[block]
        risks = _Risks(sets, rows.predictor(theta, block).T[sets.order], w[sets.order])
        expected = sets.unsorted(risks.expected)
        sums = [risks.loss, (X @ (expected - (rows.y[0, block] * w)[:, None])).T]
        if hessian is not Hessian.NONE:
            hessians = [gram(X, own) - risks.explained(X, i) for i, own in enumerate(expected.T)]
            sums.append(np.array(hessians))
        return sums

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return minus the weighted score residuals."""
        sets = self._sets(block)
        X, w = rows.X[:, block].T[sets.order], rows.w[block][sets.order]
        risks = _Risks(sets, rows.predictor(theta[None], block).T[sets.order], w)
        means = risks.means(X, 0)
        ordered = X * risks.expected - risks.weighted * sets.exposure(means * risks.hazards)
        ordered[sets.events] -= w[sets.events, None] * (X[sets.events] - sets.tie_means(means))
        return sets.unsorted(ordered).T

    def separates(self, x: Array, rows: Rows) -> bool:
        """Tell whether every event has the largest x of its risk set, or every one the least."""
        for block in rows.blocks.values():
            sets = self._sets(block)
            both = np.where(rows.w[block] > 0, [x[block], -x[block]], -np.inf).T[sets.order]
            beaten = np.any(sets.largest_at_risk(both) > both[sets.events] + _ROUNDING, axis=0)
            if beaten.sum() == 1:
                return True
        return False

    def residual_df(self, rows: Rows, size: int) -> Array:
        return np.maximum(rows.per_imputation(rows.y[0] * rows.w) - size, 1)

    def counted_rows(self, rows: Rows) -> Array:
        return rows.per_imputation(rows.y[0] * rows.w > 0)


def log_hazards(sets: RiskSets, eta: Array, w: Array) -> Array:
    """Return the log of the baseline hazard's jump at each of ``sets.events``."""
    risks = _Risks(sets, eta[sets.order, None], w[sets.order])
    return (np.log(risks.hazards) - risks.shift[sets.events])[:, 0]


class _HazardLaw(RowLaw):
    """Draws the baseline hazard, given which the rows count separately."""

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(Cox([sets]))
        self._sets = sets

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        sets = self._sets
        jumps = np.exp(log_hazards(sets, eta[0], w)) * rng.standard_exponential(len(sets.events))
        return np.array([y[0], sets.unsorted(sets.exposure(jumps))])


class _IntervalLaw(_HazardLaw):
    """For times that are recorded coarsely, as in whole months.

    Each tied event fell somewhere in its interval. A model that took the times as exact would
    understate how much a high risk shortens them, and the draws would shrink its coefficients.
    """

    def __init__(self, tied: RiskSets) -> None:
        super().__init__(tied)
        self._tied, self._interval = tied, np.zeros(len(tied.order))

    def draw_latent(self, eta: Array, rng: np.random.Generator) -> None:
        """Draw when each event happened, from an exponential that is cut off at the interval."""
        rows = self._tied.order[self._tied.events]
        rate = (self._interval[rows] * np.exp(eta[0, rows])).clip(1e-9, 1e9)
        self._sets = self._tied.untied(-np.log1p(rng.random(len(rows)) * np.expm1(-rate)) / rate)
        self.likelihood = Cox([self._sets])

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        """Add the hazard that each row is known to have survived, and that of its interval."""
        tied, sets = self._tied, self._sets
        of_row, rows = np.zeros(len(w)), tied.order[tied.events]
        of_row[sets.order[sets.events]] = np.exp(log_hazards(sets, eta[0], w))
        jumps = of_row[rows] * rng.standard_exponential(len(rows))
        self._interval[rows] = tied.tie_means(jumps) * tied.tie_sizes * (tied.tie_sizes > 1)
        survived = tied.unsorted(tied.exposure(jumps)) - self._interval
        return np.array([y[0], survived, self._interval])

    def loss(self, eta: Array, y: Array, ancillary: Array, rows: Array) -> Array:
        """A tied event counts by the chance of its interval, and so whatever the order was."""
        (event, survived, interval), risk = y[:, rows], np.exp(eta[0])
        chance = -np.expm1(-np.where(interval > 0, interval, 1) * risk).clip(max=-1e-300)
        return survived * risk - np.where(interval > 0, np.log(chance), event * eta[0])


class _Risks:
    """For sorted rows, and one column for each linear predictor."""

    def __init__(self, sets: RiskSets, eta: Array, w: Array) -> None:
        self._sets, counted = sets, np.where(w[:, None] != 0, eta, -np.inf)
        self.shift = np.nan_to_num(sets.largest_in_stratum(counted), neginf=0)
        self.weighted = np.exp(counted - self.shift) * w[:, None]
        self._events = sets.tie_means(w[sets.events])
        self._totals = sets.at_risk(self.weighted)
        self._totals[self._events == 0] = 1  # an event that a replicate leaves out
        self.hazards = self._events[:, None] / self._totals
        self.expected = self.weighted * sets.exposure(self.hazards)
        own = w[sets.events] @ (eta - self.shift)[sets.events]
        self.loss = self._events @ np.log(self._totals) - own

    def means(self, X: Array, which: int) -> Array:
        """Return the mean of the columns over each risk set."""
        return self._sets.at_risk(X * self.weighted[:, which, None]) / self._totals[:, which, None]

    def explained(self, X: Array, which: int) -> Array:
        """Return the cross products of the risk sets' means. X is (columns, rows), unsorted."""
        means = np.empty((len(X), len(self._events)))
        # Sorting reads at random, which is fast only for as many columns as stay in the cache.
        for part in chunks(0, len(X), max(1, CACHE_CELLS // X.shape[1])):
            means[part] = self.means(X[part].take(self._sets.order, axis=1).T, which).T
        return gram(means, self._events)

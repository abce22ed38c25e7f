"""Cox's partial likelihood.

Each imputation has separate risk sets, so the log likelihood of a stack is a sum over its
imputations, and no rows are shared between them. ``eta`` is the linear predictor, ``w`` has the
rows' weights, and a row's *risk* is exp(eta).

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

from collections.abc import Sequence

import numpy as np

from sksmi._glm.likelihood import Hessian, InterceptOnlyFit, Likelihood, OutcomeDistribution
from sksmi._glm.risk_sets import RiskSets
from sksmi._glm.rows import CACHE_CELLS, Rows, chunks, gram
from sksmi._typing import Array

_ROUNDING_ERROR = 1e-11
"""The rounding error in a column of the design, whose values lie within about ±1."""
_HEAVY_TIES = 0.01
"""Ties matter if, on average, an event shares its time with this part of those at risk."""


class Cox(Likelihood):
    """The Cox proportional hazards model, given the risk sets of each imputation."""

    name = "Cox"
    ratio = "hazard ratio"
    quantity = "log hazard"
    shares_rows = False
    has_baseline = True
    degeneracy = "a category is absent there or has no events, or the likelihood is monotone"

    def __init__(self, risk_sets: Sequence[RiskSets]) -> None:
        self.risk_sets = risk_sets

    def prepare(self, y: Array) -> Array:
        return y[None]  # the events; the risk sets know the times

    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        return InterceptOnlyFit(link=np.zeros(1), curvature=float(y[0] @ w / w.sum()))

    def predict(self, eta: Array, ancillary: Array) -> Array:
        return eta  # the log of the relative hazard

    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        return eta, np.broadcast_to(1.0, (1, *eta.shape))

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        """Return Λ exp(eta) - event × eta, each row's loss given the baseline hazard.

        Here ``y[0]`` is the event indicator, and ``y[1]`` is Λ, the cumulative baseline hazard at
        the row's time.
        """
        return y[1] * np.exp(eta[0]) - y[0] * eta[0]

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return y[1] * np.exp(eta) - y[0]

    def row_terms(self, eta: Array, rows: Rows) -> tuple[Array, Array]:
        """Return y with Breslow's cumulative hazard added, and the centre of each row's columns.

        The centre is the average of the means of the risk sets to which the row belongs, weighted
        by the jumps of the baseline hazard.
        """
        [sets] = self.risk_sets
        risks = _Risks(sets, eta[0, sets.order, None], rows.w[sets.order])
        cumulative_hazard = sets.sum_while_at_risk(risks.hazards)
        centres = sets.sum_while_at_risk(risks.means(rows.X.T[sets.order], 0) * risks.hazards)
        centres /= np.where(cumulative_hazard > 0, cumulative_hazard, 1)
        unshifted_hazard = sets.unsorted(cumulative_hazard * np.exp(-risks.shift))[:, 0]
        return np.array([rows.y[0], unshifted_hazard]), sets.unsorted(centres).T

    def outcome_distribution(self, weights: Array | None) -> OutcomeDistribution:
        """Return the imputer's model: for exact times, or for intervals if ties are heavy."""
        [sets] = self.risk_sets
        n_at_risk = sets.at_risk(np.ones(len(sets.order)))
        has_heavy_ties = np.sum((sets.tie_sizes - 1) / n_at_risk) > _HEAVY_TIES * len(n_at_risk)
        return _IntervalTimeDistribution(sets) if has_heavy_ties else _ExactTimeDistribution(sets)

    def without_data(self) -> "Cox":
        return Cox([])

    def sets_of_block(self, block: slice) -> RiskSets:
        """Return the risk sets of the imputation whose rows are ``block``."""
        n_rows = block.stop - block.start
        return self.risk_sets[block.start // n_rows]

    def absorb(self, rows: Rows) -> None:
        """Centre the columns within strata, in place, and zero those that are constant there."""
        for block in rows.blocks.values():
            self.sets_of_block(block).centre(rows.X[:, block], rows.w[block])
        has_weight = rows.w > 0
        for column in rows.X:
            if np.abs(column[has_weight]).max() < _ROUNDING_ERROR:
                column[:] = 0

    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        """Return one imputation's loss, gradient and any Hessian, for each row of ``theta``.

        The gradient is Σ x (expected - observed events) over the rows. The Hessian is
        Σ x xᵀ × expected events over the rows, less Σ x̄ x̄ᵀ over the events, where x̄ is the
        risk-weighted mean of the event's risk set.
        """
        sets = self.sets_of_block(block)
        X = rows.X[:, block]
        w = rows.w[block]
        risks = _Risks(sets, rows.predictor(theta, block).T[sets.order], w[sets.order])
        expected_events = sets.unsorted(risks.expected_events)
        observed_events = rows.y[0, block] * w
        sums = [risks.loss, (X @ (expected_events - observed_events[:, None])).T]
        if hessian is not Hessian.NONE:
            hessians = [
                gram(X, expected) - risks.gram_of_means(X, which)
                for which, expected in enumerate(expected_events.T)
            ]
            sums.append(np.array(hessians))
        return sums

    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return minus the weighted score residuals (Therneau and Grambsch, 2000, section 4.5).

        A row's score residual is ∫ (x - x̄) dM, where x̄ is the mean of the risk set and M is the
        row's observed less its expected number of events.
        """
        sets = self.sets_of_block(block)
        X = rows.X[:, block].T[sets.order]
        w = rows.w[block][sets.order]
        risks = _Risks(sets, rows.predictor(theta[None], block).T[sets.order], w)
        means = risks.means(X, 0)
        scores = X * risks.expected_events - risks.weighted * sets.sum_while_at_risk(
            means * risks.hazards
        )
        scores[sets.events] -= w[sets.events, None] * (X[sets.events] - sets.tie_means(means))
        return sets.unsorted(scores).T

    def separates(self, x: Array, rows: Rows) -> bool:
        """Return True if, in some imputation, the likelihood is monotone in the coefficient of x.

        It is so if every event has the largest x of its risk set, or every event the smallest. If
        both hold, x is merely constant.
        """
        for block in rows.blocks.values():
            sets = self.sets_of_block(block)
            both_signs = np.where(rows.w[block] > 0, [x[block], -x[block]], -np.inf).T[sets.order]
            is_exceeded = (
                sets.largest_at_risk(both_signs) > both_signs[sets.events] + _ROUNDING_ERROR
            )
            if np.any(is_exceeded, axis=0).sum() == 1:
                return True
        return False

    def residual_df(self, rows: Rows, size: int) -> Array:
        """Return each imputation's number of events less ``size`` coefficients, and at least 1."""
        return np.maximum(rows.per_imputation(rows.y[0] * rows.w) - size, 1)

    def counted_rows(self, rows: Rows) -> Array:
        """Return each imputation's number of events that have a positive weight."""
        return rows.per_imputation(rows.y[0] * rows.w > 0)


def log_hazards(sets: RiskSets, eta: Array, w: Array) -> Array:
    """Return the log of the baseline hazard's jump at each of ``sets.events``."""
    risks = _Risks(sets, eta[sets.order, None], w[sets.order])
    return (np.log(risks.hazards) - risks.shift[sets.events])[:, 0]


class _ExactTimeDistribution(OutcomeDistribution):
    """The imputer's Cox model for exact times. Given a baseline hazard, rows are independent."""

    def __init__(self, sets: RiskSets) -> None:
        super().__init__(Cox([sets]))
        self._sets = sets

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        """Draw the baseline hazard, and return the events with each row's cumulative hazard.

        The posterior of each jump is exponential, with Breslow's estimate as its mean.
        """
        sets = self._sets
        jumps = np.exp(log_hazards(sets, eta[0], w)) * rng.standard_exponential(len(sets.events))
        return np.array([y[0], sets.unsorted(sets.sum_while_at_risk(jumps))])


class _IntervalTimeDistribution(_ExactTimeDistribution):
    """The imputer's Cox model for times that are recorded coarsely, as in whole months.

    Each tied event fell somewhere in its interval. A model that took the times as exact would
    understate how much a high risk shortens them, and the draws would shrink its coefficients.
    """

    def __init__(self, tied_sets: RiskSets) -> None:
        super().__init__(tied_sets)
        self._tied_sets = tied_sets
        self._interval_hazard = np.zeros(len(tied_sets.order))

    def draw_latent(self, eta: Array, rng: np.random.Generator) -> None:
        """Break the ties, by drawing the moment of each event within its interval.

        The moments are exponential, truncated to (0, 1), and drawn by inverting the distribution.
        """
        event_rows = self._tied_sets.order[self._tied_sets.events]
        rate = (self._interval_hazard[event_rows] * np.exp(eta[0, event_rows])).clip(1e-9, 1e9)
        moments = -np.log1p(rng.random(len(event_rows)) * np.expm1(-rate)) / rate
        self._sets = self._tied_sets.break_ties(moments)
        self.likelihood = Cox([self._sets])

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        """Draw the baseline hazard, and return three numbers for each row.

        They are its event indicator, the cumulative hazard that it is known to have survived, and
        the hazard of the interval in which its event fell, which is zero unless that is tied.
        """
        tied = self._tied_sets
        untied = self._sets
        estimated_jumps = np.zeros(len(w))
        estimated_jumps[untied.order[untied.events]] = np.exp(log_hazards(untied, eta[0], w))
        event_rows = tied.order[tied.events]
        jumps = estimated_jumps[event_rows] * rng.standard_exponential(len(event_rows))
        jumps_of_tie = tied.tie_means(jumps) * tied.tie_sizes
        self._interval_hazard[event_rows] = jumps_of_tie * (tied.tie_sizes > 1)
        survived_hazard = tied.unsorted(tied.sum_while_at_risk(jumps)) - self._interval_hazard
        return np.array([y[0], survived_hazard, self._interval_hazard])

    def loss(self, eta: Array, y: Array, ancillary: Array, rows: Array) -> Array:
        """Return the negative log likelihood of some rows, given y from `draw_baseline`.

        A tied event counts by the probability of falling in its interval,
        1 - exp(-interval hazard × risk), so the order within the tie does not matter.
        """
        event, survived_hazard, interval_hazard = y[:, rows]
        risk = np.exp(eta[0])
        is_tied = interval_hazard > 0
        probability = -np.expm1(-np.where(is_tied, interval_hazard, 1) * risk).clip(max=-1e-300)
        return survived_hazard * risk - np.where(is_tied, np.log(probability), event * eta[0])


class _Risks:
    """The sums over risk sets that make up the partial likelihood.

    Rows are in the order of ``sets``, and ``eta`` has a column for each of several linear
    predictors. Risks are scaled by exp(-shift) so as not to overflow, and hazards by exp(shift).
    """

    def __init__(self, sets: RiskSets, eta: Array, w: Array) -> None:
        self._sets = sets
        log_risks = np.where(w[:, None] != 0, eta, -np.inf)
        self.shift = np.nan_to_num(sets.largest_in_stratum(log_risks), neginf=0)
        """For each row, the largest linear predictor in its stratum."""
        self.weighted = np.exp(log_risks - self.shift) * w[:, None]
        """Each row's risk times its weight."""
        self._event_weights = sets.tie_means(w[sets.events])
        self._total_risk = sets.at_risk(self.weighted)
        self._total_risk[self._event_weights == 0] = 1  # an event that a replicate leaves out
        self.hazards = self._event_weights[:, None] / self._total_risk
        """The jump of the baseline hazard at each event."""
        self.expected_events = self.weighted * sets.sum_while_at_risk(self.hazards)
        log_numerator = w[sets.events] @ (eta - self.shift)[sets.events]
        self.loss = self._event_weights @ np.log(self._total_risk) - log_numerator
        """The negative log partial likelihood."""

    def means(self, X: Array, which: int) -> Array:
        """Return the mean of X over each risk set, weighted by the risks of predictor ``which``."""
        totals = self._sets.at_risk(X * self.weighted[:, which, None])
        return totals / self._total_risk[:, which, None]

    def gram_of_means(self, X: Array, which: int) -> Array:
        """Return the cross products of the risk sets' means. X is (columns, rows), unsorted."""
        means = np.empty((len(X), len(self._event_weights)))
        # Sorting reads at random, which is fast only for as many columns as stay in the cache.
        for columns in chunks(0, len(X), max(1, CACHE_CELLS // X.shape[1])):
            means[columns] = self.means(X[columns].take(self._sets.order, axis=1).T, which).T
        return gram(means, self._event_weights)

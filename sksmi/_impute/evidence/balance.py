"""Tilt a column's draws until they reproduce the analysis's scores where the column is observed.

Let ψ(x) be a row's score with the column set to x, and o its odds of being missing. A candidate
gets the log weight ε · o ψ(x). We fit ε so that, over the observed rows, the sum of o ψ at the
observed values is what the tilted draws expect. The estimate is then unbiased if either the
column's model or the odds are right. This is the targeting step of van der Laan and Rubin (2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._glm.posterior import WeakPosterior, single_block_rows
from sksmi._impute.columns.categorical import Posterior
from sksmi._impute.columns.regression import AMPLE_ROWS_PER_PREDICTOR
from sksmi._impute.evidence.score_test import curves_of, score_test_pvalue
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Part, Units
from sksmi._impute.state import State
from sksmi._impute.sweep import (
    CANDIDATES,
    Evidence,
    PartModel,
    RandomSource,
    Request,
    Trial,
    in_chunks,
    weigh,
)
from sksmi._typing import Array

_ODDS_CAP = 12
"""Odds are truncated at this many times the average odds, or 1, so that no single row decides."""
_LARGEST_TILT = 6.0
"""The limit on a log weight under the analysis model. One of 2.5 left a bias in real tables."""
_TILT_RIDGE = 3
"""The prior precision of each ε, in units of its feature's squared mean absolute value."""
_FEW_TERMS = 12
"""With more terms, only the intercept and those that use the column are balanced."""
_MOST_CURVED = 12
"""With more numeric predictors, the odds are curved only in those of the analysis."""
_MOST_FITTED = 100
"""The check allows for at most so many slopes of the column's model, and fewer if units are few."""
_MOST_UNREPRESENTED = 0.3
"""Overlap fails if truncating the odds leaves this share of the missing rows unrepresented."""


@dataclass(frozen=True)
class BalanceCheck:
    """What a pilot chain found of the balance of one part."""

    part: Part
    pvalue: float
    odds: Array
    has_overlap: bool


def balanced_terms(model: AnalysisModel, j: int) -> Array:
    """Return the columns of the design whose scores are balanced for a column of the table."""
    all_terms = np.arange(len(model.design))
    if j == model.y_column or len(all_terms) <= _FEW_TERMS:
        return all_terms
    return np.append(0, model.changed_by([j]))


class Scores:
    """The analysis's scores (each row's gradient of the loss), at one imputation's estimate."""

    def __init__(self, model: AnalysisModel, informative_rows: Array) -> None:
        self.analysis_model = model
        self._posterior: WeakPosterior | None = None
        weights = np.ones(len(informative_rows)) if model.weights is None else model.weights
        self.weights = weights / weights.mean()
        self.is_informative = informative_rows

    def refit(self, state: State) -> None:
        """Fit the analysis model to the current values."""
        model = self.analysis_model
        likelihood = model.likelihood
        weights = self.weights * self.is_informative * np.isfinite(state.design).all(axis=0)
        design = np.nan_to_num(state.design, posinf=0, neginf=0)
        y = likelihood.prepare(model.y_in(state.matrix))
        rows = single_block_rows(design, y, weights, model.offset)
        posterior = self._posterior or WeakPosterior(likelihood, rows)
        posterior.fit(likelihood, rows, 1e-6 if likelihood.has_dispersion else 1.0)
        self._posterior = posterior
        self._slopes, self._ancillary = posterior.split(posterior.mode)
        self._y, self._centres = likelihood.row_terms(self._slopes @ design + model.offset, rows)

    def of(self, trial: Trial, terms: Array, factors: Array) -> Array:
        """Return some terms' scores, times each row's factor: (scores, alternatives, rows).

        A score is the loss's slope in a linear predictor, times a column of the design. Some
        models, such as Cox's, centre that column.
        """
        model = self.analysis_model
        likelihood = model.likelihood
        eta = trial.eta(self._slopes, model.offset)
        proposed_y = trial.values.get(model.y_column)
        if proposed_y is None:
            slopes = likelihood.row_slope(eta, self._y[:, trial.rows], self._ancillary)
        else:
            y = likelihood.prepare(model.as_y(proposed_y.ravel()))
            slopes = likelihood.row_slope(np.tile(eta[:, 0], len(proposed_y)), y, self._ancillary)
            slopes = slopes.reshape(len(eta), *proposed_y.shape)
        design = trial.design
        if self._centres is not None:
            design = design - self._centres[:, trial.rows]
        moved, change = trial.change
        columns = np.empty((len(terms), *slopes.shape[1:]), np.float32)
        columns[:] = design[terms, None]
        columns[terms.searchsorted(moved)] += change
        slopes = (slopes * factors).astype(np.float32)
        scores = (slopes[:, None] * columns).reshape(-1, *slopes.shape[1:])
        return scores if np.isfinite(scores.sum()) else np.nan_to_num(scores, posinf=0, neginf=0)


def odds_predictors(state: State, part: Part) -> Array:
    """Return the predictors of being missing: those of the column's linear model, y included.

    Numbers also enter by a square and a sigmoid; if there are many, only those of the analysis do.
    """
    layout = state.layout
    model = state.analysis_model
    assert model is not None
    known = [k for k in layout.columns[part.column].predictors if k not in part.absent]
    numbers = [k for k in known if not layout.columns[k].coding.n_levels]
    if len(numbers) > _MOST_CURVED:
        numbers = [k for k in numbers if k not in model.auxiliaries]
    slots = [layout.columns[k].slots[-1] for k in numbers]
    curves = curves_of(state.Z[slots].astype(np.float32))
    linear = state.Z[np.append(-1, layout.slots_of(known))]  # the last row of Z is the intercept
    return np.vstack([linear, curves], dtype=np.float32)


def fit_odds(state: State, part: Part, observed_rows: Array) -> tuple[Array, bool]:
    """Fit the log odds that a row is among a part's missing rows, rather than observed.

    Return the coefficients, and whether the two kinds of row overlap. Truncation leaves the share
    1 - cap / odds of a missing row unrepresented, if its odds exceed the cap.
    """
    missing_rows = part.units.rows
    Z = odds_predictors(state, part)
    rows = np.append(observed_rows, missing_rows)
    is_missing = np.repeat([0, 1], [len(observed_rows), len(missing_rows)])
    posterior = Posterior(Z.take(rows, axis=1), is_missing, np.ones(len(rows)))
    [coefficients], _ = posterior.mode(np.zeros((1, len(Z))), preconditioner=None)
    log_excess = coefficients @ Z[:, missing_rows] - np.log(_odds_cap(part, observed_rows))
    unrepresented = -np.expm1(-log_excess.clip(min=0))
    return coefficients, bool(unrepresented.mean() < _MOST_UNREPRESENTED)


def _odds_cap(part: Part, observed_rows: Array) -> float:
    return _ODDS_CAP * max(len(part.units.rows) / len(observed_rows), 1)


class Tilt(Evidence):
    """One chain's tilt of one part: the log weight ε · o ψ, whose *features* are o ψ.

    ``odds`` are the coefficients from `fit_odds`. ``weights`` are the rows' Bayesian-bootstrap
    weights, which are fixed for the chain.
    """

    def __init__(
        self, scores: Scores, part: Part, observed_rows: Array, odds: Array, weights: Array
    ) -> None:
        model = scores.analysis_model
        self._scores = scores
        self._part = part
        self._observed_rows = observed_rows
        self._odds = odds.astype(np.float32)
        self._odds_cap = _odds_cap(part, observed_rows)
        self._terms = balanced_terms(model, part.column)
        is_counted = scores.is_informative | (part.column == model.y_column)
        self._sample_weights = scores.weights * is_counted
        self._bootstrap_weights = weights[observed_rows].astype(np.float32)
        self._factors = np.zeros(len(weights))
        """Each row's odds times its sample weight, as of the last fit."""
        self._epsilon = np.zeros(len(self._terms) * model.likelihood.n_predictors)

    def loss(self, trial: Trial, part: Part) -> Array:
        """Return minus the log weights, which are truncated under the analysis model.

        There each draw starts from the last, and a score may grow as fast as the model's loss. So
        a weight without a limit could carry a value ever farther from what its y allows.
        """
        features = self._scores.of(trial, self._terms, self._factors[trial.rows])
        limit = _LARGEST_TILT if part.is_compatible else np.inf
        return -np.tensordot(self._epsilon.astype(np.float32), features, 1).clip(-limit, limit)

    def _redraw_observed(
        self, state: State, model: PartModel, random: RandomSource, evidence: Sequence[Evidence]
    ) -> tuple[Array, Array, Array]:
        """Update the odds, and draw alternatives for the observed rows as if they were missing.

        Return the alternatives' features less those of the observed value, their log weights
        before the tilt, and their values on the scale of the column's model.
        """
        part = self._part
        log_odds = self._odds @ odds_predictors(state, part)
        self._factors = np.exp(log_odds.clip(max=np.log(self._odds_cap))) * self._sample_weights
        features = []
        logits = []
        values = []
        for units in in_chunks(Units(self._observed_rows, self._observed_rows), state):
            request = Request(state, part, units.rows, random, CANDIDATES)
            offered = model.propose(request)
            trial, losses = weigh(offered, request, units, evidence)
            scores = self._scores.of(trial, self._terms, self._factors[units.rows])
            observed_position = request.current.astype(int) if offered.are_levels else 0
            scores -= scores[:, observed_position, np.arange(len(units.rows))][:, None]
            features.append(scores)
            logits.append((losses.min(axis=0) - losses).clip(min=-60).astype(np.float32))
            values.append(offered.values[part.column] if offered.scores is None else offered.scores)
        return np.concatenate(features, axis=2), np.hstack(logits), np.hstack(values)

    def check(
        self,
        state: State,
        model: PartModel,
        random: RandomSource,
        evidence: Sequence[Evidence],
        clusters: Array,
    ) -> float:
        """Return the p-value of the score test of ε = 0, with a sandwich variance.

        The column's imputation model has fitted much of what the scores measure, and the draw of
        its slopes only adds noise there. Taking that part out makes the test far more powerful.
        ``clusters`` has a code for each row, which rows share if they are not independent.
        """
        features, logits, values = self._redraw_observed(state, model, random, evidence)
        shares = np.exp(logits) / np.exp(logits).sum(axis=0)
        scores = np.einsum("far,ar->fr", features, shares).astype(float)
        nuisance = self._imputation_model_scores(state, values, shares)
        units, codes = np.unique(clusters[self._observed_rows], return_inverse=True)
        nuisance = nuisance[: min(len(units) // AMPLE_ROWS_PER_PREDICTOR, _MOST_FITTED)]
        by_unit = np.array([np.bincount(codes, score) for score in (*nuisance, *scores)])
        return score_test_pvalue(by_unit.sum(axis=1), by_unit @ by_unit.T, len(nuisance))

    def _imputation_model_scores(self, state: State, values: Array, shares: Array) -> Array:
        """Return each observed row's scores in the column's regression: predictors × residuals.

        A residual is the mean of the alternatives, weighted by ``shares``, less the observed value.
        """
        rows = self._observed_rows
        n_levels = state.layout.columns[self._part.column].coding.n_levels
        if n_levels:
            observed = state.drawn(self._part.column)[rows]
            levels = range(1, min(n_levels, _MOST_FITTED))
            residuals = np.array(
                [np.sum(shares * (values == level), 0) - (observed == level) for level in levels]
            )
        else:
            residuals = np.sum(shares * (values - values[0]), axis=0, keepdims=True)
        Z = np.vstack([np.ones(len(rows)), state.predictors(self._part, rows)])
        return (Z[: _MOST_FITTED // len(residuals), None] * residuals).reshape(-1, len(rows))

    def refit(
        self, state: State, model: PartModel, random: RandomSource, evidence: Sequence[Evidence]
    ) -> None:
        """Fit ε as a conditional logit in which each row chose its observed value.

        The loss is Σ w log Σ exp(logit + ε · features), over rows and their alternatives, plus a
        ridge. A few Newton steps suffice, since each sweep goes on from the last ε.
        """
        features, logits, _ = self._redraw_observed(state, model, random, evidence)
        w = self._bootstrap_weights
        flat = features.reshape(len(features), -1)
        untilted = np.exp(logits)
        untilted /= untilted.sum(axis=0)
        scales = (np.abs(flat) @ untilted.ravel()).astype(float) / len(w)
        scales = np.maximum(scales, 1e-4 * scales.max()) + 1e-30
        ridge = _TILT_RIDGE * scales**2

        def evaluate(epsilon: Array) -> tuple[float, Array]:
            """Return the loss, and the probability of each alternative."""
            tilted = logits + (epsilon.astype(np.float32) @ flat).reshape(logits.shape)
            largest = tilted.max(axis=0)
            shares = np.exp(np.maximum(tilted - largest, -60))
            totals = shares.sum(axis=0)
            loss = ((np.log(totals) + largest) * w).sum(dtype=float) + ridge @ epsilon**2 / 2
            return loss, shares / totals

        loss, shares = evaluate(self._epsilon)
        for _ in range(3):
            means = np.einsum("far,ar->fr", features, shares)
            hessian = (flat * (shares * w).ravel()) @ flat.T - (means * w) @ means.T
            gradient = means @ w + ridge * self._epsilon
            scaled = (hessian + np.diag(ridge)) / np.outer(scales, scales)
            step = -np.linalg.solve(scaled, gradient / scales) / scales
            predicted_decrease = -gradient @ step / 2
            if predicted_decrease < 0.1:  # converged, in units of log likelihood
                self._epsilon = self._epsilon + step
                return
            for length in 0.5 ** np.arange(10):
                epsilon = self._epsilon + length * step
                new_loss, new_shares = evaluate(epsilon)
                if new_loss < loss:
                    self._epsilon = epsilon
                    loss = new_loss
                    shares = new_shares
                    break

"""Tilt a column's draws until they reproduce the analysis's scores where the column was seen.

Let ψ(x) be a row's score with the column set to x, and o its odds of being a hole. A candidate
gets the log weight ε · o ψ(x). We fit ε so that, over the observed rows, the sum of o ψ at the
observed values is what the tilted draws expect. The estimate is then unbiased if either the
column's model or the odds are right. This is the targeting step of van der Laan and Rubin (2006).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from sksmi._glm.posterior import WeakPosterior, one_block
from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.logistic_mode import Posterior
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
"""Times the odds of the average row, if those are over 1. It keeps single rows from deciding."""
_TILT_RIDGE = 3
_NEWTON_STEPS, _SETTLED = 3, 0.1
"""A fit takes at most so many steps, and ends when one gains less than this in log likelihood."""
_FEW_TERMS = 12
"""With more terms, only the intercept and those that use the column are balanced."""
_MOST_CURVED, _FAR_OUT = 12, 3.0
"""The odds may be curved in so many numbers, up to so many standard deviations from their means."""
_MOST_FITTED, _UNITS_PER_FITTED = 100, 10
"""The check allows for at most so many slopes of the column's model, and has so many units each."""
_UNLIKE = 0.3
"""The holes have no like if capped odds leave this share of them without a counterpart."""


@dataclass(frozen=True)
class BalanceCheck:
    """What a pilot chain found of the balance of one part."""

    part: Part
    pvalue: float
    odds: Array
    has_overlap: bool


def balanced_terms(target: AnalysisModel, j: int) -> Array:
    """Return the columns of the design whose scores are balanced for a column of the table."""
    every = np.arange(len(target.design))
    if j == target.y_column or len(every) <= _FEW_TERMS:
        return every
    return np.append(0, target.changed_by([j]))


class Scores:
    """The analysis's scores at the estimate of one completed copy."""

    def __init__(self, target: AnalysisModel, informed: Array) -> None:
        self.analysis_model = target
        self._posterior: WeakPosterior | None = None
        weights = np.ones(len(informed)) if target.weights is None else target.weights
        self.weights = weights / weights.mean()
        self.informed = informed

    def refit(self, state: State) -> None:
        target, likelihood = self.analysis_model, self.analysis_model.likelihood
        w = self.weights * self.informed * np.isfinite(state.design).all(axis=0)
        design = np.nan_to_num(state.design, posinf=0, neginf=0)
        rows = one_block(design, likelihood.prepare(target.y_in(state.matrix)), w, target.offset)
        posterior = self._posterior = self._posterior or WeakPosterior(likelihood, rows)
        posterior.fit(likelihood, rows, 1e-6 if likelihood.has_dispersion else 1.0)
        self._slopes, self._ancillary = posterior.split(posterior.mode)
        self._y, self._centres = likelihood.row_terms(self._slopes @ design + target.offset, rows)

    def of(self, trial: Trial, terms: Array, factors: Array) -> Array:
        """Return some terms' scores, times each row's factor: (scores, alternatives, rows)."""
        target, rows, likelihood = self.analysis_model, trial.rows, self.analysis_model.likelihood
        eta, (moved, change) = trial.eta(self._slopes, target.offset), trial.change
        if (values := trial.values.get(target.y_column)) is None:
            slopes = likelihood.row_slope(eta, self._y[:, rows], self._ancillary)
        else:
            y = likelihood.prepare(target.as_y(values.ravel()))
            slopes = likelihood.row_slope(np.tile(eta[:, 0], len(values)), y, self._ancillary)
            slopes = slopes.reshape(len(eta), *values.shape)
        own = trial.design if self._centres is None else trial.design - self._centres[:, rows]
        columns = np.empty((len(terms), *slopes.shape[1:]), np.float32)
        columns[:] = own[terms, None]
        columns[terms.searchsorted(moved)] += change
        slopes = (slopes * factors).astype(np.float32)
        found = (slopes[:, None] * columns).reshape(-1, *slopes.shape[1:])
        return found if np.isfinite(found.sum()) else np.nan_to_num(found, posinf=0, neginf=0)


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
    near = state.Z[slots].clip(-_FAR_OUT, _FAR_OUT).astype(np.float32)
    linear = state.Z[np.append(-1, layout.slots_of(known))]
    return np.vstack([linear, near**2 / 2, np.tanh(near)], dtype=np.float32)


def fit_odds(state: State, part: Part, seen: Array) -> tuple[Array, bool]:
    """Return the coefficients of the log odds of being one of a part's holes, rather than seen.

    With them comes whether enough of the observed rows resemble those holes.
    """
    holes, Z = part.units.rows, odds_predictors(state, part)
    rows = np.append(seen, holes)
    is_hole = 1 * (np.arange(len(rows)) >= len(seen))
    posterior = Posterior(Z.take(rows, axis=1), is_hole, np.ones(len(rows)))
    [coefficients] = posterior.mode(np.zeros((1, len(Z))), None)[0]
    excess = coefficients @ Z[:, holes] - np.log(_cap(part, seen))
    return coefficients, bool(np.mean(-np.expm1(-excess.clip(min=0))) < _UNLIKE)


def _cap(part: Part, seen: Array) -> float:
    return _ODDS_CAP * max(len(part.units.rows) / len(seen), 1)


class Tilt(Evidence):
    """One chain's tilt of one part. ``weights`` are its Bayesian bootstrap, fixed for the chain."""

    def __init__(
        self, scores: Scores, part: Part, seen: Array, odds: Array, weights: Array
    ) -> None:
        self._scores, self._part, self._odds = scores, part, odds.astype(np.float32)
        self._terms, self._cap = (
            balanced_terms(scores.analysis_model, part.column),
            _cap(part, seen),
        )
        self._counts = scores.weights * (
            scores.informed | (part.column == scores.analysis_model.y_column)
        )
        self._seen, self._weights = seen, weights[seen].astype(np.float32)
        self._factors = np.zeros(len(weights))
        """Each row's odds times its weight, as of the last fit."""
        self._epsilon = np.zeros(len(self._terms) * scores.analysis_model.likelihood.n_predictors)

    def loss(self, trial: Trial, part: Part) -> Array:
        features = self._scores.of(trial, self._terms, self._factors[trial.rows])
        return -np.tensordot(self._epsilon.astype(np.float32), features, 1)

    def _observed(
        self, state: State, model: PartModel, random: RandomSource, evidence: Sequence[Evidence]
    ) -> tuple[Array, Array, Array]:
        """Draw alternatives for the observed rows, as if they were holes.

        Return their features less those of the observed value, their log weights so far, and
        their values, on the scale of the column's model.
        """
        part, features, logits, values = self._part, [], [], []
        log_odds = self._odds @ odds_predictors(state, part)
        self._factors = np.exp(log_odds.clip(max=np.log(self._cap))) * self._counts
        for units in in_chunks(Units(self._seen, self._seen), state):
            request = Request(state, part, units.rows, random, CANDIDATES)
            offered = model.propose(request)
            trial, losses = weigh(offered, request, units, evidence)
            own = self._scores.of(trial, self._terms, self._factors[units.rows])
            seen = request.current.astype(int) if offered.are_levels else 0
            own -= own[:, seen, np.arange(len(units.rows))][:, None]
            features.append(own)
            logits.append((losses.min(axis=0) - losses).clip(min=-60).astype(np.float32))
            values.append(offered.values[part.column] if offered.scores is None else offered.scores)
        return np.concatenate(features, axis=2), np.hstack(logits), np.hstack(values)

    def check(
        self,
        state: State,
        model: PartModel,
        random: RandomSource,
        evidence: Sequence[Evidence],
        clustering: Clustering | None,
    ) -> float:
        """Return the p-value of the score test of ε = 0, with a sandwich variance.

        The column's own model has fitted much of what the scores measure, and the draw of its
        slopes only adds noise there. Taking that part out makes the test far more powerful.
        """
        features, logits, values = self._observed(state, model, random, evidence)
        shares = np.exp(logits) / np.exp(logits).sum(axis=0)
        scores = np.einsum("far,ar->fr", features, shares).astype(float)
        fitted = self._fitted_scores(state, values, shares)
        if clustering is not None:
            codes = clustering.codes[self._seen]
            scores, fitted = (
                np.array([np.bincount(codes, own) for own in s]) for s in (scores, fitted)
            )
        fitted = fitted[: min(scores.shape[1] // _UNITS_PER_FITTED, _MOST_FITTED)]
        (whole, rank), (part, spent) = _explained(np.vstack([fitted, scores])), _explained(fitted)
        return float(stats.chi2.sf(whole - part, rank - spent)) if rank > spent else 1.0

    def _fitted_scores(self, state: State, values: Array, shares: Array) -> Array:
        """Return each observed row's scores in the column's own regression."""
        coding, seen = state.layout.columns[self._part.column].coding, self._seen
        if coding.n_levels:
            own = state.drawn(self._part.column)[seen]
            levels = range(1, min(coding.n_levels, _MOST_FITTED))
            residuals = np.array([np.sum(shares * (values == k), 0) - (own == k) for k in levels])
        else:
            residuals = np.sum(shares * (values - values[0]), axis=0, keepdims=True)
        Z = np.vstack([np.ones(len(seen)), state.predictors(self._part, seen)])
        return (Z[: _MOST_FITTED // len(residuals), None] * residuals).reshape(-1, len(seen))

    def refit(
        self, state: State, model: PartModel, random: RandomSource, evidence: Sequence[Evidence]
    ) -> None:
        """Fit the conditional logit in which each observed value was the one chosen."""
        features, logits, _ = self._observed(state, model, random, evidence)
        w, flat = self._weights, features.reshape(len(features), -1)
        start = np.exp(logits)
        start /= start.sum(axis=0)
        sizes = (np.abs(flat) @ start.ravel()).astype(float) / len(w)
        sizes = np.maximum(sizes, 1e-4 * sizes.max()) + 1e-30
        ridge = _TILT_RIDGE * sizes**2

        def evaluate(epsilon: Array) -> tuple[float, Array]:
            own = logits + (epsilon.astype(np.float32) @ flat).reshape(logits.shape)
            top = own.max(axis=0)
            shares = np.exp(np.maximum(own - top, -60))
            totals = shares.sum(axis=0)
            loss = ((np.log(totals) + top) * w).sum(dtype=float) + ridge @ epsilon**2 / 2
            return loss, shares / totals

        loss, shares = evaluate(self._epsilon)
        for _ in range(_NEWTON_STEPS):
            means = np.einsum("far,ar->fr", features, shares)
            hessian = (flat * (shares * w).ravel()) @ flat.T - (means * w) @ means.T
            gradient = means @ w + ridge * self._epsilon
            scaled = (hessian + np.diag(ridge)) / np.outer(sizes, sizes)
            step = -np.linalg.solve(scaled, gradient / sizes) / sizes
            if -gradient @ step < 2 * _SETTLED:
                self._epsilon = self._epsilon + step
                return
            for length in 0.5 ** np.arange(10):
                if (trial := evaluate(self._epsilon + length * step))[0] < loss:
                    self._epsilon, (loss, shares) = self._epsilon + length * step, trial
                    break


def _explained(scores: Array) -> tuple[float, int]:
    """Return the score statistic and its rank: what the scores explain of a column of ones."""
    scores = scores / np.linalg.norm(scores, axis=1, keepdims=True).clip(min=1e-300)
    weights, _, rank, _ = np.linalg.lstsq(scores @ scores.T, scores.sum(axis=1), rcond=1e-8)
    return float(weights @ scores.sum(axis=1)), int(rank)

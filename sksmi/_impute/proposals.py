"""Fit a part's model, and have it propose values for the sweep.

``Z`` holds the coded predictors, of shape (predictors, rows).
"""

import numpy as np

from sksmi._impute.columns.categorical import TOLERANCE, CategoricalDraws
from sksmi._impute.columns.numeric import LocalDraws, MatchedDraws, NormalDraws
from sksmi._impute.columns.regression import Sample
from sksmi._impute.columns.scores import ScoreModel
from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.plan.plan import Part
from sksmi._impute.state import State
from sksmi._impute.sweep import Alternatives, Intercepts, PartModel, Request, choose
from sksmi._typing import Array

_MOST_ENUMERATED = 16
"""A category with more levels has some drawn as candidates, so that memory grows with the data."""
_ERROR_IN_ANALYSIS = 0.015
"""In standard errors: how much the inexact fit of a categorical model may move an estimate."""
_LOOSEST_TOLERANCE = 0.3
_CORRELATIONS = 0.0, 0.95
"""Of the candidates with the current value: one stage goes anywhere, and one stays near."""


def fit_part(
    state: State, part: Part, rng: np.random.Generator, last: PartModel | None = None
) -> PartModel:
    """Draw a part's model. ``last`` is the one before, from which its search may go on."""
    if state.layout.columns[part.column].coding.n_levels:
        return CategoryModel(state, part, rng, last)  # type: ignore[arg-type]
    if part.is_compatible:
        return CovariateModel(state, part, rng, last)  # type: ignore[arg-type]
    return NumberModel(state, part, rng)


def _number_coding(state: State, j: int) -> NumberCoding:
    coding = state.layout.columns[j].coding
    assert isinstance(coding, NumberCoding)
    return coding


class _Regression(PartModel):
    """The clusters' random intercepts are drawn first, and then serve as predictors."""

    _intercepts: tuple[Intercepts, ...] = ()

    def _with_intercepts(
        self, Z: Array, y: Array, n_levels: int, part: Part, rng: np.random.Generator
    ) -> Array:
        """Draw the intercepts at each level, and append them to the training rows' predictors."""
        for clustering, _ in part.intercepts:
            drawn = Intercepts(*clustering.effects(Z, y, part.training_rows, n_levels, rng))
            self._intercepts += (drawn,)
            Z = np.vstack([Z, drawn.effects[:, clustering.codes[part.training_rows]]])
        return Z

    def _predictors(self, request: Request) -> Array:
        Z = request.state.predictors(request.part, request.heads)
        for level, drawn in enumerate(self._intercepts):
            Z = np.vstack([Z, request.random.intercepts(request.part, level, drawn, request.heads)])
        return Z


class NumberModel(_Regression):
    """A number given the other columns and y, by its coding's method."""

    def __init__(self, state: State, part: Part, rng: np.random.Generator) -> None:
        coding = self._coding = _number_coding(state, part.column)
        sample = state.sample(part)
        if part.intercepts:
            sample = Sample.of(self._with_intercepts(sample.Z, sample.y, 0, part, rng), sample.y)
        self._draws: NormalDraws | MatchedDraws
        if coding.method == "normal":
            self._draws = NormalDraws(sample, coding.scales[0], rng)
            return
        values = state.drawn(part.column).take(part.training_rows)
        if part.is_transformed:
            transformed = coding.support.transformation.forward(values)
            self._draws = LocalDraws(sample, transformed, coding.scales[1], rng)
        elif coding.method == "local":
            self._draws = LocalDraws(sample, values, coding.scales[0], rng)
        else:  # donors keep any bounds
            has_predictors = len(sample.variables) > 2
            estimator = state.layout.columns[part.column].estimator if has_predictors else None
            self._draws = MatchedDraws(sample, values, rng, estimator)

    def propose(self, request: Request) -> Alternatives:
        part = request.part
        uniforms = request.random.uniforms(part, request.heads, max(request.count, 1))
        values = self._draws.draw(self._predictors(request), uniforms)
        if part.is_transformed:
            support = self._coding.support
            values = support.nearest(support.transformation.inverse(values))
        if request.count:
            values = np.vstack([request.current, values])
        return Alternatives({part.column: values})


class CategoryModel(_Regression):
    """A category given the other columns, by multinomial logistic regression."""

    def __init__(
        self, state: State, part: Part, rng: np.random.Generator, last: "CategoryModel | None"
    ) -> None:
        n_levels = state.layout.columns[part.column].coding.n_levels
        y = state.drawn(part.column).take(part.training_rows)
        Z = state.predictors(part, part.training_rows)
        Z = self._with_intercepts(Z, y, n_levels, part, rng)
        self.draws: CategoricalDraws = CategoricalDraws(
            Z, y, rng, n_levels, last.draws if last else None, _tolerance(part)
        )

    def propose(self, request: Request) -> Alternatives:
        losses = -self.draws.logits(self._predictors(request))
        assert request.state.table is not None
        is_allowed = request.state.table.allowed[request.part.column]
        if is_allowed is not None:
            losses[~is_allowed[:, request.heads]] = np.inf
        return offer_levels(losses, request)


def _tolerance(part: Part) -> float:
    """Return how near to its mode a categorical model must come, in posterior SDs.

    An error reaches the analysis in proportion to the share of the values that it draws.
    """
    odds_of_observed = len(part.training_rows) / max(len(part.missing_rows), 1)
    return float(np.clip(_ERROR_IN_ANALYSIS * odds_of_observed, TOLERANCE, _LOOSEST_TOLERANCE))


def offer_levels(losses: Array, request: Request) -> Alternatives:
    """Offer every level with its loss; or, if many would be weighed, some that are drawn by it."""
    j = request.part.column
    if request.count and len(losses) > _MOST_ENUMERATED:
        uniforms = request.random.uniforms(request.part, request.heads, request.count)
        drawn = [choose(losses, each) for each in uniforms.reshape(-1, len(request.heads))]
        return Alternatives({j: np.vstack([request.current, *drawn])})
    levels = np.broadcast_to(np.arange(len(losses), dtype=float)[:, None], losses.shape)
    return Alternatives({j: levels}, losses, are_levels=True)


class CovariateModel(_Regression):
    """A number under the analysis model: f(x | other covariates), which y then weighs."""

    stages = len(_CORRELATIONS)

    def __init__(
        self, state: State, part: Part, rng: np.random.Generator, last: "CovariateModel | None"
    ) -> None:
        self._rng = rng
        rows = part.training_rows
        Z = state.predictors(part, rows)
        column = state.drawn(part.column)[rows]
        self._model: ScoreModel = last._model if last else _score_model(state, part, Z, rng)
        Z = self._with_intercepts(Z, self._model.draw_scores(column, rng), 0, part, rng)
        self._model.regress(Z, rng)
        self._follower_slopes = {}
        if part.followers:
            design = np.vstack([column / column.std(), np.ones(len(column)), Z]).T
            followers = np.array([state.drawn(k)[rows] for k in part.followers])
            slopes = np.linalg.lstsq(design, followers.T, rcond=1e-10)[0][0] / column.std()
            self._follower_slopes = dict(zip(part.followers, slopes, strict=True))

    def propose(self, request: Request) -> Alternatives:
        """Draw candidates about a point that is as near to them as to the current score.

        With correlation ρ, the point is ρ s + noise for the current score s, and each candidate is
        ρ times the point plus noise. All are then exchangeable under the standard normal.
        """
        state = request.state
        heads = request.heads
        j = request.part.column
        model = self._model
        units = request.part.training_rows.searchsorted(heads)
        mean = model.mean[units]
        if request.chosen:
            last = request.chosen[-1]
        else:
            current = {k: state.drawn(k)[heads][None] for k in (j, *self._follower_slopes)}
            last = Alternatives(current, scores=(model.scores[units] - mean)[None] / model.sd)
        assert last.scores is not None
        rho = _CORRELATIONS[len(request.chosen)]
        noise = np.sqrt(1 - rho**2) * self._rng.standard_normal((request.count + 1, len(heads)))
        scores = rho * (rho * last.scores + noise[0]) + noise[1:]
        moves = {j: model.values(mean + model.sd * scores)}
        for k, slope in self._follower_slopes.items():
            moved = state.drawn(k)[heads] + slope * (moves[j] - request.current)
            moves[k] = _number_coding(state, k).support.bounded_or_nan(moved)
        is_refused = np.any([np.isnan(values) for values in moves.values()], axis=0)
        values = {
            k: np.vstack([last.values[k], np.where(is_refused, last.values[k], candidates)])
            for k, candidates in moves.items()
        }
        losses = np.vstack([np.zeros(len(heads)), np.where(is_refused, np.inf, 0)])
        return Alternatives(values, losses, np.vstack([last.scores, scores]))


def _score_model(state: State, part: Part, Z: Array, rng: np.random.Generator) -> ScoreModel:
    assert state.table is not None
    coding = _number_coding(state, part.column)
    completed = state.drawn(part.column)[part.training_rows]
    observed = state.drawn(part.column)[part.observed_rows(state.table.missing_mask)]
    if len(np.unique(observed)) < 2:  # as at one visit
        observed = coding.support.values
    return ScoreModel(coding.method, coding.support, observed, completed, Z, rng)

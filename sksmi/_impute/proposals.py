"""Fit a part's model, and have it propose values for the sweep."""

import numpy as np

from sksmi._impute.columns.categorical import CategoricalDraws
from sksmi._impute.columns.numeric import LocalDraws, LogDraws, MatchedDraws, NormalDraws
from sksmi._impute.columns.scores import ScoreModel
from sksmi._impute.plan.coding import NumberCoding
from sksmi._impute.plan.column import Part
from sksmi._impute.state import State
from sksmi._impute.sweep import Alternatives, Intercepts, PartModel, Request, choose
from sksmi._typing import Array

_MOST_ENUMERATED = 16
"""A category with more levels has some drawn as candidates, so that memory grows with the data."""
_MOST_CODES = 50
"""Whole numbers of so few values may be codes, so even smooth draws keep to them."""
_CORRELATIONS = 0.0, 0.95
"""Of the candidates with the current value: one stage goes anywhere, and one stays near."""


def fit_part(
    state: State, part: Part, rng: np.random.Generator, last: PartModel | None = None
) -> PartModel:
    """Draw a part's model. ``last`` is the one before, from which it may go on."""
    if state.scheme.plans[part.column].coding.n_levels:
        return LevelModel(state, part, rng, last if isinstance(last, LevelModel) else None)
    if part.is_under_model:
        return CovariateModel(state, part, rng, last if isinstance(last, CovariateModel) else None)
    return NumberModel(state, part, rng)


class _Regression(PartModel):
    """The clusters' random intercepts are drawn first, and then serve as predictors."""

    def _with_intercepts(
        self, Z: Array, y: Array, n_levels: int, part: Part, rng: np.random.Generator
    ) -> Array:
        self._intercepts = []
        for clustering, _ in part.intercepts:
            drawn = Intercepts(*clustering.effects(Z, y, part.learn, n_levels, rng))
            self._intercepts.append(drawn)
            Z = np.vstack([Z, drawn.effects[:, clustering.codes[part.learn]]])
        return Z

    def _predictors(self, request: Request) -> Array:
        part, heads = request.part, request.heads
        Z = request.state.predictors(part, heads)
        for level, drawn in enumerate(self._intercepts):
            Z = np.vstack([Z, request.chance.intercepts(part, level, drawn, heads)])
        return Z


class NumberModel(_Regression):
    def __init__(self, state: State, part: Part, rng: np.random.Generator) -> None:
        plan, y = state.scheme.plans[part.column], state.drawn(part.column)[part.learn]
        coding = plan.coding
        assert isinstance(coding, NumberCoding)
        Z = self._with_intercepts(state.predictors(part, part.learn), y, 0, part, rng)
        self._support = coding.support
        self._draws: NormalDraws | MatchedDraws | LogDraws
        if coding.method == "normal":
            self._draws = NormalDraws(Z, y, rng, coding.support)
        elif coding.method == "local":
            kind = LogDraws if plan.is_multiplicative else LocalDraws
            self._draws = kind(Z, y, rng, coding.support)
        else:  # donors keep any bounds
            self._draws = MatchedDraws(Z, y, rng, plan.estimator if len(Z) else None)

    def propose(self, request: Request) -> Alternatives:
        Z, support = self._predictors(request), self._support
        uniforms = request.chance.uniforms(request.part, request.heads, max(request.count, 1))
        if width := request.chance.slice_width:
            values = self._draws.smooth(Z, uniforms[0], width)
            are_codes = len(support.values) <= _MOST_CODES and not np.any(support.values % 1)
            values = np.rint(values) if are_codes else values
        else:
            values = self._draws.draw(Z, uniforms)
        values = np.vstack([request.current, values]) if request.count else values
        return Alternatives({request.part.column: values})


class LevelModel(_Regression):
    def __init__(
        self, state: State, part: Part, rng: np.random.Generator, last: "LevelModel | None"
    ) -> None:
        n_levels = state.scheme.plans[part.column].coding.n_levels
        y = state.drawn(part.column)[part.learn]
        Z = self._with_intercepts(state.predictors(part, part.learn), y, n_levels, part, rng)
        self.draws: CategoricalDraws = CategoricalDraws(
            Z, y, rng, n_levels, last.draws if last else None
        )

    def propose(self, request: Request) -> Alternatives:
        losses, table = -self.draws.logits(self._predictors(request)), request.state.table
        if table is not None and (allowed := table.allowed[request.part.column]) is not None:
            losses[~allowed[:, request.heads]] = np.inf
        return levels_or_some(losses, request)


def levels_or_some(losses: Array, request: Request) -> Alternatives:
    """Offer every level with its loss; or, if many are to be weighed, some that are drawn by it."""
    j = request.part.column
    if request.count and len(losses) > _MOST_ENUMERATED:
        uniforms = request.chance.uniforms(request.part, request.heads, request.count)
        drawn = [choose(losses, own) for own in uniforms.reshape(-1, len(request.heads))]
        return Alternatives({j: np.vstack([request.current, *drawn])})
    levels = np.broadcast_to(np.arange(len(losses), dtype=float)[:, None], losses.shape)
    return Alternatives({j: levels}, losses, are_levels=True)


class CovariateModel(_Regression):
    """A number under the analysis model: f(x | other covariates), which y then weighs."""

    stages = len(_CORRELATIONS)

    def __init__(
        self, state: State, part: Part, rng: np.random.Generator, last: "CovariateModel | None"
    ) -> None:
        j, Z = part.column, state.predictors(part, part.learn)
        column, coding = state.drawn(j)[part.learn], state.scheme.plans[j].coding
        if last is None:
            assert isinstance(coding, NumberCoding) and state.table is not None
            seen = column[~state.table.gaps[j, part.learn]]
            seen = seen if len(seen) and np.ptp(seen) else coding.support.values
            self._model = ScoreModel(coding.method, coding.support, seen, column, Z)
        else:
            self._model = last._model
        Z = self._with_intercepts(Z, self._model.draw_scores(column, rng), 0, part, rng)
        self._model.regress(Z, rng)
        self._slopes = {}
        """Of the followers on this column."""
        if part.followers:
            known = np.vstack([column / column.std(), np.ones(len(column)), Z]).T
            tied = np.array([state.drawn(k)[part.learn] for k in part.followers])
            slopes = np.linalg.lstsq(known, tied.T, rcond=1e-10)[0][0] / column.std()
            self._slopes = dict(zip(part.followers, slopes, strict=True))
        self._rng = rng

    def propose(self, request: Request) -> Alternatives:
        """Candidates lie about a point that is as near to them as to the current score."""
        state, part, heads, model = request.state, request.part, request.heads, self._model
        j, units, rho = (
            part.column,
            part.learn.searchsorted(heads),
            _CORRELATIONS[len(request.chosen)],
        )
        mean = model.mean[units]
        if request.chosen:
            last = request.chosen[-1]
        else:
            current = {k: state.drawn(k)[heads][None] for k in (j, *self._slopes)}
            last = Alternatives(current, None, (model.scores[units] - mean)[None] / model.sd)
        assert last.scores is not None
        noise = np.sqrt(1 - rho**2) * self._rng.standard_normal((request.count + 1, len(heads)))
        scores = rho * (rho * last.scores + noise[0]) + noise[1:]
        moves = {j: model.values(mean + model.sd * scores)}
        for k, slope in self._slopes.items():
            coding = state.scheme.plans[k].coding
            assert isinstance(coding, NumberCoding)
            moved = state.drawn(k)[heads] + slope * (moves[j] - request.current)
            moves[k] = coding.support.bounded_or_nan(moved)
        is_out = np.any([np.isnan(values) for values in moves.values()], axis=0)
        values = {
            k: np.vstack([last.values[k], np.where(is_out, last.values[k], own)])
            for k, own in moves.items()
        }
        losses = np.vstack([np.zeros(len(heads)), np.where(is_out, np.inf, 0)])
        return Alternatives(values, losses, np.vstack([last.scores, scores]))

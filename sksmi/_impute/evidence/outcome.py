"""The analysis model in one chain. It weighs a covariate's candidates, and draws a missing y.

A covariate then comes from f(x | other covariates) × f(y | x, θ) (Bartlett and others, 2015).
"""

from functools import partial

import numpy as np

from sksmi._glm.likelihood import NUDGE
from sksmi._glm.posterior import WeakPosterior, one_block
from sksmi._impute.columns.clusters import Clustering, draw_effects
from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Part
from sksmi._impute.proposals import offer_levels
from sksmi._impute.sweep import CANDIDATES, Alternatives, Evidence, PartModel, Request, Trial
from sksmi._typing import Array

_HEAP_OF_Y = 0.02
"""A draw beyond a bound is refused, unless the bound holds this share of the rows."""
_LEAST_SHARE = 1e-3
_AS_EXPOSURES = 0.5
"""Weights are exposures, rather than a survey's, if y's variance falls with this power of them."""


class OutcomeModel(Evidence, PartModel):
    def __init__(
        self,
        target: AnalysisModel,
        levels: list[Clustering],
        informed: Array,
        rng: np.random.Generator,
    ) -> None:
        """Only in the ``informed`` rows does y bear on the covariates."""
        self._target, self._informed, self._rng = target, informed, rng
        # A Cox model's strata have baselines, which take up their effects.
        self._levels = [own for own in levels if not np.array_equal(own.codes, target.strata)]
        self._law = target.likelihood.row_law(target.weights)
        self._posterior: WeakPosterior | None = None
        self._eta = np.zeros((1, len(target.y)))
        self.estimates: list[Array] = []
        """For each sweep, the coefficients and their errors."""

    def draw(self, design: Array, y: Array, counted: Array) -> None:
        """Draw the parameters from the normal approximation, on the ``counted`` rows."""
        w = 1.0 * (counted & self._informed & np.isfinite(design).all(axis=0))
        if not w.all():  # the linear chain may start a term outside its domain
            design = np.nan_to_num(design, posinf=0, neginf=0)
        if self._levels and self._posterior is None:  # the effects need a fit to start from
            self._draw_given(design, self._target.course, y, w)
            self._posterior = None
        effects = self._target.course
        for clustering in self._levels:
            known = np.vstack([design[1:], effects])
            effects = np.vstack([effects, *self._effects(clustering, known, y, w)])
        self._draw_given(design, effects, y, w)
        assert self._posterior is not None
        errors = self._posterior.errors(self._law.dispersion)
        self.estimates.append(np.array([self._posterior.mode, errors]))

    def _draw_given(self, design: Array, effects: Array, y: Array, w: Array) -> None:
        """The clusters' ``effects`` on each linear predictor, and time's, serve as more columns."""
        law, rng, offset, width = self._law, self._rng, self._target.offset, len(design)
        design = np.vstack([design, effects]) if len(effects) else design
        law.draw_latent(self._eta, rng)
        precision = 1.0 if law.precision is None else law.precision
        rows = one_block(design, law.likelihood.prepare(y), w * precision, offset)
        posterior = self._posterior = self._posterior or WeakPosterior(law.likelihood, rows)
        posterior.fit(law.likelihood, rows, law.dispersion)
        law.draw_dispersion(rows, posterior.mode, rng)
        slopes, self._ancillary = posterior.split(posterior.draw(law.dispersion, rng))
        if np.any(np.diff(self._ancillary, prepend=0) <= 0):  # thresholds that cross
            slopes, self._ancillary = posterior.split(posterior.mode)
        self._slopes, self._rest = slopes[:, :width], slopes[:, width:] @ effects + offset
        self._eta, self._unit = slopes @ design + offset, posterior.eta_unit
        self._y = law.draw_baseline(rows.y, self._eta, w, rng)

    def _effects(self, clustering: Clustering, known: Array, y: Array, w: Array) -> list[Array]:
        offset, rows, h = self._target.offset, np.arange(len(w)), NUDGE * self._unit
        prepared = self._law.likelihood.prepare(y) if self._target.y_is_incomplete else self._y

        def derivatives(which: int, own: Array) -> tuple[Array, Array]:
            eta = np.repeat(self._eta[:, None], 3, axis=1)
            eta[which] = own + offset + np.array([[-h], [0], [h]])
            losses = self._law.loss(eta, prepared, self._ancillary, rows)
            below, at, above = np.nan_to_num(losses, posinf=0) * w
            return (above - below) / (2 * h), (above - 2 * at + below) / h**2

        codes, count = clustering.codes, len(clustering.sizes)
        return [
            draw_effects(known, partial(derivatives, i), eta - offset, codes, count, self._rng)[0][
                codes
            ]
            for i, eta in enumerate(self._eta)
        ]

    def auxiliaries_of(self, part: Part) -> tuple[int, ...]:
        """If the weights are exposures, y is drawn given them, and they must not weigh it again."""
        if part.column != self._target.y_column or self._law.weight_power < _AS_EXPOSURES:
            return part.auxiliaries
        return tuple(k for k in part.auxiliaries if k != self._target.weight_column)

    def loss(self, trial: Trial, part: Part) -> Array:
        eta = trial.eta(self._slopes, self._rest)
        loss = self._law.loss(eta, self._y, self._ancillary, trial.rows)
        informed = self._informed[trial.rows]
        return loss if informed.all() else np.where(informed | ~np.isfinite(eta[0]), loss, 0)

    def propose(self, request: Request) -> Alternatives:
        state, rows, of_level = request.state, request.heads, self._target.y_of_level
        eta = self._slopes @ Trial(state, {}, rows).design + self._rest[:, rows]
        expected = self._law.likelihood.predict(eta, self._ancillary)
        if of_level is None:
            return self._amounts(expected[0], request)
        if len(expected) == 1:  # a model of numbers, and a y of two values
            high = (expected[0] - of_level[0]) / (of_level[-1] - of_level[0] or 1)
            shares = np.array([1 - high, high])[: len(of_level)].clip(_LEAST_SHARE, 1)
        else:
            shares = expected[of_level]
        return offer_levels(-np.log(shares.clip(min=1e-300)), request)

    def _amounts(self, mean: Array, request: Request) -> Alternatives:
        j, rows, table = request.part.column, request.heads, request.state.table
        coding = request.state.layout.columns[j].coding
        assert table is not None and isinstance(coding, NumberCoding)
        support, means = coding.support, np.broadcast_to(mean, (2 * CANDIDATES, len(rows)))
        drawn = self._law.draw_amounts(means, rows, self._rng)
        values = support.nearest(drawn) if coding.method == "local" else support.bounded(drawn)
        heaps = [end for end in support.reach if np.mean(table.matrix[j] == end) > _HEAP_OF_Y]
        is_out = np.isnan(support.bounded_or_nan(drawn)) & ~np.isin(values, heaps)
        # Unless something weighs them, the current value serves only if no draw will do.
        is_spare = (not request.count) & ~is_out.all(axis=0)
        losses = np.where(np.vstack([is_spare, is_out]), np.inf, 0)
        return Alternatives({j: np.vstack([request.current, values])}, losses)

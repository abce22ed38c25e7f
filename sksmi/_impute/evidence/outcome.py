"""The analysis model in one chain. It weighs a covariate's candidates, and draws a missing y.

A covariate then comes from f(x | other covariates) × f(y | x, θ) (Bartlett and others, 2015).
"""

from functools import partial

import numpy as np

from sksmi._glm.likelihood import DIFFERENCE_STEP
from sksmi._glm.posterior import WeakPosterior, single_block_rows
from sksmi._impute.columns.clusters import Clustering, draw_effects
from sksmi._impute.encode.coding import NumberCoding
from sksmi._impute.evidence.score_test import curves_of, score_test_pvalue
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Part
from sksmi._impute.proposals import offer_levels
from sksmi._impute.sweep import CANDIDATES, Alternatives, Evidence, PartModel, Request, Trial
from sksmi._typing import Array

_POINT_MASS_SHARE = 0.02
"""A draw of y beyond a bound is refused, unless the bound is a point mass with this share of the
rows. Then the draw is moved to the bound."""
_EXPOSURE_POWER = 0.5
"""Weights are exposures, rather than a survey's, if y's variance falls with this power of them."""


class OutcomeModel(Evidence, PartModel):
    """f(y | x, θ), with θ drawn anew in each sweep, and random intercepts for any clusters.

    ``informative_rows`` is a mask of the rows in which y bears on the covariates.
    """

    def __init__(
        self,
        model: AnalysisModel,
        clusterings: list[Clustering],
        informative_rows: Array,
        rng: np.random.Generator,
    ) -> None:
        self._model = model
        self._is_informative = informative_rows
        self._rng = rng
        # A Cox model's strata have baselines, which take up their effects.
        self._clusterings = [
            clustering
            for clustering in clusterings
            if not np.array_equal(clustering.codes, model.strata)
        ]
        self._law = model.likelihood.outcome_distribution(model.weights)
        self._posterior: WeakPosterior | None = None
        self._eta = np.zeros((1, len(model.y)))
        self.estimates: list[Array] = []
        """For each sweep, the coefficients and their standard errors."""

    def draw(self, design: Array, y: Array, is_counted: Array) -> None:
        """Draw the random intercepts and then the parameters, from the rows that are counted."""
        is_finite = np.isfinite(design).all(axis=0)
        weights = (is_counted & self._is_informative & is_finite).astype(float)
        if not weights.all():  # a starting value may lie outside the domain of a term
            design = np.nan_to_num(design, posinf=0, neginf=0)
        if self._clusterings and self._posterior is None:  # the intercepts need a fit to start from
            self._draw_parameters(design, self._model.course, y, weights)
            self._posterior = None
        effects = self._model.course
        for clustering in self._clusterings:
            covariates = np.vstack([design[1:], effects])
            intercepts = self._draw_intercepts(clustering, covariates, y, weights)
            effects = np.vstack([effects, *intercepts])
        self._draw_parameters(design, effects, y, weights)
        assert self._posterior is not None
        errors = self._posterior.errors(self._law.dispersion)
        self.estimates.append(np.array([self._posterior.mode, errors]))

    def _draw_parameters(self, design: Array, effects: Array, y: Array, weights: Array) -> None:
        """Draw the coefficients from their normal approximation, with any dispersion or baseline.

        The ``effects`` of time and of the clusters serve as further columns of the design.
        """
        law = self._law
        rng = self._rng
        offset = self._model.offset
        n_columns = len(design)
        design = np.vstack([design, effects]) if len(effects) else design
        law.draw_latent(self._eta, rng)
        precision = 1.0 if law.precision is None else law.precision
        rows = single_block_rows(design, law.likelihood.prepare(y), weights * precision, offset)
        posterior = self._posterior or WeakPosterior(law.likelihood, rows)
        posterior.fit(law.likelihood, rows, law.dispersion)
        law.draw_dispersion(rows, posterior.mode, rng)
        slopes, self._ancillary = posterior.split(posterior.draw(law.dispersion, rng))
        if np.any(np.diff(self._ancillary, prepend=0) <= 0):  # ordinal thresholds that cross
            slopes, self._ancillary = posterior.split(posterior.mode)
        self._posterior = posterior
        self._slopes = slopes[:, :n_columns]
        self._effects_and_offset = slopes[:, n_columns:] @ effects + offset
        self._eta = slopes @ design + offset
        self._eta_unit = posterior.eta_unit
        self._prepared_y = law.draw_baseline(rows.y, self._eta, weights, rng)

    def _draw_intercepts(
        self, clustering: Clustering, covariates: Array, y: Array, weights: Array
    ) -> list[Array]:
        """Draw a random intercept for each linear predictor, and return its value in each row."""
        offset = self._model.offset
        prepared_y = self._prepare(y)

        def derivatives(index: int, eta_without_offset: Array) -> tuple[Array, Array]:
            eta = self._eta.copy()
            eta[index] = eta_without_offset + offset
            return self._derivatives(eta, index, prepared_y, weights)

        codes = clustering.codes
        n_clusters = len(clustering.sizes)
        intercepts = []
        for index, eta in enumerate(self._eta):
            by_cluster, _ = draw_effects(
                covariates, partial(derivatives, index), eta - offset, codes, n_clusters, self._rng
            )
            intercepts.append(by_cluster[codes])
        return intercepts

    def _prepare(self, y: Array) -> Array:
        """Return the current y in the form that the loss takes."""
        if self._model.y_is_incomplete:  # its missing values have been drawn anew
            return self._law.likelihood.prepare(y)
        return self._prepared_y  # that of the last sweep, which also holds any baseline hazard

    def _derivatives(
        self, eta: Array, index: int, prepared_y: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Differentiate each row's loss twice in one linear predictor, by central differences."""
        h = DIFFERENCE_STEP * self._eta_unit
        eta = np.repeat(eta[:, None], 3, axis=1)
        eta[index] += np.array([[-h], [0], [h]])
        losses = self._law.loss(eta, prepared_y, self._ancillary, np.arange(len(weights)))
        below, at, above = np.nan_to_num(losses, posinf=0) * weights
        return (above - below) / (2 * h), (above - 2 * at + below) / h**2

    def check_fit(self, design: Array, y: Array, covariates: Array) -> float:
        """Return the p-value of a test that the completed table follows the model.

        Each linear predictor has a test of the mean, against curves of that predictor and of the
        standardised ``covariates``, and one of the variance. Bonferroni's rule joins them. Given
        the random intercepts, the rows are independent.
        """
        weights = 1.0 * (self._is_informative & np.isfinite(design).all(axis=0))
        design = np.nan_to_num(design, posinf=0, neginf=0)
        eta = self._slopes @ design + self._effects_and_offset
        prepared_y = self._prepare(y)
        pvalues = []
        for index, values in enumerate(eta):
            predictor = (values - values.mean()) / max(values.std(), 1e-150)
            slope, curvature = self._derivatives(eta, index, prepared_y, weights)
            curves = curves_of(np.vstack([predictor, covariates]))
            pvalues.append(_check_mean(slope, curvature, design, curves))
            pvalues.append(_check_variance(slope, curvature, predictor))
        return min(len(pvalues) * min(pvalues), 1.0)

    def auxiliaries_of(self, part: Part) -> tuple[int, ...]:
        """Return the auxiliary variables that weigh a part's candidates.

        If the sample weights are exposures, y is drawn given them, so they must not weigh it again.
        """
        if part.column != self._model.y_column or self._law.weight_power < _EXPOSURE_POWER:
            return part.auxiliaries
        return tuple(k for k in part.auxiliaries if k != self._model.weight_column)

    def loss(self, trial: Trial, part: Part) -> Array:
        """Return -log f(y | x, θ) for each alternative.

        Where y is not informative the loss is zero, unless a term would leave its domain.
        """
        eta = trial.eta(self._slopes, self._effects_and_offset)
        loss = self._law.loss(eta, self._prepared_y, self._ancillary, trial.rows)
        is_informative = self._is_informative[trial.rows]
        if is_informative.all():
            return loss
        return np.where(is_informative | ~np.isfinite(eta[0]), loss, 0)

    def propose(self, request: Request) -> Alternatives:
        """Offer values for a missing y: draws if it is numeric, and otherwise its levels."""
        rows = request.heads
        design = Trial(request.state, {}, rows).design
        eta = self._slopes @ design + self._effects_and_offset[:, rows]
        expected = self._law.likelihood.predict(eta, self._ancillary)
        y_of_level = self._model.y_of_level
        if y_of_level is None:
            return self._propose_numbers(expected[0], request)
        if len(expected) == 1:
            # A regression of a y with two values. Its mean may lie beyond them, hence the clip.
            of_second = (expected[0] - y_of_level[0]) / (y_of_level[-1] - y_of_level[0] or 1)
            probabilities = np.array([1 - of_second, of_second])[: len(y_of_level)].clip(1e-3, 1)
        else:
            probabilities = expected[y_of_level]
        return offer_levels(-np.log(probabilities.clip(min=1e-300)), request)

    def _propose_numbers(self, mean: Array, request: Request) -> Alternatives:
        """Offer the current y, and draws about its ``mean``. Those out of bounds are ruled out."""
        j = request.part.column
        rows = request.heads
        table = request.state.table
        coding = request.state.layout.columns[j].coding
        assert table is not None and isinstance(coding, NumberCoding)
        support = coding.support
        means = np.broadcast_to(mean, (2 * CANDIDATES, len(rows)))
        drawn = self._law.draw_amounts(means, rows, self._rng)
        values = support.nearest(drawn) if coding.method == "local" else support.bounded(drawn)
        point_masses = [
            bound
            for bound in support.reach
            if np.mean(table.matrix[j] == bound) > _POINT_MASS_SHARE
        ]
        is_refused = np.isnan(support.bounded_or_nan(drawn)) & ~np.isin(values, point_masses)
        # Unless evidence weighs the draws, the current value serves only if all are refused.
        is_current_refused = (not request.count) & ~is_refused.all(axis=0)
        losses = np.where(np.vstack([is_current_refused, is_refused]), np.inf, 0)
        return Alternatives({j: np.vstack([request.current, values])}, losses)


def _check_mean(slope: Array, curvature: Array, design: Array, curves: Array) -> float:
    """Test whether ``curves`` add to the design, from the derivatives of each row's loss.

    A row's slope has the variance slope² by the sandwich, which fails where events are rare, and
    ``curvature`` by the model, which fails at outliers. The test takes their mean.
    """
    columns = np.vstack([design, curves])
    variances = (slope**2 + curvature.clip(min=0)) / 2
    return score_test_pvalue(columns @ slope, (columns * variances) @ columns.T, len(design))


def _check_variance(slope: Array, curvature: Array, predictor: Array) -> float:
    """Test whether slope² - curvature, which is zero on average, rises or falls with a predictor.

    This is one moment of White's information matrix test.
    """
    scores = (slope**2 - curvature) * np.array([np.ones(len(slope)), np.tanh(predictor)])
    return score_test_pvalue(scores.sum(axis=1), scores @ scores.T, n_nuisance=1)

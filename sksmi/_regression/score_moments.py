"""The score of a model at a null fit, and two estimates of its variance.

V is the variance that the model implies, and S the sandwich of the rows' or the clusters' scores.
V is too small under unequal variance or clustering, or where a rare event meets an extreme row.
S is too small where few rows bear on a column, as in a level without events. So the robust score
test uses the larger in every direction: in a basis where V is the identity, the eigenvalues of S
are raised to at least 1.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._glm.families import LINEAR, Poisson
from sksmi._glm.likelihood import Hessian
from sksmi._glm.model import Model
from sksmi._glm.row_information import predictor_information
from sksmi._glm.rows import Rows, block_grams, combine, multiplicities
from sksmi._regression.covariance import CovarianceEstimator
from sksmi._typing import Array, Stacks

_RIDGE = 1e-12
"""Adding this share of its diagonal makes the information solvable if columns are collinear."""
_NOTHING_NEW = 1e-9
"""A direction is not tested if the other coefficients explain all but this share of V + S."""
_TINY = 1e-150
"""Stands in for a variance of zero, whose score is zero too."""


@dataclass(frozen=True)
class StandardScores:
    """The scores of several tests of k coefficients, in units where their variance is I.

    The directions that cannot be tested come last, and hold zeros.
    """

    mean: Array
    """Shape (tests, k): the mean over the imputations."""
    deviations: Array
    """Shape (tests, m, k): each imputation's score, less the mean."""
    rank: Array
    """Shape (tests,): the number of directions that can be tested."""


@dataclass(frozen=True)
class ScoreMoments:
    """The sums over a stack from which any of a model's coefficients can be tested."""

    gradient: Array
    """Shape (size,)."""
    deviations: Array
    """Shape (m, size): each imputation's gradient, less the mean of all."""
    information: Array
    model_variance: Array
    """V."""
    sandwich: Array
    """S."""
    unadjusted_variance: Array
    """Shape (size,): the diagonal of V + S before `given`, against which rounding is judged."""

    def rotated(self, basis: Array) -> "ScoreMoments":
        """Return the moments of the scores ``gradient @ basis``."""
        model_variance = basis.T @ self.model_variance @ basis
        sandwich = basis.T @ self.sandwich @ basis
        return ScoreMoments(
            self.gradient @ basis,
            self.deviations @ basis,
            basis.T @ self.information @ basis,
            model_variance,
            sandwich,
            np.diag(model_variance + sandwich),
        )

    def given(self, nuisance: Array, tested: Array) -> "ScoreMoments":
        """Return the moments of the efficient scores of the coefficients at ``tested``.

        Those are U₁ − I₁₀ I₀₀⁻¹ U₀, where U₀ are the scores of the coefficients at ``nuisance``.
        """
        cross_information = self.information[np.ix_(nuisance, tested)]
        projection = np.eye(len(self.gradient))[:, tested]
        projection[nuisance] = -np.linalg.solve(self._solvable(nuisance), cross_information)
        efficient = self.rotated(projection)
        return replace(efficient, unadjusted_variance=self.unadjusted_variance[tested])

    def without_each(self, model: Array, tests: list[Array], theta: Array) -> "ScoreMoments":
        """Return `given` for each test's coefficients, given the rest of a ``model``, end to end.

        Each score is extrapolated from ``theta`` to where its coefficients are zero. One inverse J
        of the model's information serves all tests: block t is projected by J[:, t] J[t, t]⁻¹.
        """
        inverse = np.zeros_like(self.information)
        inverse[np.ix_(model, model)] = np.linalg.inv(self._solvable(model))
        projections = []
        gradients = []
        for tested in tests:
            projection = inverse[:, tested] @ np.linalg.inv(inverse[np.ix_(tested, tested)])
            projections.append(projection)
            gradient = self.gradient - self.information[:, tested] @ theta[tested]
            gradients.append(gradient @ projection)
        return replace(
            self.rotated(np.hstack(projections)),
            gradient=np.concatenate(gradients),
            unadjusted_variance=self.unadjusted_variance[np.concatenate(tests)],
        )

    def _solvable(self, positions: Array) -> Array:
        """Return the information on some coefficients, with a ridge in case it is singular."""
        information = self.information[np.ix_(positions, positions)]
        return information + np.diag(_RIDGE * np.diag(information) + _TINY)

    def standardise(self, tests: Array) -> StandardScores:
        """Divide scores by the larger of V and S. Each row of ``tests`` has one test's positions.

        In a basis where V + S is the identity and V is diagonal with entries λ, the larger
        variance is max(λ, 1 − λ). Unlike V alone, V + S is regular wherever there is a score.
        """
        squares = (tests[:, :, None], tests[:, None, :])
        model_variance = self.model_variance[squares]
        total = model_variance + self.sandwich[squares]
        scale = 1 / np.sqrt(self.unadjusted_variance[tests] + _TINY)
        values, vectors = np.linalg.eigh(total * scale[:, :, None] * scale[:, None, :])
        is_testable = values > _NOTHING_NEW
        roots = np.sqrt(np.where(is_testable, values, np.inf))
        whitening = scale[:, :, None] * vectors / roots[:, None, :]

        shares = whitening.swapaxes(1, 2) @ model_variance @ whitening
        # A share of 2 keeps the untestable directions apart from the rest, and sorts them last.
        shares += 2 * np.eye(tests.shape[1]) * ~is_testable[:, None, :]
        shares, vectors = np.linalg.eigh(shares)
        whitening = whitening @ vectors / np.sqrt(np.maximum(shares, 1 - shares))[:, None, :]
        return StandardScores(
            np.einsum("tj,tjk->tk", self.gradient[tests], whitening),
            self.deviations[:, tests].swapaxes(0, 1) @ whitening,
            is_testable.sum(axis=1),
        )


@dataclass(frozen=True)
class NullFit:
    """A model at its estimate ``theta`` on one stack, which has shape (1, m)."""

    model: Model
    theta: Array
    stack: Stacks

    @cached_property
    def counts(self) -> Array:
        """How many times the stack holds each block of rows."""
        return multiplicities(self.stack)[0]

    @cached_property
    def dispersion(self) -> float:
        """Pearson's χ² over the total weight, for amounts and for counts; otherwise 1."""
        model = self.model
        if not isinstance(model.likelihood, Poisson):
            return float(model.dispersion(self.theta[None], self.stack)[0])
        pearson = sum(
            self.counts[number] * model.likelihood.pearson(self.theta[None], model.rows, block)[0]
            for number, block in model.rows.blocks.items()
        )
        return float(pearson / model.total_weight(self.stack)[0])

    @cached_property
    def weight_correction(self) -> float:
        """The factor that corrects V for sampling weights that depend on the outcome.

        With each row's residual r and model variance v, it is (Σ w²r² / Σ w²v) / (Σ w r² / Σ w v).
        That is about 1 if the weights are independent of y given the columns. But if all the events
        and 1% of the other rows are sampled, Σ w²v overstates the variance fifty times. Cox's
        information is a sum over the events, and so has their weights already.
        """
        likelihood = self.model.likelihood
        if likelihood.has_baseline:
            return 1.0
        rows = self.model.rows
        slopes, ancillary = np.split(self.theta, [likelihood.n_predictors * len(rows.X)])
        eta = rows.predictor(slopes.reshape(likelihood.n_predictors, -1), slice(None))
        residuals = likelihood.row_slope(eta, rows.y, ancillary)
        information = predictor_information(likelihood, eta, rows.y, ancillary)
        information = information[: len(eta), : len(eta)]
        # The second terms belong to the first class, so that no class is special.
        squares = np.sum(residuals**2, axis=0) + residuals.sum(axis=0) ** 2 + _TINY
        variances = np.trace(information) + information.sum(axis=(0, 1)) + _TINY
        weight = rows.w * np.repeat(self.counts, np.diff(rows.edges))
        squared_weight = weight * rows.w
        ratio = (squared_weight @ squares) / (squared_weight @ variances)
        return float(ratio * (weight @ variances) / (weight @ squares))


class ScoreSums:
    """Takes the `ScoreMoments` of some columns, at any null fit."""

    def __init__(self, rows: Rows, covariance: CovarianceEstimator) -> None:
        self._rows = rows
        self._covariance = covariance

    def at(self, null: NullFit, theta: Array) -> ScoreMoments:
        """Return the moments at ``null``, given its estimate as coefficients of these columns."""
        likelihood = null.model.likelihood
        # Far from the estimate, as in the search for a confidence limit, an exponential overflows.
        with np.errstate(over="ignore"):
            gradients, information = self._block_sums(null, theta, 1)
            model_variance = information
            if self._rows.weight is not None:
                model_variance = self._block_sums(null, theta, 2)[1] * null.weight_correction
            model_variance = model_variance * null.dispersion
            sandwich = self._covariance.score_covariance(
                likelihood, theta, self._rows, null.stack[0]
            )
        return ScoreMoments(
            null.counts @ gradients,
            gradients[1:] - gradients[1:].mean(axis=0),
            information,
            model_variance,
            sandwich,
            np.diag(model_variance + sandwich),
        )

    def _block_sums(self, null: NullFit, theta: Array, power: int) -> tuple[Array, Array]:
        """Return each block's gradient and the stack's information, at a power of the weights."""
        likelihood = null.model.likelihood
        if likelihood == LINEAR:
            products = self._cross_products[power - 1]
            information = products[:, :-1, :-1]
            gradients = information @ theta - products[:, :-1, -1]
        else:
            rows = self._rows if power == 1 else replace(self._rows, weight=self._rows.w**power)
            _, gradients, information = likelihood.by_block(theta, rows, Hessian.EXPECTED)
        return gradients, combine(null.counts[None], information)[0]

    @cached_property
    def _cross_products(self) -> list[Array]:
        """Those of a linear model's columns and y, with the weights and with their squares."""
        rows = self._rows
        response = rows.y[0] - rows.offset_or_zeros
        weights = [None] if rows.weight is None else [rows.weight, rows.weight**2]
        return [block_grams(rows.X, weight, rows.edges, response) for weight in weights]

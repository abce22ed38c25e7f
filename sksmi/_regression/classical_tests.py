"""The likelihood-ratio, Wald and score tests, one object for each.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from sksmi._analysis.analysis import Analysis, check_frequency_weights
from sksmi._analysis.estimators import check_subclass
from sksmi._core.adaptive import Spectrum
from sksmi._core.rules import full_stack
from sksmi._glm import statistics
from sksmi._glm.model import Model, Snapshot
from sksmi._glm.newton import Solution
from sksmi._glm.statistics import one_step
from sksmi._regression.covariance import CovarianceEstimator, InverseInformation
from sksmi._regression.data import RegressionData
from sksmi._regression.hypothesis import Fits
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.exceptions import SMIWarning

Value = TypeVar("Value")


@dataclass(frozen=True)
class Finding(Generic[Value]):
    """What a test computed, with the largest fit that it made for that."""

    value: Value
    fit: Solution
    flat_columns: frozenset[int] = frozenset()
    """Design columns on which some stack has no information, besides the fit's flat ones."""


class ClassicalTest(ABC):
    title: str
    covariance: CovarianceEstimator = InverseInformation()
    fits_full_model = True
    compares_losses = False
    needs_coefficients = True
    """Whether the fits must give theta to full accuracy, and not just the loss."""
    bears_sparse_data = False
    """Whether it stays valid under separation, and for a column that marks a single cluster."""

    @abstractmethod
    def evidence(self, fits: Fits, stacks: Stacks) -> Finding[Array]:
        """Return the statistic of each stack."""

    @abstractmethod
    def spectrum(self, fits: Fits) -> Finding[Spectrum]:
        """Return what the adaptive test needs, from the full stack alone."""

    def warnings(self, analysis: Analysis) -> list[SMIWarning]:
        """Return the warnings about using this test on an analysis."""
        return check_frequency_weights(analysis) + check_subclass(analysis.estimator, ["fit"])

    def check_chi2_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Have the covariance refuse too few clusters for these directions, or warn of them."""
        return self.covariance.check_chi2_test(model, directions)

    def check_f_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        """Do the same for the adaptive test, which allows for the degrees of freedom."""
        return self.covariance.check_f_test(model, directions)

    def unseen_separation(self, data: RegressionData, terms: Iterable[ColumnName]) -> set[int]:
        """Return the design columns that separate y and that no fit of this test would notice."""
        return set() if self.fits_full_model else data.degeneracy.separating_columns(terms)

    def textbook_statistics(self, singles: Array, unbiased_factor: Callable[[], Array]) -> Array:
        """Return the statistics of single imputations as R gives them, given n / (n - p)."""
        return singles

    def _spectrum(self, fits: Fits, z: Array, deviations: Array) -> Spectrum:
        directions = fits.hypothesis.restriction.directions
        df, factor = self.covariance.reference_df(fits.model, directions)
        return Spectrum.of(z * np.sqrt(factor), deviations, df)


def departure(
    fits: Fits, estimate: Array, snapshot: Snapshot, covariance: CovarianceEstimator
) -> tuple[Array, Array]:
    """Return z and the δ at the estimate, in units of the complete-data covariance."""
    model = fits.model
    hypothesis = fits.hypothesis
    directions = hypothesis.restriction.directions
    stack = full_stack(model.m)
    steps = one_step(model, snapshot, directions, expected=covariance.is_model_based)
    distance = estimate @ directions - hypothesis.null_point
    if covariance.is_model_based:
        scale = np.sqrt(model.unbiased_dispersion(snapshot.theta))
        return steps.whiten(distance) / scale, steps.deviations / scale
    within = model.m * fits.covariance_at(estimate[None], stack, covariance)[0]
    whitening = np.linalg.inv(np.linalg.cholesky(within)).T
    return distance @ whitening, steps.deviations @ steps.root @ whitening


def with_length(z: Array, statistic: Array | float) -> Array:
    """Keep the direction of z, along its last axis, and give it this squared length."""
    direction = np.where(z.any(axis=-1, keepdims=True), z, 1)
    length = np.sqrt(np.maximum(statistic, 0))[..., None]
    return direction * length / np.linalg.norm(direction, axis=-1, keepdims=True)


class LikelihoodRatioTest(ClassicalTest):
    title = "likelihood-ratio"
    compares_losses = True
    needs_coefficients = False

    def evidence(self, fits: Fits, stacks: Stacks) -> Finding[Array]:
        full = fits.full.solve(stacks)
        return Finding(
            statistics.likelihood_ratio(fits.model, stacks, fits.null(stacks), full), full
        )

    def spectrum(self, fits: Fits) -> Finding[Spectrum]:
        model = fits.model
        full, snapshot = fits.full.settled
        z, deviations = departure(fits, full.theta[0], snapshot, self.covariance)
        if not model.is_quadratic:  # whose Wald form is the exact F test
            drop = fits.null_loss() - full.loss[0]
            z = with_length(z, 2 * drop / (model.m * model.unbiased_dispersion(snapshot.theta)))
        return Finding(self._spectrum(fits, z, deviations), full)


class ScoreTest(ClassicalTest):
    title = "score"
    fits_full_model = False

    def evidence(self, fits: Fits, stacks: Stacks) -> Finding[Array]:
        null = fits.null(stacks)
        values, columns = statistics.score(fits.model, stacks, null)
        return Finding(values, null, columns)

    def spectrum(self, fits: Fits) -> Finding[Spectrum]:
        """Return the adaptive test's input, from one scoring step away from the null fit."""
        model = fits.model
        if model.is_quadratic:  # the larger fit is free, and gives the exact F test
            return LikelihoodRatioTest().spectrum(fits)
        null = fits.null(full_stack(model.m))
        steps = one_step(
            model,
            model.snapshot(null.theta[0]),
            fits.hypothesis.restriction.directions,
            expected=True,
        )
        scale = np.sqrt(model.unbiased_dispersion(null.theta[0]))
        return Finding(
            self._spectrum(fits, steps.mean / scale, steps.deviations / scale),
            null,
            steps.flat_columns,
        )


class WaldTest(ClassicalTest):
    def __init__(self, covariance: CovarianceEstimator) -> None:
        self.covariance = covariance
        self.title = covariance.title

    def evidence(self, fits: Fits, stacks: Stacks) -> Finding[Array]:
        values = fits.estimates(stacks, self.covariance).wald(fits.hypothesis.null_point)
        return Finding(values, fits.full.solve(stacks))

    def spectrum(self, fits: Fits) -> Finding[Spectrum]:
        full, snapshot = fits.full.settled
        fits.require_finite(full, full_stack(fits.model.m))
        return Finding(
            self._spectrum(fits, *departure(fits, full.theta[0], snapshot, self.covariance)),
            full,
        )

    def textbook_statistics(self, singles: Array, unbiased_factor: Callable[[], Array]) -> Array:
        return singles / unbiased_factor() if self.covariance.is_model_based else singles

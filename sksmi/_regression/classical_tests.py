"""The likelihood-ratio, Wald and score tests, one object for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sksmi._data.checks import weight_warnings
from sksmi._data.sample import Sample
from sksmi._glm import statistics
from sksmi._glm.newton import Solution
from sksmi._regression.covariance import CovarianceEstimator, InverseInformation
from sksmi._regression.data import RegressionData
from sksmi._regression.hypothesis import Fits
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.exceptions import SMIWarning


@dataclass(frozen=True)
class Evidence:
    """A test's statistics, with the largest fit that it made for them."""

    statistics: Array
    fit: Solution
    flat_columns: frozenset[int] = frozenset()
    """Design columns on which some stack has no information, besides those that the fit found."""


class ClassicalTest(ABC):
    title: str
    covariance: CovarianceEstimator = InverseInformation()
    fits_full_model = True
    needs_coefficients = True
    """Whether the fits must give theta to full accuracy, and not just the loss."""

    @abstractmethod
    def evidence(self, fits: Fits, stacks: Stacks) -> Evidence:
        """Return the statistic of each stack."""

    def warnings(self, sample: Sample) -> list[SMIWarning]:
        """Return doubts about using this test on a sample."""
        return weight_warnings(sample.sample_weight) if self.covariance.is_model_based else []

    def unseen_separation(self, data: RegressionData, terms: Iterable[ColumnName]) -> set[int]:
        """Return the design columns that separate y and that no fit of this test would notice."""
        return set() if self.fits_full_model else data.separating_columns(terms)

    def textbook_statistics(self, singles: Array, unbiased_factor: Callable[[], Array]) -> Array:
        """Return the statistics of single copies as R gives them, given n / (n - p)."""
        return singles


class LikelihoodRatioTest(ClassicalTest):
    title, needs_coefficients = "likelihood-ratio", False

    def evidence(self, fits: Fits, stacks: Stacks) -> Evidence:
        full = fits.full.solve(stacks)
        return Evidence(
            statistics.likelihood_ratio(fits.model, stacks, fits.null(stacks), full), full
        )


class ScoreTest(ClassicalTest):
    title, fits_full_model = "score", False

    def evidence(self, fits: Fits, stacks: Stacks) -> Evidence:
        null = fits.null(stacks)
        values, columns = statistics.score(fits.model, stacks, null)
        return Evidence(values, null, columns)


class WaldTest(ClassicalTest):
    def __init__(self, covariance: CovarianceEstimator) -> None:
        self.covariance, self.title = covariance, covariance.title

    def evidence(self, fits: Fits, stacks: Stacks) -> Evidence:
        values = fits.estimates(stacks, self.covariance).wald(fits.hypothesis.null_point)
        return Evidence(values, fits.full.solve(stacks))

    def textbook_statistics(self, singles: Array, unbiased_factor: Callable[[], Array]) -> Array:
        return singles / unbiased_factor() if self.covariance.is_model_based else singles

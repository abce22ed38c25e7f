"""The score test with the larger of two variances: the model's, and the sandwich estimate.

Only the null model is fitted. `score_moments.py` computes the two variances and combines them.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Iterable

import numpy as np

from sksmi._core.adaptive import Spectrum
from sksmi._core.rules import full_stack
from sksmi._glm.model import Model
from sksmi._regression.classical_tests import ClassicalTest, Finding
from sksmi._regression.covariance import CovarianceEstimator
from sksmi._regression.data import RegressionData
from sksmi._regression.design_based import PerModel
from sksmi._regression.hypothesis import Fits
from sksmi._regression.score_moments import NullFit, ScoreSums, StandardScores
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.exceptions import SMIWarning


class RobustScoreTest(ClassicalTest):
    title = "robust score"
    fits_full_model = False
    needs_coefficients = False  # the efficient score is blind to a small error in the null fit
    bears_sparse_data = True

    def __init__(self, covariance: CovarianceEstimator) -> None:
        self.covariance = covariance
        self._sums = PerModel[ScoreSums]()

    def check_chi2_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        return self.covariance.check_df(directions.shape[1])

    def check_f_test(self, model: Model, directions: Array) -> list[SMIWarning]:
        return []

    def unseen_separation(self, data: RegressionData, terms: Iterable[ColumnName]) -> set[int]:
        return set()

    def evidence(self, fits: Fits, stacks: Stacks) -> Finding[Array]:
        """Return each stack's statistic: the squared length of its standardised score."""
        null = fits.null(stacks)
        statistics = [
            np.sum(self._scores(fits, theta, stack[None]).mean ** 2)
            for theta, stack in zip(null.theta, stacks, strict=True)
        ]
        return Finding(np.array(statistics), null)

    def spectrum(self, fits: Fits) -> Finding[Spectrum]:
        """Return the adaptive test's input: the stack's score, and its spread by imputation."""
        stack = full_stack(fits.model.m)
        null = fits.null(stack)
        scores = self._scores(fits, null.theta[0], stack)
        n_nuisance = fits.model.size - fits.hypothesis.k
        spectrum = self.adaptive_spectrum(
            fits.model, n_nuisance, scores.mean[0], scores.deviations[0]
        )
        return Finding(spectrum, null)

    def adaptive_spectrum(
        self, model: Model, n_nuisance: int, scores: Array, deviations: Array
    ) -> Spectrum:
        """Turn the standardised scores of the full stack into what the adaptive test needs.

        A fit of p coefficients to n rows (or events) leaves residuals that are too small, so both
        variances are multiplied by n / (n − p). A design also brings its degrees of freedom.
        """
        n_rows = model.counted_rows.min()
        shrinkage = max(n_rows - n_nuisance, 0) / max(n_rows, 1)
        df, factor = self.covariance.hotelling(scores.shape[-1])
        # The stack's variance is m times that of one imputation, and so is its score.
        z = scores * np.sqrt(shrinkage * factor / model.m)
        return Spectrum.of(z, deviations * np.sqrt(shrinkage * model.m), df)

    def _scores(self, fits: Fits, theta: Array, stack: Stacks) -> StandardScores:
        """Return the efficient score of the tested directions at ``theta``, standardised."""
        restriction = fits.hypothesis.restriction
        sums = self._sums.get(fits.model, lambda model: ScoreSums(model.rows, self.covariance))
        moments = sums.at(NullFit(fits.model, theta, stack), theta)
        moments = moments.rotated(np.hstack([restriction.basis, restriction.directions]))
        nuisance, tested = np.split(np.arange(len(theta)), [restriction.basis.shape[1]])
        return moments.given(nuisance, tested).standardise(np.arange(len(tested))[None])

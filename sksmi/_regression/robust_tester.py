"""The adaptive robust score test of many groups at once, from the fit of the current model alone.

One pass over the rows gives the `ScoreMoments` of the model's columns and of many candidates.
Every test of entry, and an approximation to every test of exit, is then algebra on those sums.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._core.methods import adaptive_results
from sksmi._core.rules import full_stack
from sksmi._glm.fit import Fit
from sksmi._parallel import Workers
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Groups
from sksmi._regression.robust_score import RobustScoreTest
from sksmi._regression.score_moments import NullFit, ScoreMoments, ScoreSums
from sksmi._regression.term_tester import Results, TermTest, TermTester, insignificant
from sksmi._typing import Array
from sksmi.exceptions import StackError

_LEAST_BATCH = 96
"""The candidates' columns are taken in batches of at least so many."""
_BATCH_FACTOR = 4
"""Each batch repeats the model's columns, so it has this many times as many new ones."""
_MARGIN = 0.1
"""A group stays untested if its approximate p-value is below this share of the threshold."""


@dataclass(frozen=True)
class _Batch:
    """The moments of some of the design's columns, at the current model's estimate."""

    columns: Array
    """In increasing order."""
    theta: Array
    moments: ScoreMoments
    n_predictors: int

    def slopes(self, columns: list[int]) -> Array:
        """Return the positions in theta of the slopes of some columns, column by column."""
        starts = len(self.columns) * np.arange(self.n_predictors)
        return (np.searchsorted(self.columns, columns)[:, None] + starts).ravel()

    def coefficients(self, columns: list[int]) -> Array:
        """Return `slopes`, followed by the positions of the ancillary parameters."""
        ancillary = np.arange(self.n_predictors * len(self.columns), len(self.theta))
        return np.append(self.slopes(columns), ancillary)


class RobustTermTester(TermTester):
    """A `TermTester` for the adaptive `RobustScoreTest`."""

    _null: NullFit | None = None
    """The current model at its estimate."""
    _latest_batch: _Batch | None = None
    """Taken at that estimate."""

    def fit(self, chosen: Iterable[Hashable]) -> Fit:
        previous = self._current
        fit = super().fit(chosen)
        if fit is not previous:
            self._null = None
            self._latest_batch = None
        return fit

    def weak_exits(
        self, chosen: list[Hashable], candidates: list[Hashable], threshold: float, label: str
    ) -> Results:
        """Test the candidates, from the weakest by an approximate test, until one is to leave."""
        approximate = self._approximate_exits(self.fit(chosen), candidates, [])
        pvalues = {group: result.pvalue if result else 1.0 for group, result in approximate.items()}
        results: Results = {}
        for group in sorted(candidates, key=pvalues.__getitem__)[::-1]:
            if pvalues[group] < _MARGIN * threshold or insignificant(results, threshold):
                break
            # A score test of exit is the test of entry into the model without the group.
            results |= self.entries([other for other in chosen if other != group], [group], label)
        return results

    def insignificant_beside(
        self, chosen: list[Hashable], other: Hashable, candidates: list[Hashable], level: float
    ) -> dict[Hashable, bool]:
        fit = self.fit(chosen)
        weak = insignificant(self._approximate_exits(fit, candidates, self.columns[other]), level)
        if weak and fit.settled[0].flat.any():  # under separation the approximation has no power
            larger = self._new_fit(self._model_columns([*chosen, other]))
            with suppress(ValueError):
                return self._insignificant(self.test.classical, larger, list(weak), level)
        return weak

    def _scan(self, fit: Fit, candidates: list[Hashable]) -> Results:
        """Test each candidate group against one null fit, in batches of limited width."""
        widths = [len(self.columns[group]) for group in candidates]
        batch_numbers = (np.cumsum(widths) - 1).clip(0) // _batch_width(fit)
        batches: dict[int, list[Hashable]] = {}
        for group, number in zip(candidates, batch_numbers.tolist(), strict=True):
            batches.setdefault(number, []).append(group)

        results: Results = {}
        for groups in batches.values():
            added = [column for group in groups for column in self.columns[group]]
            batch = self._batch(fit, added)
            nuisance = batch.coefficients(fit.model.columns)
            results |= self._test(fit, batch.moments.given(nuisance, batch.slopes(added)), groups)
        return results

    def _approximate_exits(self, fit: Fit, groups: list[Hashable], added: list[int]) -> Results:
        """Test groups of the current model, with some ``added`` columns in it, without any refit.

        The score without a group is extrapolated from the current fit, and the variances are those
        at the current fit. So this is a Wald test with the larger of the two variances.
        """
        batch = self._batch(fit, added)
        model = batch.coefficients(fit.model.columns + added)
        tests = [batch.slopes(self.columns[group]) for group in groups]
        efficient = batch.moments.without_each(model, tests, batch.theta)
        return dict.fromkeys(groups) | self._test(fit, efficient, groups)

    def _test(self, fit: Fit, efficient: ScoreMoments, groups: list[Hashable]) -> Results:
        """Test groups, given the moments of their efficient scores, one group after the other.

        Groups that a design has too few clusters for are left out, for the single test to explain.
        """
        classical = self.test.classical
        assert isinstance(classical, RobustScoreTest)
        model = fit.model
        sizes = np.array([len(self.columns[group]) for group in groups])
        sizes *= model.likelihood.n_predictors
        starts = np.cumsum(sizes) - sizes

        results: Results = {}
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            scores = efficient.standardise(starts[alike, None] + np.arange(size))
            results |= {groups[position]: None for position in alike[scores.rank == 0]}
            for k in np.unique(scores.rank[scores.rank > 0]).tolist():
                has_k = scores.rank == k
                with suppress(StackError):
                    spectrum = classical.adaptive_spectrum(
                        model, model.size, scores.mean[has_k, :k], scores.deviations[has_k, :, :k]
                    )
                    names = [groups[position] for position in alike[has_k]]
                    results.update(zip(names, adaptive_results(spectrum), strict=True))
        return results

    @cached_property
    def _whole_design(self) -> ScoreSums:
        return ScoreSums(self.data.models.rows, self.test.classical.covariance)

    def _batch(self, fit: Fit, added: list[int]) -> _Batch:
        """Return the moments of at least the current model's columns and the ``added`` ones."""
        model = fit.model
        rows = self.data.models.rows
        columns = np.union1d(model.columns, added).astype(int)
        if self._latest_batch and np.isin(columns, self._latest_batch.columns).all():
            return self._latest_batch

        if len(rows.X) <= len(model.columns) + _batch_width(fit):
            columns = np.arange(len(rows.X))
            sums = self._whole_design
        else:
            sums = ScoreSums(rows.with_columns(rows.X[columns]), self.test.classical.covariance)

        self._null = self._null or NullFit(model, fit.settled[0].theta[0], full_stack(model.m))
        to_columns = np.zeros((len(columns), len(model.kept)))
        kept = np.searchsorted(columns, [model.columns[position] for position in model.kept])
        to_columns[kept] = model.from_basis
        theta = model.likelihood.extend(to_columns) @ self._null.theta
        moments = sums.at(self._null, theta)
        self._latest_batch = _Batch(columns, theta, moments, model.likelihood.n_predictors)
        return self._latest_batch


def make_tester(
    test: TermTest, data: RegressionData, groups: Groups, workers: Workers, quiet_below: float
) -> TermTester:
    """Return the fastest tester for a search with this test."""
    is_batched = test.is_adaptive and isinstance(test.classical, RobustScoreTest)
    tester_class = RobustTermTester if is_batched else TermTester
    return tester_class(test, data, groups, workers, quiet_below)


def _batch_width(fit: Fit) -> int:
    return max(_LEAST_BATCH, _BATCH_FACTOR * len(fit.model.columns))

"""The adaptive robust score test of many groups at once, from the fit of the current model alone.

One pass over the rows gives the `ScoreMoments` of the model's columns and of many candidates.
Every test of entry, and an approximation to every test of exit, is then algebra on those sums.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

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

_LEAST_BATCH = 48
"""The candidates' columns are taken in batches of at least so many."""
_BATCH_FACTOR = 4
"""Each batch repeats the model's columns, so it has this many times as many of its own."""


@dataclass(frozen=True)
class _Batch:
    """The moments of some of the design's columns, at the current model's estimate."""

    columns: Array
    """In increasing order."""
    theta: Array
    moments: ScoreMoments
    n_predictors: int

    def slopes(self, columns: list[int]) -> Array:
        """Return the positions in theta of the slopes of some columns."""
        starts = len(self.columns) * np.arange(self.n_predictors)
        return (starts[:, None] + np.searchsorted(self.columns, columns)).ravel()

    def with_ancillary(self, columns: list[int]) -> Array:
        """Return the positions in theta of the coefficients of the model on some columns."""
        ancillary = np.arange(self.n_predictors * len(self.columns), len(self.theta))
        return np.append(self.slopes(columns), ancillary)


class RobustTermTester(TermTester):
    """A `TermTester` for the adaptive `RobustScoreTest`."""

    screening_margin = 0.1
    """The screen differs from the test only in the fit at which it takes the variances."""
    _whole_design: ScoreSums | None = None
    _latest: tuple[Fit, NullFit, _Batch] | None = None

    def screen_exits(
        self, chosen: list[Hashable], candidates: list[Hashable], threshold: float
    ) -> list[Hashable]:
        results = self._approximate_exits(self.fit(chosen), candidates, [])
        return list(insignificant(results, self.screening_margin * threshold))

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
        model_columns = fit.model.columns
        widths = [len(self.columns[group]) for group in candidates]
        batch_numbers = (np.cumsum(widths) - 1) // _batch_width(fit)
        batches: dict[int, list[Hashable]] = {}
        for group, number in zip(candidates, batch_numbers.tolist(), strict=True):
            batches.setdefault(number, []).append(group)

        results: Results = {}
        for groups in batches.values():
            added = list(chain.from_iterable(self.columns[group] for group in groups))
            batch = self._batch(fit, added)
            tests = {group: batch.slopes(self.columns[group]) for group in groups}
            nuisance = batch.with_ancillary(model_columns)
            results |= self._test_given(fit, batch.moments, nuisance, tests)
        return results

    def _approximate_exits(self, fit: Fit, groups: list[Hashable], added: list[int]) -> Results:
        """Test groups of the current model, with some ``added`` columns in it, without any refit.

        The score without a group is extrapolated from the current fit, and the variances are those
        at the current fit. So this is a Wald test with the larger of the two variances.
        """
        batch = self._batch(fit, added)
        coefficients = batch.with_ancillary(fit.model.columns + added)
        results: Results = dict.fromkeys(groups)
        for group in groups:
            tested = batch.slopes(self.columns[group])
            change = np.zeros(len(batch.theta))
            change[tested] = -batch.theta[tested]
            nuisance = np.setdiff1d(coefficients, tested)
            results |= self._test_given(fit, batch.moments.moved(change), nuisance, {group: tested})
        return results

    def _test_given(
        self, fit: Fit, moments: ScoreMoments, nuisance: Array, tests: dict[Hashable, Array]
    ) -> Results:
        """Test each group's coefficients, given the ``nuisance`` ones. All are positions.

        Groups that a design has too few clusters for are left out, for the single test to explain.
        """
        classical = self.test.classical
        assert isinstance(classical, RobustScoreTest)
        tested = np.unique(np.concatenate(list(tests.values())))
        efficient = moments.given(nuisance, tested)
        by_size: dict[int, list[Hashable]] = {}
        for group, positions in tests.items():
            by_size.setdefault(len(positions), []).append(group)

        results: Results = {}
        for groups in by_size.values():
            positions = np.searchsorted(tested, [tests[group] for group in groups])
            scores = efficient.standardise(positions)
            for k in np.unique(scores.rank).tolist():
                members = np.flatnonzero(scores.rank == k)
                names = [groups[member] for member in members]
                if k == 0:
                    results |= dict.fromkeys(names)
                    continue
                with suppress(StackError):
                    spectrum = classical.adaptive_spectrum(
                        fit.model,
                        fit.model.size,
                        scores.mean[members, :k],
                        scores.deviations[members, :, :k],
                    )
                    results.update(zip(names, adaptive_results(spectrum), strict=True))
        return results

    def _batch(self, fit: Fit, added: list[int]) -> _Batch:
        """Return the moments of at least the current model's columns and the ``added`` ones."""
        model = fit.model
        rows = self.data.models.rows
        columns = np.union1d(model.columns, added).astype(int)
        if self._latest is None or self._latest[0] is not fit:
            null = NullFit(model, fit.settled[0].theta[0], full_stack(model.m))
        else:
            _, null, batch = self._latest
            if np.isin(columns, batch.columns).all():
                return batch

        covariance = self.test.classical.covariance
        if len(rows.X) <= len(model.columns) + _batch_width(fit):
            columns = np.arange(len(rows.X))
            self._whole_design = self._whole_design or ScoreSums(rows, covariance)
            sums = self._whole_design
        else:
            sums = ScoreSums(rows.with_columns(rows.X[columns]), covariance)

        likelihood = model.likelihood
        to_columns = np.zeros((len(columns), len(model.kept)))
        kept = np.searchsorted(columns, [model.columns[position] for position in model.kept])
        to_columns[kept] = model.from_basis
        theta = likelihood.extend(to_columns) @ null.theta
        batch = _Batch(columns, theta, sums.at(null, theta), likelihood.n_predictors)
        self._latest = (fit, null, batch)
        return batch


def make_tester(
    test: TermTest, data: RegressionData, groups: Groups, workers: Workers, quiet_below: float
) -> TermTester:
    """Return the fastest tester for a search with this test."""
    is_batched = test.is_adaptive and isinstance(test.classical, RobustScoreTest)
    tester_class = RobustTermTester if is_batched else TermTester
    return tester_class(test, data, groups, workers, quiet_below)


def _batch_width(fit: Fit) -> int:
    return max(_LEAST_BATCH, _BATCH_FACTOR * len(fit.model.columns))

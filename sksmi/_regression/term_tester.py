"""Tests of groups of terms against a current model, sharing that model's fit."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

from sksmi._core.bound import stacks_to_compute
from sksmi._core.methods import AdaptiveProcedure, Method
from sksmi._core.result import SMIResult
from sksmi._core.rules import StackPlan
from sksmi._glm.fit import Fit, Solved, embed_solution
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.subspace import Subspace
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._regression.classical_tests import ClassicalTest, WaldTest
from sksmi._regression.comparison import Comparison
from sksmi._regression.covariance import has_residual_df, require_residual_df
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Groups
from sksmi._regression.hypothesis import Hypothesis, naming_the_stack
from sksmi._regression.scan import scan
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError

Results = dict[Hashable, SMIResult | None]
"""Each group's test. It is None for a group that adds no rank to the model."""
_WALD_MARGIN = 1e-3
"""If a Wald p-value is below this share of a threshold, no other test would miss the threshold."""


@dataclass(frozen=True)
class TermTest:
    """How each group is tested."""

    classical: ClassicalTest
    method: Method
    plan: StackPlan
    check_odds: bool = False

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self.method, AdaptiveProcedure)

    def solve(self, fit: Fit, *, varies: bool) -> Solution:
        """Fit a model on the stacks that the method needs."""
        with naming_the_stack():
            if self.is_adaptive:
                return fit.settled[0]
            return fit.solve(stacks_to_compute(self.plan.stacks, varies=varies))


@dataclass(frozen=True)
class _Outcome:
    """What the test of one group gave."""

    result: SMIResult | None = None
    warnings: list[SMIWarning] = field(default_factory=list)
    error: StackError | None = None


@dataclass(frozen=True)
class _Step:
    """What the tests against one current model share."""

    test: TermTest
    data: RegressionData
    fit: Fit
    solution: Solution | None = None
    """The current model's solution, which only the tests of entry need."""

    def test_entry(self, terms: list[ColumnName]) -> _Outcome:
        """Test terms in the model that has them besides the current ones."""
        assert self.solution is not None
        classical = self.test.classical
        current = self.fit.model
        larger = self.data.models.model(current.columns + self.data.design.columns(terms))
        if self.test.is_adaptive and not has_residual_df(larger, classical.covariance):
            return _Outcome()  # the search has used up the rows
        null = embed_solution(self.solution, current, larger)
        full = Fit(
            larger,
            Subspace.whole(larger),
            precise=classical.needs_coefficients,
            start=null.theta[0],
        )
        hypothesis = Hypothesis(self.data, larger, terms)
        return self._run(Comparison(classical, hypothesis, full=full, null=Solved(null)))

    def test_exit(self, terms: list[ColumnName]) -> _Outcome:
        """Test terms of the current model."""
        hypothesis = Hypothesis(self.data, self.fit.model, terms)
        return self._run(Comparison(self.test.classical, hypothesis, full=self.fit))

    def _run(self, bound: Comparison) -> _Outcome:
        if bound.k == 0:
            return _Outcome()
        test = self.test
        bound.separating_columns = test.classical.unseen_separation(self.data, bound.tested.terms)
        result = test.method.test(test.plan, bound, check_odds=test.check_odds)
        return _Outcome(result, bound.warnings)


def _attempt(test: Callable[[list[ColumnName]], _Outcome], terms: list[ColumnName]) -> _Outcome:
    """Run one group's test, and return an error instead of raising it."""
    try:
        return test(terms)
    except StackError as error:
        return _Outcome(error=error)


class TermTester:
    """Tests groups for entry into a model or for exit from it.

    A group that cannot be tested is left out of the results, and noted in ``errors``. Warnings
    about the odds of missing information are dropped for p-values below ``quiet_below``.
    """

    def __init__(
        self,
        test: TermTest,
        data: RegressionData,
        groups: Groups,
        workers: Workers,
        quiet_below: float = 0.0,
    ) -> None:
        self.test = test
        self.data = data
        self.groups = groups
        self.columns = {group: data.design.columns(terms) for group, terms in groups.items()}
        """The design's columns for each group."""
        self.errors: dict[Hashable, StackError] = {}
        self._workers = workers
        self._quiet_below = quiet_below
        self._current: Fit | None = None
        self._warnings: list[tuple[Hashable, SMIWarning]] = []

    def entries(self, chosen: list[Hashable], candidates: list[Hashable], label: str) -> Results:
        """Test each candidate in the model that has it and the ``chosen`` groups."""
        fit = self.fit(chosen)
        solution = self.test.solve(fit, varies=self.data.varies)
        results = self._scan(fit, candidates) if self.test.is_adaptive else {}
        remaining = [group for group in candidates if group not in results]
        step = _Step(self.test, self.data, fit, solution)
        results |= self._test_each(step.test_entry, remaining, label)
        return {group: results[group] for group in candidates if group in results}

    def exits(self, chosen: list[Hashable], candidates: list[Hashable], label: str) -> Results:
        """Test each candidate in the model of the ``chosen`` groups, which include it."""
        fit = self.fit(chosen)
        if self.test.classical.fits_full_model:  # once, before any workers copy it
            self.test.solve(fit, varies=self.data.varies)
        return self._test_each(_Step(self.test, self.data, fit).test_exit, candidates, label)

    def each_given_the_rest(
        self, chosen: list[Hashable], needs: Groups, others: Sequence[Hashable] = ()
    ) -> Results:
        """Test each group in the model without the groups that need it: a "type II" test.

        The ``others`` are in the model too, but are not tested.
        """
        results: Results = {}
        for model, tested in models_without_dependents(chosen, needs, others).items():
            results |= self.exits(list(model), tested, "Terms")
        return results

    def require_residual_df(self, chosen: list[Hashable]) -> None:
        """Refuse a model that uses up the rows, which a score test would not notice."""
        require_residual_df(self.fit(chosen).model, self.test.classical.covariance)

    def weak_exits(
        self, chosen: list[Hashable], candidates: list[Hashable], threshold: float, label: str
    ) -> Results:
        """Like `exits`, for those candidates whose p-value might be above a threshold.

        A Wald test, which needs no refit, rules out the others. It cannot do so under separation;
        nor with a dispersion, where Wald's statistic can be far above the other statistics.
        """
        if self.test.is_adaptive and not self.data.likelihood.has_dispersion:
            wald = WaldTest(self.test.classical.covariance)
            level = _WALD_MARGIN * threshold
            with suppress(StackError):
                candidates = list(self._insignificant(wald, self.fit(chosen), candidates, level))
        return self.exits(chosen, candidates, label)

    def insignificant_beside(
        self, chosen: list[Hashable], other: Hashable, candidates: list[Hashable], level: float
    ) -> dict[Hashable, bool]:
        """Return the candidates that are not significant once an ``other`` is in the model too.

        Each is mapped to True if it adds no rank there. The test is Wald's, since one fit serves
        all the groups. Under separation, which Wald's cannot bear, it is the search's test. If
        the larger model allows neither, no group is significant.
        """
        self.fit(chosen)  # which the larger model starts from
        for classical in (WaldTest(self.test.classical.covariance), self.test.classical):
            with suppress(ValueError), naming_the_stack():
                larger = self._new_fit(self._model_columns([*chosen, other]))
                return self._insignificant(classical, larger, candidates, level)
        return dict.fromkeys(candidates, False)

    @property
    def warnings(self) -> list[SMIWarning]:
        """One warning of each kind, which lists the groups and gives the first one's message.

        Messages are of one kind if they end in the same advice.
        """
        examples: dict[str, SMIWarning] = {}
        groups: dict[str, dict[Hashable, None]] = {}
        for group, warning in self._warnings:
            advice = str(warning).rpartition(". ")[2]
            examples.setdefault(advice, warning)
            groups.setdefault(advice, {})[group] = None
        return [
            type(warning)(f"In the test of {listing(groups[advice])}: {warning}")
            for advice, warning in examples.items()
        ]

    @property
    def degenerate(self) -> dict[Hashable, str]:
        """The groups whose test failed or rested on a degenerate fit, each with the reason."""
        return {
            group: str(warning)
            for group, warning in self._warnings
            if isinstance(warning, DegenerateFitWarning)
        }

    def fit(self, chosen: Iterable[Hashable]) -> Fit:
        """Return the fit of the model of these groups, which becomes the current model."""
        columns = self._model_columns(chosen)
        if self._current is None or self._current.model.columns != columns:
            self._current = self._new_fit(columns)
        return self._current

    def _model_columns(self, chosen: Iterable[Hashable]) -> list[int]:
        return self.data.model_columns(term for group in chosen for term in self.groups[group])

    def _new_fit(self, columns: list[int]) -> Fit:
        model = self.data.models.model(columns)
        precise = self.test.classical.needs_coefficients
        return Fit(model, Subspace.whole(model), precise=precise, start=self._start(model))

    def _start(self, model: Model) -> Array | None:
        """Return the current model's estimate, if the new ``model`` only adds to it."""
        current = self._current
        if current is None or not self.test.is_adaptive:
            return None
        if not set(current.model.columns) <= set(model.columns) or current.settled[0].flat.any():
            return None
        return embed_solution(current.settled[0], current.model, model).theta[0]

    def _scan(self, fit: Fit, candidates: list[Hashable]) -> Results:
        """Return the adaptive tests of those candidates that can be tested all at once."""
        columns = {group: self.columns[group] for group in candidates if group in self._scannable}
        X = self.data.models.rows.X
        return dict(scan(self.test.classical, fit.model, fit.settled[0], X, columns))

    @cached_property
    def _scannable(self) -> set[Hashable]:
        """The groups, except those that separate y in a way that a scan would not see."""
        return {
            group
            for group, terms in self.groups.items()
            if not self.test.classical.unseen_separation(self.data, terms)
        }

    def _insignificant(
        self, classical: ClassicalTest, fit: Fit, candidates: list[Hashable], level: float
    ) -> dict[Hashable, bool]:
        step = _Step(replace(self.test, classical=classical), self.data, fit)
        results = {group: step.test_exit(self.groups[group]).result for group in candidates}
        return insignificant(results, level)

    def _test_each(
        self, test: Callable[[list[ColumnName]], _Outcome], candidates: list[Hashable], label: str
    ) -> Results:
        """Test the groups one by one, and record the error of any that cannot be tested."""
        tasks = [self.groups[group] for group in candidates]
        outcomes = self._workers.map(_attempt, test, tasks, label)
        results: Results = {}
        for group, outcome in zip(candidates, outcomes, strict=True):
            warnings = list(outcome.warnings)
            if outcome.error is None:
                results[group] = outcome.result
            else:
                self.errors[group] = outcome.error
                warnings.append(
                    DegenerateFitWarning(f"It cannot be tested, and was skipped. {outcome.error}")
                )
            if outcome.result and outcome.result.pvalue >= self._quiet_below:
                warnings += outcome.result.warnings
            self._warnings += [(group, warning) for warning in warnings]
        return results


def insignificant(results: Results, level: float) -> dict[Hashable, bool]:
    """Return the groups whose p-value is above ``level``. True marks those that add no rank."""
    return {
        group: result is None
        for group, result in results.items()
        if result is None or result.pvalue > level
    }


def models_without_dependents(
    chosen: list[Hashable], needs: Groups, others: Sequence[Hashable] = ()
) -> dict[tuple[Hashable, ...], list[Hashable]]:
    """Sort the chosen groups by the model that is left without the groups that need them."""
    tested_in: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for group in chosen:
        model = tuple(other for other in (*chosen, *others) if group not in needs.get(other, ()))
        tested_in.setdefault(model, []).append(group)
    return tested_in

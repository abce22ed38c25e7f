"""Tests of groups of terms against a current model, sharing that model's fit."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from sksmi._core.bound import stacks_to_compute
from sksmi._core.methods import AdaptiveProcedure, Method
from sksmi._core.result import SMIResult
from sksmi._core.rules import Plan
from sksmi._glm.fit import Fit, Solved, lift
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.subspace import Subspace
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._regression.classical_tests import ClassicalTest, WaldTest
from sksmi._regression.comparison import Comparison
from sksmi._regression.correlations import Correlations
from sksmi._regression.covariance import has_residual_df, require_residual_df
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Groups
from sksmi._regression.hypothesis import Hypothesis, naming_the_stack
from sksmi._regression.scan import scan
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError

Results = dict[Hashable, SMIResult | None]
_Tested = tuple[SMIResult | None, list[SMIWarning]]


@dataclass(frozen=True)
class TermTest:
    """How each group is tested."""

    classical: ClassicalTest
    method: Method
    plan: Plan
    check_odds: bool = False

    def solve(self, fit: Fit, *, varies: bool) -> Solution:
        """Fit a model on the stacks that the method needs."""
        with naming_the_stack():
            if isinstance(self.method, AdaptiveProcedure):
                return fit.settled[0]
            return fit.solve(stacks_to_compute(self.plan.stacks, varies=varies))


@dataclass(frozen=True)
class _Round:
    """What the tests against one current model share."""

    test: TermTest
    data: RegressionData
    fit: Fit
    solution: Solution | None

    def run(self, bound: Comparison) -> _Tested:
        if bound.k == 0:
            return None, []
        bound.separating_columns = self.test.classical.unseen_separation(
            self.data, bound.tested.terms
        )
        result = self.test.method.test(self.test.plan, bound, check_odds=self.test.check_odds)
        return result, bound.warnings


def _test_entry(shared: _Round, terms: list[ColumnName]) -> _Tested:
    assert shared.solution is not None
    if not terms:
        return None, []
    data, classical, current = shared.data, shared.test.classical, shared.fit.model
    larger = data.models.model(current.columns + data.design.columns(terms))
    is_adaptive = isinstance(shared.test.method, AdaptiveProcedure)
    if is_adaptive and not has_residual_df(larger, classical.covariance):
        return None, []  # the search has used up the rows
    null = lift(shared.solution, current, larger)
    full = Fit(
        larger, Subspace.whole(larger), precise=classical.needs_coefficients, start=null.theta[0]
    )
    return shared.run(
        Comparison(classical, Hypothesis(data, larger, terms), full=full, null=Solved(null))
    )


def _test_exit(shared: _Round, terms: list[ColumnName]) -> _Tested:
    if not terms:
        return None, []
    hypothesis = Hypothesis(shared.data, shared.fit.model, terms)
    return shared.run(Comparison(shared.test.classical, hypothesis, full=shared.fit))


class TermTester:
    """Tests groups for entry or exit. A group that adds no rank gets the result None.

    Doubts about the odds are dropped for p-values below ``quiet_below``.
    """

    def __init__(
        self,
        test: TermTest,
        data: RegressionData,
        groups: Groups,
        workers: Workers,
        quiet_below: float = 0.0,
    ) -> None:
        self._test, self._data, self._groups = test, data, groups
        self._workers, self._quiet_below = workers, quiet_below
        self._current: Fit | None = None
        self._warned: dict[tuple[type[SMIWarning], str], dict[Hashable, None]] = {}

    @property
    def is_adaptive(self) -> bool:
        return isinstance(self._test.method, AdaptiveProcedure)

    @property
    def classical(self) -> ClassicalTest:
        return self._test.classical

    def entries(self, chosen: list[Hashable], candidates: list[Hashable], label: str) -> Results:
        shared, results = self._round(chosen, fitted=True), dict[Hashable, SMIResult | None]()
        if self.is_adaptive:
            results |= self._scanned(shared, candidates)
        rest = [group for group in candidates if group not in results]
        results |= self._each(_test_entry, shared, rest, label)
        return {group: results[group] for group in candidates}

    def _scanned(self, shared: _Round, candidates: list[Hashable]) -> Results:
        assert shared.solution is not None
        columns = {g: self._scannable[g] for g in candidates if g in self._scannable}
        X = self._data.models.rows.X
        return dict(scan(self.classical, shared.fit.model, shared.solution, X, columns))

    @cached_property
    def _scannable(self) -> dict[Hashable, list[int]]:
        """The design's columns for each group, unless it separates y and a scan would not see."""
        return {
            group: self._data.design.columns(terms)
            for group, terms in self._groups.items()
            if not self.classical.unseen_separation(self._data, terms)
        }

    def exits(self, chosen: list[Hashable], candidates: list[Hashable], label: str) -> Results:
        shared = self._round(chosen, fitted=self._test.classical.fits_full_model)
        return self._each(_test_exit, shared, candidates, label)

    def each_given_the_rest(
        self, chosen: list[Hashable], needs: Groups, others: Sequence[Hashable] = ()
    ) -> Results:
        """Test each group in the model without the groups that need it: a "type II" test.

        The ``others`` are in the model too, but are not tested.
        """
        results: Results = {}
        batches: dict[tuple[Hashable, ...], list[Hashable]] = {}
        for group in chosen:
            model = tuple(
                other for other in (*chosen, *others) if group not in needs.get(other, ())
            )
            batches.setdefault(model, []).append(group)
        for model, tested in batches.items():
            results |= self.exits(list(model), tested, "Terms")
        return results

    def require_residual_df(self, chosen: list[Hashable]) -> None:
        """Refuse a model that uses up the rows, which a score test would not notice."""
        require_residual_df(self._round(chosen, fitted=False).fit.model, self.classical.covariance)

    def doubtful(
        self, chosen: list[Hashable], candidates: list[Hashable], level: float
    ) -> list[Hashable]:
        """Leave out the groups whose Wald p-value, which needs no refit, is below ``level``.

        With a dispersion, Wald's statistic can be far above the others, so all are returned.
        """
        if not self.is_adaptive or self._data.likelihood.has_dispersion:
            return candidates
        wald, fit = WaldTest(self.classical.covariance), self._round(chosen, fitted=False).fit
        try:
            return list(self._weak(wald, fit, candidates, level))
        except StackError:  # separation, which the other tests can bear
            return candidates

    def weak_beside(
        self, chosen: list[Hashable], other: Hashable, candidates: list[Hashable], level: float
    ) -> dict[Hashable, bool]:
        """Return the groups that are not significant once an ``other`` is in the model too.

        Each comes with whether it adds no rank there. The test is Wald's, since one fit serves all
        the groups. Under separation, which Wald's cannot bear, it is the search's own. If the
        larger model allows neither, no group is significant.
        """
        self._round(chosen, fitted=False)  # which the larger model starts from
        for classical in (WaldTest(self.classical.covariance), self.classical):
            with suppress(ValueError), naming_the_stack():
                return self._weak(classical, self._fit([*chosen, other]), candidates, level)
        return dict.fromkeys(candidates, False)

    def _weak(
        self, classical: ClassicalTest, fit: Fit, candidates: list[Hashable], level: float
    ) -> dict[Hashable, bool]:
        shared = _Round(replace(self._test, classical=classical), self._data, fit, None)
        results = {group: _test_exit(shared, self._groups[group])[0] for group in candidates}
        return {group: o is None for group, o in results.items() if o is None or o.pvalue >= level}

    def correlated(self, chosen: list[Hashable], groups: list[Hashable], least: float) -> Groups:
        """For some chosen groups, those so correlated with each, given the other chosen ones."""
        columns = {g: self._data.design.columns(terms) for g, terms in self._groups.items()}
        model = [column for group in chosen for column in columns[group]]
        correlations = Correlations(self._data.models.rows, columns, model)
        return {group: correlations.above(group, least) for group in groups}

    @property
    def warnings(self) -> list[SMIWarning]:
        return [
            category(f"In the test of {listing(groups)}: {message}")
            for (category, message), groups in self._warned.items()
        ]

    @property
    def degenerate(self) -> dict[Hashable, str]:
        """The groups whose test rested on a degenerate fit, each with what was wrong."""
        return {
            group: message
            for (category, message), groups in self._warned.items()
            if category is DegenerateFitWarning
            for group in groups
        }

    def _fit(self, chosen: Iterable[Hashable]) -> Fit:
        """Return the fit of a model: the current one, or a new one that starts from it."""
        columns = self._data.model_columns(term for group in chosen for term in self._groups[group])
        if self._current is not None and self._current.model.columns == columns:
            return self._current
        model, precise = self._data.models.model(columns), self.classical.needs_coefficients
        return Fit(model, Subspace.whole(model), precise=precise, start=self._start(model))

    def _round(self, chosen: Iterable[Hashable], *, fitted: bool) -> _Round:
        data, self._current = self._data, self._fit(chosen)
        solution = self._test.solve(self._current, varies=data.varies) if fitted else None
        return _Round(self._test, data, self._current, solution)

    def _start(self, model: Model) -> Array | None:
        """Return the last model's estimate, if this one only adds to it."""
        last = self._current
        if last is None or not self.is_adaptive:
            return None
        if not set(last.model.columns) <= set(model.columns) or last.settled[0].flat.any():
            return None
        return lift(last.settled[0], last.model, model).theta[0]

    def _each(
        self,
        func: Callable[[_Round, list[ColumnName]], _Tested],
        shared: _Round,
        candidates: list[Hashable],
        label: str,
    ) -> Results:
        tested = self._workers.map(func, shared, [self._groups[g] for g in candidates], label)
        for group, (result, found) in zip(candidates, tested, strict=True):
            doubts = result.warnings if result and result.pvalue >= self._quiet_below else ()
            self._note(group, [*found, *doubts])
        return {group: result for group, (result, _) in zip(candidates, tested, strict=True)}

    def _note(self, group: Hashable, found: Iterable[SMIWarning]) -> None:
        for warning in found:
            self._warned.setdefault((type(warning), str(warning)), {})[group] = None

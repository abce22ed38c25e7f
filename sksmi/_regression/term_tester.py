"""Tests of groups of terms against a current model, sharing that model's fit."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from sksmi._core.bound import stacks_to_compute
from sksmi._core.procedure import Procedure, SMIResult
from sksmi._core.rules import Plan
from sksmi._glm.fit import Fit, Solved, lift
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.subspace import Subspace
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._regression.classical_tests import ClassicalTest
from sksmi._regression.comparison import Comparison
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Groups
from sksmi._regression.hypothesis import Hypothesis, naming_the_stack
from sksmi._typing import ColumnName
from sksmi.exceptions import SMIWarning

Result = tuple[SMIResult | None, list[SMIWarning]]


@dataclass(frozen=True)
class _Round:
    """What the tests of one round share."""

    test: ClassicalTest
    data: RegressionData
    procedure: Procedure
    plan: Plan
    model: Model
    solution: Solution | None
    separating: set[int]

    def finish(self, bound: Comparison) -> Result:
        if bound.k == 0:
            return None, []
        bound.separating_columns = self.separating & set(
            self.data.design.columns(bound.tested.terms)
        )
        result = self.procedure.test(self.plan, bound)
        return result, bound.warnings


def _test_entry(shared: _Round, terms: list[ColumnName]) -> Result:
    assert shared.solution is not None
    data = shared.data
    larger = data.models.model(shared.model.columns + data.design.columns(terms))
    null = lift(shared.solution, shared.model, larger)
    full = Fit(
        larger, Subspace.whole(larger), precise=shared.test.needs_coefficients, start=null.theta[0]
    )
    return shared.finish(
        Comparison(shared.test, Hypothesis(data, larger, terms), full=full, null=Solved(null))
    )


def _test_exit(shared: _Round, terms: list[ColumnName]) -> Result:
    full = None if shared.solution is None else Solved(shared.solution)
    return shared.finish(
        Comparison(shared.test, Hypothesis(shared.data, shared.model, terms), full=full)
    )


class TermTester:
    """Tests groups for entry or exit. A group that adds no rank gets the result None.

    Doubts about the odds are dropped for p-values below ``quiet_below``.
    """

    def __init__(
        self,
        test: ClassicalTest,
        data: RegressionData,
        groups: Groups,
        procedure: Procedure,
        plan: Plan,
        workers: Workers,
        quiet_below: float = 0.0,
    ) -> None:
        self._quiet_below = quiet_below
        self._classical, self._data, self._groups = test, data, groups
        self._procedure, self._plan, self._workers = procedure, plan, workers
        self._separating = test.unseen_separation(data, data.design.terms)
        self._current: tuple[list[int], Model, Fit] | None = None
        self._warned: dict[tuple[type[SMIWarning], str], dict[ColumnName, None]] = {}

    def entries(
        self, chosen: list[ColumnName], candidates: list[ColumnName], label: str
    ) -> dict[ColumnName, SMIResult | None]:
        return self._test(_test_entry, self._round(chosen, fitted=True), candidates, label)

    def exits(
        self, chosen: list[ColumnName], candidates: list[ColumnName], label: str
    ) -> dict[ColumnName, SMIResult | None]:
        return self._test(
            _test_exit,
            self._round(chosen, fitted=self._classical.fits_full_model),
            candidates,
            label,
        )

    @property
    def warnings(self) -> list[SMIWarning]:
        return [
            category(f"In the test of {listing(groups)}: {message}")
            for (category, message), groups in self._warned.items()
        ]

    def _round(self, chosen: Iterable[ColumnName], *, fitted: bool) -> _Round:
        data = self._data
        columns = data.model_columns(term for group in chosen for term in self._groups[group])
        if self._current is None or self._current[0] != columns:
            model = data.models.model(columns)
            self._current = (
                columns,
                model,
                Fit(model, Subspace.whole(model), precise=self._classical.needs_coefficients),
            )
        _, model, fit = self._current
        with naming_the_stack():
            stacks = stacks_to_compute(self._plan.stacks, varies=data.varies)
            solution = fit.solve(stacks) if fitted else None
        return _Round(
            self._classical, data, self._procedure, self._plan, model, solution, self._separating
        )

    def _test(
        self,
        func: Callable[[_Round, list[ColumnName]], Result],
        shared: _Round,
        candidates: list[ColumnName],
        label: str,
    ) -> dict[ColumnName, SMIResult | None]:
        results: list[Result] = self._workers.map(
            func, shared, [self._groups[g] for g in candidates], label
        )
        for group, (result, found) in zip(candidates, results, strict=True):
            doubts = result.warnings if result and result.pvalue >= self._quiet_below else ()
            for warning in (*found, *doubts):
                self._warned.setdefault((type(warning), str(warning)), {})[group] = None
        return {group: result for group, (result, _) in zip(candidates, results, strict=True)}

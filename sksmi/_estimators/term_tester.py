"""Tests of groups of terms against a current model, sharing that model's fit."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

from sksmi._core.procedure import Outcome, Procedure
from sksmi._core.rules import Plan
from sksmi._estimators.groups import Groups
from sksmi._glm.fit import Fit, Solved, lift
from sksmi._glm.model import Model
from sksmi._glm.newton import Solution
from sksmi._glm.subspace import Subspace
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi.devices._bound import stacks_to_compute
from sksmi.devices._comparison import Comparison, naming_the_stack
from sksmi.devices._problem import Problem
from sksmi.exceptions import SMIWarning

Result = tuple[Outcome | None, list[SMIWarning]]


@dataclass(frozen=True)
class _Round:
    """What the tests of one round share."""

    kind: str
    problem: Problem
    procedure: Procedure
    plan: Plan
    model: Model
    solution: Solution | None
    separating: set[int]

    def finish(self, bound: Comparison) -> Result:
        if bound.k == 0:
            return None, []
        bound.degenerate_columns = self.separating & set(self.problem.design.columns(bound.terms))
        outcome = self.procedure.run(self.plan, bound.statistics(self.plan.stacks), bound.k)
        return outcome, bound.warnings


def _test_entry(shared: _Round, terms: list[Hashable]) -> Result:
    assert shared.solution is not None
    problem = shared.problem
    larger = problem.regression.model(shared.model.columns + problem.design.columns(terms))
    null = lift(shared.solution, shared.model, larger)
    full = Fit(larger, Subspace.whole(larger), precise=shared.kind != "lr", start=null.theta[0])
    return shared.finish(
        Comparison(shared.kind, problem, larger, terms, full=full, null=Solved(null))
    )


def _test_exit(shared: _Round, terms: list[Hashable]) -> Result:
    full = None if shared.solution is None else Solved(shared.solution)
    return shared.finish(Comparison(shared.kind, shared.problem, shared.model, terms, full=full))


class TermTester:
    """Tests groups for entry or exit. A group that adds no rank gets the outcome None.

    Doubts about the odds are dropped for p-values below ``quiet_below``.
    """

    def __init__(
        self,
        kind: str,
        problem: Problem,
        groups: Groups,
        procedure: Procedure,
        plan: Plan,
        workers: Workers,
        quiet_below: float = 0.0,
    ) -> None:
        self._quiet_below = quiet_below
        self._kind, self._problem, self._groups = kind, problem, groups
        self._procedure, self._plan, self._workers = procedure, plan, workers
        self._separating = (
            problem.separating_columns(problem.design.terms) if kind == "score" else set()
        )
        self._current: tuple[list[int], Model, Fit] | None = None
        self._warned: dict[tuple[type[SMIWarning], str], dict[Hashable, None]] = {}

    def entries(
        self, chosen: list[Hashable], candidates: list[Hashable], label: str
    ) -> dict[Hashable, Outcome | None]:
        return self._test(_test_entry, self._round(chosen, fitted=True), candidates, label)

    def exits(
        self, chosen: list[Hashable], candidates: list[Hashable], label: str
    ) -> dict[Hashable, Outcome | None]:
        return self._test(
            _test_exit, self._round(chosen, fitted=self._kind != "score"), candidates, label
        )

    @property
    def warnings(self) -> list[SMIWarning]:
        return [
            category(f"In the test of {listing(groups)}: {message}")
            for (category, message), groups in self._warned.items()
        ]

    def _round(self, chosen: Iterable[Hashable], *, fitted: bool) -> _Round:
        problem = self._problem
        columns = problem.model_columns(term for group in chosen for term in self._groups[group])
        if self._current is None or self._current[0] != columns:
            model = problem.regression.model(columns)
            self._current = (
                columns,
                model,
                Fit(model, Subspace.whole(model), precise=self._kind != "lr"),
            )
        _, model, fit = self._current
        with naming_the_stack():
            stacks = stacks_to_compute(self._plan.stacks, varies=problem.varies)
            solution = fit.solve(stacks) if fitted else None
        return _Round(
            self._kind, problem, self._procedure, self._plan, model, solution, self._separating
        )

    def _test(
        self, func: Any, shared: _Round, candidates: list[Hashable], label: str
    ) -> dict[Hashable, Outcome | None]:
        results: list[Result] = self._workers.map(
            func, shared, [self._groups[g] for g in candidates], label
        )
        for group, (outcome, found) in zip(candidates, results, strict=True):
            doubts = outcome.warnings if outcome and outcome.pvalue >= self._quiet_below else ()
            for warning in (*found, *doubts):
                self._warned.setdefault((type(warning), str(warning)), {})[group] = None
        return {group: outcome for group, (outcome, _) in zip(candidates, results, strict=True)}

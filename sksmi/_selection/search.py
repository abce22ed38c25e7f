"""The stepwise search over groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sksmi._core.references import ShiftedF
from sksmi._core.result import SMIResult
from sksmi._regression.groups import Constraints
from sksmi._regression.term_tester import TermTester
from sksmi._selection.levels import Levels
from sksmi._typing import ColumnName

_HISTORY = {
    "step": int,
    "group": object,
    "k": int,
    "D": float,
    "pvalue": float,
    "log_pvalue": float,
    "action": object,
    "threshold": float,
}


class Search:
    """One search. It never returns to a set of groups that it has left, so it ends."""

    def __init__(
        self,
        tester: TermTester,
        constraints: Constraints,
        levels: Levels,
        limit: int,
    ) -> None:
        self._tester, self._constraints, self._limit = tester, constraints, limit
        self._levels = levels
        self.chosen = list(constraints.keep)
        self._visited: set[frozenset[ColumnName]] = set()
        self._rows: list[tuple[Any, ...]] = []
        self._step = 0

    @property
    def history(self) -> pd.DataFrame:
        table = pd.DataFrame(self._rows, columns=list(_HISTORY), dtype=object).astype(_HISTORY)
        return table if self._levels.controls_fdr else table.drop(columns="threshold")

    def run(self, direction: str) -> None:
        if direction == "backward":
            self.chosen += [group for group in self._constraints.groups if group not in self.chosen]
        else:
            while self._add():
                while direction == "both" and self._remove():
                    pass
        while direction == "backward" and self._remove():
            pass

    def _unvisited(self, groups: list[ColumnName]) -> list[ColumnName]:
        self._visited.add(frozenset(self.chosen))
        return [group for group in groups if frozenset(self.chosen) ^ {group} not in self._visited]

    def _add(self) -> bool:
        candidates = self._unvisited(self._constraints.may_enter(self.chosen))
        if not candidates or len(self.chosen) >= self._limit:
            return False
        tested = self._tester.entries(self.chosen, candidates, f"Step {self._step + 1}")
        results = {group: result for group, result in tested.items() if result is not None}
        if not results:
            return False
        best = _first_least({group: _rank(result) for group, result in results.items()})
        kept = len(self._constraints.keep)
        threshold = self._levels.to_enter(
            len(self.chosen) - kept + 1, len(self._constraints.groups) - kept
        )
        enters = results[best].log_pvalue < np.log(threshold)
        self._record(results, {best: "added"} if enters else {}, threshold)
        if enters:
            self.chosen.append(best)
        return enters

    def _remove(self) -> bool:
        candidates = self._unvisited(self._constraints.may_leave(self.chosen))
        if not candidates:
            return False
        results = self._tester.exits(self.chosen, candidates, f"Step {self._step + 1}")
        # Among ties the last column leaves, so that the first stays.
        worst = _first_least({g: -_rank(o) if o else -1.0 for g, o in reversed(results.items())})
        result = results[worst]
        leaves = (
            result is None
            or result.log_pvalue > np.log(self._levels.alpha_remove)
            or len(self.chosen) > self._limit
        )
        self._record(
            {g: o for g, o in results.items() if o or g == worst},
            {worst: "removed"} if leaves else {},
            self._levels.alpha_remove,
        )
        if leaves:
            self.chosen.remove(worst)
        return leaves

    def _record(
        self,
        results: Mapping[ColumnName, SMIResult | None],
        actions: dict[ColumnName, str],
        threshold: float,
    ) -> None:
        self._step += 1
        for group, o in results.items():
            result = (o.k, o.D, o.pvalue, o.log_pvalue) if o else (0, 0.0, 1.0, 0.0)
            self._rows.append((self._step, group, *result, actions.get(group, "none"), threshold))


def _rank(result: SMIResult) -> float:
    """Return the log p-value. Simulated p-values of zero are put in order by the χ² tail."""
    if np.isfinite(result.log_pvalue):
        return result.log_pvalue
    return ShiftedF(result.k).logsf(result.D) - 100


def _first_least(scores: dict[ColumnName, float]) -> ColumnName:
    """Return the first group whose score is the least, up to the solver's accuracy."""
    least = min(scores.values())
    return next(
        group for group, score in scores.items() if score <= least + 1e-7 * (1 + abs(least))
    )

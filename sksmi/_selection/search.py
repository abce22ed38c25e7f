"""The stepwise search over groups, and the ranking of the columns that it gives."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from sksmi._core.references import ShiftedF
from sksmi._core.result import SMIResult
from sksmi._parallel import advance_progress
from sksmi._regression.groups import Constraints, Groups
from sksmi._regression.term_tester import Results, TermTester, insignificant
from sksmi._selection.levels import SignificanceLevels
from sksmi._typing import Array, ColumnName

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
_OVERWHELMING = np.log(1e-6)
"""Below this, an adaptive p-value mostly measures m, through the denominator's df."""


class Search:
    """One search. It ends, since only the final pruning may return to a set that it has left."""

    def __init__(
        self, tester: TermTester, constraints: Constraints, levels: SignificanceLevels, limit: int
    ) -> None:
        self.tester = tester
        self.chosen = list(constraints.keep)
        self._constraints = constraints
        self._levels = levels
        self._limit = limit
        self._visited: set[frozenset[ColumnName]] = set()
        self._rows: list[tuple[object, ...]] = []
        self._step = 0

    @property
    def history(self) -> pd.DataFrame:
        """One row for each test."""
        table = pd.DataFrame(self._rows, columns=list(_HISTORY), dtype=object).astype(_HISTORY)
        return table if self._levels.controls_fdr else table.drop(columns="threshold")

    @property
    def entered(self) -> list[ColumnName]:
        """The chosen groups that have an order of entry."""
        return self._constraints.keep if self._levels.direction == "backward" else self.chosen

    def run(self) -> None:
        """Search, and leave the result in ``chosen``."""
        direction = self._levels.direction
        if direction == "backward":
            self.chosen += [group for group in self._constraints.groups if group not in self.chosen]
            while self._remove():
                pass
            return
        while self._add():
            while direction == "both" and self._remove():
                pass
        while self._levels.controls_fdr and self._prune():
            pass

    def _unvisited(self, groups: list[ColumnName]) -> list[ColumnName]:
        """Leave out the groups whose entry or exit would lead back to an earlier model."""
        current = frozenset(self.chosen)
        self._visited.add(current)
        changes = (current ^ earlier for earlier in self._visited)
        leading_back = {group for change in changes if len(change) == 1 for group in change}
        return [group for group in groups if group not in leading_back]

    def _add(self) -> bool:
        """Let the strongest significant candidate enter. Return False if there is none."""
        candidates = self._unvisited(self._constraints.may_enter(self.chosen))
        if not candidates or len(self.chosen) >= self._limit:
            return False
        tested = self.tester.entries(self.chosen, candidates, self._label)
        results = {group: result for group, result in tested.items() if result is not None}
        if not results:
            return False
        threshold = self._threshold(len(self.chosen) + 1)
        passing = {
            group: self._weakness(result)
            for group, result in results.items()
            if result.log_pvalue < np.log(threshold)
        }
        if not passing:
            self._record(results, {}, threshold)
            return False
        best = _first_least(passing)
        self._record(results, {best: "added"}, threshold)
        self.chosen.append(best)
        return True

    def _threshold(self, size: int) -> float:
        """Return the level for the last group to enter a model of ``size`` groups."""
        n_kept = len(self._constraints.keep)
        return self._levels.to_enter(size - n_kept, len(self._constraints.groups) - n_kept)

    def _remove(self) -> bool:
        """Remove the weakest group if it is not significant, or if there are too many."""
        candidates = self._unvisited(self._constraints.may_leave(self.chosen))
        if not candidates:
            return False
        results = self.tester.exits(self.chosen, candidates, self._label)
        if not results:  # then the fault lies with the model, and not with one of its groups
            raise self.tester.errors[candidates[0]]
        threshold = self._levels.alpha_remove
        leaving = list(insignificant(results, threshold))
        if not leaving and len(self.chosen) <= self._limit:
            self._record(results, {}, threshold)
            return False
        self._drop_weakest(leaving or list(results), results, threshold)
        return True

    def _prune(self) -> bool:
        """Remove a group that later ones made needless, such as an incomplete one's neighbour."""
        candidates = self._constraints.may_leave(self.chosen)
        if not candidates:
            return False
        threshold = self._threshold(len(self.chosen))
        results = self.tester.weak_exits(self.chosen, candidates, threshold, self._label)
        leaving = list(insignificant(results, threshold))
        if leaving:
            self._drop_weakest(leaving, results, threshold)
        return bool(leaving)

    @property
    def _label(self) -> str:
        return f"Step {self._step + 1}"

    def _drop_weakest(self, groups: list[ColumnName], results: Results, threshold: float) -> None:
        # Among ties the last column leaves, so that the first stays.
        worst = _first_least({group: -self._weakness(results[group]) for group in reversed(groups)})
        shown = {group: result for group, result in results.items() if result or group == worst}
        self._record(shown, {worst: "removed"}, threshold)
        self.chosen.remove(worst)

    def _record(
        self,
        results: Mapping[ColumnName, SMIResult | None],
        actions: dict[ColumnName, str],
        threshold: float,
    ) -> None:
        """Add a step to the history."""
        advance_progress(self._label)
        self._step += 1
        for group, result in results.items():
            numbers = (0, 0.0, 1.0, 0.0)
            if result is not None:
                numbers = (result.k, result.D, result.pvalue, result.log_pvalue)
            self._rows.append((self._step, group, *numbers, actions.get(group, "none"), threshold))

    def _weakness(self, result: SMIResult | None) -> float:
        """Return the log p-value, or the χ² tail where that puts the strongest in better order."""
        if result is None:
            return 1.0  # weaker than any test
        if self.tester.test.is_adaptive and result.log_pvalue < _OVERWHELMING:
            assert isinstance(result.reference, ShiftedF)
            return ShiftedF(result.reference.df1).logsf(result.D)
        if np.isfinite(result.log_pvalue):
            return result.log_pvalue
        return ShiftedF(result.k).logsf(result.D) - 100  # a simulated p-value of zero


def _first_least(scores: dict[ColumnName, float]) -> ColumnName:
    """Return the first group whose score is the least, up to the solver's accuracy."""
    least = min(scores.values())
    return next(
        group for group, score in scores.items() if score <= least + 1e-7 * (1 + abs(least))
    )


def rank_columns(
    names: Sequence[ColumnName],
    columns: Groups,
    entered: Sequence[ColumnName],
    chosen: Sequence[ColumnName],
    history: pd.DataFrame,
) -> Array:
    """Give each column the rank of the best group that has it among its ``columns``.

    The groups that ``entered`` come first, in order. Any others that were ``chosen``, as by a
    backward search, follow by their last p-value, and then the rest do. Ties share a rank.
    """
    last: Mapping[ColumnName, float] = dict(
        zip(history["group"].tolist(), history["log_pvalue"].tolist(), strict=True)
    )
    merits = {group: (2, last[group]) for group in last}
    merits |= {group: (1, last.get(group, -np.inf)) for group in chosen}
    merits |= {group: (0, float(place)) for place, group in enumerate(entered)}
    best = dict.fromkeys(names, (3, 0.0))
    for group, merit in merits.items():
        for name in filter(best.__contains__, columns[group]):
            best[name] = min(best[name], merit)
    ranks = {merit: rank for rank, merit in enumerate(sorted(set(best.values())), 1)}
    return np.array([ranks[merit] for merit in best.values()])

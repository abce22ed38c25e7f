"""Repeated measures in a long table: each visit is drawn as if the table were wide."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from sksmi._impute.columns.history import History, SharedHistory, WideHistory
from sksmi._impute.plan.coding import ScoredCoding
from sksmi._impute.plan.column import Cells, Part, Route, Scheme
from sksmi._impute.plan.target import Target
from sksmi._impute.plan.time import FEWEST_SEEN, Time
from sksmi._typing import Array

_ROWS_PER_FEATURE = 8
"""Other columns' histories are added, the most correlated first, while rows remain so plentiful."""
_SHARED_FEATURES, _MOST_SHARED = 14, 12
"""A shared model has so many features of each predictor's history, and so many histories."""
_NONE = np.empty(0, int)


class VisitParts:
    """Splits parts by visit, and gives each the values at its clusters' other visits.

    The rows after someone has left are drawn visit by visit, from the past and the complete
    columns. That is exact for dropout, and needs no mixing. Any other hole is drawn from both
    sides.
    """

    def __init__(
        self, scheme: Scheme, time: Time, gaps: Array, Z: Array, target: Target | None
    ) -> None:
        visits, self._is_wide = time.visits, time.is_wide
        self._scheme, self._visits, self._gaps, self._Z = scheme, visits, gaps, Z
        self._own = [j for j in scheme.order if scheme.plans[j].level is None]
        self._outcome = target.outcome if target else set()
        self._left = visits.trailing(gaps[self._own].min(axis=0, initial=True))
        if target and scheme.on(Route.MODEL) and target.y_column not in self._own:
            self._left[:] = False  # y is known in those rows, and must weigh their covariates
        self._group = visits.codes if self._is_wide else np.minimum(visits.before, 1)
        self._always_known = np.flatnonzero(~np.isnan(Z).any(axis=1))
        """The predictors whose later values bear even on the visits after someone has left."""
        if np.ptp(visits.clustering.sizes):  # then having later rows at all may tell who left
            self._always_known = np.intersect1d(self._always_known, scheme.slots_of(self._outcome))
        self._ranked: dict[int, tuple[Array, Array]] = {}

    def start(self, parts: Sequence[Part]) -> list[Part]:
        first = [part for part in parts if part.column not in self._own]
        return first + self._in_turn(parts, self._gaps[self._own].sum(axis=0) > 0)

    def closing(self, parts: Sequence[Part]) -> list[Part]:
        return self._in_turn(parts, self._left)

    def rounds(self, parts: Sequence[Part]) -> list[Part]:
        found, visits = [], self._visits
        # Neighbours are not drawn at once, since each predicts the other.
        stage = visits.codes if self._is_wide else visits.before % 2
        for part in parts:
            if part.column in self._own:
                for is_ahead in (True, False):
                    rows = ~self._left & ((visits.after > 0) == is_ahead)
                    found += [own for _, own in self._split(part, rows, stage, is_ahead=is_ahead)]
            elif self._is_wide and not part.is_under_model:
                slots = self._telling(part.column, len(visits.clustering.sizes))
                history = WideHistory(visits, 0, _NONE, slots)
                found.append(replace(part, key=(part.key, "visits"), history=history))
            else:
                found.append(part)
        return found

    def _in_turn(self, parts: Sequence[Part], rows: Array) -> list[Part]:
        """Return the parts that fill some rows in the order of time, from what is known."""
        stage = self._visits.codes if self._is_wide else self._visits.run_lengths(rows)
        staged = [
            pair
            for part in parts
            if part.column in self._own
            for pair in self._split(part, rows, stage, is_ahead=False)
        ]
        return [part for _, part in sorted(staged, key=lambda pair: pair[0])]

    def _split(
        self, part: Part, wanted: Array, stage: Array, *, is_ahead: bool
    ) -> Iterator[tuple[int, Part]]:
        rows = part.cells.rows[wanted[part.cells.rows]]
        for group in np.unique(self._group[rows]).tolist():
            learn = part.learn[self._group[part.learn] == group]
            followed = learn[self._visits.after[learn] > 0]
            learn = followed if is_ahead and len(followed) >= FEWEST_SEEN else learn
            learn = learn if self._is_wide or len(learn) >= FEWEST_SEEN else part.learn
            at_visit = self._Z[:, self._group == group][part.slots]
            model = replace(
                part,
                key=(part.key, part.absent, group, is_ahead),
                visit=(group, is_ahead),
                learn=learn,
                slots=part.slots[~np.all(at_visit == at_visit[:, :1], axis=1)],
                history=self._history(part, group, len(learn), is_ahead=is_ahead),
            )
            own = rows[self._group[rows] == group]
            for turn in np.unique(stage[own]).tolist():
                cells = own[stage[own] == turn]
                yield turn, replace(model, cells=Cells(cells, cells))

    def _history(self, part: Part, group: int, n: int, *, is_ahead: bool) -> History:
        scheme, j = self._scheme, part.column
        slots = self._telling(j, n)
        if part.absent:  # a tied column's other visits would hold this one where it is
            slots = np.setdiff1d(slots, scheme.slots_of(part.absent))
        ahead = slots if is_ahead else np.intersect1d(slots, self._always_known)
        if part.is_under_model:  # whose covariates come before y
            ahead = np.setdiff1d(ahead, scheme.slots_of(self._outcome))
        if self._is_wide:
            return WideHistory(self._visits, group, slots, ahead)
        return SharedHistory(self._visits, slots, ahead)

    def _telling(self, j: int, n: int) -> Array:
        """Return the predictors whose other visits a model of column j has, if it has n rows."""
        if j not in self._ranked:
            self._ranked[j] = self._rank(j)
        first, others = self._ranked[j]
        each = max(self._visits.count - 1, 1) if self._is_wide else _SHARED_FEATURES
        room = n // (_ROWS_PER_FEATURE * each) - len(first)
        return np.append(
            first, others[: max(room if self._is_wide else min(room, _MOST_SHARED), 0)]
        )

    def _rank(self, j: int) -> tuple[Array, Array]:
        """Return the histories that column j must have, and the others from the most useful."""
        scheme, plans = self._scheme, self._scheme.plans
        varying = [
            k for k in (j, *plans[j].predictors) if plans[k].level is None and not plans[k].sources
        ]
        first = scheme.slots_of(k for k in varying if k == j or k in self._outcome)
        others = np.setdiff1d(scheme.slots_of(varying), first)
        if isinstance(plans[j].coding, ScoredCoding):
            # Its values and their normal scores are nearly collinear, so both would extrapolate
            # wildly. If its logarithm is drawn, that follows the scores.
            values, scores = plans[j].slots
            is_logged = plans[j].is_multiplicative and plans[j].coding.method == "local"
            first = np.setdiff1d(first, values if is_logged else scores)
        others = np.array([slot for slot in others if not self._is_redundant(slot)], int)
        Z, own = np.nan_to_num(self._Z[others]), np.nan_to_num(self._Z[plans[j].slots])
        Z -= Z.mean(axis=1, keepdims=True)
        strength = np.abs(Z @ own.T).max(axis=1) / np.linalg.norm(Z, axis=1).clip(min=1e-9)
        # People may leave because of what was measured, so the incomplete columns come first.
        is_complete = ~np.isnan(self._Z[others]).any(axis=1)
        return first, others[np.lexsort((-strength, is_complete))]

    def _is_redundant(self, slot: int) -> bool:
        """Tell whether a predictor differs between clusters at one visit only, as a dummy of
        arm × visit does, or at none. A model of one visit learns nothing from its history."""
        if not self._is_wide or np.isnan(values := self._Z[slot]).any():
            return False
        codes = self._visits.codes
        some = np.empty(self._visits.count)
        some[codes] = values
        return len(np.unique(codes[values != some[codes]])) <= 1

"""Repeated measures in a long table: each visit is drawn as if the table were wide.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sksmi._impute.columns.history import History, SharedHistory, WideHistory
from sksmi._impute.encode.time import FEWEST_OBSERVED, Time
from sksmi._impute.plan.plan import Part, TableLayout, Units
from sksmi._impute.plan.predictors import PredictorCorrelations
from sksmi._typing import Array

_ROWS_PER_FEATURE = 8
"""Other columns' histories are added, the most useful first, while rows remain this plentiful."""
_SHARED_FEATURES = 14
_MOST_SHARED_HISTORIES = 12
"""A model that all visits share has this many features of each history, and this many histories."""


class VisitParts:
    """Splits parts by visit, and gives each the values at its clusters' other visits.

    The rows after dropout are drawn visit by visit, from the past and the complete columns. That
    is exact, and needs no mixing. Any other missing value is drawn from both sides.

    Parameters
    ----------
    Z : ndarray
        The predictors of all the columns, with NaN where they are missing.
    outcome : collection of int
        The columns that hold y.
    y_weighs_dropouts : bool
        Whether y is known after dropout, and must weigh the covariates that are drawn there.
    """

    def __init__(
        self,
        layout: TableLayout,
        time: Time,
        missing_mask: Array,
        Z: Array,
        outcome: Collection[int],
        *,
        y_weighs_dropouts: bool,
    ) -> None:
        visits = time.visits
        self._layout = layout
        self._visits = visits
        self._is_wide = time.is_wide
        self._Z = Z
        self._outcome = outcome
        self._correlations = PredictorCorrelations(Z, [column.slots for column in layout.columns])
        self._by_visit = [j for j in layout.drawn if layout.columns[j].level is None]
        self._is_incomplete: Array = np.asarray(missing_mask[self._by_visit].any(axis=0))
        is_empty = np.asarray(missing_mask[self._by_visit].all(axis=0))
        self._after_dropout = visits.trailing(is_empty) & (not y_weighs_dropouts)
        self._model_of_row = visits.codes if self._is_wide else np.minimum(visits.before, 1)
        self._known_ahead = np.flatnonzero(~np.isnan(Z).any(axis=1))
        """The slots whose later values bear even on the visits after dropout."""
        if np.ptp(visits.clustering.sizes):  # then having later rows at all may show who left
            self._known_ahead = np.intersect1d(self._known_ahead, layout.slots_of(outcome))

    def start(self, parts: Sequence[Part]) -> list[Part]:
        """Return the parts that start a chain: the clusters' own columns, and then each visit."""
        of_clusters = [part for part in parts if part.column not in self._by_visit]
        return of_clusters + self._in_time_order(parts, self._is_incomplete)

    def closing(self, parts: Sequence[Part]) -> list[Part]:
        """Return the parts that draw the visits after dropout."""
        return self._in_time_order(parts, self._after_dropout)

    def in_rounds(self, part: Part) -> Iterator[Part]:
        """Split a part of a round, but for the visits after dropout."""
        visits = self._visits
        if part.column in self._by_visit:
            # Neighbouring visits are not drawn at once, since each predicts the other.
            turns = visits.codes if self._is_wide else visits.before % 2
            for has_later in (True, False):
                is_wanted = ~self._after_dropout & ((visits.after > 0) == has_later)
                split = self._split(part, is_wanted, turns, has_later=has_later)
                yield from (piece for _, piece in split)
        elif self._is_wide and not part.is_compatible:
            slots = self._history_slots(part, len(visits.clustering.sizes))
            history = WideHistory(visits, 0, np.empty(0, int), slots)
            yield replace(part, key=(part.key, "visits"), history=history)
        else:
            yield part

    def _in_time_order(self, parts: Sequence[Part], is_wanted: Array) -> list[Part]:
        """Return the parts that fill some rows in the order of time, each from the past."""
        turns = self._visits.codes if self._is_wide else self._visits.run_lengths(is_wanted)
        pieces = [
            turn_and_piece
            for part in parts
            if part.column in self._by_visit
            for turn_and_piece in self._split(part, is_wanted, turns, has_later=False)
        ]
        return [piece for _, piece in sorted(pieces, key=lambda pair: pair[0])]

    def _split(
        self, part: Part, is_wanted: Array, turns: Array, *, has_later: bool
    ) -> Iterator[tuple[int, Part]]:
        """Yield a part's wanted rows in pieces, by their model and turn, each with its turn."""
        rows = part.units.rows[is_wanted[part.units.rows]]
        for model in np.unique(self._model_of_row[rows]).tolist():
            training_rows = self._training_rows(part, model, has_later=has_later)
            at_visit = self._Z[:, self._model_of_row == model][part.slots]
            is_constant = np.all(at_visit == at_visit[:, :1], axis=1)
            piece = replace(
                part,
                key=(part.key, part.absent, model, has_later),
                visit=(model, has_later),
                training_rows=training_rows,
                slots=part.slots[~is_constant],
                history=self._history(part, model, len(training_rows), has_later=has_later),
            )
            model_rows = rows[self._model_of_row[rows] == model]
            for turn in np.unique(turns[model_rows]).tolist():
                turn_rows = model_rows[turns[model_rows] == turn]
                yield turn, replace(piece, units=Units(turn_rows, turn_rows))

    def _training_rows(self, part: Part, model: int, *, has_later: bool) -> Array:
        """Return the part's training rows that are most like those drawn, if there are enough."""
        rows = part.training_rows[self._model_of_row[part.training_rows] == model]
        followed = rows[self._visits.after[rows] > 0]
        if has_later and len(followed) >= FEWEST_OBSERVED:
            return followed
        return rows if self._is_wide or len(rows) >= FEWEST_OBSERVED else part.training_rows

    def _history(self, part: Part, model: int, n_rows: int, *, has_later: bool) -> History:
        layout = self._layout
        # The other visits of a collinear column would hold this one where it is.
        behind = np.setdiff1d(self._history_slots(part, n_rows), layout.slots_of(part.absent))
        ahead = behind if has_later else np.intersect1d(behind, self._known_ahead)
        if part.is_compatible:  # whose covariates come before y
            ahead = np.setdiff1d(ahead, layout.slots_of(self._outcome))
        if self._is_wide:
            return WideHistory(self._visits, model, behind, ahead)
        return SharedHistory(self._visits, behind, ahead)

    def _history_slots(self, part: Part, n_rows: int) -> Array:
        """Return the predictors whose other visits a part's model has, if it has ``n_rows``.

        Those are the column itself and y, and as many other columns as the rows allow.
        """
        columns = self._layout.columns
        j = part.column
        varying = [k for k in columns[j].predictors if self._has_a_history(k)]
        required = [k for k in varying if k in self._outcome]
        required += [j] if columns[j].level is None else []
        n_features = max(self._visits.count - 1, 1) if self._is_wide else _SHARED_FEATURES
        room = n_rows // (_ROWS_PER_FEATURE * n_features) - len(self._layout.slots_of(required))
        room = max(room if self._is_wide else min(room, _MOST_SHARED_HISTORIES), 0)
        others = [k for k in varying if k not in required]
        chosen = self._correlations.most_useful([j], others, room)
        slots = np.append(self._layout.slots_of(required), self._layout.slots_of(chosen)[:room])
        if not columns[j].coding.n_levels:
            # A skewed number's two scales are nearly collinear, and would extrapolate wildly.
            other_scale = np.delete(columns[j].slots, int(part.is_transformed))
            slots = np.setdiff1d(slots, other_scale)
        return slots

    def _has_a_history(self, k: int) -> bool:
        """False for a column of the clusters, a derived one, or one whose history says nothing.

        That is so if it differs between clusters at one visit at most, as a dummy of arm × visit.
        """
        column = self._layout.columns[k]
        if column.level is not None or column.sources is not None:
            return False
        Z = self._Z[column.slots]
        codes = self._visits.codes
        one_row_of_each_visit = np.unique(codes, return_index=True)[1]
        differs = np.any(Z[:, one_row_of_each_visit[codes]] != Z, axis=0)
        return not self._is_wide or len(np.unique(codes[differs])) > 1

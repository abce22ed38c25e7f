"""One copy as it is being filled. `put` is the only way in, so that nothing is ever stale."""

from collections.abc import Mapping

import numpy as np

from sksmi._impute.plan.column import Part, Scheme
from sksmi._impute.plan.table import Incomplete
from sksmi._impute.plan.target import Target
from sksmi._typing import Array


class State:
    """The values of all columns, their predictors, and the design of the analysis model.

    Derived columns and the design are brought up to date when they are next read. A complete
    ``matrix`` needs no ``table``.
    """

    def __init__(
        self,
        scheme: Scheme,
        matrix: Array,
        Z: Array,
        table: Incomplete | None = None,
        target: Target | None = None,
    ) -> None:
        self.scheme, self.table, self.target = scheme, table, target
        self._matrix, self._Z = matrix.copy(), Z.copy()
        self._design = np.empty((0, 0)) if target is None else target.design.copy()
        self._stale_derived = [k for k in scheme.derived if np.isnan(matrix[k]).any()]
        self._derived, self._moved = self._stale_derived, set(target.incomplete if target else ())
        self.chances: dict[int, Array] = {}
        """For each two-valued column, every row's probability of the second value when drawn."""

    def put(self, values: Mapping[int, Array], rows: Array) -> None:
        for j, own in values.items():
            self._write(j, rows, own)
            if any(j in self.scheme.plans[k].sources for k in self._derived):
                self._stale_derived = self._derived

    def _write(self, j: int, rows: Array, values: Array) -> None:
        plan = self.scheme.plans[j]
        self._matrix[j, rows] = values
        self._Z[plan.slots[0] : plan.slots[-1] + 1, rows] = plan.coding.predictors(values)
        self._moved.add(j)

    def _settle(self) -> None:
        if self._stale_derived:
            assert self.table is not None
            variables = self.table.with_derived(self._matrix)[1]
            for k in self._stale_derived:
                rows, coding = self.table.gap_rows[k], self.scheme.plans[k].coding
                self._write(k, rows, coding.encode(variables, quiet=True)[rows])
            self._stale_derived = []

    def drawn(self, j: int) -> Array:
        """Return a column that is not derived."""
        return self._matrix[j]

    @property
    def matrix(self) -> Array:
        self._settle()
        return self._matrix

    @property
    def Z(self) -> Array:
        self._settle()
        return self._Z

    @property
    def design(self) -> Array:
        """The analysis model's columns. A term that is outside its domain is not finite."""
        target, table, matrix = self.target, self.table, self.matrix
        assert target is not None and table is not None
        if moved := self._moved.intersection(target.incomplete):
            rows = np.flatnonzero(table.gaps[list(moved)].any(axis=0))
            which, values = target.columns(matrix, {j: matrix[j, rows][None] for j in moved}, rows)
            self._design[which[:, None], rows] = values[:, 0]
        self._moved = set()
        return self._design

    def predictors(self, part: Part, rows: Array) -> Array:
        """Return all that a part's model sees of some rows, but for random intercepts."""
        Z = (
            self._Z
            if self._stale_derived and set(self._derived).isdisjoint(part.predictors)
            else self.Z
        )
        is_pooled = bool(part.averaged_in or part.intercepts)
        is_all = is_pooled or len(rows) == Z.shape[1]
        at = slice(None) if is_all else rows
        if is_all or 2 * len(part.slots) < len(Z):
            own = Z.take(part.slots, axis=0)
            blocks = [own if is_all else own.take(rows, axis=1)]
        else:
            blocks = [Z.take(rows, axis=1).take(part.slots, axis=0)]
        for k in part.logs:
            origin, least = self.scheme.plans[k].log_scale or (0, 0)
            blocks.append(np.log(np.abs(self._matrix[k, at] - origin).clip(min=least))[None])
        if part.terms is not None:
            blocks.append(np.nan_to_num(self.design[part.terms][:, at], posinf=0, neginf=0))
        if is_pooled:
            own, level = np.vstack(blocks), part.averaged_in
            own = own if part.history is None else np.nan_to_num(own)
            blocks = [level.means(own)[:, level.codes[rows]] if level else own.take(rows, axis=1)]
            blocks += [each.means(own[used])[:, each.codes[rows]] for each, used in part.intercepts]
        if part.history is not None:  # when a chain starts, later visits may still have holes
            found = np.vstack([*blocks, part.history.features(Z, rows)])
            found[np.isnan(found)] = 0
            return found
        return blocks[0] if len(blocks) == 1 else np.vstack(blocks)

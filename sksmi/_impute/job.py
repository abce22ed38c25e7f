"""What the chains of a fit share, and what follows from the plans for all of them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._impute.evidence.helpers import HelperSlots
from sksmi._impute.plan.column import Part, Route, Scheme
from sksmi._impute.plan.table import Incomplete
from sksmi._impute.plan.target import Target
from sksmi._typing import Array

_GAPS_PER_FIT, _LONGEST_KEPT = 0.2, 10
"""A column with few gaps feeds little back into its own model. So the model is kept until the
cells drawn from it amount to this share of the rows, or for so many rounds."""
_TURNS_IF_LOOSE, _MOSTLY_MISSING = 3, 0.55
"""A loose column settles at once, unless it is mostly missing. It takes only so many turns."""
_COMPLETE_ROWS_PER_COEFFICIENT = 20
"""The first fit of the analysis model takes only the complete rows, if there are so many."""


@dataclass(frozen=True)
class Job:
    """What the chains of a fit share."""

    table: Incomplete
    matrix: Array
    """The table's, in which a hole that its cluster's other rows tell is filled."""
    scheme: Scheme
    rounds: int
    target: Target | None = None
    checked: tuple[Part, ...] = ()
    """In a pilot: the parts whose balance is checked at the end."""

    @cached_property
    def Z(self) -> Array:
        return self.scheme.code(self.matrix)

    @cached_property
    def filled(self) -> list[int]:
        """The columns that have holes and are not derived."""
        gapped = np.flatnonzero(self.table.gaps.any(axis=1)).tolist()
        return [j for j in gapped if j not in self.scheme.derived]

    @cached_property
    def under_model(self) -> list[int]:
        return self.scheme.on(Route.MODEL)

    @cached_property
    def every_sweep(self) -> set[int]:
        """The columns under the model, and those that must follow each of their draws."""
        plans = self.scheme.plans
        return {k for j in self.under_model for k in (j, *plans[j].waits_for)}

    @cached_property
    def keeps(self) -> Array:
        """For how many rounds each column's model serves. The last round always draws a new one."""
        shares = self.table.gaps.mean(axis=1).clip(min=1e-9)
        return (_GAPS_PER_FIT / shares).clip(1, _LONGEST_KEPT).astype(int)

    @cached_property
    def rests(self) -> Array:
        """Every how many rounds each column is drawn. The last round draws them all."""
        plans = self.scheme.plans
        tied = {k for j, own in enumerate(plans) for later in own.waits_for for k in (j, later)}
        is_loose = [own.is_loose and not own.odds and j not in tied for j, own in enumerate(plans)]
        is_resting = np.logical_and(is_loose, self.table.gaps.mean(axis=1) < _MOSTLY_MISSING)
        rest = math.ceil(self.rounds / _TURNS_IF_LOOSE) if self.rounds > 2 * _TURNS_IF_LOOSE else 1
        return np.where(is_resting, 1 if self.scheme.levels else rest, 1)

    @cached_property
    def informed(self) -> Array:
        """The rows whose y bears on their covariates. A missing one does only through helpers."""
        assert self.target is not None
        plan, holes = self.scheme.plans[self.target.y_column], self.table.gaps[self.target.y_column]
        return ~holes | (plan.route is not Route.MODEL or any(part.helpers for part in plan.parts))

    @cached_property
    def first_rows(self) -> Array:
        """Those of the first fit. Complete rows start it nearer than the linear chain's draws."""
        assert self.target is not None
        likelihood, complete = (
            self.target.likelihood,
            self.table.gaps[self.under_model].sum(axis=0) == 0,
        )
        needed = _COMPLETE_ROWS_PER_COEFFICIENT * len(self.target.design) * likelihood.n_predictors
        return complete | (complete.sum() < needed or likelihood.has_baseline)

    @cached_property
    def helper_slots(self) -> HelperSlots:
        assert self.target is not None
        return HelperSlots.of(self.scheme, self.target, self.matrix)

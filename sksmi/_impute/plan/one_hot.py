"""Columns of zeros and ones that stand for one category, and so must be drawn as one."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._data.variable import Variable
from sksmi._impute.plan.coding import CATEGORICAL, Coding, LabelCoding
from sksmi._typing import Array, ColumnName

_BY_CHANCE = 1e-4
"""Columns that are not neighbours form a block if chance would so rarely keep their ones apart."""
_FEWEST_ROWS = 10
"""A block is learnt from the rows in which all its columns are seen."""


@dataclass(frozen=True)
class OneHotCoding(Coding):
    """The level is the member that is 1, or, if the block allows it, a last one for none."""

    members: tuple[LabelCoding, ...]
    allows_none: bool
    method = CATEGORICAL

    @property
    def name(self) -> ColumnName:  # type: ignore[override]
        return self.members[0].name

    @property
    def columns(self) -> tuple[int, ...]:  # type: ignore[override]
        return tuple(member.columns[0] for member in self.members)

    @property
    def n_levels(self) -> int:
        return len(self.members) + self.allows_none

    def _flags(self, variables: Sequence[Variable], *, quiet: bool = True) -> Array:
        return np.array([member.encode(variables, quiet=quiet) for member in self.members])

    def encode(self, variables: Sequence[Variable], *, quiet: bool = False) -> Array:
        flags = self._flags(variables, quiet=quiet)
        codes = np.where((flags > 0.5).any(axis=0), flags.argmax(axis=0), self.n_levels - 1)
        return np.where(np.isnan(flags).any(axis=0), np.nan, codes)

    def allowed(self, variables: Sequence[Variable]) -> Array:
        flags = self._flags(variables)
        known = (flags > 0.5).any(axis=0)
        allowed = np.where(known, flags > 0.5, np.isnan(flags))
        allowed = np.vstack([allowed, ~known]) if self.allows_none else allowed
        return allowed | ~np.isnan(flags).any(axis=0)  # a check draws the complete rows anew

    def complete(self, variables: Sequence[Variable], rows: Array, draws: Array) -> list[Variable]:
        completed = []
        for level, (member, flags) in enumerate(
            zip(self.members, self._flags(variables), strict=True)
        ):
            own = np.isnan(flags[rows])
            if own.any():
                completed += member.complete(variables, rows[own], draws[:, own] == level)
            else:
                completed.append(variables[member.columns[0]].repeated(len(draws)))
        return completed

    def means(self, draws: Array) -> list[float]:
        return [float(np.mean(draws == level)) for level in range(len(self.members))]


class _Block:
    def __init__(self, coding: LabelCoding, flags: Array) -> None:
        self.members, self.ones, self.seen = [coding], flags == 1, ~np.isnan(flags)

    def takes(self, coding: LabelCoding, flags: Array) -> bool:
        ones, seen = flags == 1, self.seen & ~np.isnan(flags)
        if np.any(self.ones & ones) or seen.sum() < _FEWEST_ROWS:
            return False
        chance = (1 - self.ones[seen].mean()) ** ones[seen].sum()
        return coding.columns[0] == self.members[-1].columns[0] + 1 or chance < _BY_CHANCE

    def add(self, coding: LabelCoding, flags: Array) -> None:
        self.members.append(coding)
        self.ones, self.seen = self.ones | (flags == 1), self.seen & ~np.isnan(flags)

    def codings(self) -> Sequence[Coding]:
        """Return one coding, or the members' own if their ones could lie apart by accident."""
        shares = self.ones[self.seen].mean()
        # Independent columns would meet in about this many rows.
        meetings = self.seen.sum() * shares**2 * (1 - 1 / len(self.members)) / 2
        if len(self.members) == 1 or meetings < 1:
            return self.members
        return [OneHotCoding(tuple(self.members), allows_none=bool(shares < 1))]


def merge_one_hot(
    codings: Sequence[Coding], variables: Sequence[Variable], spare: Collection[int]
) -> list[Coding]:
    """Join columns of which at most one is 1 in any row, leaving alone those in ``spare``."""
    merged: list[Coding] = []
    blocks: list[_Block] = []
    for coding in codings:
        is_flag = isinstance(coding, LabelCoding) and coding.levels.tolist() == [0, 1]
        if not is_flag or coding.columns[0] in spare:
            merged.append(coding)
            continue
        assert isinstance(coding, LabelCoding)
        flags = coding.encode(variables)
        if block := next((block for block in reversed(blocks) if block.takes(coding, flags)), None):
            block.add(coding, flags)
        else:
            blocks.append(_Block(coding, flags))
    merged += [coding for block in blocks for coding in block.codings()]
    return sorted(merged, key=lambda coding: coding.columns[0])

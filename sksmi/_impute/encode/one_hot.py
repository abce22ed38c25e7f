"""Columns of zeros and ones that stand for one category, and so must be drawn as one."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from sksmi._data.variable import Variable
from sksmi._impute.encode.coding import CATEGORICAL, Coding, LabelCoding
from sksmi._typing import Array, ColumnName

_BY_CHANCE = 1e-4
"""Columns that are missing in different rows form a block only if chance would this rarely keep
their ones apart."""


@dataclass(frozen=True)
class OneHotCoding(Coding):
    """The level is the member that is 1, or, if the block allows it, a last one for none."""

    members: tuple[LabelCoding, ...]
    allows_none: bool
    method = CATEGORICAL
    reason = "it is one of a block of one-hot columns"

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
            is_missing = np.isnan(flags[rows])
            if is_missing.any():
                completed += member.complete(
                    variables, rows[is_missing], draws[:, is_missing] == level
                )
            else:
                completed.append(variables[member.columns[0]].repeated(len(draws)))
        return completed

    def means(self, draws: Array) -> list[float]:
        return [float(np.mean(draws == level)) for level in range(len(self.members))]


class _Block:
    """Columns of zeros and ones, of which no two are 1 in the same row."""

    def __init__(self, coding: LabelCoding, flags: Array) -> None:
        self.members = [coding]
        self.has_one = flags == 1
        self.is_observed = ~np.isnan(flags)
        """The rows in which all the members are."""

    def takes(self, flags: Array) -> bool:
        is_observed = ~np.isnan(flags)
        if np.any(self.has_one & (flags == 1)):
            return False
        both = self.is_observed & is_observed
        share_without_one = 1 - self.has_one[both].sum() / max(both.sum(), 1)
        chance = share_without_one ** flags[both].sum()
        return np.array_equal(is_observed, self.is_observed) or chance < _BY_CHANCE

    def add(self, coding: LabelCoding, flags: Array) -> None:
        self.members.append(coding)
        self.has_one |= flags == 1
        self.is_observed &= ~np.isnan(flags)

    def codings(self) -> Sequence[Coding]:
        """Return one coding; or the members' own, if independent columns would hardly ever meet."""
        share = self.has_one[self.is_observed].mean()
        expected_meetings = self.is_observed.sum() * share**2 * (1 - 1 / len(self.members)) / 2
        if expected_meetings < 1:
            return self.members
        members = sorted(self.members, key=lambda member: member.columns)
        return [OneHotCoding(tuple(members), allows_none=bool(share < 1))]


def merge_one_hot(
    codings: Sequence[Coding], variables: Sequence[Variable], separate: Collection[ColumnName]
) -> list[Coding]:
    """Join columns of which at most one is 1 in any row, but for those named in ``separate``.

    The commonest come first, so that the order of the columns does not matter.
    """
    merged: list[Coding] = []
    candidates = []
    for coding in codings:
        is_separate = coding.name in separate
        if isinstance(coding, LabelCoding) and coding.levels.tolist() == [0, 1] and not is_separate:
            candidates.append((coding, coding.encode(variables)))
        else:
            merged.append(coding)
    candidates.sort(key=lambda pair: (-np.nansum(pair[1]), str(pair[0].name)))
    blocks: list[_Block] = []
    for coding, flags in candidates:
        if block := next((block for block in blocks if block.takes(flags)), None):
            block.add(coding, flags)
        else:
            blocks.append(_Block(coding, flags))
    merged += [coding for block in blocks for coding in block.codings()]
    return sorted(merged, key=lambda coding: coding.columns[0])

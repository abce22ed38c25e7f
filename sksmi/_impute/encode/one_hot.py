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
    """A block of 0/1 columns, coded by the position of the member that is 1.

    If it ``allows_none``, as after dropping a reference level, a last level stands for all zeros.
    """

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
        """Return the members' zeros, ones and NaN: shape (members, rows)."""
        return np.array([member.encode(variables, quiet=quiet) for member in self.members])

    def encode(self, variables: Sequence[Variable], *, quiet: bool = False) -> Array:
        flags = self._flags(variables, quiet=quiet)
        codes = np.where((flags > 0.5).any(axis=0), flags.argmax(axis=0), self.n_levels - 1)
        return np.where(np.isnan(flags).any(axis=0), np.nan, codes)

    def allowed(self, variables: Sequence[Variable]) -> Array:
        """Return a mask (levels, rows) of the levels that agree with a row's observed members.

        Complete rows may take any level, since the check of balance draws them anew.
        """
        flags = self._flags(variables)
        is_one = flags > 0.5
        is_missing = np.isnan(flags)
        has_one = is_one.any(axis=0)
        allowed = np.where(has_one, is_one, is_missing)
        if self.allows_none:
            allowed = np.vstack([allowed, ~has_one])
        return allowed | ~is_missing.any(axis=0)

    def complete(self, variables: Sequence[Variable], rows: Array, draws: Array) -> list[Variable]:
        """Return the members, each filled with 1 where its level was drawn and otherwise 0."""
        flags = self._flags(variables)
        completed = []
        for level, member in enumerate(self.members):
            is_missing = np.isnan(flags[level, rows])
            if is_missing.any():
                member_draws = draws[:, is_missing] == level
                completed += member.complete(variables, rows[is_missing], member_draws)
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
        """A mask of the rows in which all the members are observed."""

    def accepts(self, flags: Array) -> bool:
        """True if a column's ones never meet the block's, and there is reason to think it a member.

        Either it is missing in the same rows, or an independent column would hardly ever have all
        its ones in rows where the block has none.
        """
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
        """Return one coding for the block, or the members' if their ones are too rare to judge.

        If k independent columns together have ones in a share s of n rows, then about
        n s² (1 - 1 / k) / 2 rows are expected to have two.
        """
        share = self.has_one[self.is_observed].mean()
        expected_meetings = self.is_observed.sum() * share**2 * (1 - 1 / len(self.members)) / 2
        if expected_meetings < 1:
            return self.members
        members = sorted(self.members, key=lambda member: member.columns)
        return [OneHotCoding(tuple(members), allows_none=bool(share < 1))]


def merge_one_hot(
    codings: Sequence[Coding], variables: Sequence[Variable], separate: Collection[ColumnName]
) -> list[Coding]:
    """Join 0/1 columns of which at most one is 1 in any row, but for those named in ``separate``.

    Each joins the first block that accepts it. They are taken from the most ones to the fewest, so
    that their order in the table does not matter.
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
        if block := next((block for block in blocks if block.accepts(flags)), None):
            block.add(coding, flags)
        else:
            blocks.append(_Block(coding, flags))
    merged += [coding for block in blocks for coding in block.codings()]
    return sorted(merged, key=lambda coding: coding.columns[0])

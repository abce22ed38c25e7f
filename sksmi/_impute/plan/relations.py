"""Which columns predict each other, and which are too closely tied to be drawn one by one.

Where strongly related columns are missing in the same row, each only reproduces what the others
were, and the chain stands still. Such columns form a block. In those rows each member is drawn
without the later ones that are missing too, which is a joint draw, valid at any correlation.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from sksmi._typing import Array

_TIED = 0.2
"""A column is tied if others that go missing with it leave less than this share of its variance.
Looser relations mix by themselves within a few rounds."""
_TIED_LABEL = 0.65
"""The same for a category. One that is cut from a number still leaves a line a third or more."""
_LOOSE = 0.7
"""A column is loose if they leave more than this share. Their draws then hardly move its model."""
_RIGID = 0.05
"""Below this share the chain hardly moves at all, which justifies more models."""
_MODELS_IF_TIED, _MODELS_IF_RIGID = 4, 16
"""The most models for each member of a block: every pattern of gaps takes its own."""
_PARTNER = 0.3
"""A partner's partial correlation is at least this share of the largest."""
_RIDGE = 1e-6
_USEFUL = 4
"""A predictor is worth a place if the square of its t statistic is above this."""


class PredictorCorrelations:
    """Those of the predictors; ``slots[j]`` are the predictors that column j gives."""

    def __init__(self, Z: Array, slots: Sequence[Array]) -> None:
        """Missing cells count as their column's mean."""
        seen = ~np.isnan(Z)
        Z = np.where(seen, Z, 0)
        Z -= Z.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
        Z *= seen
        lengths = np.linalg.norm(Z, axis=1, keepdims=True)
        Z /= np.where(lengths > 0, lengths, 1)
        self.matrix, self.slots, self.n = Z @ Z.T, slots, Z.shape[1]
        np.fill_diagonal(self.matrix, 1 + _RIDGE)
        self.owner = np.repeat(np.arange(len(slots)), [len(own) for own in slots])

    def _slots(self, columns: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.slots[j] for j in columns)])

    def most_useful(
        self, j: int, candidates: Array, forced: Sequence[int], limit: int
    ) -> list[int]:
        """Choose predictors of column j: half by correlation, and the rest by what they add.

        The first half stays useful when a near copy of j is missing too. ``candidates`` is a mask.
        """
        R, own = self.matrix, self.slots[j]
        cross, variance = R[own].copy(), np.diag(R).copy()
        basis, used = np.empty_like(R), count()

        def partial_out(column: int) -> None:
            for slot in self.slots[column]:
                if variance[slot] > 100 * _RIDGE:
                    earlier = basis[: next(used)]
                    direction = (R[slot] - earlier[:, slot] @ earlier) / np.sqrt(variance[slot])
                    basis[len(earlier)] = direction
                    cross[:] -= direction[own, None] * direction
                    variance[:] = np.maximum(variance - direction**2, _RIDGE)

        def strength() -> Array:
            return np.max(cross**2 / np.outer(variance[own], variance), axis=0) * self.n

        marginal, free = strength(), candidates[self.owner]
        for column in forced:
            partial_out(column)
        chosen: list[int] = []
        while len(chosen) < limit:
            scores = marginal * free
            if len(chosen) >= limit // 2 or scores.max() < _USEFUL:
                scores = strength() * free
            if scores.max() < _USEFUL:
                break
            chosen.append(int(self.owner[scores.argmax()]))
            free[self.slots[chosen[-1]]] = False
            partial_out(chosen[-1])
        return chosen

    def tie(self, j: int, fixed: Sequence[int], moving: Sequence[int]) -> tuple[float, list[int]]:
        """Return the share of j's variance, given ``fixed``, that ``moving`` leave.

        With it come the partners: those among ``moving`` that explain most.
        """
        given, others = self._slots(fixed), self._slots(moving)
        spare = self.n - 1 - len(given) - len(others)
        if not len(others) or spare <= 1:
            return 1.0, []
        R, k = self.matrix, len(others)
        rest = np.append(others, self.slots[j])
        cross = R[np.ix_(given, rest)]
        left = R[np.ix_(rest, rest)] - cross.T @ np.linalg.solve(R[np.ix_(given, given)], cross)
        precision = np.linalg.inv(left[:k, :k])
        slopes, before = precision @ left[:k, k:], left.diagonal()[k:]
        after = np.maximum(before - np.sum(slopes * left[:k, k:], axis=0), _RIDGE)
        shares = after / before * (spare + k) / spare
        best = shares.argmin()
        if shares[best] >= 1:
            return 1.0, []
        slopes = slopes[:, best]
        partial = np.abs(slopes) / np.sqrt(after[best] * precision.diagonal() + slopes**2)
        return shares[best], self.owner[others[partial >= _PARTNER * partial.max()]].tolist()


@dataclass
class TiedBlock:
    members: set[int]
    late: list[int] = field(default_factory=list)
    """The members that the others explain, and that are left out where they are missing."""
    budget: int = _MODELS_IF_TIED

    def in_order(self, rank: Mapping[int, int]) -> list[int]:
        return sorted(self.members - set(self.late), key=rank.__getitem__) + self.late

    def waits_for(self, rank: Mapping[int, int]) -> dict[int, list[int]]:
        """Return the late members that come after each member."""
        order = self.in_order(rank)
        return {j: [k for k in order[i + 1 :] if k in self.late] for i, j in enumerate(order)}

    def is_affordable(self, rank: Mapping[int, int], gaps: Array | None) -> bool:
        models = sum(
            2 ** len(later)
            if gaps is None
            else len({row.tobytes() for row in gaps[later][:, gaps[j]].T})
            for j, later in self.waits_for(rank).items()
        )
        return models <= self.budget * (len(self.members) + 2)


def find_blocks(
    correlations: PredictorCorrelations,
    order: list[int],
    predictors: Mapping[int, list[int]],
    gaps: Array | None,
    labels: Collection[int],
) -> tuple[list[TiedBlock], list[int]]:
    """Group the columns of ``order``, and return the loose ones too.

    Without ``gaps``, any of them may be missing together.
    """
    rank = {j: position for position, j in enumerate(order)}
    late: set[int] = set()

    def tie(j: int) -> tuple[float, list[int]]:
        active = [k for k in predictors[j] if k not in late]
        moving = [k for k in active if k in rank and (gaps is None or (gaps[k] & gaps[j]).any())]
        return correlations.tie(j, [k for k in active if k not in moving], moving)

    shares = {j: tie(j)[0] for j in order}
    limit = {j: _TIED_LABEL if j in labels else _TIED for j in order}
    block_of = {j: TiedBlock({j}) for j in order}
    # The most rigid ties come first, and among those the column that is missing most often.
    for j in sorted(
        (j for j in order if shares[j] < limit[j]), key=lambda j: (shares[j] > _RIGID, -rank[j])
    ):
        share, partners = tie(j)
        if share >= limit[j]:
            continue
        parts = list({id(block_of[k]): block_of[k] for k in (j, *partners)}.values())
        merged = TiedBlock(
            set().union(*(part.members for part in parts)),
            [j, *(k for part in parts for k in part.late)],
            _MODELS_IF_RIGID if share < _RIGID else _MODELS_IF_TIED,
        )
        if merged.is_affordable(rank, gaps):
            late.add(j)
            block_of.update(dict.fromkeys(merged.members, merged))
    blocks = list({id(block): block for block in block_of.values()}.values())
    # Two members are tied too in rows where a late one is seen, so leave out all that we can.
    whole = [TiedBlock(block.members, block.in_order(rank), block.budget) for block in blocks]
    pairs = zip(whole, blocks, strict=True)
    blocks = [new if new.is_affordable(rank, gaps) else old for new, old in pairs]
    return blocks, [j for j in order if shares[j] > _LOOSE]

"""Block updates: columns that must be drawn jointly where they are missing together.

Where collinear columns are missing in the same row, each only reproduces what the others were,
and the chain stands still. In such rows, each member of a block is drawn without the later members
that are missing too. That is a joint draw, and valid at any correlation.

A *slot* is the position of one coded predictor, such as a dummy (`plan.py`).
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from sksmi._impute.demands import can_bias
from sksmi._impute.plan.plan import Schedule, TableLayout
from sksmi._impute.plan.predictors import RIDGE, PredictorCorrelations
from sksmi._typing import Array

Pair = tuple[int, int]

_COLLINEAR_NUMBER = 0.2
"""A number is collinear if the columns that are missing with it leave under this share of its
variance. Looser relations mix by themselves within a few rounds."""
_COLLINEAR_CATEGORY = 0.65
"""The same for a category. A line leaves a third or more even of one that is cut from a number."""
_PARTNER = 0.3
"""A partner's partial correlation is at least this share of the largest."""
_MOST_PATTERNS = 32
"""Each pattern of missing values in a block takes a model, so a column has at most this many."""


def missing_together(layout: TableLayout, missing_mask: Array) -> dict[int, list[int]]:
    """Return the predictors that are missing with each drawn column in enough rows to matter."""
    together = {}
    for j in layout.drawn:
        predictors = np.array(layout.columns[j].predictors, dtype=int)
        counts = np.count_nonzero(missing_mask[predictors] & missing_mask[j], axis=1)
        often = predictors[can_bias(counts, missing_mask.shape[1])].tolist()
        together[j] = [k for k in often if k not in layout.derived]
    return together


def collinear_blocks(
    layout: TableLayout, completed: Array, together: dict[int, list[int]]
) -> list[list[int]]:
    """Group the drawn columns. In each block, those that the others explain best come last."""
    correlations = layout_correlations(layout, completed)
    is_linked = np.zeros((len(layout.columns), len(layout.columns)), dtype=bool)
    shares = {}
    for j in layout.drawn:
        column = layout.columns[j]
        fixed = [k for k in column.predictors if k not in together[j]]
        share, partners = _unexplained_share(correlations, j, fixed, together[j])
        limit = _COLLINEAR_CATEGORY if column.coding.n_levels else _COLLINEAR_NUMBER
        shares[j] = share / limit
        is_linked[j, partners] = share < limit
    labels = connected_components(is_linked, directed=False)[1]
    blocks: dict[int, list[int]] = {}
    for j in layout.drawn:
        blocks.setdefault(labels[j], []).append(j)
    return [sorted(block, key=lambda j: -shares[j]) for block in blocks.values()]


def layout_correlations(layout: TableLayout, matrix: Array) -> PredictorCorrelations:
    return PredictorCorrelations(layout.code(matrix), [column.slots for column in layout.columns])


def _unexplained_share(
    correlations: PredictorCorrelations, j: int, fixed: Sequence[int], moving: Sequence[int]
) -> tuple[float, list[int]]:
    """Return the share of column j's variance, given ``fixed``, that the ``moving`` columns leave.

    With it come the partners: those among ``moving`` that explain most.
    """
    given = correlations.slots_of(fixed)
    others = correlations.slots_of(moving)
    k = len(others)
    df = correlations.n_rows - 1 - len(given) - k
    if not k or df <= 1:
        return 1.0, []
    covariance = correlations.partial_covariance(np.append(others, correlations.slots[j]), given)
    precision = np.linalg.inv(covariance[:k, :k])
    slopes = precision @ covariance[:k, k:]
    before = covariance.diagonal()[k:]
    after = np.maximum(before - np.sum(slopes * covariance[:k, k:], axis=0), RIDGE)
    shares = after / before * (df + k) / df
    slot = shares.argmin()
    slopes = slopes[:, slot]
    partial = np.abs(slopes) / np.sqrt(after[slot] * precision.diagonal() + slopes**2)
    partners = others[partial >= _PARTNER * partial.max()]
    return shares[slot], correlations.column_of_slot[partners].tolist()


def pairs_in(block: list[int], missing_mask: Array | None) -> Iterator[Pair]:
    """Yield the pairs that a block draws jointly: each member with as many of the last as it can.

    Without a ``missing_mask``, any pattern may occur.
    """
    late = _affordable(block[:0:-1], missing_mask)
    return (pair for pair in combinations(block, 2) if pair[1] in late)


def pairs_with_auxiliaries(
    columns: Iterable[int], auxiliaries: Collection[int], missing_mask: Array
) -> Iterator[Pair]:
    """Pair the analysis's columns with the auxiliary variables that are mostly missing with them.

    An auxiliary variable says nothing in a row where it is missing. Drawing from its imputed value
    would only pass on the errors of its own model.
    """
    for j in columns:
        mask = missing_mask[:, missing_mask[j]]
        shares = mask.mean(axis=1)
        mostly = sorted((k for k in auxiliaries if shares[k] > 0.5), key=lambda k: -shares[k])
        yield from ((j, k) for k in _affordable(mostly, mask))


def _affordable(columns: list[int], missing_mask: Array | None) -> list[int]:
    """Return as many of the first columns as have few enough patterns of missing values."""
    if missing_mask is None:
        return columns[: int(np.log2(_MOST_PATTERNS))]
    patterns = np.zeros(missing_mask.shape[1], dtype=int)
    for count, j in enumerate(columns):
        distinct, patterns = np.unique(2 * patterns + missing_mask[j], return_inverse=True)
        if len(distinct) > _MOST_PATTERNS:
            return columns[:count]
    return columns


def schedule(layout: TableLayout, order: list[int], pairs: Iterable[Pair]) -> Schedule:
    """Let the earlier column of each pair wait for the later, unless it is drawn for clusters."""
    position = {j: place for place, j in enumerate(order)}
    waits_for: dict[int, set[int]] = {j: set() for j in order}
    for pair in pairs:
        first, second = sorted(pair, key=position.__getitem__)
        if layout.columns[first].level is None:
            waits_for[first].add(second)
    return Schedule(order, {j: sorted(later) for j, later in waits_for.items()})

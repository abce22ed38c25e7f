"""The one rule that ranks predictors, wherever a model cannot have them all.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from sksmi._typing import Array

RIDGE = 1e-6
"""Added to the diagonal of the correlations, so that collinear predictors can be solved for."""
_USEFUL = 4
"""A predictor is worth a place if the square of its t statistic is above this."""
_SHORTLIST = 4
"""For each place, only this many of the most correlated columns are considered."""


class PredictorCorrelations:
    """The correlations between all predictors; ``slots[j]`` are those that column j gives."""

    def __init__(self, Z: Array, slots: Sequence[Array]) -> None:
        self._Z = Z
        self.slots = slots
        self.n_rows = Z.shape[1]
        self.column_of_slot = np.repeat(np.arange(len(slots)), [len(each) for each in slots])

    @cached_property
    def matrix(self) -> Array:
        """Missing values count as their column's mean."""
        is_observed = ~np.isnan(self._Z)
        Z = np.where(is_observed, self._Z, 0)
        Z -= Z.sum(axis=1, keepdims=True) / np.maximum(is_observed.sum(axis=1, keepdims=True), 1)
        Z *= is_observed
        lengths = np.linalg.norm(Z, axis=1, keepdims=True)
        Z /= np.where(lengths > RIDGE, lengths, np.inf)
        matrix = Z @ Z.T
        np.fill_diagonal(matrix, 1 + RIDGE)
        return matrix

    def slots_of(self, columns: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.slots[j] for j in columns)])

    def most_useful(
        self,
        targets: Sequence[int],
        candidates: Sequence[int] | Array,
        limit: int,
        given: Sequence[int] = (),
    ) -> list[int]:
        """Choose at most ``limit`` candidates to predict the targets, beside the ``given`` columns.

        If they do not all fit, half are chosen by their correlation with a target, and the rest
        by forward selection. The first half stays useful where a near duplicate of the target is
        missing too.
        """
        candidates = np.asarray(candidates, dtype=int)
        if len(candidates) <= limit:
            return candidates.tolist()
        target_slots = self.slots_of(targets)
        strengths = np.zeros(len(self.slots))
        np.maximum.at(strengths, self.column_of_slot, np.max(self.matrix[target_slots] ** 2, 0))
        shortlist = candidates[np.argsort(-strengths[candidates])[: _SHORTLIST * limit]]
        strongest = shortlist[: limit // 2]
        chosen = strongest[strengths[strongest] * self.n_rows > _USEFUL].tolist()
        others = shortlist[len(chosen) :]
        return chosen + self._forward(target_slots, [*given, *chosen], others, limit - len(chosen))

    def partial_covariance(self, slots: Array, given: Array) -> Array:
        """Return the covariance of what the ``given`` slots leave unexplained of some others."""
        rows = self.matrix.take(given, axis=0)
        cross = rows.take(slots, axis=1)
        explained = cross.T @ np.linalg.solve(rows.take(given, axis=1), cross)
        return self.matrix.take(slots, axis=0).take(slots, axis=1) - explained

    def _forward(
        self, target_slots: Array, given: list[int], candidates: Array, limit: int
    ) -> list[int]:
        """Add, one at a time, the candidate that has the largest partial correlation."""
        slots = np.append(target_slots, self.slots_of(candidates))
        columns = self.column_of_slot[slots]
        n_targets = len(target_slots)
        covariance = self.partial_covariance(slots, self.slots_of(given))
        with_targets = covariance[:n_targets].copy()
        variances = np.maximum(covariance.diagonal(), RIDGE)
        is_free = np.arange(len(slots)) >= n_targets
        directions = np.empty_like(covariance)
        rank = 0
        chosen: list[int] = []
        for _ in range(limit):
            squares = np.max(with_targets**2 / variances[:n_targets, None], axis=0) / variances
            squares *= is_free
            best = squares.argmax()
            if squares[best] * self.n_rows < _USEFUL:
                break
            chosen.append(int(columns[best]))
            for slot in (columns == columns[best]).nonzero()[0]:  # steps of a Cholesky factor
                earlier = directions[:rank]
                direction = (covariance[slot] - earlier[:, slot] @ earlier) / variances[slot] ** 0.5
                directions[rank] = direction
                rank += 1
                with_targets -= direction[:n_targets, None] * direction
                variances = np.maximum(variances - direction**2, RIDGE)
                is_free[slot] = False
        return chosen

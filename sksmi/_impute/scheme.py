"""The chained equations: which column is drawn when, from which others, and by which model."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.coding import CATEGORICAL, Coding, NumberCoding
from sksmi._impute.numeric import LocalDraws, MatchedDraws, NormalDraws
from sksmi._impute.relations import Correlations, find_blocks
from sksmi._limits import MAX_PREDICTORS, check_limit
from sksmi._typing import Array, Estimator

Draws = NormalDraws | MatchedDraws | CategoricalDraws

_WIDEST = 250
_ROWS_PER_PREDICTOR = 4
_USUAL_LIMIT, _LEAST_LIMIT = 25, 5
"""A table is too wide for full models if it has more than 250 predictors, or fewer than four
rows for each. A model then takes at most 25 columns, and fewer if rows are scarce."""


@dataclass(frozen=True)
class Scheme:
    """Columns are rows of the imputer's matrix, one for each coding."""

    codings: list[Coding]
    estimator: Estimator
    sources: dict[int, frozenset[int]]
    """The derived columns, and those from which each is computed."""
    order: list[int] = field(default_factory=list)
    """The columns that are drawn."""
    predictors: dict[int, list[int]] = field(default_factory=dict)
    waits_for: dict[int, list[int]] = field(default_factory=dict)
    """For each column, the later ones of its block, which it leaves out where they are missing."""

    @cached_property
    def slots(self) -> list[Array]:
        """For each column, the positions of the predictors that it gives."""
        edges = np.cumsum([0, *(coding.width for coding in self.codings)])
        return [np.arange(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def _rank(self) -> dict[int, int]:
        return {j: position for position, j in enumerate(self.order)}

    def code(self, matrix: Array) -> Array:
        """Return the predictors of all the columns, with NaN where a column is missing."""
        parts = zip(self.codings, matrix, strict=True)
        return np.concatenate(
            [np.where(np.isnan(row), np.nan, c.predictors(row)) for c, row in parts]
        )

    def drawing(
        self, order: list[int], matrix: Array, forced: Sequence[int], limit: int | None
    ) -> "Scheme":
        """Return the scheme that draws ``order``, from ``forced`` and at most ``limit`` others."""
        if not order:
            return self
        (p, n), width = matrix.shape, self.slots[-1][-1] + 1
        check_limit("predictors, dummies included", width, MAX_PREDICTORS, "Impute fewer columns.")
        if limit is None and p > _USUAL_LIMIT and width > min(_WIDEST, n / _ROWS_PER_PREDICTOR):
            limit = min(_USUAL_LIMIT, max(n // (2 * _ROWS_PER_PREDICTOR), _LEAST_LIMIT))
        correlations, predictors = None, {}
        for j in order:
            free = np.ones(p, dtype=bool)
            free[[j, *forced, *(k for k, own in self.sources.items() if j in own)]] = False
            always = [k for k in forced if k != j]
            if limit is None or free.sum() <= limit:
                chosen = np.flatnonzero(free).tolist()
            else:
                correlations = correlations or Correlations(self.code(matrix), self.slots)
                chosen = correlations.most_useful(j, free, always, limit)
            predictors[j] = chosen + always
        return replace(self, order=order, predictors=predictors)

    def in_blocks(self, completed: Array, gaps: Array | None) -> "Scheme":
        """Return the scheme that draws closely tied columns jointly, as `relations` explains."""
        correlations = Correlations(self.code(completed), self.slots)
        labels = {j for j in self.order if self.codings[j].n_levels}
        blocks = find_blocks(correlations, self.order, self.predictors, gaps, labels)
        order = [j for block in blocks for j in block.in_order(self._rank)]
        waits_for = {
            j: later for block in blocks for j, later in block.waits_for(self._rank).items()
        }
        return replace(self, order=order, waits_for=waits_for)

    def drawing_whole(self, columns: Collection[int]) -> "Scheme":
        """Return the scheme that draws all the gaps of some columns from one model."""
        return replace(
            self, waits_for={j: k for j, k in self.waits_for.items() if j not in columns}
        )

    def parts(self, j: int, gaps: Array, *, starting: bool) -> list["Part"]:
        """Split column j's gaps by the predictors from which they are drawn.

        A chain starts by drawing each column from those that are complete or already drawn.
        """
        rows, columns, later = np.flatnonzero(gaps[j]), self.predictors[j], self.waits_for.get(j)
        if starting:
            rank = self._rank
            ready = [k for k in columns if k not in self.sources and rank.get(k, -1) < rank[j]]
            return [self.part(ready, rows)]
        patterns: dict[tuple[int, ...], list[int] | range] = {(): range(len(rows))}
        if later:
            unique, which = np.unique(gaps[later][:, rows].T, axis=0, return_inverse=True)
            patterns = {
                tuple(compress(later, pattern)): np.flatnonzero(which.ravel() == i).tolist()
                for i, pattern in enumerate(unique)
            }
        return [
            self.part([k for k in columns if k not in absent], rows[cells])
            for absent, cells in patterns.items()
        ]

    def slots_of(self, columns: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.slots[k] for k in columns)])

    def part(self, columns: list[int], rows: Array) -> "Part":
        uses_derived = not self.sources.keys().isdisjoint(columns)
        return Part(tuple(columns), self.slots_of(columns), rows, uses_derived)

    def fit(
        self, j: int, Z: Array, y: Array, rng: np.random.Generator, last: Draws | None = None
    ) -> Draws:
        """Draw a model of column j. ``last`` is the one before, from which a search can start."""
        coding = self.codings[j]
        if coding.method == CATEGORICAL:
            if isinstance(last, CategoricalDraws):
                return CategoricalDraws(
                    Z, y, rng, coding.n_levels, last.coefficients, last.curvature
                )
            return CategoricalDraws(Z, y, rng, coding.n_levels, None)
        if coding.method == "bootstrap":
            return MatchedDraws(Z, y, rng, self.estimator if len(Z) else None)
        if coding.method == "pmm":  # donors keep any bounds
            return MatchedDraws(Z, y, rng)
        support = coding.support if isinstance(coding, NumberCoding) else None
        if support is None:
            return NormalDraws(Z, y, rng)
        if coding.method == "local":
            return LocalDraws(Z, y, rng, support.window, may_bend=not support.is_closed)
        return NormalDraws(Z, y, rng, support.window)


@dataclass(frozen=True)
class Part:
    """Some of a column's gaps, which one model fills."""

    columns: tuple[int, ...]
    """The predicting columns."""
    slots: Array
    rows: Array
    uses_derived: bool


def by_missingness(gaps: Array, columns: Iterable[int]) -> list[int]:
    """Order columns from the least missing, so that dropout is drawn exactly from the start."""
    counts = gaps.sum(axis=1)
    return sorted(columns, key=counts.__getitem__)

"""Each copy's average prediction, and its gradient, as some columns of the table change."""

from collections.abc import Collection, Iterator

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._regression.exact import ExactFit
from sksmi._typing import Array, ColumnName


class _Columns:
    """The first copy of some columns as a matrix, and how each other copy differs from it."""

    def __init__(self, columns: list[Variable], n: int) -> None:
        self._first = np.reshape([v.values for v in columns], (len(columns), n))
        self._changes = [
            (j, v.rows, v.draws - v.values[v.rows]) for j, v in enumerate(columns) if len(v.rows)
        ]

    def times(self, slopes: Array, copy: int) -> Array:
        eta = slopes @ self._first
        for j, rows, changes in self._changes:
            eta[:, rows] += slopes[:, j, None] * changes[copy]
        return eta

    def totals(self, weights: Array, copy: int) -> Array:
        """Sum each column with each row of ``weights``."""
        totals = weights @ self._first.T
        for j, rows, changes in self._changes:
            totals[:, j] += weights.take(rows, axis=1) @ changes[copy]
        return totals


class Averages:
    """Only the terms that use a ``changing`` column are built again."""

    def __init__(
        self,
        fit: ExactFit,
        analysis: Analysis,
        changing: Collection[ColumnName],
        groups: Variable | None,
    ) -> None:
        self._fit, self._n, self._groups = fit, len(analysis.X), groups
        self._terms, moves = fit.encoding.terms_using(changing)
        self._moves = np.append(np.zeros(int(fit.intercept), dtype=bool), moves)
        ones = [Variable.shared(np.ones(self._n), analysis.m)] * fit.intercept
        columns = zip([*ones, *fit.encoding.columns(analysis.X)], self._moves, strict=True)
        self._still = _Columns([v for v, moves in columns if not moves], self._n)
        self._copies, weight = range(analysis.m), analysis.sample_weight
        self._eta = [
            self._still.times(fit.slopes(i)[0][:, ~self._moves], i)
            + (analysis.offset.encoded(i) if analysis.offset else 0)
            for i in self._copies
        ]
        self._weights = [weight.encoded(i) if weight else np.ones(self._n) for i in self._copies]

    def at(self, X: Copies) -> tuple[Array, Array]:
        """Return the averages, shape (groups, classes, copies), and their gradients."""
        moving = _Columns(list(self._fit.encoding.columns(X, self._terms)), self._n)
        averages, gradients = zip(*(self._of_copy(moving, i) for i in self._copies), strict=True)
        return np.stack(averages, axis=2), np.stack(gradients, axis=2)

    def _of_copy(self, moving: _Columns, copy: int) -> tuple[Array, Array]:
        (slopes, ancillary), likelihood = self._fit.slopes(copy), self._fit.likelihood
        eta = self._eta[copy] + moving.times(slopes[:, self._moves], copy)
        predictions, derivatives = likelihood.sensitivity(eta, ancillary)
        averages, gradients = [], []
        for shares in self._shares(copy):
            weighted = derivatives * shares
            flat = weighted[:, : len(slopes)].reshape(-1, self._n)
            by_column = np.empty((len(flat), len(self._moves)))
            by_column[:, self._moves] = moving.totals(flat, copy)
            by_column[:, ~self._moves] = self._still.totals(flat, copy)
            by_ancillary = weighted[:, len(slopes) :].sum(axis=2)
            gradients.append(np.hstack([by_column.reshape(len(predictions), -1), by_ancillary]))
            averages.append(predictions @ shares)
        return np.array(averages), np.array(gradients)

    def _shares(self, copy: int) -> Iterator[Array]:
        """Yield each row's share of each group."""
        weights, groups = self._weights[copy], self._groups
        if groups is None:
            yield weights / weights.sum()
            return
        codes = groups.encoded(copy)
        for code, level in enumerate(groups.used_levels):
            if not (own := weights * (codes == code)).any():
                raise ValueError(
                    f"Imputation {copy + 1} has no row in which by is {level!r}. Merge that level "
                    "with another."
                )
            yield own / own.sum()

"""Each imputation's average prediction, and its gradient, as some columns of the table change."""

from collections.abc import Collection, Iterator
from itertools import compress

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._regression.exact import ExactFit
from sksmi._typing import Array, ColumnName


class _ImputedMatrix:
    """A matrix of shape (columns, rows) in each imputation: the first, and differences from it."""

    def __init__(self, columns: list[Variable], n_rows: int) -> None:
        self._first = np.reshape([column.values for column in columns], (len(columns), n_rows))
        self._differences = [
            (j, column.rows, column.draws - column.values[column.rows])
            for j, column in enumerate(columns)
            if len(column.rows)
        ]

    def linear_predictors(self, slopes: Array, imputation: int) -> Array:
        """Return ``slopes @ matrix``."""
        eta = slopes @ self._first
        for j, rows, differences in self._differences:
            eta[:, rows] += slopes[:, j, None] * differences[imputation]
        return eta

    def weighted_totals(self, weights: Array, imputation: int) -> Array:
        """Return ``weights @ matrix.T``."""
        totals = weights @ self._first.T
        for j, rows, differences in self._differences:
            totals[:, j] += weights.take(rows, axis=1) @ differences[imputation]
        return totals


class Averages:
    """The weighted mean prediction in each group of rows, with its gradient for the delta method.

    The model's columns that do not depend on a ``changing`` column are built only once.
    """

    def __init__(
        self,
        fit: ExactFit,
        analysis: Analysis,
        changing: Collection[ColumnName],
        groups: Variable | None,
    ) -> None:
        self._fit = fit
        self._groups = groups
        self._n_rows = len(analysis.X)
        self._imputations = range(analysis.m)
        self._changing_terms, is_changing = fit.encoding.terms_using(changing)
        self._is_changing = np.append(np.zeros(int(fit.intercept), dtype=bool), is_changing)

        columns = list(fit.encoding.columns(analysis.X))
        if fit.intercept:
            columns.insert(0, Variable.shared(np.ones(self._n_rows), analysis.m))
        self._fixed = _ImputedMatrix(list(compress(columns, ~self._is_changing)), self._n_rows)
        self._weight = analysis.weight_or_ones
        self._fixed_eta = []
        for imputation in self._imputations:
            slopes, _ = fit.slopes(imputation)
            eta = self._fixed.linear_predictors(slopes[:, ~self._is_changing], imputation)
            eta += analysis.offset_or_zeros.encoded(imputation)
            self._fixed_eta.append(eta)

    def at(self, X: ImputedData) -> tuple[Array, Array]:
        """Return the averages for the changed table X, and their gradients.

        The averages have the shape (groups, classes, imputations). The gradients have a further
        axis, for the coefficients.
        """
        columns = list(self._fit.encoding.columns(X, self._changing_terms))
        changed = _ImputedMatrix(columns, self._n_rows)
        results = [self._of_imputation(changed, imputation) for imputation in self._imputations]
        averages, gradients = zip(*results, strict=True)
        return np.stack(averages, axis=2), np.stack(gradients, axis=2)

    def _of_imputation(self, changed: _ImputedMatrix, imputation: int) -> tuple[Array, Array]:
        """Return one imputation's averages and gradients, for each group.

        By the chain rule, the derivative by a slope is the weighted sum over the rows of
        d(prediction) / d(eta) times that slope's column.
        """
        slopes, ancillary = self._fit.slopes(imputation)
        n_predictors = len(slopes)
        eta = changed.linear_predictors(slopes[:, self._is_changing], imputation)
        eta += self._fixed_eta[imputation]
        predictions, derivatives = self._fit.likelihood.sensitivity(eta, ancillary)
        averages = []
        gradients = []
        for shares in self._shares(imputation):
            weighted = derivatives * shares
            by_eta = weighted[:, :n_predictors].reshape(-1, self._n_rows)
            by_slope = np.empty((len(by_eta), len(self._is_changing)))
            by_slope[:, self._is_changing] = changed.weighted_totals(by_eta, imputation)
            by_slope[:, ~self._is_changing] = self._fixed.weighted_totals(by_eta, imputation)
            by_ancillary = weighted[:, n_predictors:].sum(axis=2)
            gradients.append(np.hstack([by_slope.reshape(len(predictions), -1), by_ancillary]))
            averages.append(predictions @ shares)
        return np.array(averages), np.array(gradients)

    def _shares(self, imputation: int) -> Iterator[Array]:
        """Yield, for each group, every row's share of the group's total weight."""
        weights = self._weight.encoded(imputation)
        if self._groups is None:
            yield weights / weights.sum()
            return
        codes = self._groups.encoded(imputation)
        for code, level in enumerate(self._groups.used_levels):
            group_weights = weights * (codes == code)
            if not group_weights.any():
                raise ValueError(
                    f"Imputation {imputation + 1} has no row in which by is {level!r}. Merge that "
                    "level with another."
                )
            yield group_weights / group_weights.sum()

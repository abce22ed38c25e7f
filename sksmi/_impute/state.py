"""One data set as it is being imputed. `put` is the only way in, so that nothing is ever stale."""

from collections.abc import Mapping

import numpy as np

from sksmi._impute.columns.regression import Sample
from sksmi._impute.encode.table import EncodedTable
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Part, TableLayout
from sksmi._typing import Array

_MOST_SHARED = 400
"""Beyond this many predictors, to keep all their cross products costs more than it saves."""


class State:
    """The values of all columns, their predictors, and the design of the analysis model.

    Derived columns and the design are brought up to date when they are next read. The cross
    products of the predictors are computed when a regression first needs them, and then follow
    each draw. A complete ``matrix`` needs no ``table``.

    Parameters
    ----------
    matrix : ndarray of shape (columns, rows)
        With NaN for missing values.
    Z : ndarray of shape (slots, rows)
        Its predictors, with zeros for missing values.
    """

    def __init__(
        self,
        layout: TableLayout,
        matrix: Array,
        Z: Array,
        table: EncodedTable | None = None,
        analysis_model: AnalysisModel | None = None,
    ) -> None:
        self.layout = layout
        self.table = table
        self.analysis_model = analysis_model
        self._matrix = matrix.copy()
        self._Z = np.vstack([Z, np.ones(Z.shape[1])])
        self._cross_products: Array | None = None
        self._last_block: tuple[Array, Array] | None = None
        self._incomplete_derived = [k for k in layout.derived if np.isnan(matrix[k]).any()]
        self._sources = {
            j for k in self._incomplete_derived for j in layout.columns[k].sources or ()
        }
        self._is_derived_stale = bool(self._incomplete_derived)
        self._design = analysis_model.design.copy() if analysis_model else np.empty((0, 0))
        self._changed = set(range(len(matrix)))
        """The columns that have changed since the design was last brought up to date."""
        self.probabilities: dict[int, Array] = {}
        """For each two-valued column, every row's probability of the second value when drawn."""

    def put(self, values: Mapping[int, Array], rows: Array) -> None:
        """Set some rows of some columns."""
        for j, column_values in values.items():
            self._write(j, rows, column_values)
            self._is_derived_stale |= j in self._sources

    def _write(self, j: int, rows: Array, values: Array) -> None:
        """Store values in some rows of column j, and update its predictors and cross products."""
        column = self.layout.columns[j]
        slots = slice(column.slots[0], column.slots[-1] + 1)
        coded = column.coding.predictors(values)
        if self._cross_products is not None:
            # (Z + Δ)(Z + Δ)' = Z Z' + Δ Z' + Z Δ' + Δ Δ', where Δ is zero in all other slots.
            block = self._block(rows)
            change = coded - block[slots]
            products = change @ block.T
            self._cross_products[slots] += products
            self._cross_products[:, slots] += products.T
            self._cross_products[slots, slots] += change @ change.T
        self._matrix[j, rows] = values
        self._Z[slots, rows] = coded
        self._last_block = None
        self._changed.add(j)

    def _block(self, rows: Array) -> Array:
        """Return all predictors in some rows. A turn asks for the same rows several times."""
        if self._last_block is None or not np.array_equal(self._last_block[0], rows):
            self._last_block = rows, self._Z.take(rows, axis=1)
        return self._last_block[1]

    def _update_derived(self) -> None:
        if not self._is_derived_stale:
            return
        assert self.table is not None
        variables = self.table.with_derived(self._matrix)[1]
        for k in self._incomplete_derived:
            rows = self.table.missing_rows[k]
            self._write(k, rows, self.layout.columns[k].coding.encode(variables, quiet=True)[rows])
        self._is_derived_stale = False

    def drawn(self, j: int) -> Array:
        """Return a column that is not derived."""
        return self._matrix[j]

    @property
    def matrix(self) -> Array:
        self._update_derived()
        return self._matrix

    @property
    def Z(self) -> Array:
        """The predictors, with a last row of ones."""
        self._update_derived()
        return self._Z

    @property
    def design(self) -> Array:
        """The analysis model's columns. A term that is outside its domain is not finite."""
        model = self.analysis_model
        assert model is not None and self.table is not None
        matrix = self.matrix
        if changed := sorted(self._changed.intersection(model.incomplete)):
            rows = np.flatnonzero(self.table.missing_mask[changed].any(axis=0))
            which, values = model.columns(matrix, {j: matrix[j, rows][None] for j in changed}, rows)
            self._design[which[:, None], rows] = values[:, 0]
        self._changed = set()
        return self._design

    def _predictors_for(self, part: Part) -> Array:
        """Return Z, without computing derived columns that the part does not read."""
        if self._is_derived_stale and not set(self._incomplete_derived).isdisjoint(part.predictors):
            self._update_derived()
        return self._Z

    def response(self, part: Part) -> int:
        """Return the slot that a number's regression predicts: its value, or its transformation."""
        return int(self.layout.columns[part.column].slots[int(part.is_transformed)])

    def sample(self, part: Part) -> Sample:
        """Return the data of the regression of a numeric column, without random intercepts.

        The cross products of its observed rows are those of all rows less those of the others.
        """
        Z = self._predictors_for(part)
        rows = part.training_rows
        if not part.is_plain:
            return Sample.of(self.predictors(part, rows), Z[self.response(part)].take(rows))
        variables = np.concatenate([part.slots, [self.response(part), len(Z) - 1]])
        if len(Z) > _MOST_SHARED:
            Z = Z.take(variables, axis=0)
            variables = np.arange(len(Z))
            of_all_rows = Z @ Z.T
            left_out = Z.take(part.missing_rows, axis=1)
        else:
            of_all_rows = self._shared_products().take(variables, axis=0).take(variables, axis=1)
            left_out = self._block(part.missing_rows).take(variables, axis=0)
        return Sample(Z, variables, rows, of_all_rows - left_out @ left_out.T)

    def _shared_products(self) -> Array:
        if self._cross_products is None:
            self._cross_products = self._Z @ self._Z.T
        return self._cross_products

    def predictors(self, part: Part, rows: Array) -> Array:
        """Return all that a part's model sees of some rows, but for random intercepts."""
        Z = self._predictors_for(part)
        if part.is_plain:
            return self._take(part.slots, rows)
        if part.averaged_in or part.intercepts:
            features = [self._cluster_features(part, rows)]
        else:
            features = [self._take(part.slots, rows), self._terms(part)[:, rows]]
        if part.history is not None:
            features.append(part.history.features(Z, rows))
        return np.vstack(features)

    def _take(self, slots: Array, rows: Array) -> Array:
        """Return ``Z[slots][:, rows]``, in the order that copies less."""
        n_slots, n_rows = self._Z.shape
        if len(slots) * n_rows <= 2 * n_slots * len(rows):
            return self._Z.take(slots, axis=0).take(rows, axis=1)
        if n_slots <= _MOST_SHARED:
            return self._block(rows).take(slots, axis=0)
        return self._Z.take(slots[:, None] * n_rows + rows)

    def _terms(self, part: Part) -> Array:
        """Return the columns of the analysis's design that a part has as predictors."""
        if part.terms is None:
            return self._Z[:0]
        return np.nan_to_num(self.design[part.terms], posinf=0, neginf=0)

    def _cluster_features(self, part: Part, rows: Array) -> Array:
        """Return the predictors of some rows or their clusters, and the means at outer levels."""
        Z = np.vstack([self._Z.take(part.slots, axis=0), self._terms(part)])
        level = part.averaged_in
        features = [level.means(Z)[:, level.codes[rows]] if level else Z.take(rows, axis=1)]
        for clustering, averaged in part.intercepts:
            features.append(clustering.means(Z[averaged])[:, clustering.codes[rows]])
        return np.vstack(features)

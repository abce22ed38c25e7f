"""What a fitted selector does to one table."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted

from sksmi._data.copies import Copies
from sksmi._data.origin import SELECTED_ON
from sksmi._data.tables import is_polars
from sksmi._formula.coder import Coder
from sksmi._sklearn import read_features
from sksmi._typing import Array, ColumnName, Data, Table


class TableSelector(SelectorMixin, BaseEstimator):
    """Selects from one table, keeping its dtypes and missing values."""

    support_: Array
    _rows: int
    """The fingerprint of those that it was fitted on."""
    _fit_columns: list[ColumnName] | None
    _terms: Coder | None
    """With a formula, the builder of the chosen terms."""

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def _selected(self, X: Data) -> Copies:
        check_is_fitted(self)
        if self._terms is None:
            data = read_features(self, X)
            return data.select(data.resolve(self.support_, "support_"))
        data = read_features(self, X, check=False)
        built = self._terms.build(data)
        return (
            built if data.is_named else built.replace(container=data.container).select(built.names)
        )

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the chosen columns; with a formula, those of the chosen terms."""
        check_is_fitted(self)
        if self._terms is None:
            return super().get_feature_names_out(input_features)
        return np.array(self._terms.names, dtype=object)

    def inverse_transform(self, X: Table) -> Array:
        """Put zeros in place of the columns that were not chosen."""
        check_is_fitted(self)
        if self._terms is not None:
            raise ValueError("The terms of a formula cannot be turned back into their columns.")
        return super().inverse_transform(X)

    def transform(self, X: Data) -> Data:
        check_is_fitted(self)
        table = self._table(X)
        if isinstance(table, pd.DataFrame):
            table.attrs[SELECTED_ON] = self._rows
        return table

    def _table(self, X: Data) -> Table:
        if self._terms is not None:
            return self._selected(X).table(0)
        names = read_features(self, X).resolve(self.support_, "support_")
        if not hasattr(X, "columns"):
            return np.asanyarray(X)[:, names]
        selected = X.select(names) if is_polars(X) else X[names].copy()
        if self._fit_columns is None and all(isinstance(name, str) for name in names):
            # Fit saw no names, so these cannot be checked and differ from those promised.
            selected.columns = list(self.get_feature_names_out())
        return selected

"""What a fitted selector makes of new rows."""

from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.outcome import carrying_outcome
from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.missing_indicators import missing_indicator
from sksmi._data.origin import SELECTED_ON, chosen_on
from sksmi._data.tables import NoColumns, as_table, is_polars
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._impute.means import mean_table, with_commonest
from sksmi._layouts.imputations import Imputations, holds_imputations, read_data
from sksmi._options import listing
from sksmi._prepare.imputers import FittedImputer
from sksmi._selection.all_rows import with_features
from sksmi._sklearn import read_features
from sksmi._typing import Array, ColumnName, Data, Table
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_LEAK = ImputationWarning(
    "These data sets were imputed with y, so their means reveal it, and a model that is fitted to "
    "them will trust the imputed cells too much. With output='mean', give the selector the "
    "incomplete table, and the imputer as its imputer=."
)


class TableSelector(SelectorMixin, BaseEstimator):
    """The methods of a fitted selector that return one table."""

    output: str
    support_: Array
    _rows: int
    """The fingerprint of the training rows."""
    _fit_columns: list[ColumnName] | None
    _feature_keys: list[ColumnName]
    _outcome_columns: list[ColumnName]
    _terms: Coder | None
    """With a formula, the builder of the chosen terms."""
    _marks: dict[ColumnName, str]
    """The chosen columns that get an indicator, each with its name."""
    _empty: list[ColumnName]
    """The columns that had no value in fit, and that the imputer does not know."""
    _imputer: FittedImputer | None

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the columns that `transform` returns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the features. They must agree with those that ``fit`` saw, if it saw any.

        Returns
        -------
        names : ndarray of str
            Those of the selected columns or terms, and then those of any indicators.
        """
        check_is_fitted(self)
        if self._terms is not None:
            return np.array([*self._terms.names, *self._marks.values()], dtype=object)
        names = super().get_feature_names_out(input_features)
        is_marked = np.array([key in self._marks for key in self._feature_keys])[self.support_]
        return np.array([*names, *map(indicator_name, names[is_marked])], dtype=object)

    def inverse_transform(self, X: Data) -> Data:
        """Put zeros in place of the columns that were not selected, and drop any indicators.

        Parameters
        ----------
        X : table or Imputations
            What `transform` returned.

        Returns
        -------
        X_original : ndarray or Imputations
            With a column for each feature that ``fit`` saw.
        """
        check_is_fitted(self)
        if self._terms is not None:
            raise ValueError("The terms of a formula cannot be turned back into their columns.")
        if holds_imputations(X):
            return Imputations([self.inverse_transform(table) for table in Imputations(X).datasets])
        if sparse.issparse(X) and not self._marks:
            return super().inverse_transform(X)
        values = _as_array(X)
        count = self.support_.sum()
        if values.shape[1] != count + len(self._marks):
            raise ValueError(
                f"X has a different shape than during fitting: {values.shape[1]} columns, where "
                f"transform returns {count + len(self._marks)}. Pass what transform returned."
            )
        whole = np.zeros((len(values), len(self.support_)), dtype=values.dtype)
        whole[:, self.support_] = values[:, :count]
        return whole

    def transform(self, X: Data) -> Data:
        check_is_fitted(self)
        table = self._mean(read_data(X)) if self.output == "mean" else self._columns(X)
        if isinstance(table, pd.DataFrame):
            table.attrs[SELECTED_ON] = self._rows
        elif not table.shape[1]:  # a polars frame without columns forgets how many rows it has
            return np.empty((len(read_data(X)), 0)).view(NoColumns)
        return table

    def _read_features(self, X: Data) -> tuple[ImputedData, dict[ColumnName, ColumnName]]:
        """Return new rows, and a mapping from the names that fit saw to their names for them."""
        data = read_features(self, X, check=self._terms is None)
        if self._terms is not None:
            return data, {key: key for key in self._feature_keys if data.has(key)}
        return data, dict(zip(self._feature_keys, data.names, strict=True))

    def _columns(self, X: Data) -> Table:
        """Return the selected columns and the indicators, with their missing values and dtypes."""
        if self._terms is not None:
            return self._selected(read_data(X)).table(0)
        data, name_of = self._read_features(X)
        names = data.resolve(self.support_, "support_")
        marks = {name: column.values for name, column in self._indicators(data, name_of).items()}
        if not hasattr(X, "columns"):
            if not marks:
                return np.asanyarray(X)[:, names]
            array = data.select(names).table(0)
            return np.column_stack([array, *marks.values()]).astype(array.dtype)
        if is_polars(X):
            selected = X.select(names).with_columns(**marks)
        else:
            selected = as_table(X)[names].copy().assign(**marks)
        if self._renames(names):
            selected.columns = list(self.get_feature_names_out())
        return selected

    def _indicators(
        self, X: ImputedData, name_of: dict[ColumnName, ColumnName]
    ) -> dict[str, Variable]:
        return {
            mark: missing_indicator(X.column(name_of[key])) for key, mark in self._marks.items()
        }

    def _renames(self, names: list[ColumnName]) -> bool:
        """Return True if a frame's columns must take the names that were promised for them.

        Text cannot be checked if fit saw no names. Numbers cannot stand beside an indicator's name.
        """
        if all(isinstance(name, str) for name in names):
            return self._fit_columns is None
        return bool(self._marks)

    def _mean(self, X: ImputedData) -> Table:
        """Return the selected columns as one complete table, filled without y if that can be."""
        origin = X.origin_or_empty.knowing(self._outcome_columns)
        if origin.redraw is not None:
            X = origin.redraw(origin.outcome, smooth=True)
        chosen = self._selected(with_commonest(self._filled(X, smooth=True) if X.m == 1 else X))
        has_draws = any(len(variable.rows) for variable in chosen.variables.values())
        if has_draws and origin.outcome and origin.redraw is None:
            emit([_LEAK])
        return mean_table(chosen)

    def _filled(self, X: ImputedData, *, smooth: bool = False) -> ImputedData:
        """Impute new rows from all of their columns, and never from their outcome."""
        data, name_of = self._read_features(X)
        if self._imputer is None:
            self._require_complete(data, name_of)
            return data
        known = data.set_aside([name_of[key] for key in self._empty if key in name_of])
        filled = self._imputer._impute(known, smooth=smooth)
        return filled.then(lambda imputed: with_features(imputed, data.names))

    def _require_complete(self, X: ImputedData, name_of: dict[ColumnName, ColumnName]) -> None:
        used = [
            name_of[key] for key in compress(self._feature_keys, self.support_) if key in name_of
        ]
        if incomplete := X.incomplete(used):
            raise ValueError(
                f"X has missing values (NaN) in {listing(incomplete)}, and this selector has no "
                f"imputer for them. Fit it with output={self.output!r}, on fewer columns if there "
                "are thousands; or put a MultipleImputer before it."
            )

    def _selected(self, X: ImputedData) -> ImputedData:
        """Return the chosen columns or terms, and then the indicators."""
        data, name_of = self._read_features(X)
        if self._terms is None:
            names = data.resolve(self.support_, "support_")
            built = data.select(names)
        else:
            built = self._terms.build(data)
        marks = self._indicators(data, name_of)
        columns = built.variables | marks
        if self._terms is None and (marks or self.output != "columns") and self._renames(names):
            columns = dict(zip(self.get_feature_names_out(), columns.values(), strict=True))
        built = built if data.is_named else built.replace(container=data.container)
        return built.with_variables(columns)

    def _selected_imputations(self, X: ImputedData) -> ImputedData:
        """Return the selected columns of imputations, whose record then shows the selection."""

        def step(imputations: ImputedData) -> ImputedData:
            selected = self._selected(imputations)
            if self._terms is not None:
                selected = carrying_outcome(selected, imputations, self._terms.formula)
            origin = chosen_on(selected.origin, len(selected), self._rows)
            if origin.sources:  # an indicator is no column that the imputer overlooked
                origin = replace(origin, sources=origin.sources.union(self._marks.values()))
            return selected.replace(origin=origin.knowing(self._outcome_columns))

        return X.then(step, renames=self._terms is not None or not X.is_named)


def _as_array(X: Table) -> Array:
    """Return numbers as scikit-learn would, but allowing NaN; and labels as objects."""
    if np.ndim(X) == 2 and not np.shape(X)[1]:
        return np.empty(np.shape(X))
    if isinstance(X, pd.DataFrame) and not all(map(pd.api.types.is_numeric_dtype, X.dtypes)):
        return X.to_numpy(object)
    return check_array(X, dtype=None, ensure_all_finite=False)

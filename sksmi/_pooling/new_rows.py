"""Fill the missing values of the rows to be predicted, and never from their outcome."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis
from sksmi._checks.leakage import check_held_out_rows
from sksmi._data.imputed_data import ImputedData
from sksmi._data.origin import Origin
from sksmi._data.tables import NoColumns, container_of
from sksmi._formula.coder import require_columns
from sksmi._layouts.imputations import read_data
from sksmi._options import listing
from sksmi._prepare.imputers import FittedImputer
from sksmi._typing import Array, ColumnName, Data
from sksmi._warnings import emit, holding_warnings

Predict = Callable[[ImputedData, float], Array]
"""From rows and an offset to the pooled predictions."""


def read_rows(X: Data) -> ImputedData:
    """Read any data, or the rows that are left when a selector has chosen no column."""
    if isinstance(X, pd.DataFrame | NoColumns) and len(X) and not X.shape[1]:
        index = getattr(X, "index", pd.RangeIndex(len(X)))
        return ImputedData({}, index, 1, container_of(X), by_position=True)
    return read_data(X)


class NewRows:
    """Prepares new rows for a fitted `PooledEstimator`.

    Parameters
    ----------
    given, completed : Analysis
        The training data, before and after imputing.
    imputer : fitted imputer or None
    impute_all : bool
        Whether the imputer also fills the missing values that the estimator would accept.
    """

    def __init__(
        self,
        given: Analysis,
        completed: Analysis,
        imputer: FittedImputer | None,
        *,
        impute_all: bool,
    ) -> None:
        self._imputer = imputer
        self._impute_all = impute_all
        self._outcome = given.outcome_columns
        self._adds_columns = not all(map(given.X.has, completed.model_columns))
        self._formula_columns = None
        if given.formula is not None:
            self._formula_columns = list(filter(given.X.has, given.model_columns))
        self._training_rows = given.X.origin_or_empty.rows
        # The tags of an estimator that has others within it need not show what those accept.
        has_parts = any(hasattr(value, "fit") for value in given.estimator.get_params().values())
        self._may_accept_missing = has_parts or get_tags(given.estimator).input_tags.allow_nan

    def _origin(self, X: ImputedData) -> Origin:
        """Return how X was imputed, with the outcome's columns marked among the sources."""
        return X.origin_or_empty.knowing(self._outcome)

    def _used_columns(self, X: ImputedData) -> list[ColumnName]:
        return X.names if self._formula_columns is None else self._formula_columns

    def without_outcome(self, X: ImputedData) -> ImputedData:
        """Have the step that imputed X fill it again: for prediction, and without the outcome.

        Random draws would make a prediction jump when any value of its row changes. If X cannot be
        filled again, it is returned as it is.
        """
        origin = self._origin(X)
        has_draws = any(len(column.imputed_rows) for column in X.variables.values())
        if origin.redraw and (origin.outcome or (has_draws and not origin.is_mapped)):
            return origin.redraw({*origin.outcome, *self._outcome}, smooth=True)
        if origin.outcome:
            features = set(filter(X.has, self._used_columns(X))) - set(self._outcome)
            emit(check_held_out_rows(X, features, ~np.isin(origin.rows, self._training_rows)))
        return X

    def are_blind(self, X: ImputedData) -> bool:
        """Return True if X is known to have been imputed without its outcome."""
        origin = self._origin(X)
        return bool(origin.sources) and not origin.outcome

    def completed(self, X: ImputedData, predict: Predict) -> ImputedData:
        """Return X with every missing value filled that is not left to the estimator."""
        used = self._used_columns(X)
        require_columns(X, used)
        # For each incomplete column, the first row that lacks it.
        examples = {
            name: int(np.argmax(X.column(name).is_missing(X.column(name).values)))
            for name in X.incomplete(used)
        }
        if self._imputer is not None and X.m == 1 and self._impute_all:
            return self._imputer._impute(X, smooth=True) if examples or self._adds_columns else X
        if not examples or self._accepts(X.take(np.unique(list(examples.values()))), predict):
            return X
        if self._imputer is None or X.m > 1:
            raise ValueError(
                f"X has missing values (NaN) in {listing(examples)}, and this model has no imputer "
                "for them: imputer= is used only when fit gets one table. Predict from "
                "imputer.transform(X), or use make_pipeline(MultipleImputer(), "
                "PooledEstimator(...))."
            )

        # A pipeline may accept missing values in some columns only. They stay missing, so that a
        # row's prediction does not depend on which other rows come with it.
        filled = self._imputer._impute(X, smooth=True)
        complete_row = filled.take(np.zeros(1, dtype=int)).imputation(0)
        accepted = {}
        for name, row in examples.items():
            missing_value = X.column(name).take(np.array([row]))
            if self._accepts(complete_row.updated({name: missing_value}), predict):
                accepted[name] = X.column(name).repeated(filled.m)
        return filled.updated(accepted)

    def _accepts(self, rows: ImputedData, predict: Predict) -> bool:
        """Return True if the fitted estimator predicts these incomplete rows."""
        if not self._may_accept_missing:
            return False
        try:
            with holding_warnings():  # which the real prediction raises, if they still apply
                return not pd.isna(predict(rows, 0.0)).any()
        except Exception:
            return False

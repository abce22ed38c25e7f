"""Parts of the scikit-learn contract that all the estimators share."""

import re
from collections.abc import Sequence
from typing import Self, TypeVar

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from sksmi._data.imputed_data import ImputedData
from sksmi._data.tables import NoColumns, is_polars
from sksmi._layouts.imputations import as_imputations, holds_imputations, read_data
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Estimator, Table, Vector
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

Outcome = TypeVar("Outcome")


def record_features(
    estimator: Estimator, X: ImputedData, others: Sequence[ColumnName] = ()
) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``, and what `read_features` needs.

    ``others`` are the columns with a role, which new rows may have beside the features.
    """
    estimator.n_features_in_ = len(X.names)
    vars(estimator).pop("feature_names_in_", None)
    if _are_strings(X.names):
        estimator.feature_names_in_ = np.array(X.names, dtype=object)
    estimator._fit_columns = X.names if X.is_named else None
    estimator._feature_keys = X.names
    estimator._role_columns = others


def read_features(estimator: Estimator, X: Data, *, check: bool = True) -> ImputedData:
    """Read new rows, set aside the columns that had a role, and compare the rest with fit's.

    Without ``check``, as under a formula, a frame may have any columns, since they are looked up
    by name. An array's columns then get the names that they had in ``fit``.
    """
    check_is_fitted(estimator)
    data = read_data(X)
    if not data.is_named:
        if len(data.names) > estimator.n_features_in_:
            data = data.set_aside(estimator._role_columns)
        _validate_header(estimator, data)
        keys = data.names if check else estimator._feature_keys
        return data.replace(variables=dict(zip(keys, data.variables.values(), strict=True)))

    data = data.set_aside(estimator._role_columns)
    expected = estimator._fit_columns
    if check and data.names != expected:
        _validate_header(estimator, data)
        if expected is not None:  # scikit-learn compares only names that are strings
            raise ValueError(
                f"X has the columns {listing(data.names)}, but fit saw {listing(expected)}. "
                "Pass the same columns in the same order."
            )
    return data


def _validate_header(estimator: Estimator, X: ImputedData) -> None:
    """Have scikit-learn check the number and the names of the features, on a table of no rows."""
    header = np.empty((0, len(X.names)))
    if _are_strings(X.names):
        header = pd.DataFrame(header, columns=X.names)
    validate_data(estimator, header, reset=False, skip_check_array=True)


def _are_strings(names: list[ColumnName]) -> bool:
    return bool(names) and all(isinstance(name, str) for name in names)


class ImputationsBypassMixin:
    """Sends imputations past scikit-learn's ``set_output`` wrapper, which needs one table.

    It goes before the transformer among the bases, and is not a transformer itself, so that
    scikit-learn does not wrap these methods.
    """

    def _transform_imputations(self, X: ImputedData) -> ImputedData:
        raise NotImplementedError

    def _returns_imputations(self, X: Data) -> bool:
        return holds_imputations(X)

    def _fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        return self.fit(X, y, **params).transform(X)  # type: ignore[attr-defined]

    def transform(self, X: Data) -> Data:
        """Transform one table, or every imputation.

        Parameters
        ----------
        X : table, Imputations, list of tables or array of shape (m, n, p)
            New rows, with the columns that ``fit`` saw.

        Returns
        -------
        table or Imputations
            `Imputations` if X holds several imputations, or if the transformer is set to make
            them; otherwise one table.
        """
        if self._returns_imputations(X):
            return as_imputations(self._transform_imputations(read_data(X)))
        return _restore_after_set_output(super().transform(X), X)  # type: ignore[misc]

    def fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        """Fit, then transform X.

        Parameters
        ----------
        X : table, Imputations, list of tables or array of shape (m, n, p)
            One table, which may have missing values, or m imputations of the same rows.
        y : vector, list of m vectors or column name, optional
            The outcome.
        **params
            Passed to ``fit``.

        Returns
        -------
        table or Imputations
            What `transform` returns.
        """
        return self._fit_transform(X, y, **params)


class _Finished(TransformerMixin, BaseEstimator):
    """Hands over another transformer's result, so that scikit-learn's wrapper converts it."""

    def __init__(self, table: Table, maker: Estimator) -> None:
        self.table = table
        self.maker = maker

    def transform(self, X: Data) -> Table:
        return self.table

    def get_feature_names_out(self, input_features: None = None) -> Array:
        return self.maker.get_feature_names_out()


def as_configured(table: Table, X: Data, maker: Estimator, library: str | None) -> Table:
    """Apply ``set_output``, or else the global setting, to a table that was made of X."""
    converted = _Finished(table, maker).set_output(transform=library).transform(X)
    return _restore_after_set_output(converted, X)


def _restore_after_set_output(table: Table, X: Data) -> Table:
    """Restore what scikit-learn's ``set_output`` loses with polars.

    That is the number of rows of a frame without columns, and the dtypes of numbers, which it
    takes from polars to pandas in one array of objects.
    """
    if is_polars(table) and not table.shape[1]:
        return np.empty((len(read_data(X)), 0)).view(NoColumns)
    return table.infer_objects() if is_polars(X) and isinstance(table, pd.DataFrame) else table


def copy_target_range(estimator: Estimator, tags: Tags) -> None:
    """Say in ``tags`` that y must be positive, if a wrapped estimator says so."""
    if hasattr(estimator, "__sklearn_tags__"):
        tags.target_tags.positive_only = get_tags(estimator).target_tags.positive_only


def fit_with_routing(estimator: Estimator, X: Table, y: Array | None, weight: Array | None) -> bool:
    """Fit with the weights routed to the steps that request them. Return False if none does."""
    if weight is None or not get_config()["enable_metadata_routing"]:
        return False
    if not get_routing_for_object(estimator).consumes("fit", ["sample_weight"]):
        return False
    try:
        estimator.fit(X, y, sample_weight=weight)
    except UnsetMetadataPassedError:  # some step has not said, so none is taken to have
        return False
    return True


def needs_y(formula: str | None) -> bool:
    """Return True unless a formula names the outcome on its left side."""
    return re.match(r"\s*[^~\s][^~]*~", str(formula)) is None


def require_y(y: Outcome | None, user: str, advice: str = "") -> Outcome:
    """Return y, or refuse its absence in the words that scikit-learn's checks look for."""
    if y is None:
        raise ValueError(
            f"{user} requires y to be passed, but the target y is None. {advice}".rstrip()
        )
    return y


def check_offset(was_fitted_with: bool, offset: Vector) -> None:
    """Require an offset for new rows if the model was fitted with one, and refuse it if not."""
    is_given = offset is not None
    if is_given == was_fitted_with:
        return
    if is_given:
        raise ValueError("The model was fitted without an offset, so predict takes none.")
    raise ValueError("The model was fitted with an offset. Pass offset= here too; it may be zeros.")


class OrderedClassesMixin:
    """Warns when scikit-learn may be scoring probabilities whose classes are not sorted.

    Its searches and cross-validation score clones, so only a clone warns.
    """

    classes_: Array
    _is_clone = False

    def __sklearn_clone__(self) -> Self:
        clone = super().__sklearn_clone__()  # type: ignore[misc]
        clone._is_clone = True
        return clone

    def _warn_if_out_of_order(self) -> None:
        classes = self.classes_
        if self._is_clone and np.any(classes[1:] < classes[:-1]):
            message = (
                f"The probabilities are in the order {listing(classes)}, but scikit-learn's "
                "scores of them assume sorted labels, and would be wrong. Pass y.cat.codes as y."
            )
            emit([SMIWarning(message)])

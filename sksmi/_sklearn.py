"""Parts of the scikit-learn contract that all the estimators share."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from sksmi._data.copies import Copies
from sksmi._data.tables import NoColumns, is_polars
from sksmi._layouts.imputations import holds_copies, read_data, wrap
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Estimator, Table, Vector
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning


def _header(X: Copies) -> Table:
    """Return a table with no rows, from which scikit-learn can read the features."""
    names = list(X.variables)
    empty = np.empty((0, len(names)))
    return pd.DataFrame(empty, columns=names) if _are_names(names) else empty


def _are_names(names: list[ColumnName]) -> bool:
    return bool(names) and all(isinstance(name, str) for name in names)


def record_features(estimator: Estimator, X: Copies, others: Sequence[ColumnName] = ()) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``. New rows may have the ``others`` too."""
    estimator.n_features_in_ = len(X.names)
    if _are_names(X.names):
        estimator.feature_names_in_ = np.array(X.names, dtype=object)
    elif hasattr(estimator, "feature_names_in_"):
        del estimator.feature_names_in_
    estimator._fit_columns, estimator._role_columns = X.names if X.is_named else None, others
    estimator._feature_keys = X.names


def read_features(estimator: Estimator, X: Data, *, check: bool = True) -> Copies:
    """Read new data, without any column that served in a role, and check it against fit's."""
    check_is_fitted(estimator)
    data = read_data(X)
    if data.is_named or len(data.variables) > estimator.n_features_in_:
        data = data.setting_aside(estimator._role_columns)
    expected = estimator._fit_columns
    if data.is_named and (not check or data.names == expected):  # a formula goes by name
        return data
    validate_data(estimator, _header(data), reset=False, skip_check_array=True)
    if not (check or data.is_named):  # an array's columns are numbered as they were in fit
        keys = estimator._feature_keys
        return data.replace(variables=dict(zip(keys, data.variables.values(), strict=True)))
    if data.is_named and expected is not None and list(data.variables) != expected:
        raise ValueError(
            f"X has the columns {listing(data.variables)}, but fit saw {listing(expected)}. "
            "Pass the same columns in the same order."
        )
    return data


class CopiesBypassMixin:
    """Sends imputed copies past scikit-learn's ``set_output`` wrapper, which needs one table.

    It goes before the transformer among the bases, and is no transformer itself, so that
    scikit-learn does not wrap these methods.
    """

    def _transform_copies(self, X: Copies) -> Copies:
        raise NotImplementedError

    def _returns_copies(self, X: Data) -> bool:
        return holds_copies(X)

    def _fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        return self.fit(X, y, **params).transform(X)  # type: ignore[attr-defined]

    def transform(self, X: Data) -> Data:
        """Transform one table into a table, or imputed copies into `Imputations`."""
        if self._returns_copies(X):
            return wrap(self._transform_copies(read_data(X)))
        return _repaired(super().transform(X), X)  # type: ignore[misc]

    def fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        """Fit, then transform X."""
        return self._fit_transform(X, y, **params)


class _Finished(TransformerMixin, BaseEstimator):
    """Hands over another transformer's result, so that scikit-learn's wrapper converts it."""

    def __init__(self, table: Table, maker: Estimator) -> None:
        self.table, self.maker = table, maker

    def transform(self, X: Data) -> Table:
        return self.table

    def get_feature_names_out(self, input_features: None = None) -> Array:
        return self.maker.get_feature_names_out()


def as_configured(table: Table, X: Data, maker: Estimator, library: str | None) -> Table:
    """Apply ``set_output``, or else the global setting, to a table that was made of X."""
    return _repaired(_Finished(table, maker).set_output(transform=library).transform(X), X)


def _repaired(table: Table, X: Data) -> Table:
    """Restore what ``set_output`` loses: the rows of a polars frame without columns, and the
    dtypes of numbers, which it takes from polars to pandas in one array of objects."""
    if is_polars(table) and not table.shape[1]:
        return np.empty((len(read_data(X)), 0)).view(NoColumns)
    return table.infer_objects() if is_polars(X) and isinstance(table, pd.DataFrame) else table


def copy_target_range(estimator: Estimator, tags: Tags) -> None:
    if hasattr(estimator, "__sklearn_tags__"):
        tags.target_tags.positive_only = get_tags(estimator).target_tags.positive_only


def fit_with_routing(estimator: Estimator, X: Table, y: Array | None, weight: Array | None) -> bool:
    """Fit with the weights routed to the steps that request them; tell whether that was done."""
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
    return not (isinstance(formula, str) and formula.partition("~")[0].strip() and "~" in formula)


def check_offset(was_fitted_with: bool, offset: Vector) -> None:
    if offset is not None and not was_fitted_with:
        raise ValueError("The model was fitted without an offset, so predict takes none.")
    if offset is None and was_fitted_with:
        raise ValueError(
            "The model was fitted with an offset. Pass offset= here too; it may be zeros."
        )


class OrderedClassesMixin:
    """scikit-learn's searches and cross-validation score clones, and take classes to be sorted."""

    classes_: Array
    _is_clone = False

    def __sklearn_clone__(self) -> Self:
        twin = super().__sklearn_clone__()  # type: ignore[misc]
        twin._is_clone = True
        return twin

    def _warn_if_out_of_order(self) -> None:
        classes = self.classes_
        if self._is_clone and np.any(classes[1:] < classes[:-1]):
            message = (
                f"The probabilities are in the order {listing(classes)}, but scikit-learn's "
                "scores of them assume sorted labels, and would be wrong. Pass y.cat.codes as y."
            )
            emit([SMIWarning(message)])

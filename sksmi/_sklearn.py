"""Parts of the scikit-learn contract that all the estimators share."""

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.utils import Tags, get_tags
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import check_is_fitted, validate_data

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._layouts.imputations import Imputations, holds_copies, read_data
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data, Estimator, Table, Vector
from sksmi._warnings import emit, is_called_from
from sksmi.exceptions import SMIWarning


def _header(X: Copies) -> Table:
    """Return a table with no rows, from which scikit-learn can read the features."""
    names = list(X.variables)
    empty = np.empty((0, len(names)))
    return pd.DataFrame(empty, columns=names) if _are_names(names) else empty


def _are_names(names: list[ColumnName]) -> bool:
    return bool(names) and all(isinstance(name, str) for name in names)


def record_features(estimator: Estimator, analysis: Analysis) -> None:
    """Set ``n_features_in_`` and ``feature_names_in_``."""
    names = list(analysis.X.variables)
    estimator.n_features_in_ = len(names)
    if _are_names(names):
        estimator.feature_names_in_ = np.array(names, dtype=object)
    elif hasattr(estimator, "feature_names_in_"):
        del estimator.feature_names_in_
    estimator._fit_columns = names if analysis.X.is_named else None
    estimator._role_columns = analysis.role_columns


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

    def _transform_copies(self, X: Data) -> Imputations:
        raise NotImplementedError

    def transform(self, X: Data) -> Data:
        """Transform one table into a table, or imputed copies into `Imputations`."""
        if holds_copies(X):
            return self._transform_copies(X)
        return super().transform(X)  # type: ignore[misc]

    def fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        """Fit, then transform X."""
        return self.fit(X, y, **params).transform(X)  # type: ignore[attr-defined]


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


def warn_if_scored_out_of_order(classes: Array) -> None:
    """scikit-learn's scorers take probabilities to be in the order of the sorted labels."""
    if (
        len(classes) > 2
        and np.any(classes[1:] < classes[:-1])
        and is_called_from("sklearn.metrics")
    ):
        message = (
            f"The classes are in the order {listing(classes)}, but scikit-learn's scores of "
            "probabilities assume sorted labels, so this score is wrong. Pass y.cat.codes as y."
        )
        emit([SMIWarning(message)])

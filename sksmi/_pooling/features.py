"""Dummy-code the columns that an estimator cannot take as they are."""

from collections.abc import Collection

from sklearn.pipeline import Pipeline

from sksmi._data.checks import check_finite
from sksmi._data.coding import ColumnCoder
from sksmi._data.copies import Copies
from sksmi._data.dtypes import declares_categories
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._typing import ColumnName, Estimator


class FeatureCoder:
    """Codes text and category columns on the training levels, unless the estimator does."""

    def __init__(self, estimator: Estimator, X: Copies) -> None:
        native = _taken_natively(estimator, X)
        reference = bool(estimator.get_params().get("fit_intercept", True))
        self._coders = [
            None if name in native else ColumnCoder.learn(name, variable, reference=reference)
            for name, variable in X.variables.items()
        ]

    def __call__(self, X: Copies) -> Copies:
        if all(coder is None or coder.levels is None for coder in self._coders):
            return X
        coded: dict[ColumnName, Variable] = {}
        for coder, (name, variable) in zip(self._coders, X.variables.items(), strict=True):
            if coder is None:
                coded[name] = variable
                continue
            if coder.levels is not None:
                check_finite(variable, repr(name), "those rows")
            coded.update(zip(coder.labels, coder.code(variable), strict=True))
        changed = [name for name, coder in zip(X.names, self._coders, strict=True) if coder]
        return X.with_variables(coded).replace(container=X.container.forgetting(changed))


def _taken_natively(estimator: Estimator, X: Copies) -> Collection[ColumnName]:
    parameters = estimator.get_params()
    if any(isinstance(part, Pipeline) for part in (estimator, *parameters.values())):
        return X.variables
    for key, value in parameters.items():
        if key.split("__")[-1] != "categorical_features" or value is None:
            continue
        if isinstance(value, str):  # "from_dtype", which leaves text unread
            labels = [
                v for v in X.variables.values() if kind_of(v) not in (Kind.NUMBER, Kind.BOOLEAN)
            ]
            return X.variables if all(declares_categories(v.dtype) for v in labels) else ()
        # Dummies would shift the positions that a mask or a list of numbers refers to.
        return list(value) if all(isinstance(name, str) for name in value) else X.variables
    return ()

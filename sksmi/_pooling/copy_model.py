"""Fit a scikit-learn estimator on one copy, supplying what it lacks: dummies and offsets."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline

from sksmi._data.checks import check_finite
from sksmi._data.coding import ColumnCoder
from sksmi._data.copies import Copies
from sksmi._data.sample import Sample, stack_sample
from sksmi._data.variable import Variable
from sksmi._glm.families import LINEAR
from sksmi._regression.estimators import read_family, split_pipeline
from sksmi._typing import Array, ColumnName, Estimator, Table


class FeatureCoder:
    """Codes text and category columns on the training levels, unless the estimator does."""

    def __init__(self, estimator: Estimator, X: Copies) -> None:
        parts = estimator.get_params()
        codes_itself = "categorical_features" in parts and not any(
            v.levels is not None and v.dtype.name not in ("category", "bool")
            for v in X.variables.values()
        )
        codes_itself |= any(isinstance(part, Pipeline) for part in (estimator, *parts.values()))
        reference = bool(parts.get("fit_intercept", True))
        self._coders = (
            []
            if codes_itself
            else [
                ColumnCoder.learn(name, variable, reference=reference)
                for name, variable in X.variables.items()
            ]
        )

    def __call__(self, X: Copies) -> Copies:
        if all(coder.levels is None for coder in self._coders):
            return X
        coded: dict[ColumnName, Variable] = {}
        for coder, (name, variable) in zip(self._coders, X.variables.items(), strict=True):
            if coder.levels is not None:
                check_finite(variable, repr(name), "those rows")
            coded.update(zip(coder.labels, coder.code(variable), strict=True))
        return X.with_variables(coded).replace(container=replace(X.container, schema=None))


def log_link_power(estimator: Estimator) -> float | None:
    """Return the variance power of a model with a log link, or None for least squares."""
    family = read_family(estimator)
    if family == LINEAR:
        return None
    if family is not None and family.log_link:
        return family.power
    raise ValueError(
        f"{type(split_pipeline(estimator)[1]).__name__} cannot be fitted with an offset. "
        "Offsets work with LinearRegression, Ridge, and Poisson, Gamma or Tweedie models "
        "with a log link; otherwise pass the offset as a feature."
    )


def fit_copy(shared: tuple[Any, Sample], imputation: int) -> Any:
    estimator, sample = shared
    X, vectors = stack_sample(sample, [imputation])
    y, weight, offset = (vectors.get(role) for role in ("y", "sample_weight", "offset"))
    if offset is not None:
        # An offset is the same as a change of y, and under a log link of the weights too.
        power = log_link_power(estimator)
        y = y - offset if power is None else y / np.exp(offset)
        if power is not None:
            weight = (1 if weight is None else weight) * np.exp((2 - power) * offset)
    if not sample.X.variables:  # a selector chose nothing
        estimator = DummyClassifier() if is_classifier(estimator) else DummyRegressor()
    key = (
        f"{estimator.steps[-1][0]}__sample_weight"
        if isinstance(estimator, Pipeline)
        else "sample_weight"
    )
    if weight is None:
        return clone(estimator).fit(_with_rows(X, len(sample.X)), y)
    with config_context(enable_metadata_routing=False):
        return clone(estimator).fit(_with_rows(X, len(sample.X)), y, **{key: weight})


def respond(model: Estimator, method: str, X: Copies, imputation: int) -> Array:
    data = _with_rows(X.table(imputation), len(X))
    if isinstance(model, DummyClassifier) and method == "decision_function":
        logs = np.log(model.predict_proba(data))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return np.asarray(getattr(model, method)(data))


def _with_rows(table: Table, n: int) -> Any:
    """A polars frame without columns has no rows, so give an empty array instead."""
    return table if table.shape[1] else np.empty((n, 0))

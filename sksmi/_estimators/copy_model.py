"""Fit a scikit-learn estimator on one copy, supplying what it lacks: dummies and offsets."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import (
    GammaRegressor,
    LinearRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressor,
)
from sklearn.pipeline import Pipeline

from sksmi._data.design import as_categories, is_boolean
from sksmi._data.imputations import Imputations
from sksmi._data.sample import Sample, check_finite, stack_sample
from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi._typing import Array
from sksmi.exceptions import SMIWarning


class DummyCoder:
    """Codes text and category columns on the training levels, unless the estimator does."""

    def __init__(self, estimator: Any, X: Imputations) -> None:
        parts = estimator.get_params()
        codes_itself = "categorical_features" in parts and not any(
            v.levels is not None and v.dtype.name not in ("category", "bool")
            for v in X._variables.values()
        )
        codes_itself |= any(isinstance(part, Pipeline) for part in (estimator, *parts.values()))
        self._first = int(parts.get("fit_intercept", True))
        self._levels = {
            j: as_categories(variable, name).levels
            for j, (name, variable) in enumerate(X._variables.items())
            if variable.levels is not None and not is_boolean(variable) and not codes_itself
        }

    def __call__(self, X: Imputations) -> Imputations:
        if not self._levels:
            return X
        coded: dict[Hashable, Variable] = {}
        for j, (name, variable) in enumerate(X._variables.items()):
            if (levels := self._levels.get(j)) is None:
                coded[str(name)] = variable.numeric(f"Column {name!r}")
                continue
            check_finite(variable, repr(name), "those rows")
            variable = variable.categorical()
            codes = levels.get_indexer(variable.levels)
            if variable.levels is not None and (codes < 0).any():
                warnings.warn(
                    f"Column {name!r} has labels that fit did not see "
                    f"({listing(variable.levels[codes < 0])}); all their dummies are zero.",
                    SMIWarning,
                    stacklevel=4,
                )
            for code in range(self._first, len(levels)):
                dummy = (codes == code).astype(float)
                column = Variable(
                    dummy[variable.values], variable.rows, dummy[variable.draws], None, dummy.dtype
                )
                coded[f"{name}[{levels[code]}]"] = column
        return X._with_variables(coded)._with(container=replace(X._parts.container, schema=None))


def log_link_power(estimator: Any) -> float | None:
    """Return the variance power of a model with a log link, or None for least squares."""
    model = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if isinstance(model, LinearRegression | Ridge):
        return None
    if isinstance(model, PoissonRegressor | GammaRegressor):
        return 1 if isinstance(model, PoissonRegressor) else 2
    if isinstance(model, TweedieRegressor) and (
        model.link == "log" or (model.link == "auto" and model.power > 0)
    ):
        return model.power
    raise ValueError(
        f"{type(model).__name__} cannot be fitted with an offset. Offsets work with "
        "LinearRegression, Ridge, and Poisson, Gamma or Tweedie models with a log link; "
        "otherwise pass the offset as a feature."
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
    if sample.X.shape[1] == 0:  # a selector chose nothing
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


def respond(model: Any, method: str, X: Imputations, imputation: int) -> Array:
    data = _with_rows(X.datasets[imputation], len(X))
    if isinstance(model, DummyClassifier) and method == "decision_function":
        logs = np.log(model.predict_proba(data))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return np.asarray(getattr(model, method)(data))


def _with_rows(table: Any, n: int) -> Any:
    """A polars frame without columns has no rows, so give an empty array instead."""
    return table if table.shape[1] else np.empty((n, 0))

"""Fit a scikit-learn estimator on one copy, supplying what it lacks: an offset, or any columns."""

import numpy as np
from sklearn import config_context
from sklearn.base import clone, is_classifier
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._analysis.estimators import read_family, split_pipeline
from sksmi._glm.families import LINEAR
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, Estimator, Table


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


def fit_copy(shared: tuple[Estimator, Analysis], imputation: int) -> Estimator:
    estimator, analysis = shared
    X, vectors = stacked_rows(analysis, [imputation])
    if not analysis.X.variables:  # a selector chose nothing
        return fit_table(estimator, with_rows(X, len(analysis.X)), vectors, constant=True)
    return fit_table(estimator, X, vectors)


def fit_table(
    estimator: Estimator, X: Table, vectors: dict[str, Array], *, constant: bool = False
) -> Estimator:
    """Fit a clone; or with ``constant``, a model without features in its place."""
    y, weight = vectors["y"], vectors.get("sample_weight")
    if (offset := vectors.get("offset")) is not None:
        # An offset is the same as a change of y, and under a log link of the weights too.
        power = log_link_power(estimator)
        y = y - offset if power is None else y / np.exp(offset)
        if power is not None:
            weight = (1 if weight is None else weight) * np.exp((2 - power) * offset)
    if constant:
        estimator = DummyClassifier() if is_classifier(estimator) else DummyRegressor()
    model = clone(estimator)
    if weight is None:
        model.fit(X, y)
    elif not fit_with_routing(model, X, y, weight):
        with config_context(enable_metadata_routing=False):
            model.fit(X, y, **{_weight_parameter(model): weight})
    return model


def _weight_parameter(estimator: Estimator) -> str:
    """Name the weights of a pipeline's last step, however deep it lies."""
    if not isinstance(estimator, Pipeline):
        return "sample_weight"
    name, last = estimator.steps[-1]
    return f"{name}__{_weight_parameter(last)}"


def respond(model: Estimator, method: str, data: Table) -> Array:
    if isinstance(model, DummyClassifier) and method == "decision_function":
        logs = np.log(model.predict_proba(data))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return np.asarray(getattr(model, method)(data))


def with_rows(table: Table, n: int) -> Table:
    """A polars frame without columns has no rows, so give an empty array instead."""
    return table if table.shape[1] else np.empty((n, 0))

"""Offsets for scikit-learn's linear and log-link models, whose ``fit`` takes none."""

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import overrides, read_family, split_pipeline
from sksmi._glm.families import LINEAR
from sksmi._regression.exact import mean
from sksmi._typing import Array, Estimator
from sksmi.models._base import EngineModel


def is_engine_model(estimator: Estimator) -> bool:
    """Return True for a model of `sksmi.models`, or a pipeline that ends in one."""
    return isinstance(split_pipeline(estimator)[1], EngineModel)


def log_link_power(estimator: Estimator) -> float | None:
    """Return the variance power of a log-link model, or None if an offset is simply added.

    Raises ValueError for an estimator that can take no offset.
    """
    family = None if overrides(estimator) else read_family(estimator)
    if family == LINEAR or is_engine_model(estimator):
        return None
    if family is not None and family.log_link:
        return family.power
    raise ValueError(
        f"{type(split_pipeline(estimator)[1]).__name__} cannot be fitted with an offset. "
        "Offsets work with LinearRegression, Ridge, and Poisson, Gamma or Tweedie models "
        "with a log link; otherwise pass the offset as a feature."
    )


def absorb_offset(
    model: Estimator, y: Array, weight: Array | None, offset: Array
) -> tuple[Array, Array | None]:
    """Return the y and the weights with which a model without the offset has the same fit.

    Under a log link with variance μ^p, those are y / exp(offset) and weight * exp((2 - p) offset).
    The model's penalty is then rescaled in place, since scikit-learn divides the loss by the total
    weight.
    """
    power = log_link_power(model)
    if power is None:
        return y - offset, weight
    factors = np.exp((2 - power) * offset)
    split_pipeline(model)[1].alpha /= np.average(factors, weights=weight)
    return y / np.exp(offset), factors if weight is None else weight * factors


def apply_offset(estimator: Estimator, predictions: Array, offset: Array | float) -> Array:
    """Turn the predictions for an offset of zero into those for ``offset``."""
    if not np.any(offset):
        return predictions
    if log_link_power(estimator) is None:
        return predictions + offset
    return predictions * np.exp(offset)


def mean_offset(estimator: Estimator, analysis: Analysis) -> Array:
    """Average the imputations of an offset. Under a log link, average the exposures exp(offset)."""
    offsets = map(analysis.vectors["offset"].encoded, range(analysis.m))
    if log_link_power(estimator) is None:
        return mean(offsets)
    return np.logaddexp.reduce(list(offsets)) - np.log(analysis.m)

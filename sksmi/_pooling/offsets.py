"""Which models take an offset, and how."""

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import overrides, read_family, split_pipeline
from sksmi._glm.families import LINEAR
from sksmi._regression.exact import mean
from sksmi._typing import Array, Estimator
from sksmi.models._base import EngineModel


def is_own_model(estimator: Estimator) -> bool:
    return isinstance(split_pipeline(estimator)[1], EngineModel)


def log_link_power(estimator: Estimator) -> float | None:
    """Return the variance power of a model with a log link, or None for another that takes one."""
    family = None if overrides(estimator) else read_family(estimator)
    if family == LINEAR or is_own_model(estimator):
        return None
    if family is not None and family.log_link:
        return family.power
    raise ValueError(
        f"{type(split_pipeline(estimator)[1]).__name__} cannot be fitted with an offset. "
        "Offsets work with LinearRegression, Ridge, and Poisson, Gamma or Tweedie models "
        "with a log link; otherwise pass the offset as a feature."
    )


def mean_offset(estimator: Estimator, analysis: Analysis) -> Array:
    """Average the copies of an offset; under a log link, as the exposures that they are."""
    offsets = map(analysis.vectors["offset"].encoded, range(analysis.m))
    if log_link_power(estimator) is None:
        return mean(offsets)
    return np.logaddexp.reduce(list(offsets)) - np.log(analysis.m)

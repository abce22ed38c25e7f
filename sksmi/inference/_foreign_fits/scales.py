"""A fit's parameters that are no slopes, some of which statsmodels keeps on a working scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sksmi._typing import Array
from sksmi.inference._foreign_fits.reading import Fit, attribute

_STEP = 1e-5
"""The step of a numerical derivative, in standard errors."""


class Ancillary(NamedTuple):
    """The positions of a fit's parameters that are no slopes."""

    baseline: Sequence[int] = ()
    """Thresholds and intercepts."""
    spreads: Sequence[int] = ()
    """A dispersion, or the variances and covariances of random effects."""
    variances: Sequence[int] = ()
    """The variances among those."""


def find_ancillary(fit: Fit) -> Ancillary:
    """Find the parameters that are no slopes, from the attributes of the fit's model."""
    if _is_ordinal(fit):
        return Ancillary(baseline=_threshold_positions(fit))
    if _is_mixed(fit):
        rows, columns = np.tril_indices(fit.k_re)
        is_variance = np.append(rows == columns, np.ones(fit.k_vc, dtype=bool))
        spreads = list(range(fit.k_fe, len(fit.params)))
        return Ancillary(spreads=spreads, variances=list(fit.k_fe + np.flatnonzero(is_variance)))
    baseline_terms = attribute(fit, "baseline_terms")  # of an sksmi model
    if baseline_terms:
        is_baseline = fit.params.index.get_level_values(-1).isin(baseline_terms)
        return Ancillary(baseline=list(np.flatnonzero(is_baseline)))
    # A count model that is inflated or truncated keeps its dispersion in its main part.
    has_extra = attribute(fit, "model.k_extra") or attribute(fit, "model.model_main.k_extra")
    if has_extra and fit.model.exog_names[-1] == "alpha":
        return Ancillary(spreads=[len(fit.model.exog_names) - 1])
    return Ancillary()


def to_named_scale(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the quantities that the fit's labels name, and their delta-method covariance."""
    if _is_mixed(fit):
        return _to_variances(fit, estimates, covariance)
    if _is_ordinal(fit):
        return _to_thresholds(fit, estimates, covariance)
    return estimates, covariance


def _is_mixed(fit: Fit) -> bool:
    return attribute(fit, "cov_re_unscaled") is not None


def _is_ordinal(fit: Fit) -> bool:
    return attribute(fit, "model.transform_threshold_params") is not None


def _threshold_positions(fit: Fit) -> list[int]:
    n_thresholds = fit.model.k_levels - 1
    return list(range(len(fit.params) - n_thresholds, len(fit.params)))


def _to_thresholds(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """OrderedModel holds the first threshold, and the logarithms of the steps to the others."""
    positions = _threshold_positions(fit)
    steps = np.exp(estimates[positions[1:]])
    estimates = estimates.copy()
    estimates[positions] = np.cumsum([estimates[positions[0]], *steps])
    jacobian = np.tril(np.tile([1, *steps], (len(positions), 1)))
    covariance = covariance.copy()
    covariance[positions] = jacobian @ covariance[positions]
    covariance[:, positions] = covariance[:, positions] @ jacobian.T
    return estimates, covariance


def _to_variances(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """MixedLM holds ratios to the residual variance σ², which is profiled out but uncertain.

    Given the ratios, log σ² has variance 2 / n. It also moves with them, along ``gradient``.
    """
    is_ratio = np.arange(len(estimates)) >= fit.k_fe
    factors = np.where(is_ratio, fit.scale, 1)
    finite = np.nan_to_num(covariance)
    steps = _STEP * np.sqrt(np.abs(np.diag(finite)))
    gradient = np.zeros(len(estimates))
    for j in np.flatnonzero(is_ratio & (steps > 0)):
        moved = estimates.copy()
        moved[j] += steps[j]
        gradient[j] = np.log(_residual_variance(fit, moved) / fit.scale) / steps[j]
    n = fit.nobs - fit.k_fe if fit.reml else fit.nobs
    variances = np.where(is_ratio, factors * estimates, 0)
    from_ratios = np.outer(factors, factors) * covariance
    from_both = np.outer(factors * (finite @ gradient), variances)
    from_scale = (2 / n + gradient @ finite @ gradient) * np.outer(variances, variances)
    return factors * estimates, from_ratios + from_both + from_both.T + from_scale


def _residual_variance(fit: Fit, parameters: Array) -> float:
    """Return MixedLM's profiled σ² at other values of its parameters."""
    fixed, triangle, components = np.split(parameters, [fit.k_fe, fit.k_fe + fit.k_re2])
    rows, columns = np.tril_indices(fit.k_re)
    ratios = np.zeros((fit.k_re, fit.k_re))
    ratios[rows, columns] = triangle
    ratios[columns, rows] = triangle
    return fit.model.get_scale(fixed, ratios, components)

"""Turn statsmodels' working parameters into the quantities that their labels name."""

import numpy as np

from sksmi._typing import Array
from sksmi.inference._outside.reading import Fit, attribute

_STEP = 1e-5
"""Of a standard error, in a numerical derivative."""


def on_true_scale(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """Return the estimates and, by the delta method, their covariance."""
    if _is_mixed(fit):
        return _variances(fit, estimates, covariance)
    if _is_ordinal(fit):
        return _thresholds(fit, estimates, covariance)
    return estimates, covariance


def ancillary_positions(fit: Fit) -> list[int]:
    """Return where the parameters are that are no slopes, such as thresholds."""
    if _is_ordinal(fit):
        return list(range(len(fit.params)))[1 - fit.model.k_levels :]
    if baseline := attribute(fit, "baseline_terms"):
        return list(np.flatnonzero(fit.params.index.get_level_values(-1).isin(baseline)))
    return spread_positions(fit)


def spread_positions(fit: Fit) -> list[int]:
    """Return where a dispersion, or the variances and covariances of random effects, are."""
    if _is_mixed(fit):
        return list(range(fit.k_fe, len(fit.params)))
    # A count model that is inflated or truncated keeps its dispersion in its main part.
    has_extra = attribute(fit, "model.k_extra") or attribute(fit, "model.model_main.k_extra")
    names = attribute(fit, "model.exog_names") if has_extra else []
    return [j for j, name in enumerate(names) if j == len(names) - 1 and name == "alpha"]


def variance_positions(fit: Fit) -> list[int]:
    if not _is_mixed(fit):
        return []
    is_variance = [*np.equal(*np.tril_indices(fit.k_re)), *[True] * fit.k_vc]
    return list(fit.k_fe + np.flatnonzero(is_variance))


def _is_mixed(fit: Fit) -> bool:
    return attribute(fit, "cov_re_unscaled") is not None


def _is_ordinal(fit: Fit) -> bool:
    return attribute(fit, "model.transform_threshold_params") is not None


def _thresholds(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """The fit holds the first threshold, and the logarithms of the steps to the others."""
    own, estimates, covariance = ancillary_positions(fit), estimates.copy(), covariance.copy()
    steps = np.exp(estimates[own[1:]])
    jacobian = np.tril(np.tile([1, *steps], (len(own), 1)))
    estimates[own] = np.cumsum([estimates[own[0]], *steps])
    covariance[own] = jacobian @ covariance[own]
    covariance[:, own] = covariance[:, own] @ jacobian.T
    return estimates, covariance


def _variances(fit: Fit, estimates: Array, covariance: Array) -> tuple[Array, Array]:
    """The fit holds ratios to the residual variance σ², which is profiled out but uncertain.

    Given the ratios, log σ² has variance 2 / n. It also moves with them, along its gradient.
    """
    is_ratio = np.arange(len(estimates)) >= fit.k_fe
    factors, known = np.where(is_ratio, fit.scale, 1), np.nan_to_num(covariance)
    steps = _STEP * np.sqrt(np.abs(np.diag(known)))
    gradient = np.zeros(len(estimates))
    for j in np.flatnonzero(is_ratio & (steps > 0)):
        moved = estimates.copy()
        moved[j] += steps[j]
        gradient[j] = np.log(_residual_variance(fit, moved) / fit.scale) / steps[j]
    n = fit.nobs - (fit.k_fe if fit.reml else 0)
    variances = is_ratio * factors * estimates
    shared = np.outer(factors * (known @ gradient), variances)
    of_scale = (2 / n + gradient @ known @ gradient) * np.outer(variances, variances)
    return factors * estimates, np.outer(
        factors, factors
    ) * covariance + shared + shared.T + of_scale


def _residual_variance(fit: Fit, parameters: Array) -> float:
    fixed, triangle, components = np.split(parameters, [fit.k_fe, fit.k_fe + fit.k_re2])
    ratios, (rows, columns) = np.zeros((fit.k_re, fit.k_re)), np.tril_indices(fit.k_re)
    ratios[rows, columns] = ratios[columns, rows] = triangle
    return fit.model.get_scale(fixed, ratios, components)

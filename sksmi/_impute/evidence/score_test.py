"""The score test by which a pilot chain checks its models, and the curves that it looks for."""

import numpy as np
from scipy import stats

from sksmi._typing import Array

_FAR_OUT = 3.0
"""Curves are flat beyond this many standard deviations from the mean."""


def curves_of(standardised: Array) -> Array:
    """Return a square and a sigmoid of each variable, which have the shape (variables, rows)."""
    clipped = standardised.clip(-_FAR_OUT, _FAR_OUT)
    return np.vstack([clipped**2 / 2, np.tanh(clipped)])


def score_test_pvalue(totals: Array, covariance: Array, n_nuisance: int) -> float:
    """Test that scores have mean zero, beyond what the first ``n_nuisance`` of them explain.

    This is Neyman's C(α) test, from the scores' ``totals`` and the ``covariance`` of those.
    """
    first = slice(n_nuisance)
    joint_statistic, joint_rank = _score_statistic(totals, covariance)
    nuisance_statistic, nuisance_rank = _score_statistic(totals[first], covariance[first, first])
    df = joint_rank - nuisance_rank
    return float(stats.chi2.sf(joint_statistic - nuisance_statistic, df)) if df > 0 else 1.0


def _score_statistic(totals: Array, covariance: Array) -> tuple[float, int]:
    """Return U'V⁻U and the rank of V, for the totals U and their covariance V."""
    scales = np.sqrt(covariance.diagonal()).clip(min=1e-150)
    correlations = covariance / np.outer(scales, scales)
    solution, _, rank, _ = np.linalg.lstsq(correlations, totals / scales, rcond=1e-8)
    return float(solution @ (totals / scales)), int(rank)

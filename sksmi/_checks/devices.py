"""Warn where the likelihood-ratio, Wald or score test is known to reject too often."""

from collections.abc import Collection

import numpy as np
from scipy import stats

from sksmi._core.rules import full_stack
from sksmi._glm.families import Poisson
from sksmi._glm.fit import Fit
from sksmi._glm.model import Model
from sksmi._glm.newton import NotConverged
from sksmi._options import listing
from sksmi._regression.classical_tests import ClassicalTest, ScoreTest, WaldTest
from sksmi._regression.data import RegressionData
from sksmi._regression.hypothesis import Hypothesis
from sksmi._regression.score_moments import NullFit
from sksmi._typing import Array, ColumnName
from sksmi.exceptions import SMIWarning

_MOST_DISPERSION = 1.5
"""At this dispersion, a test of one coefficient at 5% rejects 11% of true nulls."""
_DISPERSION_LEVEL = 1e-4
"""The dispersion must also be significant at this level, so that small samples stay silent."""
_MOST_LEVERAGE = 0.3
"""Beyond this, a sandwich rests on three rows or fewer."""
_MOST_CHI2_OF_ONE_EVENT = 4.0
"""Beyond this, one event in the right row would make a score test significant at 5%."""

Tested = Collection[list[ColumnName]]
"""The terms of each test."""


def check_device(
    test: ClassicalTest, data: RegressionData, fit: Fit, tested: Tested
) -> list[SMIWarning]:
    """Return the warnings about tests of some terms of the model that ``fit`` fits."""
    warnings = []
    if test.covariance.is_model_based and isinstance(data.likelihood, Poisson):
        warnings += _check_dispersion(fit)
    if isinstance(test, WaldTest) and not test.covariance.is_model_based:
        warnings += _check_single_rows(data, fit.model, tested)
    if isinstance(test, ScoreTest) and not data.likelihood.has_dispersion:
        warnings += _check_few_events(data, fit.model, tested)
    return warnings


def _check_dispersion(fit: Fit) -> list[SMIWarning]:
    """Warn if Pearson's statistic shows that counts vary more than a Poisson model allows."""
    model = fit.model
    try:
        estimate = NullFit(model, fit.anchor, full_stack(model.m))
    except NotConverged:  # which a test that needs this fit reports
        return []
    df = max(model.residual_df.mean(), 1)
    pearson = estimate.dispersion * model.total_weight(estimate.stack)[0] / model.m
    if pearson <= max(_MOST_DISPERSION * df, stats.chi2.isf(_DISPERSION_LEVEL, df)):
        return []
    message = (
        f"The counts are overdispersed: their variance is {pearson / df:.1f} times what the "
        "Poisson model assumes, so the p-values are too small. Use devices.RobustScore(), or "
        "estimate the dispersion with TweedieRegressor(power=1, alpha=0)."
    )
    return [SMIWarning(message)]


def _check_single_rows(data: RegressionData, model: Model, tested: Tested) -> list[SMIWarning]:
    names = _with_high_leverage(data, model, tested, _MOST_LEVERAGE, row_weights=model.rows.w)
    message = (
        f"The robust variance of {listing(names)} rests on single rows, such as those of a rare "
        "level, so its p-value may be far too small. Use devices.RobustScore()."
    )
    return [SMIWarning(message)] if names else []


def _check_few_events(data: RegressionData, model: Model, tested: Tested) -> list[SMIWarning]:
    """One event in a row adds about its leverage over the variance of y to the statistic."""
    most_leverage = _MOST_CHI2_OF_ONE_EVENT * model.typical_curvature
    names = _with_high_leverage(data, model, tested, most_leverage, row_weights=1.0)
    message = (
        f"The score test of {listing(names)} rests on very few events: one event in an extreme "
        "row or a rare level would make it significant. Use devices.RobustScore()."
    )
    return [SMIWarning(message)] if names else []


def _with_high_leverage(
    data: RegressionData, model: Model, tested: Tested, limit: float, *, row_weights: Array | float
) -> list[ColumnName]:
    """Return the terms of the tests in which some row's weighted leverage is above a limit."""
    return [
        term
        for terms in tested
        if np.max(_leverages(data, model, terms) * row_weights) > limit
        for term in terms
    ]


def _leverages(data: RegressionData, model: Model, terms: list[ColumnName]) -> Array:
    """Return each row's leverage on some terms given the others, for one unit of weight."""
    rows = model.rows
    n_predictors = model.likelihood.n_predictors
    directions = Hypothesis(data, model, terms).restriction.directions
    slopes = directions[: n_predictors * len(rows.X)]
    slopes = slopes.reshape(n_predictors, len(rows.X), directions.shape[1])
    # The model's columns are orthonormal, as means over the weighted rows.
    squares = sum(np.sum((block.T @ rows.X) ** 2, axis=0) for block in slopes)
    total_weight = model.total_weight(full_stack(model.m))[0] / model.m
    return squares * (rows.w > 0) / (n_predictors * total_weight)

"""Whether a user's statistic is on the chi-squared scale, and grows with the stack."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._typing import Array, Stacks
from sksmi.exceptions import SMIWarning, StackError

Evaluator = Callable[[Analysis, Array], tuple[float, float]]
"""Returns the statistic of one stack of an analysis, and the device's own p-value or NaN."""

_SCALING_TOLERANCE = 0.1
"""Factors such as (n - 1) / n stay within this, and change little."""
_NEGLIGIBLE = 1e-6
"""A statistic this small may be rounding. A p-value this small is beyond the χ² approximation."""
_N_SCRAMBLED = 5
_ALWAYS_ZERO = SMIWarning(
    "The device returns almost zero, even for resampled data, so the p-value is probably wrong. It "
    "must return its test statistic on the chi-squared scale, not its p-value."
)


def check_scale(
    evaluate: Evaluator, analysis: Analysis, k: int, stacks: Stacks, results: Array, *, varies: bool
) -> list[SMIWarning]:
    """Return the warnings about a device, given its statistic and p-value for each stack.

    A strong effect hides a wrong scale: the device's p-values are too small to be compared, and
    one that it returns as its statistic looks like a perfect fit. Scrambled data show both.
    """
    statistics, pvalues = results.T
    smallest = np.lexsort((-statistics, stacks.sum(axis=1)))[0]
    stack = stacks[smallest]
    statistic = statistics[smallest]
    try:
        is_negligible = abs(statistic) < _NEGLIGIBLE
        if is_negligible or np.all(pvalues < _NEGLIGIBLE):
            analysis = _scrambled(analysis)
            singles = np.eye(analysis.m, dtype=int)
            statistics, pvalues = np.transpose([evaluate(analysis, one) for one in singles])
            stack = singles[statistics.argmax()]
            statistic = statistics.max()
        if is_negligible and statistic < _NEGLIGIBLE:
            return [_ALWAYS_ZERO]
        warnings = _check_pvalues(statistics, pvalues, k)
        if (varies or is_negligible) and _NEGLIGIBLE < statistic < np.inf:
            warnings += _check_doubling(statistic, evaluate(analysis, 2 * stack)[0])
    except StackError:  # the test does not need these data
        return _check_pvalues(statistics, pvalues, k)
    return warnings


def _scrambled(analysis: Analysis) -> Analysis:
    """Return a few data sets in which each column is resampled alone, so none predicts another."""
    rng = np.random.default_rng(0)

    def resampled(variable: Variable) -> Variable:
        draws = rng.choice(variable.values, size=(_N_SCRAMBLED, len(variable.values)))
        return Variable.from_encoded(list(draws), variable.levels, variable.dtype)

    variables = {name: resampled(variable) for name, variable in analysis.X.variables.items()}
    vectors = {role: resampled(vector) for role, vector in analysis.vectors.items()}
    X = analysis.X.replace(variables=variables, carried={}, m=_N_SCRAMBLED)
    return replace(analysis, X=X, vectors=vectors)


def _check_pvalues(statistics: Array, pvalues: Array, k: int) -> list[SMIWarning]:
    usable = (pvalues > _NEGLIGIBLE) & (pvalues < 0.9)
    ratios = statistics[usable] / chdtri(k, pvalues[usable])
    if not usable.any() or 0.8 < np.median(ratios) < 1.25:
        return []
    message = (
        "The device's own p-values do not match its statistics on a chi-squared scale with "
        f"k = {k}, so the result is probably wrong. Check k; square a z or t statistic; multiply "
        "an F statistic by k."
    )
    return [SMIWarning(message)]


def _check_doubling(statistic: float, doubled: float) -> list[SMIWarning]:
    if not abs(doubled / (2 * statistic) - 1) > _SCALING_TOLERANCE:
        return []
    message = (
        "The device does not scale with the stack: doubling the rows takes its statistic from "
        f"{statistic:.4g} to {doubled:.4g}, not to twice as much, so the p-value is wrong. It must "
        "return a statistic on the chi-squared scale, not a p-value, z or t. If it uses clusters "
        "or ids, name that column in FunctionDevice(..., cluster=). Divide variances by n, not "
        "n - p."
    )
    return [SMIWarning(message)]

"""The columns that let a model bend a number, or multiply two."""

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.blocks import RowBlocks
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._typing import Array

_KNOTS = np.array([0.05, 0.35, 0.65, 0.95])
"""As quantiles. Four knots allow a U or an S, at the cost of two more coefficients."""


def can_multiply(variable: Variable) -> bool:
    """Return True if a column varies, and takes one coefficient: a number, or two labels."""
    count = len(variable.used_levels)
    return count == 2 or (count > 2 and kind_of(variable) is Kind.NUMBER)


def bends(variable: Variable, analysis: Analysis) -> list[Variable]:
    """Return the columns that make a natural cubic spline of a number, beside the number itself."""
    if kind_of(variable) is not Kind.NUMBER:
        return []
    blocks, x, weights = _stacked(variable, analysis)
    knots = _knots(x, weights)
    if len(knots) < 3:
        return []
    x = (x - knots[0]) / np.ptp(knots)
    knots = (knots - knots[0]) / np.ptp(knots)
    # Each of these is a parabola beyond the last knot, so their differences are straight there.
    cubics = [((x - t).clip(0) ** 3 - (x - 1).clip(0) ** 3) / (1 - t) for t in knots[:-1]]
    return [blocks.collapse(cubic - cubics[-1]) for cubic in cubics[:-1]]


def centred(variable: Variable, analysis: Analysis) -> Variable:
    """Subtract the mean, without which a product would stand in for the main effects."""
    blocks, x, weights = _stacked(variable, analysis)
    return blocks.collapse(x - np.average(x, weights=weights))


def product(first: Variable, second: Variable) -> Variable:
    """Multiply two numeric columns in every imputation."""
    rows = np.union1d(first.rows, second.rows)

    def cells(variable: Variable) -> Array:
        values = np.tile(variable.values[rows], (len(variable.draws), 1))
        values[:, np.searchsorted(rows, variable.rows)] = variable.draws
        return values

    return Variable.of_floats(first.values * second.values, rows, cells(first) * cells(second))


def _stacked(variable: Variable, analysis: Analysis) -> tuple[RowBlocks, Array, Array]:
    """Return a column's numbers or codes in all the imputations, and the weight of each."""
    is_number = kind_of(variable) is Kind.NUMBER
    variable = variable.numeric("A column") if is_number else variable.categorical()
    blocks = analysis.blocks([variable])
    weights = blocks.expand(analysis.weight_or_ones)
    weights[: blocks.edges[1]] *= analysis.m
    return blocks, blocks.expand(variable).astype(float), weights


def _knots(x: Array, weights: Array) -> Array:
    """Return quantiles of the rows; or of the distinct values, if ties make too few of those."""
    values, places = np.unique(x[weights > 0], return_inverse=True)
    if len(values) < 3:
        return values
    knots = _quantiles(values, np.bincount(places, weights[weights > 0]))
    return knots if len(knots) >= 3 else _quantiles(values, np.ones(len(values)))


def _quantiles(values: Array, weights: Array) -> Array:
    """Return the knots' quantiles of sorted values.

    A quantile that falls between two values lies midway, so that a column's sign does not matter.
    """
    shares = np.cumsum(weights) / weights.sum()
    rounding = 1e-9
    below = values[np.searchsorted(shares, _KNOTS - rounding)]
    above = values[np.searchsorted(shares, _KNOTS + rounding)]
    return np.unique((below + above) / 2)

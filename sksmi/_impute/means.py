"""Summarise several imputations by their mean or their commonest value."""

from dataclasses import replace

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._typing import Array, Table


def mean_table(X: ImputedData) -> Table:
    """Return one table, with each number's mean over the imputations and each category's mode."""
    means = {name: _mean_or_mode(variable) for name, variable in X.variables.items()}
    retyped = [name for name, mean in means.items() if mean.dtype != X.variables[name].dtype]
    return X.replace(variables=means, m=1, container=X.container.without_dtypes(retyped)).table(0)


def with_commonest(X: ImputedData) -> ImputedData:
    """Give every imputation the commonest draw, in numeric columns that were declared categorical.

    A later mean over the imputations is then still one of the column's codes.
    """
    updated = {}
    for name in X.origin_or_empty.codes.intersection(X.variables):
        variable = X.variables[name]
        if kind_of(variable) is not Kind.NUMBER:
            continue
        commonest = _commonest(variable.draws)
        values = variable.values.copy()
        values[variable.rows] = commonest
        updated[name] = replace(variable, values=values, draws=np.tile(commonest, (X.m, 1)))
    return X.updated(updated)


def _commonest(draws: Array) -> Array:
    """Return each cell's commonest value, from draws of shape (imputations, cells).

    A tie goes to the earliest imputation. The lowest code would depend on the order of the levels.
    """
    counts = np.array([np.sum(draws == imputation, axis=0) for imputation in draws])
    return np.take_along_axis(draws, counts.argmax(axis=0)[None], axis=0)[0]


def _mean_or_mode(variable: Variable) -> Variable:
    """Return one imputation of a column: the mean draw of a number, or the commonest level."""
    if not len(variable.imputed_rows):  # such as an identifier, which a float might round
        return variable.imputation(0)
    if kind_of(variable) is Kind.NUMBER:
        if variable.dtype.kind != "f":
            variable = variable.numeric("A column")
        centres = variable.draws.mean(axis=0)
    else:
        centres = _commonest(variable.draws)

    summary = variable.imputation(0)
    summary.values[variable.rows] = centres
    return summary

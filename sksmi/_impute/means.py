"""One table from several copies."""

from dataclasses import replace

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._typing import Array, Table


def mean_table(X: Copies) -> Table:
    """Return each number's mean draw, and each category's commonest."""
    means = {name: _mean(variable) for name, variable in X.variables.items()}
    changed = [name for name, v in means.items() if v.dtype != X.variables[name].dtype]
    return X.replace(variables=means, m=1, container=X.container.forgetting(changed)).table(0)


def with_commonest(X: Copies) -> Copies:
    """Give every copy the commonest draw of the numbers that were declared to be codes."""
    found = {}
    for name in X.origin.codes.intersection(X.variables) if X.origin else ():
        if kind_of(own := X.variables[name]) is not Kind.NUMBER:
            continue
        codes, draws = np.unique(own.draws, return_inverse=True)
        commonest = codes[_commonest(draws.reshape(own.draws.shape))]
        values = own.values.copy()
        values[own.rows] = commonest
        found[name] = replace(own, values=values, draws=np.tile(commonest, (X.m, 1)))
    return X.updated(found)


def _commonest(codes: Array) -> Array:
    """Of equally common draws take the first, since new rows may order their levels anyhow."""
    counts = np.array([np.sum(codes == draw, axis=0) for draw in codes])
    return np.take_along_axis(codes, counts.argmax(axis=0)[None], axis=0)[0]


def _mean(variable: Variable) -> Variable:
    if not len(variable.imputed_rows):  # such as an identifier, which a float might round
        return variable.imputation(0)
    is_number = kind_of(variable) is Kind.NUMBER
    variable = (
        variable.numeric("A column") if is_number and variable.dtype.kind != "f" else variable
    )
    first = variable.imputation(0)
    if is_number:
        first.values[variable.rows] = variable.draws.mean(axis=0)
    else:
        first.values[variable.rows] = _commonest(variable.draws)
    return first

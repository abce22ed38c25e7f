"""Rows of weight zero lie outside the analysis, so what they hold does not matter."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._typing import Array


def ignoring_outsiders(analysis: Analysis, *, with_levels: bool) -> Analysis:
    """Fill the holes in rows of weight zero.

    ``with_levels`` replaces their other cells too, so that levels and knots are learnt without.
    """
    weight = analysis.sample_weight
    if weight is None or weight.cells().all():
        return analysis
    outside = np.array([weight.encoded(i) == 0 for i in range(analysis.m)])
    always = outside.all(axis=0)
    donors = np.arange(len(analysis.X))
    donors[always] = np.resize(np.flatnonzero(~always), always.sum())

    def masked(variable: Variable) -> Variable:
        return _filled(variable.take(donors) if with_levels else variable, outside)

    features = {name: masked(variable) for name, variable in analysis.X.variables.items()}
    vectors = {role: v if v is weight else masked(v) for role, v in analysis.vectors.items()}
    return replace(analysis, X=analysis.X.replace(variables=features), vectors=vectors)


def _filled(variable: Variable, outside: Array) -> Variable:
    if not variable.has_missing:
        return variable
    cells = np.array([variable.encoded(i) for i in range(len(outside))])
    holes = variable.is_missing(cells)
    known = cells[~holes & ~outside]
    if not known.size:
        return variable
    cells[holes & outside] = known[0]
    return Variable.from_encoded(list(cells), variable.levels, variable.dtype)

"""Columns that were computed from another beforehand, and so cannot stay still when it moves."""

import numpy as np
from scipy.stats import rankdata

from sksmi._analysis.analysis import Analysis
from sksmi._data.kinds import Kind, kind_of
from sksmi._typing import Array, ColumnName

_MOST_ROWS, _FEWEST_VALUES = 1000, 20
_SMOOTH = 3
"""Along x, the rank of a curve in x takes steps of at most this size, on average."""


def dependents(analysis: Analysis, name: ColumnName) -> list[ColumnName]:
    """Return the model's columns that our imputer derived from one, and its curves and products."""
    X, others = analysis.X, [n for n in analysis.model_columns if n != name]
    derived = X.origin.derived if X.origin else {}
    rows = slice(None, None, len(X) // _MOST_ROWS + 1)
    numbers = {
        n: X.column(n).numeric(repr(n)).values[rows].astype(float)
        for n in (name, *others)
        if kind_of(X.column(n)) is Kind.NUMBER
    }
    found = {other for other in others if name in derived.get(other, ())}
    if (x := numbers.pop(name, None)) is not None:
        products = {_key(x * own): n for n, own in numbers.items()}
        found |= {
            other
            for other, own in numbers.items()
            if _is_curve(x, own)
            or (products.get(_key(own), other) != other and np.count_nonzero(own) >= _FEWEST_VALUES)
        }
    return [other for other in others if other in found]


def _key(values: Array) -> bytes:
    return (values.astype(np.float32) + 0).tobytes()  # adding zero makes -0 into 0


def _is_curve(x: Array, y: Array) -> bool:
    _, firsts, codes = np.unique(x, return_index=True, return_inverse=True)
    if len(np.unique(y)) < _FEWEST_VALUES or np.any(y != y[firsts][codes]):
        return False
    return bool(np.abs(np.diff(rankdata(y[firsts]))).mean() <= _SMOOTH)

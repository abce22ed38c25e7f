"""Warnings about columns that do not follow as they should when `effects` sets another one."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sksmi._analysis.analysis import Analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.derived import Functions, compute
from sksmi._options import listing
from sksmi._typing import Array, Column, ColumnName
from sksmi.exceptions import SMIWarning

_MAX_ROWS = 1000
"""About so many rows are searched for curves and products."""
_MIN_VALUES = 20
"""With fewer distinct or nonzero values, a column may look like a curve or a product by chance."""
_MAX_RANK_STEP = 3
"""From one value of x to the next, the rank of a curve in x moves at most this far on average."""


def check_fixed_columns(
    analysis: Analysis, column: ColumnName, derived: Functions
) -> list[SMIWarning]:
    """Warn of the model's columns that were computed from ``column`` beforehand.

    They stay fixed while it moves, unlike those that are computed again by ``derived``.
    """
    X = analysis.X
    others = [name for name in analysis.model_columns if name != column]
    sources = X.origin_or_empty.derived
    computed = _find_curves_and_products(X, column, others)
    computed |= {name for name in others if column in sources.get(name, ())}
    fixed = [name for name in others if name in computed - derived.keys()]
    if not fixed:
        return []
    message = (
        f"{listing(fixed)} seems to be computed from {column!r}, but stays fixed while that "
        "moves, so this is only a part of its effect. Build such terms in the formula; after "
        "a selector, pass formula=selector.formula_ and the columns that it was given."
    )
    return [SMIWarning(message)]


def _find_curves_and_products(
    X: ImputedData, column: ColumnName, others: list[ColumnName]
) -> set[ColumnName]:
    """Return the ``others`` that are a curve in ``column``, or its product with a third column."""
    rows = slice(None, None, len(X) // _MAX_ROWS + 1)
    numbers = {
        name: X.column(name).numeric(repr(name)).values[rows].astype(float)
        for name in (column, *others)
        if kind_of(X.column(name)) is Kind.NUMBER
    }
    x = numbers.pop(column, None)
    if x is None:
        return set()
    factor_of_product = {_as_key(x * values): name for name, values in numbers.items()}
    computed = set()
    for name, values in numbers.items():
        is_product = factor_of_product.get(_as_key(values), name) != name
        if _is_curve(x, values) or (is_product and np.count_nonzero(values) >= _MIN_VALUES):
            computed.add(name)
    return computed


def _as_key(values: Array) -> bytes:
    """Return a key that is the same for vectors that are equal to single precision."""
    return (values.astype(np.float32) + 0).tobytes()  # adding zero turns -0 into 0


def _is_curve(x: Array, y: Array) -> bool:
    """Return True if y has one value for each value of x, and changes smoothly along x."""
    _, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    if len(np.unique(y)) < _MIN_VALUES or np.any(y != y[first_rows][codes]):
        return False
    return bool(np.abs(np.diff(rankdata(y[first_rows]))).mean() <= _MAX_RANK_STEP)


def check_derived_across_rows(
    analysis: Analysis, column: ColumnName, variable: Variable, cells: Array, derived: Functions
) -> list[SMIWarning]:
    """Warn of the model's derived columns that read the values of ``column`` in other rows.

    ``variable`` holds that column, and ``cells`` are the values to which it is set. Half of the
    rows are set to the lowest and then to the highest, and the other half must not notice.
    """
    X = analysis.X.imputation(0)
    X = X.replace(container=X.container.without_dtypes([column]))
    first = variable.imputation(0)
    in_half = np.random.default_rng(0).permutation(len(X)) % 2 == 0
    before = compute(derived, X.updated({column: first}))
    affected = set()
    for is_set, cell in product([in_half, ~in_half], [cells.min(), cells.max()]):
        half_set = replace(first, values=np.where(is_set, cell, first.values))
        for name, after in compute(derived, X.updated({column: half_set})).items():
            if not _are_equal(before[name].stacked([0])[~is_set], after.stacked([0])[~is_set]):
                affected.add(name)
    names = [name for name in analysis.model_columns if name in affected]
    if not names:
        return []
    message = (
        f"The derived column {listing(names)} reads {column!r} in other rows. effects sets "
        f"{column!r} in all rows at once and computes it again, so if it is centred, scaled or "
        "ranked it does not move, and its part of the effect is lost. Use center() or scale() in "
        "the formula, write the mean out as a number, or ask for the derived column's effect."
    )
    return [SMIWarning(message)]


def _are_equal(first: Column, second: Column) -> bool:
    return pd.Series(first, dtype=object).equals(pd.Series(second, dtype=object))

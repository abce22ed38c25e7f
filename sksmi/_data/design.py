"""Dummy coding, and the design matrix in row blocks."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api import types

from sksmi._data.blocks import RowBlocks
from sksmi._data.imputations import Imputations
from sksmi._data.variable import Variable
from sksmi._typing import Array

MAX_LEVELS = 500


@dataclass(frozen=True)
class Design:
    """Numeric columns, standardised roughly, with the intercept first."""

    matrix: Array
    """Shape (columns, rows): each column of the design is contiguous."""
    centre: Array
    scale: Array
    """Column j holds ``(x - centre[j]) / scale[j]``."""
    labels: list[str]
    terms: dict[Hashable, range]
    """The columns of each feature."""
    categorical: frozenset[Hashable]
    """The terms that were dummy-coded against a reference level."""
    intercept: bool

    def columns(self, terms: Any) -> list[int]:
        return [column for term in terms for column in self.terms[term]]


def as_categories(variable: Variable, name: Hashable) -> Variable:
    """Return a column as codes, refusing one that cannot sensibly be dummy-coded."""
    if variable.dtype.kind in "mM":
        raise ValueError(
            f"Column {name!r} holds dates or times. Convert it to a number, such as days since "
            "a fixed date, or drop it."
        )
    if variable.levels is not None and types.infer_dtype(variable.levels) in (
        "mixed",
        "mixed-integer",
    ):
        raise ValueError(
            f"Column {name!r} mixes text with numbers. Convert it with pandas.to_numeric (so that "
            "codes such as '.' become missing), or with .astype(str) if it is a category."
        )
    variable = variable.categorical()
    assert variable.levels is not None
    n_levels, n = len(variable.levels), len(variable.values)
    if n_levels > MAX_LEVELS or n_levels > max(30, n / 2):
        raise ValueError(
            f"Column {name!r} has {n_levels} distinct labels in {n} rows, so it looks like an "
            "identifier, or like numbers stored as text. Drop it, convert it with "
            f"pandas.to_numeric, or group its levels (at most {MAX_LEVELS}, and half the rows)."
        )
    return variable


def is_boolean(variable: Variable) -> bool:
    return variable.levels is not None and types.infer_dtype(variable.levels) == "boolean"


def dummy_code(
    variable: Variable, name: Hashable, *, reference: bool
) -> Iterator[tuple[str, Array, Array]]:
    """Yield the label, values and draws of each numeric column that stands for a feature."""
    if variable.levels is None or is_boolean(variable):
        variable = variable.numeric(repr(name))
        yield str(name), variable.values, variable.draws
        return
    variable = as_categories(variable, name)
    assert variable.levels is not None
    for code in range(reference, len(variable.levels)):
        yield f"{name}[{variable.levels[code]}]", variable.values == code, variable.draws == code


def build_design(X: Imputations, blocks: RowBlocks, *, intercept: bool) -> Design:
    """Code the features. Without an intercept, categories keep all their levels."""
    coded = {
        name: list(dummy_code(v, name, reference=intercept)) for name, v in X._variables.items()
    }
    width = intercept + sum(map(len, coded.values()))
    matrix, centre, scale = np.empty((width, len(blocks))), np.zeros(width), np.ones(width)
    matrix[: int(intercept)] = 1
    labels, terms = ["Intercept"] * intercept, {}
    for name, columns in coded.items():
        terms[name] = range(len(labels), len(labels) + len(columns))
        for j, (label, values, draws) in zip(terms[name], columns, strict=True):
            labels.append(label if X._is_named else f"x{label}")
            centre[j] = values.mean() if intercept else 0
            values, draws = values - centre[j], draws - centre[j]
            spread = max(np.abs(values).max(), np.abs(draws).max(initial=0))
            # A column that varies only in its last bits is a constant.
            factor = 1 / spread if spread > 1e-14 * abs(centre[j]) else 0
            scale[j] = spread if factor else 1
            blocks.fill(matrix[j], values * factor, X._variables[name].rows, draws * factor)
    dummies = [
        name for name, v in X._variables.items() if v.levels is not None and not is_boolean(v)
    ]
    return Design(
        matrix, centre, scale, labels, terms, frozenset(dummies if intercept else ()), intercept
    )

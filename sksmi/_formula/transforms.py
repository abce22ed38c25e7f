"""Centres, scales and polynomials: learnt once from all imputations, then applied row by row."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksmi._data.variable import Variable
from sksmi._formula.sources import complete_rows
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._typing import Array, ColumnName

Operand = ArrayLike | dict[Hashable, Array]
"""What a transform is applied to: a vector, a matrix, or the named columns of a spline."""

_MAX_BASIS = 2000
"""The most columns of one spline or polynomial. A spline takes 32 bytes times their square."""
_MAX_REPEATS = 2**21
"""Counts that would add more rows to the stack are thinned. That moves knots a little."""


@dataclass(frozen=True)
class Stack:
    """The rows from which a transform learns: all the imputations, one below the other."""

    weights: Array
    """How many units each row stands for: 1, unless huge counts were thinned."""
    imputation: Array
    """The imputation from which each row comes."""

    def finite(self, x: Operand) -> tuple[Array, Array]:
        """Return the finite rows of x and their weights. The coder reports the other rows."""
        values = np.asarray(x, dtype=float)
        is_finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        return values[is_finite], self.weights[is_finite]

    def check_width(self, n_columns: int) -> None:
        """Refuse a spline or a polynomial with too many columns."""
        fix = "Lower its df or degree."
        check_limit("columns for one curve", n_columns, _MAX_BASIS, fix)
        check_limit("cells for one curve", n_columns * len(self.weights), MAX_CELLS, fix)


def stack_columns(
    variables: Mapping[ColumnName, Variable], counts: Array, m: int
) -> tuple[dict[ColumnName, Array], Stack]:
    """Stack the complete rows of m imputations, each row repeated ``counts`` times.

    If the columns are the same in all the imputations, only the first is taken.
    """
    n_stacked = m if any(len(variable.rows) for variable in variables.values()) else 1
    cells, is_complete = complete_rows(
        variables, lambda variable: np.concatenate([variable.encoded(i) for i in range(n_stacked)])
    )
    imputation = np.repeat(np.arange(n_stacked), len(counts))[is_complete]
    counts = np.tile(counts, n_stacked)[is_complete].astype(float)
    thinning = max(1, (counts.sum() - len(counts)) / _MAX_REPEATS)
    repeats = np.ceil(counts / thinning).astype(int)
    rows = np.repeat(np.arange(len(counts)), repeats)
    stack = Stack(counts[rows] / repeats[rows], imputation[rows])
    return {name: vector[rows] for name, vector in cells.items()}, stack


def as_matrix(x: Operand) -> Array:
    return np.column_stack(list(x.values())) if isinstance(x, dict) else np.asarray(x, dtype=float)


class Transform:
    """A function of each row alone.

    The constructor of a subclass learns from a `Stack` and the operand's values in that stack.
    Its other arguments are those that a formula gives to the function.
    """

    fields: list[Hashable] | None = None
    """The names of the result's columns, if they are not their positions."""
    spans_intercept = False
    """Whether the columns sum to one, so that an intercept makes the first redundant."""

    def __call__(self, x: Operand) -> Operand:
        raise NotImplementedError


class Scale(Transform):
    """``scale(x)``. ``center`` and ``scale`` are each True to learn it, False, or a number."""

    def __init__(
        self, stack: Stack, x: Operand, center: Any = True, scale: Any = True, ddof: float = 1
    ) -> None:
        self.fields = list(x) if isinstance(x, dict) else None
        values, weights = stack.finite(as_matrix(x))
        if center is True:
            center = weights @ values / weights.sum()
        self._center = np.asarray(center, dtype=float)
        if scale is True:
            scale = np.sqrt(weights @ (values - self._center) ** 2 / (weights.sum() - ddof))
        elif scale is False:
            scale = 1
        self._scale = np.asarray(scale, dtype=float)

    def __call__(self, x: Operand) -> Array:
        return (as_matrix(x) - self._center) / self._scale


def standardize(
    stack: Stack, x: Operand, center: Any = True, rescale: Any = True, ddof: float = 0
) -> Scale:
    """``standardize(x)``, which is ``scale(x)`` with the arguments and defaults of patsy."""
    return Scale(stack, x, center, rescale, ddof)


class Polynomial(Transform):
    """``poly(x, degree)``. As in R, the columns are orthonormal, here in an average imputation.

    They follow the three-term recurrence p[k+1] = ((x - a[k]) p[k] - b[k-1] p[k-1]) / b[k], in
    which a is ``center`` and b is ``norm``. Raw powers have a = 0 and no last term.
    """

    def __init__(self, stack: Stack, x: Operand, degree: int = 1, raw: bool = False) -> None:
        stack.check_width(degree)
        self._constant = 1.0
        self._steps = [(0.0, 0.0, 1.0)] * degree
        """For each degree: a[k], b[k-1] and b[k]."""
        if raw:
            return
        self.fields = list(range(1, degree + 1))
        values, weights = stack.finite(x)
        weights = weights / (stack.imputation.max() + 1)
        self._constant = weights.sum() ** -0.5
        previous = np.zeros(len(values))
        current = np.full(len(values), self._constant)
        previous_norm = 0.0
        for k in range(degree):
            center = weights @ (values * current**2)
            unscaled = (values - center) * current - previous_norm * previous
            norm = np.sqrt(weights @ unscaled**2)
            self._steps[k] = (center, previous_norm, norm)
            previous = current
            current = unscaled / norm
            previous_norm = norm

    def __call__(self, x: Operand) -> Array:
        values = np.asarray(x, dtype=float)
        columns = np.empty((len(self._steps), len(values)))
        previous: float | Array = 0.0
        current: float | Array = self._constant
        for k, (center, previous_norm, norm) in enumerate(self._steps):
            columns[k] = ((values - center) * current - previous_norm * previous) / norm
            previous = current
            current = columns[k]
        return columns.T

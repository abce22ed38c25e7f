"""How each column is imputed, and how it is written in the imputer's numeric matrix."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sksmi._data.checks import check_no_infinity
from sksmi._data.coding import indicators
from sksmi._data.kinds import as_categories
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName, Dtype

NUMERIC_METHODS = ("normal", "pmm", "bootstrap")
CATEGORICAL = "logistic"


@dataclass(frozen=True)
class Coding:
    """Numbers are standardised, and categories numbered from 0."""

    name: ColumnName
    method: str
    support: pd.Index
    """The sorted levels, or the sorted distinct numbers, seen in training."""
    dtype: Dtype
    centre: float = 0.0
    scale: float = 1.0

    @property
    def n_levels(self) -> int:
        """Zero for a numeric column."""
        return len(self.support) if self.method == CATEGORICAL else 0

    def encode(self, variable: Variable) -> Array:
        """Return the first copy as floats, with NaN where it is missing."""
        check_no_infinity(variable, repr(self.name))
        if self.method != CATEGORICAL:
            return (variable.numeric(f"Column {self.name!r}").values - self.centre) / self.scale
        variable = variable.categorical()
        # A level that training never saw counts as the first when it predicts other columns.
        codes = np.maximum(self.support.astype(object).get_indexer(variable.levels), 0)
        return np.append(codes, np.nan)[variable.values]

    def complete(self, variable: Variable, rows: Array, draws: Array) -> Variable:
        """Return the column with encoded ``draws`` of shape (m, len(rows)) in its gaps."""
        if not len(rows):
            return replace(
                variable, rows=rows, draws=np.empty((len(draws), 0), variable.values.dtype)
            )
        if self.method == CATEGORICAL:
            variable, lookup = self._with_levels(variable)
            draws = lookup[draws.astype(int)]
        else:
            if variable.levels is not None:
                variable = variable.numeric(f"Column {self.name!r}")
            draws = self._numbers(draws, variable.dtype).astype(variable.values.dtype)
        values = variable.values.copy()
        values[rows] = draws[0]
        return replace(variable, values=values, rows=rows, draws=draws)

    def _numbers(self, draws: Array, dtype: Dtype) -> Array:
        if self.method != "normal":  # each draw is an observed value: look it up, to the last bit
            support = self.support.to_numpy()
            return support[np.searchsorted((support - self.centre) / self.scale, draws)]
        numbers = self.centre + self.scale * draws
        if dtype.kind in "iu":
            limits = np.iinfo(f"{dtype.kind}{dtype.itemsize}")
            return np.clip(np.rint(numbers), limits.min, limits.max)
        return numbers

    def _with_levels(self, variable: Variable) -> tuple[Variable, Array]:
        """Make room in a column for the training levels; return it and their codes in it."""
        if variable.levels is None:
            if np.isnan(variable.values).all() and self.dtype.kind not in "iuf":
                codes = np.full(len(variable.values), -1)
                variable = replace(
                    variable, values=codes, levels=self.support[:0], dtype=self.dtype
                )
            elif self.support.dtype.kind in "iufb":
                return variable, self.support.to_numpy(dtype=variable.values.dtype)
            else:
                raise ValueError(
                    f"Column {self.name!r} held labels in fit, but now holds numbers. "
                    "Give it the same dtype in both."
                )
        levels, dtype = variable.levels, variable.dtype
        assert levels is not None
        if isinstance(dtype, pd.CategoricalDtype):
            levels = dtype.categories
        new = self.support[~self.support.isin(levels)]
        if len(new):
            levels = levels.append(new) if len(levels) else new
            if isinstance(dtype, pd.CategoricalDtype):
                dtype = pd.CategoricalDtype(levels, dtype.ordered)
        variable = replace(
            variable, values=variable.values.astype(np.int32), levels=levels, dtype=dtype
        )
        return variable, levels.get_indexer(self.support).astype(np.int32)


def choose_coding(
    name: ColumnName, variable: Variable, method: str, *, categorical: bool
) -> Coding:
    """Decide how to impute a column. ``method`` may be "auto", and applies to numbers."""
    observed = variable.values[~variable.is_missing(variable.values)]
    if not observed.size:
        raise ValueError(
            f"Column {name!r} is missing in every row, so there is nothing to impute it from. "
            "Drop it."
        )
    check_no_infinity(variable, repr(name))
    distinct, counts = np.unique(observed, return_counts=True)
    if categorical or variable.levels is not None or len(distinct) <= 2:
        return Coding(name, CATEGORICAL, as_categories(variable, name).levels, variable.dtype)
    observed = observed.astype(float)
    centre, scale = observed.mean(), observed.std()
    if method == "auto":
        method = "normal" if _looks_normal(observed, counts) else "pmm"
    return Coding(name, method, pd.Index(distinct.astype(float)), variable.dtype, centre, scale)


def _looks_normal(values: Array, counts: Array) -> bool:
    """Tell whether normal draws would be plausible: no count, bound, heap, skew or odd tails."""
    z = (values - values.mean()) / values.std()
    return bool(
        len(values) >= 50
        and min(np.mean(values < 0), np.mean(values > 0)) > 0.01
        and np.any(values % 1)
        and max(counts[0], counts[-1]) <= 2
        and counts.max() <= max(2, 0.05 * len(values))
        and abs(np.mean(z**3)) < 0.5
        and -0.6 < np.mean(z**4) - 3 < 1.5
    )


def predictors(codes: Array, n_levels: Array) -> Array:
    """Dummy-code a matrix of shape (rows, columns); the result has shape (columns, rows)."""
    nominal = n_levels > 2
    if not nominal.any():
        return codes.T
    parts = [codes.T[~nominal]]
    for j in np.flatnonzero(nominal):  # a chain starts from the mean code, hence the rounding
        parts.append(indicators(np.rint(codes[:, j]), n_levels[j], reference=True))
    return np.concatenate(parts)


def later_partners(matrix: Array, n_levels: Array) -> list[Array]:
    """For each column, list the later incomplete columns in an exact linear relation with it.

    Where two such columns are both missing, each would reproduce the other's starting value
    for ever. The earlier one must be drawn without the later.
    """
    gaps = np.isnan(matrix)
    incomplete, complete_rows = gaps.any(axis=0), matrix[~gaps.any(axis=1)]
    nominal = np.flatnonzero(n_levels > 2)
    owner = np.append(np.flatnonzero(n_levels <= 2), np.repeat(nominal, n_levels[nominal] - 1))
    related = np.zeros((len(n_levels),) * 2, dtype=bool)
    if incomplete.sum() > 1 and len(complete_rows) > len(owner) + 1:
        values, vectors = np.linalg.eigh(np.cov(predictors(complete_rows, n_levels)))
        null = vectors[:, values < 1e-10 * values[-1]]
        first, second = np.nonzero(np.abs(null @ null.T) > 1e-6)
        related[owner[first], owner[second]] = True
    return [np.flatnonzero(row) for row in np.triu(related, 1) & incomplete]

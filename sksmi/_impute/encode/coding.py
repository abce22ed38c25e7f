"""How each column is imputed, and how it is written in the imputer's numeric matrix.

The matrix has one row for each coding. It holds numbers as they are, categories as codes from 0,
and NaN for missing values.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sksmi._data.filling import fill_labels, fill_numbers
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.levels import as_numbers, dummy_masks, find_levels, match_levels
from sksmi._data.validation import check_no_infinity
from sksmi._data.variable import Variable
from sksmi._impute.columns.numeric import Standardisation
from sksmi._impute.columns.support import UNBOUNDED, Bounds, Support, why_not_normal
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Dtype

NUMERIC_METHODS = ("normal", "pmm", "local", "bootstrap")
CATEGORICAL = "logistic"


class Coding(ABC):
    """The coding of one column, or of a few that stand for one.

    ``columns`` are positions in the list of variables that the methods take.
    """

    name: ColumnName
    columns: tuple[int, ...]
    method: str
    reason: str
    """Why the column has that method, in words for `MultipleImputer.summary`."""

    @property
    def limits(self) -> Bounds:
        """The bounds of the draws: infinite where a number has none, and NaN for a category."""
        return np.nan, np.nan

    @property
    def n_levels(self) -> int:
        """Zero for a numeric column."""
        return 0

    @property
    def width(self) -> int:
        """The number of predictors that it gives."""
        return max(self.n_levels - 1, 1)

    @abstractmethod
    def encode(self, variables: Sequence[Variable], *, quiet: bool = False) -> Array:
        """Return the first imputation as floats. Unless ``quiet``, warn of levels that are new."""

    @abstractmethod
    def complete(self, variables: Sequence[Variable], rows: Array, draws: Array) -> list[Variable]:
        """Return its columns with encoded ``draws``, of shape (m, len(rows)), in the given rows."""

    def predictors(self, values: Array) -> Array:
        """Return what other columns' models see of these values: shape (width, rows)."""
        if self.n_levels > 2:
            return dummy_masks(values, self.n_levels, reference=True)
        return values[None]

    def allowed(self, variables: Sequence[Variable]) -> Array | None:
        """Return a mask (levels, rows) of the levels that each row may take; None if any."""
        return None

    def means(self, draws: Array) -> list[float]:
        """Return the mean draw of each of its columns."""
        return [draws.mean()]


@dataclass(frozen=True)
class NumberCoding(Coding):
    """A numeric column, which predicts others by its standardised values."""

    name: ColumnName
    columns: tuple[int, ...]
    method: str
    reason: str
    scales: tuple[Standardisation, ...]
    """The standardisation of its values, and then that of its transformation if that predicts."""

    @property
    def support(self) -> Support:
        return self.scales[0].support

    @property
    def limits(self) -> Bounds:
        return self.support.low, self.support.high

    @property
    def width(self) -> int:
        return len(self.scales)

    def on_both_scales(self, values: Array) -> "NumberCoding":
        """Return the coding in which a skewed column also predicts by its transformation."""
        transformation = self.support.transformation
        if transformation.is_identity:
            return self
        transformed = transformation.forward(values[~np.isnan(values)])
        scale = Standardisation(
            transformed.mean(), transformed.std(), Support(np.unique(transformed))
        )
        return replace(self, scales=(self.scales[0], scale))

    def encode(self, variables: Sequence[Variable], *, quiet: bool = False) -> Array:
        variable = variables[self.columns[0]]
        check_no_infinity(variable, repr(self.name))
        return variable.numeric(f"Column {self.name!r}", read_text=True).values

    def complete(self, variables: Sequence[Variable], rows: Array, draws: Array) -> list[Variable]:
        return [fill_numbers(variables[self.columns[0]], rows, draws)]

    def predictors(self, values: Array) -> Array:
        standardised = self.scales[0].standardise(values)
        if self.width == 1:
            return standardised[None]
        transformed = self.support.transformation.forward(values)
        return np.vstack([standardised, self.scales[1].standardise(transformed)])


@dataclass(frozen=True)
class LabelCoding(Coding):
    """A category, or a number with at most two values. Its codes are positions in ``levels``."""

    name: ColumnName
    columns: tuple[int, ...]
    levels: pd.Index
    dtype: Dtype
    reason: str
    method = CATEGORICAL

    @property
    def n_levels(self) -> int:
        return len(self.levels)

    def encode(self, variables: Sequence[Variable], *, quiet: bool = False) -> Array:
        check_no_infinity(variables[self.columns[0]], repr(self.name))
        variable = variables[self.columns[0]].categorical()
        codes = find_levels(variable.levels, self.levels).astype(float)
        if (codes < 0).any():
            substitutes, treatment = self._codes_if_unseen(variable.levels)
            if not quiet:
                match_levels(self.name, variable.levels, self.levels, treatment)
            codes = np.where(codes < 0, substitutes, codes)
        return np.append(codes, np.nan)[variable.values]  # a missing value has the code -1

    def _codes_if_unseen(self, levels: pd.Index) -> tuple[Array | float, str]:
        """Return the codes that levels get if ``fit`` did not see them, and words for a warning.

        A new value of a two-valued number is placed on the line through the two. Any other new
        level counts as the first.
        """
        numbers = as_numbers(levels)
        if self.n_levels == 2 and self.levels.dtype.kind in "iuf" and not np.isnan(numbers).any():
            low, high = as_numbers(self.levels)
            return (numbers - low) / (high - low), "they predict other columns as numbers"
        return 0.0, f"they count as {listing(self.levels[:1])} when other columns are imputed"

    def complete(self, variables: Sequence[Variable], rows: Array, draws: Array) -> list[Variable]:
        variable = variables[self.columns[0]]
        return [fill_labels(variable, rows, draws.astype(int), self.levels, self.dtype)]


def choose_coding(
    name: ColumnName, position: int, variable: Variable, method: str, bounds: Bounds | None = None
) -> Coding:
    """Decide how to impute a column. A numeric ``method``, or "auto", applies only to numbers."""
    if variable.is_missing(variable.values).all():
        raise ValueError(
            f"Column {name!r} is missing in every row, so there is nothing to impute it from. "
            "Drop it."
        )
    check_no_infinity(variable, repr(name))
    reason = "it is categorical"
    if method != CATEGORICAL and kind_of(variable) is Kind.NUMBER:
        observed = variable.numeric(repr(name)).values
        observed = observed[~np.isnan(observed)]
        bounds = _check_bounds(bounds or UNBOUNDED, name, observed, variable.dtype)
        has_third_value = np.any((observed > observed.min()) & (observed < observed.max()))
        if has_third_value:
            return _number_coding(name, position, observed, method, variable.dtype, bounds)
        reason = "it has at most two values"
    elif bounds is not None:
        raise ValueError(
            f"Column {name!r} has bounds, but is imputed as a category, so its draws are always "
            "levels that were seen. Remove it from bounds, or impute it as a number."
        )
    levels = as_categories(variable, name, is_declared=method == CATEGORICAL).levels
    return LabelCoding(name, (position,), levels, variable.dtype, reason)


def _check_bounds(bounds: Bounds, name: ColumnName, observed: Array, dtype: Dtype) -> Bounds:
    """Return the bounds rounded to the column's precision. Raise if observed values break them."""
    low, high = bounds
    if dtype.kind == "f":
        n_bytes = getattr(dtype, "itemsize", 8)
        with np.errstate(over="ignore"):
            low, high = np.array(bounds).astype(f"f{n_bytes}").tolist()
    outside = observed[(observed < low) | (observed > high)]
    if len(outside):
        raise ValueError(
            f"Column {name!r} has observed values outside its bounds {bounds}, such as "
            f"{outside[0]:g} ({len(outside)} of {len(observed)}). Widen the bounds, or set those "
            "values to missing if they are errors."
        )
    return low, high


def _number_coding(
    name: ColumnName, position: int, observed: Array, method: str, dtype: Dtype, bounds: Bounds
) -> Coding:
    """Return the coding of a number, with "auto" resolved to "normal" or "local".

    Only "auto" and "local" learn bounds and rounding from the observed values.
    """
    support = Support.learn(observed)
    reason = "you chose it"
    if method == "auto":
        if objection := why_not_normal(observed, support):
            method = "local"
            reason = objection
        else:
            method = "normal"
            reason = "it looks normal"
    elif method != "local":
        decimals = 0 if dtype.kind in "iu" else None
        support = Support(support.values, decimals=decimals, transformation=support.transformation)
    scale = Standardisation(observed.mean(), observed.std(), support.within(bounds))
    return NumberCoding(name, (position,), method, reason, (scale,))


def encode_all(codings: Sequence[Coding], variables: Sequence[Variable]) -> Array:
    """Return the imputer's matrix: shape (codings, rows)."""
    return np.array([coding.encode(variables) for coding in codings])


def complete_all(
    codings: Sequence[Coding],
    variables: Sequence[Variable],
    missing_mask: Array,
    draws: Mapping[int, Array],
    m: int,
) -> list[Variable]:
    """Return m imputations of the variables, with each coding's draws for its missing values."""
    completed = [variable.repeated(m) for variable in variables]
    for j, values in draws.items():
        filled = codings[j].complete(variables, np.flatnonzero(missing_mask[j]), values)
        for position, variable in zip(codings[j].columns, filled, strict=True):
            completed[position] = variable
    return completed

"""The columns that the clones of an estimator are fitted on, and that new rows are turned into."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sksmi._data.dtypes import declares_categories
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import as_numbers, match_levels
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._typing import ColumnName

_NUMERIC_KINDS = (Kind.NUMBER, Kind.BOOLEAN)
_TO_UNDERSCORES = str.maketrans(dict.fromkeys('[]{}<":,', "_"))
"""Boosting libraries refuse these characters in the name of a column, such as "kind[b]"."""


@dataclass(frozen=True)
class CloneColumns:
    """One way to present a table to an estimator."""

    coder: Coder
    """Builds a formula's terms, or the dummies."""
    categories: dict[ColumnName, pd.CategoricalDtype] = field(compare=False)
    """The dtypes in ``fit`` of the categorical columns, to which new rows are converted."""
    as_pandas: bool
    """Whether the table becomes a pandas frame, whatever it was."""
    object_columns: frozenset[ColumnName]
    """The columns whose numbers keep the dtype object. All others become floats."""
    new_names: tuple[tuple[ColumnName, str], ...]
    """Each column that is renamed, with its new name."""

    def build(self, X: ImputedData) -> ImputedData:
        """Return the imputations of X as the estimator gets them."""
        X = self.coder.build(X)
        new_names = dict(self.new_names)
        variables = {}
        for name, column in X.variables.items():
            if name in self.categories:
                column = _as_category(name, column, self.categories[name])
            elif isinstance(column.dtype, pd.SparseDtype):
                column = replace(column, dtype=column.dtype.subtype)
            elif _has_numbers_as_objects(column) and name not in self.object_columns:
                column = column.numeric(repr(name))
            variables[new_names.get(name, name)] = column
        container = Container("pandas") if self.as_pandas else X.container
        return X.replace(variables=variables, container=container)


def candidate_columns(coder: Coder, X: ImputedData, *, convert_labels: bool) -> list[CloneColumns]:
    """Return the distinct ways to present X, from the least changed to the most.

    The first changes no name and no dtype. The second has floats for numbers that are stored as
    objects, and plain names for dummies and terms. The third has plain names throughout.

    With ``convert_labels``, new rows get the categories that X has, however they store the labels,
    and a frame with labels is a pandas frame. LightGBM aborts the process on those of polars.
    """
    coded = coder.build(X)
    columns = coded.variables
    as_pandas = convert_labels and X.is_named and bool(label_columns(coded))
    categories = {
        name: pd.CategoricalDtype(column.levels, getattr(column.dtype, "ordered", False))
        for name, column in columns.items()
        if convert_labels and declares_categories(column.dtype)
    }
    objects = frozenset(name for name in columns if _has_numbers_as_objects(columns[name]))
    candidates = [
        CloneColumns(coder, categories, as_pandas, objects, ()),
        CloneColumns(
            coder, categories, as_pandas, frozenset(), _plain_names(columns, keep=X.variables)
        ),
        CloneColumns(coder, categories, as_pandas, frozenset(), _plain_names(columns, keep=())),
    ]
    return list(dict.fromkeys(candidates))


def label_columns(X: ImputedData) -> list[ColumnName]:
    """Return the columns that hold neither numbers nor booleans."""
    return [name for name, column in X.variables.items() if kind_of(column) not in _NUMERIC_KINDS]


def with_text_labels(X: ImputedData) -> ImputedData:
    """Change labels such as 3 and "3" to "level 3", which no estimator can read as a number."""
    variables = {}
    for name in label_columns(X):
        column = X.column(name)
        assert column.levels is not None
        if not np.isnan(as_numbers(column.levels)).all():
            levels = pd.Index([f"level {level}" for level in column.levels], dtype=object)
            is_category = declares_categories(column.dtype)
            dtype = pd.CategoricalDtype(levels) if is_category else np.dtype(object)
            variables[name] = replace(column, levels=levels, dtype=dtype)
    return X.updated(variables).replace(container=X.container.without_dtypes(variables))


def _has_numbers_as_objects(column: Variable) -> bool:
    return column.dtype.kind == "O" and kind_of(column) in _NUMERIC_KINDS


def _as_category(name: ColumnName, column: Variable, dtype: pd.CategoricalDtype) -> Variable:
    """Recode a column to the categories of ``dtype``. An unknown label becomes a missing value."""
    column = column.categorical()
    levels = dtype.categories
    codes = match_levels(name, column.levels, levels, "they count as missing")
    codes = np.append(codes, -1)  # so that the code of a missing value stays -1
    # Boosting libraries cannot store other labels, such as the intervals of pandas.cut.
    if levels.inferred_type not in ("string", "integer", "floating", "boolean"):
        levels = levels.map(str)
    dtype = pd.CategoricalDtype(levels, dtype.ordered)
    return Variable(codes[column.values], column.rows, codes[column.draws], levels, dtype)


def _plain_names(
    names: Collection[ColumnName], keep: Collection[ColumnName]
) -> tuple[tuple[ColumnName, str], ...]:
    """Pair each name that has a refused character with an unused name that has none."""
    taken = set(names)
    pairs = []
    for name in names:
        plain = str(name).translate(_TO_UNDERSCORES)
        if plain == str(name) or name in keep:
            continue
        while plain in taken:
            plain += "_"
        taken.add(plain)
        pairs.append((name, plain))
    return tuple(pairs)

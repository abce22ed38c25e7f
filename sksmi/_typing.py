"""Type aliases shared by all layers, and the empty mapping."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

Array: TypeAlias = NDArray[Any]

Stacks: TypeAlias = NDArray[Any]
"""Shape (n_stacks, m): how many times each stack holds each imputation."""

Seed: TypeAlias = int | np.random.RandomState | np.random.Generator | None

ColumnName: TypeAlias = Hashable
"""The name of a frame's column, or the position of an array's."""

Columns: TypeAlias = ColumnName | Iterable[ColumnName]
"""Columns as a user names them: one name, several, or a boolean mask."""

Dtype: TypeAlias = Any
"""A NumPy dtype, or a pandas extension dtype."""

Column: TypeAlias = Any
"""One column's cells: a 1-D array, a pandas extension array or a Series."""

Table: TypeAlias = Any
"""One data set: a pandas or polars frame, or a 2-D array."""

Data: TypeAlias = Any
"""Any form of X: one `Table`, `Imputations`, a list of tables, or a 3-D array."""

Vector: TypeAlias = Any
"""Any form of y, the weights or the offset: one vector, m vectors, a column name, or None."""

Estimator: TypeAlias = BaseEstimator

Rule: TypeAlias = str | Sequence[tuple[Iterable[int], Iterable[int]]]
"""The name of a rule for choosing stacks, or its pairs of sets of imputations."""

EMPTY: Mapping[Any, Any] = MappingProxyType({})
"""The default of an optional mapping. It cannot be changed, so all calls may share it."""

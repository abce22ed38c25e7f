"""Read y, the weights and the offset: each a vector, m vectors, or the name of a column."""

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from sksmi._analysis.analysis import OUTCOME_VECTORS
from sksmi._analysis.survival import FORMS, split_survival
from sksmi._data.copies import Carried, Copies
from sksmi._data.matching import in_row_order
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._layouts.imputations import Imputations
from sksmi._options import is_integer
from sksmi._typing import Column, ColumnName, Vector
from sksmi._warnings import emit


def read_vectors(
    data: Copies, **arguments: Vector
) -> tuple[Copies, dict[str, Variable], dict[str, ColumnName]]:
    """Return X in as many copies as the vectors have, the vectors, and the columns they name."""
    given = {key: value for key, value in arguments.items() if value is not None}
    if survival := split_survival(given.get("y"), data):
        given |= dict(zip(OUTCOME_VECTORS, survival, strict=True))
    m = max((_count_vectors(value, len(data)) for value in given.values()), default=0)
    if data.m == 1 and m > 1:  # only the vectors were imputed
        data = data.repeated(m).replace(by_position=False)
    named = {
        key: data.resolve_any(value, key)[0]
        for key, value in given.items()
        if isinstance(value, str) or is_integer(value)
    }
    vectors = {
        key: data.role_column(named[key]) if key in named else _read_vector(value, key, data)
        for key, value in given.items()
    }
    if "y" in vectors and not survival:
        vectors["y"] = _as_imputed_earlier(vectors["y"], data)
    return data, vectors, named


def _as_imputed_earlier(y: Variable, data: Copies) -> Variable:
    """Swap a y with holes for its completion, if the imputer that made the copies saw this y."""
    completed = data.carried.get(Carried.IMPUTED_Y)
    if completed is None or not y.has_missing:
        return y
    seen = ~y.is_missing(y.values)
    same = np.array_equal(np.flatnonzero(~seen), completed.imputed_rows) and np.array_equal(
        np.asarray(y.decode(y.values[seen])), np.asarray(completed.decode(completed.values[seen]))
    )
    return completed if same else y


def _count_vectors(value: Vector, n: int) -> int:
    """Return how many vectors a list of them holds; zero for anything else."""
    if isinstance(value, Imputations):
        return value.n_imputations
    if not (isinstance(value, list | tuple) and value and np.ndim(value[0])):
        return 0
    return 0 if len(value) == n and len(value[0]) != n else len(value)  # not the rows of a matrix


def _read_vector(value: Vector, role: str, data: Copies) -> Variable:
    n, m = len(data), data.m
    if isinstance(value, Variable):
        return value
    if isinstance(value, Imputations):
        if value.shape[1] != 1:
            raise ValueError(f"{role} has {value.shape[1]} columns. Choose one with .select().")
        value = [
            copy.iloc[:, 0] if isinstance(copy, pd.DataFrame) else as_vector(copy)[:, 0]
            for copy in value.datasets
        ]
    if not _count_vectors(value, n):
        value = as_vector(value)
        if not (isinstance(value, np.ndarray) and value.shape == (m, n) and m > 1):
            return Variable.shared(_one_vector(value, role, data, None), m)
    if len(value) != m:
        raise ValueError(
            f"{role} holds {len(value)} vectors, but X has {m} imputation(s). Pass one vector of "
            f"{n} values, one for each imputation, or the name of a column of X."
        )
    return Variable.from_columns(
        [_one_vector(as_vector(vector), role, data, i) for i, vector in enumerate(value)], role
    )


def _one_vector(vector: Column, role: str, data: Copies, imputation: int | None) -> Column:
    """Check a vector's shape, and put it in the order of the rows of X."""
    n = len(data)
    if vector.ndim == 2 and vector.shape[1] == 1:
        if role == "y":
            message = "A column-vector y was passed when a 1d array was expected. Pass shape (n,)."
            emit([DataConversionWarning(message)])
        vector = vector.iloc[:, 0] if isinstance(vector, pd.DataFrame) else vector[:, 0]
    if vector.shape != (n,):
        where = "" if imputation is None else f" of imputation {imputation + 1}"
        is_pair = role == "y" and vector.shape == (n, 2)
        survival = f" A survival outcome is {FORMS}." if is_pair else ""
        raise ValueError(
            f"{role}{where} has shape {vector.shape}, but X has {n} rows. Pass one value for each "
            f"row, or the name of a column of X.{survival}"
        )
    return in_row_order(vector, role, data, imputation)

"""Read y, the weights and the offset: each a vector, m vectors, or the name of a column."""

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from sksmi._analysis.survival import FORMS, split_survival
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.matching import in_row_order
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._layouts.imputations import Imputations
from sksmi._options import is_integer
from sksmi._typing import Column, ColumnName, Table, Vector
from sksmi._warnings import emit


def read_vectors(
    data: ImputedData, **arguments: Vector
) -> tuple[ImputedData, dict[str, Variable], dict[str, ColumnName]]:
    """Read the vectors that are not None. A survival outcome becomes "y" and "event".

    Returns X, repeated if only the vectors were imputed; the vectors; and the name of the column
    of each vector that was given by name.
    """
    given = {key: value for key, value in arguments.items() if value is not None}
    if survival := split_survival(given.get("y"), data):
        given["y"], given["event"] = survival
    m = max((_count_vectors(value, len(data)) for value in given.values()), default=0)
    if data.m == 1 and m > 1:
        data = data.repeated(m).replace(by_position=False)

    vectors = {}
    column_names = {}
    for key, value in given.items():
        if isinstance(value, str) or is_integer(value):
            column_names[key] = data.resolve_any(value, key)[0]
            vectors[key] = data.role_column(column_names[key])
        else:
            vectors[key] = _read_vector(value, key, data)
    if "y" in vectors and Carried.IMPUTED_Y in data.carried:
        vectors["y"] = _prefer_imputed(vectors["y"], data.carried[Carried.IMPUTED_Y])
    return data, vectors, column_names


def _prefer_imputed(y: Variable, imputed: Variable) -> Variable:
    """Return the y that an earlier step imputed if that is this very y, and otherwise y."""
    observed = ~y.is_missing(y.values)
    if not np.array_equal(np.flatnonzero(~observed), imputed.imputed_rows):
        return y
    values = np.asarray(y.decode(y.values[observed]))
    earlier_values = np.asarray(imputed.decode(imputed.values[observed]))
    return imputed if np.array_equal(values, earlier_values) else y


def _count_vectors(value: Vector, n: int) -> int:
    """Return how many vectors a list of them holds; zero for anything else."""
    if isinstance(value, Imputations):
        return value.n_imputations
    if not (isinstance(value, list | tuple) and value and np.ndim(value[0])):
        return 0
    are_rows_of_a_matrix = len(value) == n and len(value[0]) != n
    return 0 if are_rows_of_a_matrix else len(value)


def _read_vector(value: Vector, role: str, data: ImputedData) -> Variable:
    """Read one vector that all imputations share, or one vector for each."""
    if isinstance(value, Variable):
        return value
    if isinstance(value, Imputations):
        if value.shape[1] != 1:
            raise ValueError(f"{role} has {value.shape[1]} columns. Choose one with .select().")
        value = [_only_column(as_vector(table)) for table in value.datasets]
    if not _count_vectors(value, len(data)):
        value = as_vector(value)
        has_row_for_each = isinstance(value, np.ndarray) and value.shape == (data.m, len(data))
        if data.m == 1 or not has_row_for_each:
            return Variable.shared(_checked_vector(value, role, data, imputation=None), data.m)
    if len(value) != data.m:
        raise ValueError(
            f"{role} holds {len(value)} vectors, but X has {data.m} imputation(s). Pass one vector "
            f"of {len(data)} values, one for each imputation, or the name of a column of X."
        )
    vectors = [_checked_vector(as_vector(vector), role, data, i) for i, vector in enumerate(value)]
    return Variable.from_columns(vectors, role)


def _only_column(table: Table) -> Column:
    return table.iloc[:, 0] if isinstance(table, pd.DataFrame) else table[:, 0]


def _checked_vector(vector: Column, role: str, data: ImputedData, imputation: int | None) -> Column:
    """Check a vector's shape, and put it in the order of the rows of X."""
    n = len(data)
    if vector.shape[1:] == (1,):
        if role == "y":
            message = "A column-vector y was passed when a 1d array was expected. Pass shape (n,)."
            emit([DataConversionWarning(message)])
        vector = _only_column(vector)
    if vector.shape != (n,):
        where = "" if imputation is None else f" of imputation {imputation + 1}"
        survival = f" A survival outcome is {FORMS}." if role == "y" and vector.ndim == 2 else ""
        raise ValueError(
            f"{role}{where} has shape {vector.shape}, but X has {n} rows. Pass one value for each "
            f"row, or the name of a column of X.{survival}"
        )
    return in_row_order(vector, role, data, imputation)

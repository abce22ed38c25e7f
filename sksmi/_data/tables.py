"""Arrays, pandas frames and polars frames: reading one table, and building one again."""

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sksmi._options import listing
from sksmi._typing import Array, Column, ColumnName, Data, Table


@dataclass(frozen=True)
class Container:
    """The kind of table that the user gave, so that the same kind can be handed back."""

    library: str
    """'numpy', 'pandas' or 'polars'."""
    schema: Mapping[Any, Any] = field(default_factory=dict)
    """A polars frame's dtypes."""

    @property
    def frame_library(self) -> str:
        """The library for a table whose columns must have names: pandas in place of an array."""
        return "pandas" if self.library == "numpy" else self.library

    def without_dtypes(self, names: Collection[ColumnName]) -> "Container":
        """Return the container without the dtypes of columns that have been replaced."""
        schema = {name: dtype for name, dtype in self.schema.items() if name not in names}
        return Container(self.library, schema)

    def build(
        self, names: Sequence[ColumnName], columns: Sequence[Column], index: pd.Index
    ) -> Table:
        """Assemble columns into an array or a frame of the user's kind."""
        if self.library == "numpy":
            return np.column_stack(columns) if columns else np.empty((len(index), 0))
        if columns and all(
            isinstance(column, np.ndarray) and column.dtype == np.float64 for column in columns
        ):
            frame = pd.DataFrame(np.array(columns).T, index, copy=False)  # one block is quicker
        else:
            series = [
                pd.Series(column, index, dtype=column.dtype, copy=False) for column in columns
            ]
            frame = pd.DataFrame(dict(enumerate(series)), index=index, copy=False)
        frame.columns = pd.Index(names, tupleize_cols=False)
        return frame if self.library == "pandas" else _to_polars(frame, self.schema)


class NoColumns(np.ndarray):
    """An array of which a selector kept no column. Any other empty array is a user's mistake."""


def is_polars(data: Data) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(data, polars.DataFrame | polars.Series)


def _is_arrow(data: Data) -> bool:
    pyarrow = sys.modules.get("pyarrow")
    return pyarrow is not None and isinstance(data, pyarrow.Table | pyarrow.RecordBatch)


def container_of(table: Table) -> Container:
    """Return the kind of table to hand back. For an Arrow table that is a pandas frame."""
    if is_polars(table):
        return Container("polars", dict(table.schema))
    return Container("pandas" if isinstance(table, pd.DataFrame) or _is_arrow(table) else "numpy")


def as_table(data: Data, what: str = "X") -> Table:
    """Validate one data set, and return it as a pandas frame or a 2-D array.

    The result may share the caller's memory. ``what`` names the data in an error.
    """
    if sparse.issparse(data):
        raise TypeError(f"{what} is sparse, and sparse input is not supported. Use .toarray().")
    if hasattr(data, "fit") and not hasattr(data, "shape"):
        raise TypeError(
            f"{what} is a {type(data).__name__}, not data. Pass what its fit_transform returns, "
            "or the table with its missing values."
        )
    if isinstance(data, Mapping | Iterator) or _is_one_object(data):
        raise TypeError(
            f"{what} is a {type(data).__name__}. Pass a data frame or an array, or a list of them."
        )
    if (
        isinstance(data, list | tuple)
        and data
        and getattr(data[0], "shape", (0,))[:1] > (len(data),)
    ):
        raise ValueError(
            f"{what} is a list of {len(data)} vectors, which could be rows or imputations. "
            "Make each imputation a table with one column, or make the rows one 2-D array."
        )
    if is_polars(data) and hasattr(data, "columns"):
        table = pd.DataFrame({series.name: _from_polars(series) for series in data.get_columns()})
    elif _is_arrow(data):
        table = data.to_pandas()
    else:
        table = data if isinstance(data, pd.DataFrame) else _as_array(data)
    if table.ndim != 2:
        raise ValueError(
            f"{what} must be a 2-D array or a data frame; got shape {table.shape}. Reshape your "
            "data with .reshape(-1, 1) if it is a single column."
        )
    for axis, unit in enumerate(("sample", "feature")):
        if table.shape[axis] == 0:
            raise ValueError(
                f"{what} has 0 {unit}(s) (shape={table.shape}) while a minimum of 1 is required."
            )
    if isinstance(table, pd.DataFrame) and table.columns.has_duplicates:
        repeated = table.columns[table.columns.duplicated()].unique()
        raise ValueError(f"{what} has several columns named {listing(repeated)}. Rename them.")
    return table


def _is_one_object(data: Data) -> bool:
    """Distinguish a path, a lazy frame and the like from what NumPy can make a table of."""
    return isinstance(data, str) or not (hasattr(data, "__len__") or hasattr(data, "__array__"))


def as_vector(data: Data) -> Column:
    """Return a Series or an array, of whatever shape ``data`` has."""
    if is_polars(data):
        if hasattr(data, "columns"):
            return as_table(data).to_numpy()
        return pd.Series(_from_polars(data)).array
    if isinstance(data, pd.Series | pd.DataFrame | pd.api.extensions.ExtensionArray):
        return data
    return _as_array(data)


def _as_array(data: Data) -> Array:
    """Convert to an array. Masked values become NaN."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    array = np.asarray(data)
    if array.dtype.kind == "U" and isinstance(data, list | tuple):
        return np.asarray(data, dtype=object)  # keep numbers and NaN from turning into text
    return array


def columns_of(table: Table) -> list[Column]:
    """Return a table's columns: as arrays if all are floats or it is an array, else as Series."""
    if isinstance(table, pd.DataFrame) and not all_floats(table):
        return [column for _, column in table.items()]
    return list(np.asarray(table).T)


def all_floats(table: Table) -> bool:
    """Return True if every column of a table has NumPy's dtype float64."""
    dtypes = table.dtypes.tolist() if isinstance(table, pd.DataFrame) else [table.dtype]
    return all(isinstance(dtype, np.dtype) and dtype == np.float64 for dtype in dtypes)


def _from_polars(series: Column) -> Column:
    """Convert a polars series to the nearest pandas or NumPy type, without needing pyarrow."""
    import polars

    if series.dtype == polars.Enum:
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    if series.dtype == polars.Categorical:
        return pd.Categorical(series.to_list())
    if str(series.dtype).endswith("Int128"):  # which NumPy and pandas lack
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        return pd.array(series.to_list(), dtype=str(series.dtype))
    if series.dtype.is_integer() or series.dtype.is_float() or series.dtype.is_temporal():
        return series.to_numpy()
    return pd.Series(
        series.to_list(), dtype="boolean" if series.dtype == polars.Boolean else object
    )


def _to_polars(frame: pd.DataFrame, schema: Mapping[Any, Any]) -> Table:
    """Convert a pandas frame to polars, restoring the dtypes in ``schema``."""
    import polars

    columns = [_to_polars_series(name, column, schema) for name, column in frame.items()]
    return polars.DataFrame(columns)


def _to_polars_series(name: ColumnName, column: pd.Series, schema: Mapping[Any, Any]) -> Column:
    """Convert a pandas column to polars, with its dtype in ``schema`` if that can hold it."""
    import polars

    if column.dtype == "datetime64[s]":  # pandas keeps dates so, and polars has no seconds
        column = column.astype("datetime64[ms]")
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        series = polars.Series(str(name), column.to_numpy(), nan_to_null=True)
    else:
        values = column.to_numpy(object, na_value=None).tolist()
        series = polars.Series(str(name), values, strict=False)
    if isinstance(column.dtype, pd.CategoricalDtype) and series.dtype == polars.String:
        levels = list(column.dtype.categories)
        series = series.cast(polars.Enum(levels) if column.dtype.ordered else polars.Categorical)
    original_dtype = schema.get(name, series.dtype)
    if original_dtype == polars.Null or (original_dtype.is_integer() and series.dtype.is_float()):
        return series  # a cast would lose the imputed values
    return series.cast(original_dtype)

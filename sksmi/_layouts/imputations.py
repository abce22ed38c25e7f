"""The container for m completed copies of a data set."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sksmi._data.copies import Copies
from sksmi._data.matching import in_row_order
from sksmi._layouts.long import read_long
from sksmi._layouts.mapping import map_copies
from sksmi._layouts.reading import read_copies, read_single, require_several
from sksmi._layouts.wide import read_wide
from sksmi._layouts.writing import write_long
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Columns, Data, Dtype, Table


class Imputations:
    """m completed copies of the same n rows.

    Cells that are the same in all copies are stored once. Indexing selects rows of every
    copy alike, so scikit-learn's splitters work on it.

    Parameters
    ----------
    datasets : list of arrays or data frames, or array of shape (m, n, p)
        Frames are matched by column name. Their rows are matched by index when all share
        one set of labels, and by position when they share none. The data are copied.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmi import Imputations
    >>> long = pd.DataFrame({".imp": [0, 0, 1, 1, 2, 2], ".id": [1, 2, 1, 2, 1, 2],
    ...                      "bmi": [22, None, 22, 27, 22, 31]})
    >>> imputations = Imputations.from_long(long)
    >>> imputations.n_imputations, imputations.shape
    (2, (2, 1))
    >>> imputations.datasets[1]["bmi"].tolist()
    [22.0, 31.0]
    """

    def __init__(self, datasets: "Iterable[Table] | Imputations") -> None:
        if isinstance(datasets, Imputations):
            self._copies: Copies = datasets._copies
            return
        if hasattr(datasets, "columns") or getattr(datasets, "ndim", 3) == 2:
            raise ValueError(
                "Imputations takes a list of completed data sets, not one table. For a table "
                "that holds them all, use Imputations.from_long or Imputations.from_wide."
            )
        copies = list(datasets.values() if isinstance(datasets, Mapping) else datasets)
        if any(map(_is_pair, copies)):
            raise ValueError(
                "The imputations are pairs (X, y). Pass the list of tables as X, and y on its own: "
                "fit([X1, X2, ...], y), or fit([X1, X2, ...], [y1, y2, ...]) if y was imputed too."
            )
        require_several(len(copies))
        self._copies = read_copies(copies)

    @classmethod
    def from_long(
        cls,
        frame: Table,
        imputation: ColumnName | None = None,
        id: ColumnName | list[ColumnName] = None,
    ) -> "Imputations":
        """Read imputations that lie one below the other, in any row order.

        Parameters
        ----------
        frame : data frame
            A block 0 that holds the incomplete original is left out. Stata's mlong style,
            which repeats only the incomplete rows, is completed from it.
        imputation : column name, optional
            The column that numbers the imputations. By default ``.imp``, ``Imputation_``,
            ``_Imputation_``, ``_MULT_``, ``_mi_m`` or ``Impnr``, in any letter case.
        id : column name or list of them, optional
            What identifies a row; it becomes the index. By default ``.id``, ``_mi_id``, or
            ``SEQN`` beside ``_MULT_``. Without one, rows are matched by their order.
        """
        return wrap(read_long(frame, imputation, id))

    @classmethod
    def from_wide(
        cls,
        frame: Table,
        columns: Mapping[ColumnName, Sequence[ColumnName]] | None = None,
        *,
        id: ColumnName | list[ColumnName] = None,
    ) -> "Imputations":
        """Read imputations that lie side by side.

        Parameters
        ----------
        frame : data frame
        columns : mapping, optional
            From each new name to its m versions, such as ``{"math": ["PV1MATH", "PV2MATH"]}``.
            By default, columns named like ``_1_x`` or ``x.1``. Other columns are shared.
        id : column name or list of them, optional
            What identifies a row; it becomes the index. By default ``.id`` or ``_mi_id``.
        """
        return wrap(read_wide(frame, columns, id))

    @property
    def n_imputations(self) -> int:
        """The number of copies, m."""
        return self._copies.m

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one copy."""
        return len(self), len(self._copies.variables)

    @property
    def columns(self) -> pd.Index:
        """The column names, or positions for arrays."""
        return pd.Index(list(self._copies.variables), tupleize_cols=False)

    @property
    def datasets(self) -> Sequence[Table]:
        """The m copies. Each is built anew when it is asked for."""
        return _Datasets(self)

    def __len__(self) -> int:
        return len(self._copies)

    def __getitem__(self, key: Any) -> "Imputations":
        if (
            isinstance(key, tuple)
            and len(key) == 2
            and (key[1] is Ellipsis or (isinstance(key[1], slice) and key[1] == slice(None)))
        ):
            key = key[0]
        if not isinstance(key, slice | tuple) and np.size(key) == 0:
            key = slice(0)
        if isinstance(key, tuple) or not (
            isinstance(key, slice) or np.asarray(key).dtype.kind in "iub"
        ):
            raise TypeError(
                f"Indexing Imputations selects rows, by position or mask; got {key!r}. "
                "Use .select(columns) for columns, and .datasets[i] for one copy."
            )
        if isinstance(key, pd.Series) and key.dtype.kind == "b" and len(key) == len(self):
            key = in_row_order(key, "mask", self._copies.replace())
        rows = np.atleast_1d(np.arange(len(self))[key])
        return wrap(self._copies.then(lambda copies: copies.take(rows)))

    def __iter__(self) -> NoReturn:
        raise TypeError("Imputations cannot be iterated over. Loop over .datasets for the copies.")

    def __array__(self, dtype: Dtype | None = None, copy: bool | None = None) -> Array:
        """Return the copies as an array of shape (m, n, p)."""
        return np.array([np.asarray(data) for data in self.datasets], dtype=dtype)

    def select(self, columns: Columns) -> "Imputations":
        """Return the given columns, by name or by boolean mask. An id in the index counts too."""
        names = self._copies.resolve_any(columns, "columns")
        return wrap(self._copies.then(lambda X: X.select(names), renames=not self._copies.is_named))

    def map(self, func: Callable[[Table], Table]) -> "Imputations":
        """Apply ``func`` to each copy, and collect the tables that it returns."""
        return wrap(self._copies.then(lambda X: map_copies(func, X), renames=True))

    def to_long(self, *, include_original: bool = False) -> Table:
        """Return one frame with the columns ``.imp`` (from 1) and ``.id``, then the data.

        The levels of a MultiIndex follow ``.id``, as ``.id.<level>``.

        Parameters
        ----------
        include_original : bool, default=False
            Put first a block 0 with the imputed cells missing, as ``mice::as.mids`` needs. For
            copies that came without their original, those are the cells that differ.
        """
        return write_long(self._copies, include_original=include_original)

    def _headline(self) -> str:
        return f"{self.n_imputations} copies of {len(self)} rows and {self.shape[1]} columns"

    def __repr__(self) -> str:
        varying = [name for name, variable in self._copies.variables.items() if len(variable.rows)]
        return f"<Imputations: {self._headline()}; imputed: {listing(varying) or 'nothing'}>"

    def _repr_html_(self) -> str:
        cells = [(name, v.dtype, len(v.rows)) for name, v in self._copies.variables.items()]
        table = pd.DataFrame(cells, columns=["column", "dtype", "cells that vary"])
        body = table.to_html(index=False, max_rows=40, classes="tex2jax_ignore mathjax_ignore")
        return f"<p><b>Imputations</b>: {escape(self._headline())}</p>{body}"


class _Datasets(Sequence[Table]):
    def __init__(self, imputations: Imputations) -> None:
        self._imputations = imputations

    def __len__(self) -> int:
        return self._imputations.n_imputations

    def __getitem__(self, key: Any) -> Any:
        chosen = range(len(self))[key]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        return self._imputations._copies.table(chosen)


def _is_table(item: object) -> bool:
    return hasattr(item, "columns") or np.ndim(item) == 2  # type: ignore[arg-type]


def _is_pair(item: object) -> bool:
    """Tell whether an item is a table followed by its y."""
    return isinstance(item, list | tuple) and any(map(_is_table, item[:1]))


def holds_copies(X: Data) -> bool:
    """Tell whether X is several copies, rather than one table."""
    if isinstance(X, list | tuple):
        return len(X) > 0 and (_is_pair(X[0]) or _is_table(X[0]))
    return isinstance(X, Imputations | _Datasets) or (isinstance(X, np.ndarray) and X.ndim == 3)


def read_data(X: Data) -> Copies:
    """Read any form of X. One table becomes a single copy."""
    if isinstance(X, Copies):
        return X
    if isinstance(X, Imputations):
        return X._copies.replace()  # its copies are already in order
    return Imputations(X)._copies if holds_copies(X) else read_single(X)


def wrap(copies: Copies) -> Imputations:
    """Return copies as users see them."""
    imputations = Imputations.__new__(Imputations)
    imputations._copies = copies
    return imputations

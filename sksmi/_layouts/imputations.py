"""The public container for m imputed versions of a data set."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sksmi._data.imputed_data import ImputedData
from sksmi._data.matching import in_row_order
from sksmi._layouts.long import read_long, write_long
from sksmi._layouts.mapping import map_imputations
from sksmi._layouts.reading import read_imputations, read_single, require_several
from sksmi._layouts.wide import read_wide
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Columns, Data, Dtype, Table


class Imputations:
    """A set of m imputed data sets that have the same n rows and p columns.

    Values that are the same in all imputations are stored once. Indexing selects the same rows
    of every imputation, so scikit-learn's splitters work on it.

    Parameters
    ----------
    datasets : list of arrays or data frames, or array of shape (m, n, p)
        The imputed data sets, at least two. Frames are matched by column name. Their rows are
        matched by index when all share one set of labels, and by position when they share none.
        The data are copied.

    See Also
    --------
    MultipleImputer : Make imputations of a table that has missing values.
    StackedMITest : Test a hypothesis on imputations.
    PooledEstimator : Fit a model to imputations, and pool the results.

    Notes
    -----
    Frames that share only some of their index labels are an error. If the imputations list the rows
    in different orders, the commonest order is kept, and a single vector must be in that order. In
    a list of vectors, each follows its own frame.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

    Examples
    --------
    >>> import pandas as pd
    >>> from sksmi import Imputations
    >>> first = pd.DataFrame({"age": [31, 45, 58], "bmi": [22.0, 27.0, 25.0]})
    >>> second = pd.DataFrame({"age": [31, 45, 58], "bmi": [22.0, 31.0, 25.0]})
    >>> imputations = Imputations([first, second])
    >>> imputations.n_imputations, imputations.shape
    (2, (3, 2))
    >>> imputations[1:].datasets[1]["bmi"].tolist()
    [31.0, 25.0]
    """

    def __init__(self, datasets: "Iterable[Table] | Imputations") -> None:
        if isinstance(datasets, Imputations):
            self._imputed_data: ImputedData = datasets._imputed_data
            return
        if hasattr(datasets, "columns") or getattr(datasets, "ndim", 3) == 2:
            raise ValueError(
                "Imputations takes a list of completed data sets, not one table. For a table "
                "that holds them all, use Imputations.from_long or Imputations.from_wide."
            )
        tables = list(datasets.values() if isinstance(datasets, Mapping) else datasets)
        if any(map(_is_pair, tables)):
            raise ValueError(
                "The imputations are pairs (X, y). Pass the list of tables as X, and y on its own: "
                "fit([X1, X2, ...], y), or fit([X1, X2, ...], [y1, y2, ...]) if y was imputed too."
            )
        require_several(len(tables))
        self._imputed_data = read_imputations(tables)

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
            The imputations, with a column that numbers them. A block 0 that holds the incomplete
            original is not counted as one. Stata's mlong style, which repeats only the incomplete
            rows, is completed from that block.
        imputation : column name, default=None
            The column that numbers the imputations. By default ``.imp``, ``Imputation_``,
            ``_Imputation_``, ``_MULT_``, ``_mi_m`` or ``Impnr``, in any letter case.
        id : column name or list of column names, default=None
            What identifies a row; it becomes the index. By default ``.id``, ``_mi_id``, or
            ``SEQN`` beside ``_MULT_``. Without one, rows are matched by their order.

        Returns
        -------
        Imputations
            The imputations, in the order of their numbers.

        See Also
        --------
        from_wide : Read imputations that lie side by side.
        to_long : Write this layout.

        Notes
        -----
        The usual names are found in any position, and in the index too. They, ``_mi_miss`` and the
        unnamed row numbers of a CSV file do not become features. The file's order of rows is kept
        if all imputations agree on it, and otherwise the rows are sorted by id.

        The original may also have a label, such as SPSS's "Original data" in any language. It is
        left out if it has more missing values than the other blocks. Stata's block 0 is always left
        out.

        Examples
        --------
        >>> import pandas as pd
        >>> from sksmi import Imputations
        >>> long = pd.DataFrame({".imp": [0, 0, 1, 1, 2, 2], ".id": [1, 2, 1, 2, 1, 2],
        ...                      "bmi": [22, None, 22, 27, 22, 31]})
        >>> Imputations.from_long(long).datasets[1]["bmi"].tolist()
        [22.0, 31.0]
        """
        return as_imputations(read_long(frame, imputation, id))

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
            One row for each unit, and m versions of each imputed column. Every other column is
            shared by all the imputations.
        columns : mapping, default=None
            From each new name to its m versions, such as ``{"math": ["PV1MATH", "PV2MATH"]}``.
            By default, columns named like ``_1_x`` or ``x.1`` are the versions of ``x``.
        id : column name or list of column names, default=None
            What identifies a row; it becomes the index. By default ``.id`` or ``_mi_id``.

        Returns
        -------
        Imputations
            The imputations, in the order of the versions.

        See Also
        --------
        from_long : Read imputations that lie one below the other.

        Examples
        --------
        >>> import pandas as pd
        >>> from sksmi import Imputations
        >>> wide = pd.DataFrame({"age": [15, 16], "PV1": [480, 510], "PV2": [495, 502]})
        >>> Imputations.from_wide(wide, {"math": ["PV1", "PV2"]}).datasets[1]
           age  math
        0   15   495
        1   16   502
        """
        return as_imputations(read_wide(frame, columns, id))

    @property
    def n_imputations(self) -> int:
        """The number of imputations, m."""
        return self._imputed_data.m

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one imputed data set, (n, p)."""
        return len(self), len(self._imputed_data.variables)

    @property
    def columns(self) -> pd.Index:
        """The column names, or positions for arrays."""
        return pd.Index(list(self._imputed_data.variables), tupleize_cols=False)

    @property
    def datasets(self) -> Sequence[Table]:
        """The m imputed data sets. Each is built anew when it is asked for."""
        return _Datasets(self)

    def __len__(self) -> int:
        return len(self._imputed_data)

    def __getitem__(self, key: Any) -> "Imputations":
        """Select the same rows of every imputation, by position, slice or boolean mask."""
        # scikit-learn selects rows as X[rows, ...] or X[rows, :].
        if (
            isinstance(key, tuple)
            and len(key) == 2
            and (key[1] is Ellipsis or (isinstance(key[1], slice) and key[1] == slice(None)))
        ):
            key = key[0]
        if not isinstance(key, slice | tuple) and np.size(key) == 0:
            key = slice(0)  # NumPy would take an empty list for floats
        if isinstance(key, tuple) or not (
            isinstance(key, slice) or np.asarray(key).dtype.kind in "iub"
        ):
            raise TypeError(
                f"Indexing Imputations selects rows, by position or mask; got {key!r}. "
                "Use .select(columns) for columns, and .datasets[i] for one imputation."
            )
        if isinstance(key, pd.Series) and key.dtype.kind == "b" and len(key) == len(self):
            key = in_row_order(key, "mask", self._imputed_data.replace())
        rows = np.atleast_1d(np.arange(len(self))[key])
        return as_imputations(self._imputed_data.then(lambda data: data.take(rows)))

    def __iter__(self) -> NoReturn:
        raise TypeError("Imputations cannot be iterated over. Loop over .datasets instead.")

    def __array__(self, dtype: Dtype | None = None, copy: bool | None = None) -> Array:
        """Return the imputations as an array of shape (m, n, p)."""
        return np.array([np.asarray(data) for data in self.datasets], dtype=dtype)

    def select(self, columns: Columns) -> "Imputations":
        """Select the same columns of every imputation.

        Parameters
        ----------
        columns : column name, list of column names, or array-like of bool
            The columns to keep, in that order. The columns of arrays are named by their
            positions. A named level of the index, such as an id, can be chosen too.

        Returns
        -------
        Imputations
            The imputations of those columns.

        See Also
        --------
        map : Apply any function to each imputation.

        Examples
        --------
        >>> import pandas as pd
        >>> from sksmi import Imputations
        >>> frames = [pd.DataFrame({"age": [31, 45], "bmi": [22, bmi]}) for bmi in (27, 31)]
        >>> Imputations(frames).select(["bmi"]).shape
        (2, 1)
        """
        names = self._imputed_data.resolve_any(columns, "columns")
        return as_imputations(
            self._imputed_data.then(
                lambda X: X.select(names), renames=not self._imputed_data.is_named
            )
        )

    def map(self, func: Callable[[Table], Table]) -> "Imputations":
        """Apply a function to each imputed data set.

        Parameters
        ----------
        func : callable
            Takes one data set and returns a table. It must keep the same rows and columns for
            every imputation.

        Returns
        -------
        Imputations
            The tables that `func` returned.

        Warns
        -----
        ImputationWarning
            If `func` rescales or cuts a column differently in each imputation. A test would take
            those differences for missing information.

        See Also
        --------
        StackedTransformer : Fit one transformation to all the imputations together.
        select : Select columns.

        Examples
        --------
        >>> import pandas as pd
        >>> from sksmi import Imputations
        >>> frames = [pd.DataFrame({"age": [31, 45], "bmi": [22, bmi]}) for bmi in (27, 31)]
        >>> derived = Imputations(frames).map(lambda data: data.assign(obese=data["bmi"] >= 30))
        >>> [data["obese"].tolist() for data in derived.datasets]
        [[False, False], [False, True]]
        """
        return as_imputations(
            self._imputed_data.then(lambda X: map_imputations(func, X), renames=True)
        )

    def to_long(self, *, include_original: bool = False) -> Table:
        """Return the imputations one below the other, in one data frame.

        Parameters
        ----------
        include_original : bool, default=False
            Put first a block 0 in which the imputed values are missing, as ``mice::as.mids``
            needs. For imputations that came without their original, those are the values that
            differ between them.

        Returns
        -------
        data frame
            The columns ``.imp``, which counts from 1, and ``.id``, and then the data. The levels
            of a MultiIndex follow ``.id``, as ``.id.<level>``. It is a polars frame if the
            imputations were, and otherwise a pandas frame.

        See Also
        --------
        from_long : Read this layout.

        Examples
        --------
        >>> import pandas as pd
        >>> from sksmi import Imputations
        >>> frames = [pd.DataFrame({"bmi": [22, bmi]}) for bmi in (27, 31)]
        >>> Imputations(frames).to_long()
           .imp  .id  bmi
        0     1    0   22
        1     1    1   27
        2     2    0   22
        3     2    1   31
        """
        return write_long(self._imputed_data, include_original=include_original)

    def _headline(self) -> str:
        return f"{self.n_imputations} copies of {len(self)} rows and {self.shape[1]} columns"

    def __repr__(self) -> str:
        varying = [
            name for name, variable in self._imputed_data.variables.items() if len(variable.rows)
        ]
        return f"<Imputations: {self._headline()}; imputed: {listing(varying) or 'nothing'}>"

    def _repr_html_(self) -> str:
        rows = [
            (name, variable.dtype, len(variable.rows))
            for name, variable in self._imputed_data.variables.items()
        ]
        table = pd.DataFrame(rows, columns=["column", "dtype", "cells that vary"])
        body = table.to_html(index=False, max_rows=40, classes="tex2jax_ignore mathjax_ignore")
        return f"<p><b>Imputations</b>: {escape(self._headline())}</p>{body}"


class _Datasets(Sequence[Table]):
    """A read-only list of the imputed data sets, each of which is built when it is asked for."""

    def __init__(self, imputations: Imputations) -> None:
        self._imputations = imputations

    def __len__(self) -> int:
        return self._imputations.n_imputations

    def __getitem__(self, key: Any) -> Any:
        chosen = range(len(self))[key]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        return self._imputations._imputed_data.table(chosen)


def _is_table(item: object) -> bool:
    return hasattr(item, "columns") or np.ndim(item) == 2  # type: ignore[arg-type]


def _is_pair(item: object) -> bool:
    """Return True if an item is a table followed by its y."""
    return isinstance(item, list | tuple) and any(map(_is_table, item[:1]))


def holds_imputations(X: Data) -> bool:
    """Return True if X is several imputations, rather than one table."""
    if isinstance(X, list | tuple):
        return len(X) > 0 and (_is_pair(X[0]) or _is_table(X[0]))
    return isinstance(X, Imputations | _Datasets) or (isinstance(X, np.ndarray) and X.ndim == 3)


def read_data(X: Data) -> ImputedData:
    """Convert any form of X to the internal type. A single table has m = 1."""
    if isinstance(X, ImputedData):
        return X
    if isinstance(X, Imputations):
        return X._imputed_data.replace()  # its rows are lined up already, so forget how
    return Imputations(X)._imputed_data if holds_imputations(X) else read_single(X)


def as_imputations(data: ImputedData) -> Imputations:
    """Wrap the internal type in the public `Imputations`, without copying."""
    imputations = Imputations.__new__(Imputations)
    imputations._imputed_data = data
    return imputations

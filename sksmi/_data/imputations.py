"""The container for m completed copies of a data set."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from sksmi._data.copies import Parts, read_copies, read_single, require_several
from sksmi._data.long import read_long
from sksmi._data.variable import Variable
from sksmi._data.wide import read_wide
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import Array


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

    def __init__(self, datasets: "Iterable[Any] | Imputations") -> None:
        if isinstance(datasets, Imputations):
            self._parts: Parts = datasets._parts
            return
        if hasattr(datasets, "columns") or getattr(datasets, "ndim", 3) == 2:
            raise ValueError(
                "Imputations takes a list of completed data sets, not one table. For a table "
                "that holds them all, use Imputations.from_long or Imputations.from_wide."
            )
        copies = list(datasets.values() if isinstance(datasets, Mapping) else datasets)
        require_several(len(copies))
        self._parts = read_copies(copies)

    @classmethod
    def _of(cls, parts: Parts) -> "Imputations":
        imputations = cls.__new__(cls)
        imputations._parts = parts
        return imputations

    @classmethod
    def _from_tables(cls, tables: Sequence[Any]) -> "Imputations":
        """Like the constructor, but one copy is allowed."""
        return cls._of(read_copies(tables))

    @classmethod
    def from_long(
        cls, frame: Any, imputation: Hashable | None = None, id: Any = None
    ) -> "Imputations":
        """Read imputations that lie one below the other, in any row order.

        Parameters
        ----------
        frame : data frame
            A block 0 that holds the incomplete original is left out. Stata's mlong style,
            which repeats only the incomplete rows, is completed from it.
        imputation : column name, optional
            The column that numbers the imputations. By default ``.imp``, ``Imputation_``,
            ``_Imputation_``, ``_MULT_`` or ``_mi_m``, in any letter case.
        id : column name or list of them, optional
            What identifies a row; it becomes the index. By default ``.id``, ``_mi_id``, or
            ``SEQN`` beside ``_MULT_``. Without one, rows are matched by their order.
        """
        return cls._of(read_long(frame, imputation, id))

    @classmethod
    def from_wide(
        cls, frame: Any, columns: Mapping[Hashable, Sequence[Hashable]] | None = None
    ) -> "Imputations":
        """Read imputations that lie side by side.

        Parameters
        ----------
        frame : data frame
        columns : mapping, optional
            From each new name to its m versions, such as ``{"math": ["PV1MATH", "PV2MATH"]}``.
            By default, columns named like ``_1_x`` or ``x.1``. Other columns are shared.
        """
        return cls._of(read_wide(frame, columns))

    @property
    def n_imputations(self) -> int:
        """The number of copies, m."""
        return self._parts.m

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of one copy."""
        return len(self), len(self._variables)

    @property
    def columns(self) -> pd.Index:
        """The column names, or positions for arrays."""
        return pd.Index(list(self._variables), tupleize_cols=False)

    @property
    def datasets(self) -> Sequence[Any]:
        """The m copies. Each is built anew when it is asked for."""
        return _Datasets(self)

    @property
    def _variables(self) -> dict[Hashable, Variable]:
        return self._parts.variables

    @property
    def _is_named(self) -> bool:
        return self._parts.container.library != "numpy"

    def __len__(self) -> int:
        return len(self._parts.index)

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
        rows = np.atleast_1d(np.arange(len(self))[key])
        variables = {name: variable.take(rows) for name, variable in self._variables.items()}
        return self._with(variables=variables, index=self._parts.index[rows])

    def __iter__(self) -> Any:
        raise TypeError("Imputations cannot be iterated over. Loop over .datasets for the copies.")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Return the copies as an array of shape (m, n, p)."""
        return np.array([np.asarray(data) for data in self.datasets], dtype=dtype)

    def select(self, columns: Any) -> "Imputations":
        """Return the given columns, by name or by boolean mask."""
        names = self._resolve(columns, "columns")
        return self._with_variables({name: self._variables[name] for name in names})

    def map(self, func: Callable[[Any], Any]) -> "Imputations":
        """Apply ``func`` to each copy, and collect the tables that it returns."""
        return self._from_tables([func(data) for data in self.datasets])

    def to_long(self) -> Any:
        """Return one frame with the columns ``.imp`` (from 1) and ``.id``, then the data."""
        m, index, container = self.n_imputations, self._parts.index, self._parts.container
        ids = index if index.is_unique and index.nlevels == 1 else pd.RangeIndex(len(self))
        columns = [np.repeat(np.arange(1, m + 1), len(self)), np.tile(ids.to_numpy(), m)]
        columns += [variable.stacked(range(m)) for variable in self._variables.values()]
        if not self._is_named:
            container = replace(container, library="pandas")
        return container.build(
            [".imp", ".id", *self._variables], columns, pd.RangeIndex(m * len(self))
        )

    def _with(self, **changes: Any) -> "Imputations":
        return self._of(replace(self._parts, orders={}, **changes))

    def _with_variables(self, variables: Mapping[Hashable, Variable]) -> "Imputations":
        """Replace the columns. Those of an array are numbered afresh."""
        return self._with(
            variables=dict(variables if self._is_named else enumerate(variables.values()))
        )

    def _stack(
        self, imputations: Sequence[int], replacements: Mapping[Hashable, Array] | None = None
    ) -> Any:
        """Return the given copies one below the other. A single copy keeps its index."""
        index = self._parts.index
        if len(imputations) > 1:
            index = pd.RangeIndex(len(imputations) * len(self))
        columns = {
            name: variable.stacked(imputations) for name, variable in self._variables.items()
        }
        container = self._parts.container
        if replacements:
            columns.update(replacements)
            schema = {n: t for n, t in (container.schema or {}).items() if n not in replacements}
            container = replace(container, schema=schema)
        return container.build(list(columns), list(columns.values()), index)

    def _resolve(self, columns: Any, argument: str) -> list[Hashable]:
        """Return the names of the columns that a user asked for."""
        names = list(self._variables)
        single = isinstance(columns, str) or not isinstance(columns, Iterable)
        wanted = (
            [columns]
            if single or (isinstance(columns, tuple) and columns in names)
            else list(columns)
        )
        if len(wanted) == len(names) and all(isinstance(w, bool | np.bool_) for w in wanted):
            return [name for name, chosen in zip(names, wanted, strict=True) if chosen]
        if not self._is_named:  # scikit-learn calls the columns of an array x0, x1, ...
            aliases = {f"x{name}": name for name in names}
            wanted = [aliases.get(w, w) if isinstance(w, str) else w for w in wanted]
        for name in wanted:
            if not isinstance(name, Hashable) or name not in self._variables:
                hint = " Use names, not positions." if is_integer(name) and self._is_named else ""
                raise ValueError(
                    f"{name!r}, in {argument}, is not a column of X.{suggestion(name, names)}"
                    f"{hint} The columns are {listing(names)}."
                )
        if len(set(wanted)) < len(wanted):
            raise ValueError(f"{argument} names a column twice: {listing(wanted)}. Name each once.")
        return wanted

    def _headline(self) -> str:
        return f"{self.n_imputations} copies of {len(self)} rows and {self.shape[1]} columns"

    def __repr__(self) -> str:
        varying = [name for name, variable in self._variables.items() if len(variable.rows)]
        return f"<Imputations: {self._headline()}; imputed: {listing(varying) or 'nothing'}>"

    def _repr_html_(self) -> str:
        cells = [(name, v.dtype, len(v.rows)) for name, v in self._variables.items()]
        table = pd.DataFrame(cells, columns=["column", "dtype", "cells that vary"])
        body = table.to_html(index=False, max_rows=40, classes="tex2jax_ignore mathjax_ignore")
        return f"<p><b>Imputations</b>: {escape(self._headline())}</p>{body}"


class _Datasets(Sequence[Any]):
    def __init__(self, imputations: Imputations) -> None:
        self._imputations = imputations

    def __len__(self) -> int:
        return self._imputations.n_imputations

    def __getitem__(self, key: Any) -> Any:
        chosen = range(len(self))[key]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        return self._imputations._stack([chosen])


def holds_copies(X: Any) -> bool:
    """Tell whether X is several copies, rather than one table."""
    if isinstance(X, list | tuple):
        return len(X) > 0 and (hasattr(X[0], "columns") or np.ndim(X[0]) == 2)
    return isinstance(X, Imputations | _Datasets) or (isinstance(X, np.ndarray) and X.ndim == 3)


def as_imputations(X: Any) -> Imputations:
    """Read any form of X. One table becomes a single copy, which only internal code sees."""
    return Imputations(X) if holds_copies(X) else Imputations._of(read_single(X))

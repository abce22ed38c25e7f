"""The internal type for m imputations of a table, which the public `Imputations` wraps."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from sksmi._data.origin import Origin
from sksmi._data.tables import Container
from sksmi._data.variable import Variable, inherit_missing_rows
from sksmi._options import as_list, is_integer, listing, suggestion
from sksmi._typing import EMPTY, Array, ColumnName, Columns, Table


class Carried(Enum):
    """Names for columns that travel with the features. They cannot clash with a user's names."""

    IMPUTED_Y = auto()
    """The y that was passed to an imputer, with its missing values imputed."""
    Y = auto()
    """The outcome on the left side of the formula of an earlier step in a pipeline."""
    EVENT = auto()
    """The event indicator of that outcome, if it is a survival time."""

    def __repr__(self) -> str:
        return "'event'" if self is Carried.EVENT else "'y'"


@dataclass(frozen=True)
class ImputedData:
    """m imputations of the same rows. A single table, complete or not, has m = 1."""

    variables: dict[ColumnName, Variable]
    """The features, by name."""
    index: pd.Index
    m: int
    container: Container
    """The kind of table that the user gave."""
    orders: dict[int, Array] = field(default_factory=dict)
    """For each imputation whose rows were reordered on reading, their original positions."""
    by_position: bool = False
    """Whether y and other vectors match the rows by position, and not by index label.

    That holds for a single table, and for imputations that were made from one.
    """
    carried: dict[ColumnName, Variable] = field(default_factory=dict)
    """Columns that are not features, but that a later step of a pipeline may name, such as y."""
    origin: Origin | None = None
    """How the imputations were made, if this package made them."""
    fitted_separately: frozenset[ColumnName] = frozenset()
    """Columns for which `Imputations.map` fitted something to each imputation separately."""

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> list[ColumnName]:
        return list(self.variables)

    @property
    def index_names(self) -> list[ColumnName]:
        """The levels of the index that have a name."""
        return [name for name in self.index.names if name is not None]

    @property
    def is_named(self) -> bool:
        """Whether the columns have names, rather than an array's positions."""
        return self.container.library != "numpy"

    @property
    def origin_or_empty(self) -> Origin:
        """The record of how the data were imputed; without one, a record that names nothing."""
        return self.origin or Origin(rows=np.empty(0, int), sources=frozenset())

    def replace(self, **changes: Any) -> "ImputedData":
        """Return the data with some fields changed, and without the ``orders`` of reading."""
        return replace(self, orders={}, **changes)

    def with_variables(self, variables: Mapping[ColumnName, Variable]) -> "ImputedData":
        """Replace the columns. Those of an array are numbered afresh."""
        named = variables.items() if self.is_named else enumerate(variables.values())
        return self.replace(variables=dict(named))

    def select(self, names: Iterable[ColumnName]) -> "ImputedData":
        """Keep only the named columns as features."""
        return self.with_variables({name: self.column(name) for name in names})

    def take(self, rows: Array) -> "ImputedData":
        """Keep the rows at the given positions, in every imputation."""
        variables = {name: variable.take(rows) for name, variable in self.variables.items()}
        carried = {name: variable.take(rows) for name, variable in self.carried.items()}
        origin = self.origin and self.origin.take(rows)
        index = self.index[rows]
        return self.replace(variables=variables, index=index, carried=carried, origin=origin)

    def updated(self, columns: Mapping[ColumnName, Variable]) -> "ImputedData":
        """Replace features, carried columns or levels of the index. Append others as features."""
        features = dict(self.variables)
        carried = dict(self.carried)
        for name, column in columns.items():
            if name not in self.variables and self.has(name):
                carried[name] = column
            else:
                features[name] = column
        return self.replace(variables=features, carried=carried)

    def then(
        self, step: Callable[["ImputedData"], "ImputedData"], *, renames: bool = False
    ) -> "ImputedData":
        """Apply a user's transformation, keeping the record of how the data were imputed.

        The result knows which of its values were imputed. ``renames`` says that the step may give
        its columns other names or meanings.
        """
        result = step(self)
        if len(result) == len(self):
            result = replace(
                result, variables=inherit_missing_rows(self.variables, result.variables)
            )
        if self.origin is None or result.origin is None:
            return result
        origin = result.origin
        redraw = self.origin.redraw
        again = redraw and (lambda hidden, **options: step(redraw(hidden, **options)))
        return replace(
            result, origin=replace(origin, redraw=again, renamed=origin.renamed or renames)
        )

    def repeated(self, m: int) -> "ImputedData":
        """Turn a single data set into m identical imputations."""
        variables = {name: variable.repeated(m) for name, variable in self.variables.items()}
        carried = {name: variable.repeated(m) for name, variable in self.carried.items()}
        return self.replace(variables=variables, carried=carried, m=m)

    def set_aside(self, names: Collection[ColumnName]) -> "ImputedData":
        """Turn those of ``names`` that are features into carried columns."""
        kept = {name: variable for name, variable in self.variables.items() if name not in names}
        aside = {name: variable for name, variable in self.variables.items() if name in names}
        return self.replace(variables=kept, carried=aside | self.carried)

    def has(self, name: ColumnName) -> bool:
        """Return True if a name is that of a feature, a carried column or a level of the index."""
        return name in self.variables or name in self.carried or name in self.index.names

    def lacking(self, names: Iterable[ColumnName]) -> list[ColumnName]:
        """Return those of ``names`` for which there is no column."""
        return [name for name in names if not self.has(name)]

    def incomplete(self, names: Iterable[ColumnName]) -> list[ColumnName]:
        """Return those of the named columns that have missing values."""
        return [name for name in names if self.column(name).has_missing]

    def imputation(self, number: int) -> "ImputedData":
        """Return one of the imputations, as a single data set."""
        variables = {name: variable.imputation(number) for name, variable in self.variables.items()}
        carried = {name: variable.imputation(number) for name, variable in self.carried.items()}
        return self.replace(variables=variables, carried=carried, m=1)

    def column(self, name: ColumnName) -> Variable:
        """Return a feature, a carried column or a level of the index."""
        if name in self.variables:
            return self.variables[name]
        if name in self.carried:
            return self.carried[name]
        return Variable.shared(self.index.get_level_values(name).to_series(), self.m)

    def role_column(self, name: ColumnName) -> Variable:
        """Return the column that has a role such as y, looking among the carried columns first.

        An array's features are renumbered when a column is set aside, so one of them may have taken
        its number.
        """
        return self.carried[name] if name in self.carried else self.column(name)

    def resolve_any(self, columns: Columns, argument: str) -> list[ColumnName]:
        """Like `resolve`, but also accept carried columns and levels of the index."""
        extra = dict.fromkeys(
            name for name in [*self.carried, *self.index_names] if not isinstance(name, Carried)
        )
        if isinstance(columns, Iterator):
            columns = list(columns)
        try:  # the features alone come first, since a mask refers to them
            return self.resolve(columns, argument)
        except ValueError:
            return resolve_names(columns, self.variables | extra, argument, self.aliases)

    def table(self, imputation: int) -> Table:
        """Return one imputation, as the kind of table that the user gave."""
        return self.stack([imputation])

    def stack(
        self, imputations: Sequence[int], replacements: Mapping[ColumnName, Array] = EMPTY
    ) -> Table:
        """Return some imputations one below the other, as the kind of table that the user gave.

        A single imputation keeps its index. ``replacements`` has columns to use in place of the
        stored ones.
        """
        index = self.index
        if len(imputations) > 1:
            index = pd.RangeIndex(len(imputations) * len(self))
        columns = {name: variable.stacked(imputations) for name, variable in self.variables.items()}
        columns.update(replacements)
        container = self.container.without_dtypes(replacements)
        return container.build(list(columns), list(columns.values()), index)

    def resolve(self, columns: Columns, argument: str) -> list[ColumnName]:
        """Return the names of the columns that a user asked for."""
        return resolve_names(columns, self.variables, argument, self.aliases)

    @property
    def aliases(self) -> dict[ColumnName, ColumnName]:
        """Other names for an array's columns: "x0", as in scikit-learn, and -1.

        Negative positions count from the end of the array as it was given, so a column that
        serves as y counts too.
        """
        if self.is_named:
            return {}
        names = self.variables | self.carried
        positions = sorted(filter(is_integer, names))
        aliases: dict[ColumnName, ColumnName] = {f"x{name}": name for name in names}
        aliases.update(enumerate(positions, -len(positions)))
        return aliases


def resolve_names(
    columns: Columns,
    known: Mapping[ColumnName, object],
    argument: str,
    aliases: Mapping[ColumnName, ColumnName],
) -> list[ColumnName]:
    """Turn a name, a list of names or a boolean mask into a list of ``known`` columns.

    ``argument`` is what an error calls the user's choice.
    """
    wanted = as_list(columns)
    if isinstance(columns, tuple) and columns in list(known):  # one name, though it is iterable
        wanted = [columns]
    if len(wanted) == len(known) and all(isinstance(w, bool | np.bool_) for w in wanted):
        return [name for name, chosen in zip(known, wanted, strict=True) if chosen]
    wanted = [aliases.get(name, name) if isinstance(name, Hashable) else name for name in wanted]
    for name in wanted:
        if not isinstance(name, Hashable) or name not in known:
            hint = " Use names, not positions." if is_integer(name) and not aliases else ""
            raise ValueError(
                f"{name!r}, in {argument}, is not a column of X.{suggestion(name, known)}"
                f"{hint} The columns are {listing(known)}."
            )
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"{argument} names a column twice: {listing(wanted)}. Name each once.")
    return wanted


def indicator_name(name: ColumnName) -> str:
    """Name the column that says where another was missing, as scikit-learn's imputers do."""
    return f"missingindicator_{name}"

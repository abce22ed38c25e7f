"""The internal type for m copies of a table, which `Imputations` wraps."""

from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any

import numpy as np
import pandas as pd

from sksmi._data.origin import Origin
from sksmi._data.tables import Container
from sksmi._data.variable import Variable, with_gaps_of
from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import Array, ColumnName, Columns, Table


class Carried(Enum):
    """Names of carried columns that cannot clash with a user's."""

    IMPUTED_Y = auto()
    Y = auto()
    """From the left side of an earlier step's formula; and so is the next."""
    EVENT = auto()

    def __repr__(self) -> str:
        return "'event'" if self is Carried.EVENT else "'y'"


@dataclass(frozen=True)
class Copies:
    """m copies of the same rows. One table, complete or not, is a single copy."""

    variables: dict[ColumnName, Variable]
    index: pd.Index
    m: int
    container: Container
    orders: dict[int, Array] = field(default_factory=dict)
    """For each copy whose rows were reordered on reading, where the rows came from."""
    by_position: bool = False
    """Whether vectors match these rows by position: so for one table, and what is made of it."""
    carried: dict[ColumnName, Variable] = field(default_factory=dict)
    """Columns that are no features, but that a later step of a pipeline may name, such as y."""
    origin: Origin | None = None
    """How the copies were made, if that was here."""
    learnt_apart: frozenset[ColumnName] = frozenset()
    """Columns for which `Imputations.map` learnt something from each copy on its own."""

    def __len__(self) -> int:
        return len(self.index)

    @property
    def names(self) -> list[ColumnName]:
        return list(self.variables)

    @property
    def is_named(self) -> bool:
        """Whether the columns have names, rather than an array's positions."""
        return self.container.library != "numpy"

    def replace(self, **changes: Any) -> "Copies":
        """Return changed copies, which no longer remember how they were read."""
        return replace(self, orders={}, **changes)

    def with_variables(self, variables: Mapping[ColumnName, Variable]) -> "Copies":
        """Replace the columns. Those of an array are numbered afresh."""
        named = variables.items() if self.is_named else enumerate(variables.values())
        return self.replace(variables=dict(named))

    def select(self, names: Iterable[ColumnName]) -> "Copies":
        return self.with_variables({name: self.column(name) for name in names})

    def take(self, rows: Array) -> "Copies":
        variables = {name: variable.take(rows) for name, variable in self.variables.items()}
        carried = {name: variable.take(rows) for name, variable in self.carried.items()}
        origin = self.origin and self.origin.take(rows)
        index = self.index[rows]
        return self.replace(variables=variables, index=index, carried=carried, origin=origin)

    def updated(self, columns: Mapping[ColumnName, Variable]) -> "Copies":
        """Replace features, carried columns or levels of the index. Append any others."""
        aside = {n: v for n, v in columns.items() if n not in self.variables and self.has(n)}
        features = {name: v for name, v in columns.items() if name not in aside}
        return self.replace(variables=self.variables | features, carried=self.carried | aside)

    def then(self, step: Callable[["Copies"], "Copies"], *, renames: bool = False) -> "Copies":
        """Apply a step that a user asked for, and add it to the record of the copies."""
        result = step(self)
        if len(result) == len(self):
            result = replace(result, variables=with_gaps_of(self.variables, result.variables))
        if self.origin is None or result.origin is None:
            return result
        origin, redraw = result.origin, self.origin.redraw
        again = redraw and (lambda hidden, **options: step(redraw(hidden, **options)))
        return replace(
            result, origin=replace(origin, redraw=again, renamed=origin.renamed or renames)
        )

    def repeated(self, m: int) -> "Copies":
        """Return a single copy as m identical ones."""
        variables = {name: variable.repeated(m) for name, variable in self.variables.items()}
        carried = {name: variable.repeated(m) for name, variable in self.carried.items()}
        return self.replace(variables=variables, carried=carried, m=m)

    def setting_aside(self, names: Collection[ColumnName]) -> "Copies":
        """Turn those of ``names`` that are features into carried columns."""
        kept = {name: v for name, v in self.variables.items() if name not in names}
        aside = {name: v for name, v in self.variables.items() if name in names}
        return self.replace(variables=kept, carried=aside | self.carried)

    def has(self, name: ColumnName) -> bool:
        """Tell whether `column` can return it."""
        return name in self.variables or name in self.carried or name in self.index.names

    def imputation(self, number: int) -> "Copies":
        """Return one of the copies, as a single copy."""
        variables = {name: v.imputation(number) for name, v in self.variables.items()}
        carried = {name: v.imputation(number) for name, v in self.carried.items()}
        return self.replace(variables=variables, carried=carried, m=1)

    def column(self, name: ColumnName) -> Variable:
        """Return a feature, a carried column or a level of the index."""
        if name in self.variables:
            return self.variables[name]
        if name in self.carried:
            return self.carried[name]
        return Variable.shared(self.index.get_level_values(name).to_series(), self.m)

    def role_column(self, name: ColumnName) -> Variable:
        """A carried column comes first, since an array's features may have taken its number."""
        return self.carried[name] if name in self.carried else self.column(name)

    def resolve_any(self, columns: Columns, argument: str) -> list[ColumnName]:
        """Like `resolve`, for anything that `column` can return."""
        others = [*self.carried, *self.index.names]
        extra = dict.fromkeys(n for n in others if n is not None and not isinstance(n, Carried))
        if isinstance(columns, Iterator):
            columns = list(columns)
        try:
            return self.resolve(columns, argument)
        except ValueError:
            return resolve_names(columns, self.variables | extra, argument, self.aliases)

    def table(self, imputation: int) -> Table:
        """Return one copy, as the kind of table that the user gave."""
        return self.stack([imputation])

    def stack(
        self, imputations: Sequence[int], replacements: Mapping[ColumnName, Array] | None = None
    ) -> Table:
        """Return the given copies one below the other. A single copy keeps its index."""
        index = self.index
        if len(imputations) > 1:
            index = pd.RangeIndex(len(imputations) * len(self))
        columns = {name: variable.stacked(imputations) for name, variable in self.variables.items()}
        container = self.container
        if replacements:
            columns.update(replacements)
            container = container.forgetting(replacements)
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
    """Check a name, a list of names or a mask against the ``known`` columns."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        wanted: list[ColumnName] = [columns]
    elif isinstance(columns, tuple) and columns in list(known):
        wanted = [columns]
    else:
        wanted = list(columns)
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

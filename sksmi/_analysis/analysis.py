"""Everything that a test is fitted on: features, outcome, weights and offset."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from sksmi._analysis.survival import FORMS, as_survival, require_known, split_survival, structured
from sksmi._data.blocks import RowBlocks
from sksmi._data.checks import check_finite, check_weights
from sksmi._data.copies import Carried, Copies
from sksmi._data.filling import stand_in, with_stand_ins
from sksmi._data.matching import in_row_order
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._formula.formula import Formula
from sksmi._layouts.imputations import Imputations, read_data
from sksmi._options import is_integer
from sksmi._typing import Array, Column, ColumnName, Columns, Data, Table, Vector
from sksmi._warnings import emit

OUTCOME_ROLES = ("y", "event")
"""With an event, y is a survival time."""


class Role(StrEnum):
    """What a model or a design may name columns for. The values are used in messages."""

    STRATA = "strata"
    CLUSTER = "the design's cluster"
    DESIGN_STRATA = "the design's strata"
    REPLICATES = "the design's replicate_weights"


@dataclass(frozen=True)
class Analysis:
    X: Copies
    """The features: X without the columns that serve in another role."""
    vectors: dict[str, Variable]
    """The per-row inputs that were given, by role: "y", "event", "sample_weight", "offset"."""
    role_columns: tuple[ColumnName, ...] = ()
    """The columns of X that serve in a role, or are set aside."""
    aside: Mapping[Role, list[ColumnName]] = field(default_factory=dict)
    formula: Formula | None = None

    @property
    def m(self) -> int:
        return self.X.m

    @property
    def y(self) -> Variable | None:
        return self.vectors.get("y")

    @property
    def event(self) -> Variable | None:
        return self.vectors.get("event")

    @property
    def has_design(self) -> bool:
        return bool(self.aside.keys() - {Role.STRATA})

    @property
    def sample_weight(self) -> Variable | None:
        return self.vectors.get("sample_weight")

    @property
    def offset(self) -> Variable | None:
        return self.vectors.get("offset")

    def setting_aside(self, named: Mapping[Role, Columns]) -> "Analysis":
        """Take the columns that a model or a design names out of the features."""
        aside = {
            use: _resolve_aside(self.X, columns, use)
            for use, columns in named.items()
            if columns is not None
        }
        if not aside:
            return self
        names = [name for own in aside.values() for name in own]
        return replace(
            self,
            X=self.X.setting_aside([name for name in names if name not in self.X.carried]),
            role_columns=tuple(dict.fromkeys([*self.role_columns, *names])),
            aside={**self.aside, **aside},
        )

    def columns_for(self, use: Role) -> dict[ColumnName, Variable]:
        return {name: _role_column(self.X, name) for name in self.aside.get(use, ())}

    def blocks(self, variables: Iterable[Variable], *, share: bool = True) -> RowBlocks:
        """Return the row blocks in which these columns and the vectors can be laid out."""
        every = (*variables, *self.vectors.values())
        return RowBlocks(self.X, every, self.sample_weight, share=share)

    def imputation(self, number: int) -> "Analysis":
        vectors = {role: vector.imputation(number) for role, vector in self.vectors.items()}
        return replace(self, X=self.X.imputation(number), vectors=vectors)

    def take(self, rows: Array) -> "Analysis":
        vectors = {role: vector.take(rows) for role, vector in self.vectors.items()}
        return replace(self, X=self.X.take(rows), vectors=vectors)

    def repeated(self, m: int) -> "Analysis":
        """Return a single copy as m identical ones."""
        vectors = {role: vector.repeated(m) for role, vector in self.vectors.items()}
        return replace(self, X=self.X.repeated(m), vectors=vectors)

    def with_stand_ins(self) -> "Analysis":
        """Fill the gaps with any observed values, to check a model before imputing."""
        vectors = {role: stand_in(vector) for role, vector in self.vectors.items()}
        return replace(self, X=with_stand_ins(self.X), vectors=vectors)

    def check_complete(self, columns: Iterable[ColumnName], *, with_y: bool = True) -> None:
        """Refuse missing or infinite values in the given columns and in the vectors."""
        for name in columns:
            check_finite(self.X.column(name), repr(name), "the column with Imputations.select()")
        if self.y is not None and self.event is not None:
            require_known(self.y, self.event)
        if with_y and self.y is not None:
            check_finite(self.y, "y", "those rows")


def read_sample(X: Data, **roles: Vector) -> Analysis:
    """Read X, and a vector or the name of a column for each role that is not None."""
    data = read_data(X)
    given = {role: value for role, value in roles.items() if value is not None}
    if survival := split_survival(given.get("y"), data):
        given |= dict(zip(OUTCOME_ROLES, survival, strict=True))
    m = max((_count_vectors(value, len(data)) for value in given.values()), default=0)
    if data.m == 1 and m > 1:  # only the vectors were imputed
        data = data.repeated(m).replace(by_position=False)
    named = {
        role: data.resolve_any(value, role)[0]
        for role, value in given.items()
        if names_column(value)
    }
    vectors = {
        role: _role_column(data, named[role]) if role in named else _read_vector(value, role, data)
        for role, value in given.items()
    }
    if survival:
        vectors["y"], vectors["event"] = as_survival(vectors["y"], vectors["event"])
    elif "y" in vectors:
        vectors["y"] = _as_imputed_earlier(vectors["y"], data)
    for role in ("sample_weight", "offset"):
        if role in vectors:
            vectors[role] = vectors[role].numeric(role)
            check_finite(vectors[role], role, "those rows")
    if "sample_weight" in vectors:
        check_weights(vectors["sample_weight"])
    features = data.setting_aside([name for name in named.values() if name not in data.carried])
    return Analysis(features, vectors, tuple(named.values()))


def _resolve_aside(data: Copies, columns: Columns, use: Role) -> list[ColumnName]:
    if np.ndim(columns) > 1 or (np.ndim(columns) and len(columns) == len(data) > len(data.names)):  # type: ignore[arg-type]
        raise ValueError(
            f"{use} takes names of columns, not their values, so that it follows the rows through "
            "cross-validation. Put the values in X, and name them."
        )
    if not (names := data.resolve_any(columns, use)):
        raise ValueError(f"{use} is empty. Name a column, or leave it None.")
    return names


def _role_column(data: Copies, name: ColumnName) -> Variable:
    # A carried column comes first, since an array's features may have taken over its number.
    return data.carried[name] if name in data.carried else data.column(name)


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


def names_column(value: Vector) -> bool:
    return isinstance(value, str) or is_integer(value)


def _count_vectors(value: Vector, n: int) -> int:
    """Return how many vectors a list of them holds; zero for anything else."""
    if isinstance(value, Imputations):
        return value.n_imputations
    if not (isinstance(value, list | tuple) and value and np.ndim(value[0])):
        return 0
    return 0 if len(value) == n and len(value[0]) != n else len(value)  # not the rows of a matrix


def _read_vector(value: Vector, role: str, data: Copies) -> Variable:
    n, m = len(data), data.m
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


def stacked_rows(
    analysis: Analysis,
    imputations: Sequence[int],
    replacements: dict[ColumnName, Array] | None = None,
) -> tuple[Table, dict[str, Array]]:
    """Return the features and the vectors of the given copies, one below the other."""
    vectors = {role: np.asarray(v.stacked(imputations)) for role, v in analysis.vectors.items()}
    if "event" in vectors:
        vectors["y"] = structured(vectors["y"], vectors.pop("event"))
    return analysis.X.stack(imputations, replacements), vectors

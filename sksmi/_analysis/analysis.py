"""The one account of an analysis. `reader.read_analysis` writes it, and all else asks it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from sksmi._analysis.design import Clusters, Cov, Replicates
from sksmi._analysis.survival import require_known, structured
from sksmi._data.blocks import RowBlocks
from sksmi._data.checks import check_finite
from sksmi._data.copies import Copies
from sksmi._data.filling import stand_in
from sksmi._data.variable import Variable
from sksmi._formula.formula import Formula
from sksmi._typing import Array, ColumnName, Estimator, Table

OUTCOME_VECTORS = ("y", "event")
"""With an event, y is a survival time."""
_MOST_UNITS = 1_000_000
"""Beyond this, knots and centres are learnt from counts that are scaled down."""


class Role(StrEnum):
    """What a column may serve as, besides being a term or a helper. Messages use the values."""

    OUTCOME = "y"
    WEIGHT = "sample_weight"
    OFFSET = "offset"
    STRATA = "strata"
    CLUSTER = "the design's cluster"
    DESIGN_STRATA = "the design's strata"
    REPLICATES = "the design's replicate_weights"
    IMPUTER_CLUSTER = "cluster"
    PASSTHROUGH = "passthrough"


@dataclass(frozen=True)
class Analysis:
    """A column may have several roles, and may be in the frame or in its index."""

    X: Copies
    """The rows that count. A column that has a role is carried, unless it is a feature too."""
    vectors: dict[str, Variable]
    """Those of "y", "event", "sample_weight" and "offset" that were given."""
    roles: Mapping[Role, list[ColumnName]] = field(default_factory=dict)
    formula: Formula | None = None
    estimator: Estimator = None
    cov: Cov | None = "model"
    """None where a user's device decides what the weights and the rows mean."""
    design: Clusters | Replicates | None = None
    """It also knows the clusters that have no rows that count."""
    lacks_rows: bool = False
    """Whether rows of weight zero were left out, other than a design's whole clusters."""
    positions: Array | None = None
    """The position of each row in the user's table, once `take` has left some out."""

    @property
    def table_rows(self) -> Array:
        """The position of each row in the table that the user gave."""
        return np.arange(len(self.X)) if self.positions is None else self.positions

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
    def sample_weight(self) -> Variable | None:
        return self.vectors.get("sample_weight")

    @property
    def offset(self) -> Variable | None:
        return self.vectors.get("offset")

    @property
    def model_columns(self) -> list[ColumnName]:
        """The columns that the model's terms use. Any other feature only helps to impute."""
        return self.formula.columns if self.formula else self.X.names

    @property
    def outcome_columns(self) -> list[ColumnName]:
        """The columns that tell a row's outcome, and that a prediction must never read."""
        return self.roles.get(Role.OUTCOME, [])

    @property
    def role_columns(self) -> list[ColumnName]:
        """The columns that have a role, and are no features."""
        names = dict.fromkeys(name for own in self.roles.values() for name in own)
        return [name for name in names if name not in self.X.variables or name in self.X.carried]

    def columns_for(self, role: Role) -> dict[ColumnName, Variable]:
        return {name: self.X.role_column(name) for name in self.roles.get(role, ())}

    @property
    def weights_are_counts(self) -> bool:
        """Whether a row of weight 2 is two units: so for whole weights under ``cov="model"``."""
        weight = self.sample_weight
        return weight is not None and self.cov == "model" and not np.any(weight.cells() % 1)

    @property
    def counts(self) -> Array | None:
        """For how many units each row stands, if the weights are counts and some exceed 1."""
        if not self.weights_are_counts:
            return None
        mean = np.mean([self.vectors["sample_weight"].encoded(i) for i in range(self.m)], axis=0)
        counts = np.ceil(mean * min(1, _MOST_UNITS / mean.sum())).astype(int)
        return counts if counts.max() > 1 else None

    def blocks(self, variables: Iterable[Variable], *, share: bool = True) -> RowBlocks:
        """Return the row blocks in which these columns and the vectors can be laid out."""
        every = (*variables, *self.vectors.values())
        return RowBlocks(self.X, every, self.sample_weight, share=share)

    def with_vectors(self, **vectors: Variable) -> "Analysis":
        return replace(self, vectors=self.vectors | vectors)

    def imputation(self, number: int) -> "Analysis":
        vectors = {key: vector.imputation(number) for key, vector in self.vectors.items()}
        design = self.design and self.design.imputation(number)
        return replace(self, X=self.X.imputation(number), vectors=vectors, design=design)

    def take(self, rows: Array) -> "Analysis":
        vectors = {key: vector.take(rows) for key, vector in self.vectors.items()}
        design = self.design and self.design.take(rows)
        positions = self.table_rows[rows]
        return replace(
            self, X=self.X.take(rows), vectors=vectors, design=design, positions=positions
        )

    def repeated(self, m: int) -> "Analysis":
        """Return a single copy as m identical ones."""
        vectors = {key: vector.repeated(m) for key, vector in self.vectors.items()}
        design = self.design and self.design.repeated(m)
        return replace(self, X=self.X.repeated(m), vectors=vectors, design=design)

    def with_stand_ins(self, where: Array | None = None) -> "Analysis":
        """Fill the gaps with any observed values; or those in a mask of shape (m, rows)."""
        used = [*self.X.names, *self.model_columns, *self.outcome_columns]
        used += self.roles.get(Role.STRATA, []) if where is not None else []
        columns = {name: stand_in(self.X.column(name), where) for name in filter(self.X.has, used)}
        vectors = {key: stand_in(vector, where) for key, vector in self.vectors.items()}
        return replace(self, X=self.X.updated(columns), vectors=vectors)

    def check_complete(self, columns: Iterable[ColumnName], *, with_y: bool = True) -> None:
        """Refuse missing or infinite values in the given columns and in the vectors."""
        for name in columns:
            check_finite(self.X.column(name), repr(name), "the column with Imputations.select()")
        if self.y is not None and self.event is not None:
            require_known(self.y, self.event)
        if with_y and self.y is not None:
            check_finite(self.y, "y", "those rows")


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

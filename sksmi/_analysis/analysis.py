"""The description of an analysis: its data, the roles of its columns, its model and its design.

`reader.read_analysis` builds it. All other code asks it, and decides no role for itself.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from sksmi._analysis.design import Clusters, Cov, Replicates
from sksmi._analysis.survival import require_known, structured
from sksmi._data.blocks import RowBlocks
from sksmi._data.filling import fill_with_placeholders
from sksmi._data.imputed_data import ImputedData
from sksmi._data.validation import check_finite
from sksmi._data.variable import Variable
from sksmi._formula.formula import Formula
from sksmi._typing import EMPTY, Array, ColumnName, Estimator, Table
from sksmi.exceptions import SMIWarning

_ROWS_WITHOUT_Y = (
    "those rows. If an imputer of sksmi was given this y, pass the Imputations that it returned: "
    "they hold the imputed y, and a list of their datasets does not"
)
OUTCOME_VECTORS = ("y", "event")
"""The vectors that make up the outcome. If there is an event, y is a survival time."""
_MAX_UNITS = 1_000_000
"""Beyond this, knots and centres are learnt from counts that are scaled down."""


class Role(StrEnum):
    """A use of a column other than as a term or an auxiliary variable. Messages show the values."""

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
    """An analysis of one table or of m imputations.

    A column may have several roles, and may be a column of the frame or a level of its index.
    """

    X: ImputedData
    """The analysed rows. A column with a role is in ``X.carried``, unless it is a feature too."""
    vectors: dict[str, Variable]
    """Those of "y", "event", "sample_weight" and "offset" that were given."""
    table_rows: Array
    """The position of each row in the table that the user gave."""
    roles: Mapping[Role, list[ColumnName]] = field(default_factory=dict)
    formula: Formula | None = None
    estimator: Estimator = None
    cov: Cov | None = "model"
    """None where a user's device decides what the weights and the rows mean."""
    design: Clusters | Replicates | None = None
    """The sampling design, including the clusters whose rows all have weight zero."""
    lacks_rows: bool = False
    """Whether rows of weight zero were left out, other than a design's whole clusters."""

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
    def weight_or_ones(self) -> Variable:
        return self.sample_weight or Variable.shared(np.ones(len(self.X)), self.m)

    @property
    def offset_or_zeros(self) -> Variable:
        return self.offset or Variable.shared(np.zeros(len(self.X)), self.m)

    @property
    def formula_or_empty(self) -> Formula:
        """The formula; without one, a formula that has no left side and no terms."""
        return self.formula or Formula("", (), {}, intercept=True)

    @property
    def model_columns(self) -> list[ColumnName]:
        """The columns that the model's terms use. Any other feature is auxiliary."""
        return self.formula.columns if self.formula else self.X.names

    @property
    def outcome_columns(self) -> list[ColumnName]:
        """The columns that hold or reveal the outcome. A prediction must never read them."""
        return self.roles.get(Role.OUTCOME, [])

    @property
    def role_columns(self) -> list[ColumnName]:
        """The columns that have a role, and are not features."""
        names = dict.fromkeys(name for columns in self.roles.values() for name in columns)
        return [name for name in names if name not in self.X.variables or name in self.X.carried]

    def columns_for(self, role: Role) -> dict[ColumnName, Variable]:
        """Return the columns that have a role, by name."""
        return {name: self.X.role_column(name) for name in self.roles.get(role, ())}

    @property
    def weights_are_counts(self) -> bool:
        """True for whole weights under ``cov="model"``: a row of weight 2 is then two units."""
        weight = self.sample_weight
        return weight is not None and self.cov == "model" and not np.any(weight.cells() % 1)

    @property
    def counts(self) -> Array:
        """The number of units in each row, which is 1 unless the weights are counts."""
        if not self.weights_are_counts:
            return np.ones(len(self.X), dtype=int)
        mean = np.mean([self.vectors["sample_weight"].encoded(i) for i in range(self.m)], axis=0)
        return np.ceil(mean * min(1, _MAX_UNITS / mean.sum())).astype(int)

    def blocks(self, variables: Iterable[Variable], *, share: bool = True) -> RowBlocks:
        """Return the row blocks in which these columns and the vectors can be laid out."""
        every = (*variables, *self.vectors.values())
        return RowBlocks(self.X, every, self.sample_weight, share=share)

    def with_vectors(self, **vectors: Variable) -> "Analysis":
        """Add or replace vectors."""
        return replace(self, vectors=self.vectors | vectors)

    def imputation(self, number: int) -> "Analysis":
        """Return the analysis of one of the imputations."""
        return self._map_data(lambda part: part.imputation(number))

    def take(self, rows: Array) -> "Analysis":
        """Return the analysis of the rows at these positions."""
        subset = self._map_data(lambda part: part.take(rows))
        return replace(subset, table_rows=self.table_rows[rows])

    def repeated(self, m: int) -> "Analysis":
        """Return the analysis of one table as that of m identical imputations."""
        return self._map_data(lambda part: part.repeated(m))

    def _map_data(self, change: Callable[[Any], Any]) -> "Analysis":
        """Apply a function to each part that holds data: X, the vectors and the design."""
        vectors = {key: change(vector) for key, vector in self.vectors.items()}
        design = None if self.design is None else change(self.design)
        return replace(self, X=change(self.X), vectors=vectors, design=design)

    def with_placeholders(self, where: Array | None = None) -> "Analysis":
        """Replace missing values by arbitrary observed ones, in every column that a fit reads.

        ``where``, a mask of shape (m, rows), limits that to some cells.
        """
        used = [*self.X.names, *self.model_columns, *self.outcome_columns]
        if where is not None:  # elsewhere, missing strata are refused
            used += self.roles.get(Role.STRATA, [])
        columns = {
            name: fill_with_placeholders(self.X.column(name), where)
            for name in filter(self.X.has, used)
        }
        vectors = {
            key: fill_with_placeholders(vector, where) for key, vector in self.vectors.items()
        }
        return replace(self, X=self.X.updated(columns), vectors=vectors)

    def check_complete(self, columns: Iterable[ColumnName], *, with_y: bool = True) -> None:
        """Refuse missing or infinite values in the given columns and in the outcome."""
        for name in columns:
            check_finite(self.X.column(name), repr(name), "the column with Imputations.select()")
        if self.event is not None:
            require_known(self.vectors["y"], self.event)
        if with_y and self.y is not None:
            check_finite(self.y, "y", _ROWS_WITHOUT_Y)


def stacked_rows(
    analysis: Analysis,
    imputations: Sequence[int],
    replacements: Mapping[ColumnName, Array] = EMPTY,
) -> tuple[Table, dict[str, Array]]:
    """Return the features and the vectors of the given imputations, one below the other."""
    return analysis.X.stack(imputations, replacements), stacked_vectors(analysis, imputations)


def stacked_vectors(analysis: Analysis, imputations: Sequence[int]) -> dict[str, Array]:
    """Return the vectors of the given imputations end to end. A survival y is one array."""
    vectors = {
        key: np.asarray(vector.stacked(imputations)) for key, vector in analysis.vectors.items()
    }
    if "event" in vectors:
        vectors["y"] = structured(vectors["y"], vectors.pop("event"))
    return vectors


def check_frequency_weights(analysis: Analysis) -> list[SMIWarning]:
    """Return a warning if weights with fractions are taken for frequencies."""
    if analysis.cov != "model" or analysis.sample_weight is None or analysis.weights_are_counts:
        return []
    return [
        SMIWarning(
            "sample_weight has fractions, but the weights are treated as frequencies: a weight "
            "of 2 is two identical rows. With survey weights the p-values are then wrong. Use "
            "cov='robust'; in a test or a selector, as device=Wald(cov='robust')."
        )
    ]

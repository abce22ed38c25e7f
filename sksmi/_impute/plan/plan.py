"""The plan of an imputation: how each column is drawn. It is built once, and never changed.

A *column* is a row of the imputer's matrix, and is known by its position there. Its *slots* are
the positions of the predictors that it gives to other columns, such as its dummies.
"""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import History
from sksmi._impute.encode.coding import Coding
from sksmi._impute.encode.table import EncodedTable
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._typing import Array, Estimator

_SWEEPS_IF_SLOW = 3
_COMPLETE_ROWS_PER_COEFFICIENT = 20


@dataclass(frozen=True)
class Units:
    """Missing values that are drawn at once. A unit, a row or a whole cluster, gets one draw."""

    rows: Array
    heads: Array
    """A row of each unit."""
    unit: Array | None = None
    """For each of ``rows``, its position among the heads; None if the units are rows."""

    def spread(self, values: Array) -> Array:
        """Give each row its unit's values, along the last axis."""
        return values if self.unit is None else values[..., self.unit]

    def total(self, losses: Array) -> Array:
        """Sum the rows' losses in each unit, along the last axis."""
        if self.unit is None:
            return losses
        return np.array([np.bincount(self.unit, row_losses) for row_losses in losses])


@dataclass(frozen=True)
class Part:
    """Some of a column's missing values, and the model that fills them."""

    column: int
    key: Hashable
    """Parts with one key share one model."""
    units: Units
    training_rows: Array
    """The rows to which the model is fitted, one for each unit."""
    missing_rows: Array
    """All the rows in which the column is missing."""
    predictors: tuple[int, ...]
    """The columns that the model is given."""
    slots: Array
    """The slots of those columns."""
    absent: tuple[int, ...] = ()
    """The columns that are missing in these rows too, and that a block update draws afterwards."""
    is_compatible: bool = False
    """Whether the draws are compatible with the analysis model, rather than given y linearly."""
    is_transformed: bool = False
    """Whether the column is matched on its transformed scale."""
    terms: Array | None = None
    """The columns of the analysis's design that are predictors too."""
    averaged_in: Clustering | None = None
    """For a column that is constant in clusters: the predictors are their means in those."""
    intercepts: tuple[tuple[Clustering, Array], ...] = ()
    """The levels that get random intercepts, each with the predictors whose means it adds."""
    history: History | None = None
    followers: tuple[int, ...] = ()
    """Collinear covariates that are missing in these rows too, and that move with the column."""
    auxiliaries: tuple[int, ...] = ()
    """The auxiliary variables whose likelihood weighs the candidates."""
    visit: Hashable = None
    """Which of a column's models by visit the part has."""

    @property
    def identity(self) -> Hashable:
        """What identifies the part, whether or not its draws are compatible with the analysis."""
        return self.column, self.absent, self.visit

    @cached_property
    def is_plain(self) -> bool:
        """True if the model is fitted to all observed rows, with the slots as its predictors."""
        extras = self.terms, self.averaged_in, self.history, self.intercepts or None
        return not self.is_compatible and all(extra is None for extra in extras)

    def observed_rows(self, missing_mask: Array) -> Array:
        """Return the training rows in which the column was observed."""
        return self.training_rows[~missing_mask[self.column, self.training_rows]]


@dataclass(frozen=True)
class ColumnLayout:
    coding: Coding
    slots: Array
    estimator: Estimator = None
    """The user's regressor, if it is to draw this column."""
    sources: frozenset[int] | None = None
    """The columns from which a derived column is computed. None if it is not derived."""
    level: int | None = None
    """The outermost level of clusters within which the column is constant."""
    predictors: tuple[int, ...] = ()
    """The columns that its model may have, if it is drawn."""

    @property
    def is_on_both_scales(self) -> bool:
        """True for a skewed number of the analysis, which also predicts by its transformation."""
        return not self.coding.n_levels and len(self.slots) == 2

    def is_computed_from(self, columns: Iterable[int]) -> bool:
        return self.sources is not None and not self.sources.isdisjoint(columns)


@dataclass(frozen=True)
class TableLayout:
    """Each column's coding, level and predictors. They follow from the table alone."""

    columns: list[ColumnLayout]
    clusterings: list[Clustering]
    """The levels of clusters: nested, and outermost first."""
    drawn: list[int]
    """The columns that are drawn, from the least missing to the most."""

    @cached_property
    def derived(self) -> list[int]:
        return [j for j, column in enumerate(self.columns) if column.sources is not None]

    def slots_of(self, columns: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.columns[j].slots for j in columns)])

    def code(self, matrix: Array, missing: float = np.nan) -> Array:
        """Return the predictors of all the columns, with ``missing`` where a column is missing."""
        Z = np.empty((self.columns[-1].slots[-1] + 1, matrix.shape[1]))
        for column, values in zip(self.columns, matrix, strict=True):
            Z[column.slots] = np.where(np.isnan(values), missing, column.coding.predictors(values))
        return Z


@dataclass(frozen=True)
class Schedule:
    """The order of the columns in a round, and their block updates."""

    order: list[int]
    waits_for: Mapping[int, list[int]]
    """For each column, the later ones that its model leaves out where they are missing too."""


@dataclass(frozen=True)
class Balance:
    """What the check of balance found, and which parts are tilted."""

    pvalues: Mapping[int, float] = field(default_factory=dict)
    obstacles: Mapping[int, str] = field(default_factory=dict)
    """Why some of the analysis's incomplete columns cannot be balanced."""
    odds: Mapping[Hashable, Array] = field(default_factory=dict)
    """By a balanced part's ``identity``, the coefficients of the log odds of being missing."""
    columns: frozenset[int] = frozenset()
    """Those that are balanced."""
    rejects_model: bool = False
    """Whether the check found that the table does not follow the analysis model."""


@dataclass(frozen=True)
class Plan:
    """All that the chains of a fit share."""

    table: EncodedTable
    matrix: Array
    """The table's, with each column that is constant in clusters filled from their other rows."""
    layout: TableLayout
    schedule: Schedule
    start: list[Part]
    """A chain starts by drawing each missing value from what is complete or already drawn."""
    parts: Mapping[int, list[Part]]
    """Those of each column's turn in a round."""
    closing: list[Part]
    """The visits after dropout, which end each round."""
    n_rounds: int
    analysis_model: AnalysisModel | None = None
    compatible_columns: frozenset[int] = frozenset()
    """The columns that are drawn from a distribution that is compatible with the analysis model."""
    fallback_reasons: Mapping[int, str] = field(default_factory=dict)
    """Why other columns are not, although the analysis calls for it."""
    balance: Balance = field(default_factory=Balance)

    @cached_property
    def Z(self) -> Array:
        """The predictors before anything is drawn, with zeros for missing values."""
        return self.layout.code(self.matrix, missing=0)

    @cached_property
    def filled(self) -> list[int]:
        """The columns that have missing values and are not derived."""
        incomplete = np.flatnonzero(self.table.missing_mask.any(axis=1)).tolist()
        return [j for j in incomplete if j not in self.layout.derived]

    @cached_property
    def n_sweeps(self) -> int:
        """How often each round draws the columns under the analysis model.

        Their chain is slow if it must fill a long tail, or y itself. A tilt needs no more sweeps.
        """
        if self.analysis_model is None:
            return 1
        slow = {j for j, column in enumerate(self.layout.columns) if column.is_on_both_scales}
        slow.add(self.analysis_model.y_column)
        is_slow = bool(slow.intersection(self.compatible_columns - self.balance.columns))
        return _SWEEPS_IF_SLOW if is_slow else 1

    @cached_property
    def burn_in_rows(self) -> Array:
        """The rows to which a chain first fits the analysis model: the complete ones, or else all.

        The complete rows must be enough, and must determine every coefficient that all rows do.
        They cannot give a baseline hazard to the others.
        """
        model = self.analysis_model
        assert model is not None
        is_complete = ~self.table.missing_mask[sorted(self.compatible_columns)].any(axis=0)
        n_coefficients = len(model.design) * model.likelihood.n_predictors
        has_enough = is_complete.sum() >= _COMPLETE_ROWS_PER_COEFFICIENT * n_coefficients
        has_full_rank = _rank(model.design[:, is_complete]) == _rank(model.design)
        can_start = has_enough and has_full_rank and not model.likelihood.has_baseline
        return np.asarray(is_complete | (not can_start))

    @cached_property
    def informative_rows(self) -> Array:
        """The rows whose y bears on their covariates.

        A missing y that is drawn from the analysis model does so only through auxiliary variables.
        """
        assert self.analysis_model is not None
        y = self.analysis_model.y_column
        is_informative = y not in self.compatible_columns or any(
            p.auxiliaries for p in self.parts[y]
        )
        return ~self.table.missing_mask[y] | is_informative


def _rank(design: Array) -> int:
    """Return the rank of a design of shape (columns, rows), from its cross products."""
    design = np.nan_to_num(design, posinf=0, neginf=0)
    return int(np.linalg.matrix_rank(design @ design.T, hermitian=True))

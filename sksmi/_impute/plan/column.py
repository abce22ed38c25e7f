"""The one account of how each column is drawn. A column is a row of the imputer's matrix."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import History
from sksmi._impute.plan.coding import Coding
from sksmi._typing import Array, Estimator


class Route(Enum):
    GIVEN = auto()
    """It has no holes, and only predicts."""
    DERIVED = auto()
    LINEAR = auto()
    """Drawn from a model of it, given the other columns and y."""
    MODEL = auto()
    """Drawn from a model given the other covariates, and weighed by the analysis model."""


@dataclass(frozen=True)
class Cells:
    """Holes that are drawn at once. A unit gets one draw: a row, or all the rows of a cluster."""

    rows: Array
    heads: Array
    """A row of each unit."""
    unit: Array | None = None
    """For each of ``rows``, its position among the heads; None if the units are rows."""

    def spread(self, values: Array) -> Array:
        """Give each row its unit's values, along the last axis."""
        return values if self.unit is None else values[..., self.unit]

    def total(self, losses: Array) -> Array:
        unit = self.unit
        return losses if unit is None else np.array([np.bincount(unit, own) for own in losses])


@dataclass(frozen=True)
class Part:
    """Some of a column's holes, and the model that fills them."""

    column: int
    key: Hashable
    """Parts with one key share one model."""
    cells: Cells
    learn: Array
    """The rows from which the model learns, one for each unit."""
    predictors: tuple[int, ...]
    slots: Array
    absent: tuple[int, ...] = ()
    """The tied columns that are missing in these rows too, and that it is drawn without."""
    is_under_model: bool = False
    logs: tuple[int, ...] = ()
    """The predictors whose logarithms are predictors too."""
    terms: Array | None = None
    """The columns of the analysis's design that are predictors too."""
    averaged_in: Clustering | None = None
    """For a column of clusters: the predictors are their means."""
    intercepts: tuple[tuple[Clustering, Array], ...] = ()
    """The levels that get random intercepts, each with the predictors whose means it adds."""
    history: History | None = None
    followers: tuple[int, ...] = ()
    """Closely tied covariates that are missing in these rows too, and that move with it."""
    helpers: tuple[int, ...] = ()
    """Those that weigh its candidates. One that is tied and missing too is drawn afterwards."""
    visit: Hashable = None
    """Which of a column's models by visit it has."""

    @property
    def kind(self) -> Hashable:
        """What tells it from the column's other parts, whatever the column's route."""
        return self.absent, self.visit

    def seen(self, gaps: Array) -> Array:
        """Return the rows that it learns from, and in which its column was observed."""
        return self.learn[~gaps[self.column, self.learn]]


@dataclass(frozen=True)
class ColumnPlan:
    coding: Coding
    slots: Array
    """The positions of the predictors that it gives to other columns."""
    route: Route = Route.GIVEN
    excuse: str = ""
    """Why it is not drawn under the analysis model, if that is to its harm."""
    estimator: Estimator = None
    """The user's regressor, if it is to draw this column."""
    sources: frozenset[int] = frozenset()
    """Of a derived column."""
    level: int | None = None
    """The outermost level of clusters within which it is constant."""
    predictors: list[int] = field(default_factory=list)
    waits_for: list[int] = field(default_factory=list)
    """The later columns of its tied block, which it leaves out where they are missing."""
    is_loose: bool = False
    """Whether the columns that go missing with it tell little of it."""
    is_multiplicative: bool = False
    """Whether it is a y under a log link, so that its logarithm is the more nearly linear."""
    log_scale: tuple[float, float] | None = None
    """Of a skewed covariate: the origin of its logarithm, and the least distance from that."""
    parts: list[Part] = field(default_factory=list)
    check: float = np.nan
    """The p-value of the check that its draws reproduce the analysis's scores."""
    odds: Mapping[Hashable, Array] = field(default_factory=dict)
    """If it is balanced: the coefficients of the odds of a hole, by a part's ``kind``."""
    unbalanced: str | None = None
    """Why it cannot be balanced."""


@dataclass(frozen=True)
class Scheme:
    """The plans of all the columns, and the order in which they are drawn."""

    plans: list[ColumnPlan]
    order: list[int]
    levels: list[Clustering]
    """Nested, and outermost first."""
    start: list[Part] = field(default_factory=list)
    """A chain starts by drawing each hole from what is complete or already drawn."""
    closing: list[Part] = field(default_factory=list)
    """The visits after someone has left, which end each round."""
    sweeps: int = 1
    """In each round, over the columns that are drawn under the model."""

    @cached_property
    def derived(self) -> list[int]:
        return self.on(Route.DERIVED)

    @cached_property
    def rank(self) -> dict[int, int]:
        return {j: position for position, j in enumerate(self.order)}

    def on(self, route: Route) -> list[int]:
        return [j for j, plan in enumerate(self.plans) if plan.route is route]

    def slots_of(self, columns: Iterable[int]) -> Array:
        return np.concatenate([np.empty(0, int), *(self.plans[k].slots for k in columns)])

    def code(self, matrix: Array) -> Array:
        """Return the predictors of all the columns, with NaN where a column is missing."""
        parts = zip(self.plans, matrix, strict=True)
        return np.concatenate(
            [np.where(np.isnan(row), np.nan, plan.coding.predictors(row)) for plan, row in parts]
        )

    def setting(self, name: str, values: Mapping[int, Any]) -> "Scheme":
        """Return the scheme in which some columns' plans have new values of one field."""
        plans = [
            replace(plan, **{name: values[j]}) if j in values else plan
            for j, plan in enumerate(self.plans)
        ]
        return replace(self, plans=plans)

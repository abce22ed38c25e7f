"""The strata and the nested levels of clusters that an imputation model has."""

from collections.abc import Sequence
from dataclasses import dataclass

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._data.variable import Variable, joint_codes
from sksmi._impute.columns.clusters import Clustering
from sksmi._typing import ColumnName

ROWS_PER_STRATUM, _MOST_STRATA = 10, 50
"""Strata get dummies if they are so large on average, and so few."""


@dataclass(frozen=True)
class Level:
    columns: dict[ColumnName, Variable]
    """Those that together name a row's cluster. The last is the level's own."""
    clustering: Clustering


def strata_with_holes(analysis: Analysis) -> list[ColumnName]:
    """Return a Cox model's strata that must be imputed, like any other category."""
    return [name for name, v in analysis.columns_for(Role.STRATA).items() if v.has_missing]


def read_groups(
    analysis: Analysis, declared: Sequence[ColumnName]
) -> tuple[dict[Role, Variable], list[Level]]:
    """Return the codes of the strata that get dummies, and the levels, outermost first.

    Strata that are too small or too many for dummies serve as clusters, if nothing else does.
    """
    n, strata = len(analysis.X), {}
    stages = _declared_stages(analysis, declared) or _design_stages(analysis)
    for role in (Role.STRATA, Role.DESIGN_STRATA):
        columns = {name: v for name, v in analysis.columns_for(role).items() if not v.has_missing}
        if set(columns) <= set(analysis.model_columns):
            continue
        codes = joint_codes(columns.values(), n)
        if codes.max() < min(n / ROWS_PER_STRATUM, _MOST_STRATA):
            strata[role] = Variable.shared(codes, 1)
        else:
            stages = stages or [columns]
    levels: list[Level] = []
    for columns in stages:
        clustering = Clustering(joint_codes(columns.values(), n))
        if (len(levels[-1].clustering.sizes) if levels else 1) < len(clustering.sizes) < n:
            levels.append(Level(columns, clustering))
    return strata, levels


def _declared_stages(
    analysis: Analysis, names: Sequence[ColumnName]
) -> list[dict[ColumnName, Variable]]:
    """A level's labels may restart within the one above, so it is named together with those."""
    n, stages = len(analysis.X), []
    outer: dict[ColumnName, Variable] = {}
    for name in names:
        if (column := analysis.X.role_column(name)).has_missing:
            raise ValueError(
                f"The cluster column {name!r} has missing values (NaN), and it is never "
                "imputed. Fill them in, or give each such row a cluster of its own."
            )
        count, own = joint_codes(outer.values(), n).max(), joint_codes([column], n).max()
        outer = outer | {name: column}
        if 0 < own < count == joint_codes(outer.values(), n).max():
            raise ValueError(
                f"cluster lists nested levels, outermost first, but {name!r} contains the level "
                "before it. Put it earlier in the list."
            )
        stages.append(outer)
    return stages


def _design_stages(analysis: Analysis) -> list[dict[ColumnName, Variable]]:
    clusters, design = analysis.columns_for(Role.CLUSTER), analysis.design
    if not (clusters and isinstance(design, Clusters)):
        return []
    outer, names = analysis.columns_for(Role.DESIGN_STRATA), list(clusters)
    return [outer | {name: clusters[name] for name in names[: i + 1]} for i in range(len(names))]

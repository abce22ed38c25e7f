"""The strata and the nested levels of clusters that an imputation model has."""

from collections.abc import Sequence
from dataclasses import dataclass

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters
from sksmi._data.variable import Variable, joint_codes
from sksmi._impute.columns.clusters import Clustering
from sksmi._typing import ColumnName

ROWS_PER_STRATUM = 10
_MOST_STRATA = 50
"""Strata get dummies if they have this many rows on average, and are this few."""

Labels = dict[ColumnName, Variable]
"""The columns that together name a row's cluster, from the outermost."""


@dataclass(frozen=True)
class ClusterLevel:
    columns: Labels
    clustering: Clustering


def incomplete_strata(analysis: Analysis) -> list[ColumnName]:
    """Return a Cox model's strata that must be imputed, like any other category."""
    strata = analysis.columns_for(Role.STRATA)
    return [name for name, variable in strata.items() if variable.has_missing]


def read_groups(
    analysis: Analysis, declared: Sequence[ColumnName]
) -> tuple[dict[Role, Variable], list[ClusterLevel]]:
    """Return the codes of the strata that get dummies, and the levels of clusters.

    Strata that are too small or too many for dummies serve as clusters, if nothing else does.
    """
    n_rows = len(analysis.X)
    strata = {}
    stages = _declared_stages(analysis, declared) or _design_stages(analysis)
    for role in (Role.STRATA, Role.DESIGN_STRATA):
        columns = {name: v for name, v in analysis.columns_for(role).items() if not v.has_missing}
        if set(columns) <= set(analysis.model_columns):
            continue
        codes = joint_codes(columns.values(), n_rows)
        if codes.max() < min(n_rows / ROWS_PER_STRATUM, _MOST_STRATA):
            strata[role] = Variable.shared(codes, 1)
        else:
            stages = stages or [columns]
    levels = []
    n_outer_clusters = 1
    for columns in stages:
        clustering = Clustering(joint_codes(columns.values(), n_rows))
        if n_outer_clusters < len(clustering.sizes) < n_rows:
            levels.append(ClusterLevel(columns, clustering))
            n_outer_clusters = len(clustering.sizes)
    return strata, levels


def _declared_stages(analysis: Analysis, names: Sequence[ColumnName]) -> list[Labels]:
    """A level's labels may restart within the level above, so it is named together with that."""
    n_rows = len(analysis.X)
    stages = []
    labels: Labels = {}
    for name in names:
        column = analysis.X.role_column(name)
        if column.has_missing:
            raise ValueError(
                f"The cluster column {name!r} has missing values (NaN), and it is never "
                "imputed. Fill them in, or give each such row a cluster of its own."
            )
        last_outer = joint_codes(labels.values(), n_rows).max()
        labels = labels | {name: column}
        last_joint = joint_codes(labels.values(), n_rows).max()
        if 0 < joint_codes([column], n_rows).max() < last_outer == last_joint:
            raise ValueError(
                f"cluster lists nested levels, outermost first, but {name!r} contains the level "
                "before it. Put it earlier in the list."
            )
        stages.append(labels)
    return stages


def _design_stages(analysis: Analysis) -> list[Labels]:
    if not isinstance(analysis.design, Clusters):
        return []
    stages = []
    labels = analysis.columns_for(Role.DESIGN_STRATA)
    for name, column in analysis.columns_for(Role.CLUSTER).items():
        labels = labels | {name: column}
        stages.append(labels)
    return stages

"""Find the column that tells a cluster's visits apart, and put the visits in order."""

import re
from dataclasses import dataclass

import numpy as np

from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import Visits
from sksmi._impute.options import Options
from sksmi._impute.plan.inputs import PASSTHROUGH, Inputs
from sksmi._impute.plan.visits import MOST_VISITS
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_NO_ACCIDENT = 7
"""A column keeps a cluster's rows apart by no accident if chance would make so many clashes."""
_CLUSTERS_PER_VISIT = 10
_FEWEST_DROPOUTS, _MOSTLY = 10, 0.9
"""Holes look like dropout if they come last in this share of at least so many clusters, and if
chance would put them last in far fewer."""


@dataclass(frozen=True)
class Time:
    name: ColumnName
    visits: Visits


def find_time(inputs: Inputs, options: Options) -> Time | None:
    analysis = inputs.analysis
    name = options.time_in(analysis.X)
    if name is not None and not inputs.levels:
        if options.cluster is None and analysis.design is None:
            raise ValueError(
                f"time={name!r} tells the visits of a cluster apart, but there are no clusters. "
                "Name the column of persons with cluster=."
            )
        return None
    if options.time is None or not inputs.levels:
        return None
    variables = [*inputs.X.variables.values(), *(extra.variable for extra in inputs.extras)]
    holes = np.array([v.is_missing(v.values) for v in variables if v.has_missing])
    level = inputs.levels[-1]
    name = _only_candidate(inputs, holes) if name is None else name
    if name is None:
        return None
    column = analysis.X.role_column(name)
    if column.has_missing:
        raise ValueError(
            f"The time column {name!r} has missing values (NaN), and it is never imputed. Fill "
            "them in with the planned times, or drop those rows."
        )
    times = _as_times(column, holes)
    if len(clash := _first_clash(level.clustering, times)):
        cluster, when = (
            v.decode(v.values[clash[:1]]) for v in ([*level.columns.values()][-1], column)
        )
        raise ValueError(
            f"The rows {listing(analysis.X.index[clash])} of cluster {listing(cluster)} both have "
            f"{name!r} = {listing(when)}. Each cluster can have one row at each time: merge or "
            "drop the repeats, or add an inner level to cluster=."
        )
    return Time(name, Visits(level.clustering, times))


def _only_candidate(inputs: Inputs, holes: Array) -> ColumnName | None:
    """Return the one column with a few values and none twice in a cluster; else maybe warn."""
    analysis, level = inputs.analysis, inputs.levels[-1]
    X, clustering, reasons = analysis.X, level.clustering, inputs.left_out
    in_index = (name for name in X.index.names if name is not None)
    names = dict.fromkeys([*filter(X.has, analysis.model_columns), *X.names, *X.carried, *in_index])
    times = {
        name: _as_times(X.column(name), holes)
        for name in names
        if name not in analysis.outcome_columns and not X.column(name).has_missing
        if name in inputs.X.variables or name not in X.carried or reasons.get(name) == PASSTHROUGH
    }
    times = {name: own for name, own in times.items() if not len(_first_clash(clustering, own))}
    few = [name for name, own in times.items() if _are_few(clustering, own)]
    few = [name for name in few if name in analysis.model_columns] or few
    # A visit's number and its planned week are one candidate.
    if few and len(np.unique([times[name] for name in few], axis=1).T) == min(
        len(np.unique(times[name])) for name in few
    ):
        return min(few, key=lambda name: kind_of(X.column(name)) is Kind.LABEL)
    if along := [n for n, own in times.items() if _ends_in_holes(Visits(clustering, own), holes)]:
        message = (
            f"Within the clusters, the holes come last in {listing(along)}, as they do when people "
            "drop out. A random intercept may then bias the result. Name the column of times with "
            "MultipleImputer(time=...), or pass time=None if the rows are no visits."
        )
        emit([ImputationWarning(message)])
    return None


def _are_few(clustering: Clustering, times: Array) -> bool:
    counts = np.unique(times, return_counts=True)[1]
    pairs = clustering.sizes @ (clustering.sizes - 1) / 2
    clashes = pairs * np.sum((counts / len(times)) ** 2)
    is_few = len(counts) <= min(MOST_VISITS, len(times) / _CLUSTERS_PER_VISIT)
    return bool(is_few and clashes >= _NO_ACCIDENT)


def _ends_in_holes(visits: Visits, holes: Array) -> bool:
    codes, sizes = visits.clustering.codes, visits.clustering.sizes
    for own in holes:
        counts = np.bincount(codes, own)
        partial = (counts > 0) & (counts < sizes)
        last = np.sum(partial & (np.bincount(codes, visits.trailing(own)) == counts))
        by_chance = np.sum(1 / sizes[partial])  # at most
        if last >= max(_MOSTLY * partial.sum(), by_chance + _FEWEST_DROPOUTS):
            return True
    return False


def _first_clash(clustering: Clustering, times: Array) -> Array:
    """Return two rows of one cluster at one time, if there are any."""
    order = np.lexsort((times, clustering.codes))
    same = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(clustering.codes[order]) == 0))
    return order[same[0] : same[0] + 2] if len(same) else same


def _as_times(column: Variable, holes: Array) -> Array:
    """Return numbers that order the rows. Labels have no distances, so they get their ranks.

    Ordered categories keep their order. Others go by the number in them, as "week 2" and "week
    10" do; or else from the most complete to the least, which is the order in which people leave.
    """
    if column.levels is None:
        return column.values.astype(float)
    coded = column.categorical()
    levels, codes = coded.used_levels, coded.values
    if kind_of(column) is Kind.DATE and levels.dtype.kind in "mM":
        return ((levels - levels.min()) / np.timedelta64(1, "s")).to_numpy(float)[codes]
    if kind_of(column) is not Kind.LABEL or getattr(column.dtype, "ordered", False):
        return codes.astype(float)
    numbers = [re.findall(r"\d+", str(label)) for label in levels]
    if (
        all(len(own) == 1 for own in numbers)
        and len({re.sub(r"\d+", "", str(n)) for n in levels}) == 1
    ):
        keys = np.array([float(own[0]) for own in numbers])
    else:
        keys = -np.bincount(codes, (~holes).sum(axis=0) if len(holes) else None)
    return np.argsort(np.argsort(keys, kind="stable")).astype(float)[codes]

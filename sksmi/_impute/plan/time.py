"""Find the column that tells a cluster's visits apart, and put the visits in order."""

import re
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import Visits
from sksmi._impute.demands import can_bias
from sksmi._impute.derived import index_levels
from sksmi._impute.options import Options
from sksmi._impute.plan.inputs import PASSTHROUGH, Inputs
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_MOST_VISITS = 24
"""With more, or with too few observed rows at one of them, all visits share one model."""
FEWEST_SEEN, _SEEN_PER_FEATURE = 20, 3
"""A visit's own model needs so many observed rows, and so many for each other visit."""
_NO_ACCIDENT = 7
"""A column keeps a cluster's rows apart by no accident if chance would make so many clashes."""
_CLUSTERS_PER_VISIT = 10
"""On average, a visit has at least so many clusters."""
_STRAY_REPEATS = 0.01
"""So small a share of rows that repeat a time are errors of entry, and do not hide the visits."""
_MOST_TRIED = 6
"""Columns of each kind among which undeclared dropout is looked for."""
_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
"""A hyphen that follows a letter, as in "visit-2", is no sign."""
_ONE_VISIT = ImputationWarning(
    "time= has no effect, since no cluster has two rows. The imputer does not see rows of weight "
    "zero: to analyse one visit, impute the whole table as a step, and then take that visit."
)
_FEWEST_DROPOUTS, _MOSTLY = 10, 0.9
"""Holes look like dropout if they come last in this share of at least so many clusters, and if
chance would put them last in far fewer."""


@dataclass(frozen=True)
class Time:
    name: ColumnName
    visits: Visits
    baselines: list[ColumnName]
    """The columns that were recorded at one visit only, and so belong to the clusters."""
    is_wide: bool
    """Whether each visit has models of its own, as if the table were wide."""

    @property
    def course(self) -> Array:
        """Columns for a mean that changes with time: one for each later visit, or a parabola."""
        codes, times = self.visits.codes, self.visits.times
        if self.is_wide:
            return 1.0 * (codes == np.arange(1, self.visits.count)[:, None])
        return np.array([times, (times**2 - 1) / 2])


def find_time(inputs: Inputs, options: Options) -> Time | None:
    analysis, declared = inputs.analysis, options.time_in(inputs.analysis.X)
    if declared is not None and not inputs.levels:
        if options.cluster is None and analysis.design is None:
            raise ValueError(
                f"time={declared!r} tells the visits of a cluster apart, but there are no "
                "clusters. Name the column of persons with cluster=."
            )
        emit([_ONE_VISIT])
        return None
    variables = [*inputs.X.variables.values(), *(extra.variable for extra in inputs.extras)]
    holes = np.array([v.is_missing(v.values) for v in variables if v.has_missing])
    if options.time is None or (declared is None and not len(holes)):
        return None
    name = _only_candidate(inputs, holes) if declared is None else declared
    if name is None:
        emit(_doubts_about_dropout(inputs, holes))
        return None
    column, level = analysis.X.role_column(name), inputs.levels[-1]
    if column.has_missing:
        raise ValueError(
            f"The time column {name!r} has missing values (NaN), and it is never imputed. Fill "
            "them in with the planned times, or drop those rows."
        )
    times = _as_times(column, holes)
    if len(clashes := _clashes(level.clustering, times)):
        labels = [*level.columns.values()][-1], column
        cluster, when = (own.decode(own.values[clashes[0, :1]]) for own in labels)
        message = (
            f"The rows {listing(analysis.X.index[clashes[0]])} of cluster {listing(cluster)} both "
            f"have {name!r} = {listing(when)}. Each cluster can have one row at each time: merge "
            "or drop the repeats, or add an inner level to cluster=."
        )
        if declared is not None:
            raise ValueError(message)
        emit([ImputationWarning(f"{message} If these are no visits, pass time=None.")])
    visits = Visits(level.clustering, times)
    baselines = [own for own, v in inputs.X.variables.items() if _is_baseline(v, visits)]
    if baselines and declared is None:
        # A household's first member is not a first visit, and only the user can tell which it is.
        is_modelled = analysis.formula is not None and name in analysis.model_columns
        message = (
            f"{listing(baselines)} was recorded at only one value of {name!r}, and is "
            f"{'copied to' if is_modelled else 'drawn anew for'} the other rows of each cluster. "
            f"To copy it, as a baseline, pass MultipleImputer(time={name!r}); else time=None."
        )
        emit([ImputationWarning(message)])
        if not is_modelled:
            return None
    undrawn = {*baselines, *(options.derived or ())}
    drawn = [v for own, v in inputs.X.variables.items() if own not in undrawn]
    drawn += [extra.variable for extra in inputs.extras]
    is_wide = visits.count <= _MOST_VISITS and all(_fills_visits(v, visits) for v in drawn)
    return Time(name, visits, baselines, is_wide)


def _fills_visits(column: Variable, visits: Visits) -> bool:
    """Tell whether each visit at which a column must be drawn has enough observed rows."""
    holes = column.is_missing(column.values)
    seen = np.bincount(visits.codes, ~holes)[np.unique(visits.codes[holes])]
    if np.all(seen >= max(FEWEST_SEEN, _SEEN_PER_FEATURE * visits.count)):
        return True
    return visits.clustering.is_constant(np.where(holes, np.nan, column.values))


def _is_baseline(column: Variable, visits: Visits) -> bool:
    seen = ~column.is_missing(column.values)
    return bool(seen.any()) and not (np.ptp(visits.codes[seen]) and visits.before[seen].any())


def _complete_columns(inputs: Inputs, holes: Array) -> dict[ColumnName, Array]:
    """Return those that could be times or persons, as numbers; the model's come first."""
    analysis, X = inputs.analysis, inputs.analysis.X
    spared = (name for name, reason in inputs.left_out.items() if reason == PASSTHROUGH)
    used = filter(X.has, analysis.model_columns)
    names = dict.fromkeys([*used, *X.names, *spared, *index_levels(X)])
    return {
        name: _as_times(X.column(name), holes)
        for name in names
        if name not in analysis.outcome_columns and not X.column(name).has_missing
        if np.isfinite(X.column(name).values).all()
    }


def _only_candidate(inputs: Inputs, holes: Array) -> ColumnName | None:
    """Return the one column that has a few values, and next to none twice in a cluster."""
    if not inputs.levels:
        return None
    analysis, times = inputs.analysis, _complete_columns(inputs, holes)
    few = [name for name, own in times.items() if _are_visits(inputs.levels[-1].clustering, own)]
    few = [name for name in few if name in analysis.model_columns] or few
    # A visit's number and its planned week are one candidate.
    counts = [len(np.unique(times[name])) for name in few]
    if not few or len(np.unique([times[name] for name in few], axis=1).T) > min(counts):
        return None
    return min(few, key=lambda name: kind_of(analysis.X.column(name)) is Kind.LABEL)


def _doubts_about_dropout(inputs: Inputs, holes: Array) -> list[ImputationWarning]:
    """Look for dropout along any column, within the clusters or within undeclared persons."""
    n, holes = len(inputs.X), holes[can_bias(holes.sum(axis=1), len(inputs.X))][:_MOST_TRIED]
    if not len(holes):
        return []
    columns = _complete_columns(inputs, holes)
    counts = {name: len(pd.unique(own)) for name, own in columns.items()}
    few = [name for name in columns if 1 < counts[name] <= _MOST_VISITS][:_MOST_TRIED]
    ids = [name for name in columns if _FEWEST_DROPOUTS <= counts[name] <= n / 2][:_MOST_TRIED]
    outer = inputs.levels[-1].clustering.codes if inputs.levels else np.zeros(n, int)
    # Labels are put in order by their holes, so many of them would always look like dropout.
    times = [c for c in columns if c in few or kind_of(inputs.analysis.X.column(c)) != Kind.LABEL]
    trials = [("the clusters", "", inputs.levels[-1].clustering, times)] if inputs.levels else []
    for name in ids if few else ():
        persons = Clustering(outer * n + pd.factorize(columns[name])[0])
        trials.append((repr(name), f"cluster= that ends in {name!r} and ", persons, few))
    for within, advice, clustering, names in trials:
        for name in (name for name in names if _keeps_apart(clustering, columns[name])):
            if _ends_in_holes(Visits(clustering, columns[name]), holes):
                message = (
                    f"Within {within}, the holes come last in {name!r}, as they do when people "
                    "drop out. The draws ignore that order, which may bias the result. Give "
                    f"MultipleImputer {advice}time={name!r}, or time=None if these are no visits."
                )
                return [ImputationWarning(message)]
    return []


def _keeps_apart(clustering: Clustering, times: Array) -> bool:
    """Tell whether a cluster's rows differ in time, but for a few that were entered twice."""
    return len(_clashes(clustering, times)) <= _STRAY_REPEATS * (len(times) - len(clustering.sizes))


def _are_visits(clustering: Clustering, times: Array) -> bool:
    counts = np.unique(times, return_counts=True)[1]
    if len(counts) > min(_MOST_VISITS, len(times) / _CLUSTERS_PER_VISIT):
        return False
    pairs = clustering.sizes @ (clustering.sizes - 1) / 2
    by_chance = pairs * np.sum((counts / len(times)) ** 2)
    if len(counts) == 2 and len(_clashes(clustering, times)):  # such as the sexes in couples
        return False
    return bool(by_chance >= _NO_ACCIDENT) and _keeps_apart(clustering, times)


def _ends_in_holes(visits: Visits, holes: Array) -> bool:
    codes, sizes = visits.clustering.codes, visits.clustering.sizes
    for own in holes:
        # Holes that simply lie beyond a cut-off come last too, in a column that is no time.
        if own.all() or np.median(visits.times[own]) > np.quantile(visits.times[~own], 0.95):
            continue
        counts = np.bincount(codes, own)
        partial = (counts > 0) & (counts < sizes)
        last = np.sum(partial & (np.bincount(codes, visits.trailing(own)) == counts))
        by_chance = np.sum(1 / sizes[partial])  # at most
        if last >= max(_MOSTLY * partial.sum(), by_chance + _FEWEST_DROPOUTS):
            return True
    return False


def _clashes(clustering: Clustering, times: Array) -> Array:
    """Return the pairs of rows of one cluster at one time: shape (pairs, 2)."""
    order = np.lexsort((times, clustering.codes))
    same = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(clustering.codes[order]) == 0))
    return np.column_stack([order[same], order[same + 1]])


def _as_times(column: Variable, holes: Array) -> Array:
    """Return numbers that order the rows. Labels have no distances, so they get their ranks."""
    if column.levels is None:
        return column.values.astype(float)
    coded = column.categorical()
    levels, codes = coded.used_levels, coded.values
    if kind_of(column) is Kind.DATE and levels.dtype.kind in "mM":
        return ((levels - levels.min()) / np.timedelta64(1, "s")).to_numpy(float)[codes]
    if kind_of(column) is not Kind.LABEL or getattr(column.dtype, "ordered", False):
        return codes.astype(float)
    seen = np.bincount(codes, (~holes).sum(axis=0) if len(holes) else None)
    return _ranks_of_labels(list(map(str, levels)), seen)[codes]


def _ranks_of_labels(labels: list[str], seen: Array) -> Array:
    """Labels of one pattern go by their numbers, as "week 2" and "week 10" do.

    Any other, such as "baseline", comes before those if it has more ``seen`` cells than is usual
    among them. Without a pattern, all go from the most complete, as people leave.
    """
    found = [_NUMBER.findall(label) for label in labels]
    numbers = np.array([float(own[0]) if len(own) == 1 else np.nan for own in found])
    is_numbered = ~np.isnan(numbers)
    if len({_NUMBER.sub("", label) for label in compress(labels, is_numbered)}) != 1:
        return np.argsort(np.lexsort((numbers, -seen))).astype(float)
    sides = np.where(seen >= np.median(seen[is_numbered]), -np.inf, np.inf)
    return np.argsort(np.lexsort((-seen, np.where(is_numbered, numbers, sides)))).astype(float)

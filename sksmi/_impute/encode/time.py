"""Find the column that numbers a cluster's visits, and put the visits in order."""

import re
from dataclasses import dataclass
from itertools import compress

import numpy as np

from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import Visits
from sksmi._impute.derived import index_levels
from sksmi._impute.encode.inputs import PASSTHROUGH, Inputs
from sksmi._impute.options import Options
from sksmi._options import listing
from sksmi._typing import Array, ColumnName

MOST_VISITS = 24
"""With more, or with too few observed rows at one of them, all visits share one model."""
FEWEST_OBSERVED = 20
_OBSERVED_PER_VISIT = 3
"""A visit's own model needs this many observed rows, and this many for each other visit."""
_CLASHES_BY_CHANCE = 7
"""A column keeps a cluster's rows apart by no accident if chance would make this many clashes."""
_NUMBER = re.compile(r"(?:(?<!\w)-)?\d+(?:\.\d+)?")
"""A hyphen that follows a letter, as in "visit-2", is no sign."""


@dataclass(frozen=True)
class Time:
    """The visits of repeated measures."""

    name: ColumnName
    visits: Visits
    baselines: list[ColumnName]
    """The columns that were recorded at one visit only, and so belong to the clusters."""
    is_wide: bool
    """Whether each visit has models of its own, as if the table were wide."""

    @property
    def course(self) -> Array:
        """Columns for a mean that changes with time: one for each later visit, or a parabola."""
        if self.is_wide:
            return 1.0 * (self.visits.codes == np.arange(1, self.visits.count)[:, None])
        times = self.visits.times
        return np.array([times, (times**2 - 1) / 2])


def find_time(inputs: Inputs, options: Options) -> Time | None:
    """Return the declared visits; or, for ``time="auto"``, those that are unambiguous."""
    if options.finds_time:
        time = guess_time(inputs, options)
        # A household's first member is no first visit, and only the user knows which it is.
        return None if time is None or time.baselines else time
    name = options.time_in(inputs.analysis.X)
    if name is not None and options.cluster is None and inputs.analysis.design is None:
        raise ValueError(
            f"time={name!r} identifies the visits of a cluster, but there are no clusters. Name "
            "the column of persons with cluster=."
        )
    return None if name is None or not inputs.levels else _read_time(inputs, options, name)


def guess_time(inputs: Inputs, options: Options) -> Time | None:
    """Take the one complete column that has a few values, and none twice in a cluster.

    A column of the model goes before any other, and a number before a label.
    """
    if not inputs.levels or not len(missing_masks(inputs)):
        return None
    X = inputs.analysis.X
    times = complete_columns_as_times(inputs)
    clustering = inputs.levels[-1].clustering
    names = [name for name in times if _are_visits(clustering, times[name])]
    names = [name for name in names if name in inputs.analysis.model_columns] or names
    # A visit's number and its planned week are one candidate.
    counts = [len(np.unique(times[name])) for name in names]
    if not names or np.unique([times[name] for name in names], axis=1).shape[1] > min(counts):
        return None
    name = min(names, key=lambda name: kind_of(X.column(name)) is Kind.LABEL)
    return _read_time(inputs, options, name)


def _read_time(inputs: Inputs, options: Options, name: ColumnName) -> Time:
    """Read the visits from the column ``name``, and find the columns that are baselines.

    A missing time is refused, and so are two rows of a cluster at the same time.
    """
    X = inputs.analysis.X
    column = X.role_column(name)
    level = inputs.levels[-1]
    if column.has_missing:
        raise ValueError(
            f"The time column {name!r} has missing values (NaN), and it is never imputed. Fill "
            "them in with the planned times, or drop those rows."
        )
    times = as_times(column, missing_masks(inputs))
    if len(clashes := find_clashes(level.clustering, times)):
        row = clashes[0, :1]
        cluster = [*level.columns.values()][-1]
        raise ValueError(
            f"The rows {listing(X.index[clashes[0]])} of cluster "
            f"{listing(cluster.decode(cluster.values[row]))} both have {name!r} = "
            f"{listing(column.decode(column.values[row]))}. Each cluster can have one row at each "
            "time: merge or drop the repeats, or add an inner level to cluster=."
        )
    visits = Visits(level.clustering, times)
    columns = inputs.X.variables
    baselines = [key for key, variable in columns.items() if _is_baseline(variable, visits)]
    not_drawn = {*baselines, *options.derived_names}
    drawn = [variable for key, variable in columns.items() if key not in not_drawn]
    drawn += [extra.variable for extra in inputs.extras]
    is_wide = visits.count <= MOST_VISITS and all(_has_rows_at_each_visit(v, visits) for v in drawn)
    return Time(name, visits, baselines, is_wide)


def missing_masks(inputs: Inputs) -> Array:
    """Return where each incomplete column is missing: shape (columns, rows)."""
    variables = [*inputs.X.variables.values(), *(extra.variable for extra in inputs.extras)]
    masks = [v.is_missing(v.values) for v in variables if v.has_missing]
    return np.array(masks, dtype=bool).reshape(-1, len(inputs.X))


def _has_rows_at_each_visit(column: Variable, visits: Visits) -> bool:
    """True if each visit at which a column must be drawn has enough observed rows."""
    is_missing = column.is_missing(column.values)
    n_observed = np.bincount(visits.codes, ~is_missing)[np.unique(visits.codes[is_missing])]
    if np.all(n_observed >= max(FEWEST_OBSERVED, _OBSERVED_PER_VISIT * visits.count)):
        return True
    return visits.clustering.is_constant(np.where(is_missing, np.nan, column.values))


def _is_baseline(column: Variable, visits: Visits) -> bool:
    """True if a column was observed at one time only, or only in the first row of clusters."""
    is_observed = ~column.is_missing(column.values)
    if not is_observed.any():
        return False
    return not (np.ptp(visits.codes[is_observed]) and visits.before[is_observed].any())


def complete_columns_as_times(inputs: Inputs) -> dict[ColumnName, Array]:
    """Return the columns that could be times or persons, as numbers, in the order of the names."""
    analysis = inputs.analysis
    X = analysis.X
    names = {*X.names, *inputs.left_out_as(PASSTHROUGH), *index_levels(X)}
    names.update(filter(X.has, analysis.model_columns))
    columns = {
        name: X.column(name) for name in sorted(names - {*analysis.outcome_columns}, key=str)
    }
    masks = missing_masks(inputs)
    return {
        name: as_times(column, masks)
        for name, column in columns.items()
        if not column.has_missing and np.isfinite(column.values).all()
    }


def _are_visits(clustering: Clustering, times: Array) -> bool:
    """True if there are few times, and none twice in a cluster, which chance cannot explain."""
    shares = np.unique(times, return_counts=True)[1] / len(times)
    n_pairs = clustering.sizes @ (clustering.sizes - 1) / 2
    is_no_accident = bool(n_pairs * (shares @ shares) >= _CLASHES_BY_CHANCE)
    return (
        len(shares) <= MOST_VISITS and is_no_accident and not find_clashes(clustering, times).size
    )


def find_clashes(clustering: Clustering, times: Array) -> Array:
    """Return the pairs of rows of one cluster at one time: shape (pairs, 2)."""
    order = np.lexsort((times, clustering.codes))
    same = np.flatnonzero((np.diff(times[order]) == 0) & (np.diff(clustering.codes[order]) == 0))
    return np.column_stack([order[same], order[same + 1]])


def as_times(column: Variable, masks: Array) -> Array:
    """Return numbers that order the rows. Labels have no distances, so they get their ranks.

    ``masks`` say where the table's incomplete columns are missing.
    """
    if column.levels is None:
        return column.values.astype(float)
    coded = column.categorical()
    levels = coded.used_levels
    if levels.dtype.kind in "mM":
        return ((levels - levels.min()) / np.timedelta64(1, "s")).to_numpy(float)[coded.values]
    if kind_of(column) is not Kind.LABEL or getattr(column.dtype, "ordered", False):
        return coded.values.astype(float)
    n_observed = np.bincount(coded.values, np.sum(~masks, axis=0))
    return ranks_of_labels(list(map(str, levels)), n_observed)[coded.values]


def ranks_of_labels(labels: list[str], n_observed: Array) -> Array:
    """Order labels of one pattern by their numbers, as "week 2" and "week 10".

    Any other label, such as "baseline", comes before those if it has more observed values than is
    usual among them. Without a pattern, all go from the most complete to the least.
    """
    matches = [_NUMBER.findall(label) for label in labels]
    numbers = np.array([float(match[0]) if len(match) == 1 else np.nan for match in matches])
    is_numbered = ~np.isnan(numbers)
    if len({_NUMBER.sub("", label) for label in compress(labels, is_numbered)}) != 1:
        return np.argsort(np.lexsort((numbers, -n_observed))).astype(float)
    sides = np.where(n_observed >= np.median(n_observed[is_numbered]), -np.inf, np.inf)
    order = np.lexsort((-n_observed, np.where(is_numbered, numbers, sides)))
    return np.argsort(order).astype(float)

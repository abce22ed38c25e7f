"""Warnings about repeated measures: visits that were not declared, and informative follow-up."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from sksmi._data.kinds import Kind, kind_of
from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.columns.history import Visits
from sksmi._impute.demands import are_new, can_bias
from sksmi._impute.encode.inputs import Inputs
from sksmi._impute.encode.problem import Problem
from sksmi._impute.encode.time import (
    MOST_VISITS,
    Time,
    complete_columns_as_times,
    find_clashes,
    guess_time,
    missing_masks,
)
from sksmi._impute.options import Options
from sksmi._options import listing
from sksmi._typing import Array
from sksmi.exceptions import ImputationWarning

_MOST_TRIED = 6
"""Undeclared dropout is looked for among this many columns of each kind."""
_STRAY_REPEATS = 0.01
"""So small a share of rows that repeat a time are errors of entry, and do not hide the visits."""
_FEWEST_DROPOUTS = 10
_MOSTLY = 0.9
"""Missing values look like dropout if they come last in this share of the clusters that have some,
and in that many more clusters than chance would explain."""
_LEAST_CORRELATION = 0.1
_STANDARD_ERRORS = 4
"""A partial correlation matters if it is this large, and this many of its standard errors."""

_ONE_VISIT = (
    "time= has no effect, since no cluster has two rows. The imputer does not see rows of weight "
    "zero: to analyse one visit, impute the whole table as a step, and then take that visit."
)


def check_visits(problem: Problem, options: Options) -> Iterator[ImputationWarning]:
    """Yield the warnings about the visits that the imputer has, or lacks."""
    return map(ImputationWarning, _messages(problem, options))


def _messages(problem: Problem, options: Options) -> Iterator[str]:
    """Yield the messages about repeated measurements, whether or not ``time`` was declared."""
    inputs = problem.inputs
    if problem.time is not None:
        yield from _informative_follow_up(inputs, problem.time)
    elif not options.finds_time:
        yield from [] if options.time is None else [_ONE_VISIT]
    elif (time := guess_time(inputs, options)) is not None:
        yield (
            f"{listing(time.baselines)} was recorded at only one value of {time.name!r}, and is "
            "drawn anew for the other rows of each cluster. To copy it, as a baseline, pass "
            f"MultipleImputer(time={time.name!r}); else time=None."
        )
    else:
        yield from _undeclared_dropout(inputs)


def _undeclared_dropout(inputs: Inputs) -> Iterator[str]:
    """Look for dropout along any column, within the clusters or within undeclared persons."""
    n_rows = len(inputs.X)
    masks = missing_masks(inputs)
    counts = masks.sum(axis=1)
    most_missing = np.argsort(-counts)[:_MOST_TRIED]
    masks = masks[most_missing[can_bias(counts[most_missing], n_rows)]]
    columns = complete_columns_as_times(inputs) if len(masks) else {}
    n_values = {name: len(pd.unique(values)) for name, values in columns.items()}
    few = [name for name in columns if 1 < n_values[name] <= MOST_VISITS][:_MOST_TRIED]
    persons = [name for name in columns if _FEWEST_DROPOUTS <= n_values[name] <= n_rows / 2]
    trials = []
    outer = np.zeros(n_rows, int)
    if inputs.levels:
        outer = inputs.levels[-1].clustering.codes
        # Labels are ordered by their missing values, so many would always look like dropout.
        X = inputs.analysis.X
        times = [c for c in columns if c in few or kind_of(X.column(c)) is not Kind.LABEL]
        trials.append(("the clusters", "", inputs.levels[-1].clustering, times))
    for name in persons[: _MOST_TRIED if few else 0]:
        clustering = Clustering(outer * n_rows + pd.factorize(columns[name])[0])
        advice = f"Add {name!r} to cov=SurveyDesign(cluster=...) or to the imputer's cluster=. "
        trials.append((repr(name), advice, clustering, few))
    for within, advice, clustering, times in trials:
        for name in times:
            if _looks_like_dropout(clustering, columns[name], masks):
                yield (
                    f"Within {within}, the missing values come last in {name!r}, as they do when "
                    f"people drop out. The draws ignore that order, which may bias the result. "
                    f"{advice}Unless summary() then shows that column as the time, impute with "
                    f"MultipleImputer(time={name!r}); or pass time=None if these are no visits."
                )
                return


def _looks_like_dropout(clustering: Clustering, times: Array, masks: Array) -> bool:
    """True if the times keep a cluster's rows apart, and some column is missing at the last."""
    sizes = clustering.sizes
    if len(find_clashes(clustering, times)) > _STRAY_REPEATS * (len(times) - len(sizes)):
        return False
    visits = Visits(clustering, times)
    for mask in masks:
        # Values that are missing beyond a cut-off come last too, in a column that is no time.
        if mask.all() or np.median(times[mask]) > np.quantile(times[~mask], 0.95):
            continue
        counts = np.bincount(clustering.codes, mask)
        is_partial = (counts > 0) & (counts < sizes)
        comes_last = np.bincount(clustering.codes, visits.trailing(mask)) == counts
        most_by_chance = np.sum(1 / sizes[is_partial])
        needed = max(_MOSTLY * is_partial.sum(), most_by_chance + _FEWEST_DROPOUTS)
        if np.sum(is_partial & comes_last) >= needed:
            return True
    return False


def _informative_follow_up(inputs: Inputs, time: Time) -> Iterator[str]:
    """Notice a length of follow-up that predicts y, as when the sickest have the fewest rows.

    The visits after dropout are drawn from the past. The imputer cannot use how many rows follow:
    only the user knows whether they end because of a death, or because nobody restored them.
    """
    y = inputs.analysis.y
    if y is None:
        return
    visits = time.visits
    is_missing = y.is_missing(y.values)
    n_dropped = np.sum(visits.trailing(is_missing) & (visits.after > 0))
    if not can_bias(n_dropped, len(is_missing)):
        return
    time_left = visits.times[visits.order[visits.place + visits.after]] - visits.times
    previous = visits.order[visits.place - 1]
    rows = np.flatnonzero(~is_missing & ~is_missing[previous] & (visits.before > 0))
    numbers = (v for v in inputs.X.variables.values() if v.levels is None and not v.has_missing)
    known = [visits.times[rows], *(variable.values[rows] for variable in numbers)]
    if len(rows) <= 2 * len(known) + 2 or not are_new(time_left[None, rows], known).any():
        return
    ranks = rankdata(np.where(is_missing, 0, y.values))
    basis = np.transpose([np.ones(len(rows)), ranks[previous[rows]], *known])
    pair = np.column_stack([ranks[rows], time_left[rows]])
    pair -= basis @ np.linalg.lstsq(basis, pair, rcond=None)[0]
    least = max(_LEAST_CORRELATION, _STANDARD_ERRORS / np.sqrt(len(rows)))
    if abs(pair[:, 0] @ pair[:, 1]) > least * np.linalg.norm(pair, axis=0).prod():
        yield (
            f"How long a cluster's rows go on in {time.name!r} predicts y, but the visits after "
            "dropout are drawn without regard to that, which may bias the result. If rows end for "
            "good, as at a death, add the time until the last row as a column, which then helps to "
            "impute. If later visits were only missed, restore their rows."
        )

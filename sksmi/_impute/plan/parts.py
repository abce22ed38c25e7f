"""Split each column's missing values into parts, each with the rows and predictors of its model.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from sksmi._impute.columns.clusters import Clustering
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.plan import Part, TableLayout, Units
from sksmi._impute.plan.predictors import PredictorCorrelations
from sksmi._typing import Array

_CLUSTERS_PER_MEAN = 4
"""A model takes at most one predictor's cluster means for this many clusters."""


def starting_parts(
    layout: TableLayout, order: Sequence[int], missing_mask: Array
) -> Iterator[Part]:
    """Yield each column's first draw, from the columns that are complete or come before it."""
    unknown = {*order, *layout.derived}
    for j in order:
        yield _part(layout, j, unknown, missing_mask[j], missing_mask[j])
        unknown.remove(j)


def round_parts(
    layout: TableLayout, j: int, later: Sequence[int], missing_mask: Array, negligible: float = 0
) -> list[Part]:
    """Split a column's missing values by which of the ``later`` columns are missing too.

    The rarest patterns, up to ``negligible`` rows in all, are not worth models of their own. They
    are drawn from all the columns, as if none of the later ones were missing.
    """
    is_missing = missing_mask[j]
    if not later:
        return [_part(layout, j, (), is_missing, is_missing)]
    patterns = missing_mask[list(later)].T & is_missing[:, None]
    distinct, of_row, counts = np.unique(
        patterns[is_missing], axis=0, return_inverse=True, return_counts=True
    )
    rows_as_rare = np.array([counts[counts <= count].sum() for count in counts])
    distinct[rows_as_rare <= negligible] = False
    patterns[is_missing] = distinct[of_row.ravel()]
    parts = []
    for pattern in np.unique(distinct, axis=0):
        absent = tuple(compress(later, pattern))
        has_pattern = is_missing & np.all(pattern == patterns, axis=1)
        parts.append(replace(_part(layout, j, absent, has_pattern, is_missing), absent=absent))
    return parts


def _part(
    layout: TableLayout, j: int, without: Collection[int], is_drawn: Array, is_missing: Array
) -> Part:
    """Return the part that is drawn without some columns, and those computed from them."""
    columns = layout.columns
    excluded = {k for k in layout.derived if columns[k].is_computed_from(without)}
    predictors = tuple(k for k in columns[j].predictors if k not in without and k not in excluded)
    rows = np.flatnonzero(is_drawn)
    return Part(
        column=j,
        key=(j, predictors),
        units=Units(rows, rows),
        training_rows=np.flatnonzero(~is_missing),
        missing_rows=np.flatnonzero(is_missing),
        predictors=predictors,
        slots=layout.slots_of(predictors),
    )


def in_clusters(part: Part, layout: TableLayout, Z: Array, depth: int) -> Part:
    """Draw a cluster-level column once for each cluster, and give the levels above it intercepts.

    For a column of the rows, the outermost ``depth`` levels get random intercepts. Z holds the
    predictors of all the columns, with NaN where they are missing.
    """
    column = layout.columns[part.column]
    above = layout.clusterings[: depth if column.level is None else column.level]
    intercepts = tuple(
        (clustering, _predictors_to_average(clustering, Z[part.slots], Z[column.slots]))
        for clustering in above
    )
    if column.level is None:
        return replace(part, intercepts=intercepts)
    clustering = layout.clusterings[column.level]
    rows = part.units.rows
    clusters, unit = np.unique(clustering.codes[rows], return_inverse=True)
    return replace(
        part,
        units=Units(rows, clustering.firsts[clusters], unit),
        training_rows=np.intersect1d(clustering.firsts, part.training_rows),
        averaged_in=clustering,
        intercepts=intercepts,
    )


def _predictors_to_average(clustering: Clustering, Z: Array, target: Array) -> Array:
    """Return the rows of Z whose cluster means a model gets: those that vary within clusters."""
    Z = np.nan_to_num(Z)
    means = clustering.means(Z)[:, clustering.codes]
    varying = np.flatnonzero(np.abs(Z - means).max(axis=1, initial=0) > 1e-9)
    slots = [*np.arange(len(Z))[:, None], len(Z) + np.arange(len(target))]
    correlations = PredictorCorrelations(np.vstack([means, target]), slots)
    limit = max(len(clustering.sizes) // _CLUSTERS_PER_MEAN, 1)
    return np.array(correlations.most_useful([len(Z)], varying, limit), dtype=int)


def compatible_part(
    part: Part,
    layout: TableLayout,
    model: AnalysisModel,
    compatible_columns: Collection[int],
    auxiliaries: Sequence[int],
) -> Part:
    """Narrow a part's predictors to the covariates, since y and the auxiliaries weigh its draws.

    An auxiliary variable of the clusters stays a predictor: its rows do not count separately.
    """
    columns = layout.columns
    j = part.column
    weighing = {k for k in model.auxiliaries if columns[k].level is None} | model.outcome
    weighing |= {k for k in layout.derived if columns[k].is_computed_from(weighing)}

    def is_numeric_covariate(k: int) -> bool:
        is_covariate = k in compatible_columns and k != model.y_column
        return is_covariate and columns[k].level is None and not columns[k].coding.n_levels

    followers = tuple(filter(is_numeric_covariate, part.absent)) if is_numeric_covariate(j) else ()
    predictors = tuple(k for k in columns[j].predictors if k not in {*weighing, *followers})
    present = tuple(k for k in auxiliaries if k not in part.absent)
    return replace(
        part,
        key=(j, part.absent, "compatible"),
        training_rows=np.arange(len(model.y)),
        predictors=predictors,
        slots=layout.slots_of(predictors),
        is_compatible=True,
        followers=followers,
        auxiliaries=present if columns[j].level is None else (),
    )


def outcome_part(part: Part, layout: TableLayout, model: AnalysisModel | None) -> Part:
    """Bring the linear model of a missing y nearer to the analysis model, which does not draw it.

    It gets the analysis's curves of incomplete columns, and under a log link a skewed y is
    matched on its transformed scale.
    """
    if model is None or part.column not in model.outcome:
        return part
    column = layout.columns[part.column]
    is_local = column.coding.method == "local"
    is_transformed = model.has_log_link and is_local and column.is_on_both_scales
    terms = np.intersect1d(model.curved, model.changed_by(model.incomplete)).astype(int)
    return replace(
        part,
        key=(part.key, "outcome"),
        terms=terms if len(terms) else None,
        is_transformed=is_transformed,
    )

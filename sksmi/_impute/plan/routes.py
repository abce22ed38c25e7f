"""Plan which columns are drawn under the analysis model, and split all holes into parts."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sksmi._impute.columns.support import skew_of
from sksmi._impute.plan.column import Part, Route, Scheme
from sksmi._impute.plan.parts import first_part, in_clusters, round_parts, under_model
from sksmi._impute.plan.scheme import correlations_of, putting_first
from sksmi._impute.plan.target import Target
from sksmi._impute.plan.time import Time
from sksmi._impute.plan.visits import VisitParts
from sksmi._typing import Array

_ROWS_PER_HELPER, _MOST_HELPERS = 10, 100
"""Beyond these, the helpers that are least correlated with what is drawn are left out."""
_SWEEPS_IF_SLOW = 3
"""For each of ``max_iter``. A chain is slow if it has to fill a long tail, most of a column, or a y
that helpers bear on; or if each matched set has its own baseline hazard."""
_OWN_ESTIMATOR = "The imputer's estimator takes the place of the model. Leave estimator= out."
_ACROSS_ROWS = (
    "A derived column of the model reads other rows, so its sources cannot be imputed under the "
    "model. Write the term in the formula if you can."
)
_SOURCE_OF_Y = (
    "A column from which y is derived cannot be imputed under the model. Model the column that "
    "was measured instead."
)


def excuses(scheme: Scheme, target: Target, across_rows: Collection[int]) -> dict[int, str]:
    """Say which of the model's columns cannot be weighed by it, one row at a time, and why."""
    plans = scheme.plans
    found = dict.fromkeys(plans[target.y_column].sources & target.covariates, _SOURCE_OF_Y)
    found |= {
        j: _ACROSS_ROWS for k in target.covariates & set(across_rows) for j in plans[k].sources
    }
    return {j: excuse for j, excuse in found.items() if j in scheme.order}


def with_model(scheme: Scheme, target: Target, matrix: Array, *, has_visits: bool) -> Scheme:
    """Return the scheme that draws the model's columns under it, wherever nothing prevents that.

    With visits, y keeps its own models: the analysis does not say how the visits are correlated.
    """
    plans, y = scheme.plans, target.y_column
    own = [j for j in scheme.order if j in target.covariates and not plans[j].excuse]
    can_draw = target.y_of_level is not None or target.likelihood.row_law(None).draws_amounts
    if y in scheme.order and can_draw and not has_visits and plans[y].level is None:
        own.append(y)
    elif target.likelihood.ratio is not None and plans[y].coding.limits[0] >= 0:
        scheme = scheme.setting("is_multiplicative", {y: True})
    scheme = scheme.setting(
        "excuse", {j: _OWN_ESTIMATOR for j in own if plans[j].estimator is not None}
    )
    own = [j for j in own if plans[j].estimator is None]
    if not own:
        return scheme
    scales = {j: _log_scale(matrix[j]) for j in target.covariates if not plans[j].coding.n_levels}
    scheme = scheme.setting("log_scale", scales).setting("route", dict.fromkeys(own, Route.MODEL))
    scheme = putting_first(scheme, own)
    return replace(scheme, sweeps=sweeps_for(scheme, target, matrix))


def sweeps_for(scheme: Scheme, target: Target, matrix: Array) -> int:
    """A balanced column needs no more sweeps, since its tilt takes it where it belongs."""
    own = [j for j in scheme.on(Route.MODEL) if not scheme.plans[j].odds]
    is_slow = own and (
        any(scheme.plans[j].log_scale for j in own)
        or target.has_small_strata
        or np.isnan(matrix[own]).mean(axis=1).max() > 0.5
        or (target.y_column in own and useful_helpers(scheme, target, matrix))
    )
    return _SWEEPS_IF_SLOW if is_slow else 1


def useful_helpers(scheme: Scheme, target: Target, matrix: Array) -> list[int]:
    """Return the helpers that weigh the candidates of the columns under the model."""
    plans, own = scheme.plans, scheme.on(Route.MODEL)
    wanted = {k for j in own for k in plans[j].predictors}
    helpers = [k for k in target.helpers if k in wanted and plans[k].level is None]
    most = min(len(target.y) // _ROWS_PER_HELPER, _MOST_HELPERS)
    if len(scheme.slots_of(helpers)) > most:
        found = np.abs(correlations_of(scheme, matrix).matrix[scheme.slots_of(own)])
        helpers.sort(key=lambda k: -found[:, plans[k].slots].max())
        widths = np.cumsum([len(plans[k].slots) for k in helpers])
        helpers = helpers[: np.count_nonzero(widths <= most)]
    return helpers


def with_parts(
    scheme: Scheme, matrix: Array, time: Time | None, target: Target | None = None
) -> Scheme:
    """Return the scheme in which every hole of ``matrix`` belongs to a part."""
    gaps, depth = np.isnan(matrix), len(scheme.levels) - (time is not None)
    Z = scheme.code(matrix) if scheme.levels else matrix
    helpers = useful_helpers(scheme, target, matrix) if target else []
    if time is not None:
        scheme = _clusters_first(scheme, target)
    seen = {j: np.flatnonzero(~gaps[j]) for j in scheme.order}
    start = [first_part(scheme, j, gaps, seen[j]) for j in scheme.order]
    parts = [part for j in scheme.order for part in round_parts(scheme, j, gaps, seen[j])]
    closing: list[Part] = []
    if target is not None:
        parts = [
            under_model(part, scheme, target, helpers)
            if scheme.plans[part.column].route is Route.MODEL
            else _with_terms(part, target)
            for part in parts
        ]
    if time is not None:
        split = VisitParts(scheme, time, gaps, Z, target)
        closing = split.closing([_with_terms(part, target) for part in start])
        start, parts = split.start(start), split.rounds(parts)
    start, parts, closing = (
        [in_clusters(part, scheme, matrix, Z, depth) for part in own]
        for own in (start, parts, closing)
    )
    by_column: dict[int, list[Part]] = {j: [] for j in scheme.order}
    for part in parts:
        by_column[part.column].append(part)
    return replace(scheme.setting("parts", by_column), start=start, closing=closing)


def _clusters_first(scheme: Scheme, target: Target | None) -> Scheme:
    """A visit is drawn given the clusters' own columns, and its y given its covariates."""
    last = target.outcome if target else ()
    order = sorted(scheme.order, key=lambda j: (scheme.plans[j].level is None, j in last))
    return putting_first(scheme, order)


def _with_terms(part: Part, target: Target | None) -> Part:
    """A y that is not drawn under the model still gets its curves of incomplete columns."""
    if target is None or part.column not in target.outcome:
        return part
    terms = np.intersect1d(target.curved, target.changed_by(target.incomplete)).astype(int)
    return replace(part, key=(part.key, "terms"), terms=terms) if len(terms) else part


def _log_scale(column: Array) -> tuple[float, float] | None:
    values = column[~np.isnan(column)]
    if len(values) < 3 or not (skew := skew_of(values)):
        return None
    end, near = np.quantile(values, [0, 0.05] if skew > 0 else [1, 0.95])
    margin = near - end if near != end else np.sign(skew) * values.std() / 4
    origin = max(end - margin, 0) if skew > 0 and end > 0 else end - margin
    return origin, abs(end - origin) / 2

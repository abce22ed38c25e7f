"""Read the arguments of ``fit``. Nothing else decides a column's role, or which rows count."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.design import Clusters, Cov, SurveyDesign
from sksmi._analysis.estimators import has_intercept, intercept_switches, specify, split_pipeline
from sksmi._analysis.outcome import with_outcome
from sksmi._analysis.survey import design_columns, read_design
from sksmi._analysis.vectors import read_vectors
from sksmi._data.checks import check_finite, check_weights
from sksmi._data.copies import Copies, indicator_name
from sksmi._data.holes import holes, marked_columns
from sksmi._data.totals import doubts_about_totals
from sksmi._formula.formula import Formula, warn_of_outcome_terms
from sksmi._formula.reader import read_formula
from sksmi._layouts.imputations import read_data
from sksmi._layouts.mapping import doubts_about_learning
from sksmi._typing import ColumnName, Columns, Data, Estimator, Vector
from sksmi._warnings import emit, holding_warnings

_ROLES = {
    "y": Role.OUTCOME,
    "event": Role.OUTCOME,
    "sample_weight": Role.WEIGHT,
    "offset": Role.OFFSET,
}


def read_analysis(
    X: Data,
    y: Vector = None,
    sample_weight: Vector = None,
    offset: Vector = None,
    *,
    estimator: Estimator = None,
    formula: str | Formula | None = None,
    cov: Cov | None = "model",
    imputer: Estimator = None,
    all_rows: bool = False,
    others: Mapping[Role, Columns] | None = None,
) -> Analysis:
    """Describe an analysis. A transformer, which hands every row on, asks for ``all_rows``.

    ``others`` are further columns that are no features.
    """
    data, vectors, named = read_vectors(
        read_data(X), y=y, sample_weight=sample_weight, offset=offset
    )
    roles: dict[Role, list[ColumnName]] = {}
    for key, name in named.items():
        roles.setdefault(_ROLES[key], []).append(name)
    roles |= _resolve_roles(data, estimator, cov, others or {})
    aside = [name for own in roles.values() for name in own if name not in data.carried]
    analysis = Analysis(data.setting_aside(aside), vectors, roles, None, estimator, cov)
    if formula is not None:
        analysis = replace(analysis, formula=formula_for(formula, analysis, imputer))
    if not all_rows:
        analysis = _rows_that_count(_without_empty_rows(analysis))
    if formula is not None and analysis.positions is not None:
        # The rows that are left decide which indicators of missing values "." stands for.
        with holding_warnings():
            analysis = replace(analysis, formula=formula_for(formula, analysis, imputer))
    if analysis.offset is not None:
        analysis = analysis.with_vectors(offset=analysis.offset.numeric("offset"))
        check_finite(analysis.vectors["offset"], "offset", "those rows")
    analysis = with_outcome(analysis)
    X = analysis.X
    emit(doubts_about_totals([*analysis.vectors.values(), *X.variables.values()], X.index))
    if X.learnt_apart and not all_rows:
        emit(doubts_about_learning([c for c in analysis.model_columns if c in X.learnt_apart]))
    return analysis


def _resolve_roles(
    data: Copies, estimator: Estimator, cov: Cov | None, others: Mapping[Role, Columns]
) -> dict[Role, list[ColumnName]]:
    """Return the columns that the model and the design name."""
    specification = None if cov is None else specify(split_pipeline(estimator)[1])
    named = {Role.STRATA: specification.strata if specification else None, **others}
    named |= design_columns(cov) if isinstance(cov, SurveyDesign) else {}
    return {role: _resolve(data, own, role) for role, own in named.items() if own is not None}


def _resolve(data: Copies, columns: Columns, role: Role) -> list[ColumnName]:
    if np.ndim(columns) > 1 or (np.ndim(columns) and len(columns) == len(data) > len(data.names)):  # type: ignore[arg-type]
        raise ValueError(
            f"{role} takes names of columns, not their values, so that it follows the rows through "
            "cross-validation. Put the values in X, and name them."
        )
    if not (names := data.resolve_any(columns, role)):
        raise ValueError(f"{role} is empty. Name a column, or leave it None.")
    return names


def formula_for(formula: str | Formula, analysis: Analysis, imputer: Estimator) -> Formula:
    if isinstance(formula, Formula):
        return formula
    derived = getattr(imputer, "derived", None)
    promised = list(derived) if isinstance(derived, Mapping) and analysis.m == 1 else []
    parsed = read_formula(formula, analysis.X, promised, _marks(analysis, imputer))
    model = split_pipeline(analysis.estimator)[1]
    # A model that has no choice about its intercept codes categories as if it had one.
    has_choice = hasattr(model, "fit_intercept") or intercept_switches(model)
    intercept = not has_choice or (parsed.intercept and has_intercept(model))
    warn_of_outcome_terms(parsed, analysis.outcome_columns)
    return replace(parsed, intercept=bool(intercept))


def _marks(analysis: Analysis, imputer: Estimator) -> list[ColumnName]:
    """Return the indicators of holes that our imputer will append."""
    if not (getattr(imputer, "add_indicator", False) and hasattr(imputer, "passthrough")):
        return []
    X = analysis.X
    spared = (
        [] if imputer.passthrough is None else X.resolve_any(imputer.passthrough, "passthrough")
    )
    marked = marked_columns(X, [*spared, *analysis.outcome_columns])
    return list(map(indicator_name, marked)) if X.m == 1 and X.is_named else []


def _without_empty_rows(analysis: Analysis) -> Analysis:
    """A row in which every cell is empty is no unit, whatever its weight.

    An imputer hands such a row on with its features filled in, and leaves the hole in y.
    """
    if analysis.m > 1 and not (analysis.X.origin and analysis.y and analysis.y.has_missing):
        return analysis
    X, empty = analysis.X, np.ones(len(analysis.X), dtype=bool)
    names = {*X.names, *X.carried, *analysis.role_columns, *analysis.model_columns}
    names -= {*analysis.roles.get(Role.WEIGHT, ()), *analysis.roles.get(Role.OFFSET, ())}
    names = {name for name in names if not str(name).startswith(indicator_name(""))}
    if analysis.y is not None:
        empty = analysis.y.is_missing(analysis.y.values)
    for variable in map(X.column, filter(X.has, names)):
        if not (empty := empty & holes(variable)).any():
            return analysis
    return analysis if empty.all() or not empty.any() else analysis.take(np.flatnonzero(~empty))


def _rows_that_count(analysis: Analysis) -> Analysis:
    """A row of weight zero bears on the design, and on nothing else."""
    weight = analysis.sample_weight and analysis.sample_weight.numeric("sample_weight")
    if weight is not None:
        check_weights(weight)
        analysis = analysis.with_vectors(sample_weight=weight)
    if isinstance(analysis.cov, SurveyDesign):
        analysis = replace(analysis, design=read_design(analysis.cov, analysis))
    if weight is None or analysis.cov is None or weight.cells().all():
        return analysis
    outside = np.array([weight.encoded(i) == 0 for i in range(analysis.m)])
    rows = np.flatnonzero(~outside.all(axis=0))
    units = analysis.design.of_row if isinstance(analysis.design, Clusters) else None
    splits = units is None or np.isin(np.delete(units, rows), units[rows]).any()
    analysis, outside = replace(analysis.take(rows), lacks_rows=bool(splits)), outside[:, rows]
    return analysis.with_stand_ins(outside) if outside.any() else analysis

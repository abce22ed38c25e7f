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
from sksmi._data.imputed_data import ImputedData, indicator_name
from sksmi._data.missing_indicators import columns_with_indicators, missing_mask_of
from sksmi._data.validation import check_finite, check_weights
from sksmi._formula.formula import Formula, warn_of_outcome_terms
from sksmi._formula.reader import read_formula
from sksmi._layouts.imputations import read_data
from sksmi._typing import EMPTY, ColumnName, Columns, Data, Estimator, Vector
from sksmi._warnings import holding_warnings

_ROLE_OF_VECTOR = {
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
    others: Mapping[Role, Columns] = EMPTY,
) -> Analysis:
    """Describe an analysis, given the arguments of ``fit`` and the estimator's parameters.

    Blank rows and rows of weight zero are left out, unless ``all_rows`` is true, as it is for a
    transformer. The formula may use the columns that ``imputer`` will add. ``others`` gives the
    columns of any further roles.
    """
    data, vectors, vector_columns = read_vectors(
        read_data(X), y=y, sample_weight=sample_weight, offset=offset
    )
    roles: dict[Role, list[ColumnName]] = {}
    for key, name in vector_columns.items():
        roles.setdefault(_ROLE_OF_VECTOR[key], []).append(name)
    for role, columns in (_model_roles(estimator, cov) | dict(others)).items():
        if columns is not None:
            roles[role] = _resolve_role(data, columns, role)
    # An array's feature may have the number of a column that an earlier step set aside.
    aside = set().union(*roles.values()).difference(data.carried)
    analysis = Analysis(
        data.set_aside(aside), vectors, np.arange(len(data)), roles, estimator=estimator, cov=cov
    )

    analysis = _with_formula(analysis, formula, imputer)
    if not all_rows:
        analysis = _without_zero_weights(_without_blank_rows(analysis))
    if len(analysis.X) < len(data):
        # The rows that are left decide which indicators of missing values "." stands for.
        with holding_warnings():
            analysis = _with_formula(analysis, formula, imputer)
    if analysis.offset is not None:
        analysis = analysis.with_vectors(offset=analysis.offset.numeric("offset"))
        check_finite(analysis.vectors["offset"], "offset", "those rows")
    return with_outcome(analysis)


def _model_roles(estimator: Estimator, cov: Cov | None) -> dict[Role, Columns]:
    """Return the columns that the model and the design name, as the user wrote them."""
    if cov is None:
        return {}
    roles = {Role.STRATA: specify(split_pipeline(estimator)[1]).strata}
    if isinstance(cov, SurveyDesign):
        roles |= design_columns(cov)
    return roles


def _resolve_role(data: ImputedData, columns: Columns, role: Role) -> list[ColumnName]:
    """Return the names of a role's columns, and refuse values in the place of names."""
    shape = np.asarray(columns, dtype=object).shape
    has_one_for_each_row = shape == (len(data),) and len(data) > len(data.names)
    if len(shape) > 1 or has_one_for_each_row:
        raise ValueError(
            f"{role} takes names of columns, not their values, so that it follows the rows through "
            "cross-validation. Put the values in X, and name them."
        )
    names = data.resolve_any(columns, role)
    if not names:
        raise ValueError(f"{role} is empty. Name a column, or leave it None.")
    return names


def _with_formula(
    analysis: Analysis, formula: str | Formula | None, imputer: Estimator
) -> Analysis:
    """Attach a formula, which is parsed unless it is None or has been parsed already."""
    if formula is None or isinstance(formula, Formula):
        return replace(analysis, formula=formula)
    return replace(analysis, formula=formula_for(formula, analysis, imputer))


def formula_for(formula: str, analysis: Analysis, imputer: Estimator) -> Formula:
    """Parse a formula against the columns of an analysis, and those that the imputer will add."""
    derived = getattr(imputer, "derived", None)
    will_derive = isinstance(derived, Mapping) and analysis.m == 1
    derived_names = list(derived) if will_derive else []  # type: ignore[arg-type]
    parsed = read_formula(formula, analysis.X, derived_names, _indicator_names(analysis, imputer))
    warn_of_outcome_terms(parsed, analysis.outcome_columns)

    model = split_pipeline(analysis.estimator)[1]
    if hasattr(model, "fit_intercept") or intercept_switches(model):
        return replace(parsed, intercept=bool(parsed.intercept and has_intercept(model)))
    # A model that has no choice about its intercept codes categories as if it had one.
    return replace(parsed, intercept=True)


def _indicator_names(analysis: Analysis, imputer: Estimator) -> list[ColumnName]:
    """Return the indicators of missing values that a `MultipleImputer` will append."""
    X = analysis.X
    adds_indicators = hasattr(imputer, "passthrough") and getattr(imputer, "add_indicator", False)
    if not adds_indicators or X.m > 1 or not X.is_named:
        return []
    excluded = list(analysis.outcome_columns)
    if imputer.passthrough is not None:
        excluded += X.resolve_any(imputer.passthrough, "passthrough")
    return [indicator_name(name) for name in columns_with_indicators(X, excluded)]


def _without_blank_rows(analysis: Analysis) -> Analysis:
    """Drop the rows in which every cell is missing, whatever their weight and offset.

    As a step of a pipeline, an imputer hands such a row on with its features imputed and its y
    still missing. It is dropped then too.
    """
    X = analysis.X
    y = analysis.y
    if X.m > 1 and not (X.origin and y and y.has_missing):
        return analysis

    names = {*X.names, *X.carried, *analysis.role_columns, *analysis.model_columns}
    names -= {*analysis.roles.get(Role.WEIGHT, ()), *analysis.roles.get(Role.OFFSET, ())}
    is_blank = np.ones(len(X), dtype=bool) if y is None else y.is_missing(y.values)
    for name in filter(X.has, names):
        if not str(name).startswith(indicator_name("")):  # an indicator is never missing
            is_blank = is_blank & missing_mask_of(X.column(name))
        if not is_blank.any():
            return analysis
    return analysis if is_blank.all() else analysis.take(np.flatnonzero(~is_blank))


def _without_zero_weights(analysis: Analysis) -> Analysis:
    """Check the weights, read the design from all rows, and then drop the rows of weight zero.

    A row whose weight is zero in only some imputations stays, and may have missing values there.
    A user's device (``cov`` is None) gets every row.
    """
    if analysis.sample_weight is not None:
        analysis = analysis.with_vectors(
            sample_weight=analysis.sample_weight.numeric("sample_weight")
        )
        check_weights(analysis.vectors["sample_weight"])
    if isinstance(analysis.cov, SurveyDesign):
        analysis = replace(analysis, design=read_design(analysis.cov, analysis))
    weight = analysis.sample_weight
    if weight is None or analysis.cov is None or weight.cells().all():
        return analysis

    is_zero = np.array([weight.encoded(i) == 0 for i in range(analysis.m)])
    rows = np.flatnonzero(~is_zero.all(axis=0))
    lacks_rows = True
    if isinstance(analysis.design, Clusters):
        clusters = analysis.design.of_row
        lacks_rows = bool(np.isin(np.delete(clusters, rows), clusters[rows]).any())
    analysis = replace(analysis.take(rows), lacks_rows=lacks_rows)
    is_zero = is_zero[:, rows]
    return analysis.with_placeholders(is_zero) if is_zero.any() else analysis

"""Read what a user asks to have analysed: the data, the formula and the covariance."""

from collections.abc import Mapping
from dataclasses import replace

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import specify, split_pipeline
from sksmi._analysis.left_side import with_carried_outcome, with_formula
from sksmi._analysis.subpopulation import ignoring_outsiders
from sksmi._analysis.survey import (
    Clusters,
    SurveyDesign,
    check_design,
    design_columns,
    read_design,
)
from sksmi._formula.formula import warn_of_outcome_terms
from sksmi._formula.reader import read_formula
from sksmi._options import suggestion
from sksmi._regression.covariance import CovarianceEstimator, InverseInformation, Sandwich
from sksmi._regression.data import RegressionData
from sksmi._regression.design_covariance import ClusterSandwich, ReplicateCovariance
from sksmi._typing import Estimator

Cov = str | SurveyDesign


def check_cov(cov: Cov) -> None:
    if isinstance(cov, SurveyDesign):
        check_design(cov)
    elif cov not in ("model", "robust"):
        raise ValueError(
            f"cov={cov!r} is not an option.{suggestion(cov, ('model', 'robust'))} Use 'model', "
            "'robust' or a SurveyDesign, such as SurveyDesign(cluster='school')."
        )


def read_covariance(cov: Cov, data: RegressionData) -> CovarianceEstimator:
    if not isinstance(cov, SurveyDesign):
        return InverseInformation() if cov == "model" else Sandwich()
    layout = read_design(cov, data.analysis)
    if isinstance(layout, Clusters):
        return ClusterSandwich(layout, data.blocks, data.models.rows)
    return ReplicateCovariance(layout, data.blocks, data.models.rows)


def for_analysis(
    analysis: Analysis,
    estimator: Estimator,
    cov: Cov = "model",
    formula: str | None = None,
    imputer: Estimator = None,
) -> Analysis:
    """Set aside the columns that are no features, and read the formula."""
    model = split_pipeline(estimator)[1]
    specification = specify(model)
    analysis = analysis.setting_aside(
        {Role.STRATA: specification.strata if specification else None}
    )
    if isinstance(cov, SurveyDesign):
        analysis = analysis.setting_aside(design_columns(cov))
        read_design(cov, analysis)  # to refuse it before any imputing
    if formula is not None:
        derived = getattr(imputer, "derived", None)
        promised = derived if isinstance(derived, Mapping) and analysis.m == 1 else ()
        parsed = read_formula(formula, analysis.X, promised)
        warn_of_outcome_terms(parsed)
        # A model that has no choice about its intercept codes categories as if it had one.
        intercept = (
            parsed.intercept and model.fit_intercept if hasattr(model, "fit_intercept") else True
        )
        analysis = with_formula(analysis, replace(parsed, intercept=bool(intercept)))
    analysis = with_carried_outcome(analysis)
    return ignoring_outsiders(
        analysis, with_levels=formula is not None or isinstance(cov, SurveyDesign)
    )

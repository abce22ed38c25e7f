"""The same model on the rows in which nothing was imputed, to set beside the pooled result."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import split_pipeline
from sksmi._data.variable import Variable
from sksmi._regression.exact import ExactFit
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array
from sksmi._warnings import holding_warnings


@dataclass(frozen=True)
class CompleteCases:
    table: CoefficientTable | None
    refusal: str = ""
    """Why there is no table."""

    def beside(
        self, pooled: pd.DataFrame, confidence_level: float, exponentiate: bool
    ) -> pd.DataFrame:
        """Return the pooled table with the complete cases' estimates and limits."""
        if self.table is None:
            raise ValueError(self.refusal)
        with holding_warnings():  # the pooled table has given the same ones
            frame = self.table.frame(confidence_level, exponentiate)
        keys, n = ("estimate", "ci_low", "ci_high"), frame.attrs["n_rows"]
        pooled = pooled.assign(**{f"complete_{key}": frame[key].to_numpy() for key in keys})
        pooled.attrs["n_complete_cases"] = n
        return pooled.rename_axis(columns=f"{pooled.columns.name}; {n:,} complete cases")


def fit_complete_cases(analysis: Analysis, pooled: ExactFit) -> CompleteCases:
    """Fit the pooled model's very columns, so that knots and reference levels are the same."""
    if analysis.m == 1:
        return CompleteCases(pooled.table)
    rows = _complete_rows(analysis, pooled)
    try:
        if len(rows) <= pooled.kept.sum():
            raise ValueError(f"It has {pooled.kept.sum()} coefficients.")
        with holding_warnings():  # nobody has asked for this fit yet
            fit = ExactFit(_coded(analysis.imputation(0).take(rows), pooled))
        if fit.table is None or len(fit.classes) < len(pooled.classes):
            raise ValueError(fit.refusal or "They lack a class of y.")
    except ValueError as error:
        return CompleteCases(
            None,
            f"The model cannot be fitted on the {len(rows)} complete cases. Use fewer terms, or "
            f"leave complete_cases=False. The cause: {error}",
        )
    # If the reference level has no complete case, the other levels have nothing to be set against.
    is_unknown = np.count_nonzero(np.abs(fit.layout.functions) @ np.abs(fit.idle[fit.kept]), axis=1)
    estimate = np.where(is_unknown, np.nan, fit.table.pooled.estimate)
    return CompleteCases(replace(fit.table, pooled=replace(fit.table.pooled, estimate=estimate)))


def _complete_rows(analysis: Analysis, pooled: ExactFit) -> Array:
    """A hole in a column that the model does not use costs no row.

    Nor do weights and pairs that were made within each copy: the first copy's are used.
    """
    first = analysis.X.imputation(0)
    imputed = (name for name in analysis.model_columns if len(analysis.X.column(name).imputed_rows))
    names = [name for name in imputed if pooled.encoding.reads(first, name)]
    names += analysis.columns_for(Role.STRATA)
    names += filter(analysis.X.has, analysis.formula.outcome_columns if analysis.formula else ())
    is_complete = np.ones(len(analysis.X), dtype=bool)
    vectors = [own for key, own in analysis.vectors.items() if key != "sample_weight"]
    for variable in (*map(analysis.X.column, names), *vectors):
        is_complete[variable.imputed_rows] = False
    return np.flatnonzero(is_complete)


def _coded(analysis: Analysis, pooled: ExactFit) -> Analysis:
    """Return the analysis on the pooled model's columns, with zeros for the redundant ones."""
    X, model = analysis.X, clone(split_pipeline(analysis.estimator)[1])
    if "fit_intercept" in model.get_params():
        model.set_params(fit_intercept=pooled.intercept)
    matrix, names = next(pooled.matrices(X)), pooled.encoding.coder.names
    is_kept = pooled.kept[: len(matrix)]
    columns = (matrix * is_kept[:, None])[pooled.intercept :]
    keys = names if len(set(names)) == len(names) else range(len(names))
    variables = {key: Variable.shared(c, 1) for key, c in zip(keys, columns, strict=True)}
    X = X.setting_aside(X.names).replace(variables=variables)
    return replace(analysis, X=X, formula=None, estimator=model)

"""Fit the same model on the rows in which nothing was imputed, to show beside the pooled table."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import intercept_switches, split_pipeline
from sksmi._data.variable import Variable
from sksmi._regression.exact import ExactFit
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array
from sksmi._warnings import holding_warnings


@dataclass(frozen=True)
class CompleteCases:
    """The table of the complete cases, or the reason why there is none."""

    table: CoefficientTable | None
    refusal: str = ""

    def add_to(
        self, pooled: pd.DataFrame, confidence_level: float, exponentiate: bool
    ) -> pd.DataFrame:
        """Return the pooled table with columns for the complete cases' estimates and limits."""
        if self.table is None:
            raise ValueError(self.refusal)
        with holding_warnings():  # the pooled table has raised the same ones
            frame = self.table.frame(confidence_level, exponentiate)
        keys = ("estimate", "ci_low", "ci_high")
        n_rows = frame.attrs["n_rows"]
        pooled = pooled.assign(**{f"complete_{key}": frame[key].to_numpy() for key in keys})
        pooled.attrs["n_complete_cases"] = n_rows
        return pooled.rename_axis(columns=f"{pooled.columns.name}; {n_rows:,} complete cases")


def fit_complete_cases(analysis: Analysis, pooled: ExactFit) -> CompleteCases:
    """Fit the complete cases on the pooled model's columns, with its knots and reference levels."""
    if analysis.m == 1:
        return CompleteCases(pooled.table)
    rows = _complete_rows(analysis, pooled)
    try:
        return CompleteCases(_fit_table(analysis.imputation(0).take(rows), pooled))
    except ValueError as error:
        refusal = (
            f"The model cannot be fitted on the {len(rows)} complete cases. Use fewer terms, or "
            f"leave complete_cases=False. The cause: {error}"
        )
        return CompleteCases(table=None, refusal=refusal)


def _fit_table(analysis: Analysis, pooled: ExactFit) -> CoefficientTable:
    """Return the table of one data set, with NaN for what it cannot estimate."""
    n_coefficients = pooled.kept.sum()
    if len(analysis.X) <= n_coefficients:
        raise ValueError(f"It has {n_coefficients} coefficients.")
    with holding_warnings():  # nobody has asked for this fit yet
        fit = ExactFit(_on_pooled_columns(analysis, pooled))
    table = fit.require_table()
    if len(fit.classes) < len(pooled.classes):
        raise ValueError("They lack a class of y.")
    # If the reference level has no complete case, the other levels have nothing to be set against.
    overlap = np.abs(fit.layout.functions) @ np.abs(fit.idle[fit.kept])
    estimate = np.where(overlap.any(axis=1), np.nan, table.pooled.estimate)
    return replace(table, pooled=replace(table.pooled, estimate=estimate))


def _complete_rows(analysis: Analysis, pooled: ExactFit) -> Array:
    """Return the positions of the rows in which nothing that the model reads was imputed.

    Weights that differ between imputations cost no row: those of the first are used.
    """
    X = analysis.X
    first = X.imputation(0)
    names = [
        name
        for name in analysis.model_columns
        if len(X.column(name).imputed_rows) and pooled.encoding.reads(first, name)
    ]
    names += analysis.columns_for(Role.STRATA)
    names += filter(X.has, analysis.formula_or_empty.outcome_columns)
    vectors = [analysis.vectors[key] for key in analysis.vectors.keys() - {"sample_weight"}]
    is_complete = np.ones(len(X), dtype=bool)
    for variable in [*map(X.column, names), *vectors]:
        is_complete[variable.imputed_rows] = False
    return np.flatnonzero(is_complete)


def _on_pooled_columns(analysis: Analysis, pooled: ExactFit) -> Analysis:
    """Return the analysis on the pooled model's columns, with zeros for the redundant ones."""
    model = clone(split_pipeline(analysis.estimator)[1])
    model.set_params(**dict.fromkeys(intercept_switches(model), pooled.intercept))
    matrix = next(pooled.matrices(analysis.X))
    is_kept = pooled.kept[: len(matrix)]
    columns = (matrix * is_kept[:, None])[pooled.intercept :]
    names = pooled.encoding.coder.names
    # A dummy may have the name of another column.
    keys = names if len(set(names)) == len(names) else range(len(names))
    variables = {key: Variable.shared(column, 1) for key, column in zip(keys, columns, strict=True)}
    X = analysis.X.set_aside(analysis.X.names).replace(variables=variables)
    return replace(analysis, X=X, formula=None, estimator=model)

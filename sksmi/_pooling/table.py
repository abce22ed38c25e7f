"""The table of Rubin's-rules coefficients."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import is_classifier

from sksmi._core.classical import Pooled, rubins_rules
from sksmi._data.sample import Sample
from sksmi._data.variable import Variable
from sksmi._regression.covariance import InverseInformation
from sksmi._regression.data import RegressionData
from sksmi._regression.estimators import read_estimator
from sksmi._regression.separate import SeparateFits
from sksmi._typing import Array, Estimator

_ALWAYS_TRIED = 500
"""So many columns cost little, and may be mostly redundant even if rows are fewer."""


@dataclass(frozen=True)
class PooledCoefficients:
    pooled: Pooled
    index: pd.Index
    rows: list[int]
    """Where in ``index`` the pooled values go. The other coefficients are redundant."""
    classes: list[Hashable]

    def table(self, confidence_level: float) -> pd.DataFrame:
        pooled = self.pooled
        statistic = pooled.estimate / pooled.std_error
        margin = stats.t.isf((1 - confidence_level) / 2, pooled.df) * pooled.std_error
        columns = {
            "estimate": pooled.estimate,
            "std_error": pooled.std_error,
            "statistic": statistic,
            "df": pooled.df,
            "pvalue": 2 * stats.t.sf(np.abs(statistic), pooled.df),
            "ci_low": pooled.estimate - margin,
            "ci_high": pooled.estimate + margin,
            "riv": pooled.increase,
            "fmi": pooled.fmi,
        }
        table = pd.DataFrame(columns, index=self.rows).reindex(range(len(self.index)))
        table = table.set_axis(self.index)
        if self.classes:
            reference, *others = self.classes
            table.attrs["reference"] = reference
            if len(others) == 1:
                table.attrs["event"] = others[0]
            if self.classes != [0, 1]:  # which needs no explaining
                event = repr(others[0]) if len(others) == 1 else "class"
                table.columns.name = f"{event} against {reference!r}"
        return table


@dataclass(frozen=True)
class SeparateCoefficients:
    """The exact fit of a model on each copy."""

    data: RegressionData
    coefficients: Array
    """Shape (m, predictors, design columns), with NaN for a redundant column."""
    pooled: PooledCoefficients


def fit_coefficients(estimator: Estimator, sample: Sample) -> SeparateCoefficients:
    read_estimator(estimator)
    if (width := len(sample.X.variables)) > max(len(sample.X), _ALWAYS_TRIED):
        raise ValueError(f"X has more columns ({width}) than rows. Select some first.")
    if is_classifier(estimator):
        sample = replace(
            sample, vectors=sample.vectors | {"y": _in_sorted_order(sample.vectors["y"])}
        )
    data = RegressionData(estimator, sample)
    model = data.models.model(data.model_columns(data.design.terms), consume=True)
    fits = SeparateFits(data, model)
    found, df = fits.coefficients(InverseInformation()), fits.residual_df.min()
    pooled = rubins_rules(found.mean, np.diagonal(found.covariance, axis1=1, axis2=2), df)
    labels, count = data.design.labels, data.likelihood.n_predictors
    index = pd.Index(labels, name="term")
    if count > 1:
        index = pd.MultiIndex.from_product([data.classes[1:], labels], names=["class", "term"])
    rows = [c * len(labels) + j for c in range(count) for j in model.kept]
    coefficients = np.full((sample.m, len(index)), np.nan)
    coefficients[:, rows] = found.mean
    return SeparateCoefficients(
        data,
        coefficients.reshape(sample.m, count, -1),
        PooledCoefficients(pooled, index, rows, data.classes),
    )


def _in_sorted_order(y: Variable) -> Variable:
    """Order the classes as scikit-learn's classifiers do, whatever the order of a category."""
    if y.levels is None or y.levels.is_monotonic_increasing:
        return y
    levels = y.levels.sort_values()
    codes = levels.get_indexer(y.levels)
    return Variable(codes[y.values], y.rows, codes[y.draws], levels, pd.CategoricalDtype(levels))

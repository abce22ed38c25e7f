"""The table of Rubin's-rules coefficients."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from sksmi._core.classical import Pooled, rubins_rules
from sksmi._data.sample import Sample
from sksmi._regression.covariance import InverseInformation
from sksmi._regression.data import RegressionData
from sksmi._regression.separate import SeparateFits
from sksmi._typing import Estimator


@dataclass(frozen=True)
class PooledCoefficients:
    pooled: Pooled
    index: pd.Index
    rows: list[int]
    """Where in ``index`` the pooled values go. The other coefficients are redundant."""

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
        return table.set_axis(self.index)


def pool_coefficients(estimator: Estimator, sample: Sample) -> PooledCoefficients:
    data = RegressionData(estimator, sample)
    model = data.models.model(data.model_columns(data.design.terms), consume=True)
    fits = SeparateFits(data, model)
    found, df = fits.coefficients(InverseInformation()), fits.residual_df.min()
    pooled = rubins_rules(found.mean, np.diagonal(found.covariance, axis1=1, axis2=2), df)
    labels, count = data.design.labels, data.likelihood.n_predictors
    index = pd.Index(labels, name="term")
    if count > 1:
        index = pd.MultiIndex.from_product([data.classes[1:], labels], names=["class", "term"])
    return PooledCoefficients(
        pooled, index, [c * len(labels) + j for c in range(count) for j in model.kept]
    )

"""Give our own models, each fitted on one copy, the attributes that `pool` reads."""

from types import SimpleNamespace

import numpy as np
import pandas as pd

from sksmi._pooling.estimator import PooledEstimator
from sksmi._warnings import emit, holding_warnings
from sksmi.exceptions import CompleteDataWarning
from sksmi.inference._outside.reading import Fit
from sksmi.models._base import EngineModel


def as_result(fit: Fit) -> Fit:
    if not isinstance(fit, PooledEstimator | EngineModel):
        return fit
    with holding_warnings() as doubts:
        params = fit.summary()["estimate"]
        exact = fit._exact if isinstance(fit, EngineModel) else fit._with_table()[0]
    emit(doubt for doubt in doubts if not isinstance(doubt, CompleteDataWarning))
    if len(exact.coefficients) > 1:
        raise ValueError("This PooledEstimator has pooled its copies already. Read its summary().")
    layout, covariance = exact.layout, np.full((len(params),) * 2, np.nan)
    own = exact.own_estimates if isinstance(fit, EngineModel) else exact.estimates
    covariance[np.ix_(layout.rows, layout.rows)] = layout.published(own).covariance[0]
    return SimpleNamespace(
        params=pd.Series(params.to_numpy(), params.index),
        cov=covariance,
        df_resid=np.min(exact.df(layout.functions)) if exact.table else None,
        baseline_terms=params.attrs["baseline"],
    )

"""Fit the models of `sksmi.models` on each copy. They take strata, offsets and ordered classes."""

from dataclasses import replace

from numpy.typing import ArrayLike
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import split_pipeline, with_last_step
from sksmi._data.copies import Copies
from sksmi._parallel import Workers
from sksmi._regression.pipelines import fit_on_stack, transform_copies
from sksmi._typing import Array, Estimator
from sksmi._warnings import emit, holding_warnings
from sksmi.models._base import EngineModel


def is_own_model(estimator: Estimator) -> bool:
    return isinstance(split_pipeline(estimator)[1], EngineModel)


def fit_own_models(estimator: Estimator, analysis: Analysis, workers: Workers) -> list[Estimator]:
    estimator = clone(estimator)
    transformer, model = split_pipeline(estimator)
    if transformer is not None:
        X = transform_copies(fit_on_stack(transformer, analysis), analysis.X, named=False)
        analysis = replace(analysis, X=X)
    fits = workers.map(_fit_copy, (model, analysis), range(analysis.m), "Copies")
    emit(warning for _, found in fits for warning in found)
    return [with_last_step(estimator, one) for one, _ in fits]


def _fit_copy(
    shared: tuple[EngineModel, Analysis], imputation: int
) -> tuple[EngineModel, list[Warning]]:
    model, analysis = shared
    with holding_warnings() as found:  # a worker's would be lost
        return clone(model)._fit(analysis.imputation(imputation)), found


def own_response(
    estimator: Estimator,
    method: str,
    X: Copies,
    offset: Array | float,
    times: ArrayLike | None = None,
) -> Array:
    """Return what a method gives for one copy of coded features, whose strata are set aside."""
    transformer, model = split_pipeline(estimator)
    if transformer is not None:
        X = transform_copies(transformer, X, named=False)
    eta = model._linear_predictor(X) + offset
    if times is not None:
        return model._survival(X, eta, times).to_numpy()
    return getattr(model, f"_{method}")(eta)

"""Predict from the exact coefficients behind a model's table, for a model that the engine knows."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import (
    objection_to,
    overrides,
    registered_class,
    split_pipeline,
    with_last_step,
)
from sksmi._data.imputed_data import ImputedData
from sksmi._formula.coder import Coder
from sksmi._layouts.imputations import read_data
from sksmi._limits import TooLarge
from sksmi._pooling.offsets import is_engine_model
from sksmi._regression.exact import ExactFit, NoTableError, mean
from sksmi._sklearn import record_features
from sksmi._typing import Array, Estimator, Table

_ALWAYS_TRIED = 500
"""So many columns are fitted even on fewer rows: they cost little, and most may be redundant."""
_MODEL_PARAMETERS = {"fit_intercept", "power", "link"}
"""The other parameters of a GLM only steer its solver, or are a penalty of zero."""


def fit_exactly(analysis: Analysis) -> ExactFit:
    """Fit each imputation on the engine. Raise NoTableError if the model or its size forbids."""
    estimator = analysis.estimator
    if is_engine_model(estimator):
        return ExactFit(analysis, standalone=True)
    if objection := objection_to(estimator):
        raise NoTableError(objection)
    n_columns = len(analysis.model_columns)
    if n_columns > max(len(analysis.X), _ALWAYS_TRIED):
        raise NoTableError(f"X has more columns ({n_columns}) than rows. Select some first.")
    try:
        return ExactFit(analysis)
    except ValueError as error:
        # A subclass with a fit of its own may accept data that its parent's model does not.
        if isinstance(error, TooLarge) or overrides(estimator, ["fit"]):
            raise NoTableError(str(error)) from error
        raise


class ByEngine:
    """Gives an `ExactFit` the interface of `ByClones`."""

    def __init__(self, exact: ExactFit, analysis: Analysis) -> None:
        self._exact = exact
        self._has_offset = analysis.offset is not None
        self._strata = analysis.roles.get(Role.STRATA, [])
        self.classes = exact.classes
        self.coder = exact.encoding.formula_coder or exact.encoding.coder
        self.names = exact.encoding.coder.names

    def predict(self, X: ImputedData, offset: Array | float) -> Array:
        means = self.predict_proba(X, offset)
        return self.classes[means.argmax(axis=1)] if len(self.classes) else means[:, 0]

    def predict_proba(self, X: ImputedData, offset: Array | float) -> Array:
        return mean(self._exact.predictions(X, offset)).T

    def decision_function(self, X: ImputedData) -> Array:
        scores = _as_in_scikit_learn(mean(self._exact.linear_predictors(X)))
        return scores[0] if len(scores) == 1 else scores.T

    @cached_property
    def estimators(self) -> list[Estimator]:
        """The estimator with each imputation's exact coefficients, which its solver might miss."""
        exact = self._exact
        coder = exact.encoding.coder
        steps, model = split_pipeline(exact.estimator)
        example = np.zeros((max(len(self.classes), 2), len(coder.names)))
        if exact.has_named_inputs:
            example = pd.DataFrame(example, columns=self.names)
        if is_engine_model(model):
            models = self._engine_models(model, example)
        else:
            models = self._scikit_learn_models(model, example)
        # Categories that the steps pass on were dummy-coded for the model.
        if steps is not None and exact.has_named_inputs and self.names != list(coder.labels):
            dummies = FunctionTransformer(partial(_build_table, coder))
            models = [make_pipeline(dummies, fitted) for fitted in models]
        return [with_last_step(exact.estimator, fitted) for fitted in models]

    def _engine_models(self, model: Estimator, example: Table) -> list[Estimator]:
        """Return a fitted model of `sksmi.models` for each imputation."""
        if example.shape[1]:
            X = read_data(example)
        else:
            X = replace(read_data(np.zeros((2, 1))), variables={})
        models = []
        for imputation in range(len(self._exact.coefficients)):
            fitted = type(model)(**model.get_params())
            record_features(fitted, X, self._strata)
            models.append(fitted._adopt(self._exact.of_imputation(imputation, X), self._has_offset))
        return models

    def _scikit_learn_models(self, model: Estimator, example: Table) -> list[Estimator]:
        """Return a fitted GLM of scikit-learn for each imputation."""
        template = self._fitted_template(model, example)
        n_intercepts = int(self._exact.intercept)
        models = []
        for imputation in range(len(self._exact.coefficients)):
            coefficients = _as_in_scikit_learn(self._exact.slopes(imputation)[0])
            if not len(self.classes):
                coefficients = coefficients[0]
            fitted = deepcopy(template)
            fitted.coef_ = coefficients[..., n_intercepts:]
            fitted.intercept_ = coefficients[..., :n_intercepts].sum(axis=-1)
            models.append(fitted)
        return models

    def _fitted_template(self, model: Estimator, example: Table) -> Estimator:
        """Return a clone with every attribute that predicting needs, from a fit on zeros."""
        y = self.classes if len(self.classes) else np.array([1.0, 2.0])
        parent = registered_class(model)()
        shared = _MODEL_PARAMETERS & parent.get_params().keys()
        parent.set_params(**{key: getattr(model, key) for key in shared})
        parent.fit(example if example.shape[1] else np.zeros((len(y), 1)), y)
        fitted_keys = vars(parent).keys() - parent.get_params().keys() - {"singular_"}
        template = clone(model)
        vars(template).update({key: vars(parent)[key] for key in fitted_keys})
        if "rank_" in fitted_keys:
            template.rank_ = int(self._exact.kept.sum()) - self._exact.intercept
        template.fit_intercept = self._exact.intercept
        return template


def _build_table(coder: Coder, table: Table) -> Table:
    return coder.build(read_data(table)).table(0)


def _as_in_scikit_learn(values: Array) -> Array:
    """Convert from the engine's rows, which are one for each class but the first.

    With over two classes, scikit-learn has a row for the first as well, and its rows sum to zero.
    """
    if len(values) == 1:
        return values
    values = np.vstack([np.zeros(values.shape[1]), values])
    return values - values.mean(axis=0)

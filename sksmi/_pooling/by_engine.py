"""A model that the engine knows predicts from the coefficients behind its table."""

from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import objection_to, overrides, split_pipeline, with_last_step
from sksmi._data.copies import Copies
from sksmi._formula.coder import Coder
from sksmi._layouts.imputations import read_data
from sksmi._limits import TooLarge
from sksmi._pooling.offsets import is_own_model
from sksmi._regression.exact import ExactFit, mean
from sksmi._sklearn import record_features
from sksmi._typing import Array, Estimator, Table

_ALWAYS_TRIED = 500
"""So many columns cost little, and may be mostly redundant even if rows are fewer."""
_OF_THE_MODEL = ("fit_intercept", "power", "link")
"""The other parameters only steer a solver, or are a penalty of zero."""


def fit_by_engine(analysis: Analysis) -> "ByEngine | str":
    """Return the exact fits, or the reason why the model or its size is not for the engine."""
    if is_own_model(analysis.estimator):
        return ByEngine(analysis)
    if objection := objection_to(analysis.estimator):
        return objection
    if (width := len(analysis.model_columns)) > max(len(analysis.X), _ALWAYS_TRIED):
        return f"X has more columns ({width}) than rows. Select some first."
    try:
        return ByEngine(analysis)
    except ValueError as error:
        if isinstance(error, TooLarge) or overrides(analysis.estimator, ["fit"]):
            return str(error)
        raise


class ByEngine:
    def __init__(self, analysis: Analysis) -> None:
        self.exact = exact = ExactFit(analysis, standalone=is_own_model(analysis.estimator))
        self.classes, self.refusal, self.doubts = exact.classes, exact.refusal, exact.doubts
        self.names = exact.encoding.coder.names
        self._has_offset = analysis.offset is not None
        self._strata = analysis.roles.get(Role.STRATA, [])

    def predict(self, X: Copies, shift: Array | float) -> Array:
        found = self.predict_proba(X, shift)
        return self.classes[found.argmax(axis=1)] if len(self.classes) else found[:, 0]

    def predict_proba(self, X: Copies, shift: Array | float) -> Array:
        return mean(self.exact.predictions(X, shift)).T

    def decision_function(self, X: Copies) -> Array:
        eta = mean(self.exact.linear_predictors(X))
        return eta[0] if len(eta) == 1 else _for_every_class(eta).T

    @cached_property
    def estimators(self) -> list[Estimator]:
        """The estimator with each copy's coefficients. Its own solver might stop short of them."""
        exact, coder = self.exact, self.exact.encoding.coder
        steps, model = split_pipeline(exact.estimator)
        blank = np.zeros((max(len(self.classes), 2), len(coder.names)))
        names = exact.input_names
        example = blank if names is None else pd.DataFrame(blank, columns=names)
        if is_own_model(model):
            models = [self._own(model, example, i) for i in range(len(exact.coefficients))]
        else:
            models = self._scikit_learns(model, example)
        if (
            steps is not None and names and names != list(coder.labels)
        ):  # the steps pass on categories
            dummies = FunctionTransformer(partial(_coded, coder))
            models = [make_pipeline(dummies, one) for one in models]
        return [with_last_step(exact.estimator, one) for one in models]

    def _own(self, model: Estimator, example: Table, number: int) -> Estimator:
        X = _as_copies(example)
        one = type(model)(**model.get_params())
        record_features(one, X, self._strata)
        return one._adopt(self.exact.of_copy(number, X), self._has_offset)

    def _scikit_learns(self, model: Estimator, example: Table) -> list[Estimator]:
        # A fit on zeros sets every attribute that predicting needs, and takes no steps.
        y = self.classes if len(self.classes) else np.ones(2)
        parent = next(
            cls for cls in type(model).__mro__ if cls.__module__.startswith("sklearn.linear")
        )
        plain = parent(**{key: getattr(model, key) for key in _OF_THE_MODEL if hasattr(model, key)})
        plain.fit(example if example.shape[1] else np.zeros((len(y), 1)), y)
        blank = clone(model)
        learnt = vars(plain).keys() - plain.get_params().keys() - {"singular_"}
        vars(blank).update({key: vars(plain)[key] for key in learnt})
        if "rank_" in learnt:
            blank.rank_ = int(self.exact.kept.sum()) - self.exact.intercept
        blank.fit_intercept = self.exact.intercept
        models = [deepcopy(blank) for _ in self.exact.coefficients]
        for number, one in enumerate(models):
            own = self.exact.slopes(number)[0]
            own = own if len(own) == 1 else _for_every_class(own)
            slopes, level = own[:, self.exact.intercept :], own[:, : self.exact.intercept].sum(1)
            one.coef_, one.intercept_ = (
                (slopes, level) if len(self.classes) else (slopes[0], level[0])
            )
        return models


def _as_copies(example: Table) -> Copies:
    if example.shape[1]:
        return read_data(example)
    return replace(read_data(np.zeros((2, 1))), variables={})


def _coded(coder: Coder, table: Table) -> Table:
    return coder.build(read_data(table)).table(0)


def _for_every_class(values: Array) -> Array:
    """scikit-learn gives the first class a row too, and makes the rows sum to zero."""
    values = np.vstack([np.zeros(values.shape[1]), values])
    return values - values.mean(axis=0)

"""Fit a clone of any estimator on each imputation, and combine the clones' predictions.

Nothing is assumed about what an estimator accepts: a clone is tried, and shows it.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn import config_context
from sklearn.base import ClassifierMixin, clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.model_selection import PredefinedSplit
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis, stacked_vectors
from sksmi._analysis.estimators import (
    has_intercept,
    intercept_switches,
    split_pipeline,
    with_last_step,
)
from sksmi._data.imputed_data import ImputedData
from sksmi._formula.coder import Coder
from sksmi._parallel import Workers
from sksmi._pooling.columns import (
    CloneColumns,
    candidate_columns,
    label_columns,
    with_text_labels,
)
from sksmi._pooling.offsets import absorb_offset, apply_offset
from sksmi._pooling.votes import mean_probabilities, predict_classes
from sksmi._regression.exact import mean, paired
from sksmi._regression.pipelines import output_names
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, ColumnName, Estimator, Table

_TRIAL_ROWS = 10
"""A trial clone predicts so many rows, since some estimators first read X when they predict."""


class ByClones:
    """One fitted clone for each imputation of an analysis.

    Attributes
    ----------
    estimators : list of estimators
    coder : Coder
        Builds the terms or the dummies that the clones get.
    classes : ndarray
        The classes that any clone knows. Empty for a regressor.
    """

    def __init__(self, analysis: Analysis, workers: Workers) -> None:
        formula = analysis.formula
        if formula is None:
            reference = has_intercept(analysis.estimator)
            native = _native_columns(analysis)
            self.coder = Coder.of_columns(analysis.X, reference=reference, native=native)
        else:
            analysis.check_complete(formula.columns)
            self.coder = Coder(formula, analysis.X, analysis.counts)
            if not formula.intercept:
                analysis = replace(analysis, estimator=_without_intercept(analysis.estimator))
        self._estimator = analysis.estimator
        self._columns, self.estimators = _fit_clones(analysis, self.coder, workers)
        self.classes = _all_classes(self.estimators)

    @property
    def names(self) -> list[str]:
        """The names of the columns that the last step was fitted on."""
        steps, model = split_pipeline(self.estimators[0])
        names = self.coder.names if steps is None else output_names(steps)
        if names is None:
            names = np.arange(model.n_features_in_)
        return [name if isinstance(name, str) else f"x{name}" for name in names]

    def predict(self, X: ImputedData, offset: Array | float) -> Array:
        responses = partial(self._responses, self._columns.build(X))
        if len(self.classes):
            return predict_classes(self.estimators, responses, self.classes)
        predictions = mean(values for _, values in responses("predict"))
        return apply_offset(self._estimator, predictions, offset)

    def predict_proba(self, X: ImputedData, offset: Array | float) -> Array:
        responses = self._responses(self._columns.build(X), "predict_proba")
        return mean_probabilities(responses, self.classes)

    def decision_function(self, X: ImputedData) -> Array:
        if any(len(model.classes_) < len(self.classes) for model in self.estimators):
            raise ValueError(
                "Some imputations of y lack a class, so their scores do not line up. Use "
                "predict_proba."
            )
        responses = self._responses(self._columns.build(X), "decision_function")
        return mean(scores for _, scores in responses)

    def _responses(self, X: ImputedData, method: str) -> Iterator[tuple[Estimator, Array]]:
        """Yield a clone and what its method returns, for each pair of an imputation and a clone."""
        for imputation in range(X.m):
            table = _table(X, imputation)
            for number in paired(imputation, X.m, len(self.estimators)):
                model = self.estimators[number]
                yield model, _call(model, method, table)


def predicts_classes(estimator: Estimator) -> bool:
    """Return True for a classifier, fitted or not.

    The tags decide. They are silent if ClassifierMixin follows BaseEstimator among the bases.
    """
    estimator_type = get_tags(estimator).estimator_type
    if estimator_type is None:
        return isinstance(estimator, ClassifierMixin) or hasattr(estimator, "classes_")
    return estimator_type == "classifier"


def refuse_fixed_folds(estimator: Estimator, n_dropped: int) -> None:
    """Refuse folds that list positions, which point at other rows once some are dropped."""
    folds = _parameters_called(estimator, ["cv"])
    if n_dropped and any(isinstance(cv, list | tuple | PredefinedSplit) for cv in folds):
        raise ValueError(
            f"The estimator's cv lists rows by position, but {n_dropped} rows are left out, since "
            "they are blank or have weight zero. Drop those rows before you make the folds."
        )


def _parameters_called(estimator: Estimator, names: Collection[str]) -> list[object]:
    """Return the values of the parameters with these names, in an estimator or any within it."""
    parameters = estimator.get_params(deep=True)
    return [value for key, value in parameters.items() if key.split("__")[-1] in names]


def _has_pipeline(estimator: Estimator) -> bool:
    parts = [estimator, *estimator.get_params(deep=True).values()]
    return any(isinstance(part, Pipeline) for part in parts)


def _native_columns(analysis: Analysis) -> Collection[ColumnName]:
    """Return the columns that the estimator gets as they are. Other labels become dummies."""
    estimator = analysis.estimator
    X = analysis.X
    if _has_pipeline(estimator) or not label_columns(X):
        return X.variables
    for declared in _parameters_called(estimator, ["categorical_features", "categorical_feature"]):
        if isinstance(declared, Collection) and not isinstance(declared, str):
            # Dummies would shift the columns to which positions or a mask refer.
            are_names = all(isinstance(name, str) for name in declared)
            return list(declared) if are_names else X.variables
    return X.variables if _accepts_labels(analysis) else ()


def _accepts_labels(analysis: Analysis) -> bool:
    """Return True if a clone fits and predicts the first imputation without dummies."""
    trial = analysis.imputation(0)
    X = with_text_labels(trial.X)
    coder = Coder.of_columns(X, reference=True, native=X.variables)
    try:
        columns, [model] = _fit_clones(replace(trial, X=X), coder, Workers())
        first_rows = X.take(np.arange(min(len(X), _TRIAL_ROWS)))
        model.predict(columns.build(first_rows).table(0))
    except (Warning, MemoryError):  # which say nothing about the labels
        raise
    except Exception:
        return False
    return True


def _fit_clones(
    analysis: Analysis, coder: Coder, workers: Workers
) -> tuple[CloneColumns, list[Estimator]]:
    """Fit each imputation, on the first of the candidate columns that the estimator accepts."""
    convert_labels = not _has_pipeline(analysis.estimator)
    errors = []
    for columns in candidate_columns(coder, analysis.X, convert_labels=convert_labels):
        coded = replace(analysis, X=columns.build(analysis.X))
        try:
            return columns, workers.map(_fit_clone, coded, range(analysis.m), "Imputations")
        except (Warning, MemoryError):  # which say nothing about the columns
            raise
        except Exception as error:
            errors.append(error)
    for earlier in errors[:-1]:
        errors[-1].add_note(f"Before the columns got plain names and dtypes: {earlier!r}")
    raise errors[-1]


def _fit_clone(analysis: Analysis, imputation: int) -> Estimator:
    """Return a clone of the estimator, fitted on one imputation."""
    vectors = stacked_vectors(analysis, [imputation])
    X = _table(analysis.X, imputation)
    y = vectors["y"]
    weight = vectors.get("sample_weight")
    model = clone(analysis.estimator)
    if "offset" in vectors:
        y, weight = absorb_offset(model, y, weight, vectors["offset"])
    if not analysis.X.variables:  # a selector chose nothing
        model = DummyClassifier() if predicts_classes(model) else DummyRegressor()
    if weight is None:
        model.fit(X, y)
    elif not fit_with_routing(model, X, y, weight):
        with config_context(enable_metadata_routing=False):
            model.fit(X, y, **{_weight_parameter(model): weight})
    return model


def _without_intercept(estimator: Estimator) -> Estimator:
    model = clone(split_pipeline(estimator)[1])
    model.set_params(**dict.fromkeys(intercept_switches(model), False))
    return with_last_step(estimator, model)


def _all_classes(models: list[Estimator]) -> Array:
    """Return the classes that any model knows: in the first model's order, if that has them all."""
    first = models[0]
    if not predicts_classes(first):
        return np.empty(0)
    classes = np.unique(np.concatenate([model.classes_ for model in models]))
    return np.asarray(first.classes_) if len(first.classes_) == len(classes) else classes


def _table(X: ImputedData, imputation: int) -> Table:
    """Return one imputation. Without columns it is an array, since polars would lose the rows."""
    return X.table(imputation) if X.variables else np.empty((len(X), 0))


def _weight_parameter(estimator: Estimator) -> str:
    """Return the keyword of ``fit`` that takes the weights to a pipeline's last step."""
    if not isinstance(estimator, Pipeline):
        return "sample_weight"
    name, last_step = estimator.steps[-1]
    return f"{name}__{_weight_parameter(last_step)}"


def _call(model: Estimator, method: str, table: Table) -> Array:
    """Call a predicting method. For the model without columns, the scores are log odds."""
    if isinstance(model, DummyClassifier) and method == "decision_function":
        logs = np.log(model.predict_proba(table))
        return logs[:, 1] - logs[:, 0] if logs.shape[1] == 2 else logs
    return np.asarray(getattr(model, method)(table))

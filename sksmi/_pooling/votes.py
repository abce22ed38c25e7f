"""Choose one class for each row, from the predictions and the scores of a classifier's clones."""

from collections.abc import Callable, Iterable
from copy import copy
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV
from sklearn.utils.metaestimators import available_if

from sksmi._analysis.estimators import split_pipeline
from sksmi._regression.exact import mean
from sksmi._typing import Array, Estimator, Table

Responses = Callable[[str], Iterable[tuple[Estimator, Array]]]
"""From the name of a method to each fitted clone, with what that method returns for the rows."""


def mean_probabilities(responses: Iterable[tuple[Estimator, Array]], classes: Array) -> Array:
    """Average the clones' probabilities. A class that a clone never saw gets zero from it."""
    return mean(_by_class(model, probabilities, classes) for model, probabilities in responses)


def predict_classes(models: list[Estimator], responses: Responses, classes: Array) -> Array:
    """Return the class of each row.

    Where every clone predicts the class that it scores highest, so does the pool, with the mean
    scores. Where a clone does not, the classifier has another decision rule, and the clones vote.
    The mean scores then only break ties.
    """
    last_steps = [split_pipeline(model)[1] for model in models]
    if type(last_steps[0]).predict in (
        FixedThresholdClassifier.predict,
        TunedThresholdClassifierCV.predict,
    ):
        return _apply_threshold(last_steps, responses, classes)

    predicted = [labels[:, None] == classes for _, labels in responses("predict")]
    votes = np.sum(predicted, axis=0)
    scores = _class_scores(models, responses, classes)
    if scores is None:
        return classes[votes.argmax(axis=1)]

    follows_scores = np.ones((len(votes), 1), dtype=bool)
    for is_predicted, clone_scores in zip(predicted, scores, strict=True):
        is_highest = clone_scores == clone_scores.max(axis=1, keepdims=True)
        follows_scores &= np.any(is_predicted & is_highest, axis=1, keepdims=True)
    most_votes = votes.max(axis=1, keepdims=True)
    is_disputed = most_votes < len(predicted)
    is_eligible = (votes == most_votes) | (follows_scores & is_disputed)
    return classes[np.where(is_eligible, mean(iter(scores)), -np.inf).argmax(axis=1)]


def _by_class(model: Estimator, values: Array, classes: Array) -> Array:
    """Move values from the columns of the model's classes to those of ``classes``."""
    return values @ (np.asarray(model.classes_)[:, None] == classes)


def _class_scores(
    models: list[Estimator], responses: Responses, classes: Array
) -> list[Array] | None:
    """Return the scores of each clone, with a column for each class; or None if it has none."""
    if hasattr(models[0], "predict_proba"):
        return [_by_class(model, values, classes) for model, values in responses("predict_proba")]
    lacks_class = any(len(model.classes_) < len(classes) for model in models)
    if lacks_class or not hasattr(models[0], "decision_function"):
        return None
    scores = [values for _, values in responses("decision_function")]
    if scores[0].ndim == 1:
        return [np.column_stack([-values, values]) for values in scores]
    # One score for each pair of classes, as an SVC can give, ranks no class.
    return scores if scores[0].shape[1] == len(classes) else None


def _apply_threshold(classifiers: list[Estimator], responses: Responses, classes: Array) -> Array:
    """Have one of scikit-learn's threshold classifiers decide from the clones' mean score.

    It knows which score it uses, and for which class. Tuned thresholds are averaged.
    """
    pooled = copy(classifiers[0])
    pooled.estimator_ = _MeanScores(classifiers[0], responses).fit(classes)
    if isinstance(pooled, TunedThresholdClassifierCV):
        pooled.best_threshold_ = mean(np.asarray(model.best_threshold_) for model in classifiers)
    return pooled.predict(None)


class _MeanScores(ClassifierMixin, BaseEstimator):
    """Stands in for the classifier under a threshold, and answers with the clones' mean scores."""

    def __init__(self, classifier: Estimator, responses: Responses) -> None:
        self.classifier = classifier
        self.responses = responses

    def fit(self, classes: Array) -> Self:
        self.classes_ = classes
        return self

    @available_if(lambda self: hasattr(self.classifier, "predict_proba"))
    def predict_proba(self, X: Table) -> Array:
        return mean_probabilities(self.responses("predict_proba"), self.classes_)

    def decision_function(self, X: Table) -> Array:
        return mean(scores for _, scores in self.responses("decision_function"))

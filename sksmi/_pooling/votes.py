"""From the copies' scores and predictions to one class for each row."""

from collections.abc import Callable, Iterator

import numpy as np
from sklearn.model_selection import FixedThresholdClassifier, TunedThresholdClassifierCV

from sksmi._analysis.estimators import split_pipeline
from sksmi._regression.exact import mean
from sksmi._typing import Array, Estimator

Responses = Callable[[str], Iterator[tuple[Estimator, Array]]]
"""From a method's name to each fitted model with what that method returns."""


def mean_probabilities(responses: Responses, classes: Array) -> Array:
    return mean(
        shares @ (model.classes_[:, None] == classes)
        for model, shares in responses("predict_proba")
    )


def predict_classes(models: list[Estimator], responses: Responses, classes: Array) -> Array:
    """Return the class with the best mean score, or the one that every copy predicts."""
    last = split_pipeline(models[0])[1]
    if isinstance(last, FixedThresholdClassifier | TunedThresholdClassifierCV):
        scores = _beyond_threshold(models, responses, classes)
    elif hasattr(models[0], "predict_proba"):
        scores = mean_probabilities(responses, classes)
    elif hasattr(models[0], "decision_function") and all(
        len(m.classes_) == len(classes) for m in models
    ):
        scores = mean(scores for _, scores in responses("decision_function"))
        scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
    else:
        scores = None
    votes = mean(1.0 * (own[:, None] == classes) for _, own in responses("predict"))
    if scores is None:
        return classes[votes.argmax(axis=1)]
    return classes[np.where(votes.max(axis=1) == 1, votes.argmax(axis=1), scores.argmax(axis=1))]


def _beyond_threshold(models: list[Estimator], responses: Responses, classes: Array) -> Array:
    """Mark the class that the mean score gives, set against the mean threshold."""
    steps = [split_pipeline(model)[1] for model in models]
    label = getattr(steps[0], "pos_label", None)
    positive = 1 if label is None else classes.tolist().index(label)
    if steps[0].response_method != "decision_function" and hasattr(steps[0], "predict_proba"):
        scores, default = mean_probabilities(responses, classes)[:, positive], 0.5
    else:
        scores, default = (
            mean(s for _, s in responses("decision_function")) * (2 * positive - 1),
            0.0,
        )
    thresholds = [
        s.best_threshold_ if hasattr(s, "best_threshold_") else s.threshold for s in steps
    ]
    threshold = np.mean([default if value == "auto" else value for value in thresholds])
    return (scores >= threshold)[:, None] == (np.arange(2) == positive)

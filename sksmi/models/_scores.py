"""The score of a model's predictions: accuracy, R² or Harrell's concordance index."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from pandas.api import types
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score

from sksmi._analysis.analysis import Analysis, Role, stacked_vectors
from sksmi._analysis.estimators import is_cox
from sksmi._analysis.survival import FORMS
from sksmi._data.variable import joint_codes
from sksmi._sklearn import require_y
from sksmi._typing import Array, Estimator


def score(model: Estimator, analysis: Analysis, predictions: Array) -> float:
    """Return the score of a fitted model's predictions, averaged over the imputations of y."""
    require_y(analysis.y, "score")
    if analysis.event is None and is_cox(analysis.estimator):
        raise ValueError(f"y must be a survival outcome: {FORMS}.")
    analysis.check_complete([])
    outcome = replace(analysis, X=analysis.X.replace(variables={}))
    imputations = map(outcome.imputation, range(analysis.m))
    if analysis.event is not None:
        return float(np.mean([_concordance(one, predictions) for one in imputations]))
    metric = accuracy_score if is_classifier(model) else r2_score
    return float(np.mean([_apply_metric(metric, one, predictions) for one in imputations]))


def _apply_metric(metric: Callable[..., float], analysis: Analysis, predictions: Array) -> float:
    """Return one of scikit-learn's metrics, for an analysis on one data set."""
    vectors = stacked_vectors(analysis, [0])
    y = vectors["y"]
    if types.infer_dtype(y) == "interval":  # from pandas.cut, and unknown to scikit-learn
        y = y.astype(str)
        predictions = predictions.astype(str)
    return metric(y, predictions, sample_weight=vectors.get("sample_weight"))


def _concordance(analysis: Analysis, risk: Array) -> float:
    """Return Harrell's index: the share of comparable pairs in which the higher risk fails first.

    Two rows are comparable if they are in one stratum, and one fails while the other is still
    followed. A pair with equal risks counts half. The time taken is of order n log² n.
    """
    n = len(risk)
    time = analysis.vectors["y"].values
    is_event = analysis.vectors["event"].values > 0
    weight = analysis.weight_or_ones.values
    stratum = joint_codes(analysis.columns_for(Role.STRATA).values(), n)
    _, time_rank = np.unique(time, return_inverse=True)
    _, risk_rank = np.unique(risk, return_inverse=True)

    # Sort by stratum and time, with an event before a censoring at the same time. The rows that
    # outlast an event are then those from its `start` up to its `stop`.
    sort_key = 2 * (stratum * n + time_rank) + ~is_event
    order = np.argsort(sort_key)
    start = np.searchsorted(sort_key[order], sort_key[is_event], side="right")
    stop = np.searchsorted(stratum[order], stratum[is_event], side="right")

    def outlasting_weight(group: Array, wanted_group: Array) -> Array:
        """For each event, total the weights of the rows of its wanted group that outlast it."""
        group_and_position = group[order] * (n + 1) + np.arange(n)
        by_group = np.argsort(group_and_position)
        cumulative = np.append(0, np.cumsum(weight[order][by_group]))
        bounds = wanted_group * (n + 1) + np.array([start, stop])
        first, last = np.searchsorted(group_and_position[by_group], bounds)
        return cumulative[last] - cumulative[first]

    one_group = np.zeros(n, dtype=int)
    comparable = weight[is_event] @ outlasting_weight(one_group, one_group[is_event])
    if not comparable > 0:
        raise ValueError("No row outlasts an event, so there is no concordance. Score more rows.")
    concordant = outlasting_weight(risk_rank, risk_rank[is_event]) / 2
    # A lower rank has the same leading binary digits up to some digit, and there has 0 for 1.
    for n_dropped in range(int(risk_rank.max()).bit_length()):
        leading = risk_rank >> n_dropped
        ends_in_one = leading[is_event] & 1
        concordant += ends_in_one * outlasting_weight(leading, leading[is_event] - 1)
    return float(weight[is_event] @ concordant / comparable)

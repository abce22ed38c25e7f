"""The score of a model's predictions: accuracy, R² or Harrell's concordance index."""

from dataclasses import replace

import numpy as np
from pandas.api import types
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, r2_score

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import is_cox
from sksmi._analysis.survival import FORMS
from sksmi._data.variable import joint_codes
from sksmi._typing import Array


def score(analysis: Analysis, predictions: Array) -> float:
    """Return the mean score over the copies of y."""
    if analysis.y is None:
        raise ValueError("score requires y to be passed, but the target y is None.")
    if analysis.event is None and is_cox(analysis.estimator):
        raise ValueError(f"y must be a survival outcome: {FORMS}.")
    analysis.check_complete([])
    bare = replace(analysis, X=analysis.X.replace(variables={}))
    of_copy = _of_plain_outcome if analysis.event is None else _concordance
    return float(np.mean([of_copy(bare.imputation(i), predictions) for i in range(analysis.m)]))


def _of_plain_outcome(analysis: Analysis, predictions: Array) -> float:
    vectors = {key: np.asarray(v.stacked([0])) for key, v in analysis.vectors.items()}
    y, weight = vectors["y"], vectors.get("sample_weight")
    if types.infer_dtype(y) == "interval":  # from pandas.cut, and unknown to scikit-learn
        y, predictions = y.astype(str), predictions.astype(str)
    metric = accuracy_score if is_classifier(analysis.estimator) else r2_score
    return metric(y, predictions, sample_weight=weight)


def _concordance(analysis: Analysis, risk: Array) -> float:
    """Return the share of comparable pairs in which the higher risk fails first, in n log² n.

    A pair is comparable if it is in one stratum, and one fails while the other is followed.
    """
    time, event, n = analysis.vectors["y"].values, analysis.vectors["event"].values > 0, len(risk)
    weight = np.ones(n) if analysis.sample_weight is None else analysis.sample_weight.values
    strata = joint_codes(analysis.columns_for(Role.STRATA).values(), n)
    # In order of stratum and time, with an event before a censoring at the same time.
    moment = (strata * n + np.unique(time, return_inverse=True)[1]) * 2 + ~event
    order = np.argsort(moment)
    start = np.searchsorted(moment[order], moment[event], side="right")
    stop = np.searchsorted(strata[order], strata[event], side="right")
    rank = np.unique(risk, return_inverse=True)[1]

    def outlasting(keys: Array, wanted: Array) -> Array:
        """For each event, the weight of the rows that outlast it and have the wanted key."""
        places = keys[order] * (n + 1) + np.arange(n)
        by_key = np.argsort(places)
        totals = np.append(0, np.cumsum(weight[order][by_key]))
        ends = np.searchsorted(places[by_key], wanted * (n + 1) + np.array([start, stop]))
        return totals[ends[1]] - totals[ends[0]]

    pairs = weight[event] @ outlasting(0 * rank, 0 * rank[event])
    if not pairs > 0:
        raise ValueError("No row outlasts an event, so there is no concordance. Score more rows.")
    agreeing = outlasting(rank, rank[event]) / 2
    for bit in range(int(rank.max()).bit_length()):  # a lower rank first differs in some bit
        own = rank[event] >> bit
        agreeing += (own & 1) * outlasting(rank >> bit, own - 1)
    return float(weight[event] @ agreeing / pairs)

"""Harrell's concordance index, in n log² n operations."""

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.survival import FORMS
from sksmi._data.variable import joint_codes
from sksmi._typing import Array


def concordance(analysis: Analysis, risk: Array) -> float:
    """Return the share of comparable pairs in which the higher risk fails first."""
    if analysis.event is None:
        raise ValueError(f"y must be a survival outcome: {FORMS}.")
    analysis.check_complete([])
    return float(np.mean([_of_one_copy(analysis.imputation(i), risk) for i in range(analysis.m)]))


def _of_one_copy(analysis: Analysis, risk: Array) -> float:
    """A pair is comparable if it is in one stratum, and one fails while the other is followed."""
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

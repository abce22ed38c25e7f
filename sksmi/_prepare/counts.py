"""Impute a table whose weights count identical units."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._prepare.imputers import FittedImputer
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_MAX_EXPANDED_ROWS = 100_000
"""A table of counts is expanded to at most so many rows, or to twice its length."""


def expand_counts(analysis: Analysis, imputer: FittedImputer) -> tuple[Analysis, Array]:
    """Repeat each row as often as its weight says, so that each unit gets its own draws.

    Weights that are not counts leave the rows as they are. Returns the analysis, and the
    position in the given analysis of each of its rows.
    """
    weights = analysis.vectors["sample_weight"].values
    rows = np.flatnonzero(weights)
    has_user_device = analysis.cov is None  # which may take whole weights for counts too
    may_be_counts = replace(analysis, cov=analysis.cov or "model").weights_are_counts
    if not may_be_counts or weights.max() <= 1:
        return analysis.take(rows), rows

    has_visits = getattr(imputer, "time", None) not in (None, "auto")  # repeats would share one
    if has_user_device or has_visits or weights.sum() > max(_MAX_EXPANDED_ROWS, 2 * len(weights)):
        message = (
            f"sample_weight counts {weights.sum():,.0f} units, but each row is imputed "
            "once, as one unit, so the imputations carry the wrong uncertainty. If the weights "
            "are counts, repeat the rows first. If they are survey weights, use cov='robust'."
        )
        emit([ImputationWarning(message)])
        return analysis.take(rows), rows

    rows = np.repeat(np.arange(len(weights)), weights.astype(int))
    ones = Variable.shared(np.ones(len(rows)), 1)
    return analysis.take(rows).with_vectors(sample_weight=ones), rows

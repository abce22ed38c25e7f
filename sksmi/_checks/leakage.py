"""Warnings about predictions from values that were imputed from the outcome."""

from collections.abc import Iterable

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.origin import FILLED_FROM
from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Data
from sksmi.exceptions import ImputationWarning


def check_filled_without_outcome(X: Data, analysis: Analysis) -> list[ImputationWarning]:
    """Warn if X came from ``output="mean"`` of an imputer that read the outcome as a feature."""
    sources = getattr(X, "attrs", {}).get(FILLED_FROM, ())
    outcome = [name for name in analysis.outcome_columns if name in sources]
    message = (
        f"The missing values of X were filled from the outcome {listing(outcome)}, so predictions "
        "and scores will be too good. With output='mean', keep y out of X and pass it as a vector."
    )
    return [ImputationWarning(message)] if outcome else []


def check_held_out_rows(
    X: ImputedData, columns: Iterable[ColumnName], is_held_out: Array
) -> list[ImputationWarning]:
    """Warn if X, which was imputed from its outcome, has imputed ``columns`` in held-out rows."""
    message = (
        "The missing values of these rows were filled from their own outcome, so their predictions "
        "are too good. Put the imputer in the pipeline or in PooledEstimator(imputer=...), so that "
        "it is fitted on the training rows alone, and predict from the table with its missing "
        "values."
    )
    leaks = any(np.any(is_held_out[X.column(name).rows]) for name in columns)
    return [ImputationWarning(message)] if leaks else []

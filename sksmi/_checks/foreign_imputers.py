"""What a user must know about an imputer that is not sksmi's."""

from collections.abc import Callable

import numpy as np

from sksmi._options import listing
from sksmi._typing import Array, ColumnName, Estimator
from sksmi.exceptions import ImputationWarning, SMIWarning

_PROBE_ROWS = 50
"""So many pairs of random draws do not all agree by chance, even if they are classes."""


def check_draws_at_random(
    imputer: Estimator, fill: Callable[[Array], Array], matrix: Array
) -> list[SMIWarning]:
    """Warn if a fitted imputer's ``fill`` gives equal rows equal values, as predictions are.

    Imputations that differ prove nothing, since a forest's predictions change with its seed.
    """
    rows = np.resize(np.flatnonzero(np.isnan(matrix).any(axis=1)), _PROBE_ROWS)
    first, second = np.split(fill(matrix[np.tile(rows, 2)]), 2)
    if not np.allclose(first, second, rtol=1e-10, atol=0):
        return []
    message = (
        f"The imputer {type(imputer).__name__} is deterministic: it fills in predictions, not "
        "random draws, and hides the uncertainty of the missing values, so p-values will be too "
        "small. Use IterativeImputer(sample_posterior=True) with its default estimator. For a "
        "forest or any other regressor, or a table of one column, use sksmi.MultipleImputer."
    )
    return [ImputationWarning(message)]


def check_rounded_categories(imputer: Estimator, names: list[ColumnName]) -> list[SMIWarning]:
    """Warn of the incomplete categories, which were imputed as numbers."""
    message = (
        f"The imputer {type(imputer).__name__} treats categories as numbers, so its values for "
        f"{listing(names)} were rounded, which biases them. Use sksmi.MultipleImputer."
    )
    return [ImputationWarning(message)] if names else []

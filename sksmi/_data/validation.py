"""Refuse missing, infinite and out-of-range values, saying where they are."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sksmi._data.variable import Variable
from sksmi._typing import Array


class InvalidValues(NamedTuple):
    """The invalid values in one imputation of a column, described for an error message."""

    dataset: str
    """Such as "Imputation 3", or "The data" if there is only one data set."""
    n_rows: int
    example: float


def find_invalid_values(
    variable: Variable, is_invalid: Callable[[Array], Array]
) -> InvalidValues | None:
    """Describe the first imputation in which a column has invalid values; None if none has."""
    has_invalid = np.asarray(is_invalid(variable.draws).any(axis=1))
    has_invalid[0] |= is_invalid(variable.values).any()
    if not has_invalid.any():
        return None

    imputation = int(np.argmax(has_invalid))
    values: Array = variable.encoded(imputation)
    invalid_values = values[is_invalid(values)]
    dataset = f"Imputation {imputation + 1}" if len(variable.draws) > 1 else "The data"
    return InvalidValues(dataset, len(invalid_values), invalid_values[0])


def check_finite(variable: Variable, label: str, what_to_drop: str) -> None:
    """Refuse a column that has missing or infinite values. ``label`` names it in the error."""
    if (
        variable.levels is None
        and np.isfinite(variable.values).all()
        and np.isfinite(variable.draws).all()
    ):
        return
    if missing := find_invalid_values(variable, variable.is_missing):
        remedy = "Fill them in" if label == "offset" else "Impute them"
        raise ValueError(
            f"{missing.dataset} still has missing values (NaN) in {label} ({missing.n_rows} rows). "
            f"{remedy}, or drop {what_to_drop}."
        )
    check_no_infinity(variable, label)


def check_no_infinity(variable: Variable, label: str) -> None:
    """Refuse a column that has infinite values. ``label`` names it in the error."""
    if infinite := find_invalid_values(variable, np.isinf):
        raise ValueError(
            f"{infinite.dataset} has infinite values in {label} ({infinite.n_rows} rows). Correct "
            "them, or set them to NaN before imputing."
        )


def check_weights(weights: Variable) -> None:
    """Refuse sample weights that are missing, infinite, negative, or all zero."""
    if missing := find_invalid_values(weights, np.isnan):
        raise ValueError(
            f"{missing.dataset} has missing values (NaN) in sample_weight ({missing.n_rows} rows). "
            "If those rows lie outside a subsample, keep them and give them weight zero, as with "
            ".fillna(0): dropping them could drop clusters from a design."
        )
    check_no_infinity(weights, "sample_weight")
    if negative := find_invalid_values(weights, lambda values: values < 0):
        raise ValueError(
            f"{negative.dataset} has negative values in sample_weight ({negative.n_rows} rows). "
            "Weights must be zero or more; correct or drop those rows."
        )
    if not all(weights.encoded(i).any() for i in range(len(weights.draws))):
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")

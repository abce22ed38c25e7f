"""Refuse missing, infinite and out-of-range cells, saying where they are."""

from collections.abc import Callable

import numpy as np

from sksmi._data.variable import Variable
from sksmi._typing import Array
from sksmi.exceptions import SMIWarning


def first_offence(
    variable: Variable, is_bad: Callable[[Array], Array]
) -> tuple[str, int, float] | None:
    """Find the first copy with a bad cell; return its name, its number of them, and one."""
    shared, own = is_bad(variable.values), is_bad(variable.draws)
    if not (shared.any() or own.any()):
        return None
    imputation = 0 if shared.any() else int(np.argmax(own.any(axis=1)))
    values: Array = variable.encoded(imputation)
    bad = values[is_bad(values)]
    return (
        f"Imputation {imputation + 1}" if len(variable.draws) > 1 else "The data",
        len(bad),
        bad[0],
    )


def check_finite(variable: Variable, label: str, what_to_drop: str) -> None:
    if (
        variable.levels is None
        and np.isfinite(variable.values).all()
        and np.isfinite(variable.draws).all()
    ):
        return
    if offence := first_offence(variable, variable.is_missing):
        fix = f"{'Fill them in' if label == 'offset' else 'Impute them'}, or drop {what_to_drop}."
        raise ValueError(
            f"{offence[0]} still has missing values (NaN) in {label} ({offence[1]} rows). {fix}"
        )
    check_no_infinity(variable, label)


def check_no_infinity(variable: Variable, label: str) -> None:
    if offence := first_offence(variable, np.isinf):
        raise ValueError(
            f"{offence[0]} has infinite values in {label} ({offence[1]} rows). Correct them, or "
            "set them to NaN before imputing."
        )


def check_weights(weights: Variable) -> None:
    if offence := first_offence(weights, np.isnan):
        raise ValueError(
            f"{offence[0]} has missing values (NaN) in sample_weight ({offence[1]} rows). If those "
            "rows lie outside a subsample, keep them and give them weight zero, as with "
            ".fillna(0): dropping them could drop clusters from a design."
        )
    check_no_infinity(weights, "sample_weight")
    if offence := first_offence(weights, lambda values: values < 0):
        raise ValueError(
            f"{offence[0]} has negative values in sample_weight ({offence[1]} rows). Weights "
            "must be zero or more; correct or drop those rows."
        )
    if not all(weights.encoded(i).any() for i in range(len(weights.draws))):
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")


def weight_warnings(weights: Variable | None) -> list[SMIWarning]:
    """Warn of weights that cannot be frequencies."""
    if weights is None or not np.any(weights.cells() % 1):
        return []
    return [
        SMIWarning(
            "sample_weight has fractions, but this device treats weights as frequencies: a weight "
            "of 2 is two identical rows. With survey weights its p-value is wrong; use "
            "Wald(cov='robust')."
        )
    ]

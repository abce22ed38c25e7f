"""Everything that a test is fitted on: features, outcome, weights and offset."""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from sksmi._data.imputations import Imputations, as_imputations
from sksmi._data.tables import as_vector
from sksmi._data.variable import Variable
from sksmi._options import is_integer
from sksmi._typing import Array


@dataclass(frozen=True)
class Sample:
    X: Imputations
    """The features: X without the columns named as y, weights or offset."""
    y: Variable | None
    sample_weight: Variable | None
    offset: Variable | None
    role_columns: tuple[Hashable, ...] = ()
    """The columns that were named as y, weights or offset."""

    @property
    def m(self) -> int:
        return self.X.n_imputations

    @property
    def vectors(self) -> dict[str, Variable]:
        """Those of y, the weights and the offset that were given, by argument name."""
        given = {"y": self.y, "sample_weight": self.sample_weight, "offset": self.offset}
        return {role: vector for role, vector in given.items() if vector is not None}

    def check_complete(self, columns: Iterable[Hashable], *, with_y: bool = True) -> None:
        """Refuse missing or infinite values in the given columns and in the vectors."""
        for name in columns:
            check_finite(
                self.X._variables[name], repr(name), "the column with Imputations.select()"
            )
        if with_y and self.y is not None:
            check_finite(self.y, "y", "those rows")


def read_sample(X: Any, y: Any = None, sample_weight: Any = None, offset: Any = None) -> Sample:
    data = as_imputations(X)
    if isinstance(X, Imputations):  # its copies are already in order
        data = data._with()
    given = {"y": y, "sample_weight": sample_weight, "offset": offset}
    m = max(_count_vectors(value, len(data)) for value in given.values())
    if data.n_imputations == 1 and m > 1:  # only the vectors were imputed
        data = data._with(
            variables={name: v.repeated(m) for name, v in data._variables.items()}, m=m
        )
    named = {
        role: data._resolve(value, role)[0] for role, value in given.items() if names_column(value)
    }
    vectors: dict[str, Any] = dict.fromkeys(given)
    for role, value in given.items():
        if role in named:
            vectors[role] = data._variables[named[role]]
        elif value is not None:
            vectors[role] = _read_vector(value, role, data)
    for role in ("sample_weight", "offset"):
        if vectors[role] is not None:
            vectors[role] = vectors[role].numeric(role)
            check_finite(vectors[role], role, "those rows")
    if vectors["sample_weight"] is not None:
        _check_weights(vectors["sample_weight"])
    features = {name: v for name, v in data._variables.items() if name not in named.values()}
    return Sample(data._with(variables=features), **vectors, role_columns=tuple(named.values()))


def names_column(value: Any) -> bool:
    return isinstance(value, str) or is_integer(value)


def _count_vectors(value: Any, n: int) -> int:
    """Return how many vectors a list of them holds; zero for anything else."""
    if isinstance(value, Imputations):
        return value.n_imputations
    if not (isinstance(value, list | tuple) and value and np.ndim(value[0])):
        return 0
    return 0 if len(value) == n and len(value[0]) != n else len(value)  # not the rows of a matrix


def _read_vector(value: Any, role: str, data: Imputations) -> Variable:
    n, m = len(data), data.n_imputations
    if isinstance(value, Imputations):
        value = [np.asarray(copy).squeeze(axis=1) for copy in value.datasets]
    if not _count_vectors(value, n):
        value = as_vector(value)
        if not (isinstance(value, np.ndarray) and value.shape == (m, n) and m > 1):
            return Variable.shared(_one_vector(value, role, data, None), m)
    if len(value) != m:
        raise ValueError(
            f"{role} holds {len(value)} vectors, but X has {m} imputation(s). Pass one vector of "
            f"{n} values, one for each imputation, or the name of a column of X."
        )
    return Variable.from_columns(
        [_one_vector(as_vector(vector), role, data, i) for i, vector in enumerate(value)], role
    )


def _one_vector(vector: Any, role: str, data: Imputations, imputation: int | None) -> Any:
    """Check a vector's shape, and put it in the order of the rows of X."""
    n, parts = len(data), data._parts
    if vector.ndim == 2 and vector.shape[1] == 1:
        if role == "y":
            warnings.warn(
                "A column-vector y was passed when a 1d array was expected. Pass shape (n,).",
                DataConversionWarning,
                stacklevel=6,
            )
        vector = vector.iloc[:, 0] if isinstance(vector, pd.DataFrame) else vector[:, 0]
    if vector.shape != (n,):
        where = "" if imputation is None else f" of imputation {imputation + 1}"
        raise ValueError(
            f"{role}{where} has shape {vector.shape}, but X has {n} rows. Pass one value for each "
            "row, or the name of a column of X."
        )
    if isinstance(vector, pd.Series) and parts.m > 1 and parts.container.library == "pandas":
        labels, index = vector.index, parts.index
        if labels.equals(index):
            return vector
        if labels.is_unique and index.is_unique and index.isin(labels).all():
            if labels.equals(pd.RangeIndex(n)) and not parts.orders:
                raise ValueError(
                    f"{role} is indexed 0, 1, 2, ... and X has the same labels in another order, "
                    f"so it is unclear how their rows match. Pass {role}.to_numpy() to match by "
                    f"position, or {role}.loc[frame.index] to match by label."
                )
            return vector.iloc[labels.get_indexer(index)]
    if imputation is not None and imputation in parts.orders:
        return vector.take(parts.orders[imputation])
    return vector


def first_offence(variable: Variable, is_bad: Any) -> tuple[str, int, Any] | None:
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
        fix = "Fill them in" if label in ("sample_weight", "offset") else "Impute them"
        raise ValueError(
            f"{offence[0]} still has missing values (NaN) in {label} ({offence[1]} rows). "
            f"{fix}, or drop {what_to_drop}."
        )
    check_no_infinity(variable, label)


def check_no_infinity(variable: Variable, label: str) -> None:
    if offence := first_offence(variable, np.isinf):
        raise ValueError(
            f"{offence[0]} has infinite values in {label} ({offence[1]} rows). Correct them, or "
            "set them to NaN before imputing."
        )


def _check_weights(weights: Variable) -> None:
    if offence := first_offence(weights, lambda values: values < 0):
        raise ValueError(
            f"{offence[0]} has negative values in sample_weight ({offence[1]} rows). Weights "
            "must be zero or more; correct or drop those rows."
        )
    if not all(weights.encoded(i).any() for i in range(len(weights.draws))):
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")


def stack_sample(
    sample: Sample, imputations: Sequence[int], replacements: dict[Hashable, Array] | None = None
) -> tuple[Any, dict[str, Any]]:
    """Return the features and the vectors of the given copies, one below the other."""
    vectors = {role: np.asarray(v.stacked(imputations)) for role, v in sample.vectors.items()}
    return sample.X._stack(imputations, replacements), vectors

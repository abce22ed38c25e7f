"""An incomplete table as the imputer's numeric matrix, and the way back to its columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._impute.derived import Derivation
from sksmi._impute.encode.coding import Coding, complete_all
from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class EncodedTable:
    """A table's variables, their codings, and the ``matrix`` of shape (codings, rows)."""

    X: ImputedData
    variables: list[Variable]
    """The columns of X, those that are derived and that X lacks, then any others, such as y."""
    codings: list[Coding]
    matrix: Array
    derivation: Derivation
    others: dict[ColumnName, Variable]
    """Columns that are not imputed, and that the functions of derived columns may still read."""

    @cached_property
    def missing_mask(self) -> Array:
        return np.isnan(self.matrix)

    @cached_property
    def missing_rows(self) -> list[Array]:
        return list(map(np.flatnonzero, self.missing_mask))

    def take(self, rows: Array, redrawn: Collection[int]) -> "EncodedTable":
        """Return some rows, with the ``redrawn`` columns and those derived from them made missing.

        A column that is complete in the whole table keeps its values.
        """
        variables = [variable.take(rows) for variable in self.variables]
        matrix = self.matrix[:, rows]
        names = self.X.names
        redrawn_names = {
            names[i] for j in redrawn for i in self.codings[j].columns if i < len(names)
        }
        sources = self.derivation.sources
        for j, coding in enumerate(self.codings):
            is_affected = j in redrawn or redrawn_names & sources.get(coding.name, set())
            if is_affected and self.missing_mask[j].any():
                matrix[j] = np.nan
                for position in coding.columns:
                    variables[position] = _all_missing(variables[position])
        X = self.X.take(rows).replace(variables=dict(zip(names, variables, strict=False)))
        others = {name: variable.take(rows) for name, variable in self.others.items()}
        return replace(self, X=X, variables=variables, matrix=matrix, others=others)

    @cached_property
    def allowed(self) -> list[Array | None]:
        """For each incomplete coding, a mask of the levels that each row may take; None if any."""
        return [
            coding.allowed(self.variables) if is_missing.any() else None
            for coding, is_missing in zip(self.codings, self.missing_mask, strict=True)
        ]

    def completed(self, draws: Mapping[int, Array], m: int) -> tuple[ImputedData, list[Variable]]:
        """Return m imputations of X, and of all the variables, with derived columns computed.

        ``draws`` holds an array of shape (m, missing values) for each coding that was drawn.
        """
        variables = complete_all(self.codings, self.variables, self.missing_mask, draws, m)
        X = self.X.repeated(m)
        retyped = []
        for (name, old), new in zip(X.variables.items(), variables, strict=False):
            if new.dtype != old.dtype or (old.levels is not None and new.levels is not old.levels):
                retyped.append(name)
        X = X.replace(
            variables=dict(zip(X.names, variables, strict=False)),
            container=X.container.without_dtypes(retyped),
        )
        X = self.derivation.apply(X, self.others)
        variables[: len(X.variables)] = X.variables.values()
        return X, variables

    def with_derived(self, matrix: Array) -> tuple[ImputedData, list[Variable]]:
        """Return one imputation, as `completed` does, with the draws that ``matrix`` holds."""
        derived = self.derivation.functions
        draws = {
            j: matrix[j, rows][None]
            for j, rows in enumerate(self.missing_rows)
            if len(rows) and self.codings[j].name not in derived
        }
        return self.completed(draws, 1)


def _all_missing(variable: Variable) -> Variable:
    missing_value = np.nan if variable.levels is None else -1
    return replace(variable, values=np.full_like(variable.values, missing_value))

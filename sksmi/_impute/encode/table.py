"""A table with holes in the imputer's terms, and the way back to its columns."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._impute.derived import Derivation
from sksmi._impute.encode.coding import Coding, complete_all
from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class EncodedTable:
    X: Copies
    variables: list[Variable]
    """The columns of X, those that are derived and that X lacks, then any others, such as y."""
    codings: list[Coding]
    matrix: Array
    derivation: Derivation | None
    others: dict[ColumnName, Variable]
    """Columns that are not imputed, and that the functions of derived columns may still read."""

    @cached_property
    def missing_mask(self) -> Array:
        return np.isnan(self.matrix)

    @cached_property
    def missing_rows(self) -> list[Array]:
        return list(map(np.flatnonzero, self.missing_mask))

    def take(self, rows: Array, redrawn: Collection[int]) -> "EncodedTable":
        """Return some rows, in which the ``redrawn`` columns and all that they make are holes."""
        variables, matrix = [own.take(rows) for own in self.variables], self.matrix[:, rows]
        given = self.X.names
        names = {given[i] for j in redrawn for i in self.codings[j].columns if i < len(given)}
        made = self.derivation.sources if self.derivation else {}
        for j, coding in enumerate(self.codings):
            if (j in redrawn or names & made.get(coding.name, set())) and self.missing_mask[
                j
            ].any():
                matrix[j] = np.nan
                for position in coding.columns:
                    variables[position] = _emptied(variables[position])
        X = self.X.take(rows).replace(variables=dict(zip(self.X.names, variables, strict=False)))
        others = {name: variable.take(rows) for name, variable in self.others.items()}
        return replace(self, X=X, variables=variables, matrix=matrix, others=others)

    @cached_property
    def allowed(self) -> list[Array | None]:
        return [
            coding.allowed(self.variables) if gaps.any() else None
            for coding, gaps in zip(self.codings, self.missing_mask, strict=True)
        ]

    def completed(self, draws: Mapping[int, Array], m: int) -> tuple[Copies, list[Variable]]:
        """Return m copies of X with the draws in their gaps, and of all the variables."""
        variables = complete_all(self.codings, self.variables, self.missing_mask, draws, m)
        X, changed = self.X.repeated(m), []
        for (name, old), new in zip(X.variables.items(), variables, strict=False):
            if new.dtype != old.dtype or (old.levels is not None and new.levels is not old.levels):
                changed.append(name)
        X = X.replace(
            variables=dict(zip(X.names, variables, strict=False)),
            container=X.container.forgetting(changed),
        )
        if self.derivation is not None:
            X = self.derivation.apply(X, self.others)
            variables[: len(X.variables)] = X.variables.values()
        return X, variables

    def with_derived(self, matrix: Array) -> tuple[Copies, list[Variable]]:
        """Return the one copy whose drawn cells are those of ``matrix``."""
        computed = self.derivation.functions if self.derivation else ()
        drawn = (j for j, coding in enumerate(self.codings) if coding.name not in computed)
        return self.completed(
            {j: matrix[j, rows][None] for j in drawn if len(rows := self.missing_rows[j])}, 1
        )


def _emptied(variable: Variable) -> Variable:
    blank = np.nan if variable.levels is None else -1
    return replace(variable, values=np.full_like(variable.values, blank))

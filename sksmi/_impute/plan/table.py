"""A table with holes in the imputer's terms, and the way back to its columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._impute.derived import Derivation
from sksmi._impute.plan.coding import Coding, complete_all
from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class Incomplete:
    X: Copies
    variables: list[Variable]
    """The columns of X, those that are derived and that X lacks, then any others, such as y."""
    codings: list[Coding]
    matrix: Array
    derivation: Derivation | None
    others: dict[ColumnName, Variable]
    """Columns that are not imputed, and that the functions of derived columns may still read."""

    @cached_property
    def gaps(self) -> Array:
        return np.isnan(self.matrix)

    @cached_property
    def gap_rows(self) -> list[Array]:
        return list(map(np.flatnonzero, self.gaps))

    def take(self, rows: Array) -> "Incomplete":
        variables = [variable.take(rows) for variable in self.variables]
        others = {name: variable.take(rows) for name, variable in self.others.items()}
        X, matrix = self.X.take(rows), self.matrix[:, rows]
        return replace(self, X=X, variables=variables, matrix=matrix, others=others)

    @cached_property
    def allowed(self) -> list[Array | None]:
        return [
            coding.allowed(self.variables) if gaps.any() else None
            for coding, gaps in zip(self.codings, self.gaps, strict=True)
        ]

    def completed(self, draws: Mapping[int, Array], m: int) -> tuple[Copies, list[Variable]]:
        """Return m copies of X with the draws in their gaps, and of all the variables."""
        variables = complete_all(self.codings, self.variables, self.gaps, draws, m)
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
            {j: matrix[j, rows][None] for j in drawn if len(rows := self.gap_rows[j])}, 1
        )

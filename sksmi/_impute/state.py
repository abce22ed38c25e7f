"""A table with holes in the imputer's terms, and one copy of it as it is being filled."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.clusters import Clustering
from sksmi._impute.coding import Coding, complete_all
from sksmi._impute.derived import Derivation
from sksmi._impute.scheme import Draws, Part, Scheme
from sksmi._typing import Array


@dataclass(frozen=True)
class Incomplete:
    X: Copies
    variables: list[Variable]
    """The columns of X, those that are derived and that X lacks, then any others, such as y."""
    codings: list[Coding]
    matrix: Array
    derivation: Derivation | None
    clustering: Clustering | None = None

    @cached_property
    def of_clusters(self) -> set[int]:
        """The columns that are constant within clusters."""
        own = self.clustering
        return {j for j, row in enumerate(self.matrix) if own and own.is_constant(row)}

    @cached_property
    def gaps(self) -> Array:
        return np.isnan(self.matrix)

    @cached_property
    def gap_rows(self) -> list[Array]:
        return list(map(np.flatnonzero, self.gaps))

    def take(self, rows: Array) -> "Incomplete":
        variables = [variable.take(rows) for variable in self.variables]
        return replace(self, X=self.X.take(rows), variables=variables, matrix=self.matrix[:, rows])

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
            X = self.derivation.apply(X)
            variables[: len(X.variables)] = X.variables.values()
        return X, variables


class State:
    """One copy: the latest draws, and the predictors that follow from them."""

    def __init__(self, table: Incomplete, scheme: Scheme, predictors: Array) -> None:
        self._table, self._scheme, self.Z = table, scheme, predictors.copy()
        self.draws: dict[int, Array] = {}
        self._is_stale = any(table.gaps[k].any() for k in scheme.sources)

    def predictors(self, part: Part) -> Array:
        """Return a part's predictors, in all the rows."""
        if part.uses_derived and self._is_stale:
            variables = self._table.completed({j: v[None] for j, v in self.draws.items()}, 1)[1]
            for k in self._scheme.sources:
                coding = self._scheme.codings[k]
                self.Z[self._scheme.slots[k]] = coding.predictors(
                    coding.encode(variables, quiet=True)
                )
            self._is_stale = False
        return self.Z.take(part.slots, axis=0)

    def draw(self, j: int, part: Part, model: Draws, Z: Array, uniforms: Array) -> None:
        """Fill a part of column j, given its ``predictors``."""
        coding, allowed, Z = (
            self._scheme.codings[j],
            self._table.allowed[j],
            Z.take(part.rows, axis=1),
        )
        if allowed is not None and isinstance(model, CategoricalDraws):
            values = model.draw(Z, uniforms, allowed[:, part.rows])
        else:
            values = coding.plausible(model.draw(Z, uniforms))
        self.put(j, part.rows, values)

    def put(self, j: int, rows: Array, values: Array) -> None:
        gaps, scheme = self._table.gap_rows[j], self._scheme
        if j not in self.draws:
            self.draws[j] = np.empty(len(gaps))
        self.draws[j][slice(None) if len(rows) == len(gaps) else gaps.searchsorted(rows)] = values
        own, first = scheme.codings[j].predictors(values), scheme.slots[j][0]
        self.Z[first : first + len(own), rows] = own
        if scheme.sources:
            self._is_stale |= any(j in sources for sources in scheme.sources.values())

"""Dummy coding: the one way in which labels become numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.levels import match_levels
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName


def indicators(codes: Array, n_levels: int, *, reference: bool) -> Array:
    """Return a mask for each level, along a new first axis; a reference level gets none."""
    return np.equal.outer(np.arange(int(reference), n_levels), codes)


@dataclass(frozen=True)
class ColumnCoder:
    """Turns a column into numeric ones, on the levels that it had when it was learnt."""

    name: ColumnName
    levels: pd.Index | None
    """None for a column that is a number already."""
    reference: bool

    @classmethod
    def learn(cls, name: ColumnName, variable: Variable, *, reference: bool) -> "ColumnCoder":
        is_number = kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN)
        return cls(name, None if is_number else as_categories(variable, name).levels, reference)

    @property
    def labels(self) -> list[str]:
        if self.levels is None:
            return [str(self.name)]
        return [f"{self.name}[{level}]" for level in self.levels[int(self.reference) :]]

    def code(self, variable: Variable) -> list[Variable]:
        """Return one column for each label. A level that was not learnt gets all zeros."""
        if self.levels is None:
            return [variable.numeric(f"Column {self.name!r}", read_text=True)]
        variable = variable.categorical()
        codes = match_levels(self.name, variable.levels, self.levels)
        return [
            Variable.of_floats(dummy[variable.values], variable.rows, dummy[variable.draws])
            for dummy in indicators(codes, len(self.levels), reference=self.reference) * 1.0
        ]

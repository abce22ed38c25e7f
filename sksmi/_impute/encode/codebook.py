"""How the columns are written in the imputer's matrix, in ``fit`` and for new rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.derived import NO_DERIVATION, Derivation, readable_beside
from sksmi._impute.encode.coding import CATEGORICAL, Coding, choose_coding, encode_all
from sksmi._impute.encode.inputs import Extra, Inputs
from sksmi._impute.encode.one_hot import merge_one_hot
from sksmi._impute.encode.table import EncodedTable
from sksmi._impute.options import Options
from sksmi._typing import ColumnName


class CodingRules:
    """What the options and the formula say of each column's method and bounds."""

    def __init__(self, inputs: Inputs, options: Options) -> None:
        self._levels = inputs.levels
        self._default_method = options.default_method
        self.methods = options.methods(inputs.analysis.X)
        self.methods |= dict.fromkeys(inputs.categorical, CATEGORICAL)
        self.methods |= dict.fromkeys(options.derived_names, "normal")
        self._bounds = options.limits(inputs.analysis.X)
        self._y_column = next(iter(inputs.sources_of_y), None) if inputs.y_is_a_column else None

    def coding(self, position: int, column: Extra) -> Coding:
        """Choose a column's coding. What the options say of the column that is y holds for y."""
        if column.categorical:
            return choose_coding(column.name, position, column.variable, CATEGORICAL)

        name = self._y_column if column.name is Carried.Y else column.name
        method = self.methods.get(name, self._default_method)
        variable = column.variable if method == CATEGORICAL else self._units(column.variable)
        return choose_coding(column.name, position, variable, method, self._bounds.get(name))

    def _units(self, variable: Variable) -> Variable:
        """Keep one value of a cluster-level number for each, or they would look like masses."""
        for level in self._levels if variable.levels is None else ():
            if level.clustering.is_constant(variable.values):
                observed = np.flatnonzero(~variable.is_missing(variable.values))
                firsts = np.unique(level.clustering.codes[observed], return_index=True)[1]
                return variable.take(observed[firsts])
        return variable


@dataclass(frozen=True)
class Codebook:
    """The codings of the columns that new rows have too."""

    given: list[ColumnName]
    names: list[ColumnName]
    """The given columns, and then the derived ones that X lacks."""
    codings: list[Coding]
    derivation: Derivation
    outcome_columns: list[ColumnName]
    declared_categories: frozenset[ColumnName]
    """By an option or by their dtype, which new rows may have lost."""

    @classmethod
    def learn(cls, inputs: Inputs, options: Options, rules: CodingRules) -> "Codebook":
        """Decide how each feature and each derived column is coded as numbers."""
        X = inputs.X
        outcome_columns = inputs.analysis.outcome_columns
        columns = dict(X.variables)
        derivation = NO_DERIVATION
        if options.derived is not None:
            others = _other_columns(inputs.analysis.X, X.names, outcome_columns)
            derivation = Derivation.learn(options.derived, X, others)
            columns |= derivation.examples(X, others)  # they may have no observed value
        codings = [rules.coding(j, Extra(name, v)) for j, (name, v) in enumerate(columns.items())]
        separate = {*options.derived_names, *options.with_chosen_method(inputs.analysis.X)}
        codings = merge_one_hot(codings, list(columns.values()), separate)
        labels = {name for name, v in X.variables.items() if kind_of(v) is not Kind.NUMBER}
        declared = {name for name, method in rules.methods.items() if method == CATEGORICAL}
        categories = frozenset(labels | declared)
        return cls(X.names, list(columns), codings, derivation, outcome_columns, categories)

    @cached_property
    def row(self) -> dict[ColumnName, int]:
        """The position of each column's coding, which is its row of the matrix."""
        return {self.names[i]: j for j, coding in enumerate(self.codings) for i in coding.columns}

    @cached_property
    def sources(self) -> dict[int, frozenset[int]]:
        """For the row of each derived column, the rows from which it is computed."""
        row = self.row
        return {
            row[name]: frozenset(row[source] for source in sources)
            for name, sources in self.sources_by_name.items()
        }

    @property
    def sources_by_name(self) -> dict[ColumnName, frozenset[ColumnName]]:
        return self.derivation.sources

    @property
    def across_rows(self) -> frozenset[ColumnName]:
        """The derived columns that read other rows."""
        return self.derivation.across_rows

    def other_columns(self, whole: ImputedData) -> dict[ColumnName, Variable]:
        """Return the columns that are not imputed, but that a derived column may read."""
        if not self.derivation.functions:
            return {}
        return _other_columns(whole, self.given, self.outcome_columns)

    def table(
        self, X: ImputedData, whole: ImputedData, extras: Sequence[tuple[Variable, Coding]] = ()
    ) -> EncodedTable:
        """Encode X, which has the given columns of the table ``whole``, and any extra columns."""
        appended = [blank(len(X)) for _ in self.names[len(self.given) :]]
        variables = [*X.variables.values(), *appended, *(variable for variable, _ in extras)]
        codings = [*self.codings, *(coding for _, coding in extras)]
        matrix = encode_all(codings, variables)
        others = self.other_columns(whole)
        return EncodedTable(X, variables, codings, matrix, self.derivation, others)


def _other_columns(
    whole: ImputedData, given: list[ColumnName], outcome_columns: list[ColumnName]
) -> dict[ColumnName, Variable]:
    aside = whole.set_aside(set(whole.names).difference(given))
    return readable_beside(aside, [*outcome_columns, *given])


def blank(n_rows: int) -> Variable:
    return Variable.shared(np.full(n_rows, np.nan), 1)

"""How the columns are written in the imputer's matrix, in ``fit`` and for new rows."""

from collections.abc import Sequence

import numpy as np

from sksmi._data.copies import Carried, Copies
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.columns.support import skew_of
from sksmi._impute.derived import Derivation, readable_beside
from sksmi._impute.options import Options
from sksmi._impute.plan.coding import (
    CATEGORICAL,
    Coding,
    NumberCoding,
    ScoredCoding,
    choose_coding,
    encode_all,
)
from sksmi._impute.plan.groups import Level
from sksmi._impute.plan.inputs import Extra, Inputs
from sksmi._impute.plan.one_hot import merge_one_hot
from sksmi._impute.plan.table import Incomplete
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


class Codebook:
    def __init__(self, inputs: Inputs, options: Options) -> None:
        X, derived = inputs.X, options.derived or {}
        self.given = X.names
        self._hidden, levels = inputs.analysis.outcome_columns, inputs.levels
        others = self.beside(inputs.analysis.X)
        self.derivation = None if options.derived is None else Derivation.learn(derived, X, others)
        self._default = options.default_method
        methods = options.methods(inputs.analysis.X) | dict.fromkeys(
            inputs.categorical, CATEGORICAL
        )
        methods |= dict.fromkeys(derived, "normal")
        bounds = options.limits(inputs.analysis.X)
        for name in inputs.sources_of_y:  # what is said of the column that is y holds for y
            if inputs.y_is_a_column:
                bounds |= {Carried.Y: bounds[name]} if name in bounds else {}
                methods |= {Carried.Y: methods[name]} if name in methods else {}
            elif name in bounds and inputs.analysis.X.column(name).has_missing:
                message = (
                    f"The bounds of {name!r} are not used, since it is the formula's left side "
                    "that is drawn. Compute that column beforehand, and give its bounds."
                )
                emit([ImputationWarning(message)])
        self._methods, self._bounds = methods, bounds
        labels = (name for name, v in X.variables.items() if kind_of(v) is not Kind.NUMBER)
        declared = (name for name in methods if methods[name] == CATEGORICAL)
        self.declared_categories = frozenset([*labels, *declared])
        """By an option or by their dtype, which new rows may have lost."""
        # Derived columns may have no observed values to be judged by.
        columns = X.variables | (self.derivation.examples(X, others) if self.derivation else {})
        self.names = list(columns)
        """The given columns, and then the derived ones that X lacks."""
        codings = [
            self._coding(name, j, v, methods.get(name, self._default), levels)
            for j, (name, v) in enumerate(columns.items())
        ]
        spare = [j for j, name in enumerate(columns) if name in derived]
        self.codings = merge_one_hot(codings, list(columns.values()), spare)
        self.row = {self.names[c]: j for j, own in enumerate(self.codings) for c in own.columns}
        """Each column's coding, which is its row of the matrix."""
        self.sources = {
            self.row[name]: frozenset(self.row[source] for source in own)
            for name, own in (self.derivation.sources.items() if self.derivation else ())
        }

    def _coding(
        self, name: ColumnName, j: int, column: Variable, method: str, levels: Sequence[Level]
    ) -> Coding:
        if method != CATEGORICAL:
            column = _one_for_each(column, levels)
        is_class = name is Carried.Y and method == CATEGORICAL
        return choose_coding(name, j, column, method, None if is_class else self._bounds.get(name))

    def beside(self, X: Copies) -> dict[ColumnName, Variable]:
        """Return the columns of a user's table that are not imputed, and do not tell y."""
        aside = X.setting_aside([name for name in X.names if name not in self.given])
        return readable_beside(aside, [*self._hidden, *self.given])

    def table(
        self, X: Copies, whole: Copies, extras: Sequence[Extra] = (), levels: Sequence[Level] = ()
    ) -> Incomplete:
        """X has the given columns, and ``whole`` is the table that they come from."""
        variables = [*X.variables.values(), *[blank(len(X))] * (len(self.names) - len(self.given))]
        codings: list[Coding] = list(self.codings)
        for extra in extras:
            method = (
                CATEGORICAL if extra.categorical else self._methods.get(extra.name, self._default)
            )
            coding = self._coding(extra.name, len(variables), extra.variable, method, levels)
            if extra.is_outcome and isinstance(coding, NumberCoding):
                values = extra.variable.numeric("y").values
                observed = values[~np.isnan(values)]
                coding = ScoredCoding.of(coding, observed) if skew_of(observed) else coding
            codings.append(coding)
            variables.append(extra.variable)
        others = self.beside(whole) if self.derivation else {}
        matrix = encode_all(codings, variables)
        return Incomplete(X, variables, codings, matrix, self.derivation, others)


def _one_for_each(variable: Variable, levels: Sequence[Level]) -> Variable:
    """Judge a clusters' column by one value for each, or its repeats would look like heaps."""
    for level in levels if variable.levels is None else ():
        if level.clustering.is_constant(variable.values):
            rows = np.flatnonzero(~variable.is_missing(variable.values))
            return variable.take(
                rows[np.unique(level.clustering.codes[rows], return_index=True)[1]]
            )
    return variable


def blank(n: int) -> Variable:
    return Variable.shared(np.full(n, np.nan), 1)

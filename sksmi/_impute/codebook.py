"""How the columns of a plan are written in the imputer's matrix, in ``fit`` and for new rows."""

from collections.abc import Sequence

import numpy as np

from sksmi._data.copies import Carried, Copies
from sksmi._data.variable import Variable
from sksmi._impute.clusters import Clustering
from sksmi._impute.coding import (
    CATEGORICAL,
    Coding,
    NumberCoding,
    ScoredCoding,
    choose_coding,
    encode_all,
)
from sksmi._impute.derived import Derivation, examples
from sksmi._impute.one_hot import merge_one_hot
from sksmi._impute.options import Options
from sksmi._impute.plan import Extra, Plan
from sksmi._impute.state import Incomplete
from sksmi._impute.support import skew_of
from sksmi._typing import ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


class Codebook:
    def __init__(self, plan: Plan, options: Options) -> None:
        X, derived = plan.X, options.derived or {}
        self.given = X.names
        self.derivation = None if options.derived is None else Derivation.learn(derived, X)
        self._default = options.default_method
        methods = options.methods(plan.analysis.X) | dict.fromkeys(plan.categorical, CATEGORICAL)
        methods |= dict.fromkeys(derived, "normal")
        bounds = options.limits(plan.analysis.X)
        for name in plan.sources_of_y:  # what is said of the column that is y holds for y
            if plan.y_is_a_column:
                bounds |= {Carried.Y: bounds[name]} if name in bounds else {}
                methods |= {Carried.Y: methods[name]} if name in methods else {}
            elif name in bounds and plan.analysis.X.column(name).has_missing:
                message = (
                    f"The bounds of {name!r} are not used, since it is the formula's left side "
                    "that is drawn. Compute that column beforehand, and give its bounds."
                )
                emit([ImputationWarning(message)])
        self._methods, self._bounds = methods, bounds
        # Derived columns may have no observed values to be judged by.
        columns = X.variables | (examples(derived, X) if derived else {})
        self.names = list(columns)
        """The given columns, and then the derived ones that X lacks."""
        codings = [
            self._coding(name, j, v, methods.get(name, self._default), plan.clustering)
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
        self, name: ColumnName, j: int, column: Variable, method: str, clustering: Clustering | None
    ) -> Coding:
        if method != CATEGORICAL:
            column = _one_for_each(column, clustering)
        is_class = name is Carried.Y and method == CATEGORICAL
        return choose_coding(name, j, column, method, None if is_class else self._bounds.get(name))

    def table(
        self, X: Copies, extras: Sequence[Extra] = (), clustering: Clustering | None = None
    ) -> Incomplete:
        variables = [*X.variables.values(), *[blank(len(X))] * (len(self.names) - len(self.given))]
        codings: list[Coding] = list(self.codings)
        for extra in extras:
            method = (
                CATEGORICAL if extra.categorical else self._methods.get(extra.name, self._default)
            )
            coding = self._coding(extra.name, len(variables), extra.variable, method, clustering)
            if extra.is_outcome and isinstance(coding, NumberCoding):
                values = extra.variable.numeric("y").values
                observed = values[~np.isnan(values)]
                coding = ScoredCoding.of(coding, observed) if skew_of(observed) else coding
            codings.append(coding)
            variables.append(extra.variable)
        return Incomplete(
            X, variables, codings, encode_all(codings, variables), self.derivation, clustering
        )


def _one_for_each(variable: Variable, clustering: Clustering | None) -> Variable:
    """Judge a clusters' column by one value for each, or its repeats would look like heaps."""
    if (
        clustering is None
        or variable.levels is not None
        or not clustering.is_constant(variable.values)
    ):
        return variable
    rows = np.flatnonzero(~variable.is_missing(variable.values))
    return variable.take(rows[np.unique(clustering.codes[rows], return_index=True)[1]])


def blank(n: int) -> Variable:
    return Variable.shared(np.full(n, np.nan), 1)

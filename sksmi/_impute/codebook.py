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


class Codebook:
    def __init__(self, plan: Plan, options: Options) -> None:
        X, derived = plan.X, options.derived or {}
        self.given = X.names
        self.derivation = None if options.derived is None else Derivation.learn(derived, X)
        self._default = options.default_method
        methods = options.methods(plan.analysis.X) | dict.fromkeys(plan.categorical, CATEGORICAL)
        methods |= dict.fromkeys(derived, "normal")
        bounds = options.limits(plan.analysis.X)
        formula, outcome = plan.analysis.formula, plan.analysis.role_columns
        if plan.analysis.event is None and not (
            formula and formula.outcome and not formula.outcome[0].is_column
        ):
            # What is said of the column that is named as y holds for y.
            for name in set(outcome) & set(plan.analysis.outcome_columns):
                bounds |= {Carried.Y: bounds[name]} if name in bounds else {}
                methods |= {Carried.Y: methods[name]} if name in methods else {}
        self._methods, self._bounds = methods, bounds
        # Derived columns may have no observed values to be judged by.
        columns = X.variables | (examples(derived, X) if derived else {})
        self.names = list(columns)
        """The given columns, and then the derived ones that X lacks."""
        codings = [
            choose_coding(
                name,
                j,
                _one_for_each(v, plan.clustering),
                methods.get(name, self._default),
                bounds.get(name),
            )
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

    def table(
        self, X: Copies, extras: Sequence[Extra] = (), clustering: Clustering | None = None
    ) -> Incomplete:
        variables = [*X.variables.values(), *[blank(len(X))] * (len(self.names) - len(self.given))]
        codings: list[Coding] = list(self.codings)
        for extra in extras:
            method = (
                CATEGORICAL if extra.categorical else self._methods.get(extra.name, self._default)
            )
            coding = choose_coding(
                extra.name,
                len(variables),
                _one_for_each(extra.variable, clustering),
                method,
                None if extra.categorical else self._bounds.get(extra.name),
            )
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

"""The columns that an imputer's ``derived`` parameter computes, as an analysis needs them."""

from dataclasses import replace

from sksmi._analysis.analysis import Analysis
from sksmi._checks.derived import check_derived
from sksmi._data.variable import Variable
from sksmi._impute.derived import Derivation, functions_of, readable_beside
from sksmi._options import listing
from sksmi._typing import ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning


class DerivedColumns:
    """The derived features of an analysis. They exist even if nothing has to be imputed."""

    def __init__(self, analysis: Analysis, imputer: Estimator) -> None:
        functions = functions_of(imputer)
        self._readable = readable_beside(analysis.X, analysis.outcome_columns)
        self._all_functions = functions
        Derivation.in_order(functions, analysis.X, self._readable)  # refuses a bad parameter
        self._functions = {
            name: function
            for name, function in functions.items()
            if name not in analysis.outcome_columns
        }
        self.names = list(self._functions)
        if self._functions and analysis.lacks_rows:
            self._check_dropped_rows(analysis)

    def with_sources(self, analysis: Analysis, used: list[ColumnName]) -> list[ColumnName]:
        """Return the columns that must be complete for the ``used`` ones to be."""
        X = analysis.X
        if self._must_compute(analysis, used):
            return [*X.names, *filter(X.has, used)]  # any feature may be a source
        return used

    def examples(self, analysis: Analysis) -> dict[ColumnName, Variable]:
        """Return complete derived columns, with values of the kind that their functions give."""
        derivation = Derivation.in_order(self._functions, analysis.X, self._readable)
        return derivation.examples(analysis.X, self._readable)

    def without_imputing(self, analysis: Analysis, used: list[ColumnName]) -> Analysis:
        """Append the derived columns that X lacks, and warn as the imputer would have."""
        X = analysis.X
        if self._must_compute(analysis, used):
            derivation = Derivation.in_order(self._functions, X, self._readable)
            return replace(analysis, X=derivation.apply(X, self._readable))

        # A total that skipped its missing items is complete, and yet wrong.
        analysed = self._all_functions.keys() & {*used, *analysis.outcome_columns}
        if analysed and any(variable.has_missing for variable in X.variables.values()):
            columns = X.variables | {name: X.column(name) for name in analysed}
            table = X.replace(variables=columns)
            derivation = Derivation.learn(self._all_functions, table, self._readable)
            emit(check_derived(derivation, table, self._readable))
        return analysis

    def _must_compute(self, analysis: Analysis, used: list[ColumnName]) -> bool:
        """Return True if the analysis uses all features, or a column that X lacks."""
        uses_all_features = bool(self._functions) and used == analysis.X.names
        return uses_all_features or not all(map(analysis.X.has, used))

    def _check_dropped_rows(self, analysis: Analysis) -> None:
        """Warn of functions that read other rows, now that those of weight zero are gone."""
        X = analysis.X
        across_rows = Derivation.learn(self._functions, X, self._readable).across_rows
        affected = [
            name
            for name in self._functions
            if name in across_rows and (not X.has(name) or X.column(name).has_missing)
        ]
        if affected:
            message = (
                f"The derived columns {listing(affected)} read other rows, but do not see those "
                "of weight zero. Impute the whole table as a step, and then give the weights to "
                "fit."
            )
            emit([ImputationWarning(message)])

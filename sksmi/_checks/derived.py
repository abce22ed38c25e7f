"""Warnings about the columns that an imputer's ``derived`` parameter computes."""

from collections.abc import Iterator

import numpy as np

from sksmi._data.filling import with_placeholders
from sksmi._data.imputed_data import ImputedData
from sksmi._impute.demands import can_bias
from sksmi._impute.derived import Derivation, Variables
from sksmi._impute.encode.choice import analysis_curves
from sksmi._impute.encode.problem import Problem
from sksmi._impute.new_rows.fitted import Fitted
from sksmi._options import listing
from sksmi.exceptions import ImputationWarning

_DISAGREEMENT = 0.25
"""Observed and computed values differ by more than rounding if typically by this share of an SD."""
_FEW_ROWS = 30
"""Fewer new rows cannot stand for the table in a function that reads them all."""


def check_derived(
    derivation: Derivation, X: ImputedData, others: Variables
) -> Iterator[ImputationWarning]:
    """Warn where a derived column's observed values disagree with its function."""
    computed = derivation.computed(with_placeholders(X), others)
    is_missing = {name: v.is_missing(v.values) for name, v in X.variables.items()}
    for name in filter(is_missing.__contains__, derivation.functions):
        lacks_a_source = np.zeros(len(X), dtype=bool)
        for source in derivation.sources[name]:
            lacks_a_source |= is_missing[source]
        count = np.sum(lacks_a_source & ~is_missing[name])
        if count and name not in derivation.across_rows:  # a lag is rightly known in such a row
            yield ImputationWarning(
                f"The derived column {name!r} is observed in {count} rows that lack one of its "
                "sources. It keeps those values, which the imputed sources will not reproduce. "
                "Work the sources out from it where you can, or set it to NaN there."
            )
        rows = ~lacks_a_source & ~is_missing[name]
        given = X.variables[name]
        if rows.any() and given.levels is None and computed[name].levels is None:
            error = np.median(np.abs(given.values[rows] - computed[name].values[rows]))
            if error > _DISAGREEMENT * given.values[rows].std() > 0:
                yield ImputationWarning(
                    f"The function for the derived column {name!r} does not reproduce its "
                    f"observed values: it is typically off by {error:.3g}. Check its units."
                )


def check_statistics_of_all_rows(problem: Problem) -> Iterator[ImputationWarning]:
    """Name the curves that are lost because a derived column needs a statistic of all rows."""
    inputs = problem.inputs
    book = problem.codebook
    if inputs.analysis.y is None or not book.derivation.by_statistic:
        return
    kept = analysis_curves(inputs, book, book.across_rows).curved
    possible = analysis_curves(inputs, book, book.across_rows - book.derivation.by_statistic)
    matter = {
        name
        for name, variable in inputs.X.variables.items()
        if can_bias(variable.is_missing(variable.values).sum(), len(inputs.X))
    }
    curves = possible.described()
    if lost := [term for term in curves if term not in kept and curves[term] & matter]:
        yield ImputationWarning(
            f"The function for {listing(lost)} uses a statistic of all rows, such as a mean or a "
            "median. So it cannot be imputed compatibly with the analysis model, and its effect "
            "is biased towards zero. Write that statistic as a number."
        )


def check_new_rows(fitted: Fitted, X: ImputedData) -> Iterator[ImputationWarning]:
    """Warn if a function that reads other rows gets only a few."""
    across_rows = fitted.book.across_rows
    if across_rows and len(X) < min(_FEW_ROWS, fitted.n_training_rows):
        yield ImputationWarning(
            f"The derived columns {listing(sorted(across_rows, key=str))} read other rows, and are "
            f"computed here from these {len(X)} alone. Write a centre or a scale as a number in "
            "the function, and pass a cluster's rows together."
        )

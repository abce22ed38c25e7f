"""What an analysis asks of an imputation model, beyond a linear model of each column."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import objection_to, read_family, specify, split_pipeline
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import is_usable
from sksmi._data.origin import Curve
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._limits import MAX_PREDICTORS
from sksmi._regression.encoding import EncodedTerms
from sksmi._typing import EMPTY, Array, ColumnName
from sksmi._warnings import holding_warnings

_MOST_COEFFICIENTS = 250
_ROWS_PER_COEFFICIENT = 5
"""Imputations are not made compatible with a model of more coefficients, or fewer rows for each."""


def family_of(analysis: Analysis) -> str | None:
    """Return the kind of the analysis model, or None if linear imputation models suit it."""
    if analysis.event is not None:
        return "Cox"
    model = split_pipeline(analysis.estimator)[1]
    if (family := read_family(model)) is not None:
        if is_modelled_as_logistic(analysis.vectors["y"]):
            return None
        if family.log_link:
            return "log-link"
        return "Tweedie" if family.power else None
    return specify(model).kind


def is_modelled_as_logistic(y: Variable) -> bool:
    """True if y is binary, and so is modelled as logistic while imputing, whatever the link.

    That model weighs the covariates' candidates even if y is complete. The analysis's log or
    identity link may estimate a ratio or a difference of risks well, and yet be no distribution.
    """
    return len(y.used_levels) == 2


def can_bias(n_missing: Array | int, n_rows: int) -> Array | bool:
    """True if so many values are missing that imputing them badly could bias an estimate visibly.

    The bias grows as n_missing / n_rows, and a standard error falls as 1 / √n_rows.
    """
    return n_missing**2 > n_rows


def is_too_wide(n_coefficients: int, n_rows: int) -> bool:
    """True if a model has too many coefficients for the imputations to be drawn under it."""
    return n_coefficients > min(_MOST_COEFFICIENTS, n_rows / _ROWS_PER_COEFFICIENT)


class Curves:
    """The design of an analysis model, and which of its terms are curves or interactions.

    The analysis must have no missing values. ``derived`` gives the sources of the columns that are
    computed. Those that read ``across`` rows, as a cluster's mean does, count as plain columns.
    """

    def __init__(
        self,
        analysis: Analysis,
        derived: Mapping[ColumnName, Collection[ColumnName]] = EMPTY,
        across: Collection[ColumnName] = (),
    ) -> None:
        self.analysis = analysis
        self._derived = {name: sources for name, sources in derived.items() if name not in across}
        steps = split_pipeline(analysis.estimator)[0]
        # A pipeline's steps must be run at every draw, which pays only if its model can be used.
        self.steps = None if steps is None or objection_to(analysis.estimator) else clone(steps)

    @cached_property
    def terms(self) -> EncodedTerms:
        with holding_warnings():  # the model itself raises them
            return EncodedTerms(self.analysis, self.steps, reference=True, most=MAX_PREDICTORS)

    @cached_property
    def matrix(self) -> Array:
        """The design without an intercept: shape (columns, rows)."""
        columns = [column.values for column in self.terms.encoding.coder.columns(self.terms.X)]
        return np.reshape(columns, (len(columns), len(self.analysis.X)))

    def sources(self, term: ColumnName) -> list[ColumnName]:
        """Return the columns from which a term is built, with derived ones replaced by sources.

        After a pipeline's steps, any term may depend on any of the model's columns.
        """
        if self.steps:
            names = self.analysis.model_columns
        else:
            names = self.terms.encoding.coder.sources[term]
        sources = [source for name in names for source in self._derived.get(name, [name])]
        return list(dict.fromkeys(sources))

    @cached_property
    def positions(self) -> dict[ColumnName, range]:
        """For each term, the positions of its columns in ``matrix``."""
        positions = {}
        start = 0
        for term, labels in self.terms.encoding.coder.labels.items():
            positions[term] = range(start, start + len(labels))
            start += len(labels)
        return positions

    @cached_property
    def curved(self) -> dict[ColumnName, list[int]]:
        """For each term that is not linear in its sources, the positions of the curved columns."""
        is_plain = all(
            len(term.factors) == 1 and (term.factors[0].is_column or term.factors[0].is_category)
            for term in self.analysis.formula_or_empty.terms.values()
        )
        if is_plain and not (self.steps or self._derived):
            return {}
        by_sources: dict[tuple[ColumnName, ...], list[ColumnName]] = {}
        for term in self.positions:
            by_sources.setdefault(tuple(self.sources(term)), []).append(term)
        curved: dict[ColumnName, list[int]] = {}
        for sources, terms in by_sources.items():
            positions = [j for term in terms for j in self.positions[term]]
            is_curved = are_new(self.matrix[positions], self._linear_predictors(sources))
            nonlinear = set(np.compress(is_curved, positions).tolist())
            curved |= {term: sorted(nonlinear.intersection(self.positions[term])) for term in terms}
        return {term: positions for term, positions in curved.items() if positions}

    def _linear_predictors(self, names: Collection[ColumnName]) -> list[Array]:
        """Return columns as a linear imputation model has them: numbers, and dummies."""
        X = self.analysis.X
        columns = {name: X.column(name) for name in names if is_usable(X.column(name))}
        for name in set(self.analysis.formula_or_empty.categorical) & set(columns):
            columns[name] = columns[name].categorical()
        table: ImputedData = replace(X, variables=columns)
        with holding_warnings():
            coded = Coder.of_columns(table, reference=True).columns(table)
            return [column.values for column in coded]

    def described(self) -> dict[ColumnName, Curve]:
        """Return the sources of each curved term: one for a curve, several for an interaction."""
        return {term: frozenset(self.sources(term)) for term in self.curved}


def bends(before: ImputedData, after: ImputedData) -> bool:
    """True if a transformer's output, ``after``, is not linear in the imputed values of its input.

    A linear step maps the differences between two imputations linearly too.
    """
    rows = np.unique(np.concatenate([variable.rows for variable in before.variables.values()]))
    if not len(rows):
        return False
    output_differences = _differences(after, rows)
    return bool(are_new(np.nan_to_num(output_differences), list(_differences(before, rows))).any())


def _differences(X: ImputedData, rows: Array) -> Array:
    """Return the second imputation less the first, for each coded column that varies."""
    varying = {
        name: variable
        for name, variable in X.variables.items()
        if len(variable.rows) and is_usable(variable)
    }
    X = X.replace(variables=varying)
    with holding_warnings():
        columns = Coder.of_columns(X, reference=True).columns(X)
        differences = [column.encoded(1)[rows] - column.values[rows] for column in columns]
    return np.reshape(differences, (-1, len(rows)))


def are_new(columns: Array, known: list[Array]) -> Array:
    """Return a mask of the columns that are not linear functions of the known ones.

    ``columns`` has shape (columns, rows). Residuals below 1e-7 of a column's SD count as rounding.
    """
    centred = [column - column.mean() for column in known]
    standardised = [column / (column.std() or 1) for column in centred]
    basis = np.transpose([np.ones(columns.shape[1]), *standardised])
    residuals = columns.T - basis @ np.linalg.lstsq(basis, columns.T, rcond=None)[0]
    varies = np.ptp(columns, axis=1) > 0
    return varies & (residuals.std(axis=0) > 1e-7 * columns.std(axis=1))

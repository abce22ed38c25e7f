"""What an analysis asks of an imputation model, beyond a linear model of each column."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import objection_to, read_family, specify, split_pipeline
from sksmi._data.copies import Copies
from sksmi._data.kinds import is_usable
from sksmi._data.origin import Curve
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._limits import MAX_PREDICTORS
from sksmi._regression.encoding import Terms
from sksmi._typing import Array, ColumnName
from sksmi._warnings import holding_warnings

_ROUNDING = 1e-7
_MOST_COEFFICIENTS = 250
_ROWS_PER_COEFFICIENT = 5
"""A model that has more coefficients than this, or fewer rows for each, is not imputed under."""


def family_of(analysis: Analysis) -> str | None:
    """Name the kind of model, unless a linear model of a column on y suits it."""
    if analysis.event is not None:
        return "Cox"
    model = split_pipeline(analysis.estimator)[1]
    if (family := read_family(model)) is not None:
        if has_two_values(analysis.y):
            return None
        return "log-link" if family.log_link else "Tweedie" if family.power else None
    specification = specify(model)
    return specification.kind if specification else None


def has_two_values(y: Variable | None) -> bool:
    """Such a y is imputed under a logistic model, whatever link its analysis has.

    A log or an identity link may estimate a ratio or a difference of risks well, and yet be no
    distribution for y.
    """
    return y is not None and len(y.used_levels) == 2


def can_bias(holes: Array | int, rows: int) -> Array | bool:
    """A bias grows with the share of holes, and a standard error falls as 1 / √n."""
    return holes**2 > rows


def is_too_wide(coefficients: int, rows: int) -> bool:
    return coefficients > min(_MOST_COEFFICIENTS, rows / _ROWS_PER_COEFFICIENT)


class Curves:
    """The columns of a model that a linear model of their sources would not have.

    The analysis must be complete. ``derived`` gives the sources of columns that are computed.
    Those that read ``across`` rows, as a cluster's mean does, are no curves of a row's own cells.
    """

    def __init__(
        self,
        analysis: Analysis,
        derived: Mapping[ColumnName, Collection[ColumnName]] | None = None,
        across: Collection[ColumnName] = (),
    ) -> None:
        self.analysis = analysis
        self._derived = {name: own for name, own in (derived or {}).items() if name not in across}
        steps = split_pipeline(analysis.estimator)[0]
        # Only a model that has a table is worth the cost of running its pipeline at every step.
        self.steps = None if steps is None or objection_to(analysis.estimator) else clone(steps)

    @cached_property
    def terms(self) -> Terms:
        with holding_warnings():  # the model itself raises them
            return Terms(self.analysis, self.steps, reference=True, most=MAX_PREDICTORS)

    @cached_property
    def matrix(self) -> Array:
        columns = [v.values for v in self.terms.encoding.coder.columns(self.terms.X)]
        return np.reshape(columns, (len(columns), len(self.analysis.X)))

    def sources(self, term: ColumnName) -> list[ColumnName]:
        """Return the columns from which a term of the last coder is built, derived ones aside."""
        own = self.analysis.model_columns if self.steps else self.terms.encoding.coder.sources[term]
        return list(dict.fromkeys(s for name in own for s in self._derived.get(name, [name])))

    @cached_property
    def positions(self) -> dict[ColumnName, range]:
        """For each term of the last coder, its rows of ``matrix``."""
        found, start = {}, 0
        for term, labels in self.terms.encoding.coder.labels.items():
            found[term], start = range(start, start + len(labels)), start + len(labels)
        return found

    @cached_property
    def curved(self) -> dict[ColumnName, list[int]]:
        """The terms that are no linear functions of their sources, and those of their columns."""
        formula = self.analysis.formula
        is_plain = formula is None or all(
            len(term.factors) == 1 and (term.factors[0].is_column or term.factors[0].is_category)
            for term in formula.terms.values()
        )
        if is_plain and not (self.steps or self._derived):
            return {}
        by_sources: dict[tuple[ColumnName, ...], list[ColumnName]] = {}
        for term in self.positions:
            by_sources.setdefault(tuple(self.sources(term)), []).append(term)
        found: dict[ColumnName, list[int]] = {}
        for sources, terms in by_sources.items():
            rows = [j for term in terms for j in self.positions[term]]
            new = set(np.compress(are_new(self.matrix[rows], self._linear(sources)), rows).tolist())
            found |= {term: [j for j in self.positions[term] if j in new] for term in terms}
        return {term: rows for term, rows in found.items() if rows}

    def _linear(self, names: Collection[ColumnName]) -> list[Array]:
        """Return columns as a linear imputation model has them."""
        X, formula = self.analysis.X, self.analysis.formula
        columns = {name: X.column(name) for name in names if is_usable(X.column(name))}
        for name in set(formula.categorical if formula else ()) & set(columns):
            columns[name] = columns[name].categorical()
        table: Copies = replace(X, variables=columns)
        with holding_warnings():
            return [v.values for v in Coder.of_columns(table, reference=True).columns(table)]

    def described(self) -> dict[ColumnName, Curve]:
        """Say of each curved term which columns it bends or joins."""
        return {term: frozenset(self.sources(term)) for term in self.curved}


def bends(before: Copies, after: Copies) -> bool:
    """Tell whether columns that a transformer made are no linear functions of the imputed cells."""

    def changes(X: Copies) -> Array:
        X = X.replace(
            variables={n: v for n, v in X.variables.items() if len(v.rows) and is_usable(v)}
        )
        with holding_warnings():
            columns = Coder.of_columns(X, reference=True).columns(X)
            return np.reshape(
                [v.encoded(1)[rows] - v.values[rows] for v in columns], (-1, len(rows))
            )

    rows = np.unique(np.concatenate([v.rows for v in before.variables.values()]))
    if not len(rows) or not len(made := changes(after)):
        return False
    return bool(are_new(np.nan_to_num(made), list(changes(before))).any())


def are_new(columns: Array, known: list[Array]) -> Array:
    """Tell which columns are no linear functions of the known ones."""
    centred = [own - own.mean() for own in known]
    basis = np.transpose([np.ones(columns.shape[1]), *(c / (c.std() or 1) for c in centred)])
    residuals = columns.T - basis @ np.linalg.lstsq(basis, columns.T, rcond=None)[0]
    return (np.ptp(columns, axis=1) > 0) & (residuals.std(axis=0) > _ROUNDING * columns.std(axis=1))

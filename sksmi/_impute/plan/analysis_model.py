"""The analysis model in the imputer's terms: its likelihood, and its columns for any draws."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.response import Response
from sksmi._data.imputed_data import Carried, ImputedData
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import Variable, joint_codes
from sksmi._impute.demands import are_new
from sksmi._impute.encode.coding import Coding, LabelCoding
from sksmi._impute.encode.groups import ROWS_PER_STRATUM
from sksmi._impute.encode.one_hot import OneHotCoding
from sksmi._impute.encode.problem import Problem
from sksmi._typing import Array, ColumnName

_ACROSS_ROWS = (
    "A derived column of the model reads other rows, so its sources cannot be imputed under the "
    "model. Write the term in the formula if you can."
)
_SOURCE_OF_Y = (
    "A column from which y is derived cannot be imputed compatibly with the analysis model. Model "
    "the column that was measured instead."
)


class AnalysisModel:
    """The likelihood and the design of the model that will be fitted to the imputations.

    A column of the table is known by its row in the imputer's matrix. A *move* maps such columns
    to candidate values for some rows, of shape (candidates, rows).

    Attributes
    ----------
    y : ndarray of shape (rows,)
        The outcome as the likelihood takes it, with arbitrary values where it is missing.
    y_of_level : ndarray or None
        If the imputer codes y as a category, the likelihood's value for each of its levels.
    covariates : set of int
        The columns from which the terms are built. ``incomplete`` lists those with missing values.
    outcome : set of int
        The columns that reveal y: y itself, an event, and those from which y is derived.
    auxiliaries : list of int
        The columns that help to impute, but are not in the model.
    coupled_columns : dict
        The columns that the model cannot weigh one row at a time, each with the reason.
    design : ndarray of shape (1 + model columns, rows)
        Standardised, with an intercept first. It is right only in the complete rows.
    curved : list of int
        The design's columns that are not linear in the table's.
    course : ndarray of shape (effects, rows)
        The effects of time that the analysis lacks. A covariate would otherwise take them on.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.choice.model is not None
        curves, response = problem.choice.model
        analysis = curves.analysis
        book = problem.codebook
        table = problem.table
        self._curves = curves
        self._book = book
        self._table = table
        extras = range(len(book.codings), len(table.codings))  # such as y and the weights
        column_of = {table.codings[j].name: j for j in extras} | book.row

        self.likelihood = response.likelihood
        self.has_log_link = self.likelihood.ratio is not None
        self.y = response.columns[0].values.astype(float)
        self.y_column = column_of[problem.inputs.y_name]
        self.y_is_incomplete = table.missing_mask[self.y_column].any()
        self.y_of_level = _y_of_level(table.codings[self.y_column], response)
        self.can_draw_y = (
            self.y_of_level is not None
            or self.likelihood.outcome_distribution(weights=None).draws_amounts
        )

        n_rows = len(self.y)
        self.offset = analysis.offset.values if analysis.offset else np.zeros(n_rows)
        self.strata = joint_codes(analysis.columns_for(Role.STRATA).values(), n_rows)
        self.has_small_strata = n_rows < ROWS_PER_STRATUM * (self.strata.max() + 1)
        weight = problem.inputs.analysis.sample_weight
        self.weights = weight.values if weight and Role.WEIGHT in column_of else None
        self.weight_column = column_of.get(Role.WEIGHT)

        self._assign_columns(column_of, problem.inputs.y_name)
        self._standardise_design()
        self.course = np.empty((0, n_rows))
        if problem.time:
            course = problem.time.course
            self.course = course[are_new(course, list(self.design[1:]))]

        # A pipeline's steps need a whole table. So does a derived column that the formula takes
        # as a category, since the levels that it may have are not known beforehand.
        categorical = analysis.formula.categorical if analysis.formula else ()
        self._needs_table = curves.steps is not None or any(
            column_of.get(name) in self._derived for name in categorical
        )
        if not self._needs_table:
            self._prepare_coder_inputs(analysis)

    def _assign_columns(self, column_of: Mapping[ColumnName, int], y_name: ColumnName) -> None:
        """Sort the table's columns into covariates, the outcome and auxiliary variables."""
        book = self._book
        curves = self._curves
        analysis = curves.analysis
        columns_of_term = {
            term: {column_of[name] for name in curves.sources(term) if name in column_of}
            for term in curves.positions
        }
        named = {column_of[name] for name in analysis.model_columns if name in book.row}
        self.covariates: set[int] = set().union(*columns_of_term.values()) | named
        self.incomplete = [j for j in sorted(self.covariates) if self._table.missing_mask[j].any()]
        self._terms_of_column = {
            j: [term for term, columns in columns_of_term.items() if j in columns]
            for j in self.incomplete
        }
        self._derived = {k: book.sources[k] for k in self.incomplete if k in book.sources}
        self.outcome = {column_of[name] for name in (y_name, Carried.EVENT) if name in column_of}
        self.outcome |= book.sources.get(self.y_column, set()) - self.covariates
        strata = {column_of.get(name) for name in analysis.roles.get(Role.STRATA, ())}
        not_auxiliary = {*self.covariates, *self.outcome, *book.sources, *strata}
        self.auxiliaries = [j for j in range(len(book.codings)) if j not in not_auxiliary]
        if self.weight_column is not None:
            self.auxiliaries.append(self.weight_column)
        self.coupled_columns = self._find_coupled_columns()

    def _standardise_design(self) -> None:
        """Build the design. A constant column gets an infinite scale, and so is always zero."""
        curves = self._curves
        self.names = ["Intercept", *curves.terms.encoding.coder.names]
        self.curved = [1 + j for positions in curves.curved.values() for j in positions]
        self.centre = np.append(0, curves.matrix.mean(axis=1))
        self._scale = np.append(1, curves.matrix.std(axis=1))
        self._scale[self._scale <= 1e-14 * np.abs(self.centre)] = np.inf
        with_intercept = np.vstack([np.ones(len(self.y)), curves.matrix])
        self.design = (with_intercept - self.centre[:, None]) / self._scale[:, None]

    def _find_coupled_columns(self) -> dict[int, str]:
        """Return the covariates that y is derived from, and the sources of terms across rows."""
        book = self._book
        sources_of_y = book.sources.get(self.y_column, frozenset())
        reasons = dict.fromkeys(sources_of_y & self.covariates, _SOURCE_OF_Y)
        across_rows = {book.row[name] for name in book.across_rows}
        for k in self.covariates & across_rows:
            reasons |= dict.fromkeys(book.sources[k], _ACROSS_ROWS)
        return reasons

    def as_y(self, values: Array) -> Array:
        """Convert values of y's column, which may be codes, to those that the likelihood takes."""
        if self.y_of_level is None:
            return values
        return self.y_of_level[values.astype(int)].astype(float)

    def y_in(self, matrix: Array) -> Array:
        """Return the outcome of a completed matrix, as the likelihood takes it."""
        return self.as_y(matrix[self.y_column]) if self.y_is_incomplete else self.y

    def changed_by(self, columns: Iterable[int]) -> Array:
        """Return the design's columns that depend on some of the table's incomplete columns."""
        positions = self._curves.positions
        terms = self._terms_using(columns)
        return np.array([1 + i for term in terms for i in positions[term]], int)

    def _terms_using(self, columns: Iterable[int]) -> list[ColumnName]:
        """Return the terms that are built from any of some columns, in the design's order."""
        wanted = {term for j in columns for term in self._terms_of_column.get(j, ())}
        return [term for term in self._curves.positions if term in wanted]

    def _prepare_coder_inputs(self, analysis: Analysis) -> None:
        """Store each source column as the design's coder takes it, so that draws need no table.

        For an incomplete category, also store the coder's value for each of the imputer's codes.
        """
        coder = self._curves.terms.encoding.coder
        book = self._book
        names = dict.fromkeys(name for sources in coder.sources.values() for name in sources)
        self._coder_inputs = {name: coder.cells(name, analysis.X.column(name)) for name in names}
        self._input_of_code: dict[ColumnName, Array] = {}
        for name in (name for name in names if book.row.get(name) in self.incomplete):
            coding = book.codings[book.row[name]]
            codes = np.arange(coding.n_levels)
            if isinstance(coding, OneHotCoding):
                member = coding.columns.index(book.names.index(name))
                coding = coding.members[member]
                codes = (codes == member).astype(int)
            if isinstance(coding, LabelCoding):
                row_codes = analysis.X.column(name).categorical().values
                _, first_row_of_level = np.unique(row_codes, return_index=True)
                self._input_of_code[name] = self._coder_inputs[name][first_row_of_level][codes]

    def with_derived(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> Mapping[int, Array]:
        """Return some moves, and those of the model's derived columns that follow from them."""
        following = [k for k, sources in self._derived.items() if not sources.isdisjoint(moves)]
        if self._needs_table or not following:
            return moves
        shape = next(iter(moves.values())).shape
        codings = self._table.codings
        _, variables = self._as_table(matrix, moves, rows)
        derived = {k: codings[k].encode(variables, quiet=True).reshape(shape) for k in following}
        return {**moves, **derived}

    def _as_table(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> tuple[ImputedData, list[Variable]]:
        """Return a table with a row for each candidate of each row, for a function or pipeline."""
        n_candidates = len(next(iter(moves.values())))
        repeated_rows = np.tile(rows, n_candidates)
        values = matrix.take(repeated_rows, axis=1)
        values[list(moves)] = [candidates.ravel() for candidates in moves.values()]
        return self._table.take(repeated_rows, redrawn=moves).with_derived(values)

    def columns(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> tuple[Array, Array]:
        """Return which of the design's columns the moves change, and their standardised values.

        The values have shape (changed columns, candidates, rows).
        """
        shape = next(iter(moves.values())).shape
        terms = self._terms_using(moves)
        changed = self.changed_by(moves)
        if not terms:
            return changed, np.empty((0, *shape))
        encoding = self._curves.terms.encoding
        if self._needs_table:
            candidates, _ = self._as_table(matrix, moves, rows)
            X = self._curves.analysis.X.take(np.tile(rows, shape[0])).updated(candidates.variables)
            values = np.array([column.values for column in encoding.columns(X)])[changed - 1]
        else:
            names = {name for term in terms for name in encoding.coder.sources[term]}
            inputs = {
                name: self._coder_input(name, matrix, moves, rows, shape[0]) for name in names
            }
            values = encoding.coder.evaluate(inputs, terms)
        values -= self.centre[changed, None]
        values /= self._scale[changed, None]
        return changed, values.reshape(len(changed), *shape)

    def _coder_input(
        self,
        name: ColumnName,
        matrix: Array,
        moves: Mapping[int, Array],
        rows: Array,
        n_candidates: int,
    ) -> Array:
        """Return a source column as the coder takes it, for each candidate of each row."""
        j = self._book.row.get(name)
        if j not in self.incomplete:
            return np.tile(self._coder_inputs[name][rows], n_candidates)
        values = moves[j].ravel() if j in moves else np.tile(matrix[j, rows], n_candidates)
        if name in self._input_of_code:
            return self._input_of_code[name][values.astype(int)]
        return values


def _y_of_level(coding: Coding, response: Response) -> Array | None:
    """Return the likelihood's class, or the number, for each level of y. None if it has none."""
    if not isinstance(coding, LabelCoding):
        return None
    classes = pd.Index(response.classes, tupleize_cols=False)
    return find_levels(coding.levels, classes) if len(classes) else as_numbers(coding.levels)

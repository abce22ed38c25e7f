"""The analysis model in the imputer's terms: its likelihood, and its columns for any draws."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.response import Response
from sksmi._data.copies import Carried, Copies
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import Variable, joint_codes
from sksmi._impute.demands import are_new
from sksmi._impute.encode.coding import LabelCoding
from sksmi._impute.encode.groups import ROWS_PER_STRATUM
from sksmi._impute.encode.one_hot import OneHotCoding
from sksmi._impute.encode.problem import Problem
from sksmi._typing import Array, ColumnName

_ACROSS_ROWS = (
    "A derived column of the model reads other rows, so its sources cannot be imputed under the "
    "model. Write the term in the formula if you can."
)
_SOURCE_OF_Y = (
    "A column from which y is derived cannot be imputed under the model. Model the column that "
    "was measured instead."
)


class AnalysisModel:
    """Columns are rows of the imputer's matrix. ``curves`` has stand-ins in the gaps."""

    def __init__(self, problem: Problem) -> None:
        assert problem.choice.model is not None
        curves, response = problem.choice.model
        inputs, book, table, time = problem.inputs, problem.codebook, problem.table, problem.time
        analysis, self._curves, self._book, self._table = curves.analysis, curves, book, table
        self.likelihood, self.y = response.likelihood, response.columns[0].values.astype(float)
        self.offset = analysis.offset.values if analysis.offset else np.zeros(len(self.y))
        self.strata = joint_codes(analysis.columns_for(Role.STRATA).values(), len(self.y))
        self.has_small_strata = len(self.y) < ROWS_PER_STRATUM * (self.strata.max() + 1)
        row = {table.codings[j].name: j for j in range(len(book.codings), len(table.codings))}
        row |= book.row
        y, weight = inputs.y_name, inputs.analysis.sample_weight
        self.weights = weight.values if weight and Role.WEIGHT in row else None
        self.weight_column = row.get(Role.WEIGHT)
        self._read_outcome(row[y], response)

        of_term = {
            term: {row[name] for name in curves.sources(term) if name in row}
            for term in curves.positions
        }
        used = {row[name] for name in analysis.model_columns if name in book.row}
        self.covariates = set().union(*of_term.values()) | used
        self.incomplete = [j for j in sorted(self.covariates) if table.missing_mask[j].any()]
        self._terms = {j: [term for term in of_term if j in of_term[term]] for j in self.incomplete}
        self.outcome = {row[name] for name in (y, Carried.EVENT) if name in row}
        """The columns that tell y: itself, an event, and those from which it is derived."""
        self.outcome |= book.sources.get(self.y_column, set()) - self.covariates
        strata = {row.get(name) for name in analysis.roles.get(Role.STRATA, ())}
        known = {*self.covariates, *self.outcome, *book.sources, *strata}
        self.auxiliaries = [j for j in range(len(book.codings)) if j not in known]
        self.auxiliaries += [row[Role.WEIGHT]] if Role.WEIGHT in row else []
        self.coupled_columns = self._find_coupled_columns()
        """The columns that the model cannot weigh one row at a time, each with the reason."""
        self.has_log_link = self.likelihood.ratio is not None
        self.can_draw_y = self.y_of_level is not None or self.likelihood.row_law(None).draws_amounts
        self._derived = {k: book.sources[k] for k in self.incomplete if k in book.sources}
        # Labels that a derived number may take are not known beforehand, so those need a table.
        labels = analysis.formula.categorical if analysis.formula else ()
        self._is_general = curves.steps is not None or any(
            row.get(n) in self._derived for n in labels
        )

        self.curved = [1 + j for own in curves.curved.values() for j in own]
        self.names = ["Intercept", *curves.terms.encoding.coder.names]
        self.centre = np.append(0, curves.matrix.mean(axis=1))
        self._scale = np.append(1, curves.matrix.std(axis=1))
        self._scale[self._scale <= 1e-14 * np.abs(self.centre)] = np.inf
        self.design = (
            np.vstack([np.ones(len(self.y)), curves.matrix]).T - self.centre
        ).T / self._scale[:, None]
        """Standardised, with an intercept first. It is right in the rows that have no gaps."""
        course = time.course if time else np.empty((0, len(self.y)))
        self.course = course[are_new(course, list(self.design[1:]))] if time else course
        """The effects of time that the analysis lacks. A covariate would otherwise take them on."""
        if not self._is_general:
            self._learn_cells(analysis)

    def _find_coupled_columns(self) -> dict[int, str]:
        book = self._book
        sources_of_y = book.sources.get(self.y_column, frozenset())
        reasons = dict.fromkeys(sources_of_y & self.covariates, _SOURCE_OF_Y)
        across_rows = {book.row[name] for name in book.across_rows}
        for k in self.covariates & across_rows:
            reasons |= dict.fromkeys(book.sources[k], _ACROSS_ROWS)
        return reasons

    def _read_outcome(self, j: int, response: Response) -> None:
        """Note y's column, and what the likelihood makes of each of its levels."""
        self.y_column, self.y_is_incomplete, self.y_of_level = (
            j,
            self._table.missing_mask[j].any(),
            None,
        )
        if isinstance(coding := self._table.codings[j], LabelCoding):
            classes = pd.Index(response.classes, tupleize_cols=False)
            levels = coding.levels
            self.y_of_level = find_levels(levels, classes) if len(classes) else as_numbers(levels)

    def as_y(self, values: Array) -> Array:
        """Return what the likelihood makes of values of y's column."""
        of_level = self.y_of_level
        return values if of_level is None else of_level[values.astype(int)].astype(float)

    def y_in(self, matrix: Array) -> Array:
        return self.as_y(matrix[self.y_column]) if self.y_is_incomplete else self.y

    def changed_by(self, columns: Iterable[int]) -> Array:
        """Return the design's columns that depend on some of the table's."""
        positions = self._curves.positions
        return np.array([1 + i for term in self._using(columns) for i in positions[term]], int)

    def _using(self, columns: Iterable[int]) -> list[ColumnName]:
        wanted = {term for j in columns for term in self._terms.get(j, ())}
        return [term for term in self._curves.positions if term in wanted]

    def _learn_cells(self, analysis: Analysis) -> None:
        coder, book = self._curves.terms.encoding.coder, self._book
        names = dict.fromkeys(name for own in coder.sources.values() for name in own)
        self._fixed = {name: coder.cells(name, analysis.X.column(name)) for name in names}
        self._of_level: dict[ColumnName, Array] = {}
        for name in (name for name in names if book.row.get(name) in self.incomplete):
            coding = book.codings[book.row[name]]
            codes = np.arange(coding.n_levels)
            if isinstance(coding, OneHotCoding):
                member = coding.columns.index(book.names.index(name))
                coding, codes = coding.members[member], 1 * (codes == member)
            if isinstance(coding, LabelCoding):
                own = analysis.X.column(name)
                rows = np.unique(own.categorical().values, return_index=True)[1]
                self._of_level[name] = self._fixed[name][rows][codes]

    def with_derived(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> Mapping[int, Array]:
        """Return some moves, and those of the model's derived columns that follow from them."""
        following = [k for k, sources in self._derived.items() if not sources.isdisjoint(moves)]
        if self._is_general or not following:
            return moves
        shape, codings = next(iter(moves.values())).shape, self._table.codings
        variables = self._as_table(matrix, moves, rows)[1]
        return {**moves} | {
            k: codings[k].encode(variables, quiet=True).reshape(shape) for k in following
        }

    def _as_table(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> tuple[Copies, list[Variable]]:
        """A user's function or a pipeline needs the candidates as rows of a table."""
        every = np.tile(rows, len(next(iter(moves.values()))))
        values = matrix.take(every, axis=1)
        values[list(moves)] = [own.ravel() for own in moves.values()]
        return self._table.take(every, redrawn=moves).with_derived(values)

    def columns(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> tuple[Array, Array]:
        """Return which of the design's columns the moves change, and their values.

        A move holds candidates for some rows of a column, with shape (candidates, rows). The
        result has shape (columns, candidates, rows).
        """
        curves, shape = self._curves, next(iter(moves.values())).shape
        terms, which = self._using(moves), self.changed_by(moves)
        if not terms:
            return which, np.empty((0, *shape))

        def values(j: int) -> Array:
            return moves[j].ravel() if j in moves else np.tile(matrix[j, rows], shape[0])

        if self._is_general:
            X = curves.analysis.X.take(np.tile(rows, shape[0]))
            X = X.updated(self._as_table(matrix, moves, rows)[0].variables)
            found = np.array([own.values for own in curves.terms.encoding.columns(X)])[which - 1]
        else:
            coder, cells = curves.terms.encoding.coder, {}
            for name in {name for term in terms for name in coder.sources[term]}:
                if (j := self._book.row.get(name)) not in self.incomplete:
                    cells[name] = np.tile(self._fixed[name][rows], shape[0])
                elif name in self._of_level:
                    cells[name] = self._of_level[name][values(j).astype(int)]
                else:
                    cells[name] = values(j)
            found = coder.evaluate(cells, terms)
        found -= self.centre[which, None]
        found /= self._scale[which, None]
        return which, found.reshape(len(which), *shape)

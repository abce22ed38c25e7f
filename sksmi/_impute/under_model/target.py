"""The analysis model in the imputer's terms: its likelihood, and its columns for any draws."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.estimators import read_family, specify, split_pipeline
from sksmi._analysis.response import Response, read_amounts, read_classes
from sksmi._data.copies import Carried
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import as_numbers, find_levels
from sksmi._data.variable import joint_codes
from sksmi._glm.cox import Cox
from sksmi._glm.families import LINEAR
from sksmi._glm.risk_sets import RiskSets
from sksmi._impute.codebook import Codebook
from sksmi._impute.coding import LabelCoding
from sksmi._impute.demands import Curves
from sksmi._impute.one_hot import OneHotCoding
from sksmi._impute.plan import ROWS_PER_STRATUM, has_class_labels
from sksmi._impute.state import Incomplete
from sksmi._typing import Array, ColumnName
from sksmi._warnings import holding_warnings


def read_response(analysis: Analysis) -> Response:
    """Return the model of y, whatever its penalty; or, if there is none, the plainest one."""
    y, model = analysis.vectors["y"], split_pipeline(analysis.estimator)[1]
    if analysis.event is not None:
        strata = joint_codes(analysis.columns_for(Role.STRATA).values(), len(analysis.X))
        sets = RiskSets(y.values, analysis.event.values, strata, efron=False)
        return Response(Cox([sets]), [analysis.event])
    with holding_warnings():  # the model itself raises them
        if specification := specify(model):
            return specification.read_response(analysis)
        is_number = kind_of(y) is Kind.NUMBER and len(y.used_levels) > 2
        has_classes = has_class_labels(analysis) or not (is_number or read_family(model))
        return read_classes(analysis) if has_classes else read_amounts(LINEAR, analysis)


class Target:
    """Columns are rows of the imputer's matrix. ``curves`` has stand-ins in the gaps."""

    def __init__(
        self, curves: Curves, response: Response, book: Codebook, table: Incomplete
    ) -> None:
        analysis, self._curves, self._book, self._table = curves.analysis, curves, book, table
        self.likelihood, self.y = response.likelihood, response.columns[0].values.astype(float)
        self.offset = analysis.offset.values if analysis.offset else np.zeros(len(self.y))
        extras = {table.codings[j].name: j for j in range(len(book.codings), len(table.codings))}
        self.outcome = [extras[name] for name in (Carried.Y, Carried.EVENT) if name in extras]
        self.weights = table.matrix[extras[Role.WEIGHT]] if Role.WEIGHT in extras else None
        self._read_outcome(table, response)
        strata = joint_codes(analysis.columns_for(Role.STRATA).values(), len(self.y))
        self.has_small_strata = len(strata) < ROWS_PER_STRATUM * (strata.max() + 1)
        self.clustering = table.clustering
        """None if the clusters are a Cox model's strata, whose baselines take up their effects."""
        if self.clustering and np.array_equal(self.clustering.codes, strata):
            self.clustering = None

        of_term = {
            term: {book.row[name] for name in curves.sources(term) if name in book.row}
            for term in curves.positions
        }
        used = {book.row[name] for name in analysis.model_columns if name in book.row}
        self.covariates = set().union(*of_term.values()) | used
        self.drawn = [j for j in sorted(self.covariates - set(book.sources)) if table.gaps[j].any()]
        self.helpers = [
            j for j in range(len(book.codings)) if j not in self.covariates | set(book.sources)
        ]
        self.helpers += [j for name, j in extras.items() if name is Role.WEIGHT]
        self._terms = {j: [term for term in of_term if j in of_term[term]] for j in self.drawn}
        self._is_general = curves.steps is not None or any(
            table.gaps[j].any() for j in used & set(book.sources)
        )

        self.curved = [1 + j for own in curves.curved.values() for j in own]
        self.centre = np.append(0, curves.matrix.mean(axis=1))
        self._scale = np.append(1, curves.matrix.std(axis=1))
        self._scale[self._scale <= 1e-14 * np.abs(self.centre)] = np.inf
        self.design = (
            np.vstack([np.ones(len(self.y)), curves.matrix]).T - self.centre
        ).T / self._scale[:, None]
        """Standardised, with an intercept first. It is right in the rows that have no gaps."""
        if not self._is_general:
            self._learn_cells(analysis)

    def _read_outcome(self, table: Incomplete, response: Response) -> None:
        """Find a y that has gaps, and what the likelihood makes of each of its levels."""
        j = self.outcome[0]
        self.missing_y, self.y_of_level = (j if table.gaps[j].any() else None), None
        if isinstance(coding := table.codings[j], LabelCoding):
            classes = pd.Index(response.classes, tupleize_cols=False)
            levels = coding.levels
            self.y_of_level = find_levels(levels, classes) if len(classes) else as_numbers(levels)

    def _learn_cells(self, analysis: Analysis) -> None:
        coder, book = self._curves.terms.encoding.coder, self._book
        names = dict.fromkeys(name for own in coder.sources.values() for name in own)
        self._fixed = {name: coder.cells(name, analysis.X.column(name)) for name in names}
        self._of_level: dict[ColumnName, Array] = {}
        for name in (name for name in names if book.row.get(name) in self.drawn):
            coding = book.codings[book.row[name]]
            codes = np.arange(coding.n_levels)
            if isinstance(coding, OneHotCoding):
                member = coding.columns.index(book.names.index(name))
                coding, codes = coding.members[member], 1 * (codes == member)
            if isinstance(coding, LabelCoding):
                own = analysis.X.column(name)
                rows = np.unique(own.categorical().values, return_index=True)[1]
                self._of_level[name] = self._fixed[name][rows][codes]

    def columns(
        self, matrix: Array, moves: Mapping[int, Array], rows: Array
    ) -> tuple[Array, Array]:
        """Return which of the design's columns the moves change, and their values.

        A move holds candidates for some rows of a column, with shape (candidates, rows). The
        result has shape (columns, candidates, rows).
        """
        curves, shape = self._curves, next(iter(moves.values())).shape
        terms = [t for t in curves.positions if any(t in self._terms[j] for j in moves)]
        which = np.array([1 + i for term in terms for i in curves.positions[term]], dtype=int)

        def values(j: int) -> Array:
            return moves[j].ravel() if j in moves else np.tile(matrix[j, rows], shape[0])

        if self._is_general:
            found = self._through_a_table(values, np.tile(rows, shape[0]))[which - 1]
        else:
            coder, cells = curves.terms.encoding.coder, {}
            for name in {name for term in terms for name in coder.sources[term]}:
                if (j := self._book.row.get(name)) not in self.drawn:
                    cells[name] = np.tile(self._fixed[name][rows], shape[0])
                elif name in self._of_level:
                    cells[name] = self._of_level[name][values(j).astype(int)]
                else:
                    cells[name] = values(j)
            found = coder.evaluate(cells, terms)
        found = (found - self.centre[which, None]) / self._scale[which, None]
        return which, found.reshape(len(which), *shape)

    def _through_a_table(self, values: Callable[[int], Array], rows: Array) -> Array:
        """A user's function or a pipeline needs the candidates as rows of a table."""
        table, curves = self._table.take(rows), self._curves
        gapped = [j for j in range(len(self._book.codings)) if j not in self._book.sources]
        draws = {j: values(j)[None, table.gaps[j]] for j in gapped if table.gaps[j].any()}
        X = curves.analysis.X.take(rows).updated(table.completed(draws, 1)[0].variables)
        return np.array([column.values for column in curves.terms.encoding.columns(X)])

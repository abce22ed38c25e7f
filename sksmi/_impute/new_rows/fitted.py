"""What a fitted imputer keeps for new rows and for its displays."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sksmi._data.imputed_data import ImputedData
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable
from sksmi._impute.encode.codebook import blank
from sksmi._impute.encode.coding import Coding, LabelCoding
from sksmi._impute.encode.one_hot import OneHotCoding
from sksmi._impute.indicators import indicator_columns
from sksmi._impute.new_rows.conditional_means import ConditionalMeans, even_shares
from sksmi._impute.new_rows.serving import Server
from sksmi._impute.plan.layout import lay_out
from sksmi._impute.run import Run
from sksmi._impute.summary import method_of, rows_by_name, summarise
from sksmi._parallel import one_blas_thread
from sksmi._typing import Array, ColumnName

_IMPUTATIONS_FOR_MEANS = 3
"""The compact model is learnt from this many imputations. More would hardly change it."""
_QUANTILES = 100
"""Without the training rows, the display of imputed values is drawn from this many quantiles."""


class Distributions(NamedTuple):
    """A training column's values; for a category, as codes into its ``levels``."""

    observed: Array
    imputed: Array
    """Shape (imputations, missing values)."""
    levels: list[Hashable] | None


class Fitted:
    """Keeps the training features and their imputations, but not y; or, once compact, neither."""

    def __init__(self, run: Run) -> None:
        problem = run.problem
        book = problem.codebook
        analysis = problem.inputs.analysis
        self.book = book
        self.indicators = problem.indicators
        self.n_training_rows = len(analysis.X)
        self.methods = {name: method_of(run.plan, book.row[name]) for name in book.names}
        self.summary = summarise(problem, run.plan)
        self.chain_means = _chain_means(run)
        self._n_imputations = len(run.traces)
        self._has_clusters = bool(problem.inputs.levels)
        self._server: Server | None = _make_server(run)
        self._quantiles: dict[ColumnName, Distributions] = {}
        self._outcome = set(analysis.outcome_columns)
        """The columns that reveal y: its own, and those from which it is derived."""
        for name in analysis.outcome_columns:
            self._outcome |= set(book.sources_by_name.get(name, ())) - {*analysis.model_columns}

    def __getstate__(self) -> dict[str, object]:
        """The compact model follows from the training rows, so only one of them is stored."""
        state = dict(vars(self))
        if self._server is not None:
            state.pop("_means", None)
        return state

    @cached_property
    def _means(self) -> ConditionalMeans:
        assert self._server is not None
        imputations = range(min(self._n_imputations, _IMPUTATIONS_FOR_MEANS))
        with one_blas_thread():
            return ConditionalMeans(self.book, map(self._server.completed, imputations))

    def make_compact(self) -> None:
        """Drop all that grows with the training rows. New rows then get conditional means."""
        for name in self.chain_means.keys() & self.methods.keys():
            observed, imputed, levels = self.observed_and_imputed(name)
            self._quantiles[name] = Distributions(
                _quantiles(observed), _quantiles(imputed)[None], levels
            )
        self.book = self._means.book
        self._server = None

    def impute(
        self, X: ImputedData, hidden: Collection[ColumnName] = (), *, smooth: bool = False
    ) -> ImputedData:
        """Complete new rows without reading the outcome, or any ``hidden`` column.

        A column that X lacks is filled like any other, and is not returned. ``smooth`` values are
        for prediction only: they come from the compact model, and are no random draws.
        """
        book = self.book
        absent = set(X.lacking(book.given))
        rows = {book.row[name] for name in (*self._outcome, *hidden, *absent) if name in book.row}
        rows |= {j for j, sources in book.sources.items() if sources & rows}
        unread = {name for name in book.given if book.row[name] in rows}
        completed = self._fill(X, unread, smooth=smooth)
        unread_marked = unread.union(X.lacking(self.indicators))
        indicators = indicator_columns(X, self.indicators, unread_marked)
        columns = {name: v for name, v in completed.variables.items() if name not in unread}
        columns |= {name: v.repeated(completed.m) for name, v in indicators.items()}
        if incomplete := X.incomplete(unread - absent):
            with_all_columns = self._fill(X, absent, smooth=smooth)
            columns |= {name: with_all_columns.variables[name] for name in incomplete}
        origin = Origin(
            row_numbers(len(X)),
            frozenset([*book.names, *indicators]) - unread,
            codes=book.declared_categories,
            has_clusters=self._has_clusters,
            redraw=partial(self.impute, X, smooth=smooth),
        )
        imputed = X.repeated(completed.m).updated(columns)
        return imputed.replace(container=completed.container, origin=origin)

    def _fill(self, X: ImputedData, unread: Collection[ColumnName], *, smooth: bool) -> ImputedData:
        """Return the imputer's own columns of X, completed as if ``unread`` ones were missing."""
        columns = {n: blank(len(X)) if n in unread else X.column(n) for n in self.book.given}
        features = X.replace(variables=columns, carried={})
        m = self._n_imputations
        if self._server is None:
            table = self._means.book.table(features, X)
            return table.completed(self._means.fill(table.matrix), 1)[0]
        if smooth:
            table = self._means.book.table(features, X)
            shares = even_shares(len(table.matrix), m)
            return table.completed(self._means.fill(table.matrix, shares), m)[0]
        table = self.book.table(features, X)
        return table.completed(self._server.draw(table, X), m)[0]

    def observed_and_imputed(self, name: ColumnName) -> Distributions:
        """Return the values of an incomplete training column."""
        if self._server is None:
            return self._quantiles[name]
        j = self.book.row[name]
        coding = self.book.codings[j]
        values = self._server.training[j]
        observed = values[~np.isnan(values)]
        imputed = self._server.imputed[j]
        if isinstance(coding, OneHotCoding):
            level = coding.columns.index(self.book.names.index(name))
            labels = coding.members[level].levels.tolist()
            return Distributions(1 * (observed == level), 1 * (imputed == level), labels)
        levels = coding.levels.tolist() if isinstance(coding, LabelCoding) else None
        return Distributions(observed, imputed, levels)


def _quantiles(values: Array) -> Array:
    count = min(values.size, _QUANTILES)
    places = (np.arange(count) + 0.5) * values.size / max(count, 1)
    return np.sort(values, axis=None)[places.astype(int)].astype(np.float32)


def _make_server(run: Run) -> Server:
    """Keep what imputing new rows needs of a run: the features, without y, and their draws."""
    book = run.problem.codebook
    table = run.problem.table
    n_columns = len(book.codings)
    draws = {j: values for j, values in run.draws.items() if j < n_columns}
    if book.sources:
        variables = table.completed(draws, len(run.traces))[1]
        for j in book.sources:
            draws[j] = _encoded(book.codings[j], variables, table.missing_rows[j])
    levels = [column.level for column in run.plan.layout.columns[:n_columns]]
    clusterings = run.plan.layout.clusterings
    layout = lay_out(book.codings, book.sources, levels, clusterings, run.options.estimator)
    training = table.matrix[:n_columns].copy()
    return Server(layout, training, draws, run.problem.inputs.levels, run.unused_seeds, run.options)


def _encoded(coding: Coding, variables: list[Variable], rows: Array) -> Array:
    """Return what each imputation has in some rows of a column, in the imputer's terms."""
    [position] = coding.columns
    variable = variables[position].take(rows)
    alone = replace(coding, columns=(0,))  # type: ignore[type-var]
    imputations = map(variable.imputation, range(len(variable.draws)))
    return np.array([alone.encode([imputation], quiet=True) for imputation in imputations])


def _chain_means(run: Run) -> dict[ColumnName, Array]:
    """Return each incomplete column's mean imputed value: shape (imputations, rounds)."""
    table = run.problem.table
    names = run.problem.codebook.names
    position_of = {name: position for position, name in enumerate(names)}
    means = {}
    for name, j in rows_by_name(run.problem).items():
        positions = table.codings[j].columns
        position = position_of.get(name, positions[0])
        if j in run.draws and table.variables[position].has_missing:
            of_coding = np.array([trace.means[j] for trace in run.traces])
            means[name] = of_coding[:, :, positions.index(position)]
    return means

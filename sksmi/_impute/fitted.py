"""What a fitted imputer keeps for new rows and for its displays."""

from collections.abc import Collection, Hashable
from dataclasses import replace
from functools import partial

import numpy as np

from sksmi._data.copies import Copies
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable
from sksmi._impute.indicators import indicator_columns
from sksmi._impute.options import Options
from sksmi._impute.plan.codebook import blank
from sksmi._impute.plan.coding import Coding, LabelCoding
from sksmi._impute.plan.one_hot import OneHotCoding
from sksmi._impute.plan.scheme import lay_out
from sksmi._impute.plan.summary import method_of, rows_by_name, summarise
from sksmi._impute.run import Run
from sksmi._impute.serving import Server
from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_FEW_ROWS = 30
"""So few new rows cannot stand for the table in a function that reads them all."""


class Fitted:
    """It keeps the training features and their imputations, but not y."""

    def __init__(self, run: Run, options: Options) -> None:
        book, job, inputs, p = run.book, run.job, run.inputs, len(run.book.codings)
        self.book, self.indicators, table, plans = book, run.indicators, job.table, job.scheme.plans
        self._outcome = list(inputs.analysis.outcome_columns)
        if book.derivation is not None:  # what a derived y is made of tells it too
            made_of = (
                book.derivation.sources.get(name, ()) for name in inputs.analysis.outcome_columns
            )
            self._outcome += set().union(*made_of) - set(inputs.analysis.model_columns)
        draws = {j: values for j, values in run.draws.items() if j < p}
        if book.sources:
            variables = table.completed(draws, len(run.traces))[1]
            draws |= {
                j: _encoded(book.codings[j], variables, table.gap_rows[j]) for j in book.sources
            }
        training = table.matrix[:p].copy()
        scheme = lay_out(book.codings, book.sources, training, job.scheme.levels, options)
        scheme = scheme.setting("level", {j: plans[j].level for j in range(p)})
        self.server = Server(scheme, training, draws, inputs.levels, run.spare_seeds, options)
        self.methods = {name: method_of(plans[book.row[name]]) for name in book.names}
        self.summary = summarise(inputs, book, job.scheme, run.time)
        self.chain_means = {
            book.names[column]: np.array([trace.means[j] for trace in run.traces])[:, :, i]
            for j, coding in enumerate(book.codings)
            for i, column in enumerate(coding.columns)
            if j in job.filled and table.variables[column].has_missing
        }
        for name, j in rows_by_name(inputs, book, job.scheme).items():  # those of y
            if j >= p and j in job.filled:
                self.chain_means[name] = np.array([trace.means[j] for trace in run.traces])[:, :, 0]

    def impute(
        self, X: Copies, hidden: Collection[ColumnName] = (), *, smooth: bool = False
    ) -> Copies:
        """Complete new rows without reading the outcome, or any ``hidden`` column.

        A column that X lacks is drawn like any hole, and is not returned. ``smooth`` draws are
        for averaging only: they are continuous in a row's cells, and not independent.
        """
        book, absent = self.book, {name for name in self.book.given if not X.has(name)}
        rows = {book.row[name] for name in (*self._outcome, *hidden, *absent) if name in book.row}
        rows |= {j for j, sources in book.sources.items() if sources & rows}
        unread = {name for name in book.given if book.row[name] in rows}
        across = book.derivation.across_rows if book.derivation else ()
        if across and len(X) < min(_FEW_ROWS, self.server.training.shape[1]):
            message = (
                f"The derived columns {listing(across)} read other rows, and are computed here "
                f"from these {len(X)} alone. Write a centre or a scale as a number in the "
                "function, and pass a cluster's rows together."
            )
            emit([ImputationWarning(message)])
        completed = self._fill(X, unread | absent, smooth=smooth)
        marks = indicator_columns(
            X, self.indicators, unread | {n for n in self.indicators if not X.has(n)}
        )
        columns = {name: v for name, v in completed.variables.items() if name not in unread}
        columns |= {name: v.repeated(completed.m) for name, v in marks.items()}
        if holes := [name for name in unread - absent if X.column(name).has_missing]:
            again = self._fill(X, absent, smooth=smooth)
            columns |= {name: again.variables[name] for name in holes}
        origin = Origin(
            row_numbers(len(X)),
            frozenset([*book.names, *marks]) - unread,
            codes=book.declared_categories,
            has_clusters=bool(self.server.scheme.levels),
            redraw=partial(self.impute, X, smooth=smooth),
        )
        return (
            X.repeated(completed.m)
            .updated(columns)
            .replace(container=completed.container, origin=origin)
        )

    def _fill(self, X: Copies, unread: Collection[ColumnName], *, smooth: bool) -> Copies:
        columns = {n: blank(len(X)) if n in unread else X.column(n) for n in self.book.given}
        table = self.book.table(X.replace(variables=columns, carried={}), X)
        return self.server.impute(table, X, smooth=smooth)

    def observed_and_imputed(self, name: ColumnName) -> tuple[Array, Array, list[Hashable] | None]:
        """Return a training column's values, as codes if it has the levels that come third."""
        j = self.book.row[name]
        coding, values = self.book.codings[j], self.server.training[j]
        observed, imputed = values[~np.isnan(values)], self.server.imputed[j]
        if isinstance(coding, OneHotCoding):
            level = coding.columns.index(self.book.names.index(name))
            labels = coding.members[level].levels.tolist()
            return 1 * (observed == level), 1 * (imputed == level), labels
        return (
            observed,
            imputed,
            coding.levels.tolist() if isinstance(coding, LabelCoding) else None,
        )


def _encoded(coding: Coding, variables: list[Variable], rows: Array) -> Array:
    """Return what each copy has in some rows of a column, in the imputer's terms."""
    [position] = coding.columns
    part = variables[position].take(rows)
    alone = replace(coding, columns=(0,))  # type: ignore[type-var]
    return np.array(
        [alone.encode([part.imputation(i)], quiet=True) for i in range(len(part.draws))]
    )

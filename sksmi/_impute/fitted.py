"""One run of the imputer on an analysis, and what it keeps for new rows and for its displays."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._data.origin import Origin, row_numbers
from sksmi._data.variable import Variable
from sksmi._impute.chain import Chains, Trace, drifts, unmixed, untie
from sksmi._impute.choice import choose
from sksmi._impute.codebook import Codebook, blank
from sksmi._impute.coding import Coding, LabelCoding
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._impute.one_hot import OneHotCoding
from sksmi._impute.options import Options
from sksmi._impute.plan import INDICATOR, Plan
from sksmi._impute.scheme import Scheme, by_missingness
from sksmi._impute.screening import doubts_about_features
from sksmi._impute.serving import Server
from sksmi._impute.serving_clusters import KnownClusters
from sksmi._impute.state import Incomplete
from sksmi._impute.summary import summarise
from sksmi._impute.under_model.setup import Setup
from sksmi._impute.under_model.target import Target
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import draw_seeds, listing
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

UNDER_MODEL = "model"
_DRIFTS = ImputationWarning(
    "The model's coefficients still drift at the end of the chains, so they may be biased. Raise "
    "the imputer's max_iter."
)


def run(analysis: Analysis, options: Options) -> tuple[Analysis, "Fitted"]:
    """Return the analysis on completed copies, and the fitted imputer."""
    m, spared = options.n_imputations, options.spared(analysis.X)
    indicators = choose_indicators(analysis, options)
    analysis = replace(analysis, X=analysis.X.updated(indicator_columns(analysis.X, indicators)))
    reasons = dict.fromkeys(spared, "passthrough") | dict.fromkeys(indicators.values(), INDICATOR)
    plan = Plan.of(analysis, reasons, options.cluster_in(analysis.X))
    book = Codebook(plan, options)
    features = set(analysis.model_columns) - set(options.derived or ())
    by_name = analysis.formula is not None and not analysis.formula.has_dot
    emit(
        doubts_about_features(
            {n: v for n, v in plan.X.variables.items() if n in features}, by_name=by_name
        )
    )
    choice = choose(plan, book.derivation, may_use_model=options.estimator is None)
    table = book.table(plan.X, plan.extras + choice.extras, plan.clustering)
    check_limit("imputed cells", m * int(table.gaps.sum()), MAX_CELLS, "Lower n_imputations.")
    seeds = draw_seeds(options.random_state, 2 * m + 1)
    drawn = (j for j in np.flatnonzero(table.gaps.any(axis=1)).tolist() if j not in book.sources)
    with one_blas_thread():
        scheme = Scheme(table.codings, options.estimator, book.sources).drawing(
            by_missingness(table.gaps, drawn),
            table.matrix,
            range(len(book.codings), len(table.codings)),
            options.max_predictors,
        )
        scheme = untie(table, scheme, seeds[-1])
        setup = Setup(Target(*choice.model, book, table), table, scheme) if choice.model else None
    scheme, workers = setup.scheme if setup else scheme, Workers(options.n_jobs, options.verbose)
    traces = Chains(table, scheme, options.max_iter, setup).run(seeds[:m], workers)
    emit([_DRIFTS] if setup and drifts(traces) else [])
    _warn_unmixed(
        [table.codings[j].name for j in unmixed(scheme, traces) if j not in table.of_clusters]
    )
    draws = {j: np.array([trace.last[j] for trace in traces]) for j in scheme.order}
    X, variables = table.completed(draws, m)
    draws |= {j: _encoded(table.codings[j], variables, table.gaps[j], m) for j in book.sources}
    completed = plan.completed(
        X,
        variables[len(book.names) :],
        family=choice.family,
        curves=choice.curves,
        is_flexible=options.is_flexible,
        derived=book.derivation.sources if book.derivation else {},
        has_clusters=bool(plan.cluster_columns),
        excuse=choice.excuse,
    )
    fitted = Fitted(book, table, draws, traces, seeds[m:-1], options, plan)
    for j in setup.target.drawn if setup else ():
        fitted.methods |= {book.names[c]: UNDER_MODEL for c in table.codings[j].columns}
    fitted.indicators, fitted.summary = indicators, summarise(plan, table, fitted.methods)
    return completed, fitted


class Fitted:
    """It keeps the training features and their imputations, but not y."""

    indicators: dict[ColumnName, ColumnName]
    summary: pd.DataFrame

    def __init__(
        self,
        book: Codebook,
        table: Incomplete,
        draws: dict[int, Array],
        traces: list[Trace],
        seeds: list[int],
        options: Options,
        plan: Plan,
    ) -> None:
        self.book, self._outcome, p = book, plan.analysis.outcome_columns, len(book.codings)
        own = {j for j in table.of_clusters if j < p and j not in book.sources}
        clusters = (
            KnownClusters(table.clustering, plan.cluster_columns, own) if table.clustering else None
        )
        self.server = Server(
            Scheme(book.codings, options.estimator, book.sources),
            table.matrix[:p].copy(),
            {j: values for j, values in draws.items() if j < p},
            seeds,
            options.max_iter,
            options.max_predictors,
            clusters,
        )
        self.methods = {name: book.codings[book.row[name]].method for name in book.names}
        self.methods |= dict.fromkeys(options.derived or (), "derived")
        self.chain_means = {
            book.names[column]: np.array([trace.means[j] for trace in traces])[:, :, i]
            for j, coding in enumerate(book.codings)
            for i, column in enumerate(coding.columns)
            if j in traces[0].means and table.variables[column].has_missing
        }

    def impute(self, X: Copies, hidden: Collection[ColumnName] = ()) -> Copies:
        """Complete new rows without reading the outcome, or any ``hidden`` column.

        A column that X lacks is drawn like any hole, and is not returned.
        """
        book, absent = self.book, {name for name in self.book.given if not X.has(name)}
        rows = {book.row[name] for name in (*self._outcome, *hidden, *absent) if name in book.row}
        rows |= {j for j, sources in book.sources.items() if sources & rows}
        unread = {name for name in book.given if book.row[name] in rows}
        completed = self._fill(X, unread | absent)
        marks = indicator_columns(
            X, self.indicators, unread | {n for n in self.indicators if not X.has(n)}
        )
        columns = {name: v for name, v in completed.variables.items() if name not in unread}
        columns |= {name: v.repeated(completed.m) for name, v in marks.items()}
        if holes := [name for name in unread - absent if X.column(name).has_missing]:
            columns |= {name: self._fill(X, absent).variables[name] for name in holes}
        origin = Origin(
            row_numbers(len(X)),
            frozenset([*book.names, *marks]) - unread,
            has_clusters=self.server.clusters is not None,
            redraw=lambda hidden: self.impute(X, hidden),
        )
        return (
            X.repeated(completed.m)
            .updated(columns)
            .replace(container=completed.container, origin=origin)
        )

    def _fill(self, X: Copies, unread: Collection[ColumnName]) -> Copies:
        columns = {n: blank(len(X)) if n in unread else X.column(n) for n in self.book.given}
        table, clusters = (
            self.book.table(X.replace(variables=columns, carried={})),
            self.server.clusters,
        )
        return self.server.impute(table, clusters.members(X) if clusters else None)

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


def _warn_unmixed(names: list[ColumnName]) -> None:
    if names:
        message = (
            f"The chains have not mixed for {listing(names)}: the imputed cells stay close to "
            "where they started, so p-values may be wrong. Raise max_iter, drop columns that "
            "nearly repeat others, or declare them with derived=."
        )
        emit([ImputationWarning(message)])


def _encoded(coding: Coding, variables: list[Variable], gaps: Array, m: int) -> Array:
    """Return what each copy has in a column's gaps, in the imputer's terms."""
    [position] = coding.columns
    part = variables[position].take(np.flatnonzero(gaps))
    alone = replace(coding, columns=(0,))  # type: ignore[type-var]
    return np.array([alone.encode([part.imputation(i)], quiet=True) for i in range(m)])

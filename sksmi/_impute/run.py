"""One run of the imputer on an analysis: plan, run the chains, and put their draws back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.kinds import holds_dates
from sksmi._impute.chain import Trace
from sksmi._impute.diagnostics import doubts_about_chains
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._impute.iterative import run_chains
from sksmi._impute.job import Job
from sksmi._impute.options import Options
from sksmi._impute.pilots import check_balance, untie
from sksmi._impute.plan.choice import Choice, choose
from sksmi._impute.plan.codebook import Codebook
from sksmi._impute.plan.column import Route, Scheme
from sksmi._impute.plan.exact import doubts_about_relations
from sksmi._impute.plan.follow_up import doubts_about_follow_up
from sksmi._impute.plan.inputs import INDICATOR, PASSTHROUGH, Inputs
from sksmi._impute.plan.routes import excuses, sweeps_for, with_model, with_parts
from sksmi._impute.plan.scheme import drawing, lay_out
from sksmi._impute.plan.screening import doubts_about_features
from sksmi._impute.plan.summary import rows_by_name
from sksmi._impute.plan.target import Target
from sksmi._impute.plan.time import Time, find_time
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import draw_seeds
from sksmi._parallel import Workers, one_blas_thread
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit


@dataclass(frozen=True)
class Run:
    inputs: Inputs
    book: Codebook
    job: Job
    traces: list[Trace]
    time: ColumnName | None
    indicators: dict[ColumnName, ColumnName]
    spare_seeds: list[int]
    """One for each copy, which no chain has used."""
    record: dict[str, Any]
    """What the copies' `Origin` says of the imputation model."""

    @property
    def draws(self) -> dict[int, Array]:
        return {j: np.array([trace.last[j] for trace in self.traces]) for j in self.job.filled}

    def completed(self, instead: Mapping[int, Array] | None = None) -> Analysis:
        """Return the analysis on the completed copies; with other draws for some columns."""
        X, variables = self.job.table.completed(self.draws | dict(instead or {}), len(self.traces))
        return self.inputs.completed(X, variables[len(self.book.names) :], **self.record)


def run(analysis: Analysis, options: Options) -> Run:
    m, derived = options.n_imputations, options.derived or ()
    indicators = choose_indicators(analysis, options)
    spared = dict.fromkeys(options.spared(analysis.X), PASSTHROUGH)
    spared |= dict.fromkeys(indicators.values(), INDICATOR)
    if (declared := options.time_in(analysis.X)) is not None and holds_dates(
        analysis.X.column(declared)
    ):
        spared[declared] = "dates"
    analysis = replace(analysis, X=analysis.X.updated(indicator_columns(analysis.X, indicators)))
    inputs = Inputs.of(analysis, spared, options.clusters_in(analysis.X), derived)
    book, time = Codebook(inputs, options), find_time(inputs, options)
    features = set(analysis.model_columns) - set(derived)
    by_name = analysis.formula is not None and not analysis.formula.has_dot
    used = {name: v for name, v in inputs.X.variables.items() if name in features}
    emit([*doubts_about_features(used, by_name=by_name), *doubts_about_follow_up(inputs, time)])
    by_visit = time.name if time and time.is_wide else None
    wanted = bool(options.balance or time or (analysis.y and analysis.y.has_missing))
    choice = choose(inputs, book, by_visit, wanted=wanted)
    seeds = draw_seeds(options.random_state, 2 * m + 1)
    with one_blas_thread():
        job = _plan(inputs, book, choice, time, options, seeds[-1])
    traces = run_chains(job, seeds[:m], Workers(options.n_jobs, options.verbose))
    names = {j: plan.coding.name for j, plan in enumerate(job.scheme.plans)}
    names |= {j: name for name, j in rows_by_name(inputs, book, job.scheme).items()}
    must_balance = options.balance != "auto" and bool(options.balance)
    emit(doubts_about_chains(job, traces, names, must_balance=must_balance))
    record = _record(book, choice, job.scheme, options)
    return Run(inputs, book, job, traces, time and time.name, indicators, seeds[m:-1], record)


def _plan(
    inputs: Inputs, book: Codebook, choice: Choice, time: Time | None, options: Options, seed: int
) -> Job:
    table = book.table(inputs.X, inputs.analysis.X, inputs.extras + choice.extras, inputs.levels)
    cells = options.n_imputations * int(table.gaps.sum())
    check_limit("imputed cells", cells, MAX_CELLS, "Lower n_imputations.")
    levels = [level.clustering for level in inputs.levels]
    scheme = lay_out(table.codings, book.sources, table.matrix, levels, options)
    baselines = {book.row[name] for name in time.baselines} - {*book.sources} if time else set()
    innermost = {j: len(levels) - 1 for j in baselines if scheme.plans[j].level is None}
    scheme = scheme.setting("level", innermost)
    matrix = _told_by_clusters(scheme, table.matrix)
    incomplete = np.flatnonzero(np.isnan(matrix).any(axis=1)).tolist()
    extras = list(range(len(book.codings), len(table.codings)))
    extras += [book.row[inputs.y_name]] if inputs.y_name in book.row else []
    scheme = drawing(scheme, incomplete, matrix, extras, options.max_predictors)
    used = inputs.analysis.model_columns if inputs.analysis.y else []
    modelled = {book.row[name] for name in used if name in book.row}
    emit(doubts_about_relations(scheme, matrix, len(book.codings), modelled))
    scheme, target = untie(table, matrix, scheme, seed), None
    if choice.model is not None:
        target = Target(*choice.model, inputs, book, table, time)
        across = [book.row[name] for name in book.derivation.across_rows] if book.derivation else []
        scheme = scheme.setting("excuse", excuses(scheme, target, across))
        if choice.is_needed:
            scheme = with_model(scheme, target, matrix, has_visits=bool(time))
    job = Job(table, matrix, with_parts(scheme, matrix, time, target), options.max_iter, target)
    if target is None or not options.balance:
        return job
    scheme = check_balance(job, options.balance, seed, has_visits=bool(time))
    if job.under_model and any(plan.odds for plan in scheme.plans):
        scheme = with_parts(
            replace(scheme, sweeps=sweeps_for(scheme, target, matrix)), matrix, time, target
        )
    return replace(job, scheme=scheme)


def _told_by_clusters(scheme: Scheme, matrix: Array) -> Array:
    """Fill the holes of a clusters' column from the other rows of their cluster."""
    matrix = matrix.copy() if scheme.levels else matrix
    for j, plan in enumerate(scheme.plans):
        if plan.level is not None and plan.route is not Route.DERIVED:
            clustering = scheme.levels[plan.level]
            matrix[j] = clustering.values(matrix[j])[clustering.codes]
    return matrix


def _record(book: Codebook, choice: Choice, scheme: Scheme, options: Options) -> dict[str, Any]:
    plans, drawn = scheme.plans, set(scheme.order)
    flexible = {j for j in drawn if plans[j].estimator is not None and options.is_flexible}
    plain = {j for j in drawn - flexible if plans[j].excuse and choice.is_needed}
    flexible |= {k for k in scheme.derived if flexible and plans[k].sources & drawn <= flexible}
    plain |= {k for k in scheme.derived if plans[k].sources & plain}
    rows = {plan.coding.name: j for j, plan in enumerate(plans)} | book.row
    return {
        "family": choice.family,
        "curves": choice.curves,
        "flexible": frozenset(name for name, j in rows.items() if j in flexible),
        "is_flexible": bool(drawn) and drawn <= flexible,
        "plain": frozenset(name for name, j in rows.items() if j in plain),
        "derived": book.derivation.sources if book.derivation else {},
        "has_clusters": bool(scheme.levels) or options.cluster is not None,
        "excuse": choice.excuse or next((plans[j].excuse for j in sorted(plain & drawn)), ""),
    }

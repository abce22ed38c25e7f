"""Build the plan of an imputation from the encoded table. Pilot chains only supply its inputs.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sksmi._impute.chain import Chain
from sksmi._impute.columns.regression import AMPLE_ROWS_PER_PREDICTOR
from sksmi._impute.encode.problem import Problem
from sksmi._impute.options import Options
from sksmi._impute.plan import blocks
from sksmi._impute.plan.analysis_model import AnalysisModel
from sksmi._impute.plan.balancing import decide_balance
from sksmi._impute.plan.layout import (
    constant_level,
    fill_cluster_constants,
    lay_out,
    with_predictors,
)
from sksmi._impute.plan.parts import (
    compatible_part,
    in_clusters,
    outcome_part,
    round_parts,
    starting_parts,
)
from sksmi._impute.plan.plan import Balance, Part, Plan, Schedule, TableLayout
from sksmi._impute.plan.visits import VisitParts
from sksmi._parallel import one_blas_thread
from sksmi._typing import Array

_MOST_AUXILIARIES = 100
"""If there are more, or too few rows for them, only the most useful weigh the candidates."""
_OWN_ESTIMATOR = "The imputer's estimator takes the place of the model. Leave estimator= out."


def make_plan(problem: Problem, options: Options, seed: int) -> Plan:
    """Decide how every missing value of a table is drawn."""
    with one_blas_thread():
        planner = _Planner(problem, options)
        model = None
        if problem.choice.model is not None:
            model = AnalysisModel(problem)
        schedule = planner.schedule(model, seed)
        compatible_columns, fallback_reasons = planner.choose_compatible_columns(model)
        plan = planner.assemble(schedule, model, compatible_columns)
        balance = Balance()
        if model is not None and options.balance:
            has_visits = problem.time is not None
            balance = decide_balance(plan, options.balance, seed, has_visits=has_visits)
        if balance.rejects_model:  # matching assumes less than the analysis model does
            plan = planner.assemble(schedule, model, compatible_columns - balance.columns)
        return replace(plan, balance=balance, fallback_reasons=fallback_reasons)


class _Planner:
    """Holds what follows from the table alone, and assembles plans from further decisions."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem = problem
        self._n_rounds = options.max_iter
        self._time = problem.time
        table = problem.table
        clusterings = [level.clustering for level in problem.inputs.levels]
        levels = [constant_level(clusterings, column) for column in table.matrix]
        for j in problem.baseline_columns:
            levels[j] = len(clusterings) - 1 if levels[j] is None else levels[j]
        layout = lay_out(
            table.codings, problem.codebook.sources, levels, clusterings, options.estimator
        )
        self._matrix = fill_cluster_constants(layout, table.matrix)
        self._missing_mask = np.isnan(self._matrix)
        incomplete = np.flatnonzero(self._missing_mask.any(axis=1)).tolist()
        self._layout = with_predictors(
            layout, incomplete, self._matrix, problem.required_predictors, options.max_predictors
        )

    def schedule(self, model: AnalysisModel | None, seed: int) -> Schedule:
        """Order the columns, and find those that are drawn jointly.

        The covariates come first, since the analysis model weighs them by the y to which it was
        fitted. Then comes y, and last the auxiliary variables, which can thus follow both.
        """
        collinear = self._collinear_blocks(seed)
        order = [j for block in collinear for j in block]
        pairs = [pair for block in collinear for pair in blocks.pairs_in(block, self._missing_mask)]
        if model is not None:
            order.sort(key=lambda j: (j in model.auxiliaries, j in model.outcome))
            auxiliaries = set(order).intersection(model.auxiliaries)
            analysed = [j for j in order if j not in auxiliaries]
            pairs += blocks.pairs_with_auxiliaries(analysed, auxiliaries, self._missing_mask)
        return blocks.schedule(self._layout, self._in_visit_order(order, model), pairs)

    def _collinear_blocks(self, seed: int) -> list[list[int]]:
        """Judge collinearity on the table that one round of a pilot chain completes."""
        layout = self._layout
        together = blocks.missing_together(layout, self._missing_mask)
        if not any(together.values()):
            return [[j] for j in layout.drawn]
        plan = self.assemble(
            blocks.schedule(layout, layout.drawn, ()), model=None, compatible_columns=frozenset()
        )
        pilot = Chain(replace(plan, n_rounds=1), seed)
        pilot.run()
        return blocks.collinear_blocks(layout, pilot.state.matrix, together)

    def _in_visit_order(self, order: list[int], model: AnalysisModel | None) -> list[int]:
        """With visits, the clusters' own columns come first, and y follows its covariates."""
        if self._time is None:
            return order
        outcome = model.outcome if model else ()
        return sorted(order, key=lambda j: (self._layout.columns[j].level is None, j in outcome))

    def choose_compatible_columns(
        self, model: AnalysisModel | None
    ) -> tuple[frozenset[int], Mapping[int, str]]:
        """Return the columns to draw under the analysis model, and why others cannot be.

        With visits, y keeps its own models: the analysis does not say how visits are correlated.
        """
        if model is None or not self._problem.choice.is_needed:
            return frozenset(), {}
        columns = self._layout.columns
        wanted = set(model.covariates)
        if model.can_draw_y and self._time is None and columns[model.y_column].level is None:
            wanted.add(model.y_column)
        wanted.intersection_update(self._layout.drawn)
        reasons = {j: _OWN_ESTIMATOR for j in wanted if columns[j].estimator is not None}
        reasons |= {j: why for j, why in model.coupled_columns.items() if j in self._layout.drawn}
        return frozenset(wanted.difference(reasons)), reasons

    def assemble(
        self, schedule: Schedule, model: AnalysisModel | None, compatible_columns: frozenset[int]
    ) -> Plan:
        """Return the plan in which every missing value belongs to a part."""
        layout = self._layout
        start_order = self._in_visit_order(layout.drawn, model)
        start = list(starting_parts(layout, start_order, self._missing_mask))
        rounds = self._round_parts(schedule, model, compatible_columns)
        closing: list[Part] = []
        if layout.clusterings:
            Z = layout.code(self._matrix)
            if self._time is not None:
                visits = self._visit_parts(Z, model, compatible_columns)
                closing = visits.closing([outcome_part(part, layout, model) for part in start])
                start = visits.start(start)
                rounds = [piece for part in rounds for piece in visits.in_rounds(part)]
            depth = len(layout.clusterings) - (self._time is not None)
            start = [in_clusters(part, layout, Z, depth) for part in start]
            rounds = [in_clusters(part, layout, Z, depth) for part in rounds]
            closing = [in_clusters(part, layout, Z, depth) for part in closing]
        parts: dict[int, list[Part]] = {j: [] for j in schedule.order}
        for part in rounds:
            parts[part.column].append(part)
        return Plan(
            table=self._problem.table,
            matrix=self._matrix,
            layout=layout,
            schedule=schedule,
            start=start,
            parts=parts,
            closing=closing,
            n_rounds=self._n_rounds,
            analysis_model=model,
            compatible_columns=compatible_columns,
        )

    def _round_parts(
        self, schedule: Schedule, model: AnalysisModel | None, compatible_columns: frozenset[int]
    ) -> list[Part]:
        """Return the parts that one round draws, in order.

        The columns in ``compatible_columns`` are drawn compatibly with the analysis ``model``.
        """
        layout = self._layout
        mask = self._missing_mask
        too_few_to_bias = np.sqrt(mask.shape[1])
        parts = [
            part
            for j in schedule.order
            for part in round_parts(layout, j, schedule.waits_for[j], mask, too_few_to_bias)
        ]
        if model is None:
            return parts
        auxiliaries = _weighing_auxiliaries(layout, self._matrix, model, compatible_columns)
        return [
            compatible_part(part, layout, model, compatible_columns, auxiliaries)
            if part.column in compatible_columns
            else outcome_part(part, layout, model)
            for part in parts
        ]

    def _visit_parts(
        self, Z: Array, model: AnalysisModel | None, compatible_columns: frozenset[int]
    ) -> VisitParts:
        assert self._time is not None
        layout = self._layout
        drawn_by_visit = {j for j in layout.drawn if layout.columns[j].level is None}
        is_y_known = model is not None and model.y_column not in drawn_by_visit
        return VisitParts(
            layout,
            self._time,
            self._missing_mask,
            Z,
            outcome=model.outcome if model else (),
            y_weighs_dropouts=is_y_known and bool(compatible_columns),
        )


def _weighing_auxiliaries(
    layout: TableLayout, matrix: Array, model: AnalysisModel, compatible_columns: frozenset[int]
) -> list[int]:
    """Return the auxiliary variables that weigh the candidates of compatibly drawn columns."""
    predictors = {k for j in compatible_columns for k in layout.columns[j].predictors}
    candidates = [k for k in model.auxiliaries if k in predictors]
    candidates = [k for k in candidates if layout.columns[k].level is None]
    limit = min(matrix.shape[1] // AMPLE_ROWS_PER_PREDICTOR, _MOST_AUXILIARIES)
    if len(layout.slots_of(candidates)) <= limit:
        return candidates
    correlations = blocks.layout_correlations(layout, matrix)
    ranked = correlations.most_useful(list(compatible_columns), candidates, len(candidates) - 1)
    widths = np.cumsum([len(layout.columns[k].slots) for k in ranked])
    return ranked[: np.count_nonzero(widths <= limit)]

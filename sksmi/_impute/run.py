"""Run the chains of a plan, and put their draws back into the analysis."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._impute.chain import Trace, run_chains
from sksmi._impute.encode.problem import Problem
from sksmi._impute.options import Options
from sksmi._impute.plan.plan import Plan
from sksmi._impute.plan.planner import make_plan
from sksmi._options import draw_seeds
from sksmi._parallel import Workers
from sksmi._typing import EMPTY, Array, ColumnName


@dataclass(frozen=True)
class Run:
    """A problem, its plan, and what each chain drew."""

    problem: Problem
    options: Options
    plan: Plan
    traces: list[Trace]
    unused_seeds: list[int]
    """One for each imputation, which no chain has used."""

    @cached_property
    def draws(self) -> dict[int, Array]:
        """Each incomplete column's imputed values: shape (imputations, missing values)."""
        return {j: np.array([trace.last[j] for trace in self.traces]) for j in self.plan.filled}

    def completed(self, instead: Mapping[int, Array] = EMPTY) -> Analysis:
        """Return the analysis on the imputed data sets; with other draws for some columns."""
        problem = self.problem
        X, variables = problem.table.completed(self.draws | dict(instead), len(self.traces))
        return problem.inputs.completed(
            X,
            variables[len(problem.codebook.names) :],
            family=problem.choice.family,
            curves=problem.choice.curves,
            incompatible=self._incompatible_columns(),
            derived=problem.codebook.sources_by_name,
            has_clusters=bool(problem.inputs.levels) or self.options.cluster is not None,
            fallback_reason=min(
                self.plan.fallback_reasons.values(), default=problem.choice.fallback_reason
            ),
        )

    def _incompatible_columns(self) -> frozenset[ColumnName]:
        """Return those that were drawn without the analysis model, and those derived from them."""
        columns = self.plan.layout.columns
        fallbacks = self.plan.fallback_reasons
        rows = {column.coding.name: j for j, column in enumerate(columns)}
        return frozenset(
            name
            for name, j in (rows | self.problem.codebook.row).items()
            if j in fallbacks or columns[j].is_computed_from(fallbacks)
        )


def run(problem: Problem, options: Options) -> Run:
    """Plan the imputation, and run one chain for each imputed data set."""
    m = options.n_imputations
    pilot_seed, warm_seed, *seeds = draw_seeds(options.random_state, 2 * m + 2)
    plan = make_plan(problem, options, pilot_seed)
    traces = run_chains(plan, seeds[:m], warm_seed, Workers(options.n_jobs, options.verbose))
    return Run(problem, options, plan, traces, seeds[m:])

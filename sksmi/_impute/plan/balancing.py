"""Decide, from a short pilot chain, whether the draws of the analysis's columns are balanced.

To *balance* a column is to correct its draws for a wrong imputation model. The correction is a
*tilt*: a weight on each candidate value. It depends on the row's *odds* of being missing, and on
its *scores*, the gradient of the analysis model's log-likelihood. `evidence/balance.py` has the
mathematics. A `Part` is a set of missing values that one model fills.
"""

from dataclasses import replace

import numpy as np

from sksmi._impute.chain import Chain
from sksmi._impute.demands import can_bias
from sksmi._impute.evidence.balance import BalanceCheck, balanced_terms
from sksmi._impute.plan.plan import Balance, Part, Plan

_PILOT_ROUNDS = 4
_LEVEL = 0.05
"""If a column's check has a smaller p-value, the table does not follow the imputation models."""
_FIT_LEVEL = 0.01
"""The same for the test of the analysis model. It is lower, since to give up a right model costs
more than to balance needlessly."""
_MOST_CHECKED = 10
"""If more of the analysis's columns qualify, as in a wide selection, "auto" checks none."""
_MOST_SCORES = 60
_ROWS_PER_SCORE = 20
_FEWEST_CLUSTERS = 30
"""With more scores, fewer observed rows for each, or fewer clusters, a tilt is mostly noise."""

FEW_MISSING = "too few missing values to matter"
NO_OVERLAP = "almost no observed row resembles the rows in which it is missing"
_NOT_BY_ROW = "it is not drawn row by row from the other columns"
_TOO_LITTLE_DATA = "too few rows or clusters for the model's terms, or others are missing with it"
_TOO_MANY_COLUMNS = "too many incomplete columns to check"


def decide_balance(plan: Plan, option: bool | str, seed: int, *, has_visits: bool) -> Balance:
    """Check the analysis's incomplete columns, and balance all of them or none.

    ``option`` is the imputer's ``balance``: True, or "auto" to balance only if a check fails. With
    False this function is not called. With visits, the columns are balanced whatever the check
    finds, since it sees too little there, and a model of means seldom holds within a person.
    They are also balanced if the analysis model does not fit, since linear models then replace it.
    """
    model = plan.analysis_model
    assert model is not None
    columns = [j for j in plan.layout.drawn if j in {*model.covariates, model.y_column}]
    obstacles = {j: reason for j in columns if (reason := _obstacle(plan, j, has_visits))}
    checked = [j for j in columns if j not in obstacles]
    if not checked or (option == "auto" and len(checked) > _MOST_CHECKED):
        return Balance(obstacles=obstacles | dict.fromkeys(checked, _TOO_MANY_COLUMNS))
    pilot = Chain(replace(plan, n_rounds=min(_PILOT_ROUNDS, plan.n_rounds)), seed)
    pilot.run()
    checks = {j: pilot.check_balance(_parts_to_balance(plan, j)) for j in checked}
    pvalues = {j: _combined_pvalue(checks[j]) for j in checked}
    obstacles |= {j: NO_OVERLAP for j in checked if not _largest(checks[j]).has_overlap}
    balanced = frozenset(checked).difference(obstacles)
    fit_pvalue = pilot.check_fit(balanced)
    rejects_model = fit_pvalue < _FIT_LEVEL
    is_unbalanced = any(pvalues[j] < _LEVEL for j in balanced)
    if option == "auto" and not (rejects_model or is_unbalanced or has_visits):
        return Balance(pvalues, obstacles)
    with_overlap = (check for j in balanced for check in checks[j] if check.has_overlap)
    odds = {check.part.identity: check.odds for check in with_overlap}
    return Balance(pvalues, obstacles, odds, balanced, rejects_model)


def _largest(checks: list[BalanceCheck]) -> BalanceCheck:
    return max(checks, key=lambda check: len(check.part.units.rows))


def _combined_pvalue(checks: list[BalanceCheck]) -> float:
    """Join the checks of a column's parts by Bonferroni's rule."""
    return min(len(checks) * min(check.pvalue for check in checks), 1.0)


def _obstacle(plan: Plan, j: int, has_visits: bool) -> str | None:
    """Say why a column's balance cannot be checked, if it cannot."""
    assert plan.analysis_model is not None
    column = plan.layout.columns[j]
    if not can_bias(len(plan.table.missing_rows[j]), plan.matrix.shape[1]):
        return FEW_MISSING
    is_by_visit = has_visits and j not in plan.compatible_columns
    is_special = column.level is not None or column.estimator is not None or is_by_visit
    if is_special or j in plan.analysis_model.coupled_columns:
        return _NOT_BY_ROW
    clusterings = plan.layout.clusterings
    has_few_clusters = clusterings and len(clusterings[0].sizes) < _FEWEST_CLUSTERS
    if has_few_clusters or plan.analysis_model.has_small_strata or not _parts_to_balance(plan, j):
        return _TOO_LITTLE_DATA
    return None


def _parts_to_balance(plan: Plan, j: int) -> list[Part]:
    """Return the parts of a column that have enough missing and observed rows for a tilt.

    A row's score needs all of the model's columns, so none of them may wait to be drawn.
    """
    model = plan.analysis_model
    assert model is not None
    n_scores = len(balanced_terms(model, j)) * model.likelihood.n_predictors
    needed_rows = _ROWS_PER_SCORE * n_scores if n_scores <= _MOST_SCORES else np.inf
    return [
        part
        for part in plan.parts[j]
        if (model.covariates | model.outcome).isdisjoint(part.absent)
        and can_bias(len(part.units.rows), plan.matrix.shape[1])
        and len(part.observed_rows(plan.table.missing_mask)) >= needed_rows
    ]

"""What was decided about each column, as a table for the user."""

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Role
from sksmi._data.imputed_data import Carried
from sksmi._impute.encode.inputs import INDICATOR, share_missing
from sksmi._impute.encode.problem import Problem
from sksmi._impute.plan.plan import Plan
from sksmi._typing import ColumnName

_BLANK: dict[str, object] = {
    "missing": np.nan,
    "method": None,
    "low": np.nan,
    "high": np.nan,
    "level": None,
    "left_out": None,
    "check_pvalue": np.nan,
    "balanced": False,
    "why_not_balanced": None,
    "predictors": None,
    "reason": None,
}
_NO_BOUNDS = {"low": np.nan, "high": np.nan}


def method_of(plan: Plan, j: int) -> str:
    if j in plan.layout.derived:
        return "derived"
    return "model" if j in plan.compatible_columns else plan.layout.columns[j].coding.method


def rows_by_name(problem: Problem) -> dict[ColumnName, int]:
    """Return the row of the matrix for each of the user's columns, those with roles included."""
    analysis = problem.inputs.analysis
    first_extra = len(problem.codebook.codings)
    extras = {c.name: j for j, c in enumerate(problem.table.codings[first_extra:], first_extra)}
    rows = dict(problem.codebook.row)
    for role, names in analysis.roles.items():
        for name in names:
            j = extras.get(name, extras.get(Carried.Y if role is Role.OUTCOME else role))
            if j is not None and name not in analysis.X.variables:
                rows.setdefault(name, j)
    return rows


def names_by_row(problem: Problem) -> list[list[ColumnName]]:
    """Return the names by which the user knows each row of the matrix."""
    names: list[list[ColumnName]] = [[] for _ in problem.table.codings]
    for name, j in rows_by_name(problem).items():
        names[j].append(name)
    labels: dict[ColumnName, ColumnName] = {Carried.Y: "y", Carried.EVENT: "event"}
    labels |= {role: str(role) for role in Role}
    return [
        known or [labels.get(coding.name, coding.name)]
        for known, coding in zip(names, problem.table.codings, strict=True)
    ]


def summarise(problem: Problem, plan: Plan) -> pd.DataFrame:
    """Return the table of `MultipleImputer.summary`."""
    inputs = problem.inputs
    X = inputs.analysis.X
    rows = rows_by_name(problem)
    names = names_by_row(problem)
    time = [problem.time.name] if problem.time else []
    indicators = set(inputs.left_out_as(INDICATOR))
    records = {}
    for name in dict.fromkeys([*X.names, *problem.codebook.names, *inputs.left_out, *time]):
        if name in indicators:
            continue
        missing = share_missing(X.column(name)) if X.has(name) else 1.0
        record = _BLANK | {"missing": missing}
        if name not in rows:
            record["left_out"] = inputs.left_out.get(name)
        else:
            record |= _describe(problem, plan, rows[name], names)
            if name not in problem.codebook.row and not missing:
                record |= _NO_BOUNDS | {"method": "predictor", "reason": "it only predicts"}
            elif name in inputs.sources_of_y and not inputs.y_is_a_column:
                record |= _NO_BOUNDS  # it is the formula's left side that has them
        records[name] = record
    for name in time:
        records[name] |= {"level": "time", "left_out": None}
    index = pd.Index(list(records), name="column", tupleize_cols=False)
    return pd.DataFrame(list(records.values()), index, list(_BLANK))


def _describe(
    problem: Problem, plan: Plan, j: int, names: list[list[ColumnName]]
) -> dict[str, object]:
    """Return the entries of the imputer's summary for column j."""
    column = plan.layout.columns[j]
    low, high = column.coding.limits
    predictors = column.predictors if column.sources is None else sorted(column.sources)
    return {
        "method": method_of(plan, j),
        "low": low,
        "high": high,
        "level": _level_name(problem, column.level),
        "check_pvalue": plan.balance.pvalues.get(j, np.nan),
        "balanced": j in plan.balance.columns,
        "why_not_balanced": plan.balance.obstacles.get(j),
        "predictors": tuple(dict.fromkeys(name for k in predictors for name in names[k])),
        "reason": _reason(problem, plan, j),
    }


def _level_name(problem: Problem, level: int | None) -> ColumnName | None:
    levels = problem.inputs.levels
    if level is None:
        return "row" if levels else None
    return "cluster" if len(levels) == 1 else [*levels[level].columns][-1]


def _reason(problem: Problem, plan: Plan, j: int) -> str:
    """Say why a column has its method."""
    choice = problem.choice
    reason = plan.layout.columns[j].coding.reason
    model = f"the {choice.family or 'analysis'} model"
    if j in plan.layout.derived:
        return "it is computed by your function"
    if j in plan.compatible_columns:
        return f"a linear model would bias {model}, so it is drawn under that"
    if choice.is_needed and j in plan.balance.columns:
        return f"{reason}; {model} failed a test of fit, so balancing replaces imputing under it"
    fallback = plan.fallback_reasons.get(j, choice.fallback_reason)
    if fallback and j in plan.schedule.order:
        return f"{reason}; it is not drawn under the analysis model. {fallback}"
    return reason

"""The plans of the columns, as a table for the user."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Role
from sksmi._data.copies import Carried
from sksmi._impute.plan.codebook import Codebook
from sksmi._impute.plan.column import ColumnPlan, Route, Scheme
from sksmi._impute.plan.inputs import INDICATOR, Inputs
from sksmi._impute.plan.screening import share_missing
from sksmi._typing import ColumnName

_BLANK = {
    "missing": np.nan,
    "method": None,
    "low": np.nan,
    "high": np.nan,
    "level": None,
    "left_out": None,
    "check_pvalue": np.nan,
    "balanced": False,
    "why_not_balanced": None,
}


def method_of(plan: ColumnPlan) -> str:
    return {Route.MODEL: "model", Route.DERIVED: "derived"}.get(plan.route, plan.coding.method)


def rows_by_name(inputs: Inputs, book: Codebook, scheme: Scheme) -> dict[ColumnName, int]:
    """Return the row of the matrix for each of the user's columns, those with roles included."""
    analysis, rows = inputs.analysis, dict(book.row)
    extras = {plan.coding.name: j for j, plan in enumerate(scheme.plans) if j >= len(book.codings)}
    for role, names in analysis.roles.items():
        for name in (name for name in names if name not in analysis.X.variables):
            j = extras.get(name, extras.get(Carried.Y if role is Role.OUTCOME else role))
            rows = rows if j is None else {name: j} | rows
    return rows


def summarise(
    inputs: Inputs, book: Codebook, scheme: Scheme, time: ColumnName | None
) -> pd.DataFrame:
    X, rows, found = inputs.analysis.X, rows_by_name(inputs, book, scheme), {}
    for name in dict.fromkeys(
        [*X.names, *book.names, *inputs.left_out, *[time] * (time is not None)]
    ):
        own: dict[str, object] = {"missing": share_missing(X.column(name)) if X.has(name) else 1.0}
        if name in rows:
            own |= _describe(scheme.plans[rows[name]], inputs)
            if name not in book.row and not own["missing"]:
                own |= {"method": "predictor", "low": np.nan, "high": np.nan}
            elif name in inputs.sources_of_y and not inputs.y_is_a_column:
                own |= {"low": np.nan, "high": np.nan}  # it is the left side that has those bounds
        elif inputs.left_out.get(name) == INDICATOR:
            continue
        else:
            own["left_out"] = inputs.left_out.get(name)
        found[name] = _BLANK | own | ({"level": "time", "left_out": None} if name == time else {})
    index = pd.Index(list(found), name="column", tupleize_cols=False)
    return pd.DataFrame(list(found.values()), index, list(_BLANK))


def _describe(plan: ColumnPlan, inputs: Inputs) -> Mapping[str, object]:
    levels = inputs.levels
    names = ["cluster"] if len(levels) == 1 else [[*own.columns][-1] for own in levels]
    return {
        "method": method_of(plan),
        "low": plan.coding.limits[0],
        "high": plan.coding.limits[1],
        "level": None if not levels else "row" if plan.level is None else names[plan.level],
        "check_pvalue": plan.check,
        "balanced": bool(plan.odds),
        "why_not_balanced": plan.unbalanced,
    }

"""What the imputer decided about each column."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Role
from sksmi._data.copies import Carried
from sksmi._impute.plan import INDICATOR, Plan
from sksmi._impute.screening import share_missing
from sksmi._impute.state import Incomplete
from sksmi._typing import ColumnName

_COLUMNS = ["missing", "method", "low", "high", "level", "left_out"]


def summarise(plan: Plan, table: Incomplete, methods: Mapping[ColumnName, str]) -> pd.DataFrame:
    analysis, names = plan.analysis, list(methods)
    row = {
        names[c]: j
        for j, coding in enumerate(table.codings)
        for c in coding.columns
        if c < len(names)
    }
    extras = {coding.name: j for j, coding in enumerate(table.codings) if j not in row.values()}
    for role, own in analysis.roles.items():  # these are in the model, though not as features
        j = extras.get(Carried.Y if role is Role.OUTCOME else role)
        row |= {
            name: j
            for name in own
            if j is not None and name not in analysis.X.variables and name not in row
        }
    found: dict[ColumnName, tuple[object, ...]] = {}
    for name in dict.fromkeys([*analysis.X.names, *names, *plan.left_out]):
        missing = share_missing(analysis.X.column(name)) if analysis.X.has(name) else 1.0
        if name in row:
            coding, level = table.codings[row[name]], None
            if plan.clustering is not None:
                level = "cluster" if row[name] in table.of_clusters else "row"
            method = methods.get(name) or (coding.method if missing else "predictor")
            limits = getattr(coding, "limits", (np.nan, np.nan))
            is_drawn = missing and (plan.y_is_a_column or name not in plan.sources_of_y)
            low, high = limits if name in methods or is_drawn else (np.nan, np.nan)
            found[name] = (missing, method, low, high, level, None)
        elif plan.left_out[name] != INDICATOR:
            found[name] = (missing, None, np.nan, np.nan, None, plan.left_out[name])
    index = pd.Index(list(found), name="column", tupleize_cols=False)
    return pd.DataFrame(list(found.values()), index, _COLUMNS)

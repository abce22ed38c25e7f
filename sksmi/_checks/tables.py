"""Signs that a table is not what it is taken for."""

import re
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Replicates
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.levels import unreadable_numbers
from sksmi._data.variable import Variable
from sksmi._layouts.mapping import check_separate_fits
from sksmi._options import listing
from sksmi._typing import ColumnName
from sksmi.exceptions import ImputationWarning, SMIWarning

_TOTAL_LABEL = re.compile(r"\W*(grand )?(totals?|sum)\W*", re.IGNORECASE)
_MAX_COLUMNS = 40
"""A row of totals shows in any columns, so a wide table need not be read whole."""
_ROUNDING = 1e-3
"""A total may be off from the sum of its parts by this share."""
_MIN_PARTS = 6
"""Among fewer values, one may well be the sum of the others by chance."""
_REPLICATE_TOLERANCE = 0.1
"""The mean replicate weight may be off from the weight by this share, besides chance."""


def check_table(analysis: Analysis) -> list[SMIWarning]:
    """Return the warnings about the table of an analysis, as it was given."""
    X = analysis.X
    return [
        *check_totals([*analysis.vectors.values(), *X.variables.values()], X.index),
        *check_separate_fits(
            [name for name in analysis.model_columns if name in X.fitted_separately]
        ),
        *_check_replicate_weights(analysis),
    ]


def check_left_out_columns(columns: Mapping[ColumnName, Variable]) -> list[ImputationWarning]:
    """Name those of the left-out columns that are measurements, spoilt by a few of their cells.

    Identifiers, dates and empty columns are left out in silence.
    """
    messages = []
    for name, variable in columns.items():
        if kind_of(variable) is Kind.NUMBER:
            if np.isinf(variable.values).any():
                messages.append(
                    f"Column {name!r} has infinite values, so it is left out. Correct them, or set "
                    "them to NaN."
                )
        elif stray := unreadable_numbers(variable.levels):
            messages.append(
                f"Column {name!r} has numbers stored as text, with cells such as "
                f"{listing(stray, 3)}, so it is left out. Read it with na_values= or decimal=, or "
                "convert it with pandas.to_numeric."
            )
    return [ImputationWarning(message) for message in messages]


def check_unobserved_groups(
    imputed_share: Mapping[tuple[Hashable, ColumnName, Hashable], float], by: ColumnName
) -> list[ImputationWarning]:
    """Warn of a column that was observed in some groups of rows, and wholly imputed in another.

    The keys of ``imputed_share`` are a group, a column and one of its levels.
    """
    observed = {column for (_, column, _), share in imputed_share.items() if share < 1}
    return [
        ImputationWarning(
            f"{column!r} is never observed where {by!r} is {group!r}. Its values there are "
            "imputed from the other groups, so that row of the table says nothing of this group, "
            "and its interval is too narrow. Do not report it."
        )
        for (group, column, _), share in imputed_share.items()
        if share == 1 and column in observed
    ]


def check_totals(columns: Sequence[Variable], index: pd.Index) -> list[SMIWarning]:
    """Warn of a spreadsheet's row of totals, known by its values or by its label."""
    numbers = [column for column in columns if column.levels is None][:_MAX_COLUMNS]
    votes = Counter(map(_row_that_sums_the_others, numbers))
    del votes[None]
    last = len(index) - 1
    # One column is evidence enough where a spreadsheet has its totals: at the top or the bottom.
    rows = [
        row
        for row, count in votes.items()
        if count >= max(len(numbers) / 4, 1 if row in (0, last) else 2)
    ]
    if last >= _MIN_PARTS and (_is_total(index[-1]) or any(map(_ends_in_total, columns))):
        rows.append(last)
    if not rows:
        return []
    message = (
        f"The row {listing(index[rows[:1]])} seems to hold the totals of the other rows, but is "
        "analysed as one of them. Drop it, and any rows of subtotals."
    )
    return [SMIWarning(message)]


def _row_that_sums_the_others(column: Variable) -> int | None:
    """Return the row whose value stands out, and is the sum of the other observed values."""
    values = np.where(np.isfinite(column.values), column.values, 0.0)
    values[column.imputed_rows] = 0
    row = int(np.abs(values).argmax())
    total = values[row]
    values[row] = 0
    if np.count_nonzero(values) < _MIN_PARTS or abs(total) <= 2 * np.abs(values).max():
        return None
    return row if abs(total - values.sum()) <= _ROUNDING * abs(total) else None


def _ends_in_total(column: Variable) -> bool:
    """Return True if the last row, and no other, is labelled as a total."""
    code = column.values[-1]
    if column.levels is None or code < 0 or not _is_total(column.levels[code]):
        return False
    return np.count_nonzero(column.values == code) == 1


def _is_total(label: object) -> bool:
    return bool(_TOTAL_LABEL.fullmatch(str(label)))


def _check_replicate_weights(analysis: Analysis) -> list[SMIWarning]:
    """Warn unless each row's replicate weights scatter about its weight, up to a common factor."""
    if not isinstance(analysis.design, Replicates):
        return []
    replicates = np.array([variable.values for variable in analysis.design.weights.values()])
    weights = analysis.weight_or_ones.values
    ratios = replicates[:, weights > 0] / weights[weights > 0]
    means = ratios.mean(axis=0)
    chance_variance = ratios.var(axis=0).mean() / (len(ratios) - 1)
    if means.var() <= 4 * chance_variance + (_REPLICATE_TOLERANCE * means.mean()) ** 2:
        return []
    message = (
        "The replicate weights do not scatter about sample_weight, so the standard errors are "
        "wrong. Pass the survey's main weight as sample_weight; and if the replicates are "
        "multipliers, multiply them by it."
    )
    return [SMIWarning(message)]

"""Notice a spreadsheet's row of totals, which is no unit."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd

from sksmi._data.variable import Variable
from sksmi._options import listing
from sksmi.exceptions import SMIWarning

_LABEL = re.compile(r"\W*(grand )?(totals?|sum)\W*", re.IGNORECASE)
_MOST_COLUMNS = 40
"""A row of totals shows in any columns, so a wide table need not be read whole."""
_ROUNDING, _FEWEST_PARTS = 1e-3, 6


def doubts_about_totals(columns: Sequence[Variable], index: pd.Index) -> list[SMIWarning]:
    numbers = list(islice((v for v in columns if v.levels is None), _MOST_COLUMNS))
    votes, last = Counter(map(_sum_of_the_others, numbers)), len(index) - 1
    # One column is evidence enough where a spreadsheet has its totals: at the top or the bottom.
    rows = [
        row
        for row, count in votes.items()
        if row is not None and count >= max(len(numbers) / 4, 1 if row in (0, last) else 2)
    ]
    if last >= _FEWEST_PARTS and (_is_total(index[-1]) or any(map(_ends_in_total, columns))):
        rows.append(last)
    message = (
        f"The row {listing(index[rows[:1]])} seems to hold the totals of the other rows, but is "
        "analysed as one of them. Drop it, and any rows of subtotals."
    )
    return [SMIWarning(message)] if rows else []


def _sum_of_the_others(column: Variable) -> int | None:
    """Return the row whose cell stands out, and is the sum of the other observed cells."""
    cells = np.where(np.isfinite(column.values), column.values, 0.0)
    cells[column.imputed_rows] = 0
    row = int(np.abs(cells).argmax())
    total, cells[row] = cells[row], 0
    stands_out = np.count_nonzero(cells) >= _FEWEST_PARTS and abs(total) > 2 * np.abs(cells).max()
    return row if stands_out and abs(total - cells.sum()) <= _ROUNDING * abs(total) else None


def _ends_in_total(column: Variable) -> bool:
    code = column.values[-1]
    if column.levels is None or code < 0 or not _is_total(column.levels[code]):
        return False
    return np.count_nonzero(column.values == code) == 1


def _is_total(label: object) -> bool:
    return isinstance(label, str) and bool(_LABEL.fullmatch(label))

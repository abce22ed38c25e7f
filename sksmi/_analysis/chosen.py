"""Recognise the rows on which a selector chose a model's columns.

A table of coefficients that is fitted on those very rows says "after selection" in its header.
"""

import zlib
from itertools import islice

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.missing_indicators import missing_mask_of
from sksmi._typing import Array

_MAX_COLUMNS = 200
"""So many columns are enough to distinguish two samples."""


class ChosenFormula(str):
    """The text of a selector's ``formula_``, with the fingerprint of the rows behind it."""

    rows: "Fingerprint"


class Fingerprint(int):
    """A checksum of the observed outcomes, which stands for the rows in any order.

    The halves of a stratified split have the same outcomes, so ``columns`` has further checksums:
    of the outcomes in the order of each numeric column, which rescaling it does not change.

    It is an int because it travels in a frame's ``attrs``, which pandas writes to Parquet as JSON.
    A frame that is read back has the first checksum alone, as a plain int.
    """

    columns: dict[str, int]


def fingerprint(analysis: Analysis) -> Fingerprint:
    """Return the fingerprint of the rows of an analysis. Imputed values do not enter it."""
    y = analysis.vectors["y"]
    y_is_observed = ~missing_mask_of(y)
    outcomes = y.values[y_is_observed]
    if y.levels is not None:  # the codes may come back in another order, but their counts cannot
        outcomes = np.unique(outcomes, return_counts=True)[1]
    result = Fingerprint(_checksum(np.sort(outcomes)))
    result.columns = {}
    for name, x in islice(analysis.X.variables.items(), _MAX_COLUMNS):
        imputed_cells_are_known = x.missing_rows is not None or not len(x.rows)
        if x.levels is None and imputed_cells_are_known:
            observed = y_is_observed & ~missing_mask_of(x)
            in_order = y.values[observed][np.lexsort((y.values[observed], x.values[observed]))]
            result.columns[str(name)] = _checksum(in_order[1:] != in_order[:-1])
    return result


def _checksum(values: Array) -> int:
    return zlib.crc32(values.astype(np.float32).tobytes())


def same_rows(first: int | None, second: Fingerprint) -> bool:
    """Return True if the outcomes agree, and so do at least half of the columns that both have."""
    known = getattr(first, "columns", {})
    # A selector numbers an array's columns afresh, so a match with any checksum will do.
    matches = [second.columns[name] in known.values() for name in second.columns.keys() & known]
    return first == second and 2 * sum(matches) >= len(matches)


def follows_selection(analysis: Analysis, formula: str | None, rows: Fingerprint) -> bool:
    """Return True if the formula, or the columns of X, were selected on these ``rows``."""
    of_formula = getattr(formula, "rows", None)
    of_columns = analysis.X.origin_or_empty.selected_on
    return same_rows(of_formula, rows) or same_rows(of_columns, rows)

"""Tell whether a model's columns were chosen on the very rows that it is fitted on."""

import zlib
from itertools import islice

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._data.variable import Variable
from sksmi._typing import Array, ColumnName

_MOST_COLUMNS = 200


class ChosenFormula(str):
    """The text of a selector's formula, which knows the rows that it was chosen on."""

    rows: int


class Fingerprint(int):
    """A checksum of the observed outcomes, which stands for the rows in any order.

    The halves of a stratified split have the same outcomes, so ``columns`` has further checksums:
    of the outcomes in the order of each column, which rescaling it does not change.
    """

    columns: dict[ColumnName, int]


def fingerprint(analysis: Analysis) -> Fingerprint:
    y = analysis.vectors["y"]
    seen = _observed(y)
    outcomes = y.values[seen]
    if y.levels is not None:  # which may come back in another order
        outcomes = np.unique(outcomes, return_counts=True)[1]
    found = Fingerprint(_checksum(np.sort(outcomes)))
    found.columns = {}
    for name, x in islice(analysis.X.variables.items(), _MOST_COLUMNS):
        if x.levels is None and (x.gaps is not None or not len(x.rows)):  # its holes are known
            both = seen & _observed(x)
            in_order = y.values[both][np.lexsort((y.values[both], x.values[both]))]
            found.columns[name] = _checksum(in_order[1:] != in_order[:-1])
    return found


def _observed(variable: Variable) -> Array:
    seen = ~variable.is_missing(variable.values)
    seen[variable.imputed_rows] = False
    return seen


def _checksum(values: Array) -> int:
    return zlib.crc32(values.astype(np.float32).tobytes())


def same_rows(first: int | None, second: Fingerprint) -> bool:
    """The outcomes must agree, and so must most of the columns that both have."""
    known = getattr(first, "columns", {})
    # An array's columns are numbered afresh by a selector, so any of the checksums will do.
    agree = [own in known.values() for name, own in second.columns.items() if name in known]
    return first == second and 2 * sum(agree) >= len(agree)


def follows_selection(analysis: Analysis, formula: str | None, rows: Fingerprint) -> bool:
    origin = analysis.X.origin
    known = getattr(formula, "rows", None), origin.selected_on if origin else None
    return any(same_rows(own, rows) for own in known)

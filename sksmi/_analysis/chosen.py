"""Tell whether a model's columns were chosen on the very rows that it is fitted on."""

import zlib

import numpy as np

from sksmi._analysis.analysis import Analysis


class ChosenFormula(str):
    """The text of a selector's formula, which knows the rows that it was chosen on."""

    rows: int


def fingerprint(analysis: Analysis) -> int:
    """Return a checksum of the observed outcomes, which stands for the rows in any order."""
    y = analysis.vectors["y"]
    seen = ~y.is_missing(y.values)
    seen[y.imputed_rows] = False
    values = (
        y.values[seen] if y.levels is None else np.unique(y.values[seen], return_counts=True)[1]
    )
    return zlib.crc32(np.sort(values).astype(np.float32).tobytes())


def follows_selection(analysis: Analysis, formula: str | None) -> bool:
    origin = analysis.X.origin
    known = {getattr(formula, "rows", None), origin and origin.selected_on} - {None}
    return bool(known) and fingerprint(analysis) in known

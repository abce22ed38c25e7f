"""Labels as people write them: matching new ones to known ones, and doubts about them."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_BLANK = re.compile(r"\.?|\.[a-z]|#(null!|n/a|div/0!|value!|num!|ref!|name\?)")
"""How Stata, SAS, SPSS and spreadsheets write a missing value. No real label looks like this."""
_NO_NUMBER = re.compile(r"n/?\.?a\.?|nan|<na>|null|none|missing|unknown|[-?*–—]+")
"""What stands for a missing value among numbers, though it may be a label among labels."""
_NUMBER = re.compile(r"[-+−(]?[$€£]? ?[-−]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?(-|\)| ?[%$€£])?")
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d))([ t]\d\d?:.*)?")
_MOSTLY = 0.8
_SEVERAL = 5
"""So many numbers, if they are that share of the labels, make the other labels typing errors."""


def as_numbers(levels: pd.Index) -> Array:
    """Return the number for which each level stands, or NaN."""
    if levels.dtype.kind in "mM":
        return np.full(len(levels), np.nan)
    numbers = pd.to_numeric(pd.Series(levels.to_numpy(object)), errors="coerce")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def find_levels(levels: pd.Index, known: pd.Index) -> Array:
    """Return each level's position among the known ones, or -1.

    A level that equals a known one as a number is that one: 1, 1.0, "1" and True, or 0.7 in
    single and in double precision.
    """
    positions = {level: position for position, level in enumerate(known.tolist())}
    codes = np.array([positions.get(level, -1) for level in levels.tolist()], dtype=int)
    if (codes < 0).any():
        theirs, numbers = as_numbers(known), as_numbers(levels)
        for i in np.flatnonzero(codes < 0):
            same = theirs == numbers[i]
            if not same.any() and numbers[i] % 1:
                same = np.isclose(theirs, numbers[i], rtol=np.finfo(np.float32).eps, atol=0)
            if same.sum() == 1:
                codes[i] = np.argmax(same)
    return codes


def match_levels(
    name: ColumnName,
    levels: pd.Index,
    known: pd.Index,
    treatment: str = "all their dummies are zero",
) -> Array:
    """Like `find_levels`, with a warning that says how unknown levels are treated."""
    codes = find_levels(levels, known)
    if (codes < 0).any():
        unseen = listing(levels[codes < 0])
        emit(
            [
                SMIWarning(
                    f"Column {name!r} has labels that fit did not see ({unseen}); {treatment}."
                )
            ]
        )
    return codes


def _plain(label: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def are_dates(levels: pd.Index) -> bool:
    """Tell whether text labels are dates, apart from missing-value codes."""
    plain = [_plain(label) if isinstance(label, str) else "text" for label in levels]
    real = [text for text in plain if not (_BLANK.fullmatch(text) or _NO_NUMBER.fullmatch(text))]
    return bool(real) and all(map(_DATE.fullmatch, real))


def stray_text(levels: pd.Index) -> list[Hashable] | None:
    """If the labels are really numbers, return those that keep them from being read so."""
    plain = [_plain(str(label)) for label in levels]
    count = sum(bool(_NUMBER.fullmatch(text)) for text in plain)
    codes = sum(bool(_BLANK.fullmatch(text) or _NO_NUMBER.fullmatch(text)) for text in plain)
    if count < 2 or (count + codes < len(levels) and count < max(_SEVERAL, _MOSTLY * len(levels))):
        return None
    stray = levels[np.isnan(as_numbers(levels))].tolist()
    return sorted(stray, key=lambda label: bool(_NUMBER.fullmatch(_plain(str(label)))))


def label_doubts(name: ColumnName, levels: pd.Index) -> list[SMIWarning]:
    """Warn of text that is unlikely to mean the categories that it would be read as."""
    if not all(isinstance(label, str) for label in levels):
        return []
    stray = stray_text(levels)
    spellings: dict[str, list[str]] = {}
    for label in levels:
        spellings.setdefault(_plain(label).rstrip(".") or label, []).append(label)
    alike = [label for group in spellings.values() if len(group) > 1 for label in group]
    blank = [label for label in levels if _BLANK.fullmatch(_plain(label))]
    if stray is not None and len(levels) > 2:
        found = "numbers stored as text" + (
            f", with cells such as {listing(stray, 3)}" if stray else ""
        )
        fix = "Read it with na_values= or decimal=, or convert it with pandas.to_numeric"
    elif alike:
        found = f"labels that differ only in full stops, case or spaces ({listing(alike)})"
        fix = "Clean it with .str.strip().str.lower()"
    elif blank:
        found, fix = f"a code for missing values ({listing(blank)})", "Replace it by NaN"
    else:
        return []
    return [
        SMIWarning(
            f"Column {name!r} has {found}, and is read as {len(levels)} categories. {fix}; or give "
            "it the dtype 'category' if you mean them."
        )
    ]

"""The levels of categorical columns: dummy coding, matching new levels, and misread ones."""

import re
import unicodedata
from collections.abc import Hashable

import numpy as np
import pandas as pd

from sksmi._options import listing
from sksmi._typing import Array, ColumnName
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_MISSING_CODE = re.compile(r"\.?|\.[a-z]|#(null!|n/a|div/0!|value!|num!|ref!|name\?)")
"""How Stata, SAS, SPSS and spreadsheets write a missing value. No real label looks like this."""
_MISSING_NUMBER_CODE = re.compile(r"n/?\.?a\.?|nan|<na>|null|none|missing|unknown|[-?*–—]+")
"""What stands for a missing value among numbers, though it may be a label among labels."""
_NUMBER = re.compile(r"[-+−(]?[$€£]? ?[-−]?(\d[\d.,' ]*|[.,]\d+)(e[-+]?\d+)?(-|\)| ?[%$€£])?")
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d{4}|\d\d))([ t]\d\d?:.*)?")
# If so many of the labels are numbers, by share and by count, the others are typing errors.
_MIN_NUMERIC_SHARE = 0.8
_MIN_NUMERIC_COUNT = 5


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
        known_numbers = as_numbers(known)
        numbers = as_numbers(levels)
        for i in np.flatnonzero(codes < 0):
            matches = known_numbers == numbers[i]
            if not matches.any() and numbers[i] % 1:
                matches = np.isclose(
                    known_numbers, numbers[i], rtol=np.finfo(np.float32).eps, atol=0
                )
            if matches.sum() == 1:
                codes[i] = np.argmax(matches)
    return codes


def match_levels(
    name: ColumnName,
    levels: pd.Index,
    known: pd.Index,
    treatment: str = "all their dummies are zero",
) -> Array:
    """Like `find_levels`, with a warning that names unknown levels and their ``treatment``."""
    codes = find_levels(levels, known)
    if (codes < 0).any():
        unseen = listing(levels[codes < 0])
        message = (
            f"Column {name!r} has labels that fit did not see ({unseen}); {treatment}. Map them to "
            "known labels, or fit on rows that have them."
        )
        emit([SMIWarning(message)])
    return codes


def _normalise(label: str) -> str:
    """Remove differences of letter case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


def _may_mean_missing(text: str) -> bool:
    """Return True if normalised text would stand for a missing value among numbers or dates."""
    return bool(_MISSING_CODE.fullmatch(text) or _MISSING_NUMBER_CODE.fullmatch(text))


def are_dates(levels: pd.Index) -> bool:
    """Return True if text labels are dates, apart from missing-value codes."""
    texts = [_normalise(label) if isinstance(label, str) else "not a date" for label in levels]
    observed = [text for text in texts if not _may_mean_missing(text)]
    return bool(observed) and all(map(_DATE.fullmatch, observed))


def unreadable_numbers(levels: pd.Index) -> list[Hashable] | None:
    """If the labels look like numbers stored as text, return those that pandas cannot convert.

    Those that look least like numbers come first. Return None if the labels are real labels.
    """
    texts = [_normalise(str(label)) for label in levels]
    n_numbers = sum(bool(_NUMBER.fullmatch(text)) for text in texts)
    n_missing_codes = sum(map(_may_mean_missing, texts))
    has_other_text = n_numbers + n_missing_codes < len(levels)
    is_mostly_numbers = n_numbers >= max(_MIN_NUMERIC_COUNT, _MIN_NUMERIC_SHARE * len(levels))
    if n_numbers < 2 or (has_other_text and not is_mostly_numbers):
        return None
    unreadable = levels[np.isnan(as_numbers(levels))].tolist()
    return sorted(unreadable, key=lambda label: bool(_NUMBER.fullmatch(_normalise(str(label)))))


def check_labels(name: ColumnName, levels: pd.Index) -> list[SMIWarning]:
    """Return a warning if text labels look like numbers, misspellings or missing-value codes."""
    if not all(isinstance(label, str) for label in levels):
        return []
    unreadable = unreadable_numbers(levels)
    spellings: dict[str, list[str]] = {}
    for label in levels:
        spellings.setdefault(_normalise(label).rstrip(".") or label, []).append(label)
    near_duplicates = [label for group in spellings.values() if len(group) > 1 for label in group]
    missing_codes = [label for label in levels if _MISSING_CODE.fullmatch(_normalise(label))]
    if unreadable is not None and len(levels) > 2:
        examples = f", with cells such as {listing(unreadable, 3)}" if unreadable else ""
        problem = f"numbers stored as text{examples}"
        remedy = "Read it with na_values= or decimal=, or convert it with pandas.to_numeric"
    elif near_duplicates:
        examples = listing(near_duplicates)
        problem = f"labels that differ only in full stops, case or spaces ({examples})"
        remedy = "Clean it with .str.strip().str.lower()"
    elif missing_codes:
        problem = f"a code for missing values ({listing(missing_codes)})"
        remedy = "Replace it by NaN"
    else:
        return []
    message = (
        f"Column {name!r} has {problem}, and is read as {len(levels)} categories. {remedy}; or "
        "give it the dtype 'category' if you mean them."
    )
    return [SMIWarning(message)]


def dummy_masks(codes: Array, n_levels: int, *, reference: bool) -> Array:
    """Return a mask of ``codes`` for each level, along a new first axis.

    With ``reference``, the first level is the reference category and gets no mask.
    """
    return np.equal.outer(np.arange(int(reference), n_levels), codes)

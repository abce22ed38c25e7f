"""Find the coefficients that a term stands for."""

import re
from collections.abc import Hashable, Iterable, Mapping
from itertools import permutations

import pandas as pd

from sksmi._options import is_integer, listing, suggestion
from sksmi._typing import Columns
from sksmi.inference._outside.reading import Fit, attribute

_MOST_FACTORS = 4
_LEVEL = r"(?:\[(?:(?!\]:[^\s\[\]][^\[\]]*\[).)*\])?"
"""Any text in brackets, short of "]:name[", where an interaction's next factor starts."""


def terms_of_labels(fit: Fit) -> dict[Hashable, str]:
    """Return each coefficient's term, if the fit keeps its formula as statsmodels does."""
    spec = attribute(fit, "model.data.model_spec") or attribute(fit, "model.data.design_info")
    slices = attribute(spec, "term_name_slices") or attribute(spec, "term_slices") or {}
    return {label: str(term) for term, own in slices.items() for label in spec.column_names[own]}


def find_terms(terms: Columns, names: pd.Index, known: Mapping[Hashable, str]) -> list[int]:
    """Return the positions in ``names`` of the terms' coefficients."""
    several = isinstance(terms, Iterable) and not (isinstance(terms, str) or _is_pair(terms, names))
    positions = []
    for term in terms if several else [terms]:  # type: ignore[union-attr]
        if not (own := _find(term, names, known)):
            close = suggestion(term, names.get_level_values(-1))
            raise ValueError(
                f"{term!r}, in terms, is not a coefficient.{close} "
                f"The coefficients are {listing(names)}."
            )
        positions += own
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("terms must name at least one coefficient, and none of them twice.")
    return positions


def _is_pair(term: object, names: pd.Index) -> bool:
    """Tell a class with a term from a tuple of terms."""
    if not isinstance(term, tuple):
        return False
    has_class = len(term) == names.nlevels == 2 and str(term[0]) in map(str, names.unique(0))
    return has_class or term in list(names)


def _find(term: object, names: pd.Index, known: Mapping[Hashable, str]) -> list[int]:
    if term in list(names):
        return [list(names).index(term)]
    if is_integer(term) and all(isinstance(name, str) for name in names):
        return [term] if 0 <= term < len(names) else []
    if isinstance(term, tuple) and _is_pair(term, names):
        in_any_class = _find(term[1], names, known)
        return [j for j in in_any_class if str(names[j][0]) == str(term[0])]
    labels = names.get_level_values(-1)
    if not isinstance(term, str):
        return []
    if term in labels:
        return [j for j, label in enumerate(labels) if label == term]
    parts = [re.escape(part) for part in term.split(":")]
    in_c = [rf"(?:{part}|C\({part}(?:,[^:]*)?\))" for part in parts]
    # As it is written, if possible; else with C() round a name, and its factors in any order.
    for factors in (parts, *(permutations(in_c) if len(parts) <= _MOST_FACTORS else ())):
        pattern = re.compile(":".join(factor + _LEVEL for factor in factors), re.DOTALL)
        if found := [
            j
            for j, label in enumerate(labels)
            if known.get(label) == term or pattern.fullmatch(str(label))
        ]:
            return found
    return []

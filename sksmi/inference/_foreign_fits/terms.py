"""Find the coefficients that a term stands for, from their labels."""

import re
from collections.abc import Hashable, Mapping
from itertools import permutations
from typing import TypeGuard

import pandas as pd

from sksmi._options import as_list, is_integer, listing, suggestion
from sksmi._typing import Columns
from sksmi.inference._foreign_fits.reading import Fit, attribute

_MAX_REORDERED = 4
"""An interaction is looked for in every order of its factors if it has at most so many."""
_LEVEL = r"(?:\[(?:(?!\]:[^\s\[\]][^\[\]]*\[).)*\])?"
"""An optional level: any text in brackets, short of "]:name[", where the next factor starts."""


def terms_of_labels(fit: Fit) -> dict[Hashable, str]:
    """Return each coefficient's term, if the fit keeps its formula as statsmodels does."""
    # The first of each pair of attributes is there with formulaic, and the second with patsy.
    spec = attribute(fit, "model.data.model_spec") or attribute(fit, "model.data.design_info")
    slices = attribute(spec, "term_name_slices") or attribute(spec, "term_slices") or {}
    return {label: str(term) for term in slices for label in spec.column_names[slices[term]]}


def find_terms(terms: Columns, names: pd.Index, term_of_label: Mapping[Hashable, str]) -> list[int]:
    """Return the positions in ``names`` of the coefficients of one or several terms."""
    listed = [terms] if _is_pair(terms, names) else as_list(terms)
    positions = []
    for term in listed:
        matches = _find_term(term, names, term_of_label)
        if not matches:
            hint = suggestion(term, names.get_level_values(-1))
            raise ValueError(
                f"{term!r}, in terms, is not a coefficient.{hint} "
                f"The coefficients are {listing(names)}."
            )
        positions += matches
    if not positions or len(set(positions)) < len(positions):
        raise ValueError("terms must name at least one coefficient, and none of them twice.")
    return positions


def _is_pair(term: object, names: pd.Index) -> TypeGuard[tuple[Hashable, ...]]:
    """Return True for a tuple of a class and a term, and False for a tuple of several terms."""
    if not isinstance(term, tuple):
        return False
    starts_with_class = len(term) == names.nlevels == 2 and str(term[0]) in map(
        str, names.unique(0)
    )
    return starts_with_class or term in list(names)


def _find_term(term: object, names: pd.Index, term_of_label: Mapping[Hashable, str]) -> list[int]:
    """Return the positions for a coefficient's name, a position, a (class, term) or a term."""
    if term in list(names):
        return [list(names).index(term)]
    if is_integer(term) and all(isinstance(name, str) for name in names):
        return [term] if 0 <= term < len(names) else []
    if _is_pair(term, names):
        in_any_class = _find_term(term[1], names, term_of_label)
        return [j for j in in_any_class if str(names[j][0]) == str(term[0])]
    if not isinstance(term, str):
        return []
    labels = names.get_level_values(-1)
    if term in labels:
        return [j for j, label in enumerate(labels) if label == term]
    for pattern in _label_patterns(term):
        matches = [
            j
            for j, label in enumerate(labels)
            if term_of_label.get(label) == term or re.fullmatch(pattern, str(label), re.DOTALL)
        ]
        if matches:
            return matches
    return []


def _label_patterns(term: str) -> list[str]:
    """Return regular expressions for the labels of a term's columns, the strictest first.

    The first has the factors as they are written. The others allow ``C()`` round each of them,
    in every order.
    """
    factors = [re.escape(factor) for factor in term.split(":")]
    spellings = [tuple(factors)]
    if len(factors) <= _MAX_REORDERED:
        spellings += permutations(rf"(?:{factor}|C\({factor}(?:,[^:]*)?\))" for factor in factors)
    return [":".join(factor + _LEVEL for factor in spelling) for spelling in spellings]

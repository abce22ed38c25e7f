"""Which factors of a term lose a column, because other terms span it already.

A factor whose columns sum to one, as a category's dummies do, is the intercept plus a *reduced*
factor, which has one column less. So a term is a sum of *subterms*, one for each subset of such
factors, and it keeps the subterms that no earlier term has. This is the rule of patsy and
formulaic, with their order of columns.
"""

import math
from collections.abc import Iterable, Mapping
from itertools import product
from typing import NamedTuple

from sksmi._formula.factors import FactorCoding
from sksmi._formula.formula import Formula, Term
from sksmi._limits import FEWER_COLUMNS, MAX_CANDIDATES, MAX_PREDICTORS, check_limit
from sksmi._typing import ColumnName


class FactorUse(NamedTuple):
    """A factor, by its `Factor.code`, and whether it is reduced."""

    code: str
    reduced: bool


Subterm = tuple[FactorUse, ...]
"""A product of factors."""
_SubtermSet = dict[frozenset[FactorUse], Subterm]
"""Distinct subterms in order, whatever the order of their factors."""


def find_subterms(
    formula: Formula, codings: Mapping[str, FactorCoding], *, overlapping: bool
) -> dict[ColumnName, list[Subterm]]:
    """Return the subterms that each term adds to all the earlier terms.

    With ``overlapping``, return those that it adds to the terms that it contains.
    """
    max_columns = MAX_CANDIDATES if overlapping else MAX_PREDICTORS
    intercept: set[frozenset[FactorUse]] = {frozenset()} if formula.intercept else set()
    spanned = set(intercept)
    expanded: dict[ColumnName, _SubtermSet] = {}
    added: dict[ColumnName, list[Subterm]] = {}
    n_columns = 0
    for name, term in formula.terms.items():
        expanded[name] = _expand(term, codings)
        if overlapping:
            spanned = intercept.union(*(expanded[lower] for lower in formula.lower_terms(name)))
        added[name] = [subterm for key, subterm in expanded[name].items() if key not in spanned]
        spanned.update(expanded[name])
        for subterm in added[name]:
            widths = (len(codings[use.code].suffixes(reduced=use.reduced)) for use in subterm)
            n_columns += math.prod(widths)
        check_limit("columns or more, dummies included", n_columns, max_columns, FEWER_COLUMNS)
    return {name: _merge(subterms) for name, subterms in added.items()}


def _expand(term: Term, codings: Mapping[str, FactorCoding]) -> _SubtermSet:
    """Return all the subterms of a term."""
    n_subterms = 2 ** sum(codings[factor.code].spans_intercept for factor in term.factors)
    check_limit(f"cells or more for {term.name!r}", n_subterms, MAX_PREDICTORS, FEWER_COLUMNS)
    choices: list[list[FactorUse | None]] = []
    for factor in term.factors:
        if codings[factor.code].spans_intercept:
            choices.append([FactorUse(factor.code, reduced=True), None])
        else:
            choices.append([FactorUse(factor.code, reduced=False)])
    subterms = (tuple(filter(None, choice)) for choice in product(*choices))
    return {frozenset(subterm): subterm for subterm in subterms}


def _merge(subterms: Iterable[Subterm]) -> list[Subterm]:
    """Merge subterms by the rule that a + a:(reduced g) is a:(whole g)."""
    merged: _SubtermSet = {}
    for subterm in sorted(subterms, key=len):
        key = frozenset(subterm)
        partners = {key - {use} for use in subterm if use.reduced} & merged.keys()
        if not partners:
            merged[key] = subterm
            continue
        partner = min(partners, key=list(merged).index)
        del merged[partner]
        # The one factor that the partner lacks becomes whole.
        whole = tuple(FactorUse(code, (code, True) in partner) for code, _ in subterm)
        merged = {frozenset(other): other for other in _merge([*merged.values(), whole])}
    return list(merged.values())

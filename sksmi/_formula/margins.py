"""Which factors of a term lose a column, because other terms span it already.

A factor whose columns sum to one is the intercept plus a reduced factor. So a term is a sum of
pieces, one for each subset of such factors, and keeps the pieces that are new. This is the rule
of patsy and formulaic, with their order of columns.
"""

from collections.abc import Iterable, Mapping
from itertools import product

from sksmi._formula.factors import Coded
from sksmi._formula.formula import Term
from sksmi._limits import FEWER_COLUMNS, MAX_PREDICTORS, check_limit

Piece = tuple[tuple[str, bool], ...]
"""A product of factors: the code of each, and whether it is reduced."""
Pieces = dict[frozenset[tuple[str, bool]], Piece]


def pieces_of(term: Term, coded: Mapping[str, Coded]) -> Pieces:
    codes = [factor.code for factor in term.factors]
    least = 2 ** sum(coded[code].spans_intercept for code in codes)
    check_limit(f"cells or more for {term.name!r}", least, MAX_PREDICTORS, FEWER_COLUMNS)
    choices = [[(c, True), None] if coded[c].spans_intercept else [(c, False)] for c in codes]
    pieces = (tuple(filter(None, choice)) for choice in product(*choices))
    return {frozenset(piece): piece for piece in pieces}


def joined(pieces: Iterable[Piece]) -> list[Piece]:
    """Join each piece with one that lacks only a reduced factor of it, which is then whole."""
    found: Pieces = {}
    for piece in sorted(pieces, key=len):
        key = frozenset(piece)
        smaller = {key - {part} for part in piece if part[1]} & found.keys()
        if not smaller:
            found[key] = piece
            continue
        first = next(other for other in found if other in smaller)
        del found[first]
        whole = tuple((code, reduced and (code, True) in first) for code, reduced in piece)
        found = {frozenset(p): p for p in joined([*found.values(), whole])}
    return list(found.values())

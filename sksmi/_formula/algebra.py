"""Expand the operators of a formula's right side into terms, counting them on the way."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, Token

from sksmi._formula.formula import Factor, Term
from sksmi._limits import MAX_CANDIDATES, MAX_PREDICTORS, TooLarge, check_limit
from sksmi._options import listing

Terms = dict[frozenset[str], Term]
"""In order, by their keys. The term without factors is the intercept."""

ONE_PART = (
    "The formula must have at most one '~', and no '|'. For clusters, use "
    "Wald(cov=SurveyDesign(cluster=...)), or pool mixed models with inference.pool."
)
_FEWER_TERMS = "Use fewer columns, or interactions of a lower order."
_MAX_PRODUCTS = 10**6
"""Pairs of terms that one operator multiplies: a few seconds' work."""


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        """As in R, %in% binds more tightly than * and /, and less tightly than a colon."""
        found = super().operators
        by_symbol = {operator.symbol: operator for operator in found}
        by_symbol["in"].precedence = (by_symbol["*"].precedence + by_symbol[":"].precedence) / 2
        return found


class Expansion:
    """The terms of a right side, main effects first, and doubts about what it means."""

    def __init__(
        self, code: str, factor: Callable[[Token], Factor], dot: Callable[[], Iterable[Factor]]
    ) -> None:
        self._factor, self._dot = factor, dot
        self._has_dot = False
        """Once it has, an operator may do nothing merely because X has few columns."""
        self.doubts: list[str] = []
        terms = self._expand(DefaultFormulaParser(_Operators()).get_ast(code))
        self.intercept = terms.pop(frozenset(), None) is not None
        check_limit("terms", len(terms), MAX_PREDICTORS, _FEWER_TERMS)
        self.terms = sorted(terms.values(), key=lambda term: len(term.factors))

    def _expand(self, node: ASTNode | Token) -> Terms:
        pending = []  # a long sum is a deep tree, too deep for recursion
        while isinstance(node, ASTNode) and len(node.args) == 2:
            pending.append(node)
            node = node.args[0]
        terms = self._operand(node)
        for step in reversed(pending):
            terms = self._apply(step.operator.symbol, terms, step.args[1])
        return terms

    def _operand(self, node: ASTNode | Token) -> Terms:
        if isinstance(node, Token):
            return _distinct([Term(() if node.token == "1" else (self._factor(node),))])
        if node.operator.symbol == ".":
            self._has_dot = True
            return _distinct(Term((factor,)) for factor in self._dot())
        terms = self._expand(node.args[0])
        return {} if node.operator.symbol == "-" else terms

    def _apply(self, symbol: str, left: Terms, operand: ASTNode | Token) -> Terms:
        if symbol in ("**", "^"):
            return self._power(left, operand)
        right = self._expand(operand)
        if symbol == "+":
            left.update({key: term for key, term in right.items() if key not in left})
            return left
        if symbol == "-":
            return self._without(left, right)
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            common = Term(tuple(dict.fromkeys(f for t in outer.values() for f in t.factors)))
            nested = _products({common.key: common}, inner)
            return _distinct([*outer.values(), *nested] if symbol == "/" else nested)
        if symbol not in ("*", ":"):
            raise ValueError(ONE_PART)
        terms = _distinct(_products(left, right))
        if symbol == "*":
            terms = _distinct([*left.values(), *right.values(), *terms.values()])
        if len(right) == 1 and terms.keys() == left.keys():
            self._doubt_power(right, "2")
        return terms

    def _power(self, base: Terms, exponent: ASTNode | Token) -> Terms:
        order = exponent.token if isinstance(exponent, Token) else ""
        if not (order.isdecimal() and int(order)):
            raise ValueError(
                "In a formula, ** and ^ give interactions up to an order, which must be a positive "
                "integer. For a power of a number, write I(x**0.5)."
            )
        if len(base) == 1 and int(order) > 1:
            self._doubt_power(base, order)
        terms, highest = base, min(int(order), len(base))
        singles = sum(len(key) == 1 for key in base)
        for least in accumulate(math.comb(singles, k) for k in range(1, highest + 1)):
            _check_count(least)
        for _ in range(highest - 1):
            terms = _distinct(_products(terms, base))
        return terms

    def _doubt_power(self, base: Terms, order: str) -> None:
        [term] = base.values()
        if term.factors and not self._has_dot:
            self.doubts.append(
                f"The formula crosses {term.name!r} with itself, which adds nothing: outside I(), "
                "the signs **, ^, * and : make interactions. For its power, write "
                f"I({term.factors[-1].source.strip('{}')}**{order})."
            )

    def _without(self, left: Terms, right: Terms) -> Terms:
        removed = [left.pop(key) for key in right if key in left]
        # A name that is no column has no columns, and is the reader's to report.
        named = [term.name for term in right.values() if term.columns]
        if named and not removed and not self._has_dot:
            self.doubts.append(
                f"The formula takes away {listing(named)}, which is not among the terms before it, "
                "so nothing changes. For a difference, write I(a - b); a name with a hyphen goes "
                "in backticks."
            )
        return left


def _products(left: Terms, right: Terms) -> Iterator[Term]:
    check_limit("products of terms", len(left) * len(right), _MAX_PRODUCTS, _FEWER_TERMS)
    seen = set()
    for key, first in left.items():
        for other, second in right.items():
            if (both := key | other) not in seen:
                seen.add(both)
                yield Term((*first.factors, *(f for f in second.factors if f.code not in key)))


def _distinct(terms: Iterable[Term]) -> Terms:
    found: Terms = {}
    for term in terms:
        found.setdefault(term.key, term)
        _check_count(len(found))
    return found


def _check_count(least: int) -> None:
    if least > MAX_CANDIDATES:  # a later minus may still bring fewer within the limit
        raise TooLarge(
            f"This takes over {MAX_CANDIDATES:,} terms, and the limit is {MAX_PREDICTORS:,}. "
            f"{_FEWER_TERMS}"
        )

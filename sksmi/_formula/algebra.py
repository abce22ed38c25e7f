"""Expand the operators of a formula's right side into terms, counting them on the way."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator, Token

from sksmi._formula.formula import Factor, Term
from sksmi._limits import MAX_CANDIDATES, MAX_PREDICTORS, TooLarge, check_limit
from sksmi._options import listing

TermSet = dict[frozenset[str], Term]
"""Distinct terms in order, by their `Term.key`. The term without factors is the intercept."""

ONE_PART = (
    "The formula must have at most one '~', and no '|'. For clusters, use "
    "Wald(cov=SurveyDesign(cluster=...)), or pool mixed models with inference.pool."
)
_FEWER_TERMS = "Use fewer columns, or interactions of a lower order."
_MAX_PRODUCTS = 10**6
"""The most pairs of terms that one operator may multiply: a few seconds' work."""


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        """As in R, %in% binds more tightly than * and /, and less tightly than a colon."""
        operators = super().operators
        by_symbol = {operator.symbol: operator for operator in operators}
        by_symbol["in"].precedence = (by_symbol["*"].precedence + by_symbol[":"].precedence) / 2
        return operators


class Expansion:
    """The terms of a formula's right side, with main effects first.

    ``read_factor`` turns a name or a call into a factor, and ``read_dot`` returns the factors
    that a dot stands for. ``messages`` warn of operators that had no effect.
    """

    def __init__(
        self,
        code: str,
        read_factor: Callable[[Token], Factor],
        read_dot: Callable[[], Iterable[Factor]],
    ) -> None:
        self._read_factor = read_factor
        self._read_dot = read_dot
        # After a dot, an operator may have no effect merely because X has few columns.
        self.has_dot = False
        self.messages: list[str] = []
        terms = self._expand(DefaultFormulaParser(_Operators()).get_ast(code))
        self.intercept = terms.pop(frozenset(), None) is not None
        check_limit("terms", len(terms), MAX_PREDICTORS, _FEWER_TERMS)
        self.terms = sorted(terms.values(), key=lambda term: len(term.factors))

    def _expand(self, node: ASTNode | Token) -> TermSet:
        """Return the terms of a syntax tree."""
        # A long sum is a tree too deep for recursion, so the left operands are walked in a loop.
        operations = []
        while isinstance(node, ASTNode) and len(node.args) == 2:
            operations.append(node)
            node = node.args[0]
        terms = self._expand_operand(node)
        for operation in reversed(operations):
            terms = self._apply(operation.operator.symbol, terms, operation.args[1])
        return terms

    def _expand_operand(self, node: ASTNode | Token) -> TermSet:
        """Return the terms of a single factor, of a dot, or of a unary plus or minus."""
        if isinstance(node, Token):
            factors = () if node.token == "1" else (self._read_factor(node),)
            return _term_set([Term(factors)])
        if node.operator.symbol == ".":
            self.has_dot = True
            return _term_set(Term((factor,)) for factor in self._read_dot())
        terms = self._expand(node.args[0])
        return {} if node.operator.symbol == "-" else terms

    def _apply(self, symbol: str, left: TermSet, operand: ASTNode | Token) -> TermSet:
        """Apply a binary operator to the terms on its left and the tree on its right."""
        if symbol in ("**", "^"):
            return self._power(left, operand)
        right = self._expand(operand)
        if symbol == "+":
            for key, term in right.items():
                left.setdefault(key, term)
            return left
        if symbol == "-":
            return self._subtract(left, right)
        if symbol == "/":
            return _term_set([*left.values(), *_nested(right, within=left)])
        if symbol == "in":
            return _term_set(_nested(left, within=right))
        if symbol not in ("*", ":"):
            raise ValueError(ONE_PART)
        terms = _term_set(_interactions(left, right))
        if symbol == "*":
            terms = _term_set([*left.values(), *right.values(), *terms.values()])
        if len(right) == 1 and terms.keys() == left.keys():
            self._warn_crossed_with_itself(right, exponent="2")
        return terms

    def _power(self, base: TermSet, exponent: ASTNode | Token) -> TermSet:
        """Return the interactions of the terms of ``base``, up to the order ``exponent``."""
        order = exponent.token if isinstance(exponent, Token) else ""
        if not (order.isdecimal() and int(order)):
            raise ValueError(
                "In a formula, ** and ^ give interactions up to an order, which must be a positive "
                "integer. For a power of a number, write I(x**0.5)."
            )
        if len(base) == 1 and int(order) > 1:
            self._warn_crossed_with_itself(base, order)
        max_order = min(int(order), len(base))
        # Refuse a huge expansion before making it, from the interactions of main effects alone.
        n_main_effects = sum(len(key) == 1 for key in base)
        for n_terms in accumulate(math.comb(n_main_effects, k) for k in range(1, max_order + 1)):
            _check_n_terms(n_terms)
        terms = base
        for _ in range(max_order - 1):
            terms = _term_set(_interactions(terms, base))
        return terms

    def _warn_crossed_with_itself(self, base: TermSet, exponent: str) -> None:
        [term] = base.values()
        if term.factors and not self.has_dot:
            self.messages.append(
                f"The formula crosses {term.name!r} with itself, which adds nothing: outside I(), "
                "the signs **, ^, * and : make interactions. For its power, write "
                f"I({term.factors[-1].source.strip('{}')}**{exponent})."
            )

    def _subtract(self, left: TermSet, right: TermSet) -> TermSet:
        """Remove the terms of ``right`` from ``left``, and warn if none of them was there."""
        removed = [left.pop(key, None) for key in right]
        # A term without columns is the intercept, or an unknown name that the reader reports.
        names = [term.name for term in right.values() if term.columns]
        if names and not any(removed) and not self.has_dot:
            self.messages.append(
                f"The formula takes away {listing(names)}, which is not among the terms before it, "
                "so nothing changes. For a difference, write I(a - b); a name with a hyphen goes "
                "in backticks."
            )
        return left


def _interactions(left: TermSet, right: TermSet) -> Iterator[Term]:
    """Yield the distinct products of a term on the left with a term on the right."""
    check_limit("products of terms", len(left) * len(right), _MAX_PRODUCTS, _FEWER_TERMS)
    seen = set()
    for left_key, left_term in left.items():
        for right_key, right_term in right.items():
            key = left_key | right_key
            if key not in seen:
                seen.add(key)
                added = [factor for factor in right_term.factors if factor.code not in left_key]
                yield Term((*left_term.factors, *added))


def _nested(terms: TermSet, *, within: TermSet) -> Iterator[Term]:
    """Yield the product of each of ``terms`` with all the factors of ``within``."""
    factors = dict.fromkeys(factor for term in within.values() for factor in term.factors)
    outer = Term(tuple(factors))
    return _interactions({outer.key: outer}, terms)


def _term_set(terms: Iterable[Term]) -> TermSet:
    distinct: TermSet = {}
    for term in terms:
        distinct.setdefault(term.key, term)
        _check_n_terms(len(distinct))
    return distinct


def _check_n_terms(n_terms: int) -> None:
    # More than the final limit are allowed here, since a later minus may remove some.
    if n_terms > MAX_CANDIDATES:
        raise TooLarge(
            f"This takes over {MAX_CANDIDATES:,} terms, and the limit is {MAX_PREDICTORS:,}. "
            f"{_FEWER_TERMS}"
        )

"""A parsed formula: its outcome, its terms, and the columns that each of them uses."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

from sksmi._options import as_list, listing, suggestion
from sksmi._typing import ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2, "log10": 10}


@dataclass(frozen=True)
class Factor:
    """A column or an expression. The term ``a:np.log(b)`` has two factors."""

    code: str
    """The factor as Python code, with an alias for each column. It identifies the factor."""
    name: str
    """The factor's name in tables. A plain column's has no quotes."""
    source: str
    """The factor as a formula must write it."""
    columns: Mapping[str, ColumnName] = field(hash=False)
    """The columns that the factor uses, by their aliases in ``code``."""
    is_column: bool
    is_category: bool = False
    """Whether the factor is ``C(column)``."""

    @property
    def column(self) -> ColumnName:
        """The column of a plain column's factor, or of ``C(column)``."""
        return next(iter(self.columns.values()))

    def parse(self) -> ast.expr:
        """Return a new syntax tree of the code, without any enclosing ``I()``."""
        tree = ast.parse(self.code, mode="eval").body
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) == "I" and len(tree.args) == 1:
            tree = tree.args[0]
        return tree


@dataclass(frozen=True)
class Term:
    """A product of factors: a main effect, or an interaction."""

    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def columns(self) -> list[ColumnName]:
        names = (name for factor in self.factors for name in factor.columns.values())
        return list(dict.fromkeys(names))

    @cached_property
    def key(self) -> frozenset[str]:
        """What identifies the term, whatever the order of its factors."""
        return frozenset(factor.code for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    """The outcome and the terms of a model."""

    left: str
    """The left side as it was written; empty if there is none."""
    outcome: tuple[Factor, ...]
    """One factor for y, two for a time and an event, or none."""
    terms: Mapping[Any, Term]
    """By the term's name. For a plain list of columns, that is the column's name or position."""
    intercept: bool
    has_dot: bool = field(default=False, compare=False)

    @property
    def logarithm(self) -> str | None:
        """The function's name, such as "log10", if the whole left side is a logarithm."""
        match [factor.parse() for factor in self.outcome]:
            case [ast.Call(func=function)]:
                name = ast.unparse(function).removeprefix("np.")
                return name if name in LOG_BASES else None
        return None

    @property
    def names(self) -> list[ColumnName]:
        return list(self.terms)

    @property
    def columns(self) -> list[ColumnName]:
        """The columns that the terms use."""
        return list(dict.fromkeys(name for term in self.terms.values() for name in term.columns))

    @property
    def outcome_columns(self) -> list[ColumnName]:
        return Term(self.outcome).columns

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the terms."""
        by_code = {factor.code: factor for term in self.terms.values() for factor in term.factors}
        return list(by_code.values())

    @property
    def categorical(self) -> list[ColumnName]:
        """The columns that ``C()`` declares to be categories."""
        return [factor.column for factor in self.factors if factor.is_category]

    @cached_property
    def _position_and_name(self) -> dict[frozenset[str], tuple[int, ColumnName]]:
        return {term.key: (i, name) for i, (name, term) in enumerate(self.terms.items())}

    def lower_terms(self, name: ColumnName) -> list[ColumnName]:
        """Return the main effects and smaller interactions that a term contains, in order."""
        key = self.terms[name].key
        by_key = self._position_and_name
        # Try either the subsets of the term's factors or the formula's terms, whichever are fewer.
        if 2 ** len(key) < len(by_key):
            subsets = (subset for size in range(len(key)) for subset in combinations(key, size))
            lower_keys = by_key.keys() & map(frozenset, subsets)
        else:
            lower_keys = {other for other in by_key if other < key}
        return [lower for _, lower in sorted(by_key[other] for other in lower_keys)]

    def resolve(self, terms: Columns, argument: str) -> list[ColumnName]:
        """Return the terms that a user named in ``argument``.

        Spacing and the order of factors do not matter. If only one term uses a column, the
        column's name will do.
        """
        names = [self._find_term(str(term), argument) for term in as_list(terms)]
        if len(set(names)) < len(names):
            raise ValueError(f"{argument} names a term twice: {listing(names)}. Name each once.")
        return names

    def _find_term(self, wanted: str, argument: str) -> ColumnName:
        if wanted in self.terms:
            return wanted
        respelt = [name for name in self.terms if _normalise(name) == _normalise(wanted)]
        using = [name for name, term in self.terms.items() if wanted in map(str, term.columns)]
        candidates = respelt or using
        if len(candidates) == 1:
            return candidates[0]
        hint = f" It takes part in {listing(using)}." if using else suggestion(wanted, self.terms)
        raise ValueError(
            f"{wanted!r}, in {argument}, is not a term of the formula.{hint} "
            f"The terms are {listing(self.terms)}."
        )

    def text(self) -> str:
        """Write the formula out, with one term after another."""
        terms = [":".join(factor.source for factor in term.factors) for term in self.terms.values()]
        if not self.intercept:
            terms.insert(0, "0")
        right = " + ".join(terms) or "1"
        return f"{self.left} ~ {right}" if self.left else right


def _normalise(term_name: object) -> list[str]:
    """Return the sorted factors of a term's name, without spaces and with one style of quotes."""
    return sorted(re.sub(r"[\s`]", "", str(term_name)).replace('"', "'").split(":"))


def warn_of_outcome_terms(formula: Formula, outcome_columns: Iterable[ColumnName] = ()) -> None:
    """Warn of terms that are built from the left side, or from a column that serves as y.

    If the outcome is computed from several columns, some but not all of them may be terms, as in
    ``I(after - before) ~ before``.
    """
    forbidden = {*formula.outcome_columns, *outcome_columns}
    in_own_term = {term.columns[0] for term in formula.terms.values() if len(term.columns) == 1}
    for factor in formula.outcome:
        columns = set(factor.columns.values())
        if len(columns) > 1 and not columns <= in_own_term:
            forbidden -= columns
    terms = [name for name, term in formula.terms.items() if forbidden.intersection(term.columns)]
    if terms:
        used = [name for name in formula.columns if name in forbidden]
        message = (
            f"The formula builds {listing(terms)} from the outcome ({listing(used)}), which then "
            "explains itself, so the estimates and p-values mean nothing. Take such terms out. A "
            "Cox term with the survival time is no time-varying effect: fit that on start-stop "
            "data in another library, and use inference.pool."
        )
        emit([SMIWarning(message)])

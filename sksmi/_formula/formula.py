"""A formula that has been read: its outcome, its terms, and the columns that each of them uses."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any

from sksmi._options import listing, suggestion
from sksmi._typing import ColumnName, Columns
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

LOG_BASES = {"log": math.e, "log1p": math.e, "log2": 2, "log10": 10}


@dataclass(frozen=True)
class Factor:
    """A column or an expression: one part of a term."""

    code: str
    """As Python, with an alias for each column."""
    name: str
    """As the formula writes it; a plain column goes by its name."""
    source: str
    """How to write it in a formula."""
    columns: Mapping[str, ColumnName] = field(hash=False)
    """The columns that it uses, by their aliases in ``code``."""
    is_column: bool
    is_category: bool = False
    """Whether it is C(column)."""


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def columns(self) -> list[ColumnName]:
        return list(dict.fromkeys(c for factor in self.factors for c in factor.columns.values()))

    @cached_property
    def key(self) -> frozenset[str]:
        return frozenset(factor.code for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    left: str
    """As written; empty if there is none."""
    outcome: tuple[Factor, ...]
    """y; or a time and an event; or nothing."""
    terms: Mapping[Any, Term]
    """By name; in a plain list of columns, by the column."""
    intercept: bool
    has_dot: bool = field(default=False, compare=False)

    @property
    def logarithm(self) -> str | None:
        """The function, such as "log10", if the left side is a logarithm as a whole."""
        node = ast.parse(self.outcome[0].code, mode="eval").body if len(self.outcome) == 1 else None
        while isinstance(node, ast.Call) and ast.unparse(node.func) == "I":
            node = node.args[0]
        name = ast.unparse(node.func).removeprefix("np.") if isinstance(node, ast.Call) else None
        return name if name in LOG_BASES else None

    @property
    def names(self) -> list[ColumnName]:
        return list(self.terms)

    @property
    def columns(self) -> list[ColumnName]:
        return list(dict.fromkeys(c for term in self.terms.values() for c in term.columns))

    @property
    def outcome_columns(self) -> list[ColumnName]:
        return Term(self.outcome).columns

    @property
    def factors(self) -> list[Factor]:
        return list({f.code: f for term in self.terms.values() for f in term.factors}.values())

    @property
    def categorical(self) -> list[ColumnName]:
        """The columns that C() declares to be categories."""
        return [c for factor in self.factors if factor.is_category for c in factor.columns.values()]

    @cached_property
    def _places(self) -> dict[frozenset[str], tuple[int, ColumnName]]:
        return {term.key: (i, name) for i, (name, term) in enumerate(self.terms.items())}

    def lower_terms(self, name: ColumnName) -> list[ColumnName]:
        """Return the main effects and smaller interactions that a term contains."""
        key, places = self.terms[name].key, self._places
        subsets = (frozenset(s) for size in range(len(key)) for s in combinations(key, size))
        lower = subsets if 2 ** len(key) < len(places) else (k for k in places if k < key)
        return [other for _, other in sorted(places[k] for k in lower if k in places)]

    def resolve(self, terms: Columns, argument: str) -> list[ColumnName]:
        """Return the terms that a user named, whatever the spacing or the order of factors."""
        several = isinstance(terms, Iterable) and not isinstance(terms, str)
        found = [self._find(str(name), argument) for name in (terms if several else [terms])]  # type: ignore[union-attr]
        if len(set(found)) < len(found):
            raise ValueError(f"{argument} names a term twice: {listing(found)}. Name each once.")
        return found

    def _find(self, wanted: str, argument: str) -> ColumnName:
        def plain(name: object) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", str(name)).replace('"', "'").split(":"))

        if wanted in self.terms:
            return wanted
        alike = [name for name in self.terms if plain(name) == plain(wanted)]
        users = [name for name, term in self.terms.items() if wanted in map(str, term.columns)]
        if len(alike or users) == 1:
            return (alike or users)[0]
        hint = f" It takes part in {listing(users)}." if users else suggestion(wanted, self.terms)
        raise ValueError(
            f"{wanted!r}, in {argument}, is not a term of the formula.{hint} "
            f"The terms are {listing(self.terms)}."
        )

    def text(self) -> str:
        terms = [":".join(factor.source for factor in term.factors) for term in self.terms.values()]
        right = " + ".join((terms or ["1"]) if self.intercept else ["0", *terms])
        return f"{self.left} ~ {right}" if self.left else right


def warn_of_outcome_terms(formula: Formula, outcome_columns: Iterable[ColumnName] = ()) -> None:
    """Warn of terms that are built from the left side, or from a column that serves as y.

    One part of an outcome that has several may be a term, as in ``I(after - before) ~ before``.
    """
    whole = {*formula.outcome_columns, *outcome_columns}
    alone = {term.columns[0] for term in formula.terms.values() if len(term.columns) == 1}
    for parts in (set(factor.columns.values()) for factor in formula.outcome):
        if len(parts) > 1 and not parts <= alone:
            whole -= parts
    if found := [name for name, term in formula.terms.items() if whole.intersection(term.columns)]:
        message = (
            f"The formula builds {listing(found)} from the outcome "
            f"({listing(c for c in formula.columns if c in whole)}), which then explains itself, "
            "so the estimates and p-values mean nothing. Take such terms out. A Cox term with the "
            "survival time is no time-varying effect: fit that on start-stop data in another "
            "library, and use inference.pool."
        )
        emit([SMIWarning(message)])

"""A formula that has been read: its outcome, its terms, and the columns that each of them uses."""

import ast
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from sksmi._options import listing, suggestion
from sksmi._typing import ColumnName, Columns


@dataclass(frozen=True)
class Factor:
    """A column or an expression: one part of a term."""

    code: str
    """As formulaic knows it, with an alias for each quoted name."""
    name: str
    """As the formula writes it; a plain column goes by its name."""
    columns: Mapping[str, ColumnName]
    """The columns that it uses, by their names in ``code``."""
    is_column: bool
    is_category: bool = False
    """Whether it is C(column)."""

    @property
    def source(self) -> str:
        """How to write it in a formula."""
        if not self.is_column:
            is_call = isinstance(ast.parse(self.code, mode="eval").body, ast.Call)
            return self.name if is_call and self.code[0] != "(" else f"{{{self.name}}}"
        if self.name.isidentifier():
            return self.name
        return f"Q({self.name!r})" if "`" in self.name else f"`{self.name}`"


@dataclass(frozen=True)
class Term:
    factors: tuple[Factor, ...]

    @property
    def name(self) -> str:
        return ":".join(factor.name for factor in self.factors)

    @property
    def columns(self) -> list[ColumnName]:
        return list(dict.fromkeys(c for factor in self.factors for c in factor.columns.values()))

    @property
    def key(self) -> frozenset[str]:
        return frozenset(factor.code for factor in self.factors)


@dataclass(frozen=True)
class Formula:
    left: str
    """As written; empty if there is none."""
    outcome: tuple[Factor, ...]
    """y; or a time and an event; or nothing."""
    terms: dict[str, Term]
    intercept: bool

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

    def lower_terms(self, name: ColumnName) -> list[ColumnName]:
        """Return the main effects and smaller interactions that a term contains."""
        key = self.terms[str(name)].key
        return [other for other, term in self.terms.items() if term.key < key]

    def resolve(self, terms: Columns, argument: str) -> list[ColumnName]:
        """Return the terms that a user named, whatever the spacing or the order of factors."""
        several = isinstance(terms, Iterable) and not isinstance(terms, str)
        found = [self._find(str(name), argument) for name in (terms if several else [terms])]  # type: ignore[union-attr]
        if len(set(found)) < len(found):
            raise ValueError(f"{argument} names a term twice: {listing(found)}. Name each once.")
        return found

    def _find(self, wanted: str, argument: str) -> ColumnName:
        def plain(name: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", name).replace('"', "'").split(":"))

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

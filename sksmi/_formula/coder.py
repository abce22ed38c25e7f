"""The one way from a table to numeric columns: learnt once for all copies, built for any rows."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._data.checks import check_no_infinity
from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._formula.aliases import quoted
from sksmi._formula.factors import Categories, Coded, SourceCells, as_first
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._formula.learning import code_column, complete_rows, learn_expression, learn_sources
from sksmi._formula.margins import Piece, joined, pieces_of
from sksmi._formula.sources import Source
from sksmi._limits import FEWER_COLUMNS, MAX_CANDIDATES, MAX_CELLS, MAX_PREDICTORS, check_limit
from sksmi._options import listing
from sksmi._typing import Array, ColumnName

_NUMBER = Source(Kind.NUMBER)


class Coder:
    """Builds the columns of each term. A cell is missing where one of its sources is."""

    labels: dict[ColumnName, list[str]]
    """The names of each term's columns."""
    _sources: dict[ColumnName, Source]
    _coded: dict[str, Coded]
    """By the code of each factor."""
    _pieces: dict[ColumnName, list[Piece]]
    """Of each term, but for a column of numbers, which is taken as it is."""
    _unseen: dict[ColumnName, str]
    """For each column that is used as a category, what becomes of a new label."""
    _positions: dict[ColumnName, int] | None = None
    """A plain list of columns finds them by position, among those that it was learnt from."""
    _native: Collection[ColumnName] = ()
    _reference = True

    def __init__(self, formula: Formula, X: Copies, counts: Array | None = None) -> None:
        """Knots and centres are learnt as if each row stood ``counts`` times."""
        self._sources = learn_sources(formula, X)
        self._expressions = {
            factor.code: learn_expression(factor, self._sources, X, counts)
            for factor in formula.factors
            if not factor.is_column
        }
        self._arrange(formula)
        cells = len(self.names) * len(RowBlocks(X, map(X.column, formula.columns)))
        check_limit("cells of a design matrix", cells, MAX_CELLS, "Use fewer terms.")

    @classmethod
    def of_columns(
        cls, X: Copies, *, reference: bool, native: Collection[ColumnName] = ()
    ) -> "Coder":
        """Return the coder of a plain list of columns. ``native`` ones are left as they are."""
        self, prefix = cls.__new__(cls), "" if X.is_named else "x"
        self.labels, self._expressions, self._coded, self._pieces, self._unseen = {}, {}, {}, {}, {}
        self._sources = dict.fromkeys(X.variables, _NUMBER)
        self._positions = {name: position for position, name in enumerate(X.variables)}
        self._native, self._reference = frozenset(native), reference
        for name, variable in X.variables.items():
            if name in self._native:
                self.labels[name] = [name]  # type: ignore[list-item]
            elif kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN):
                self.labels[name] = [f"{prefix}{name}"]
            else:
                levels, code = as_categories(variable, name).levels, repr(name)
                assert levels is not None
                self._sources[name] = Source(Kind.LABEL, levels)
                self._coded[code] = Categories(name, levels, list(levels))
                self._pieces[name] = [((code, reference),)]
                self._unseen[name] = "all their dummies are zero"
                self.labels[name] = self._labels(name, {code: f"{prefix}{name}"})
        return self

    @cached_property
    def formula(self) -> Formula:
        """Given to the constructor; a plain list of columns writes its own when asked."""
        factors = {
            n: Factor(repr(n), str(n), quoted(str(n)), {repr(n): n}, True) for n in self.labels
        }
        return Formula("", (), {n: Term((f,)) for n, f in factors.items()}, self._reference)

    @cached_property
    def sources(self) -> dict[ColumnName, list[ColumnName]]:
        """The columns of X that each term uses."""
        return {name: term.columns for name, term in self.formula.terms.items()}

    @property
    def names(self) -> list[str]:
        return [label for labels in self.labels.values() for label in labels]

    @property
    def is_stateful(self) -> bool:
        """Whether knots, centres or scales were learnt."""
        return any(expression.is_stateful for expression, _ in self._expressions.values())

    def _arrange(self, formula: Formula, *, overlapping: bool = False) -> None:
        """Code the terms of a formula whose columns and expressions have been learnt."""
        self.formula, factors = formula, formula.factors
        self.sources = {name: term.columns for name, term in formula.terms.items()}
        self._expressions = {f.code: self._expressions[f.code] for f in factors if not f.is_column}
        computed = {c for f in factors if not f.is_category for c in f.columns.values()}
        self._coded, self._unseen = {}, {}
        for factor in factors:
            expression, coded = self._expressions.get(factor.code, (None, None))
            coded = coded or code_column(factor, expression, self._sources, computed)
            self._coded[factor.code] = coded
            if isinstance(coded, Categories) and (factor.is_column or factor.is_category):
                self._unseen[coded.of] = as_first(self._sources[coded.of].levels)
        self._sources = {
            name: Source(source.kind) if source.is_number and name not in self._unseen else source
            for name, source in ((name, self._sources[name]) for name in formula.columns)
        }
        self._pieces = self._new_pieces(overlapping)
        names = {factor.code: factor.name for factor in factors}
        labels = {name: self._labels(name, names) for name in formula.terms}
        distinct = iter(_distinct([label for own in labels.values() for label in own]))
        self.labels = {name: [next(distinct) for _ in own] for name, own in labels.items()}
        for name, term in formula.terms.items():
            is_plain = len(term.factors) == 1 and term.factors[0].is_column
            if is_plain and term.columns[0] not in self._unseen and len(labels[name]) == 1:
                del self._pieces[name]

    def _new_pieces(self, overlapping: bool) -> dict[ColumnName, list[Piece]]:
        """Return what each term adds to the earlier terms, or only to those that it contains."""
        formula, new, width = self.formula, {}, 0
        constant: set[frozenset[tuple[str, bool]]] = {frozenset()} if formula.intercept else set()
        spanned, whole = set(constant), {}
        for name, term in formula.terms.items():
            whole[name] = pieces_of(term, self._coded)
            if overlapping:
                spanned = constant.union(*(whole[lower] for lower in formula.lower_terms(name)))
            new[name] = [piece for key, piece in whole[name].items() if key not in spanned]
            spanned.update(whole[name])
            for piece in new[name]:
                width += math.prod(self._coded[code].width(reduced=r) for code, r in piece)
            most = MAX_CANDIDATES if overlapping else MAX_PREDICTORS
            check_limit("columns or more, dummies included", width, most, FEWER_COLUMNS)
        return {name: joined(pieces) for name, pieces in new.items()}

    def _labels(self, term: ColumnName, names: Mapping[str, str]) -> list[str]:
        labels = []
        for piece in self._pieces[term]:
            parts = [
                [names[code] + suffix for suffix in self._coded[code].suffixes(reduced=reduced)]
                for code, reduced in piece
            ]
            labels += [":".join(reversed(label)) for label in product(*reversed(parts))]
        return labels

    def only(self, terms: Collection[ColumnName]) -> "Coder":
        """Return the coder that some of the terms have as a formula of their own."""
        smaller, wanted = copy(self), set(terms)
        kept = {name: term for name, term in self.formula.terms.items() if name in wanted}
        if self._positions is None:
            smaller._arrange(replace(self.formula, terms=kept))
        else:
            smaller.formula = replace(self.formula, terms=kept)
            smaller.sources = {name: [name] for name in kept}
            smaller.labels = {name: self.labels[name] for name in kept}
        return smaller

    def for_submodels(self) -> "Coder":
        """Return a coder in which no term leans on another, except on those that it contains.

        Any terms that respect the hierarchy then span what they do as a formula of their own.
        Together their columns may be redundant: ``0 + h + g`` has every level of both.
        """
        if self._positions is not None:
            return self
        overlapping = copy(self)
        overlapping._arrange(self.formula, overlapping=True)
        return overlapping

    def cells(self, name: ColumnName, variable: Variable) -> Array:
        """Return the first copy of a source as `evaluate` takes it: floats, or codes of levels.

        A number in C() counts as a label. A missing cell is NaN or -1.
        """
        source, (own, variable) = self._sources[name], self._read(name, variable)
        if source.levels is None:
            return variable.values if own is source else np.asarray(own.values(variable.values))
        unseen = len(source.levels) if self._positions else 0
        return np.where(variable.values < len(source.levels), variable.values, unseen)

    def evaluate(self, cells: Mapping[ColumnName, Array], terms: Iterable[ColumnName]) -> Array:
        """Return the terms' columns, shape (columns, rows), from complete `cells` of their sources.

        A result that is not finite is returned as it is.
        """
        return self._evaluate(SourceCells(cells, self._sources), list(terms))

    def _evaluate(self, rows: SourceCells, terms: list[ColumnName]) -> Array:
        n = len(next(iter(rows.cells.values()), ()))
        out, start = np.empty((sum(len(self.labels[term]) for term in terms), n)), 0
        factors: dict[tuple[str, bool], Array] = {}
        for term in terms:
            if term not in self._pieces:
                out[start] = rows.cells[self.sources[term][0]]
                start += 1
            for piece in self._pieces.get(term, ()):
                for code, reduced in piece:
                    if (code, reduced) not in factors:
                        factors[code, reduced] = self._coded[code].columns(rows, reduced=reduced)
                columns = _crossed([factors[part] for part in piece])
                out[start : start + len(columns)] = columns
                start += len(columns)
        return out

    def columns(self, X: Copies, terms: Collection[ColumnName] | None = None) -> Iterator[Variable]:
        """Yield one column for each of ``names``, or for those of some ``terms``."""
        terms = self.labels if terms is None else terms
        if self._positions is None:
            yield from self._term_columns(X, terms)
            return
        for name, variable in zip(self.labels, self._by_position(X).values(), strict=True):
            if name not in terms:
                continue
            variable = self._read(name, variable)[1]
            if name not in self._pieces:
                yield variable
                continue
            values, draws = (self._dummies(name, c) for c in (variable.values, variable.draws))
            for dummy, own in zip(values, draws, strict=True):
                yield Variable.of_floats(dummy, variable.rows, own)

    def _by_position(self, X: Copies) -> Mapping[ColumnName, Variable]:
        """Return the columns of a plain list. X has just those, or all that fit saw."""
        assert self._positions is not None
        if len(X.variables) == len(self.labels):
            return X.variables
        if len(X.variables) != len(self._positions):
            raise ValueError(
                f"X has {len(X.variables)} columns, but fit saw {len(self._positions)}. Pass a "
                "table with the columns that fit saw."
            )
        columns = list(X.variables.items())
        return dict(columns[self._positions[name]] for name in self.labels)

    def _dummies(self, name: ColumnName, codes: Array) -> Array:
        dummies = self._evaluate(SourceCells({name: codes.ravel()}, self._sources), [name])
        if codes.min(initial=0) < 0:
            dummies[:, codes.ravel() < 0] = np.nan
        return dummies.reshape(len(dummies), *codes.shape)

    def _read(self, name: ColumnName, variable: Variable) -> tuple[Source, Variable]:
        if name in self._native:
            return self._sources[name], variable
        return self._sources[name].read(name, variable, self._unseen.get(name))

    def _term_columns(self, X: Copies, terms: Collection[ColumnName]) -> Iterator[Variable]:
        require_columns(X, list(self._sources))
        sources, variables = {}, {}
        wanted = {term: names for term, names in self.sources.items() if term in terms}
        for name in dict.fromkeys(name for names in wanted.values() for name in names):
            check_no_infinity(column := X.column(name), repr(name))
            sources[name], variables[name] = self._read(name, column)
        for term, names in wanted.items():
            if term not in self._pieces:
                yield variables[names[0]]
                continue
            own = {name: variables[name] for name in names}
            blocks = RowBlocks(X, own.values())  # shared rows are evaluated once
            cells, complete = complete_rows(own, blocks.expand)
            columns = np.full((len(self.labels[term]), len(blocks)), np.nan)
            if complete.any():
                rows = SourceCells(cells, sources, warns=True)
                columns[:, complete] = _finite(term, self._evaluate(rows, [term]), rows)
            yield from map(blocks.collapse, columns)

    def build(self, X: Copies) -> Copies:
        """Return the terms' columns in place of the features."""
        if self._positions is None:
            library = "polars" if X.container.library == "polars" else "pandas"
            variables = dict[ColumnName, Variable](zip(self.names, self.columns(X), strict=True))
            return X.replace(variables=variables, container=Container(library))
        if len(X.variables) == len(self.labels) and self._pieces.keys().isdisjoint(self.labels):
            return X
        given = zip(self._by_position(X), self.labels, strict=True)
        changed = [own for own, name in given if name not in self._native]
        built = X.with_variables(dict(zip(_distinct(self.names), self.columns(X), strict=True)))
        return built.replace(container=X.container.forgetting(changed))


def require_columns(X: Copies, names: list[ColumnName]) -> None:
    if absent := [name for name in names if not X.has(name)]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the formula uses. Its columns are "
            f"{listing(X.names)}. Pass a table with the columns that fit saw."
        )


def _crossed(factors: list[Array]) -> Array:
    """Return every product of one column of each factor; the first factor's vary fastest."""
    columns = factors[0]
    for factor in factors[1:]:
        with np.errstate(all="ignore"):
            products = factor[:, None] * columns
        columns = products.reshape(len(factor) * len(columns), products.shape[-1])
    return columns


def _distinct(labels: list[str]) -> list[str]:
    """Number the repeats of a label, as when a column is named like another's dummy."""
    taken, found = set(labels), dict[str, None]()
    for label in labels:
        name, number = label, 1
        while name in found or (number > 1 and name in taken):
            number += 1
            name = f"{label} ({number})"
        found[name] = None
    return list(found)


def _finite(term: ColumnName, columns: Array, rows: SourceCells) -> Array:
    if not np.isfinite(columns).all():
        row = rows.take(list(rows.cells), [np.argmin(np.isfinite(columns).all(axis=0))])
        cells = ", ".join(f"{n} = {row.sources[n].values(c)[0]}" for n, c in row.cells.items())
        raise ValueError(
            f"The term {term!r} is not a finite number in some rows, such as where {cells}. "
            "Correct those cells, impute them within their range, or change the term."
        )
    return columns

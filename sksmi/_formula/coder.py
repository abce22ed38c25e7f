"""The one way from a table to numeric columns: learnt from all imputations, built for any rows."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from sksmi._data.blocks import RowBlocks
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.tables import Container
from sksmi._data.validation import check_no_infinity
from sksmi._data.variable import Variable
from sksmi._formula.aliases import quoted
from sksmi._formula.expression import CategoryOptions, Expression
from sksmi._formula.factors import (
    Categories,
    Dummies,
    FactorCoding,
    code_column,
    learn_expression,
    taken_as_first,
)
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._formula.margins import FactorUse, Subterm, find_subterms
from sksmi._formula.sources import Source, SourceRows, complete_rows, learn_sources
from sksmi._limits import MAX_CELLS, check_limit
from sksmi._options import listing
from sksmi._typing import Array, ColumnName


class Coder:
    """Builds the columns of each term of a formula.

    A cell is missing where one of the term's *sources*, the columns of X that it uses, is missing.
    Knots and centres are learnt as if each row of X stood ``counts`` times.
    """

    formula: Formula
    labels: dict[ColumnName, list[str]]
    """The names of each term's columns."""
    sources: dict[ColumnName, list[ColumnName]]
    """The columns of X that each term uses."""
    _source_of_column: dict[ColumnName, Source]
    _expressions: dict[str, tuple[Expression, FactorCoding | None]]
    """What `learn_expression` returned, by the code of each factor that is no plain column."""
    _codings: dict[str, FactorCoding]
    """By the code of each factor."""
    _subterms: dict[ColumnName, list[Subterm]]
    """By term. A term that is one column of numbers has no entry, and is taken as it is."""
    _if_unseen: dict[ColumnName, str]
    """For each column that is used as a category, what becomes of a label that fit did not see."""

    def __init__(self, formula: Formula, X: ImputedData, counts: Array | None = None) -> None:
        counts = np.ones(len(X), int) if counts is None else counts
        self._source_of_column = learn_sources(formula, X)
        self._expressions = {
            factor.code: learn_expression(factor, self._source_of_column, X, counts)
            for factor in formula.factors
            if not factor.is_column
        }
        self._code_terms(formula)
        n_rows = len(RowBlocks(X, map(X.column, formula.columns)))
        n_cells = len(self.names) * n_rows
        check_limit("cells of a design matrix", n_cells, MAX_CELLS, "Use fewer terms.")

    @staticmethod
    def of_columns(
        X: ImputedData, *, reference: bool, native: Collection[ColumnName] = ()
    ) -> "Coder":
        """Return a coder in which each column of X is a term.

        With ``reference``, the first level of a category gets no dummy. The columns in ``native``
        are left as they are, for an estimator that takes categories itself.
        """
        return _ColumnCoder(X, reference, native)

    @property
    def names(self) -> list[str]:
        """The names of all the columns that are built."""
        return [label for labels in self.labels.values() for label in labels]

    @property
    def is_stateful(self) -> bool:
        """Whether knots, centres or scales were learnt."""
        return any(expression.is_stateful for expression, _ in self._expressions.values())

    @property
    def knots(self) -> dict[str, Array]:
        """The knots of each spline, boundary knots included, by the spline's name."""
        return {
            name: knots.copy()
            for expression, _ in self._expressions.values()
            for name, knots in expression.knots.items()
        }

    def _code_terms(self, formula: Formula, *, overlapping: bool = False) -> None:
        """Choose and name the columns of each term. Sources and expressions are already learnt."""
        self.formula = formula
        self.sources = {name: term.columns for name, term in formula.terms.items()}
        self._code_factors(formula.factors)
        self._source_of_column = {name: self._source_to_keep(name) for name in formula.columns}
        self._subterms = find_subterms(formula, self._codings, overlapping=overlapping)
        factor_names = {factor.code: factor.name for factor in formula.factors}
        labels = {name: self._label_columns(name, factor_names) for name in formula.terms}
        unique = iter(_make_unique([label for name in labels for label in labels[name]]))
        self.labels = {name: [next(unique) for _ in labels[name]] for name in labels}
        for name, term in formula.terms.items():
            is_plain_column = len(term.factors) == 1 and term.factors[0].is_column
            if (
                is_plain_column
                and term.columns[0] not in self._if_unseen
                and len(labels[name]) == 1
            ):
                del self._subterms[name]

    def _code_factors(self, factors: list[Factor]) -> None:
        """Set the coding of each factor, and drop the expressions of any other factors."""
        used_as_numbers = {
            name for factor in factors if not factor.is_category for name in factor.columns.values()
        }
        learnt = self._expressions
        self._expressions = {}
        self._codings = {}
        self._if_unseen = {}
        for factor in factors:
            options: CategoryOptions | None = None
            coding = None
            if not factor.is_column:
                self._expressions[factor.code] = learnt[factor.code]
                expression, coding = learnt[factor.code]
                options = expression.category_options
            if coding is None:
                source = self._source_of_column[factor.column]
                coding = code_column(factor, options, source, used_as_numbers)
                if isinstance(coding, Categories):
                    self._if_unseen[factor.column] = taken_as_first(source.levels)
            self._codings[factor.code] = coding

    def _source_to_keep(self, name: ColumnName) -> Source:
        """Return a column's source, without levels if it is a number that no ``C()`` uses."""
        source = self._source_of_column[name]
        return Source(source.kind) if source.is_number and name not in self._if_unseen else source

    def _label_columns(self, term: ColumnName, factor_names: Mapping[str, str]) -> list[str]:
        """Name a term's columns, in the order of `_row_wise_products`."""
        labels = []
        for subterm in self._subterms[term]:
            parts = []
            for code, reduced in subterm:
                suffixes = self._codings[code].suffixes(reduced=reduced)
                parts.append([factor_names[code] + suffix for suffix in suffixes])
            labels += [":".join(reversed(label)) for label in product(*reversed(parts))]
        return labels

    def only(self, terms: Collection[ColumnName]) -> "Coder":
        """Return the coder of a formula with only these terms, keeping what was learnt."""
        wanted = set(terms)
        kept = {name: term for name, term in self.formula.terms.items() if name in wanted}
        smaller = copy(self)
        smaller._code_terms(replace(self.formula, terms=kept))
        return smaller

    def for_submodels(self) -> "Coder":
        """Return a coder in which a term's columns depend only on the terms that it contains.

        Any terms that respect the hierarchy then span what they would as a formula of their own.
        All the columns together may be redundant: ``0 + h + g`` has every level of both.
        """
        overlapping = copy(self)
        overlapping._code_terms(self.formula, overlapping=True)
        return overlapping

    def cells(self, name: ColumnName, variable: Variable) -> Array:
        """Return a source's first imputation as `evaluate` takes it: floats, or codes of levels.

        A number in ``C()`` has levels. A missing value is NaN or -1.
        """
        source = self._source_of_column[name]
        decoder, variable = self._read(name, variable)
        if source.levels is not None:
            is_seen = variable.values < len(source.levels)
            return np.where(is_seen, variable.values, self._unseen_code(len(source.levels)))
        if decoder is source:
            return variable.values
        return np.asarray(decoder.as_operand(variable.values))  # dates

    def _unseen_code(self, n_levels: int) -> int:
        """Return the code for a label that fit did not see: in a formula, the first level's."""
        return 0

    def evaluate(self, cells: Mapping[ColumnName, Array], terms: Iterable[ColumnName]) -> Array:
        """Return the terms' columns, shape (columns, rows), from complete `cells` of their sources.

        A result that is not finite is returned as it is.
        """
        return self._evaluate(SourceRows(cells, self._source_of_column), list(terms))

    def _evaluate(self, rows: SourceRows, terms: list[ColumnName]) -> Array:
        """Build the terms' columns, evaluating a factor only once if several terms have it."""
        n_rows = len(next(iter(rows.cells.values()), ()))
        n_columns = sum(len(self.labels[term]) for term in terms)
        matrix = np.empty((n_columns, n_rows))
        evaluated: dict[FactorUse, Array] = {}
        start = 0
        for term in terms:
            if term not in self._subterms:
                matrix[start] = rows.cells[self.sources[term][0]]
                start += 1
                continue
            for subterm in self._subterms[term]:
                for use in subterm:
                    if use not in evaluated:
                        evaluated[use] = self._codings[use.code].columns(rows, reduced=use.reduced)
                columns = _row_wise_products([evaluated[use] for use in subterm])
                matrix[start : start + len(columns)] = columns
                start += len(columns)
        return matrix

    def _read(self, name: ColumnName, variable: Variable) -> tuple[Source, Variable]:
        return self._source_of_column[name].read(name, variable, self._if_unseen.get(name))

    def columns(
        self, X: ImputedData, terms: Collection[ColumnName] | None = None
    ) -> Iterator[Variable]:
        """Yield one column for each of ``names``, or only those of some ``terms``."""
        return self._columns(X, self.labels if terms is None else terms)

    def _columns(self, X: ImputedData, terms: Collection[ColumnName]) -> Iterator[Variable]:
        """Read each source that the terms need once, and then build the terms in order."""
        require_columns(X, list(self._source_of_column))
        wanted = {term: names for term, names in self.sources.items() if term in terms}
        decoders = {}
        variables = {}
        for name in dict.fromkeys(name for names in wanted.values() for name in names):
            variable = X.column(name)
            check_no_infinity(variable, repr(name))
            decoders[name], variables[name] = self._read(name, variable)
        for term, names in wanted.items():
            if term not in self._subterms:
                yield variables[names[0]]
                continue
            inputs = {name: variables[name] for name in names}
            # Rows that are the same in all imputations are evaluated once.
            blocks = RowBlocks(X, inputs.values())
            cells, is_complete = complete_rows(inputs, blocks.expand)
            columns = np.full((len(self.labels[term]), len(blocks)), np.nan)
            if is_complete.any():
                rows = SourceRows(cells, decoders, warn_unseen=True)
                values = self._evaluate(rows, [term])
                _check_finite(term, values, rows)
                columns[:, is_complete] = values
            yield from map(blocks.collapse, columns)

    def build(self, X: ImputedData) -> ImputedData:
        """Return X with the terms' columns in place of its features."""
        variables = dict[ColumnName, Variable](zip(self.names, self.columns(X), strict=True))
        return X.replace(variables=variables, container=Container(X.container.frame_library))


class _ColumnCoder(Coder):
    """The coder of a plain list of columns, which finds them by position, as scikit-learn does."""

    def __init__(self, X: ImputedData, reference: bool, native: Collection[ColumnName]) -> None:
        self._reference = reference
        self._native = frozenset(native)
        self._positions = {name: position for position, name in enumerate(X.variables)}
        self._source_of_column = dict.fromkeys(X.variables, Source(Kind.NUMBER))
        self._expressions = {}
        self._codings = {}
        self._subterms = {}
        self._if_unseen = {}
        self.labels = {}
        self.sources = {name: [name] for name in X.variables}
        prefix = "" if X.is_named else "x"
        for name, variable in X.variables.items():
            if name in self._native:
                self.labels[name] = [name]  # type: ignore[list-item]
            elif kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN):
                self.labels[name] = [f"{prefix}{name}"]
            else:
                levels = as_categories(variable, name).levels
                assert levels is not None
                code = repr(name)
                self._source_of_column[name] = Source(Kind.LABEL, levels)
                self._codings[code] = Dummies(name, list(levels))
                self._subterms[name] = [(FactorUse(code, reduced=reference),)]
                self._if_unseen[name] = "all their dummies are zero"
                self.labels[name] = self._label_columns(name, {code: f"{prefix}{name}"})

    @cached_property
    def formula(self) -> Formula:  # type: ignore[override]
        """A formula with one term for each column. It is made on demand, as X may be very wide."""
        terms = {}
        for name in self.labels:
            code = repr(name)
            factor = Factor(code, str(name), quoted(str(name)), {code: name}, is_column=True)
            terms[name] = Term((factor,))
        return Formula("", (), terms, intercept=self._reference)

    def _code_terms(self, formula: Formula, *, overlapping: bool = False) -> None:
        """Keep the columns of these terms. No term's columns depend on another term."""
        self.formula = formula
        self.sources = {name: [name] for name in formula.terms}
        self.labels = {name: self.labels[name] for name in formula.terms}

    def for_submodels(self) -> Coder:
        return self

    def _unseen_code(self, n_levels: int) -> int:
        return n_levels  # which has no dummy

    def _read(self, name: ColumnName, variable: Variable) -> tuple[Source, Variable]:
        if name in self._native:
            return self._source_of_column[name], variable
        return super()._read(name, variable)

    def _find_columns(self, X: ImputedData) -> Mapping[ColumnName, Variable]:
        """Return the terms' columns of X, which has either just those or all that fit saw."""
        if len(X.variables) == len(self.labels):
            return X.variables
        if len(X.variables) != len(self._positions):
            raise ValueError(
                f"X has {len(X.variables)} columns, but fit saw {len(self._positions)}. Pass a "
                "table with the columns that fit saw."
            )
        columns = list(X.variables.items())
        return dict(columns[self._positions[name]] for name in self.labels)

    def _columns(self, X: ImputedData, terms: Collection[ColumnName]) -> Iterator[Variable]:
        for name, variable in zip(self.labels, self._find_columns(X).values(), strict=True):
            if name not in terms:
                continue
            _, variable = self._read(name, variable)
            if name not in self._subterms:
                yield variable
                continue
            values = self._dummies(name, variable.values)
            draws = self._dummies(name, variable.draws)
            for dummy_values, dummy_draws in zip(values, draws, strict=True):
                yield Variable.of_floats(dummy_values, variable.rows, dummy_draws)

    def _dummies(self, name: ColumnName, codes: Array) -> Array:
        """Return a category's dummies, with shape (dummies, *codes.shape) and NaN if missing."""
        dummies = self.evaluate({name: codes.ravel()}, [name])
        dummies[:, np.flatnonzero(codes < 0)] = np.nan
        return dummies.reshape(len(dummies), *codes.shape)

    def build(self, X: ImputedData) -> ImputedData:
        if len(X.variables) == len(self.labels) and self._subterms.keys().isdisjoint(self.labels):
            return X
        names = zip(self._find_columns(X), self.labels, strict=True)
        recoded = [name_in_x for name_in_x, name in names if name not in self._native]
        built = X.with_variables(dict(zip(_make_unique(self.names), self.columns(X), strict=True)))
        return built.replace(container=X.container.without_dtypes(recoded))


def require_columns(X: ImputedData, names: list[ColumnName]) -> None:
    """Refuse new rows that lack a column of the formula."""
    if absent := X.lacking(names):
        raise ValueError(
            f"X lacks {listing(absent)}, which the formula uses. Its columns are "
            f"{listing(X.names)}. Pass a table with the columns that fit saw."
        )


def _row_wise_products(factors: list[Array]) -> Array:
    """Return every product of one column from each factor. The first factor's vary fastest."""
    columns = factors[0]
    for factor in factors[1:]:
        with np.errstate(all="ignore"):
            products = factor[:, None] * columns
        columns = products.reshape(len(factor) * len(columns), products.shape[-1])
    return columns


def _make_unique(labels: list[str]) -> list[str]:
    """Number the repeats of a label, as when a column is named like the dummy of another."""
    original = set(labels)
    unique: dict[str, None] = {}
    for label in labels:
        name = label
        number = 1
        while name in unique or (number > 1 and name in original):
            number += 1
            name = f"{label} ({number})"
        unique[name] = None
    return list(unique)


def _check_finite(term: ColumnName, columns: Array, rows: SourceRows) -> None:
    """Refuse a term that is infinite or NaN in a complete row, and show the first such row."""
    is_finite = np.isfinite(columns).all(axis=0)
    if not is_finite.all():
        row = rows.take(list(rows.cells), [int(np.argmin(is_finite))])
        example = ", ".join(f"{name} = {row.operand(name)[0]}" for name in row.cells)
        raise ValueError(
            f"The term {term!r} is not a finite number in some rows, such as where {example}. "
            "Correct those cells, impute them within their range, or change the term."
        )

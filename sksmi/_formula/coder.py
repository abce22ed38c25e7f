"""The numeric columns of a formula's terms: learnt once for all copies, and built for any rows."""

import math
from collections.abc import Callable, Collection, Iterator
from copy import copy
from dataclasses import replace
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, transforms
from formulaic.parser.types import Factor as ParsedFactor
from formulaic.parser.types import Term as ParsedTerm

from sksmi._data.blocks import RowBlocks
from sksmi._data.checks import check_no_infinity
from sksmi._data.coding import ColumnCoder
from sksmi._data.copies import Copies
from sksmi._data.kinds import Kind, as_categories, kind_of
from sksmi._data.levels import match_levels
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._formula.formula import Factor, Formula, Term
from sksmi._formula.reader import explaining_errors
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, MAX_PREDICTORS, check_limit
from sksmi._options import listing
from sksmi._typing import Array, Column, ColumnName


def _spanning_the_intercept(spline: Callable[..., Any]) -> Callable[..., Any]:
    """Let formulaic drop the column of a cubic spline that an intercept makes redundant."""

    def transform(x: Column, *args: object, _state: object = None, **options: object) -> Any:
        values = spline(x, *args, _state=_state, **options)
        if options.get("constraints") is not None:
            return values
        return FactorValues(values, spans_intercept=True, drop_field=1)

    return transforms.stateful_transform(transform)


@transforms.stateful_transform
def _extending_b_spline(x: Column, *args: Any, _state: Any = None, **options: Any) -> Any:
    options.setdefault("extrapolation", "extend")  # new rows may lie outside the training range
    return transforms.basis_spline(x, *args, _state=_state, **options)


_FUNCTIONS = {
    "bs": _extending_b_spline,
    "cc": _spanning_the_intercept(transforms.cyclic_cubic_spline),
    "cr": _spanning_the_intercept(transforms.natural_cubic_spline),
    "cs": _spanning_the_intercept(transforms.natural_cubic_spline),
}


class Coder:
    """Builds the columns of each term. A cell is missing where one of its sources is."""

    def __init__(self, formula: Formula, X: Copies, counts: Array | None = None) -> None:
        """Knots and centres are learnt as if each row stood ``counts`` times."""
        self.formula = formula
        self._levels: dict[ColumnName, pd.Index] = {}
        """Of the columns that are used as categories and in no other way."""
        self._examples: dict[ColumnName, float] = {}
        """For each column of numbers, one that can stand in for a missing one."""
        for name in formula.columns:
            self._learn_column(name, X.column(name))
        state: dict[str, object] = {}
        for factor in formula.factors:
            if not (factor.is_column or factor.is_category):
                units = X if counts is None else X.take(np.repeat(np.arange(len(X)), counts))
                state |= self._learn_factor(factor, units)
        self.is_stateful = bool(state)
        blocks = self._blocks(X)
        frame = self._frame(formula.factors, X, blocks.expand)[0]
        self._check_size(len(frame))
        matrix = _evaluate(_specification(formula, state), frame)
        self._spec = matrix.model_spec
        self.labels: dict[Any, list[Any]] = {
            name: self._labels_of(term) for name, term in formula.terms.items()
        }
        """The names of each term's columns."""
        self._check_row_by_row(frame, np.asarray(matrix, dtype=float))

    def _learn_column(self, name: ColumnName, variable: Variable) -> None:
        users = [factor for factor in self.formula.factors if name in factor.columns.values()]
        is_number = kind_of(variable) in (Kind.NUMBER, Kind.BOOLEAN)
        declared = name in self.formula.categorical
        if variable.is_missing(variable.values).all():
            raise ValueError(
                f"Column {name!r} is missing in every row. Take it out of the formula."
            )
        if declared or (not is_number and any(factor.is_column for factor in users)):
            levels = as_categories(variable, name, meant=declared).levels
            if all(f.is_category or (f.is_column and not is_number) for f in users):
                self._levels[name] = levels
        if kind_of(variable) is Kind.NUMBER:
            values = variable.numeric(repr(name)).values
            self._examples[name] = values[~np.isnan(values)][0]

    def _learn_factor(self, factor: Factor, X: Copies) -> dict[str, object]:
        """Return knots and centres: of the full stack, or of one copy if they are all alike."""
        varies = any(len(X.column(name).rows) for name in factor.columns.values())
        copies = range(X.m if varies else 1)
        frame, missing = self._frame(
            [factor], X, lambda variable: np.concatenate([variable.encoded(i) for i in copies])
        )
        alone = Formula("", (), {factor.name: Term((factor,))}, intercept=False)
        seen = frame[~np.any(list(missing.values()), axis=0)]
        return dict(_evaluate(_specification(alone, {}), seen).model_spec.transform_state)

    def _check_size(self, rows: int) -> None:
        width = sum(
            math.prod(len(self._levels.get(name, "1")) for name in term.columns)
            for term in self.formula.terms.values()
        )
        check_limit("columns, dummies included", width, MAX_PREDICTORS, FEWER_COLUMNS)
        check_limit("cells of a design matrix", width * rows, MAX_CELLS, "Use fewer terms.")

    def _labels_of(self, term: Term) -> list[str]:
        labels = [self._spec.column_names[j] for j in self._spec.term_indices[_parsed(term)]]
        for factor in term.factors:
            labels = [label.replace(factor.code, factor.name, 1) for label in labels]
        return labels

    def _check_row_by_row(self, frame: pd.DataFrame, matrix: Array) -> None:
        """Refuse an expression whose value in one row depends on the other rows."""
        if all(factor.is_column or factor.is_category for factor in self.formula.factors):
            return
        ranks = frame.select_dtypes("number").to_numpy()
        for rows in (ranks.argmin(axis=0), ranks.argmax(axis=0)):
            rows = np.append(rows, len(frame) - 1)
            alone = np.asarray(_evaluate(self._spec, frame.iloc[rows]), dtype=float)
            size = np.abs(np.nan_to_num(matrix, posinf=0, neginf=0)).max(axis=0)
            unit = np.where(size > 0, size, 1)
            same = np.isclose(alone / unit, matrix[rows] / unit, equal_nan=True).all(axis=0)
            for name, term in self.formula.terms.items():
                if not same[self._spec.term_indices[_parsed(term)]].all():
                    raise ValueError(
                        f"The term {name!r} gives a row a value that depends on the other rows, so "
                        "it would mean something else in each copy and in new data. Use center(), "
                        "scale() or a spline, which are learnt once; or write the number out."
                    )

    def only(self, terms: Collection[ColumnName]) -> "Coder":
        """Return the builder of some terms, which needs only their sources."""
        kept = {name: term for name, term in self.formula.terms.items() if name in terms}
        smaller = copy(self)
        smaller.formula = replace(self.formula, terms=kept)
        smaller.labels = {name: self.labels[name] for name in kept}
        smaller._spec = self._spec.subset(formulaic.SimpleFormula(map(_parsed, kept.values())))
        return smaller

    @property
    def names(self) -> list[str]:
        return [label for labels in self.labels.values() for label in labels]

    def build(self, X: Copies) -> Copies:
        """Return the terms' columns in place of the features. Shared rows are evaluated once."""
        require_columns(X, self.formula.columns)
        variables: dict[ColumnName, Variable] = {}
        if self.formula.terms:
            blocks = self._blocks(X)
            frame, missing = self._frame(self.formula.factors, X, blocks.expand)
            matrix = np.array(_evaluate(self._spec, frame), dtype=float, order="F").T
        for name, term in self.formula.terms.items():
            columns = matrix[self._spec.term_indices[_parsed(term)]]
            holes = np.any([missing[source] for source in term.columns], axis=0)
            _check_finite(term, frame[~holes & ~np.isfinite(columns).all(axis=0)])
            columns[:, holes] = np.nan
            variables.update(zip(self.labels[name], map(blocks.collapse, columns), strict=True))
        library = "polars" if X.container.library == "polars" else "pandas"
        return X.replace(variables=variables, container=Container(library))

    def columns(self, X: Copies) -> Iterator[Variable]:
        """Return one column for each of ``names``."""
        return iter(self.build(X).variables.values())

    @staticmethod
    def of_columns(X: Copies, *, reference: bool, native: Collection[ColumnName] = ()) -> "Coder":
        """Return the coder of a plain list of columns. ``native`` ones are left as they are."""
        return _Plain(X, reference, native)

    def _blocks(self, X: Copies) -> RowBlocks:
        return RowBlocks(X, map(X.column, self.formula.columns))

    def _frame(
        self, factors: list[Factor], X: Copies, lay_out: Callable[[Variable], Array]
    ) -> tuple[pd.DataFrame, dict[ColumnName, Array]]:
        """Return the sources as formulaic takes them, and where each has a stand-in for a hole."""
        sources = {code: name for factor in factors for code, name in factor.columns.items()}
        columns, missing = {}, {}
        for code, name in sources.items():
            variable = X.column(name)
            check_no_infinity(variable, repr(name))
            if name in self._levels:
                variable = variable.categorical()
            elif name in self._examples:
                variable = variable.numeric(f"Column {name!r}", read_text=True)
            cells = lay_out(variable)
            missing[name] = variable.is_missing(cells)
            columns[code] = self._decoded(name, variable, cells, missing[name])
        return pd.DataFrame(columns), missing

    def _decoded(self, name: ColumnName, variable: Variable, cells: Array, holes: Array) -> Column:
        if name in self._levels:
            known = self._levels[name]
            codes = match_levels(
                name, variable.levels, known, f"they are taken as {listing(known[:1])}"
            )
            return pd.Categorical.from_codes(np.append(codes, 0).clip(min=0)[cells], known)
        if variable.levels is None:
            return np.where(holes, self._examples.get(name, 0), cells)
        if kind_of(variable) is Kind.BOOLEAN:
            return np.append(variable.levels.to_numpy(bool), False)[cells]
        return variable.decode(np.maximum(cells, 0))


class _Plain(Coder):
    def __init__(self, X: Copies, reference: bool, native: Collection[ColumnName]) -> None:
        self._coders = {
            name: None if name in native else ColumnCoder.learn(name, v, reference=reference)
            for name, v in X.variables.items()
        }
        self.labels = {
            name: [f"{'' if X.is_named else 'x'}{label}" for label in c.labels] if c else [name]
            for name, c in self._coders.items()
        }

    def columns(self, X: Copies) -> Iterator[Variable]:
        for coder, variable in zip(self._coders.values(), X.variables.values(), strict=True):
            yield from coder.code(variable) if coder else [variable]

    def build(self, X: Copies) -> Copies:
        if all(coder is None or coder.levels is None for coder in self._coders.values()):
            return X
        changed = [name for name, c in zip(X.names, self._coders.values(), strict=True) if c]
        built = X.with_variables(dict(zip(self.names, self.columns(X), strict=True)))
        return built.replace(container=X.container.forgetting(changed))


def require_columns(X: Copies, names: list[ColumnName]) -> None:
    if absent := [name for name in names if not X.has(name)]:
        raise ValueError(
            f"X lacks {listing(absent)}, which the formula uses. Its columns are "
            f"{listing(X.names)}. Pass a table with the columns that fit saw."
        )


def _parsed(term: Term) -> ParsedTerm:
    return ParsedTerm(
        ParsedFactor(factor.code, eval_method="lookup" if factor.is_column else "python")
        for factor in term.factors
    )


def _specification(formula: Formula, state: dict[str, object]) -> ModelSpec:
    constant = [ParsedTerm([ParsedFactor("1", eval_method="literal")])] if formula.intercept else []
    terms = formulaic.SimpleFormula([*constant, *map(_parsed, formula.terms.values())])
    return ModelSpec(terms, na_action="ignore", output="numpy", transform_state=state)


def _evaluate(spec: ModelSpec, frame: pd.DataFrame) -> Any:
    if not len(frame.columns):  # a formula without terms
        frame = pd.DataFrame(index=range(1))
    with explaining_errors(), np.errstate(all="ignore"):
        return spec.get_model_matrix(frame.reset_index(drop=True), context=_FUNCTIONS)


def _check_finite(term: Term, offenders: pd.DataFrame) -> None:
    if len(offenders):
        sources = {code: name for factor in term.factors for code, name in factor.columns.items()}
        cells = ", ".join(f"{name} = {offenders[code].iloc[0]}" for code, name in sources.items())
        raise ValueError(
            f"The term {term.name!r} is not a finite number in some rows, such as where {cells}. "
            "Correct those cells, impute them within their range, or change the term."
        )

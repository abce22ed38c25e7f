"""The columns that one factor gives: numbers as they are, or categories by their contrasts.

Each coding has ``suffixes``, which name its columns, and ``columns``, which builds them with shape
(columns, rows). With ``reduced``, a coding that spans the intercept leaves out one column.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from sksmi._data.blocks import RowBlocks
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, max_levels
from sksmi._data.levels import dummy_masks, find_levels, match_levels
from sksmi._formula.expression import CategoryOptions, Expression, dtype_kind
from sksmi._formula.formula import Factor
from sksmi._formula.sources import Source, SourceRows, complete_rows
from sksmi._formula.transforms import Stack, stack_columns
from sksmi._limits import FEWER_COLUMNS, MAX_LEVELS, MAX_PREDICTORS, check_limit
from sksmi._options import listing
from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class Numbers:
    """The coding of a column of numbers, or of an expression that gives one or several."""

    origin: ColumnName | Expression
    fields: Sequence[Hashable] | None = None
    """The names of the columns, if there may be several."""
    spans_intercept: bool = False

    def suffixes(self, *, reduced: bool) -> list[str]:
        return [""] if self.fields is None else [f"[{name}]" for name in self.fields[reduced:]]

    def columns(self, rows: SourceRows, *, reduced: bool) -> Array:
        if not isinstance(self.origin, Expression):
            return rows.sources[self.origin].decode(rows.cells[self.origin])[None]
        distinct, inverse = _distinct_rows(self.origin, rows)
        return _as_columns(self.origin(distinct))[int(reduced) :, inverse]


@dataclass(frozen=True)
class Booleans(Numbers):
    """The coding of booleans as two levels. Reduced to one column, it has the factor's name."""

    fields: Sequence[Hashable] | None = (False, True)
    spans_intercept: bool = True

    def suffixes(self, *, reduced: bool) -> list[str]:
        return [""] if reduced else super().suffixes(reduced=False)

    def columns(self, rows: SourceRows, *, reduced: bool) -> Array:
        is_true = super().columns(rows, reduced=False)
        return is_true if reduced else np.vstack([1 - is_true, is_true])


@dataclass(frozen=True)
class Dummies:
    """The coding of a category without a formula. An unseen label has zero in every dummy."""

    origin: ColumnName
    levels: list[Hashable]
    spans_intercept = True

    def suffixes(self, *, reduced: bool) -> list[str]:
        return [f"[{level}]" for level in self.levels[reduced:]]

    def columns(self, rows: SourceRows, *, reduced: bool) -> Array:
        return dummy_masks(rows.cells[self.origin], len(self.levels), reference=reduced)


@dataclass
class Categories:
    """The coding of a formula's category: a column of labels, or an expression that gives them."""

    origin: ColumnName | Expression
    seen: pd.Index
    """The labels that fit saw."""
    levels: list[Hashable]
    """The levels in the order of the contrasts, which ``C(x, levels=...)`` may set."""
    positions: Array
    """The position in ``levels`` of each seen label, followed by the one for any unseen label."""
    contrasts: Contrasts
    spans_intercept: bool
    _matrices: dict[bool, Array] = field(default_factory=dict)

    def _fields(self, reduced: bool) -> Sequence[Hashable]:
        if len(self.levels) == reduced:  # a single level, reduced, has no column
            return []
        return self.contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)

    def suffixes(self, *, reduced: bool) -> list[str]:
        template = self.contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        return [template.format(name="", field=level) for level in self._fields(reduced)]

    def columns(self, rows: SourceRows, *, reduced: bool) -> Array:
        if not isinstance(self.origin, Expression):
            return self._apply_contrasts(rows.cells[self.origin], reduced)
        distinct, inverse = _distinct_rows(self.origin, rows)
        codes, labels = pd.factorize(_as_labels(self.origin(distinct)))
        if rows.warn_unseen:
            match_levels(self.origin.factor.name, labels, self.seen, taken_as_first(self.seen))
        # An unseen label counts as the first. The last entry is for missing values, coded -1.
        seen_codes = np.append(find_levels(labels, self.seen).clip(min=0), 0)
        columns = self._apply_contrasts(seen_codes[codes], reduced)
        return np.where(codes < 0, np.nan, columns)[:, inverse]

    def _apply_contrasts(self, seen_codes: Array, reduced: bool) -> Array:
        positions = self.positions.take(seen_codes, mode="clip")
        matrix = self.contrast_matrix(reduced)
        if matrix.ndim == 1:
            return np.equal.outer(matrix, positions)
        return matrix.take(positions, axis=1)

    def contrast_matrix(self, reduced: bool) -> Array:
        """Return each column's value at each level, with shape (columns, levels).

        For dummies that matrix could be huge, so return only the position of each one's level.
        """
        if reduced not in self._matrices:
            if isinstance(self.contrasts, TreatmentContrasts) or len(self.levels) == reduced:
                with_dummy = set(self._fields(reduced))
                matrix = np.flatnonzero([level in with_dummy for level in self.levels])
            else:
                frame = self.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
                matrix = np.ascontiguousarray(frame.to_numpy(float).T)
            self._matrices[reduced] = matrix
        return self._matrices[reduced]


FactorCoding = Numbers | Dummies | Categories


def taken_as_first(levels: pd.Index) -> str:
    """Say, for a warning, what a formula does with labels that fit did not see."""
    return f"they are taken as {listing(levels[:1])}"


def learn_expression(
    factor: Factor, sources: Mapping[ColumnName, Source], X: ImputedData, counts: Array
) -> tuple[Expression, FactorCoding | None]:
    """Learn a factor's expression from X, and return it with its coding.

    The coding is None for ``C(column)``, which `code_column` codes.
    """
    expression = Expression(factor)
    decoders = {}
    variables = {}
    for name in factor.columns.values():
        decoders[name], variables[name] = sources[name].read(name, X.column(name), if_unseen=None)
    cells, is_complete = complete_rows(variables, RowBlocks(X, variables.values()).expand)
    if not is_complete.any():
        raise ValueError(
            f"No row has all the columns of {factor.name}. Take it out of the formula."
        )
    rows = SourceRows(cells, decoders)
    if expression.is_stateful:
        stacked_cells, stack = stack_columns(variables, counts, X.m)
        expression.learn(SourceRows(stacked_cells, decoders), stack)
    else:
        expression.learn(rows, Stack(np.empty(0), np.empty(0, int)))
    if factor.is_category:
        return expression, None
    values = expression(rows)
    if expression.category_options or _holds_labels(values):
        return expression, _code_labels(expression, values, rows, max_levels(len(X)))
    return expression, _code_numbers(expression, values, rows)


def code_column(
    factor: Factor,
    options: CategoryOptions | None,
    source: Source,
    used_as_numbers: Collection[ColumnName],
) -> FactorCoding:
    """Return the coding of a plain column, or of ``C(column)`` with these options.

    The levels of a column that other factors use as a number are labelled as floats.
    """
    name = factor.column
    if source.levels is None or (source.is_number and factor.is_column):
        return Booleans(name) if source.kind is Kind.BOOLEAN else Numbers(name)
    levels = source.levels
    if source.kind is Kind.NUMBER and name in used_as_numbers:
        levels = levels.astype(float)
    return _code_categories(factor, name, levels, options or CategoryOptions())


def _code_labels(
    expression: Expression, values: Any, rows: SourceRows, max_levels: int
) -> Categories:
    """Return the coding of an expression that gave these labels in the rows of fit."""
    factor = expression.factor
    options = expression.category_options or CategoryOptions()
    codes, seen = pd.factorize(_as_labels(values), sort=True)
    _check_row_by_row(expression, rows, codes[None], seen)
    if not len(seen):
        raise ValueError(f"{factor.name} is missing in every row. Correct it.")
    if options.levels is None:
        fix = "Group its values more coarsely, or leave out C() if it is a number."
        check_limit(f"levels of {factor.name}", len(seen), max_levels, fix)
    return _code_categories(factor, expression, pd.Index(list(seen)), options)


def _code_numbers(expression: Expression, values: Any, rows: SourceRows) -> Numbers:
    """Return the coding of an expression that gave these numbers in the rows of fit."""
    try:
        columns = _as_columns(values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{expression.factor.name} gives neither numbers nor labels ({error}). Convert it to "
            "a number, such as a count of days; or wrap it in C() for categories."
        ) from error
    _check_row_by_row(expression, rows, columns, labels=None)
    if isinstance(values, dict | pd.DataFrame):
        return Numbers(expression, list(values), expression.outermost.spans_intercept)
    if np.ndim(values) == 2:
        return Numbers(expression, expression.outermost.fields or range(len(columns)))
    if pd.api.types.infer_dtype(values) == "boolean":
        return Booleans(expression)
    return Numbers(expression)


def _code_categories(
    factor: Factor, origin: ColumnName | Expression, seen: pd.Index, options: CategoryOptions
) -> Categories:
    """Check the arguments of ``C()`` against the labels that fit saw, and return the coding."""
    if options.levels is None:
        levels = seen
    elif pd.api.types.is_list_like(options.levels):
        levels = pd.Index(list(options.levels))
    else:
        raise ValueError(f"In {factor.name}, levels= must be a list of the levels. Write them out.")
    check_limit(f"levels of {factor.name}", len(levels), MAX_PREDICTORS, FEWER_COLUMNS)
    positions = find_levels(seen, levels)
    if (positions < 0).any() or not levels.is_unique:
        fault = f"lacks {listing(seen[positions < 0])}" if levels.is_unique else "repeats a level"
        raise ValueError(
            f"In {factor.name}, levels= {fault}. List each of {listing(seen)} once, with the "
            "reference first; to merge levels, recode the column."
        )
    if isinstance(origin, Expression):  # in new rows it may give any of the declared levels
        seen = levels
        positions = np.arange(len(levels))
    positions = np.append(positions, positions[0])  # an unseen label counts as the first
    try:
        contrasts = _read_contrasts(options.contrasts)
        if not isinstance(contrasts, TreatmentContrasts):
            check_limit("levels with such contrasts", len(levels), MAX_LEVELS, "Use Treatment.")
        coding = Categories(
            origin, seen, list(levels), positions, contrasts, options.spans_intercept
        )
        coding.contrast_matrix(reduced=True)  # so that unsuitable contrasts fail here
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"The contrasts of {factor.name} do not suit its levels, {listing(levels)} ({error}). "
            "Name one of them as the reference, or give a matrix with a row for each."
        ) from error
    return coding


def _read_contrasts(contrasts: Any) -> Contrasts:
    """Accept None, one of formulaic's classes of contrasts or an instance of it, or a matrix."""
    if contrasts is None:
        return TreatmentContrasts()
    if isinstance(contrasts, type):
        contrasts = contrasts()
    return contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)


def _holds_labels(values: Any) -> bool:
    if isinstance(values, pd.Series | pd.Categorical):
        return values.dtype.kind in "OU"
    label_types = ("string", "bytes", "mixed")
    return np.ndim(values) == 1 and pd.api.types.infer_dtype(values) in label_types


def _as_labels(values: Any) -> pd.Index:
    return pd.Index(values if np.ndim(values) == 1 else [None], tupleize_cols=False)


def _as_columns(values: Any) -> Array:
    """Return the result of an expression as floats, with shape (columns, rows)."""
    if isinstance(values, dict):
        return np.array(list(values.values()), dtype=float)
    if dtype_kind(values) in ("m", "M", "c"):  # durations, dates and complex numbers
        raise TypeError(f"its dtype is {values.dtype}")
    if isinstance(values, pd.Series):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    return np.atleast_2d(np.asarray(values, dtype=float).T)


def _distinct_rows(expression: Expression, rows: SourceRows) -> tuple[SourceRows, Array | slice]:
    """Return the rows on which to evaluate an expression, and the index that restores all rows.

    An expression of one categorical column is evaluated once for each level.
    """
    name, *other_names = expression.factor.columns.values()
    levels = rows.sources[name].levels
    if other_names or levels is None or len(levels) >= len(rows.cells[name]):
        return rows, slice(None)
    return SourceRows({name: np.arange(len(levels))}, rows.sources), rows.cells[name]


def _check_row_by_row(
    expression: Expression, rows: SourceRows, columns: Array, labels: pd.Index | None
) -> None:
    """Refuse an expression whose value in one row depends on the other rows.

    ``columns`` is its result on all the rows: numbers, or the codes of ``labels``. It is evaluated
    again on single rows at the extremes of its input and output, where a mean, a rank or any other
    summary of the rows would differ.
    """
    names = list(expression.factor.columns.values())
    finite = np.nan_to_num(columns, posinf=0, neginf=0)
    largest = np.abs(finite).max(axis=-1, keepdims=True, initial=0)
    scale = np.where(largest > 0, largest, 1)

    def is_same_alone(row: int) -> bool:
        values = expression(rows.take(names, [row, row]))
        if labels is not None:
            return bool(np.all(labels.get_indexer(_as_labels(values)) == columns[0, row]))
        return np.allclose(_as_columns(values) / scale, columns[:, [row]] / scale, equal_nan=True)

    has_value_for_each_row = columns.shape[1:] == rows.cells[names[0]].shape
    if has_value_for_each_row:
        probed_rows = {0, columns.shape[1] - 1}
        for vector in (*(rows.cells[name] for name in names), *finite[:1], *finite[-1:]):
            probed_rows |= {int(np.argmin(vector)), int(np.argmax(vector))}
        if all(map(is_same_alone, probed_rows)):
            return
    raise ValueError(
        f"The term {expression.factor.name!r} gives a row a value that depends on the other rows, "
        "so it would mean something else in each imputation and in new data. Use center(), "
        "scale() or a spline, which are learnt once; or write the number out."
    )

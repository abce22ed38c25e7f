"""The columns that one factor gives: numbers as they are, or categories by their contrasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts

from sksmi._data.coding import indicators
from sksmi._data.kinds import most_levels
from sksmi._data.levels import find_levels, match_levels
from sksmi._formula.expression import Cells, Declared, Expression, Sources
from sksmi._formula.formula import Factor
from sksmi._limits import FEWER_COLUMNS, MAX_LEVELS, MAX_PREDICTORS, check_limit
from sksmi._options import listing
from sksmi._typing import Array, ColumnName


@dataclass(frozen=True)
class SourceCells:
    """Complete cells of some columns, and what decodes them."""

    cells: Cells
    sources: Sources
    warns: bool = False
    """Whether an expression's new labels draw a warning."""

    def take(self, names: Sequence[ColumnName], rows: Any) -> "SourceCells":
        return SourceCells(
            {name: self.cells[name][rows] for name in names}, self.sources, self.warns
        )


@dataclass(frozen=True)
class Numbers:
    """A column of numbers, or an expression that gives one or several."""

    of: ColumnName | Expression
    fields: Sequence[Hashable] | None = None
    spans_intercept: bool = False

    def width(self, *, reduced: bool) -> int:
        return 1 if self.fields is None else len(self.fields) - reduced

    def suffixes(self, *, reduced: bool) -> list[str]:
        return [""] if self.fields is None else [f"[{name}]" for name in self.fields[reduced:]]

    def columns(self, rows: SourceCells, *, reduced: bool) -> Array:
        if not isinstance(self.of, Expression):
            return rows.sources[self.of].numbers(rows.cells[self.of])[None]
        distinct, codes = _distinct_rows(self.of, rows)
        return _as_columns(self.of(distinct.cells, rows.sources))[int(reduced) :, codes]


@dataclass(frozen=True)
class Flags(Numbers):
    """Booleans are two levels. Where one column will do, it goes by the factor's own name."""

    fields: Sequence[Hashable] | None = (False, True)
    spans_intercept: bool = True

    def suffixes(self, *, reduced: bool) -> list[str]:
        return [""] if reduced else super().suffixes(reduced=False)

    def columns(self, rows: SourceCells, *, reduced: bool) -> Array:
        true = super().columns(rows, reduced=False)
        return true if reduced else np.vstack([1 - true, true])


@dataclass
class Categories:
    """A column of labels, or an expression that gives them."""

    of: ColumnName | Expression
    seen: pd.Index
    """The values that fit saw."""
    levels: list[Hashable]
    """As the contrasts order them."""
    places: Array | None = None
    """The place in ``levels`` of each seen value, and last of any other; None if they are alike."""
    contrasts: Contrasts | None = None
    """None for the dummies of a plain list of columns."""
    spans_intercept: bool = True
    _codings: dict[bool, Array] = field(default_factory=dict)

    def width(self, *, reduced: bool) -> int:
        return len(self._fields(reduced))

    def _fields(self, reduced: bool) -> Sequence[Hashable]:
        if self.contrasts is None or len(self.levels) == reduced:
            return self.levels[reduced:]
        return self.contrasts.get_coding_column_names(self.levels, reduced_rank=reduced)

    def suffixes(self, *, reduced: bool) -> list[str]:
        form = "[{field}]"
        if self.contrasts is not None:
            form = self.contrasts.get_factor_format(self.levels, reduced_rank=reduced)
        return [form.format(name="", field=level) for level in self._fields(reduced)]

    def columns(self, rows: SourceCells, *, reduced: bool) -> Array:
        if not isinstance(self.of, Expression):
            return self._code(rows.cells[self.of], reduced)
        distinct, own = _distinct_rows(self.of, rows)
        codes, found = pd.factorize(_as_labels(self.of(distinct.cells, rows.sources)))
        if rows.warns:
            match_levels(self.of.factor.name, found, self.seen, as_first(self.seen))
        known = np.append(find_levels(found, self.seen).clip(min=0), 0)
        return np.where(codes < 0, np.nan, self._code(known[codes], reduced))[:, own]

    def _code(self, codes: Array, reduced: bool) -> Array:
        if self.places is None:
            return indicators(codes, len(self.levels), reference=reduced)
        codes, coding = self.places.take(codes, mode="clip"), self._coding(reduced)
        return np.equal.outer(coding, codes) if coding.ndim == 1 else coding.take(codes, axis=1)

    def _coding(self, reduced: bool) -> Array:
        """Return the levels that get a dummy; or each column's value at each level."""
        if reduced not in self._codings:
            assert self.contrasts is not None
            if isinstance(self.contrasts, TreatmentContrasts) or len(self.levels) == reduced:
                kept = set(self._fields(reduced))
                coding = np.flatnonzero([level in kept for level in self.levels])
            else:
                matrix = self.contrasts.get_coding_matrix(self.levels, reduced_rank=reduced)
                coding = np.ascontiguousarray(matrix.to_numpy(float).T)
            self._codings[reduced] = coding
        return self._codings[reduced]


Coded = Numbers | Categories


def as_first(levels: pd.Index) -> str:
    return f"they are taken as {listing(levels[:1])}"


def categories(
    factor: Factor, of: ColumnName | Expression, seen: pd.Index, declared: Declared | None
) -> Categories:
    """Return a formula's category, in which a label that fit did not see counts as the first."""
    declared = declared or Declared()
    if declared.levels is not None and not pd.api.types.is_list_like(declared.levels):
        raise ValueError(f"In {factor.name}, levels= must be a list of the levels. Write them out.")
    levels = seen if declared.levels is None else pd.Index(list(declared.levels))
    check_limit(f"levels of {factor.name}", len(levels), MAX_PREDICTORS, FEWER_COLUMNS)
    places = find_levels(seen, levels)
    if (places < 0).any() or not levels.is_unique:
        lacks = f"lacks {listing(seen[places < 0])}" if levels.is_unique else "repeats a level"
        raise ValueError(
            f"In {factor.name}, levels= {lacks}. List each of {listing(seen)} once, with the "
            "reference first; to merge levels, recode the column."
        )
    if isinstance(of, Expression):  # in new rows it may give any of the declared levels
        seen, places = levels, np.arange(len(levels))
    try:
        contrasts = _contrasts(declared.contrasts)
        if not isinstance(contrasts, TreatmentContrasts):
            check_limit("levels with such contrasts", len(levels), MAX_LEVELS, "Use Treatment.")
        places = np.append(places, places[0])
        coded = Categories(of, seen, list(levels), places, contrasts, declared.spans_intercept)
        coded._coding(True)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(
            f"The contrasts of {factor.name} do not suit its levels, {listing(levels)} ({error}). "
            "Name one of them as the reference, or give a matrix with a row for each."
        ) from error
    return coded


def _contrasts(given: Any) -> Contrasts:
    if isinstance(given, type):
        given = given()
    if given is None:
        return TreatmentContrasts()
    return given if isinstance(given, Contrasts) else CustomContrasts(given)


def from_expression(expression: Expression, rows: SourceCells, n: int) -> Coded:
    """See what a learnt expression gives in the n rows of fit."""
    values, outermost = expression(rows.cells, rows.sources), expression.outermost
    if expression.declared or _holds_labels(values):
        codes, seen = pd.factorize(_as_labels(values), sort=True)
        _check_row_by_row(expression, rows, codes[None], seen)
        if not len(seen):
            raise ValueError(f"{expression.factor.name} is missing in every row. Correct it.")
        if (expression.declared or Declared()).levels is None:
            fix = "Group its values more coarsely, or leave out C() if it is a number."
            check_limit(f"levels of {expression.factor.name}", len(seen), most_levels(n), fix)
        return categories(expression.factor, expression, pd.Index(list(seen)), expression.declared)
    try:
        columns = _as_columns(values)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{expression.factor.name} gives neither numbers nor labels ({error}). Convert it to "
            "a number, such as a count of days; or wrap it in C() for categories."
        ) from error
    _check_row_by_row(expression, rows, columns, None)
    if isinstance(values, dict | pd.DataFrame):
        return Numbers(expression, list(values), outermost.spans_intercept)
    if np.ndim(values) == 1 and pd.api.types.infer_dtype(values) == "boolean":
        return Flags(expression)
    fields = outermost.fields or range(len(columns))
    return Numbers(expression, fields if np.ndim(values) == 2 else None)


def _holds_labels(values: Any) -> bool:
    if isinstance(values, pd.Series | pd.Categorical):
        return values.dtype.kind in "OU"
    is_vector = not isinstance(values, dict) and np.ndim(values) == 1
    return is_vector and pd.api.types.infer_dtype(values) in ("string", "bytes", "mixed")


def _as_labels(values: Any) -> pd.Index:
    return pd.Index(values if np.ndim(values) == 1 else [None], tupleize_cols=False)


def _as_columns(values: Any) -> Array:
    if isinstance(values, dict):
        return np.array(list(values.values()), dtype=float)
    if getattr(getattr(values, "dtype", 0), "kind", "") in ("m", "M", "c"):
        raise TypeError(f"its dtype is {values.dtype}")
    if isinstance(values, pd.Series):
        values = values.to_numpy(dtype=float, na_value=np.nan)
    return np.atleast_2d(np.asarray(values, dtype=float).T)


def _distinct_rows(expression: Expression, rows: SourceCells) -> tuple[SourceCells, Any]:
    """Return fewer rows to evaluate, if one column's levels will do, and how to spread them."""
    name, *others = expression.factor.columns.values()
    levels = rows.sources[name].levels
    if others or levels is None or len(levels) >= len(rows.cells[name]):
        return rows, slice(None)
    return SourceCells({name: np.arange(len(levels))}, rows.sources), rows.cells[name]


def _check_row_by_row(
    expression: Expression, rows: SourceCells, columns: Array, labels: pd.Index | None
) -> None:
    """Refuse an expression whose value in one row depends on the other rows.

    Any summary of a batch changes if the batch has only an extreme row of its input or output.
    """
    names = list(expression.factor.columns.values())

    def is_same_alone(row: int) -> bool:
        alone = rows.take(names, [row, row])
        values = expression(alone.cells, alone.sources)
        if labels is not None:
            return bool(np.all(labels.get_indexer(_as_labels(values)) == columns[0, row]))
        batch = columns[:, [row]] / unit
        return np.allclose(_as_columns(values) / unit, batch, equal_nan=True)

    finite = np.nan_to_num(columns, posinf=0, neginf=0)
    size = np.abs(finite).max(axis=-1, keepdims=True, initial=0)
    unit = np.where(size > 0, size, 1)
    if columns.shape[1:] == rows.cells[names[0]].shape:
        probes = [*(rows.cells[name] for name in names), *finite[:1], *finite[-1:]]
        extremes = {int(find(probe)) for probe in probes for find in (np.argmin, np.argmax)}
        if all(map(is_same_alone, extremes | {0, columns.shape[1] - 1})):
            return
    raise ValueError(
        f"The term {expression.factor.name!r} gives a row a value that depends on the other rows, "
        "so it would mean something else in each copy and in new data. Use center(), scale() or a "
        "spline, which are learnt once; or write the number out."
    )

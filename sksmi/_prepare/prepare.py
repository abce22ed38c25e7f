"""From an analysis, as `read_analysis` returns it, to the same analysis on complete data sets.

Every estimator and inference function passes through `prepare`, so they all accept, refuse and
warn of the same tables, and impute them alike for the same seed.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._checks.chains import check_shifts
from sksmi._checks.tables import check_table
from sksmi._data.variable import Variable
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._impute.shifting import shifted
from sksmi._imputers.multiple import MultipleImputer
from sksmi._parallel import Workers
from sksmi._prepare.derived import DerivedColumns
from sksmi._prepare.empty import find_empty_columns, ignore_columns
from sksmi._prepare.imputers import FittedImputer, impute, make_imputer, refuse_other_marker
from sksmi._typing import Array, ColumnName, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

Validator = Callable[[Analysis, int], object]
"""Raises if an analysis, with placeholders for its missing values, would fail on m imputations."""
_MAX_EXPANDED_ROWS = 100_000
"""A table of counts is expanded to at most so many rows, or to twice its length."""


@dataclass(frozen=True)
class Shifts:
    """Amounts to add to the imputed values of one column, for a sensitivity analysis."""

    column: ColumnName
    amounts: Sequence[float]
    mask: Array
    """True for each row of the analysis whose missing value is shifted."""


@dataclass(frozen=True)
class Prepared:
    """What `prepare` returns."""

    given: Analysis
    """The analysis before imputing, with its empty columns ignored."""
    analysis: Analysis
    """The analysis on the imputations, or on the one table if nothing had to be imputed."""
    empty_columns: list[ColumnName]
    imputer: FittedImputer | None = None
    """The fitted imputer, if one was needed."""
    shifted: list[Analysis] = field(default_factory=list)
    """If shifts were asked for, the analysis for each of them."""


def prepare(
    given: Analysis,
    imputer: Estimator,
    seed: int,
    workers: Workers,
    *,
    validate_before_imputing: Validator,
    required_columns: Iterable[ColumnName] | None = None,
    keep_empty_features: bool = False,
    counts_are_expanded: bool = True,
    shifts: Shifts | None = None,
) -> Prepared:
    """Check an analysis, and impute it if it is on one table with missing values that matter.

    Parameters
    ----------
    given : Analysis
    imputer : imputer or None
        The user's ``imputer`` parameter. It is cloned.
    seed : int
        Seeds an imputer that has no seed of its own.
    workers : Workers
    validate_before_imputing : callable
        Refuses bad settings and jobs beyond a limit, before the slow part.
    required_columns : column names, optional
        The columns that the analysis reads, if they are not those of its model. An empty one is
        refused, since the analysis is about it. Any other empty feature is ignored.
    keep_empty_features : bool, default=False
        Keep empty features in X, so that an estimator finds the others in their positions.
    counts_are_expanded : bool, default=True
        If the weights are counts, give each counted unit its own row and its own draws.
    shifts : Shifts, optional
    """
    emit(check_table(given))
    if given.m > 1:
        return Prepared(given, given, [])

    refuse_other_marker(imputer)
    derived = DerivedColumns(given, imputer)
    required = list(required_columns or ())
    empty_columns = find_empty_columns(given, required, derived.names)
    given = ignore_columns(given, empty_columns, keep_features=keep_empty_features)
    used = given.model_columns if required_columns is None else required
    if shifts is None and not _has_missing(given, derived.with_sources(given, used)):
        return Prepared(given, derived.without_imputing(given, used), empty_columns)

    imputer = make_imputer(given, imputer, seed, workers)
    filled = _mock_imputations(given, derived.examples(given), imputer)
    validate_before_imputing(filled, imputer.n_imputations)

    rows = np.arange(len(given.X))
    units = given
    if counts_are_expanded and given.sample_weight is not None:
        units, rows = _expand_counts(given, imputer)
    if shifts is None:
        return Prepared(given, impute(units, imputer), empty_columns, imputer)

    if not isinstance(imputer, MultipleImputer):
        raise ValueError("Only the draws of sksmi's MultipleImputer can be shifted. Use that.")
    run = imputer._run(units)
    emit(check_shifts(run, shifts.column, shifts.amounts, shifts.mask[rows]))
    analyses = list(shifted(run, shifts.column, shifts.amounts, shifts.mask[rows]))
    return Prepared(given, analyses[0], empty_columns, imputer, analyses)


def _has_missing(analysis: Analysis, columns: Iterable[ColumnName]) -> bool:
    """Return True if a value is missing in these columns, in y or in another vector."""
    variables = [*map(analysis.X.column, columns), *analysis.vectors.values()]
    return any(variable.has_missing for variable in variables)


def _expand_counts(analysis: Analysis, imputer: FittedImputer) -> tuple[Analysis, Array]:
    """Repeat each row as often as its weight says, so that each unit gets its own draws.

    Weights that are not counts leave the rows as they are. Returns the analysis, and the
    position in the given analysis of each of its rows.
    """
    weights = analysis.vectors["sample_weight"].values
    rows = np.flatnonzero(weights)
    has_user_device = analysis.cov is None  # which may take whole weights for counts too
    may_be_counts = replace(analysis, cov=analysis.cov or "model").weights_are_counts
    if not may_be_counts or weights.max() <= 1:
        return analysis.take(rows), rows

    has_visits = getattr(imputer, "time", None) not in (None, "auto")  # repeats would share one
    if has_user_device or has_visits or weights.sum() > max(_MAX_EXPANDED_ROWS, 2 * len(weights)):
        message = (
            f"sample_weight counts {weights.sum():,.0f} units, but each row is imputed "
            "once, as one unit, so the imputations carry the wrong uncertainty. If the weights "
            "are counts, repeat the rows first. If they are survey weights, use cov='robust'."
        )
        emit([ImputationWarning(message)])
        return analysis.take(rows), rows

    rows = np.repeat(np.arange(len(weights)), weights.astype(int))
    ones = Variable.shared(np.ones(len(rows)), 1)
    return analysis.take(rows).with_vectors(sample_weight=ones), rows


def _mock_imputations(
    given: Analysis, derived: dict[ColumnName, Variable], imputer: FittedImputer
) -> Analysis:
    """Return an analysis with the columns and the size that imputing will give it.

    Missing values are replaced by observed ones, the same in every imputation. They are stored
    once for each imputation all the same, so that every limit on size applies as it will later.
    """
    added = dict(derived)
    if isinstance(imputer, MultipleImputer):
        added |= indicator_columns(given.X, choose_indicators(given, imputer._options()))
    filled = given.with_placeholders()
    filled = replace(filled, X=filled.X.updated(added)).repeated(imputer.n_imputations)

    features = {
        name: _stored_as_imputed(filled.X.variables[name], variable)
        for name, variable in given.X.variables.items()
    }
    vectors = {
        key: _stored_as_imputed(filled.vectors[key], variable)
        for key, variable in given.vectors.items()
    }
    return replace(filled, X=filled.X.updated(features), vectors=vectors)


def _stored_as_imputed(filled: Variable, incomplete: Variable) -> Variable:
    """Store a column's placeholders as the values that differ between the imputations."""
    rows = np.flatnonzero(incomplete.is_missing(incomplete.values))
    draws = np.broadcast_to(filled.values[rows], (len(filled.draws), len(rows)))  # takes no memory
    return replace(filled, rows=rows, draws=draws)

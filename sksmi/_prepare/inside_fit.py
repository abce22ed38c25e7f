"""Impute inside ``fit``, when X is one table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Replicates
from sksmi._analysis.outcome import with_outcome
from sksmi._analysis.reader import formula_for
from sksmi._data.copies import Copies
from sksmi._data.kinds import is_usable
from sksmi._data.variable import Variable
from sksmi._impute.derived import Derivation, Functions, Variables, readable_beside
from sksmi._impute.indicators import choose_indicators, indicator_columns
from sksmi._impute.shifting import shifted
from sksmi._imputers.foreign import ForeignImputer
from sksmi._imputers.multiple import MultipleImputer, outcome_columns
from sksmi._limits import MAX_PREDICTORS
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator
from sksmi._warnings import emit, holding_warnings
from sksmi.exceptions import ImputationWarning

FittedImputer = MultipleImputer | ForeignImputer
_MOST_EXPANDED = 100_000
"""A table of counts is expanded to at most so many rows, or to twice its own."""
_IGNORES_THE_DESIGN = ImputationWarning(
    "The imputer does not know the design's clusters, so the standard errors may be too small. "
    "If the table has them, pass imputer=MultipleImputer(cluster=...). Otherwise prefer "
    "imputations that were made with the design."
)


class Completed(NamedTuple):
    analysis: Analysis
    imputer: FittedImputer | None = None


def complete(
    analysis: Analysis,
    imputer: Estimator,
    seed: int,
    workers: Workers,
    rehearse: Callable[[Analysis, int], object],
    used: Iterable[ColumnName] | None = None,
) -> Completed:
    """Impute one table if it has holes in the ``used`` columns, by default those of the model.

    ``rehearse`` is called first, with stand-ins in the gaps and with m, to refuse bad settings
    before the slow part.
    """
    if analysis.m > 1:
        return Completed(analysis)
    X, functions = analysis.X, getattr(imputer, "derived", None) or {}
    used = list(analysis.model_columns if used is None else used)
    if adds := (bool(functions) and used == X.names) or not all(map(X.has, used)):
        used = [*X.names, *filter(X.has, used)]  # any of them may be a source
    if isinstance(functions, Mapping):  # a derived y is no feature
        functions = {k: own for k, own in functions.items() if k not in analysis.outcome_columns}
    others = readable_beside(X, analysis.outcome_columns)
    derivation = Derivation.in_order(functions, X, others)
    if analysis.lacks_rows:
        _warn_of_lost_rows(functions, X, others)
    if not _has_holes(analysis, used):
        if functions.keys() & used and _has_holes(analysis, X.names):
            Derivation.learn(functions, X, others)  # which warns if a source has holes
        return Completed(replace(analysis, X=derivation.apply(X, others)) if adds else analysis)
    imputer = _unfitted(imputer, seed, workers)
    _warn_of_design(analysis, imputer)
    filled, added = analysis.with_stand_ins(), derivation.examples(X, others) if functions else {}
    if isinstance(imputer, MultipleImputer):
        added |= indicator_columns(X, choose_indicators(analysis, imputer._options()))
    filled = replace(filled, X=filled.X.updated(added))
    if not _has_holes(filled, filled.model_columns):  # else the imputer names the empty column
        rehearse(filled, imputer.n_imputations)
    units = _as_units(analysis, imputer)[0]
    has_own_model = getattr(imputer, "model", None) is not None or getattr(imputer, "formula", None)
    if isinstance(imputer, MultipleImputer) and has_own_model and analysis.estimator is None:
        return Completed(_under_own_model(units, imputer), imputer)
    return Completed(imputer._fit(units), imputer)


def complete_shifted(
    analysis: Analysis,
    imputer: Estimator,
    seed: int,
    workers: Workers,
    *,
    column: ColumnName,
    shifts: Sequence[float],
    where: Array | None,
) -> list[Analysis]:
    """Impute one table once, and return it for each shift of a column's draws in a mask of rows."""
    imputer = _unfitted(imputer, seed, workers)
    if not isinstance(imputer, MultipleImputer):
        raise ValueError("Only the draws of sksmi's MultipleImputer can be shifted. Use that.")
    _warn_of_design(analysis, imputer)
    units, rows = _as_units(analysis, imputer)
    mask = np.ones(len(rows), bool) if where is None else where[rows]
    return list(shifted(imputer._run(units), column, shifts, mask))


def _warn_of_lost_rows(functions: Functions, X: Copies, others: Variables) -> None:
    with holding_warnings():  # it would doubt a lag whose rows are gone
        across = Derivation.learn(functions, X, others).across_rows if functions else frozenset()
    if computed := [
        n for n in functions if n in across and (not X.has(n) or X.column(n).has_missing)
    ]:
        message = (
            f"The derived columns {listing(computed)} read other rows, but do not see those of "
            "weight zero. Impute the whole table as a step, and then give the weights to fit."
        )
        emit([ImputationWarning(message)])


def _warn_of_design(analysis: Analysis, imputer: FittedImputer) -> None:
    is_ours = isinstance(imputer, MultipleImputer)
    is_hidden = isinstance(analysis.design, Replicates) or (not is_ours and analysis.design)
    emit([_IGNORES_THE_DESIGN] if is_hidden and getattr(imputer, "cluster", None) is None else [])


def _under_own_model(analysis: Analysis, imputer: MultipleImputer) -> Analysis:
    """Impute under the imputer's model and formula, for an analysis that has no model."""
    own = replace(analysis, estimator=imputer.model)
    try:
        if imputer.formula is not None:
            own = with_outcome(replace(own, formula=formula_for(imputer.formula, own, imputer)))
        imputer._check_outcome(own)
    except ValueError as error:
        emit([ImputationWarning(f"The imputer's model and formula are not used. {error}")])
        return imputer._fit(analysis)
    completed, repeated = imputer._fit(own), analysis.repeated(imputer.n_imputations)
    X = completed.X.updated(outcome_columns(own, completed))
    names = dict.fromkeys([*analysis.X.names, *X.names])
    carried = {name: variable for name, variable in X.carried.items() if name not in names}
    X = X.replace(variables={name: X.column(name) for name in names}, carried=carried)
    return replace(repeated, X=X, vectors={key: completed.vectors[key] for key in analysis.vectors})


def for_new_rows(
    analysis: Analysis, imputer: Estimator, seed: int, workers: Workers
) -> FittedImputer | None:
    """Return an imputer for holes in later rows, if one can be made of a complete table."""
    X, imputer = analysis.X, _unfitted(imputer, seed, workers)
    used = [X.column(name) for name in filter(X.has, analysis.model_columns)]
    if not 0 < len(X.variables) <= MAX_PREDICTORS or not all(map(is_usable, used)):
        return None
    with holding_warnings():  # about columns that may never be imputed
        imputer._fit(replace(analysis, vectors={}))
    return imputer


def added_columns(given: Analysis, completed: Analysis) -> list[ColumnName]:
    """Return the columns of the model that the imputer made."""
    return [name for name in completed.model_columns if not given.X.has(name)]


def _has_holes(analysis: Analysis, used: Iterable[ColumnName]) -> bool:
    variables = (*map(analysis.X.column, used), *analysis.vectors.values())
    return any(variable.has_missing for variable in variables)


def _unfitted(imputer: Estimator, seed: int, workers: Workers) -> FittedImputer:
    if imputer is None:
        return MultipleImputer(n_jobs=workers.n_jobs, random_state=seed, verbose=workers.verbose)
    if not isinstance(imputer, MultipleImputer):
        return ForeignImputer(imputer, seed, workers)
    imputer = clone(imputer)
    if imputer._options().output == "mean":
        raise ValueError(
            "imputer has output='mean', but fit needs its copies. Leave output= out; or, for "
            "prediction alone, put that imputer before a plain estimator in a pipeline."
        )
    return imputer.set_params(random_state=seed) if imputer.random_state is None else imputer


def _as_units(analysis: Analysis, imputer: FittedImputer) -> tuple[Analysis, Array]:
    """Give each unit of a table of counts its own row, and so its own draws. Say which rows."""
    weight = analysis.sample_weight
    if weight is None:
        return analysis, np.arange(len(analysis.X))
    rows = np.flatnonzero(counts := weight.values)
    # A user's device may take whole weights for counts too.
    if not replace(analysis, cov=analysis.cov or "model").weights_are_counts or counts.max() <= 1:
        return analysis.take(rows), rows
    has_visits = getattr(imputer, "time", None) not in (None, "auto")  # which repeats would share
    if analysis.cov is None or has_visits or counts.sum() > max(_MOST_EXPANDED, 2 * len(counts)):
        message = (
            f"sample_weight counts {counts.sum():,.0f} units, but each row is imputed "
            "once, as one unit, so the imputations carry the wrong uncertainty. If the weights "
            "are counts, repeat the rows first. If they are survey weights, use cov='robust'."
        )
        emit([ImputationWarning(message)])
        return analysis.take(rows), rows
    rows = np.repeat(np.arange(len(counts)), counts.astype(int))
    ones = Variable.shared(np.ones(len(rows)), 1)
    return analysis.take(rows).with_vectors(sample_weight=ones), rows

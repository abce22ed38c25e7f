"""Turn an estimator's ``imputer`` parameter into an imputer, and run it."""

from dataclasses import replace

import pandas as pd
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Replicates
from sksmi._analysis.outcome import with_outcome
from sksmi._analysis.reader import formula_for
from sksmi._data.kinds import is_usable
from sksmi._imputers.bootstrap import BootstrapImputer, adapt_imputer
from sksmi._imputers.foreign import ForeignImputer
from sksmi._imputers.multiple import MultipleImputer, outcome_columns
from sksmi._limits import MAX_PREDICTORS
from sksmi._parallel import Workers
from sksmi._typing import Estimator
from sksmi._warnings import emit, holding_warnings
from sksmi.exceptions import ImputationWarning

FittedImputer = MultipleImputer | BootstrapImputer | ForeignImputer
_IGNORES_THE_DESIGN = ImputationWarning(
    "The imputer does not know the design's clusters, so the standard errors may be too small. "
    "If the table has them, pass imputer=MultipleImputer(cluster=...). Otherwise prefer "
    "imputations that were made with the design."
)


def refuse_other_marker(imputer: Estimator) -> None:
    """Refuse an imputer that looks for something other than NaN, which would count as observed."""
    marker = getattr(imputer, "missing_values", None)
    if not pd.isna(marker):
        raise ValueError(
            f"The imputer has missing_values={marker!r}, but sksmi takes only NaN for missing. "
            "Replace such values by NaN, and leave missing_values out."
        )


def make_imputer(
    analysis: Analysis, imputer: Estimator, seed: int, workers: Workers
) -> FittedImputer:
    """Return an unfitted, seeded imputer, and warn if it cannot see the design's clusters."""
    imputer = _clone_with_seed(imputer, seed, workers)
    if isinstance(imputer, MultipleImputer):
        ignores_design = isinstance(analysis.design, Replicates) and imputer.cluster is None
    else:
        ignores_design = analysis.design is not None
    if ignores_design:
        emit([_IGNORES_THE_DESIGN])
    return imputer


def _clone_with_seed(imputer: Estimator, seed: int, workers: Workers) -> FittedImputer:
    """Return an unfitted multiple imputer for the user's ``imputer``, which may be None."""
    if imputer is None:
        return MultipleImputer(n_jobs=workers.n_jobs, random_state=seed, verbose=workers.verbose)
    if not isinstance(imputer, MultipleImputer):
        return adapt_imputer(imputer, seed, workers)
    imputer = clone(imputer)
    if imputer._options().output == "mean":
        raise ValueError(
            "imputer has output='mean', but fit needs its imputations. Leave output= out; or, for "
            "prediction alone, put that imputer before a plain estimator in a pipeline."
        )
    if imputer.random_state is None:
        imputer.set_params(random_state=seed)
    return imputer


def impute(analysis: Analysis, imputer: FittedImputer) -> Analysis:
    """Fit the imputer, and return the analysis on its imputations.

    The analysis model is used if there is one, and otherwise the imputer's ``model`` and
    ``formula``.
    """
    if analysis.estimator is not None or not isinstance(imputer, MultipleImputer):
        return imputer._fit(analysis)
    if imputer.model is None and imputer.formula is None:
        return imputer._fit(analysis)

    modelled = replace(analysis, estimator=imputer.model)
    try:
        if imputer.formula is not None:
            formula = formula_for(imputer.formula, modelled, imputer)
            modelled = with_outcome(replace(modelled, formula=formula))
        imputer._check_outcome(modelled)
    except ValueError as error:
        emit([ImputationWarning(f"The imputer's model and formula are not used. {error}")])
        return imputer._fit(analysis)
    completed = imputer._fit(modelled)

    # The formula has set its outcome aside, but the analysis reads it as a feature.
    X = completed.X.updated(outcome_columns(modelled, completed))
    features = {name: X.column(name) for name in (*analysis.X.names, *X.names)}
    carried = {name: variable for name, variable in X.carried.items() if name not in features}
    return replace(
        analysis.repeated(imputer.n_imputations),
        X=X.replace(variables=features, carried=carried),
        vectors={key: completed.vectors[key] for key in analysis.vectors},
    )


def for_new_rows(
    analysis: Analysis, imputer: Estimator, seed: int, workers: Workers
) -> FittedImputer | None:
    """Fit an imputer on a complete table, for the missing values of later rows, if it can be."""
    X = analysis.X
    imputer = _clone_with_seed(imputer, seed, workers)
    used = [X.column(name) for name in filter(X.has, analysis.model_columns)]
    if not 0 < len(X.variables) <= MAX_PREDICTORS or not all(map(is_usable, used)):
        return None
    with holding_warnings():  # about columns that may never be imputed
        imputer._fit(replace(analysis, vectors={}))
    return imputer

"""Complete the rows that a user asks about, and keep their outcome out of it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._data.origin import FILLED_FROM
from sksmi._data.tables import NoColumns, container_of
from sksmi._formula.coder import require_columns
from sksmi._layouts.imputations import read_data
from sksmi._options import listing
from sksmi._prepare.imputers import FittedImputer
from sksmi._typing import Data, Estimator
from sksmi._warnings import emit
from sksmi.exceptions import ImputationWarning

_SCALERS = (
    preprocessing.MaxAbsScaler,
    preprocessing.MinMaxScaler,
    preprocessing.PowerTransformer,
    preprocessing.QuantileTransformer,
    preprocessing.RobustScaler,
    preprocessing.StandardScaler,
)
_LEAK = ImputationWarning(
    "The holes of these rows were filled from their own outcome, so their predictions are too "
    "good. Put the imputer in the pipeline or in PooledEstimator(imputer=...), so that it is "
    "fitted on the training rows alone, and predict from the table with its holes."
)


def read_rows(X: Data) -> Copies:
    """Read any data, or the rows that are left when a selector has chosen no column."""
    if not (isinstance(X, pd.DataFrame | NoColumns) and len(X) and not X.shape[1]):
        return read_data(X)
    index = getattr(X, "index", pd.RangeIndex(len(X)))
    return Copies({}, index, 1, container_of(X), by_position=True)


def doubts_about_means(X: Data, given: Analysis) -> list[ImputationWarning]:
    """A table of mean draws cannot be imputed again without its outcome, as copies can."""
    read = getattr(X, "attrs", {}).get(FILLED_FROM, ())
    told = [name for name in given.outcome_columns if name in read]
    message = (
        f"The holes of X were filled from the outcome {listing(told)}, so predictions and scores "
        "will be too good. With output='mean', keep y out of X and pass it as a vector."
    )
    return [ImputationWarning(message)] if told else []


class NewRows:
    def __init__(self, given: Analysis, completed: Analysis, imputer: FittedImputer | None) -> None:
        self._imputer, self._outcome = imputer, given.outcome_columns
        self._added = [name for name in completed.model_columns if not given.X.has(name)]
        terms = [name for name in given.model_columns if name not in self._added]
        self._terms = terms if given.formula else None
        self._takes_holes = may_take_holes(given.estimator)
        self._fitted_rows = given.X.origin.rows if given.X.origin else np.empty(0, int)

    def without_outcome(self, X: Copies) -> Copies:
        """Have an earlier step impute the rows again: without their outcome, and for averaging.

        Its own draws are independent between rows, so their mean jumps when any cell changes.
        """
        origin = X.origin and X.origin.knowing(self._outcome)
        has_draws = any(len(variable.imputed_rows) for variable in X.variables.values())
        if origin and origin.redraw and (origin.outcome or (has_draws and not origin.is_mapped)):
            return origin.redraw({*origin.outcome, *self._outcome}, smooth=True)
        if origin is None or not origin.outcome:
            return X
        is_new = ~np.isin(origin.rows, self._fitted_rows)  # the others get their fitted values
        used = X.names if self._terms is None else filter(X.has, self._terms)
        if any(is_new[X.column(name).rows].any() for name in used if name not in self._outcome):
            emit([_LEAK])
        return X

    def are_blind(self, X: Copies) -> bool:
        """Tell whether an imputer is known to have made these copies without their outcome."""
        origin = X.origin and X.origin.knowing(self._outcome)
        return origin is not None and bool(origin.sources) and not origin.outcome

    def completed(self, X: Copies) -> Copies:
        used = X.names if self._terms is None else self._terms
        require_columns(X, used)
        holes = [name for name in used if X.column(name).has_missing]
        if (holes or self._added) and self._imputer is not None and X.m == 1:
            return self._imputer._impute(X, smooth=True)
        if holes and not self._takes_holes:
            raise ValueError(
                f"X has missing values (NaN) in {listing(holes)}, and this model has no imputer "
                "for them: imputer= is used only when fit gets one table. Predict from "
                "imputer.transform(X), or use make_pipeline(MultipleImputer(), "
                "PooledEstimator(...))."
            )
        return X


def may_take_holes(estimator: Estimator) -> bool:
    """An estimator with parts may, unless each is known to refuse them or to hand them on."""
    parts = _estimators_in(estimator.get_params())
    return get_tags(estimator).input_tags.allow_nan or any(map(_may_absorb_holes, parts))


def _estimators_in(value: object) -> Iterator[Estimator]:
    """Yield those among some parameters, and those that a search's grid would put in."""
    if isinstance(value, dict | list | tuple):
        for own in value.values() if isinstance(value, dict) else value:
            yield from _estimators_in(own)
    elif hasattr(value, "fit") and not hasattr(value, "rvs"):  # SciPy's distributions fit too
        yield value
        yield from _estimators_in(getattr(value, "steps", ()))


def _may_absorb_holes(part: Estimator) -> bool:
    is_known = type(part).__module__.split(".")[0] in ("sklearn", "sksmi")
    if not is_known or isinstance(part, ColumnTransformer | preprocessing.FunctionTransformer):
        return True
    return get_tags(part).input_tags.allow_nan and not isinstance(part, _SCALERS)

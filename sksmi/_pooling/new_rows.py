"""From the rows that a user asks about to the columns that the fitted models take."""

from dataclasses import dataclass

import numpy as np
from sklearn.utils import get_tags

from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder, require_columns
from sksmi._impute.imputer import MultipleImputer
from sksmi._options import listing
from sksmi._pooling.features import FeatureCoder
from sksmi._typing import Estimator


@dataclass(frozen=True)
class NewRows:
    imputer: MultipleImputer | None
    terms: Coder | None
    coder: FeatureCoder
    takes_holes: bool

    def __call__(self, X: Copies) -> Copies:
        used = X.names if self.terms is None else self.terms.formula.columns
        require_columns(X, used)
        holes = [name for name in used if X.column(name).has_missing]
        if holes and self.imputer is not None and X.m == 1:
            X = self._imputed(self.imputer, X)
        elif holes and not self.takes_holes:
            raise ValueError(
                f"X has missing values (NaN) in {listing(holes)}, and this model has no imputer "
                "for them. Put one before it: make_pipeline(MultipleImputer(), "
                "PooledEstimator(...))."
            )
        return self.coder(X if self.terms is None else self.terms.build(X))

    def _imputed(self, imputer: MultipleImputer, X: Copies) -> Copies:
        if self.terms is None:
            return imputer._impute(X)
        # Columns outside the formula help if they are there.
        blank = Variable.shared(np.full(len(X), np.nan), 1)
        known = {name: X.variables.get(name, blank) for name in imputer.methods_}
        completed = imputer._impute(X.replace(variables=known))
        return completed.replace(variables=X.repeated(completed.m).variables | completed.variables)


def may_take_holes(estimator: Estimator) -> bool:
    """Tags do not show an imputing step, so an estimator with parts speaks for itself."""
    parts = estimator.get_params().values()
    return get_tags(estimator).input_tags.allow_nan or any(hasattr(part, "fit") for part in parts)

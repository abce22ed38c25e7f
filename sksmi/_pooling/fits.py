"""An estimator's fit on each copy, with the table of its coefficients if it has one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._data.copies import Copies
from sksmi._data.levels import find_levels
from sksmi._data.variable import Variable
from sksmi._parallel import Workers
from sksmi._pooling.coefficients import fit_coefficients
from sksmi._pooling.copy_model import fit_copy, respond, with_rows
from sksmi._pooling.exact import as_array, exact_estimators, respond_to_array
from sksmi._pooling.features import FeatureCoder
from sksmi._pooling.own_models import fit_own_models, is_own_model, own_response
from sksmi._pooling.votes import Responses
from sksmi._regression.analysis import Cov
from sksmi._regression.table import CoefficientTable
from sksmi._typing import Array, Estimator
from sksmi.exceptions import SMIWarning


class CopyFits:
    def __init__(
        self, estimator: Estimator, analysis: Analysis, cov: Cov, workers: Workers
    ) -> None:
        self.coder, self.is_own = FeatureCoder(estimator, analysis.X), is_own_model(estimator)
        self.table: CoefficientTable | None = None
        self.refusal = ""
        """Why there is no table."""
        self.doubts: list[SMIWarning] = []
        """About the table."""
        coded, exact = replace(analysis, X=self.coder(analysis.X)), None
        try:
            data, coefficients, self.doubts = fit_coefficients(estimator, analysis, cov)
        except (ValueError, MemoryError) as error:  # predicting needs no table
            self.refusal = str(error)
        else:
            self.table = coefficients.table
            if analysis.X.variables and not self.is_own:
                exact = exact_estimators(data, coefficients.estimates, coded)
        self._takes_arrays = exact is not None and not isinstance(estimator, Pipeline)
        if self.is_own:
            self.models = fit_own_models(estimator, coded, workers)
        else:
            self.models = exact or workers.map(
                fit_copy, (estimator, coded), range(analysis.m), "Copies"
            )

    def classes(self, y: Variable) -> Array:
        """Return the classes in any copy, in the order that the models have them."""
        classes = np.unique(np.concatenate([model.classes_ for model in self.models]))
        if self.is_own and getattr(y.dtype, "ordered", False):
            return classes[np.argsort(find_levels(pd.Index(classes), y.levels))]
        return classes

    def responses(self, X: Copies, offset: Array | float, times: ArrayLike | None) -> Responses:
        """Pair copy l of coded rows with fit l; or, if their numbers differ, all with all.

        Only the models of `sksmi.models` take the ``offset`` and the ``times`` themselves.
        """

        def respond_to(copy: int, method: str) -> Callable[[Estimator], Array]:
            if self.is_own:
                rows = X.imputation(copy)
                return partial(own_response, method=method, X=rows, offset=offset, times=times)
            if self._takes_arrays:
                return partial(respond_to_array, method=method, X=as_array(X, copy))
            return partial(respond, method=method, data=with_rows(X.table(copy), len(X)))

        def responses(method: str) -> Iterator[tuple[Estimator, Array]]:
            for copy in range(X.m):
                answer = respond_to(copy, method)
                for model in [self.models[copy]] if X.m == len(self.models) else self.models:
                    yield model, answer(model)

        return responses

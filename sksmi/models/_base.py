"""What the models share: an exact fit of one complete table, on the engine."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis, read_sample
from sksmi._core.rules import full_stack
from sksmi._data.checks import check_finite, weight_warnings
from sksmi._data.coding import ColumnCoder
from sksmi._data.copies import Copies
from sksmi._glm.fit import Fit
from sksmi._glm.newton import Curvature
from sksmi._glm.statistics import Estimates
from sksmi._glm.subspace import Subspace
from sksmi._layouts.imputations import holds_copies
from sksmi._options import listing
from sksmi._regression.analysis import for_analysis
from sksmi._regression.data import RegressionData
from sksmi._regression.hypothesis import naming_the_stack
from sksmi._regression.separate import raw_units
from sksmi._regression.table import publish
from sksmi._sklearn import check_offset, read_features, record_features
from sksmi._typing import Array, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import DegenerateFitWarning


class EngineModel(BaseEstimator):
    """Dummy-codes its own features, and takes weights and an offset."""

    @each_warning_once()
    def fit(
        self, X: Table, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> Self:
        """Fit one complete table by maximum likelihood.

        Parameters
        ----------
        X : array or data frame
            Text and category columns are dummy-coded against their first level.
        y, sample_weight, offset : vector or column name
            Weights are frequencies. An offset must be given to the predicting methods as well.
        """
        analysis = for_analysis(
            read_sample(X, y=y, sample_weight=sample_weight, offset=offset), self
        )
        holes = [name for name, variable in analysis.X.variables.items() if variable.has_missing]
        if analysis.m > 1 or holes:
            found = f"missing values (NaN) in {listing(holes)}" if holes else "several imputations"
            raise ValueError(
                f"The data have {found}, and this model fits one complete table. Wrap it: "
                f"PooledEstimator({type(self).__name__}())."
            )
        return self._fit(analysis)

    def _fit(self, analysis: Analysis) -> Self:
        data, stack = RegressionData(self, analysis), full_stack(1)
        model = data.models.model(data.model_columns(data.design.terms), consume=True)
        with naming_the_stack():
            solution = Fit(model, Subspace.whole(model), precise=True).solve(stack)
        if solution.flat[0]:
            message = (
                f"{data.degeneracy(solution.flat_columns)} The fit stops at very large values, "
                "with no usable standard errors. Merge rare categories, or drop the column."
            )
            emit([DegenerateFitWarning(message)])
        information, to_raw = (
            model.information(solution.theta, stack),
            raw_units(data.design, model),
        )
        root = to_raw @ Curvature(model, stack, information, np.eye(model.size)).inverse_root(0)
        found = publish(
            data, model, Estimates(solution.theta @ to_raw.T, (root @ root.T)[None]), np.inf
        )
        estimates, rows = np.nan_to_num(found.estimates[0]), found.table.rows
        self.covariance_ = np.full((len(estimates),) * 2, np.nan)
        self.covariance_[np.ix_(rows, rows)] = found.covariances[0]
        self.log_likelihood_, self._table = -float(solution.loss[0]), found.table
        self._coders = [
            ColumnCoder.learn(n, v, reference=True) for n, v in analysis.X.variables.items()
        ]
        self._has_offset, self._doubts = (
            analysis.offset is not None,
            weight_warnings(analysis.sample_weight),
        )
        self.coef_ = estimates[: len(data.design.labels) - data.design.intercept]
        record_features(self, analysis)
        self._finish(data, estimates[len(self.coef_) :])
        return self

    def _finish(self, data: RegressionData, ancillary: Array) -> None:
        """Set what belongs to this kind of model."""

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the coefficients with Wald tests and intervals, as `PooledEstimator.summary`."""
        check_is_fitted(self)
        emit(self._doubts)
        return self._table.frame(confidence_level, exponentiate).drop(columns=["df", "riv", "fmi"])

    def _read(self, X: Table, offset: Vector) -> tuple[Copies, Array]:
        """Return new rows, and their linear predictor."""
        if holds_copies(X):
            raise ValueError(
                "X holds several imputations. Use PooledEstimator to predict from them."
            )
        data = read_features(self, X)
        check_offset(self._has_offset, offset)
        given = 0 if offset is None else read_sample(X, offset=offset).vectors["offset"].values
        return data, self._linear_predictor(data) + given

    def _linear_predictor(self, X: Copies) -> Array:
        columns = []
        for coder, (name, variable) in zip(self._coders, X.variables.items(), strict=True):
            check_finite(variable, repr(name), "those rows")
            columns += [column.values for column in coder.code(variable)]
        return self.coef_ @ np.reshape(columns, (len(columns), len(X)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

"""What the models share: an exact fit of one complete table, on the engine."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.reader import read_analysis
from sksmi._data.checks import check_finite
from sksmi._data.copies import Copies
from sksmi._layouts.imputations import holds_copies
from sksmi._options import listing
from sksmi._regression.exact import ExactFit
from sksmi._sklearn import check_offset, read_features, record_features
from sksmi._typing import Array, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.models._scores import score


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
        analysis = read_analysis(X, y, sample_weight, offset, estimator=self)
        holes = [name for name, variable in analysis.X.variables.items() if variable.has_missing]
        if analysis.m > 1 or holes:
            found = f"missing values (NaN) in {listing(holes)}" if holes else "several imputations"
            raise ValueError(
                f"The data have {found}, and this model fits one complete table. Wrap it: "
                f"PooledEstimator({type(self).__name__}())."
            )
        record_features(self, analysis.X, analysis.role_columns)
        return self._adopt(ExactFit(analysis, standalone=True), analysis.offset is not None)

    def _adopt(self, fit: ExactFit, has_offset: bool) -> Self:
        """Become the fit of one table."""
        found, layout = fit.own_estimates, fit.layout
        self._exact, self._has_offset, self._table = fit, has_offset, layout.table(found, np.inf)
        self.covariance_ = np.full((len(layout.index),) * 2, np.nan)
        self.covariance_[np.ix_(layout.rows, layout.rows)] = layout.published(found).covariance[0]
        self.coef_ = fit.slopes(0)[0][0, fit.intercept :]
        self.log_likelihood_ = -float(fit.losses[0])
        self._finish(fit)
        return self

    def _finish(self, fit: ExactFit) -> None:
        """Set what belongs to this kind of model."""

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the coefficients with Wald tests and intervals, as `PooledEstimator.summary`."""
        check_is_fitted(self)
        emit(self._exact.doubts)
        return self._table.frame(confidence_level, exponentiate).drop(columns=["df", "riv", "fmi"])

    def _read(self, X: Table, offset: Vector) -> tuple[Copies, Array | float]:
        """Return new rows, and their offset."""
        if holds_copies(X):
            raise ValueError(
                "X holds several imputations. Use PooledEstimator to predict from them."
            )
        data = read_features(self, X)
        check_offset(self._has_offset, offset)
        for name, variable in data.variables.items():
            check_finite(variable, repr(name), "those rows")
        given = read_analysis(X, offset=offset, all_rows=True).offset
        return data, 0.0 if given is None else given.values

    def _predictions(self, X: Table, offset: Vector) -> Array:
        data, shift = self._read(X, offset)
        return next(self._exact.predictions(data, shift))

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        raise NotImplementedError

    def score(
        self, X: Table, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return the accuracy; for a Cox model, Harrell's concordance index within strata."""
        analysis = read_analysis(X, y, sample_weight, offset, estimator=self)
        return score(analysis, self.predict(analysis.X, offset=analysis.offset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

"""What the models share: an exact fit of one complete table, on the engine."""

from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.reader import read_analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.validation import check_finite
from sksmi._layouts.imputations import holds_imputations
from sksmi._options import listing
from sksmi._regression.exact import ExactFit
from sksmi._sklearn import check_offset, read_features, record_features
from sksmi._typing import Array, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.models._scores import score


class EngineModel(BaseEstimator):
    """Base class of a model that dummy-codes its features, and takes weights and an offset."""

    @each_warning_once()
    def fit(
        self, X: Table, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> Self:
        """Fit one complete table by maximum likelihood.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The features. Text and categories are dummy-coded against their first level.
        y : array-like of shape (n_samples,) or column name
            The outcome. For a Cox model, a pair of column names ``(time, event)`` or a structured
            array.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The number of units that each row stands for.
        offset : array-like of shape (n_samples,) or column name, default=None
            A known part of the linear predictor. It must then be given to `predict` as well.

        Returns
        -------
        object
            The fitted model.
        """
        analysis = read_analysis(X, y, sample_weight, offset, estimator=self)
        if incomplete := analysis.X.incomplete(analysis.X.names):
            raise self._not_one_table(f"missing values (NaN) in {listing(incomplete)}")
        if analysis.m > 1:
            raise self._not_one_table("several imputations")
        record_features(self, analysis.X, analysis.role_columns)
        return self._adopt(ExactFit(analysis, standalone=True), analysis.offset is not None)

    def _not_one_table(self, problem: str) -> ValueError:
        return ValueError(
            f"The data have {problem}, and this model fits one complete table. Wrap it: "
            f"PooledEstimator({type(self).__name__}())."
        )

    def _adopt(self, fit: ExactFit, has_offset: bool) -> Self:
        """Set the fitted attributes from the exact fit of one table."""
        estimates = fit.model_based_estimates
        layout = fit.layout
        self._exact = fit
        self._has_offset = has_offset
        self._table = layout.table(estimates, df=np.inf)
        covariance = layout.reported(estimates).covariance[0]
        self.covariance_ = np.full((len(layout.index), len(layout.index)), np.nan)
        self.covariance_[np.ix_(layout.rows, layout.rows)] = covariance
        slopes, _ = fit.slopes(0)
        self.coef_ = slopes[0, fit.intercept :]
        self.log_likelihood_ = -float(fit.losses[0])
        self._set_model_attributes(fit)
        return self

    def _set_model_attributes(self, fit: ExactFit) -> None:
        """Set the fitted attributes that only this kind of model has."""

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the coefficients, with their Wald tests and intervals.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The level of the intervals.
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as odds or hazard ratios. ``std_error``
            stays on the log scale.

        Returns
        -------
        DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``pvalue``,
            ``ci_low`` and ``ci_high``. A column that is collinear with earlier ones has NaN.
        """
        check_is_fitted(self)
        emit(self._exact.warnings)
        return self._table.frame(confidence_level, exponentiate).drop(columns=["df", "riv", "fmi"])

    def _read(self, X: Table, offset: Vector) -> tuple[ImputedData, Array]:
        """Return new rows, and their offset."""
        if holds_imputations(X):
            raise ValueError(
                "X holds several imputations. Use PooledEstimator to predict from them."
            )
        rows = read_features(self, X)
        check_offset(self._has_offset, offset)
        for name, column in rows.variables.items():
            check_finite(column, repr(name), "those rows")
        return rows, read_analysis(X, offset=offset, all_rows=True).offset_or_zeros.values

    def _predictions(self, X: Table, offset: Vector) -> Array:
        """Return the likelihood's predictions, with a column for each row of X."""
        rows, offsets = self._read(X, offset)
        return next(self._exact.predictions(rows, offsets))

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        raise NotImplementedError

    def score(
        self, X: Table, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return the accuracy, or for a Cox model, Harrell's concordance index within strata.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The rows to predict, without missing values.
        y : array-like of shape (n_samples,) or column name
            The true outcome, in any form that `fit` takes.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The weight of each row.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        float
            The score, between 0 and 1.
        """
        analysis = read_analysis(X, y, sample_weight, offset, estimator=self)
        return score(self, analysis, self.predict(analysis.X, offset=analysis.offset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

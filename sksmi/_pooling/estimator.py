"""An estimator fitted to each imputed copy, with pooled predictions and coefficients."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sksmi._data.checks import weight_warnings
from sksmi._data.copies import Copies
from sksmi._data.imputations import read_data
from sksmi._data.sample import Sample, read_sample
from sksmi._impute.inside_fit import impute_sample, needs_imputing
from sksmi._options import check_probability, one_seed
from sksmi._parallel import Workers
from sksmi._pooling.copy_model import FeatureCoder, fit_copy, log_link_power, respond
from sksmi._pooling.table import PooledCoefficients, pool_coefficients
from sksmi._sklearn import read_features, record_features
from sksmi._typing import Array, Data, Estimator, Seed, Vector
from sksmi._warnings import emit


def _estimator_has(method: str) -> Callable[["PooledEstimator"], bool]:
    return lambda self: hasattr(self.estimator, method)


class PooledEstimator(MetaEstimatorMixin, BaseEstimator):
    """Fit an estimator on each imputed copy, and average its predictions.

    Text and category columns are dummy-coded, unless the estimator is a pipeline or takes
    categories itself. One table with missing values is imputed by a default `MultipleImputer`.
    With no columns at all, it predicts the mean of y, or the class frequencies.

    Parameters
    ----------
    estimator : classifier or regressor
        Any, with or without a penalty.
    n_jobs : int, optional
        Copies to fit at once.
    random_state : int, RandomState or Generator, optional
        Seeds the imputer, if one is needed.

    Attributes
    ----------
    estimators_ : list
        One fitted clone for each copy.
    classes_ : ndarray
        For a classifier, the classes in any copy.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import MultipleImputer, PooledEstimator
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> y = 3 + 2 * X[:, 0] - X[:, 1] + rng.normal(size=500)
    >>> X[:100, 0] = np.nan
    >>> copies = MultipleImputer(5, random_state=0).fit_transform(X, y)
    >>> PooledEstimator(LinearRegression()).fit(copies, y).summary()["estimate"].round().tolist()
    [3.0, 2.0, -1.0]
    """

    def __init__(
        self, estimator: Estimator, *, n_jobs: int | None = None, random_state: Seed = None
    ) -> None:
        self.estimator = estimator
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(
        self, X: Data, y: Vector, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Fit each copy. The arguments are those of `StackedMITest.fit`.

        An offset needs a linear model or a log link, and must be given to `predict` as well.
        """
        if y is None:
            raise ValueError("PooledEstimator requires y to be passed, but the target y is None.")
        sample, workers = (
            read_sample(X, y=y, sample_weight=sample_weight, offset=offset),
            Workers(self.n_jobs),
        )
        self._imputer = None
        if needs_imputing(sample, sample.X.variables):
            seed = one_seed(self.random_state)
            sample, self._imputer, _ = impute_sample(sample, None, self.estimator, seed, workers)
        sample.check_complete([])
        self._coder = FeatureCoder(self.estimator, sample.X)
        job = self.estimator, replace(sample, X=self._coder(sample.X))
        self.estimators_ = workers.map(fit_copy, job, range(sample.m), "Copies")
        if is_classifier(self):
            self.classes_ = np.unique(
                np.concatenate([model.classes_ for model in self.estimators_])
            )
        self._has_offset = offset is not None
        self._coefficients, self._doubts = self._pool(sample), weight_warnings(sample.sample_weight)
        record_features(self, sample)
        return self

    def _pool(self, sample: Sample) -> PooledCoefficients | str:
        """Return the pooled coefficients, or why there are none: predicting needs no table."""
        try:
            return pool_coefficients(self.estimator, sample)
        except ValueError as error:
            return str(error)

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients of a GLM without a penalty, pooled by Rubin's rules.

        Returns
        -------
        DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``df`` (Barnard
            and Rubin), ``pvalue``, ``ci_low``, ``ci_high``, ``riv`` (the relative increase in
            variance) and ``fmi``. A column that is collinear with earlier ones has NaN.
        """
        check_is_fitted(self)
        check_probability("confidence_level", confidence_level)
        if isinstance(self._coefficients, str):
            raise ValueError(f"There is no table of coefficients. {self._coefficients}")
        emit(self._doubts)
        return self._coefficients.table(confidence_level)

    def _features(self, X: Data) -> Copies:
        data = read_features(self, X)
        if self._imputer is not None and data.m == 1:
            data = read_data(self._imputer.transform(X))
        return self._coder(data)

    def _responses(self, method: str, X: Data) -> Iterator[tuple[Any, Array]]:
        """Pair copy l with fit l; or, if their numbers differ, every copy with every fit."""
        data = self._features(X)
        copies = range(data.m)
        same = len(copies) == len(self.estimators_)
        pairs = (
            zip(self.estimators_, copies, strict=True)
            if same
            else product(self.estimators_, copies)
        )
        return ((model, respond(model, method, data, copy)) for model, copy in pairs)

    def predict(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean prediction, or the class with the highest mean probability."""
        if offset is not None and not getattr(self, "_has_offset", True):
            raise ValueError("The model was fitted without an offset, so predict takes none.")
        if not is_classifier(self):
            return self._with_offset(
                _mean(values for _, values in self._responses("predict", X)), X, offset
            )
        if hasattr(self, "predict_proba"):
            scores = self.predict_proba(X)
        elif hasattr(self, "decision_function"):
            scores = self.decision_function(X)
            scores = np.column_stack([-scores, scores]) if scores.ndim == 1 else scores
        else:
            scores = _mean(
                votes[:, None] == self.classes_ for _, votes in self._responses("predict", X)
            )
        return self.classes_[scores.argmax(axis=1)]

    def _with_offset(self, predictions: Array, X: Data, offset: Vector) -> Array:
        if not self._has_offset:
            return predictions
        if offset is None:
            raise ValueError(
                "The model was fitted with an offset. Pass offset= here too; it may be zeros."
            )
        vector = read_sample(X, offset=offset).vectors["offset"]
        offsets = (vector.encoded(i) for i in range(len(vector.draws)))
        if log_link_power(self.estimator) is None:
            return predictions + _mean(offsets)
        return predictions * _mean(map(np.exp, offsets))

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Data) -> Array:
        """Return the mean class probabilities."""
        responses = self._responses("predict_proba", X)
        return _mean(
            shares @ (model.classes_[:, None] == self.classes_) for model, shares in responses
        )

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Data) -> Array:
        """Return the mean decision function."""
        responses = self._responses("decision_function", X)
        if any(len(model.classes_) < len(self.classes_) for model in self.estimators_):
            raise ValueError(
                "Some copies of y lack a class, so their scores do not line up. Use predict_proba."
            )
        return _mean(scores for _, scores in responses)

    def score(
        self, X: Data, y: Vector, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return a classifier's accuracy, or a regressor's R², averaged over y's copies."""
        predictions, metric = (
            self.predict(X, offset=offset),
            accuracy_score if is_classifier(self) else r2_score,
        )
        sample = read_sample(X, y=y, sample_weight=sample_weight)
        sample.check_complete([])
        copies = (
            {role: np.asarray(v.stacked([i])) for role, v in sample.vectors.items()}
            for i in range(sample.m)
        )
        return float(
            np.mean(
                [metric(c["y"], predictions, sample_weight=c.get("sample_weight")) for c in copies]
            )
        )

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), deepcopy(get_tags(self.estimator))
        tags.estimator_type, tags.regressor_tags = inner.estimator_type, inner.regressor_tags
        tags.classifier_tags = inner.classifier_tags and replace(
            inner.classifier_tags, multi_label=False
        )
        tags.target_tags.required = True
        tags.target_tags.positive_only = inner.target_tags.positive_only
        tags.input_tags.allow_nan = True
        return tags


def _mean(arrays: Any) -> Array:
    total, count = np.float64(0), 0
    for array in arrays:
        total, count = total + array, count + 1
    return np.asarray(total / count)

"""An estimator fitted to each imputed copy, with pooled predictions and coefficients."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, MetaEstimatorMixin, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sksmi._data.checks import weight_warnings
from sksmi._data.copies import Copies
from sksmi._data.sample import Sample, read_sample
from sksmi._impute.inside_fit import InsideFit, complete_data_warnings, needs_imputing
from sksmi._options import check_probability, listing, one_seed
from sksmi._parallel import Workers
from sksmi._pooling.copy_model import fit_copy, log_link_power, respond, with_rows
from sksmi._pooling.exact import exact_estimators
from sksmi._pooling.features import FeatureCoder
from sksmi._pooling.table import PooledCoefficients, fit_coefficients
from sksmi._pooling.votes import Responses, mean, mean_probabilities, predict_classes
from sksmi._regression.estimators import specify, split_pipeline
from sksmi._sklearn import read_features, record_features
from sksmi._typing import Array, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once, emit


def _estimator_has(method: str) -> Callable[["PooledEstimator"], bool]:
    return lambda self: hasattr(self.estimator, method)


class PooledEstimator(MetaEstimatorMixin, BaseEstimator):
    """Fit an estimator on each imputed copy, and average its predictions.

    Text and category columns are dummy-coded, unless the estimator is a pipeline or takes
    categories itself. One table with missing values is imputed by a default `MultipleImputer`.
    A GLM without a penalty is fitted exactly, so that it predicts from the coefficients of
    `summary`. With no columns at all, it predicts the mean of y, or the class frequencies.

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

    @each_warning_once()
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
        if offset is not None:
            log_link_power(self.estimator)
        given, self._imputer = sample, None
        inside = InsideFit(None, self.estimator, one_seed(self.random_state), workers, True)
        if needs_imputing(sample, sample.X.names):
            sample, self._imputer = inside.impute(sample, self._rehearse)
        sample.check_complete([])
        self._fit_copies(sample, workers)
        if sample.m == 1 and not _may_take_holes(self.estimator):
            self._imputer = inside.for_new_rows(sample)
        if is_classifier(self):
            self.classes_ = np.unique(
                np.concatenate([model.classes_ for model in self.estimators_])
            )
        self._has_offset = offset is not None
        self._doubts = complete_data_warnings(sample, "table") + weight_warnings(
            sample.sample_weight
        )
        record_features(self, given)
        return self

    def _rehearse(self, sample: Sample) -> None:
        specification = specify(split_pipeline(self.estimator)[1])
        if specification is not None:
            specification.read_response(sample)

    def _fit_copies(self, sample: Sample, workers: Workers) -> None:
        self._coder = FeatureCoder(self.estimator, sample.X)
        coded, exact = replace(sample, X=self._coder(sample.X)), None
        self._coefficients: PooledCoefficients | None = None
        self._refusal = ""
        try:
            fits = fit_coefficients(self.estimator, sample)
        except (ValueError, MemoryError) as error:  # predicting needs no table
            self._refusal = str(error)
        else:
            self._coefficients = fits.pooled
            if sample.X.variables:
                exact = exact_estimators(fits.data, fits.coefficients, coded)
        self.estimators_ = exact or workers.map(
            fit_copy, (self.estimator, coded), range(sample.m), "Copies"
        )

    def summary(self, confidence_level: float = 0.95) -> pd.DataFrame:
        """Return the coefficients of a GLM without a penalty, pooled by Rubin's rules.

        Returns
        -------
        DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``df`` (Barnard
            and Rubin), ``pvalue``, ``ci_low``, ``ci_high``, ``riv`` (the relative increase in
            variance) and ``fmi``. A column that is collinear with earlier ones has NaN. For a
            logistic model the classes are in the order of ``classes_``, and ``attrs`` names the
            ``event`` and the ``reference``, as the header does unless they are 1 and 0.
        """
        check_is_fitted(self)
        check_probability("confidence_level", confidence_level)
        if self._coefficients is None:
            raise ValueError(f"There is no table of coefficients. {self._refusal}")
        emit(self._doubts)
        return self._coefficients.table(confidence_level)

    def _features(self, X: Data) -> Copies:
        data = read_features(self, X)
        holes = [name for name, variable in data.variables.items() if variable.has_missing]
        if holes and self._imputer is not None and data.m == 1:
            data = self._imputer._impute(data)
        elif holes and not _may_take_holes(self.estimator):
            raise ValueError(
                f"X has missing values (NaN) in {listing(holes)}, and this model has no imputer "
                "for them. Put one before it: make_pipeline(MultipleImputer(), "
                "PooledEstimator(...))."
            )
        return self._coder(data)

    def _responses(self, X: Data) -> Responses:
        """Pair copy l with fit l; or, if their numbers differ, every copy with every fit."""
        data = self._features(X)

        def responses(method: str) -> Iterator[tuple[Estimator, Array]]:
            for copy in range(data.m):
                table, paired = (
                    with_rows(data.table(copy), len(data)),
                    data.m == len(self.estimators_),
                )
                for model in [self.estimators_[copy]] if paired else self.estimators_:
                    yield model, respond(model, method, table)

        return responses

    def predict(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean prediction, or the class with the highest mean probability.

        A classifier's own threshold is kept, and so is a class that every copy predicts.
        """
        responses = self._responses(X)
        if offset is not None and not self._has_offset:
            raise ValueError("The model was fitted without an offset, so predict takes none.")
        if is_classifier(self):
            return predict_classes(self.estimators_, responses, self.classes_)
        return self._with_offset(mean(values for _, values in responses("predict")), X, offset)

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
            return predictions + mean(offsets)
        return predictions * mean(map(np.exp, offsets))

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Data) -> Array:
        """Return the mean class probabilities."""
        return mean_probabilities(self._responses(X), self.classes_)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Data) -> Array:
        """Return the mean decision function."""
        responses = self._responses(X)("decision_function")
        if any(len(model.classes_) < len(self.classes_) for model in self.estimators_):
            raise ValueError(
                "Some copies of y lack a class, so their scores do not line up. Use predict_proba."
            )
        return mean(scores for _, scores in responses)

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


def _may_take_holes(estimator: Estimator) -> bool:
    """Tags do not show an imputing step, so an estimator with parts speaks for itself."""
    parts = estimator.get_params().values()
    return get_tags(estimator).input_tags.allow_nan or any(hasattr(part, "fit") for part in parts)

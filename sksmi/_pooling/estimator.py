"""An estimator fitted to each imputed copy, with pooled predictions and coefficients."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis, Role, read_sample
from sksmi._analysis.estimators import specify, split_pipeline, with_last_step
from sksmi._analysis.left_side import with_carried_outcome, with_formula
from sksmi._analysis.subpopulation import ignoring_outsiders
from sksmi._data.checks import weight_warnings
from sksmi._formula.coder import Coder
from sksmi._impute.inside_fit import InsideFit, complete_data_warnings, needs_imputing
from sksmi._layouts.imputations import read_data
from sksmi._options import one_seed
from sksmi._parallel import Workers
from sksmi._pooling.copy_model import log_link_power
from sksmi._pooling.fits import CopyFits
from sksmi._pooling.new_rows import NewRows, may_take_holes
from sksmi._pooling.own_models import is_own_model
from sksmi._pooling.votes import Responses, mean, mean_probabilities, predict_classes
from sksmi._regression.analysis import Cov, check_cov, for_analysis
from sksmi._sklearn import (
    check_offset,
    needs_y,
    read_features,
    record_features,
    warn_if_scored_out_of_order,
)
from sksmi._typing import Array, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.models._concordance import concordance
from sksmi.models._cox import CoxRegression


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
    estimator : classifier, regressor or survival model
        Any, with or without a penalty.
    formula : str, optional
        As for `StackedMITest`. New rows need only the columns that its terms use.
    cov : {"model", "robust"} or SurveyDesign, default="model"
        The covariance behind `summary`, as for `devices.Wald`.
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
        self,
        estimator: Estimator,
        *,
        formula: str | None = None,
        cov: Cov = "model",
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.cov = cov
        self.n_jobs = n_jobs
        self.random_state = random_state

    @each_warning_once()
    def fit(
        self, X: Data, y: Vector = None, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Fit each copy. The arguments are those of `StackedMITest.fit`.

        An offset needs a linear model, a log link or a model of `sksmi.models`, and must be given
        to `predict` as well.
        """
        check_cov(self.cov)
        given = read_sample(X, y=y, sample_weight=sample_weight, offset=offset)
        given = for_analysis(given, self.estimator, self.cov, self.formula)
        if given.y is None:
            raise ValueError(
                "PooledEstimator requires y to be passed, but the target y is None. Pass a "
                "vector or the name of a column, or give the formula a left side."
            )
        if offset is not None and not is_own_model(self.estimator):
            log_link_power(self.estimator)
        if given.event is not None:  # a GLM's own error would not name the cause
            self._rehearse(given)
        workers, takes_holes = Workers(self.n_jobs), may_take_holes(self.estimator)
        seed, analysis, imputer = one_seed(self.random_state), given, None
        inside = InsideFit(None, self.estimator, seed, workers, self.cov == "model")
        if needs_imputing(analysis, analysis.X.names):
            analysis, imputer = inside.impute(analysis, self._rehearse)
        analysis.check_complete(analysis.formula.columns if analysis.formula else [])
        terms = Coder(analysis.formula, analysis.X) if analysis.formula else None
        built = replace(analysis, X=terms.build(analysis.X), formula=None) if terms else analysis
        self._fits = fits = CopyFits(self._estimator_for(analysis), built, self.cov, workers)
        if analysis.m == 1 and not takes_holes:
            imputer = inside.for_new_rows(analysis)
        self.estimators_, self._new_rows = (
            fits.models,
            NewRows(imputer, terms, fits.coder, takes_holes),
        )
        if is_classifier(self):
            self.classes_ = fits.classes(analysis.vectors["y"])
        self._has_offset, self._formula = offset is not None, analysis.formula
        self._table = fits.table
        if fits.table is not None and analysis.formula is not None:
            self._table = fits.table.of_outcome(analysis.formula.left)
        self._doubts = complete_data_warnings(analysis, "table") + fits.doubts
        if self.cov == "model":
            self._doubts += weight_warnings(analysis.sample_weight)
        record_features(self, given)
        return self

    def _rehearse(self, analysis: Analysis) -> None:
        specification = specify(split_pipeline(self.estimator)[1])
        if specification is not None:
            specification.read_response(analysis)

    def _estimator_for(self, analysis: Analysis) -> Estimator:
        """Return the estimator, without its intercept if the formula takes that away."""
        if analysis.formula is None or analysis.formula.intercept:
            return self.estimator
        model = clone(split_pipeline(self.estimator)[1]).set_params(fit_intercept=False)
        return with_last_step(self.estimator, model)

    def summary(
        self, confidence_level: float = 0.95, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """Return the coefficients of a model without a penalty, pooled by Rubin's rules.

        Parameters
        ----------
        confidence_level : float, default=0.95
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as odds, rate or hazard ratios.
            ``std_error`` stays on the log scale.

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
        if self._table is None:
            raise ValueError(f"There is no table of coefficients. {self._fits.refusal}")
        frame = self._table.frame(confidence_level, exponentiate)
        emit(self._doubts)
        return frame

    def _responses(
        self, X: Data, offset: Vector = None, times: ArrayLike | None = None
    ) -> Responses:
        check_is_fitted(self)
        data = read_features(self, X, check=self._formula is None)
        check_offset(self._has_offset, offset)
        shift = _mean_offset(X, offset) if self._fits.is_own and offset is not None else 0.0
        return self._fits.responses(self._new_rows(data), shift, times)

    def predict(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean prediction, or the class with the highest mean probability.

        A classifier's own threshold is kept, and so is a class that every copy predicts.
        """
        responses = self._responses(X, offset)
        if is_classifier(self):
            return predict_classes(self.estimators_, responses, self.classes_)
        predictions = mean(values for _, values in responses("predict"))
        if offset is None or is_own_model(self.estimator):
            return predictions
        if log_link_power(self.estimator) is None:
            return predictions + _mean_offset(X, offset)
        return predictions * _mean_offset(X, offset, np.exp)

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean class probabilities."""
        responses = self._responses(X, offset)
        warn_if_scored_out_of_order(self.classes_)
        return mean_probabilities(responses, self.classes_)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Data) -> Array:
        """Return the mean decision function."""
        responses = self._responses(X)("decision_function")
        if any(len(model.classes_) < len(self.classes_) for model in self.estimators_):
            raise ValueError(
                "Some copies of y lack a class, so their scores do not line up. Use predict_proba."
            )
        return mean(scores for _, scores in responses)

    @available_if(lambda self: isinstance(split_pipeline(self.estimator)[1], CoxRegression))
    def predict_survival_function(
        self, X: Data, times: ArrayLike | None = None, *, offset: Vector = None
    ) -> pd.DataFrame:
        """Return the mean survival curves, as `models.CoxRegression` lays them out."""
        check_is_fitted(self)
        if times is None:
            each = (split_pipeline(model)[1].event_times_ for model in self.estimators_)
            times = np.unique(np.concatenate(list(each)))
        curves = mean(values for _, values in self._responses(X, offset, times)("survival"))
        return pd.DataFrame(
            curves, read_data(X).index, pd.Index(np.ravel(times), float, name="time")
        )

    def score(
        self, X: Data, y: Vector = None, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return the accuracy, R² or concordance, averaged over y's copies."""
        predictions = self.predict(X, offset=offset)
        analysis = read_sample(X, y=y, sample_weight=sample_weight)
        if self._formula is not None:
            analysis = with_formula(analysis, self._formula)
        if (analysis := with_carried_outcome(analysis)).y is None:
            raise ValueError("score requires y to be passed, but the target y is None.")
        analysis = ignoring_outsiders(analysis, with_levels=False)
        if analysis.event is not None:
            strata = getattr(split_pipeline(self.estimator)[1], "strata", None)
            return concordance(analysis.setting_aside({Role.STRATA: strata}), predictions)
        analysis.check_complete([])
        metric, scores = accuracy_score if is_classifier(self) else r2_score, []
        for copy in range(analysis.m):
            own = {role: np.asarray(v.stacked([copy])) for role, v in analysis.vectors.items()}
            scores.append(metric(own["y"], predictions, sample_weight=own.get("sample_weight")))
        return float(np.mean(scores))

    def __sklearn_tags__(self) -> Tags:
        tags, inner = super().__sklearn_tags__(), deepcopy(get_tags(self.estimator))
        tags.estimator_type, tags.regressor_tags = inner.estimator_type, inner.regressor_tags
        tags.classifier_tags = inner.classifier_tags and replace(
            inner.classifier_tags, multi_label=False
        )
        tags.target_tags.required = needs_y(self.formula)
        tags.target_tags.positive_only = inner.target_tags.positive_only
        tags.input_tags.allow_nan = True
        return tags


def _mean_offset(
    X: Data, offset: Vector, transform: Callable[[Array], Array] = np.asarray
) -> Array:
    vector = read_sample(X, offset=offset).vectors["offset"]
    return mean(transform(vector.encoded(i)) for i in range(len(vector.draws)))

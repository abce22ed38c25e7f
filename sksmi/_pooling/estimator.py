"""An estimator fitted on each imputation, with pooled predictions and coefficients."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import ClassifierTags, Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.chosen import fingerprint, follows_selection
from sksmi._analysis.design import Cov, check_cov
from sksmi._analysis.estimators import (
    check_subclass,
    is_cox,
    objection_to,
    overrides,
    specify,
    split_pipeline,
)
from sksmi._analysis.reader import read_analysis
from sksmi._checks.imputations import check_inference
from sksmi._checks.leakage import check_filled_without_outcome
from sksmi._data.filling import with_zeros
from sksmi._data.imputed_data import ImputedData
from sksmi._options import one_seed
from sksmi._parallel import Workers
from sksmi._pooling.by_clones import ByClones, predicts_classes, refuse_fixed_folds
from sksmi._pooling.by_engine import ByEngine, fit_exactly
from sksmi._pooling.complete_cases import fit_complete_cases
from sksmi._pooling.new_rows import NewRows, read_rows
from sksmi._pooling.offsets import is_engine_model, log_link_power, mean_offset
from sksmi._prepare.imputers import for_new_rows
from sksmi._prepare.prepare import Prepared, Shifts, prepare
from sksmi._regression.data import RegressionData
from sksmi._regression.design_covariance import covariance_of
from sksmi._regression.exact import ExactFit, NoTableError
from sksmi._regression.table import CoefficientTable
from sksmi._sklearn import (
    OrderedClassesMixin,
    check_offset,
    needs_y,
    read_features,
    record_features,
    require_y,
)
from sksmi._typing import Array, ColumnName, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once, emit, holding_warnings
from sksmi.models._scores import score


def _estimator_has(method: str) -> Callable[["PooledEstimator"], bool]:
    """Return a check for `available_if`. A stack or a search may gain a method in its fit."""
    return lambda self: any(hasattr(model, method) for model in self._known_estimators())


class PooledEstimator(OrderedClassesMixin, MetaEstimatorMixin, BaseEstimator):
    """Fit an estimator on each imputation, and average its predictions.

    One table with missing values is imputed first. A generalised linear model without a penalty
    is fitted exactly, and has a table of coefficients, `summary`. Any other estimator is cloned
    for each imputation. Text and categories become dummies, unless the estimator is a pipeline or
    can be fitted without them. With no columns at all, the prediction is the mean of y, or the
    class frequencies.

    Parameters
    ----------
    estimator : estimator instance
        Any classifier, regressor or survival model, with or without a penalty, or a pipeline.
    formula : str, default=None
        The model's terms, and optionally its outcome, as in ``"y ~ a * b"``. New rows then need
        only the columns that the terms use. By default every column of X is a feature.
    cov : {"model", "robust"} or SurveyDesign, default="model"
        The covariance behind `summary`: the inverse information, the sandwich (HC0), or that of
        a survey's clusters, strata or replicate weights. With ``"model"`` weights are counts.
    imputer : imputer instance, default=None
        Imputes X if that is one table, and then fills the missing values of new rows, never from
        their outcome. By default it is ``MultipleImputer()``.
    n_jobs : int, default=None
        The number of imputations to make or to fit at once. ``None`` means 1, and -1 means all
        processors.
    random_state : int, RandomState instance or Generator, default=None
        Seeds the imputer, if one is needed and has no seed of its own.

    Attributes
    ----------
    estimators_ : list of estimators
        One fitted clone for each imputation.
    imputer_ : imputer or None
        The fitted imputer, if X was one table.
    coef_ : ndarray
        The mean of the clones' coefficients, if they have any.
    intercept_ : float or ndarray
        The mean of the clones' intercepts, if they have any.
    coef_names_ : ndarray of str
        The columns that the estimator, or a pipeline's last step, was fitted on: one for each
        entry of ``coef_``, with a category's dummies and a formula's terms.
    knots_ : dict
        From each spline of the formula, such as ``"ns(age, df=3)"``, to its knots in increasing
        order, boundary knots included.
    classes_ : ndarray of shape (n_classes,)
        For a classifier, the classes in any imputation.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features, if they are all strings.

    See Also
    --------
    MultipleImputer : Makes the imputations.
    StackedMITest : Tests several coefficients at once.
    sksmi.inference.pool : Pools fits that were made with another library.

    Notes
    -----
    What the estimator accepts is learnt from its tags and by trying a clone, never from its name.
    So on identical imputations this predicts what the estimator does, to the tolerance of its
    solver.

    - Text and categories stay as they are if a trial clone can fit and predict them, which costs
      one more fit; if the estimator lists them in ``categorical_features``; or if it is a pipeline,
      whose new rows then need the dtypes of `fit`. Otherwise they become dummies. Labels that look
      like numbers are never read as numbers.
    - With dummies, positions are those of ``coef_names_`` and not of X, also for options such as
      ``monotonic_cst``.
    - Columns are renamed only if the estimator refuses their names. LightGBM prints "[Fatal]" when
      it does, although the next attempt succeeds.
    - It is a classifier if its tags say so; or if they say nothing, and it has ``classes_``. Tuned
      thresholds are averaged.
    - A new row's missing values are filled if `fit` imputed, or if there is an ``imputer``.
      Otherwise they are filled only in the columns where the fitted estimator does not accept them.

    A model that has a table predicts from that table's exact coefficients. If its columns are
    collinear, ``coef_`` is the solution that scikit-learn's default solver approaches. Clones
    predict instead if a subclass has its own ``fit`` or predicting methods; if a combination of
    columns separates the classes; or if a step of its pipeline learns from y, in which case
    `summary` warns that its p-values are too small.

    A logistic model takes an offset only in a test. With metadata routing, request
    ``sample_weight`` and ``offset`` through ``set_fit_request``. A selector that returns
    imputations hands on the columns of y, weights, strata and clusters, but weights and offsets
    count only if they are named in this `fit` too.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.
    .. [2] J. Barnard and D. B. Rubin, "Small-sample degrees of freedom with multiple
       imputation", Biometrika 86, 1999.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import MultipleImputer, PooledEstimator
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> y = 3 + 2 * X[:, 0] - X[:, 1] + rng.normal(size=500)
    >>> X[:100, 0] = np.nan
    >>> imputations = MultipleImputer(5, random_state=0).fit_transform(X, y)
    >>> model = PooledEstimator(LinearRegression()).fit(imputations, y)
    >>> model.summary()["estimate"].round().tolist()
    [3.0, 2.0, -1.0]
    """

    _feature_keys: list[ColumnName]

    def __init__(
        self,
        estimator: Estimator,
        *,
        formula: str | None = None,
        cov: Cov = "model",
        imputer: Estimator = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.formula = formula
        self.cov = cov
        self.imputer = imputer
        self.n_jobs = n_jobs
        self.random_state = random_state

    @each_warning_once()
    def fit(
        self, X: Data, y: Vector = None, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Fit the estimator on each imputation.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            One table, with or without missing values; or its imputations, which may also be a
            list of tables or a 3-D array.
        y : array-like of shape (n_samples,) or column name, default=None
            The outcome, or a list with its values in each imputation. For a survival model, a
            pair of column names ``(time, event)`` or a structured array. Leave it out if the
            formula has a left side.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The weight of each row. Rows of weight zero are left out.
        offset : array-like of shape (n_samples,) or column name, default=None
            A known part of the linear predictor, for a linear model, a log link or a model of
            `sksmi.models`. It must then be given to `predict` as well.

        Returns
        -------
        PooledEstimator
            The fitted estimator.
        """
        analysis = self._fit(X, y, sample_weight, offset)
        if self._exact is not None and self._table is not None:  # now, since no rows are kept
            self._complete_cases = fit_complete_cases(analysis, self._exact)
        return self

    def _read_analysis(self, X: Data, y: Vector, sample_weight: Vector, offset: Vector) -> Analysis:
        """Read the arguments of ``fit``, and refuse those that do not suit the estimator."""
        check_cov(self.cov)
        rows = read_rows(X)
        given = read_analysis(
            rows,
            y,
            sample_weight,
            offset,
            estimator=self.estimator,
            formula=self.formula,
            cov=self.cov,
            imputer=self.imputer,
        )
        advice = "Pass a vector or the name of a column, or give the formula a left side."
        require_y(given.y, "PooledEstimator", advice)
        if offset is not None:
            log_link_power(self.estimator)  # which refuses an estimator that can take no offset
        if given.event is not None:  # a GLM's own error would not name the cause
            _check_outcome(given, given.m)
        refuse_fixed_folds(self.estimator, n_dropped=len(rows) - len(given.X))
        emit(check_filled_without_outcome(X, given))
        return given

    def _prepare(
        self, given: Analysis, seed: int, shifts: Shifts | None = None, *, needs_table: bool = True
    ) -> Prepared:
        """Impute one table. With ``needs_table``, first refuse a model that can have no table."""
        # Only a table of coefficients needs counts to be expanded. An estimator that validates
        # itself would find the repeated rows on both sides of its splits.
        return prepare(
            given,
            self.imputer,
            seed,
            Workers(self.n_jobs),
            validate_before_imputing=_check_table_is_possible if needs_table else _check_outcome,
            keep_empty_features=True,
            counts_are_expanded=objection_to(self.estimator) is None,
            shifts=shifts,
        )

    def _clone_for_refit(self) -> Self:
        """Return an unfitted clone that imputes a table as this estimator's ``fit`` did."""
        return clone(self).set_params(random_state=getattr(self, "_seed", self.random_state))

    def _fit(
        self,
        X: Data,
        y: Vector,
        sample_weight: Vector,
        offset: Vector,
        *,
        needs_table: bool = False,
    ) -> Analysis:
        """Fit, and return the analysis on the imputations, which the estimator does not keep."""
        as_read = self._read_analysis(X, y, sample_weight, offset)
        self._seed = one_seed(self.random_state)
        workers = Workers(self.n_jobs)
        prepared = self._prepare(as_read, self._seed, needs_table=needs_table)
        given = prepared.given
        analysis = prepared.analysis
        self._fit_imputations(analysis, workers)
        if len(self._fits.classes):
            self.classes_ = self._fits.classes

        # After a complete table, the estimator keeps the missing values that it accepts.
        impute_all = analysis.m > 1 or self.imputer is not None
        accepts_missing = get_tags(self.estimator).input_tags.allow_nan
        imputer = prepared.imputer
        if analysis.m == 1 and (impute_all or not accepts_missing):
            imputer = for_new_rows(given, self.imputer, self._seed, workers)
        self.imputer_ = getattr(imputer, "first", imputer)
        self._new_rows = NewRows(given, analysis, imputer, impute_all=impute_all)

        self._empty = prepared.empty_columns if given.formula is None else []
        self._formula = analysis.formula
        self._has_offset = offset is not None
        self._has_weights = sample_weight is not None
        self._rows = fingerprint(given)
        self._follows_selection = follows_selection(given, self.formula, self._rows)
        record_features(self, as_read.X, as_read.role_columns)
        return analysis

    def _fit_imputations(self, analysis: Analysis, workers: Workers) -> None:
        """Make the exact fits, if the estimator has any, and the fits that predict."""
        self._exact: ExactFit | None = None
        self._table: CoefficientTable | None = None
        with holding_warnings() as exact_fit_warnings:
            try:
                self._exact = fit_exactly(analysis)
                self._table = self._exact.require_table()
            except NoTableError as error:
                self._refusal = str(error)
        self._fits = _fits_that_predict(analysis, self._exact, workers)
        if isinstance(self._fits, ByEngine):
            emit(exact_fit_warnings)
            exact_fit_warnings.clear()
        # What concerns only the exact fits is said when they are used.
        self._exact_fit_warnings = exact_fit_warnings
        self._table_warnings = check_subclass(self.estimator, ["fit"])
        if self._table is not None:
            self._table_warnings += check_inference(analysis, "table")

    def _known_estimators(self) -> list[Estimator]:
        """Return the estimator, and its first fitted clone if there is one."""
        fits = getattr(self, "_fits", None)
        clones = fits.estimators if isinstance(fits, ByClones) else []
        return [self.estimator, *clones[:1]]

    @property
    def estimators_(self) -> list[Estimator]:
        """One fitted clone for each imputation."""
        return self._fits.estimators

    @property
    def coef_(self) -> Array:
        """The mean of the clones' coefficients."""
        return self._mean_of("coef_")

    @property
    def intercept_(self) -> Array:
        """The mean of the clones' intercepts."""
        return self._mean_of("intercept_")

    @property
    def coef_names_(self) -> Array:
        """The name of the column behind each coefficient."""
        return np.array(self._fits.names, dtype=object)

    @property
    def knots_(self) -> dict[str, Array]:
        """The knots of each spline of the formula."""
        return self._fits.coder.knots

    def _mean_of(self, attribute: str) -> Array:
        values = [getattr(split_pipeline(model)[1], attribute) for model in self.estimators_]
        if len(set(map(np.shape, values))) > 1:
            raise AttributeError(
                f"The imputations' {attribute} differ in shape. Read them in estimators_."
            )
        return np.mean(values, axis=0)

    def summary(
        self,
        confidence_level: float = 0.95,
        *,
        exponentiate: bool = False,
        mc_error: bool = False,
        complete_cases: bool = False,
    ) -> pd.DataFrame:
        """Return the coefficients of a model without a penalty, pooled by Rubin's rules.

        Parameters
        ----------
        confidence_level : float, default=0.95
            The level of the intervals.
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as odds, rate or hazard ratios.
            ``std_error`` stays on the log scale.
        mc_error : bool, default=False
            Add ``mc_error``: the standard deviation that the estimate would have between seeds of
            the imputer, on the scale of ``std_error``. Four times as many imputations halve it.
        complete_cases : bool, default=False
            Add ``complete_estimate``, ``complete_ci_low`` and ``complete_ci_high``: the same model
            on the rows in which none of its columns was imputed, or differs between imputations.
            A coefficient that those rows cannot estimate has NaN.

        Returns
        -------
        DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``df`` (Barnard
            and Rubin), ``pvalue``, ``ci_low``, ``ci_high``, ``riv`` (the relative increase in
            variance) and ``fmi``. A column that is collinear with earlier ones has NaN. For a
            logistic model the classes are in the order of ``classes_``, and ``attrs`` names the
            ``event`` and the ``reference``. The header, ``columns.name``, counts the rows, the
            imputations and any events, and says if a selector chose the columns on these rows.

        Notes
        -----
        ``mc_error`` is the standard deviation of the imputations' estimates, divided by √m. The
        model of the complete cases has the same knots, reference levels and design as the pooled
        one. For a Cox model, the complete-data degrees of freedom are the events less the
        coefficients.
        """
        _, table = self._with_table()
        frame = table.frame(confidence_level, exponentiate)
        if mc_error:
            frame["mc_error"] = table.mc_error
        if complete_cases:
            frame = self._complete_cases.add_to(frame, confidence_level, exponentiate)
        return frame

    def _with_table(self) -> tuple[ExactFit, CoefficientTable]:
        """Return the exact fits and their table, and raise the warnings about them."""
        check_is_fitted(self)
        if self._exact is None or self._table is None:
            raise ValueError(f"There is no table of coefficients. {self._refusal}")
        emit([*self._exact_fit_warnings, *self._table_warnings, *self._exact.warnings])
        return self._exact, replace(self._table, selected=self._follows_selection)

    def _read(self, X: Data, offset: Vector) -> tuple[ImputedData, Array | float]:
        """Return new rows as the fits take them, and their offset."""
        check_is_fitted(self)
        given = read_rows(X)
        rows = self._new_rows.without_outcome(given)
        rows = read_features(self, rows, check=self._formula is None)
        empty = [rows.names[self._feature_keys.index(name)] for name in self._empty]
        rows = self._new_rows.completed(with_zeros(rows, empty), self._fits.predict)
        check_offset(self._has_offset, offset)
        if offset is None:
            return rows, 0.0
        return rows, mean_offset(self.estimator, read_analysis(given, offset=offset, all_rows=True))

    def predict(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean of the fits' predictions, or the class that they choose.

        The class is the one with the highest mean probability, or failing that, the highest mean
        decision function. One of scikit-learn's threshold classifiers applies its threshold to
        that mean. Where a classifier follows any other decision rule, its clones vote.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            The rows to predict: one table, with or without missing values, or its imputations.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        ndarray of shape (n_samples,)
            The predicted values or classes. For a Cox model, the risk scores.
        """
        rows, offsets = self._read(X, offset)
        return self._fits.predict(rows, offsets)

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean of the fits' class probabilities.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            The rows to predict: one table, with or without missing values, or its imputations.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        rows, offsets = self._read(X, offset)
        self._warn_if_out_of_order()
        return self._fits.predict_proba(rows, offsets)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Data) -> Array:
        """Return the mean of the fits' decision functions.

        It may rank the rows differently from the mean probability.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            The rows to predict: one table, with or without missing values, or its imputations.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            The scores. With two classes, they are those of ``classes_[1]``.
        """
        rows, _ = self._read(X, None)
        return self._fits.decision_function(rows)

    @available_if(lambda self: is_cox(self.estimator))
    def predict_survival_function(
        self, X: Data, times: ArrayLike | None = None, *, offset: Vector = None
    ) -> pd.DataFrame:
        """Return the mean of a Cox model's survival curves.

        A curve stays level after the last event of its stratum. Times beyond the stratum's
        follow-up draw a warning.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            The rows to predict: one table, with or without missing values, or its imputations.
        times : array-like of shape (n_times,), default=None
            The times at which to evaluate the curves. By default, the event times in `fit`.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        DataFrame of shape (n_samples, n_times)
            Each row's probability of surviving beyond each time.
        """
        rows, offsets = self._read(X, offset)
        assert self._exact is not None
        emit(self._exact_fit_warnings)
        emit(check_subclass(self.estimator, ["fit", "predict_survival_function"]))
        return self._exact.survival(rows, offsets, times)

    def score(
        self, X: Data, y: Vector = None, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return the accuracy, R² or concordance of the predictions.

        Imputations that may have been made from y are scored one at a time, and the scores are
        averaged. Do not score ``predict`` of such imputations by hand: averaging the draws leaves
        what they took from y, so that score is too good.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features), or Imputations
            The rows to predict: one table, with or without missing values, or its imputations.
        y : array-like of shape (n_samples,) or column name, default=None
            The true outcome, in any form that `fit` takes.
        sample_weight : array-like of shape (n_samples,) or column name, default=None
            The weight of each row.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        float
            The accuracy of a classifier, Harrell's concordance index of a survival model, or R².
        """
        check_is_fitted(self)
        data = self._new_rows.without_outcome(read_rows(X))
        analysis = read_analysis(
            data, y, sample_weight, offset, estimator=self.estimator, formula=self._formula
        )
        rows = analysis.X.replace(origin=None)
        if data.m == 1:  # but y may have imputations
            rows = rows.imputation(0)
        elif not self._new_rows.are_blind(data):
            imputations = map(replace(analysis, X=rows).imputation, range(data.m))
            return float(np.mean([self._score(one, one.X) for one in imputations]))
        return self._score(analysis, rows)

    def _score(self, analysis: Analysis, rows: ImputedData) -> float:
        return score(self, analysis, self.predict(rows, offset=analysis.offset))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        inner = deepcopy(get_tags(self.estimator))
        tags.estimator_type = inner.estimator_type
        tags.regressor_tags = inner.regressor_tags
        if any(map(predicts_classes, self._known_estimators())):
            tags.estimator_type = "classifier"
            classifier_tags = inner.classifier_tags or ClassifierTags()
            tags.classifier_tags = replace(classifier_tags, multi_label=False)
        tags.target_tags.required = needs_y(self.formula)
        tags.target_tags.positive_only = inner.target_tags.positive_only
        tags.input_tags.allow_nan = True
        return tags


def _fits_that_predict(
    analysis: Analysis, exact: ExactFit | None, workers: Workers
) -> ByEngine | ByClones:
    """Return the exact fits, or clones where the estimator itself would predict otherwise."""
    estimator = analysis.estimator
    if exact is None:
        return ByClones(analysis, workers)
    if is_engine_model(estimator) and (analysis.offset or Role.STRATA in analysis.roles):
        # Clones would get neither the offset nor the strata.
        emit(check_subclass(estimator, ["fit", "predict"]))
    elif overrides(estimator):
        return ByClones(analysis, workers)
    elif exact.steps_use_y or (exact.is_jointly_separated and not is_engine_model(estimator)):
        # Only the estimator's own fit cross-fits a step, and only its own solver knows which
        # separating boundary it takes. If it refuses the table, the exact fits serve after all.
        with suppress(ValueError):
            return ByClones(analysis, workers)
    return ByEngine(exact, analysis)


def _check_table_is_possible(analysis: Analysis, m: int) -> None:
    """Refuse an estimator that has no table of coefficients, or a model beyond a size limit."""
    data = RegressionData(analysis)
    covariance = covariance_of(data)
    covariance.check_size(data.full_model())


def _check_outcome(analysis: Analysis, m: int) -> None:
    """Refuse an outcome that does not suit the estimator's model, if the engine knows that."""
    read_response = specify(split_pipeline(analysis.estimator)[1]).read_response
    if read_response and not overrides(analysis.estimator, ["fit"]):
        read_response(analysis)

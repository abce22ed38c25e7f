"""An estimator fitted to each imputed copy, with pooled predictions and coefficients."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone, is_classifier
from sklearn.utils import Tags, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.chosen import fingerprint, follows_selection
from sksmi._analysis.design import Cov, check_cov
from sksmi._analysis.estimators import (
    doubts_about_subclass,
    is_cox,
    objection_to,
    overrides,
    specify,
    split_pipeline,
)
from sksmi._analysis.reader import read_analysis
from sksmi._checks.inference import check_inference
from sksmi._data.copies import Copies
from sksmi._data.filling import with_zeros
from sksmi._options import one_seed
from sksmi._parallel import Workers
from sksmi._pooling.by_clones import ByClones, refuse_fixed_folds
from sksmi._pooling.by_engine import ByEngine, fit_by_engine
from sksmi._pooling.complete_cases import fit_complete_cases
from sksmi._pooling.new_rows import (
    NewRows,
    doubts_about_means,
    may_take_holes,
    read_rows,
)
from sksmi._pooling.offsets import is_own_model, log_link_power, mean_offset
from sksmi._prepare.imputers import for_new_rows
from sksmi._prepare.prepare import Prepared, Shifts, prepare
from sksmi._regression.exact import ExactFit
from sksmi._regression.table import CoefficientTable
from sksmi._sklearn import (
    OrderedClassesMixin,
    check_offset,
    needs_y,
    read_features,
    record_features,
)
from sksmi._typing import Array, ColumnName, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.models._scores import score


def _estimator_has(method: str) -> Callable[["PooledEstimator"], bool]:
    def has_it(self: "PooledEstimator") -> bool:
        """A stack or a search may learn only in its fit which methods it has."""
        fits = getattr(self, "_fits", None)
        model = fits.estimators[0] if isinstance(fits, ByClones) else None
        return hasattr(self.estimator, method) or hasattr(model, method)

    return has_it


class PooledEstimator(OrderedClassesMixin, MetaEstimatorMixin, BaseEstimator):
    """Fit an estimator on each imputed copy, and average its predictions.

    Text and category columns are dummy-coded, unless the estimator is a pipeline or takes
    categories itself. One table with missing values is imputed first.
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
    imputer : imputer, optional
        As for `StackedMITest`. It also fills the holes of new rows, never from their outcome.
    n_jobs : int, optional
        Copies to fit at once.
    random_state : int, RandomState or Generator, optional
        Seeds the imputer, if one is needed.

    Attributes
    ----------
    estimators_ : list
        One fitted clone for each copy.
    imputer_ : imputer or None
        The fitted one, if X was one table. Of another library's, the first of its 20 runs.
    coef_, intercept_
        Their means over the copies, if the estimator has them.
    coef_names_ : ndarray of str
        The columns that the estimator, or a pipeline's last step, was fitted on: one for each
        entry of ``coef_``, with a category's dummies and a formula's terms.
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
        """Fit each copy. The arguments are those of `StackedMITest.fit`.

        An offset needs a linear model, a log link or a model of `sksmi.models`, and must be given
        to `predict` as well.
        """
        analysis = self._fit(X, y, sample_weight, offset)
        if self._engine and self._table:  # now, since no rows are kept
            self._complete_cases = fit_complete_cases(analysis, self._engine.exact)
        return self

    def _read_analysis(self, X: Data, y: Vector, sample_weight: Vector, offset: Vector) -> Analysis:
        """Read the arguments of ``fit``, and refuse those that do not suit the estimator."""
        check_cov(self.cov)
        given = read_analysis(
            data := read_rows(X),
            y,
            sample_weight,
            offset,
            estimator=self.estimator,
            formula=self.formula,
            cov=self.cov,
            imputer=self.imputer,
        )
        if given.y is None:
            raise ValueError(
                "PooledEstimator requires y to be passed, but the target y is None. Pass a "
                "vector or the name of a column, or give the formula a left side."
            )
        if offset is not None:
            log_link_power(self.estimator)
        if given.event is not None:  # a GLM's own error would not name the cause
            _check_outcome(given, given.m)
        refuse_fixed_folds(self.estimator, len(data) - len(given.X))
        emit(doubts_about_means(X, given))
        return given

    def _prepare(self, given: Analysis, seed: int, shifts: Shifts | None = None) -> Prepared:
        # Only a table of coefficients needs counts to be expanded. An estimator that validates
        # itself would find the repeated rows on both sides of its splits.
        return prepare(
            given,
            self.imputer,
            seed,
            Workers(self.n_jobs),
            validate_before_imputing=_check_outcome,
            keep_empty_features=True,
            counts_are_expanded=objection_to(self.estimator) is None,
            shifts=shifts,
        )

    def _clone_for_refit(self) -> Self:
        """Return an unfitted clone that imputes a table as this estimator's ``fit`` did."""
        return clone(self).set_params(random_state=getattr(self, "_seed", self.random_state))

    def _fit(self, X: Data, y: Vector, sample_weight: Vector, offset: Vector) -> Analysis:
        """Return the analysis on the imputations, which the estimator does not keep."""
        as_read = self._read_analysis(X, y, sample_weight, offset)
        self._seed = one_seed(self.random_state)
        workers = Workers(self.n_jobs)
        prepared = self._prepare(as_read, self._seed)
        given = prepared.given
        analysis = prepared.analysis
        imputer = prepared.imputer
        self._empty = prepared.empty_columns if given.formula is None else []
        found = fit_by_engine(analysis)
        self._engine = found if isinstance(found, ByEngine) else None
        self._refusal = found.refusal if isinstance(found, ByEngine) else found
        self._fits: ByEngine | ByClones = (
            self._engine if self._engine and not _is_cloned(given) else ByClones(analysis, workers)
        )
        if analysis.m == 1 and (self.imputer is not None or not may_take_holes(self.estimator)):
            imputer = for_new_rows(given, self.imputer, self._seed, workers)
        self.imputer_ = getattr(imputer, "first", imputer)
        self._new_rows = NewRows(given, analysis, imputer)
        if is_classifier(self):
            self.classes_ = self._fits.classes
        self._has_offset, self._formula = offset is not None, analysis.formula
        self._doubts = check_inference(analysis, "table") if self._table else []
        self._doubts += doubts_about_subclass(self.estimator, ["fit"])
        self._has_weights, self._rows = sample_weight is not None, fingerprint(given)
        record_features(self, as_read.X, as_read.role_columns)
        self._follows_selection = follows_selection(given, self.formula, self._rows)
        return analysis

    @property
    def estimators_(self) -> list[Estimator]:
        return self._fits.estimators

    @property
    def coef_(self) -> Array:
        return self._mean_of("coef_")

    @property
    def coef_names_(self) -> Array:
        return np.array(self._fits.names, dtype=object)

    @property
    def intercept_(self) -> Array:
        return self._mean_of("intercept_")

    def _mean_of(self, name: str) -> Array:
        values = [getattr(split_pipeline(model)[1], name) for model in self.estimators_]
        if len({np.shape(own) for own in values}) > 1:
            raise AttributeError(f"The copies' {name} differ in shape. Read them in estimators_.")
        return np.mean(values, axis=0)

    @property
    def _table(self) -> CoefficientTable | None:
        return self._engine.exact.table if self._engine else None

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
        exponentiate : bool, default=False
            Give ``estimate``, ``ci_low`` and ``ci_high`` as odds, rate or hazard ratios.
            ``std_error`` stays on the log scale.
        mc_error : bool, default=False
            Add ``mc_error``: the standard deviation that the estimate would have between seeds of
            the imputer, on the scale of ``std_error``. Four times as many copies halve it.
        complete_cases : bool, default=False
            Add ``complete_estimate``, ``complete_ci_low`` and ``complete_ci_high``: the same model
            on the rows in which none of its columns was imputed, or differs between the copies.
            A coefficient that those rows cannot tell has NaN.

        Returns
        -------
        DataFrame
            Indexed by term, with ``estimate``, ``std_error``, ``statistic``, ``df`` (Barnard
            and Rubin), ``pvalue``, ``ci_low``, ``ci_high``, ``riv`` (the relative increase in
            variance) and ``fmi``. A column that is collinear with earlier ones has NaN. For a
            logistic model the classes are in the order of ``classes_``, and ``attrs`` names the
            ``event`` and the ``reference``. The header, ``columns.name``, counts the rows, the
            imputations and any events, and says if a selector chose the columns on these rows.
        """
        table = self._with_table()[1]
        frame = table.frame(confidence_level, exponentiate)
        if mc_error:
            frame["mc_error"] = table.mc_error
        if complete_cases:
            frame = self._complete_cases.beside(frame, confidence_level, exponentiate)
        return frame

    def _with_table(self) -> tuple[ExactFit, CoefficientTable]:
        """Return the exact fits and their table, after any doubts about it."""
        check_is_fitted(self)
        if self._engine is None or self._table is None:
            raise ValueError(f"There is no table of coefficients. {self._refusal}")
        emit([*self._doubts, *self._engine.doubts])
        return self._engine.exact, replace(self._table, selected=self._follows_selection)

    def _read(self, X: Data, offset: Vector) -> tuple[Copies, Array | float]:
        """Return new rows, complete and free of their outcome, and their offset."""
        check_is_fitted(self)
        data = self._new_rows.without_outcome(rows := read_rows(X))
        data = read_features(self, data, check=self._formula is None)
        empty = [data.names[self._feature_keys.index(name)] for name in self._empty]
        data = self._new_rows.completed(with_zeros(data, empty))
        check_offset(self._has_offset, offset)
        if offset is None:
            return data, 0.0
        return data, mean_offset(self.estimator, read_analysis(rows, offset=offset, all_rows=True))

    def predict(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean prediction, or the class with the highest mean probability.

        A classifier's own threshold is kept, and so is a class that every copy predicts.
        """
        data, shift = self._read(X, offset)
        return self._fits.predict(data, shift)

    @available_if(_estimator_has("predict_proba"))
    def predict_proba(self, X: Data, *, offset: Vector = None) -> Array:
        """Return the mean class probabilities."""
        data, shift = self._read(X, offset)
        self._warn_if_out_of_order()
        return self._fits.predict_proba(data, shift)

    @available_if(_estimator_has("decision_function"))
    def decision_function(self, X: Data) -> Array:
        """Return the mean decision function, which may rank rows unlike the mean probability."""
        data, _ = self._read(X, None)
        return self._fits.decision_function(data)

    @available_if(lambda self: is_cox(self.estimator))
    def predict_survival_function(
        self, X: Data, times: ArrayLike | None = None, *, offset: Vector = None
    ) -> pd.DataFrame:
        """Return the mean survival curves, as `models.CoxRegression` lays them out."""
        data, shift = self._read(X, offset)
        assert self._engine is not None
        emit(doubts_about_subclass(self.estimator, ["fit", "predict_survival_function"]))
        return self._engine.exact.survival(data, shift, times)

    def score(
        self, X: Data, y: Vector = None, sample_weight: Vector = None, *, offset: Vector = None
    ) -> float:
        """Return the accuracy, R² or concordance.

        Copies whose holes may have been filled from y are scored one at a time, and the scores are
        averaged. Do not score ``predict`` of such copies by hand: averaging the draws leaves what
        they took from y, so that score is too good.
        """
        check_is_fitted(self)
        data = self._new_rows.without_outcome(read_rows(X))
        analysis = read_analysis(
            data, y, sample_weight, offset, estimator=self.estimator, formula=self._formula
        )
        rows = analysis.X.replace(origin=None)
        if data.m == 1:  # only y may have copies
            rows = rows.imputation(0)
        elif not self._new_rows.are_blind(data):
            copies = map(replace(analysis, X=rows).imputation, range(data.m))
            return float(np.mean([score(c, self.predict(c.X, offset=c.offset)) for c in copies]))
        return score(analysis, self.predict(rows, offset=analysis.offset))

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


def _is_cloned(analysis: Analysis) -> bool:
    """Tell whether the estimator predicts by its own methods, and not through the engine."""
    estimator = analysis.estimator
    if is_own_model(estimator) and (analysis.offset or Role.STRATA in analysis.roles):
        emit(doubts_about_subclass(estimator, ["fit", "predict"]))  # clones would get neither
        return False
    return bool(objection_to(estimator)) or overrides(estimator)


def _check_outcome(analysis: Analysis, m: int) -> None:
    specification = specify(split_pipeline(analysis.estimator)[1])
    if specification and not overrides(analysis.estimator, ["fit"]):
        specification.read_response(analysis)

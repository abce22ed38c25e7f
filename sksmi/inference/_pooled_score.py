"""A model's score on imputed rows, with a confidence interval from resampling them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from sklearn.base import clone, is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from sksmi._analysis.analysis import Analysis, stacked_vectors
from sksmi._analysis.estimators import is_cox, split_pipeline
from sksmi._analysis.reader import read_analysis
from sksmi._core.classical import rubins_rules
from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._layouts.imputations import as_imputations
from sksmi._limits import MAX_RESAMPLES
from sksmi._options import (
    check_integer,
    check_probability,
    draw_seeds,
    listing,
    make_rng,
    suggestion,
)
from sksmi._pooling.estimator import PooledEstimator
from sksmi._pooling.new_rows import read_rows
from sksmi._sklearn import require_y
from sksmi._typing import Array, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit, holding_warnings
from sksmi.exceptions import SMIWarning
from sksmi.inference._ranges import SHARE, UNBOUNDED, Range, limits
from sksmi.inference._resampling import check_divisible, resample, resampling_df
from sksmi.models._scores import score

Scorer = Callable[..., float]
"""A function of an estimator, X, y and perhaps ``sample_weight``, as in scikit-learn."""

_RANGES = {
    ("accuracy", "average_precision", "balanced_accuracy", "f1", "jaccard"): SHARE,
    ("precision", "recall", "roc_auc", "top_k_accuracy"): SHARE,
    ("completeness", "fowlkes", "homogeneity", "normalized_mutual", "rand_", "v_measure"): SHARE,
    ("r2", "d2_", "explained_variance", "adjusted_"): (-np.inf, 1.0),
    ("matthews",): (-1.0, 1.0),
    ("mutual_info", "positive_likelihood"): (0.0, np.inf),
    ("neg_",): (-np.inf, 0.0),
}
"""The possible values of scikit-learn's scorers, by how their names begin."""
_NEED_POSITIVE_CLASS = (
    *("average_precision", "f1", "jaccard", "precision", "recall"),
    *("d2_brier_score", "neg_brier_score"),
)
"""The scorers of scikit-learn that need to know which of two classes is the positive one."""
_MAX_UNSCORED = 0.1
"""If this share of the resamples has no score, the others understate the variance."""


@dataclass(frozen=True)
class Scoring:
    """The parameter ``scoring``, once it is read."""

    name: str
    scorer: Scorer | None
    """None for the model's default score."""
    bounds: Range = UNBOUNDED
    needs_positive_class: bool = False


def read_scoring(scoring: str | Scorer | None, estimator: PooledEstimator) -> Scoring:
    """Check ``scoring``, and look up what is known about its score."""
    if callable(scoring):
        return Scoring(getattr(scoring, "__name__", "score"), scoring)
    if scoring is None:
        if is_cox(estimator.estimator):
            return Scoring("concordance", scorer=None, bounds=SHARE)
        default = "accuracy" if is_classifier(estimator) else "r2"
        return replace(read_scoring(default, estimator), scorer=None)
    if scoring not in get_scorer_names():
        raise ValueError(
            f"scoring={scoring!r} is no scorer.{suggestion(scoring, get_scorer_names())} Pass one "
            "of sklearn.metrics.get_scorer_names(), or a function of (estimator, X, y)."
        )
    if is_cox(estimator.estimator):
        raise ValueError(
            f"scoring={scoring!r} would ignore the censoring. Leave scoring=None for the "
            "concordance, or pass a function of (estimator, X, y)."
        )
    known = (bounds for prefixes, bounds in _RANGES.items() if scoring.startswith(prefixes))
    bounds = next(known, UNBOUNDED)
    return Scoring(scoring, get_scorer(scoring), bounds, scoring in _NEED_POSITIVE_CLASS)


@each_warning_once()
def pooled_score(
    estimator: PooledEstimator | Pipeline,
    X: Data,
    y: Vector = None,
    *,
    scoring: str | Scorer | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 200,
    random_state: Seed = None,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> pd.Series:
    """Return a score such as the AUC, taken in each imputation and pooled by Rubin's rules.

    The variance within an imputation comes from resampling its rows, or the clusters of the
    estimator's design, without refitting. So the interval is for this fitted model on rows like
    these, and on the rows that it was fitted on, the score is optimistic.

    Parameters
    ----------
    estimator : PooledEstimator, or a fitted pipeline that ends in one
        A fitted one is scored as it is. Of any other, a clone is fitted on these arguments.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table. A fitted estimator imputes one table without reading
        y, and is scored by its mean prediction, as in `sksmi.PooledEstimator.score`.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    scoring : str or callable, default=None
        A scikit-learn scorer or its name. By default the accuracy, R² or concordance. For a name
        such as "f1", the positive class is 1 if that is one of the two classes, and otherwise the
        model's event, ``classes_[1]``.
    confidence_level : float, default=0.95
        The coverage of the interval, between 0 and 1.
    n_resamples : int, default=200
        The number of resamples in all. The imputations take turns.
    random_state : int, RandomState or Generator, default=None
        Seeds the resampling, and the imputer of an unfitted estimator that has no seed.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row in the score, and in the fit of an unfitted estimator.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    Series
        The ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``. The limits of a named score
        keep to its range, and a perfect score has none.

    See Also
    --------
    sksmi.PooledEstimator.score : The default score alone.

    Notes
    -----
    Imputations that may have been made from y are scored one at a time, which estimates the score
    on complete rows. For one table, the score is how the model will do on new rows with such
    missing values. A fitted estimator does not impute y, so drop the rows that lack it, or pass
    imputations.

    If the weights are counts, their units are resampled. Replicate weights are refused, and
    ``lonely="average"`` is treated as "adjust". A resample without a score, as when it lacks a rare
    class, is left out. A warning says if a tenth are.

    References
    ----------
    .. [1] D. B. Rubin, "Multiple Imputation for Nonresponse in Surveys", Wiley, 1987.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.inference import pooled_score
    >>> model = PooledEstimator(LogisticRegression(C=np.inf))
    >>> table = load_infant_care()
    >>> auc = pooled_score(model, table, "survival", scoring="roc_auc", n_resamples=50)
    >>> bool(auc["ci_low"] < auc["estimate"] < auc["ci_high"])
    True
    """
    check_probability("confidence_level", confidence_level)
    check_integer("n_resamples", n_resamples, 2, MAX_RESAMPLES)
    steps, model = split_pipeline(estimator)
    if not isinstance(model, PooledEstimator):
        raise TypeError(
            "estimator must be a PooledEstimator, or a pipeline that ends in one; got "
            f"{type(model).__name__}. Wrap the model in one; of a search, pass best_estimator_."
        )
    is_fitted = hasattr(model, "imputer_")
    metric = read_scoring(scoring, model)
    imputer_seed, resampling_seed = draw_seeds(random_state, 2)
    if steps is not None:
        if not is_fitted:
            raise ValueError("The pipeline is not fitted. Fit it first, on other rows if you can.")
        for _, step in steps.steps:
            X = step.transform(X)
    if is_fitted:
        imputations = _read_for_fitted(model, X, y, sample_weight, offset)
    else:
        imputations = _fit_clone(model, X, y, sample_weight, offset, imputer_seed)

    n_rows = len(imputations[0].analysis.X)
    df = resampling_df(imputations[0].analysis)
    if df < 1:
        raise ValueError("One row or cluster cannot be resampled. Score more of them.")
    all_rows = np.arange(n_rows)
    scores = np.array([one.score(metric, all_rows, np.ones(n_rows)) for one in imputations])
    if not np.isfinite(scores).all():
        raise ValueError(
            f"These rows have no {metric.name}, as when y has one class. Score more rows."
        )
    variance = _within_variance(imputations, scores, metric, n_resamples, make_rng(resampling_seed))
    df = 1 / (1 / df + 1 / (n_resamples - 1))  # few resamples make the variance noisy too
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect score has no variance
        pooled = rubins_rules(scores[:, None], np.full((1, 1), variance), df)
    estimate = pooled.estimate.item()
    std_error = pooled.std_error.item()
    ends = limits(estimate, std_error, pooled.df.item(), confidence_level, metric.bounds)
    return pd.Series({"estimate": estimate, "std_error": std_error, **ends}, name=metric.name)


class _ScoredImputation:
    """One imputation of the outcome, with predictions that are made once for all resamples.

    ``analysis`` holds the outcome. The predictions are averaged over the imputations of ``X``. A
    scorer is shown ``shown``, which is X or the one incomplete table from which X was imputed.
    """

    def __init__(
        self, estimator: PooledEstimator, analysis: Analysis, X: ImputedData, shown: ImputedData
    ) -> None:
        self.estimator = estimator
        self.analysis = analysis
        self._X = X
        self._shown = shown
        self._predictions: dict[str, Array] = {}

    @cached_property
    def _table(self) -> Data:
        return self._shown.table(0) if self._shown.m == 1 else as_imputations(self._shown)

    def predictions(self, method: str) -> Array:
        """Return the result of one of the estimator's predicting methods, for all the rows."""
        if method not in self._predictions:
            offset = self.analysis.offset_or_zeros.values
            arguments = () if method == "decision_function" else (offset,)
            self._predictions[method] = getattr(self.estimator._fits, method)(self._X, *arguments)
        return self._predictions[method]

    def score(self, scoring: Scoring, rows: Array, weight_factors: Array) -> float:
        """Score these rows, with their weights multiplied by ``weight_factors``."""
        part = replace(self.analysis, X=self.analysis.X.replace(variables={})).take(rows)
        if np.any(weight_factors != 1):
            weights = part.weight_or_ones.values
            part = part.with_vectors(sample_weight=Variable.shared(weights * weight_factors, 1))
        if scoring.scorer is None:
            return score(self.estimator, part, self.predictions("predict")[rows])

        vectors = stacked_vectors(part, [0])
        y = vectors["y"]
        options = {key: vectors[key] for key in vectors.keys() & {"sample_weight"}}
        table = self._table.iloc[rows] if hasattr(self._table, "iloc") else self._table[rows]
        relabel: Callable[[Array], Array] = np.asarray
        classes = getattr(self.estimator, "classes_", np.empty(0))
        if scoring.needs_positive_class and len(classes) == 2 and 1 not in classes.tolist():
            relabel = partial(_as_event_indicator, classes)
        proxy = _CachedEstimator(self, table, rows, relabel)
        try:
            return float(scoring.scorer(proxy, table, relabel(y), **options))
        except TypeError as error:
            if options and "sample_weight" in str(error):
                raise TypeError(
                    "The scorer must take sample_weight, since the rows have weights, or get them "
                    "when strata of unequal size are resampled. Choose one that does, or pass a "
                    "function of (estimator, X, y, sample_weight=None)."
                ) from error
            raise


def _as_event_indicator(classes: Array, labels: Array) -> Array:
    """Return 0 for the first of two classes, and 1 for the second."""
    indicator = pd.Index(classes).get_indexer(labels)
    if np.any(indicator < 0):
        raise ValueError(
            f"y has {listing(pd.unique(labels[indicator < 0]))}, but the model's classes are "
            f"{listing(classes)}. Label y as it was in fit."
        )
    return indicator


class _CachedEstimator:
    """The fitted estimator as a scorer sees it. For ``table`` it looks up its predictions.

    Its classes are passed through ``relabel`` and sorted, as scikit-learn's scorers expect.
    """

    def __init__(
        self,
        imputation: _ScoredImputation,
        table: Data,
        rows: Array,
        relabel: Callable[[Array], Array],
    ) -> None:
        # These names must hide none of the estimator's attributes.
        self._scored_imputation = imputation
        self._scored_table = table
        self._scored_rows = rows
        self._relabel = relabel

    @property
    def classes_(self) -> Array:
        return np.sort(self._relabel(self._scored_imputation.estimator.classes_))

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._scored_imputation.estimator)

    def __getattr__(self, name: str) -> object:
        estimator = self._scored_imputation.estimator
        original = getattr(estimator, name)
        if name not in ("predict", "predict_proba", "decision_function"):
            return original

        def method(X: Data, **options: object) -> Array:
            if X is self._scored_table and not options:
                values = self._scored_imputation.predictions(name)[self._scored_rows]
            else:
                values = original(X, **options)
            if name == "predict":
                return self._relabel(values)
            if values.ndim == 2:  # one column for each class
                return values[:, np.argsort(self._relabel(estimator.classes_))]
            return values

        method.__name__ = name  # from which scikit-learn knows what the values are
        return method


def _fit_clone(
    model: PooledEstimator, X: Data, y: Vector, sample_weight: Vector, offset: Vector, seed: int
) -> list[_ScoredImputation]:
    """Fit a clone of the model, and return the imputations that it was fitted on."""
    model = clone(model)
    if model.random_state is None:
        model.set_params(random_state=seed)
    analysis = model._fit(X, y, sample_weight, offset)
    check_divisible(analysis)
    imputations = map(analysis.imputation, range(analysis.m))
    return [_ScoredImputation(model, one, one.X, one.X) for one in imputations]


def _read_for_fitted(
    model: PooledEstimator, X: Data, y: Vector, sample_weight: Vector, offset: Vector
) -> list[_ScoredImputation]:
    """Pair each imputation of the outcome with the rows from which a fitted model predicts it.

    If the imputations of X may have read y, each is scored apart. Otherwise their mean prediction
    is scored, once for each distinct imputation of the outcome.
    """
    with holding_warnings():  # imputations that read y do no harm when they are scored apart
        data = model._new_rows.without_outcome(read_rows(X))
    analysis = read_analysis(
        data,
        y,
        sample_weight,
        offset,
        estimator=model.estimator,
        formula=model._formula,
        cov=model.cov,
    )
    _check_outcome(analysis)
    check_divisible(analysis)
    given = analysis.X.replace(origin=None)
    if data.m == 1:  # only y has imputations, if anything has
        given = given.imputation(0)
    rows = model._read(given, analysis.offset)[0]
    outcomes = [analysis.imputation(i) for i in range(analysis.m)]
    if data.m > 1 and not model._new_rows.are_blind(data):
        pairs = zip(outcomes, map(rows.imputation, range(data.m)), strict=True)
        return [_ScoredImputation(model, outcome, one, one) for outcome, one in pairs]
    if not any(len(vector.rows) for vector in analysis.vectors.values()):
        outcomes = outcomes[:1]
    shown = rows if rows.m == 1 else given
    return [_ScoredImputation(model, outcome, rows, shown) for outcome in outcomes]


def _check_outcome(analysis: Analysis) -> None:
    """Refuse an outcome that is absent or incomplete."""
    y = require_y(analysis.y, "pooled_score", "Pass a vector or the name of a column.")
    if y.has_missing and analysis.event is None:
        raise ValueError(
            "There are missing values (NaN) in y, which a fitted estimator does not impute. Drop "
            "those rows, or pass imputations in which y is imputed, or an unfitted estimator."
        )
    analysis.check_complete([])


def _within_variance(
    imputations: list[_ScoredImputation],
    scores: Array,
    scoring: Scoring,
    n_resamples: int,
    rng: np.random.Generator,
) -> float:
    """Return the bootstrap variance of the score within an imputation.

    Only its mean over the imputations is needed, so each resample serves one of them.
    """
    deviations = np.full(n_resamples, np.nan)
    for number in range(n_resamples):
        turn = number % len(imputations)
        rows, weight_factors = resample(imputations[turn].analysis, rng)
        # If a resample lacks a class, the scorer may refuse, or give a warning that the user's
        # filters turn into an error. Such resamples are counted below.
        with suppress(ValueError, ZeroDivisionError, UserWarning):
            resampled = imputations[turn].score(scoring, rows, weight_factors)
            deviations[number] = resampled - scores[turn]
    deviations = deviations[np.isfinite(deviations)]
    n_unscored = n_resamples - len(deviations)
    if n_unscored >= _MAX_UNSCORED * n_resamples:
        message = (
            f"{n_unscored} of {n_resamples} resamples have no score, as when a rare class is "
            "absent, so the interval is too short. Score more rows."
        )
        emit([SMIWarning(message)])
    return float(deviations.var(ddof=1)) if len(deviations) > 1 else np.nan

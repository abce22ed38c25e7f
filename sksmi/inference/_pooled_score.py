"""A model's score on imputed rows, with a confidence interval."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import is_cox, split_pipeline
from sksmi._analysis.reader import read_analysis
from sksmi._core.classical import rubins_rules
from sksmi._options import check_integer, check_probability, draw_seeds, make_rng
from sksmi._pooling.estimator import PooledEstimator
from sksmi._pooling.new_rows import read_rows
from sksmi._typing import Array, Data, Seed, Vector
from sksmi._warnings import each_warning_once, emit, holding_warnings
from sksmi.exceptions import SMIWarning
from sksmi.inference._ranges import limits
from sksmi.inference._resampling import check_divisible, resample, resampling_df
from sksmi.inference._scoring import ScoredCopy, Scorer, read_scoring

_OFTEN = 0.1
"""If this share of the resamples has no score, the others understate the variance."""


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
    """Return a score such as the AUC, taken in each copy and pooled by Rubin's rules.

    The variance within a copy comes from resampling its rows, or the clusters of the estimator's
    design, without refitting. So the interval is for this fitted model on rows like these, and
    on the rows that it was fitted on, the score is optimistic.

    Parameters
    ----------
    estimator : PooledEstimator, or a fitted pipeline that ends in one
        A fitted one is scored as it is. Of any other, a clone is fitted on these arguments.
    X, y, sample_weight, offset
        As for `PooledEstimator.fit`. A fitted estimator fills the holes of one table without
        reading y, and is scored by its mean prediction, as in `PooledEstimator.score`.
    scoring : str or callable, optional
        A scikit-learn scorer or its name. By default the accuracy, R² or concordance.
    confidence_level : float, default=0.95
    n_resamples : int, default=200
        In all. The copies take turns.
    random_state : int, RandomState or Generator, optional
        Seeds the resampling, and the imputer of an unfitted estimator that has no seed.

    Returns
    -------
    Series
        ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``. The limits of a named score keep
        to its range, and a perfect score has none.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sksmi import PooledEstimator
    >>> from sksmi.datasets import load_infant_care
    >>> from sksmi.inference import pooled_score
    >>> model, copies = PooledEstimator(LogisticRegression(C=np.inf)), load_infant_care()
    >>> auc = pooled_score(model, copies, "survival", scoring="roc_auc", n_resamples=50)
    >>> bool(auc["ci_low"] < auc["estimate"] < auc["ci_high"])
    True
    """
    check_probability("confidence_level", confidence_level)
    check_integer("n_resamples", n_resamples, 2)
    steps, model = split_pipeline(estimator)
    is_fitted = hasattr(model, "imputer_")
    if not isinstance(model, PooledEstimator):
        raise TypeError(
            "estimator must be a PooledEstimator, or a pipeline that ends in one; got "
            f"{type(model).__name__}. Wrap the model in one; of a search, pass best_estimator_."
        )
    if steps is not None and not is_fitted:
        raise ValueError("The pipeline is not fitted. Fit it first, on other rows if you can.")
    scorer, name, within = read_scoring(scoring, model, is_cox(model.estimator))
    imputer_seed, resampling_seed = draw_seeds(random_state, 2)
    if is_fitted:
        for _, step in [] if steps is None else steps.steps:
            X = step.transform(X)
        copies = _of_fitted(model, X, y, sample_weight, offset)
    else:
        model = clone(model)
        if model.random_state is None:
            model.set_params(random_state=imputer_seed)
        analysis = model._fit(X, y, sample_weight, offset)
        check_divisible(analysis)
        copies = [ScoredCopy(model, c, c.X) for c in map(analysis.imputation, range(analysis.m))]
    n, df = len(copies[0].analysis.X), resampling_df(copies[0].analysis)
    if df < 1:
        raise ValueError("One row or cluster cannot be resampled. Score more of them.")
    scores = np.array([copy.score(scorer, np.arange(n), np.ones(n)) for copy in copies])
    if not np.isfinite(scores).all():
        raise ValueError(f"These rows have no {name}, as when y has one class. Score more rows.")
    variance = _within_variance(copies, scores, scorer, n_resamples, make_rng(resampling_seed))
    df = 1 / (1 / df + 1 / (n_resamples - 1))  # few resamples make the variance noisy too
    with np.errstate(divide="ignore", invalid="ignore"):  # a perfect score has no variance
        pooled = rubins_rules(scores[:, None], np.full((1, 1), variance), df)
    estimate, std_error = pooled.estimate.item(), pooled.std_error.item()
    ends = limits(estimate, std_error, pooled.df.item(), confidence_level, within)
    return pd.Series({"estimate": estimate, "std_error": std_error, **ends}, name=name)


def _of_fitted(
    model: PooledEstimator, X: Data, y: Vector, sample_weight: Vector, offset: Vector
) -> list[ScoredCopy]:
    with holding_warnings():  # draws that read y do no harm if each copy is scored on its own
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
    given = given.imputation(0) if data.m == 1 else given
    rows = model._read(given, analysis.offset)[0]
    outcomes = list(map(analysis.imputation, range(analysis.m)))
    if data.m > 1 and not model._new_rows.are_blind(data):
        return [
            ScoredCopy(model, outcome, rows.imputation(i)) for i, outcome in enumerate(outcomes)
        ]
    varies = any(len(vector.rows) for vector in analysis.vectors.values())
    return [ScoredCopy(model, own, rows, given) for own in (outcomes if varies else outcomes[:1])]


def _check_outcome(analysis: Analysis) -> None:
    if analysis.y is None:
        raise ValueError(
            "pooled_score requires y to be passed, but the target y is None. Pass a vector or the "
            "name of a column."
        )
    if analysis.y.has_missing and analysis.event is None:
        raise ValueError(
            "There are missing values (NaN) in y, which a fitted estimator does not impute. Drop "
            "those rows, or pass copies in which y is imputed, or an unfitted estimator."
        )
    analysis.check_complete([])


def _within_variance(
    copies: list[ScoredCopy],
    scores: Array,
    scorer: Scorer | None,
    n_resamples: int,
    rng: np.random.Generator,
) -> float:
    """Only the mean of the copies' variances is needed, so each resample serves one copy."""
    errors = np.full(n_resamples, np.nan)
    for number in range(n_resamples):
        turn = number % len(copies)
        rows, factors = resample(copies[turn].analysis, rng)
        # A resample may lack a class. Scorers then warn or refuse, and those are counted below.
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, ZeroDivisionError):
            errors[number] = copies[turn].score(scorer, rows, factors) - scores[turn]
    errors = errors[np.isfinite(errors)]
    if (failed := n_resamples - len(errors)) >= _OFTEN * n_resamples:
        message = (
            f"{failed} of {n_resamples} resamples have no score, as when a rare class is absent, "
            "so the interval is too short. Score more rows."
        )
        emit([SMIWarning(message)])
    return float(errors.var(ddof=1)) if len(errors) > 1 else np.nan

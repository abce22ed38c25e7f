"""Score any rows of one copy, from predictions that are made only once."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import get_scorer, get_scorer_names
from sklearn.utils import Tags, get_tags

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.survival import structured
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._layouts.imputations import wrap
from sksmi._options import suggestion
from sksmi._pooling.estimator import PooledEstimator
from sksmi._typing import Array, Data
from sksmi.inference._ranges import SHARE, UNBOUNDED, Range
from sksmi.models._scores import score

Scorer = Callable[..., float]
"""From an estimator, X, y and perhaps ``sample_weight``, as in scikit-learn."""
_METHODS = ("predict", "predict_proba", "decision_function")
_RANGES = {
    ("accuracy", "average_precision", "balanced_accuracy", "f1", "jaccard"): SHARE,
    ("precision", "recall", "roc_auc", "top_k_accuracy"): SHARE,
    ("completeness", "fowlkes", "homogeneity", "normalized_mutual", "rand_", "v_measure"): SHARE,
    ("r2", "d2_", "explained_variance", "adjusted_"): (-np.inf, 1.0),
    ("matthews",): (-1.0, 1.0),
    ("mutual_info", "positive_likelihood"): (0.0, np.inf),
    ("neg_",): (-np.inf, 0.0),
}
"""Of scikit-learn's scorers, by how their names begin."""


def read_scoring(
    scoring: str | Scorer | None, estimator: PooledEstimator, is_survival: bool
) -> tuple[Scorer | None, str, Range]:
    """Return the scorer, or None for the model's own; its name; and the range of its values."""
    if scoring is None and is_survival:
        return None, "concordance", SHARE
    if callable(scoring):
        return scoring, getattr(scoring, "__name__", "score"), UNBOUNDED
    name = ("accuracy" if is_classifier(estimator) else "r2") if scoring is None else scoring
    if not isinstance(name, str) or name not in get_scorer_names():
        raise ValueError(
            f"scoring={name!r} is no scorer.{suggestion(name, get_scorer_names())} Pass one of "
            "sklearn.metrics.get_scorer_names(), or a function of (estimator, X, y)."
        )
    if is_survival:
        raise ValueError(
            f"scoring={name!r} would ignore the censoring. Leave scoring=None for the concordance, "
            "or pass a function of (estimator, X, y)."
        )
    within = next((own for starts, own in _RANGES.items() if name.startswith(starts)), UNBOUNDED)
    return None if scoring is None else get_scorer(name), name, within


class ScoredCopy:
    """One copy of the outcome, and the complete rows from which it is predicted."""

    def __init__(
        self, estimator: PooledEstimator, analysis: Analysis, X: Copies, given: Copies | None = None
    ) -> None:
        """X is one copy, or several whose predictions are averaged. If the estimator made those
        from one ``given`` table, a scorer is shown that."""
        self.estimator, self.analysis, self._X = estimator, analysis, X
        self._shown = X if given is None or X.m == 1 else given
        self._responses: dict[str, Array] = {}

    @cached_property
    def _table(self) -> Data:
        return self._shown.table(0) if self._shown.m == 1 else wrap(self._shown)

    def response(self, method: str) -> Array:
        if method not in self._responses:
            offset = 0.0 if self.analysis.offset is None else self.analysis.offset.values
            arguments = () if method == "decision_function" else (offset,)
            self._responses[method] = getattr(self.estimator._fits, method)(self._X, *arguments)
        return self._responses[method]

    def score(self, scorer: Scorer | None, rows: Array, factors: Array) -> float:
        """Score these rows, with their weights times the factors."""
        part = replace(self.analysis, X=self.analysis.X.replace(variables={})).take(rows)
        if np.any(factors != 1):
            weight = 1 if part.sample_weight is None else part.sample_weight.values
            part = part.with_vectors(sample_weight=Variable.shared(weight * factors, 1))
        if scorer is None:
            return score(self.estimator, part, self.response("predict")[rows])
        vectors = {key: np.asarray(vector.stacked([0])) for key, vector in part.vectors.items()}
        y = structured(vectors["y"], vectors["event"]) if "event" in vectors else vectors["y"]
        table = self._table.iloc[rows] if hasattr(self._table, "iloc") else self._table[rows]
        weights = {key: vectors[key] for key in vectors.keys() & {"sample_weight"}}
        try:
            return float(scorer(_StandIn(self, table, rows), table, y, **weights))
        except TypeError as error:
            if weights and "sample_weight" in str(error):
                raise TypeError(
                    "The scorer must take sample_weight, since the rows have weights, or get them "
                    "when strata of unequal size are resampled. Choose one that does, or pass a "
                    "function of (estimator, X, y, sample_weight=None)."
                ) from error
            raise


class _StandIn:
    """The fitted estimator as a scorer sees it: it looks up its predictions for one table.

    Its classes are sorted, as scikit-learn's scorers take them to be.
    """

    def __init__(self, copy: ScoredCopy, table: Data, rows: Array) -> None:
        self._scored, self._scored_table, self._scored_rows = copy, table, rows

    @property
    def classes_(self) -> Array:
        return np.sort(self._scored.estimator.classes_)

    def __sklearn_tags__(self) -> Tags:
        return get_tags(self._scored.estimator)

    def __getattr__(self, name: str) -> object:
        estimator = self._scored.estimator
        original = getattr(estimator, name)
        if name not in _METHODS:
            return original

        def respond(X: Data, **options: object) -> Array:
            if X is self._scored_table and not options:
                values = self._scored.response(name)[self._scored_rows]
            else:
                values = original(X, **options)
            return values[:, np.argsort(estimator.classes_)] if values.ndim == 2 else values

        respond.__name__ = name  # by which scikit-learn tells what it has got
        return respond

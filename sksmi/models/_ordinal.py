"""The proportional-odds model for an ordered outcome."""

from itertools import compress

import numpy as np
from pandas.api import types
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.estimators import Specification, specify
from sksmi._analysis.response import Response, class_codes, plain_outcome
from sksmi._data.dtypes import NUMBERS
from sksmi._data.variable import Variable
from sksmi._glm.ordinal import ProportionalOdds
from sksmi._options import listing
from sksmi._regression.exact import ExactFit
from sksmi._sklearn import OrderedClassesMixin
from sksmi._typing import Array, Table, Vector
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning
from sksmi.models._base import EngineModel


class OrdinalRegression(OrderedClassesMixin, ClassifierMixin, EngineModel):
    """Proportional-odds logistic regression, without a penalty.

    As in R's ``polr``, logit P(y ≤ j) = ``thresholds_[j] - X @ coef_``, so a positive coefficient
    moves y towards its higher classes. y holds whole numbers, or is an ordered category.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        From the lowest to the highest. For labels that is not the alphabetical order, which
        scikit-learn's metrics of probabilities and ``cross_val_predict`` assume: give those
        ``y.cat.codes``.
    coef_ : ndarray of shape (n_coefficients,)
        The log odds ratios, in the order of `summary`. A redundant column has zero.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The cut points between neighbouring classes, on the scale of the log odds.
    covariance_ : ndarray
        The inverse observed information, of the coefficients and then the thresholds.
    log_likelihood_ : float
        The log-likelihood at the estimates.
    n_features_in_ : int
        The number of features seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of those features, if they are all strings.

    See Also
    --------
    sksmi.PooledEstimator : Fits this model on a table with missing values.
    sklearn.linear_model.LogisticRegression : A model for classes that have no order.

    Notes
    -----
    Every class between the lowest and the highest must occur in every imputation.

    References
    ----------
    .. [1] P. McCullagh, "Regression models for ordinal data", Journal of the Royal Statistical
       Society B 42, 1980.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi.models import OrdinalRegression
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 1))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=1000), [-1, 1])
    >>> model = OrdinalRegression().fit(X, y)
    >>> model.coef_.round(), model.thresholds_.round()
    (array([2.]), array([-1.,  1.]))
    """

    def _set_model_attributes(self, fit: ExactFit) -> None:
        # The engine has an intercept, and holds the first threshold at zero.
        slopes, later_thresholds = fit.slopes(0)
        self.thresholds_ = np.append(0, later_thresholds) - slopes[0, 0]
        self.classes_ = fit.classes

    def predict_proba(self, X: Table, *, offset: Vector = None) -> Array:
        """Return the probability of each class.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The rows to predict, without missing values.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The probabilities, in the order of ``classes_``.
        """
        probabilities = self._predictions(X, offset).T
        self._warn_if_out_of_order()
        return probabilities

    def predict(self, X: Table, *, offset: Vector = None) -> Array:
        """Return the most probable class.

        Parameters
        ----------
        X : {array-like, dataframe} of shape (n_samples, n_features)
            The rows to predict, without missing values.
        offset : array-like of shape (n_samples,) or column name, default=None
            The offset of each row. It is required if, and only if, `fit` had one.

        Returns
        -------
        ndarray of shape (n_samples,)
            One of ``classes_`` for each row.
        """
        most_probable = self._predictions(X, offset).argmax(axis=0)
        return self.classes_[most_probable]

    score = EngineModel.score  # ClassifierMixin's takes no offset

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags


@specify.register(OrdinalRegression)
def _specification(model: OrdinalRegression) -> Specification:
    return Specification(_read_ranks, intercept=True, kind="ordinal")


def _read_ranks(analysis: Analysis) -> Response:
    """Check an ordered outcome, and return its likelihood."""
    y, classes = class_codes(_in_order(plain_outcome(analysis)), "an ordinal model")
    for imputation in range(analysis.m):
        weights = analysis.weight_or_ones.encoded(imputation)
        totals = np.bincount(y.encoded(imputation), weights, len(classes))
        # The two thresholds of an empty class between others would cross.
        absent = list(compress(classes[1:-1], totals[1:-1] == 0))
        if absent:
            where = f"imputation {imputation + 1}" if analysis.m > 1 else "the data"
            raise ValueError(
                f"Class {listing(absent)} of y has no rows of positive weight in {where}, so its "
                "thresholds cannot be estimated. Merge it with a neighbour."
            )
    return Response(ProportionalOdds(len(classes)), [y], classes)


def _in_order(y: Variable) -> Variable:
    """Return y so that its codes rise with its classes, or refuse it."""
    if y.levels is None or getattr(y.dtype, "ordered", False):
        return y
    if types.infer_dtype(y.levels) in (*NUMBERS, "boolean"):
        return y if y.levels.is_monotonic_increasing else y.numeric("y")
    problem = (
        f"y has the labels {listing(y.used_levels)}, whose order is not known. Give it one, as in "
        "pandas.Categorical(y, ['low', 'middle', 'high'], ordered=True), or use whole numbers."
    )
    if len(y.used_levels) > 2:
        raise ValueError(problem)
    emit([SMIWarning(f"{problem} The second is taken to be the higher.")])
    return y

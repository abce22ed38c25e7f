"""A forward search at a false discovery rate, with the settings that hold on real tables."""

from dataclasses import replace
from typing import Self

import numpy as np
from pandas.api.types import is_float_dtype, is_integer_dtype
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Cov, SurveyDesign
from sksmi._analysis.estimators import read_family
from sksmi._analysis.survival import require_known
from sksmi._analysis.vectors import read_vectors
from sksmi._core.methods import AdaptiveProcedure, Method
from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._glm.risk_sets import RiskSets
from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import read_data
from sksmi._parallel import Workers
from sksmi._regression.groups import Grouping
from sksmi._selection.base import BaseStepwiseSelector, SearchSettings
from sksmi._selection.candidates import unused_name, without_scalers
from sksmi._selection.levels import read_levels
from sksmi._typing import Columns, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once
from sksmi.devices._regression import RobustScore
from sksmi.exceptions import SMIWarning
from sksmi.models import CoxRegression

_MOST_INTEGER_CLASSES = 20
"""A y of an integer dtype is taken for class labels if it has at most so many values."""
_N_IMPUTATIONS = 10
_N_ROUNDS = 3


class StepwiseFDRSelector(BaseStepwiseSelector):
    """Select columns of an incomplete table at a stated false discovery rate.

    The table is imputed several times. Then columns enter a regression model one by one, for as
    long as they are significant at the thresholds of Benjamini and Gavrilov [1]_. The test is
    `devices.RobustScore`, which allows for unequal variance, overdispersion, rare events, rare
    levels, sampling weights and clustered rows.

    Parameters
    ----------
    estimator : estimator, optional
        A model without a penalty, as for `StackedMITest`. By default it follows y. It is logistic
        for text, categories, booleans, two values, or an integer dtype with at most 20 values;
        Cox's for a survival array; and otherwise linear.
    alpha : float, default=0.1
        The false discovery rate: the expected share of the selected groups that add nothing to
        the model.
    feature_groups : mapping or array-like, optional
        Columns that enter and leave together: a mapping from each group's name to its columns, a
        list of lists of columns, or one label for each column. A column in no group is a group
        under its own name. The levels of a categorical column always stay together.
    keep : list of group names, optional
        Groups that are always in the model.
    max_groups : int, optional
        The most groups to select, counting those in ``keep``.
    add_indicator : bool, default=False
        Test each incomplete column together with the indicator of its missing values. The output
        ends with ``missingindicator_<name>`` for each such column that is selected.
    nonlinear : bool, default=False
        Test each number as a curve. Also make the product of each pair of numeric or two-valued
        columns, of at most 100, a group named like "a:b". The output has the plain columns that
        any selected group uses.
    output : {"mean", "columns", "copies"}, default="mean"
        What `transform` makes of missing values in the selected columns. "mean" fills them from
        all the columns of the row, and never reads y. "columns" leaves them. "copies" returns
        `Imputations`, for `PooledEstimator`; for that the selector keeps the training rows.
    imputer : imputer, optional
        By default a `MultipleImputer` that makes ten imputations, with three rounds of chained
        equations with linear models, and ``balance=False``.
    n_jobs : int, optional
        Imputations to make at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the imputer, unless it has a seed of its own.
    verbose : int, default=0
        Show one progress bar, from imputing to the last step.

    Attributes
    ----------
    estimator_ : estimator
        The model whose coefficients were tested. It is not fitted.
    support_ : ndarray of bool, shape (n_features,)
        The columns of X that the selected groups use.
    selected_groups_ : list
        In order of entry, ``keep`` first.
    ranking_ : ndarray of int, shape (n_features,)
        1 for the first column to enter. Those that were left out follow, by their last p-value.
    rivals_ : dict
        For each selected group, the groups that could take its place: they are correlated with it
        above 0.4, given the other selected groups, and beside each its p-value is above 0.01.
    history_ : DataFrame
        One row for each test: ``step``, ``group``, ``k``, ``D``, ``pvalue``, ``log_pvalue``,
        ``action`` ("added", "removed" or "none") and the step's ``threshold``. These p-values
        guide the search, and are not valid inference for the model that it chooses.
    formula_ : None
        As for a `StepwiseSMISelector` without a formula.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    StepwiseSMISelector : The same search with a choice of test, direction, formula and design.
    inference.selection_stability : How often each group is selected when the rows change.
    inference.selection_pvalues : P-values that allow for the search.

    References
    ----------
    .. [1] Y. Benjamini and Y. Gavrilov, "A simple forward selection procedure based on false
       discovery rate control", Annals of Applied Statistics, 2009.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression
    >>> from sklearn.pipeline import make_pipeline
    >>> from sksmi import StepwiseFDRSelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 5))
    >>> y = 2 * X[:, 2] + rng.logistic(size=300) > 0
    >>> X[rng.random(X.shape) < 0.1] = np.nan
    >>> selector = StepwiseFDRSelector(alpha=0.01, random_state=0)
    >>> pipeline = make_pipeline(selector, LogisticRegression()).fit(X, y)
    >>> selector.selected_groups_
    [2]
    """

    def __init__(
        self,
        estimator: Estimator = None,
        *,
        alpha: float = 0.1,
        feature_groups: Grouping = None,
        keep: Columns = None,
        max_groups: int | None = None,
        add_indicator: bool = False,
        nonlinear: bool = False,
        output: str = "mean",
        imputer: Estimator = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.alpha = alpha
        self.feature_groups = feature_groups
        self.keep = keep
        self.max_groups = max_groups
        self.add_indicator = add_indicator
        self.nonlinear = nonlinear
        self.output = output
        self.imputer = imputer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @each_warning_once()
    def fit(
        self, X: Data, y: Vector, *, sample_weight: Vector = None, groups: Vector = None
    ) -> Self:
        """Impute X, and search for the groups to select.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features), or Imputations
            Numbers, text or categories, with or without missing values.
        y : array-like of shape (n_samples,)
            The outcome. A survival outcome is a structured array of the event and the time.
        sample_weight : array-like of shape (n_samples,), optional
            Sampling weights: only their ratios matter, and a row of weight 2 is not two rows.
        groups : array-like of shape (n_samples,), optional
            Labels of the rows that belong together, such as one patient's, as in `GroupKFold`.

        Returns
        -------
        self : StepwiseFDRSelector
            The fitted selector.
        """
        table = read_data(X)
        self._fit(table, self._read(table, y, sample_weight=sample_weight, groups=groups))
        return self

    def _fit(self, table: ImputedData, given: Analysis) -> Analysis:
        analysis = super()._fit(table, given)
        self.estimator_ = clone(given.estimator)
        self._was_fitted_with_groups = given.design is not None
        return analysis

    def _read(
        self, X: Data, y: Vector, *, sample_weight: Vector = None, groups: Vector = None
    ) -> Analysis:
        """Turn the arguments of ``fit`` into an analysis, with a model that suits y by default."""
        self._check_options()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        table, vectors, _ = read_vectors(read_data(X), y=y, groups=groups)
        cov: Cov = "robust"
        if groups is not None:
            _check_groups(groups, vectors["groups"])
            name = unused_name("groups", [*table.names, *table.carried, *table.index.names])
            table = replace(table, carried=table.carried | {name: vectors["groups"]})
            cov = SurveyDesign(cluster=name)
        model = self.estimator
        if model is None:
            model = _default_model(vectors)
            if isinstance(model, LogisticRegression) and is_float_dtype(vectors["y"].dtype):
                y = vectors["y"].categorical()  # its two values need not be whole numbers
        return RobustScore(cov=cov)._read(
            table, y, sample_weight, estimator=without_scalers(model), imputer=self.imputer
        )

    def _settings(self) -> SearchSettings:
        levels = read_levels(self.alpha, alpha_remove=None, control="fdr", direction="forward")
        return SearchSettings(RobustScore(), levels, self.feature_groups)

    def _method(self, seed: int) -> Method:
        return AdaptiveProcedure(seed)

    def _default_imputer(self, workers: Workers) -> MultipleImputer:
        return MultipleImputer(
            _N_IMPUTATIONS,
            max_iter=_N_ROUNDS,
            balance=False,
            n_jobs=workers.n_jobs,
            verbose=workers.verbose,
        )

    def _for_imputer(self, given: Analysis) -> Analysis:
        """Have the default imputer use chained equations with linear models, whatever the link.

        Imputing compatibly with the analysis model would make the estimates less biased, at many
        times the cost. A search only asks whether coefficients are zero.
        """
        if self.imputer is not None or given.m > 1:
            return given
        if given.event is not None:
            vectors = given.vectors | {"y": _martingale_residuals(given.vectors["y"], given.event)}
            del vectors["event"]
            return replace(given, vectors=vectors, estimator=LinearRegression())
        is_for_classes = read_family(given.estimator) is None
        model = LogisticRegression(C=np.inf) if is_for_classes else LinearRegression()
        return replace(given, estimator=model)

    def _check_imputations(self, given: Analysis, analysis: Analysis) -> list[SMIWarning]:
        """A complete table and the default imputer are what this selector is for."""
        is_as_meant = analysis.m == 1 or (given.m == 1 and self.imputer is None)
        return [] if is_as_meant else super()._check_imputations(given, analysis)


def _check_groups(groups: Vector, labels: Variable) -> None:
    if np.ndim(groups) == 0:
        raise ValueError(
            f"groups takes one label for each row, as in GroupKFold; got {groups!r}. Pass the "
            "column itself, and drop it from X. Groups of columns are feature_groups."
        )
    if labels.has_missing:
        raise ValueError("groups has missing values (NaN). Give each such row a label of its own.")
    if len(labels.used_levels) < 2:
        raise ValueError(
            "groups has one label, so no rows are independent of each other. Leave it out."
        )


def _default_model(vectors: dict[str, Variable]) -> Estimator:
    """Return the model that suits y."""
    if "event" in vectors:
        return CoxRegression()
    y = vectors["y"]
    n_values = len(y.used_levels)
    has_labels = y.levels is not None
    has_few_integers = is_integer_dtype(y.dtype) and n_values <= _MOST_INTEGER_CLASSES
    if has_labels or n_values == 2 or has_few_integers:
        return LogisticRegression(C=np.inf)
    return LinearRegression()


def _martingale_residuals(time: Variable, event: Variable) -> Variable:
    """Return the event less the Nelson-Aalen cumulative hazard.

    Under a Cox model with small effects, the mean of a column is linear in that residual.
    """
    require_known(time, event)
    n_rows = len(time.values)
    risk_sets = RiskSets(time.values, event.values, np.zeros(n_rows, dtype=int), efron=False)
    hazard = risk_sets.sum_while_at_risk(1 / risk_sets.at_risk(np.ones(n_rows)))
    return Variable.shared(event.values - risk_sets.unsorted(hazard), 1)

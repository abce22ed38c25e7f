"""Stepwise selection of groups of columns, with a choice of test and of direction."""

from collections.abc import Mapping
from typing import Self

import numpy as np
from sklearn.utils import Tags

from sksmi._analysis.analysis import Analysis
from sksmi._core.methods import Method, make_method
from sksmi._core.procedure import Procedure
from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import read_data
from sksmi._parallel import Workers
from sksmi._regression.groups import Grouping
from sksmi._selection.base import BaseStepwiseSelector, SearchSettings
from sksmi._selection.candidates import without_scalers
from sksmi._selection.levels import read_levels
from sksmi._sklearn import needs_y
from sksmi._typing import ColumnName, Columns, Data, Estimator, Rule, Seed, Vector
from sksmi._warnings import each_warning_once
from sksmi.devices._base import Device
from sksmi.devices._regression import resolve_regression_device


class StepwiseSMISelector(BaseStepwiseSelector):
    """Stepwise selection of groups of columns for a GLM, on incomplete or imputed data.

    Each step is a test by stacked multiple imputation [1]_. The p-values that guide the search are
    not valid inference for the model that it chooses. To select features for a prediction
    pipeline, start with `StepwiseFDRSelector`.

    Parameters
    ----------
    estimator : estimator
        A model without a penalty, as for `StackedMITest`. A pipeline must keep the columns, as a
        scaler does; put other transformers before the selector, in a `StackedTransformer`.
    device : {"lr", "wald", "score"} or regression device, default="lr"
        The test of each group. `devices.RobustScore` keeps its error rate on most real tables,
        and with ``method="adaptive"`` a forward step fits only one model.
    method : {"smi", "adaptive"}, default="smi"
        How the imputations are combined: by the paper's test, or by the faster adaptive test.
    formula : str, optional
        The model's terms, such as "y ~ a * b". Each term is a group, and an interaction requires
        its main effects. ``groups``, ``keep`` and ``requires`` then name terms, and `transform`
        returns the chosen terms' columns.
    control : {None, "fdr"}, default=None
        With "fdr", ``alpha`` is the false discovery rate of a forward search: of G candidates,
        the i-th enters if its p-value is below ``alpha i / (G + 1 - i (1 - alpha))`` [2]_. At
        the end, the weakest of i groups leaves while its p-value is above that threshold.
    groups : mapping or array-like, optional
        A mapping from each group's name to its columns, a list of lists of columns, or one label
        for each column. A column in no group is a group under its own name. Lists are
        numbered from 0, and an array's other columns are then named as "x3".
    keep : list of group names, optional
        Groups that are always in the model.
    requires : mapping, optional
        From a group to the groups that must be in the model whenever it is.
    direction : {"forward", "backward", "both"}, default="forward"
        "both" goes forward, and tries removals after each entry.
    alpha : float, default=0.05
        A group enters if its p-value is below this.
    alpha_remove : float, optional
        A group leaves if its p-value is above this; by default ``alpha``.
    max_groups : int, optional
        The most groups to select, counting those in ``keep``.
    output : {"columns", "mean", "copies"}, default="columns"
        What `transform` makes of missing values in the selected columns. "columns" leaves them.
        "mean" fills them from all the columns of the row, for any estimator to predict from, and
        never reads y. "copies" returns `Imputations`, for `PooledEstimator`; those of
        ``fit_transform`` are the ones that were searched, and the selector keeps the training rows.
    add_indicator : bool, default=False
        Test each incomplete column together with the indicator of its missing values. The output
        ends with ``missingindicator_<name>`` for each such column that is chosen.
    nonlinear : bool, default=False
        Test each number as a curve. Also make the product of each pair of numeric or two-valued
        columns, of at most 100, a group named like "a:b", which needs no main effects. The output
        has the plain columns that any chosen group uses. Use it with ``control="fdr"``.
    rule : {"jackknife", "full", "pair"} or sequence of pairs of stacks, default="jackknife"
        With ``method="smi"``, the stacks from which the odds of missing information are estimated.
    odds : {"moments", "spectral"}, default="moments"
        With ``method="smi"``, the estimator of those odds.
    reference : str, default="smi"
        With ``method="smi"``, the null distribution. `StackedMITest` lists the choices.
    imputer : imputer, optional
        Imputes X if it is one incomplete table. By default, ``MultipleImputer()``.
    n_jobs : int, optional
        Workers for the default imputer's chains, and for the candidates of a step.
    random_state : int, RandomState or Generator, optional
        Seeds the imputer, unless it has a seed of its own, and any simulated null distribution.
    verbose : int, default=0
        Show one progress bar, from imputing to the last step.

    Attributes
    ----------
    support_ : ndarray of bool, shape (n_features,)
        The columns of X that the chosen groups use.
    formula_ : str or None
        The chosen model, if there is a formula.
    selected_groups_ : list
        In order of entry, ``keep`` first.
    ranking_ : ndarray of int, shape (n_features,)
        1 for the first column to enter. Those that were left out follow, by their last p-value.
        Columns that enter together share a rank. A backward search ranks its choice by p-value.
    rivals_ : dict
        Only with ``control="fdr"``. For each selected group, a list of the groups that could take
        its place: they are correlated with it above 0.4, given the other selected groups, and
        beside each of them its p-value is above 0.01.
    history_ : DataFrame
        One row for each test: ``step``, ``group``, ``k``, ``D``, ``pvalue``, ``log_pvalue`` and
        ``action`` ("added", "removed" or "none"). With ``control``, also the step's ``threshold``;
        a round of pruning is there only if a group leaves.
    n_features_in_ : int
        The number of features seen in `fit`. Columns that served as y or in a design are none.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if all are strings.

    See Also
    --------
    StepwiseFDRSelector : The same search, with the settings for a prediction pipeline.
    inference.selection_pvalues : P-values that allow for the search.

    References
    ----------
    .. [1] K. W. Chan, "General and feasible tests with multiply-imputed datasets", Annals of
       Statistics, 2022.
    .. [2] Y. Benjamini and Y. Gavrilov, "A simple forward selection procedure based on false
       discovery rate control", Annals of Applied Statistics, 2009.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StepwiseSMISelector
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4))
    >>> y = X[:, 2] + rng.normal(size=200)
    >>> X[:40, 2] = np.nan
    >>> StepwiseSMISelector(LinearRegression(), alpha=0.001).fit(X, y).selected_groups_
    [2]
    """

    def __init__(
        self,
        estimator: Estimator,
        device: Device | str = "lr",
        *,
        method: str = "smi",
        formula: str | None = None,
        control: str | None = None,
        groups: Grouping = None,
        keep: Columns = None,
        requires: Mapping[ColumnName, Columns] | None = None,
        direction: str = "forward",
        alpha: float = 0.05,
        alpha_remove: float | None = None,
        max_groups: int | None = None,
        output: str = "columns",
        add_indicator: bool = False,
        nonlinear: bool = False,
        rule: Rule = "jackknife",
        odds: str = "moments",
        reference: str = "smi",
        imputer: Estimator = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.estimator = estimator
        self.device = device
        self.method = method
        self.formula = formula
        self.control = control
        self.groups = groups
        self.keep = keep
        self.requires = requires
        self.direction = direction
        self.alpha = alpha
        self.alpha_remove = alpha_remove
        self.max_groups = max_groups
        self.output = output
        self.add_indicator = add_indicator
        self.nonlinear = nonlinear
        self.rule = rule
        self.odds = odds
        self.reference = reference
        self.imputer = imputer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @each_warning_once()
    def fit(
        self, X: Data, y: Vector = None, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Impute X if it is one incomplete table, and search for the groups to select.

        Parameters
        ----------
        X : Imputations, list of tables, array of shape (m, n_samples, n_features), or one table
            Imputations of the same rows, or a table with or without missing values.
        y : vector, list of m vectors, or column name, optional
            The outcome, unless the formula has it. A column that is named is no longer a feature.
            A survival outcome is a pair of names ``(time, event)``, or a structured array.
        sample_weight : vector, list of m vectors, or column name, optional
            Sampling weights for `devices.RobustScore` and for a robust `devices.Wald`, and
            otherwise frequencies.
        offset : vector, list of m vectors, or column name, optional
            Added to the linear predictor.

        Returns
        -------
        self : StepwiseSMISelector
            The fitted selector.
        """
        table = read_data(X)
        self._fit(table, self._read(table, y, sample_weight=sample_weight, offset=offset))
        return self

    def _read(
        self, X: Data, y: Vector, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Analysis:
        """Check the parameters, and turn the arguments of ``fit`` into an analysis."""
        self._check_options()
        if self.nonlinear and self.formula is not None:
            raise ValueError(
                "nonlinear=True makes its own curves and products, so it takes no formula. Leave "
                "one out. A formula can have them as terms, such as 'y ~ ns(a, df=3) + b * c'."
            )
        return self._settings().device._read(
            X,
            y,
            sample_weight,
            offset,
            estimator=without_scalers(self.estimator),
            formula=self.formula,
            imputer=self.imputer,
        )

    def _settings(self) -> SearchSettings:
        device = resolve_regression_device(self.device, "StepwiseSMISelector")
        if device.terms is not None or device.contrast is not None or np.any(device.value):
            raise ValueError(
                "The selector chooses the terms and tests them against zero, so its device must "
                "not set terms, value or contrast. Use groups= to say what belongs together."
            )
        levels = read_levels(self.alpha, self.alpha_remove, self.control, self.direction)
        return SearchSettings(device, levels, self.groups, self.requires)

    def _method(self, seed: int) -> Method:
        return make_method(self.method, Procedure(self.rule, self.odds, self.reference, seed=seed))

    def _default_imputer(self, workers: Workers) -> MultipleImputer:
        return MultipleImputer(n_jobs=workers.n_jobs, verbose=workers.verbose)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = needs_y(self.formula)
        return tags

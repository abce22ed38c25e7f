"""Stepwise selection of groups of columns by SMI p-values."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._core.methods import make_method
from sksmi._core.procedure import Procedure
from sksmi._data.copies import Copies
from sksmi._data.imputations import Imputations, wrap
from sksmi._data.sample import read_sample
from sksmi._data.tables import is_polars
from sksmi._impute.inside_fit import InsideFit, complete_data_warnings, needs_imputing
from sksmi._options import check_integer, check_option, check_probability, one_seed
from sksmi._parallel import Workers
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Constraints, Grouping, read_constraints, read_groups
from sksmi._regression.term_tester import TermTest, TermTester
from sksmi._selection.search import Search
from sksmi._sklearn import (
    CopiesBypassMixin,
    copy_target_range,
    read_features,
    record_features,
)
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Rule, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._base import Device
from sksmi.devices._regression import resolve_regression_device
from sksmi.exceptions import EmptySelectionWarning


class _TableSelector(SelectorMixin, BaseEstimator):
    """Selects from one table, keeping its dtypes and missing values."""

    support_: Array
    _fit_columns: list[ColumnName] | None

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def _selected(self, X: Data) -> tuple[Copies, list[ColumnName]]:
        data = read_features(self, X)
        return data, data.resolve(self.support_, "support_")

    def transform(self, X: Data) -> Data:
        _, names = self._selected(X)
        if not hasattr(X, "columns"):
            return np.asanyarray(X)[:, names]
        selected = X.select(names) if is_polars(X) else X[names].copy()
        if self._fit_columns is None and all(isinstance(name, str) for name in names):
            # Fit saw no names, so these cannot be checked and differ from those promised.
            selected.columns = list(self.get_feature_names_out())
        return selected


class StepwiseSMISelector(CopiesBypassMixin, _TableSelector):
    """Stepwise selection of groups of columns for a GLM, on incomplete or imputed data.

    The p-values that guide the search are not valid inference for the model that it chooses.

    Parameters
    ----------
    estimator : estimator
        A GLM without a penalty, as for `StackedMITest`. A pipeline must keep the columns, as a
        scaler does; put other transformers before the selector, in a `StackedTransformer`.
    device : {"lr", "wald", "score"} or such a device, default="lr"
        For example ``Wald(cov="robust")``. With "score", a forward step fits only one model.
    groups : mapping or array-like, optional
        From each group's name to its columns, or one label for each column. A column in no
        group is its own group, under its own name.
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
    method, rule, odds, reference, imputer, random_state
        As for `StackedMITest`.
    n_jobs : int, optional
        Workers for the default imputer's chains, and for the candidates of a step.
    verbose : int, default=0
        Show progress bars.

    Attributes
    ----------
    support_ : ndarray of bool, shape (n_features,)
    selected_groups_ : list
        In order of entry, ``keep`` first.
    history_ : DataFrame
        One row for each test: ``step``, ``group``, ``k``, ``D``, ``pvalue``, ``log_pvalue`` and
        ``action`` ("added", "removed" or "none").
    n_features_in_, feature_names_in_
        As in scikit-learn.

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
        groups: Grouping = None,
        keep: Columns = None,
        requires: Mapping[ColumnName, Any] | None = None,
        direction: str = "forward",
        alpha: float = 0.05,
        alpha_remove: float | None = None,
        max_groups: int | None = None,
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
        self.groups = groups
        self.keep = keep
        self.requires = requires
        self.direction = direction
        self.alpha = alpha
        self.alpha_remove = alpha_remove
        self.max_groups = max_groups
        self.rule = rule
        self.odds = odds
        self.reference = reference
        self.imputer = imputer
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    @each_warning_once()
    def fit(
        self, X: Data, y: Vector, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Search for the groups to select. The arguments are those of `StackedMITest.fit`."""
        device = resolve_regression_device(self.device, "StepwiseSMISelector")
        if device.terms is not None or device.contrast is not None or np.any(device.value):
            raise ValueError(
                "The selector chooses the terms and tests them against zero, so its device must "
                "not set terms, value or contrast. Use groups= to say what belongs together."
            )
        device._check(self.estimator)
        check_option("direction", self.direction, ("forward", "backward", "both"))
        alpha_remove = self.alpha if self.alpha_remove is None else self.alpha_remove
        check_probability("alpha", self.alpha, allow_one=True)
        check_probability("alpha_remove", alpha_remove, allow_one=True)
        paper = Procedure(self.rule, self.odds, self.reference, seed=one_seed(self.random_state))
        procedure = make_method(self.method, paper)
        sample = read_sample(X, y=y, sample_weight=sample_weight, offset=offset)
        constraints = read_constraints(read_groups(self.groups, sample.X), self.keep, self.requires)
        limit = self._limit(constraints)

        workers = Workers(self.n_jobs, self.verbose)
        if needs_imputing(sample, sample.X.names):
            inside = InsideFit(
                self.imputer, self.estimator, procedure.seed, workers, device._weights_are_counts
            )
            procedure.plan(inside.n_imputations)
            sample, _ = inside.impute(
                sample, lambda filled: _terms_of(RegressionData(self.estimator, filled))
            )
        plan, data = procedure.plan(sample.m), RegressionData(self.estimator, sample)
        terms = _terms_of(data)
        groups = {
            group: [terms[c] for c in columns] for group, columns in constraints.groups.items()
        }
        # The odds of a strong predictor are always biased, but cannot change the decision.
        decisive = min(self.alpha, alpha_remove) / 1000
        tester = TermTester(
            TermTest(device._test(), procedure, plan), data, groups, workers, decisive
        )
        search = Search(tester, constraints, self.alpha, alpha_remove, limit)
        search.run(self.direction)

        found = complete_data_warnings(sample) + device._test().warnings(sample) + tester.warnings
        if not search.chosen:
            message = (
                f"No group was selected at alpha={self.alpha}, so transform returns no columns."
            )
            found.append(EmptySelectionWarning(message))
        emit(found)
        record_features(self, sample)
        selected = set(constraints.columns(search.chosen))
        self.support_ = np.array([name in selected for name in sample.X.variables], dtype=bool)
        self.selected_groups_, self.history_ = search.chosen, search.history
        return self

    def _limit(self, constraints: Constraints) -> int:
        if self.max_groups is None:
            return len(constraints.groups)
        check_integer("max_groups", self.max_groups, 0)
        if self.max_groups < len(constraints.keep):
            raise ValueError(
                f"max_groups={self.max_groups} is less than the {len(constraints.keep)} groups in "
                "keep, which count towards it. Raise max_groups."
            )
        return self.max_groups

    def _transform_copies(self, X: Data) -> Imputations:
        data, names = self._selected(X)
        return wrap(data.select(names))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        copy_target_range(self.estimator, tags)
        return tags


def _terms_of(data: RegressionData) -> dict[ColumnName, ColumnName]:
    """Map each input column to its term, which a pipeline may have renamed."""
    if (found := data.term_of_input) is None:
        raise ValueError(
            "The estimator's pipeline changes the columns, so its terms cannot be selected from "
            "X. Put the transformers before the selector: make_pipeline(MultipleImputer(), "
            "StackedTransformer(transformer), StepwiseSMISelector(model))."
        )
    return found

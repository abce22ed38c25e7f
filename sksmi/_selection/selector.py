"""Stepwise selection of groups of columns by SMI p-values."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.chosen import ChosenFormula, fingerprint
from sksmi._analysis.outcome import carrying_outcome
from sksmi._core.methods import Method, make_method
from sksmi._core.procedure import Procedure
from sksmi._data.copies import Copies
from sksmi._data.origin import chosen_on
from sksmi._formula.coder import Coder
from sksmi._impute.demands import is_too_wide
from sksmi._impute.doubts import doubts_about_copies
from sksmi._impute.imputer import MultipleImputer
from sksmi._impute.inside_fit import complete
from sksmi._options import check_integer, one_seed
from sksmi._parallel import Workers
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Constraints, Grouping, read_constraints, read_groups
from sksmi._regression.term_tester import TermTest, TermTester
from sksmi._selection.levels import Levels, read_levels
from sksmi._selection.search import Search
from sksmi._selection.transform import TableSelector
from sksmi._sklearn import (
    CopiesBypassMixin,
    copy_target_range,
    needs_y,
    record_features,
)
from sksmi._typing import ColumnName, Columns, Data, Estimator, Rule, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._base import Device
from sksmi.devices._regression import RegressionDevice, resolve_regression_device
from sksmi.exceptions import EmptySelectionWarning


class StepwiseSMISelector(CopiesBypassMixin, TableSelector):
    """Stepwise selection of groups of columns for a GLM, on incomplete or imputed data.

    The p-values that guide the search are not valid inference for the model that it chooses.

    Parameters
    ----------
    estimator : estimator
        A model without a penalty, as for `StackedMITest`. A pipeline must keep the columns, as a
        scaler does; put other transformers before the selector, in a `StackedTransformer`.
    device : {"lr", "wald", "score"} or such a device, default="lr"
        For example ``Wald(cov="robust")``. With "score", a forward step fits only one model,
        which with ``method="adaptive"`` is the choice for many candidates.
    formula : str, optional
        As for `StackedMITest`. Each term is a group, and an interaction requires its main
        effects. ``groups``, ``keep`` and ``requires`` then name terms, and `transform` returns the
        chosen terms' columns.
    control : {None, "fdr"}, default=None
        With "fdr", ``alpha`` is the false discovery rate of a forward search: of G candidates,
        the i-th enters if its p-value is below ``alpha i / (G + 1 - i (1 - alpha))``. At the
        end, the weakest of i groups leaves while its p-value is above that threshold.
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
        The columns of X that the chosen groups use.
    formula_ : str or None
        The chosen model, if there is a formula.
    selected_groups_ : list
        In order of entry, ``keep`` first.
    history_ : DataFrame
        One row for each test: ``step``, ``group``, ``k``, ``D``, ``pvalue``, ``log_pvalue`` and
        ``action`` ("added", "removed" or "none"). With ``control``, also the step's ``threshold``;
        a round of pruning is there only if a group leaves.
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
        formula: str | None = None,
        control: str | None = None,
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
        self.formula = formula
        self.control = control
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
        self, X: Data, y: Vector = None, *, sample_weight: Vector = None, offset: Vector = None
    ) -> Self:
        """Search for the groups to select. The arguments are those of `StackedMITest.fit`."""
        return self._fit(self._read(X, y, sample_weight, offset))

    def _device(self) -> RegressionDevice:
        device = resolve_regression_device(self.device, "StepwiseSMISelector")
        if device.terms is not None or device.contrast is not None or np.any(device.value):
            raise ValueError(
                "The selector chooses the terms and tests them against zero, so its device must "
                "not set terms, value or contrast. Use groups= to say what belongs together."
            )
        return device

    def _read(self, X: Data, *vectors: Vector) -> Analysis:
        if isinstance(self.imputer, MultipleImputer) and self.imputer.add_indicator:
            raise ValueError(
                "The selector chooses among the columns of X, so its imputer cannot add "
                "indicators. Put that before it: make_pipeline(imputer, selector)."
            )
        return self._device()._read(
            X, *vectors, estimator=self.estimator, formula=self.formula, imputer=self.imputer
        )

    def _constraints(self, analysis: Analysis) -> Constraints:
        groups = read_groups(self.groups, analysis.formula or analysis.X)
        return read_constraints(groups, self.keep, self.requires, analysis.formula)

    def _levels(self) -> Levels:
        return read_levels(self.alpha, self.alpha_remove, self.control, self.direction)

    def _method(self, seed: int) -> Method:
        return make_method(self.method, Procedure(self.rule, self.odds, self.reference, seed=seed))

    def _data(self, analysis: Analysis) -> RegressionData:
        return RegressionData(analysis, wide=self.direction != "backward", submodels=True)

    def _fit(self, given: Analysis) -> Self:
        seed, workers = one_seed(self.random_state), Workers(self.n_jobs, self.verbose)
        constraints = self._constraints(given)
        analysis = self._complete(given, constraints, seed, workers)
        search, data = self._search(analysis, constraints, seed, workers)
        self._record(given, data.terms.of_formula, constraints.columns(search.chosen))
        self.selected_groups_, self.history_ = search.chosen, search.history
        return self

    def _complete(
        self, given: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> Analysis:
        """Refuse bad settings, and then impute a table that has holes."""
        self._levels()
        self._limit(constraints)
        method = self._method(seed)

        def rehearse(filled: Analysis, m: int) -> None:
            method.plan(m)
            _terms_of(self._data(filled))

        return complete(given, self.imputer, seed, workers, rehearse).analysis

    def _tester(
        self, analysis: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> tuple[TermTester, RegressionData]:
        method = self._method(seed)
        plan, data = method.plan(analysis.m), self._data(analysis)
        terms, test = _terms_of(data), TermTest(self._device()._test(data), method, plan)
        groups = {group: [terms[c] for c in own] for group, own in constraints.groups.items()}
        return TermTester(test, data, groups, workers, self._levels().decisive(len(groups))), data

    def _search(
        self, analysis: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> tuple[Search, RegressionData]:
        """Search complete copies. The selector is left unchanged."""
        tester, data = self._tester(analysis, constraints, seed, workers)
        search = Search(tester, constraints, self._levels(), self._limit(constraints))
        search.run(self.direction)

        is_wide = analysis.m > 1 and is_too_wide(len(data.design.labels), len(analysis.X))
        found = [] if is_wide else doubts_about_copies(analysis)  # no imputer could have that model
        found += tester.classical.warnings(analysis) + tester.warnings
        if not search.chosen:
            message = (
                f"No group was selected at alpha={self.alpha}, so transform returns no columns."
            )
            found.append(EmptySelectionWarning(message))
        emit(found)
        return search, data

    def _record(self, given: Analysis, coder: Coder | None, chosen: list[ColumnName]) -> None:
        record_features(self, given.X, given.role_columns)
        self._terms, self._outcome_columns = coder and coder.only(chosen), given.outcome_columns
        self._rows, self.formula_ = fingerprint(given), None
        if self._terms is not None:
            self.formula_ = ChosenFormula(self._terms.formula.text())
            self.formula_.rows = self._rows
        used = set(self._terms.formula.columns if self._terms else chosen)
        self.support_ = np.array([name in used for name in given.X.variables], dtype=bool)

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

    def _transform_copies(self, X: Copies) -> Copies:
        def step(copies: Copies) -> Copies:
            selected = self._selected(copies)
            if self._terms is not None:
                selected = carrying_outcome(selected, copies, self._terms.formula)
            origin = chosen_on(selected.origin, len(selected), self._rows)
            return selected.replace(origin=origin.knowing(self._outcome_columns))

        return X.then(step, renames=self._terms is not None or not X.is_named)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = needs_y(self.formula)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        copy_target_range(self.estimator, tags)
        return tags


def _terms_of(data: RegressionData) -> dict[ColumnName, ColumnName]:
    """Map each input column to its term, which a pipeline may have renamed."""
    if (found := data.terms.of_inputs) is None:
        raise ValueError(
            "The estimator's pipeline changes the columns, so its terms cannot be selected from "
            "X. Put the transformers before the selector: make_pipeline(MultipleImputer(), "
            "StackedTransformer(transformer), StepwiseSMISelector(model))."
        )
    return found

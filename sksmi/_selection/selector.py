"""Stepwise selection of groups of columns by SMI p-values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.chosen import ChosenFormula, fingerprint
from sksmi._checks.inference import check_inference
from sksmi._core.methods import Method, make_method
from sksmi._core.procedure import Procedure
from sksmi._data.copies import Copies
from sksmi._data.holes import require_free_names
from sksmi._formula.coder import Coder
from sksmi._formula.formula import Formula
from sksmi._impute.demands import is_too_wide
from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import holds_copies, read_data, wrap
from sksmi._options import check_integer, check_option, one_seed
from sksmi._parallel import Workers
from sksmi._prepare.imputers import for_new_rows
from sksmi._prepare.prepare import Prepared, prepare
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Constraints, Grouping, read_constraints, read_groups
from sksmi._regression.term_tester import TermTest, TermTester
from sksmi._selection.candidates import (
    Candidates,
    check_products,
    label,
    list_products,
    marked_features,
    with_terms,
    without_scalers,
)
from sksmi._selection.levels import Levels, read_levels
from sksmi._selection.own_copies import with_all_rows
from sksmi._selection.ranking import rank_columns
from sksmi._selection.rivals import find_rivals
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
    output : {"columns", "mean", "copies"}, default="columns"
        What `transform` makes of the holes in the chosen columns. "columns" leaves them. "mean"
        returns one complete table, with each number's mean draw and each category's commonest,
        for any estimator to predict from; it never reads y. "copies" returns `Imputations`, for
        `PooledEstimator`; those of ``fit_transform`` are the ones that were searched. New rows are
        filled from all the columns that ``fit`` saw, and for that the selector keeps its rows.
    add_indicator : bool, default=False
        Test each incomplete column together with the indicator of its holes. The output ends with
        ``missingindicator_<name>`` for each such column that is chosen.
    nonlinear : bool, default=False
        Test each number as a curve. Also make the product of each pair of numeric or two-valued
        columns, of at most 100, a group named like "a:b", which needs no main effects. The output
        has the plain columns that any chosen group uses. Use it with ``control="fdr"``.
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
        """Search for the groups to select. The arguments are those of `StackedMITest.fit`."""
        self._fit(self._read(X, y, sample_weight, offset))
        return self

    def _fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        is_known = params.keys() <= {"sample_weight", "offset"}  # fit refuses any others
        if self.output != "copies" or holds_copies(X) or not is_known:
            return super()._fit_transform(X, y, **params)
        with each_warning_once():
            table = read_data(X)
            given = self._read(table, y, params.get("sample_weight"), params.get("offset"))
            copies = with_all_rows(table, y, given, self._fit(given), self._filled)
        return wrap(self._chosen_copies(copies))

    def _device(self) -> RegressionDevice:
        device = resolve_regression_device(self.device, "StepwiseSMISelector")
        if device.terms is not None or device.contrast is not None or np.any(device.value):
            raise ValueError(
                "The selector chooses the terms and tests them against zero, so its device must "
                "not set terms, value or contrast. Use groups= to say what belongs together."
            )
        return device

    def _read(self, X: Data, *vectors: Vector) -> Analysis:
        self._check_options()
        model = without_scalers(self.estimator)
        given = self._device()._read(
            X, *vectors, estimator=model, formula=self.formula, imputer=self.imputer
        )
        if self.add_indicator:
            require_free_names(given.X, marked_features(given))
        return given

    def _check_options(self) -> None:
        check_option("output", self.output, ("columns", "copies", "mean"))
        for name in ("add_indicator", "nonlinear"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False; got {value!r}.")
        if self.nonlinear and self.formula is not None:
            raise ValueError(
                "nonlinear=True makes its own curves and products, so it takes no formula. Leave "
                "one out. A formula can have them as terms, such as 'y ~ cr(a, df=3) + b * c'."
            )
        if isinstance(self.imputer, MultipleImputer) and self.imputer.add_indicator:
            raise ValueError(
                "The selector chooses among the columns of X, so its imputer cannot add "
                "indicators. Give add_indicator=True to the selector, to test each with its "
                "column; or put the imputer before it: make_pipeline(imputer, selector)."
            )

    def _constraints(self, analysis: Analysis) -> Constraints:
        groups = read_groups(self.groups, analysis.formula or analysis.X)
        products = list_products(analysis.X, groups) if self.nonlinear else {}
        return read_constraints(
            groups, self.keep, self.requires, analysis.formula, products, analysis.X.aliases
        )

    def _levels(self) -> Levels:
        return read_levels(self.alpha, self.alpha_remove, self.control, self.direction)

    def _method(self, seed: int) -> Method:
        return make_method(self.method, Procedure(self.rule, self.odds, self.reference, seed=seed))

    def _candidates(self, analysis: Analysis, constraints: Constraints) -> Candidates:
        return Candidates(
            analysis,
            constraints,
            nonlinear=self.nonlinear,
            add_indicator=self.add_indicator,
            wide=self.direction != "backward",
        )

    def _fit(self, given: Analysis) -> Analysis:
        """Return the analysis on the completed copies, which the selector does not keep."""
        seed, workers = one_seed(self.random_state), Workers(self.n_jobs, self.verbose)
        constraints = self._constraints(given)
        prepared = self._prepare(given, constraints, seed, workers)
        analysis = prepared.analysis
        imputer = prepared.imputer
        search, data = self._search(analysis, constraints, seed, workers)
        self._record(given, analysis, data.terms.of_formula, constraints, search)
        self.__dict__.pop("rivals_", None)
        if self.control is not None:
            rivals = find_rivals(search.tester, search.chosen, constraints.requires)
            self.rivals_ = {group: list(own) for group, own in rivals.items()}
        if self.output != "columns" and imputer is None:
            first = analysis.imputation(0)
            own = {n: v for n, v in first.X.variables.items() if n in given.X.variables}
            first = replace(first, X=first.X.replace(variables=own))  # without derived columns
            imputer = for_new_rows(first, self.imputer, seed, workers)
        self._imputer = None if self.output == "columns" else imputer
        return analysis

    def _complete(
        self, given: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> Analysis:
        return self._prepare(given, constraints, seed, workers).analysis

    def _prepare(
        self, given: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> Prepared:
        """Refuse bad settings, and then impute a table that has missing values."""
        self._levels()
        self._limit(constraints)
        method = self._method(seed)
        check_products(given, constraints.products, given.m)

        def validate(filled: Analysis, m: int) -> None:
            method.plan(m)
            check_products(given, constraints.products, m)
            self._candidates(filled, constraints)

        imputer = self._unfitted_imputer(workers)
        return prepare(given, imputer, seed, workers, validate_before_imputing=validate)

    def _unfitted_imputer(self, workers: Workers) -> Estimator:
        """The imputer's model has no indicators, so holes that predict y would fail its check."""
        imputer = self.imputer
        if self.add_indicator and imputer is None:
            imputer = MultipleImputer(n_jobs=workers.n_jobs, verbose=workers.verbose)
        if (
            self.add_indicator
            and isinstance(imputer, MultipleImputer)
            and imputer.balance == "auto"
        ):
            return clone(imputer).set_params(balance=False)
        return imputer

    def _tester(
        self, analysis: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> tuple[TermTester, RegressionData]:
        method = self._method(seed)
        plan, candidates = method.plan(analysis.m), self._candidates(analysis, constraints)
        data, terms = candidates.data, candidates.terms
        test = TermTest(self._device()._test(data), method, plan)
        return TermTester(test, data, terms, workers, self._levels().decisive(len(terms))), data

    def _search(
        self, analysis: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> tuple[Search, RegressionData]:
        """Search complete copies. The selector is left unchanged."""
        tester, data = self._tester(analysis, constraints, seed, workers)
        search = Search(tester, constraints, self._levels(), self._limit(constraints))
        search.run(self.direction)

        is_wide = analysis.m > 1 and is_too_wide(len(data.design.labels), len(analysis.X))
        found = [] if is_wide else check_inference(analysis)  # no imputer could have that model
        found += tester.classical.warnings(analysis) + tester.warnings
        found += self._levels().doubts_about_products(len(constraints.products))
        if not search.chosen:
            message = (
                f"No group was selected at alpha={self.alpha}, so transform returns no columns."
            )
            found.append(EmptySelectionWarning(message))
        emit(found)
        return search, data

    def _record(
        self,
        given: Analysis,
        analysis: Analysis,
        coder: Coder | None,
        constraints: Constraints,
        search: Search,
    ) -> None:
        """``analysis`` is the ``given`` one as it was searched: complete, without empty columns."""
        record_features(self, given.X, given.role_columns)
        self.selected_groups_, self.history_ = search.chosen, search.history
        names, chosen = given.X.names, constraints.columns(search.chosen)
        self._terms, self._outcome_columns = coder and coder.only(chosen), given.outcome_columns
        self._empty = [name for name in names if name not in analysis.X.variables]
        used = set(self._terms.formula.columns if self._terms else chosen) - set(self._empty)
        self.support_ = np.array([name in used for name in names], dtype=bool)
        marked = used.intersection(marked_features(given) if self.add_indicator else ())
        self._marks = {n: label(given.X, n, mark=True) for n in names if n in marked}
        self._rows, self.formula_ = fingerprint(given), None
        if self._terms is not None:
            formula = with_terms(self._terms.formula, self._marks.values())
            self.formula_ = ChosenFormula(formula.text())
            self.formula_.rows = self._rows
        entered = constraints.keep if self.direction == "backward" else search.chosen
        columns = {
            group: [c for c in _sources(own, given.formula) if c not in self._empty]
            for group, own in constraints.groups.items()
        }
        self.ranking_ = rank_columns(names, columns, entered, search.chosen, self.history_)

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

    def _returns_copies(self, X: Data) -> bool:
        return self.output == "copies" or (self.output == "columns" and holds_copies(X))

    def _transform_copies(self, X: Copies) -> Copies:
        check_is_fitted(self)
        return self._chosen_copies(self._filled(X) if X.m == 1 else X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = needs_y(self.formula)
        tags.transformer_tags.preserves_dtype = (
            [] if self.output == "copies" else ["float64", "float32"]
        )
        copy_target_range(self.estimator, tags)
        return tags


def _sources(terms: list[ColumnName], formula: Formula | None) -> list[ColumnName]:
    """Return the columns of X behind a group's terms."""
    return [name for term in terms for name in formula.terms[term].columns] if formula else terms

"""The fit that both stepwise selectors share: impute, search, and record the result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import clone
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import OUTCOME_VECTORS, Analysis
from sksmi._analysis.chosen import ChosenFormula, fingerprint
from sksmi._checks.devices import check_device
from sksmi._checks.imputations import check_imputations, check_inference
from sksmi._core.methods import Method
from sksmi._data.imputed_data import ImputedData
from sksmi._data.missing_indicators import columns_with_indicators, require_free_names
from sksmi._impute.demands import is_too_wide
from sksmi._imputers.multiple import MultipleImputer
from sksmi._layouts.imputations import as_imputations, holds_imputations, read_data
from sksmi._options import check_flag, check_integer, check_option, one_seed
from sksmi._parallel import Workers, one_progress_bar
from sksmi._prepare.imputers import FittedImputer, for_new_rows
from sksmi._prepare.prepare import Prepared, prepare
from sksmi._regression.data import RegressionData
from sksmi._regression.groups import Constraints, Grouping, read_constraints, read_groups
from sksmi._regression.robust_tester import make_tester
from sksmi._regression.term_tester import TermTest, TermTester
from sksmi._selection.all_rows import with_all_rows
from sksmi._selection.candidates import (
    Candidates,
    check_products,
    indicator_label,
    list_products,
    term_sources,
    with_terms,
)
from sksmi._selection.levels import SignificanceLevels
from sksmi._selection.rivals import find_rivals
from sksmi._selection.search import Search, rank_columns
from sksmi._selection.transform import TableSelector
from sksmi._sklearn import ImputationsBypassMixin, copy_target_range, record_features
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._regression import RegressionDevice
from sksmi.exceptions import EmptySelectionWarning, SMIWarning

_FEW_DEGREES_OF_FREEDOM = 5
"""With fewer, a p-value of 0.005 takes a t statistic above 5."""


@dataclass(frozen=True)
class SearchSettings:
    """What a selector's parameters say about the search."""

    device: RegressionDevice
    levels: SignificanceLevels
    groups: Grouping
    requires: Mapping[ColumnName, Columns] | None = None


class BaseStepwiseSelector(ImputationsBypassMixin, TableSelector):
    """A subclass reads the data, and says how to impute and to search.

    `inference` reruns a selector through `_read`, `_constraints`, `_prepare`, `_search` and
    `_tester`, none of which changes it.
    """

    estimator: Estimator
    alpha: float
    keep: Columns
    max_groups: int | None
    add_indicator: bool
    nonlinear: bool
    imputer: Estimator
    n_jobs: int | None
    random_state: Seed
    verbose: int

    def _read(self, *data: Data, **vectors: Vector) -> Analysis:
        """Describe the analysis, given the arguments of ``fit``."""
        raise NotImplementedError

    def _settings(self) -> SearchSettings:
        raise NotImplementedError

    def _method(self, seed: int) -> Method:
        raise NotImplementedError

    def _default_imputer(self, workers: Workers) -> MultipleImputer:
        raise NotImplementedError

    def _for_imputer(self, given: Analysis) -> Analysis:
        """Return the analysis that the imputer is given, which may have a plainer model."""
        return given

    def _check_imputations(self, given: Analysis, analysis: Analysis) -> list[SMIWarning]:
        """Return the warnings about the data sets that were made of ``given`` and searched."""
        return check_inference(analysis)

    def get_support(self, indices: bool = False) -> Array:
        """Return a mask of the selected features, or their positions.

        Parameters
        ----------
        indices : bool, default=False
            Return positions instead of a mask.

        Returns
        -------
        ndarray
            Both refer to the features, which do not include a column of X that served as y, as a
            weight or in a design. If such a column shifts the positions, they draw a warning.
        """
        support = super().get_support(indices)
        if indices and not np.array_equal(support, self._positions_in_table[support]):
            message = (
                "These are positions among the features, and not among the columns of X, since "
                "some of those served as y, as weights or in a design. Use get_feature_names_out()."
            )
            emit([SMIWarning(message)])
        return support

    def _fit_transform(self, X: Data, y: Vector = None, **params: Vector) -> Data:
        if self.output != "copies" or holds_imputations(X):
            return super()._fit_transform(X, y, **params)
        with each_warning_once():
            table = read_data(X)
            given = self._read(table, y, **params)
            imputations = with_all_rows(table, y, given, self._fit(table, given), self._filled)
        return as_imputations(self._selected_imputations(imputations))

    def _check_options(self) -> None:
        check_option("output", self.output, ("columns", "copies", "mean"))
        check_flag("add_indicator", self.add_indicator)
        check_flag("nonlinear", self.nonlinear)
        if isinstance(self.imputer, MultipleImputer) and self.imputer.add_indicator:
            raise ValueError(
                "The selector chooses among the columns of X, so its imputer cannot add "
                "indicators. Give add_indicator=True to the selector, to test each with its "
                "column; or put the imputer before it: make_pipeline(imputer, selector)."
            )

    def _marked_features(self, analysis: Analysis) -> list[ColumnName]:
        """Return the columns of the model that get an indicator."""
        if not self.add_indicator:
            return []
        auxiliaries = set(analysis.X.names) - set(analysis.model_columns)
        return columns_with_indicators(analysis.X, auxiliaries)

    def _constraints(self, given: Analysis) -> Constraints:
        """Return the groups of an analysis, and the rules for their entry."""
        settings = self._settings()
        require_free_names(given.X, self._marked_features(given))
        groups = read_groups(settings.groups, given.formula or given.X)
        products = list_products(given.X, groups) if self.nonlinear else {}
        return read_constraints(
            groups, self.keep, settings.requires, given.formula, products, given.X.aliases
        )

    def _fit(self, table: ImputedData, given: Analysis) -> Analysis:
        """Fit the selector to the analysis that was read from a table.

        Returns the analysis on the imputations, which the selector does not keep.
        """
        seed = one_seed(self.random_state)
        workers = Workers(self.n_jobs, self.verbose)
        constraints = self._constraints(given)
        with one_progress_bar(self.verbose):
            prepared = self._prepare(given, constraints, seed, workers)
            search = self._search(given, prepared.analysis, constraints, seed, workers)
            self._record(given, prepared.empty_columns, constraints, search)
            del search  # its design matrices are half of a large fit's memory
            self._positions_in_table = np.flatnonzero(
                [name in given.X.variables for name in table.names]
            )
            self._imputer = None
            if self.output != "columns":
                self._imputer = prepared.imputer or self._fit_imputer(prepared, seed, workers)
        if self.output == "mean" and isinstance(self._imputer, MultipleImputer):
            self._imputer._make_compact()
        return prepared.analysis

    def _fit_imputer(self, prepared: Prepared, seed: int, workers: Workers) -> FittedImputer | None:
        """Fit an imputer for new rows, although the training rows needed none."""
        first = prepared.analysis.imputation(0)
        underived = {
            name: variable
            for name, variable in first.X.variables.items()
            if name in prepared.given.X.variables
        }
        first = replace(first, X=first.X.replace(variables=underived))
        return for_new_rows(first, self._unfitted_imputer(workers), seed, workers)

    def _prepare(
        self, given: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> Prepared:
        """Refuse bad settings, and then impute a table that has missing values."""
        self._limit(constraints)
        method = self._method(seed)
        check_products(given, constraints.products, given.m)

        def validate(filled: Analysis, m: int) -> None:
            method.plan(m)
            check_products(given, constraints.products, m)
            self._candidates(_with_model_of(given, filled), constraints)

        prepared = prepare(
            self._for_imputer(given),
            self._unfitted_imputer(workers),
            seed,
            workers,
            validate_before_imputing=validate,
        )
        return replace(prepared, analysis=_with_model_of(given, prepared.analysis))

    def _unfitted_imputer(self, workers: Workers) -> Estimator:
        imputer = self._default_imputer(workers) if self.imputer is None else self.imputer
        is_checked = isinstance(imputer, MultipleImputer) and imputer.balance == "auto"
        if self.add_indicator and is_checked:
            # The imputer's model has no indicators, so it would fail its check of balance
            # wherever missingness predicts y.
            return clone(imputer).set_params(balance=False)
        return imputer

    def _candidates(self, analysis: Analysis, constraints: Constraints) -> Candidates:
        return Candidates(
            analysis,
            constraints,
            nonlinear=self.nonlinear,
            marked=self._marked_features(analysis),
            wide=self._settings().levels.direction != "backward",
        )

    def _tester(
        self, analysis: Analysis, constraints: Constraints, seed: int, workers: Workers
    ) -> TermTester:
        settings = self._settings()
        method = self._method(seed)
        plan = method.plan(analysis.m)
        candidates = self._candidates(analysis, constraints)
        test = TermTest(settings.device._test(candidates.data), method, plan)
        quiet_below = settings.levels.decisive(len(candidates.terms))
        return make_tester(test, candidates.data, candidates.terms, workers, quiet_below)

    def _search(
        self,
        given: Analysis,
        analysis: Analysis,
        constraints: Constraints,
        seed: int,
        workers: Workers,
    ) -> Search:
        """Search the complete data sets of an ``analysis``, which were made of ``given``."""
        levels = self._settings().levels
        tester = self._tester(analysis, constraints, seed, workers)
        search = Search(tester, constraints, levels, self._limit(constraints))
        search.run()

        if _is_too_wide(tester.data):
            warnings = check_imputations(analysis)
        else:
            warnings = self._check_imputations(given, analysis)
        warnings += tester.test.classical.warnings(analysis) + tester.warnings
        tested = [tester.groups[group] for group in search.chosen if group not in constraints.keep]
        warnings += check_device(
            tester.test.classical, tester.data, tester.fit(search.chosen), tested
        )
        warnings += levels.check_products(len(constraints.products))
        if not search.chosen:
            warnings.append(_empty_selection_warning(self.alpha, tester))
        emit(warnings)
        return search

    def _record(
        self,
        given: Analysis,
        empty_columns: list[ColumnName],
        constraints: Constraints,
        search: Search,
    ) -> None:
        """Set the fitted attributes."""
        record_features(self, given.X, given.role_columns)
        self.selected_groups_ = search.chosen
        self.history_ = search.history
        self._outcome_columns = given.outcome_columns
        self._rows = fingerprint(given)

        names = given.X.names
        self._empty = [name for name in names if name in empty_columns]
        chosen = constraints.columns(search.chosen)
        coder = search.tester.data.terms.of_formula
        self._terms = coder and coder.only(chosen)
        used = set(self._terms.formula.columns if self._terms else chosen) - set(self._empty)
        self.support_ = np.array([name in used for name in names], dtype=bool)
        marked = used.intersection(self._marked_features(given))
        self._marks = {name: indicator_label(given.X, name) for name in names if name in marked}

        self.formula_ = None
        if self._terms is not None:
            formula = with_terms(self._terms.formula, self._marks.values())
            self.formula_ = ChosenFormula(formula.text())
            self.formula_.rows = self._rows

        columns = {
            group: [name for name in term_sources(terms, given.formula) if name not in self._empty]
            for group, terms in constraints.groups.items()
        }
        self.ranking_ = rank_columns(names, columns, search.entered, search.chosen, self.history_)
        self.__dict__.pop("rivals_", None)
        if self._settings().levels.controls_fdr:
            rivals = find_rivals(search.tester, search.chosen, constraints.requires)
            self.rivals_ = {group: list(others) for group, others in rivals.items()}

    def _limit(self, constraints: Constraints) -> int:
        """Return the most groups that may be selected."""
        if self.max_groups is None:
            return len(constraints.groups)
        check_integer("max_groups", self.max_groups, 0)
        if self.max_groups < len(constraints.keep):
            raise ValueError(
                f"max_groups={self.max_groups} is less than the {len(constraints.keep)} groups in "
                "keep, which count towards it. Raise max_groups."
            )
        return self.max_groups

    def _returns_imputations(self, X: Data) -> bool:
        return self.output == "copies" or (self.output == "columns" and holds_imputations(X))

    def _transform_imputations(self, X: ImputedData) -> ImputedData:
        check_is_fitted(self)
        return self._selected_imputations(self._filled(X) if X.m == 1 else X)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = (
            [] if self.output == "copies" else ["float64", "float32"]
        )
        copy_target_range(self.estimator, tags)
        return tags


def _empty_selection_warning(alpha: float, tester: TermTester) -> EmptySelectionWarning:
    df = getattr(tester.test.classical.covariance, "df", np.inf)
    advice = "To get some, raise alpha or name groups in keep."
    if df < _FEW_DEGREES_OF_FREEDOM:
        advice = (
            f"The clusters, or groups of rows, leave only {df} degrees of freedom, with which even "
            "a strong effect rarely passes. If they are a few sites whose rows are otherwise "
            "independent, make the site a column of X and name it in keep, instead of clustering."
        )
    return EmptySelectionWarning(
        f"No group was selected at alpha={alpha}, so transform returns no columns. {advice}"
    )


def _with_model_of(given: Analysis, completed: Analysis) -> Analysis:
    """Undo `_for_imputer`: restore the model, and a survival outcome, which is never imputed."""
    if given.event is not None and completed.event is None:
        outcome = {key: given.vectors[key].repeated(completed.m) for key in OUTCOME_VECTORS}
        completed = completed.with_vectors(**outcome)
    return replace(completed, estimator=given.estimator)


def _is_too_wide(data: RegressionData) -> bool:
    """Return True for imputations of a model so wide that no imputer could have allowed for it."""
    return data.analysis.m > 1 and is_too_wide(len(data.design.labels), len(data.analysis.X))

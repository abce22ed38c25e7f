"""The public multiple imputer."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.reader import read_analysis
from sksmi._checks.chains import check_chains
from sksmi._checks.derived import check_new_rows
from sksmi._checks.imputer import check_plan, check_problem
from sksmi._checks.tables import check_table
from sksmi._data.copies import Carried, Copies, indicator_name
from sksmi._data.filling import fill_like, with_zeros
from sksmi._data.origin import FILLED_FROM
from sksmi._data.variable import Variable
from sksmi._impute.derived import Functions
from sksmi._impute.encode.problem import encode
from sksmi._impute.encode.screening import share_missing
from sksmi._impute.means import mean_table
from sksmi._impute.new_rows.fitted import Fitted
from sksmi._impute.options import Options
from sksmi._impute.run import Run, run
from sksmi._layouts.imputations import Imputations, holds_copies, read_data, wrap
from sksmi._options import check_option, listing
from sksmi._sklearn import as_configured, read_features, record_features
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Seed, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import ImputationWarning

_LARGEST_OUTCOME = 2
"""Columns: a time and an event."""


class MultipleImputer(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Proper multiple imputation by chained equations.

    Each column's model is drawn anew at every step, so the copies differ as much as the
    uncertainty of the missing values requires. Text, category, boolean and two-valued columns
    are drawn from logistic models. Dtypes, the index and observed cells are kept.

    Parameters
    ----------
    n_imputations : int, default=20
    method : {"auto", "normal", "local", "pmm", "bootstrap"} or mapping, default="auto"
        How to impute numeric columns: by Bayesian linear regression; by matching that
        extrapolates where no donor is near; by plain predictive mean matching; or by matching on
        the predictions of ``estimator``. "auto" is "normal" for a column that looks normal, and
        otherwise "local"; it rounds draws as the observed values are, and keeps them within
        evident bounds. If ``estimator`` is given it is "bootstrap". A mapping gives methods by
        column.
    estimator : regressor, optional
        For "bootstrap".
    categorical : list of columns, optional
        Numeric columns whose values are codes of categories.
    derived : mapping, optional
        From a column to a function of the table, such as ``{"bmi": lambda d: d.kg / d.m**2}``.
        Its missing cells are computed, never drawn, and it does not predict its own sources. A
        column that X lacks is appended.
    model : estimator, optional
        The model that will be fitted, as for `PooledEstimator`. Where a linear model of each
        column would bias it, the columns are drawn under it: for log links, ordinal and Cox
        models, and interactions or curves of incomplete columns. A survival outcome implies Cox.
        Inside an estimator's ``fit``, that estimator's own model and formula are used.
    formula : str, optional
        That model's terms; by default every column. Its left side names the outcome, which new
        rows may lack and which `transform` never reads. The other columns help to impute.
    cluster : column name or list of them, optional
        A column or a level of the index, which passes through unchanged; or nested levels,
        outermost first. A column that is constant within clusters is drawn once for each. The
        other columns' models get a random intercept. Inside ``fit``, it is by default the cluster
        of the design.
    time : column name, "auto" or None, default="auto"
        The column or index level that tells a cluster's visits apart. Each visit is then drawn
        from the others, as if the table were wide. "auto" takes a complete column that has a few
        values and none twice in a cluster, if there is just one such.
    balance : "auto" or bool, default="auto"
        Tilt the draws of the model's columns until they reproduce the analysis's scores in the
        observed rows that resemble the holes. That removes most of the bias of a wrong imputation
        model. "auto" balances the columns that fail a check. It needs ``model`` or ``formula``,
        or an estimator's ``fit``.
    bounds : mapping, optional
        From a numeric column to ``(low, high)``; either may be None. Draws are truncated there.
    passthrough : list of columns, optional
        Columns that are neither imputed nor predictors, such as identifiers and dates.
    add_indicator : bool, default=False
        Append a column ``missingindicator_<name>`` for each feature that had holes in ``fit``.
    output : {"copies", "mean"}, default="copies"
        "mean" returns one complete table, for prediction only: each number's mean draw, and each
        category's commonest. It never reads y. Tests on that table would be far too confident.
    max_predictors : int, optional
        Limit each column's model to so many of the most useful other columns, besides y. By
        default there is a limit only if the table is too wide for full models.
    max_iter : int, default=10
        Rounds over the incomplete columns, in each chain. Under the model, a round has three
        sweeps if an incomplete column is skewed.
    n_jobs : int, optional
        Chains to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    methods_ : dict
        The method of each column; also "logistic" for categories, "derived", and "model" for a
        column that was drawn under the analysis model.
    chain_means_ : dict
        For each incomplete column, an array of shape (n_imputations, max_iter) with the mean
        of its imputed cells; for categories, of their codes from 0.
    n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Notes
    -----
    A fitted imputer keeps its training features and their imputations, but not y. `transform`
    draws each model from them once, when a row first needs it.

    Examples
    --------
    >>> from sksmi import MultipleImputer
    >>> from sksmi.datasets import load_infant_care
    >>> MultipleImputer(5, random_state=0).fit_transform(load_infant_care())
    <Imputations: 5 copies of 970 rows and 3 columns; imputed: 'clinic'>
    """

    _library: str | None = None
    _feature_keys: list[ColumnName]
    _fit_columns: list[ColumnName] | None

    def __init__(
        self,
        n_imputations: int = 20,
        *,
        method: str | Mapping[ColumnName, str] = "auto",
        estimator: Estimator = None,
        categorical: Columns = None,
        derived: Functions | None = None,
        model: Estimator = None,
        formula: str | None = None,
        cluster: Columns = None,
        time: ColumnName | None = "auto",
        balance: bool | str = "auto",
        bounds: Mapping[ColumnName, tuple[float | None, float | None]] | None = None,
        passthrough: Columns = None,
        add_indicator: bool = False,
        output: str = "copies",
        max_predictors: int | None = None,
        max_iter: int = 10,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_imputations = n_imputations
        self.method = method
        self.estimator = estimator
        self.categorical = categorical
        self.derived = derived
        self.model = model
        self.formula = formula
        self.cluster = cluster
        self.time = time
        self.balance = balance
        self.bounds = bounds
        self.passthrough = passthrough
        self.add_indicator = add_indicator
        self.output = output
        self.max_predictors = max_predictors
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Vector = None) -> Self:
        """Run the chains on X, with y in the imputation model."""
        self._complete(_one_table(X), y)
        return self

    def fit_transform(self, X: Data, y: Vector = None) -> Imputations | Table:
        """Return completed copies of X, imputed with y in the model.

        If y names a column of X, that column is completed too and stays in the result. A survival
        outcome enters as its event and its Nelson-Aalen cumulative hazard.
        """
        completed = self._complete(_one_table(X), y)
        return self.transform(X) if self.output == "mean" else wrap(completed)

    def _complete(self, data: Copies, y: Vector) -> Copies:
        options = self._options()
        others = {
            Role.IMPUTER_CLUSTER: options.clusters_in(data) or None,
            Role.PASSTHROUGH: options.passed_through(data) or None,
        }
        is_blind = self.output == "mean"
        self._empty = _empty_columns(data, options) if is_blind else []
        data = with_zeros(data, self._empty)
        with each_warning_once():
            # Even a blind imputer must know y, to recognise and hide a column that repeats it.
            has_one_y = not is_blind or np.ndim(np.asarray(y, dtype=object)) < 2
            analysis = read_analysis(
                data,
                y if has_one_y else None,
                estimator=self.model,
                formula=self.formula,
                imputer=self,
                all_rows=True,
                others=others,
            )
            self._check_outcome(analysis)
            emit(check_table(analysis))
            analysis = replace(analysis, vectors={}) if is_blind else analysis
            completed = self._fit(analysis)
        outcome = [name for name in analysis.role_columns if name in analysis.outcome_columns]
        record_features(self, data.setting_aside(outcome), outcome)
        X, drawn = completed.X, outcome_columns(analysis, completed)
        columns = {name: X.column(name) for name in (*data.names, *X.names)}
        columns |= {name: v for name, v in drawn.items() if name in columns}
        carried = {name: v for name, v in (X.carried | drawn).items() if name not in columns}
        return X.replace(variables=columns, carried=carried)

    def _check_outcome(self, analysis: Analysis) -> None:
        if analysis.m > 1:
            raise ValueError("y is already imputed. Pass one vector, with its missing values.")
        if self.model is not None and not hasattr(self.model, "__sklearn_tags__"):
            raise TypeError(
                f"model must be an estimator, such as LinearRegression(); got {self.model!r}."
            )
        knows_a_model = self.model is not None or self.formula is not None
        if analysis.y is None and knows_a_model and self.output != "mean":
            raise ValueError(
                "The imputer has a model or a formula, but no outcome. Pass y, or give the "
                "formula a left side."
            )

    def _options(self) -> Options:
        parameters = self.get_params(deep=False)
        return Options(**{field.name: parameters[field.name] for field in fields(Options)})

    def _fit(self, analysis: Analysis) -> Analysis:
        """Return the analysis on completed copies."""
        return self._run(analysis).completed()

    def _run(self, analysis: Analysis) -> Run:
        """Encode the analysis, run the chains, and warn of what either shows."""
        options = self._options()
        problem = encode(analysis, options)
        emit(check_problem(problem, options))
        result = run(problem, options)
        emit(check_plan(problem, result.plan))
        emit(check_chains(result))
        self._fitted = Fitted(result)
        if self.output == "mean":
            self._make_compact()
        record_features(self, analysis.X, analysis.role_columns)
        self._by_name, self._outcome = analysis.formula is not None, analysis.outcome_columns
        self._knows_outcome = analysis.y is not None
        self.methods_, self.chain_means_ = self._fitted.methods, self._fitted.chain_means
        self.n_iter_ = self.max_iter
        return result

    def _make_compact(self) -> None:
        """Forget the training rows. New rows can then be filled for prediction only."""
        self._fitted.make_compact()

    def transform(self, X: Data) -> Imputations | Table:
        """Return completed copies of new rows, imputed from the training features without y.

        A row's result depends on that row alone, so identical rows get identical draws. The rows
        need not have the outcome. If ``fit`` got no y, that may be any column, or two.
        """
        check_is_fitted(self)
        data = _one_table(X)
        kept = [name for name in self._feature_keys if name in data.variables]
        absent = {*self._feature_keys} - {*kept, *self._outcome}
        spare = 0 if self._knows_outcome else _LARGEST_OUTCOME
        is_subset = data.is_named and bool(kept) and kept == data.names and len(absent) <= spare
        data = read_features(self, data, check=not (self._by_name or is_subset))
        if self.output == "mean":
            own = dict(zip(self._feature_keys, data.names, strict=False))  # of an array
            data = with_zeros(data, [key if data.has(key) else own[key] for key in self._empty])
            table = mean_table(self._in_promised_order(self._impute(data, smooth=True)))
            # Later steps refuse numbers beside an indicator's name, and need what was promised.
            is_mixed = data.is_named and len({isinstance(n, str) for n in table.columns}) > 1
            if is_mixed or (self._fit_columns is None and data.is_named):
                table.columns = list(self.get_feature_names_out())
            if isinstance(table, pd.DataFrame) and any(
                v.has_missing for v in data.variables.values()
            ):
                table.attrs[FILLED_FROM] = [n for n in self._fitted.book.given if data.has(n)]
            return as_configured(table, X, self, self._library)
        return wrap(self._impute(data).then(self._in_promised_order))

    def _in_promised_order(self, X: Copies) -> Copies:
        """Order the columns as `get_feature_names_out` does. With a formula, new rows need not."""
        if not (self._by_name and X.is_named):
            return X
        fitted = self._fitted
        promised = dict.fromkeys([*self._feature_keys, *fitted.book.names])
        promised |= dict.fromkeys(fitted.indicators.values())
        X = X.setting_aside(X.variables.keys() - promised.keys())
        return X.select(filter(X.variables.__contains__, promised))

    def _impute(self, X: Copies, *, smooth: bool = False) -> Copies:
        """Complete new rows: by draws, or if ``smooth`` by values that are for prediction only."""
        emit(check_new_rows(self._fitted, X))
        if X.is_named == (self._fit_columns is not None) and (
            X.is_named or X.names == self._feature_keys
        ):
            return self._fitted.impute(X, smooth=smooth)
        # The columns go by position, and get their own names back.
        own = dict(zip(self._feature_keys, X.names, strict=True))
        found = self._fitted.impute(
            X.replace(variables=dict(zip(own, X.variables.values(), strict=True))), smooth=smooth
        )
        return found.then(
            lambda Z: Z.replace(variables={own.get(n, n): v for n, v in Z.variables.items()}),
            renames=True,
        )

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the features, of appended derived columns, and of indicators."""
        names, book = super().get_feature_names_out(input_features), self._fitted.book
        given = dict(zip(self._feature_keys, names, strict=True))
        marks = [indicator_name(given.get(name, name)) for name in self._fitted.indicators]
        return np.append(names, np.array([*book.names[len(book.given) :], *marks], dtype=object))

    def summary(self) -> pd.DataFrame:
        """Return what was decided about each column.

        Returns
        -------
        DataFrame
            Indexed by column, with the share ``missing``, the ``method`` as in ``methods_``, the
            ``low`` and ``high`` bound of its draws, its ``level`` if there are clusters, and why
            it was ``left_out`` of the models, if it was. The level is "row", "cluster", the name
            of one of several nested levels, or "time" for the column of visits. Then come the
            ``check_pvalue`` of its balance, whether it was ``balanced``, and
            ``why_not_balanced`` if something prevented that.
        """
        check_is_fitted(self)
        return self._fitted.summary.copy()

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table for ``output="mean"``. Copies are the kind that X was."""
        if transform is not None:
            check_option("transform", transform, ("default", "pandas", "polars"))
            self._library = transform
        return self

    def __sklearn_clone__(self) -> Self:
        return super().__sklearn_clone__().set_output(transform=self._library)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def outcome_columns(given: Analysis, completed: Analysis) -> dict[ColumnName, Variable]:
    """Return the completion of a y that had holes, under the name that a later step looks for."""
    y, drawn, formula = given.y, completed.y, given.formula
    if y is None or drawn is None or not y.has_missing:
        return {}

    def like_y(names: list[ColumnName]) -> dict[ColumnName, Variable]:
        left = (name for name in names if completed.X.column(name).has_missing)  # were not drawn
        return {name: fill_like(given.X.column(name), y, drawn) for name in left}

    sources = [name for name in formula.outcome_columns if given.X.has(name)] if formula else []
    if formula and sources and not formula.outcome[0].is_column:
        return {} if sources[1:] else like_y(sources)
    # A later step may be given the same vector, and needs it complete.
    twins = [name for name in given.outcome_columns if name not in given.role_columns]
    named = dict.fromkeys(set(given.outcome_columns) - set(twins), drawn)
    named |= like_y([name for name in twins if name not in given.model_columns])
    return named | {Carried.IMPUTED_Y: drawn}


def _empty_columns(X: Copies, options: Options) -> list[ColumnName]:
    """Return the columns that have no value at all, as a rare one may in a training fold."""
    exempt = {*options.passed_through(X), *(options.derived or ())}
    empty = [n for n, v in X.variables.items() if n not in exempt and share_missing(v) == 1]
    message = f"Column {listing(empty)} is missing in every row of fit, so it comes out as zeros."
    emit([ImputationWarning(message)] if empty else [])
    return empty


def _one_table(X: Data) -> Copies:
    if holds_copies(X):
        raise ValueError(
            "X is already imputed: it holds several copies. Pass one table with its missing "
            "values, or leave MultipleImputer out."
        )
    return read_data(X)

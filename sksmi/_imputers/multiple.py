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
from sksmi._checks.influence import check_influence
from sksmi._checks.tables import check_table
from sksmi._data.filling import fill_from_nearest_y, with_zeros
from sksmi._data.imputed_data import Carried, ImputedData, indicator_name
from sksmi._data.origin import FILLED_FROM
from sksmi._data.variable import Variable
from sksmi._impute.derived import Functions
from sksmi._impute.encode.inputs import share_missing
from sksmi._impute.encode.problem import encode
from sksmi._impute.means import mean_table
from sksmi._impute.new_rows.fitted import Fitted
from sksmi._impute.options import Options
from sksmi._impute.run import Run, run
from sksmi._layouts.imputations import Imputations, as_imputations, holds_imputations, read_data
from sksmi._options import check_option, listing
from sksmi._sklearn import as_configured, read_features, record_features
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Seed, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import ImputationWarning

_LARGEST_OUTCOME = 2
"""The most columns that an outcome takes: a time and an event."""


class MultipleImputer(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Proper multiple imputation by chained equations.

    Each incomplete column is drawn in turn from a model of it given the other columns and y. The
    models' parameters are drawn too, so the imputations differ as much as the uncertainty of the
    missing values requires. Text, category, boolean and two-valued columns are drawn from logistic
    models, and a block of one-hot columns as one category. Dtypes, the index and observed values
    are kept. `summary` shows what was decided about each column, and why.

    Parameters
    ----------
    n_imputations : int, default=20
        The number of imputed data sets, at least 2. Each comes from a separate chain.
    method : {"auto", "normal", "local", "pmm", "bootstrap"} or mapping, default="auto"
        How to impute numeric columns.

        - "normal": Bayesian linear regression.
        - "pmm": predictive mean matching, which draws only values that were observed.
        - "local": matching that extrapolates where no donor is near.
        - "bootstrap": matching on the predictions of ``estimator``.
        - "auto": "normal" for a column that looks normal, and otherwise "local". It rounds draws
          as the observed values are, and keeps them within evident bounds. If ``estimator`` is
          given, it is "bootstrap".

        A mapping gives methods by column, "logistic" among them; other columns get "auto". A
        column that it names is never left out as an identifier, or merged into a one-hot block.
    estimator : regressor, optional
        The scikit-learn regressor for the method "bootstrap", such as a random forest.
    categorical : list of columns, optional
        Numeric columns whose values are codes of categories.
    derived : mapping, optional
        From a column to a function of the table, such as ``{"bmi": lambda d: d.kg / d.m**2}``.
        The column's missing values are computed, never drawn, and it does not predict its sources.
        A column that X lacks is appended.
    model : estimator, optional
        The analysis model: the estimator that will be fitted to the imputations, such as
        ``PoissonRegressor(alpha=0)``. Where linear imputation models would bias it, the columns are
        drawn compatibly with it [2]_: for log links, ordinal and Cox models, and interactions or
        curves of incomplete columns. A survival outcome implies Cox. Inside an estimator's
        ``fit``, that estimator's model and formula are used.
    formula : str, optional
        The terms of the analysis model; by default every column. Its left side names the outcome,
        which new rows may lack and which `transform` never reads. Columns that it does not name
        are auxiliary variables, which only help to impute.
    cluster : column name or list of them, optional
        A column or a level of the index that labels clusters of rows, and passes through
        unchanged; or nested levels, outermost first. A column that is constant within clusters is
        drawn once for each. The other columns' models get a random intercept. Inside an
        estimator's ``fit``, it is by default the cluster of that estimator's design.
    time : column name, "auto" or None, default="auto"
        The column or index level that orders a cluster's visits. Each visit is then drawn from the
        others, as if the table were wide. "auto" takes a complete column that has a few values
        and none twice in a cluster, if there is just one such. None treats the rows as unordered.
    balance : "auto" or bool, default="auto"
        Whether to tilt the draws of the analysis's incomplete columns until they reproduce its
        scores in the observed rows that resemble the incomplete ones. That removes most of the
        bias of a wrong imputation model. "auto" balances either all of those columns or none: all
        if any fails a check, or if there are visits. `summary` names any that cannot be balanced.
        The check also tests the fit of the analysis model. If that fails, those columns are
        balanced, and are not drawn under that model. It needs ``model`` or ``formula``, or an
        estimator's ``fit``.
    bounds : mapping, optional
        From a numeric column to ``(low, high)``; either may be None. Draws are truncated there.
    passthrough : list of columns, optional
        Columns that are neither imputed nor predictors, such as identifiers and dates.
    add_indicator : bool, default=False
        Whether to append a column ``missingindicator_<name>`` for each feature that had missing
        values in `fit`.
    output : {"copies", "mean"}, default="copies"
        "copies" returns `Imputations`. "mean" returns one complete table, for prediction only: a
        compact model fills in each number's conditional mean and each category's likeliest level.
        It never reads y, and keeps no training rows. Tests on that table would be far too
        confident.
    max_predictors : int, optional
        Limit each column's model to so many of the most useful other columns, besides y. By
        default there is a limit only if the table is too wide for full models.
    max_iter : int, default=10
        The number of rounds over the incomplete columns, in each chain. A round has three sweeps
        over the columns that are drawn under the analysis model, if y or a skewed column is one.
    n_jobs : int, optional
        The number of chains to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the draws, those for new rows included. Pass an int for reproducible imputations.
    verbose : int, default=0
        If positive, show a progress bar.

    Attributes
    ----------
    methods_ : dict
        The method of each column: one of those above, "logistic" for a category, "derived", or
        "model" for a column that was drawn under the analysis model.
    chain_means_ : dict
        For each incomplete column, an array of shape (n_imputations, max_iter) with the mean of
        its imputed values after each round; for a category, of their codes from 0.
    n_iter_ : int
        The number of rounds that each chain ran, which is ``max_iter``.
    n_features_in_ : int
        The number of features that `fit` saw. A column that served as y is not one.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all text.

    See Also
    --------
    BootstrapImputer : Multiple imputation of numbers by scikit-learn's ``IterativeImputer``.
    Imputations : The imputed data sets that `fit_transform` returns.
    PooledEstimator : Fit a model to the imputations, and pool the results.

    Notes
    -----
    The method of chained equations is described in [1]_.

    With ``output="copies"``, a fitted imputer keeps its training features and their imputations,
    but not y. `transform` draws each model from them once, when a row first needs it.

    References
    ----------
    .. [1] S. van Buuren and K. Groothuis-Oudshoorn, "mice: Multivariate Imputation by Chained
       Equations in R", Journal of Statistical Software, 2011.
    .. [2] J. W. Bartlett, S. R. Seaman, I. R. White and J. R. Carpenter, "Multiple Imputation of
       Covariates by Fully Conditional Specification: Accommodating the Substantive Model",
       Statistical Methods in Medical Research, 2015.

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
        """Run the chains on X, with y in the imputation model.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            Numbers and categories, with their missing values.
        y : vector or column name, optional
            The outcome of the analysis, without which tests on the imputations are biased.

        Returns
        -------
        self : MultipleImputer
            The fitted imputer.
        """
        self._complete(_one_table(X), y)
        return self

    def fit_transform(self, X: Data, y: Vector = None) -> Imputations | Table:
        """Impute X, with y in the imputation model.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            Numbers and categories, with their missing values.
        y : vector or column name, optional
            The outcome of the analysis. If it names a column of X, that column is imputed too and
            stays in the result. A survival outcome predicts other columns by its event and its
            Nelson-Aalen cumulative hazard.

        Returns
        -------
        imputations : Imputations, or array or data frame
            Tables of the kind that X is, with its index, dtypes and observed values. With
            ``output="mean"``, the one table that `transform` gives.
        """
        completed = self._complete(_one_table(X), y)
        return self.transform(X) if self.output == "mean" else as_imputations(completed)

    def _complete(self, data: ImputedData, y: Vector) -> ImputedData:
        """Fit to a table that the user passed, and return its imputations."""
        options = self._options()
        roles = {
            Role.IMPUTER_CLUSTER: options.clusters_in(data) or None,
            Role.PASSTHROUGH: options.passed_through(data) or None,
        }
        ignores_y = self.output == "mean"
        self._empty = []
        if ignores_y:
            self._empty = _empty_columns(data, options)
            data = with_zeros(data, self._empty)
            # A vector y is still read, to recognise and hide a column that repeats it.
            if np.ndim(np.asarray(y, dtype=object)) > 1:
                y = None

        with each_warning_once():
            analysis = read_analysis(
                data,
                y,
                estimator=self.model,
                formula=self.formula,
                imputer=self,
                all_rows=True,
                others=roles,
            )
            self._check_outcome(analysis)
            emit(check_table(analysis))
            if ignores_y:
                analysis = replace(analysis, vectors={})
            completed = self._fit(analysis)
        outcome = [name for name in analysis.role_columns if name in analysis.outcome_columns]
        record_features(self, data.set_aside(outcome), outcome)
        return _with_columns_of(data, completed.X, outcome_columns(analysis, completed))

    def _check_outcome(self, analysis: Analysis) -> None:
        """Raise if y is already imputed, or if the analysis model is invalid or lacks a y."""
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
        """Fit, and return the analysis with imputations in the place of its table."""
        return self._run(analysis).completed()

    def _run(self, analysis: Analysis) -> Run:
        """Encode the analysis, run the chains, and warn of what either shows."""
        options = self._options()
        problem = encode(analysis, options)
        emit(check_problem(problem, options))
        result = run(problem, options)
        emit(check_plan(problem, result.plan))
        emit(check_chains(result))
        emit(check_influence(result))
        self._fitted = Fitted(result)
        if self.output == "mean":
            self._make_compact()
        record_features(self, analysis.X, analysis.role_columns)
        self._has_formula = analysis.formula is not None
        self._outcome = analysis.outcome_columns
        self._knows_outcome = analysis.y is not None
        self.methods_ = self._fitted.methods
        self.chain_means_ = self._fitted.chain_means
        self.n_iter_ = self.max_iter
        return result

    def _make_compact(self) -> None:
        """Forget the training rows. New rows can then be filled for prediction only."""
        self._fitted.make_compact()

    def transform(self, X: Data) -> Imputations | Table:
        """Impute new rows from the training features, without y.

        A row's result depends on that row alone, so identical rows get identical draws.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            The new rows. They need not have the outcome. If `fit` got no y, a data frame may lack
            any one or two columns, since those may be the outcome.

        Returns
        -------
        imputations : Imputations, or array or data frame
            Tables of the kind that X is. With ``output="mean"``, one table of conditional means
            and likeliest levels.
        """
        check_is_fitted(self)
        data = _one_table(X)
        goes_by_name = self._has_formula or self._lacks_only_outcome(data)
        data = read_features(self, data, check=not goes_by_name)
        if self.output == "mean":
            return as_configured(self._fill_means(data), X, self, self._library)
        return as_imputations(self._impute(data).then(self._in_output_order))

    def _lacks_only_outcome(self, X: ImputedData) -> bool:
        """True if X has the features of `fit` by name and in order, but perhaps for the outcome."""
        present = [name for name in self._feature_keys if name in X.variables]
        absent = {*self._feature_keys} - {*present, *self._outcome}
        most_absent = 0 if self._knows_outcome else _LARGEST_OUTCOME
        return X.is_named and bool(present) and present == X.names and len(absent) <= most_absent

    def _fill_means(self, X: ImputedData) -> Table:
        """Return the one table of ``output="mean"``."""
        name_by_position = dict(zip(self._feature_keys, X.names, strict=False))
        X = with_zeros(X, [key if X.has(key) else name_by_position[key] for key in self._empty])
        table = mean_table(self._in_output_order(self._impute(X, smooth=True)))
        # Later steps refuse names of mixed types, and expect those of get_feature_names_out.
        if X.is_named:
            has_mixed_names = len({isinstance(name, str) for name in table.columns}) > 1
            if has_mixed_names or self._fit_columns is None:
                table.columns = list(self.get_feature_names_out())
        was_filled = any(variable.has_missing for variable in X.variables.values())
        if isinstance(table, pd.DataFrame) and was_filled:
            table.attrs[FILLED_FROM] = [name for name in self._fitted.book.given if X.has(name)]
        return table

    def _in_output_order(self, X: ImputedData) -> ImputedData:
        """Order the columns as `get_feature_names_out` does. A formula lets them come in any."""
        if not (self._has_formula and X.is_named):
            return X
        fitted = self._fitted
        output = dict.fromkeys([*self._feature_keys, *fitted.book.names])
        output |= dict.fromkeys(fitted.indicators.values())
        X = X.set_aside(X.variables.keys() - output.keys())
        return X.select(filter(X.variables.__contains__, output))

    def _impute(self, X: ImputedData, *, smooth: bool = False) -> ImputedData:
        """Complete new rows: by draws, or if ``smooth`` by values that are for prediction only."""
        emit(check_new_rows(self._fitted, X))
        was_named = self._fit_columns is not None
        if X.is_named == was_named and (X.is_named or X.names == self._feature_keys):
            return self._fitted.impute(X, smooth=smooth)

        # Match the columns to those of fit by position, and give them their names back afterwards.
        name_in_X = dict(zip(self._feature_keys, X.names, strict=True))

        def restore_names(imputed: ImputedData) -> ImputedData:
            variables = {name_in_X.get(key, key): v for key, v in imputed.variables.items()}
            return imputed.replace(variables=variables)

        as_in_fit = dict(zip(self._feature_keys, X.variables.values(), strict=True))
        imputed = self._fitted.impute(X.replace(variables=as_in_fit), smooth=smooth)
        return imputed.then(restore_names, renames=True)

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the features. They must equal ``feature_names_in_`` if that exists. By
            default they are those, or else ``x0``, ``x1`` and so on.

        Returns
        -------
        feature_names_out : ndarray of str
            The features, then any derived columns that were appended, then any indicators.
        """
        names = super().get_feature_names_out(input_features)
        name_of = dict(zip(self._feature_keys, names, strict=True))
        book = self._fitted.book
        appended = book.names[len(book.given) :]
        indicators = [indicator_name(name_of.get(key, key)) for key in self._fitted.indicators]
        return np.append(names, np.array([*appended, *indicators], dtype=object))

    def summary(self) -> pd.DataFrame:
        """Return what was decided about each column, and why.

        Returns
        -------
        summary : DataFrame
            One row for each column of the table, with:

            - ``missing``: the share of its values that are missing.
            - ``method``: as in ``methods_``, or "predictor" for a complete column with a role,
              such as y.
            - ``low``, ``high``: the bounds of its draws.
            - ``level``: if there are clusters, "row", "cluster", the name of one of several nested
              levels, or "time" for the column of visits.
            - ``left_out``: why it is in no imputation model, if it is in none.
            - ``check_pvalue``: the p-value of the check of its balance.
            - ``balanced``: whether its draws were balanced.
            - ``why_not_balanced``: what prevented that, if anything did.
            - ``predictors``: a tuple with the names of the columns from which it is imputed.
            - ``reason``: why it has its method.
        """
        check_is_fitted(self)
        return self._fitted.summary.copy()

    def set_output(self, *, transform: str | None = None) -> Self:
        """Choose the kind of table that ``output="mean"`` returns.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            The library of the table. None leaves the setting as it is. It has no effect with
            ``output="copies"``, whose imputations are always of the kind that X is.

        Returns
        -------
        self : MultipleImputer
            The imputer.
        """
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
    """Return the imputations of an incomplete y, under each name by which a later step may seek it.

    Those are the columns of X that hold y or repeat it, and a hidden one for a y that is a vector.
    If a formula computes y from one column, as ``log(cost)`` does, only that column is returned.
    """
    y = given.y
    imputed_y = completed.y
    if y is None or imputed_y is None or not y.has_missing:
        return {}

    def filled_like_y(names: list[ColumnName]) -> dict[ColumnName, Variable]:
        still_missing = completed.X.incomplete(names)
        return {
            name: fill_from_nearest_y(given.X.column(name), y, imputed_y) for name in still_missing
        }

    formula = given.formula_or_empty
    sources = [name for name in formula.outcome_columns if given.X.has(name)]
    if sources and not formula.outcome[0].is_column:
        return filled_like_y(sources) if len(sources) == 1 else {}
    duplicates = [name for name in given.outcome_columns if name not in given.role_columns]
    columns = dict.fromkeys(set(given.outcome_columns) - set(duplicates), imputed_y)
    columns |= filled_like_y([name for name in duplicates if name not in given.model_columns])
    return columns | {Carried.IMPUTED_Y: imputed_y}


def _with_columns_of(
    data: ImputedData, imputed: ImputedData, outcome: dict[ColumnName, Variable]
) -> ImputedData:
    """Return the imputations with all of the user's columns in their order, and y filled in.

    Appended columns follow. Anything else is carried along, hidden, for a later step.
    """
    available = imputed.carried | outcome
    columns = {name: imputed.column(name) for name in (*data.names, *imputed.names)}
    columns |= {name: variable for name, variable in outcome.items() if name in columns}
    carried = {name: variable for name, variable in available.items() if name not in columns}
    return imputed.replace(variables=columns, carried=carried)


def _empty_columns(X: ImputedData, options: Options) -> list[ColumnName]:
    """Return, and warn of, the columns with no value at all, as in some training folds."""
    exempt = {*options.passed_through(X), *options.derived_names}
    empty = [
        name
        for name, variable in X.variables.items()
        if name not in exempt and share_missing(variable) == 1
    ]
    message = (
        f"Column {listing(empty)} is missing in every row of fit, so it comes out as zeros. Check "
        "how the table was read, or drop the column."
    )
    emit([ImputationWarning(message)] if empty else [])
    return empty


def _one_table(X: Data) -> ImputedData:
    """Read a table, and refuse one that is already imputed."""
    if holds_imputations(X):
        raise ValueError(
            "X is already imputed: it holds several imputations. Pass one table with its missing "
            "values, or leave MultipleImputer out."
        )
    return read_data(X)

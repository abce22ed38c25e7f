"""The public multiple imputer."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from sksmi._analysis.analysis import Analysis, read_sample
from sksmi._data.copies import Carried, Copies
from sksmi._data.kinds import Kind, kind_of
from sksmi._data.variable import Variable
from sksmi._impute.chain import Chains, Trace, unmixed, untie
from sksmi._impute.coding import (
    CATEGORICAL,
    NUMERIC_METHODS,
    Coding,
    LabelCoding,
    choose_coding,
    encode_all,
)
from sksmi._impute.derived import Derivation, Functions, examples
from sksmi._impute.one_hot import OneHotCoding, merge_one_hot
from sksmi._impute.outcome import Extra, outcome_columns
from sksmi._impute.scheme import Scheme, by_missingness
from sksmi._impute.serving import Server
from sksmi._impute.state import Incomplete
from sksmi._layouts.imputations import Imputations, holds_copies, read_data, wrap
from sksmi._limits import MAX_CELLS, MAX_IMPUTATIONS, MAX_PREDICTORS, check_limit
from sksmi._options import check_integer, check_option, draw_seeds, listing
from sksmi._parallel import Workers, one_blas_thread
from sksmi._sklearn import read_features, record_features
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Seed, Table, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import ImputationWarning

_METHODS = ("auto", *NUMERIC_METHODS)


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
    max_predictors : int, optional
        Limit each column's model to so many of the most useful other columns, besides y. By
        default there is a limit only if the table is too wide for full models.
    max_iter : int, default=10
        Rounds over the incomplete columns, in each chain.
    n_jobs : int, optional
        Chains to run at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    methods_ : dict
        The method of each column; "logistic" for categories, and "derived".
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

    def __init__(
        self,
        n_imputations: int = 20,
        *,
        method: str | Mapping[ColumnName, str] = "auto",
        estimator: Estimator = None,
        categorical: Columns = None,
        derived: Functions | None = None,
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
        self.max_predictors = max_predictors
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Vector = None) -> Self:
        """Run the chains on X, with y in the imputation model."""
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Data, y: Vector = None) -> Imputations:
        """Return completed copies of X, imputed with y in the model.

        If y names a column of X, that column is completed too and stays in the result. A survival
        outcome enters as its event and its Nelson-Aalen cumulative hazard.
        """
        with each_warning_once():
            analysis = read_sample(_one_table(X), y=y)
            if analysis.m > 1:
                raise ValueError("y is already imputed. Pass one vector, with its missing values.")
            features, outcome = self._fit(analysis, outcome_columns(analysis))
        if analysis.y is None:
            return wrap(features)
        if not analysis.role_columns:  # a later step is given the same y, and needs it complete
            carried = {Carried.IMPUTED_Y: outcome[0]} if analysis.y.has_missing else {}
            return wrap(features.replace(carried=features.carried | carried))
        variables = features.variables | features.carried
        if analysis.y.has_missing:
            variables[analysis.role_columns[0]] = outcome[0]
        names = [*read_data(X).names, *features.names]
        return wrap(
            features.replace(variables={name: variables[name] for name in names}, carried={})
        )

    def _fit(
        self, analysis: Analysis, extras: Sequence[Extra], categorical: Collection[ColumnName] = ()
    ) -> tuple[Copies, list[Variable]]:
        """Complete the features and the extras. ``categorical`` adds to the parameter."""
        self._check_options()
        m, X = self.n_imputations, analysis.X
        check_limit("columns", len(X.names), MAX_PREDICTORS, "Impute fewer.")
        self._derivation = None if self.derived is None else Derivation.learn(self.derived, X)
        self._appended = [name for name in self.derived or () if name not in X.variables]
        self._codings, variables = self._code_features(X, categorical), self._variables(X)
        p, method = len(self._codings), self._default_method()
        codings = self._codings + [
            choose_coding(
                extra.name,
                len(variables) + i,
                extra.variable,
                method,
                categorical=extra.categorical,
            )
            for i, extra in enumerate(extras)
        ]
        table = self._table(X, variables + [extra.variable for extra in extras], codings)
        check_limit("imputed cells", m * int(table.gaps.sum()), MAX_CELLS, "Lower n_imputations.")
        seeds, sources = draw_seeds(self.random_state, 2 * m + 1), self._sources(X)
        incomplete = (
            j for j in np.flatnonzero(table.gaps.any(axis=1)).tolist() if j not in sources
        )
        with one_blas_thread():
            scheme = Scheme(codings, self.estimator, sources).drawing(
                by_missingness(table.gaps, incomplete),
                table.matrix,
                range(p, len(codings)),
                self.max_predictors,
            )
            scheme = untie(table, scheme, seeds[-1])
        traces = Chains(table, scheme, self.max_iter).run(
            seeds[:m], Workers(self.n_jobs, self.verbose)
        )
        draws = {j: np.array([trace.last[j] for trace in traces]) for j in scheme.order}
        features, completed = table.completed(draws, m)

        record_features(self, analysis)
        self._record(features, table, traces)
        imputed = {j: values for j, values in draws.items() if j < p}
        imputed |= {j: _encoded(codings[j], completed, table.gaps[j], m) for j in sources}
        bare = Scheme(self._codings, self.estimator, sources)
        self._server = Server(
            bare, table.matrix[:p].copy(), imputed, seeds[m:-1], self.max_iter, self.max_predictors
        )
        self._warn_unmixed([codings[j].name for j in unmixed(scheme, traces)])
        return features, completed[len(variables) :]

    def transform(self, X: Data) -> Imputations:
        """Return completed copies of new rows, imputed from the training features without y.

        A row's result depends on that row alone, so identical rows get identical draws.
        """
        return wrap(self._impute(read_features(self, _one_table(X))))

    def _impute(self, X: Copies) -> Copies:
        return self._server.impute(self._table(X, self._variables(X), self._codings))

    def get_feature_names_out(self, input_features: ArrayLike | None = None) -> Array:
        """Return the names of the features, and then of derived columns that X lacks."""
        names = super().get_feature_names_out(input_features)
        return np.append(names, np.array(self._appended, dtype=object))

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the copies in `Imputations` are the kind of table that X was."""
        if transform is not None:
            check_option("transform", transform, ("default", "pandas", "polars"))
        return self

    def _default_method(self) -> str:
        method = "auto" if isinstance(self.method, Mapping) else self.method
        check_option("method", method, _METHODS)
        return "bootstrap" if self.method == "auto" and self.estimator is not None else method

    def _check_options(self) -> None:
        check_integer("n_imputations", self.n_imputations, 2)
        check_limit("imputations", self.n_imputations, MAX_IMPUTATIONS, "Lower n_imputations.")
        check_integer("max_iter", self.max_iter, 1)
        if self.max_predictors is not None:
            check_integer("max_predictors", self.max_predictors, 1)

    def _methods(self, X: Copies, categorical: Collection[ColumnName]) -> dict[ColumnName, str]:
        """Return the method that the options give each column of X."""
        given = self.method if isinstance(self.method, Mapping) else {}
        by_column = dict(zip(X.resolve(list(given), "method"), given.values(), strict=True))
        declared = [] if self.categorical is None else X.resolve(self.categorical, "categorical")
        for name, method in by_column.items():
            check_option(f"method[{name!r}]", method, (*_METHODS, CATEGORICAL))
            is_number = name not in declared and kind_of(X.variables[name]) is Kind.NUMBER
            if method in NUMERIC_METHODS and not is_number:
                raise ValueError(
                    f"Column {name!r} is categorical, so method {method!r} cannot impute it. "
                    "Leave it out of the mapping."
                )
        default = self._default_method()
        if ("bootstrap" in (default, *by_column.values())) != (self.estimator is not None):
            raise ValueError(
                "method='bootstrap' and estimator go together. Give a regressor as estimator "
                "and use 'bootstrap' for some column, or leave out both."
            )
        return (
            dict.fromkeys(X.names, default)
            | by_column
            | dict.fromkeys([*declared, *categorical], CATEGORICAL)
        )

    def _code_features(self, X: Copies, categorical: Collection[ColumnName]) -> list[Coding]:
        methods, columns, derived = self._methods(X, categorical), X.variables, self.derived or {}
        if derived:  # these may have no observed values to be judged by
            columns = columns | examples(derived, X)
            methods |= dict.fromkeys(derived, "normal")
        codings = [
            choose_coding(name, j, v, methods[name], categorical=methods[name] == CATEGORICAL)
            for j, (name, v) in enumerate(columns.items())
        ]
        spare = [j for j, name in enumerate(columns) if name in derived]
        return merge_one_hot(codings, list(columns.values()), spare)

    def _variables(self, X: Copies) -> list[Variable]:
        blank = Variable.shared(np.full(len(X), np.nan), 1)
        return [*X.variables.values(), *[blank] * len(self._appended)]

    def _table(self, X: Copies, variables: list[Variable], codings: list[Coding]) -> Incomplete:
        return Incomplete(X, variables, codings, encode_all(codings, variables), self._derivation)

    def _sources(self, X: Copies) -> dict[int, frozenset[int]]:
        names = [*X.names, *self._appended]
        row = {names[c]: j for j, coding in enumerate(self._codings) for c in coding.columns}
        sources = self._derivation.sources if self._derivation else {}
        return {
            row[name]: frozenset(row[source] for source in own) for name, own in sources.items()
        }

    def _record(self, features: Copies, table: Incomplete, traces: list[Trace]) -> None:
        names, self.n_iter_ = features.names, self.max_iter
        methods = {names[c]: coding.method for coding in self._codings for c in coding.columns}
        self.methods_ = {name: methods[name] for name in names} | dict.fromkeys(
            self.derived or (), "derived"
        )
        self.chain_means_ = {}
        for j, coding in enumerate(self._codings):
            if j in traces[0].means:
                means = np.array([trace.means[j] for trace in traces])
                for i, column in enumerate(coding.columns):
                    if table.variables[column].has_missing:
                        self.chain_means_[names[column]] = means[:, :, i]

    def _warn_unmixed(self, names: list[ColumnName]) -> None:
        if names:
            message = (
                f"The chains have not mixed for {listing(names)}: the imputed cells stay close to "
                "where they started, so p-values may be wrong. Raise max_iter, drop columns that "
                "nearly repeat others, or declare them with derived=."
            )
            emit([ImputationWarning(message)])

    def _observed_and_imputed(
        self, column: ColumnName
    ) -> tuple[Array, Array, list[Hashable] | None]:
        """Return a training column's values, as codes if it has the levels that come third."""
        position = list(self.methods_).index(column)
        j, coding = next((j, c) for j, c in enumerate(self._codings) if position in c.columns)
        values = self._server.training[j]
        observed, imputed = values[~np.isnan(values)], self._server.imputed[j]
        if isinstance(coding, OneHotCoding):
            level = coding.columns.index(position)
            return (
                1 * (observed == level),
                1 * (imputed == level),
                coding.members[level].levels.tolist(),
            )
        return (
            observed,
            imputed,
            coding.levels.tolist() if isinstance(coding, LabelCoding) else None,
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def _one_table(X: Data) -> Table:
    if holds_copies(X):
        raise ValueError(
            "X is already imputed: it holds several copies. Pass one table with its missing "
            "values, or leave MultipleImputer out."
        )
    return X


def _encoded(coding: Coding, variables: list[Variable], gaps: Array, m: int) -> Array:
    """Return what each copy has in a column's gaps, in the imputer's terms."""
    [position] = coding.columns
    part = variables[position].take(np.flatnonzero(gaps))
    alone = replace(coding, columns=(0,))  # type: ignore[type-var]
    return np.array(
        [alone.encode([replace(part, values=part.encoded(i))], quiet=True) for i in range(m)]
    )

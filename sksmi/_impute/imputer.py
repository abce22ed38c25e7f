"""The public multiple imputer."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags

from sksmi._data.copies import Copies
from sksmi._data.imputations import Imputations, holds_copies, read_data, wrap
from sksmi._data.sample import Sample, read_sample
from sksmi._data.variable import Variable
from sksmi._impute.chain import ChainInput, Draws, run_chains
from sksmi._impute.coding import CATEGORICAL, NUMERIC_METHODS, Coding, choose_coding
from sksmi._options import check_integer, check_option, draw_seeds
from sksmi._parallel import Workers
from sksmi._sklearn import read_features, record_features
from sksmi._typing import Array, ColumnName, Columns, Data, Estimator, Seed, Vector

_METHODS = ("auto", *NUMERIC_METHODS)
_MAX_OUTCOME_CLASSES = 10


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
    method : {"auto", "normal", "pmm", "bootstrap"} or mapping, default="auto"
        How to impute numeric columns: by Bayesian linear regression, by predictive mean
        matching, or by matching on the predictions of ``estimator``. "auto" is "normal" for a
        column that looks normal and takes both signs, and otherwise "pmm"; if ``estimator`` is
        given it is "bootstrap". A mapping gives methods by column.
    estimator : regressor, optional
        For "bootstrap".
    categorical : list of columns, optional
        Numeric columns whose values are codes of categories.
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
        The method of each column; "logistic" for categories.
    chain_means_ : dict
        For each incomplete column, an array of shape (n_imputations, max_iter) with the mean
        of its imputed cells; for categories, of their codes from 0.
    n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.

    Notes
    -----
    A fitted imputer keeps its training features, from which `transform` draws its models.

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
        max_iter: int = 10,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.n_imputations = n_imputations
        self.method = method
        self.estimator = estimator
        self.categorical = categorical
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

        If y names a column of X, that column is completed too and stays in the result.
        """
        sample = read_sample(_one_table(X), y=y)
        if sample.m > 1:
            raise ValueError("y is already imputed. Pass one vector, with its missing values.")
        outcome = [] if sample.y is None else [("y", sample.y, has_few_classes(sample.y))]
        features, completed = self._fit(sample, outcome)
        if not sample.role_columns:
            return wrap(features)
        variables = {**features.variables, sample.role_columns[0]: completed[0]}
        return wrap(features.replace(variables={n: variables[n] for n in read_data(X).names}))

    def _fit(
        self, sample: Sample, extra: Sequence[tuple[ColumnName, Variable, bool]]
    ) -> tuple[Copies, list[Variable]]:
        """Complete the features, and each extra (name, column, is it categorical)."""
        check_integer("n_imputations", self.n_imputations, 2)
        check_integer("max_iter", self.max_iter, 1)
        X, p = sample.X, len(sample.X.variables)
        self._codings = self._choose_codings(X)
        default = self._default_method()
        codings = self._codings + [
            choose_coding(name, v, default, categorical=flag) for name, v, flag in extra
        ]
        variables = [*X.variables.values(), *(variable for _, variable, _ in extra)]
        job = ChainInput(_encode(codings, variables), codings, self.estimator, self.max_iter)
        seeds = draw_seeds(self.random_state, 2 * self.n_imputations)
        draws = run_chains(job, seeds[::2], Workers(self.n_jobs, self.verbose))

        record_features(self, sample)
        self._training, self._seeds = job.matrix[:, :p].copy(order="F"), seeds[1::2]
        self._draws = Draws({j: v for j, v in draws.values.items() if j < p}, {})
        self.n_iter_ = self.max_iter
        self.methods_ = {coding.name: coding.method for coding in self._codings}
        self.chain_means_ = {
            codings[j].name: codings[j].centre + codings[j].scale * means
            for j, means in draws.means.items()
            if j < p
        }
        completed = self._complete(job, variables, draws)
        return self._assemble(X, completed[:p]), completed[p:]

    def transform(self, X: Data) -> Imputations:
        """Return completed copies of new rows, imputed from the training features without y."""
        data = read_features(self, _one_table(X))
        variables = list(data.variables.values())
        matrix = _encode(self._codings, variables)
        job = ChainInput(matrix, self._codings, self.estimator, self.n_iter_, self._training)
        draws = run_chains(job, self._seeds, Workers(self.n_jobs, self.verbose), self._draws)
        return wrap(self._assemble(data, self._complete(job, variables, draws)))

    def set_output(self, *, transform: str | None = None) -> Self:
        """Do nothing: the copies in `Imputations` are the kind of table that X was."""
        if transform is not None:
            check_option("transform", transform, ("default", "pandas", "polars"))
        return self

    def _default_method(self) -> str:
        method = "auto" if isinstance(self.method, Mapping) else self.method
        check_option("method", method, _METHODS)
        return "bootstrap" if self.method == "auto" and self.estimator is not None else method

    def _choose_codings(self, X: Copies) -> list[Coding]:
        given = self.method if isinstance(self.method, Mapping) else {}
        by_column = dict(zip(X.resolve(list(given), "method"), given.values(), strict=True))
        for name, method in by_column.items():
            check_option(f"method[{name!r}]", method, (*_METHODS, CATEGORICAL))
        default = self._default_method()
        if ("bootstrap" in (default, *by_column.values())) != (self.estimator is not None):
            raise ValueError(
                "method='bootstrap' and estimator go together. Give a regressor as estimator "
                "and use 'bootstrap' for some column, or leave out both."
            )
        declared = [] if self.categorical is None else X.resolve(self.categorical, "categorical")
        codings = []
        for name, variable in X.variables.items():
            method = by_column.get(name, default)
            if (
                name in by_column
                and method in NUMERIC_METHODS
                and (name in declared or variable.levels is not None)
            ):
                raise ValueError(
                    f"Column {name!r} is categorical, so method {method!r} cannot impute it. "
                    "Leave it out of the mapping."
                )
            codings.append(
                choose_coding(
                    name, variable, method, categorical=name in declared or method == CATEGORICAL
                )
            )
        return codings

    def _complete(self, job: ChainInput, variables: list[Variable], draws: Draws) -> list[Variable]:
        nothing = np.empty((len(self._seeds), 0))
        return [
            coding.complete(variable, np.flatnonzero(job.gaps[:, j]), draws.values.get(j, nothing))
            for j, (coding, variable) in enumerate(zip(job.codings, variables, strict=True))
        ]

    def _assemble(self, X: Copies, completed: list[Variable]) -> Copies:
        return X.replace(
            variables=dict(zip(X.variables, completed, strict=True)), m=len(self._seeds)
        )

    def _observed_and_imputed(self, column: Hashable) -> tuple[Array, Array, list[Any] | None]:
        """Return a training column's values, as codes if it has the levels that come third."""
        j = list(self.methods_).index(column)
        coding, values = self._codings[j], self._training[:, j]
        observed, imputed = (
            coding.centre + coding.scale * v
            for v in (values[~np.isnan(values)], self._draws.values[j])
        )
        return observed, imputed, coding.support.tolist() if coding.n_levels else None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def has_few_classes(y: Variable) -> bool:
    """Tell whether a complete numeric y may be class labels. As dummies it is safe either way."""
    return (
        y.levels is None
        and bool(np.isfinite(y.values).all())
        and not np.any(y.values % 1)
        and len(np.unique(y.values)) <= _MAX_OUTCOME_CLASSES
    )


def _one_table(X: Data) -> Any:
    if holds_copies(X):
        raise ValueError(
            "X is already imputed: it holds several copies. Pass one table with its missing "
            "values, or leave MultipleImputer out."
        )
    return X


def _encode(codings: list[Coding], variables: list[Variable]) -> Array:
    return np.array([coding.encode(v) for coding, v in zip(codings, variables, strict=True)]).T

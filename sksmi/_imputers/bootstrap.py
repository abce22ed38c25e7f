"""Proper multiple imputation with scikit-learn's IterativeImputer."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer
from sklearn.linear_model import BayesianRidge
from sklearn.utils import Tags

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.reader import read_analysis
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import Kind, kind_of
from sksmi._impute.columns.numeric import seeded_clone
from sksmi._imputers.foreign import ForeignImputer, imputed_cells, iterative_imputers
from sksmi._imputers.multiple import outcome_columns
from sksmi._layouts.imputations import Imputations, as_imputations, holds_imputations, read_data
from sksmi._limits import MAX_IMPUTATIONS, check_limit
from sksmi._options import check_integer, check_option, listing
from sksmi._parallel import Workers
from sksmi._sklearn import read_features, record_features
from sksmi._typing import Array, ColumnName, Data, Estimator, Seed, Vector
from sksmi._warnings import each_warning_once


class BootstrapImputer(
    OneToOneFeatureMixin, TransformerMixin, BaseEstimator, auto_wrap_output_keys=None
):  # type: ignore[call-arg]
    """Proper multiple imputation of numbers, by scikit-learn's ``IterativeImputer``.

    Each imputation fits a clone of ``imputer`` on a bootstrap sample of the rows, with y as a
    further column, and has it fill in all the rows. So the imputations differ by the uncertainty of
    the imputation model as well as by its noise, as tests and intervals need them to.

    Parameters
    ----------
    imputer : imputer, optional
        By default ``IterativeImputer(sample_posterior=True)``. An imputer that fills in
        predictions, not random draws, gets a warning. Every ``random_state`` in it is replaced.
        Of an ``IterativeImputer``, ``estimator=None`` is ``BayesianRidge`` on standardised columns,
        an array as ``min_value`` or ``max_value`` has one limit for each column of X, and
        ``add_indicator=True`` is refused.
    n_imputations : int, default=20
        The number of imputed data sets.
    n_jobs : int, optional
        The number of imputations to make at once. The result does not depend on it.
    random_state : int, RandomState or Generator, optional
        Seeds the bootstrap samples and the clones.
    verbose : int, default=0
        Show a progress bar.

    Attributes
    ----------
    n_features_in_ : int
        The number of features that `fit` saw. A column that served as y is not one.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        Their names, if they are all text.

    See Also
    --------
    MultipleImputer : Also imputes categories, and compatibly with a model that is not linear.
    sklearn.impute.IterativeImputer : Makes each single imputation.

    Notes
    -----
    A column with two values is a category: its draws are rounded to them, with a warning. An
    integer column keeps its dtype, so its draws are rounded too.

    References
    ----------
    .. [1] B. Efron, "Missing Data, Imputation, and the Bootstrap", Journal of the American
       Statistical Association, 1994.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_diabetes
    >>> from sksmi import BootstrapImputer
    >>> X, y = load_diabetes(return_X_y=True)
    >>> X[::4, 2] = np.nan
    >>> imputer = BootstrapImputer(n_imputations=3, random_state=0)
    >>> imputations = imputer.fit_transform(X[:, :4], y)
    >>> imputations.n_imputations, imputations.shape
    (3, (442, 4))
    """

    _is_implicit = False
    """True if it was put around an estimator's ``imputer``, which may be given any table."""

    def __init__(
        self,
        imputer: Estimator = None,
        n_imputations: int = 20,
        *,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.imputer = imputer
        self.n_imputations = n_imputations
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Vector = None) -> Self:
        """Fit one clone of the imputer for each imputation.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            Numbers, with NaN for the missing values.
        y : vector or column name, optional
            The outcome of the analysis, without which tests on the imputations are biased.

        Returns
        -------
        self : BootstrapImputer
            The imputer itself.
        """
        self.fit_transform(X, y)
        return self

    def fit_transform(self, X: Data, y: Vector = None) -> Imputations:
        """Impute X, with y in the imputation model.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            Numbers, with NaN for the missing values.
        y : vector or column name, optional
            Numbers, class labels or a survival outcome. Its missing values are imputed too, for an
            estimator that is later given the same y. A column that is named stays in the result.

        Returns
        -------
        imputations : Imputations
            Tables of the kind that X is, with its index, dtypes and observed values.
        """
        table = _read_one_table(X)
        with each_warning_once():
            analysis = read_analysis(table, y, all_rows=True)
            if analysis.m > 1:
                raise ValueError("y is already imputed. Pass one vector, with its missing values.")
            completed = self._fit(analysis, table.names)
        imputed = completed.X.updated(outcome_columns(analysis, completed))
        columns = imputed.variables | imputed.carried
        features = {name: columns.pop(name) for name in table.names}
        return as_imputations(imputed.replace(variables=features, carried=columns))

    def transform(self, X: Data) -> Imputations:
        """Impute new rows, without y.

        Parameters
        ----------
        X : array or data frame of shape (n_samples, n_features)
            If y was a column in `fit`, X may have it or not. It is neither read nor imputed.

        Returns
        -------
        imputations : Imputations
            The same for the same X, though a row's draws depend on its position.
        """
        table = _read_one_table(X)
        imputed = self._impute(read_features(self, table))
        return as_imputations(imputed.then(lambda data: _with_columns(data, table.names)))

    def _fit(self, analysis: Analysis, table_columns: Sequence[ColumnName] = ()) -> Analysis:
        """Return the analysis on its imputations. ``table_columns`` are those of the user's X."""
        check_integer("n_imputations", self.n_imputations, 2)
        check_limit("imputations", self.n_imputations, MAX_IMPUTATIONS, "Use fewer.")
        imputer = IterativeImputer(sample_posterior=True) if self.imputer is None else self.imputer
        workers = Workers(self.n_jobs, self.verbose)
        clones = _BootstrapClones(imputer, self.random_state, workers, self.n_imputations)
        clones.table_columns = table_columns
        if not self._is_implicit:
            _refuse_indicators(imputer)
            _refuse_categories(analysis)
        completed = clones._fit(analysis)
        self._clones = clones
        record_features(self, analysis.X, analysis.role_columns)
        return completed

    def _impute(self, X: ImputedData, *, smooth: bool = False) -> ImputedData:
        return self._clones._impute(X, smooth=smooth)

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept a pipeline's setting. Imputations are always tables of the kind that X is.

        Parameters
        ----------
        transform : {"default", "pandas", "polars"}, optional
            It has no effect.

        Returns
        -------
        self : BootstrapImputer
            The imputer itself.
        """
        check_option("transform", transform or "default", ("default", "pandas", "polars"))
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = []
        return tags


def adapt_imputer(
    imputer: Estimator, seed: int, workers: Workers
) -> BootstrapImputer | ForeignImputer:
    """Return what runs an estimator's ``imputer``, if that is no MultipleImputer."""
    if isinstance(imputer, BootstrapImputer):
        imputer = clone(imputer)
        random_state = seed if imputer.random_state is None else imputer.random_state
        return imputer.set_params(random_state=random_state)
    if isinstance(imputer, type) or not any(
        part.sample_posterior for part in iterative_imputers(imputer)
    ):
        return ForeignImputer(imputer, seed, workers)
    wrapper = BootstrapImputer(
        imputer, n_jobs=workers.n_jobs, random_state=seed, verbose=workers.verbose
    )
    wrapper._is_implicit = True
    return wrapper


def _read_one_table(X: Data) -> ImputedData:
    if holds_imputations(X):
        raise ValueError(
            "X is already imputed: it holds several data sets. Pass one table with its missing "
            "values, or leave BootstrapImputer out."
        )
    return read_data(X)


def _with_columns(X: ImputedData, names: Sequence[ColumnName]) -> ImputedData:
    """Return the table with a column that was set aside as y in its place again."""
    return X.replace(variables={name: X.column(name) for name in names}, carried={})


def _refuse_indicators(imputer: Estimator) -> None:
    if getattr(imputer, "add_indicator", False):
        raise ValueError(
            "BootstrapImputer appends no indicators. Leave add_indicator=False in its imputer, and "
            "use that option of StepwiseSMISelector or MultipleImputer."
        )


def _refuse_categories(analysis: Analysis) -> None:
    names = [
        name
        for name in filter(analysis.X.has, analysis.model_columns)
        if kind_of(analysis.X.column(name)) not in (Kind.NUMBER, Kind.BOOLEAN)
    ]
    if names:
        raise ValueError(
            f"BootstrapImputer takes numbers only, but column {listing(names)} holds labels or "
            "dates. Use sksmi.MultipleImputer, which imputes categories, or convert it to numbers."
        )


class _BootstrapClones(ForeignImputer):
    """Fits each clone on a bootstrap sample of the matrix."""

    table_columns: Sequence[ColumnName] = ()

    def _fit_clones(self, matrix: Array, seeds: list[int]) -> list[tuple[Estimator, Array]]:
        """Fit a clone of the imputer on one bootstrap sample for each seed.

        Every IterativeImputer in it first gets its bounds, and a default regression.
        """
        imputer = clone(self._imputer)
        needs_model = np.zeros(matrix.shape[1], dtype=bool)
        for part in iterative_imputers(imputer):
            if part.estimator is None:
                part.set_params(estimator=_StandardisedBayesianRidge())
            part.set_params(
                min_value=self._limits("min_value", part.min_value, matrix, sign=-1),
                max_value=self._limits("max_value", part.max_value, matrix, sign=1),
            )
            if part.skip_complete:  # y and the like are missing in new rows
                needs_model = np.isnan(matrix).any(axis=0) | ~self._is_feature()
        shared = (imputer, matrix, needs_model)
        return self._workers.map(_fit_on_sample, shared, seeds, "Imputations")

    def _per_matrix_column(self, values: ArrayLike) -> Array:
        """Repeat a value for each column of the table, once for each of its dummies."""
        return np.repeat(values, [coding.width for coding in self._codings])

    def _is_feature(self) -> Array:
        return self._per_matrix_column(np.arange(len(self._codings)) < len(self._names))

    def _limits(self, argument: str, limit: ArrayLike | None, matrix: Array, sign: int) -> Array:
        """Return ``min_value`` (``sign`` is -1) or ``max_value`` for each column of the matrix.

        One number bounds all features, and y too if its observed values keep it. Dummies have none.
        """
        unbounded = sign * np.inf
        given = np.asarray(unbounded if limit is None else limit, dtype=float)
        names = [coding.name for coding in self._codings]
        if given.ndim == 0:
            is_kept = ~np.any(sign * matrix > sign * given, axis=0)
            limits = np.where(self._is_feature() | is_kept, given, unbounded)
        else:
            orders = {len(order): order for order in (names, self.table_columns, self._features)}
            if len(given) not in orders:
                raise ValueError(
                    f"{argument} has {len(given)} limits, but X has {len(self._features)} "
                    "features. Give one number, or one for each feature."
                )
            by_name = dict(zip(orders[len(given)], given, strict=True))
            limits = self._per_matrix_column([by_name.get(name, unbounded) for name in names])
        n_levels = self._per_matrix_column([coding.n_levels for coding in self._codings])
        return np.where(n_levels > 0, unbounded, limits)


def _fit_on_sample(shared: tuple[Estimator, Array, Array], seed: int) -> tuple[Estimator, Array]:
    """Return a clone that was fitted on a bootstrap sample, and its draws for the missing cells."""
    template, matrix, needs_model = shared
    rng = np.random.default_rng(seed)
    sample = matrix[rng.integers(len(matrix), size=len(matrix))]
    # An imputer would drop a column that is empty in the sample, so add a row that has it.
    for column in np.flatnonzero(np.isnan(sample).all(axis=0)):
        row = rng.choice(np.flatnonzero(~np.isnan(matrix[:, column])))
        sample = np.vstack([sample, matrix[row]])
    # With skip_complete, a column that is complete in the sample would get its mean ever after.
    would_be_skipped = needs_model & ~np.isnan(sample).any(axis=0)
    if would_be_skipped.any():
        sample = np.vstack([sample, np.where(would_be_skipped, np.nan, sample[0])])
    imputer = seeded_clone(template, seed).fit(sample)
    return imputer, imputed_cells(imputer, imputer.transform(matrix.copy()), matrix)


class _StandardisedBayesianRidge(BayesianRidge):
    """IterativeImputer's default estimator, made indifferent to the columns' units.

    Its one prior for all coefficients would shrink away a predictor that is measured in small
    numbers, and its priors on the variances would swamp such a target.

    A predictor is extrapolated by at most its range. A rare dummy can be constant in a bootstrap
    sample but for some tiny draws, and its real values would then lie thousands of ranges away.
    """

    def fit(self, X: Array, y: Array) -> Self:
        self._low = X.min(axis=0) - np.ptp(X, axis=0)
        self._high = X.max(axis=0) + np.ptp(X, axis=0)
        table = np.column_stack([X, y])
        self._centres = table.mean(axis=0)
        self._scales = np.where(np.ptp(table, axis=0) > 0, table.std(axis=0), 1)
        table = (table - self._centres) / self._scales
        return super().fit(table[:, :-1], table[:, -1])

    def predict(self, X: Array, return_std: bool = False) -> Array | tuple[Array, Array]:
        X = (np.clip(X, self._low, self._high) - self._centres[:-1]) / self._scales[:-1]
        mean, std = super().predict(X, return_std=True)
        mean = self._centres[-1] + self._scales[-1] * mean
        return (mean, self._scales[-1] * std) if return_std else mean

"""A model fitted exactly on each imputation: its table and its predictions. It keeps no rows.

``theta`` is a model's coefficients on the orthonormal basis of its columns (`_glm/model.py`).
"""

from collections.abc import Hashable, Iterator
from copy import copy

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis, check_frequency_weights
from sksmi._data.imputed_data import ImputedData
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._glm.families import LINEAR
from sksmi._glm.model import Model
from sksmi._glm.newton import Curvature, Solution
from sksmi._glm.rank import RANK_TOLERANCE
from sksmi._glm.statistics import Estimates
from sksmi._regression.baselines import Baselines, read_times, warn_beyond_follow_up
from sksmi._regression.covariance import CovarianceEstimator, require_residual_df
from sksmi._regression.data import RegressionData
from sksmi._regression.design import Design
from sksmi._regression.design_covariance import covariance_of
from sksmi._regression.encoding import Encoding
from sksmi._regression.separate import SeparateFits
from sksmi._regression.table import CoefficientTable, Layout
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import DegenerateFitWarning, StackError


class NoTableError(ValueError):
    """An estimator has no table of coefficients on these data, for the reason in the message."""


class ExactFit:
    """The maximum-likelihood fit of each imputation of an analysis.

    Parameters
    ----------
    analysis : Analysis
    standalone : bool, default=False
        Also keep what each imputation's fit needs to serve as a model of `sksmi.models`.

    Attributes
    ----------
    coefficients : ndarray of shape (m, n_coefficients)
        In the likelihood's order, and the units of the data.
    kept : ndarray of bool, of shape (n_coefficients,)
        False for the coefficients of a column that is collinear with earlier ones.
    idle : ndarray of shape (n_coefficients, n_directions)
        The directions in which the coefficients can change without changing a fitted value.
    is_jointly_separated : bool
        Whether some imputation has no finite estimate because a combination of columns separates
        y. Many boundaries then fit equally well. A column that does so alone, such as a level
        without events, leaves the predictions of all other rows determined.
    table : CoefficientTable or None
        Predictions need none.
    refusal : str
        Why there is no table.
    warnings : list of warnings
        To be raised when the table is shown.
    estimates : Estimates
        With a table, each imputation's kept coefficients and their covariance.
    df : callable
        With a table, the complete-data degrees of freedom of linear functions of those.
    """

    def __init__(self, analysis: Analysis, *, standalone: bool = False) -> None:
        data = RegressionData(analysis)
        self.estimator = data.estimator
        self.encoding = data.terms.encoding
        self.has_named_inputs = data.terms.has_named_inputs
        self.steps_use_y = data.terms.steps_use_y
        self.likelihood = data.likelihood.without_data()
        self.intercept = data.design.intercept
        self.classes = _classes_in_dtype(analysis.vectors["y"], data.classes)
        self.table: CoefficientTable | None = None
        self.refusal = ""
        self.warnings = check_frequency_weights(analysis)
        try:
            covariance = covariance_of(data)  # first, since the model overwrites the design
        except StackError as error:
            covariance = None
            self.refusal = str(error)

        # A standalone model is its own solver, and need not know what kind of separation it has.
        separating_alone = data.degeneracy.separating_columns(
            () if standalone else data.design.terms
        )
        model = data.full_model()
        fits = SeparateFits(data, model)
        solution = fits.solve()
        to_raw = _to_raw_units(data.design, model)
        # The design column of each coefficient, or -1 for an ancillary one such as a threshold.
        column_of = self.likelihood.coefficient_columns(len(data.design.labels))
        self.kept = np.isin(column_of, [model.columns[j] for j in model.kept]) | (column_of < 0)
        self.layout = Layout(data, self.kept)
        self.losses = solution.loss
        explained = separating_alone.union(data.model_columns([]))  # with any intercept
        self.is_jointly_separated = not solution.flat_columns <= explained
        self.coefficients = np.zeros((analysis.m, len(column_of)))
        self.coefficients[:, self.kept] = solution.theta @ to_raw.T
        idle = self.likelihood.per_predictor(_idle_directions(data.design, model))
        self.idle = np.pad(idle, [(0, self.likelihood.n_ancillary), (0, 0)])

        if covariance is not None:
            try:
                self._make_table(data, model, fits, covariance, to_raw)
            except StackError as error:
                self.refusal = str(error)
        if standalone:
            self._keep_covariances(data, model, solution, to_raw)
        elif self.idle.size:
            null_coefficients = np.zeros(len(column_of))
            null_coefficients[: self.intercept] = (to_raw @ model.start)[: self.intercept]
            self._minimise_norm(null_coefficients)
        self.baselines: list[Baselines] = []
        if analysis.event is not None:
            for imputation, matrix in enumerate(self.matrices(analysis.X)):
                self.baselines.append(Baselines(data, imputation, self.eta(imputation, matrix)[0]))

    def _make_table(
        self,
        data: RegressionData,
        model: Model,
        fits: SeparateFits,
        covariance: CovarianceEstimator,
        to_raw: Array,
    ) -> None:
        """Pool the fits by Rubin's rules, and collect the warnings about their standard errors."""
        require_residual_df(model, covariance)
        self.estimates = fits.estimates(to_raw.T, covariance)
        self.df = covariance.df_along(model, to_raw.T)
        self.table = self.layout.table(self.estimates, self.df(self.layout.functions))
        self.warnings += data.degeneracy.check_lone_columns(covariance.lone_columns)

        # Too few clusters are looked for in the slopes, or in the intercept if there are none.
        # A column that marks a single cluster has had its warning.
        column_of = self.likelihood.coefficient_columns(len(data.design.labels))[self.kept]
        first_checked = self.intercept if column_of.max(initial=0) > 0 else 0
        checked = (column_of >= first_checked) & ~np.isin(column_of, list(covariance.lone_columns))
        labels = [data.design.labels[j] for j in column_of[checked]]
        self.warnings += covariance.check_intervals(model, to_raw[checked].T, labels)

    def _keep_covariances(
        self, data: RegressionData, model: Model, solution: Solution, to_raw: Array
    ) -> None:
        """Keep each imputation's inverse information, and warn if it has no finite estimate."""
        if self.table is not None and data.analysis.cov == "model":
            self.covariances = self.estimates.covariance
        else:
            self.covariances = _inverse_information(model, solution.theta, to_raw)
        if solution.flat.any():
            message = (
                f"{data.degeneracy.describe(solution.flat_columns)} The fit stops at very large "
                "values, with no usable standard errors. Merge rare categories, or drop the column."
            )
            emit([DegenerateFitWarning(message)])

    def _minimise_norm(self, null_coefficients: Array) -> None:
        """With collinear columns, take those of the best coefficients that scikit-learn would.

        Its iterative solvers never move in an idle direction, so they end at the solution nearest
        to their start: zero for a classifier, and the model without columns for a regressor. Least
        squares takes the smallest slopes, whatever the intercept.
        """
        start = 0 if len(self.classes) else null_coefficients
        counted = slice(self.intercept if self.likelihood == LINEAR else 0, None)
        distances = (self.coefficients - start).T
        moves = np.linalg.lstsq(self.idle[counted], distances[counted], rcond=None)[0]
        self.coefficients -= (self.idle @ moves).T

    def require_table(self) -> CoefficientTable:
        """Return the table, or raise NoTableError with the reason why there is none."""
        if self.table is None:
            raise NoTableError(self.refusal)
        return self.table

    def of_imputation(self, imputation: int, X: ImputedData) -> "ExactFit":
        """Return the standalone fit of one imputation, for encoded columns like those of X."""
        only = slice(imputation, imputation + 1)
        fit = copy(self)
        fit.coefficients = self.coefficients[only]
        fit.covariances = self.covariances[only]
        fit.losses = self.losses[only]
        fit.baselines = self.baselines[only]
        fit.estimator = None
        fit.encoding = Encoding(Coder.of_columns(X, reference=True))
        return fit

    @property
    def model_based_estimates(self) -> Estimates:
        """Each imputation's kept coefficients, with its inverse information."""
        return Estimates(self.coefficients[:, self.kept], self.covariances)

    def slopes(self, imputation: int) -> tuple[Array, Array]:
        """Return an imputation's slopes and its ancillary parameters.

        The slopes have a row for each linear predictor, in which any intercept comes first.
        """
        coefficients = self.coefficients[imputation]
        n_slopes = len(coefficients) - self.likelihood.n_ancillary
        slopes = coefficients[:n_slopes].reshape(self.likelihood.n_predictors, -1)
        return slopes, coefficients[n_slopes:]

    def matrices(self, X: ImputedData) -> Iterator[Array]:
        """Yield each imputation's columns, with any intercept first: shape (columns, rows)."""
        columns = list(self.encoding.columns(X))
        for imputation in range(X.m):
            matrix = np.ones((self.intercept + len(columns), len(X)))
            for values, column in zip(matrix[self.intercept :], columns, strict=True):
                values[:] = column.values
                values[column.rows] = column.draws[imputation]
            if not np.isfinite(matrix).all():
                raise ValueError(
                    "X has missing (NaN) or infinite values in the model's columns. Correct or "
                    "impute them, or drop those rows."
                )
            yield matrix

    def eta(self, imputation: int, matrix: Array) -> Array:
        """Return the linear predictors that an imputation's fit gives to one of the `matrices`."""
        return self.slopes(imputation)[0] @ matrix

    def _paired_etas(
        self, X: ImputedData, offset: Array | float
    ) -> Iterator[tuple[int, int, Array]]:
        """Yield the number of an imputation of X, that of a fit, and their linear predictors."""
        for imputation, matrix in enumerate(self.matrices(X)):
            for fit in paired(imputation, X.m, len(self.coefficients)):
                yield imputation, fit, self.eta(fit, matrix) + offset

    def linear_predictors(self, X: ImputedData) -> Iterator[Array]:
        """Yield the linear predictors for each pair of an imputation of X and a fit."""
        return (eta for _, _, eta in self._paired_etas(X, 0))

    def predictions(self, X: ImputedData, offset: Array | float) -> Iterator[Array]:
        """Yield what `Likelihood.predict` gives, for each pair of an imputation of X and a fit."""
        for _, fit, eta in self._paired_etas(X, offset):
            yield self.likelihood.predict(eta, self.slopes(fit)[1])

    @property
    def event_times(self) -> Array:
        return np.unique(np.concatenate([baselines.times for baselines in self.baselines]))

    def survival(
        self, X: ImputedData, offset: Array | float, times: ArrayLike | None
    ) -> pd.DataFrame:
        """Return the mean of the fits' survival curves, by default at the event times."""
        if times is None:
            times = read_times(self.event_times, len(X))
        else:
            times = read_times(times, len(X))
            warn_beyond_follow_up(self.baselines, X, times)
        curves = (
            self.baselines[fit].survival(X.imputation(imputation), eta[0], times)
            for imputation, fit, eta in self._paired_etas(X, offset)
        )
        return pd.DataFrame(mean(curves), X.index, pd.Index(times, name="time"))


def paired(imputation: int, n_imputations: int, n_fits: int) -> range:
    """Return the fits that predict an imputation of new rows.

    That is the fit with the same number, or every fit if there are not as many as imputations.
    """
    return range(imputation, imputation + 1) if n_imputations == n_fits else range(n_fits)


def mean(arrays: Iterator[Array]) -> Array:
    """Average arrays as differences from the first, so that identical ones come back exactly."""
    first = next(arrays)
    total = np.zeros(first.shape)
    count = 1
    for array in arrays:
        difference = np.zeros(first.shape)
        total += np.subtract(array, first, where=array != first, out=difference, dtype=float)
        count += 1
    return first + total / count


def _classes_in_dtype(y: Variable, classes: list[Hashable]) -> Array:
    """Return a model's classes as an array in the dtype of y."""
    if not classes:
        return np.empty(0)
    values = np.asarray(y.decode(np.unique(y.cells())))
    return values[[values.tolist().index(label) for label in classes]]


def _to_raw_units(design: Design, model: Model) -> Array:
    """Return the matrix that maps the model's theta to the coefficients of its kept columns.

    It undoes the model's orthonormal basis, and the design's centring and scaling.
    """
    kept = [model.columns[j] for j in model.kept]
    to_raw = model.from_basis / design.scale[kept, None]
    if design.intercept:
        to_raw[0] -= design.centre[kept] @ to_raw
    order = np.argsort(kept)  # a pipeline may have moved a formula's terms
    return model.likelihood.extend(to_raw[order])


def _idle_directions(design: Design, model: Model) -> Array:
    """Return a basis of the null space of the design's columns, in the units of the data.

    Each direction is one redundant column, minus the combination of kept columns that equals it.
    """
    columns = np.array(model.columns, dtype=int)
    redundant = np.delete(np.arange(len(columns)), model.kept)
    directions = np.zeros((len(columns), len(redundant)))
    directions[columns[model.kept]] = -model.from_basis @ model.to_basis[:, redundant]
    directions[columns[redundant], range(len(redundant))] = 1
    directions[np.abs(directions) < RANK_TOLERANCE] = 0
    directions /= design.scale[:, None]
    if design.intercept:
        directions[0] -= design.centre @ directions
    return directions


def _inverse_information(model: Model, theta: Array, to_raw: Array) -> Array:
    """Return each imputation's inverse information, which is very large where it has none."""
    singles = np.eye(model.m, dtype=np.int16)
    curvature = Curvature(model, singles, model.information(theta, singles), np.eye(model.size))
    roots = np.array([to_raw @ curvature.inverse_root(i) for i in range(model.m)])
    return roots @ roots.swapaxes(1, 2)

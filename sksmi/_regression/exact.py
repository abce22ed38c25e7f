"""A model fitted exactly on each copy: its table, and its predictions. It keeps no rows."""

from collections.abc import Hashable, Iterator
from copy import copy

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis
from sksmi._data.checks import weight_warnings
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._formula.coder import Coder
from sksmi._glm.families import LINEAR
from sksmi._glm.model import Model
from sksmi._glm.newton import Curvature
from sksmi._glm.rank import RANK_TOLERANCE
from sksmi._glm.statistics import Estimates
from sksmi._regression.baselines import Baselines, read_times
from sksmi._regression.covariance import CovarianceEstimator, require_residual_df
from sksmi._regression.data import RegressionData
from sksmi._regression.design import Design
from sksmi._regression.design_covariance import covariance_of
from sksmi._regression.encoding import Encoding
from sksmi._regression.separate import SeparateFits
from sksmi._regression.table import CoefficientTable, Layout
from sksmi._typing import Array
from sksmi._warnings import emit
from sksmi.exceptions import DegenerateFitWarning, SMIWarning, StackError


class ExactFit:
    """With ``standalone``, each copy's fit can serve as a model of `sksmi.models`."""

    def __init__(self, analysis: Analysis, *, standalone: bool = False) -> None:
        data = RegressionData(analysis)
        self.estimator, self.encoding = data.estimator, data.terms.encoding
        self.input_names = data.terms.input_names
        self.likelihood, self.intercept = data.likelihood.without_data(), data.design.intercept
        self.classes = _classes(analysis.vectors["y"], data.classes)
        self.table: CoefficientTable | None = None
        self.refusal = ""
        """Why there is no table. Predictions need none."""
        self.doubts = weight_warnings(analysis.sample_weight) if analysis.cov == "model" else []
        """About the table."""
        try:
            covariance = covariance_of(data)  # before the model uses up the design
        except StackError as error:
            covariance, self.refusal = None, str(error)
        model = data.full_model()
        fits, to_raw = SeparateFits(data, model), _raw_units(data.design, model)
        solution, owners = fits.solve(), self.likelihood.owners(len(data.design.labels))
        self.kept = np.isin(owners, [model.columns[j] for j in model.kept]) | (owners < 0)
        self.layout, self.losses = Layout(data, self.kept), solution.loss
        self.coefficients = np.zeros((analysis.m, len(owners)))
        """For each copy, in the likelihood's order and the units of the data."""
        self.coefficients[:, self.kept] = solution.theta @ to_raw.T
        idle = _idle_directions(data.design, model)
        self.idle = np.pad(
            self.likelihood.per_predictor(idle), [(0, self.likelihood.n_ancillary), (0, 0)]
        )
        """The changes of the coefficients that change no fitted value."""
        if self.likelihood == LINEAR and idle.size:
            # Of all the least-squares fits, scikit-learn takes that with the least slopes.
            slopes = slice(self.intercept, None)
            moves = np.linalg.lstsq(idle[slopes], self.coefficients.T[slopes], rcond=None)[0]
            self.coefficients -= (idle @ moves).T
        if covariance is not None:
            try:
                require_residual_df(model, covariance)
                self.estimates = fits.estimates(to_raw.T, covariance)
                """Of the kept coefficients, if there is a table."""
                self.df = covariance.df_along(model, to_raw.T)
                """Of linear functions of the kept coefficients."""
                self.table = self.layout.table(self.estimates, self.df(self.layout.functions))
                self.doubts += data.degeneracy.doubts_about_lone_columns(covariance.lone_columns)
                self.doubts += self._doubts_about_clusters(data, covariance, model, to_raw)
            except StackError as error:
                self.refusal = str(error)
        if standalone:
            is_known = self.table is not None and analysis.cov == "model"
            self.covariances = (
                self.estimates.covariance if is_known else _inverses(model, solution.theta, to_raw)
            )
            if solution.flat.any():
                message = (
                    f"{data.degeneracy.describe(solution.flat_columns)} The fit stops at very "
                    "large values, with no usable standard errors. Merge rare categories, or drop "
                    "the column."
                )
                emit([DegenerateFitWarning(message)])
        self.baselines: list[Baselines] = []
        if analysis.event is not None:
            matrices = self.matrices(analysis.X)
            self.baselines = [
                Baselines(data, i, self.eta(i, matrix)[0]) for i, matrix in enumerate(matrices)
            ]

    def _doubts_about_clusters(
        self, data: RegressionData, covariance: CovarianceEstimator, model: Model, to_raw: Array
    ) -> list[SMIWarning]:
        """Check the slopes, or failing any, the intercept. A lone column has its own warning."""
        owners = self.likelihood.owners(len(data.design.labels))[self.kept]
        first = self.intercept if owners.max(initial=0) > 0 else 0
        checked = (owners >= first) & ~np.isin(owners, list(covariance.lone_columns))
        labels = [data.design.labels[j] for j in owners[checked]]
        return covariance.doubts_about_table(model, to_raw[checked].T, labels)

    def of_copy(self, number: int, X: Copies) -> "ExactFit":
        """Return a standalone fit of one copy, for columns like X: those of the encoding."""
        one, part = copy(self), slice(number, number + 1)
        one.coefficients, one.covariances = self.coefficients[part], self.covariances[part]
        one.losses, one.baselines = self.losses[part], self.baselines[part]
        one.estimator, one.encoding = None, Encoding(Coder.of_columns(X, reference=True))
        return one

    @property
    def own_estimates(self) -> Estimates:
        """Each copy's kept coefficients, with the inverse information."""
        return Estimates(self.coefficients[:, self.kept], self.covariances)

    def slopes(self, number: int) -> tuple[Array, Array]:
        """Return a copy's slopes, with any intercept first, and its ancillary parameters."""
        own = self.coefficients[number]
        slopes, ancillary = np.split(own, [len(own) - self.likelihood.n_ancillary])
        return slopes.reshape(self.likelihood.n_predictors, -1), ancillary

    def matrices(self, X: Copies) -> Iterator[Array]:
        """Yield each copy's columns, with any intercept first: shape (columns, rows)."""
        columns = list(self.encoding.columns(X))
        for number in range(X.m):
            matrix = np.ones((self.intercept + len(columns), len(X)))
            for row, column in zip(matrix[self.intercept :], columns, strict=True):
                row[:] = column.values
                row[column.rows] = column.draws[number]
            if not np.isfinite(matrix).all():
                raise ValueError(
                    "X has missing (NaN) or infinite values in the model's columns. Correct or "
                    "impute them, or drop those rows."
                )
            yield matrix

    def eta(self, number: int, matrix: Array) -> Array:
        return self.slopes(number)[0] @ matrix

    def _etas(self, X: Copies, shift: Array | float) -> Iterator[tuple[int, int, Array]]:
        for own, matrix in enumerate(self.matrices(X)):
            for number in paired(own, X.m, len(self.coefficients)):
                yield own, number, self.eta(number, matrix) + shift

    def linear_predictors(self, X: Copies) -> Iterator[Array]:
        return (eta for _, _, eta in self._etas(X, 0))

    def predictions(self, X: Copies, shift: Array | float) -> Iterator[Array]:
        """Yield what `Likelihood.predict` gives, for each pair of a copy and a fit."""
        for _, number, eta in self._etas(X, shift):
            yield self.likelihood.predict(eta, self.slopes(number)[1])

    @property
    def event_times(self) -> Array:
        return np.unique(np.concatenate([own.times for own in self.baselines]))

    def survival(self, X: Copies, shift: Array | float, times: ArrayLike | None) -> pd.DataFrame:
        """Return the mean of the fits' survival curves."""
        times = read_times(self.event_times if times is None else times, len(X))
        curves = (
            self.baselines[number].survival(X.imputation(own), eta[0], times)
            for own, number, eta in self._etas(X, shift)
        )
        return pd.DataFrame(mean(curves), X.index, pd.Index(times, name="time"))


def paired(number: int, copies: int, fits: int) -> range:
    """Pair copy l of new rows with fit l; or, if their numbers differ, all with all."""
    return range(number, number + 1) if copies == fits else range(fits)


def mean(arrays: Iterator[Array]) -> Array:
    """Average arrays, so that identical ones come back to the last bit."""
    first = next(arrays)
    total, count = np.zeros(first.shape), 1
    for array in arrays:
        total += np.subtract(
            array, first, where=array != first, out=np.zeros(first.shape), dtype=float
        )
        count += 1
    return first + total / count


def _classes(y: Variable, classes: list[Hashable]) -> Array:
    """Return a model's classes in y's own dtype."""
    if not classes:
        return np.empty(0)
    cells = np.asarray(y.decode(np.unique(y.cells())))
    return cells[[cells.tolist().index(label) for label in classes]]


def _raw_units(design: Design, model: Model) -> Array:
    """Return the map from the full model's theta to the coefficients of its kept columns."""
    kept = [model.columns[j] for j in model.kept]
    to_raw = model.from_basis / design.scale[kept, None]
    if design.intercept:
        to_raw[0] -= design.centre[kept] @ to_raw
    order = np.argsort(kept)  # a pipeline may have moved a formula's terms
    return model.likelihood.extend(to_raw[order])


def _idle_directions(design: Design, model: Model) -> Array:
    columns = np.array(model.columns, dtype=int)
    idle = np.delete(np.arange(len(columns)), model.kept)
    free = np.zeros((len(columns), len(idle)))
    free[columns[model.kept]] = -model.from_basis @ model.to_basis[:, idle]
    free[columns[idle], range(len(idle))] = 1
    free[np.abs(free) < RANK_TOLERANCE] = 0
    free /= design.scale[:, None]
    if design.intercept:
        free[0] -= design.centre @ free
    return free


def _inverses(model: Model, theta: Array, to_raw: Array) -> Array:
    """Return each copy's inverse information, which is very large where it has none."""
    singles = np.eye(model.m, dtype=np.int16)
    curvature = Curvature(model, singles, model.information(theta, singles), np.eye(model.size))
    roots = np.array([to_raw @ curvature.inverse_root(i) for i in range(model.m)])
    return roots @ roots.swapaxes(1, 2)

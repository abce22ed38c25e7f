"""Invert a test: its p-value as a function of the null value, and the values that it accepts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from sksmi._core.bound import ImpossibleValue, SearchStart
from sksmi._core.result import SMIResult
from sksmi._limits import MAX_GRID_POINTS
from sksmi._options import check_integer, check_length, check_probability
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Array, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._covariance import Covariance
from sksmi.devices._regression import resolve_device
from sksmi.exceptions import SMIWarning, StackError

_GROWTH = 1.6
"""A search for rejected values multiplies its distance from the estimate by this at each step."""
_MAX_WIDENINGS = 6
"""The most times that a region's grid grows before the region is taken to be unbounded."""
_CLEARLY_REJECTED = 0.7
"""A region's grid grows until the p-values along its edges are under this share of alpha."""


class PValueFunction:
    """A test bound to its data, which gives the p-value at any null value."""

    def __init__(
        self, test: StackedMITest, X: Data, y: Vector, sample_weight: Vector, offset: Vector
    ) -> None:
        device = resolve_device(getattr(test, "device", "lr"))
        if "value" not in device.get_params():
            raise ValueError(
                f"{type(device).__name__} has no null value to vary. Use a device with a "
                "parameter named value: LikelihoodRatio, Wald, Score, Proportions, Covariance, "
                "or your own subclass of Device."
            )
        is_matrix = isinstance(device, Covariance) or np.ndim(device.get_params()["value"]) == 2
        self._value_ndim = 2 if is_matrix else 1
        self._prepared = prepare_test(test, X, y, sample_weight, offset)
        self.bound = self._prepared.bind()
        self._warning_of_message: dict[str, SMIWarning] = {}

    def result(self, value: ArrayLike) -> SMIResult | None:
        """Return the test at ``value``, or None if the data rule that value out."""
        self.bound.set_value(value)
        try:
            return self._prepared.procedure.test(self._prepared.plan, self.bound)
        except ImpossibleValue:
            return None

    def __call__(self, value: ArrayLike, *, quiet_below: float = 0.0) -> float:
        """Return the p-value, and keep the test's warnings unless it is below ``quiet_below``."""
        result = self.result(value)
        if result is None:
            return 0.0
        if result.pvalue >= quiet_below:
            self._warning_of_message.update((str(warning), warning) for warning in result.warnings)
        return result.pvalue

    def on_grid(self, points: Array, *, quiet_below: float = 0.0) -> Array:
        """Return the p-value at each null value along the leading axes of ``points``."""
        shape = points.shape[: max(points.ndim - self._value_ndim, 1)]
        pvalues = (self(points[index], quiet_below=quiet_below) for index in np.ndindex(shape))
        collected = self._prepared.workers.collect(pvalues, math.prod(shape), "Null values")
        return np.reshape(collected, shape)

    @property
    def warnings(self) -> list[SMIWarning]:
        """The warnings about the data, and those of the tests so far."""
        return [*self.bound.warnings, *self._warning_of_message.values()]

    def require_k(self, k: int, caller: str) -> None:
        """Refuse a test of another number of parameters than k."""
        if self.bound.k != k:
            raise ValueError(
                f"{caller} needs a test with k = {k}, but this one has k = {self.bound.k}. Choose "
                "terms or a contrast to suit; confidence_interval is for k = 1, "
                "confidence_region for k = 2, and pvalue_function for any k."
            )


def read_null_values(values: ArrayLike) -> Array:
    """Check the null values at which a user wants the p-value."""
    check_length("values", values, MAX_GRID_POINTS)
    points = np.asarray(values, dtype=float)
    if points.ndim == 0 or not np.isfinite(points).all():
        raise ValueError(f"values must be an array of finite null values; got {values!r}.")
    return points


@each_warning_once()
def pvalue_function(
    test: StackedMITest,
    X: Data,
    y: Vector = None,
    *,
    values: ArrayLike,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> Array:
    """Return the test's p-value at each of several null values.

    Parameters
    ----------
    test : StackedMITest
        The test, fitted or not; it is left unchanged. Its device must have a parameter ``value``.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    values : array-like
        A vector of numbers, or an array whose last axis holds each null value (whose last two
        axes, if the value is a matrix). Values that advance along lines are the fastest.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    ndarray
        One p-value for each null value: shape (a, b) for ``values`` of shape (a, b, k).

    See Also
    --------
    confidence_interval : The null values that a test of one parameter does not reject.
    confidence_region : The same for two parameters.
    sksmi.plotting.PValueCurveDisplay : Plot the p-value function.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.inference import pvalue_function
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 1))
    >>> y = X[:, 0] + rng.normal(size=200)
    >>> X[:30] = np.nan
    >>> test = StackedMITest(LinearRegression(), random_state=0)
    >>> pvalue_function(test, X, y, values=[0.5, 1.0]) > 0.01
    array([False,  True])
    """
    points = read_null_values(values)
    function = PValueFunction(test, X, y, sample_weight, offset)
    pvalues = function.on_grid(points)
    emit(function.warnings)
    return pvalues


class ConfidenceInterval(NamedTuple):
    """The ends of a confidence interval. An end that the data do not bound is infinite.

    Parameters
    ----------
    low : float
        The lower end.
    high : float
        The upper end.

    See Also
    --------
    confidence_interval : The function that returns it.

    Examples
    --------
    >>> from sksmi.inference import ConfidenceInterval
    >>> low, high = ConfidenceInterval(0.2, 0.9)
    """

    low: float
    high: float


@each_warning_once()
def confidence_interval(
    test: StackedMITest,
    X: Data,
    y: Vector = None,
    confidence_level: float = 0.95,
    *,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> ConfidenceInterval:
    """Return the null values around the estimate that a test of one parameter does not reject.

    Parameters
    ----------
    test : StackedMITest
        A test with k = 1, fitted or not; it is left unchanged. Its device must have a parameter
        ``value``.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    confidence_level : float, default=0.95
        The coverage of the interval, between 0 and 1.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    ConfidenceInterval
        The ends ``low`` and ``high``, inside the parameter's support.

    See Also
    --------
    confidence_region : The same for two parameters.
    sksmi.PooledEstimator.summary : Intervals for all coefficients, by Rubin's rules.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.inference import confidence_interval
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 1))
    >>> y = X[:, 0] + rng.normal(size=200)
    >>> X[:30] = np.nan
    >>> low, high = confidence_interval(StackedMITest(LinearRegression(), random_state=0), X, y)
    >>> 0.7 < low < 1 < high < 1.3
    True
    """
    check_probability("confidence_level", confidence_level)
    function = PValueFunction(test, X, y, sample_weight, offset)
    function.require_k(1, "confidence_interval")
    interval = find_interval(function, function.bound.locate(), 1 - confidence_level)
    emit(function.warnings)
    return interval


def find_interval(
    function: PValueFunction, location: SearchStart, alpha: float
) -> ConfidenceInterval:
    """Return the nearest value on each side of the estimate at which the p-value is alpha."""
    if function(location.estimate[0]) <= alpha:
        raise ValueError(
            "The test rejects even the best value that was found, so there is no interval to "
            "give. Start the device with a value near the estimate."
        )
    low = _find_end(function, location, alpha, direction=-1, limit=location.low)
    high = _find_end(function, location, alpha, direction=1, limit=location.high)
    return ConfidenceInterval(low, high)


def _find_end(
    function: PValueFunction, location: SearchStart, alpha: float, direction: int, limit: float
) -> float:
    """Walk from the estimate towards ``limit`` until a value is rejected, and solve for the end."""

    def excess(value: float) -> float:
        return function(value, quiet_below=np.inf) - alpha

    estimate = float(location.estimate[0])
    scale = float(location.scale[0])
    accepted = estimate
    distance = 1.5 * scale
    failure = None
    while abs(limit - accepted) > 1e-12 * scale:
        if abs(accepted - estimate) > location.reach:
            return direction * np.inf
        point = estimate + direction * distance
        if direction * (point - limit) >= 0:
            point = (accepted + limit) / 2
        if point in (accepted, limit):  # no float lies between them
            break
        try:
            is_rejected = excess(point) <= 0
        except StackError as error:  # beyond the support, which a user's device does not declare
            limit = point
            failure = error
            continue
        if is_rejected:
            end = brentq(excess, accepted, point, xtol=1e-10 * scale)
            function(end)  # to keep the warnings of the test at the end itself
            return float(end)
        accepted = point
        distance *= _GROWTH
    if failure is not None:
        raise StackError(
            f"The test fails beyond the null value {accepted:g}, which it does not reject, so that "
            f"end of the interval is unknown. {failure}"
        ) from failure
    return limit


class ConfidenceRegion:
    """The pairs of null values that a test does not reject.

    `confidence_region` makes it. It holds on to the data, so that `contains` is exact rather than
    read off the grid.

    Parameters
    ----------
    function : callable
        The test's p-value as a function of the null value.
    confidence_level : float
        The coverage of the region, between 0 and 1.
    n_points : int
        The number of grid points along each axis.

    Attributes
    ----------
    x, y : ndarray of shape (n_points,)
        The grid for the first and for the second value.
    pvalues : ndarray of shape (len(y), len(x))
        The p-value at each point of the grid.
    estimate : ndarray of shape (2,)
        The pair at which the p-value is 1.
    names : list of str
        What the two values stand for.
    confidence_level : float
        The coverage of the region.
    bounded : bool
        False if the region runs off the grid.

    See Also
    --------
    confidence_region : The function that returns it.
    sksmi.plotting.ConfidenceRegionDisplay : Plot the region.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LinearRegression
    >>> from sksmi import StackedMITest
    >>> from sksmi.inference import confidence_region
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 2))
    >>> imputations = X + 0.1 * rng.normal(size=(5, 100, 2))
    >>> test = StackedMITest(LinearRegression(), method="adaptive")
    >>> region = confidence_region(test, imputations, X[:, 0] + rng.normal(size=100), n_points=5)
    >>> region.pvalues.shape, region.bounded
    ((5, 5), True)
    """

    def __init__(self, function: PValueFunction, confidence_level: float, n_points: int) -> None:
        self._function = function
        self.confidence_level = confidence_level
        # Far outside the region, an inaccurate p-value changes no conclusion.
        self._quiet_below = (1 - confidence_level) / 10
        self._location = function.bound.locate()
        self.estimate = self._location.estimate
        self.names = function.bound.value_names
        box, self.bounded = self._find_box(n_points)
        self.x, self.y = np.linspace(box[0], box[1], n_points).T
        grid = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        self.pvalues = function.on_grid(grid, quiet_below=self._quiet_below)

    def __repr__(self) -> str:
        return f"<{100 * self.confidence_level:g}% ConfidenceRegion around {self.estimate}>"

    def _pvalue(self, point: Array) -> float:
        return self._function(point, quiet_below=self._quiet_below)

    def _find_box(self, n_points: int) -> tuple[Array, bool]:
        """Widen a box until the test clearly rejects all along its edges.

        Return its lower and upper corner, as rows, and whether it holds the whole region.
        """
        location = self._location
        alpha = 1 - self.confidence_level
        result = self._function.result(self.estimate)
        assert result is not None
        # Start a little beyond the ellipse that a quadratic statistic would give.
        inflation = 1 + result.r[0] * (1 + 1 / result.m)
        radius = np.sqrt(2 * result.reference.isf(alpha) * inflation)
        reach = np.outer([-1.3, 1.3], radius * location.scale)
        for _ in range(_MAX_WIDENINGS):
            box = np.clip(self.estimate + reach, location.low, location.high)
            highest_pvalue = np.zeros((2, 2))  # an edge at the limit of the support stays at 0
            for side, axis in np.argwhere((box > location.low) & (box < location.high)):
                edge = np.linspace(box[0], box[1], n_points)
                edge[:, axis] = box[side, axis]
                highest_pvalue[side, axis] = max(map(self._pvalue, edge))
            is_too_near = highest_pvalue >= _CLEARLY_REJECTED * alpha
            if not is_too_near.any():
                break
            reach[is_too_near] *= _GROWTH
        return box, bool(highest_pvalue.max() < alpha)

    def contains(self, point: ArrayLike) -> bool:
        """Return True if the test does not reject this pair of values.

        Parameters
        ----------
        point : array-like of shape (2,)
            The two null values.

        Returns
        -------
        bool
            Whether the pair lies in the region.
        """
        values = np.asarray(point, dtype=float)
        if values.shape != (2,) or np.isnan(values).any():
            raise ValueError(f"point must be a pair of numbers; got {point!r}.")
        is_impossible = (values < self._location.low) | (values > self._location.high)
        if np.any(is_impossible | np.isinf(values)):
            return False
        return self._pvalue(values) >= 1 - self.confidence_level


@each_warning_once()
def confidence_region(
    test: StackedMITest,
    X: Data,
    y: Vector = None,
    confidence_level: float = 0.95,
    *,
    n_points: int = 50,
    sample_weight: Vector = None,
    offset: Vector = None,
) -> ConfidenceRegion:
    """Return the confidence region of a test of two parameters, on a grid that covers it.

    Parameters
    ----------
    test : StackedMITest
        A test with k = 2, fitted or not; it is left unchanged. Its device must have a parameter
        ``value``.
    X : Imputations, list of tables, array of shape (m, n_samples, n_features), or table
        The imputed data sets, or one table, which is imputed here if it has missing values.
    y : array-like of shape (n_samples,), list of m such arrays, or column name, default=None
        The outcome, unless the formula has a left side. A survival outcome is a pair of
        column names ``(time, event)``, or a structured array.
    confidence_level : float, default=0.95
        The coverage of the region, between 0 and 1.
    n_points : int, default=50
        The number of grid points along each axis.
    sample_weight : array-like of shape (n_samples,) or column name, default=None
        The weight of each row: a count, or with robust errors or a design, a sampling weight.
    offset : array-like of shape (n_samples,) or column name, default=None
        A known part of the linear predictor, such as the logarithm of an exposure.

    Returns
    -------
    ConfidenceRegion
        The grid and its p-values, with an exact method ``contains``.

    See Also
    --------
    confidence_interval : The same for one parameter.
    sksmi.plotting.ConfidenceRegionDisplay : Plot the region.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi import StackedMITest
    >>> from sksmi.devices import Proportions
    >>> from sksmi.inference import confidence_region
    >>> group = np.repeat([[0], [1]], 40, axis=0)
    >>> y = np.repeat([0, 1, np.nan, 0, 1, np.nan], [28, 7, 5, 8, 22, 10])
    >>> test = StackedMITest(device=Proportions(by=0, value=0.5), random_state=0)
    >>> region = confidence_region(test, group, y, n_points=20)
    >>> region.contains([0.2, 0.7]), region.contains([0.5, 0.5])
    (True, False)
    """
    check_probability("confidence_level", confidence_level)
    check_integer("n_points", n_points, 3, math.isqrt(MAX_GRID_POINTS))
    function = PValueFunction(test, X, y, sample_weight, offset)
    function.require_k(2, "confidence_region")
    region = ConfidenceRegion(function, confidence_level, n_points)
    emit(function.warnings)
    if not region.bounded:
        message = (
            "The confidence region runs off its grid: the data may not bound it, as under "
            "separation. Read it with contains(), and not from the grid; or merge rare categories."
        )
        emit([SMIWarning(message)])
    return region

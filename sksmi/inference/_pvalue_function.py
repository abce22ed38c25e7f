"""The p-value as a function of the null value."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksmi._core.bound import ImpossibleValue
from sksmi._core.result import SMIResult
from sksmi._stacked_test.estimator import StackedMITest, prepare_test
from sksmi._typing import Array, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.devices._covariance import Covariance
from sksmi.devices._regression import resolve_device
from sksmi.exceptions import SMIWarning


class PValueFunction:
    """A test bound to its data, to be asked about any null value."""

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
        matrix = isinstance(device, Covariance) or np.ndim(device.get_params()["value"]) == 2
        self._value_ndim = 2 if matrix else 1
        self._prepared = prepare_test(test, X, y, sample_weight, offset)
        self.bound = self._prepared.bind()
        self._found: dict[str, SMIWarning] = {}

    def result(self, value: Any) -> SMIResult | None:
        """Return the test at ``value``, or None if the data rule that value out."""
        self.bound.set_value(value)
        try:
            return self._prepared.procedure.test(self._prepared.plan, self.bound)
        except ImpossibleValue:
            return None

    def __call__(self, value: Any, *, quiet_below: float = 0.0) -> float:
        """Return the p-value. Doubts about one below ``quiet_below`` are not kept."""
        result = self.result(value)
        if result is None:
            return 0.0
        if result.pvalue >= quiet_below:
            self._found.update((str(warning), warning) for warning in result.warnings)
        return result.pvalue

    def on_grid(self, points: Array, *, quiet_below: float = 0.0) -> Array:
        """Return the p-value at each null value along the leading axes of ``points``."""
        shape = points.shape[: max(points.ndim - self._value_ndim, 1)]
        pvalues = (self(points[index], quiet_below=quiet_below) for index in np.ndindex(shape))
        return np.reshape(
            self._prepared.workers.collect(pvalues, math.prod(shape), "Null values"), shape
        )

    @property
    def warnings(self) -> list[SMIWarning]:
        return [*self.bound.warnings, *self._found.values()]

    def require_k(self, k: int, user: str) -> None:
        if self.bound.k != k:
            raise ValueError(
                f"{user} needs a test with k = {k}, but this one has k = {self.bound.k}. Choose "
                "terms or a contrast to suit; confidence_interval is for k = 1, "
                "confidence_region for k = 2, and pvalue_function for any k."
            )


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
        Fitted or not; it is left unchanged. Its device must have a parameter ``value``.
    X, y, sample_weight, offset
        As for `StackedMITest.fit`.
    values : array-like
        A vector of numbers, or an array whose last axis holds each null value (whose last two
        axes, if the value is a matrix). Values that advance along lines are the fastest.

    Returns
    -------
    ndarray
        One p-value for each null value: shape (a, b) for ``values`` of shape (a, b, k).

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
    points = np.asarray(values, dtype=float)
    if points.ndim == 0 or not np.isfinite(points).all():
        raise ValueError(f"values must be an array of finite null values; got {values!r}.")
    function = PValueFunction(test, X, y, sample_weight, offset)
    pvalues = function.on_grid(points)
    emit(function.warnings)
    return pvalues

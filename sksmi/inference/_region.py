"""Confidence regions in two dimensions, by inverting the test."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sksmi._options import check_integer, check_probability
from sksmi._stacked_test.estimator import StackedMITest
from sksmi._typing import Array, Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import SMIWarning
from sksmi.inference._pvalue_function import PValueFunction

_MAX_WIDENINGS = 6


class ConfidenceRegion:
    """The pairs of null values that a test does not reject, as `confidence_region` finds them.

    It holds on to the data, so that `contains` is exact rather than read off the grid.

    Attributes
    ----------
    x, y : ndarray
        The grid for the first and the second value.
    pvalues : ndarray of shape (len(y), len(x))
    estimate : ndarray of shape (2,)
        Where the p-value is 1.
    names : list of str
        What the two values stand for.
    confidence_level : float
    bounded : bool
        False if the region runs off the grid.
    """

    def __init__(self, function: PValueFunction, confidence_level: float, n_points: int) -> None:
        self._function, self.confidence_level = function, confidence_level
        self._quiet_below = (1 - confidence_level) / 10  # far outside, doubts change nothing
        self._location = function.bound.locate()
        self.estimate, self.names = self._location.estimate, function.bound.value_names
        box, self.bounded = self._find_box(n_points)
        self.x, self.y = np.linspace(box[0], box[1], n_points).T
        grid = np.stack(np.meshgrid(self.x, self.y), axis=-1)
        self.pvalues = function.on_grid(grid, quiet_below=self._quiet_below)

    def __repr__(self) -> str:
        return f"<{100 * self.confidence_level:g}% ConfidenceRegion around {self.estimate}>"

    def _pvalue(self, point: Any) -> float:
        return self._function(point, quiet_below=self._quiet_below)

    def _find_box(self, n_points: int) -> tuple[Array, bool]:
        """Widen a box until the test clearly rejects all along its edges."""
        location, alpha = self._location, 1 - self.confidence_level
        result = self._function.result(self.estimate)
        assert result is not None
        radius = np.sqrt(2 * result.reference.isf(alpha) * (1 + result.r[0] * (1 + 1 / result.m)))
        reach = np.outer([-1.3, 1.3], radius * location.scale)
        for _ in range(_MAX_WIDENINGS):
            box = np.clip(self.estimate + reach, location.low, location.high)
            highest = np.zeros((2, 2))
            for side, axis in np.argwhere((box > location.low) & (box < location.high)):
                edge = np.linspace(box[0], box[1], n_points)
                edge[:, axis] = box[side, axis]
                highest[side, axis] = max(map(self._pvalue, edge))
            if highest.max() < 0.7 * alpha:
                break
            reach[highest >= 0.7 * alpha] *= 1.6
        return box, bool(highest.max() < alpha)

    def contains(self, point: ArrayLike) -> bool:
        """Tell whether the test does not reject this pair of values."""
        values = np.asarray(point, dtype=float)
        if values.shape != (2,) or np.isnan(values).any():
            raise ValueError(f"point must be a pair of numbers; got {point!r}.")
        if np.any(
            (values < self._location.low) | (values > self._location.high) | np.isinf(values)
        ):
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
    """Return the confidence region of a test with k = 2, on a grid that it chooses.

    Parameters
    ----------
    test, X, y, sample_weight, offset
        As for `pvalue_function`.
    confidence_level : float, default=0.95
    n_points : int, default=50
        Grid points along each axis.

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
    check_integer("n_points", n_points, 3)
    function = PValueFunction(test, X, y, sample_weight, offset)
    function.require_k(2, "confidence_region")
    region = ConfidenceRegion(function, confidence_level, n_points)
    found = function.warnings
    if not region.bounded:
        found.append(
            SMIWarning("The confidence region runs off its grid: the data may not bound it.")
        )
    emit(found)
    return region

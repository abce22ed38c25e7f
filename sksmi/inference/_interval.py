"""Confidence intervals, by inverting the test."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sksmi._core.bound import Location
from sksmi._options import check_probability
from sksmi._stacked_test.estimator import StackedMITest
from sksmi._typing import Data, Vector
from sksmi._warnings import each_warning_once, emit
from sksmi.exceptions import StackError
from sksmi.inference._pvalue_function import PValueFunction


class ConfidenceInterval(NamedTuple):
    """The ends of an interval. An end that the data do not bound is infinite."""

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
    """Return the null values around the estimate that a test with k = 1 does not reject.

    Parameters
    ----------
    test, X, y, sample_weight, offset
        As for `pvalue_function`.
    confidence_level : float, default=0.95

    Returns
    -------
    ConfidenceInterval
        With ``low`` and ``high``, inside the parameter's support.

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


def find_interval(function: PValueFunction, location: Location, alpha: float) -> ConfidenceInterval:
    if function(location.estimate[0]) <= alpha:
        raise ValueError(
            "The test rejects even the best value that was found, so there is no interval to "
            "give. Start the device with a value near the estimate."
        )
    low = _find_end(function, location, alpha, -1, location.low)
    return ConfidenceInterval(low, _find_end(function, location, alpha, 1, location.high))


def _find_end(
    function: PValueFunction, location: Location, alpha: float, sign: int, limit: float
) -> float:
    """Walk out from the estimate to the first rejected value, then solve for the crossing."""
    centre, scale = float(location.estimate[0]), float(location.scale[0])
    inside, distance, failure = centre, 1.5 * scale, None
    while abs(limit - inside) > 1e-12 * scale:
        if abs(inside - centre) > location.reach:
            return sign * np.inf
        point = centre + sign * distance
        if sign * (point - limit) >= 0:
            point = (inside + limit) / 2
        if point in (inside, limit):
            break
        try:
            rejected = function(point, quiet_below=np.inf) <= alpha
        except StackError as error:  # beyond the support, which a user's device does not declare
            limit, failure = point, error
            continue
        if rejected:
            end = brentq(
                lambda v: function(v, quiet_below=np.inf) - alpha, inside, point, xtol=1e-10 * scale
            )
            function(end)  # keep any doubts about the end itself
            return float(end)
        inside, distance = point, 1.6 * distance
    if failure is not None:
        raise StackError(
            f"The test fails beyond the null value {inside:g}, which it does not reject, so that "
            f"end of the interval is unknown. {failure}"
        ) from failure
    return limit

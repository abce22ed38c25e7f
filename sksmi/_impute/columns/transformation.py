"""The one increasing transformation of each numeric column: a shifted logarithm, if it is skewed.

The limit on draws is stated on this scale. A skewed column of the analysis also predicts other
columns on it, and a skewed y under a log link is matched on it.
"""

from dataclasses import dataclass

import numpy as np

from sksmi._typing import Array

_LEAST_SKEWNESS = 0.5
"""Below this, a normal distribution describes a column well enough."""
_TAIL_SHARE = 0.05
"""The logarithm makes the quantiles with this share beyond them symmetric about the median."""


class Transformation:
    """The identity, for a column that is not skewed."""

    is_identity = True

    def forward(self, values: Array) -> Array:
        return values

    def inverse(self, transformed: Array) -> Array:
        return transformed


@dataclass(frozen=True)
class ShiftedLog(Transformation):
    """log(x - origin); or its mirror image, if the long tail is on the left."""

    sign: float
    origin: float
    least_distance: float
    """Values that are nearer to the origin, or beyond it, count as lying this far from it."""
    is_identity = False

    def forward(self, values: Array) -> Array:
        distances = np.maximum(self.sign * (values - self.origin), self.least_distance)
        return self.sign * np.log(distances)

    def inverse(self, transformed: Array) -> Array:
        return self.origin + self.sign * np.exp(self.sign * transformed)


def learn_transformation(observed: Array) -> Transformation:
    """Return the transformation for a column with these observed values."""
    sign = float(np.sign(skewness(observed)))
    if not sign:
        return Transformation()
    values = sign * observed
    least, low, median, high = np.quantile(values, [0, _TAIL_SHARE, 0.5, 1 - _TAIL_SHARE])
    # A three-parameter lognormal has (median - origin)² = (low - origin) (high - origin).
    asymmetry = max((high - median) - (median - low), _TAIL_SHARE * values.std())
    origin = low - (median - low) ** 2 / asymmetry
    second_least = values[values > least].min()
    margin = max(low - least, second_least - least) / 2
    origin = min(origin, least - margin)
    if least > 0:  # so that the inverse is positive too
        origin = max(origin, 0)
    return ShiftedLog(sign, sign * origin, (least - origin) / 2)


def skewness(values: Array) -> float:
    """Return the skewness; or zero if it is slight, or within two standard errors of zero."""
    scores = (values - values.mean()) / (values.std() or 1)
    skew = float(np.mean(scores * scores * scores))
    standard_error = np.sqrt(6 / len(values))
    return skew if abs(skew) >= max(_LEAST_SKEWNESS, 2 * standard_error) else 0.0

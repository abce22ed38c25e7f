"""The small-m correction that goes with the spectral odds.

Plugging estimated odds into the null distribution rejects too often when m is small and a few
odds dominate, because those are then estimated from few degrees of freedom. The correction
raises the p-value to a power: with L = -log p it becomes

    L exp(-strength L / (L + 2)).

So it leaves large p-values nearly alone, and keeps their order for given odds. The strength
vanishes with the odds and as m grows. It is slightly negative for many equal odds, where the
plain test is conservative. Its form is empirical, and examples/studies/tune_spectral_correction.py
fits its constants.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sksmi._core.references import Reference
from sksmi._typing import Array

CONSTANTS = np.array([9.3, 49.3, -18.9, -24.3])
"""The fitted coefficient of each of the `features` in the strength."""
_HALF_SATURATION = 2.0
"""The value of L at which the correction has half its full strength."""
_MIN_STRENGTH = -0.03
_MAX_STRENGTH = 1.0
_N_ITERATIONS = 26
"""Each iteration cuts the error by a factor of four or more, and 4^-26 is machine precision."""


def features(r: Array, m: int) -> Array:
    """Return the four summaries of the odds in which the strength is linear.

    ``r`` has the k odds along its last axis, largest first. With a = 1 + 1/m, the missing
    information in direction j makes up the share a rⱼ / Σ(1 + a r) of the total variance.
    """
    k = r.shape[-1]
    inflated_odds = (1 + 1 / m) * r
    total_variance = k + inflated_odds.sum(axis=-1, keepdims=True)
    shares = inflated_odds / total_variance
    largest_share = shares[..., 0]
    missing_share = shares.sum(axis=-1)
    inequality = k * np.var(shares, axis=-1)
    columns = [
        largest_share,
        np.linalg.norm(shares, axis=-1) * missing_share * (1 - missing_share),
        missing_share / k**0.5,
        inequality / k**0.5,
    ]
    return np.stack(columns, axis=-1) / (m - 1) ** 1.5


def strength(odds_features: Array, constants: Array = CONSTANTS) -> Any:
    """Return the strength of the correction, given the output of `features`."""
    return np.clip(odds_features @ constants, _MIN_STRENGTH, _MAX_STRENGTH)


def uncorrected_neg_log_p(corrected: float, strength: Any) -> Any:
    """Return the L = -log p that the correction turns into ``corrected``.

    It is the fixed point of L = corrected × exp(strength L / (L + 2)).
    """
    uncorrected = corrected
    for _ in range(_N_ITERATIONS):
        uncorrected = corrected * np.exp(strength * uncorrected / (uncorrected + _HALF_SATURATION))
    return uncorrected


@dataclass(frozen=True)
class CalibratedReference:
    """A reference distribution whose tail probabilities are corrected for small m."""

    uncorrected: Reference
    strength: float

    def logsf(self, x: float) -> float:
        log_p = self.uncorrected.logsf(x)
        # This is L / (L + 2), written so that it holds for an infinite L.
        saturation = 1 - _HALF_SATURATION / (_HALF_SATURATION - log_p)
        return log_p * np.exp(-self.strength * saturation)

    def isf(self, q: float) -> float:
        uncorrected_q = np.exp(-uncorrected_neg_log_p(-np.log(q), self.strength))
        return self.uncorrected.isf(uncorrected_q)


def calibrate(reference: Reference, r: Array, m: int) -> CalibratedReference:
    """Correct a reference distribution for the odds r being estimated from m imputations."""
    return CalibratedReference(reference, float(strength(features(r, m))))

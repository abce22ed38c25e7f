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
_HALF_WAY = 2.0
_WEAKEST, _STRONGEST = -0.03, 1.0


def features(r: Array, m: int) -> Array:
    """Summarise odds, sorted along the last axis, by their shares of the total variance."""
    k, odds = r.shape[-1], (1 + 1 / m) * r
    total = k + odds.sum(axis=-1, keepdims=True)
    shares = odds / total
    missing, norm = shares.sum(axis=-1), np.linalg.norm(shares, axis=-1)
    inequality = k * np.var(shares, axis=-1)
    columns = [
        shares[..., 0],
        norm * missing * (1 - missing),
        missing / k**0.5,
        inequality / k**0.5,
    ]
    return np.stack(columns, axis=-1) / (m - 1) ** 1.5


def strength(summary: Array, constants: Array = CONSTANTS) -> Any:
    return np.clip(summary @ constants, _WEAKEST, _STRONGEST)


def uncorrected_surprise(corrected: float, strength: Any) -> Any:
    """Invert the correction. The iteration contracts by at least a factor of four."""
    surprise = corrected
    for _ in range(26):
        surprise = corrected * np.exp(strength * surprise / (surprise + _HALF_WAY))
    return surprise


@dataclass(frozen=True)
class Calibrated:
    plain: Reference
    strength: float

    def logsf(self, x: float) -> float:
        log_p = self.plain.logsf(x)
        return log_p * np.exp(-self.strength * (1 - _HALF_WAY / (_HALF_WAY - log_p)))

    def isf(self, q: float) -> float:
        return self.plain.isf(np.exp(-uncorrected_surprise(-np.log(q), self.strength)))


def calibrate(plain: Reference, r: Array, m: int) -> Calibrated:
    return Calibrated(plain, float(strength(features(r, m))))

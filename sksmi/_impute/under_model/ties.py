"""Survival times that are recorded coarsely, as in whole months.

Each tied event fell somewhere in its interval. A Cox model that took the times as exact would
understate how much a high risk shortens them, and the draws would shrink its coefficients.
"""

import numpy as np

from sksmi._glm.cox import Cox, log_hazards
from sksmi._glm.risk_sets import RiskSets
from sksmi._typing import Array

_HEAVY = 0.01
"""Ties matter if, on average, an event shares its time with this part of those at risk."""


def has_heavy_ties(sets: RiskSets) -> bool:
    at_risk = sets.at_risk(np.ones(len(sets.order)))
    return bool(np.sum((sets.tie_sizes - 1) / at_risk) > _HEAVY * len(at_risk))


class GroupedCox(Cox):
    """Cox's likelihood for one order of the tied events, which is drawn anew at each sweep."""

    def __init__(self, tied: RiskSets) -> None:
        self._tied, self._interval = tied, np.zeros(len(tied.order))
        super().__init__([tied])

    def draw_order(self, eta: Array, rng: np.random.Generator) -> None:
        """Draw when each event happened, from an exponential that is cut off at the interval."""
        rows = self._tied.order[self._tied.events]
        rate = (self._interval[rows] * np.exp(eta[rows])).clip(1e-9, 1e9)
        self.risk_sets = [
            self._tied.untied(-np.log1p(rng.random(len(rows)) * np.expm1(-rate)) / rate)
        ]

    def draw_hazards(self, eta: Array, w: Array, rng: np.random.Generator) -> list[Array]:
        """Return the hazard that each row is known to have survived, and that of its interval."""
        tied, [sets] = self._tied, self.risk_sets
        of_row, rows = np.zeros(len(w)), tied.order[tied.events]
        of_row[sets.order[sets.events]] = np.exp(log_hazards(sets, eta, w))
        jumps = of_row[rows] * rng.standard_exponential(len(rows))
        self._interval[rows] = tied.tie_means(jumps) * tied.tie_sizes * (tied.tie_sizes > 1)
        return [tied.unsorted(tied.exposure(jumps)) - self._interval, self._interval.copy()]

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        """A tied event counts by the chance of its interval, and so whatever the order was."""
        risk = np.exp(eta[0])
        chance = -np.expm1(-np.where(y[2] > 0, y[2], 1) * risk)
        return y[1] * risk - np.where(y[2] > 0, np.log(chance.clip(min=1e-300)), y[0] * eta[0])

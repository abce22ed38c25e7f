"""The limiting null distribution of D."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtri

from sksmi._core.chi2_sum import log_tails
from sksmi._options import check_integer, make_rng
from sksmi._typing import Array, Seed


class NullDistribution:
    """The distribution of D under the null hypothesis, for large n and any m.

    With a = 1 + 1/m, D is ``mean((1 + a r) G) / (1 + a mean(r H))``, where the G are
    χ²(1) and the H are χ²(m - 1) / (m - 1), all independent. Probabilities are computed
    by numerical inversion and keep their relative accuracy far into the tail.

    Parameters
    ----------
    r : array-like of shape (k,)
        The odds of missing information.
    m : int
        The number of imputations, at least 2.

    Examples
    --------
    >>> from sksmi import NullDistribution
    >>> null = NullDistribution([2.0, 0.1], m=5)
    >>> print(f"{null.sf(2.5):.4f} {null.isf(0.05):.3f}")
    0.1151 3.769
    """

    def __init__(self, r: ArrayLike, m: int) -> None:
        check_integer("m", m, 2)
        self.r = np.array(r, dtype=float, ndmin=1)
        self.m = int(m)
        if self.r.ndim != 1 or not self.r.size or not np.all(np.isfinite(self.r) & (self.r >= 0)):
            raise ValueError(f"r must be a vector of finite, non-negative odds; got {r!r}.")

    def __repr__(self) -> str:
        return f"NullDistribution(r={self.r.tolist()}, m={self.m})"

    def _log_tails(self, x: ArrayLike) -> Array:
        x = np.asarray(x, dtype=float)
        tails = np.full((2, *x.shape), np.nan)
        tails[:, x <= 1e-200] = [[0.0], [-np.inf]]
        tails[:, x >= 1e200] = [[-np.inf], [0.0]]
        inside = (x > 1e-200) & (x < 1e200)
        if inside.any():
            # D > x exactly when Σ(1 + a r) G - x a Σ r H > x k.
            k, values = len(self.r), x[inside]
            odds = (1 + 1 / self.m) * self.r
            weights = np.empty((len(values), 2 * k))
            weights[:, :k] = 1 + odds
            weights[:, k:] = values[:, None] * odds / (1 - self.m)
            tails[:, inside] = log_tails(weights, np.repeat([1.0, self.m - 1.0], k), values * k)
        return tails

    def logsf(self, x: ArrayLike) -> Any:
        """Return log P(D > x)."""
        return self._log_tails(x)[0]

    def sf(self, x: ArrayLike) -> Any:
        """Return P(D > x)."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(D ≤ x)."""
        return np.exp(self._log_tails(x)[1])

    def isf(self, q: ArrayLike) -> Any:
        """Return the x at which P(D > x) is q; NaN for q outside [0, 1]."""
        return np.vectorize(self._quantile, otypes=[float])(q)[()]

    def _quantile(self, q: float) -> float:
        if not 0 < q < 1:
            return {0: np.inf, 1: 0.0}.get(q, np.nan)  # type: ignore[call-overload]

        def excess(log_x: float) -> float:
            return self.logsf(np.exp(log_x)) - np.log(q)

        guess, reach = np.log(chdtri(len(self.r), q) / len(self.r)), 0.5
        while excess(guess - reach) < 0 or excess(min(guess + reach, 460)) > 0:
            if reach > 1000:
                return np.inf
            reach *= 4
        return np.exp(brentq(excess, guess - reach, min(guess + reach, 460), xtol=1e-13))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw replicates of D."""
        return draw_statistic(self.r, self.m, size, make_rng(random_state))


def draw_statistic(odds: Any, m: int, size: Any, rng: np.random.Generator) -> Any:
    """Draw D. ``odds`` yields k items, each a number or an array of the given size."""
    numerator = denominator = 0.0
    for r in odds:
        inflated = (1 + 1 / m) * r
        numerator = numerator + (1 + inflated) * rng.standard_normal(size) ** 2
        denominator = denominator + 1 + inflated * rng.chisquare(m - 1, size) / (m - 1)
    return numerator / denominator

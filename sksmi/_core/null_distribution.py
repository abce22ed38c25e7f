"""The limiting null distribution of the stacked multiple imputation statistic, D."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import chdtri

from sksmi._core.chi2_sum import log_tails
from sksmi._limits import MAX_DRAWS, check_limit
from sksmi._options import check_integer, make_rng
from sksmi._typing import Array, Seed

_TINY = 1e-200
"""Values of D up to this are treated as zero."""
_HUGE = 1e200
"""Values of D from this on are treated as infinite."""
_LOG_HUGE = 460
"""The logarithm of `_HUGE`, rounded down."""


class NullDistribution:
    """The distribution of the statistic D under the null hypothesis, for large n and any m.

    With a = 1 + 1/m, D is ``mean((1 + a r) G) / (1 + a mean(r H))``, where the G are
    χ²(1) and the H are χ²(m - 1) / (m - 1), all independent [1]_. Probabilities are computed
    by numerical inversion and keep their relative accuracy far into the tail.

    Parameters
    ----------
    r : array-like of shape (k,)
        The odds of missing information, one for each tested parameter. They must be finite
        and non-negative.
    m : int
        The number of imputations, at least 2.

    Attributes
    ----------
    r : ndarray of shape (k,)
        The odds of missing information, as floats.
    m : int
        The number of imputations.

    See Also
    --------
    StackedMITest : The test that refers D to this distribution, with estimated odds.
    sksmi.plotting.NullDistributionDisplay : Plot the null distribution of a fitted test.

    References
    ----------
    .. [1] K. W. Chan, "General and Feasible Tests with Multiply-Imputed Datasets",
       Annals of Statistics, 2022.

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
        """Return log P(D > x) and log P(D ≤ x), along a new first axis."""
        x = np.asarray(x, dtype=float)
        tails = np.full((2, *x.shape), np.nan)
        tails[:, x <= _TINY] = [[0.0], [-np.inf]]
        tails[:, x >= _HUGE] = [[-np.inf], [0.0]]
        in_range = (x > _TINY) & (x < _HUGE)
        if in_range.any():
            # D > x exactly when Σ(1 + a r) G - x a Σ r H > x k: a weighted sum of χ² variables.
            k = len(self.r)
            thresholds = x[in_range]
            inflated_odds = (1 + 1 / self.m) * self.r
            weights = np.empty((len(thresholds), 2 * k))
            weights[:, :k] = 1 + inflated_odds
            weights[:, k:] = thresholds[:, None] * inflated_odds / (1 - self.m)
            df = np.repeat([1.0, self.m - 1.0], k)
            tails[:, in_range] = log_tails(weights, df, thresholds * k)
        return tails

    def logsf(self, x: ArrayLike) -> Any:
        """Compute the logarithm of the survival function, log P(D > x).

        Parameters
        ----------
        x : float or array-like
            Values of the statistic.

        Returns
        -------
        float or ndarray
            The log probabilities, in the shape of `x`.

        See Also
        --------
        sf : The probability itself, which underflows far into the tail.

        Examples
        --------
        >>> from sksmi import NullDistribution
        >>> print(f"{NullDistribution([2.0, 0.1], m=5).logsf(2.5):.2f}")
        -2.16
        """
        return self._log_tails(x)[0]

    def sf(self, x: ArrayLike) -> Any:
        """Compute the survival function P(D > x), which is the p-value of a statistic x.

        Parameters
        ----------
        x : float or array-like
            Values of the statistic.

        Returns
        -------
        float or ndarray
            The probabilities, in the shape of `x`.

        See Also
        --------
        logsf : Its logarithm.
        isf : Its inverse.

        Examples
        --------
        >>> from sksmi import NullDistribution
        >>> print(f"{NullDistribution([2.0, 0.1], m=5).sf(2.5):.4f}")
        0.1151
        """
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """Compute the cumulative distribution function, P(D ≤ x).

        Parameters
        ----------
        x : float or array-like
            Values of the statistic.

        Returns
        -------
        float or ndarray
            The probabilities, in the shape of `x`.

        See Also
        --------
        sf : Its complement, which is more accurate in the upper tail.

        Examples
        --------
        >>> from sksmi import NullDistribution
        >>> print(f"{NullDistribution([2.0, 0.1], m=5).cdf(2.5):.4f}")
        0.8849
        """
        return np.exp(self._log_tails(x)[1])

    def isf(self, q: ArrayLike) -> Any:
        """Compute the inverse survival function, which is the critical value at level q.

        Parameters
        ----------
        q : float or array-like
            Upper tail probabilities.

        Returns
        -------
        float or ndarray
            The x at which P(D > x) is `q`, in the shape of `q`. NaN for `q` outside [0, 1].

        See Also
        --------
        sf : The function that this inverts.

        Examples
        --------
        >>> from sksmi import NullDistribution
        >>> print(f"{NullDistribution([2.0, 0.1], m=5).isf(0.05):.3f}")
        3.769
        """
        return np.vectorize(self._upper_quantile, otypes=[float])(q)[()]

    def _upper_quantile(self, q: float) -> float:
        """Solve P(D > x) = q for one q, by Brent's method on log x."""
        if not 0 < q < 1:
            return {0: np.inf, 1: 0.0}.get(q, np.nan)  # type: ignore[call-overload]

        def excess(log_x: float) -> float:
            return self.logsf(np.exp(log_x)) - np.log(q)

        # Widen a bracket about the complete-data quantile, that of χ²(k) / k.
        k = len(self.r)
        guess = np.log(chdtri(k, q) / k)
        radius = 0.5
        while excess(guess - radius) < 0 or excess(min(guess + radius, _LOG_HUGE)) > 0:
            if radius > 1000:
                return np.inf
            radius *= 4
        return np.exp(brentq(excess, guess - radius, min(guess + radius, _LOG_HUGE), xtol=1e-13))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw random values of D.

        Parameters
        ----------
        size : int or tuple of int, default=None
            The shape of the result. None gives a single value.
        random_state : int, RandomState instance, Generator or None, default=None
            The source of randomness. Pass an int for reproducible draws.

        Returns
        -------
        float or ndarray
            Independent draws from the distribution.

        See Also
        --------
        sf : Exact tail probabilities, without simulation.

        Examples
        --------
        >>> from sksmi import NullDistribution
        >>> NullDistribution([2.0, 0.1], m=5).rvs(100, random_state=0).shape
        (100,)
        """
        n_draws = 1 if size is None else np.prod(size, dtype=object)
        check_limit("draws", n_draws, MAX_DRAWS, "Pass a smaller size.")
        return draw_statistic(self.r, self.m, size, make_rng(random_state))


def draw_statistic(odds: Any, m: int, size: Any, rng: np.random.Generator) -> Any:
    """Draw D by the formula in `NullDistribution`.

    ``odds`` yields k items, each a number or an array of the given size.
    """
    numerator = denominator = 0.0
    for r in odds:
        inflated_odds = (1 + 1 / m) * r
        numerator = numerator + (1 + inflated_odds) * rng.standard_normal(size) ** 2
        denominator = denominator + 1 + inflated_odds * rng.chisquare(m - 1, size) / (m - 1)
    return numerator / denominator

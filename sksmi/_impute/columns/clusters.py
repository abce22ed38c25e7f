"""Rows in clusters: what is constant within them, and random intercepts for the rest.

A model gets the clusters' effects as further predictors. They are drawn first, with the slopes
integrated out, so any kind of model can then be drawn given them.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from sksmi._impute.columns.regression import LeastSquares, Sample
from sksmi._typing import Array

Derivatives = Callable[[Array], tuple[Array, Array]]
"""From a linear predictor to the slope and the curvature of each row's loss."""
_SPREADS = np.geomspace(1e-2, 1e2, 185)
"""The effects' standard deviation is drawn from these, in units of one row's."""
_ITERATIONS = 3
_LONGEST_MOVE = 2.0
"""Of a logit or a logarithm. A quadratic loss is the same about any point."""
_MOST_LEVELS = 6
"""Only a category's commonest levels get effects of their own."""
_EXPECTED_CHANGES = 5
"""A column is constant by no accident if chance would have changed it so often in a cluster."""
_FEWEST_DF = 5
"""For the variance within clusters."""


class Clustering:
    def __init__(self, codes: Array) -> None:
        _, self.firsts, self.codes = np.unique(codes, return_index=True, return_inverse=True)
        self.sizes = np.bincount(self.codes)
        rows = np.arange(len(codes))
        self._summing = sparse.csr_array((np.ones(len(codes)), (self.codes, rows)))

    def means(self, Z: Array) -> Array:
        """Return each cluster's mean of each row of Z: shape (columns, clusters)."""
        return (self._summing @ Z.T).T / self.sizes

    def values(self, column: Array) -> Array:
        """Return an observed value for each cluster, or NaN."""
        found, seen = np.full(len(self.sizes), np.nan), ~np.isnan(column)
        found[self.codes[seen]] = column[seen]
        return found

    def is_constant(self, column: Array) -> bool:
        """Tell whether a column belongs to the clusters, and not just by the chance of few rows."""
        seen, own = ~np.isnan(column), self.values(column)
        if not np.array_equal(column[seen], own[self.codes[seen]]):
            return False
        shares = np.unique(column[seen], return_counts=True)[1] / max(seen.sum(), 1)
        repeats = seen.sum() - np.sum(~np.isnan(own))
        return bool(repeats * (1 - shares @ shares) >= _EXPECTED_CHANGES)

    def effects(
        self, Z: Array, y: Array, seen: Array, n_levels: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a column's effects, shape (effects, clusters), and their standard deviations.

        Z and y are those of the rows ``seen``.
        """
        codes, count = self.codes[seen], len(self.sizes)
        if not n_levels:
            y = (y - y.mean()) / (y.std() or 1)
            precision = np.full(len(y), 1 / _within_variance(Z, y, codes, rng))
            found = [
                draw_effects(
                    Z, lambda eta: ((eta - y) * precision, precision), 0 * y, codes, count, rng
                )
            ]
        else:
            commonest = np.argsort(-np.bincount(y.astype(int)), kind="stable")[:_MOST_LEVELS]
            found = [
                draw_effects(Z, *_logistic(y == level), codes, count, rng)
                for level in commonest[: 1 if n_levels <= 2 else None]
            ]
        effects, spreads = zip(*found, strict=True)
        return np.array(effects), np.array(spreads)


def _logistic(event: Array) -> tuple[Derivatives, Array]:
    def derivatives(eta: Array) -> tuple[Array, Array]:
        share = expit(eta)
        return share - event, share * (1 - share)

    return derivatives, np.full(len(event), logit((event.sum() + 0.5) / (len(event) + 1)))


def _within_variance(Z: Array, y: Array, codes: Array, rng: np.random.Generator) -> float:
    own = Clustering(codes)
    both = np.vstack([Z, y])
    within = both - own.means(both)[:, own.codes]
    fit = LeastSquares(Sample.of(within[:-1], within[-1]))
    if (df := fit.df + 1 - len(own.sizes)) < _FEWEST_DF:  # hardly any cluster has two rows
        fit = LeastSquares(Sample.of(Z, y))
        df = 2 * fit.df
    return max(fit.squares / rng.chisquare(df), 1e-6)


def draw_effects(
    Z: Array,
    derivatives: Derivatives,
    eta: Array,
    codes: Array,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draw random intercepts and their standard deviation, from a linear predictor to start at.

    The loss is taken as quadratic about its latest mode (penalised quasi-likelihood). Each
    iteration draws the spread given the slopes, and the slopes given it, both without the effects.
    """
    X, slopes = np.vstack([np.ones(len(eta)), Z]), None
    summing = sparse.csr_array((np.ones(len(eta)), (codes, np.arange(len(eta)))), (count, len(eta)))
    for _ in range(_ITERATIONS):
        slope, w = derivatives(eta)
        w = np.maximum(w, 1e-6 * np.abs(w).mean() or 1e-6)
        pull, unit, weighted = w * eta - slope, 1 / np.sqrt(w.mean()), X * w
        sums, totals, sizes = summing @ weighted.T, summing @ pull, summing @ w
        # The slopes' prior is worth a hundredth of a row.
        gram, products = weighted @ X.T + np.eye(len(X)) * w.mean() / 100, X @ pull
        slopes = np.linalg.solve(gram, products) if slopes is None else slopes
        spread = unit * _draw_spread(sizes * unit**2, (totals - sums @ slopes) * unit, rng)
        variances = 1 / (sizes + spread**-2)
        root = np.linalg.cholesky(gram - (sums.T * variances) @ sums)
        whitened = np.linalg.solve(root, products - sums.T @ (variances * totals))
        mode, slopes = np.linalg.solve(
            root.T, np.transpose([whitened, whitened + rng.standard_normal(len(X))])
        ).T
        step = mode @ X + (variances * (totals - sums @ mode))[codes] - eta
        eta = eta + step.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
    effects = variances * (totals - sums @ slopes) + np.sqrt(variances) * rng.standard_normal(count)
    return effects, spread


def _draw_spread(sizes: Array, residuals: Array, rng: np.random.Generator) -> float:
    """Draw from a half-Cauchy prior, given each cluster's information and total residual."""
    growth = 1 + np.outer(_SPREADS**2, sizes)
    logs = (
        _SPREADS**2 * ((1 / growth) @ residuals**2)
        - np.log(growth, dtype=np.float32).sum(axis=1, dtype=float)
    ) / 2
    logs += np.log(_SPREADS / (1 + _SPREADS**2))
    return float(_SPREADS[np.argmax(logs + rng.gumbel(size=len(logs)))])

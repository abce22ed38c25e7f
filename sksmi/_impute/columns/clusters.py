"""Rows in clusters: what is constant within them, and random intercepts for the rest.

A model gets the clusters' effects as further predictors. They are drawn first, with the slopes
integrated out, so any kind of model can then be drawn given them.

``Z`` holds the coded predictors, of shape (predictors, rows).
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from sksmi._impute.columns.regression import LeastSquares, Sample
from sksmi._typing import Array

Derivatives = Callable[[Array], tuple[Array, Array]]
"""From a linear predictor to the slope and the curvature of each row's loss."""
_SD_GRID = np.geomspace(1e-2, 1e2, 185)
"""The values that the effects' standard deviation may take, in units of one row's."""
_ITERATIONS = 3
"""How often the quadratic approximation to the loss is renewed before the effects are drawn."""
_MOST_LEVELS = 6
"""Only this many levels of a category, the commonest, get random intercepts."""
_EXPECTED_CHANGES = 5
"""A column counts as constant in clusters only if chance would have made this many rows differ."""
_FEWEST_DF = 5
"""The variance within clusters is estimated only if it has this many degrees of freedom."""


class Clustering:
    """A division of the rows into clusters.

    ``codes`` numbers each row's cluster from 0. ``firsts`` has each cluster's first row, and
    ``sizes`` its number of rows.
    """

    def __init__(self, codes: Array) -> None:
        _, self.firsts, self.codes = np.unique(codes, return_index=True, return_inverse=True)
        self.sizes = np.bincount(self.codes)
        self._membership = _membership_matrix(self.codes, len(self.sizes))

    def means(self, Z: Array) -> Array:
        """Return each cluster's mean of each predictor: shape (predictors, clusters)."""
        return (self._membership @ Z.T).T / self.sizes

    def values(self, column: Array) -> Array:
        """Return an observed value of the column for each cluster, or NaN if it has none."""
        is_observed = ~np.isnan(column)
        by_cluster = np.full(len(self.sizes), np.nan)
        by_cluster[self.codes[is_observed]] = column[is_observed]
        return by_cluster

    def is_constant(self, column: Array) -> bool:
        """True if a column never varies within a cluster, and chance cannot explain that.

        Two unrelated rows differ with probability 1 - Σ p², for the shares p of the values.
        """
        is_observed = ~np.isnan(column)
        observed = column[is_observed]
        by_cluster = self.values(column)
        if not np.array_equal(observed, by_cluster[self.codes[is_observed]]):
            return False
        shares = np.unique(observed, return_counts=True)[1] / max(len(observed), 1)
        n_repeats = len(observed) - np.sum(~np.isnan(by_cluster))
        return bool(n_repeats * (1 - shares @ shares) >= _EXPECTED_CHANGES)

    def effects(
        self, Z: Array, y: Array, rows: Array, n_levels: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a column's random intercepts, shape (effects, clusters), and their SDs.

        The predictors Z and the column y are given in the training ``rows`` only. A number
        (``n_levels=0``) or a binary column has one effect. Any other category has one for each
        common level, from a logistic model of that level against the rest.
        """
        codes = self.codes[rows]
        if not n_levels:
            y = (y - y.mean()) / (y.std() or 1)
            losses = [_normal_loss(y, _draw_within_variance(Z, y, codes, rng))]
        else:
            commonest = np.argsort(-np.bincount(y.astype(int)), kind="stable")
            n_effects = 1 if n_levels <= 2 else _MOST_LEVELS
            losses = [_logistic_loss(y == level) for level in commonest[:n_effects]]
        draws = [
            draw_effects(Z, derivatives, start, codes, len(self.sizes), rng)
            for derivatives, start in losses
        ]
        effects, sds = zip(*draws, strict=True)
        return np.array(effects), np.array(sds)


def _membership_matrix(codes: Array, n_clusters: int) -> sparse.csr_array:
    """Return the matrix of shape (clusters, rows) that sums over each cluster's rows."""
    n_rows = len(codes)
    return sparse.csr_array((np.ones(n_rows), (codes, np.arange(n_rows))), (n_clusters, n_rows))


def _normal_loss(y: Array, variance: float) -> tuple[Derivatives, Array]:
    """Return the derivatives of (y - η)² / (2 variance), and an η to start from."""
    precision = np.full(len(y), 1 / variance)

    def derivatives(eta: Array) -> tuple[Array, Array]:
        return (eta - y) * precision, precision

    return derivatives, np.zeros_like(y)


def _logistic_loss(event: Array) -> tuple[Derivatives, Array]:
    """Return the derivatives of log(1 + exp(η)) - event × η, and an η to start from."""

    def derivatives(eta: Array) -> tuple[Array, Array]:
        probability = expit(eta)
        return probability - event, probability * (1 - probability)

    share = (event.sum() + 0.5) / (len(event) + 1)
    return derivatives, np.full(len(event), logit(share))


def _draw_within_variance(Z: Array, y: Array, codes: Array, rng: np.random.Generator) -> float:
    """Draw the residual variance of y within clusters, as a sum of squares over a chi-square.

    If hardly any cluster has two rows, half of the whole residual variance stands in for it.
    """
    clustering = Clustering(codes)
    variables = np.vstack([Z, y])
    deviations = variables - clustering.means(variables)[:, clustering.codes]
    fit = LeastSquares(Sample.of(deviations[:-1], deviations[-1]))
    df = fit.df + 1 - len(clustering.sizes)
    if df < _FEWEST_DF:
        fit = LeastSquares(Sample.of(Z, y))
        df = 2 * fit.df
    return max(fit.squares / rng.chisquare(df), 1e-6)


def draw_effects(
    Z: Array,
    derivatives: Derivatives,
    eta: Array,
    codes: Array,
    n_clusters: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draw the random intercepts u, and their SD τ, in the model η = β'x + u[cluster].

    The loss is taken as quadratic about the latest mode of η, starting from ``eta`` (penalised
    quasi-likelihood; Breslow and Clayton, 1993). That gives a linear mixed model for the working
    response z = η - gradient / w, whose weights w are the curvatures. Each iteration draws τ given
    β, and β given τ, with u integrated out. At last each u is drawn from the normal distribution
    with variance v = 1 / (Σ w + 1 / τ²) and mean v Σ w (z - β'x), summed over its cluster.
    """
    X = np.vstack([np.ones(len(eta)), Z])
    membership = _membership_matrix(codes, n_clusters)
    slopes = None
    for _ in range(_ITERATIONS):
        gradient, w = derivatives(eta)
        w = np.maximum(w, 1e-6 * np.abs(w).mean() or 1e-6)
        weighted_z = w * eta - gradient
        weighted_X = X * w
        x_sums = membership @ weighted_X.T
        z_sums = membership @ weighted_z
        w_sums = membership @ w
        # The slopes' prior is worth a hundredth of a row.
        gram = weighted_X @ X.T + np.eye(len(X)) * w.mean() / 100
        products = X @ weighted_z
        if slopes is None:
            slopes = np.linalg.solve(gram, products)

        row_sd = 1 / np.sqrt(w.mean())
        residual_sums = z_sums - x_sums @ slopes
        sd = row_sd * _draw_effect_sd(w_sums * row_sd**2, residual_sums * row_sd, rng)
        variances = 1 / (w_sums + sd**-2)

        # Generalised least squares, with the precision of the slopes as L L'.
        cholesky = np.linalg.cholesky(gram - (x_sums.T * variances) @ x_sums)
        whitened = np.linalg.solve(cholesky, products - x_sums.T @ (variances * z_sums))
        perturbed = whitened + rng.standard_normal(len(X))
        slopes_mode, slopes = np.linalg.solve(cholesky.T, np.transpose([whitened, perturbed])).T

        effects_mode = variances * (z_sums - x_sums @ slopes_mode)
        step = slopes_mode @ X + effects_mode[codes] - eta
        eta = eta + step.clip(-2.0, 2.0)  # a long Newton step on a logit or a log may overshoot
    means = variances * (z_sums - x_sums @ slopes)
    return means + np.sqrt(variances) * rng.standard_normal(n_clusters), sd


def _draw_effect_sd(sizes: Array, residual_sums: Array, rng: np.random.Generator) -> float:
    """Draw the effects' SD τ from its posterior on a grid, for rows of variance 1.

    A cluster of (weighted) size n, whose residuals sum to r, adds (τ² r² / g - log g) / 2 to the
    log likelihood, where g = 1 + n τ². The prior is half-Cauchy, which on a geometric grid gives
    each point the mass τ / (1 + τ²).
    """
    inflation = 1 + np.outer(_SD_GRID**2, sizes)
    explained = _SD_GRID**2 * ((1 / inflation) @ residual_sums**2)
    log_determinant = np.log(inflation, dtype=np.float32).sum(axis=1, dtype=float)
    log_posterior = (explained - log_determinant) / 2 + np.log(_SD_GRID / (1 + _SD_GRID**2))
    # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
    return float(_SD_GRID[np.argmax(log_posterior + rng.gumbel(size=len(_SD_GRID)))])

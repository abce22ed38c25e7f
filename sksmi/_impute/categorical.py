"""Proper draws for a binary or nominal column."""

import numpy as np

from sksmi._impute.logistic_mode import Curvature, Posterior
from sksmi._typing import Array


class CategoricalDraws:
    """A multinomial logistic model, drawn by the Bayesian bootstrap.

    The coefficients maximise a likelihood with exponential row weights, under a weak normal
    prior. The prior keeps them finite under separation. Unlike draws from a normal
    approximation to the posterior, these keep a rare level rare.
    """

    def __init__(
        self,
        Z: Array,
        y: Array,
        rng: np.random.Generator,
        n_levels: int,
        start: Array | None,
        curvature: Curvature | None = None,
    ) -> None:
        """An earlier draw's coefficients (``start``) and ``curvature`` shorten the search."""
        self._centre = Z @ np.full(len(y), 1 / len(y))
        self.coefficients: Array = np.zeros((n_levels - 1, len(Z) + 1))
        self.curvature = curvature
        if n_levels == 1:
            return
        codes, w = y.astype(int), np.asarray(rng.standard_exponential(len(y)))
        if start is None or start.shape != self.coefficients.shape:
            curvature = None
            totals, start = np.bincount(codes, w, n_levels) + 0.5, self.coefficients
            start[:, 0] = np.log(totals[1:] / totals[0])
        design = np.ones((len(Z) + 1, len(y)), np.float32)
        np.subtract(Z, self._centre[:, None], out=design[1:])
        self.coefficients, self.curvature = Posterior(design, codes, w).mode(start, curvature)

    def logits(self, Z: Array) -> Array:
        """Return the log odds of every level against the first: shape (levels, rows)."""
        eta = np.zeros((len(self.coefficients) + 1, Z.shape[1]))
        slopes = self.coefficients[:, 1:]
        eta[1:] = slopes @ Z + (self.coefficients[:, 0] - slopes @ self._centre)[:, None]
        return eta

    def draw(self, Z: Array, uniforms: Array, allowed: Array | None = None) -> Array:
        """Draw codes, among those ``allowed`` for each row: a mask of shape (levels, rows)."""
        eta = self.logits(Z)
        if allowed is not None:
            eta[~allowed] = -np.inf
        totals = np.exp(eta - eta.max(axis=0)).cumsum(axis=0)
        return np.sum(totals < uniforms[0] * totals[-1], axis=0, dtype=float)

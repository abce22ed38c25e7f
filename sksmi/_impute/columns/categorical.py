"""Proper draws for a binary or nominal column."""

import numpy as np

from sksmi._impute.columns.logistic_mode import TOLERANCE, Posterior, Preconditioner
from sksmi._typing import Array


class CategoricalDraws:
    """A multinomial logistic model, drawn by the Bayesian bootstrap.

    The coefficients maximise a likelihood with exponential row weights, under a weak normal
    prior. The prior keeps them finite under separation. Unlike draws from a normal
    approximation to the posterior, these keep a rare level rare.

    ``Z`` has shape (predictors, rows), and ``y`` holds codes from 0. The search for the
    coefficients starts from ``last``, the previous draw of the same model, if there is one.
    """

    def __init__(
        self,
        Z: Array,
        y: Array,
        rng: np.random.Generator,
        n_levels: int,
        last: "CategoricalDraws | None" = None,
        tolerance: float = TOLERANCE,
    ) -> None:
        self._centre = Z @ np.full(len(y), 1 / len(y))
        self.coefficients: Array = np.zeros((n_levels - 1, len(Z) + 1))
        self.preconditioner: Preconditioner | None = None
        if n_levels == 1:
            return
        codes = y.astype(int)
        weights = np.asarray(rng.standard_exponential(len(y)))
        if last is None:  # start from the log odds of the levels, with no slopes
            totals = np.bincount(codes, weights, n_levels) + 0.5
            self.coefficients[:, 0] = np.log(totals[1:] / totals[0])
        start = last or self
        design = np.ones((len(Z) + 1, len(y)), np.float32)
        np.subtract(Z, self._centre[:, None], out=design[1:])
        self.coefficients, self.preconditioner = Posterior(design, codes, weights).mode(
            start.coefficients, start.preconditioner, tolerance
        )

    def logits(self, Z: Array) -> Array:
        """Return the log odds of every level against the first: shape (levels, rows)."""
        eta = np.zeros((len(self.coefficients) + 1, Z.shape[1]))
        slopes = self.coefficients[:, 1:]
        eta[1:] = slopes @ Z + (self.coefficients[:, 0] - slopes @ self._centre)[:, None]
        return eta

"""A likelihood under a weak prior, for the imputer: the mode, and draws about it."""

from contextlib import suppress

import numpy as np

from sksmi._glm.likelihood import Hessian, Likelihood
from sksmi._glm.model import Sums
from sksmi._glm.newton import Curvature, NotConverged, minimise
from sksmi._glm.rows import Rows
from sksmi._typing import Array, Stacks

_PRIOR_SD = 3.0
"""Of the linear predictor, in its own units. The prior keeps a separated fit finite."""
_SHORT_STEP = 0.1
"""After a Newton step that moves the linear predictor less, the next would not matter."""
_ROUNDING = 1e-10
_ONE_STACK = np.ones((1, 1), dtype=int)


def one_block(design: Array, y: Array, w: Array, offset: Array) -> Rows:
    """Return the rows of one completed copy."""
    return Rows(design, y, None if np.all(w == 1) else w, offset, np.array([0, len(w), len(w)]))


class WeakPosterior:
    """The prior lies about the model without columns. The design must be roughly standardised.

    A chain's rows change little between rounds, so each search starts from the last mode.
    """

    mean_weight = 1.0

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        typical, n = likelihood.typical(rows.y, rows.w), len(rows.w)
        self.likelihood, self._rows = likelihood, rows
        self.typical_curvature, self.eta_unit = typical.curvature, typical.eta_unit
        gram = rows.X @ rows.X.T / n + _ROUNDING * np.eye(len(rows.X))
        wanted = (typical.link[:, None] - rows.offset) @ rows.X.T / n
        self.mode = self._centre = np.append(np.linalg.solve(gram, wanted.T).T, typical.ancillary)
        self._unit_prior = likelihood.extend(gram) / (_PRIOR_SD * self.eta_unit) ** 2

    def fit(self, likelihood: Likelihood, rows: Rows, dispersion: float) -> None:
        """Move to the mode. If a copy has left an identity link's range, return to the centre."""
        self.likelihood, self._rows, self._prior = likelihood, rows, self._unit_prior * dispersion
        basis, last, self.mode = np.eye(len(self.mode)), self.mode, self._centre
        for theta in (last[None], self._centre[None]):
            start = self.evaluate(theta, _ONE_STACK, hessian=True)
            with suppress(NotConverged, np.linalg.LinAlgError):
                self._curvature = Curvature(self, _ONE_STACK, start.hessian, basis)
                options = {"curvature": self._curvature, "short": _SHORT_STEP, "exact": True}
                found = minimise(self, basis, _ONE_STACK, theta, start, 1e100, **options)  # type: ignore[arg-type]
                self.mode = found.theta[0]
                return

    def draw(self, dispersion: float, rng: np.random.Generator) -> Array:
        """Draw from the normal approximation, in those directions of which the rows tell.

        The others stay at the mode. The prior is too wide to draw from: a level that has no
        observed y would get absurd means.
        """
        values, vectors = np.linalg.eigh(self._hessian - self._prior)
        told = np.sqrt(np.where(values > _ROUNDING * values[-1], values, 0))
        root = self._curvature.inverse_root(0)
        noise = root @ (root.T @ (vectors @ (told * rng.standard_normal(len(told)))))
        return self.mode + np.sqrt(dispersion) * noise

    def errors(self, dispersion: float) -> Array:
        """Return each coefficient's standard error, were the others known."""
        return np.sqrt(dispersion / self._hessian.diagonal())

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return the slopes, with a row for each linear predictor, and the ancillary parameters."""
        width = len(theta) - self.likelihood.n_ancillary
        return theta[:width].reshape(self.likelihood.n_predictors, -1), theta[width:]

    @property
    def _hessian(self) -> Array:
        vectors = self._curvature.vectors[0]
        return (vectors * self._curvature.values[0]) @ vectors.T

    def total_weight(self, stacks: Stacks) -> Array:
        return self._rows.block_weights[:1]

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums:
        every_row = slice(0, len(self._rows.w))
        loss, gradient, curvature = self.likelihood.sums(
            theta, self._rows, every_row, Hessian.EXPECTED
        )
        pull = (theta - self._centre) @ self._prior
        penalty = pull @ (theta[0] - self._centre) / 2
        return Sums(loss + penalty, gradient + pull, curvature + self._prior)

    def columns_along(self, directions: Array) -> set[int]:
        return set()

"""A likelihood under a weak normal prior, for the imputer: the mode, and draws about it.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

from contextlib import suppress

import numpy as np

from sksmi._glm.likelihood import Hessian, Likelihood
from sksmi._glm.model import Sums
from sksmi._glm.newton import Curvature, NotConverged, minimise
from sksmi._glm.rows import Rows
from sksmi._typing import Array, Stacks

_PRIOR_SD = 3.0
"""The prior standard deviation of the linear predictor. It keeps a separated fit finite."""
_SHORT_STEP = 0.1
"""After a Newton step that moves the linear predictor less, the next would not matter."""
_ANY_DECREMENT = 1e100
"""A tolerance that is always met, so that only the length of the step ends a search."""
_ROUNDING = 1e-10
_ONE_STACK = np.ones((1, 1), dtype=int)


def single_block_rows(design: Array, y: Array, w: Array, offset: Array) -> Rows:
    """Return the rows of one imputed data set, as a single block."""
    return Rows(design, y, None if np.all(w == 1) else w, offset, np.array([0, len(w), len(w)]))


class WeakPosterior:
    """The posterior of the coefficients, under a prior centred on the intercept-only model.

    The prior's precision is proportional to XᵀX, as in Zellner's g-prior. The design must be
    roughly standardised. The class is an `Objective` of the Newton solver, with a single stack.
    """

    mean_weight = 1.0

    def __init__(self, likelihood: Likelihood, rows: Rows) -> None:
        typical = likelihood.intercept_only_fit(rows.y, rows.w)
        n_rows = len(rows.w)
        self.likelihood = likelihood
        self._rows = rows
        self.typical_curvature = typical.curvature
        self.eta_unit = typical.eta_unit
        # Regress the intercept-only model's linear predictor on the design.
        gram = rows.X @ rows.X.T / n_rows + _ROUNDING * np.eye(len(rows.X))
        cross_products = (typical.link[:, None] - rows.offset) @ rows.X.T / n_rows
        self._prior_mean = np.append(np.linalg.solve(gram, cross_products.T).T, typical.ancillary)
        self._unit_precision = likelihood.extend(gram) / (_PRIOR_SD * self.eta_unit) ** 2
        self.mode = self._prior_mean

    def fit(self, likelihood: Likelihood, rows: Rows, dispersion: float) -> None:
        """Find the mode for the current rows of a chain.

        They change little between rounds, so the search starts from the last mode. If that fails,
        as when an identity link gives a negative mean, it starts again from the prior mean. If
        both fail, the prior mean serves as the mode.
        """
        self.likelihood = likelihood
        self._rows = rows
        self._prior_precision = self._unit_precision * dispersion
        basis = np.eye(len(self.mode))
        last_mode = self.mode
        self.mode = self._prior_mean
        for theta in (last_mode[None], self._prior_mean[None]):
            start = self.evaluate(theta, _ONE_STACK, hessian=True)
            with suppress(NotConverged, np.linalg.LinAlgError):
                self._curvature = Curvature(self, _ONE_STACK, start.hessian, basis)
                solution = minimise(
                    self,
                    basis,
                    _ONE_STACK,
                    theta,
                    start,
                    _ANY_DECREMENT,
                    exact=True,
                    curvature=self._curvature,
                    short=_SHORT_STEP,
                )
                self.mode = solution.theta[0]
                return

    def draw(self, dispersion: float, rng: np.random.Generator) -> Array:
        """Draw coefficients from a normal distribution about the mode.

        Its covariance is dispersion × H⁻¹ J H⁻¹, where H is the posterior's Hessian and J the
        likelihood's. So directions on which the data have no information stay at the mode. The
        prior is too wide to draw from: a category without any observed y would get absurd means.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self.hessian - self._prior_precision)
        is_informed = eigenvalues > _ROUNDING * eigenvalues[-1]
        score_sd = np.sqrt(np.where(is_informed, eigenvalues, 0))
        random_score = eigenvectors @ (score_sd * rng.standard_normal(len(score_sd)))
        inverse_root = self._curvature.inverse_root(0)
        noise = inverse_root @ (inverse_root.T @ random_score)
        return self.mode + np.sqrt(dispersion) * noise

    def errors(self, dispersion: float) -> Array:
        """Return each coefficient's standard error, were the others known."""
        return np.sqrt(dispersion / self.hessian.diagonal())

    def split(self, theta: Array) -> tuple[Array, Array]:
        """Return the slopes, with a row for each linear predictor, and the ancillary parameters."""
        n_slopes = len(theta) - self.likelihood.n_ancillary
        return theta[:n_slopes].reshape(self.likelihood.n_predictors, -1), theta[n_slopes:]

    @property
    def hessian(self) -> Array:
        """The Hessian of the negative log posterior, from the last step of the search."""
        vectors = self._curvature.vectors[0]
        return (vectors * self._curvature.values[0]) @ vectors.T

    def total_weight(self, stacks: Stacks) -> Array:
        return self._rows.block_weights[:1]

    def evaluate(self, theta: Array, stacks: Stacks, *, hessian: bool) -> Sums:
        """Return the negative log posterior, its gradient and its expected Hessian."""
        every_row = slice(0, len(self._rows.w))
        loss, gradient, curvature = self.likelihood.sums(
            theta, self._rows, every_row, Hessian.EXPECTED
        )
        prior_gradient = (theta - self._prior_mean) @ self._prior_precision
        penalty = prior_gradient @ (theta[0] - self._prior_mean) / 2
        return Sums(loss + penalty, gradient + prior_gradient, curvature + self._prior_precision)

    def columns_along(self, directions: Array) -> set[int]:
        """Return no columns: the prior gives every coefficient a finite estimate."""
        return set()

"""The analysis model in one chain: draws of its parameters, its rows' losses, and draws of y."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sksmi._glm.cox import Cox, log_hazards
from sksmi._glm.families import Poisson, Tweedie
from sksmi._glm.likelihood import Hessian, Likelihood
from sksmi._glm.rows import Rows
from sksmi._impute.clusters import Clustering, draw_effects
from sksmi._impute.under_model.ties import GroupedCox, has_heavy_ties
from sksmi._typing import Array

_PRIOR_SD = 3.0
"""Of the linear predictor, in its own units. The prior keeps a separated fit finite."""
_RIDGE = 1e-10
_SHORT_STEP = 0.1
"""After a Newton step that moves the linear predictor less, the next would not matter."""
_MOST_STEPS = 30
_LEAST_EXCESS = 1e-6
_NUDGE = 1e-3
"""Of the linear predictor, for the derivatives of a row's loss."""


@dataclass(frozen=True)
class _Counts(Poisson):
    """The negative binomial, whose variance is mean + excess × mean²."""

    excess: float = _LEAST_EXCESS
    has_dispersion = True

    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        return (y[0] + 1 / self.excess) * np.log1p(self.excess * np.exp(eta[0])) - y[0] * eta[0]

    def loss_and_slope(self, eta: Array, y: Array, w: Array) -> tuple[Array, Array]:
        mean, loss = np.exp(eta), self.row_loss(eta.swapaxes(0, 1), y, np.empty(0))
        return loss @ w, (mean - y[0]) / (1 + self.excess * mean)

    def information(self, eta: Array, y: Array) -> Array:
        return 1 / (np.exp(-eta) + self.excess)[:, None]

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.excess * mean)


class OutcomeModel:
    """A design has shape (columns, rows), and is roughly standardised."""

    def __init__(
        self,
        likelihood: Likelihood,
        offset: Array,
        clustering: Clustering | None = None,
        weights: Array | None = None,
    ) -> None:
        is_count = isinstance(likelihood, Tweedie) and likelihood.power == 1 and likelihood.log_link
        self.likelihood = _Counts() if is_count else likelihood
        if isinstance(likelihood, Cox) and has_heavy_ties(likelihood.risk_sets[0]):
            self.likelihood = GroupedCox(likelihood.risk_sets[0])
        self.offset, self.mode, self.eta = offset, np.empty(0), np.zeros((1, len(offset)))
        self._weights, self._precision = weights, np.ones(len(offset))
        """A row's variance may fall with its weight, as that of a rate does with its exposure."""
        self._without_clusters = partial(OutcomeModel, likelihood, offset)
        self._dispersion, self._clustering = 1.0, clustering

    def draw(self, design: Array, y: Array, w: Array, rng: np.random.Generator) -> None:
        """Draw the parameters from the normal approximation, on the rows of weight one."""
        self._effects = np.empty((0, len(w)))
        if self._clustering is not None:
            self._effects = self._draw_effects(self._clustering, design, y, w, rng)
            design = np.vstack([design, self._effects])
        likelihood, n = self.likelihood, len(w)
        self._y = likelihood.prepare(y)
        if isinstance(likelihood, GroupedCox):
            likelihood.draw_order(self.eta[0], rng)
        own = w * self._precision
        rows = Rows(
            design, self._y, None if np.all(own == 1) else own, self.offset, np.array([0, n, n])
        )
        precision = self._find_mode(rows)
        if isinstance(likelihood, Tweedie) and likelihood.has_dispersion:
            self._draw_dispersion(rows, rng)
        noise = np.linalg.solve(
            np.linalg.cholesky(precision).T, rng.standard_normal(len(precision))
        )
        theta = self.mode + np.sqrt(self._dispersion) * noise
        self.errors = np.sqrt(self._dispersion / precision.diagonal())
        """Each parameter's standard error, were the others known."""
        self.slopes, self.ancillary = self._split(theta)
        if np.any(np.diff(self.ancillary, prepend=0) <= 0):  # thresholds that cross
            self.slopes, self.ancillary = self._split(self.mode)
        self.eta = self.slopes @ design + self.offset
        if isinstance(likelihood, GroupedCox):
            self._y = np.array([y, *likelihood.draw_hazards(self.eta[0], w, rng)])
        elif isinstance(likelihood, Cox):
            [sets] = likelihood.risk_sets
            jumps = np.exp(log_hazards(sets, self.eta[0], w))
            hazard = sets.unsorted(sets.exposure(jumps * rng.standard_exponential(len(jumps))))
            self._y = np.array([y, hazard])

    def _draw_effects(
        self, clustering: Clustering, design: Array, y: Array, w: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the clusters' effects on each linear predictor, which then serve as columns."""
        last = self
        if not len(self.mode):
            last = self._without_clusters()
            last.draw(design, y, w, rng)
        elif not isinstance(self.likelihood, Cox):
            self._y = self.likelihood.prepare(y)
        rows, h, codes = np.arange(len(w)), _NUDGE * last._unit, clustering.codes

        def derivatives(which: int, own: Array) -> tuple[Array, Array]:
            eta = np.repeat(last.eta[:, None], 3, axis=1)
            eta[which] = own + self.offset + np.array([[-h], [0], [h]])
            below, at, above = np.nan_to_num(last.loss(eta, rows), posinf=0) * w
            return (above - below) / (2 * h), (above - 2 * at + below) / h**2

        return np.array(
            [
                draw_effects(
                    design[1:],
                    partial(derivatives, i),
                    eta - self.offset,
                    codes,
                    len(clustering.sizes),
                    rng,
                )[0][codes]
                for i, eta in enumerate(last.eta)
            ]
        )

    def update(self, design: Array, rows: Array) -> None:
        """Take note that some rows of the design have changed."""
        columns = np.vstack([design[:, rows], self._effects[:, rows]])
        self.eta[:, rows] = self.slopes @ columns + self.offset[rows]

    def _split(self, theta: Array) -> tuple[Array, Array]:
        width = len(theta) - self.likelihood.n_ancillary
        return theta[:width].reshape(self.likelihood.n_predictors, -1), theta[width:]

    def _start(self, rows: Rows) -> None:
        """Start from the model without columns, about which the prior lies."""
        typical, gram = self.likelihood.typical(rows.y, rows.w), rows.X @ rows.X.T / len(rows.w)
        gram, self._unit = gram + _RIDGE * np.eye(len(gram)), typical.eta_unit
        wanted = (typical.link[:, None] - self.offset) @ rows.X.T / len(rows.w)
        self._centre = np.append(np.linalg.solve(gram, wanted.T).T, typical.ancillary)
        self.mode, self._prior = (
            self._centre,
            self.likelihood.extend(gram) / (_PRIOR_SD * self._unit) ** 2,
        )

    def _find_mode(self, rows: Rows) -> Array:
        """Move to the mode, from that of the last round, and return the curvature there."""
        if not len(self.mode):
            self._start(rows)
            self._dispersion = _RIDGE if self.likelihood.has_dispersion else 1.0
        block, prior = slice(0, len(rows.w)), self._prior * self._dispersion

        def evaluate(theta: Array) -> tuple[float, Array, Array]:
            loss, gradient, hessian = self.likelihood.sums(
                theta[None], rows, block, Hessian.EXPECTED
            )
            pull = prior @ (theta - self._centre)
            return (
                loss[0] + pull @ (theta - self._centre) / 2,
                gradient[0] + pull,
                hessian[0] + prior,
            )

        loss, gradient, hessian = evaluate(self.mode)
        for _ in range(_MOST_STEPS):
            hessian[np.diag_indices_from(hessian)] += _RIDGE * hessian.diagonal().max()
            step = -np.linalg.solve(hessian, gradient)
            if not np.isfinite(step).all():  # the copy has moved out of an identity link's range
                self.mode = self._centre
                return evaluate(self.mode)[2] + _RIDGE * np.eye(len(step))
            if step @ self._prior @ step < (_SHORT_STEP / _PRIOR_SD) ** 2:
                self.mode = self.mode + step
                break
            for _ in range(_MOST_STEPS):
                if (trial := evaluate(self.mode + step))[0] <= loss:
                    self.mode, (loss, gradient, hessian) = self.mode + step, trial
                    break
                step /= 2
            else:
                break
        return hessian

    def _draw_dispersion(self, rows: Rows, rng: np.random.Generator) -> None:
        family, w = self.likelihood, 1.0 * (rows.w > 0)
        assert isinstance(family, Tweedie)
        mean = family.predict(rows.predictor(self.mode[None], slice(None)), np.empty(0))[0]
        squares = (rows.y[0] - mean) ** 2
        if self._weights is not None:
            self._precision = _precisions(squares / family.variance(mean), self._weights, w)
        squares *= self._precision
        if isinstance(family, _Counts):
            self.likelihood = family = _Counts(
                excess=_excess(squares / mean, mean, w, family.excess)
            )
        df = max(w.sum() - len(self.mode), 1)
        pearson = np.sum(w * squares / family.variance(mean))
        self._dispersion = max(
            pearson / rng.chisquare(df), _RIDGE**2 * self._unit ** (2 - family.power)
        )

    def loss(self, eta: Array, rows: Array) -> Array:
        """Return the loss of some rows at ``eta``: (predictors, ..., rows)."""
        loss = self.likelihood.row_loss(eta, self._y[:, rows], self.ancillary)
        return loss * (self._precision[rows] / self._dispersion)

    def expected(self, rows: Array) -> Array:
        return self.likelihood.predict(self.eta[:, rows], self.ancillary)

    def amounts(self, rows: Array, count: int, rng: np.random.Generator) -> Array:
        """Draw ``count`` numbers for each row, with the model's mean and variance."""
        family, mean = self.likelihood, np.broadcast_to(self.expected(rows)[0], (count, len(rows)))
        assert isinstance(family, Tweedie)
        dispersion = self._dispersion / self._precision[rows]
        if family.power <= 0:
            return rng.normal(mean, np.sqrt(dispersion * family.variance(np.abs(mean))))
        mean = mean.clip(1e-12 * self._unit, 1e15)
        spread, power = dispersion * family.variance(mean) / mean, family.power
        if power >= 2:
            return rng.gamma(mean / spread, spread)
        if power > 1:  # a Poisson number of gamma amounts
            claims = rng.poisson((mean / (spread * (2 - power))).clip(max=1e15))
            return rng.gamma(claims * (2 - power) / (power - 1), spread * (power - 1))
        extra = np.maximum(spread - 1, _LEAST_EXCESS)  # in a Poisson's rate
        # Amounts may vary less than counts would. Rounding those to whole numbers would bias them.
        unit = np.minimum(spread, 1) if np.any(self._y[0] % 1) else 1
        return unit * rng.poisson((rng.gamma(mean / extra, extra) / unit).clip(max=1e15))


def _precisions(squares: Array, weights: Array, w: Array) -> Array:
    """Return the power of the weights, from 0 to 1, to which the squares are inversely related."""
    logs, power = np.log(weights) - np.average(np.log(weights), weights=w), 0.5
    for _ in range(3):  # Newton's steps on a convex loss
        terms = w * squares * np.exp(power * logs)
        power = np.clip(power - terms @ logs / (terms @ logs**2 or 1), 0, 1)
    return np.exp(power * logs)


def _excess(ratios: Array, mean: Array, w: Array, excess: float) -> float:
    """Fit the variance over the mean as a line in the mean, and return slope over level."""
    powers = np.array([np.ones(len(mean)), mean])
    for _ in range(2):
        weighted = powers * (w / (1 + excess * mean) ** 2)
        level, slope = np.linalg.lstsq(weighted @ powers.T, weighted @ ratios, rcond=1e-8)[0]
        excess = float(np.clip(slope / max(level, 0.5), _LEAST_EXCESS, 1 / _LEAST_EXCESS))
    return excess

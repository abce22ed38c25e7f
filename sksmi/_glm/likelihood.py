"""The interface between a regression model and the solver: sums over one block of rows.

A model's coefficients ``theta`` are its slopes, predictor by predictor, and then any ancillary
parameters, such as thresholds. ``eta`` is the linear predictor, and ``w`` has the rows' weights.
The loss is the negative log likelihood, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from scipy.linalg import block_diag

from sksmi._glm.rows import Rows
from sksmi._typing import Array

DIFFERENCE_STEP = 1e-3
"""The step in the linear predictor for a numerical derivative of a row's loss."""


class Hessian(Enum):
    """Which second derivatives are wanted."""

    NONE = auto()
    OBSERVED = auto()
    EXPECTED = auto()


@dataclass(frozen=True)
class InterceptOnlyFit:
    """The intercept-only model, from which a fit takes its starting value and its units."""

    link: Array
    """The value of each linear predictor."""
    curvature: float
    """The second derivative of one row's loss."""
    eta_unit: float = 1.0
    """A large change of the linear predictor."""
    ancillary: Array = field(default_factory=lambda: np.empty(0))
    """The values of the ancillary parameters."""


@dataclass(frozen=True)
class ReportedCoefficients:
    """The coefficients as a table of results reports them."""

    labels: list[str]
    """The labels of the coefficients of one linear predictor."""
    matrix: Array | None = None
    """The linear map from the fitted to the reported coefficients, or None if they are the same."""
    thresholds: Sequence[str] = ()
    """The labels that belong to thresholds of an ordinal model."""


class Likelihood(ABC):
    """What the solver, the devices, the selector, the table and the imputer ask of a model."""

    name: str
    degeneracy = "a category is absent there, or there is separation of y"
    """Why a coefficient may have no finite estimate."""
    quantity = "probability"
    """What the model predicts."""
    has_dispersion = False
    has_baseline = False
    """Whether a baseline hazard takes the place of the intercept."""
    shares_rows = True
    """Whether the loss is a sum over rows, so that rows common to all imputations are one block."""

    @property
    def ratio(self) -> str | None:
        """What the exponential of a slope is called, if it is a ratio."""
        return None

    @property
    def n_predictors(self) -> int:
        """The number of linear predictors."""
        return 1

    @property
    def n_ancillary(self) -> int:
        """The number of parameters that are not slopes."""
        return 0

    @abstractmethod
    def prepare(self, y: Array) -> Array:
        """Return what the loss needs to know of each row, with shape (any, rows)."""

    @abstractmethod
    def intercept_only_fit(self, y: Array, w: Array) -> InterceptOnlyFit:
        """Describe the intercept-only model, given one imputation's prepared y and weights."""

    @abstractmethod
    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        """Return a block's loss, gradient and any Hessian, for each row of ``theta``."""

    @abstractmethod
    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return each row's share of the gradient at one theta: shape (coefficients, rows)."""

    @abstractmethod
    def predict(self, eta: Array, ancillary: Array) -> Array:
        """Return the mean of y, of shape (1, rows), or the probabilities, (classes, rows).

        ``eta`` has shape (predictors, rows).
        """

    @abstractmethod
    def sensitivity(self, eta: Array, ancillary: Array) -> tuple[Array, Array]:
        """Return the predictions, and their derivatives in ``eta`` and then in ``ancillary``.

        The shapes are (predictions, rows) and (predictions, parameters, rows). Of two classes,
        only the second is predicted.
        """

    @abstractmethod
    def row_loss(self, eta: Array, y: Array, ancillary: Array) -> Array:
        """Return each row's loss, less a constant. ``eta`` is (predictors, ..., rows)."""

    def row_slope(self, eta: Array, y: Array, ancillary: Array) -> Array:
        """Return the derivative of `row_loss` in each linear predictor, in the shape of ``eta``.

        By default it is a central difference.
        """
        steps = DIFFERENCE_STEP * np.eye(len(eta)).reshape(
            len(eta), len(eta), *[1] * (eta.ndim - 1)
        )
        changes = [
            self.row_loss(eta + step, y, ancillary) - self.row_loss(eta - step, y, ancillary)
            for step in steps
        ]
        return np.array(changes) / (2 * DIFFERENCE_STEP)

    def row_terms(self, eta: Array, rows: Rows) -> tuple[Array, Array | None]:
        """Return the y that `row_loss` needs at the fitted ``eta``, and centres for the columns.

        A row's score is `row_slope` × (its columns - its centres). The centres are None, meaning
        zero, except in a Cox model.
        """
        return rows.y, None

    def outcome_distribution(self, weights: Array | None) -> "OutcomeDistribution":
        """Return the distribution of y for one chain of the imputer, given the sample weights."""
        return OutcomeDistribution(self)

    def without_data(self) -> "Likelihood":
        """Return the likelihood without any training data, for a fitted model to keep."""
        return self

    def by_block(self, theta: Array, rows: Rows, hessian: Hessian) -> list[Array]:
        """Return the loss, gradient and any Hessian of each of the m + 1 blocks, at one theta."""
        n_blocks = rows.m + 1
        shapes = [(n_blocks,), (n_blocks, len(theta)), (n_blocks, len(theta), len(theta))]
        wanted_shapes = shapes[:2] if hessian is Hessian.NONE else shapes
        totals = [np.zeros(shape) for shape in wanted_shapes]
        for position, block in rows.blocks.items():
            block_sums = self.sums(theta[None], rows, block, hessian)
            for total, block_sum in zip(totals, block_sums, strict=True):
                total[position] = block_sum[0]
        return totals

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected."""
        return True

    def expected_information(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return a block's expected Hessian, for each row of ``theta``."""
        return self.sums(theta, rows, block, Hessian.EXPECTED)[2]

    def pearson(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return a block's Pearson χ², if the model has a dispersion."""
        raise NotImplementedError

    def separates(self, x: Array, rows: Rows) -> bool:
        """Return True if a column on its own leaves some imputation without a finite estimate."""
        return False

    def residual_df(self, rows: Rows, size: int) -> Array:
        """Return each imputation's complete-data degrees of freedom; weights are frequencies."""
        return rows.block_weights[0] + rows.block_weights[1:] - size

    def counted_rows(self, rows: Rows) -> Array:
        """Return each imputation's number of informative rows, whatever their weights."""
        return rows.per_imputation(rows.w > 0)

    def absorb(self, rows: Rows) -> None:  # noqa: B027
        """Remove from the columns, in place, the part that a baseline hazard would absorb."""

    def reported_coefficients(
        self, labels: Sequence[str], classes: Sequence[Hashable]
    ) -> ReportedCoefficients:
        """Say how a table reports the coefficients, given the labels of the design's columns."""
        return ReportedCoefficients(list(labels))

    def coefficient_columns(self, width: int) -> Array:
        """Return which of ``width`` columns each coefficient belongs to; -1 if it is ancillary."""
        slope_columns = np.tile(np.arange(width), self.n_predictors)
        return np.append(slope_columns, [-1] * self.n_ancillary).astype(int)

    def per_predictor(self, matrix: Array) -> Array:
        """Extend a map of one predictor's slopes to all the slopes."""
        return matrix if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), matrix)

    def extend(self, matrix: Array) -> Array:
        """Extend a map of one predictor's slopes to all the coefficients."""
        slopes = self.per_predictor(matrix)
        return block_diag(slopes, np.eye(self.n_ancillary)) if self.n_ancillary else slopes


class OutcomeDistribution:
    """The distribution of each row's y, given its linear predictors, in one chain of the imputer.

    Subclasses draw and hold the parameters other than the coefficients, such as a dispersion or a
    baseline hazard. This base class serves a model that has none.
    """

    weight_power = 0.0
    """The power of a row's weight with which the variance of its y falls."""
    draws_amounts = False
    """Whether `draw_amounts` exists. Classes are drawn from what the likelihood predicts."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.dispersion = 1.0
        self.precision: Array | None = None
        """Each row's weight in the fit, if rows differ in their variance."""

    def draw_latent(self, eta: Array, rng: np.random.Generator) -> None:
        """Draw any latent variables on which the likelihood depends, such as the order of ties."""

    def draw_dispersion(self, rows: Rows, mode: Array, rng: np.random.Generator) -> None:
        """Draw the dispersion, given the fitted coefficients."""

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        """Draw any baseline hazard, and return the prepared y with what `loss` needs of it."""
        return y

    def loss(self, eta: Array, y: Array, ancillary: Array, rows: Array) -> Array:
        """Return the loss of some rows at ``eta``, of shape (predictors, ..., rows)."""
        loss = self.likelihood.row_loss(eta, y[:, rows], ancillary)
        return loss * (self._precision_of(rows) / self.dispersion)

    def _precision_of(self, rows: Array) -> Array | float:
        return 1.0 if self.precision is None else self.precision[rows]

    def draw_amounts(self, mean: Array, rows: Array, rng: np.random.Generator) -> Array:
        """Draw a y for each of ``mean``, which has shape (draws, rows)."""
        raise NotImplementedError

"""The seam between a model and the engine: sums over one block of rows.

A model's coefficients ``theta`` are its slopes, predictor by predictor, and then any ancillary
parameters, such as thresholds. The loss is the negative log likelihood, up to a constant.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import numpy as np
from scipy.linalg import block_diag

from sksmi._glm.rows import Rows
from sksmi._typing import Array

NUDGE = 1e-3
"""Of a linear predictor, in its own units, for the derivatives of a row's loss."""


class Hessian(Enum):
    """Which second derivatives are wanted."""

    NONE = auto()
    OBSERVED = auto()
    EXPECTED = auto()


@dataclass(frozen=True)
class Typical:
    """The model without columns, from which a fit starts and takes its units."""

    link: Array
    """The value of each linear predictor."""
    curvature: float
    """The second derivative of one row's loss."""
    eta_unit: float = 1.0
    """A large change of the linear predictor."""
    ancillary: Array = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Published:
    """The coefficients as a table shows them."""

    labels: list[str]
    """Those of one predictor."""
    matrix: Array | None = None
    """From the coefficients of the design's columns to these, unless they are the same."""
    thresholds: Sequence[str] = ()


class Likelihood(ABC):
    """What the solver, the devices, the selector, the table and the imputer ask of a model."""

    name: str
    degeneracy = "a category is absent there, or there is separation of y"
    """Why a coefficient may have no finite estimate."""
    quantity = "probability"
    """What it predicts."""
    has_dispersion = False
    has_baseline = False
    """Whether it has no intercept, and yet is blind to a shift of any column."""
    shares_rows = True
    """Whether rows count separately, so that those which all copies share can be one block."""

    @property
    def ratio(self) -> str | None:
        """What the exponential of a slope is called, if it is a ratio."""
        return None

    @property
    def n_predictors(self) -> int:
        return 1

    @property
    def n_ancillary(self) -> int:
        return 0

    @abstractmethod
    def prepare(self, y: Array) -> Array:
        """Return what the loss needs to know of each row, with shape (any, rows)."""

    @abstractmethod
    def typical(self, y: Array, w: Array) -> Typical:
        """Describe the model without columns, given one imputation's prepared y and weights."""

    @abstractmethod
    def sums(self, theta: Array, rows: Rows, block: slice, hessian: Hessian) -> list[Array]:
        """Return a block's loss, gradient and any Hessian, for each row of ``theta``."""

    @abstractmethod
    def scores(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return each row's share of the gradient at one theta: shape (coefficients, rows)."""

    @abstractmethod
    def predict(self, eta: Array, ancillary: Array) -> Array:
        """Return the mean of y, or each class's probability, from ``eta``: (predictors, rows).

        The result has one row for each of those.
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
        """Return the derivative of `row_loss` in each linear predictor, in the shape of ``eta``."""
        steps = NUDGE * np.eye(len(eta)).reshape(len(eta), len(eta), *[1] * (eta.ndim - 1))
        changes = [
            self.row_loss(eta + step, y, ancillary) - self.row_loss(eta - step, y, ancillary)
            for step in steps
        ]
        return np.array(changes) / (2 * NUDGE)

    def row_terms(self, eta: Array, rows: Rows) -> tuple[Array, Array | None]:
        """Return y as `row_loss` takes it at an estimate, and the centres of a row's columns.

        A row's score is its slope times its columns, less those centres if there are any.
        """
        return rows.y, None

    def row_law(self, weights: Array | None) -> "RowLaw":
        """Return the model as one chain of the imputer draws it. ``weights`` are the analysis's."""
        return RowLaw(self)

    def without_data(self) -> "Likelihood":
        """Return what a fitted model may keep."""
        return self

    def by_block(self, theta: Array, rows: Rows, hessian: Hessian) -> list[Array]:
        """Return `sums` at one theta for each of the m + 1 blocks."""
        totals = [
            np.zeros((rows.m + 1, *theta.shape * order))
            for order in range(2 + (hessian is not Hessian.NONE))
        ]
        for position, block in rows.blocks.items():
            for total, part in zip(
                totals, self.sums(theta[None], rows, block, hessian), strict=True
            ):
                total[position] = part[0]
        return totals

    @property
    def is_canonical(self) -> bool:
        """Whether the observed information is the expected."""
        return True

    def expected_information(self, theta: Array, rows: Rows, block: slice) -> Array:
        return self.sums(theta, rows, block, Hessian.EXPECTED)[2]

    def pearson(self, theta: Array, rows: Rows, block: slice) -> Array:
        """Return a block's Pearson χ², if the model has a dispersion."""
        raise NotImplementedError

    def separates(self, x: Array, rows: Rows) -> bool:
        """Tell whether a column on its own leaves some imputation without a finite estimate."""
        return False

    def residual_df(self, rows: Rows, size: int) -> Array:
        """Return each imputation's complete-data degrees of freedom; weights are frequencies."""
        return rows.block_weights[0] + rows.block_weights[1:] - size

    def counted_rows(self, rows: Rows) -> Array:
        """Return each imputation's number of informative rows, whatever their weights."""
        return rows.per_imputation(rows.w > 0)

    def absorb(self, rows: Rows) -> None:  # noqa: B027
        """Take out of the columns, in place, what a baseline explains: it adds no rank."""

    def published(self, labels: Sequence[str], classes: Sequence[Hashable]) -> Published:
        return Published(list(labels))

    def owners(self, width: int) -> Array:
        """Return the column to which each coefficient belongs, or -1 for an ancillary one."""
        return np.append(
            np.tile(np.arange(width), self.n_predictors), [-1] * self.n_ancillary
        ).astype(int)

    def per_predictor(self, matrix: Array) -> Array:
        """Extend a map of one predictor's slopes to all the slopes."""
        return matrix if self.n_predictors == 1 else np.kron(np.eye(self.n_predictors), matrix)

    def extend(self, matrix: Array) -> Array:
        """Extend a map of one predictor's slopes to all the coefficients."""
        slopes = self.per_predictor(matrix)
        return block_diag(slopes, np.eye(self.n_ancillary)) if self.n_ancillary else slopes


class RowLaw:
    """The distribution of each row's y, given its linear predictors, in one chain of the imputer.

    It draws and holds what the coefficients leave open, such as a dispersion or a baseline
    hazard. This one is for a model that has nothing of the kind.
    """

    weight_power = 0.0
    """The power of a row's weight with which the variance of its y falls."""
    draws_amounts = False
    """Whether `draw_amounts` exists. Classes are drawn from what the likelihood predicts."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.dispersion = likelihood, 1.0
        self.precision: Array | None = None
        """Each row's weight in the fit, if rows differ in their variance."""

    def draw_latent(self, eta: Array, rng: np.random.Generator) -> None:
        """Draw whatever the likelihood needs before it can be fitted."""

    def draw_dispersion(self, rows: Rows, mode: Array, rng: np.random.Generator) -> None:
        """Draw the dispersion, given the fitted coefficients."""

    def draw_baseline(self, y: Array, eta: Array, w: Array, rng: np.random.Generator) -> Array:
        """Return a prepared y with whatever else `loss` needs, given the drawn coefficients."""
        return y

    def loss(self, eta: Array, y: Array, ancillary: Array, rows: Array) -> Array:
        """Return the loss of some rows at ``eta``, of shape (predictors, ..., rows)."""
        loss = self.likelihood.row_loss(eta, y[:, rows], ancillary)
        precision = 1.0 if self.precision is None else self.precision[rows]
        return loss * (precision / self.dispersion)

    def draw_amounts(self, mean: Array, rows: Array, rng: np.random.Generator) -> Array:
        """Draw a y for each of ``mean``, which has shape (draws, rows)."""
        raise NotImplementedError

"""Each row's share of the score and of the expected information, before any weight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sksmi._glm.cox import Cox, log_hazards
from sksmi._glm.families import Family
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.rows import Rows
from sksmi._typing import Array


@dataclass(frozen=True)
class RowInformation:
    """The parameters are theta, and then any levels of a baseline hazard."""

    size: int
    scores: Callable[[], Array]
    """Return an array of shape (rows, size)."""
    column: Callable[[int], Array]
    """Return one column of every row's information, in that shape. All would take much memory."""


def row_information(
    likelihood: Likelihood, theta: Array, rows: Rows, block: slice, clusters: Array
) -> RowInformation:
    """Describe one block, given the cluster of each of its rows."""

    def scores() -> Array:
        w = rows.w[block]
        return (likelihood.scores(theta, rows, block) / np.where(w > 0, w, 1)).T

    if isinstance(likelihood, Cox):
        return _of_cox(likelihood, theta, rows, block, clusters, scores)
    X, count = rows.X[:, block], likelihood.n_predictors
    slopes, ancillary = np.split(theta, [count * len(X)])
    eta = rows.predictor(slopes.reshape(count, len(X)), block)
    inner = predictor_information(likelihood, eta, rows.y[:, block], ancillary)
    # Each parameter acts on one predictor through a column, or is itself an ancillary one.
    acts_on = np.append(np.repeat(np.arange(count), len(X)), count + np.arange(len(ancillary)))
    through = np.vstack([np.tile(X, (count, 1)), np.ones((len(ancillary), X.shape[1]))])
    return RowInformation(
        len(theta), scores, lambda j: (inner[acts_on, acts_on[j]] * through[j] * through).T
    )


def predictor_information(likelihood: Likelihood, eta: Array, y: Array, ancillary: Array) -> Array:
    """Return each row's expected information on its linear predictors and ancillary parameters.

    The shape is (parameters, parameters, rows). For a model of classes it is Σ p' p'ᵀ / p over
    the classes, where p' is the gradient of a class's probability.
    """
    if isinstance(likelihood, Family):
        return likelihood.information(eta[None], y)[0]
    shares = likelihood.predict(eta, ancillary)
    gradients = likelihood.sensitivity(eta, ancillary)[1]
    if len(gradients) < len(shares):  # of two classes, only the second is predicted
        gradients = np.concatenate([-gradients, gradients])
    relative = gradients / np.maximum(shares, np.finfo(float).tiny)[:, None]
    return np.einsum("car,cbr->abr", relative, gradients)


def _of_cox(
    cox: Cox, theta: Array, rows: Rows, block: slice, clusters: Array, scores: Callable[[], Array]
) -> RowInformation:
    """A row's information is ∫ z zᵀ dΛ while it is at risk, with z its distance from the mean.

    The level of a stratum's baseline is fitted to the clusters as an intercept would be, so it
    counts as a parameter. In a stratum that lies within one cluster, it moves no cluster's score.
    """
    sets = cox.risk_sets[block.start // (block.stop - block.start)]
    eta, w = rows.predictor(theta, block), rows.w[block]
    with np.errstate(divide="ignore"):  # an event of weight zero adds no hazard
        hazards = np.exp(log_hazards(sets, eta, w))[:, None]
    X, events = rows.X[:, block].T[sets.order], rows.y[0, block][sets.order, None]
    w, clusters = w[sets.order], clusters[sets.order]
    risk = np.exp(np.where(w > 0, eta[sets.order], -np.inf))[:, None]
    at_risk = sets.at_risk(risk * w[:, None])
    means = sets.at_risk(X * risk * w[:, None]) / np.where(at_risk > 0, at_risk, 1)
    expected, drift = risk * sets.exposure(hazards), risk * sets.exposure(hazards * means)
    distance = X * expected - drift

    strata = sets.largest_in_stratum(np.arange(len(X)))
    exposed = expected[:, 0] > 0
    pairs = np.unique(strata[exposed] * (clusters.max() + 1) + clusters[exposed])
    labels, spans = np.unique(pairs // (clusters.max() + 1), return_counts=True)
    shared = labels[spans > 1]

    def with_levels(slopes: Array, level: Array) -> Array:
        return np.hstack([slopes, sets.unsorted(level * (strata[:, None] == shared))])

    def column(j: int) -> Array:
        if j >= len(theta):
            inside = strata[:, None] == shared[j - len(theta)]
            return with_levels(sets.unsorted(distance * inside), expected * inside)
        squares = risk * sets.exposure(hazards * means * means[:, [j]])
        slopes = distance * X[:, [j]] - X * drift[:, [j]] + squares
        return with_levels(sets.unsorted(slopes), distance[:, [j]])

    return RowInformation(
        len(theta) + len(shared), lambda: with_levels(scores(), expected - events), column
    )

"""Each row's share of the score and of the expected information, before any weight.

``theta`` holds all of a model's coefficients, laid out as `likelihood.py` describes.
"""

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
    """The score and the information of each row of a block.

    The ``size`` parameters are theta, and then any levels of a baseline hazard.
    """

    size: int
    scores: Callable[[], Array]
    """Return each row's score: shape (rows, size)."""
    column: Callable[[int], Array]
    """Return one column of each row's information matrix: shape (rows, size)."""


def row_information(
    likelihood: Likelihood, theta: Array, rows: Rows, block: slice, clusters: Array
) -> RowInformation:
    """Return the unweighted score and information of each row of a block, at ``theta``.

    ``clusters`` has the cluster of each of those rows. Only a Cox model needs it.
    """

    def scores() -> Array:
        w = rows.w[block]
        return (likelihood.scores(theta, rows, block) / np.where(w > 0, w, 1)).T

    if isinstance(likelihood, Cox):
        return _cox_row_information(likelihood, theta, rows, block, clusters, scores)
    X = rows.X[:, block]
    n_predictors = likelihood.n_predictors
    slopes, ancillary = np.split(theta, [n_predictors * len(X)])
    eta = rows.predictor(slopes.reshape(n_predictors, len(X)), block)
    information = predictor_information(likelihood, eta, rows.y[:, block], ancillary)
    # The chain rule: a slope acts on one linear predictor, with its column as the derivative.
    # An ancillary parameter acts on itself, with derivative 1.
    slope_targets = np.repeat(np.arange(n_predictors), len(X))
    acts_on = np.append(slope_targets, n_predictors + np.arange(len(ancillary)))
    derivatives = np.vstack([np.tile(X, (n_predictors, 1)), np.ones((len(ancillary), X.shape[1]))])

    def column(j: int) -> Array:
        return (information[acts_on, acts_on[j]] * derivatives[j] * derivatives).T

    return RowInformation(len(theta), scores, column)


def predictor_information(likelihood: Likelihood, eta: Array, y: Array, ancillary: Array) -> Array:
    """Return each row's expected information on its linear predictors and ancillary parameters.

    The shape is (parameters, parameters, rows). For a model of classes it is Σ p' p'ᵀ / p over
    the classes, where p' is the gradient of a class's probability.
    """
    if isinstance(likelihood, Family):
        return likelihood.information(eta[None], y)[0]
    probabilities = likelihood.predict(eta, ancillary)
    gradients = likelihood.sensitivity(eta, ancillary)[1]
    if len(gradients) < len(probabilities):  # of two classes, only the second is predicted
        gradients = np.concatenate([-gradients, gradients])
    log_gradients = gradients / np.maximum(probabilities, np.finfo(float).tiny)[:, None]
    return np.einsum("car,cbr->abr", log_gradients, gradients)


def _cox_row_information(
    cox: Cox, theta: Array, rows: Rows, block: slice, clusters: Array, scores: Callable[[], Array]
) -> RowInformation:
    """Return each row's score and information in a Cox model.

    A row's information is ∫ (x - x̄)(x - x̄)ᵀ dΛ over its time at risk, where x̄ is the mean of
    the risk set and Λ is the row's cumulative hazard.

    The level of a stratum's baseline is fitted to the clusters as an intercept would be, so it
    counts as a parameter. In a stratum that lies within one cluster, it moves no cluster's score.
    """
    sets = cox.sets_of_block(block)
    eta = rows.predictor(theta, block)
    w = rows.w[block]
    with np.errstate(divide="ignore"):  # an event of weight zero adds no hazard
        hazards = np.exp(log_hazards(sets, eta, w))[:, None]

    # From here on the rows are in the order of the risk sets.
    X = rows.X[:, block].T[sets.order]
    events = rows.y[0, block][sets.order, None]
    w = w[sets.order]
    clusters = clusters[sets.order]
    risk = np.exp(np.where(w > 0, eta[sets.order], -np.inf))[:, None]
    total_risk = sets.at_risk(risk * w[:, None])
    means = sets.at_risk(X * risk * w[:, None]) / np.where(total_risk > 0, total_risk, 1)
    expected_events = risk * sets.sum_while_at_risk(hazards)  # ∫ dΛ
    mean_integral = risk * sets.sum_while_at_risk(hazards * means)  # ∫ x̄ dΛ
    deviation_integral = X * expected_events - mean_integral  # ∫ (x - x̄) dΛ

    # Find the strata whose rows at risk lie in several clusters.
    strata = sets.largest_in_stratum(np.arange(len(X)))  # labelled by their last rows
    is_at_risk = expected_events[:, 0] > 0
    n_clusters = clusters.max() + 1
    stratum_cluster_pairs = np.unique(strata[is_at_risk] * n_clusters + clusters[is_at_risk])
    labels, clusters_per_stratum = np.unique(
        stratum_cluster_pairs // n_clusters, return_counts=True
    )
    shared_strata = labels[clusters_per_stratum > 1]

    def with_baselines(for_slopes: Array, for_baseline: Array) -> Array:
        """Append a column for each shared stratum, which has ``for_baseline`` in its rows."""
        in_stratum = strata[:, None] == shared_strata
        return np.hstack([for_slopes, sets.unsorted(for_baseline * in_stratum)])

    def column(j: int) -> Array:
        """Return column j of each row's information, for a slope or for a baseline's level."""
        if j >= len(theta):
            in_stratum = strata[:, None] == shared_strata[j - len(theta)]
            for_slopes = sets.unsorted(deviation_integral * in_stratum)
            return with_baselines(for_slopes, expected_events * in_stratum)
        square_integral = risk * sets.sum_while_at_risk(
            hazards * means * means[:, [j]]
        )  # ∫ x̄ x̄ⱼ dΛ
        for_slopes = deviation_integral * X[:, [j]] - X * mean_integral[:, [j]] + square_integral
        return with_baselines(sets.unsorted(for_slopes), deviation_integral[:, [j]])

    def all_scores() -> Array:
        return with_baselines(scores(), expected_events - events)

    return RowInformation(len(theta) + len(shared_strata), all_scores, column)

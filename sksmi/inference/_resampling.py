"""Divide or resample a sample: by rows, or by whole clusters, the same in every copy."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Clusters, Replicates
from sksmi._data.variable import Variable
from sksmi._typing import Array


def check_divisible(analysis: Analysis) -> None:
    if isinstance(analysis.design, Replicates):
        raise ValueError(
            "Replicate weights hide the clusters, so whole clusters cannot be resampled. Use a "
            "SurveyDesign with cluster and strata."
        )
    if analysis.design and analysis.design.of_copies:
        raise ValueError(
            "The clusters differ between the copies, so whole clusters cannot be resampled. Do "
            "this on the rows before they are matched, without the design."
        )


def divide(analysis: Analysis, fraction: float, rng: np.random.Generator) -> list[Analysis]:
    """Return that fraction, and the rest: of a design's clusters, or of the units of counts."""
    if isinstance(design := analysis.design, Clusters):
        chosen = _chosen(design.strata, fraction, rng)
        return [_with_clusters(analysis, design, own) for own in (chosen, ~chosen)]
    weight = analysis.sample_weight
    if weight is not None and analysis.weights_are_counts and not len(weight.rows):
        drawn = rng.binomial(weight.values.astype(np.int64), fraction).astype(float)
        return [_with_counts(analysis, own) for own in (drawn, weight.values - drawn)]
    chosen = _chosen(np.zeros(len(analysis.X), int), fraction, rng)
    return [analysis.take(np.flatnonzero(own)) for own in (chosen, ~chosen)]


def resample(analysis: Analysis, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw with replacement. Return the rows, and a factor for the weight of each."""
    n, weight = len(analysis.X), analysis.sample_weight
    if isinstance(design := analysis.design, Clusters):
        times, factors = _draw_clusters(design, rng)
        rows = np.repeat(np.arange(n), times[design.of_row])
        return rows, factors[design.of_row[rows]]
    if weight is not None and analysis.weights_are_counts:
        rows = np.flatnonzero(counts := weight.values)
        drawn = rng.multinomial(int(counts.sum()), counts[rows] / counts.sum())
        return rows[drawn > 0], (drawn / counts[rows])[drawn > 0]
    return rng.integers(n, size=n), np.ones(n)


def resampling_df(analysis: Analysis) -> float:
    """Return the degrees of freedom of the variance that `resample` gives."""
    if isinstance(design := analysis.design, Clusters):
        strata = design.strata[np.unique(design.of_row)]
        return len(strata) - len(np.unique(strata))
    counts = analysis.sample_weight if analysis.weights_are_counts else None
    return (len(analysis.X) if counts is None else counts.values.sum()) - 1


def _draw_clusters(clusters: Clusters, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return how often each cluster is drawn, and a factor for its weights.

    Drawing n - 1 of a stratum's n clusters, with weights that make up for the one left out, gives
    a total the design's own variance however small n is (Rao and Wu, 1988).
    """
    strata, order = clusters.strata, np.argsort(clusters.strata, kind="stable")
    sizes = np.bincount(strata)
    draws = np.maximum(sizes - 1, 1)
    drawn = np.repeat(np.cumsum(sizes) - sizes, draws) + rng.integers(np.repeat(sizes, draws))
    times = np.bincount(order[drawn], minlength=len(strata))
    if clusters.lonely in ("adjust", "average"):
        # Counting a lonely cluster twice or not at all adds its own square to the variance.
        is_alone = sizes[strata] == 1
        times[is_alone] = 2 * rng.integers(2, size=is_alone.sum())
    # A common factor changes no score, and without one a scorer need not take weights.
    factors = sizes / draws
    return times, (factors / factors[0])[strata]


def _with_counts(analysis: Analysis, counts: Array) -> Analysis:
    weight = Variable.shared(counts, analysis.m)
    return analysis.with_vectors(sample_weight=weight).take(np.flatnonzero(counts))


def _with_clusters(analysis: Analysis, clusters: Clusters, chosen: Array) -> Analysis:
    """Keep some clusters. Strata that are left with one are merged, to give a variance."""
    strata = clusters.strata.copy()
    sizes = np.bincount(strata[chosen], minlength=strata.max() + 1)
    lonely = np.flatnonzero(sizes == 1)
    if len(lonely):
        strata[np.isin(strata, lonely)] = lonely[0] if len(lonely) > 1 else np.argmax(sizes)
    # Only the chosen clusters are in the new design, so they and their strata are numbered afresh.
    numbers, strata = np.cumsum(chosen) - 1, np.unique(strata[chosen], return_inverse=True)[1]
    design = replace(clusters, of_row=numbers[clusters.of_row], strata=strata)
    return replace(analysis, design=design).take(np.flatnonzero(chosen[clusters.of_row]))


def _chosen(strata: Array, fraction: float, rng: np.random.Generator) -> Array:
    """Mark that fraction of each stratum's members, rounding up or down at random."""
    sizes, order = np.bincount(strata), np.lexsort((rng.random(len(strata)), strata))
    wanted = np.floor(fraction * sizes + rng.random(len(sizes)))
    place = np.empty(len(strata), dtype=int)
    place[order] = np.arange(len(strata)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place < wanted[strata]

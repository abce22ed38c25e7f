"""Divide a sample at random: by rows, or by whole clusters, the same in every copy."""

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

"""Draw a part of a sample: rows, or whole clusters, the same in every copy."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Clusters
from sksmi._data.variable import Variable
from sksmi._typing import Array


def draw_part(analysis: Analysis, fraction: float, rng: np.random.Generator) -> Analysis:
    """Draw without replacement: clusters under a design, and units from a table of counts."""
    if isinstance(analysis.design, Clusters):
        return _draw_clusters(analysis, analysis.design, fraction, rng)
    if analysis.design is not None:
        raise ValueError(
            "Replicate weights hide the clusters, so whole clusters cannot be resampled. Use a "
            "SurveyDesign with cluster and strata."
        )
    weight, counts = analysis.sample_weight, analysis.cov == "model"
    if counts and weight is not None and not len(weight.rows) and not np.any(weight.values % 1):
        drawn = rng.binomial(weight.values.astype(np.int64), fraction).astype(float)
        vectors = analysis.vectors | {"sample_weight": Variable.shared(drawn, analysis.m)}
        return replace(analysis, vectors=vectors).take(np.flatnonzero(drawn))
    return analysis.take(np.flatnonzero(_chosen(np.zeros(len(analysis.X), int), fraction, rng)))


def _draw_clusters(
    analysis: Analysis, clusters: Clusters, fraction: float, rng: np.random.Generator
) -> Analysis:
    """Draw clusters within strata. Strata that are left with one are merged, to give a variance."""
    chosen, strata = _chosen(clusters.strata, fraction, rng), clusters.strata.copy()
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

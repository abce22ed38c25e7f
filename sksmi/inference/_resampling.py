"""Draw a part of a sample: rows, or whole clusters, the same in every copy."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis, Role
from sksmi._analysis.survey import Clusters
from sksmi._data.variable import Variable
from sksmi._typing import Array


def draw_rows(
    analysis: Analysis, fraction: float, rng: np.random.Generator, *, counts: bool
) -> Analysis:
    """Draw without replacement. If the weights are ``counts``, it is their units that are drawn."""
    weight = analysis.sample_weight
    if counts and weight is not None and not len(weight.rows) and not np.any(weight.values % 1):
        drawn = rng.binomial(weight.values.astype(np.int64), fraction).astype(float)
        vectors = analysis.vectors | {"sample_weight": Variable.shared(drawn, analysis.m)}
        return replace(analysis, vectors=vectors).take(np.flatnonzero(drawn))
    return analysis.take(np.flatnonzero(_chosen(np.zeros(len(analysis.X), int), fraction, rng)))


def draw_clusters(
    analysis: Analysis, clusters: Clusters, fraction: float, rng: np.random.Generator
) -> Analysis:
    """Draw clusters within strata. Strata that are left with one are merged, to give a variance."""
    chosen, strata = _chosen(clusters.strata, fraction, rng), clusters.strata.copy()
    sizes = np.bincount(strata[chosen], minlength=strata.max() + 1)
    lonely = np.flatnonzero(sizes == 1)
    if len(lonely):
        strata[np.isin(strata, lonely)] = lonely[0] if len(lonely) > 1 else np.argmax(sizes)
    codes = {Role.CLUSTER: clusters.of_row, Role.DESIGN_STRATA: strata[clusters.of_row]}
    columns = {(use,): Variable.shared(values, analysis.m) for use, values in codes.items()}
    X = analysis.X.replace(carried={**analysis.X.carried, **columns})
    aside = {**analysis.aside, **{use: [(use,)] for use in codes}}
    return replace(analysis, X=X, aside=aside).take(np.flatnonzero(chosen[clusters.of_row]))  # type: ignore[arg-type]


def _chosen(strata: Array, fraction: float, rng: np.random.Generator) -> Array:
    """Mark that fraction of each stratum's members, rounding up or down at random."""
    sizes, order = np.bincount(strata), np.lexsort((rng.random(len(strata)), strata))
    wanted = np.floor(fraction * sizes + rng.random(len(sizes)))
    place = np.empty(len(strata), dtype=int)
    place[order] = np.arange(len(strata)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return place < wanted[strata]

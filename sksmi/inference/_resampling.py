"""Divide or resample the rows, or whole clusters, in the same way in every imputation."""

from dataclasses import replace

import numpy as np

from sksmi._analysis.analysis import Analysis
from sksmi._analysis.design import Clusters, Replicates
from sksmi._data.variable import Variable
from sksmi._typing import Array


def check_divisible(analysis: Analysis) -> None:
    """Refuse a design whose clusters cannot be kept whole."""
    if isinstance(analysis.design, Replicates):
        raise ValueError(
            "Replicate weights hide the clusters, so whole clusters cannot be resampled. Use a "
            "SurveyDesign with cluster and strata."
        )
    if analysis.design and analysis.design.by_imputation:
        raise ValueError(
            "The clusters differ between the imputations, so whole clusters cannot be resampled. "
            "Do this on the rows before they are matched, without the design."
        )


def divide(analysis: Analysis, fraction: float, rng: np.random.Generator) -> list[Analysis]:
    """Return a random fraction of the sample, and the rest.

    What is divided is a design's clusters, or the units that the weights count, or the rows.
    """
    design = analysis.design
    if isinstance(design, Clusters):
        chosen = _choose_within_strata(design.strata, fraction, rng)
        return [_keep_clusters(analysis, design, mask) for mask in (chosen, ~chosen)]
    counts = analysis.weight_or_ones
    if analysis.weights_are_counts and not len(counts.rows):
        drawn = rng.binomial(counts.values.astype(np.int64), fraction).astype(float)
        return [_with_counts(analysis, part) for part in (drawn, counts.values - drawn)]
    chosen = _choose_within_strata(np.zeros(len(analysis.X), int), fraction, rng)
    return [analysis.take(np.flatnonzero(mask)) for mask in (chosen, ~chosen)]


def resample(analysis: Analysis, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw a bootstrap sample. Return its rows, and a factor for the weight of each."""
    n_rows = len(analysis.X)
    design = analysis.design
    if isinstance(design, Clusters):
        times_drawn, factors = _draw_clusters(design, rng)
        rows = np.repeat(np.arange(n_rows), times_drawn[design.of_row])
        return rows, factors[design.of_row[rows]]
    if analysis.weights_are_counts:
        counts = analysis.weight_or_ones.values
        rows = np.flatnonzero(counts)
        drawn = rng.multinomial(int(counts.sum()), counts[rows] / counts.sum())
        return rows[drawn > 0], (drawn / counts[rows])[drawn > 0]
    return rng.integers(n_rows, size=n_rows), np.ones(n_rows)


def resampling_df(analysis: Analysis) -> float:
    """Return the degrees of freedom of the variance that `resample` gives."""
    design = analysis.design
    if isinstance(design, Clusters):
        strata = design.strata[np.unique(design.of_row)]
        return len(strata) - len(np.unique(strata))
    weights = analysis.weight_or_ones.values
    n_units = weights.sum() if analysis.weights_are_counts else len(analysis.X)
    return n_units - 1


def _draw_clusters(clusters: Clusters, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return how often each cluster is drawn, and a factor for its weights.

    Drawing n - 1 of a stratum's n clusters, with weights that make up for the one left out, gives
    a total the design's own variance however small n is (Rao and Wu, 1988).
    """
    strata = clusters.strata
    by_stratum = np.argsort(strata, kind="stable")
    sizes = np.bincount(strata)
    starts = np.cumsum(sizes) - sizes
    n_draws = np.maximum(sizes - 1, 1)
    drawn = np.repeat(starts, n_draws) + rng.integers(np.repeat(sizes, n_draws))
    times_drawn = np.bincount(by_stratum[drawn], minlength=len(strata))
    if clusters.lonely in ("adjust", "average"):
        # Counting a lonely cluster twice or not at all adds its own square to the variance.
        is_lonely = sizes[strata] == 1
        times_drawn[is_lonely] = 2 * rng.integers(2, size=is_lonely.sum())
    # A common factor changes no score. Without it, a scorer often need not take weights.
    factors = sizes / n_draws
    return times_drawn, (factors / factors[0])[strata]


def _with_counts(analysis: Analysis, counts: Array) -> Analysis:
    weights = Variable.shared(counts, analysis.m)
    return analysis.with_vectors(sample_weight=weights).take(np.flatnonzero(counts))


def _keep_clusters(analysis: Analysis, clusters: Clusters, is_kept: Array) -> Analysis:
    """Keep some clusters. Strata that are left with one are merged, so as to have a variance.

    They are merged with each other, or if there is only one, with the largest stratum.
    """
    strata = clusters.strata.copy()
    sizes = np.bincount(strata[is_kept], minlength=strata.max() + 1)
    lonely = np.flatnonzero(sizes == 1)
    strata[np.isin(strata, lonely)] = lonely[0] if len(lonely) > 1 else np.argmax(sizes)
    # The kept clusters and their strata are numbered afresh.
    new_number = np.cumsum(is_kept) - 1
    new_strata = np.unique(strata[is_kept], return_inverse=True)[1]
    design = replace(clusters, of_row=new_number[clusters.of_row], strata=new_strata)
    return replace(analysis, design=design).take(np.flatnonzero(is_kept[clusters.of_row]))


def _choose_within_strata(strata: Array, fraction: float, rng: np.random.Generator) -> Array:
    """Mark a random fraction of each stratum's members, rounding up or down at random."""
    sizes = np.bincount(strata)
    shuffled = np.lexsort((rng.random(len(strata)), strata))
    n_chosen = np.floor(fraction * sizes + rng.random(len(sizes)))
    rank_in_stratum = np.empty(len(strata), dtype=int)
    rank_in_stratum[shuffled] = np.arange(len(strata)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return rank_in_stratum < n_chosen[strata]

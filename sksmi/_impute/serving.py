"""Impute new rows, each from its own cells alone.

The models have no y, and come from the completed training features. Each is drawn when a row
first needs it, from a seed of its own, and is then kept. A row's random numbers are a hash of its
cells. So neither the other rows of a batch nor earlier calls can change its result.
"""

from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from sksmi._data.copies import Copies
from sksmi._impute.categorical import CategoricalDraws
from sksmi._impute.hashing import hash_rows, scramble, uniforms_of
from sksmi._impute.scheme import Draws, Part, Scheme, by_missingness
from sksmi._impute.serving_clusters import ClusterDraws, KnownClusters, Members
from sksmi._impute.state import Incomplete, State
from sksmi._parallel import one_blas_thread
from sksmi._typing import Array

_FEW_ROWS = 16


class Server:
    def __init__(
        self,
        scheme: Scheme,
        training: Array,
        imputed: dict[int, Array],
        seeds: list[int],
        rounds: int,
        max_predictors: int | None,
        clusters: KnownClusters | None,
    ) -> None:
        self.clusters = clusters
        self.training, self.imputed, self._seeds = training, imputed, seeds
        self._bare, self._rounds, self._max_predictors = scheme, rounds, max_predictors
        self._models: dict[tuple[int, tuple[int, ...]], list[Draws | ClusterDraws]] = {}

    @cached_property
    def _scheme(self) -> Scheme:
        """Any column of a new row may be missing, so the scheme draws them all."""
        drawn = (j for j in range(len(self.training)) if j not in self._bare.sources)
        order = by_missingness(np.isnan(self.training), drawn)
        scheme = self._bare.drawing(order, self.training, [], self._max_predictors)
        if self.clusters is None:
            return scheme.in_blocks(self._completed(0), None)
        # One row cannot tell its cluster's means, so a cluster's column looks only at its like.
        own, predictors = self.clusters.columns, dict(scheme.predictors)
        predictors |= {j: [k for k in predictors[j] if k in own] for j in own & set(order)}
        scheme = replace(scheme, predictors=predictors).in_blocks(self._completed(0), None)
        return scheme.drawing_whole(own)

    def _completed(self, copy: int) -> Array:
        matrix = self.training.copy()
        for j, draws in self.imputed.items():
            matrix[j, np.isnan(matrix[j])] = draws[copy]
        return matrix

    def impute(self, table: Incomplete, members: Members | None) -> Copies:
        draws: dict[int, Array] = {}
        if table.gaps.any():
            scheme, gaps, keys = self._scheme, table.gaps, hash_rows(table.matrix)
            columns = [j for j in scheme.order if gaps[j].any()]
            steps = [(0, j, part) for j in columns for part in scheme.parts(j, gaps, starting=True)]
            parts = [(j, part) for j in columns for part in scheme.parts(j, gaps, starting=False)]
            rounds = range(1, self._rounds + 1)
            if gaps.sum(axis=0).max() == 1 and not scheme.sources:  # only the last draw counts
                steps, rounds = [], rounds[-1:]
            steps += [(number, j, part) for number in rounds for j, part in parts]
            predictors = scheme.code(table.matrix)
            with one_blas_thread():
                self._draw_models([(j, part) for _, j, part in steps])
                copies = [
                    self._fill(copy, State(table, scheme, predictors), steps, keys, members)
                    for copy in range(len(self._seeds))
                ]
            draws = {j: np.array([copy[j] for copy in copies]) for j in columns}
        return table.completed(draws, len(self._seeds))[0]

    def _fill(
        self,
        copy: int,
        state: State,
        steps: list[tuple[int, int, Part]],
        keys: Array,
        members: Members | None,
    ) -> dict[int, Array]:
        keys = scramble(keys ^ np.uint64(self._seeds[copy]))
        members = members and members.of_copy(self._seeds[copy], keys)
        counters = np.array([2 * (number * len(self.training) + j) for number, j, _ in steps])
        # For a few rows, one call for all the steps costs much less than a call for each.
        at_once = uniforms_of(keys, counters) if len(keys) <= _FEW_ROWS else None
        for i, (_, j, part) in enumerate(steps):
            if at_once is None:
                [uniforms] = uniforms_of(keys[part.rows], counters[i : i + 1])
            else:
                uniforms = at_once[i].take(part.rows, axis=1)
            model = self._models[j, part.columns][copy]
            if isinstance(model, ClusterDraws):
                assert members is not None
                model.draw(state, j, part, members, uniforms, counters[i])
            else:
                state.draw(j, part, model, state.predictors(part), uniforms)
        return state.draws

    def _draw_models(self, needed: list[tuple[int, Part]]) -> None:
        """Draw the models that are lacking. Each copy's search starts from the one before."""
        new = {(j, p.columns): p.slots for j, p in needed if (j, p.columns) not in self._models}
        if not new:
            return
        drawn: dict[tuple[int, tuple[int, ...]], list[Draws | ClusterDraws]] = {
            key: [] for key in new
        }
        for copy, seed in enumerate(self._seeds):
            completed = self._completed(copy)
            Z = self._scheme.code(completed)
            for (j, columns), models in drawn.items():
                seen, own = np.flatnonzero(~np.isnan(self.training[j])), Z[new[j, columns]]
                rng = np.random.default_rng([seed, j, len(columns), *columns])
                if self.clusters is not None:
                    models.append(
                        ClusterDraws(self.clusters, self._scheme, j, own, completed[j], seen, rng)
                    )
                    continue
                own, last = own.take(seen, axis=1), models[-1] if models else None
                assert not isinstance(last, ClusterDraws)
                models.append(self._scheme.fit(j, own, self.training[j, seen], rng, last))
        for model in chain.from_iterable(drawn.values()):
            if isinstance(model, CategoricalDraws):
                model.curvature = None  # it is large, and no search follows
        self._models |= drawn

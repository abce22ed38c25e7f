"""Impute new rows, each from its own cells alone.

The models have no y, and come from the completed training features. Each is drawn when a row
first needs it, from a seed of its own, and is then kept. A row's random numbers are a hash of its
cells. So neither the other rows of a batch nor earlier calls can change its result.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sksmi._data.copies import Copies
from sksmi._impute.hashing import KnownClusters, Members, hash_rows, scramble, uniforms_of
from sksmi._impute.options import Options
from sksmi._impute.plan.column import Cells, Part, Scheme
from sksmi._impute.plan.groups import Level
from sksmi._impute.plan.parts import first_part, round_parts
from sksmi._impute.plan.scheme import drawing, in_blocks
from sksmi._impute.plan.table import Incomplete
from sksmi._impute.proposals import LevelModel, fit_part
from sksmi._impute.state import State
from sksmi._impute.sweep import Chance, Intercepts, PartModel, draw
from sksmi._parallel import one_blas_thread
from sksmi._typing import Array

_NO_MEANS = np.empty(0, int)
"""One row cannot tell its cluster's means."""


class Server:
    def __init__(
        self,
        scheme: Scheme,
        training: Array,
        imputed: dict[int, Array],
        levels: Sequence[Level],
        seeds: list[int],
        options: Options,
    ) -> None:
        self.scheme, self.training, self.imputed, self._seeds = scheme, training, imputed, seeds
        self._known = [KnownClusters(own.columns, own.clustering.firsts) for own in levels]
        self._rounds, self._max_predictors = options.max_iter, options.max_predictors

    def __getstate__(self) -> dict[str, object]:
        """What predicting has worked out follows from the seeds, so it is not stored."""
        state = {k: v for k, v in vars(self).items() if k not in ("_planned", "_models")}
        return state | {"scheme": replace(self.scheme)}

    @cached_property
    def _models(self) -> dict[Hashable, list[PartModel]]:
        return {}

    @cached_property
    def _planned(self) -> Scheme:
        """Any column of a new row may be missing, so the scheme draws them all."""
        every = range(len(self.training))
        scheme = drawing(self.scheme, every, self.training, [], self._max_predictors)
        depth = [len(scheme.levels) if own.level is None else own.level for own in scheme.plans]
        # All the rows of a cluster must agree on its columns, so those look only at their like.
        like = {j: [k for k in scheme.plans[j].predictors if depth[k] <= depth[j]] for j in every}
        return in_blocks(scheme.setting("predictors", like), self._completed(0), None)

    def _completed(self, copy: int) -> Array:
        matrix = self.training.copy()
        for j, draws in self.imputed.items():
            matrix[j, np.isnan(matrix[j])] = draws[copy]
        return matrix

    def impute(self, table: Incomplete, X: Copies, *, smooth: bool) -> Copies:
        """Return copies of a table of new rows. X has the labels of their clusters."""
        draws: dict[int, Array] = {}
        if table.gaps.any():
            members = [known.members(X) for known in self._known]
            with one_blas_thread(), np.errstate(all="ignore"):
                draws = self._draw(table, members, smooth=smooth)
        return table.completed(draws, len(self._seeds))[0]

    def _draw(self, table: Incomplete, members: list[Members], *, smooth: bool) -> dict[int, Array]:
        scheme, gaps, m = self._planned, table.gaps.copy(), len(self._seeds)
        columns = [j for j in scheme.order if gaps[j].any()]
        told = {}
        """For a clusters' column: the holes in known clusters, and a training row of each."""
        for j in columns:
            if (level := scheme.plans[j].level) is not None:
                rows = np.flatnonzero(gaps[j] & (members[level].known >= 0))
                if smooth:  # a prediction must not use a cluster's draw, which has read its y
                    seen = scheme.levels[level].values(self.training[j])
                    rows = rows[~np.isnan(seen[members[level].known[rows]])]
                told[j] = rows, scheme.levels[level].firsts[members[level].known[rows]]
                gaps[j, rows] = False
        turns = self._turns([j for j in columns if gaps[j].any()], gaps)
        self._draw_models([part for _, part in turns])
        Z, keys = scheme.code(table.matrix), hash_rows(table.matrix)
        shares = _even_shares(self._rounds + 1, len(gaps), m) if smooth else None
        found = {j: np.empty((m, len(table.gap_rows[j]))) for j in columns}
        for copy, seed in enumerate(self._seeds):
            state = State(scheme, table.matrix, Z, table)
            training = self._completed(copy) if told else self.training
            for j, (rows, sources) in told.items():
                state.put({j: training[j, sources]}, rows)
            chance = _RowChance(
                scheme, keys, members, seed, None if shares is None else shares[copy], m
            )
            for chance.round, part in turns:
                draw(state, part, self._models[part.key][copy], chance)
            for j in columns:
                found[j][copy] = state.drawn(j)[table.gap_rows[j]]
        return found

    def _turns(self, columns: list[int], gaps: Array) -> list[tuple[int, Part]]:
        """Return the parts to draw, in order, each with the number of its round."""
        scheme, unknown = self._planned, np.empty(0, int)
        parts = [part for j in columns for part in round_parts(scheme, j, gaps, unknown)]
        turns = [(self._rounds, part) for part in parts]
        # A row with one hole needs only its last draw.
        several = gaps & (gaps.sum(axis=0) > (not scheme.derived))
        columns = [j for j in columns if several[j].any()]
        parts = [part for j in columns for part in round_parts(scheme, j, several, unknown)]
        start = [(0, first_part(scheme, j, several, unknown)) for j in columns]
        return start + [(i, part) for i in range(1, self._rounds) for part in parts] + turns

    def _draw_models(self, parts: list[Part]) -> None:
        """Draw the models that are lacking. Each copy's search starts from the one before."""
        scheme = self._planned
        new = {part.key: self._in_training(part) for part in parts if part.key not in self._models}
        drawn: dict[Hashable, list[PartModel]] = {key: [] for key in new}
        for copy, seed in enumerate(self._seeds if new else ()):
            completed = self._completed(copy)
            state = State(scheme, completed, scheme.code(completed))
            for key, part in new.items():
                rng = np.random.default_rng(
                    [seed, part.column, len(part.predictors), *part.predictors]
                )
                drawn[key].append(fit_part(state, part, rng, drawn[key][-1] if copy else None))
        for model in (own for models in drawn.values() for own in models):
            if isinstance(model, LevelModel):
                model.draws.preconditioner = None  # it is large, and no search follows
        self._models.update(drawn)

    def _in_training(self, part: Part) -> Part:
        levels, level = self.scheme.levels, self.scheme.plans[part.column].level
        learn = np.flatnonzero(~np.isnan(self.training[part.column]))
        if level is not None:
            learn = levels[level].firsts[np.unique(levels[level].codes[learn])]
        above = tuple((clustering, _NO_MEANS) for clustering in levels[:level])
        return replace(part, cells=Cells(learn, learn), learn=learn, intercepts=above)


def _even_shares(rounds: int, columns: int, m: int) -> Array:
    """Return a Latin hypercube, (copies, rounds, columns), whose two halves mirror each other."""
    rng, shape = np.random.default_rng(0), (m // 2, rounds, columns)
    lower = (np.argsort(rng.random(shape), axis=0) + 0.5) / m
    half = np.where(rng.random(shape) < 0.5, lower, 1 - lower)
    return np.concatenate([half, np.full((m % 2, rounds, columns), 0.5), 1 - half])


class _RowChance(Chance):
    """One copy's random numbers for new rows; or ``shares`` that all rows have in common."""

    round = 0

    def __init__(
        self,
        scheme: Scheme,
        keys: Array,
        members: list[Members],
        seed: int,
        shares: Array | None,
        m: int,
    ) -> None:
        self._scheme, self._shares = scheme, shares
        self.slice_width = 0.0 if shares is None else 1 / m
        self._keys = scramble(keys ^ np.uint64(seed))
        self._members = [own.of_copy(seed, self._keys) for own in members]

    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        j, plans = part.column, self._scheme.plans
        if self._shares is not None:
            return np.broadcast_to(self._shares[self.round, j], (2, 1, len(heads)))
        keys = self._keys if (level := plans[j].level) is None else self._members[level].keys
        counter = np.array([2 * (self.round * len(plans) + j)])
        return uniforms_of(keys[heads], counter).swapaxes(0, 1)

    def intercepts(self, part: Part, level: int, drawn: Intercepts, heads: Array) -> Array:
        """An unseen cluster's are the same in every round, and for every one of its rows."""
        known, keys = self._members[level].known[heads], self._members[level].keys[heads]
        if self._shares is not None:
            shares = self._shares[-1 - (level + 1) % len(self._shares), part.column]
        else:
            counters = (
                2**40 + 2**12 * part.column + 2**6 * level + 2 * np.arange(len(drawn.spreads))
            )
            shares = uniforms_of(keys, counters)[:, 0]
        return np.where(known >= 0, drawn.effects[:, known], drawn.spreads[:, None] * ndtri(shares))

"""Impute new rows by proper draws, each row from its own cells alone.

The models have no y, and come from the imputed training features. Each is drawn when a row first
needs it, from a seed of its own, and is then kept. A row's random numbers are a hash of its cells.
So neither the other rows of a batch nor earlier calls can change its result.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from sksmi._data.imputed_data import ImputedData
from sksmi._impute.encode.groups import ClusterLevel
from sksmi._impute.encode.table import EncodedTable
from sksmi._impute.new_rows.hashing import KnownClusters, Members, hash_rows, scramble, uniforms_of
from sksmi._impute.options import Options
from sksmi._impute.plan import blocks
from sksmi._impute.plan.layout import with_predictors
from sksmi._impute.plan.parts import round_parts, starting_parts
from sksmi._impute.plan.plan import Part, Schedule, TableLayout, Units
from sksmi._impute.proposals import CategoryModel, fit_part
from sksmi._impute.state import State
from sksmi._impute.sweep import Intercepts, PartModel, RandomSource, draw
from sksmi._parallel import one_blas_thread
from sksmi._typing import Array


class Server:
    """Keeps the training features and their imputations, and draws from them for new rows.

    Parameters
    ----------
    training : ndarray of shape (columns, rows)
        With NaN for missing values.
    imputed : dict
        From a column to its imputed values, of shape (imputations, missing values).
    """

    def __init__(
        self,
        layout: TableLayout,
        training: Array,
        imputed: dict[int, Array],
        levels: Sequence[ClusterLevel],
        seeds: list[int],
        options: Options,
    ) -> None:
        self.training = training
        self.imputed = imputed
        self._bare_layout = layout
        self._seeds = seeds
        self._known = [KnownClusters(level.columns, level.clustering.firsts) for level in levels]
        self._n_rounds = options.max_iter
        self._max_predictors = options.max_predictors

    def __getstate__(self) -> dict[str, object]:
        """What serving has worked out follows from the seeds, so it is not stored."""
        derived = ("_layout", "_schedule", "_models")
        return {name: value for name, value in vars(self).items() if name not in derived}

    @cached_property
    def _models(self) -> dict[Hashable, list[PartModel]]:
        return {}

    @cached_property
    def _layout(self) -> TableLayout:
        """Any column of a new row may be missing, so all are drawn.

        The rows of a cluster must agree on its columns, so those are predicted only by their like.
        """
        every = range(len(self.training))
        layout = with_predictors(
            replace(self._bare_layout), every, self.training, [], self._max_predictors
        )
        depths = [len(layout.clusterings) if c.level is None else c.level for c in layout.columns]
        columns = [
            replace(column, predictors=tuple(k for k in column.predictors if depths[k] <= depth))
            for column, depth in zip(layout.columns, depths, strict=True)
        ]
        return replace(layout, columns=columns)

    @cached_property
    def _schedule(self) -> Schedule:
        layout = self._layout
        together = {
            j: sorted(set(layout.columns[j].predictors).difference(layout.derived))
            for j in layout.drawn
        }
        collinear = blocks.collinear_blocks(layout, self.completed(0), together)
        pairs = [pair for block in collinear for pair in blocks.pairs_in(block, missing_mask=None)]
        return blocks.schedule(layout, [j for block in collinear for j in block], pairs)

    def completed(self, imputation: int) -> Array:
        """Return one imputation of the training features."""
        matrix = self.training.copy()
        for j, draws in self.imputed.items():
            matrix[j, np.isnan(matrix[j])] = draws[imputation]
        return matrix

    @np.errstate(all="ignore")
    def draw(self, table: EncodedTable, X: ImputedData) -> dict[int, Array]:
        """Return the draws for each incomplete column of new rows. X has their clusters' labels."""
        if not table.missing_mask.any():
            return {}
        with one_blas_thread():
            return self._draw(table, [known.members(X) for known in self._known])

    def _draw(self, table: EncodedTable, members: list[Members]) -> dict[int, Array]:
        """Return each incomplete column's draws for new rows: shape (imputations, missing values).

        The random numbers come from a hash of each row's values, and not from its position.
        """
        layout = self._layout
        columns = [j for j in layout.drawn if len(table.missing_rows[j])]
        missing_mask = table.missing_mask.copy()
        # For each cluster-level column: its missing rows in clusters that fit saw, and the
        # training rows from which those take their values.
        copied = {}
        for j in columns:
            if (level := layout.columns[j].level) is not None:
                rows = np.flatnonzero(missing_mask[j] & (members[level].known >= 0))
                copied[j] = rows, layout.clusterings[level].firsts[members[level].known[rows]]
                missing_mask[j, rows] = False
        turns = self._turns(missing_mask)
        self._draw_models([part for _, part in turns])
        Z = layout.code(table.matrix, missing=0)
        keys = hash_rows(table.matrix)
        draws = {j: np.empty((len(self._seeds), len(table.missing_rows[j]))) for j in columns}
        for imputation, seed in enumerate(self._seeds):
            state = State(layout, table.matrix, Z, table)
            for j, (rows, training_rows) in copied.items():
                state.put({j: self.completed(imputation)[j, training_rows]}, rows)
            random = _HashedRandom(layout, keys, members, seed)
            for random.round, part in turns:
                draw(state, part, self._models[part.key][imputation], random)
            for j in columns:
                draws[j][imputation] = state.drawn(j)[table.missing_rows[j]]
        return draws

    def _turns(self, missing_mask: Array) -> list[tuple[int, Part]]:
        """Return the parts to draw, in order, each with the number of its round.

        A row that lacks one value, and has nothing derived from it, needs only the last round.
        """
        layout = self._layout
        needs_rounds = missing_mask & (missing_mask.sum(axis=0) > (not layout.derived))
        start = starting_parts(layout, self._schedule.order, needs_rounds)
        turns = [(0, part) for part in start if len(part.units.rows)]
        parts = self._round_parts(needs_rounds)
        turns += [(number, part) for number in range(1, self._n_rounds) for part in parts]
        return turns + [(self._n_rounds, part) for part in self._round_parts(missing_mask)]

    def _round_parts(self, missing_mask: Array) -> list[Part]:
        return [
            part
            for j in self._schedule.order
            if missing_mask[j].any()
            for part in round_parts(self._layout, j, self._schedule.waits_for[j], missing_mask)
        ]

    def _draw_models(self, parts: list[Part]) -> None:
        """Draw the models that are lacking. Each imputation's search starts from the one before."""
        layout = self._layout
        new = {part.key: self._in_training(part) for part in parts if part.key not in self._models}
        drawn: dict[Hashable, list[PartModel]] = {key: [] for key in new}
        for imputation, seed in enumerate(self._seeds if new else ()):
            completed = self.completed(imputation)
            state = State(layout, completed, layout.code(completed))
            for key, part in new.items():
                entropy = [seed, part.column, len(part.predictors), *part.predictors]
                last = drawn[key][-1] if imputation else None
                drawn[key].append(fit_part(state, part, np.random.default_rng(entropy), last))
        for model in (model for models in drawn.values() for model in models):
            if isinstance(model, CategoryModel):
                model.draws.preconditioner = None  # it is large, and no search follows
        self._models.update(drawn)

    def _in_training(self, part: Part) -> Part:
        """Return a part with the training rows from which its model is drawn."""
        clusterings = self._layout.clusterings
        level = self._layout.columns[part.column].level
        rows = np.flatnonzero(~np.isnan(self.training[part.column]))
        if level is not None:
            clustering = clusterings[level]
            rows = np.sort(clustering.firsts[np.unique(clustering.codes[rows])])
        no_means = np.empty(0, int)  # one row cannot show its cluster's means
        return replace(
            part,
            units=Units(rows, rows),
            training_rows=rows,
            missing_rows=np.delete(np.arange(self.training.shape[1]), rows),
            intercepts=tuple((clustering, no_means) for clustering in clusterings[:level]),
        )


class _HashedRandom(RandomSource):
    """One imputation's random numbers for new rows: hashes of each row, or of its cluster."""

    round = 0

    def __init__(self, layout: TableLayout, keys: Array, members: list[Members], seed: int) -> None:
        self._layout = layout
        self._keys = scramble(keys ^ np.uint64(seed))
        self._members = [of_level.in_imputation(seed, self._keys) for of_level in members]

    def uniforms(self, part: Part, heads: Array, count: int) -> Array:
        level = self._layout.columns[part.column].level
        keys = self._keys if level is None else self._members[level].keys
        counter = np.array([2 * (self.round * len(self._layout.columns) + part.column)])
        return uniforms_of(keys[heads], counter).swapaxes(0, 1)

    def intercepts(self, part: Part, level: int, drawn: Intercepts, heads: Array) -> Array:
        """An unseen cluster's are the same in every round, and for every one of its rows."""
        known = self._members[level].known[heads]
        counters = 2**40 + 2**12 * part.column + 2**6 * level + 2 * np.arange(len(drawn.spreads))
        uniforms = uniforms_of(self._members[level].keys[heads], counters)[:, 0]
        unseen = drawn.spreads[:, None] * ndtri(uniforms)
        return np.where(known >= 0, drawn.effects[:, known], unseen)

"""How closely groups of a design's columns are correlated, given other groups."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from sksmi._glm.rows import Rows, chunks
from sksmi._typing import Array

_NOTHING_NEW = 1e-9
"""A direction with less than this share of its group's sum of squares is rounding."""
_CHUNK_CELLS = 2**19
"""The rows are visited in chunks of about so many numbers."""


@dataclass
class _SameWidth:
    """The groups that have the same number of columns."""

    groups: list[Hashable]
    columns: Array
    """Shape (groups, width)."""
    covariances: Array
    """Shape (groups, width, width)."""


class Correlations:
    """The covariances of every group with itself, and with the columns of a ``model``.

    They are taken over all the imputations. Between groups of several columns the correlation is
    the first canonical one, which does not depend on how a category or a curve is coded.
    """

    def __init__(self, rows: Rows, columns: Mapping[Hashable, list[int]], model: list[int]) -> None:
        self._columns = columns
        self._model = model
        by_width: dict[int, list[Hashable]] = {}
        for group, positions in columns.items():
            by_width.setdefault(len(positions), []).append(group)
        by_width.pop(0, None)
        self._batches = [
            _SameWidth(
                groups,
                np.array([columns[group] for group in groups]),
                np.zeros((len(groups), width, width)),
            )
            for width, groups in by_width.items()
        ]

        means = rows.X @ rows.stacked_w
        self._with_model = np.zeros((len(rows.X), len(model)))
        for chunk in chunks(0, rows.edges[-1], max(_CHUNK_CELLS // len(rows.X), 128)):
            centred = rows.X[:, chunk] - means[:, None]
            centred *= np.sqrt(rows.stacked_w[chunk])
            self._with_model += centred @ centred[model].T
            for batch in self._batches:
                blocks = centred[batch.columns]
                batch.covariances += blocks @ blocks.swapaxes(1, 2)

    def above(self, group: Hashable, least: float) -> list[Hashable]:
        """Return the groups whose correlation with a group of the model is above ``least``.

        The correlations are partial, given the rest of the model. The closest group comes first.
        """
        columns = self._columns[group]
        if not columns:
            return []
        in_group = np.isin(self._model, columns)
        within_model = self._with_model[self._model]
        within_rest = within_model[np.ix_(~in_group, ~in_group)]
        within_group = within_model[np.ix_(in_group, in_group)]
        # Each column's coordinates on an orthonormal basis of the rest of the model...
        on_rest = self._with_model[:, ~in_group] @ _whitening(within_rest, within_rest)
        # ...and on such a basis of what the group adds to that.
        on_group = self._with_model[:, in_group] - on_rest @ on_rest[columns].T
        on_group = on_group @ _whitening(on_group[columns], within_group)

        correlations: dict[Hashable, float] = {}
        for batch in self._batches:
            explained = on_rest[batch.columns]
            residual = batch.covariances - explained @ explained.swapaxes(1, 2)
            pairs = _whitening(residual, batch.covariances).swapaxes(1, 2) @ on_group[batch.columns]
            largest = np.sqrt(np.linalg.eigvalsh(pairs.swapaxes(1, 2) @ pairs)[:, -1].clip(0))
            correlations |= {batch.groups[i]: largest[i] for i in np.flatnonzero(largest > least)}
        return sorted(correlations, key=lambda other: -round(correlations[other], 9))


def _whitening(grams: Array, whole: Array) -> Array:
    """Return W with WᵀGW = I, but for zero columns where G has next to nothing of the ``whole``."""
    sizes = np.diagonal(whole, axis1=-2, axis2=-1)
    scale = 1 / np.sqrt(np.where(sizes > _NOTHING_NEW**2, sizes, np.inf))
    values, vectors = np.linalg.eigh(grams * scale[..., None] * scale[..., None, :])
    roots = np.sqrt(np.where(values > _NOTHING_NEW, values, np.inf))
    return scale[..., None] * vectors / roots[..., None, :]

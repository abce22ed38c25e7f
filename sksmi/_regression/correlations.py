"""How closely groups of a design's columns are correlated, given other groups."""

from collections.abc import Hashable, Mapping

import numpy as np

from sksmi._glm.rows import Rows, chunks
from sksmi._typing import Array

_NOTHING_NEW = 1e-9
"""A direction with less than this share of its group's sum of squares is rounding."""
_BATCH_CELLS = 2**20


class Correlations:
    """The sums of products of every group with itself, and with the columns of a ``model``.

    They are taken over all the copies. Between groups of several columns the correlation is the
    first canonical one, which does not depend on how a category or a curve is coded.
    """

    def __init__(self, rows: Rows, columns: Mapping[Hashable, list[int]], model: list[int]) -> None:
        X, weight = rows.X, rows.stacked_w
        self._columns, self._model = columns, model
        sums = X @ np.vstack([weight, X[model] * weight]).T
        means = sums[:, 0]
        self._cross = sums[:, 1:] - np.outer(means, means[model])
        by_width: dict[int, list[Hashable]] = {}
        for group, own in columns.items():
            by_width.setdefault(len(own), []).append(group)
        by_width.pop(0, None)
        self._batches = []
        for width, groups in by_width.items():
            places, squares = np.array([columns[group] for group in groups]), []
            for part in chunks(0, len(groups), max(_BATCH_CELLS // (width * len(weight)), 1)):
                block = X[places[part]]
                squares.append((block * weight) @ block.swapaxes(1, 2))
            centre = means[places]
            grams = np.concatenate(squares) - centre[:, :, None] * centre[:, None]
            self._batches.append((groups, places, grams))

    def above(self, group: Hashable, least: float) -> list[Hashable]:
        """Return the groups so correlated with one of the model, given its rest; closest first."""
        if not (own := self._columns[group]):
            return []
        is_own, cross = np.isin(self._model, own), self._cross
        gram = cross[self._model]
        rest = gram[np.ix_(~is_own, ~is_own)]
        explained = cross[:, ~is_own] @ _whitening(rest, rest)
        left = cross[:, is_own] - explained @ explained[own].T
        left = left @ _whitening(left[own], gram[np.ix_(is_own, is_own)])
        found: dict[Hashable, float] = {}
        for groups, places, grams in self._batches:
            part = explained[places]
            whitening = _whitening(grams - part @ part.swapaxes(1, 2), grams)
            pairs = whitening.swapaxes(1, 2) @ left[places]
            sizes = np.sqrt(np.linalg.eigvalsh(pairs.swapaxes(1, 2) @ pairs)[:, -1].clip(0))
            found |= {groups[i]: sizes[i] for i in np.flatnonzero(sizes > least)}
        return sorted(found, key=lambda other: -round(found[other], 9))


def _whitening(grams: Array, whole: Array) -> Array:
    """Return W with WᵀGW = I, but for zero columns where G has next to nothing of the ``whole``."""
    sizes = np.diagonal(whole, axis1=-2, axis2=-1)
    scale = 1 / np.sqrt(np.where(sizes > _NOTHING_NEW**2, sizes, np.inf))
    values, vectors = np.linalg.eigh(grams * scale[..., None] * scale[..., None, :])
    roots = np.sqrt(np.where(values > _NOTHING_NEW, values, np.inf))
    return scale[..., None] * vectors / roots[..., None, :]

"""The data in row blocks, and sums over them."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._typing import Array, Stacks

CACHE_CELLS = 2**16
"""Numbers in one temporary array. Larger ones leave the cache, and smaller ones cost calls."""
_MOST_PAIRED = 48
"""Columns whose products in pairs are worth holding."""


@dataclass
class Rows:
    """Block 0 is shared by all imputations; block l belongs to imputation l."""

    X: Array
    """Shape (columns, rows)."""
    y: Array
    """As the likelihood prepared it."""
    weight: Array | None
    offset: Array | None
    edges: Array

    @property
    def m(self) -> int:
        return len(self.edges) - 2

    @cached_property
    def w(self) -> Array:
        return np.ones(self.edges[-1]) if self.weight is None else self.weight

    @cached_property
    def block_weights(self) -> Array:
        shared = self.edges[1]
        return np.append(self.w[:shared].sum(), self.w[shared:].reshape(self.m, -1).sum(axis=1))

    @cached_property
    def stacked_w(self) -> Array:
        """Each row's weight in the full stack, scaled to sum to one."""
        w = self.w.copy()
        w[: self.edges[1]] *= self.m
        w /= w.sum()
        return w

    @cached_property
    def blocks(self) -> dict[int, slice]:
        """The rows of each block that has any weight."""
        edges = self.edges.tolist()
        spans = enumerate(map(slice, edges, edges[1:]))
        # A replicate's negative weights may cancel its positive ones.
        return {b: span for b, span in spans if self.block_weights[b] or self.w[span].any()}

    @cached_property
    def first_imputation(self) -> "Rows":
        """The rows of one imputation, which are enough for a starting value or a basis."""
        part = slice(self.edges[2])
        weight, offset = (None if v is None else v[part] for v in (self.weight, self.offset))
        return Rows(self.X[:, part], self.y[:, part], weight, offset, self.edges[:3])

    def per_imputation(self, values: Array) -> Array:
        """Sum one value for each row over each imputation."""
        shared = self.edges[1]
        return values[:shared].sum() + values[shared:].reshape(self.m, -1).sum(axis=1)

    def predictor(self, slopes: Array, part: slice) -> Array:
        """Return the linear predictor of some rows, for each row of ``slopes``."""
        eta = slopes @ self.X[:, part]
        if self.offset is not None:
            eta += self.offset[part]
        return eta

    def with_columns(self, X: Array) -> "Rows":
        """Return the same rows with other columns, keeping what has been worked out."""
        rows = copy(self)
        rows.X = X
        vars(rows).pop("first_imputation", None)
        return rows


def chunks(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(i, min(i + size, stop)) for i in range(start, stop, size))


def multiplicities(stacks: Stacks) -> Array:
    """Return how many times each stack holds each block: shape (stacks, m + 1)."""
    return np.concatenate([stacks.sum(axis=1, keepdims=True), stacks], axis=1, dtype=float)


def stack_totals(stacks: Stacks, per_block: Array) -> Array:
    """Turn sums over each block into sums over each stack."""
    return combine(multiplicities(stacks), per_block)


def combine(counts: Array, parts: Array) -> Array:
    """Return ``counts @ parts``, along the first axis of ``parts``."""
    return (counts @ parts.reshape(len(parts), -1)).reshape(len(counts), *parts.shape[1:])


def block_grams(X: Array, weight: Array | None, edges: Array, extra: Array | None = None) -> Array:
    """Return each block's weighted cross products of the columns, ``extra`` being the last."""
    if weight is not None and weight.min(initial=0) < 0:  # which has no square root
        above, below = (block_grams(X, np.maximum(w, 0), edges, extra) for w in (weight, -weight))
        return above - below
    q, shared = len(X), edges[1]
    if X.size < CACHE_CELLS:  # a loop over the blocks would cost more than the products
        X = X if extra is None else np.concatenate([X, extra[None]])
        X = X if weight is None else X * np.sqrt(weight)
        own = X[:, shared:].reshape(len(X), len(edges) - 2, edges[2] - shared).swapaxes(0, 1)
        return np.concatenate([[X[:, :shared] @ X[:, :shared].T], own @ own.swapaxes(1, 2)])
    grams = np.zeros((len(edges) - 1, *[q + (extra is not None)] * 2))
    for total, start, stop in zip(grams, edges.tolist(), edges[1:].tolist(), strict=False):
        for rows in chunks(start, stop, max(512, CACHE_CELLS // max(q, 1))):
            root = 1.0 if weight is None else np.sqrt(weight[rows])
            part = X[:, rows] if weight is None else X[:, rows] * root
            total[:q, :q] += part @ part.T
            if extra is not None:
                last = extra[rows] * root
                total[q, :q] += part @ last
                total[q, q] += last @ last
    grams[:, :q, q:] = grams[:, q:, :q].swapaxes(1, 2)
    return grams


def gram(X: Array, weight: Array) -> Array:
    """Return the weighted cross products of the columns, over all the rows."""
    return block_grams(X, weight, np.array([0, len(weight), len(weight)]))[0]


def pair_products(X: Array) -> tuple[Array, Array]:
    """Return the product of each pair of columns, and which of them each cell of X X' sums."""
    q, start = len(X), 0
    products, slots = np.empty((q * (q + 1) // 2, X.shape[1])), np.empty((q, q), int)
    for j in range(q):
        np.multiply(X[j], X[j:], out=products[start : start + q - j])
        slots[j, j:] = slots[j:, j] = range(start, start + q - j)
        start += q - j
    return products, slots


def weighted_grams(X: Array, weights: Array) -> Array:
    """Return Σ weights ⊗ x x' for each stack; weights have shape (stacks, C, C, rows)."""
    (S, C, _, n), q = weights.shape, len(X)
    flat = weights.reshape(-1, n)
    if 2 * len(flat) > q and q <= _MOST_PAIRED:
        products, slots = pair_products(X)  # so that one matrix product serves all stacks
        grams = (flat @ products.T)[:, slots]
    elif C == 1 and flat.min() >= 0:  # a product of a matrix with itself takes half the work
        grams = np.array([root @ root.T for root in (X * row for row in np.sqrt(flat))])
    else:
        grams = np.array([(X * row) @ X.T for row in flat])
    return grams.reshape(S, C, C, q, q).transpose(0, 1, 3, 2, 4).reshape(S, C * q, C * q)

"""The data in row blocks, and sums over them.

Block 0 has the rows that are the same in all m imputations. Block l, from 1 to m, has imputation
l's version of the other rows. A *stack* is a data set made of some imputations, given as m counts.
Any sum over a stack's rows is a weighted sum of the blocks' sums, so no stack is ever built.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sksmi._typing import Array, Stacks

CACHE_CELLS = 2**16
"""Numbers in one temporary array. Larger ones leave the cache, and smaller ones cost calls."""
_MAX_PAIRED_COLUMNS = 48
"""With more columns, the products of all pairs are too large to be worth holding."""


@dataclass
class Rows:
    """The design, outcome, weights and offset of a regression, laid out in m + 1 blocks."""

    X: Array
    """Shape (columns, rows)."""
    y: Array
    """Shape (any, rows): the output of `Likelihood.prepare`."""
    weight: Array | None
    offset: Array | None
    edges: Array
    """Block b is rows ``edges[b]:edges[b + 1]``. All blocks but the first have the same size."""

    @property
    def m(self) -> int:
        return len(self.edges) - 2

    @cached_property
    def w(self) -> Array:
        """Each row's weight, which is 1 if none was given."""
        return np.ones(self.edges[-1]) if self.weight is None else self.weight

    @property
    def offset_or_zeros(self) -> Array:
        return np.zeros(self.edges[-1]) if self.offset is None else self.offset

    @cached_property
    def block_weights(self) -> Array:
        """The total weight of each block."""
        n_shared = self.edges[1]
        return np.append(self.w[:n_shared].sum(), self.w[n_shared:].reshape(self.m, -1).sum(axis=1))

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
        """Given one value for each row, return the total of each imputation."""
        n_shared = self.edges[1]
        return values[:n_shared].sum() + values[n_shared:].reshape(self.m, -1).sum(axis=1)

    def predictor(self, slopes: Array, part: slice) -> Array:
        """Return the linear predictor of some rows, for each row of ``slopes``."""
        eta = slopes @ self.X[:, part]
        if self.offset is not None:
            eta += self.offset[part]
        return eta

    def with_columns(self, X: Array) -> "Rows":
        """Return the same rows with the design X, keeping the cached weights and blocks."""
        rows = copy(self)
        rows.X = X
        vars(rows).pop("first_imputation", None)
        return rows


def chunks(start: int, stop: int, size: int) -> Iterator[slice]:
    """Split the range from ``start`` to ``stop`` into slices of at most ``size``."""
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
    """Return each block's weighted cross products: shape (blocks, columns, columns).

    X has shape (columns, rows). ``extra`` is one more column, which comes last.
    """
    if weight is not None and weight.min(initial=0) < 0:  # which has no square root
        positive_part = block_grams(X, np.maximum(weight, 0), edges, extra)
        negative_part = block_grams(X, np.maximum(-weight, 0), edges, extra)
        return positive_part - negative_part
    if X.size < CACHE_CELLS:  # a loop over the blocks would cost more than the products
        X = X if extra is None else np.concatenate([X, extra[None]])
        X = X if weight is None else X * np.sqrt(weight)
        n_shared = edges[1]
        m = len(edges) - 2
        shared = X[:, :n_shared]
        imputed = X[:, n_shared:].reshape(len(X), m, edges[2] - n_shared).swapaxes(0, 1)
        return np.concatenate([[shared @ shared.T], imputed @ imputed.swapaxes(1, 2)])
    q = len(X)
    width = q + (extra is not None)
    grams = np.zeros((len(edges) - 1, width, width))
    for total, start, stop in zip(grams, edges.tolist(), edges[1:].tolist(), strict=False):
        for rows in chunks(start, stop, max(512, CACHE_CELLS // max(q, 1))):
            weighted = X[:, rows]
            root_weight: Array | float = 1.0
            if weight is not None:
                root_weight = np.sqrt(weight[rows])
                weighted = weighted * root_weight
            total[:q, :q] += weighted @ weighted.T
            if extra is not None:
                weighted_extra = extra[rows] * root_weight
                total[q, :q] += weighted @ weighted_extra
                total[q, q] += weighted_extra @ weighted_extra
    grams[:, :q, q:] = grams[:, q:, :q].swapaxes(1, 2)
    return grams


def gram(X: Array, weight: Array) -> Array:
    """Return the weighted cross products of the columns, over all the rows."""
    return block_grams(X, weight, np.array([0, len(weight), len(weight)]))[0]


def pair_products(X: Array) -> tuple[Array, Array]:
    """Multiply each pair of columns of X, which has shape (columns, rows).

    Return the products, of shape (pairs, rows), and the symmetric matrix whose element (i, j) is
    the position of the product of columns i and j.
    """
    q = len(X)
    start = 0
    products = np.empty((q * (q + 1) // 2, X.shape[1]))
    pair_index = np.empty((q, q), int)
    for j in range(q):
        np.multiply(X[j], X[j:], out=products[start : start + q - j])
        pair_index[j, j:] = pair_index[j:, j] = range(start, start + q - j)
        start += q - j
    return products, pair_index


def weighted_grams(X: Array, weights: Array) -> Array:
    """Return Σ weights ⊗ x x' over the rows, for each stack. With curvatures, it is the Hessian.

    X has shape (columns, rows), and ``weights`` has shape (stacks, predictors, predictors, rows).
    """
    n_stacks, n_predictors, _, n_rows = weights.shape
    q = len(X)
    weight_vectors = weights.reshape(-1, n_rows)
    if 2 * len(weight_vectors) > q and q <= _MAX_PAIRED_COLUMNS:
        products, pair_index = pair_products(X)  # so that one matrix product serves all stacks
        grams = (weight_vectors @ products.T)[:, pair_index]
    elif n_predictors == 1 and weight_vectors.min() >= 0:
        # A product of a matrix with its transpose takes half the work.
        scaled_designs = (X * root_weight for root_weight in np.sqrt(weight_vectors))
        grams = np.array([scaled @ scaled.T for scaled in scaled_designs])
    else:
        grams = np.array([(X * weight) @ X.T for weight in weight_vectors])
    grams = grams.reshape(n_stacks, n_predictors, n_predictors, q, q).transpose(0, 1, 3, 2, 4)
    return grams.reshape(n_stacks, n_predictors * q, n_predictors * q)

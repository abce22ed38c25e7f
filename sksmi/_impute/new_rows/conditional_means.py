"""Fill new rows for prediction, from the means and covariances of the columns alone.

With standardised columns z and their precision matrix K, the conditional mean of a row's missing
cells M given its observed cells O is -K[M, M]⁻¹ K[M, O] z[O]. That is smooth in the observed cells,
and needs no training rows.

``Z`` holds the coded predictors, of shape (predictors, rows). A *slot* is a position among them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from sksmi._data.levels import as_numbers
from sksmi._glm.rows import chunks
from sksmi._impute.columns.numeric import Standardisation
from sksmi._impute.columns.support import Support
from sksmi._impute.encode.codebook import Codebook
from sksmi._impute.encode.coding import Coding, LabelCoding, NumberCoding
from sksmi._impute.encode.one_hot import OneHotCoding
from sksmi._typing import Array

_LEAST_RIDGE = 1e-6
_MOST_CODES = 50
"""A column with at most this many whole values may hold codes, which a model needs as they are."""


class ConditionalMeans:
    """The compact model of a table, learnt from some of its imputations.

    Parameters
    ----------
    book : Codebook
    imputations : iterable of ndarray of shape (columns, rows)
        Completed matrices in the codings of ``book``.

    Attributes
    ----------
    book : Codebook
        The codings in which `fill` takes rows. Each stands for one column, and holds no more of its
        values than the ends of their range, or a few codes.
    """

    def __init__(self, book: Codebook, imputations: Iterable[Array]) -> None:
        codings = [
            _compact(member, is_category=member.name in book.declared_categories)
            for coding in book.codings
            for member in _members(coding)
        ]
        self.book = replace(book, codings=codings)
        self._modelled = [j for j in range(len(codings)) if j not in self.book.sources]
        widths = [max(codings[j].n_levels, 1) for j in self._modelled]
        self._column_of_slot = np.repeat(self._modelled, widths).astype(int)
        means = []
        products = np.zeros((sum(widths), sum(widths)))
        for matrix in imputations:
            Z = self._expand(np.array(list(_separate(book, matrix, codings))))
            means.append(Z.mean(axis=1))
            products += Z @ Z.T
        n_rows = Z.shape[1]
        self._means = np.mean(means, axis=0)
        covariance = products / (len(means) * n_rows) - np.outer(self._means, self._means)
        self._scales = np.sqrt(np.maximum(covariance.diagonal(), _LEAST_RIDGE))
        # The ridge is negligible in a tall table, and in a wide one it is about columns / rows.
        width = len(covariance) / n_rows
        ridge = _LEAST_RIDGE + width**2 / (1 + width)
        identity = np.eye(len(covariance))
        correlation = covariance / np.outer(self._scales, self._scales)
        self._precision = cho_solve(cho_factor(correlation + ridge * identity), identity)

    def _expand(self, matrix: Array) -> Array:
        """Return standardised numbers, and an indicator of each level: shape (slots, rows)."""
        blocks = [np.empty((0, matrix.shape[1]))]
        for j in self._modelled:
            coding = self.book.codings[j]
            levels = np.arange(coding.n_levels)[:, None]
            blocks.append(matrix[j] == levels if coding.n_levels else coding.predictors(matrix[j]))
        return np.concatenate(blocks)

    def fill(self, matrix: Array, shares: Array | None = None) -> dict[int, Array]:
        """Return the values for each column's missing cells: shape (data sets, missing values).

        Without ``shares`` there is one data set, of conditional means and likeliest levels. With
        them, of shape (columns, data sets), categories and codes take each of their values in
        about its share of the data sets, so that a mean of predictions weighs them rightly.
        """
        missing_mask = np.isnan(matrix)
        rows = np.flatnonzero(missing_mask[self._modelled].any(axis=0))
        missing_mask = missing_mask[:, rows]
        expected = self._expected(self._expand(matrix[:, rows]), missing_mask[self._column_of_slot])
        values = {}
        for j in np.intersect1d(self._modelled, np.flatnonzero(missing_mask.any(axis=1))).tolist():
            coding = self.book.codings[j]
            of_column = expected[self._column_of_slot == j][:, missing_mask[j]]
            column_shares = None if shares is None else shares[j, :, None]
            if isinstance(coding, NumberCoding):
                values[j] = _numbers(coding, of_column[0], column_shares)
            else:
                values[j] = _levels(of_column, column_shares)
        return values

    def _expected(self, Z: Array, is_missing: Array) -> Array:
        """Put conditional means in the missing cells. Rows that lack as many are solved at once."""
        Z = np.where(is_missing.T, 0, (Z.T - self._means) / self._scales)
        pulls = Z @ self._precision
        counts = is_missing.sum(axis=0)
        for count in np.unique(counts).tolist():
            alike = np.flatnonzero(counts == count)
            rows_per_chunk = max(2**22 // count**2, 1)  # their matrices take about 32 MB
            for chunk in chunks(0, len(alike), rows_per_chunk):
                rows = alike[chunk, None]
                slots = np.nonzero(is_missing.T[alike[chunk]])[1].reshape(-1, count)
                blocks = self._precision[slots[:, :, None], slots[:, None, :]]
                Z[rows, slots] = -np.linalg.solve(blocks, pulls[rows, slots, None])[..., 0]
        return (Z * self._scales + self._means).T


def even_shares(n_columns: int, m: int) -> Array:
    """Return for each column the midpoints of m equal slices of (0, 1), in a fixed random order."""
    orders = np.argsort(np.random.default_rng(0).random((n_columns, m)), axis=1)
    return (orders + 0.5) / m


def _numbers(coding: NumberCoding, standardised: Array, shares: Array | None) -> Array:
    values = coding.support.values
    means = np.clip(coding.scales[0].restore(standardised), values[0], values[-1])
    if shares is None:
        return means[None]
    if coding.method == "normal":
        return np.tile(means, (len(shares), 1))
    return values[(np.interp(means, values, np.arange(len(values))) + shares).astype(int)]


def _levels(probabilities: Array, shares: Array | None) -> Array:
    probabilities = probabilities.clip(min=0).round(9)  # so that equal levels tie in any batch
    if shares is None:
        return probabilities.argmax(axis=0)[None]
    totals = probabilities.cumsum(axis=0)
    return np.sum(totals[:, None] < shares * totals[-1], axis=0)


def _members(coding: Coding) -> tuple[Coding, ...]:
    return coding.members if isinstance(coding, OneHotCoding) else (coding,)


def _compact(coding: Coding, *, is_category: bool) -> Coding:
    """Return a coding that keeps few values. A two-valued number becomes a number like any other.

    The method of a number is then "pmm" if it keeps all its values as codes, and else "normal".
    """
    if isinstance(coding, NumberCoding):
        scale = coding.scales[0]
        values = scale.support.values
    elif is_category or np.isnan(values := as_numbers(coding.levels)).any():  # type: ignore[attr-defined]
        return coding
    else:
        scale = Standardisation(values[0], np.ptp(values) or 1.0, Support(values))
    are_codes = len(values) <= 2 or (len(values) <= _MOST_CODES and not np.any(values % 1))
    scale = replace(scale, support=Support(values if are_codes else values[[0, -1]]))
    method = "pmm" if are_codes else "normal"
    return NumberCoding(coding.name, coding.columns, method, coding.reason, (scale,))


def _separate(book: Codebook, matrix: Array, compact: list[Coding]) -> Iterator[Array]:
    """Yield the rows of a completed matrix in the ``compact`` codings."""
    targets = iter(compact)
    for coding, codes in zip(book.codings, matrix, strict=True):
        for level, member in enumerate(_members(coding)):
            values = codes if member is coding else 1.0 * (codes == level)
            target = next(targets)
            if isinstance(member, LabelCoding) and isinstance(target, NumberCoding):
                values = np.interp(values, [0, 1], target.support.values[[0, -1]])
            yield values

"""Build models on subsets of the columns of one design, sharing the cross products."""

from dataclasses import dataclass

from sksmi._core.rules import full_stack
from sksmi._glm.families import LINEAR
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.linear import LinearModel
from sksmi._glm.model import Model
from sksmi._glm.rank import cholesky_root, design_root
from sksmi._glm.rows import Rows, block_grams, stack_totals
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, MAX_COEFFICIENTS, check_limit
from sksmi._typing import Array

_MAX_SHARED_COLUMNS = 200
"""Up to this width, the cross products of the whole design are computed once for all models."""
_MANY_ROWS = 100_000
"""With more rows, the first imputation alone gives the basis, unless it looks collinear."""


@dataclass(frozen=True)
class _CrossProducts:
    """The cross products of some columns of the design."""

    columns: list[int]
    root: Array
    """R such that RᵀR is the full stack's mean cross products."""
    grams: Array | None
    """Each block's cross products, with the response last. Only a linear model has them."""


class ModelFactory:
    """Makes models on subsets of a design's columns. An intercept, if any, is column 0."""

    def __init__(self, likelihood: Likelihood, rows: Rows, *, intercept: bool) -> None:
        self.likelihood = likelihood
        self.rows = rows
        self._response = None
        self._response_mean = 0.0
        if likelihood == LINEAR:
            response = rows.y[0] - rows.offset_or_zeros
            self._response_mean = (
                float(response @ rows.w / rows.block_weights.sum()) if intercept else 0.0
            )
            self._response = response - self._response_mean
        likelihood.absorb(rows)
        self._latest: _CrossProducts | None = None

    def model(self, columns: list[int], *, consume: bool = False) -> Model:
        """Return the model on the given columns of the design.

        With ``consume`` the model overwrites the design to save memory, so no other can be made.
        """
        n_coefficients = self.likelihood.n_predictors * len(columns)
        check_limit("coefficients", n_coefficients, MAX_COEFFICIENTS, FEWER_COLUMNS)
        products = self._cross_products(columns)
        position_of = {column: j for j, column in enumerate(products.columns)}
        positions = [position_of[column] for column in columns]
        root = products.root[:, positions]
        if self._response is None:
            return Model(self.likelihood, self.rows, root, columns, consume=consume)

        assert products.grams is not None
        with_response = [*positions, -1]
        grams = products.grams.take(with_response, axis=1).take(with_response, axis=2)
        return LinearModel(
            self.rows, root, columns, grams, self._response, self._response_mean, consume=consume
        )

    def _cross_products(self, columns: list[int]) -> _CrossProducts:
        """Return cross products that cover ``columns``, reusing the latest if they do."""
        # read once: threads may share the factory
        latest = self._latest
        rows = self.rows
        if latest is not None and set(columns) <= set(latest.columns):
            return latest
        if len(rows.X) <= max(_MAX_SHARED_COLUMNS, len(columns)):
            columns = list(range(len(rows.X)))
        else:
            rows = rows.with_columns(rows.X[columns])
        n_elements = (rows.m + 1) * (self.likelihood.n_predictors * len(columns)) ** 2
        check_limit("cross products", n_elements, MAX_CELLS, "Use fewer columns or imputations.")
        self._latest = latest = _CrossProducts(columns, *self._root_and_grams(rows))
        return latest

    def _root_and_grams(self, rows: Rows) -> tuple[Array, Array | None]:
        """Compute the ``root`` and ``grams`` of `_CrossProducts` for all the columns."""
        if self._response is None and rows.edges[-1] > _MANY_ROWS:
            first = rows.first_imputation
            gram = block_grams(first.X, first.weight, first.edges).sum(axis=0)
            root = cholesky_root(gram / first.w.sum())
            if root is not None:
                return root, None
        grams = block_grams(rows.X, rows.weight, rows.edges, self._response)
        n_columns = len(rows.X)
        stack = full_stack(rows.m)
        gram = stack_totals(stack, grams)[0, :n_columns, :n_columns]
        root = design_root(rows, gram / stack_totals(stack, rows.block_weights)[0])
        return root, None if self._response is None else grams

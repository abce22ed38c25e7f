"""A design bound to a likelihood: the source of models on subsets of its columns."""

from dataclasses import dataclass

from sksmi._core.rules import full_stack
from sksmi._glm.families import LINEAR
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.linear import LinearModel
from sksmi._glm.model import Model
from sksmi._glm.rank import clear_root, design_root
from sksmi._glm.rows import Rows, block_grams, stack_totals
from sksmi._limits import FEWER_COLUMNS, MAX_CELLS, MAX_COEFFICIENTS, check_limit
from sksmi._typing import Array

_NARROW = 200
"""Up to so many columns, the products of all are taken once. Beyond, each model takes its own."""
_MANY_ROWS = 100_000
"""With more, one imputation gives the basis, provided that it shows no sign of collinearity."""


@dataclass(frozen=True)
class _Products:
    """Of some columns of the design."""

    columns: list[int]
    root: Array
    grams: Array | None
    """For each block, with the response as the last column. Only a linear model has them."""


class ModelFactory:
    """Takes the sums that all models share, once. An intercept is column 0."""

    def __init__(self, likelihood: Likelihood, rows: Rows, *, intercept: bool) -> None:
        self.likelihood, self.rows = likelihood, rows
        self._response, self._shift = None, 0.0
        if likelihood == LINEAR:
            response = rows.y[0] if rows.offset is None else rows.y[0] - rows.offset
            self._shift = float(response @ rows.w / rows.block_weights.sum()) if intercept else 0.0
            self._response = response - self._shift
        likelihood.absorb(rows)
        self._latest: _Products | None = None

    def model(self, columns: list[int], *, consume: bool = False) -> Model:
        """Return the model on ``columns``. With ``consume``, it is the last one to be made."""
        size = self.likelihood.n_predictors * len(columns)
        check_limit("coefficients", size, MAX_COEFFICIENTS, FEWER_COLUMNS)
        products = self._products(columns)
        position = {column: j for j, column in enumerate(products.columns)}
        own = [position[column] for column in columns]
        root = products.root[:, own]
        if products.grams is None or self._response is None:
            return Model(self.likelihood, self.rows, root, columns, consume=consume)
        grams = products.grams.take([*own, -1], axis=1).take([*own, -1], axis=2)
        return LinearModel(
            self.rows, root, columns, grams, self._response, self._shift, consume=consume
        )

    def _products(self, columns: list[int]) -> _Products:
        latest, rows = self._latest, self.rows  # read once: threads may share the factory
        if latest is not None and set(columns) <= set(latest.columns):
            return latest
        if len(rows.X) <= max(_NARROW, len(columns)):
            columns = list(range(len(rows.X)))
        else:
            rows = rows.with_columns(rows.X[columns])
        cells = (rows.m + 1) * (self.likelihood.n_predictors * len(columns)) ** 2
        check_limit("cross products", cells, MAX_CELLS, "Use fewer columns or imputations.")
        self._latest = latest = _Products(columns, *self._root_and_grams(rows))
        return latest

    def _root_and_grams(self, rows: Rows) -> tuple[Array, Array | None]:
        if self._response is None and rows.edges[-1] > _MANY_ROWS:
            first = rows.first_imputation
            gram = block_grams(first.X, first.weight, first.edges).sum(axis=0)
            if (root := clear_root(gram / first.w.sum())) is not None:
                return root, None
        grams = block_grams(rows.X, rows.weight, rows.edges, self._response)
        q, everything = len(rows.X), full_stack(rows.m)
        gram = stack_totals(everything, grams)[0, :q, :q]
        root = design_root(rows, gram / stack_totals(everything, rows.block_weights)[0])
        return root, None if self._response is None else grams

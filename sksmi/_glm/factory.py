"""A design bound to a likelihood: the source of models on subsets of its columns."""

from sksmi._core.rules import full_stack
from sksmi._glm.families import LINEAR
from sksmi._glm.likelihood import Likelihood
from sksmi._glm.linear import LinearModel
from sksmi._glm.model import Model
from sksmi._glm.rank import design_root
from sksmi._glm.rows import Rows, block_grams, stack_totals
from sksmi._limits import MAX_CELLS, check_limit


class ModelFactory:
    """Takes the sums that all models share, once. An intercept is column 0."""

    def __init__(self, likelihood: Likelihood, rows: Rows, *, intercept: bool) -> None:
        self.likelihood, self.rows = likelihood, rows
        self._response, self._shift = None, 0.0
        if likelihood == LINEAR:
            response = rows.y[0] if rows.offset is None else rows.y[0] - rows.offset
            self._shift = float(response @ rows.w / rows.block_weights.sum()) if intercept else 0.0
            self._response = response - self._shift
        cells = (rows.m + 1) * (likelihood.n_predictors * len(rows.X)) ** 2
        check_limit("cross products", cells, MAX_CELLS, "Use fewer columns or imputations.")
        self._grams = block_grams(rows.X, rows.weight, rows.edges, self._response)
        q, everything = len(rows.X), full_stack(rows.m)
        gram = stack_totals(everything, self._grams)[0, :q, :q]
        self._root = design_root(rows, gram / stack_totals(everything, rows.block_weights)[0])

    def model(self, columns: list[int], *, consume: bool = False) -> Model:
        """Return the model on ``columns``. With ``consume``, it is the last one to be made."""
        if self._response is None:
            return Model(self.likelihood, self.rows, self._root, columns, consume=consume)
        return LinearModel(
            self.rows,
            self._root,
            columns,
            self._grams,
            self._response,
            self._shift,
            consume=consume,
        )

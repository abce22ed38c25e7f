"""The test of success probabilities in groups."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from sksmi._analysis.analysis import Analysis, check_frequency_weights
from sksmi._core.bound import BoundDevice, SearchStart
from sksmi._core.rules import full_stack
from sksmi._data.imputed_data import ImputedData
from sksmi._data.kinds import as_categories
from sksmi._data.matching import read_numbers
from sksmi._data.variable import Variable
from sksmi._glm.rows import stack_totals
from sksmi._options import listing
from sksmi._parallel import Workers
from sksmi._sklearn import require_y
from sksmi._typing import Array, ColumnName, Stacks
from sksmi.devices._base import BlockDevice, absent_level_warning


class Proportions(BlockDevice):
    """Likelihood-ratio test that the success probabilities in groups equal ``value``.

    ``y`` is 0 or 1, boolean, or has two labels of which the later in sorted order is success.

    Parameters
    ----------
    by : column name
        The groups. k is their number.
    value : float or array-like
        One probability for each group, in sorted order (for a categorical dtype, the order of
        its categories), or one for all.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi.devices import Proportions
    >>> group, y = np.repeat([[0], [1]], 4, axis=0), [0, 0, 0, 1, 0, 1, 1, 1]
    >>> Proportions(by=0, value=[0.25, 0.75]).statistic(group, y)
    0.0
    """

    def __init__(self, by: ColumnName, value: ArrayLike) -> None:
        self.by = by
        self.value = value

    def describe(self) -> str:
        values = (
            dict(self.value.items())
            if hasattr(self.value, "items")
            else np.asarray(self.value).tolist()
        )
        return f"the success probabilities in the groups of {self.by!r} equal {values}"

    def _columns(self, X: ImputedData) -> list[ColumnName]:
        return X.resolve([self.by], "by")

    def _bind(self, analysis: Analysis, workers: Workers) -> BoundDevice:
        self._refuse_offset(analysis)
        return _BoundProportions(self, analysis)


def _successes(y: Variable) -> Variable:
    """Return y as 1 for a success and 0 for a failure."""
    y = y.categorical()
    assert y.levels is not None
    if set(y.levels) <= {0, 1}:
        return y.numeric("y")
    if len(y.levels) != 2:
        raise ValueError(
            f"y must be binary for Proportions, but has the values {listing(y.levels)}. "
            "Code it as 0 and 1."
        )
    return y


class _BoundProportions(BoundDevice):
    """Keeps each row block's failures and successes in each group."""

    def __init__(self, device: Proportions, analysis: Analysis) -> None:
        self.warnings = check_frequency_weights(analysis)
        [name] = device._columns(analysis.X)
        analysis.check_complete([name])
        groups = as_categories(analysis.X.variables[name], name)
        assert groups.levels is not None
        blocks = analysis.blocks([groups])
        self._by = name
        self._groups = groups.levels
        self.k = len(groups.levels)
        successes = _successes(require_y(analysis.y, "Proportions"))
        cells = 2 * blocks.expand(groups) + blocks.expand(successes).astype(int)
        self._counts = blocks.count(cells, 2 * self.k).reshape(-1, self.k, 2)
        self.hypothesis = device.describe()
        self.varies = blocks.varies
        if not (self._counts[0] + self._counts[1:]).any(axis=2).all():
            self.warn(absent_level_warning(repr(name)))
        self.set_value(device.value)
        if not self._shares.all():
            raise ValueError(f"value must lie strictly between 0 and 1; got {device.value!r}.")

    def set_value(self, value: ArrayLike) -> None:
        shares = read_numbers(value, self._groups.tolist(), "value")
        if shares.shape not in ((), (self.k,)):
            raise ValueError(
                f"value must hold one probability for each of the {self.k} groups "
                f"({listing(self._groups)}); got shape {shares.shape}."
            )
        if not np.all((shares >= 0) & (shares <= 1)):
            raise ValueError(f"value must lie between 0 and 1; got {value!r}.")
        self._shares = np.stack([1 - shares, shares], axis=-1)

    def compute(self, stacks: Stacks) -> Array:
        observed = stack_totals(stacks, self._counts)
        expected = observed.sum(axis=2, keepdims=True) * self._shares
        return 2 * rel_entr(observed, expected).sum(axis=(1, 2))

    @property
    def value_names(self) -> list[str]:
        return [f"success probability, {self._by} = {group}" for group in self._groups]

    def locate(self) -> SearchStart:
        m = len(self._counts) - 1
        counts = stack_totals(full_stack(m), self._counts)[0] / m
        n = counts.sum(axis=1)
        smoothed = (counts + 1) / (n + 2)[:, None]
        return SearchStart(counts[:, 1] / n, np.sqrt(smoothed.prod(axis=1) / (n + 2)), 0.0, 1.0)

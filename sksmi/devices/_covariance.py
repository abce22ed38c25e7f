"""The test of a covariance matrix."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sksmi._analysis.analysis import Analysis, check_frequency_weights
from sksmi._core.bound import BoundDevice, SearchStart
from sksmi._core.rules import full_stack
from sksmi._data.matching import read_numbers
from sksmi._glm.rows import block_grams, stack_totals
from sksmi._limits import MAX_TESTED, check_limit
from sksmi._parallel import Workers
from sksmi._typing import Array, Stacks, Table
from sksmi.devices._base import BlockDevice


class Covariance(BlockDevice):
    """Likelihood-ratio test that the covariance matrix of normal data equals ``value``.

    All p columns of X are used, and k is p(p + 1)/2. The test relies on normality.

    Parameters
    ----------
    value : array-like of shape (p, p)
        A symmetric positive definite matrix, in the order of the columns; a data frame is
        matched by its labels. A number stands for that multiple of the identity.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi import StackedMITest
    >>> from sksmi.devices import Covariance
    >>> imputations = np.random.default_rng(0).normal(size=(5, 200, 3))
    >>> StackedMITest(device=Covariance(np.eye(3))).fit(imputations).k_
    6
    """

    def __init__(self, value: ArrayLike) -> None:
        self.value = value

    def describe(self) -> str:
        return "the covariance matrix equals the given value"

    def _bind(self, analysis: Analysis, workers: Workers) -> BoundDevice:
        self._refuse_offset(analysis)
        return _BoundCovariance(self, analysis)


class _BoundCovariance(BoundDevice):
    def __init__(self, device: Covariance, analysis: Analysis) -> None:
        self.warnings = check_frequency_weights(analysis)
        self._names = analysis.X.names
        self._named = analysis.X.is_named
        analysis.check_complete(self._names, with_y=False)
        tested = len(self._names) * (len(self._names) + 1) // 2
        check_limit("tested variances and covariances", tested, MAX_TESTED, "Use fewer columns.")
        variables = [v.numeric(f"Column {name!r}") for name, v in analysis.X.variables.items()]
        blocks = analysis.blocks(variables)
        centred = np.array([blocks.expand(v) - v.values.mean() for v in variables])
        self._grams = block_grams(centred, blocks.weights(), blocks.edges, np.ones(len(blocks)))
        self.k = tested
        self.hypothesis = device.describe()
        self.varies = blocks.varies
        self.set_value(device.value)

    def set_value(self, value: Table) -> None:
        """Set the covariance under the null: a matrix, or a number that scales the identity."""
        p = len(self._names)
        if isinstance(value, pd.DataFrame) and set(value.index) == set(self._names):
            value = value.loc[self._names]
        matrix = read_numbers(value, self._names if self._named else None, "value")
        matrix = matrix.item() * np.eye(p) if matrix.ndim == 0 or matrix.size == p == 1 else matrix
        if matrix.shape != (p, p):
            raise ValueError(
                f"value must have shape ({p}, {p}), as X has {p} columns; got {matrix.shape}."
            )
        try:
            if not np.allclose(matrix, matrix.T, atol=0):
                raise np.linalg.LinAlgError
            self._whitening = np.linalg.inv(np.linalg.cholesky(matrix))
        except np.linalg.LinAlgError:
            raise ValueError("value must be a symmetric positive definite matrix.") from None

    def _covariances(self, stacks: Stacks) -> tuple[Array, Array]:
        """Return each stack's total weight n, and its covariance matrix with the divisor n."""
        grams = stack_totals(stacks, self._grams)
        n = grams[:, -1, -1]
        moments = grams / n[:, None, None]
        means = moments[:, -1:, :-1]
        return n, moments[:, :-1, :-1] - means.transpose(0, 2, 1) @ means

    def compute(self, stacks: Stacks) -> Array:
        """Return n Σ (λ − 1 − log λ), over the eigenvalues λ of value⁻¹ times the covariance."""
        n, covariances = self._covariances(stacks)
        ratios = np.linalg.eigvalsh(self._whitening @ covariances @ self._whitening.T)
        ratios[ratios <= 1e-14 * ratios[:, -1:]] = 0  # collinear columns
        with np.errstate(divide="ignore"):
            return n * np.sum(ratios - 1 - np.log(ratios), axis=1)

    def locate(self) -> SearchStart:
        m = len(self._grams) - 1
        n, variance = self._covariances(full_stack(m))
        return SearchStart(variance.ravel(), variance.ravel() * np.sqrt(2 * m / n), low=0.0)

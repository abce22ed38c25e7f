"""The base classes of devices."""

from typing import Any

from sklearn.base import BaseEstimator

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._analysis.design import Cov
from sksmi._analysis.reader import read_analysis
from sksmi._core.bound import BoundDevice
from sksmi._core.methods import Method
from sksmi._core.rules import full_stack
from sksmi._data.imputed_data import ImputedData
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Data, Estimator, Table, Vector
from sksmi._warnings import emit
from sksmi.devices._literal import LiteralStacking
from sksmi.exceptions import DegenerateFitWarning


class Device(BaseEstimator):
    """Base class of the complete-data tests.

    A subclass stores its constructor arguments unchanged, as scikit-learn estimators do,
    and implements `statistic`. It also has an attribute ``k`` or implements
    `degrees_of_freedom`. If it keeps its null value in a parameter named ``value``, it works
    with the p-value functions and intervals of `sksmi.inference`.

    The statistic must be on the χ² scale, and must scale with the stack: on s identical
    imputations it must be s times its value on one. So divide variances by n, not by n - p.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi import StackedMITest
    >>> from sksmi.devices import Device
    >>> class Mean(Device):
    ...     k = 1
    ...     def __init__(self, value=0.0):
    ...         self.value = value
    ...     def statistic(self, X, y=None, *, estimator=None):
    ...         return len(X) * (X.mean() - self.value) ** 2 / X.var()
    >>> imputations = np.random.default_rng(0).normal(1, 1, size=(5, 100, 1))
    >>> StackedMITest(device=Mean()).fit(imputations).pvalue_ < 0.05
    True
    """

    def statistic(
        self, X: Data, y: Vector = None, *, estimator: Estimator = None, **vectors: Vector
    ) -> Any:
        """Return the test statistic of one complete data set.

        Parameters
        ----------
        X : array or data frame
            Imputations one below the other, in the kind of table that the user gave.
        y : ndarray or None
            The outcome of those rows.
        estimator : estimator or None
            A fresh clone of the test's estimator.
        **vectors
            ``sample_weight`` and ``offset``, each only if the user gave it.

        Returns
        -------
        statistic : float, or an object with an attribute ``statistic``
            On the χ² scale.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement statistic().")

    def degrees_of_freedom(self, X: Data, y: Vector = None, *, estimator: Estimator = None) -> int:
        """Return the number of restrictions that are tested.

        Parameters
        ----------
        X : array or data frame
            One complete data set. A test passes its first imputation.
        y : ndarray or None
            The outcome of those rows.
        estimator : estimator or None
            The test's estimator.

        Returns
        -------
        k : int
            Unless a subclass computes it, the attribute ``k``.
        """
        if not hasattr(self, "k"):
            raise NotImplementedError(
                f"{type(self).__name__} needs an attribute k or a degrees_of_freedom() method."
            )
        return self.k

    def describe(self) -> str:
        """Return the null hypothesis in words.

        Returns
        -------
        hypothesis : str
            What a test's summary prints.
        """
        return f"the null hypothesis of {type(self).__name__}"

    def _check(self, estimator: Estimator, formula: str | None) -> None:
        """Refuse bad settings, before any data are read."""
        if formula is not None:
            raise ValueError(
                f"formula builds the model of a LikelihoodRatio, Wald or Score device, and "
                f"{type(self).__name__} has no use for it. Leave it out."
            )

    @property
    def _cov(self) -> Cov | None:
        """None if only the device's author knows what the weights and the rows mean."""
        return None

    def _read(
        self,
        X: Data,
        *vectors: Vector,
        estimator: Estimator,
        formula: str | None = None,
        imputer: Estimator = None,
    ) -> Analysis:
        """Check the settings, and describe the analysis. ``vectors`` are y, weights and offset."""
        self._check(estimator, formula)
        return read_analysis(
            X, *vectors, estimator=estimator, formula=formula, cov=self._cov, imputer=imputer
        )

    def _validate_before_imputing(self, analysis: Analysis, method: Method) -> None:
        """Refuse what would fail after imputing, given placeholders for the missing values."""

    def _columns(self, X: ImputedData) -> list[ColumnName]:
        """Return the columns that the device reads."""
        return list(X.variables)

    def _stack(self, analysis: Analysis, imputations: list[int]) -> tuple[Table, dict[str, Array]]:
        return stacked_rows(analysis, imputations)

    def _bind(self, analysis: Analysis, workers: Workers) -> BoundDevice:
        return LiteralStacking(self, analysis, workers)


class BlockDevice(Device):
    """A built-in device, which works from sums over row blocks."""

    def statistic(
        self, X: Data, y: Vector = None, *, estimator: Estimator = None, **vectors: Vector
    ) -> float:
        bound = self._bind_table(X, estimator, y=y, **vectors)
        value = float(bound.statistics(full_stack(1))[0])
        emit(bound.warnings)
        return value

    def degrees_of_freedom(self, X: Data, y: Vector = None, *, estimator: Estimator = None) -> int:
        return self._bind_table(X, estimator, y=y).k

    def _bind_table(
        self,
        X: Data,
        estimator: Estimator,
        y: Vector,
        sample_weight: Vector = None,
        offset: Vector = None,
    ) -> BoundDevice:
        return self._bind(self._read(X, y, sample_weight, offset, estimator=estimator), Workers())

    @property
    def _cov(self) -> Cov:
        return "model"

    def _validate_before_imputing(self, analysis: Analysis, method: Method) -> None:
        method.check_size(self._bind(analysis, Workers()))

    def _refuse_offset(self, analysis: Analysis) -> None:
        if analysis.offset is not None:
            raise ValueError(f"{type(self).__name__} has no use for an offset. Leave it out.")


def absent_level_warning(column: str) -> DegenerateFitWarning:
    return DegenerateFitWarning(
        f"A category of {column} is absent from some imputations, so the large-sample p-value "
        "may be inaccurate. Consider merging rare categories."
    )

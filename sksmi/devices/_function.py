"""A device made from the user's own test function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._core.bound import BoundDevice
from sksmi._core.methods import Method
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Data, Estimator, Table, Vector
from sksmi.devices._base import Device


class FunctionDevice(Device):
    """Any complete-data test, given as a function.

    The statistic must be on the χ² scale: square a z or t statistic. It must also scale with
    the stack: on s identical imputations it must be s times its value on one. So variances divide
    by n, and a Cox model needs Breslow's handling of ties.

    Parameters
    ----------
    func : callable
        Called as ``func(X)``, or ``func(X, y)`` if the test is fitted with a y. It gets
        ``sample_weight`` and ``offset`` as keywords if the test is fitted with them. It returns
        a number, or an object with an attribute ``statistic``.
    k : int
        The degrees of freedom of the complete-data test.
    cluster : column name, optional
        An id column. It is replaced by integers that differ between the imputations in a stack, so
        that repeats of a cluster count as separate clusters.

    Examples
    --------
    >>> import numpy as np
    >>> from sksmi import StackedMITest
    >>> from sksmi.devices import FunctionDevice
    >>> def zero_mean(X):
    ...     return len(X) * X.mean() ** 2 / X.var()
    >>> imputations = np.random.default_rng(0).normal(1, 1, size=(5, 100, 1))
    >>> StackedMITest(device=FunctionDevice(zero_mean, k=1)).fit(imputations).pvalue_ < 0.05
    True
    """

    def __init__(self, func: Callable[..., Any], k: int, cluster: ColumnName | None = None) -> None:
        self.func = func
        self.k = k
        self.cluster = cluster

    def statistic(
        self, X: Data, y: Vector = None, *, estimator: Estimator = None, **vectors: Vector
    ) -> Any:
        return self.func(X, **vectors) if y is None else self.func(X, y, **vectors)

    def describe(self) -> str:
        return f"the null hypothesis of {getattr(self.func, '__name__', 'the function')}"

    def _validate_before_imputing(self, analysis: Analysis, method: Method) -> None:
        self._check_call(analysis)

    def _check_call(self, analysis: Analysis) -> None:
        """Refuse a ``func`` that cannot take this analysis's arguments, or an unknown cluster."""
        if not callable(self.func):
            raise TypeError(f"func must be a function of the data; got {self.func!r}.")
        keywords = dict.fromkeys(analysis.vectors.keys() - {"y"})
        arguments = ["X", "y"] if analysis.y is not None else ["X"]
        try:
            inspect.signature(self.func).bind(*arguments, **keywords)
        except ValueError:  # a built-in without a signature
            pass
        except TypeError as error:
            call = ", ".join([*arguments, *(f"{name}=..." for name in keywords)])
            raise TypeError(
                f"func will be called as func({call}), which it does not accept ({error}). "
                "Give it those parameters, or change what is passed to fit."
            ) from error
        if self.cluster is not None:
            analysis.X.resolve([self.cluster], "cluster")

    def _bind(self, analysis: Analysis, workers: Workers) -> BoundDevice:
        self._check_call(analysis)
        return super()._bind(analysis, workers)

    def _stack(self, analysis: Analysis, imputations: list[int]) -> tuple[Table, dict[str, Array]]:
        if self.cluster is None:
            return stacked_rows(analysis, imputations)
        [name] = analysis.X.resolve([self.cluster], "cluster")
        ids = analysis.X.variables[name].categorical()
        assert ids.levels is not None
        labels = [
            ids.encoded(number) + len(ids.levels) * place
            for place, number in enumerate(imputations)
        ]
        return stacked_rows(analysis, imputations, {name: np.concatenate(labels)})

"""Literal stacking, for devices that can only be run on a data set."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from sklearn.base import clone

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._core.bound import BoundDevice, SearchStart
from sksmi._core.rules import describe_stack, full_stack
from sksmi._data.imputed_data import ImputedData
from sksmi._options import check_integer
from sksmi._parallel import Workers
from sksmi._typing import Array, ColumnName, Estimator, Stacks, Table, Vector
from sksmi.devices._scale import check_scale
from sksmi.exceptions import StackError


class StackableDevice(Protocol):
    """What literal stacking needs of a `Device`."""

    def statistic(
        self, X: Table, y: Vector = None, *, estimator: Estimator = None, **vectors: Array
    ) -> Any: ...

    def degrees_of_freedom(
        self, X: Table, y: Vector = None, *, estimator: Estimator = None
    ) -> int: ...

    def describe(self) -> str: ...

    def get_params(self) -> dict[str, Any]: ...

    def _columns(self, X: ImputedData) -> list[ColumnName]: ...

    def _stack(
        self, analysis: Analysis, imputations: list[int]
    ) -> tuple[Table, dict[str, Array]]: ...


def _evaluate(job: tuple[StackableDevice, Analysis], stack: Array) -> tuple[float, float]:
    """Return a stack's statistic, and the p-value that came with it or else NaN."""
    device, analysis = job
    X, vectors = device._stack(analysis, np.repeat(np.arange(len(stack)), stack).tolist())
    y = vectors.pop("y", None)
    estimator = clone(analysis.estimator, safe=False)
    try:
        result = device.statistic(X, y, estimator=estimator, **vectors)
        statistic = np.asarray(getattr(result, "statistic", result), dtype=float)
        if statistic.size != 1:
            raise ValueError(f"it must return one number, not shape {statistic.shape}")
        return statistic.item(), np.asarray(getattr(result, "pvalue", np.nan), dtype=float).item()
    except Exception as error:
        raise StackError(
            f"The device failed on {describe_stack(stack)}: {type(error).__name__}: {error}. "
            "No p-value can be given without every stack; make the device work on those data."
        ) from error


class LiteralStacking(BoundDevice):
    """Builds each stack and hands it to the device."""

    def __init__(self, device: StackableDevice, analysis: Analysis, workers: Workers) -> None:
        super().__init__()
        analysis.check_complete(device._columns(analysis.X))
        self._device = device
        self._analysis = analysis
        self._workers = workers
        X, vectors = stacked_rows(analysis, [0])
        self.k = device.degrees_of_freedom(
            X, vectors.get("y"), estimator=clone(analysis.estimator, safe=False)
        )
        check_integer("k", self.k, 1)
        self.hypothesis = device.describe()
        self._scale_is_checked = False
        self.varies = any(
            len(v.rows) for v in (*analysis.X.variables.values(), *analysis.vectors.values())
        )

    def compute(self, stacks: Stacks) -> Array:
        job = (self._device, self._analysis)
        results = np.array(self._workers.map(_evaluate, job, list(stacks), "Stacks"))
        if not self._scale_is_checked:
            self._scale_is_checked = True
            self.warnings += check_scale(
                self._evaluate_on, self._analysis, self.k, stacks, results, varies=self.varies
            )
        return results[:, 0]

    def _evaluate_on(self, analysis: Analysis, stack: Array) -> tuple[float, float]:
        return _evaluate((self._device, analysis), stack)

    def set_value(self, value: ArrayLike) -> None:
        self._device = clone(self._device).set_params(value=value)

    def locate(self) -> SearchStart:
        """Find the null value that minimises the full stack's statistic, and a scale around it."""
        start = np.asarray(self._device.get_params()["value"], dtype=float)
        if start.size != self.k:
            raise ValueError(
                f"The device's value must have k = {self.k} element(s) to search over; "
                f"it has {start.size}."
            )
        stack = full_stack(self._analysis.m)

        def statistic(point: Array) -> float:
            self.set_value(point.reshape(start.shape)[()])
            try:
                return self.statistics(stack)[0] / self._analysis.m
            except StackError:  # outside the parameter's support
                return np.inf

        estimate = start.ravel()
        for _ in range(5):  # restart with a simplex on the scale of the problem
            scale = _half_widths(statistic, estimate)
            simplex = estimate + np.vstack([np.zeros(self.k), np.diag(scale)])
            options = {"initial_simplex": simplex, "xatol": np.inf, "fatol": 1e-7}
            minimum = minimize(statistic, estimate, method="Nelder-Mead", options=options)
            estimate = minimum.x
            if minimum.fun < 1e-4:
                break
        scale = _half_widths(statistic, estimate)
        return SearchStart(estimate, scale, reach=1e9 * scale.max())


def _half_widths(statistic: Callable[[Array], float], point: Array) -> Array:
    """Return, for each axis, about how far one must go to change the statistic by 1."""
    level = statistic(point)
    widths = 1e-8 * np.where(point == 0, 1, np.abs(point))
    for axis, direction in enumerate(np.eye(len(point))):
        for _ in range(40):
            step = widths[axis] * direction
            if max(abs(statistic(point + sign * step) - level) for sign in (1, -1)) > 0.25:
                break
            widths[axis] *= 4
    return widths

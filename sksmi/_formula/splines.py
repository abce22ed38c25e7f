"""The splines of a formula: R's ``ns``, and formulaic's ``bs``, ``cr`` and ``cc``."""

from collections.abc import Callable, Hashable
from functools import partial, reduce
from inspect import signature
from typing import Any

import numpy as np
from formulaic import transforms
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, PPoly

from sksmi._formula.transforms import Operand, Stack, Transform, as_matrix
from sksmi._options import check_integer
from sksmi._typing import Array

_CUBIC = 3
_ROUNDING = 1e-12
"""A number under this share of its peers is taken for zero, as in a spline's straight tail."""


class Spline(Transform):
    """A basis of piecewise polynomials."""

    knots: Array
    """In increasing order, from the lower boundary knot to the upper."""


class NaturalSpline(Spline):
    """``ns(x, df)``: the natural cubic spline basis of R's ``splines::ns``.

    It has ``df`` columns and no intercept. The df - 1 inner knots are at evenly spaced quantiles
    of the rows, and the curve is straight beyond the boundary knots, by default the range of x.
    """

    def __init__(
        self,
        stack: Stack,
        x: Operand,
        df: int | None = None,
        knots: ArrayLike = (),
        *,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
    ) -> None:
        values = stack.finite(x)[0]
        low = values.min() if lower_bound is None else lower_bound
        high = values.max() if upper_bound is None else upper_bound
        inner = np.sort(np.ravel(knots))
        if df is not None:
            if inner.size:
                raise ValueError("give either df or knots")
            check_integer("df", df, 1)
            stack.check_width(df)
            inner = np.quantile(values[(values >= low) & (values <= high)], np.arange(1, df) / df)
        stack.check_width(len(inner) + 1)
        self.knots = np.array([low, *inner, high], dtype=float)
        if not (low < self.knots[1] and self.knots[-2] < high):
            raise ValueError(
                f"its knots would be {self.knots.tolist()}, but inner knots must lie strictly "
                "between the first and the last. If many rows have the lowest or the highest "
                "value, lower df, or place the inner knots with knots=[...]"
            )
        self.fields = list(range(1, len(inner) + 2))
        self._basis = _natural_basis(self.knots)

    def __call__(self, x: Operand) -> Array:
        values = np.asarray(x, dtype=float)
        inside = values.clip(self.knots[0], self.knots[-1])
        low_slope, high_slope = self._basis(self.knots[[0, -1]], nu=1)
        below = np.outer(np.minimum(values - inside, 0), low_slope)
        above = np.outer(np.maximum(values - inside, 0), high_slope)
        return self._basis(inside) + below + above


def _natural_basis(knots: Array) -> BSpline:
    """Return a basis of the cubic splines that start at zero and have no curvature at either end.

    Leaving out the first B-spline makes them start at zero. The last columns of Q, in the QR
    decomposition of the two constraints on curvature, then give the same basis as R's.
    """
    padded = np.pad(knots, _CUBIC, mode="edge")
    all_but_first = np.eye(len(padded) - _CUBIC - 1)[:, 1:]
    curvature = BSpline(padded, all_but_first, _CUBIC)(knots[[0, -1]], nu=2)
    q = np.linalg.qr(curvature.T, mode="complete")[0]
    return BSpline(padded, all_but_first @ q[:, 2:], _CUBIC)


class FormulaicSpline(Spline):
    """One of formulaic's bases, which chooses the knots.

    It is stored as a piecewise polynomial on [0, 1], which is much faster to evaluate.
    """

    def __init__(
        self, basis: Callable[..., Any], stack: Stack, x: Operand, *args: Any, **options: Any
    ) -> None:
        options |= dict(zip(list(signature(basis).parameters)[1:], args, strict=False))
        degree = options.get("degree", _CUBIC)
        df = options.get("df")
        stack.check_width(max(df or np.size(options.get("knots", ())), degree))
        # formulaic's default would refuse new rows that lie outside the knots.
        self._extrapolation = options.pop("extrapolation", "extend")
        self._is_cyclic = basis is transforms.cyclic_cubic_spline
        min_df = 3 if options.get("constraints") is None else 2
        if basis is transforms.natural_cubic_spline and df and df < min_df:
            raise ValueError(f"df must be {min_df} or more; with less, write the plain column")
        is_b_spline = basis is transforms.basis_spline
        if not is_b_spline and df and stack.imputation.any():
            options |= self._knots_of_average_imputation(basis, stack, x, options)

        state: dict[str, Any] = {}
        learnt = partial(basis, _state=state, **options)
        self.fields = list(learnt(stack.finite(x)[0], extrapolation=self._extrapolation))
        self.spans_intercept = 0 in self.fields if is_b_spline else state["constraints"] is None
        self.knots = np.unique(state["knots"])
        self._low = state["lower_bound"]
        self._range = (state["upper_bound"] - self._low) or 1
        self._pieces = self._interpolate(
            lambda points: as_matrix(dict(learnt(points, extrapolation="extend"))), degree
        )

    def _knots_of_average_imputation(
        self, basis: Callable[..., Any], stack: Stack, x: Operand, options: dict[str, Any]
    ) -> dict[str, Any]:
        """Return the options that fix the knots of ``cr`` or ``cc``.

        They take quantiles of the distinct values. In the whole stack, an imputed value would
        count m times and an observed value once.
        """
        distinct = _average_distinct_values(np.asarray(x, dtype=float).ravel(), stack.imputation)
        if self._extrapolation != "extend":  # then no row of fit may lie outside the knots
            values = stack.finite(x)[0]
            distinct[0] = values.min()
            distinct[-1] = values.max()
        state: dict[str, Any] = {}
        basis(distinct, _state=state, **options)
        low, *inner, high = state["knots"]
        return {"df": None, "knots": inner, "lower_bound": low, "upper_bound": high}

    def _to_unit_interval(self, x: Array) -> Array:
        return (x - self._low) / self._range

    def _interpolate(self, basis: Callable[[Array], Array], degree: int) -> PPoly:
        """Solve for each polynomial piece from the basis at degree + 1 Chebyshev points in it.

        One more piece lies beyond each boundary knot.
        """
        knots = self.knots
        spacing = np.diff(knots) if len(knots) > 1 else np.ones(1)
        breaks = np.concatenate([knots[:1] - spacing[0], knots, knots[-1:] + spacing[-1]])
        starts = breaks[:-1, None]
        widths = np.diff(breaks)[:, None]
        powers = np.arange(degree + 1)
        points = starts + widths * (1 + np.cos(np.pi * (powers + 0.5) / (degree + 1))) / 2
        values = basis(points.ravel()).reshape(*points.shape, -1)
        vandermonde = ((points - starts) / widths)[..., None] ** powers
        coefficients = np.linalg.pinv(vandermonde) @ values  # shape (pieces, powers, columns)
        largest = np.abs(coefficients).max(axis=1, keepdims=True)
        coefficients[np.abs(coefficients) < _ROUNDING * largest] = 0
        unit_breaks = self._to_unit_interval(breaks)
        coefficients /= (np.diff(unit_breaks)[:, None] ** powers)[..., None]
        return PPoly(coefficients.swapaxes(0, 1)[::-1], unit_breaks)

    def __call__(self, x: Operand) -> dict[Hashable, Array]:
        assert self.fields is not None
        points = self._to_unit_interval(np.asarray(x, dtype=float))
        if self._extrapolation == "clip":
            points = points.clip(0, 1)
        columns = self._pieces(points % 1 if self._is_cyclic else points).T
        if self._extrapolation != "extend":
            columns[:, (points < 0) | (points > 1)] = 0 if self._extrapolation == "zero" else np.nan
        return dict(zip(self.fields, columns, strict=True))


def _average_distinct_values(x: Array, imputation: Array) -> Array:
    """Return the sorted distinct values of x in each imputation, averaged quantile by quantile."""
    distinct = [np.unique(x[(imputation == i) & np.isfinite(x)]) for i in np.unique(imputation)]
    observed = reduce(np.intersect1d, distinct)
    if 1 < len(observed) < max(map(len, distinct)):
        distinct = [np.unique(_round_like(observed, values)) for values in distinct]
    shares = np.linspace(0, 1, max(map(len, distinct)))
    quantiles = [np.interp(shares, np.linspace(0, 1, len(values)), values) for values in distinct]
    return np.mean(quantiles, axis=0)


def _round_like(observed: Array, x: Array) -> Array:
    """Round x to the resolution of the observed values: among whole years, 41.3 counts as 41."""
    nearest = observed[np.searchsorted((observed[1:] + observed[:-1]) / 2, x)]
    step = max(np.diff(observed).min(), _ROUNDING * np.ptp(observed))
    return nearest + np.round((x - nearest) / step) * step

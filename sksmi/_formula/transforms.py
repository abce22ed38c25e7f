"""Centres, scales, polynomials and splines: learnt from the stack, then plain arithmetic."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial, reduce
from inspect import signature
from typing import Any

import numpy as np
from formulaic import transforms
from scipy.interpolate import PPoly

from sksmi._limits import MAX_CELLS, check_limit
from sksmi._typing import Array

_MAX_BASIS = 2000
"""Columns of one spline or polynomial. Their pieces take 32 bytes times the square of this."""
_ROUNDING = 1e-12
"""A coefficient that is this share of its piece's largest is zero, as in a straight tail."""


@dataclass(frozen=True)
class Stack:
    """The rows from which a transform learns."""

    weights: Array
    copies: Array
    """The copy of each row."""

    def finite(self, x: Array) -> tuple[Array, Array]:
        """Return the finite rows and their weights. The others are reported when they are built."""
        x = np.asarray(x, dtype=float)
        kept = np.isfinite(x).reshape(len(x), -1).all(axis=1)
        return x[kept], self.weights[kept]

    def distinct(self, x: Array) -> Array:
        """Return the sorted distinct values of an average copy, so that a row counts once."""
        x = np.asarray(x, dtype=float).ravel()
        copies = [np.unique(x[(self.copies == i) & np.isfinite(x)]) for i in np.unique(self.copies)]
        observed = reduce(np.intersect1d, copies)
        if 1 < len(observed) < max(map(len, copies)):
            copies = [np.unique(_rounded_like(observed, own)) for own in copies]
        shares = np.linspace(0, 1, max(map(len, copies)))
        quantiles = [np.interp(shares, np.linspace(0, 1, len(own)), own) for own in copies]
        return np.mean(quantiles, axis=0)

    def check_width(self, width: int) -> None:
        fix = "Lower its df or degree."
        check_limit("columns for one curve", width, _MAX_BASIS, fix)
        check_limit("cells for one curve", width * len(self.weights), MAX_CELLS, fix)


def _rounded_like(observed: Array, x: Array) -> Array:
    """Round to the observed values' resolution: among whole years, 41.3 is no new value."""
    nearest = observed[np.searchsorted((observed[1:] + observed[:-1]) / 2, x)]
    step = max(np.diff(observed).min(), _ROUNDING * np.ptp(observed))
    return nearest + np.round((x - nearest) / step) * step


class Transform:
    """A function of each row alone."""

    fields: list[Hashable] | None = None
    """The names of its columns, if they are not their positions."""
    spans_intercept = False
    """Whether its columns sum to one, so that an intercept makes the first redundant."""

    def __call__(self, x: Any) -> Any:
        raise NotImplementedError


def _as_matrix(x: Any) -> Array:
    return np.column_stack(list(x.values())) if isinstance(x, dict) else np.asarray(x, dtype=float)


class _Scale(Transform):
    def __init__(
        self, stack: Stack, x: Any, center: Any = True, scale: Any = True, ddof: float = 1
    ) -> None:
        self.fields = list(x) if isinstance(x, dict) else None
        x, weights = stack.finite(_as_matrix(x))
        self._centre = weights @ x / weights.sum() if center is True else np.asarray(center, float)
        spread = np.sqrt(weights @ (x - self._centre) ** 2 / (weights.sum() - ddof))
        self._scale = spread if scale is True else 1 if scale is False else np.asarray(scale, float)

    def __call__(self, x: Any) -> Array:
        return (_as_matrix(x) - self._centre) / self._scale


def _standardize(
    stack: Stack, x: Any, center: Any = True, rescale: Any = True, ddof: float = 0
) -> Transform:
    return _Scale(stack, x, center, rescale, ddof)


class _Polynomial(Transform):
    """By the three-term recurrence. Each column has length one in an average copy, as in R."""

    def __init__(self, stack: Stack, x: Any, degree: int = 1, raw: bool = False) -> None:
        stack.check_width(degree)
        self.fields = None if raw else list(range(1, degree + 1))
        self._first, self._steps = 1.0, [(0.0, 0.0, 1.0)] * degree
        if raw:
            return
        x, weights = stack.finite(x)
        weights = weights / (stack.copies.max() + 1)
        self._first = weights.sum() ** -0.5
        before, last, length = np.zeros(len(x)), np.full(len(x), self._first), 0.0
        for k in range(degree):
            centre, lag = weights @ (x * last**2), length
            new = (x - centre) * last - lag * before
            length = np.sqrt(weights @ new**2)
            before, last, self._steps[k] = last, new / length, (centre, lag, length)

    def __call__(self, x: Any) -> Array:
        x = np.asarray(x, dtype=float)
        columns, before, last = np.empty((len(self._steps), len(x))), 0.0, self._first
        for k, (centre, lag, length) in enumerate(self._steps):
            columns[k] = ((x - centre) * last - lag * before) / length
            before, last = last, columns[k]
        return columns.T


class _Spline(Transform):
    """One of formulaic's bases, which chooses the knots, as a piecewise polynomial."""

    def __init__(
        self, basis: Callable[..., Any], stack: Stack, x: Any, *args: Any, **options: Any
    ) -> None:
        is_b_spline = basis is transforms.basis_spline
        options |= dict(zip(list(signature(basis).parameters)[1:], args, strict=False))
        degree = options.get("degree", 3)
        stack.check_width(max(options.get("df") or np.size(options.get("knots", ())), degree))
        self._beyond = options.pop("extrapolation", "extend")  # new rows may lie outside the knots
        self._is_cyclic = basis is transforms.cyclic_cubic_spline
        fewest = 2 if options.get("constraints") is not None else 3
        if basis is transforms.natural_cubic_spline and (options.get("df") or fewest) < fewest:
            raise ValueError(f"df must be {fewest} or more; with less, write the plain column")
        state: dict[str, Any] = {}
        cells = stack.finite(x)[0]
        if not is_b_spline and options.get("df") and stack.copies.any():
            # These bases take quantiles of distinct values, where an imputed cell counts m times.
            typical = stack.distinct(x)
            if self._beyond != "extend":  # then no row of fit may lie outside the knots
                typical[[0, -1]] = cells.min(), cells.max()
            basis(typical, _state=state, **options)
            low, *knots, high = state.pop("knots")
            options |= {"df": None, "knots": knots, "lower_bound": low, "upper_bound": high}
            state.clear()  # a centring constraint is learnt from all the rows
        learnt = partial(basis, _state=state, **options)
        self.fields = list(learnt(cells, extrapolation=self._beyond))
        self.spans_intercept = 0 in self.fields if is_b_spline else state["constraints"] is None
        self._low, self._high = state["lower_bound"], state["upper_bound"]
        self._pieces = self._interpolate(
            lambda at: _as_matrix(dict(learnt(at, extrapolation="extend"))),
            np.unique(state["knots"]),
            degree,
        )

    def _in_units(self, x: Array) -> Array:
        return (x - self._low) / (self._high - self._low or 1)

    def _interpolate(self, basis: Callable[[Array], Array], knots: Array, degree: int) -> PPoly:
        """Read each piece off degree + 1 points in it. One more piece lies beyond each end."""
        gaps = np.diff(knots) if len(knots) > 1 else np.ones(1)
        breaks = np.concatenate([knots[:1] - gaps[0], knots, knots[-1:] + gaps[-1]])
        starts, widths, powers = breaks[:-1, None], np.diff(breaks)[:, None], np.arange(degree + 1)
        points = starts + widths * (1 + np.cos(np.pi * (powers + 0.5) / (degree + 1))) / 2
        values = basis(points.ravel()).reshape(*points.shape, -1)
        own = np.linalg.pinv(((points - starts) / widths)[..., None] ** powers) @ values
        own[np.abs(own) < _ROUNDING * np.abs(own).max(axis=1, keepdims=True)] = 0
        edges = self._in_units(breaks)
        own /= (np.diff(edges)[:, None] ** powers)[..., None]
        return PPoly(own.swapaxes(0, 1)[::-1], edges)

    def __call__(self, x: Any) -> dict[Hashable, Array]:
        x = self._in_units(np.asarray(x, dtype=float))
        inside = x.clip(0, 1) if self._beyond == "clip" else x
        columns = self._pieces(inside % 1 if self._is_cyclic else inside).T
        if self._beyond not in ("extend", "clip"):
            columns[:, (x < 0) | (x > 1)] = 0 if self._beyond == "zero" else np.nan
        return dict(zip(self.fields or (), columns, strict=True))


LEARNERS: dict[str, Callable[..., Transform]] = {
    "bs": partial(_Spline, transforms.basis_spline),
    "cc": partial(_Spline, transforms.cyclic_cubic_spline),
    "cr": partial(_Spline, transforms.natural_cubic_spline),
    "cs": partial(_Spline, transforms.natural_cubic_spline),
    "center": partial(_Scale, scale=False),
    "poly": _Polynomial,
    "scale": _Scale,
    "standardize": _standardize,
}
"""Each takes a `Stack`, and then the arguments that a formula gives to the function."""

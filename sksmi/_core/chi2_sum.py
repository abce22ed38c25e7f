"""Tail probabilities of a linear combination of independent χ² variables.

For Q = Σ w_j χ²(df_j), with weights of either sign and moment generating function M,

    P(Q > c) = 1/(2πi) ∫ M(s) exp(-sc) / s ds

along any upward contour that passes to the right of zero; passing to the left gives
-P(Q < c). The contour used here crosses the real axis at the saddlepoint, so nothing cancels
and the smaller tail keeps its relative accuracy. It is a hyperbola with arms at ±60°: smooth,
so the trapezoid rule converges geometrically, and tilted, so that exp(-sc) decays.
"""

import numpy as np

from sksmi._typing import Array

_STEP = 0.05
_NODES = _STEP * np.arange(88)
_MAX_SEGMENTS = 40
_GRID = np.linspace(0, 1, 25)
_CELLS = 2**18


def log_tails(weights: Array, df: Array, c: Array) -> tuple[Array, Array]:
    """Return log P(Q > c) and log P(Q < c), for each row of ``weights`` and each c > 0."""
    upper = c > weights @ df
    size = max(1, _CELLS // (len(_NODES) * len(df)))
    parts = [slice(start, start + size) for start in range(0, len(c), size)]
    near = np.concatenate([_log_tail(weights[i], df, c[i], upper[i]) for i in parts])
    far = np.log1p(-np.exp(near))
    return np.where(upper, near, far), np.where(upper, far, near)


def _log_tail(weights: Array, df: Array, c: Array, upper: Array) -> Array:
    # s = limit * t with t in (0, 1). The limit is the nearest singularity of M, or on the
    # left, where there may be none, a bound on the saddlepoint.
    left = np.maximum(-2 * weights.min(axis=1), c / (df.sum() + 2))
    inverse_limit = np.where(upper, 2 * weights.max(axis=1), -left)
    ratio, c = 2 * weights / inverse_limit[:, None], c / inverse_limit
    t, bases = _saddlepoint(ratio, df, c)
    slopes = ratio * (t[:, None] / bases)
    width = 1 / np.sqrt(1 + slopes**2 @ df / 2)  # of the peak, relative to t
    # Leaning towards the positive weights' singularities can raise the integrand by
    # (1 + tilt²)^(df/4), so the arms stand steeper when there are many.
    tilt = np.sqrt(min(1 / 3, 12 / ((weights > 0) @ df).max()))
    integral = _contour_integral(slopes, df, c * t, np.where(upper, width, -width), tilt)
    return np.log(integral * width / np.pi) - np.log(bases) @ df / 2 - c * t


def _saddlepoint(ratio: Array, df: Array, c: Array) -> tuple[Array, Array]:
    """Return t, and each 1 - 2 w s, where the integrand is least on the real axis."""
    # Search on the logit of t, so that 1 - t keeps its digits far into the tail.
    span = 2 * (25 + np.log(np.abs(c) + np.abs(ratio).max(axis=1)))
    low, rows = -span / 2, np.arange(len(c))
    for _ in range(3):
        logits = low[:, None] + span[:, None] * _GRID
        t, rest = 1 / (1 + np.exp(-logits)), 1 / (1 + np.exp(logits))
        bases = rest[:, :, None] + (1 - ratio[:, None, :]) * t[:, :, None]
        falling = (ratio[:, None, :] / bases) @ df / 2 - c[:, None] < 1 / t
        last = np.maximum(falling.sum(axis=1) - 1, 0)
        low, span = logits[rows, last], span * _GRID[1]
    return t[rows, last], bases[rows, last]


def _contour_integral(slopes: Array, df: Array, c: Array, width: Array, tilt: float) -> Array:
    """Integrate over half the hyperbola, in units of the integrand at the saddlepoint."""
    total = np.full(len(c), -0.5)  # the node on the real axis has half weight
    todo = np.arange(len(c))
    for segment in range(_MAX_SEGMENTS):
        u = _NODES + segment * len(_NODES) * _STEP
        cosh, sinh = np.cosh(u), np.sinh(u)
        z = width[todo, None] * (tilt * (cosh - 1) + 1j * sinh)
        factors = 1 - z[:, :, None] * slopes[todo, None, :]
        log_factors = np.log(np.abs(factors)) @ df + 1j * (np.angle(factors) @ df)
        values = np.exp(-log_factors / 2 - c[todo, None] * z) / (1 + z)
        values *= cosh - 1j * tilt * sinh
        total[todo] += values.real.sum(axis=1)
        todo = todo[np.abs(values[:, -1]) > 1e-15]
        if not todo.size:
            break
    return total * _STEP

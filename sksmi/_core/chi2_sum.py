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
"""The step of the trapezoid rule, in the hyperbola's parameter u."""
_NODES = _STEP * np.arange(88)
"""The nodes of one segment of the contour. Segments are added until the integrand vanishes."""
_MAX_SEGMENTS = 40
_NEGLIGIBLE_INTEGRAND = 1e-15
"""As a share of the integrand at the saddlepoint."""
_GRID = np.linspace(0, 1, 25)
"""The points at which each round of the search for the saddlepoint divides its interval."""
_MAX_BATCH_ELEMENTS = 2**18
"""The size of the largest temporary array."""


def log_tails(weights: Array, df: Array, c: Array) -> tuple[Array, Array]:
    """Return log P(Q > c) and log P(Q < c), for each row of ``weights`` and its c > 0.

    The tail on the far side of c from the mean of Q is integrated. The other is its complement.
    """
    is_upper = c > weights @ df
    batch_size = max(1, _MAX_BATCH_ELEMENTS // (len(_NODES) * len(df)))
    batches = [slice(start, start + batch_size) for start in range(0, len(c), batch_size)]
    log_tail = np.concatenate(
        [_log_tail(weights[batch], df, c[batch], is_upper[batch]) for batch in batches]
    )
    log_complement = np.log1p(-np.exp(log_tail))
    log_upper = np.where(is_upper, log_tail, log_complement)
    log_lower = np.where(is_upper, log_complement, log_tail)
    return log_upper, log_lower


def _log_tail(weights: Array, df: Array, c: Array, is_upper: Array) -> Array:
    """Return log P(Q > c) where ``is_upper``, and log P(Q < c) elsewhere.

    Write s = limit × t, with t in (0, 1). The limit is the nearest singularity of
    M(s) = Π (1 - 2 w s)^(-df/2) or, left of zero where there may be none, a bound on the
    saddlepoint. The tail is M(s) exp(-sc) at the saddlepoint, times the relative integral.
    """
    inverse_left_limit = np.maximum(-2 * weights.min(axis=1), c / (df.sum() + 2))
    inverse_limit = np.where(is_upper, 2 * weights.max(axis=1), -inverse_left_limit)
    scaled_weights = 2 * weights / inverse_limit[:, None]
    scaled_c = c / inverse_limit
    t, mgf_bases = _saddlepoint(scaled_weights, df, scaled_c)
    slopes = scaled_weights * (t[:, None] / mgf_bases)
    peak_width = 1 / np.sqrt(1 + slopes**2 @ df / 2)  # relative to t
    # Leaning towards the positive weights' singularities can raise the integrand by
    # (1 + tilt²)^(df/4), so the arms stand steeper when there are many.
    tilt = np.sqrt(min(1 / 3, 12 / ((weights > 0) @ df).max()))
    signed_width = np.where(is_upper, peak_width, -peak_width)
    integral = _contour_integral(slopes, df, scaled_c * t, signed_width, tilt)
    return np.log(integral * peak_width / np.pi) - np.log(mgf_bases) @ df / 2 - scaled_c * t


def _saddlepoint(scaled_weights: Array, df: Array, c: Array) -> tuple[Array, Array]:
    """Return the t in (0, 1) that minimises the integrand, and each 1 - 2 w s there.

    In terms of t, 1 - 2 w s is 1 - scaled_weights × t. Three ever finer grids find the last point
    at which the integrand falls. They lie on the logit of t, so that 1 - t keeps its digits far
    into the tail.
    """
    span = 2 * (25 + np.log(np.abs(c) + np.abs(scaled_weights).max(axis=1)))
    start = -span / 2
    rows = np.arange(len(c))
    for _ in range(3):
        logits = start[:, None] + span[:, None] * _GRID
        t = 1 / (1 + np.exp(-logits))
        one_minus_t = 1 / (1 + np.exp(logits))
        mgf_bases = one_minus_t[:, :, None] + (1 - scaled_weights[:, None, :]) * t[:, :, None]
        log_mgf_slope = (scaled_weights[:, None, :] / mgf_bases) @ df / 2
        is_falling = log_mgf_slope - c[:, None] < 1 / t
        last_falling = np.maximum(is_falling.sum(axis=1) - 1, 0)
        start = logits[rows, last_falling]
        span = span * _GRID[1]
    return t[rows, last_falling], mgf_bases[rows, last_falling]


def _contour_integral(slopes: Array, df: Array, c: Array, width: Array, tilt: float) -> Array:
    """Integrate over the upper half of the hyperbola, by the trapezoid rule.

    At s = saddlepoint × (1 + z), the integrand over its value at the saddlepoint is Π (1 - z ×
    slope)^(-df/2) exp(-cz) / (1 + z). The contour is z = width × (tilt (cosh u - 1) + i sinh u) for
    u ≥ 0, and the result is in units of the width.
    """
    total = np.full(len(c), -0.5)  # the node on the real axis has half weight
    unfinished = np.arange(len(c))
    for segment in range(_MAX_SEGMENTS):
        u = _NODES + segment * len(_NODES) * _STEP
        cosh = np.cosh(u)
        sinh = np.sinh(u)
        z = width[unfinished, None] * (tilt * (cosh - 1) + 1j * sinh)
        factors = 1 - z[:, :, None] * slopes[unfinished, None, :]
        log_factors = np.log(np.abs(factors)) @ df + 1j * (np.angle(factors) @ df)
        integrand = np.exp(-log_factors / 2 - c[unfinished, None] * z) / (1 + z)
        integrand *= cosh - 1j * tilt * sinh  # dz/du, over i × width
        total[unfinished] += integrand.real.sum(axis=1)
        unfinished = unfinished[np.abs(integrand[:, -1]) > _NEGLIGIBLE_INTEGRAND]
        if not unfinished.size:
            break
    return total * _STEP

"""Confidence limits for an estimate that cannot leave a range, such as a share or a score."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

Range = tuple[float, float]
UNBOUNDED = (-np.inf, np.inf)
SHARE = (0.0, 1.0)


def limits(
    estimate: float, std_error: float, df: float, confidence_level: float, within: Range
) -> dict[str, float]:
    """Return ``ci_low`` and ``ci_high``, by the delta method on a scale without bounds.

    That scale is the log odds if the range has two finite ends, and the logarithm of the distance
    from the end if it has one. For an estimate at an end, the standard error is zero however small
    the sample, so the limits are NaN.
    """
    bottom, top = within
    width = top - bottom
    margin = stats.t.isf((1 - confidence_level) / 2, df) * std_error if std_error else 0.0
    margins = np.array([-margin, margin])
    if not bottom < estimate < top:
        ends = np.full(2, np.nan)
    elif np.isfinite(width):
        share = (estimate - bottom) / width
        ends = bottom + width * expit(logit(share) + margins / (width * share * (1 - share)))
    elif np.isfinite(within).any():
        bound = min(within, key=abs)
        ends = bound + (estimate - bound) * np.exp(margins / (estimate - bound))
    else:
        ends = estimate + margins
    return {"ci_low": ends[0], "ci_high": ends[1]}

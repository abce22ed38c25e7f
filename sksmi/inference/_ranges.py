"""Confidence limits for an estimate that cannot leave a range, such as a share or a score."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

Range = tuple[float, float]
UNBOUNDED, SHARE = (-np.inf, np.inf), (0.0, 1.0)


def limits(
    estimate: float, std_error: float, df: float, confidence_level: float, within: Range
) -> dict[str, float]:
    """Return limits that are symmetric in the log odds between two ends, or the log gap to one.

    At the end of a range the standard error is zero however small the sample, so they are NaN.
    """
    bottom, top = within
    margin = stats.t.isf((1 - confidence_level) / 2, df) * std_error if std_error else 0.0
    margins = np.array([-margin, margin])
    if not bottom < estimate < top:
        ends = np.full(2, np.nan)
    elif np.isfinite(width := top - bottom):
        share = (estimate - bottom) / width
        ends = bottom + width * expit(logit(share) + margins / (width * share * (1 - share)))
    elif np.isfinite(within).any():
        end = top if np.isfinite(top) else bottom
        ends = end + (estimate - end) * np.exp(margins / (estimate - end))
    else:
        ends = estimate + margins
    return {"ci_low": ends[0], "ci_high": ends[1]}

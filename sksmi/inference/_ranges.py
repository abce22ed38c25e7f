"""Confidence limits for an estimate that cannot leave a range, such as a share or a score."""

import numpy as np
from scipy import stats
from scipy.special import expit, logit

Range = tuple[float, float]
UNBOUNDED, SHARE = (-np.inf, np.inf), (0.0, 1.0)


def limits(
    estimate: float, std_error: float, df: float, confidence_level: float, within: Range
) -> dict[str, float]:
    """Return limits that are symmetric in a share's log odds, or in the log distance from a top.

    At the end of a range the standard error is zero however small the sample, so they are NaN.
    """
    bottom, top = within
    margin = stats.t.isf((1 - confidence_level) / 2, df) * std_error if std_error else 0.0
    margins = np.array([-margin, margin])
    if not bottom < estimate < top:
        ends = np.full(2, np.nan)
    elif within == SHARE:
        ends = expit(logit(estimate) + margins / (estimate * (1 - estimate)))
    elif np.isfinite(top):
        ends = top - (top - estimate) * np.exp(-margins / (top - estimate))
    else:
        ends = estimate + margins
    return {"ci_low": ends[0], "ci_high": ends[1]}

"""Notice a length of follow-up that tells of y, as when the sickest have the fewest rows.

The visits after someone has left are drawn from the past. The imputer cannot use how many rows
follow: whether they end because of a death or because nobody restored them, only the user knows.
"""

import numpy as np
from scipy.stats import rankdata

from sksmi._impute.demands import are_new, can_bias
from sksmi._impute.plan.inputs import Inputs
from sksmi._impute.plan.time import Time
from sksmi.exceptions import ImputationWarning

_LEAST_CORRELATION, _NO_CHANCE = 0.1, 4
"""A partial correlation matters if it is so large, and so many of its standard errors."""


def doubts_about_follow_up(inputs: Inputs, time: Time | None) -> list[ImputationWarning]:
    if time is None or (y := inputs.analysis.y) is None:
        return []
    visits, holes = time.visits, y.is_missing(y.values)
    if not can_bias(np.sum(visits.trailing(holes) & (visits.after > 0)), len(holes)):
        return []
    left = visits.times[visits.order[visits.place + visits.after]] - visits.times
    previous = visits.order[visits.place - 1]
    rows = np.flatnonzero(~holes & ~holes[previous] & (visits.before > 0))
    columns = (v for v in inputs.X.variables.values() if v.levels is None and not v.has_missing)
    known = [own[rows] for own in (visits.times, *(v.values for v in columns))]
    if len(rows) <= 2 * len(known) + 2 or not are_new(left[None, rows], known).any():
        return []
    ranks = rankdata(np.where(holes, 0, y.values))
    basis = np.transpose([np.ones(len(rows)), ranks[previous[rows]], *known])
    pair = np.column_stack([ranks[rows], left[rows]])
    pair -= basis @ np.linalg.lstsq(basis, pair, rcond=None)[0]
    least = max(_LEAST_CORRELATION, _NO_CHANCE / np.sqrt(len(rows)))
    is_telling = abs(pair[:, 0] @ pair[:, 1]) > least * np.linalg.norm(pair, axis=0).prod()
    message = (
        f"How long a cluster's rows go on in {time.name!r} predicts y, but the visits after "
        "dropout are drawn without regard to that, which may bias the result. If rows end for "
        "good, as at a death, add the time until the last row as a column, which then helps to "
        "impute. If later visits were only missed, restore their rows."
    )
    return [ImputationWarning(message)] if is_telling else []

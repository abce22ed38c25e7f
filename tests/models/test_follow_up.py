"""Survival beyond the follow-up is not predicted in silence."""

import numpy as np
import pandas as pd
import pytest

from sksmi import PooledEstimator
from sksmi.exceptions import SMIWarning
from sksmi.models import CoxRegression

RNG = np.random.default_rng(0)
DEATH = RNG.exponential(6, 100)
END = np.tile([2.0, 5.0], 50)
TABLE = pd.DataFrame(
    {"x": RNG.normal(size=100), "end": END, "years": np.minimum(DEATH, END), "died": DEATH < END}
)


@pytest.mark.parametrize("wrap", [lambda model: model, PooledEstimator])
def test_each_stratum_has_its_follow_up(wrap):
    model = wrap(CoxRegression(strata="end")).fit(TABLE, ("years", "died"))
    short, long = (TABLE.loc[[row], ["x", "end"]] for row in (0, 1))
    # The follow-up ends with the last censored time, which is after the last event.
    model.predict_survival_function(long, [3, 5])
    model.predict_survival_function(short)
    with pytest.warns(SMIWarning, match=r"times 3.0 lie beyond.*ends at 2.0"):
        curve = model.predict_survival_function(short, [2, 3])
    assert curve.iloc[0, 0] == curve.iloc[0, 1]
    with pytest.warns(SMIWarning, match=r"times 1825.0 lie beyond.*ends at 5.0"):
        model.predict_survival_function(long, [1825])

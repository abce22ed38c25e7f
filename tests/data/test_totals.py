import numpy as np
import pandas as pd
import pytest

from sksmi._analysis.reader import read_analysis
from sksmi.exceptions import SMIWarning
from tests.helpers import quick

TABLE = pd.DataFrame(np.random.default_rng(0).lognormal(size=(60, 3)), columns=list("aby"))
TABLE.loc[::7, "a"] = np.nan


@pytest.mark.parametrize("place", [0, 30, 60])
def test_a_row_of_sums_draws_a_warning_wherever_it_is(place):
    table = pd.concat([TABLE[:place], TABLE.sum().round(2).to_frame("all").T, TABLE[place:]])
    with pytest.warns(SMIWarning, match="row 'all' seems to hold the totals"):
        copies = quick().fit_transform(table)
    with pytest.warns(SMIWarning, match="row 'all' seems to hold the totals"):
        read_analysis(copies, "y")


def test_a_last_row_that_is_called_total():
    with pytest.warns(SMIWarning, match="row 59 seems"):
        read_analysis(TABLE.assign(group=["p"] * 59 + ["Total:"]), "y")
    read_analysis(TABLE.assign(operation=["partial", "total"] * 30), "y")


def test_ordinary_tables_draw_none():
    rng = np.random.default_rng(0)
    for n in np.repeat([4, 8, 15, 40], 25):
        read_analysis(rng.poisson(rng.gamma(0.3, 5, (n, 5))))
        read_analysis(rng.integers(-2, 3, (n, 1)))
        read_analysis(rng.standard_cauchy((n, 2)).round(1))

"""Warnings about a table that is not what it is taken for."""

import numpy as np
import pandas as pd
import pytest

from sksmi import PooledEstimator
from sksmi._analysis.reader import read_analysis
from sksmi._checks.tables import check_table
from sksmi.exceptions import ImputationWarning, SMIWarning
from sksmi.inference import describe
from tests.helpers import LINEAR, quick

TABLE = pd.DataFrame(np.random.default_rng(0).lognormal(size=(60, 3)), columns=list("aby"))
TABLE.loc[::7, "a"] = np.nan


@pytest.mark.parametrize("place", [0, 30, 60])
def test_a_row_of_sums_draws_a_warning_wherever_it_is(place):
    table = pd.concat([TABLE[:place], TABLE.sum().round(2).to_frame("all").T, TABLE[place:]])
    with pytest.warns(SMIWarning, match="row 'all' seems to hold the totals"):
        imputer = PooledEstimator(LINEAR, imputer=quick()).fit(table, "y").imputer_
    with pytest.warns(SMIWarning, match="row 'all' seems to hold the totals"):
        PooledEstimator(LINEAR).fit(imputer.transform(table.drop(columns="y")), table["y"])


def test_a_last_row_that_is_called_total():
    [warning] = check_table(read_analysis(TABLE.assign(group=["p"] * 59 + ["Total:"]), "y"))
    assert "row 59 seems" in str(warning)
    assert not check_table(read_analysis(TABLE.assign(operation=["partial", "total"] * 30), "y"))


def test_ordinary_tables_draw_none():
    rng = np.random.default_rng(0)
    for n in np.repeat([4, 8, 15, 40], 25):
        assert not check_table(read_analysis(rng.poisson(rng.gamma(0.3, 5, (n, 5)))))
        assert not check_table(read_analysis(rng.integers(-2, 3, (n, 1))))
        assert not check_table(read_analysis(rng.standard_cauchy((n, 2)).round(1)))


@pytest.mark.parametrize(
    ("spoilt", "message"),
    [
        (TABLE["b"].round(4).astype(str).mask(TABLE.index == 3, "?"), "numbers stored as text"),
        (TABLE["b"].mask(TABLE.index == 3, -np.inf), "infinite values"),
    ],
)
def test_describe_names_a_measurement_that_it_leaves_out(spoilt, message):
    table = TABLE.assign(a=[f"person {i}" for i in range(60)], b=spoilt)
    with pytest.warns(ImputationWarning, match=f"'b' has {message}.*left out") as caught:
        described = describe(table)
    assert len(caught) == 1
    assert described.index.get_level_values("column").tolist() == ["y"]

    mended = pd.to_numeric(spoilt, errors="coerce").replace(-np.inf, np.nan)
    assert "b" in describe(table.assign(b=mended), random_state=0).index


def test_describe_names_a_group_in_which_a_column_was_never_observed():
    table = TABLE.assign(site=np.resize(list("pqr"), 60))
    describe(table, by="site", random_state=0)
    table.loc[table["site"] == "r", "b"] = np.nan
    with pytest.warns(ImputationWarning, match="'b' is never observed where 'site' is 'r'"):
        describe(table, by="site", random_state=0)

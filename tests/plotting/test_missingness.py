import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot

from sksmi.plotting import MissingnessDisplay
from tests.helpers import make_incomplete, quick

X, Y = make_incomplete()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def patterns(data, **options):
    return MissingnessDisplay.from_data(data, **options).patterns


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def test_the_patterns_are_those_that_pandas_counts():
    counted = patterns(X)
    expected = X[["b", "c", "g"]].isna().value_counts()
    assert counted.set_index(["b", "c", "g"])["count"].to_dict() == expected.to_dict()
    assert counted["count"].is_monotonic_decreasing
    pd.testing.assert_frame_equal(patterns(quick().fit_transform(X, Y)), counted)
    text = X.astype({"g": "string"})  # polars 1.0 cannot read NaN among text objects
    pd.testing.assert_frame_equal(patterns(pl.from_pandas(text)), counted)


def test_each_group_has_its_patterns_and_so_have_the_rows_without_one():
    counted = patterns(X, by="g")
    sizes = counted.groupby(level="g", dropna=False)["count"].sum()
    assert sizes.tolist() == X.groupby("g", dropna=False).size().tolist()
    assert counted.loc["u", "count"].tolist() == patterns(X[X["g"] == "u"])["count"].tolist()
    pd.testing.assert_frame_equal(patterns(quick().fit_transform(X, Y), by="g"), counted)
    with pytest.raises(ValueError, match="'arm', in by, is not a column"):
        patterns(X, by="arm")


def test_the_grid_shows_the_patterns():
    table = pd.DataFrame({"count": [1, 2, 3, np.nan], "$x{$": [1, np.nan, np.nan, np.nan], "z": 0})
    display = MissingnessDisplay.from_data(table)
    display.figure_.canvas.draw()
    assert display.patterns["count_"].tolist() == [2, 1, 1]
    assert display.ax_.collections[0].get_array().tolist() == [[1, 0], [0, 0], [1, 1]]
    assert labels(display.ax_.get_xticklabels()) == [r"\$x{\$ (75%)", "count (25%)"]
    assert labels(display.ax_.get_yticklabels()) == ["2 (50%)", "1 (25%)", "1 (25%)"]


def test_nothing_missing_and_very_many_patterns():
    display = MissingnessDisplay.from_data(X[["a"]])
    assert display.patterns.to_dict("list") == {"count": [200]}
    assert display.ax_.get_xlabel() == "nothing is missing"
    wide = np.where(np.random.default_rng(0).random((100, 70)) < 0.3, np.nan, 0)
    display = MissingnessDisplay.from_data(wide)
    assert display.patterns.shape == (100, 71)
    assert "20 of 100 patterns" in display.ax_.get_ylabel()
    assert "30 of 70 columns" in display.ax_.get_xlabel()

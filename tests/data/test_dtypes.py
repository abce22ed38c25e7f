"""Every dtype comes back from the imputer as it went in, or is refused by its column's name."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest

from tests.helpers import quick

pa = pytest.importorskip("pyarrow")
NUMBERS = {"x": [np.nan, 1, 3, 2, 5, 4.0] * 2, "y": np.arange(12.0)}
CENTS = Decimal("1.10")
LONG = Decimal("100000000000000000001.10")


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize(
    ("cell", "dtype"),
    [
        (date(2021, 1, 2), pl.Date),
        (datetime(2021, 1, 2, 3), pl.Datetime("us", "Europe/Paris")),
        (time(3), pl.Time),
        (timedelta(2), pl.Duration("ms")),
        (LONG, pl.Decimal(30, 2)),
        (7, getattr(pl, "Int128", pl.Int64)),
        (7, object),
        (CENTS, object),
        (LONG, object),
        (CENTS, pd.ArrowDtype(pa.decimal128(10, 2))),
        (LONG, pd.ArrowDtype(pa.decimal128(30, 2))),
        (None, pd.ArrowDtype(pa.null())),
    ],
)
def test_a_column_comes_back(cell, dtype, has_missing):
    library = pd if dtype is object or isinstance(dtype, pd.ArrowDtype) else pl
    column = library.Series([cell] * 11 + [None if has_missing else cell], dtype=dtype)
    imputations = quick(2, passthrough=["odd"]).fit_transform(
        library.DataFrame(NUMBERS | {"odd": column})
    )
    for table in (imputations.datasets[1], imputations.to_long()):
        actual = table["odd"].to_list()[0]
        expected = column.to_list()[0]
        assert table["odd"].dtype == column.dtype and type(actual) is type(expected)
        assert cell is None or actual == expected


@pytest.mark.parametrize(
    ("cell", "dtype"),
    [([1], object), ({"a": 1}, object), (1j, complex), ([1], pd.ArrowDtype(pa.list_(pa.int8())))],
)
def test_a_column_is_refused_by_name(cell, dtype):
    with pytest.raises((TypeError, ValueError), match="column 'odd'"):
        quick().fit(pd.DataFrame(NUMBERS | {"odd": pd.Series([cell] * 12, dtype=dtype)}))


@pytest.mark.parametrize("cell", [CENTS, LONG])
def test_decimals_are_imputed(cell):
    column = [None, *(cell * i for i in range(1, 12))]
    filled = quick().fit_transform(pd.DataFrame(NUMBERS | {"odd": column})).datasets[0]["odd"]
    assert filled.notna().all() and float(filled[2]) == pytest.approx(2 * float(cell))

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from scipy import stats

from sksmi.exceptions import SMIWarning
from tests.helpers import make_incomplete, quick

X, Y = make_incomplete(n=120)
X["count"] = (X["c"] ** 2).round()
FITTED = quick().fit(X, Y)
SERVED = FITTED.transform(X)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 119), min_size=1, max_size=6))
def test_a_row_depends_on_that_row_alone(rows):
    alone = FITTED.transform(X.iloc[rows].reset_index(drop=True))
    for actual, expected in zip(alone.datasets, SERVED[rows].datasets, strict=True):
        assert_frame_equal(actual, expected.reset_index(drop=True), rtol=1e-10)


def test_draws_do_not_depend_on_what_was_transformed_before():
    fresh = quick().fit(X, Y)
    fresh.transform(X[::-3])
    fresh = pickle.loads(pickle.dumps(fresh))
    assert_frame_equal(fresh.transform(X).to_long(), SERVED.to_long())
    assert_frame_equal(fresh.transform(X).to_long(), SERVED.to_long())


def test_the_draws_of_different_rows_and_imputations_are_independent():
    train = np.random.default_rng(0).normal(size=(3000, 2))
    new = np.column_stack([np.full(3000, np.nan), np.arange(3000) / 3000])
    drawn = np.asarray(quick(method="normal").fit(train).transform(new))[:, :, 0]
    assert stats.kstest(stats.zscore(drawn[0]), "norm").pvalue > 0.01
    assert np.abs(np.corrcoef([drawn[0, 1:], drawn[0, :-1], drawn[1, 1:]]) - np.eye(3)).max() < 0.06


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        ([False, True], 1),
        ([0, 1], True),
        ([0.1, 0.7], np.float32(0.7)),
        (["0", "1"], 1),
        ([0, 1], "1"),
    ],
)
def test_a_value_that_equals_a_level_as_a_number_is_that_level(levels, new):
    rng = np.random.default_rng(0)
    flag = rng.integers(2, size=300)
    imputer = quick(5).fit(
        pd.DataFrame({"f": np.array(levels)[flag], "x": 10 * flag + rng.normal(size=300)})
    )
    assert imputer.transform(pd.DataFrame({"f": [new], "x": np.nan})).to_long()["x"].min() > 6
    batch = pd.DataFrame({"f": pd.Series([new, None], dtype=object), "x": [10.0, 0.0]})
    assert imputer.transform(batch).datasets[0]["f"].astype(float).round(3).tolist() == [
        float(level) for level in levels[::-1]
    ]


def test_a_new_number_in_a_two_valued_column_is_used_as_a_number():
    flag = np.arange(300) % 2
    train = pd.DataFrame(
        {"f": 0.1 + 0.6 * flag, "x": 10 * flag + np.random.default_rng(0).normal(size=300)}
    )
    with pytest.warns(SMIWarning, match=r"did not see \(0.4\)"):
        served = (
            quick(20, method="normal").fit(train).transform(pd.DataFrame({"f": [0.4], "x": np.nan}))
        )
    assert served.to_long()["x"].mean() == pytest.approx(5, abs=0.8)


def test_ordered_categories_keep_their_order_in_a_batch_that_has_few():
    order = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    imputer = quick().fit(
        X.assign(g=X["g"].map({"u": "low", "v": "mid", "w": "high"}).astype(order))
    )
    batch = X[:2].assign(g=pd.Categorical(["high", None], ordered=True))
    served = imputer.transform(batch).datasets[0]["g"]
    assert served.dtype == order and served[0] == "high"


@pytest.mark.parametrize("dtype", ["Int64", "Float32", "object", "string", "int64[pyarrow]"])
def test_the_dtype_of_a_batch_does_not_change_its_draws(dtype):
    batch = X[:2].assign(b=[2, np.nan])
    recast = batch.assign(b=pd.array([2, None], dtype="Int64").astype(dtype))
    actual, expected = (FITTED.transform(t).to_long()["b"].astype(float) for t in (recast, batch))
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


def test_a_polars_row_of_nulls():
    train = pl.DataFrame(X.astype(object).where(X.notna(), None).to_dict("list"))
    served = quick().fit(train, Y).transform(pl.DataFrame([dict.fromkeys(X.columns)]))
    expected = FITTED.transform(X[:1].mask(np.ones((1, 5), bool)))
    assert served.datasets[0].row(0) == tuple(expected.datasets[0].iloc[0])

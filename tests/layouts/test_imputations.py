"""The container `Imputations`: what goes in comes back, and mismatched data are refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from pandas.testing import assert_frame_equal
from sklearn.model_selection import train_test_split

from sksmi import Imputations
from sksmi.exceptions import ImputationWarning
from tests.helpers import make_frames, make_imputations


@given(
    arrays.arrays(
        st.sampled_from([np.float64, np.float32, np.int64, np.bool_]),
        st.tuples(st.integers(2, 4), st.integers(1, 6), st.integers(1, 3)),
    ),
    st.lists(st.integers(-1, 0), max_size=5),
)
def test_arrays_and_their_rows_come_back(datasets, rows):
    data = Imputations(datasets)
    assert (data.n_imputations, *data.shape) == datasets.shape and len(data) == datasets.shape[1]
    assert data.datasets[-1].dtype == datasets.dtype
    np.testing.assert_array_equal(np.asarray(data), datasets)
    np.testing.assert_array_equal(np.asarray(data[rows]), datasets[:, rows])


@pytest.mark.parametrize(
    ("dtype", "values"),
    [
        ("Int64", [1, None, 3]),
        ("Int8", [1, 2, 3]),
        ("Float64", [0.5, None, 3]),
        ("boolean", [True, None, False]),
        ("bool", [True, True, False]),
        ("string", ["a", None, "b"]),
        ("str", ["a", "c", "b"]),
        ("object", ["a", np.nan, "b"]),
        (pd.CategoricalDtype(["z", "unused", "a"], ordered=True), ["a", None, "z"]),
        ("datetime64[ns]", ["2020-01-01", None, "2021-01-01"]),
    ],
)
def test_dtypes_and_index_come_back(dtype, values):
    frames = [pd.DataFrame({"x": pd.Series(v, list("pqr"), dtype)}) for v in (values, values[::-1])]
    for actual, expected in zip(
        pickle.loads(pickle.dumps(Imputations(frames))).datasets, frames, strict=True
    ):
        assert_frame_equal(actual, expected)


def test_splitting_cuts_every_imputation_alike():
    frames, y = make_frames()
    train, _, _, _ = train_test_split(Imputations(frames), y, random_state=0)
    for actual, frame in zip(train.datasets, frames, strict=True):
        assert_frame_equal(actual, train_test_split(frame, random_state=0)[0])
    assert len(Imputations(frames)[y > 0]) == np.sum(y > 0)


def test_select_and_map():
    """Both act on every imputation, and a wrong column name gets a suggestion."""
    frames, _ = make_frames()
    data = Imputations(frames)
    assert_frame_equal(data.select(["g", "c"]).datasets[2], frames[2][["g", "c"]])
    assert_frame_equal(
        data.map(lambda f: f.assign(e=f["d"] ** 2)).datasets[1],
        frames[1].assign(e=frames[1]["d"] ** 2),
    )
    with pytest.raises(
        ValueError, match=r"'G', in columns, is not a column of X. Did you mean 'g'"
    ):
        data.select(["G"])
    with pytest.raises(TypeError, match="select"):
        data["g"]


def test_rows_match_by_index_or_else_by_position():
    frames, _ = make_frames()
    shuffled = [
        frames[0].sample(frac=1, random_state=0),
        frames[1][frames[1].columns[::-1]],
        *frames[2:],
    ]
    split = [frame.set_axis(frame.index + 200 * i) for i, frame in enumerate(frames)]
    for variant in (shuffled, split):
        for actual, expected in zip(Imputations(variant).datasets, frames, strict=True):
            assert_frame_equal(actual, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.iloc[1:], "Imputation 2 has 199 rows"),
        (lambda f: f.set_axis(f.index + 1), "overlap only partly"),
        (lambda f: f.set_axis(f.index // 2), "Imputation 2 has duplicate row labels"),
        (lambda f: f.drop(columns="c"), "Imputations 1 and 2 have different columns.*'c'"),
        (lambda f: f.set_axis(list("abcdd"), axis=1), "several columns named 'd'"),
        (lambda f: f.assign(g=1), "'g' holds numbers in imputation 2 but labels in imputation 1"),
        (lambda f: f.to_numpy(), "imputation 2 is an array"),
    ],
)
def test_imputations_that_do_not_match(change, message):
    frames, _ = make_frames()
    with pytest.raises(ValueError, match=message):
        Imputations([frames[0], change(frames[1])])


def test_arrays_in_different_orders_warn():
    datasets, _ = make_imputations()
    with pytest.warns(ImputationWarning, match="different orders"):
        Imputations([datasets[0], datasets[1][::-1]])


def test_it_owns_its_data():
    datasets, _ = make_imputations()
    data = Imputations(datasets)
    before = np.array(datasets)
    datasets[0][:] = 0
    data.datasets[1][:] = 0
    np.testing.assert_array_equal(np.asarray(data), before)


def test_shared_cells_are_stored_once():
    first = np.random.default_rng(0).normal(size=(1000, 10))
    datasets = np.tile(first, (50, 1, 1))
    datasets[:, :10, 0] = np.arange(50)[:, None]
    data = Imputations(datasets)
    for stored in (data, Imputations.from_long(data.to_long())):
        assert len(pickle.dumps(stored)) < 1.3 * first.nbytes


def test_html_escapes_names():
    html = Imputations([pd.DataFrame({"<b>&": [i]}) for i in range(2)])._repr_html_()
    assert "&lt;b&gt;&amp;" in html and "<b>&" not in html

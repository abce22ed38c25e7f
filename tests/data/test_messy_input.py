"""Labels, dtypes and row orders as people really have them."""

import datetime
import decimal
import io

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

from sksmi import Imputations, PooledEstimator, StackedMITest
from sksmi.devices import Independence, LikelihoodRatio
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning
from tests.helpers import LINEAR, LOGISTIC, assert_same_test, make_frames, make_incomplete, quick

pytestmark = pytest.mark.filterwarnings("ignore:The mean of the T")
FRAMES, Y = make_frames(n=120)
X = make_incomplete(n=120)[0]
TEST = StackedMITest(LINEAR, LikelihoodRatio(["c"]))
DAYS = pd.Series(pd.to_datetime("2020-01-01") + pd.to_timedelta(np.arange(120), "D"))


def with_column(values, dtype=object):
    """Return the imputations with a column t that cycles through ``values``."""
    column = pd.Series(np.resize(np.array(values, dtype=object), 120)).astype(dtype)
    return [frame.assign(t=column) for frame in FRAMES]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1", "2", "."], "numbers stored as text.*'.'"),
        (["1", "2", "NA"], "numbers stored as text.*'NA'"),
        (["0", "1", " "], "numbers stored as text.*' '"),
        (["1,5", "2", "3,25"], "numbers stored as text.*'1,5'"),
        (["10%", "20%", "35%"], "numbers stored as text"),
        (["1", "2", "3", "4", "5", "approx 3"], "'approx 3'"),
        (["yes", "Yes", "no"], "case or spaces .'Yes', 'yes'"),
        (["north", "north.", "south"], "full stops"),
        (["a b", "a\xa0b ", "c"], "case or spaces"),
        (["u", "v", "."], "code for missing values"),
        (["2020-01-01", "2020-02-01"], "dates or times"),
    ],
)
def test_suspect_labels_warn_once_unless_they_are_a_category(labels, message):
    with pytest.warns(SMIWarning, match=message) as caught:
        assert "Column 't'" in TEST.fit(with_column(labels), Y).summary()
    assert len(caught) == 1
    with pytest.warns(SMIWarning, match=message):
        quick().fit(with_column(labels)[0])
    TEST.fit(with_column(labels, "category"), Y)


@pytest.mark.parametrize(
    "labels",
    [
        [datetime.date(2020, 1, 1), datetime.date(2020, 1, 5)],
        [pd.Period("2020"), pd.Period("2021")],
    ],
)
def test_date_objects_are_refused_unless_they_are_a_category(labels):
    with pytest.raises(ValueError, match="'t' holds dates or times"):
        TEST.fit(with_column(labels), Y)
    assert (
        StackedMITest(LINEAR, LikelihoodRatio("t")).fit(with_column(labels, "category"), Y).k_ == 1
    )


@pytest.mark.parametrize(
    "labels", [["EU", "NA", "SA"], ["1", "2", "3+"], ["0-9", "10-19", "20-29"], ["0", "1"]]
)
def test_sound_labels_are_silent(labels):
    assert (
        StackedMITest(LINEAR, LikelihoodRatio(["t"])).fit(with_column(labels), Y).k_
        == len(labels) - 1
    )


def test_suspect_labels_in_y_and_in_a_table():
    frames = with_column(["yes", "Yes", "no"])
    for test, y in (
        (StackedMITest(LOGISTIC), "t"),
        (StackedMITest(device=Independence("g", "t")), None),
    ):
        with pytest.warns(SMIWarning) as caught:
            test.fit(frames, y)
        assert "case or spaces" in str(caught[0].message)


@pytest.mark.parametrize(
    ("values", "y", "cell"),
    [
        (["1.5", "2", "approx 3"], "t", "approx 3"),
        ([1, 2, "3", "?"], Y, r"as '\?'"),
        ([*map(str, range(119)), "<5"], Y, "<5"),
    ],
)
def test_an_error_quotes_the_cell_at_fault(values, y, cell):
    with pytest.raises(ValueError, match=cell):
        TEST.fit(with_column(values), y)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        DAYS.dt.date,
        DAYS.dt.tz_localize("UTC"),
        DAYS.dt.to_period("D"),
        DAYS.astype(str),
        DAYS - DAYS[0],
        DAYS.dt.date.astype("date32[pyarrow]"),
    ],
)
def test_dates_in_any_form_are_refused(dates):
    for fit in (
        lambda: TEST.fit([f.assign(t=dates) for f in FRAMES], Y),
        lambda: quick().fit(X.assign(t=dates)),
    ):
        with pytest.raises(ValueError, match="'t' holds dates or times"):
            fit()


NUMBERS = [None, *range(119)]
LABELS = [None, "v", "u"] * 40


@pytest.mark.parametrize(
    "column",
    [
        pd.array([None, *(2**60 + 10**6 * i + 1 for i in range(119))], dtype="Int64"),
        pd.array([None, *(2**64 - 1 - 10**15 * i for i in range(119))], dtype="UInt64"),
        pd.Series([None, *(2**70 + 3**35 * i for i in range(119))], dtype=object),
        pd.array([None, *(2**60 + 10**6 * i + 1 for i in range(119))], dtype="int64[pyarrow]"),
        pd.array(NUMBERS, dtype="int8[pyarrow]"),
        pd.array(NUMBERS, dtype="double[pyarrow]"),
        pd.array([None, True, False] * 40, dtype="bool[pyarrow]"),
        pd.array(LABELS, dtype=pd.ArrowDtype(pa.string())),
        pd.arrays.ArrowExtensionArray(pa.array(LABELS).dictionary_encode()),
        pd.arrays.SparseArray(np.array(NUMBERS, dtype=float)),
        pd.arrays.SparseArray(np.arange(120) % 3, fill_value=0),
        pd.arrays.SparseArray(np.arange(120) % 3 == 0),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_dtype_and_its_observed_cells_come_back(column):
    table = X.assign(t=column)
    imputer = quick()
    is_observed = np.asarray(table["t"].notna())
    for data in (imputer.fit_transform(table), imputer.transform(table)):
        imputed = data.datasets[1]["t"]
        assert imputed.dtype == table["t"].dtype and imputed.notna().all()
        assert imputed[is_observed].tolist() == table["t"][is_observed].tolist()
        assert StackedMITest(LINEAR, LikelihoodRatio(["t"])).fit(list(data.datasets), Y).k_ == 1


def test_observed_decimals_keep_every_digit():
    cells = [None, *(decimal.Decimal(4867895 + 13 * i) / 100 for i in range(119))]
    column = pd.array(cells, dtype=pd.ArrowDtype(pa.decimal128(38, 18)))
    imputed = quick().fit_transform(X.assign(t=column)).datasets[0]["t"]
    assert imputed[1:].tolist() == cells[1:] and imputed.dtype == column.dtype


def test_decimal_and_null_columns():
    decimals = pa.array([None, *(decimal.Decimal(i) / 4 for i in range(119))])
    imputed = quick().fit_transform(X.assign(t=pd.arrays.ArrowExtensionArray(decimals))).datasets[0]
    assert imputed["t"][1:].tolist() == [i / 4 for i in range(119)]
    nulls = pd.arrays.ArrowExtensionArray(pa.nulls(120))
    with pytest.raises(ValueError, match="'t' is missing in every row"):
        quick().fit(X.assign(t=nulls))
    assert quick().fit(X).transform(X.assign(a=nulls, g=nulls)).datasets[0].notna().all(axis=None)


def test_imputations_with_different_ordered_categories_keep_the_order():
    parts = (["low", "high"], ["low", "mid", "high"])
    imputations = [
        pd.DataFrame({"g": pd.Categorical(part[-2:], part, ordered=True)}) for part in parts
    ]
    assert Imputations(imputations).datasets[0]["g"].dtype == imputations[1]["g"].dtype


IDS = pd.Index([f"p{i}" for i in range(120)])


def test_one_table_and_its_imputations_match_by_position_with_a_warning():
    table = X.set_axis(IDS)
    y = pd.Series(Y, IDS).sort_index()
    pipeline = make_pipeline(quick(), PooledEstimator(LINEAR))
    expected = pipeline.fit(table, y.to_numpy())[-1].summary()
    with pytest.warns(SMIWarning, match="matched by position"):
        assert_frame_equal(pipeline.fit(table, y)[-1].summary(), expected)
    imputations = quick().fit_transform(table)[:].select(["b", "c"]).map(lambda d: 2 * d)
    with pytest.warns(SMIWarning, match="matched by position"):
        assert TEST.fit(imputations, y).D_ == TEST.fit(imputations, y.to_numpy()).D_


@pytest.mark.filterwarnings("ignore:A column-vector y")
@pytest.mark.parametrize(
    "form",
    [lambda s: s, pd.Series.to_frame, lambda s: [s] * 4, lambda s: Imputations([s.to_frame()] * 4)],
)
def test_imputations_that_the_user_brings_match_by_label(form):
    frames = [f.set_axis(IDS) for f in FRAMES]
    weight = 1 + np.arange(120) % 3
    y, w = (form(pd.Series(vector, IDS).sort_index()) for vector in (Y, weight))
    expected = StackedMITest(LINEAR).fit(frames, Y, sample_weight=weight)
    assert_same_test(StackedMITest(LINEAR).fit(frames, y, sample_weight=w), expected)


def test_masks_match_by_label_and_a_partial_match_warns():
    data = Imputations([f.set_axis(IDS) for f in FRAMES])
    assert data[pd.Series(np.arange(120) < 3, IDS).sort_index()].datasets[0].index.equals(IDS[:3])
    with pytest.warns(SMIWarning, match="only in part"):
        TEST.fit(data, pd.Series(Y, IDS[::-1].str.replace("p1", "q1")))


def through_csv(frame, **options):
    return pd.read_csv(io.StringIO(frame.to_csv(**options)))


def test_psfmis_long_file():
    long = pd.concat(f.assign(Impnr=i + 1, y=Y) for i, f in enumerate(FRAMES))
    expected = PooledEstimator(LINEAR).fit(FRAMES, Y).summary()
    for data in (Imputations.from_long(long), [part for _, part in long.groupby("Impnr")]):
        assert_frame_equal(PooledEstimator(LINEAR).fit(data, "y").summary(), expected)
    with pytest.warns(ImputationWarning, match="from_long"):
        pooled = PooledEstimator(LINEAR).fit(long, "y")
    with pytest.warns(CompleteDataWarning):
        pooled.summary()


def test_layouts_treat_bookkeeping_alike():
    ids = {"_mi_id": IDS, "_mi_miss": 1}
    long = pd.concat(
        [f[["a", "c"]].assign(**ids, _mi_m=i + 1) for i, f in enumerate(FRAMES)], ignore_index=True
    )
    wide = FRAMES[0][["a"]].assign(**ids, **{f"c.{i + 1}": FRAMES[i]["c"] for i in (2, 0, 3, 1)})
    for read, frame in ((Imputations.from_long, long), (Imputations.from_wide, wide)):
        padded = frame.to_csv().replace("\n", ",\n") + ",,\n"
        dataset = read(pd.read_csv(io.StringIO(padded))).datasets[1]
        assert_frame_equal(dataset, FRAMES[1][["a", "c"]].set_axis(IDS.rename("_mi_id")))


def test_ids_can_be_selected_and_survive_a_file():
    index = pd.MultiIndex.from_product([IDS[:30], [1, 2, 3, 4]], names=["person", "wave"])
    data = Imputations([f.set_axis(index) for f in FRAMES])
    assert data.select(["wave", "c"]).datasets[2]["wave"].tolist() == [1, 2, 3, 4] * 30
    for id in (None, ["person", "wave"]):
        back = Imputations.from_long(through_csv(data.to_long(), index=False), id=id)
        assert_frame_equal(back.datasets[3], data.datasets[3])


def test_the_original_goes_out_and_comes_back():
    data = quick().fit_transform(X)
    long = data.to_long(include_original=True)
    assert_frame_equal(long[long[".imp"] == 0].iloc[:, 2:], X)
    assert_frame_equal(Imputations.from_long(long).to_long(include_original=True), long)
    counts = Imputations([pd.DataFrame({"k": [2**60 + 1, i], "b": [True, i == 1]}) for i in (1, 2)])
    original = counts.to_long(include_original=True)[:2]
    assert original["k"][0] == 2**60 + 1 and original[["k", "b"]].isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize("cell", ["#DIV/0!", "#VALUE!", "#NUM!", "#REF!", "#NAME?"])
def test_a_spreadsheets_error_is_no_level(cell):
    frames, y = make_frames()
    frames = [f.assign(g=f["g"].map({"u": "0.5", "v": "1.5", "w": cell})) for f in frames]
    with pytest.warns(SMIWarning, match="numbers stored as text"):
        PooledEstimator(LINEAR).fit(frames, y)

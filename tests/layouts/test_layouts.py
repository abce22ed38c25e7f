"""Every layout must give back the imputations that it was written from."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from sksmi import Imputations, StackedMITest
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, make_frames

FRAMES, _ = make_frames(n=12, m=3)
ORIGINAL = FRAMES[0].mask((FRAMES[0] != FRAMES[1]) | (FRAMES[0] != FRAMES[2]))
INCOMPLETE = ORIGINAL.isna().any(axis=1)


def assert_holds_frames(data):
    assert data.n_imputations == 3
    for actual, expected in zip(data.datasets, FRAMES, strict=True):
        assert_frame_equal(actual.reset_index(drop=True), expected)


def long_frame(imputation, id=None, original=True, start=1):
    """Return FRAMES in the long layout, numbered from ``start``, after any ``original`` block."""
    blocks = [ORIGINAL, *FRAMES] if original else FRAMES
    parts = [
        block.assign(**{imputation: number}, **({id: range(1, 13)} if id else {}))
        for number, block in enumerate(blocks, start - original)
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize("case", [str, str.upper, str.lower])
@pytest.mark.parametrize("original", [True, False])
@pytest.mark.parametrize(
    ("imputation", "id"),
    [
        (".imp", ".id"),
        ("Imputation_", None),
        ("_Imputation_", None),
        ("_MULT_", "SEQN"),
        ("_mi_m", "_mi_id"),
    ],
)
def test_known_long_layouts(imputation, id, original, case):
    frame = long_frame(case(imputation), id and case(id), original)
    assert_holds_frames(Imputations.from_long(frame))
    assert_holds_frames(Imputations.from_long(frame[[*frame.columns[5:], *frame.columns[:5]]]))
    interleaved = frame.iloc[np.arange(len(frame)).reshape(-1, 12).T.ravel()]
    assert_holds_frames(Imputations.from_long(interleaved))
    with pytest.raises(ValueError, match=r"Imputations\.from_long"):
        StackedMITest(LINEAR).fit(frame, "a")


@given(st.integers(0, 1000))
def test_shuffled_rows(seed):
    frame = long_frame("copy", "person").sample(frac=1, random_state=seed)
    assert_holds_frames(Imputations.from_long(frame, "copy", "person"))


@pytest.mark.parametrize("shuffle", [False, True])
def test_stata_mlong(shuffle):
    frame = long_frame("_mi_m", "_mi_id")
    frame["_mi_miss"] = INCOMPLETE.astype(float)
    frame = frame[(frame["_mi_m"] == 0) | np.tile(INCOMPLETE, 4)]
    assert len(frame) < 48
    assert_holds_frames(
        Imputations.from_long(frame.sample(frac=1, random_state=0) if shuffle else frame)
    )
    with pytest.raises(ValueError, match="marked incomplete"):
        Imputations.from_long(
            frame[(frame["_mi_m"] == 0) | (frame["_mi_id"] != INCOMPLETE.idxmax() + 1)]
        )


def test_a_complete_block_0_is_an_imputation():
    assert_holds_frames(Imputations.from_long(long_frame("copy", original=False, start=0), "copy"))
    with pytest.warns(ImputationWarning, match="taken for an imputation"):
        assert_holds_frames(Imputations.from_long(long_frame(".imp", original=False, start=0)))


def test_labels_as_imputation_numbers():
    frame = long_frame("Imputation_")
    for labels in (
        {0: "Original data", 1: "1", 2: "2", 3: "10"},
        {0: "Datos originales", 1: 1.0, 2: 2.0, 3: 10.0},
        {0: "Données d'origine", 1: "1", 2: "2", 3: "10"},
        {0: "0", 1: "1", 2: "2", 3: "10"},
    ):
        assert_holds_frames(
            Imputations.from_long(frame.assign(Imputation_=frame["Imputation_"].map(labels)))
        )


def test_imputation_and_id_in_the_index_or_in_several_columns():
    frame = long_frame(".imp", ".id")
    assert_holds_frames(Imputations.from_long(frame.set_index([".imp", ".id"])))
    assert_holds_frames(Imputations.from_long(pd.concat(FRAMES, keys=[1, 2, 3], names=["m"]), "m"))
    frame = frame.assign(house=(frame[".id"] - 1) // 4, member=(frame[".id"] - 1) % 4)
    data = Imputations.from_long(frame.sample(frac=1, random_state=0), id=["house", "member"])
    assert_holds_frames(data)
    assert data.to_long()[".id"].nunique() == 12


def test_a_long_frame_split_by_hand_loses_its_markers():
    frame = long_frame(".imp", ".id", original=False)
    assert_holds_frames(Imputations([part for _, part in frame.groupby(".imp")]))


def test_to_long_and_back():
    assert_holds_frames(Imputations.from_long(Imputations(FRAMES).to_long()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(index=20), "Imputations 1 and 2 have different rows.*ids 9"),
        (lambda f: f.replace({".id": {2: 1}}), "Imputation 1 has duplicate ids: 1"),
        (lambda f: f[f[".imp"] <= 1], "at least 2 imputations; got m = 1"),
        (lambda f: f.drop(columns=".imp"), "no known imputation column"),
        (lambda f: f.assign(_mult_=1), "several imputation columns"),
        (lambda f: f.drop(columns=".id", index=30), "Imputation 2 has 11 rows"),
        (lambda f: f.replace({".imp": {3: np.nan}}), "'.imp' is missing in 12 rows"),
    ],
)
def test_bad_long_frames(change, message):
    with pytest.raises(ValueError, match=message):
        Imputations.from_long(change(long_frame(".imp", ".id")))


def wide_frame(pattern, original):
    """Return FRAMES in the wide layout, with version i of column x named by ``pattern``."""
    versions = {pattern.format(i=i, x=x): f[x] for x in "cdg" for i, f in enumerate(FRAMES, 1)}
    return ORIGINAL[list("abcdg" if original else "ab")].assign(**versions)


@pytest.mark.parametrize("original", [True, False])
@pytest.mark.parametrize("pattern", ["_{i}_{x}", "{x}.{i}"])
def test_known_wide_layouts(pattern, original):
    assert_holds_frames(Imputations.from_wide(wide_frame(pattern, original)))


def test_wide_details():
    frame = wide_frame("{x}.{i}", False).assign(**{f"{x}.0": ORIGINAL[x] for x in "cdg"})
    assert_holds_frames(Imputations.from_wide(frame))
    assert "PM2.5" in Imputations.from_wide(frame.assign(**{"PM2.5": 1})).columns
    mapping = {x: [f"PV{i}{x}" for i in (1, 2, 3)] for x in "cdg"}
    assert_holds_frames(Imputations.from_wide(wide_frame("PV{i}{x}", False), mapping))
    stata = wide_frame("_{i}_{x}", True).assign(_mi_miss=INCOMPLETE)
    assert_holds_frames(Imputations.from_wide(stata))
    with pytest.raises(ValueError, match=r"Imputations\.from_wide"):
        StackedMITest(LINEAR).fit(stata, "a")


@pytest.mark.parametrize(
    ("drop", "columns", "message"),
    [
        ("c.2", None, "'c' has no version for imputation 2"),
        ([], {"c": ["c.1", "c.9"]}, "'c.9', listed for 'c', is not a column"),
        ([], {"c": ["c.1", "c.2"], "d": ["d.1"]}, "'d' has 1 imputations"),
        ([], {"c": ["c.1", "c.1"]}, "listed twice"),
        ([f"{x}.{i}" for x in "cdg" for i in "123"], None, "No columns are named like"),
    ],
)
def test_bad_wide_frames(drop, columns, message):
    with pytest.raises(ValueError, match=message):
        Imputations.from_wide(wide_frame("{x}.{i}", False).drop(columns=drop), columns)


def test_the_row_numbers_of_a_csv_file_are_no_feature():
    text = long_frame(".imp", ".id").to_csv()
    assert_holds_frames(Imputations.from_long(pd.read_csv(StringIO(text))))


def test_row_numbers_that_restart_in_each_imputation_are_no_feature():
    frames = make_frames()[0]
    text = pd.concat(f.assign(imp=i + 1) for i, f in enumerate(frames)).to_csv()
    assert list(Imputations.from_long(pd.read_csv(StringIO(text)), "imp").columns) == [*frames[0]]

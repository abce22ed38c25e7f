"""Columns that are no data, indicators, and the summary of what was decided."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from sksmi import PooledEstimator
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, make_incomplete, quick

X, Y = make_incomplete()
RNG = np.random.default_rng(1)
NO_DATA = {
    "number": RNG.permutation(np.r_[1000:1100, 5000:5100]),
    "name": [f"p{i}" for i in range(200)],
    "day": pd.date_range("2020", periods=200),
}
FRAME = X.assign(y=Y)


def test_auxiliaries_that_are_no_data_change_nothing():
    pooled = PooledEstimator(LINEAR, formula="y ~ a + b", imputer=quick())
    assert_frame_equal(pooled.fit(FRAME).summary(), pooled.fit(FRAME.assign(**NO_DATA)).summary())
    reasons = pooled.imputer_.summary()["left_out"].dropna()
    assert reasons.tolist() == ["an identifier", "an identifier", "dates"]


def test_a_feature_that_looks_like_no_data_draws_a_warning():
    name = "number"
    with pytest.warns(
        ImputationWarning, match=f"'{name}' looks like .* passthrough".replace(" p", ".*p")
    ):
        quick().fit(X.assign(**{name: NO_DATA[name]}))


def test_a_nearly_empty_feature_draws_a_warning_and_sound_ones_do_not():
    with pytest.warns(ImputationWarning, match="means 'none'"):
        quick().fit(X.assign(pool=np.where(np.arange(200) < 12, RNG.choice(["a", "b"], 200), None)))
    quick().fit(
        X.assign(pay=RNG.integers(10**4, 10**6, 200), year=np.sort(RNG.integers(1990, 2020, 200)))
    )


def test_passthrough_columns_are_neither_imputed_nor_predictors():
    frame = X.assign(**NO_DATA)
    imputer = quick(passthrough=list(NO_DATA))
    plain = quick().fit(X, Y)
    for actual, expected in [
        (imputer.fit_transform(frame, Y), quick().fit_transform(X, Y)),
        (imputer.transform(frame), plain.transform(X)),
    ]:
        assert_frame_equal(actual.datasets[1], expected.datasets[1].assign(**NO_DATA))
    assert imputer.get_feature_names_out().tolist() == frame.columns.tolist()


@pytest.mark.parametrize("as_array", [False, True])
def test_indicators_are_those_of_scikit_learn(as_array):
    table = X[["a", "b", "c"]].to_numpy() if as_array else X[["a", "b", "c"]]
    imputer = quick(add_indicator=True)
    stock = SimpleImputer(add_indicator=True).fit(table)
    for imputations in (imputer.fit_transform(table, Y), imputer.transform(table)):
        np.testing.assert_array_equal(
            np.asarray(imputations)[1, :, 3:], stock.transform(table)[:, 3:]
        )
    assert imputer.get_feature_names_out().tolist() == stock.get_feature_names_out().tolist()


@pytest.mark.parametrize("formula", [None, "a + b + c + g + missingindicator_b"])
def test_indicators_inside_fit_or_as_a_step(formula):
    y = Y + 3 * X["b"].isna()
    imputer = quick(add_indicator=True)
    inside = PooledEstimator(LINEAR, formula=formula, imputer=imputer).fit(X, y)
    steps = make_pipeline(imputer, PooledEstimator(LINEAR, formula=formula)).fit(X, y)
    assert_frame_equal(inside.summary(), steps[-1].summary())
    for rows in (X, X.dropna()):
        np.testing.assert_allclose(inside.predict(rows), steps.predict(rows))
    assert inside.summary()["estimate"]["missingindicator_b"] > 1


def test_the_summary_has_a_row_for_each_column():
    imputer = quick(bounds={"b": (-9, None)}, passthrough="name").fit(
        FRAME.assign(name=NO_DATA["name"]), "y"
    )
    summary = imputer.summary()
    assert set(summary.index) == {*FRAME, "name"}
    assert summary.loc["b"].tolist()[:4] == [X["b"].isna().mean(), "normal", -9, np.inf]
    assert summary["left_out"].dropna().to_dict() == {"name": "passthrough"}


@pytest.mark.parametrize("name", ["ames", "support"])
def test_no_warning_on_the_sound_columns_of_real_tables(name, shared_data):
    frame = pd.read_csv(shared_data / f"{name}.csv.gz")
    unsound = ["Order", "PID", "Alley", "Pool QC", "Misc Feature"]
    quick(2, max_iter=3).fit(frame.drop(columns=unsound, errors="ignore"))

"""The compact model that fills rows for prediction."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sksmi import PooledEstimator
from sksmi._impute.new_rows.conditional_means import _levels
from sksmi.plotting import ImputedValuesDisplay
from tests.helpers import LINEAR, make_incomplete, quick

RNG = np.random.default_rng(0)
COMPLETE = RNG.normal(size=(5000, 4)) @ RNG.normal(size=(4, 4)) * [1, 1e3, 1e-3, 1] + [0, 0, 7, 0]
FITTED = quick(2, output="mean").fit(COMPLETE)


@given(st.lists(st.booleans(), min_size=4, max_size=4).filter(any))
def test_a_number_gets_its_least_squares_prediction_from_the_observed_cells(is_missing):
    is_missing = np.array(is_missing)
    design = np.column_stack([np.ones(5000), COMPLETE[:, ~is_missing]])
    expected = design[:9] @ np.linalg.lstsq(design, COMPLETE[:, is_missing], rcond=None)[0]
    filled = FITTED.transform(np.where(is_missing, np.nan, COMPLETE[:9]))
    errors = (filled[:, is_missing] - expected) / COMPLETE[:, is_missing].std(axis=0)
    np.testing.assert_allclose(errors, 0, atol=0.01)


def test_filled_numbers_keep_the_observed_range():
    filled = FITTED.transform([[1e6, np.nan, np.nan, np.nan]])[0, 1:]
    ends = np.quantile(COMPLETE[:, 1:], [0, 1], axis=0)
    assert np.all(np.any(filled == ends, axis=0))


def test_nothing_grows_with_the_training_rows():
    sizes = []
    for n_rows in (1000, 8000):
        X, y = make_incomplete(n=n_rows)
        imputer = quick(output="mean", cluster="site").fit(X.assign(site=X.index // 5), y)
        sizes.append(len(pickle.dumps(imputer)))
    assert sizes[1] < sizes[0] + 100 < 12_000
    display = ImputedValuesDisplay.from_estimator(imputer, "b")
    assert display.observed.std() == pytest.approx(X["b"].std(), rel=0.02)


def test_a_prediction_weighs_a_missing_category_by_its_probabilities():
    rng = np.random.default_rng(0)
    code = rng.choice([1, 2, 9], size=2000, p=[0.5, 0.3, 0.2])
    table = pd.DataFrame({"code": code, "label": code.astype(str).astype(object) + "x"})
    table["y"] = 10.0 * (code == 2) + rng.normal(size=2000)
    for term, column in (("C(code)", "code"), ("label", "label")):
        model = PooledEstimator(LINEAR, formula=f"y ~ {term}", imputer=quick(20))
        model.fit(table[[column, "y"]].assign(**{column: table[column][1:]}))
        assert model.predict(table[[column]][:1].mask([[True]]))[0] == pytest.approx(3, abs=0.3)


def test_a_category_gets_its_likeliest_level():
    rng = np.random.default_rng(0)
    level = rng.integers(3, size=900)
    table = pd.DataFrame(np.eye(3)[level, :2] + rng.normal(0, 0.1, (900, 2)), columns=["u", "v"])
    table["g"] = np.array(["first", "second", "third"])[level]
    filled = quick(output="mean").fit(table).transform(table.assign(g=None))
    assert filled["g"].tolist() == table["g"].tolist()


def test_shares_pick_levels_in_proportion_once_negative_probabilities_are_dropped():
    probabilities = np.array([[0.75], [-0.5], [0.75]])
    shares = (np.arange(10)[:, None] + 0.5) / 10
    assert _levels(probabilities, shares).ravel().tolist() == [0] * 5 + [2] * 5


def test_a_missing_code_is_averaged_over_whole_codes():
    """y is 0, 10, 0 at the codes 1, 2, 3. The mean code is 1.5, where the parabola gives 7.5."""
    code = np.repeat([1.0, 2.0, 3.0], [600, 300, 100])
    table = pd.DataFrame({"code": code, "y": 10.0 * (code == 2) + np.resize([0.1, -0.1], 1000)})
    model = PooledEstimator(LINEAR, formula="y ~ code + I(code**2)", imputer=quick(20))
    model.fit(table.assign(code=table["code"][1:]))
    assert model.predict(pd.DataFrame({"code": [np.nan]}))[0] == pytest.approx(5, abs=0.6)

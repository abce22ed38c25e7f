"""ns() is R's natural spline, and every spline shows its knots."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import PooledEstimator
from sksmi._formula.splines import _round_like
from tests.formula.test_coder import TABLE, built, learn
from tests.helpers import LINEAR, ROOT

IN_R = json.loads((ROOT / "tests/r/splines.json").read_text())
ROUNDED = pd.DataFrame({"x": IN_R["x"], "tied": IN_R["tied"]})


@pytest.mark.parametrize("term", IN_R["terms"])
def test_ns_against_r(term):
    coder = learn(term, ROUNDED)
    new_rows = pd.DataFrame({"x": IN_R["at"], "tied": IN_R["at"]})
    expected = IN_R["terms"][term]
    assert_allclose(coder.knots[term], expected["knots"])
    assert_allclose(built(coder, new_rows).T, expected["columns"], atol=1e-9)
    assert coder.names == [f"{term}[{j}]" for j in range(1, len(expected["knots"]))]


@given(df=st.integers(2, 7), shift=st.floats(-1e6, 1e6), scale=st.floats(1e-2, 1e8))
def test_ns_spans_scipys_natural_splines_in_any_units(df, shift, scale):
    table = TABLE.assign(x=shift + scale * TABLE["a"])
    coder = learn(f"ns(x, {df})", table)
    [knots] = coder.knots.values()
    curve = CubicSpline(knots, np.cos(np.arange(df + 1)), bc_type="natural")(table["x"])
    design = np.column_stack([np.ones(len(table)), built(coder, table)])
    assert_allclose(design @ np.linalg.lstsq(design, curve, rcond=None)[0], curve, atol=1e-6)


def test_ns_learns_from_the_stacked_imputations_and_counts():
    imputations = [TABLE.assign(a=TABLE["a"] + i * (TABLE.index < 30)) for i in range(3)]
    counts = np.arange(len(TABLE)) % 3 + 1
    stacked = np.concatenate([np.repeat(table["a"], counts) for table in imputations])
    knots = learn("ns(a, 4)", imputations, counts).knots["ns(a, 4)"]
    assert_allclose(knots, np.quantile(stacked, [0, 0.25, 0.5, 0.75, 1]))


def test_every_spline_has_knots_under_its_name():
    coder = learn("bs(a,df=4):g + cr(tied, df=4) + I(2 * ns(b, 2)) + poly(y, 2)")
    assert coder.knots.keys() == {"bs(a,df=4)", "cr(tied, df=4)", "ns(b, 2)"}
    assert_allclose(coder.knots["bs(a,df=4)"], TABLE["a"].quantile([0, 0.5, 1]))
    assert_allclose(coder.knots["cr(tied, df=4)"], [0, 1, 2, 3])
    assert_allclose(coder.knots["ns(b, 2)"], TABLE["b"].quantile([0, 0.5, 1]))


def test_a_knot_on_the_boundary_is_refused_with_advice_that_works():
    table = TABLE.assign(x=TABLE["a"].clip(lower=0))
    with pytest.raises(ValueError, match=r"strictly between.*knots=\["):
        learn("ns(x, 4)", table)
    assert built(learn("ns(x, knots=[0.5, 1])", table), table).shape[1] == 3


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(a, 0)", "df must be an integer of at least 1"),
        ("ns(a, 2.5)", "df must be an integer"),
        ("ns(a, 10**9)", "columns for one curve"),
        ("ns(a, 3, knots=[0])", "either df or knots"),
        ("ns(a, knots=[99])", "strictly between"),
        ("ns(0 * a, 1)", "strictly between"),
        ("ns(g, 3)", "cannot be used"),
        ("rcs(a, 4)", r"Write ns\(x, df\)"),
    ],
)
def test_bad_natural_splines(term, message):
    with pytest.raises(ValueError, match=message):
        learn(term)


@pytest.mark.parametrize("estimator", [LINEAR, Ridge(), make_pipeline(StandardScaler(), LINEAR)])
def test_a_fitted_estimator_has_the_knots(estimator):
    pooled = PooledEstimator(estimator, formula="y ~ ns(a, df=2) + b").fit(TABLE)
    assert list(pooled.knots_) == ["ns(a, df=2)"]
    assert_allclose(pooled.knots_["ns(a, df=2)"], TABLE["a"].quantile([0, 0.5, 1]))
    assert PooledEstimator(estimator).fit(TABLE[["a"]], TABLE["y"]).knots_ == {}
    assert not hasattr(PooledEstimator(estimator), "knots_")


def test_knots_at_distinct_values_average_over_the_imputations():
    imputations = [pd.DataFrame({"x": [0.0, 1, 2, 3, last]}) for last in (4, 5, 12)]
    assert_allclose(learn("cr(x, df=3)", imputations).knots["cr(x, df=3)"], [0, 2, 7])
    imputations = [pd.DataFrame({"x": [0.0, 1, middle, 20, 21]}) for middle in (4, 5, 12)]
    assert_allclose(learn("cr(x, df=3)", imputations).knots["cr(x, df=3)"], [0, 7, 21])


def test_imputed_values_are_rounded_like_the_nearest_observed_one():
    rounded = _round_like(np.array([10.0, 11.0, 20.5]), np.array([11.8, 19.4]))
    assert_allclose(rounded, [12, 19.5])

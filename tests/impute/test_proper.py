"""Tables on which chained equations go wrong without a word."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

from sksmi import PooledEstimator, StackedMITest
from sksmi._impute.columns.numeric import NormalDraws, Standardisation
from sksmi._impute.columns.regression import Sample
from sksmi._impute.columns.support import Support
from sksmi._impute.plan import blocks
from sksmi.devices import FunctionDevice, Wald
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, LOGISTIC, make_incomplete, quick

N = 800


def collinear_columns(kind):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=N)
    noise = rng.normal(size=(N, 5))
    kg = 75 + 12 * factor
    items = pd.DataFrame(factor[:, None] + noise).add_prefix("item")
    columns = {
        "units": pd.DataFrame({"kg": kg.round(1), "lb": (2.20462 * kg).round()}),
        "cut": pd.DataFrame({"kg": kg, "heavy": 1.0 * (kg > 80)}),
        "sum": items.assign(total=items.sum(axis=1)),
        "visits": pd.DataFrame(factor[:, None] + 0.1 * noise).add_prefix("visit"),
    }[kind]
    return columns.assign(z=0.7 * factor + 0.7 * rng.normal(size=N))


@pytest.mark.parametrize("kind", ["units", "cut", "sum", "visits"])
@pytest.mark.parametrize("together", [True, False])
def test_collinear_columns_keep_their_spread_and_correlations(kind, together):
    full = collinear_columns(kind)
    rng = np.random.default_rng(1)
    is_missing = (rng.random((N, 1 if together else full.shape[1])) < 0.35) & (full.columns != "z")
    X = full.mask(is_missing)
    rows = is_missing.any(axis=1)
    imputer = quick(4, max_iter=5)
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        drawn = pd.concat(imputed[rows] for imputed in data.datasets)
        np.testing.assert_allclose(drawn.std(), full.std(), rtol=0.13)
        np.testing.assert_allclose(drawn.corr(), full.corr(), atol=0.1)


def test_chains_that_stand_still_are_named(monkeypatch):
    monkeypatch.setattr(blocks, "pairs_in", lambda *_: ())
    X = collinear_columns("units")
    X.loc[:200, ["kg", "lb"]] = X.loc[150:300, "z"] = np.nan
    with pytest.warns(ImputationWarning, match="not mixed for 'kg', 'lb':"):
        quick(max_iter=5).fit(X)


@pytest.mark.parametrize("kind", ["whole", "shifted", "skewed"])
def test_auto_reaches_beyond_the_observed_values(kind):
    """x is missing mostly where z is high. Plain matching makes z look like a real effect."""
    rng = np.random.default_rng(0)
    n = 6000
    x = (rng.gamma(6, 8, n) if kind == "skewed" else rng.normal(50, 10, n)).round()
    z, y = (x - x.mean()) / x.std() * np.array([[0.7], [1]]) + [[0.7], [1]] * rng.normal(
        size=(2, n)
    )
    x = np.where(rng.random(n) < expit(3 * z), np.nan, x - 50 * (kind == "shifted"))
    imputations = quick(40, max_iter=1).fit_transform(pd.DataFrame({"x": x, "z": z}), y)
    table = PooledEstimator(LINEAR).fit(imputations, y).summary()
    drawn = np.asarray(imputations)[:, :, 0]
    assert abs(table["statistic"]["z"]) < 2 and drawn.max() > np.nanmax(x)
    assert not np.any(drawn % 1) and (kind == "shifted" or drawn.min() > 0)


@pytest.mark.parametrize(
    ("low", "high", "decimals", "is_attested"),
    [(1, 5, 0, True), (0, 10, 0, False), (0, 1, 2, False), (0, 100, 1, False)],
)
def test_scales_and_shares_keep_their_bounds(low, high, decimals, is_attested):
    """The top is mostly missing. Where hardly a row shows it, it has to be declared."""
    rng = np.random.default_rng(0)
    z = rng.normal(size=600)
    x = (low + (high - low) * expit(2 * z + rng.normal(size=600))).round(decimals)
    X = np.column_stack([np.where(rng.random(600) < expit(2 * z), np.nan, x), z])
    bounds = None if is_attested else {0: (None, high)}
    drawn = np.asarray(quick(5, bounds=bounds).fit_transform(X))[:, :, 0]
    assert low <= drawn.min() and drawn.max() <= high and (drawn == drawn.round(decimals)).all()


@pytest.mark.parametrize(("method", "least"), [("auto", 0.92), ("local", 0.9), ("pmm", 0.78)])
def test_small_samples_keep_their_slope(method, least):
    slopes = []
    for seed in range(50):
        x, noise = np.random.default_rng(seed).normal(size=(2, 25))
        X = np.column_stack([x, np.where(np.arange(25) < 10, np.nan, 100 + x + noise)])
        imputations = quick(4, max_iter=1, method=method, random_state=seed).fit_transform(X)
        slopes += [np.polyfit(*imputed.T, 1)[0] for imputed in imputations.datasets]
    assert least < np.mean(slopes) < 1.12


def test_normal_draws_have_the_posterior_predictive_variance():
    rng = np.random.default_rng(0)
    y = np.arange(8.0)
    sample = Sample.of(np.empty((0, 8)), y)
    wide = Standardisation(0.0, 1.0, Support(np.array([-1e3, 1e3])))
    draws = [
        NormalDraws(sample, wide, rng).draw(np.empty((0, 1)), rng.random((2, 1, 1)))
        for _ in range(4000)
    ]
    assert np.var(draws) == pytest.approx(y.var(ddof=1) * (1 + 1 / 8) * 7 / 5, rel=0.1)


def test_rows_of_weight_zero_change_nothing():
    rng = np.random.default_rng(0)
    keep = np.arange(400) % 3 == 0
    x = rng.normal(size=400)
    y = np.where(keep, x, -x) + rng.normal(size=400)
    X = pd.DataFrame({"x": x}).mask(rng.random((400, 1)) < 0.4)
    pooled = PooledEstimator(LINEAR, random_state=0)
    assert_frame_equal(
        pooled.fit(X, y, sample_weight=1 * keep).summary(), pooled.fit(X[keep], y[keep]).summary()
    )


def test_a_table_of_counts_is_expanded_or_warned_of():
    cells = pd.DataFrame({"x": [0, 1, np.nan] * 2, "y": [0, 0, 0, 1, 1, 1]})
    counts = np.array([30, 20, 25, 15, 35, 20])
    test = StackedMITest(LOGISTIC, imputer=quick(5))
    expected = test.fit(cells.loc[cells.index.repeat(counts)], "y").pvalue_
    assert test.fit(cells, "y", sample_weight=counts).pvalue_ == pytest.approx(expected)
    with pytest.warns(ImputationWarning, match="counts 14,500,000 units"):
        test.set_params(device=FunctionDevice(lambda X, y, sample_weight: len(X), 1))
        test.fit(cells, "y", sample_weight=100_000 * counts)
    big = cells.loc[cells.index.repeat(counts)]
    test.set_params(device=Wald(cov="robust")).fit(big, "y", sample_weight=np.full(len(big), 9000))


def body():
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"kg": rng.normal(75, 10, 300), "m": rng.normal(1.7, 0.08, 300)})
    X = full.mask(rng.random(full.shape) < 0.25).assign(bmi=lambda d: d.kg / d.m**2)
    pressure = full.kg / full.m**2 + 0.1 * rng.normal(size=300)
    return X.assign(pressure=pressure.mask(rng.random(300) < 0.2))


DERIVED = {"bmi": lambda d: d.kg / d.m**2, "obese": lambda d: d.bmi > 30}


def test_derived_columns_are_computed_and_do_not_predict_their_sources():
    X = body()
    imputer = quick(derived=DERIVED, max_iter=5)
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        for imputed in data.datasets:
            np.testing.assert_allclose(imputed["bmi"], imputed["kg"] / imputed["m"] ** 2)
            assert (
                imputed["obese"].equals(imputed["bmi"] > 30)
                and imputed["pressure"].corr(imputed["bmi"]) > 0.97
            )
    assert imputer.get_feature_names_out().tolist() == [*X, "obese"]
    assert imputer.methods_["bmi"] == "derived"
    assert imputer.summary().loc["kg", "predictors"] == ("m", "pressure")
    test = StackedMITest(LINEAR, Wald(["obese"]), imputer=imputer, method="adaptive")
    assert test.fit(X, np.arange(300) % 7).k_ == 1


def test_suspect_derivations():
    X = body()
    with pytest.warns(ImputationWarning, match="does not reproduce"):
        quick(derived={"bmi": lambda d: d.kg / d.m}).fit(X.drop(columns="pressure"))
    with pytest.warns(ImputationWarning, match="rows that lack one of its sources"):
        quick(derived=DERIVED).fit(X.fillna({"bmi": 25}).drop(columns="pressure"))
    for derived, message in [
        ({"bmi": "kg / m"}, "must map each column to a function"),
        ({"bmi": lambda d: d.weight}, "'bmi' failed.*weight"),
        ({"new": lambda d: np.log(d.kg - 75)}, "'new' gives missing or infinite"),
        ({"new": lambda d: d.kg[:3]}, "one value for each"),
    ]:
        with pytest.raises(ValueError, match=message):
            quick(derived=derived).fit(X.drop(columns="bmi"))


@pytest.mark.parametrize("drop_first", [False, True])
@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("dtype", [float, "boolean"])
def test_one_hot_blocks_come_back_consistent(drop_first, together, dtype):
    rng = np.random.default_rng(0)
    z = rng.normal(size=500)
    full = pd.get_dummies(
        pd.qcut(z + rng.normal(size=500), 4, list("abcd")), drop_first=drop_first
    ).astype(dtype)
    is_missing = np.broadcast_to(
        rng.random((500, 1 if together else full.shape[1])) < 0.25, full.shape
    )
    X = full.mask(is_missing).assign(z=z)
    imputer = quick()
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        block = data.datasets[0][full.columns]
        assert set(block.sum(axis=1)) == ({0, 1} if drop_first else {1})
        assert_frame_equal(block.mask(is_missing), X[full.columns])
        np.testing.assert_allclose(block.astype(float).mean(), 0.25, atol=0.05)


@pytest.mark.parametrize(
    ("kind", "incomplete"), [("normal", "abs"), ("gamma", "a"), ("whole", "as")]
)
def test_a_sum_is_kept(kind, incomplete):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(N, 2)) if kind == "normal" else rng.gamma(3, 5, (N, 2))
    X = pd.DataFrame(parts.round() if kind == "whole" else parts, columns=["a", "b"])
    X = X.assign(s=X.a + X.b).mask((rng.random((N, 3)) < 0.2) & [c in incomplete for c in "abs"])
    for imputed in quick(2, max_iter=15).fit_transform(X).datasets:
        np.testing.assert_allclose(imputed.a + imputed.b, imputed.s, atol=0.01)


def test_a_part_of_a_sum_keeps_its_zeros():
    rng = np.random.default_rng(0)
    a, b = rng.gamma(2, size=(2, N)) * [rng.random(N) < 0.4, np.ones(N)]
    X = pd.DataFrame({"a": np.where(np.arange(N) % 3, a, np.nan), "b": b, "total": a + b})
    for imputed in quick().fit_transform(X).datasets:
        np.testing.assert_array_equal(imputed["a"] == 0, a == 0)


@pytest.mark.filterwarnings("error::sksmi.exceptions.SMIWarning")
def test_counts_are_expanded_in_a_table_of_any_size_if_that_at_most_doubles_it(monkeypatch):
    monkeypatch.setattr("sksmi._prepare.prepare._MAX_EXPANDED_ROWS", 10)
    X, y = make_incomplete(n=200)
    model = PooledEstimator(LINEAR, imputer=quick())
    model.fit(X, y, sample_weight=np.resize([1, 2], 200))
    with pytest.warns(ImputationWarning, match="counts 600 units"):
        model.fit(X, y, sample_weight=np.resize([2, 4], 200))

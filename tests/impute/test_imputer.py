import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal
from sklearn.tree import DecisionTreeRegressor

from sksmi.exceptions import SMIWarning
from tests.helpers import make_incomplete, quick


def assert_completes(X, data):
    for imputed in data.datasets:
        assert not imputed.isna().any(axis=None)
        assert imputed.dtypes.equals(X.dtypes) and imputed.index.equals(X.index)
        for name, column in X.items():
            assert imputed[name][column.notna()].tolist() == column.dropna().tolist()


def mixed_frame(seed=0, n=120):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "normal": rng.normal(size=n),
            "single": rng.normal(size=n).astype("float32"),
            "count": pd.array(rng.poisson(2, n), dtype="Int32"),
            "share": rng.random(n),
            "income": 1e6 * rng.lognormal(size=n),
            "binary": rng.integers(2, size=n) * 5.0,
            "flag": pd.array(rng.random(n) < 0.5, dtype="boolean"),
            "text": rng.choice(["x", "y", "z"], n),
            "level": pd.Categorical(
                rng.choice(["lo", "hi"], n), ["lo", "never", "hi"], ordered=True
            ),
            "constant": 3.5,
        },
        index=[f"r{i}" for i in range(n)],
    )
    return X.mask(rng.random(X.shape) < 0.15)


@settings(max_examples=6)
@given(st.integers(0, 1000), st.sampled_from(["auto", "normal", "pmm"]))
def test_dtypes_index_and_observed_cells_are_kept(seed, method):
    X = mixed_frame(seed)
    before = X.copy()
    imputer = quick(2, method=method)
    assert_completes(X, imputer.fit_transform(X))
    new = mixed_frame(seed + 1, n=8)
    assert_completes(new, imputer.transform(new))
    assert_frame_equal(X, before)


def test_auto_keeps_values_plausible():
    X = mixed_frame(n=400)
    imputer = quick()
    imputed = imputer.fit_transform(X).datasets[0]
    assert imputer.methods_["normal"] == "normal" and not imputed["normal"].isin(X["normal"]).all()
    for name in X.columns[2:]:
        assert imputed[name].isin(X[name].dropna()).all()
    assert imputer.chain_means_["income"].shape == (3, 2)
    assert imputer.chain_means_["income"][0, -1] == pytest.approx(
        imputed["income"][X["income"].isna()].mean()
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("number", {"method": "normal"}),
        ("number", {"method": "pmm"}),
        ("binary", {}),
        ("number", {"estimator": DecisionTreeRegressor()}),
    ],
)
def test_imputations_vary_as_much_as_the_posterior(kind, options):
    """With half the rows missing at random, the imputed mean has twice the variance of draws
    from a fixed model: 1/n_missing + 1/n_observed."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    X[:, 0] = X[:, 0] > 0 if kind == "binary" else X[:, 0]
    X[200:, 0] = np.nan
    means = quick(150, max_iter=1, **options).fit(X).chain_means_[0]
    ratio = means.var() / (np.nanvar(X[:, 0]) / 200)
    assert 1.5 < ratio < (4 if "estimator" in options else 2.6)


@pytest.mark.parametrize("method", ["normal", "pmm"])
def test_y_is_in_the_model_of_fit_transform_but_not_of_transform(method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2))
    y = X[:, 0] + 0.2 * rng.normal(size=600)
    X[:300, 0] = np.nan
    imputer = quick(method=method)
    assert np.corrcoef(imputer.fit_transform(X, y).datasets[0][:300, 0], y[:300])[0, 1] > 0.9
    assert abs(np.corrcoef(imputer.transform(X).datasets[0][:300, 0], y[:300])[0, 1]) < 0.15


def test_y_by_name_is_completed_and_does_not_leak():
    X, y = make_incomplete()
    X["y"] = np.where(np.arange(200) < 10, np.nan, y)
    imputer = quick()
    assert_completes(X, imputer.fit_transform(X, "y"))
    assert_frame_equal(
        imputer.transform(X).datasets[0], imputer.transform(X.drop(columns="y")).datasets[0]
    )


def test_nominal_columns_predict_and_are_predicted_without_an_order():
    rng = np.random.default_rng(0)
    code = rng.integers(3, size=600)
    full = pd.DataFrame(
        {"code": code + 1.0, "x": np.array([0, 10, 5])[code] + rng.normal(0, 0.5, 600)}
    )
    X = full.mask(np.arange(600)[:, None] % 6 == [0, 1])
    imputed = quick(categorical=["code"]).fit_transform(X).datasets[0]
    assert (
        np.mean(imputed["code"] == full["code"]) > 0.98 and np.std(imputed["x"] - full["x"]) < 0.5
    )


def test_rare_levels_stay_rare_and_many_levels_work():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(400, 15))).add_prefix("x")
    X["rare"] = ["once"] + ["u", "v"] * 99 + ["u"] + [None] * 200
    assert np.mean(np.asarray(quick(10).fit_transform(X).select("rare")) == "once") < 0.015
    bins = np.clip(np.floor(4 * X["x0"]), -6, 6)
    X["rare"] = bins.astype("category").where(X.index < 300)
    assert quick().fit_transform(X).datasets[0]["rare"].astype(float)[300:].corr(bins) > 0.8


def test_transform_handles_columns_that_were_complete_and_unseen_levels():
    X, _ = make_incomplete(n=400)
    X = X.dropna().assign(double=lambda f: 2 * f["a"] + 0.05 * f["b"] ** 2)
    imputer = quick().fit(X)
    new = X[:30].assign(a=np.nan, g=["new", None, "u"] * 10)
    with pytest.warns(SMIWarning, match="did not see .'new'"):
        imputed = imputer.transform(new).datasets[0]
    np.testing.assert_allclose(imputed["a"], X["a"][:30], atol=0.6)
    assert imputed["g"].tolist()[::3] == ["new"] * 10 and imputed["g"][1::3].isin(list("uvw")).all()
    for nothing in (None, np.nan):
        assert imputer.transform(X[:1].assign(g=nothing)).datasets[0]["g"].item() in "uvw"


@pytest.mark.parametrize("method", ["normal", "pmm"])
def test_collinear_columns_that_are_missing_together_do_not_stick(method):
    rng = np.random.default_rng(0)
    z = rng.normal(size=400)
    x = np.where(np.arange(400) < 150, np.nan, z + rng.normal(size=400))
    X = np.column_stack([x, z, 2 * x + 1, z])
    imputer = quick(method=method)
    for data in (imputer.fit_transform(X), imputer.transform(X)):
        imputed = data.datasets[0][:150]
        assert 1.1 < imputed[:, 0].std() < 1.8 and np.corrcoef(imputed.T)[0, 1] > 0.5
        assert np.corrcoef(imputed.T)[0, 2] > 0.97


@pytest.mark.parametrize("method", ["normal", "pmm"])
@pytest.mark.parametrize("shape", [(15, 40), (30, 1)])
def test_more_columns_than_rows_and_a_lone_column(method, shape):
    X = np.random.default_rng(0).normal(size=shape)
    X[:5, 0] = np.nan
    assert 0.3 < np.asarray(quick(10, method=method).fit_transform(X))[:, :5, 0].std() < 3


def test_scale_does_not_matter():
    X, y = make_incomplete()
    plain, scaled = (
        quick(method="normal").fit_transform(X.assign(b=X["b"] * c + d), y).datasets[0]
        for c, d in [(1, 0), (1e-6, 1)]
    )
    np.testing.assert_allclose(scaled["c"], plain["c"], atol=1e-6)


def test_a_seed_fixes_the_result():
    X, y = make_incomplete()
    imputer = quick(
        method={"b": "bootstrap", "c": "pmm"}, estimator=DecisionTreeRegressor(max_features=1)
    )
    first = imputer.fit_transform(X, y).to_long()
    assert_frame_equal(imputer.fit_transform(X, y).to_long(), first)
    assert_frame_equal(imputer.transform(X).to_long(), imputer.transform(X).to_long())
    assert not imputer.set_params(random_state=1).fit_transform(X, y).to_long().equals(first)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"empty": np.nan}, {}, "'empty' is missing in every row"),
        ({"id": [f"p{i}" for i in range(200)]}, {}, "'id' has 200 distinct labels"),
        ({"far": np.inf}, {}, "infinite values in 'far'"),
        ({".imp": 1}, {}, "from_long"),
        ({}, {"method": "norm"}, "Did you mean 'normal'"),
        ({}, {"method": {"z": "pmm"}}, "'z', in method, is not a column"),
        ({}, {"method": {"g": "normal"}}, "'g' is categorical"),
        ({}, {"method": "bootstrap"}, "go together"),
        ({}, {"max_iter": 0}, "max_iter must be"),
        ({}, {"m": 1}, "n_imputations must be"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(ValueError, match=message):
        quick(**options).fit(make_incomplete()[0].assign(**columns))


@pytest.mark.filterwarnings("ignore:Column 'b' is missing in over")
def test_each_imputation_of_transform_comes_from_its_own_training_imputation():
    """b is seen in six rows, so its mean differs much between imputations. Through a predictor
    that was mostly imputed, the imputations of a new row inherit that."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    X.loc[6:, "b"] = np.nan
    imputer = quick(30, method="normal")
    slopes = [np.polyfit(c["b"], c["a"], 1)[0] for c in imputer.fit_transform(X).datasets]
    new = pd.DataFrame({"a": np.nan, "b": np.linspace(-3, 3, 200)})
    served = [np.polyfit(c["b"], c["a"], 1)[0] for c in imputer.transform(new).datasets]
    assert np.corrcoef(slopes, served)[0, 1] > 0.9

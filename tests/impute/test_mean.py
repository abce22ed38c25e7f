"""One complete table for prediction."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from sksmi import PooledEstimator, StepwiseSMISelector
from sksmi.exceptions import ImputationWarning
from tests.helpers import LINEAR, quick


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    z, noise, y = rng.normal(size=(3, 400))
    code = np.array([10.0, 20, 90])[np.digitize(z + noise, [-0.7, 0.7])]
    frame = pd.DataFrame({"z": z, "x": 2 * z + y, "code": code})
    return frame.mask(rng.random((400, 3)) < [0, 0.3, 0.3]), pd.Series(y + code / 50, name="y")


def test_a_number_gets_its_regression_on_the_other_columns(table):
    X = table[0][["z", "x"]]
    imputer = quick(20, output="mean")
    is_missing = X.x.isna()
    filled = imputer.fit_transform(X, table[1])
    line = np.polyval(np.polyfit(X.z[~is_missing], X.x[~is_missing], 1), X.z[is_missing])
    np.testing.assert_allclose(filled.x[is_missing], line, atol=0.12)
    pd.testing.assert_frame_equal(filled, quick(20, output="mean").fit(X).transform(X))


def test_it_does_not_read_a_column_that_repeats_y(table):
    X, y = table
    imputer = quick(output="mean").fit(X.assign(y=y), y)
    seen, blind = (imputer.transform(X.assign(y=outcome)).drop(columns="y") for outcome in (y, -y))
    pd.testing.assert_frame_equal(seen, blind)


def test_declared_codes_are_not_averaged(table):
    X, y = table
    imputer = quick(6, categorical=["code"])
    selector = StepwiseSMISelector(
        LINEAR, imputer=imputer, keep=["code"], output="mean", method="adaptive"
    )
    assert set(selector.fit_transform(X, y).code) == {10, 20, 90}
    assert set(imputer.set_params(output="mean").fit_transform(X).code) == {10, 20, 90}


def test_numbered_columns_get_names_beside_an_indicator(table):
    X = pd.DataFrame(table[0].to_numpy())
    imputer = quick(output="mean", add_indicator=True)
    assert list(imputer.fit_transform(X)) == list(imputer.get_feature_names_out())


def test_a_column_that_is_empty_in_a_fold_is_zeros(table):
    with pytest.warns(ImputationWarning, match="'x' is missing in every row of fit"):
        imputer = quick(output="mean").fit(table[0].assign(x=np.nan))
    filled = imputer.transform(table[0])
    assert filled.notna().all(axis=None) and not filled.x.any()


def test_predicting_leaves_the_pickle_as_it_was(table):
    imputer = quick(output="mean").fit(table[0])
    before = len(pickle.dumps(imputer))
    filled = imputer.transform(table[0])
    assert len(pickle.dumps(imputer)) == before
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(imputer)).transform(table[0]), filled)


def test_fit_refuses_an_imputer_that_returns_only_means(table):
    with pytest.raises(ValueError, match="fit needs its imputations"):
        PooledEstimator(LINEAR, imputer=quick(output="mean")).fit(*table)


def test_a_series_of_groups_goes_by_its_index(table):
    groups = pd.Series({"code": "a", "z": "b", "x": "b"})
    selector = StepwiseSMISelector(
        LINEAR, groups=groups, keep=["a"], alpha=1e-300, imputer=quick(), method="adaptive"
    )
    assert selector.fit(*table).get_feature_names_out().tolist() == ["code"]


def test_identifiers_come_back_as_they_were(table):
    X = table[0].assign(id=10**17 + np.arange(400))
    assert quick(output="mean", passthrough=["id"]).fit_transform(X).id.equals(X.id)


def test_a_few_imputations_reach_a_long_tail():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"z": rng.normal(size=4000), "loss": rng.gamma(0.05, 2000, 4000).round()})
    filled = quick(4, output="mean").fit_transform(X.assign(loss=X.loss[:3000]))
    assert filled.loss[3000:].mean() == pytest.approx(X.loss[:3000].mean(), rel=0.15)


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
def test_means_that_read_a_later_steps_outcome_draw_a_warning(table):
    d = table[0].assign(y=table[1])
    model = PooledEstimator(LINEAR, formula="y ~ x")
    with pytest.warns(ImputationWarning, match="filled from the outcome 'y'"):
        model.fit(quick(output="mean").fit_transform(d))
    model.fit(quick(output="mean", passthrough="y").fit_transform(d))
    with pytest.raises(ValueError, match="pass y as a vector"):
        model.fit(quick(output="mean", formula="y ~ x").fit_transform(d))


def test_predicting_does_not_call_a_mapped_function_again(table):
    X = table[0][["z", "x"]]
    y = table[1]
    imputer = quick()
    model = PooledEstimator(LINEAR).fit(imputer.fit_transform(X, y), y)
    new = imputer.transform(X)
    shift = [0]
    shifted = new.map(lambda t: t.assign(x=t.x + shift[0]))
    shift[0] = 100
    expected = np.mean(
        [e.predict(t) for e, t in zip(model.estimators_, new.datasets, strict=True)], axis=0
    )
    np.testing.assert_allclose(model.predict(shifted), expected)


def test_a_clusters_mean_does_not_come_from_its_outcome():
    rng = np.random.default_rng(0)
    home = np.arange(400) // 2
    income, y = (rng.normal(size=200) + 0.3 * rng.normal(size=(2, 200)))[:, home]
    X = pd.DataFrame({"z": rng.normal(size=400), "income": np.where(home % 3, income, np.nan)})
    X.loc[2, "income"] = np.nan
    X.index = pd.Index(home, name="home")
    options = {"method": "adaptive", "output": "mean", "keep": ["income"]}
    selector = StepwiseSMISelector(LINEAR, imputer=quick(cluster="home"), **options)
    filled = selector.fit_transform(X, y)["income"].to_numpy()
    assert np.std(filled[home % 3 == 0]) < 0.2


def test_a_category_of_codes_stays_one_when_new_rows_bring_plain_numbers(table):
    X = table[0].astype({"code": "category"})
    imputer = quick(5, output="mean").fit(X)
    assert imputer.transform(table[0])["code"].tolist() == imputer.transform(X)["code"].tolist()


@pytest.mark.parametrize("kind", [pl.Categorical, pl.Enum(["b", "a"])])
def test_polars_keeps_its_categories_and_numbers(table, kind):
    labels = pl.Series(["a", "b", None, "b"] * 100, dtype=kind)
    X = pl.DataFrame({"z": table[0]["z"].to_numpy(), "g": labels})
    imputer = quick(output="mean").fit(X)
    assert imputer.transform(X[2:3]).schema == X.schema
    selector = StepwiseSMISelector(LINEAR, output="mean", keep=["z", "g"], imputer=quick())
    for step in (imputer, selector.fit(X, table[1])):
        assert step.set_output(transform="pandas").transform(X)["z"].dtype == float


def test_a_tie_between_levels_does_not_depend_on_their_order_in_new_rows(table):
    X = table[0].astype({"code": "category"})
    imputer = quick(2, output="mean").fit(X)
    other = X.code.cat.reorder_categories([90, 20, 10])
    actual, expected = (imputer.transform(rows)["code"] for rows in (X.assign(code=other), X))
    assert actual.tolist() == expected.tolist()

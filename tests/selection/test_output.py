"""What the selector hands on."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksmi import Imputations, PooledEstimator, StackedTransformer, StepwiseSMISelector
from sksmi.exceptions import EmptySelectionWarning, ImputationWarning
from tests.helpers import ALL_MODELS, LINEAR, make_frames, make_incomplete, quick

X, Y = make_incomplete()
NAMES = ["a", "b", "g", "missingindicator_b", "missingindicator_g"]
TABLES = {
    "pandas": lambda X: X.set_axis(X.index[::-1] // 2),
    "nullable": lambda X: X.convert_dtypes().astype({"g": "category"}),
    "polars": lambda X: pl.DataFrame(X.astype(object).where(X.notna(), None).to_dict("list")),
    "numbered": lambda X: X.set_axis(range(4), axis=1),
    "array": lambda X: X.assign(g=X["g"].map({"u": 0.0, "v": 1.0, "w": 1.0})).to_numpy(),
}


def selector(model=LINEAR, **options):
    defaults = {"method": "adaptive", "alpha": 0.001, "imputer": quick(), "random_state": 0}
    return StepwiseSMISelector(model, **defaults | options)


def as_frame(table):
    return table.to_pandas() if isinstance(table, pl.DataFrame) else pd.DataFrame(table)


@pytest.mark.parametrize("output", ["columns", "mean", "copies"])
@pytest.mark.parametrize("kind", TABLES)
def test_every_output_of_every_kind_of_table(kind, output):
    table = TABLES[kind](X)
    is_named = kind not in ("array", "numbered")
    fitted = selector(output=output, add_indicator=True, keep=["g" if is_named else 3])
    results = [fitted.fit_transform(table, Y), fitted.transform(table)]
    names = NAMES if is_named else ["x0", "x1", "x3", "missingindicator_x1", "missingindicator_x3"]
    assert fitted.get_feature_names_out().tolist() == names
    for result in results:
        assert isinstance(result, Imputations) == (output == "copies")
        one = result.datasets[1] if output == "copies" else result
        assert type(one) is type(table) and (kind == "array" or list(one.columns) == names)
        assert not isinstance(one, pd.DataFrame) or one.index.equals(table.index)
        one = as_frame(one)
        seen = X["b"].notna().to_numpy()
        assert one.isna().any().any() == (output == "columns")
        np.testing.assert_array_equal(one.iloc[:, 3:], X[["b", "g"]].isna())
        np.testing.assert_array_equal(one.iloc[seen, 1], X["b"][seen])
        back = fitted.inverse_transform(result)
        back = as_frame(back.datasets[1] if output == "copies" else back)
        assert back.shape == X.shape and (back[2] == 0).all()
        np.testing.assert_array_equal(back[1].isna(), one.iloc[:, 1].isna())
        np.testing.assert_array_equal(back[1][seen], X["b"][seen])


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("output", ["columns", "mean", "copies"])
def test_set_output(library, output):
    fitted = selector(output=output, add_indicator=True, keep="g").set_output(transform=library)
    text = X.astype({"g": "string"})  # polars 1.0 cannot read NaN among text objects
    result = fitted.fit_transform(text, Y)
    assert list(result.columns) == NAMES
    assert type(result).__module__.startswith("sksmi" if output == "copies" else library)


def with_a_proxy(n=600):
    rng = np.random.default_rng(0)
    a, noise, error = rng.normal(size=(3, n))
    table = pd.DataFrame({"a": np.where(np.arange(n) % 3, a, np.nan), "proxy": a + 0.3 * noise})
    return table, a + 0.2 * error, a


@pytest.mark.parametrize("output", ["mean", "copies"])
def test_new_rows_are_filled_from_the_dropped_columns(output):
    table, y, truth = with_a_proxy()
    fitted = selector(output=output, keep="a", max_groups=1).fit(table[:400], y[:400])
    filled = np.asarray(fitted.transform(table[400:])).reshape(-1, 200).mean(axis=0)
    missing_mask = table["a"][400:].isna()
    assert np.corrcoef(filled[missing_mask], truth[400:][missing_mask])[0, 1] > 0.9


@pytest.mark.parametrize(
    "steps",
    [
        [selector(output="mean"), LINEAR],
        [selector(output="copies"), PooledEstimator(LINEAR)],
        [quick(), selector(output="mean"), LINEAR],
    ],
)
@pytest.mark.filterwarnings("ignore:These data sets were imputed with y")
def test_predictions_are_continuous_and_leave_the_pickle_as_it_was(steps):
    table = X.drop(columns="g")
    pipeline = clone(make_pipeline(*steps)).fit(table, Y)
    size = len(pickle.dumps(pipeline))
    change = pipeline.predict(table + 1e-6) - pipeline.predict(table)
    assert np.abs(change).max() < 1e-4
    assert len(pickle.dumps(pipeline)) == pytest.approx(size, rel=0.01)


def test_the_mean_never_reads_y():
    table = X.assign(y=Y)
    fitted = selector(output="mean")
    expected = fitted.fit_transform(table, "y")
    assert_frame_equal(fitted.transform(X), expected)
    assert_frame_equal(fitted.transform(table.assign(y=-Y)), expected)
    assert_frame_equal(pickle.loads(pickle.dumps(fitted)).transform(X[5:9]), expected[5:9])


def test_the_mean_of_given_imputations_warns_if_they_know_y():
    frames, y = make_frames()
    fitted = selector(output="mean", keep="d")
    expected = np.mean([frame["d"] for frame in frames], axis=0)
    np.testing.assert_allclose(fitted.fit_transform(frames, y)["d"], expected)
    assert fitted.transform(frames[0].assign(d=np.nan))["d"].notna().all()
    with pytest.warns(ImputationWarning, match="imputed with y"):
        make_pipeline(quick(), selector(output="mean")).fit_transform(X, Y)


@pytest.mark.parametrize("output", ["mean", "copies"])
def test_missing_values_may_first_appear_in_new_rows(output):
    complete = X.notna().all(axis=1)
    with pytest.warns(match="nothing missing"):
        fitted = selector(output=output, add_indicator=True).fit(X[complete], Y[complete])
    assert np.isfinite(np.asarray(fitted.transform(X))).all()
    assert fitted.get_feature_names_out().tolist() == ["a", "b"]


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson", "cox", "ordinal"])
def test_the_imputations_are_those_that_were_searched(family):
    model = ALL_MODELS[family]
    (table, y) = make_incomplete(family)
    fitted = selector(model, output="copies", alpha=1)
    imputations = fitted.fit_transform(table, y)
    assert_frame_equal(selector(model, alpha=1).fit(imputations, y).history_, fitted.history_)
    header = PooledEstimator(model).fit(imputations, y).summary().columns.name
    assert "after selection" in header


@pytest.mark.parametrize("weights", [[0, 1, 1, 1], [0, 1, 3, 2]])
def test_the_imputations_keep_rows_that_did_not_count(weights):
    table = X.assign(w=weights * 50)
    weight = np.array(weights * 50)
    y = np.where(np.arange(200) % 10 == 1, np.nan, Y)
    fitted = selector(output="copies", add_indicator=True, keep="g")
    imputations = fitted.fit_transform(table, y, sample_weight="w")
    alone = fitted.fit_transform(table[weight > 0], y[weight > 0], sample_weight="w")
    assert_frame_equal(imputations[weight > 0].datasets[2], alone.datasets[2])
    assert_frame_equal(imputations.datasets[2][["a", "b", "g"]].mask(X.isna()), X[["a", "b", "g"]])
    np.testing.assert_array_equal(imputations.datasets[0]["missingindicator_b"], X["b"].isna())
    pooled = PooledEstimator(LINEAR).fit(imputations, y, sample_weight="w")
    np.testing.assert_allclose(pooled.summary()["estimate"][["a", "b"]], 1, atol=0.3)


@pytest.mark.parametrize("left", ["y", "log(y + 9)"])
def test_the_imputations_carry_the_completed_outcome_of_a_formula(left):
    table = X.assign(y=np.where(X.index % 7, Y, np.nan), w=X.index % 3)
    fitted = selector(output="copies", formula=f"{left} ~ a + b + c")
    imputations = fitted.fit_transform(table, sample_weight="w")
    slope = PooledEstimator(LINEAR).fit(imputations, sample_weight="w").summary()["estimate"]["a"]
    assert slope == pytest.approx(1 if left == "y" else 1 / 9, rel=0.3)


@pytest.mark.parametrize(
    ("output", "model"), [("mean", LINEAR), ("copies", PooledEstimator(LINEAR))]
)
def test_a_blank_row_and_a_rare_column_are_scored(output, model):
    table = X.drop(columns="g").assign(rare=np.where(X.index < 6, X["a"] ** 2, np.nan))
    table.iloc[[3, 150]] = np.nan
    pipeline = make_pipeline(selector(output=output), model)
    with pytest.warns(ImputationWarning, match="'rare'"):
        assert cross_val_score(pipeline, table, Y, cv=2, error_score="raise").min() > 0.35


@pytest.mark.parametrize("output", ["columns", "mean", "copies"])
@pytest.mark.parametrize("kind", ["pandas", "polars", "array"])
def test_an_empty_selection_predicts_the_mean(kind, output):
    table = TABLES[kind](X)
    pipeline = make_pipeline(selector(output=output, alpha=1e-99), PooledEstimator(LINEAR))
    with pytest.warns(EmptySelectionWarning):
        pipeline.fit(table, Y)
    np.testing.assert_allclose(pipeline.predict(table[:7]), np.full(7, Y.mean()))


def test_a_stacked_transformer_hands_weights_to_a_step_that_wants_them():
    frames, y = make_frames()
    imputations = Imputations(frames).select(["c", "d"])
    weight = np.linspace(0.1, 5, 200)
    expected = np.average(np.asarray(imputations).mean(axis=0), 0, weight)
    direct = StackedTransformer(StandardScaler()).fit(imputations, sample_weight=weight)
    np.testing.assert_allclose(direct.transformer_.mean_, expected)
    with config_context(enable_metadata_routing=True):
        last = PooledEstimator(LINEAR).set_fit_request(sample_weight=True)
        wants = StandardScaler().set_fit_request(sample_weight=True)
        for scaler, mean in [
            (wants, expected),
            (StandardScaler(), np.asarray(imputations).mean((0, 1))),
        ]:
            pipeline = clone(make_pipeline(StackedTransformer(scaler), last))
            pipeline.fit(imputations, y, sample_weight=weight)
            np.testing.assert_allclose(pipeline[0].transformer_.mean_, mean)


def test_the_mean_of_a_category_is_its_commonest_draw():
    frames, y = make_frames(m=3)
    frames[2] = frames[2].assign(g=frames[1]["g"])
    fitted = StepwiseSMISelector(LINEAR, method="adaptive", output="mean", keep="g")
    assert fitted.fit_transform(frames, y)["g"].tolist() == frames[1]["g"].tolist()

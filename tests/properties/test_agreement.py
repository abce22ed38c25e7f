"""All entry points use the same imputations, and accept, refuse and warn of the same tables."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from sksmi import MultipleImputer, PooledEstimator, StackedMITest, SurveyDesign, inference
from sksmi.devices import Wald
from sksmi.exceptions import CompleteDataWarning, ImputationWarning, SMIWarning
from tests.helpers import LINEAR, quick
from tests.properties import entry_points
from tests.properties.entry_points import ENTRY_POINTS, Question, with_warnings

N_ROWS = 120
RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(10, 1, (N_ROWS, 3)), columns=["x", "z", "auxiliary"])
TABLE["arm"] = np.arange(N_ROWS) % 2
TABLE["y"] = 2 * TABLE["x"] + RNG.normal(size=N_ROWS)
TABLE["x"] = TABLE["x"].mask(RNG.random(N_ROWS) < 0.2)
FORMULA = "y ~ arm + x + z"
COUNTS = {"sample_weight": 1 + np.arange(N_ROWS) % 3}


class Clipped(LinearRegression):
    def predict(self, X):
        return super().predict(X).clip(0, 99)


@pytest.mark.filterwarnings("ignore:.*(missing in every row|has its own predict)")
@pytest.mark.parametrize(
    ("table", "parameters", "fit_params"),
    [
        (TABLE, {}, {}),
        (TABLE, {"random_state": np.random.RandomState(0)}, {}),
        (TABLE, {"imputer": quick(random_state=np.random.default_rng(0))}, {}),
        (TABLE, {}, COUNTS),
        (TABLE, {"estimator": Clipped()}, COUNTS),
        (TABLE, {"cov": "robust"}, {"sample_weight": np.arange(N_ROWS) % 3}),
        (TABLE.assign(z=np.nan), {}, {}),
        (TABLE.assign(z=np.nan), {"formula": None}, {"y": "y"}),
        (TABLE.assign(home=np.arange(N_ROWS) // 2), {"cov": SurveyDesign("home")}, {}),
        (TABLE.reindex(range(N_ROWS + 1)), {"imputer": quick(add_indicator=True)}, {}),
    ],
)
def test_summary_effects_and_a_zero_shift_share_their_imputations(table, parameters, fit_params):
    model = PooledEstimator(LINEAR, formula="y ~ .", imputer=quick(random_state=None))
    summary = model.set_params(**parameters).fit(table, **fit_params).summary()

    unshifted = inference.sensitivity(model, table, column="x", shifts=[0], **fit_params)
    np.testing.assert_allclose(unshifted.loc[0], summary)
    effect = inference.effects(model, table, column="arm", contrast="difference", **fit_params)
    columns = ["estimate", "std_error", "df"]
    np.testing.assert_allclose(effect.loc[1, columns], summary.loc["arm", columns])


def test_a_subclass_that_only_predicts_differently_has_its_parents_table():
    parent, child = (
        PooledEstimator(model, formula=FORMULA, imputer=quick()).fit(TABLE, **COUNTS).summary()
        for model in (LINEAR, Clipped())
    )
    pd.testing.assert_frame_equal(child, parent)


def with_cell(column, value):
    return TABLE.assign(**{column: TABLE[column].mask(TABLE.index == 5, value)})


def as_text(column):
    return TABLE.assign(**{column: TABLE[column].astype(str).mask(TABLE.index == 5, "?")})


def question(table):
    return Question(table, LINEAR, FORMULA, quick(3, max_iter=1), ["x", "z"], "x")


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_blank_rows_and_columns_that_are_no_data_are_accepted_in_silence(entry_point):
    table = TABLE.assign(name=[f"p{i}" for i in range(N_ROWS)], empty=np.nan)
    table["date"] = pd.date_range("2020-01-01", periods=N_ROWS)
    expected = entry_point(question(TABLE))
    assert entry_point(question(table.reindex(range(N_ROWS + 2)))).distance(expected) < 1e-8


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cell("auxiliary", -np.inf), "'auxiliary' has infinite values"),
        (as_text("auxiliary"), "'auxiliary' has numbers stored as text"),
        (TABLE.rename(index={N_ROWS - 1: "Total"}), "'Total' seems to hold the totals"),
    ],
    ids=["infinite auxiliary", "auxiliary as text", "totals"],
)
def test_the_same_tables_draw_a_warning(table, message, entry_point):
    messages = with_warnings(entry_point, question(table))[1]
    assert messages
    assert all(re.search(message, raised) for raised in messages), messages


@pytest.mark.parametrize("entry_point", [e for e in ENTRY_POINTS if e is not entry_points.describe])
def test_an_empty_column_of_the_model_is_ignored_with_a_warning(entry_point):
    answer, messages = with_warnings(entry_point, question(TABLE.assign(z=np.nan)))
    assert messages
    assert all("'z' is missing in every row" in raised for raised in messages), messages
    without = replace(question(TABLE.drop(columns="z")), formula="y ~ arm + x")
    assert answer.distance(entry_point(without)) < 1e-8


@pytest.mark.parametrize("entry_point", [*ENTRY_POINTS, entry_points.fdr_selector])
@pytest.mark.parametrize(
    ("table", "message"),
    [
        (with_cell("z", np.inf), "infinite values in 'z'"),
        (as_text("z"), "'z'.*numbers stored as text"),
        (TABLE.assign(z=pd.date_range("2020-01-01", periods=N_ROWS)), "'z' holds dates"),
    ],
    ids=["infinite", "text", "dates"],
)
def test_the_same_tables_are_refused(table, message, entry_point):
    with pytest.raises(ValueError, match=message):
        entry_point(question(table))


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_an_empty_outcome_is_refused(entry_point):
    with pytest.raises(ValueError, match=r"'y' is missing in every row|missing values .* in y"):
        entry_point(replace(question(TABLE.assign(y=np.nan)), described=["y"]))


@pytest.mark.parametrize("formula", [None, "x0 + x1 * x0 + x2"])
def test_an_empty_column_of_an_array_is_ignored_in_new_rows_too(formula):
    X = TABLE[["z", "x", "arm"]].to_numpy()
    model = PooledEstimator(LINEAR, formula=formula, imputer=quick())
    with pytest.warns(ImputationWarning, match="Column 0 is missing in every row"):
        model.fit(X * [np.nan, 1, 1], TABLE["y"])
    np.testing.assert_allclose(model.predict(X), model.predict(X * [np.nan, 1, 1]))


@pytest.fixture
def no_imputing(monkeypatch):
    def fail(*arguments):
        pytest.fail("The imputer ran before the analysis was refused.")

    monkeypatch.setattr(MultipleImputer, "_fit", fail)
    monkeypatch.setattr(MultipleImputer, "_run", fail)


def large_table(n_rows, n_levels):
    rows = np.arange(n_rows)
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(n_rows, 2)), columns=["x", "y"])
    table["x"] = table["x"].where(rows % 10 == 0)
    return table.assign(level=pd.Categorical(rows % n_levels), home=rows // 4, arm=rows % 7)


@pytest.mark.parametrize(
    "entry_point",
    [
        entry_points.stacked_test,
        entry_points.selector,
        entry_points.effects,
        entry_points.sensitivity,
    ],
)
def test_a_design_matrix_that_only_the_imputations_make_too_large(entry_point, no_imputing):
    too_large = Question(large_table(4000, 400), LINEAR, "y ~ arm + x + level", quick(900), [], "x")
    with pytest.raises(ValueError, match="cells of a design matrix"):
        entry_point(too_large)


def test_too_many_tested_coefficients_are_refused_before_imputing(no_imputing, monkeypatch):
    monkeypatch.setattr("sksmi._core.procedure.MAX_TESTED", 3)
    with pytest.raises(ValueError, match="4 tested coefficients"):
        StackedMITest(LINEAR).fit(TABLE, "y")


def test_too_many_clusters_for_small_sample_are_refused_before_imputing(no_imputing):
    device = Wald("x", cov=SurveyDesign(cluster="home", small_sample=True))
    with pytest.raises(ValueError, match="small_sample cannot hold"):
        StackedMITest(LINEAR, device, method="adaptive", imputer=quick()).fit(
            large_table(4000, 110), "y"
        )


@pytest.mark.parametrize("formula", ["total ~ arm", "y ~ total", "total ~ arm + z"])
def test_a_total_that_skipped_its_missing_items_draws_the_imputers_warning(formula):
    table = TABLE.assign(total=TABLE[["x", "auxiliary"]].sum(axis=1), z=TABLE["z"].shift())
    imputer = quick(derived={"total": lambda data: data["x"] + data["auxiliary"]})
    with pytest.warns(ImputationWarning, match="derived column 'total' is observed in"):
        PooledEstimator(LINEAR, formula=formula, imputer=imputer).fit(table)


def test_complete_model_columns_are_not_taken_for_a_complete_table():
    with pytest.warns(CompleteDataWarning, match="the columns used here have nothing missing"):
        PooledEstimator(LINEAR, formula="y ~ arm").fit(TABLE).summary()


def test_the_imputer_as_a_step_warns_of_a_row_of_totals_too():
    with pytest.warns(SMIWarning, match="'Total' seems to hold the totals"):
        quick().fit(TABLE.rename(index={N_ROWS - 1: "Total"}))

"""Changes to a table or an estimator that mean nothing must change no decision and no answer."""

import re
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.helpers import ALL_MODELS, outcome, quick
from tests.properties import entry_points
from tests.properties.entry_points import ENTRY_POINTS, Question, with_warnings

N_ROWS = 300
TOLERANCE = 1.25
"""In standard errors. Between two seeds, an answer differs by about 0.2 of them."""
UNITS = {"dose": 1e3, "crp": 1e-4}


@cache
def trial(family):
    """Return a trial whose treated patients drop out if they enrolled late.

    The day of enrolment predicts the outcome and is not in the model, so the effect of ``arm``
    is biased unless the imputer uses it. No two patients enrolled on the same day.
    """
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": rng.permutation(N_ROWS), "arm": np.arange(N_ROWS) % 2})
    table["day"] = rng.choice(30_000, N_ROWS, replace=False)
    table["dose"] = rng.lognormal(0, 0.4, N_ROWS)
    table["crp"] = table["dose"] * rng.lognormal(0, 0.8, N_ROWS) * (rng.random(N_ROWS) < 0.7)
    table["site"] = rng.choice(["north", "south", "west"], N_ROWS)
    lateness = table["day"].to_numpy() / 30_000 - 0.5
    strength = 2 if family == "linear" else 0.3
    dropout = 0.85 if family == "linear" else 0.2
    eta = strength * (table["dose"].to_numpy() + 4 * lateness)
    eta -= 0.8 * table["arm"].to_numpy()  # so that a bias cannot just flip the sign of z
    y = outcome(family, eta, rng)

    for name in ("dose", "crp", "site"):
        table[name] = table[name].mask(rng.random(N_ROWS) < 0.15)
    if family == "cox":
        return table.assign(y=y["time"], event=y["event"])
    drops_out = (table["arm"] == 1) & (lateness > 0) & (rng.random(N_ROWS) < dropout)
    return table.assign(y=pd.Series(y).mask(drops_out))


def question(family="linear"):
    left = "Surv(y, event)" if family == "cox" else "y"
    imputer = quick(5, balance=False)  # whether to balance is a test, and so random
    return Question(trial(family), ALL_MODELS[family], f"{left} ~ arm + dose", imputer, ["y"], "y")


def sort_rows(column, original):
    return replace(original, table=original.table.sort_values(column, ignore_index=True))


def reorder_columns(original):
    return replace(original, table=original.table.iloc[:, ::-1])


def change_units(original):
    table = original.table
    return replace(original, table=table.assign(**{c: table[c] * UNITS[c] for c in UNITS}))


def change_labels(original):
    table = original.table.set_axis([f"patient {-i}" for i in range(N_ROWS)])
    table["site"] = table["site"].map({"north": "Zürich", "south": "Bern", "west": "Aarau"})
    return replace(original, table=table.rename(columns={"day": "id_number", "id": "visit"}))


def subclass_estimators(original):
    def as_subclass(estimator):
        return type("Mine", (type(estimator),), {})(**estimator.get_params(deep=False))

    return replace(
        original, model=as_subclass(original.model), imputer=as_subclass(original.imputer)
    )


def change_everything(original):
    changed = subclass_estimators(sort_rows("day", original))
    return reorder_columns(change_labels(change_units(changed)))


CHANGES = {f"sort by {name}": partial(sort_rows, name) for name in trial("linear")} | {
    change.__name__: change
    for change in (
        reorder_columns,
        change_units,
        change_labels,
        subclass_estimators,
        change_everything,
    )
}


def original_names(text):
    """Return the words of a text in any order, with the columns under their first names."""
    words = re.findall(r"[\w.]+", str(text))
    return sorted({"id_number": "day", "visit": "id"}.get(word, word) for word in words)


def decisions_and_table(analysis):
    """Return the imputer's summary and the table of coefficients, in the original units."""
    fitted = clone(analysis.pooled()).fit(analysis.table)
    scale = {c: analysis.table[c].max() / trial("linear")[c].max() for c in UNITS}
    decisions = fitted.imputer_.summary().rename(index=lambda name: original_names(name)[0])
    for name, factor in scale.items():
        decisions.loc[name, ["low", "high"]] /= factor
    text = decisions.select_dtypes(exclude=["number", "bool"]).columns
    decisions[text] = decisions[text].map(original_names)

    table = fitted.summary()
    table.loc["dose", ["estimate", "std_error"]] *= scale["dose"]
    return decisions.sort_index(), entry_points.Answer.of_table(table)


@cache
def original_result(function, family):
    return with_warnings(function, question(family))


@pytest.mark.parametrize(
    ("family", "change"),
    [
        *product(["linear"], CHANGES),
        *product(["poisson", "cox"], ["sort by y", "change_everything"]),
    ],
)
def test_the_imputer_decides_the_same(family, change):
    (expected_decisions, expected), expected_warnings = original_result(decisions_and_table, family)
    (decisions, answer), messages = with_warnings(
        decisions_and_table, CHANGES[change](question(family))
    )
    pd.testing.assert_frame_equal(decisions, expected_decisions)
    assert [*map(original_names, messages)] == [*map(original_names, expected_warnings)]
    assert answer.distance(expected) < TOLERANCE


@pytest.mark.parametrize(
    "entry_point", [*ENTRY_POINTS, entry_points.imputer_as_a_step, entry_points.fdr_selector]
)
def test_every_entry_point_answers_the_same(entry_point):
    expected, expected_warnings = original_result(entry_point, "linear")
    answer, messages = with_warnings(entry_point, change_everything(question()))
    assert [*map(original_names, messages)] == [*map(original_names, expected_warnings)]
    assert answer.distance(expected) < TOLERANCE


@pytest.mark.parametrize("entry_point", [entry_points.summary, entry_points.stacked_test])
def test_the_tolerance_would_show_a_dropped_auxiliary_variable(entry_point):
    without_day = replace(question(), table=trial("linear").drop(columns="day"))
    expected = original_result(entry_point, "linear")[0]
    assert entry_point(without_day).distance(expected) > 1.5 * TOLERANCE

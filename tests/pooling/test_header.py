"""What a table says of itself."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

from sksmi import PooledEstimator, StackedMITest, StepwiseSMISelector
from sksmi.inference import effects
from tests.helpers import COX, LINEAR, LOGISTIC, make_imputations, make_incomplete, quick


def test_it_counts_rows_imputations_and_events():
    counts = np.arange(200) % 3
    imputations, y = make_imputations("logistic")
    table = PooledEstimator(LOGISTIC).fit(imputations, y, sample_weight=counts).summary()
    assert table.columns.name == f"{counts.sum()} rows, {counts @ y} events, 4 imputations"
    table = (
        PooledEstimator(LOGISTIC, cov="robust").fit(imputations, y, sample_weight=counts).summary()
    )
    assert table.attrs["n_rows"] == 133
    imputations, y = make_imputations("cox")
    assert (
        clone(COX).fit(imputations[0], y).summary().columns.name
        == f"200 rows, {y['event'].sum()} events"
    )


@pytest.mark.parametrize("formula", [None, "a + b + c"])
def test_it_says_if_a_selector_chose_the_columns_on_these_rows(formula):
    X, y = make_incomplete()
    other, other_y = make_incomplete(seed=1)
    y = np.where(np.arange(200) < 9, np.nan, y)
    selector = StepwiseSMISelector(LINEAR, formula=formula, method="adaptive", imputer=quick())
    pooled = PooledEstimator(LINEAR, imputer=quick())

    def mentions_selection(table):
        return "selection_pvalues" in table.columns.name

    assert mentions_selection(make_pipeline(quick(), selector, pooled).fit(X, y)[-1].summary())
    assert mentions_selection(make_pipeline(selector, pooled).fit(X, y)[-1].summary())
    assert not mentions_selection(pooled.fit(selector.transform(other), other_y).summary())
    assert not mentions_selection(pooled.fit(X, y).summary())
    if formula:
        pooled.set_params(formula=selector.formula_)
        assert mentions_selection(effects(pooled, X, y, column="a"))
        assert not mentions_selection(pooled.fit(other, other_y).summary())


@pytest.mark.filterwarnings("ignore:.*The mean")
def test_the_papers_test_says_when_the_sample_is_too_small_for_it():
    def is_called_conservative(n, method):
        return "too conservative" in " ".join(
            StackedMITest(LINEAR, method=method).fit(*make_imputations(n=n)).summary().split()
        )

    assert (
        is_called_conservative(30, "smi")
        and not is_called_conservative(30, "adaptive")
        and not is_called_conservative(200, "smi")
    )


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.CompleteDataWarning")
def test_rows_with_the_same_outcomes_are_not_the_same_rows():
    y = np.arange(200) % 2
    first, second = (make_incomplete(seed=s)[0][["a"]].add(y, axis=0) for s in (0, 1))
    selector = StepwiseSMISelector(LOGISTIC, formula="a", method="adaptive").fit(first, y)

    def mentions_selection(formula, X, y):
        table = PooledEstimator(LOGISTIC, formula=formula).fit(X, y).summary()
        return "after selection" in table.columns.name

    assert mentions_selection(selector.formula_, 10 * first[::-1].reset_index(drop=True), y[::-1])
    assert not mentions_selection(selector.formula_, second, y)
    assert mentions_selection(None, selector.transform(first), y)
    assert not mentions_selection(None, selector.transform(second), y)

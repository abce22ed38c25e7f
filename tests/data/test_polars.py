"""Polars frames work wherever pandas frames do, and come back as polars frames."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sksmi import (
    Imputations,
    MultipleImputer,
    PooledEstimator,
    StackedMITest,
    StackedTransformer,
    StepwiseSMISelector,
)
from sksmi.devices import LikelihoodRatio
from tests.helpers import LINEAR, assert_same_test, make_frames, make_incomplete


def to_polars(frame):
    return pl.DataFrame(
        {name: column.to_numpy(object, na_value=None).tolist() for name, column in frame.items()}
    )


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Enum(["w", "v", "u"])])
def test_lists_and_layouts(dtype):
    """A list, a long frame and a wide frame of polars data give the same test as pandas."""
    frames, y = make_frames()
    imputations = [to_polars(frame).cast({"g": dtype}) for frame in frames]
    data = Imputations(imputations)
    assert_frame_equal(data.datasets[1], imputations[1], categorical_as_str=True)
    wide = (
        imputations[0]
        .select("a", "b")
        .with_columns(c[x].alias(f"{x}.{i}") for i, c in enumerate(imputations, 1) for x in "cdg")
    )
    expected = StackedMITest(LINEAR, LikelihoodRatio(["g"])).fit(frames, y)
    for X in (imputations, Imputations.from_long(data.to_long()), Imputations.from_wide(wide)):
        assert_same_test(
            StackedMITest(LINEAR, LikelihoodRatio(["g"])).fit(X, pl.Series(y)), expected
        )


def test_the_imputer_keeps_the_schema():
    X = to_polars(make_incomplete()[0]).with_columns(
        count=(3 * pl.col("b")).cast(pl.Int16), flag=pl.col("c") > 0
    )
    imputed = MultipleImputer(2, max_iter=2, random_state=0).fit_transform(X).datasets[0]
    assert imputed.schema == X.schema and imputed.null_count().sum_horizontal().item() == 0
    assert_frame_equal(
        imputed.filter(X["b"].is_not_null()).select("b", "count"),
        X.select("b", "count").drop_nulls(),
    )


@pytest.mark.filterwarnings("ignore:.*The mean of the T")
def test_selection_and_a_whole_pipeline():
    """A selector returns a polars frame, and a pipeline scores as it does with pandas."""
    X, y = make_incomplete()
    imputer = MultipleImputer(3, max_iter=2, random_state=0)
    selector = StepwiseSMISelector(LINEAR, alpha=0.001, imputer=imputer)
    assert_frame_equal(selector.fit_transform(to_polars(X), y), to_polars(X[["a", "b"]]))
    one_hot = make_column_transformer(
        (OneHotEncoder(sparse_output=False), ["g"]), remainder="passthrough"
    )
    pipeline = make_pipeline(
        imputer, StackedTransformer(one_hot), selector, PooledEstimator(LINEAR)
    )
    scores = [
        cross_val_score(pipeline, table, y, cv=2, error_score="raise")
        for table in (X, to_polars(X))
    ]
    np.testing.assert_allclose(*scores)

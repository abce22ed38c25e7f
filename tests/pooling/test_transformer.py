"""StackedTransformer, and the columns that it and the selector hand on."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import StandardScaler

from sksmi import Imputations, PooledEstimator, StackedTransformer, StepwiseSMISelector
from tests.helpers import LINEAR, make_frames, make_imputations, make_incomplete, quick

MEANS = {"a": 10, "b": 20, "c": 30, "missingindicator_b": 0}


def test_it_is_fitted_once_on_the_stack():
    frames, _ = make_frames()
    frames = [frame.drop(columns="g").set_axis(frame.index + 7) for frame in frames]
    transformed = StackedTransformer(StandardScaler()).fit_transform(frames)
    stack = pd.concat(frames)
    assert_frame_equal(transformed.datasets[1], (frames[1] - stack.mean()) / stack.std(ddof=0))


@pytest.mark.parametrize("most", [1, 3])
@pytest.mark.parametrize(
    "transformer",
    [StandardScaler(), PCA(2), make_pipeline(StandardScaler(), PCA(2)), make_union(PCA(2))],
)
def test_counts_equal_repeated_rows_whether_or_not_the_transformer_takes_weights(transformer, most):
    imputations, _ = make_imputations(m=2)
    counts = np.arange(200) % (most + 1)
    weighted = StackedTransformer(transformer).fit(imputations, sample_weight=counts)
    repeated = clone(transformer).fit(np.vstack([X.repeat(counts, axis=0) for X in imputations]))
    assert_allclose(weighted.transform(imputations[0]), repeated.transform(imputations[0]))


def test_with_routing_a_step_must_say_whether_it_wants_the_weights():
    imputations, _ = make_imputations(m=2)
    transformer = StackedTransformer(make_pipeline(StandardScaler()))
    with config_context(enable_metadata_routing=True), pytest.raises(UnsetMetadataPassedError):
        transformer.fit(imputations, sample_weight=np.full(200, 0.5))


def selector(output, formula=None):
    return StepwiseSMISelector(
        LINEAR,
        formula=formula,
        method="adaptive",
        add_indicator=True,
        imputer=quick(2),
        output=output,
    )


@pytest.mark.parametrize(
    "transformer",
    [
        selector("columns"),
        selector("mean"),
        selector("columns", "c + a + b"),
        selector("mean", "c + a + b"),
        selector("copies", "c + a + b"),
        StackedTransformer(
            make_column_transformer(
                ("passthrough", ["c", "a", "b"]), verbose_feature_names_out=False
            )
        ),
    ],
)
def test_output_columns_are_those_of_get_feature_names_out_or_the_rows_are_refused(transformer):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal([10, 20, 30], size=(60, 3)), columns=list("abc"))
    y = X.sum(axis=1) + rng.normal(0, 0.3, 60)
    X.loc[:5, "b"] = np.nan
    transformer = clone(transformer).fit(X, y)
    names = transformer.get_feature_names_out().tolist()
    reordered = [X[list("cba")], X.assign(z=0.0)[list("zabc")], pl.from_pandas(X[list("cba")])]
    for library in ("default", "pandas", "polars"):
        for number, new in enumerate([X, pa.table(X), *reordered]):
            try:
                output = transformer.set_output(transform=library).transform(new)
            except ValueError:
                assert number >= 2
                continue
            table = output.datasets[0] if isinstance(output, Imputations) else output
            assert list(getattr(table, "columns", names)) == names
            means = np.nanmean(np.asarray(table), axis=0)
            assert_allclose(means, [MEANS[name] for name in names], atol=1)


@pytest.mark.parametrize("kind", [pa.table, pa.RecordBatch.from_pandas])
def test_an_arrow_table_is_read_as_the_frame_that_it_holds(kind):
    X, y = make_incomplete()
    model = PooledEstimator(LINEAR, imputer=quick())
    assert_frame_equal(clone(model).fit(kind(X), y).summary(), model.fit(X, y).summary())

"""Fit a transformer once, on the full stack, and apply it to every copy alike."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from sksmi._data.copies import Copies
from sksmi._data.reading import read_copies
from sksmi._data.sample import Sample, stack_sample
from sksmi._typing import Data, Estimator


def fit_on_stack(transformer: Estimator, sample: Sample, **params: Any) -> Any:
    X, vectors = stack_sample(sample, range(sample.m))
    return clone(transformer).fit(X, vectors.get("y"), **params)


def output_names(transformer: Estimator) -> Any:
    """Return the names of a fitted transformer's output, or None if it cannot give them."""
    try:
        return transformer.get_feature_names_out()
    except AttributeError:
        return None


def transform_copies(transformer: Estimator, X: Copies, *, named: bool) -> Copies:
    """Transform each copy. With ``named``, arrays get the transformer's output names."""
    names = output_names(transformer) if named else None
    container = X.container

    def apply(data: Data) -> Any:
        out = transformer.transform(data)
        if sparse.issparse(out):
            out = out.toarray()
        if len(out) != len(X):
            raise ValueError(
                f"The transformer turned {len(X)} rows into {len(out)}. It must keep every row."
            )
        return out.set_axis(X.index) if isinstance(out, pd.DataFrame) else out

    copies = [apply(data) for data in map(X.table, range(X.m))]
    result = read_copies(copies)
    if names is None or not isinstance(copies[0], np.ndarray):
        return result.replace(index=X.index)
    library = "pandas" if container.library == "numpy" else container.library
    return result.replace(
        variables=dict(zip(names, result.variables.values(), strict=True)),
        index=X.index,
        container=replace(container, library=library, schema=None),
    )

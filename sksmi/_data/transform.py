"""Fit a transformer once, on the full stack, and apply it to every copy alike."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone

from sksmi._data.imputations import Imputations
from sksmi._data.sample import Sample, stack_sample


def fit_on_stack(transformer: Any, sample: Sample, **params: Any) -> Any:
    X, vectors = stack_sample(sample, range(sample.m))
    return clone(transformer).fit(X, vectors.get("y"), **params)


def output_names(transformer: Any) -> Any:
    """Return the names of a fitted transformer's output, or None if it cannot give them."""
    try:
        return transformer.get_feature_names_out()
    except AttributeError:
        return None


def transform_copies(transformer: Any, X: Imputations, *, named: bool) -> Imputations:
    """Transform each copy. With ``named``, arrays get the transformer's output names."""
    names = output_names(transformer) if named else None
    container = X._parts.container

    def apply(data: Any) -> Any:
        out = transformer.transform(data)
        if sparse.issparse(out):
            out = out.toarray()
        if len(out) != len(X):
            raise ValueError(
                f"The transformer turned {len(X)} rows into {len(out)}. It must keep every row."
            )
        return out.set_axis(X._parts.index) if isinstance(out, pd.DataFrame) else out

    copies = [apply(data) for data in X.datasets]
    result = Imputations._from_tables(copies)
    if names is None or not isinstance(copies[0], np.ndarray):
        return result._with(index=X._parts.index)
    library = "pandas" if container.library == "numpy" else container.library
    return result._with(
        variables=dict(zip(names, result._variables.values(), strict=True)),
        index=X._parts.index,
        container=replace(container, library=library, schema=None),
    )

"""Fit a transformer once, on the full stack, and apply it to every copy alike."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._data.copies import Copies
from sksmi._layouts.reading import read_copies
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, ColumnName, Estimator, Table
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

_PROBE_ROWS = 200


def fit_on_stack(transformer: Estimator, analysis: Analysis) -> Estimator:
    """Fit a transformer in place, on all the copies; or on one, if they are identical."""
    columns = (*analysis.X.variables.values(), *analysis.vectors.values())
    varies = any(len(variable.rows) for variable in columns)
    X, vectors = stacked_rows(analysis, range(analysis.m if varies else 1))
    y = vectors.get("y")
    if not fit_with_routing(transformer, X, y, vectors.get("sample_weight")):
        transformer.fit(X, y)
    if y is not None and (names := _learners(transformer, X, y)):
        message = (
            f"{' and '.join(names)} learns from y, and is fitted and applied to the same rows. So "
            "y leaks into the columns, and p-values are far too small. Use a transformer that "
            "needs no y, or fit it beforehand on other rows and wrap it in FrozenEstimator."
        )
        emit([SMIWarning(message)])
    return transformer


def _learners(transformer: Estimator, X: Table, y: Array) -> list[str]:
    """Name the parts of a fitted transformer that use y."""
    parts = list(_parts(transformer))
    foreign = [part for part in parts if not type(part).__module__.startswith("sklearn.")]
    found = [part for part in parts if part not in foreign and _declares_y(part)]
    if foreign and not found and _changes_with_y(transformer, X, y):
        found = foreign
    return list(dict.fromkeys(type(part).__name__ for part in found))


def _parts(estimator: Estimator) -> Iterator[Estimator]:
    if not isinstance(estimator, FrozenEstimator):
        yield estimator
        for value in estimator.get_params(deep=False).values():
            for item in value if isinstance(value, list) else [value]:
                part = item[1] if isinstance(item, tuple) and len(item) > 1 else item
                if hasattr(part, "get_params") and hasattr(part, "transform"):
                    yield from _parts(part)


def _declares_y(part: Estimator) -> bool:
    scores = hasattr(part, "estimator") or hasattr(part, "score_func")
    return (isinstance(part, SelectorMixin) and scores) or get_tags(part).target_tags.required


def _changes_with_y(transformer: Estimator, X: Table, y: Array) -> bool:
    """Others' transformers need not declare it, so see what a shuffled y does to them."""

    def differs(other_y: Array) -> bool:
        out = pd.DataFrame(_dense(clone(transformer).fit(X, other_y).transform(X)))
        return not out.equals(expected)

    expected = pd.DataFrame(_dense(transformer.transform(X)))
    return differs(np.random.default_rng(0).permutation(y)) and not differs(y)


def _dense(table: Table) -> Table:
    return table.toarray() if sparse.issparse(table) else table


def trace_columns(transformer: Estimator, X: Copies) -> list[ColumnName] | None:
    """Return the input behind each output column, or None unless they pair off one to one."""
    X = X.take(np.unique(np.linspace(0, len(X) - 1, _PROBE_ROWS).astype(int)))

    def output(data: Copies) -> Array:
        return np.asarray(_dense(transformer.transform(data.table(0))), dtype=object)

    before, shifted = output(X), np.roll(np.arange(len(X)), 1)
    if before.shape[1] != len(X.variables):
        return None
    found: dict[int, ColumnName] = {}
    for name, variable in X.variables.items():
        after = output(X.replace(variables=X.variables | {name: variable.take(shifted)}))
        moved = np.flatnonzero((after != before).any(axis=0)).tolist()
        if len(moved) > 1 or found.keys() & moved:
            return None
        found.update(dict.fromkeys(moved, name))
    constant = iter(name for name in X.names if name not in found.values())
    return [found[j] if j in found else next(constant) for j in range(len(X.variables))]


def output_names(transformer: Estimator) -> Array | None:
    """Return the names of a fitted transformer's output, or None if it cannot give them."""
    try:
        return transformer.get_feature_names_out()
    except AttributeError:
        return None


def transform_copies(transformer: Estimator, X: Copies, *, named: bool) -> Copies:
    """Transform each copy. With ``named``, arrays get the transformer's output names."""
    names = output_names(transformer) if named else None
    container = X.container

    def apply(data: Table) -> Table:
        out = _dense(transformer.transform(data))
        if len(out) != len(X):
            raise ValueError(
                f"The transformer turned {len(X)} rows into {len(out)}. It must keep every row."
            )
        return out.set_axis(X.index) if isinstance(out, pd.DataFrame) else out

    copies = [apply(data) for data in map(X.table, range(X.m))]
    result = read_copies(copies).replace(by_position=X.by_position, carried=X.carried)
    if names is None or not isinstance(copies[0], np.ndarray):
        return result.replace(index=X.index)
    library = "pandas" if container.library == "numpy" else container.library
    return result.replace(
        variables=dict(zip(names, result.variables.values(), strict=True)),
        index=X.index,
        container=replace(container, library=library, schema=None),
    )

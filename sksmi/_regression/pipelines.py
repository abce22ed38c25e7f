"""Fit a transformer once, on the full stack, and apply it to every copy alike."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.cross_decomposition import CCA, PLSSVD, PLSCanonical, PLSRegression
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._analysis.estimators import PreprocessingSteps
from sksmi._data.copies import Copies
from sksmi._data.variable import Variable
from sksmi._layouts.reading import read_copies
from sksmi._options import listing
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, ColumnName, Estimator, Table
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

PROBE_ROWS = 200
_LEAST_SQUARES = CCA, PLSCanonical, PLSRegression, PLSSVD


def fit_on_stack(transformer: Estimator, analysis: Analysis, *, weighs: bool = False) -> Estimator:
    """Fit a transformer in place, on all the copies; or on one, if they are identical.

    With ``weighs``, the weights are meant for the transformer. Otherwise they are the model's:
    counts repeat the rows, and other weights reach only the steps that request them.
    """
    if not weighs and (counts := analysis.counts) is not None:
        units = analysis.take(np.repeat(np.arange(len(counts)), counts))
        analysis = units.with_vectors(sample_weight=Variable.shared(np.ones(len(units.X)), units.m))
    columns = (*analysis.X.variables.values(), *analysis.vectors.values())
    varies = any(len(variable.rows) for variable in columns)
    X, vectors = stacked_rows(analysis, range(analysis.m if varies else 1))
    y, weight = vectors.get("y"), vectors.get("sample_weight")
    with _naming_labels(analysis.X):
        if weighs:
            transformer.fit(X, y, sample_weight=weight)
        elif not fit_with_routing(transformer, X, y, weight):
            transformer.fit(X, y)
    if y is not None and (names := _learners(transformer, X, y)):
        message = (
            f"{' and '.join(names)} learns from y, and is fitted and applied to the same rows. So "
            "y leaks into the columns: p-values are far too small, and a model that is fitted to "
            "them predicts new rows badly. For a test, use a transformer that needs no y, or fit "
            "it beforehand on other rows and wrap it in FrozenEstimator. To predict, put it in "
            "PooledEstimator(make_pipeline(transformer, model)), which keeps its cross-fitting."
        )
        emit([SMIWarning(message)])
    return transformer


@contextmanager
def _naming_labels(X: Copies) -> Iterator[None]:
    """A step that needs numbers quotes the label that it met, so say in which column that is."""
    try:
        yield
    except ValueError as error:
        names = [
            name
            for name, variable in X.variables.items()
            if variable.levels is not None
            and any(f"string to float: {str(label)!r}" in str(error) for label in variable.levels)
        ]
        if not names:
            raise
        raise ValueError(
            f"Column {listing(names)} holds labels, and a transformer needs numbers ({error}). "
            "Give that step the numeric columns alone, with make_column_transformer."
        ) from error


def _learners(transformer: Estimator, X: Table, y: Array) -> list[str]:
    """Name the parts of a fitted transformer that use y."""
    parts = list(_parts(transformer))
    known = ("sklearn.", PreprocessingSteps.__module__)
    foreign = [part for part in parts if not type(part).__module__.startswith(known)]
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
    is_untagged = isinstance(part, _LEAST_SQUARES) or (isinstance(part, SelectorMixin) and scores)
    return is_untagged or get_tags(part).target_tags.required


def _changes_with_y(transformer: Estimator, X: Table, y: Array) -> bool:
    """Others' transformers need not declare it, so see what a shuffled y does to them."""

    def differs(other_y: Array) -> bool:
        out = pd.DataFrame(_dense(clone(transformer).fit(X, other_y).transform(X)))
        return not out.equals(expected)

    expected = pd.DataFrame(_dense(transformer.transform(X)))
    return differs(np.random.default_rng(0).permutation(y)) and not differs(y)


def _dense(table: Table) -> Table:
    return table.toarray() if sparse.issparse(table) else table


def trace_columns(
    transformer: Estimator, X: Copies, output: Copies
) -> dict[ColumnName, ColumnName] | None:
    """Return the output column of each input, or None unless they pair off one to one.

    Names cannot tell, since a step may keep them and yet mix the columns. So for each bit of an
    input's position, the inputs that have it are shuffled, and then the others.
    """
    inputs, outputs = X.names, output.names
    if len(inputs) != len(outputs):
        return None
    X = X.take(np.unique(np.linspace(0, len(X) - 1, PROBE_ROWS).astype(int)))
    shifted = {name: v.take(np.roll(np.arange(len(X)), 1)) for name, v in X.variables.items()}

    def result(moved: Array) -> Array:
        table = X.updated({name: shifted[name] for name in compress(inputs, moved)}).table(0)
        return np.asarray(_dense(transformer.transform(table)), dtype=object)

    positions = np.arange(len(inputs))
    before, source, moves = result(positions < 0), 0 * positions, positions < 0
    for bit in 2 ** np.arange(max(len(inputs) - 1, 1).bit_length()):
        clear, has = ((result(positions & bit == own) != before).any(axis=0) for own in (0, bit))
        if np.any(clear & has):
            return None
        source, moves = source + bit * has, moves | clear | has
    found = {inputs[source[j]]: outputs[j] for j in np.flatnonzero(moves)}
    if len(found) < moves.sum():
        return None
    constant = list(compress(outputs, ~moves))  # in these rows; they go by name, or else by order
    found |= {name: name for name in constant if output.is_named and name in X.variables}
    spare = (name for name in constant if name not in found.values())
    return {name: found[name] if name in found else next(spare) for name in inputs}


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
    result = read_copies(copies).replace(
        by_position=X.by_position, carried=X.carried, origin=X.origin
    )
    if names is None or not isinstance(copies[0], np.ndarray):
        return result.replace(index=X.index)
    library = "pandas" if container.library == "numpy" else container.library
    return result.replace(
        variables=dict(zip(names, result.variables.values(), strict=True)),
        index=X.index,
        container=replace(container, library=library, schema=None),
    )

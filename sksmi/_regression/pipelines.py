"""Fit a transformer once, on all the imputations stacked, and apply it to each of them alike."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import compress

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, clone
from sklearn.feature_selection import SelectorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.utils import get_tags

from sksmi._analysis.analysis import Analysis, stacked_rows
from sksmi._data.imputed_data import ImputedData
from sksmi._data.tables import Container
from sksmi._data.variable import Variable
from sksmi._layouts.reading import read_imputations
from sksmi._options import listing
from sksmi._sklearn import fit_with_routing
from sksmi._typing import Array, ColumnName, Estimator, Table
from sksmi._warnings import emit
from sksmi.exceptions import SMIWarning

PROBE_ROWS = 200
"""The number of rows on which a transformer is tried, to see which columns it reads."""


def fit_on_stack(transformer: Estimator, analysis: Analysis) -> Estimator:
    """Fit a transformer in place as `fit_transformer` does, and return it."""
    fit_transformer(transformer, analysis)
    return transformer


def fit_transformer(
    transformer: Estimator, analysis: Analysis, *, pass_weights: bool = False
) -> bool:
    """Fit a transformer in place on all the imputations, or on one if they are identical.

    With ``pass_weights``, its ``fit`` gets the weights. Otherwise counts repeat the rows, and other
    weights reach only the steps that request them through metadata routing.

    Returns True, and warns, if the transformer learns from y.
    """
    if not pass_weights and np.any(analysis.counts > 1):
        analysis = analysis.take(np.repeat(np.arange(len(analysis.X)), analysis.counts))
        ones = Variable.shared(np.ones(len(analysis.X)), analysis.m)
        analysis = analysis.with_vectors(sample_weight=ones)
    columns = [*analysis.X.variables.values(), *analysis.vectors.values()]
    n_stacked = analysis.m if any(len(column.rows) for column in columns) else 1
    X, vectors = stacked_rows(analysis, range(n_stacked))
    y = vectors.get("y")
    weight = vectors.get("sample_weight")
    with _naming_label_columns(analysis.X):
        if pass_weights:
            transformer.fit(X, y, sample_weight=weight)
        elif not fit_with_routing(transformer, X, y, weight):
            transformer.fit(X, y)

    supervised = [] if y is None else _supervised_steps(transformer, X, y, analysis.X.table(0))
    if supervised:
        names = dict.fromkeys(type(step).__name__ for step in supervised)
        message = (
            f"{' or '.join(names)} learns from y, and is fitted and applied to the same rows. So y "
            "leaks into its columns, and p-values for them are far too small. For a test or a "
            "table, use a transformer that needs no y, or fit it beforehand on other rows and wrap "
            "it in FrozenEstimator. For predictions alone, call predict on "
            "PooledEstimator(make_pipeline(transformer, model)), which keeps any cross-fitting."
        )
        emit([SMIWarning(message)])
    return bool(supervised)


@contextmanager
def _naming_label_columns(X: ImputedData) -> Iterator[None]:
    """If a step fails on a label that it quotes, say which column of X has that label."""
    try:
        yield
    except ValueError as error:
        names = [
            name
            for name, column in X.variables.items()
            if column.levels is not None
            and any(f"string to float: {str(label)!r}" in str(error) for label in column.levels)
        ]
        if not names:
            raise
        raise ValueError(
            f"Column {listing(names)} holds labels, and a transformer needs numbers ({error}). "
            "Give that step the numeric columns alone, with make_column_transformer."
        ) from error


def _supervised_steps(transformer: Estimator, X: Table, y: Array, probe: Table) -> list[Estimator]:
    """Return the steps of a transformer, fitted on X and y, that may have learnt from y.

    Those are the steps that declare it. If none does, they are all the innermost steps, provided
    that shuffling y changes the output for the rows of ``probe`` and a plain refit does not.
    """

    def refit_differs(other_y: Array) -> bool:
        output = clone(transformer).fit(X, other_y).transform(probe)
        return not pd.DataFrame(dense(output)).equals(expected)

    steps = _steps_in(transformer)
    if declared := list(filter(_declares_y, steps)):
        return declared
    expected = pd.DataFrame(dense(transformer.transform(probe)))
    if refit_differs(np.random.default_rng(0).permutation(y)) and not refit_differs(y):
        return [step for step in steps if len(_steps_in(step)) == 1] or [transformer]
    return []


def _steps_in(transformer: Estimator) -> list[Estimator]:
    """Return a transformer and every transformer within it, except those that are frozen."""
    parts = [transformer, *transformer.get_params(deep=True).values()]
    wrappers = [part for part in parts if isinstance(part, FrozenEstimator)]
    frozen = {id(part) for wrapper in wrappers for part in (wrapper, wrapper.estimator)}
    return [
        part
        for part in parts
        if isinstance(part, BaseEstimator) and hasattr(part, "transform") and id(part) not in frozen
    ]


def _declares_y(step: Estimator) -> bool:
    """Return True if a step's tags require y, or if it selects columns by a model or a score."""
    has_criterion = {"estimator", "score_func"} & step.get_params(deep=False).keys()
    if isinstance(step, SelectorMixin) and has_criterion:
        return True
    return get_tags(step).target_tags.required


def dense(table: Table) -> Table:
    return table.toarray() if sparse.issparse(table) else table


def trace_columns(
    transformer: Estimator, X: ImputedData, output: ImputedData
) -> dict[ColumnName, ColumnName] | None:
    """Return the output column of each input column, or None unless they pair off one to one.

    Names are no guide, as a step may keep them and yet mix the columns. So for each binary digit
    of an input's position, the rows are rotated first in the inputs whose digit is 0, and then in
    those whose digit is 1. An output that has one source changes in exactly one of the two, which
    gives that digit of its source's position.
    """
    inputs = X.names
    outputs = output.names
    if len(inputs) != len(outputs):
        return None
    X = X.take(np.unique(np.linspace(0, len(X) - 1, PROBE_ROWS).astype(int)))
    rotation = np.roll(np.arange(len(X)), 1)
    rotated = {name: column.take(rotation) for name, column in X.variables.items()}

    def transform(is_rotated: Array) -> Array:
        table = X.updated({name: rotated[name] for name in compress(inputs, is_rotated)}).table(0)
        return np.asarray(dense(transformer.transform(table)), dtype=object)

    positions = np.arange(len(inputs))
    baseline = transform(np.zeros(len(inputs), dtype=bool))
    source = np.zeros(len(outputs), dtype=int)
    has_source = np.zeros(len(outputs), dtype=bool)
    for digit in range(max(len(inputs) - 1, 1).bit_length()):
        is_one = (positions >> digit) % 2 == 1
        follows_zeros = (transform(~is_one) != baseline).any(axis=0)
        follows_ones = (transform(is_one) != baseline).any(axis=0)
        if np.any(follows_zeros & follows_ones):
            return None
        source[follows_ones] += 2**digit
        has_source |= follows_zeros | follows_ones
    pairs = {inputs[source[j]]: outputs[j] for j in np.flatnonzero(has_source)}
    if len(pairs) < has_source.sum():
        return None

    # Outputs that are constant in these rows are paired by name, or else in order.
    constant = list(compress(outputs, ~has_source))
    pairs |= {name: name for name in constant if output.is_named and name in X.variables}
    unpaired = (name for name in constant if name not in pairs.values())
    return {name: pairs[name] if name in pairs else next(unpaired) for name in inputs}


def output_names(transformer: Estimator) -> Array | None:
    """Return the names of a fitted transformer's output, or None if it cannot give them."""
    try:
        return transformer.get_feature_names_out()
    except AttributeError:
        return None


def transform_imputations(transformer: Estimator, X: ImputedData, *, named: bool) -> ImputedData:
    """Transform each imputation. With ``named``, arrays get the transformer's output names."""
    tables = [_transform(transformer, X.table(imputation), X.index) for imputation in range(X.m)]
    result = read_imputations(tables).replace(
        index=X.index, by_position=X.by_position, carried=X.carried, origin=X.origin
    )
    names = output_names(transformer) if named else None
    if names is None or not isinstance(tables[0], np.ndarray):
        return result
    return result.replace(
        variables=dict(zip(names, result.variables.values(), strict=True)),
        container=Container(X.container.frame_library),
    )


def _transform(transformer: Estimator, table: Table, index: pd.Index) -> Table:
    """Transform one table into a dense one with the same rows."""
    output = dense(transformer.transform(table))
    if len(output) != len(index):
        raise ValueError(
            f"The transformer turned {len(index)} rows into {len(output)}. It must keep every row."
        )
    return output.set_axis(index) if isinstance(output, pd.DataFrame) else output
